"""Logs cut at their gaps into segments, and aligned on one scale of SOC by a rough circuit that explains their voltage.

    soc       = level of the segment - charge counted since the log's start + offset * hours + gain * charge put in
    voltage_v = ocv(soc) + sum over the other elements of size(soc) * that element's voltage at a size of 1

If a gap was a rest, the segments on both sides have the same level. A jump between them costs the same whatever its
size, so one is kept only where the voltage or a full charge calls for it. Costs are in squared standard deviations.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from casmhe.cell.chemistries.makes import usual_ocv_v
from casmhe.cell.curves import Polynomial
from casmhe.cell.elements.history import History
from casmhe.cell.elements.hysteresis import TYPICAL_RATE, Hysteresis
from casmhe.cell.elements.rc_pair import TYPICAL_PAIR_K, Pair
from casmhe.cell.elements.resistor import TYPICAL_OHMIC_K, Resistor
from casmhe.cell.elements.view import arrhenius
from casmhe.fitting import curve_priors
from casmhe.fitting.bsplines import CURVE, OCV, WIDTH, Basis
from casmhe.fitting.cleaning import CleanLog, sample_rows
from casmhe.graph.expressions import Array, Indices, Mask
from casmhe.tuning import Priors

SAMPLES = 1500
ROOM_C = 25.0
UNKNOWN, FIXED = 10.0, 1e-7  # standard deviations that leave an unknown free, and that hold it at 0
MOST_GAPS = 400  # of one log: beyond these, the shortest hide nothing

INVERSE = Basis(np.linspace(0, 1, 13), 1)  # for the SOC as a function of the voltage
# Jumps are free at first and then ever dearer for their size, so that the search does not stick in the first guess.
JUMP_SOCS = (0.3, 0.3, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.035, 0.025, 0.02, 0.015, 0.01)
MOST_STEPS, LONGEST_STEP_SOC, SETTLED_SOC = 30, 0.1, 5e-4
LEAST_JUMP_SOC = 0.0005  # the standard deviation of what any gap hides
SPAN_SOC = 0.003  # how strictly the SOC keeps within its widest span
LEAST_ERROR, LEAST_SLOPE = 0.0005, 0.01  # shares of the voltage: of a sample, and of the OCV per unit of SOC


@dataclass(frozen=True, eq=False)
class SocModel:
    """A log, with what is known of its SOC. Its unknowns are the level of each segment, an offset and a gain."""

    readings: CleanLog
    cuts: Indices  # the rows at which the SOC may jump
    anchors: dict[int, float] = field(default_factory=dict)  # the SOC at some rows
    finds_offset: bool = False
    finds_gain: bool = False
    start: str = ""  # how the first SOC was found
    removed_c_rate: float = 0.0  # the offset that `readings` no longer has

    @cached_property
    def segment(self) -> Indices:
        return np.searchsorted(self.cuts, np.arange(len(self.readings)), side="right")

    @property
    def size(self) -> int:
        return len(self.cuts) + 3

    def soc_map(self, rows: Indices) -> sparse.csr_array:
        """Return the matrix by which the unknowns add to the counted SOC at these rows."""
        log, each = self.readings, np.arange(len(rows))
        levels = sparse.csr_array((np.ones(len(rows)), (each, self.segment[rows])), shape=(len(rows), self.size - 2))
        drifts = sparse.csr_array(np.column_stack([log.counted_h[rows], log.charged[rows]]))
        return sparse.hstack([levels, drifts], format="csr")

    def soc(self, unknowns: Array) -> Array:
        log = self.readings
        offset, gain = unknowns[-2:]
        return np.asarray(unknowns[self.segment] + offset * log.counted_h + gain * log.charged - log.drawn)


@dataclass(frozen=True, eq=False)
class Samples:
    """A few thousand rows that stand for several logs, whose unknowns follow each other."""

    soc_map: sparse.csr_array  # takes the unknowns to each sample's SOC, but for `drawn`
    drawn: Array
    voltage: Array  # as a share of the usual one
    loads: Array  # C-rates: at once, and lagged by each time constant
    hysteresis: Array
    cold: Array  # the logarithm of the usual effect of temperature, which this cell may have more or less of
    weight: Array  # in independent readings
    roughness: Array  # the circuit's error, relative to that at rest
    prior_std: Array  # of each unknown, before any data
    jump_map: Array  # takes the unknowns to the jump at each gap that may be a rest
    anchor_map: Array  # takes them to the `anchor_targets`
    anchor_targets: Array
    priors: Priors


def sample_logs(models: list[SocModel], *, tied: bool = True) -> Samples:
    """Sample the logs. Unless `tied`, no cut is likelier to be a rest than not."""
    parts = [_sample(model, max(SAMPLES // len(models), 400)) for model in models]
    names = parts[0].keys() - {"soc_map", "anchor_map"}
    columns = {name: np.concatenate([part[name] for part in parts]) for name in names}
    columns["voltage"] = columns["voltage"] / np.median(columns["voltage"])
    jumps = block_diag(*(np.diff(np.eye(m.size)[:-2], axis=0)[_may_be_rests(m.readings, m.cuts)] for m in models))
    return Samples(
        soc_map=sparse.csr_array(sparse.block_diag([part["soc_map"] for part in parts])),
        jump_map=jumps if tied else jumps[:0],
        anchor_map=block_diag(*(part["anchor_map"] for part in parts)),
        priors=models[0].readings.priors,
        **columns,
    )


def _sample(model: SocModel, count: int) -> dict[str, Array | sparse.csr_array]:
    log, segment, priors = model.readings, model.segment, model.readings.priors
    weight = (np.abs(log.c_rate) / 3600 / priors.sample_soc + 1 / priors.sample_s) * np.where(log.gaps, 0, log.dt_s)
    weight = np.isfinite(log.log["voltage_v"]) * (np.minimum(weight, 1) + 0.5 / np.bincount(segment)[segment])
    total = np.cumsum(weight)
    rows, share = sample_rows(total, count + 4 * len(model.cuts))

    temperature_c = log.log.columns.get("temperature_c", np.full(len(log), ROOM_C))
    *drops_v, hysteresis = _rough_voltages(log, temperature_c, rows)
    loads = -np.column_stack(drops_v) / log.capacity_ah
    # A segment that begins under load has pairs that hold what no row shows.
    first = np.r_[0, model.cuts][segment[rows]]
    unseen_c_rate = log.c_rate[first] * np.exp((log.time_s[first] - log.time_s[rows]) / priors.rough_slow_s)
    unseen = unseen_c_rate / priors.hard_unseen_c_rate
    anchors = np.array(list(model.anchors), dtype=int)
    drifts = priors.align_offset if model.finds_offset else FIXED, priors.align_gain if model.finds_gain else FIXED
    hard_c_rates = priors.hard_c_rate, priors.hard_fast_c_rate, priors.hard_slow_c_rate
    return {
        "soc_map": model.soc_map(rows),
        "drawn": log.drawn[rows],
        "voltage": log.voltage_v[rows],
        "loads": loads,
        "hysteresis": hysteresis,
        "cold": np.log(arrhenius(TYPICAL_PAIR_K, temperature_c[rows], ROOM_C)) / 2,
        "weight": share * total[-1],
        "roughness": np.sqrt(1 + unseen**2 + np.sum((loads / hard_c_rates) ** 2, axis=1)),
        "prior_std": np.r_[np.full(model.size - 2, UNKNOWN), drifts],
        "anchor_map": model.soc_map(anchors).toarray(),
        "anchor_targets": np.array(list(model.anchors.values())) + log.drawn[anchors],
    }


def _rough_voltages(log: CleanLog, temperature_c: Array, rows: Indices) -> list[Array]:
    """Return the voltages of a typical R0, two pairs and a hysteresis at these rows, each of size 1."""
    priors, one = log.priors, Polynomial((1.0,))
    taus_s = priors.rough_fast_s, priors.rough_slow_s
    elements = [
        Resistor(r0_ohm=one, activation_k=TYPICAL_OHMIC_K),
        *(Pair(r_ohm=one, tau_s=tau_s, activation_k=TYPICAL_PAIR_K) for tau_s in taus_s),
        Hysteresis(half_width_v=one, rate=TYPICAL_RATE, law="play"),
    ]
    currents = {"current_a": log.log["current_a"], "flowed_a": log.flowed_a}
    history = History(
        dt_s=log.dt_s, soc=0.5 - log.drawn, temperature_c=temperature_c, reference_c=ROOM_C, kept=rows, **currents
    )
    return [element.regressor(history, curve_priors.flat)[:, 0] for element in elements]


def may_hide_charge(log: CleanLog, full_rows: list[int]) -> Indices:
    """Find the rows after gaps, but for short ones that change nothing, and those that find a full cell still full."""
    priors = log.priors
    rows, voltage_v, loaded = np.flatnonzero(log.gaps), log.voltage_v, np.abs(log.c_rate) > priors.raw_resting_c_rate
    still = (np.abs(voltage_v[rows] / voltage_v[rows - 1] - 1) < priors.held_share) & ~loaded[rows] & ~loaded[rows - 1]
    rows = rows[~still | (log.dt_s[rows] > priors.longest_pause_s)]
    loads = np.cumsum(loaded)
    for full in full_rows:
        idle = (rows > full) & (loads[rows - 1] == loads[full])
        lowest_v = np.minimum(log.unloaded_v[rows - 1], log.unloaded_v[rows])
        rows = rows[~(idle & (lowest_v > (1 - priors.relaxed_share) * voltage_v[full]))]
    return np.sort(rows[np.argsort(-log.dt_s[rows], kind="stable")[:MOST_GAPS]])


def _may_be_rests(log: CleanLog, rows: Indices) -> Mask:
    """Mark those of the gaps in which the voltage did no more than recover from the last load."""
    priors = log.priors
    change = log.unloaded_v[rows] / log.unloaded_v[rows - 1] - 1
    recent, beside_c_rate = log.recent_c_rates[rows - 1], (np.abs(log.c_rate[rows]) + np.abs(log.c_rate[rows - 1])) / 2
    margin = priors.rested_share + priors.usual_drop_share * beside_c_rate
    charge = np.maximum(-recent.min(axis=1), 0)
    most_fall = margin + 2 * priors.usual_drop_share * charge + priors.relaxed_share * (charge > priors.charged_c_rate)
    fell_little = change > -most_fall
    if log.chemistry and log.chemistry.has_top_knee:  # at rest, a full cell slides down that to its plateau
        plateau_v = usual_ocv_v(log.chemistry, 1 - priors.top_knee_share)
        fell_little |= log.unloaded_v[rows] > plateau_v * (1 - margin - priors.relaxed_share)
    return np.asarray(fell_little & ((change < margin) | (recent.max(axis=1) > 0)))


def counted_guess(models: list[SocModel]) -> Array:
    """Guess the unknowns from the count and the anchors. The voltage places only the segments that those leave free."""
    by_voltage = np.split(_first_guess(sample_logs(models)), np.cumsum([model.size for model in models])[:-1])
    return np.concatenate([np.r_[_counted_levels(*each), 0, 0] for each in zip(models, by_voltage, strict=True)])


def _counted_levels(model: SocModel, by_voltage: Array) -> Array:
    """Meet the anchors with the least jumps. A gap may hide more the longer it is, and the more the voltage rises."""
    log, cuts = model.readings, model.cuts
    rise = np.maximum(log.unloaded_v[cuts] / log.unloaded_v[cuts - 1] - 1, 0)
    jump_std = LEAST_JUMP_SOC + (np.minimum(log.dt_s[cuts] / 3600, 1) * rise / LEAST_SLOPE) ** 2
    jump_std[~_may_be_rests(log, cuts)] = 10 * UNKNOWN
    anchors, levels, anchor_std = np.array(list(model.anchors)), np.eye(len(cuts) + 1), log.priors.anchor_soc
    rows = [levels[model.segment[anchors]] / anchor_std, np.diff(levels, axis=0) / jump_std[:, None], levels / UNKNOWN]
    anchored = np.array(list(model.anchors.values())) + log.drawn[anchors]
    targets = np.r_[anchored / anchor_std, np.zeros(len(cuts)), by_voltage[:-2] / UNKNOWN]
    return np.asarray(np.linalg.lstsq(np.vstack(rows), targets, rcond=None)[0])


def align(samples: Samples, *, start: Array | None = None, widest_soc: float = np.inf) -> tuple[Array, float]:
    """Solve by Gauss-Newton, from `start` or a first guess. The SOC spans `widest_soc` at most, and goes no higher.

    Return the unknowns, and the standard deviation of a calm sample as a share of the voltage.
    """
    x = _first_guess(samples) if start is None else start
    trust, slope, error = np.ones(len(samples.weight)), np.zeros(len(samples.weight)), 0.005
    last, damping = np.zeros_like(x), np.ones_like(x)
    penalty, target = _circuit_prior(samples)
    schedule = JUMP_SOCS if len(samples.jump_map) else JUMP_SOCS[-2:]
    for count in range(MOST_STEPS):
        soc = samples.soc_map @ x - samples.drawn
        position = _normalise(soc)  # the curves span whatever the samples cover, since the scale may have no zero yet
        design = _design(samples, position)
        knee = samples.priors.knee_shift_soc * np.maximum(slope - 2 * np.median(slope), 0)
        roughness = np.hypot(samples.roughness, knee / error)
        precision = samples.weight * trust / (error * roughness) ** 2
        weighted = precision[:, None] * design
        gram = design.T @ weighted + penalty.T @ penalty
        circuit = np.linalg.solve(gram, weighted.T @ samples.voltage + penalty.T @ target)
        errors = samples.voltage - design @ circuit
        calm_errors = errors / roughness
        error = max(float(np.sqrt(np.average(calm_errors**2, weights=samples.weight * trust))), LEAST_ERROR)
        trust = 1 / (1 + (calm_errors / (3 * error)) ** 2)

        # A step of the unknowns, given that the circuit will follow it.
        ocv = OCV.curve(np.asarray(circuit[: OCV.size]))
        below, above = np.clip(position - 0.01, 0, 1), np.clip(position + 0.01, 0, 1)
        slope = np.maximum((ocv(above) - ocv(below)) / (above - below) / max(np.ptp(soc), 1e-6), LEAST_SLOPE)
        ends = samples.soc_map[[soc.argmax(), soc.argmin()]]
        shift = sparse.csr_array(np.column_stack([position, 1 - position])) @ ends  # the curves move with their ends
        effect = (samples.soc_map - shift).multiply(slope[:, None]).tocsr()
        shared = effect.T @ weighted
        seen = (effect.T @ effect.multiply(precision[:, None])).toarray() - shared @ np.linalg.solve(gram, shared.T)
        prior_gram, prior_moment = _prior_equations(samples, x, schedule[min(count, len(schedule) - 1)])
        top, bottom = ends.toarray() / SPAN_SOC
        for raises, extent in ((top - bottom, np.ptp(soc)), (top, soc.max() if samples.anchor_map.size else 0)):
            if extent > widest_soc:
                prior_gram += np.outer(raises, raises)
                prior_moment -= raises * (extent - widest_soc) / SPAN_SOC
        step = np.linalg.solve(seen + prior_gram, effect.T @ (precision * errors) + prior_moment)
        damping = np.where(step * last < 0, damping / 2, np.minimum(1.5 * damping, 1))
        last, moved = step, np.abs(samples.soc_map @ (damping * step)).max()
        x = x + damping * step * LONGEST_STEP_SOC / max(moved, LONGEST_STEP_SOC)
        if count >= len(schedule) and np.ptp(samples.soc_map @ (damping * step)) < SETTLED_SOC:
            break
    return x, error


def _prior_equations(samples: Samples, x: Array, jump_soc: float) -> tuple[Array, Array]:
    """Return the normal equations of a step, from all but the voltage. A jump's cost is Geman and McClure's."""
    priors = samples.priors
    anchors, jumps = samples.anchor_map, samples.jump_map
    precision = priors.jump_cost * jump_soc**2 / ((jumps @ x) ** 2 + jump_soc**2) ** 2
    gram = anchors.T @ anchors / priors.anchor_soc**2 + jumps.T @ (precision[:, None] * jumps)
    gram += np.diag(samples.prior_std**-2)
    return gram, anchors.T @ samples.anchor_targets / priors.anchor_soc**2 - gram @ x


def _first_guess(samples: Samples) -> Array:
    """Fit the SOC as a function of the voltage, and not the reverse, which is linear and so needs no guess."""
    prior_gram, prior_moment = _prior_equations(samples, np.zeros(len(samples.prior_std)), 1.0)
    rested = samples.voltage + samples.loads.sum(axis=1) * samples.priors.rough_drop / 2
    rank = _normalise(np.argsort(np.argsort(rested)).astype(float))  # puts knots on a plateau too
    rest = np.column_stack([INVERSE((rank + _normalise(rested)) / 2), samples.loads, samples.hysteresis])
    design = sparse.hstack([samples.soc_map, sparse.csr_array(rest)], format="csr")
    precision = samples.weight / (0.03 * samples.roughness) ** 2
    gram = (design.T @ design.multiply(precision[:, None])).toarray()
    gram += block_diag(prior_gram, 1e-3 * np.eye(INVERSE.size), 100 * np.eye(rest.shape[1] - INVERSE.size))
    moment = design.T @ (precision * samples.drawn) + np.pad(prior_moment, (0, rest.shape[1]))
    return np.asarray(np.linalg.solve(gram, moment)[: len(prior_moment)])


def _design(samples: Samples, position: Array) -> Array:
    along = CURVE(position)
    drops = [-along * load[:, None] for load in samples.loads.T]
    hysteresis, cold = WIDTH(position) * samples.hysteresis[:, None], samples.loads * samples.cold[:, None]
    return np.hstack([OCV(position), *drops, hysteresis, cold])


def _circuit_prior(samples: Samples) -> tuple[Array, Array]:
    """Return the rough circuit's penalty rows and their targets, in standard deviations."""
    priors = samples.priors
    widths, count = np.diff(OCV.sites)[:, None], samples.loads.shape[1]
    curvature = np.diff(np.diff(np.eye(OCV.size), axis=0) / widths, axis=0) * widths[1:] / priors.rough_curvature
    drop, width = (
        np.vstack([np.diff(eye, axis=0) / priors.rough_drop_step, eye[len(eye) // 2] / priors.rough_drop])
        for eye in (np.eye(CURVE.size), np.eye(WIDTH.size))
    )
    penalty = block_diag(curvature, *[drop] * count, width, np.eye(count) / priors.rough_drop)
    usual = np.r_[np.zeros(OCV.size), np.full(count * CURVE.size, priors.rough_drop / 2), np.zeros(WIDTH.size + count)]
    return penalty, penalty @ usual


def _normalise(values: Array) -> Array:
    return np.asarray((values - values.min()) / max(np.ptp(values), 1e-9))
