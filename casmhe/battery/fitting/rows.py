"""A log made ready for fitting: its SOC, and a weighted choice of rows that stands for the whole."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from casmhe.battery.circuit import lag
from casmhe.battery.instruments import MOST_C_RATE, CellSensors
from casmhe.battery.log import Log, steps_s
from casmhe.errors import CasmheWarning, InputError
from casmhe.graph.expressions import Array
from casmhe.graph.logic import all_of
from casmhe.screening.gaps import is_changed, is_gap

SOC_SLACK = 0.15  # a nominal capacity may be this far off
REST_WEIGHT = 0.2  # a second of rest tells less than one under load
LONGEST_WEIGHT_S = 10
CALM_C_RATE = 0.3  # a load below this adds little to the error of the circuit
MEMORY_S = 300  # for which a load still disturbs the voltage


@dataclass(frozen=True, eq=False)
class Rows:
    log: Log  # with every current and temperature filled in
    dt_s: Array
    soc: Array
    kept: Any  # indices of the rows that enter the regression
    weight: Array  # of those; they sum to 1, so every log counts the same however fast it was sampled
    calm: Array  # of those: how well each shows the OCV, in proportion to one over the circuit's variance there


def prepare(log: Log, capacity_ah: float, soc0: float, count: int) -> Rows:
    dt_s, current_a, voltage_v = steps_s(log), log["current_a"], log["voltage_v"]
    known = np.isfinite(current_a) & (voltage_v > 0)
    if known.sum() < 20 or not dt_s.any():
        raise InputError(f"{log.name} has only {known.sum()} usable rows over {dt_s.sum():g} s; give a longer log")
    if np.percentile(np.abs(current_a[known]), 99) > MOST_C_RATE * capacity_ah:
        raise InputError(f"{log.name}: the current is over {MOST_C_RATE}C; check --capacity (Ah), and if it is in mA")
    has_current = np.abs(current_a) <= MOST_C_RATE * capacity_ah
    usable = has_current & (np.abs(voltage_v / np.median(voltage_v[known]) - 1) < 0.6)
    if not usable.all():
        _warn(log, f"{np.sum(~usable)} rows lack a believable current or voltage, and are left out of the fit")
    current_a, voltage_v = _filled(np.where(has_current, current_a, np.nan)), np.where(usable, voltage_v, np.nan)
    if "ah" in log and np.isfinite(log["ah"]).any():
        drawn_ah = _filled(log["ah"])
        if soc0 != 1 and abs(drawn_ah[0]) > 0.02 * capacity_ah:
            start = f"SOC is soc0 - ah / capacity, so it starts at {soc0 - drawn_ah[0] / capacity_ah:.2f}"
            _warn(log, f"ah starts at {drawn_ah[0]:.3g}, and {start}; if ah counts from full, leave --soc0 at 1")
    else:
        if (gaps := _gaps(dt_s, current_a, capacity_ah)).any():
            where = f"a gap of {dt_s[gaps][0]:g} s before data row {gaps.argmax() + 1} is taken as a rest"
            _warn(log, f"{where}; if charge flowed in it, the cell will be wrong, so cut the log there")
        drawn_ah = np.cumsum(np.where(gaps, 0, current_a) * dt_s) / 3600
    soc = soc0 - drawn_ah / capacity_ah
    if soc.min() < -SOC_SLACK or soc.max() > 1 + SOC_SLACK:
        span = f"SOC would run from {soc.min():.2f} to {soc.max():.2f}"
        raise InputError(f"{log.name}: {span}; check --capacity, --soc0 and the sign of the current")

    columns = {"time_s": log["time_s"], "current_a": current_a, "voltage_v": voltage_v}
    if "temperature_c" in log and np.any(plausible := np.abs(log["temperature_c"] - 20) < 80):
        columns["temperature_c"] = _filled(np.where(plausible, log["temperature_c"], np.nan))
    loaded = np.abs(current_a) > 0.02 * capacity_ah
    time = np.cumsum(np.where(usable, np.minimum(dt_s, LONGEST_WEIGHT_S) * np.where(loaded, 1, REST_WEIGHT), 0))
    kept, copies = np.unique(np.searchsorted(time, (np.arange(count) + 0.5) / count * time[-1]), return_counts=True)
    calm = _calm(dt_s, current_a / capacity_ah)
    return Rows(Log(columns, log.name), dt_s, soc, kept, copies / count, calm[kept])


def follow(a: Array, b: Array) -> Array:
    """x[k] = a[k] x[k - 1] + b[k] for each column of b, as a bidiagonal solve."""
    bands = np.vstack([np.ones_like(a), -np.roll(a, -1)])
    return np.asarray(lapack.dtbtrs(bands, b.reshape(len(a), -1), uplo="L", diag="U")[0])


def _calm(dt_s: Array, c_rate: Array) -> Array:
    """The circuit errs with the load that it has borne of late, and the pauses of a fast log never settle fully."""
    sustained = follow(*lag(dt_s, MEMORY_S, c_rate))[:, 0]
    unsettled = np.clip(np.percentile(np.abs(c_rate), 99), CALM_C_RATE, 1)
    return np.asarray(1 / (unsettled**2 + sustained**2))


def _gaps(dt_s: Array, current_a: Array, capacity_ah: float) -> Any:
    """Steps over which the current is unknown. With the whole log at hand, the usual step is the longer neighbour.

    A fit has no band to widen, so it believes even the longest step if the current is the same on both sides.
    """
    c_rate = current_a / capacity_ah
    changed = is_changed(np.abs(np.diff(c_rate, prepend=c_rate[0])), np.abs(c_rate))
    beside_s = np.maximum(np.roll(dt_s, 1), np.roll(dt_s, -1))
    return all_of(changed, is_gap(dt_s, beside_s, changed, CellSensors.longest_step_s))


def _warn(log: Log, message: str) -> None:
    warnings.warn(f"{log.name}: {message}", CasmheWarning, stacklevel=3)


def _filled(column: Array) -> Array:
    known = np.flatnonzero(np.isfinite(column))
    return np.asarray(np.interp(np.arange(len(column)), known, column[known]), dtype=float)
