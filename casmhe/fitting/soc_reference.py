"""The SOC of every row, from what the user says, the tester's counter, full charges and the voltage, in that order.

A count of charge drifts, so its offset is found, and what is left is closed between the anchors: rows of known SOC.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from casmhe.fitting.cleaning import CleanLog
from casmhe.fitting.full_and_empty import Event, could_be_full, find_empty, find_full
from casmhe.fitting.soc_alignment import SocModel, align, counted_guess, may_hide_charge, sample_logs
from casmhe.graph.expressions import Array, Indices

# What the SOC is counted from. The guess is that the highest point is full.
Scale = Literal["full", "empty", "chemistry", "guess"]
GIVEN, COUNTER, FULL, CHARGE, VOLTAGE = "as given", "by ah", "found to be full", "counted from full", "from the voltage"


@dataclass(frozen=True, eq=False)
class SocReference:
    readings: CleanLog  # without the offset
    soc: Array
    start: str  # how the first SOC was found
    jumps: Indices  # the rows before which a gap hid some charge
    offset_a: float
    drift_soc: float  # the most that was closed between two known rows, beyond the offset
    full: list[Event]
    empty: list[Event]
    scale: Scale


def find_soc(logs: list[CleanLog], starts: Sequence[float | None], *, rough: bool = False) -> list[SocReference]:
    """Find the SOC of each log, given the user's `starts`. With a `rough` capacity, it may span any range."""
    priors = logs[0].priors
    fulls = find_full(logs)
    unbroken = [part for log in logs for part in np.split(log.drawn, np.flatnonzero(log.gaps)) if part.size]
    widest_soc = np.inf if rough else max(priors.widest_soc, *(float(np.ptp(part)) for part in unbroken))
    found = _find_soc(logs, starts, fulls, widest_soc)
    late = [p.start in (CHARGE, VOLTAGE) and abs(p.soc[0] - 1) < priors.nearly_full_soc for p in found]
    if not any(late):
        return found
    # Once more from the top, so that such a log gives the very cell that it does when told.
    again = _find_soc(logs, [1.0 if is_late else z for z, is_late in zip(starts, late, strict=True)], fulls, widest_soc)
    scale = found[0].scale
    how = [FULL if is_late and scale == "full" else p.start for p, is_late in zip(found, late, strict=True)]
    return [replace(p, start=start, scale=scale) for p, start in zip(again, how, strict=True)]


def _find_soc(
    logs: list[CleanLog], starts: Sequence[float | None], fulls: list[list[Event]], widest_soc: float
) -> list[SocReference]:
    models = [_soc_model(*each) for each in zip(logs, starts, fulls, strict=True)]
    models, levels = _align_logs(models, widest_soc)
    socs = [_anchored_soc(model, level) for model, level in zip(models, levels, strict=True)]
    readings = [model.readings for model in models]
    empties = find_empty(readings, socs)
    scale: Scale = "full"
    if not any(model.anchors for model in models):
        shift, scale = _shift_scale(readings, socs, empties)
        socs = [soc + shift for soc in socs]
    found = []
    for model, soc, full, empty in zip(models, socs, fulls, empties, strict=True):
        start = VOLTAGE if model.start == CHARGE and model.segment[min(model.anchors)] > 0 else model.start
        anchors = np.array(sorted(model.anchors), dtype=int)
        errors = np.diff((soc + model.readings.drawn)[anchors])[np.diff(model.segment[anchors]) == 0]
        offset_a, missed = model.removed_c_rate * model.readings.capacity_ah, float(np.abs(errors).max(initial=0))
        found.append(SocReference(model.readings, soc, start, model.cuts, offset_a, missed, full, empty, scale))
    return found


def _shift_scale(logs: list[CleanLog], socs: list[Array], empties: list[list[Event]]) -> tuple[float, Scale]:
    """Return the shift of a scale on which nothing is full, and what that scale then counts from."""
    priors = logs[0].priors
    log, top = max(zip(logs, socs, strict=True), key=lambda each: each[1].max())
    highest = top.max()
    lowest = min((soc[event.row] for soc, events in zip(socs, empties, strict=True) for event in events), default=None)
    if lowest is not None and highest - lowest < 1 - priors.soc_slack and not could_be_full(log, int(top.argmax())):
        return -lowest, "empty"
    first = max(soc[0] for soc in socs)
    return 1 - (first if highest - first < priors.nearly_full_soc else highest), "guess"


