"""Find the directions of a current that is logged without its sign, from the voltage alone.

The log is cut wherever the current could turn. Each stretch gets the direction that best explains the voltage's steps,
dv = -R di, and its trend. That is the shortest path through two states, and a cost is a negative log-likelihood.
"""

from dataclasses import dataclass

import numpy as np

from casmhe.graph.expressions import Array, Mask
from casmhe.io.reading import response, values

REST_SHARE = 0.02  # of the usual load: at less, the current may turn unseen
R_SPREADS = (0.1, 0.4)  # the least and the most by which the resistance differs from step to step, as a share
LEAST_STEPS = 10  # to measure that
TURN_COST = 3.0  # of a turn with no rest before it
TREND_COST = 3.0  # of a voltage that drifts the wrong way, for each sag under the usual load
LEAST_SAG = 0.005  # of the voltage
SURE_COST = 3.0  # of the other direction, for a stretch to be sure
LEAST_SHARE = 0.01  # of all charge, that must surely flow each way
MOST_UNSURE_SHARE = 0.03
LEAST_EXPLAINED = 0.8  # of the voltage's steps, by size
RETREAT_SHARE = 0.3  # of the voltage's range
_WAYS = (1, -1)


@dataclass(frozen=True)
class BothWays:
    factors: Array  # that make each row's discharge positive
    is_proven: bool  # that it flows both ways
    is_sure: bool  # of nearly every row's direction

    def of(self, block: dict[str, Array]) -> Array:
        """Return the factors. They are those of the rows in which they were found, so the log must be whole."""
        assert len(block["current"]) == len(self.factors)
        return self.factors


def both_ways(block: dict[str, Array]) -> BothWays | None:
    """Return the directions of a current that has one sign, if the voltage suggests that it flows both ways."""
    known = response.are_read(block["current"], block["voltage"])
    time_s, size_a, voltage_v = block["time"][known], np.abs(block["current"][known]), block["voltage"][known]
    if known.sum() < 10 or not size_a.any():
        return None
    follows = np.diff(block["stretch"][known]) == 0 if "stretch" in block else np.True_  # an excerpt has gaps
    path = _Path(size_a, voltage_v, follows)
    margins = path.margins()
    if np.all(margins >= 0) or np.all(margins <= 0):
        return None
    path.refit(margins)
    margins = path.margins()
    steps_s = np.diff(time_s, prepend=time_s[0])
    charge = size_a * ~path.is_low * steps_s.clip(0, 10 * np.percentile(np.abs(steps_s), 90))
    likely, sure = ([charge[way * margins > cost].sum() for way in _WAYS] for cost in (SURE_COST / 2, SURE_COST))
    if min(likely) <= LEAST_SHARE * charge.sum():
        return None
    is_proven = bool(min(sure) > LEAST_SHARE * charge.sum()) and path.explains(margins)
    factors = _ways(margins)[(np.cumsum(known) - 1).clip(0)] * np.sign(np.nansum(block["current"]))
    return BothWays(factors, is_proven, is_proven and bool(sum(sure) >= (1 - MOST_UNSURE_SHARE) * charge.sum()))


