"""From the live estimate at the end of each period to the health in hindsight, and to where a battery was replaced."""

import numpy as np

from casmhe.ageing.tracking import Periods
from casmhe.graph.expressions import Array
from casmhe.tuning import Priors

JUMP_STDS = 3  # a larger step than the filter's own variances allow is a change that its model did not foresee


def in_hindsight(mean: Array, variance: Array, fading_variance: Array, drift_variance: Array) -> tuple[Array, Array]:
    """Smooth a filter's estimates of a random walk, by Rauch, Tung and Striebel. The drift is of each step.

    Only the `fading_variance` makes the filter lag; the rest of its error is much the same in later estimates.
    The variance is only that of the best estimate within reach, and not the smoother's smaller one: the circuit's
    errors repeat from cycle to cycle, so later cycles do not average them out.
    """
    expected = np.maximum(variance[:-1] - variance[1:], 0) + np.minimum(variance[:-1], variance[1:]) + drift_variance
    steps = np.diff(mean) ** 2
    drift_variance = drift_variance + np.where(steps > JUMP_STDS**2 * expected, steps, 0)
    mean, least = mean.copy(), variance.copy()
    for i in reversed(range(len(mean) - 1)):
        mean[i] += fading_variance[i] / (fading_variance[i] + drift_variance[i]) * (mean[i + 1] - mean[i])
        least[i] = min(least[i], least[i + 1] + drift_variance[i])
    return mean, least


def replacement_row(periods: Periods, first: int, scale_std: float, priors: Priors) -> int | None:
    """Find the row at which a battery gave way to one that holds more, by the periods from the `first` on."""
    if first >= len(periods):
        return None
    cycles, level, variance = (periods[name] for name in ("cycles", "log_capacity", "capacity_variance"))
    least_rise = max(priors.replaced_rise, scale_std)  # a cell that is so little known is followed roughly
    settled_since = np.searchsorted(cycles, cycles - priors.settled_cycles, side="right") - 1
    start = int(np.searchsorted(cycles, cycles[first] - priors.replaced_cycles))
    ends = np.array([i for i in range(start, len(cycles)) if settled_since[i] >= 0], dtype=int)
    highest, lowest = (np.array([end(level[settled_since[i] : i + 1]) for i in ends]) for end in (np.max, np.min))
    for after, low in zip(ends[ends >= first], lowest[ends >= first], strict=True):
        std = np.sqrt(variance[after] + variance[ends])
        is_before = (ends < after) & (cycles[ends] > cycles[after] - priors.replaced_cycles)
        clear = is_before & (low - highest > np.maximum(least_rise, priors.replaced_stds * std))
        if clear.any():
            return _row_of_change(periods, int(ends[clear][-1]), int(after), priors)
    return None


def _row_of_change(periods: Periods, low: int, high: int, priors: Priors) -> int:
    """Take the longest gap about the start of the rise, or else that start. The estimate may follow late."""
    cycles, level = periods["cycles"], periods["log_capacity"]
    earliest = int(np.searchsorted(cycles, cycles[low] - priors.replaced_cycles / 4))
    span = np.arange(earliest, high + 1)
    foot = span[level[span] <= level[span].min() + np.sqrt(periods["capacity_variance"][span].min()) / 2][-1]
    near = span[(cycles[span] > cycles[foot] - 1) & (cycles[span] < cycles[foot] + 1)]
    longest = near[periods["break_s"][near].argmax()]
    is_gap = periods["break_s"][longest] > max(priors.shortest_gap_s, 2 * np.median(periods["break_s"]))
    return int(periods["break_row"][longest] if is_gap else periods["rows"][foot])