def _soc_model(log: CleanLog, soc0: float | None, full: list[Event]) -> SocModel:
    """Gather what one log alone says of its SOC."""
    priors = log.priors
    rows = [event.row for event in full]
    before = log.drawn_ah[0] / log.capacity_ah if log.has_counter else 0.0
    first, start = (None, VOLTAGE) if soc0 is None else (soc0 - before, GIVEN)
    if soc0 is None and log.has_counter and _counts_from_full(log, rows):
        first, start = 1 - before, COUNTER
    elif soc0 is None and rows:
        first, start = (1.0, FULL) if rows[0] == 0 else (None, CHARGE)
    starts_full = first is not None and abs(first - 1) < priors.nearly_full_soc
    if starts_full and np.all(np.abs(log.drawn[rows[:1]]) < priors.soc_slack):
        rows = sorted({0, *rows})
    anchors = {} if first is None else {0: first}

    disagree = np.ptp(log.drawn[rows]) if rows else 0
    if log.has_counter and len(rows) > 1 and disagree < priors.counter_soc:
        return SocModel(log, np.zeros(0, dtype=int), anchors or {rows[0]: 1.0}, start=start)
    log = log if log.has_counter else _with_unlogged_load(log, rows)
    cuts = may_hide_charge(log, rows)
    if log.has_counter and disagree < 2 * priors.soc_slack:  # it bridges the gaps in which it ran
        cuts = cuts[log.drawn[cuts] == log.drawn[cuts - 1]]
    gain = len(rows) > 1 or (_revisits(log) and not log.has_counter)
    model = SocModel(log, cuts, dict.fromkeys(rows, 1.0), finds_gain=gain, start=start)
    offset = _offset_c_rate(model)
    log = log.without_offset(offset) if offset else log
    # Where the start is known and the count reaches a full charge, that says what SOC this charger stops at.
    counted = first is not None and rows and model.segment[rows[0]] == 0
    level = anchors[0] - log.drawn[rows[0]] if counted else 1.0
    return replace(model, readings=log, anchors=dict.fromkeys(rows, level) | anchors, removed_c_rate=offset)


def _with_unlogged_load(log: CleanLog, full_rows: list[int]) -> CleanLog:
    """Mend the count of a logger that drops out while the load goes on, as telematics does on the road.

    More then seems to go in than comes out between full charges. Each gap gets its share of that, by its length and by
    the load around it. A gap that hid a charge shows as the opposite, and says nothing of this.
    """
    priors = log.priors
    is_idle = log.gaps & (log.flowed_a == 0)
    driving = np.maximum(log.lagged(priors.longest_pause_s), 0)
    at_stake = np.where(is_idle, np.roll(driving, 1) * np.minimum(log.dt_s, priors.longest_pause_s) / 3600, 0)
    surplus, stakes, charged = (np.diff(each[full_rows]) for each in (-log.drawn, np.cumsum(at_stake), log.charged))
    telling = (surplus > -priors.least_jump_soc) & (stakes > priors.least_jump_soc)
    beyond_gain = surplus[telling].sum() ** 2 > priors.offset_proof * (priors.align_gain * charged[telling].sum()) ** 2
    if telling.sum() < 2 or not beyond_gain:
        return log
    share = np.clip(np.median(surplus[telling] / stakes[telling]), 0, 1)
    return replace(log, drawn_ah=log.drawn_ah + share * np.cumsum(at_stake) * log.capacity_ah)


def _counts_from_full(log: CleanLog, full_rows: list[int]) -> bool:
    """Believe that the counter reads 0 at full if it can, unless it starts at 0: it may be reset there, at any SOC."""
    priors = log.priors
    soc = 1 - log.drawn_ah / log.capacity_ah
    if full_rows:
        return bool(abs(soc[full_rows[0]] - 1) < priors.counter_soc)
    possible = bool(np.all(np.abs(soc - 0.5) < 0.5 + priors.soc_slack))
    return possible and (abs(soc[0] - 1) > priors.counter_soc or could_be_full(log, 0))


def _align_logs(models: list[SocModel], widest_soc: float) -> tuple[list[SocModel], list[Array]]:
    """Align the logs. Return their models, cut only at the gaps that hid charge, and their unknowns."""

    def solve(models: list[SocModel], *, tied: bool, start: Array | None) -> list[Array]:
        unknowns, _ = align(sample_logs(models, tied=tied), start=start, widest_soc=widest_soc)
        return np.split(unknowns, np.cumsum([model.size for model in models])[:-1])

    start = None
    if any(len(model.cuts) for model in models):
        # On a plateau, a guess from the voltage may lay all the driving on one part of the OCV, and all charging on
        # another. Where there are full charges, the count is the better guess.
        if all(len(model.anchors) > 1 for model in models):
            start = counted_guess(models)
        found = solve(models, tied=True, start=start)
        jumps = [np.abs(np.diff(unknowns[:-2])) > models[0].readings.priors.least_jump_soc for unknowns in found]
        models = [replace(model, cuts=model.cuts[jump]) for model, jump in zip(models, jumps, strict=True)]
        start = np.concatenate([each[np.r_[True, jump, True, True]] for each, jump in zip(found, jumps, strict=True)])
    if not any(len(m.cuts) or m.finds_gain or not (m.anchors or len(models) == 1) for m in models):
        return models, [np.zeros(model.size) for model in models]  # the voltage has nothing to add
    return models, solve(models, tied=False, start=start)