def retreats(block: dict[str, Array], way: int) -> bool:
    """Tell whether the voltage goes far back under like loads, which it does not while charge flows one `way`.

    That shows a turn which has no step, as on a solar battery's evening.
    """
    known = response.are_read(block["current"], block["voltage"])
    size_a, falling_v = np.abs(block["current"][known]), way * block["voltage"][known]
    if not (load_a := response.usual_load(size_a)):
        return False
    least_v = max(RETREAT_SHARE * np.ptp(np.percentile(falling_v, [2, 98])), LEAST_SAG * abs(np.median(falling_v)))
    bands = np.round(size_a / (response.STEP_SHARE * load_a))
    for band in range(1, 11):
        alike_v = falling_v[bands == band]
        medians_v = np.median(alike_v[: len(alike_v) // 5 * 5].reshape(-1, 5), axis=1)  # which no spike moves
        if np.any(medians_v - np.minimum.accumulate(medians_v) > least_v):
            return True
    return False


class _Path:
    """The stretches of a log, and what each direction costs in them and at the cuts between."""

    def __init__(self, size_a: Array, voltage_v: Array, follows: Mask | np.bool_) -> None:
        self._size_a, self._follows, self._load_a = size_a, follows, response.usual_load(size_a)
        self.is_low = size_a < REST_SHARE * self._load_a
        is_step, across_a = np.abs(np.diff(size_a)) > response.STEP_SHARE * self._load_a, size_a[:-1] + size_a[1:]
        jump_v, self._noise_v = _jumps(voltage_v, is_step)
        self._jump_v, self._least_v = jump_v * follows, LEAST_SAG * abs(np.median(voltage_v))
        self._rises_v = np.diff(voltage_v) * np.minimum(across_a / (2 * self._load_a), 1)
        self._r_ohm, self._r_spread = response.resistance(size_a, voltage_v), R_SPREADS[1]
        if not is_step.any():
            # A turn is over within a row, unlike a charger's drop to its float voltage.
            moves_v = np.abs(np.diff(voltage_v, append=voltage_v[-1]))
            is_sharp = moves_v[:-1] > 2 * moves_v[1:]
            self._r_ohm = _of_a_turn(self._jump_v * is_sharp, across_a, self._noise_v + self._least_v)
        may_turn = (np.abs(self._jump_v) > np.maximum(self._r_ohm * across_a / 2, 6 * self._noise_v)) & (
            self._r_ohm > 0
        )
        self._cuts = np.flatnonzero(is_step | may_turn | np.diff(self.is_low))

    def margins(self) -> Array:
        """Return, for each row, how much more the best path costs if that row is a charge than if it is a discharge."""
        cuts, starts = self._cuts, np.r_[0, self._cuts + 1]

        def in_stretches(of_steps: Array) -> Array:
            inner = np.r_[of_steps, 0]
            inner[cuts] = 0
            return np.add.reduceat(inner, starts)

        costs = np.array([self._cost(before, after) for before in _WAYS for after in _WAYS])
        # Relaxation moves the voltage as far as the last load did, and either way.
        rise = in_stretches(self._rises_v) / (self._r_ohm * self._load_a + 6 * self._noise_v + self._least_v)
        own = in_stretches(costs[3] - costs[0]).clip(-TURN_COST, TURN_COST) - TREND_COST * rise
        links = costs[:, cuts]
        links[1:3] += TURN_COST * ~(self.is_low[cuts] | self.is_low[cuts + 1])
        margins = own + _carried(own, links) + _carried(own[::-1], links[[0, 2, 1, 3], ::-1])[::-1]
        return np.repeat(margins, np.diff(starts, append=len(self._size_a)))

    def refit(self, margins: Array) -> None:
        """Measure the resistance again, and its spread, now that the turns are known."""
        steps_v, jumps_v = self._at_cuts(margins)
        if (is_step := steps_v != 0).sum() >= LEAST_STEPS:
            ratios, weights = jumps_v[is_step] / steps_v[is_step], np.abs(steps_v[is_step])
            if (middle := response.weighted_median(ratios, weights)) > 0:
                self._r_ohm *= middle
                self._r_spread = np.clip(3 * response.weighted_median(np.abs(ratios / middle - 1), weights), *R_SPREADS)

    def explains(self, margins: Array) -> bool:
        steps_v, jumps_v = self._at_cuts(margins)
        return bool(np.abs(steps_v) @ (jumps_v * steps_v > steps_v**2 / 4) >= LEAST_EXPLAINED * np.abs(steps_v).sum())

    def _at_cuts(self, margins: Array) -> tuple[Array, Array]:
        ways = _ways(margins)
        return self._expected_v(ways[:-1], ways[1:])[self._cuts], self._jump_v[self._cuts]

    def _expected_v(self, before: float | Array, after: float | Array) -> Array:
        return np.asarray(-self._r_ohm * (after * self._size_a[1:] - before * self._size_a[:-1]) * self._follows)

    def _cost(self, before: int, after: int) -> Array:
        step_v = self._expected_v(before, after)
        spread_v = self._noise_v + self._r_spread * np.abs(step_v)
        return np.asarray(2 * np.log1p(((self._jump_v - step_v) / spread_v) ** 2 / 3) + np.log(spread_v))  # Student's t


def _ways(margins: Array) -> Array:
    return np.where(margins < 0, -1.0, 1.0)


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
    jump_v = dv - np.nan_to_num(np.clip(0, np.minimum(before, after), np.maximum(before, after)))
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
