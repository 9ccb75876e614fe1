"""The limits against measured pulses and drives, and their time.

`--data` and `--service` name the folders of `benchmarks/measured.py` and `benchmarks/service.py`.
"""

import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np

import casmhe
from benchmarks.field import long_log
from benchmarks.report import Report, Row, rms
from benchmarks.service import READINGS, SETTLE_S
from casmhe.cell.measured_log import steps_s

RESTING_C_RATE, STEADY_SHARE, PULSE_RANGE_S = 0.02, 0.03, (5, 35)
NEVER_V = {"min_voltage_v": 0.0, "max_voltage_v": 6.0}
TOUCHES_V = 0.01


@dataclass(frozen=True)
class Case:
    folder: str
    capacity_ah: float
    fit: tuple[str, ...]
    log: str
    cut_off_v: float = 0.0


PANASONIC = "panasonic_18650pf", 2.9, ("hppc_25C.csv", "cycle1_25C.csv", "us06_0C.csv")
LG = "lg_hg2", 2.84, ("hppc_25C.csv", "mixed1_25C.csv", "us06_0C.csv")
LEAF = "leaf", 30.6, ("hppc_25C.csv.gz",)
PULSE_TESTS = [Case(*PANASONIC, "hppc_25C.csv"), Case(*LG, "hppc_25C.csv")]
LEAF_TESTS = [Case(*LEAF, "hppc_25C.csv.gz"), Case(*LEAF, "hppc_10C.csv.gz")]
DRIVES = [
    *(Case(*PANASONIC, f"{name}.csv", 2.5) for name in ("us06_25C", "hwfet_25C", "cycle1_25C", "us06_10C", "us06_0C")),
    *(Case(*LG, f"{name}.csv", 2.8) for name in ("us06_25C", "mixed1_25C", "us06_10C", "us06_0C")),
]


@cache
def _fitted(folder: Path, capacity_ah: float, names: tuple[str, ...]) -> casmhe.Cell:
    with warnings.catch_warnings(action="ignore", category=casmhe.CasmheWarning):
        return casmhe.fit([folder / name for name in names], capacity_ah=capacity_ah)


def loaded(root: Path, case: Case) -> tuple[casmhe.Cell, casmhe.Log]:
    """The log is without its charge counter."""
    log = casmhe.read_log(root / case.folder / case.log)
    seen = casmhe.Log({name: log[name] for name in READINGS if name in log})
    return _fitted(root / case.folder, case.capacity_ah, case.fit), seen


def pulses(log: casmhe.Log, capacity_ah: float) -> Iterator[tuple[int, int]]:
    """The last row of a rest, and the last of the steady current that follows it."""
    time_s, current_a = log["time_s"], log["current_a"]
    resting = np.abs(current_a) < RESTING_C_RATE * capacity_ah
    changes = np.flatnonzero(np.diff(np.where(resting, 0, np.sign(current_a))))
    for before, last in pairwise(changes):
        flowed_a = current_a[before + 1 : last + 1]
        steady = np.abs(flowed_a[-1] / np.median(flowed_a) - 1) < STEADY_SHARE if not resting[last] else False
        if resting[before] and steady and PULSE_RANGE_S[0] < time_s[last] - time_s[before] < PULSE_RANGE_S[1]:
            yield before, last


def pulse_errors(cell: casmhe.Cell, log: casmhe.Log) -> np.ndarray:
    """The current allowed down or up to the voltage that each pulse ended at, over the one that flowed, less 1."""
    estimator, taken, errors = casmhe.Estimator(cell), 0, []
    for before, last in pulses(log, cell.capacity_ah):
        estimator.run(log[taken : before + 1])
        taken, flowed_a = before + 1, np.median(log["current_a"][before + 1 : last + 1])
        limit, allowed = ("min_voltage_v", "discharge_a") if flowed_a > 0 else ("max_voltage_v", "charge_a")
        request = NEVER_V | {limit: log["voltage_v"][last], "pulse_s": log["time_s"][last] - log["time_s"][before]}
        errors.append(estimator.limits(**request)[allowed] / abs(flowed_a) - 1)
    return np.array(errors)


