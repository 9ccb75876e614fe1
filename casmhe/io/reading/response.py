"""How a battery's voltage answers steps of its current, whatever their signs."""

import numpy as np

from casmhe.graph.expressions import Array, Mask

STEP_SHARE = 0.1  # of the usual load: a larger change of the current is a step


def usual_load(current: Array) -> float:
    flows = np.abs(current[np.abs(current) > 0])
    return float(np.percentile(flows, 90)) if flows.size else 0.0


def are_read(current: Array, voltage: Array) -> Mask:
    """Flag the rows that are evidence. 0 V is a loose lead, and no battery has 1e9 of any unit."""
    return np.asarray(np.isfinite(current) & (np.abs(voltage) > 0.01) & (np.abs(voltage) < 1e9))


def resistance(current: Array, voltage: Array) -> float:
    """Return the voltage's step for each unit of the current's; or 0, if it moves no more there than elsewhere."""
    known = are_read(current, voltage)
    di, dv = np.abs(np.diff(current[known])), np.abs(np.diff(voltage[known]))
    if not (steps := di > STEP_SHARE * usual_load(current[known])).any():
        return 0.0
    slope = weighted_median(dv[steps] / di[steps], di[steps])
    calm = di <= np.quantile(di, 0.25)
    return slope if slope * weighted_median(di[steps], di[steps]) > 3 * _mean_of_most(dv[calm | ~steps]) else 0.0


def weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(below, below[-1] / 2)])


def _mean_of_most(sizes: Array) -> float:
    """Return a mean that no wild row moves. A median would be 0 for a coarse voltage."""
    return float(np.minimum(sizes, np.quantile(sizes, 0.9)).mean())
