"""Where a log shows that the cell is full or empty. Margins are shares of the voltage, so they suit any chemistry."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from casmhe.battery.fitting.readings import RESTING_C_RATE, USUAL_DROP, Readings
from casmhe.graph.expressions import Array

SAME_V = 0.004  # a charger holds its voltage within this
RELAXED_V = 0.008  # by which a full cell may settle below the charger's voltage
SETTLED_S = 300  # a charge that is shorter is a pulse, and so is a rest
ENDING_C_RATE = 0.15  # a charge that stops at a higher current leaves the cell short of full
SAME_C_RATE = 0.025  # charges that stop at currents so near each other end within a point of SOC
FULL_V = (4.12, 4.5)  # any lithium-ion cell that rests here is full or nearly; the others show a knee at full
LOW_V = 0.8  # of the highest voltage: every cut-off lies below this
CUT_OFF_V = 0.025  # a pulse or a slow logger may stop this far from the cut-off
TOP_KNEE_V, BOTTOM_KNEE_V = 0.02, 0.045  # the least fall over the first or last twentieth of a discharge


@dataclass(frozen=True)
class Mark:
    row: int
    why: str


def full_marks(logs: list[Readings]) -> list[list[Mark]]:
    """For each log, its start if that is full, and the end of each full charge."""
    rested_v = max(_highest(log.steady_v, _since_s(log, log.c_rate < 0) >= SETTLED_S) for log in logs)
    top_v = max(rested_v, *(_highest(log.steady_v, _is_charging(log)) for log in logs))
    ends = [_charge_ends(log, top_v) for log in logs]
    least = min((-log.c_rate[m.row] for log, marks in zip(logs, ends, strict=True) for m in marks), default=0)
    ends = [
        [m for m in marks if -log.c_rate[m.row] < least + SAME_C_RATE] for log, marks in zip(logs, ends, strict=True)
    ]
    if any(ends):
        full_v = top_v * (1 - RELAXED_V)
    else:
        full_v = max(rested_v * (1 - RELAXED_V), FULL_V[0]) if rested_v < FULL_V[1] else np.inf
    return [_full_start(log, full_v) + marks for log, marks in zip(logs, ends, strict=True)]


def could_be_full(log: Readings, row: int) -> bool:
    """With room for a resistance that is far above the usual."""
    return bool(FULL_V[0] <= log.voltage_v[row] * (1 + 2.5 * USUAL_DROP * max(log.c_rate[row], 0)) < FULL_V[1])


def _full_start(log: Readings, full_v: float) -> list[Mark]:
    start_v = log.unloaded_v[0]
    if log.c_rate[0] < -RESTING_C_RATE:
        return []
    if full_v <= start_v < 1.1 * full_v:
        return [Mark(0, f"the log starts at {start_v:.2f} V without load, as high as a full cell")]
    # A gap may hide any charge, so the knee must show before one.
    first = slice(None if log.has_counter or not log.gaps.any() else log.gaps.argmax())
    if _has_top_knee(log.drawn[first], log.unloaded_v[first]):
        return [Mark(0, f"the log starts at {start_v:.2f} V, above the knee of a full cell")]
    return []


def _charge_ends(log: Readings, top_v: float) -> list[Mark]:
    noise_v = np.median(np.abs(np.diff(log.voltage_v)))
    held = np.flatnonzero(_is_charging(log) & (log.steady_v >= top_v * (1 - SAME_V) - min(3 * noise_v, SAME_V * top_v)))
    marks = []
    for visit in _visits(log, held):
        end, rate = int(visit[-1]), -log.c_rate[visit]
        if rate[-1] > ENDING_C_RATE:
            continue
        if rate.max() > max(2 * rate[-1], RESTING_C_RATE) and np.ptp(log.time_s[visit]) >= SETTLED_S / 2:
            marks.append(Mark(end, f"a charge tapers off at {top_v:.2f} V"))
            continue
        charge = slice(int(log.drawn[: end + 1].argmax()), end + 1)
        backwards = log.drawn[charge][::-1] - log.drawn[end], log.voltage_v[charge][::-1]
        if log.drawn[charge.start] - log.drawn[end] > 0.05 and (
            FULL_V[0] < top_v < FULL_V[1] or _has_top_knee(*backwards)
        ):
            marks.append(Mark(end, f"a slow charge ends at {top_v:.2f} V"))
    return marks


def _has_top_knee(depth: Array, voltage_v: Array) -> bool:
    """Whether the voltage falls further in the first twentieth of a discharge than in the rest of its first half."""
    span = min(depth.max(), 1)
    if span < 0.2:
        return False
    early_v, middle_v = (_on_reaching(depth, voltage_v, share * span, 0.04 * span) for share in (0.05, 0.5))
    return bool(voltage_v[0] - early_v > max(TOP_KNEE_V * voltage_v[0], 1.5 * abs(early_v - middle_v)))


def empty_marks(logs: list[Readings], socs: list[Array]) -> list[list[Mark]]:
    """For each log, the discharges that end at the cut-off. `socs` need only be right relative to each other."""
    loaded_v = [np.where(log.c_rate > 0, _without_dropouts(log), np.inf) for log in logs]
    lowest_v, highest_v = min(v.min() for v in loaded_v), max(log.steady_v.max() for log in logs)
    span = max(soc.max() for soc in socs) - min(soc.min() for soc in socs)
    limit_v = min(lowest_v + CUT_OFF_V * highest_v, LOW_V * highest_v)
    found = [_discharge_ends(*each, limit_v, span) for each in zip(logs, socs, loaded_v, strict=True)]
    ends_v = np.array([end_v for ends in found for _, end_v, _ in ends])
    marks: list[list[Mark]] = [[] for _ in logs]
    for ends, its_marks in zip(found, marks, strict=True):
        for row, end_v, on_knee in ends:
            if on_knee:
                its_marks.append(Mark(row, f"a discharge runs down the knee to {lowest_v:.2f} V"))
            elif np.sum(np.abs(ends_v - end_v) < SAME_V * end_v) > 1:
                its_marks.append(Mark(row, f"discharges stop at the same {lowest_v:.2f} V"))
    return marks


def _discharge_ends(
    log: Readings, soc: Array, loaded_v: Array, limit_v: float, span: float
) -> list[tuple[int, float, bool]]:
    """The last row, lowest voltage and knee of each discharge that gets below `limit_v` as it ends."""
    ends = []
    tops = np.flatnonzero(soc > soc.min() + 0.3 * np.ptp(soc))
    low = np.setdiff1d(np.flatnonzero(loaded_v <= limit_v), tops, assume_unique=True)
    after = np.searchsorted(tops, low)
    for each in np.unique(after[after > 0]):
        first, stop = tops[each - 1], tops[each] if each < len(tops) else len(soc)
        end, touches = first + int(soc[first:stop].argmin()), low[after == each]
        if soc[touches].min() - soc[end] > 0.02 * span:
            continue  # a pulse dipped so low, but the discharge went on
        last = touches[soc[touches].argmin()]
        earlier_v = _on_reaching(-soc[first:stop], log.unloaded_v[first:stop], -soc[end] - 0.07 * span, 0.02 * span)
        end_v = log.unloaded_v[touches].min()
        ends.append((int(last), float(loaded_v[touches].min()), bool(earlier_v - end_v > BOTTOM_KNEE_V * earlier_v)))
    return ends


def _without_dropouts(log: Readings) -> Array:
    """The cut-off is often a single row. Unlike a faulty reading, it is followed by less load."""
    eases = np.append(log.c_rate[1:] < 0.9 * log.c_rate[:-1], True)
    return np.where(eases & (log.voltage_v > 0.8 * log.steady_v), np.fmin(log.voltage_v, log.steady_v), log.steady_v)


def _on_reaching(depth: Array, voltage_v: Array, level: float, width: float) -> float:
    """The median voltage while the depth first goes from `level` to `width` beyond it."""
    first, last = np.minimum(np.searchsorted(np.maximum.accumulate(depth), [level, level + width]), len(depth) - 1)
    return float(np.median(voltage_v[first : last + 1]))


def _visits(log: Readings, rows: Any) -> list[Any]:
    """The rows in groups, between which some charge was drawn or the logger was off."""
    drawn = np.cumsum(np.maximum(log.c_rate - RESTING_C_RATE, 0) * log.flowed_s) / 3600 + np.cumsum(log.gaps)
    return np.split(rows, 1 + np.flatnonzero(np.diff(drawn[rows]) > 0.01)) if rows.size else []


def _is_charging(log: Readings) -> Any:
    """Unlike a pulse of braking, a charge has had no discharge for a while."""
    return (log.c_rate < 0) & (_since_s(log, log.c_rate > RESTING_C_RATE) >= SETTLED_S)


def _since_s(log: Readings, happens: Any) -> Array:
    return np.asarray(log.time_s - np.maximum.accumulate(np.where(happens, log.time_s, -np.inf)))


def _highest(values: Array, where: Any) -> float:
    return float(values.max(where=where, initial=0))
