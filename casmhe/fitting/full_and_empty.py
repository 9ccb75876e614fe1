"""Find where a log shows a full or an empty cell. Margins are shares of the voltage, so they suit any chemistry."""

from dataclasses import dataclass

import numpy as np

from casmhe.cell.chemistries.makes import usual_ocv_v
from casmhe.cell.measured_log import HIGHEST_CELL, LOWEST_CELL
from casmhe.fitting.cleaning import CleanLog
from casmhe.graph.expressions import Array, Indices, Mask
from casmhe.tuning import Priors


@dataclass(frozen=True)
class Event:
    """A row at which the cell is full or empty."""

    row: int
    reason: str


def find_full(logs: list[CleanLog]) -> list[list[Event]]:
    """Find in each log its start if that is full, and the end of each full charge."""
    priors, chemistry = logs[0].priors, logs[0].chemistry
    at_rest = [_since_s(log, log.c_rate < 0) >= priors.shortest_charge_s for log in logs]
    rested_v = max(log.steady_v.max(where=rows, initial=0) for log, rows in zip(logs, at_rest, strict=True))
    top_v = max(rested_v, *(log.steady_v.max(where=_is_charging(log), initial=0) for log in logs))
    ends = [_charge_ends(log, top_v) for log in logs]
    least = min((-log.c_rate[m.row] for log, events in zip(logs, ends, strict=True) for m in events), default=0)
    most = least + priors.same_ending_c_rate  # a charge that is cut short of the others is not full
    ends = [[m for m in events if -log.c_rate[m.row] < most] for log, events in zip(logs, ends, strict=True)]
    if chemistry and chemistry.gasses:  # its charger's voltage says nothing of how it rests
        full_v = chemistry.least_full_v
        ends = [_floats(log) or events for log, events in zip(logs, ends, strict=True)]
    elif any(ends):
        full_v = top_v * (1 - priors.relaxed_share)
    elif chemistry:
        full_v = max(rested_v * (1 - priors.relaxed_share), chemistry.least_full_v)
    else:
        full_v = np.inf
    ends = [_by_highest_cell(log, events) for log, events in zip(logs, ends, strict=True)]
    return [_full_start(log, full_v, top_v) + events for log, events in zip(logs, ends, strict=True)]


def _by_highest_cell(log: CleanLog, known: list[Event]) -> list[Event]:
    """Add the charges that a pack's highest cell ends, far up its knee, while the mean cell is still on the plateau."""
    priors, chemistry = log.priors, log.chemistry
    if HIGHEST_CELL not in log.log or not chemistry or not chemistry.has_top_knee:
        return known
    unloaded_v = log.log[HIGHEST_CELL] + log.unloaded_v - log.voltage_v
    on_knee = unloaded_v > usual_ocv_v(chemistry, 1 - priors.nearly_full_soc)
    is_gentle = (np.abs(log.c_rate) < 2 * priors.ending_c_rate) & (log.recent_c_rates[:, 1] < priors.raw_resting_c_rate)
    events = list(known)
    for visit in _split_visits(log, np.flatnonzero(on_knee & is_gentle)):
        row = int(visit[log.drawn[visit].argmin()])
        moved = np.abs(log.cycles[[event.row for event in events]] - log.cycles[row])
        if row and not np.any(moved < priors.least_charge_soc):
            events.append(Event(row, "the highest cell climbs the knee of a full one"))
    return sorted(events, key=lambda event: event.row)


def could_be_full(log: CleanLog, row: int) -> bool:
    """Tell whether a row's voltage could be a full cell's, with room for a resistance far above the usual."""
    priors = log.priors
    unloaded_v = log.voltage_v[row] * (1 + 2.5 * priors.usual_drop_share * max(log.c_rate[row], 0))
    return _is_full_voltage(log, unloaded_v)


def _is_full_voltage(log: CleanLog, voltage_v: float) -> bool:
    return bool(log.chemistry and log.chemistry.least_full_v <= voltage_v)


def _floats(log: CleanLog) -> list[Event]:
    visits = (visit for visit in _split_visits(log, np.flatnonzero(log.floating)))
    lasting = [visit for visit in visits if np.ptp(log.time_s[visit]) >= log.priors.shortest_charge_s]
    return [Event(int(visit[-1]), "a charge ends in a trickle that only makes gas") for visit in lasting]


