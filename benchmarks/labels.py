"""Accuracy on many makes, by how much is known of each: a lab's tests, field logs and a label, or the label alone.

`--cells` names a folder with a cases.json: a list of {cell, chemistry, rated_ah, series, min_v, max_v, capacity_ah,
fit: [logs], test: [logs]}. Each log has `true_soc`. docs/labels.md describes how it is run.
"""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import casmhe
from benchmarks.report import Report, Row
from benchmarks.service import Run, judged, readings

WAKE, OTHER_WAKES = 0.3, (0.1, 0.2, 0.45, 0.6)  # shares of a log's rows
SEARCHED = ("slow_v", "load_share", "resistance_share", "charging_share", "relaxation_share", "capacity_share")
DAY_S = 86_400


def from_label(_: Path, case: dict) -> casmhe.Cell:
    limits = {"min_voltage_v": case["min_v"], "max_voltage_v": case["max_v"]}
    return casmhe.from_datasheet(chemistry=case["chemistry"], capacity_ah=case["rated_ah"], **limits)


def from_field(folder: Path, case: dict) -> casmhe.Cell:
    logs = [readings(pd.read_csv(folder / name)) for name in case["fit"]]
    return casmhe.fit(logs, chemistry=case["chemistry"], rated_ah=case["rated_ah"], pack=f"{case['series']}s")


def from_lab(folder: Path, case: dict) -> casmhe.Cell:
    tables = [pd.read_csv(folder / name) for name in case["fit"]]
    known = {"capacity_ah": case["capacity_ah"], "soc0": [table.true_soc.clip(0, 1)[0] for table in tables]}
    return casmhe.fit([readings(table) for table in tables], pack=f"{case['series']}s", **known)


STARTS: dict[str, Callable[[Path, dict], casmhe.Cell]] = {"lab": from_lab, "field": from_field, "label": from_label}


def runs(folder: Path, case: dict, wakes: tuple[float, ...]) -> Iterator[Run]:
    group = case["chemistry"] if case["chemistry"] in ("lfp", "lead-acid") else "sloped"
    for name in case["test"]:
        table = pd.read_csv(folder / name)
        yield Run(group, "whole", table)
        load_a = table.current_a.abs()
        loaded = np.flatnonzero((load_a > 0.2 * load_a.quantile(0.95)) & table.true_soc.between(0.2, 0.9))
        for share in wakes:
            for first in loaded[loaded > share * len(table)][:1]:
                yield Run(group, "wake" if share == WAKE else "other wake", table[first:])


def figures(cell: casmhe.Cell, case: dict, each: list[Run]) -> Iterator[Row]:
    estimator = casmhe.Estimator(cell, pack=f"{case['series']}s")
    for run in each:
        estimator.reset()
        # The truth is a count of charge, and so wrong while a charge makes gas.
        gassing = (run.table.current_a < -case["rated_ah"] / 100) & (run.group == "lead-acid")
        row = judged(run, estimator.run(readings(run.table)), counts=~gassing.to_numpy())
        yield {"group": run.group, "cell": case["cell"], "way": run.way} | row


def means(rows: pd.DataFrame, *keys: str) -> pd.DataFrame:
    """Every cell counts the same, however many logs it has."""
    by_cell = rows.groupby([*keys, "group", "cell"], sort=False)[["RMSE", "in band, %", "std", "misled, %"]].mean()
    groups = by_cell.groupby([*keys, "group"], sort=False)
    return groups.mean().assign(worst=groups.RMSE.max())


def by_start(report: Report, cases: list[dict]) -> None:
    rows = []
    for case in cases:
        each = list(runs(report.cells, case, (WAKE, *OTHER_WAKES)))
        for start, make in STARTS.items():
            rows += [{"start": start} | row for row in figures(make(report.cells, case), case, each)]
    table = pd.DataFrame(rows)
    is_other = table.way == "other wake"
    summary = means(table[~is_other], "start").assign(**{"other wakes": means(table[is_other], "start").RMSE})
    report.table("Means over the cells", summary.round(2).reset_index().to_dict("records"))


def left_out(report: Report, cases: list[dict]) -> None:
    """Choose a label's noise levels again without each cell: as shipped, or with any one of them halved or doubled."""
    changes, rows = [("slow_v", 1), *((name, factor) for name in SEARCHED for factor in (0.5, 2))], []
    for case in cases:
        cell, each = from_label(report.cells, case), list(runs(report.cells, case, (WAKE,)))
        for i, (name, factor) in enumerate(changes):
            noise = replace(cell.noise, **{name: factor * getattr(cell.noise, name)})
            rows += [{"change": i} | row for row in figures(replace(cell, noise=noise), case, each)]
    table = pd.DataFrame(rows)
    rmse = table.groupby(["cell", "change"]).RMSE.mean().unstack()
    chosen = {cell: rmse.drop(cell).mean().idxmin() for cell in rmse.index}
    summary = means(table[table.change == table.cell.map(chosen)])
    report.table("From the label, with each cell left out", summary.round(2).reset_index().to_dict("records"))


def second_day(table: pd.DataFrame, chemistry: str, rated_ah: float) -> Row:
    """Return the RMSE after a log's first day, by each way to learn the battery."""
    label = casmhe.from_datasheet(chemistry=chemistry, capacity_ah=rated_ah)
    first, later = table[table.time_s <= DAY_S], (table.time_s > DAY_S).to_numpy()

    def rmse(cell: casmhe.Cell, counts: np.ndarray) -> float:
        return judged(Run("", "", table), casmhe.estimate(readings(table), cell), counts=counts)["RMSE"]

    return {
        "first day": rmse(label, ~later),
        "second day": rmse(label, later),
        "with the OCV not learned": rmse(
            replace(label, variations=tuple(v for v in label.variations if not v.ocv_v)), later
        ),
        "fitted to the first day": rmse(casmhe.fit(readings(first), chemistry=chemistry, rated_ah=rated_ah), later),
    }


def run(report: Report) -> None:
    if not report.cells:
        return report.skip("Many makes", "name a folder with --cells")
    cases = json.loads((report.cells / "cases.json").read_text())[: 2 if report.quick else None]
    by_start(report, cases)
    left_out(report, cases)
    if report.service and (days := report.service / "panasonic/days_25C.csv.gz").is_file():
        report.table("Learning the Panasonic cell from its label", [second_day(pd.read_csv(days), "nca", 2.9)])
