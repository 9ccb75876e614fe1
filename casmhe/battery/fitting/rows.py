"""A log made ready for fitting: its SOC, and a weighted choice of rows that stands for the whole."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from casmhe.battery.log import Log, steps_s
from casmhe.battery.system import MOST_C_RATE, CircuitSystem
from casmhe.errors import InputError
from casmhe.solvers.program import Array

SOC_SLACK = 0.15  # a nominal capacity may be this far off
REST_WEIGHT = 0.2  # a second of rest tells less than one under load
LONGEST_WEIGHT_S = 10


@dataclass(frozen=True, eq=False)
class Rows:
    log: Log  # with every current and temperature filled in
    dt_s: Array
    soc: Array
    kept: Any  # indices of the rows that enter the regression
    weight: Array  # of those; they sum to 1, so every log counts the same however fast it was sampled


def prepare(log: Log, capacity_ah: float, soc0: float, count: int) -> Rows:
    dt_s, voltage_v = steps_s(log), log["voltage_v"]
    usable = np.isfinite(log["current_a"]) & (voltage_v > 0) & np.isfinite(voltage_v)
    if usable.sum() < 20 or not dt_s.any():
        raise InputError(f"{log.name} has only {usable.sum()} usable rows over {dt_s.sum():g} s; give a longer log")
    current_a = _filled(log["current_a"])
    if np.percentile(np.abs(current_a), 99) > MOST_C_RATE * capacity_ah:
        raise InputError(f"{log.name}: the current is over {MOST_C_RATE}C; check --capacity (Ah), and if it is in mA")
    if "ah" in log and np.isfinite(log["ah"]).any():
        drawn_ah = _filled(log["ah"])
    else:
        steady = np.abs(np.diff(current_a, prepend=current_a[0])) <= 0.02 * np.abs(current_a)
        current_a = np.where((dt_s > CircuitSystem.longest_step_s) & ~steady, 0, current_a)
        drawn_ah = np.cumsum(current_a * dt_s) / 3600
    soc = soc0 - drawn_ah / capacity_ah
    if soc.min() < -SOC_SLACK or soc.max() > 1 + SOC_SLACK:
        span = f"SOC would run from {soc.min():.2f} to {soc.max():.2f}"
        raise InputError(f"{log.name}: {span}; check --capacity, --soc0 and the sign of the current")

    columns = {"time_s": log["time_s"], "current_a": current_a, "voltage_v": voltage_v}
    if "temperature_c" in log and np.any(plausible := np.abs(log["temperature_c"] - 35) < 115):
        columns["temperature_c"] = _filled(np.where(plausible, log["temperature_c"], np.nan))
    loaded = np.abs(current_a) > 0.02 * capacity_ah
    time = np.cumsum(np.minimum(dt_s, LONGEST_WEIGHT_S) * np.where(loaded, 1, REST_WEIGHT) * usable)
    kept, copies = np.unique(np.searchsorted(time, (np.arange(count) + 0.5) / count * time[-1]), return_counts=True)
    return Rows(Log(columns, log.name), dt_s, soc, kept, copies / count)


def _filled(column: Array) -> Array:
    known = np.flatnonzero(np.isfinite(column))
    return np.asarray(np.interp(np.arange(len(column)), known, column[known]), dtype=float)