def _full_start(log: CleanLog, full_v: float, top_v: float) -> list[Event]:
    priors = log.priors
    start_v = log.unloaded_v[0]
    if log.c_rate[0] < -priors.raw_resting_c_rate:
        return []
    if full_v <= start_v < 1.1 * full_v:
        how = "with its load's drop added back" if log.c_rate[0] > priors.raw_resting_c_rate else "without load"
        return [Event(0, f"the log starts at {start_v:.2f} V {how}, as high as a full cell")]
    # A gap may hide any charge, so the knee must show before one.
    first = slice(None if log.has_counter or not log.gaps.any() else log.gaps.argmax())
    if not _is_full_voltage(log, top_v) and _has_top_knee(log.drawn[first], log.unloaded_v[first], priors):
        return [Event(0, f"the log starts at {start_v:.2f} V, above the knee of a full cell")]
    return []


def _charge_ends(log: CleanLog, top_v: float) -> list[Event]:
    """Find charges that end at the top voltage and a low current: by a taper, or slowly at a full cell's voltage."""
    priors = log.priors
    noise_v = np.median(np.abs(np.diff(log.voltage_v)))
    lowest_v = top_v * (1 - priors.charger_share) - min(3 * noise_v, priors.charger_share * top_v)
    held = np.flatnonzero(_is_charging(log) & (log.steady_v >= lowest_v))
    events = []
    for visit in _split_visits(log, held):
        end, rate = int(visit[-1]), -log.c_rate[visit]
        if rate[-1] > priors.ending_c_rate:
            continue
        has_fallen = rate.max() > max(2 * rate[-1], priors.raw_resting_c_rate)
        if has_fallen and np.ptp(log.time_s[visit]) >= priors.shortest_charge_s / 2:
            events.append(Event(end, f"a charge tapers off at {top_v:.2f} V"))
            continue
        charge = slice(int(log.drawn[: end + 1].argmax()), end + 1)
        backwards = log.drawn[charge][::-1] - log.drawn[end], log.voltage_v[charge][::-1]
        lasted = log.drawn[charge.start] - log.drawn[end] > priors.least_charge_soc
        if lasted and (_is_full_voltage(log, top_v) or _has_top_knee(*backwards, priors)):
            events.append(Event(end, f"a slow charge ends at {top_v:.2f} V"))
    return events


def _has_top_knee(depth: Array, voltage_v: Array, priors: Priors) -> bool:
    """Tell whether the voltage falls further at the top of a discharge than in the rest of its first half."""
    span = min(depth.max(), 1)
    if span < 0.2:
        return False
    shares = priors.top_knee_share, 0.5
    early_v, middle_v = (_median_v_at(depth, voltage_v, share * span, 0.04 * span) for share in shares)
    return bool(voltage_v[0] - early_v > max(priors.top_knee_fall * voltage_v[0], 1.5 * abs(early_v - middle_v)))


def _median_v_at(depth: Array, voltage_v: Array, level: float, width: float) -> float:
    """Return the median voltage while the depth first goes from `level` to `width` beyond it."""
    first, last = np.minimum(np.searchsorted(np.maximum.accumulate(depth), [level, level + width]), len(depth) - 1)
    return float(np.median(voltage_v[first : last + 1]))


def _split_visits(log: CleanLog, rows: Indices) -> list[Indices]:
    """Split the rows into groups, between which some charge was drawn or the logger was off."""
    drawn = np.cumsum(np.maximum(log.c_rate - log.priors.raw_resting_c_rate, 0) * log.dt_s) / 3600 + np.cumsum(log.gaps)
    return np.split(rows, 1 + np.flatnonzero(np.diff(drawn[rows]) > 0.01)) if rows.size else []


def _is_charging(log: CleanLog) -> Mask:
    """Mark the rows of a charge that has lasted, with no discharge for a while, unlike a pulse of braking."""
    priors = log.priors
    lasted = log.lagged(priors.shortest_charge_s / 3) < log.c_rate / 2
    since_discharge_s = _since_s(log, log.c_rate > priors.raw_resting_c_rate)
    return (log.c_rate < 0) & lasted & (since_discharge_s >= priors.shortest_charge_s)


def _since_s(log: CleanLog, happens: Mask) -> Array:
    return np.asarray(log.time_s - np.maximum.accumulate(np.where(happens, log.time_s, -np.inf)))


@dataclass(frozen=True)
class _End:
    row: int
    voltage_v: float
    shortfall_v: float


