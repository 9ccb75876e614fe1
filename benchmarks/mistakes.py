"""How often a wrong cell file or sensor misleads, with hypotheses and without, on the makes of `labels`.

`--cells` names that suite's folder. docs/checks.md describes how it is run.
"""

import json
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import casmhe
from benchmarks.labels import OTHER_WAKES, WAKE, from_lab, from_label, runs
from benchmarks.report import Report
from benchmarks.service import is_misled, judged, readings

LONGEST_S = 7 * 3600
SERIES = 14
METHODS = {"robust": casmhe.robust(), "without": casmhe.robust(hypotheses=False)}


def misled_percent(result: casmhe.Result) -> float:
    return 100 * is_misled(np.abs(result.soc - result.true_soc), result.soc_std).mean()


def mornings(result: casmhe.Result, full_v: float) -> list[float]:
    """Return the points that the SOC loses beyond the counted charge, in the half hour after each night at full."""
    time_s, voltage_v = result.time_s, result.log["voltage_v"]
    step_s = np.diff(time_s, prepend=time_s[0])
    drawn = np.cumsum(np.nan_to_num(result.log["current_a"]) * step_s * (step_s < 100)) / 3600 / result.cell.capacity_ah
    kept = result.soc + drawn
    nights = [row for row in np.flatnonzero(step_s > 1800) if np.nanmax(voltage_v[max(row - 30, 0) : row]) > full_v]
    return [100 * (kept[row - 1] - kept[row : np.searchsorted(time_s, time_s[row] + 1800)].min()) for row in nights]


def mistakes(table: pd.DataFrame, cell: casmhe.Cell, other: casmhe.Cell) -> Iterator[tuple]:
    """Yield each mistake's name, log, cell and pack, and what a warning should say."""
    pack = table.assign(voltage_v=SERIES * table.voltage_v)
    yield "none, in a pack", pack, cell, f"{SERIES}s", ""
    for name, factor in (("twice", 2), ("half", 0.5)):
        yield f"{name} the capacity", table, replace(cell, capacity_ah=factor * cell.capacity_ah), "1s", "capacity"
    yield "one cell too few", pack, cell, f"{SERIES - 1}s", f"--pack {SERIES}s"
    yield "one cell too many", pack, cell, f"{SERIES + 1}s", f"--pack {SERIES}s"
    yield "amperes over 1000", table.assign(current_a=table.current_a / 1000), cell, "1s", "current"
    as_large = table.assign(current_a=table.current_a * other.capacity_ah / cell.capacity_ah)
    yield "another chemistry", as_large, other, "1s", "another chemistry"


def by_mistake(report: Report, cases: list[dict]) -> None:
    rows = []
    for start, make in (("lab", from_lab), ("label", from_label)):
        cells = {case["cell"]: make(report.cells, case) for case in cases}
        for case in cases:
            other = next(each for each in cases if (each["chemistry"] == "lfp") != (case["chemistry"] == "lfp"))
            table = max((pd.read_csv(report.cells / name) for name in case["test"]), key=len)
            table = table[table.time_s - table.time_s[0] < LONGEST_S]
            for name, log, cell, pack, words in mistakes(table, cells[case["cell"]], cells[other["cell"]]):
                try:
                    with warnings.catch_warnings(record=True, action="always") as said:
                        results = {key: casmhe.estimate(log, cell, each, pack=pack) for key, each in METHODS.items()}
                except casmhe.InputError:
                    continue
                row = {f"misled {key}, %": misled_percent(result) for key, result in results.items()}
                row |= {"runs": 1, "warned": bool(said), "rightly": any(words in str(each.message) for each in said)}
                rows.append({"start": start, "mistake": name} | row)
    groups = pd.DataFrame(rows).groupby(["mistake", "start"], sort=False)
    summary = groups.mean().assign(**groups[["runs", "warned", "rightly"]].sum())
    report.table("Mistakes", summary.round(1).reset_index().to_dict("records"))


def on_the_plateau(report: Report, cases: list[dict]) -> None:
    """Compare the window and the hypotheses, each with and without the other, on every wake of an LFP cell."""
    methods, rows = METHODS | {"ekf": casmhe.ekf(), "ekf with hypotheses": casmhe.ekf(hypotheses=True)}, []
    for case in cases:
        wakes = [each for each in runs(report.cells, case, (WAKE, *OTHER_WAKES)) if each.way != "whole"]
        for cell in (from_lab(report.cells, case), from_label(report.cells, case)):
            for name, method in methods.items():
                results = (casmhe.estimate(readings(each.table), cell, method) for each in wakes)
                rows += [{"method": name} | judged(*pair) for pair in zip(wakes, results, strict=True)]
    summary = pd.DataFrame(rows).groupby("method", sort=False)[["RMSE", "in band, %", "std", "misled, %"]].mean()
    report.table("LFP woken on its plateau", summary.round(2).reset_index().to_dict("records"))


def run(report: Report) -> None:
    if not report.cells or report.quick:
        return report.skip("Mistakes", "name a folder with --cells, and not --quick")
    cases = [case for case in json.loads((report.cells / "cases.json").read_text()) if case["series"] == 1]
    by_mistake(report, cases)
    on_the_plateau(report, [case for case in cases if case["chemistry"] == "lfp"])
