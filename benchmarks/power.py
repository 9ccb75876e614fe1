"""The limits against measured pulses and drives, and their time.

`--data`, `--service` and `--cells` name the folders of `benchmarks/measured.py`, `service.py` and `labels.py`.
"""

import json
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

import casmhe
from benchmarks.field import long_log
from benchmarks.labels import from_field, from_label
from benchmarks.report import Report, Row, rms
from benchmarks.service import READINGS, SETTLE_S
from casmhe.cell.measured_log import steps_s

RESTING_C_RATE, STEADY_SHARE, PULSE_RANGE_S = 0.02, 0.03, (5, 35)
STEP_C_RATE = 0.3
NEVER_V = {"min_voltage_v": 0.0, "max_voltage_v": 6.0}
TOUCHES_V = 0.01
CONFIDENCE = 0.95  # of the figures that are called safe
BOTH = None, CONFIDENCE
WRONG_RESISTANCE, WRONG_CAPACITY = 0.25, 0.1  # standard deviations of logarithms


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
LABELS = {
    "panasonic_18650pf": {"chemistry": "nca", "capacity_ah": 2.9},
    "lg_hg2": {"chemistry": "nmc", "capacity_ah": 3.0},
    "leaf": {"chemistry": "li-ion", "capacity_ah": 33.0},
}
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


def _readings(path: Path) -> casmhe.Log:
    """The log without its charge counter."""
    log = casmhe.read_log(path)
    return casmhe.Log({name: log[name] for name in READINGS if name in log})


def loaded(root: Path, case: Case) -> tuple[casmhe.Cell, casmhe.Log]:
    return _fitted(root / case.folder, case.capacity_ah, case.fit), _readings(root / case.folder / case.log)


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


def steps(log: casmhe.Log, capacity_ah: float) -> Iterator[tuple[int, int]]:
    """In a log of any kind: the last row before the load steps up, and the last to which it then stays steady."""
    time_s, c_rate, last = log["time_s"], log["current_a"] / capacity_ah, 0
    for before in range(len(log) - 2):
        rise, new = c_rate[before + 1] - c_rate[before], c_rate[before + 2]  # the step may fall within a row
        if before >= last and abs(new) > STEP_C_RATE and np.sign(new) * rise > STEP_C_RATE:
            ahead = slice(before + 2, np.searchsorted(time_s, time_s[before] + PULSE_RANGE_S[1]))
            steady = np.cumprod(np.abs(c_rate[ahead] / new - 1) < 2 * STEADY_SHARE).sum()
            if steady and time_s[before + 1 + steady] - time_s[before] >= PULSE_RANGE_S[0]:
                yield before, (last := before + 1 + steady)


def pulse_errors(
    cell: casmhe.Cell,
    log: casmhe.Log,
    confidences: Sequence[float | None] = (None,),
    find: Callable[[casmhe.Log, float], Iterator[tuple[int, int]]] = pulses,
) -> np.ndarray:
    """The current allowed down or up to the voltage that each pulse ended at, over the one that flowed, less 1.

    There is a row for each pulse, and a column for each confidence.
    """
    estimator, taken, errors = casmhe.Estimator(cell), 0, []
    for before, last in find(log, cell.capacity_ah):
        estimator.run(log[taken : before + 1])
        taken, flowed_a = before + 1, np.median(log["current_a"][before + 1 : last + 1])
        limit, allowed = ("min_voltage_v", "discharge_a") if flowed_a > 0 else ("max_voltage_v", "charge_a")
        request = NEVER_V | {limit: log["voltage_v"][last], "pulse_s": log["time_s"][last] - log["time_s"][before]}
        errors += [estimator.limits(**request, confidence=each)[allowed] / abs(flowed_a) - 1 for each in confidences]
    return np.reshape(errors, (-1, len(confidences)))


def pulse_figures(errors: np.ndarray) -> Row:
    """`errors` has a column without a confidence, and one with `CONFIDENCE`."""
    best, safe = 100 * errors.T
    return {
        "pulses": len(errors),
        "median error, %": np.median(np.abs(best)),
        "too high, % of pulses": 100 * np.mean(best > 0),
        "at worst, %": best.max(),
        "safe: too high, % of pulses": 100 * np.mean(safe > 0),
        "safe: at worst, %": safe.max(),
        "safe: median given away, %": -np.median(safe),
    }


