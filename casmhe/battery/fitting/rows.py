"""A placed log made ready for fitting: a weighted choice of rows that stands for the whole."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from casmhe.battery.fitting.placing import Placed
from casmhe.battery.hysteresis import EMPTY_SOC, FULL_SOC
from casmhe.battery.log import Log
from casmhe.graph.expressions import Array

REST_WEIGHT = 0.2  # a second of rest tells less than one under load
LONGEST_WEIGHT_S = 10
CALM_C_RATE = 0.3  # a load below this adds little to the error of the circuit
MEMORY_S = 300  # for which a load still disturbs the voltage
OPENING_S, BUSY_C_RATE = 60, 0.1  # a stretch with such a load so early is taken to begin in the middle of it


@dataclass(frozen=True, eq=False)
class Rows:
    log: Log  # with every current and temperature filled in
    dt_s: Array
    flowed_a: Array  # the mean current over each step
    soc: Array
    kept: Any  # indices of the rows that enter the regression
    weight: Array  # of those; they sum to 1, so every log counts the same however fast it was sampled
    calm: Array  # of those: how well each shows the OCV, in proportion to one over the circuit's variance there

    @cached_property
    def age_s(self) -> Array:
        """Of each row at the next kept one, up to the last of those."""
        time_s = np.cumsum(self.dt_s[: self.kept[-1] + 1])
        return np.asarray(np.repeat(time_s[self.kept], np.diff(self.kept, prepend=-1)) - time_s)


def prepare(placed: Placed, count: int) -> Rows:
    readings = placed.readings
    log, dt_s, load = readings.log, readings.dt_s, np.abs(readings.c_rate)
    seconds = np.isfinite(log["voltage_v"]) * np.minimum(dt_s, LONGEST_WEIGHT_S) * np.where(load > 0.02, 1, REST_WEIGHT)
    settled = seconds * ~_unsettled(placed)
    time = np.cumsum(settled if settled.any() else seconds)
    kept, copies = np.unique(np.searchsorted(time, (np.arange(count) + 0.5) / count * time[-1]), return_counts=True)
    # The circuit errs with the load that it has borne of late, and the pauses of a fast log never settle fully.
    sustained = readings.lagged(MEMORY_S)[kept]
    calm = 1 / (np.clip(np.percentile(load, 99), CALM_C_RATE, 1) ** 2 + sustained**2)
    return Rows(log, dt_s, readings.flowed_a, placed.soc, kept, copies / count, calm)


def _unsettled(placed: Placed) -> Any:
    """The first minutes of each stretch that begins under load, when the pairs hold what no row shows."""
    time_s, load = placed.readings.time_s, np.abs(placed.readings.c_rate)
    unsettled = np.zeros(len(time_s), dtype=bool)
    for first, stop in zip(np.r_[0, placed.jumps], np.r_[placed.jumps, len(time_s)], strict=True):
        since_s = time_s[first:stop] - time_s[first]
        if EMPTY_SOC < placed.soc[first] < FULL_SOC and load[first:stop][since_s <= OPENING_S].max() > BUSY_C_RATE:
            unsettled[first:stop] = since_s < min(2 * MEMORY_S, since_s[-1] / 5)
    return unsettled
