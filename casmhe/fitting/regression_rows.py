"""The rows of a log that enter the regression, and their weights."""

from dataclasses import dataclass

import numpy as np

from casmhe.cell.elements.hysteresis import EMPTY_SOC, FULL_SOC
from casmhe.cell.measured_log import Log
from casmhe.fitting.cleaning import sample_rows
from casmhe.fitting.soc_reference import SocReference
from casmhe.graph.expressions import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class RegressionRows:
    log: Log  # with every current and temperature filled in
    dt_s: Array
    flowed_a: Array  # the mean current over each step
    soc: Array
    kept: Indices  # the rows that enter the regression
    weight: Array  # of those; they sum to 1, so every log counts the same however fast it was sampled
    calm: Array  # of those: how well each shows the OCV, in proportion to one over the circuit's variance there


def select_rows(reference: SocReference, count: int) -> RegressionRows:
    readings, priors = reference.readings, reference.readings.priors
    log, dt_s, load = readings.log, readings.dt_s, np.abs(readings.c_rate)
    by_load = np.where(load > priors.regression_resting_c_rate, 1, priors.rest_weight)
    seconds = np.isfinite(log["voltage_v"]) * np.minimum(dt_s, priors.longest_weight_s) * by_load
    settled = seconds * ~_unsettled(reference)
    kept, weight = sample_rows(np.cumsum(settled if settled.any() else seconds), count)
    # The circuit errs with the load that it has borne of late, and the pauses of a fast log never settle fully.
    sustained = readings.lagged(priors.disturbed_s)[kept]
    calm = 1 / (np.clip(np.percentile(load, 99), priors.calm_c_rate, 1) ** 2 + sustained**2)
    return RegressionRows(log, dt_s, readings.flowed_a, reference.soc, kept, weight, calm)


def _unsettled(reference: SocReference) -> Mask:
    """Mark the first minutes of each segment that begins under load, when the pairs hold what no row shows."""
    priors = reference.readings.priors
    time_s, load = reference.readings.time_s, np.abs(reference.readings.c_rate)
    unsettled = np.zeros(len(time_s), dtype=bool)
    for first, stop in zip(np.r_[0, reference.jumps], np.r_[reference.jumps, len(time_s)], strict=True):
        since_s = time_s[first:stop] - time_s[first]
        loaded = load[first:stop][since_s <= priors.opening_s].max() > priors.opening_c_rate
        if loaded and EMPTY_SOC < reference.soc[first] < FULL_SOC:
            unsettled[first:stop] = since_s < min(2 * priors.disturbed_s, since_s[-1] / 5)
    return unsettled