def of_pulse_tests(tests: list[tuple[Path, Case]]) -> Iterator[Row]:
    with_fit, with_label = [], []
    for root, case in tests:
        cell, log = loaded(root, case)
        with_fit.append(pulse_errors(cell, log, BOTH))
        with_label.append(pulse_errors(casmhe.from_datasheet(**LABELS[case.folder]), log, BOTH))
        yield {"log": f"{case.folder}/{case.log}", "fitted to it": case.log in case.fit} | pulse_figures(with_fit[-1])
    yield {"log": "all", "fitted to it": ""} | pulse_figures(np.vstack(with_fit))
    yield {"log": "all, from labels", "fitted to it": False} | pulse_figures(np.vstack(with_label))


def wrong_cell(cell: casmhe.Cell, rng: np.random.Generator) -> casmhe.Cell:
    """The cell with another capacity, and each resistance off on its own."""
    r0, *others = np.exp(rng.normal(0, WRONG_RESISTANCE, 1 + len(cell.pairs)))
    pairs = tuple(replace(pair, r_ohm=pair.r_ohm.scaled(by)) for pair, by in zip(cell.pairs, others, strict=True))
    capacity_ah = cell.capacity_ah * np.exp(rng.normal(0, WRONG_CAPACITY))
    return replace(cell, capacity_ah=capacity_ah, r0_ohm=cell.r0_ohm.scaled(r0), pairs=pairs)


def simulated_errors(cell: casmhe.Cell, count: int) -> np.ndarray:
    """Each of so many wrong cells starts at a random SOC, and takes eight pulses of 10 s from 2C in to 5C out."""
    rng, errors = np.random.default_rng(0), []
    for seed in range(count):
        c_rates = rng.choice([-2, -1, 1, 2, 3, 5], 8)
        current_a = cell.capacity_ah * np.append(np.outer(c_rates, np.arange(70) >= 60), 0)
        load = {"time_s": np.arange(len(current_a)), "current_a": current_a}
        log = casmhe.simulate(wrong_cell(cell, rng), profile=load, soc0=rng.uniform(0.25, 0.9), seed=seed)
        errors.append(pulse_errors(cell, log, BOTH))
    return np.vstack(errors)


def of_other_makes(folder: Path, cases: list[dict]) -> Iterator[tuple[Row, Row]]:
    """The pulses and the energy on the test logs of single cells: fitted to their other logs, and then by label."""
    for name, start in (("fitted", from_field), ("from labels", from_label)):
        of_steps, of_energy = [], []
        for case in (case for case in cases if case["series"] == 1):
            cell = start(folder, case)
            for log in (_readings(folder / each) for each in case["test"]):
                of_steps.append(pulse_errors(cell, log, BOTH, steps))
                if _is_one_discharge(log, case["min_v"]):
                    of_energy.append([energy_errors(cell, log, case["min_v"], each) for each in BOTH])
        figures = pd.DataFrame([energy_figures(*each) for each in of_energy])
        energy = figures.mean().to_dict() | figures.filter(like="worst").max().to_dict()
        yield {"cells": name} | pulse_figures(np.vstack(of_steps)), {"cells": name, "logs": len(figures)} | energy


def _is_one_discharge(log: casmhe.Log, cut_off_v: float) -> bool:
    drawn_as = np.cumsum(log["current_a"] * steps_s(log))
    recharged_as = np.max(np.maximum.accumulate(drawn_as) - drawn_as)
    return bool(log["voltage_v"].min() < cut_off_v + TOUCHES_V and recharged_as < 0.05 * drawn_as.max())


def delivered(cell: casmhe.Cell, log: casmhe.Log) -> np.ndarray:
    """Wh from each row to the end of the last discharge, after which the array ends."""
    log = log[: np.flatnonzero(log["current_a"] > RESTING_C_RATE * cell.capacity_ah)[-1] + 1]
    so_far_wh = np.cumsum(log["current_a"] * log["voltage_v"] * steps_s(log)) / 3600
    return so_far_wh[-1] - so_far_wh


