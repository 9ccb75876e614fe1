"""The SOC of every row, from what the user says, the tester's counter, full charges and the voltage, in that order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from casmhe.fitting import charge_drift
from casmhe.fitting.cleaning import Readings
from casmhe.fitting.full_and_empty import Mark, could_be_full, empty_marks, full_marks
from casmhe.fitting.segments import Track, look_at, may_hide_charge
from casmhe.fitting.soc_alignment import Sketch, draw
from casmhe.graph.expressions import Array

SOC_SLACK = 0.15  # a nominal capacity may be this far off
COUNTER_SOC = 0.025  # a counter that meets every full charge within this is left as it is
WIDEST_SOC = 1.03  # across gaps, the voltage may not spread the SOC further
LEAST_JUMP_SOC = 0.015  # a gap that seems to hide less was a rest
NEARLY_FULL_SOC = 0.01  # a start that is found so near full is full

Scale = Literal["full", "empty", "guess"]  # what the SOC is counted from. The guess is that the highest point is full
GIVEN, COUNTER, FULL, CHARGE, VOLTAGE = "as given", "by ah", "found to be full", "counted from full", "from the voltage"


@dataclass(frozen=True, eq=False)
class Placed:
    readings: Readings  # without the offset
    soc: Array
    start: str  # how that was found
    jumps: Any  # the rows before which a gap hid some charge
    offset_a: float
    drift_soc: float  # the most that was closed between two known rows, beyond the offset
    full: list[Mark]
    empty: list[Mark]
    scale: Scale


@dataclass(frozen=True, eq=False)
class _Known:
    track: Track
    start: str
    offset_c_rate: float


def place(logs: list[Readings], starts: Sequence[float | None], *, rough: bool = False) -> list[Placed]:
    """`starts` are the user's. With a `rough` capacity, the SOC may span any range."""
    fulls = full_marks(logs)
    widest_soc = np.inf if rough else max(WIDEST_SOC, *(_longest_stretch_soc(log) for log in logs))
    placed = _place(logs, starts, fulls, widest_soc)
    late = [p.start in (CHARGE, VOLTAGE) and abs(p.soc[0] - 1) < NEARLY_FULL_SOC for p in placed]
    if not any(late):
        return placed
    # Once more from the top, so that such a log gives the very cell that it does when told.
    again = _place(logs, [1.0 if is_late else z for z, is_late in zip(starts, late, strict=True)], fulls, widest_soc)
    scale = placed[0].scale
    how = [FULL if is_late and scale == "full" else p.start for p, is_late in zip(placed, late, strict=True)]
    return [replace(p, start=start, scale=scale) for p, start in zip(again, how, strict=True)]


def _place(
    logs: list[Readings], starts: Sequence[float | None], fulls: list[list[Mark]], widest_soc: float
) -> list[Placed]:
    known = [_known(*each) for each in zip(logs, starts, fulls, strict=True)]
    tracks, levels = _join([each.track for each in known], widest_soc)
    socs = [charge_drift.closed(track, level) for track, level in zip(tracks, levels, strict=True)]
    readings = [track.readings for track in tracks]
    empties = empty_marks(readings, socs)
    scale: Scale = "full"
    if not any(track.pins for track in tracks):
        shift, scale = _zero(readings, socs, empties)
        socs = [soc + shift for soc in socs]
    placed = []
    for each, track, soc, full, empty in zip(known, tracks, socs, fulls, empties, strict=True):
        start = VOLTAGE if each.start == CHARGE and track.stretch[min(track.pins)] > 0 else each.start
        pins = np.array(sorted(track.pins), dtype=int)
        misses = np.diff((soc + track.readings.drawn)[pins])[np.diff(track.stretch[pins]) == 0]
        offset_a, missed = each.offset_c_rate * track.readings.capacity_ah, float(np.abs(misses).max(initial=0))
        placed.append(Placed(track.readings, soc, start, track.cuts, offset_a, missed, full, empty, scale))
    return placed


def _longest_stretch_soc(log: Readings) -> float:
    return max(float(np.ptp(stretch)) for stretch in np.split(log.drawn, np.flatnonzero(log.gaps)) if stretch.size)


