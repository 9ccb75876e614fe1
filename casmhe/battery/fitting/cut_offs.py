"""Where a log shows that the cell is empty: a discharge ends at the lowest voltage, on the knee or as others do."""

from dataclasses import dataclass

import numpy as np

from casmhe.battery.fitting.landmarks import SAME_V, Mark
from casmhe.battery.fitting.readings import TAUS_S, Readings
from casmhe.graph.expressions import Array

# Shares of the highest voltage.
LOW_V = 0.8  # every cut-off lies below this
CUT_OFF_V = 0.025  # a pulse or a slow logger may stop this far from the cut-off
KNEE_V = 0.04  # by which the knee falls short of the voltage that the rest of the discharge leads to expect
# Shares of the range of SOC in the logs.
END_SOC, KNEE_SOC, LOW_SOC, LEAD_SOC = 0.02, 0.07, 0.3, 0.5


@dataclass(frozen=True)
class _End:
    row: int
    voltage_v: float
    shortfall_v: float


def empty_marks(logs: list[Readings], socs: list[Array]) -> list[list[Mark]]:
    """For each log, the discharges that end at the cut-off. `socs` need only be right relative to each other."""
    loaded_v = [np.where(log.c_rate > 0, _without_dropouts(log), np.inf) for log in logs]
    lowest_v, highest_v = min(v.min() for v in loaded_v), max(log.steady_v.max() for log in logs)
    limit_v = min(lowest_v + CUT_OFF_V * highest_v, LOW_V * highest_v)
    span = float(np.ptp(np.concatenate(socs)))
    found = [_ends(log, soc, v, limit_v, span) for log, soc, v in zip(logs, socs, loaded_v, strict=True)]
    ends_v = np.array([end.voltage_v for ends in found for end in ends])

    def why(end: _End) -> str:
        if end.shortfall_v > KNEE_V * highest_v:
            return f"a discharge runs down the knee to {ends_v.min():.2f} V"
        repeated = np.sum(np.abs(ends_v - end.voltage_v) < SAME_V * end.voltage_v / 2) > 1
        return f"discharges stop at the same {ends_v.min():.2f} V" if repeated else ""

    return [[Mark(end.row, why(end)) for end in ends if why(end)] for ends in found]


def _ends(log: Readings, soc: Array, loaded_v: Array, limit_v: float, span: float) -> list[_End]:
    """Of the discharges that get below `limit_v` as they end."""
    is_high = soc > soc.min() + LOW_SOC * np.ptp(soc)
    high, low = np.flatnonzero(is_high), np.flatnonzero((loaded_v <= limit_v) & ~is_high)
    if not low.size:
        return []
    causes = np.column_stack([soc / span, log.c_rate, *(log.lagged(tau_s) for tau_s in TAUS_S)])
    after, ends = np.searchsorted(high, low), []
    for each in np.unique(after[after > 0]):
        touches, stop = low[after == each], high[each] if each < len(high) else len(soc)
        last = int(touches[soc[touches].argmin()])
        if np.any(log.drawn[last:stop] > log.drawn[last] + END_SOC * span):
            continue  # a pulse dipped so low, but the discharge went on
        above = (soc[:last] - soc[last]) / span
        lead = np.arange(np.flatnonzero(above > LEAD_SOC).max(initial=int(above.argmax())), last)
        lead = lead[above[lead] > KNEE_SOC]
        if len(lead) > 2:
            near = touches[soc[touches] < soc[last] + END_SOC * span]
            shortfall_v = _expected_v(causes[lead], log.voltage_v[lead], causes[near]) - loaded_v[near]
            ends.append(_End(last, float(loaded_v[near].min()), float(shortfall_v.max())))
    return ends


def _expected_v(causes: Array, voltage_v: Array, later: Array) -> Array:
    """By a straight line in each cause. One that did not vary gets no effect."""
    mean = causes.mean(axis=0)
    gram = np.cov(causes.T, bias=True) + 1e-4 * np.eye(len(mean))
    effects = np.linalg.solve(gram, (causes - mean).T @ voltage_v / len(causes))
    return np.asarray(voltage_v.mean() + (later - mean) @ effects)


def _without_dropouts(log: Readings) -> Array:
    """The cut-off is often a single row. Unlike a faulty reading, it is followed by less load."""
    eases = np.append(log.c_rate[1:] < 0.9 * log.c_rate[:-1], True)
    return np.where(eases & (log.voltage_v > 0.8 * log.steady_v), np.fmin(log.voltage_v, log.steady_v), log.steady_v)