def find_empty(logs: list[CleanLog], socs: list[Array]) -> list[list[Event]]:
    """Find in each log the discharges that end at the cut-off. `socs` need only be right relative to each other."""
    priors = logs[0].priors
    loaded_v = [np.where(log.c_rate > 0, _lowest_v(log), np.inf) for log in logs]
    lowest_v, highest_v = min(v.min() for v in loaded_v), max(log.steady_v.max() for log in logs)
    near_v, chemistry = priors.near_cut_off_share * highest_v, logs[0].chemistry
    usual_v = chemistry.min_voltage_v + near_v if chemistry else 0
    limit_v = min(lowest_v + near_v, max(priors.cut_off_share * highest_v, usual_v))
    span = float(np.ptp(np.concatenate(socs)))
    found = [_ends(log, soc, v, limit_v, span) for log, soc, v in zip(logs, socs, loaded_v, strict=True)]
    ends_v = np.array([end.voltage_v for ends in found for end in ends])

    def reason(end: _End) -> str:
        if end.shortfall_v > priors.knee_shortfall * highest_v:
            return f"a discharge runs down the knee to {ends_v.min():.2f} V"
        repeated = np.sum(np.abs(ends_v - end.voltage_v) < priors.charger_share * end.voltage_v / 2) > 1
        if repeated:
            return f"discharges stop at the same {ends_v.min():.2f} V"
        return f"a discharge reaches the usual cut-off, at {ends_v.min():.2f} V" if end.voltage_v < usual_v else ""

    return [[Event(end.row, reason(end)) for end in ends if reason(end)] for ends in found]


def _ends(log: CleanLog, soc: Array, loaded_v: Array, limit_v: float, span: float) -> list[_End]:
    """Find the ends of the discharges that get below `limit_v` as they end."""
    priors = log.priors
    is_high = soc > soc.min() + priors.low_range * np.ptp(soc)
    high, low = np.flatnonzero(is_high), np.flatnonzero((loaded_v <= limit_v) & ~is_high)
    if not low.size:
        return []
    regressors = np.column_stack([soc / span, log.c_rate, log.recent_c_rates])
    after, ends = np.searchsorted(high, low), []
    for each in np.unique(after[after > 0]):
        touches, stop = low[after == each], high[each] if each < len(high) else len(soc)
        last = int(touches[soc[touches].argmin()])
        if np.any(log.drawn[last:stop] > log.drawn[last] + priors.end_range * span):
            continue  # a pulse dipped so low, but the discharge went on
        above = (soc[:last] - soc[last]) / span
        lead = np.arange(np.flatnonzero(above > priors.lead_range).max(initial=int(above.argmax())), last)
        lead = lead[above[lead] > priors.knee_range]
        if len(lead) > 2:
            near = touches[soc[touches] < soc[last] + priors.end_range * span]
            shortfall_v = _expected_v(regressors[lead], log.voltage_v[lead], regressors[near]) - loaded_v[near]
            ends.append(_End(last, float(loaded_v[near].min()), float(shortfall_v.max())))
    return ends


def _expected_v(regressors: Array, voltage_v: Array, later: Array) -> Array:
    """Extrapolate the voltage to `later` rows, linearly in each regressor. One that did not vary gets no effect."""
    mean = regressors.mean(axis=0)
    gram = np.cov(regressors.T, bias=True) + 1e-4 * np.eye(len(mean))
    effects = np.linalg.solve(gram, (regressors - mean).T @ voltage_v / len(regressors))
    return np.asarray(voltage_v.mean() + (later - mean) @ effects)


def _lowest_v(log: CleanLog) -> Array:
    """Return the voltage; but that of a pack's lowest cell once it is on the knee, since it ends the discharge."""
    voltage_v, chemistry = _without_dropouts(log), log.chemistry
    if LOWEST_CELL not in log.log or not chemistry:
        return voltage_v
    lowest_v = log.log[LOWEST_CELL]
    is_sound = lowest_v > voltage_v - log.priors.failed_cell_v
    return np.where(is_sound & (lowest_v < chemistry.knee_v), lowest_v, voltage_v)


def _without_dropouts(log: CleanLog) -> Array:
    """Return the voltage without spikes, but with a cut-off of a single row, which is followed by less load."""
    eases = np.append(log.c_rate[1:] < 0.9 * log.c_rate[:-1], True)
    return np.where(eases & (log.voltage_v > 0.8 * log.steady_v), np.fmin(log.voltage_v, log.steady_v), log.steady_v)