def _zero(logs: list[Readings], socs: list[Array], empties: list[list[Mark]]) -> tuple[float, Scale]:
    """The shift of a scale on which nothing is full."""
    log, top = max(zip(logs, socs, strict=True), key=lambda each: each[1].max())
    highest = top.max()
    lowest = min((soc[mark.row] for soc, marks in zip(socs, empties, strict=True) for mark in marks), default=None)
    if lowest is not None and highest - lowest < 1 - SOC_SLACK and not could_be_full(log, int(top.argmax())):
        return -lowest, "empty"
    first = max(soc[0] for soc in socs)
    return 1 - (first if highest - first < NEARLY_FULL_SOC else highest), "guess"


def _known(log: Readings, soc0: float | None, full: list[Mark]) -> _Known:
    """What one log says of itself."""
    rows = [mark.row for mark in full]
    before = log.drawn_ah[0] / log.capacity_ah if log.has_counter else 0.0
    first, start = (None, VOLTAGE) if soc0 is None else (soc0 - before, GIVEN)
    if soc0 is None and log.has_counter and _counts_from_full(log, rows):
        first, start = 1 - before, COUNTER
    elif soc0 is None and rows:
        first, start = (1.0, FULL) if rows[0] == 0 else (None, CHARGE)
    if first is not None and abs(first - 1) < NEARLY_FULL_SOC and np.all(np.abs(log.drawn[rows[:1]]) < SOC_SLACK):
        rows = sorted({0, *rows})
    pins = {} if first is None else {0: first}

    disagree = np.ptp(log.drawn[rows]) if rows else 0
    if log.has_counter and len(rows) > 1 and disagree < COUNTER_SOC:
        return _Known(Track(log, np.zeros(0, dtype=int), pins or {rows[0]: 1.0}), start, 0.0)
    cuts = may_hide_charge(log, rows)
    if log.has_counter and disagree < 2 * SOC_SLACK:  # it bridges the gaps in which it ran
        cuts = cuts[log.drawn[cuts] == log.drawn[cuts - 1]]
    gain = len(rows) > 1 or (charge_drift.revisits(log) and not log.has_counter)
    track = Track(log, cuts, dict.fromkeys(rows, 1.0), finds_gain=gain)
    offset = charge_drift.offset_c_rate(track)
    log = log.without_offset(offset) if offset else log
    # Where the start is known and the count reaches a full charge, that says what SOC this charger stops at.
    counted = first is not None and rows and track.stretch[rows[0]] == 0
    level = pins[0] - log.drawn[rows[0]] if counted else 1.0
    return _Known(replace(track, readings=log, pins=dict.fromkeys(rows, level) | pins), start, offset)


def _counts_from_full(log: Readings, full_rows: list[int]) -> bool:
    """A counter that starts at 0 may have been reset there, at any SOC. Any other is believed if it can be."""
    soc = 1 - log.drawn_ah / log.capacity_ah
    if full_rows:
        return bool(abs(soc[full_rows[0]] - 1) < COUNTER_SOC)
    possible = bool(np.all(np.abs(soc - 0.5) < 0.5 + SOC_SLACK))
    return possible and (abs(soc[0] - 1) > COUNTER_SOC or could_be_full(log, 0))


def _join(tracks: list[Track], widest_soc: float) -> tuple[list[Track], list[Array]]:
    """The tracks, cut only at the gaps that hid charge, and their unknowns."""

    def split(sketch: Sketch) -> list[Array]:
        return np.split(sketch.unknowns, np.cumsum([track.size for track in tracks])[:-1])

    start = None
    if any(len(track.cuts) for track in tracks):
        found = split(draw(look_at(tracks), widest_soc=widest_soc))
        jumps = [np.abs(np.diff(unknowns[:-2])) > LEAST_JUMP_SOC for unknowns in found]
        tracks = [replace(track, cuts=track.cuts[jump]) for track, jump in zip(tracks, jumps, strict=True)]
        start = np.concatenate([each[np.r_[True, jump, True, True]] for each, jump in zip(found, jumps, strict=True)])
    if not any(len(t.cuts) or t.finds_gain or not (t.pins or len(tracks) == 1) for t in tracks):
        return tracks, [np.zeros(track.size) for track in tracks]  # the voltage has nothing to add
    return tracks, split(draw(look_at(tracks, tied=False), start=start, widest_soc=widest_soc))