def of_pulses(root: Path, case: Case) -> Row:
    errors = 100 * pulse_errors(*loaded(root, case))
    return {
        "log": f"{case.folder}/{case.log}",
        "fitted to it": case.log in case.fit,
        "pulses": len(errors),
        "median, %": np.median(np.abs(errors)),
        "90th percentile": np.percentile(np.abs(errors), 90),
        "too high, % of pulses": 100 * np.mean(errors > 0),
        "by over 5 %": 100 * np.mean(errors > 5),
        "at worst, %": errors.max(),
    }


def delivered(cell: casmhe.Cell, log: casmhe.Log) -> np.ndarray:
    """Wh from each row to the end of the last discharge, after which the array ends."""
    log = log[: np.flatnonzero(log["current_a"] > RESTING_C_RATE * cell.capacity_ah)[-1] + 1]
    so_far_wh = np.cumsum(log["current_a"] * log["voltage_v"] * steps_s(log)) / 3600
    return so_far_wh[-1] - so_far_wh


def full_wh(cell: casmhe.Cell) -> float:
    return cell.capacity_ah * np.mean(cell.ocv_v(np.linspace(0, 1, 201)))


def energy_errors(cell: casmhe.Cell, log: casmhe.Log, cut_off_v: float) -> np.ndarray:
    """`energy_wh` less what the rest of the log delivered, as a share of the energy in a full cell."""
    rest_wh = delivered(cell, log)
    result = casmhe.estimate(log[: len(rest_wh)], cell, limits=NEVER_V | {"min_voltage_v": cut_off_v})
    return ((result.energy_wh - rest_wh) / full_wh(cell))[result.time_s >= result.time_s[0] + SETTLE_S]


def of_drive(root: Path, case: Case) -> Row:
    cell, log = loaded(root, case)
    errors, touches = 100 * energy_errors(cell, log, case.cut_off_v), log["voltage_v"] < case.cut_off_v + TOUCHES_V
    return {
        "log": f"{case.folder}/{case.log}",
        "fitted to it": case.log in case.fit,
        "lowest, V": log["voltage_v"].min(),
        "delivered after a first touch, %": (
            100 * delivered(cell, log)[touches.argmax()] / full_wh(cell) if touches.any() else ""
        ),
        "mean, %": errors.mean(),
        "RMS": rms(errors),
        "worst": np.abs(errors).max(),
        "rows within 3 %": 100 * np.mean(np.abs(errors) <= 3),
    }


def speed(rows: int) -> Row:
    log, estimator, times_s = long_log(rows), casmhe.Estimator("panasonic-18650pf"), []
    limits = {"min_voltage_v": 2.5, "max_voltage_v": 4.2}
    estimator.run(log[:2], limits=limits)
    for each in (None, limits):
        estimator.reset()
        began = time.process_time()
        estimator.run(log, limits=each)
        times_s.append(time.process_time() - began)
    plain_us, limited_us = (1e6 * time_s / len(log) for time_s in times_s)
    return {"rows": len(log), "us a row": plain_us, "with limits": limited_us, "ratio": limited_us / plain_us}


def run(report: Report) -> None:
    report.table("Time", [speed(10**3 if report.quick else 10**5)])
    some = slice(1 if report.quick else None)
    tests = [(report.data, case) for case in PULSE_TESTS] + [(report.service, case) for case in LEAF_TESTS]
    if not (tests := [(root, case) for root, case in tests if root]):
        return report.skip("Measured pulses and drives", "name the folders with --data and --service")
    report.table("Measured pulses", [of_pulses(*test) for test in tests[some]])
    if report.data:
        report.table("Energy on measured drives", [of_drive(report.data, case) for case in DRIVES[some]])