def full_wh(cell: casmhe.Cell) -> float:
    return cell.capacity_ah * np.mean(cell.ocv_v(np.linspace(0, 1, 201)))


def energy_errors(cell: casmhe.Cell, log: casmhe.Log, cut_off_v: float, confidence: float | None = None) -> np.ndarray:
    """`energy_wh` less what the rest of the log delivered, as a share of the energy in a full cell."""
    rest_wh = delivered(cell, log)
    limits = NEVER_V | {"min_voltage_v": cut_off_v, "confidence": confidence}
    result = casmhe.estimate(log[: len(rest_wh)], cell, limits=limits)
    return ((result.energy_wh - rest_wh) / full_wh(cell))[result.time_s >= result.time_s[0] + SETTLE_S]


def energy_figures(best: np.ndarray, safe: np.ndarray) -> Row:
    return {
        "mean, %": 100 * best.mean(),
        "RMS": 100 * rms(best),
        "worst": 100 * np.abs(best).max(),
        "too hopeful, % of rows": 100 * np.mean(best > 0),
        "safe: too hopeful, % of rows": 100 * np.mean(safe > 0),
        "safe: at worst, %": 100 * safe.max(),
        "safe: mean, %": 100 * safe.mean(),
    }


def of_drive(root: Path, case: Case) -> Row:
    cell, log = loaded(root, case)
    best, safe = (energy_errors(cell, log, case.cut_off_v, each) for each in BOTH)
    touches = log["voltage_v"] < case.cut_off_v + TOUCHES_V
    left = delivered(cell, log) / full_wh(cell)
    after_touch = left[touches.argmax()] if touches.any() else 0
    forgone = np.minimum(left[-len(safe) :], after_touch)  # by a load that stops at the first touch
    return {
        "log": f"{case.folder}/{case.log}",
        "fitted to it": case.log in case.fit,
        "lowest, V": log["voltage_v"].min(),
        "delivered after a first touch, %": 100 * after_touch if touches.any() else "",
        **energy_figures(best, safe),
        "safe: too hopeful for the first touch, % of rows": 100 * np.mean(safe > -forgone),
    }


def speed(rows: int) -> Row:
    log, estimator, times_s = long_log(rows), casmhe.Estimator("panasonic-18650pf"), []
    limits = {"min_voltage_v": 2.5, "max_voltage_v": 4.2}
    estimator.run(log[:2], limits=limits)
    for each in (None, limits, limits | {"confidence": CONFIDENCE}):
        estimator.reset()
        began = time.process_time()
        estimator.run(log, limits=each)
        times_s.append(time.process_time() - began)
    plain_us, limited_us, safe_us = (1e6 * time_s / len(log) for time_s in times_s)
    return {"rows": len(log), "us a row": plain_us, "with limits": limited_us, "with a confidence": safe_us}


def run(report: Report) -> None:
    report.table("Time", [speed(10**3 if report.quick else 10**5)])
    some = slice(1 if report.quick else None)
    wrong = simulated_errors(casmhe.load_cell("panasonic-18650pf"), 2 if report.quick else 100)
    report.table("Simulated pulses of wrong cells", [pulse_figures(wrong)])
    if report.cells:
        cases = json.loads((report.cells / "cases.json").read_text())
        with warnings.catch_warnings(action="ignore", category=casmhe.CasmheWarning):
            of_steps, of_energy = zip(*of_other_makes(report.cells, cases[:1] if report.quick else cases), strict=True)
        report.table("Steps of load on other makes", list(of_steps))
        report.table("Energy on other makes", list(of_energy))
    tests = [(report.data, case) for case in PULSE_TESTS] + [(report.service, case) for case in LEAF_TESTS]
    if not (tests := [(root, case) for root, case in tests if root]):
        return report.skip("Measured pulses and drives", "name the folders with --data and --service")
    report.table("Measured pulses", list(of_pulse_tests(tests[some])))
    if report.data:
        report.table("Energy on measured drives", [of_drive(report.data, case) for case in DRIVES[some]])
