"""Strings of cells: errors and alarms where the truth is known, the time of a row, and the measured packs.

`--service` names the folder of `benchmarks/service.py`, with the packs' logs in `packs/`.
"""

import time
import warnings
from pathlib import Path

import numpy as np

import casmhe
from benchmarks.report import Report, Row
from benchmarks.strings import Oddity, cycles, string

CELL = "panasonic-18650pf"
ODD = {2: Oddity(capacity=0.88), 4: Oddity(soc=-0.08)}
TIMED, REPEATS = (CELL, "lg-hg2", "paper"), 5
# Each log, the logs that its cell is fitted to, that cell's capacity in Ah, and the pack.
MEASURED = [
    ("leaf_6s_0.3c", ["leaf/hppc_25C"], 30.6, "6s2p"),
    ("leaf_6s_2c", ["leaf/hppc_25C"], 30.6, "6s2p"),
    ("lfp_4s_discharge", ["packs/lfp_4s_discharge", "packs/lfp_4s_charge"], 82, None),
    ("lfp_4s_charge", ["packs/lfp_4s_discharge", "packs/lfp_4s_charge"], 82, None),
    ("car_88s_27_days", ["packs/car_88s_27_days"], 120, None),
    ("car_88s_failure", ["packs/car_88s_failure"], 134, None),
]


def ever_named(result: casmhe.Result) -> set[int]:
    return {int(cell) for cell in np.unique(result.alarm_cell)} - {0}


def simulated(count: int, seeds: int) -> Row:
    """The worst cell of any string, after two cycles."""
    cell = casmhe.load_cell(CELL)
    load, estimator = cycles(cell.capacity_ah, 2), casmhe.Estimator(cell, pack=f"{count}s")
    soc, capacity, in_band, right, false = [], [], [], 0, 0
    for seed in range(seeds):
        odd = string(cell, load, count, ODD, seed)
        estimator.reset()
        cells = estimator.run(odd.log).cells
        soc.append(np.abs(cells.soc - odd.soc[-1]))
        capacity.append(np.abs(cells.capacity_ah / odd.capacity_ah - 1))
        in_band.append(soc[-1] <= 2 * cells.soc_std)
        right += set(cells.cell[cells.alarm != ""]) == set(ODD)
        estimator.reset()
        false += bool(ever_named(estimator.run(string(cell, load, count, {}, seed).log)))
    return {
        "cells": count,
        "worst SOC, points": 100 * np.max(soc),
        "worst capacity, %": 100 * np.max(capacity),
        "SOC in band, %": 100 * np.mean(in_band),
        "just the odd two named": f"{right} of {seeds}",
        "sound, with an alarm at any row": f"{false} of {seeds}",
    }


def speed(name: str, counts: tuple[int, ...]) -> Row:
    """The runs take turns, and the quickest of each counts. Reading the file and compiling do not."""
    cell = casmhe.load_cell(name)
    load = cycles(cell.capacity_ah, 1, step_s=1)
    logs = {1: casmhe.simulate(cell, profile=load, soc0=0.92)}
    logs |= {count: string(cell, load, count, ODD).log for count in counts}
    estimators = {count: casmhe.Estimator(cell, pack=f"{count}s") for count in logs}
    best_s = dict.fromkeys(logs, np.inf)
    for _ in range(REPEATS):
        for count, estimator in estimators.items():
            estimator.reset()
            began = time.process_time()
            estimator.run(logs[count])
            best_s[count] = min(best_s[count], time.process_time() - began)
    ratios = {f"{count} cells, times that": best_s[count] / best_s[1] for count in counts}
    return {"cell": name, "one cell, us a row": 1e6 * best_s[1] / len(load), **ratios}


def measured(folder: Path, name: str, fit: list[str], capacity_ah: float, pack: str | None) -> casmhe.Result:
    with warnings.catch_warnings(action="ignore", category=casmhe.CasmheWarning):
        cell = casmhe.fit([folder / f"{each}.csv.gz" for each in fit], capacity_ah=capacity_ah)
    return casmhe.estimate(folder / "packs" / f"{name}.csv.gz", cell, pack=pack)


def described(result: casmhe.Result) -> Row:
    named = result.cells[result.cells.alarm != ""]
    return {
        "log": result.log.name,
        "emptiest at the end": int(result.lowest_cell[-1]),
        "fullest": int(result.highest_cell[-1]),
        "alarms at the end": ", ".join(f"{row.cell}: {row.alarm}" for row in named.itertuples()),
        "only earlier": ", ".join(map(str, sorted(ever_named(result) - set(named.cell)))),
    }


def run(report: Report) -> None:
    counts, seeds = ((4,), 1) if report.quick else ((4, 6, 12, 96), 10)
    report.table("Simulated strings", [simulated(count, seeds) for count in counts])
    report.table("Time", [speed(CELL, (4,))] if report.quick else [speed(name, (12, 96)) for name in TIMED])
    if not (report.service and (report.service / "packs").is_dir()):
        return report.skip("Measured packs", "name a folder that has packs/ with --service")
    results = {case[0]: measured(report.service, *case) for case in MEASURED[: 1 if report.quick else None]}
    report.table("Measured packs", [described(result) for result in results.values()])
    for name, result in results.items():
        result.plot(report.path(f"-{name}.png"))