def _resting_c_rate(log: CleanLog) -> float | None:
    """Return how fast the count most often runs while the cell seems to rest; None if it never rests."""
    priors = log.priors
    logged_s = np.where(log.gaps, 0, log.dt_s)
    block = np.unique(np.cumsum(logged_s) // priors.rest_block_s, return_inverse=True)[1]
    length_s = np.bincount(block, logged_s)

    def mean(values: Array) -> Array:
        return np.asarray(np.bincount(block, values * logged_s) / np.maximum(length_s, 1e-9))

    level = mean(log.c_rate)
    quiet = (mean(log.c_rate**2) - level**2 < priors.quiet_c_rate**2) & (length_s > priors.rest_block_s / 2)
    # A slow test's only load is no rest.
    small = np.abs(level) < min(priors.raw_resting_c_rate, np.abs(level).max() / 4)
    voltage_v = mean(log.voltage_v)
    charging = np.maximum.accumulate(level < -priors.raw_resting_c_rate) | (level < -priors.same_c_rate)
    tapering = charging & (voltage_v > (1 - priors.taper_share) * voltage_v.max())
    rates = np.sort(mean(3600 * np.diff(log.drawn, prepend=0) / np.maximum(log.dt_s, 1e-9))[quiet & small & ~tapering])
    if not rates.size:
        return None
    ends = np.searchsorted(rates, rates + 2 * priors.same_c_rate)
    first = int(np.argmax(ends - np.arange(len(rates))))
    return float(np.median(rates[first : ends[first]]))


def _offset_c_rate(model: SocModel) -> float:
    """Find the current's offset from one log alone, since between logs a difference of capacity would pass for one."""
    priors = model.readings.priors
    log, resting = model.readings, _resting_c_rate(model.readings)
    if resting is not None and abs(resting) < priors.same_c_rate:
        return 0.0

    def error(offset: float) -> float:
        """Return the voltage's error with this offset, and no gain on charge, which would hide it."""
        return align(sample_logs([replace(model, readings=log.without_offset(offset), finds_gain=False)]))[1]

    if resting is not None:  # an offset, unless the full charges or the voltage show that the load is real
        added_misfit = _misfit(model, resting) - _misfit(model, 0.0)
        is_open = abs(added_misfit) <= priors.offset_proof  # the full charges cannot tell
        is_load = error(0.0) < priors.offset_clearly * error(resting) if is_open else added_misfit > 0
        return 0.0 if is_load else resting
    offsets = np.arange(-priors.raw_resting_c_rate, priors.raw_resting_c_rate, priors.same_c_rate / 10)
    best = float(min(offsets, key=lambda offset: _misfit(model, offset)))
    if _misfit(model, best) < _misfit(model, 0.0) - priors.offset_proof:
        return best
    if len(model.anchors) > 1 or not _revisits(log):
        return 0.0  # on one way down any offset fits, since it only stretches the curves
    unknowns, free_error = align(sample_logs([replace(model, finds_offset=True, finds_gain=False)]))
    offset = float(unknowns[-2])
    beyond_gain = (offset * log.counted_h[-1]) ** 2 > priors.offset_proof * (priors.align_gain * log.charged[-1]) ** 2
    return offset if beyond_gain and free_error < priors.offset_clearly * error(0.0) else 0.0


def _misfit(model: SocModel, offset: float) -> float:
    """Return the count's squared misfit between full charges, in variances. A gap may explain a large one."""
    priors = model.readings.priors
    log, rows = model.readings, sorted(model.anchors)
    errors = np.diff(log.drawn[rows] - offset * log.counted_h[rows])
    costs = errors**2 / (2 * priors.anchor_soc**2 + (priors.align_gain * np.diff(log.charged[rows])) ** 2)
    return float(np.sum(np.where(np.diff(model.segment[rows]) > 0, np.minimum(costs, priors.jump_cost), costs)))


def _revisits(log: CleanLog) -> bool:
    """Tell whether some SOC is passed twice in the same direction, so that the two voltages can be compared."""
    charged, span = log.charged[-1], np.ptp(log.drawn)
    return bool(max(charged, charged + log.drawn[-1]) > span + log.priors.revisited_soc)


def _anchored_soc(model: SocModel, unknowns: Array) -> Array:
    """Return the SOC of each row. A segment with anchors meets them all, and one without keeps its level."""
    log, soc = model.readings, model.soc(unknowns)
    # The offset is gone, so what is left is put down to the charges: a capacity is what a discharge gives.
    clock = log.charged + 1e-3 * log.counted_h + 1e-12 * np.arange(len(log))
    rows = np.array(sorted(model.anchors), dtype=int)
    for each in np.unique(model.segment[rows]):
        inside, anchors = model.segment == each, rows[model.segment[rows] == each]
        soc[inside] += np.interp(clock[inside], clock[anchors], [model.anchors[row] - soc[row] for row in anchors])
    soc[rows] = [model.anchors[row] for row in rows]  # free of rounding
    if rows.size:  # the voltage of a few rows may place them anywhere, but none is fuller than full
        is_anchored = np.isin(model.segment, model.segment[rows])
        highest = np.maximum.reduceat(soc, np.r_[0, model.cuts])[model.segment]
        soc -= np.where(is_anchored, 0, np.maximum(highest - soc[is_anchored].max(initial=1), 0))
    return soc
