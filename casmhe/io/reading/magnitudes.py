"""Find the directions of a current that is logged without its sign, from the voltage alone.

The log is cut wherever the current could turn. Each stretch gets the direction that best explains the voltage's steps,
dv = -R di, and its trend. That is the shortest path through two states, and a cost is a negative log-likelihood.
"""

from dataclasses import dataclass

import numpy as np

from casmhe.graph.expressions import Array, Mask
from casmhe.io.reading import response, values

REST_SHARE = 0.02  # of the usual load: at less, the current may turn unseen
R_SPREAD = 0.4  # the share by which the resistance differs from step to step
TURN_COST = 3.0  # of a turn with no rest before it
TREND_COST = 3.0  # of a voltage that drifts the wrong way, for each sag under the usual load
LEAST_SAG = 0.005  # of the voltage
SURE_COST = 3.0  # of the other direction, for a stretch to be sure
LEAST_SHARE = 0.01  # of all charge, that must surely flow each way
MOST_UNSURE_SHARE = 0.03
LEAST_EXPLAINED = 0.8  # of the voltage's steps, by size
_WAYS = (1, -1)


@dataclass(frozen=True)
class BothWays:
    factors: Array  # that make each row's discharge positive
    is_sure: bool

    def of(self, block: dict[str, Array]) -> Array:
        """Return the factors. They are those of the rows in which they were found, so the log must be whole."""
        assert len(block["current"]) == len(self.factors)
        return self.factors


def both_ways(block: dict[str, Array]) -> BothWays | None:
    """Return the directions of a current that has one sign, if the voltage shows that it flows both ways."""
    known = response.are_read(block["current"], block["voltage"])
    time_s, size_a, voltage_v = block["time"][known], np.abs(block["current"][known]), block["voltage"][known]
    if known.sum() < 10 or not (load_a := response.usual_load(size_a)):
        return None
    follows = np.diff(block["stretch"][known]) == 0 if "stretch" in block else np.True_  # an excerpt has gaps
    is_step = np.abs(np.diff(size_a)) > response.STEP_SHARE * load_a
    jump_v, noise_v = _jumps(voltage_v, is_step)
    jump_v, across_a = jump_v * follows, size_a[:-1] + size_a[1:]
    is_low = size_a < REST_SHARE * load_a
    r_ohm = response.resistance(size_a, voltage_v)
    if not is_step.any():
        r_ohm = _of_a_turn(jump_v, across_a, noise_v + LEAST_SAG * abs(np.median(voltage_v)))
    may_turn = (np.abs(jump_v) > np.maximum(r_ohm * across_a / 2, 6 * noise_v)) & (r_ohm > 0)
    cuts = np.flatnonzero(is_step | may_turn | (is_low[:-1] != is_low[1:]))
    starts = np.r_[0, cuts + 1]

    def expected_v(before: float | Array, after: float | Array) -> Array:
        return np.asarray(-r_ohm * (after * size_a[1:] - before * size_a[:-1]) * follows)

    def step_cost(before: int, after: int) -> Array:
        step_v = expected_v(before, after)
        spread_v = noise_v + R_SPREAD * np.abs(step_v)
        return np.asarray(2 * np.log1p(((jump_v - step_v) / spread_v) ** 2 / 3) + np.log(spread_v))  # Student's t

    def in_stretches(of_steps: Array) -> Array:
        inner = np.r_[of_steps, 0]
        inner[cuts] = 0
        return np.add.reduceat(inner, starts)

    costs = {(before, after): step_cost(before, after) for before in _WAYS for after in _WAYS}
    # Relaxation moves the voltage as far as the last load did, and either way.
    rises_v = np.diff(voltage_v) * np.minimum(across_a / (2 * load_a), 1)
    rise = in_stretches(rises_v) / (r_ohm * load_a + 6 * noise_v + LEAST_SAG * abs(np.median(voltage_v)))
    for_discharge = in_stretches(costs[-1, -1] - costs[1, 1]).clip(-TURN_COST, TURN_COST) - TREND_COST * rise
    turn = TURN_COST * ~(is_low[cuts] | is_low[cuts + 1])
    links = np.array([costs[1, 1][cuts], costs[1, -1][cuts] + turn, costs[-1, 1][cuts] + turn, costs[-1, -1][cuts]])
    margins = (
        for_discharge + _carried(for_discharge, links) + _carried(for_discharge[::-1], links[[0, 2, 1, 3], ::-1])[::-1]
    )
    ways = np.repeat(np.where(margins < 0, -1.0, 1.0), np.diff(starts, append=len(size_a)))

    steps_s = np.diff(time_s, prepend=time_s[0])
    charge = np.add.reduceat(size_a * ~is_low * steps_s.clip(0, 10 * np.percentile(np.abs(steps_s), 90)), starts)
    sure = [charge[way * margins > SURE_COST].sum() for way in _WAYS]
    steps_v = expected_v(ways[:-1], ways[1:])[cuts]
    explained_v = np.abs(steps_v) @ (jump_v[cuts] * steps_v > 0.25 * steps_v**2)
    if min(sure) <= LEAST_SHARE * charge.sum() or explained_v < LEAST_EXPLAINED * np.abs(steps_v).sum():
        return None
    factors = ways[(np.cumsum(known) - 1).clip(0)] * np.sign(np.nansum(block["current"]))
    return BothWays(factors, is_sure=sum(sure) >= (1 - MOST_UNSURE_SHARE) * charge.sum())


def _of_a_turn(jump_v: Array, across_a: Array, least_v: float) -> float:
    """Return the resistance by the largest jump, if a steady current turns there. A spike jumps back at once."""
    lasting_v = np.minimum(np.abs(jump_v), np.abs(np.convolve(jump_v, np.ones(5), "same")))
    row = lasting_v.argmax()
    return float(lasting_v[row] / across_a[row]) if lasting_v[row] > least_v and across_a[row] else 0.0


def _jumps(voltage_v: Array, is_step: Mask) -> tuple[Array, float]:
    """Return the voltage's changes, less the drift that both neighbours share; and their noise."""
    dv = np.diff(voltage_v)
    drifts = np.pad(np.where(is_step, np.nan, dv), 1, constant_values=np.nan)
    before, after = drifts[:-2], drifts[2:]
    # Beside a step, one neighbour has to do.
    before, after = (
        np.where(np.isnan(one) & ~is_step, other, one) for one, other in ((before, after), (after, before))
    )
    jump_v = dv - np.median(np.nan_to_num([before, 0 * dv, after]), axis=0)
    resolution_v = np.abs(dv[dv != 0]).min(initial=0.01 * abs(np.median(voltage_v)))
    return jump_v, 1.5 * np.nan_to_num(values.median(np.abs(jump_v[~is_step]))) + resolution_v / 2 + 1e-6


def _carried(for_discharge: Array, links: Array) -> Array:
    """Return, for each stretch, how much more a charge costs than a discharge by all that lies before it."""
    carried = [0.0]
    for own, (stay, to_charge, to_discharge, stay_charging) in zip(
        for_discharge[:-1].tolist(), links.T.tolist(), strict=True
    ):
        lead = carried[-1] + own
        carried.append(min(to_charge, lead + stay_charging) - min(stay, lead + to_discharge))
    return np.array(carried)
