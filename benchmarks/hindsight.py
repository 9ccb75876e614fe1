"""Estimates in hindsight against live ones: their errors on the runs of `benchmarks/service.py`, and their times."""

import json
import time

import pandas as pd

import casmhe
from benchmarks.field import long_log
from benchmarks.report import Report, Row
from benchmarks.service import Run, fitted, judged, readings, runs


def both(estimator: casmhe.Estimator, log: casmhe.Log) -> tuple[list[casmhe.Result], list[float]]:
    """Live and in hindsight, with the CPU time of each once it is built and compiled."""
    estimator.run(log[:2], hindsight=True)
    results, times_s = [], []
    for hindsight in (False, True):
        estimator.reset()
        began = time.process_time()
        results.append(estimator.run(log, hindsight=hindsight))
        times_s.append(time.process_time() - began)
    return results, times_s


def speed(method: str, rows: int) -> Row:
    log = long_log(rows)
    _, (live_s, hindsight_s) = both(casmhe.Estimator("panasonic-18650pf", method), log)
    per_row = {"live, us a row": 1e6 * live_s / len(log), "hindsight": 1e6 * hindsight_s / len(log)}
    return {"method": method, "rows": len(log), **per_row, "times live": hindsight_s / live_s}


def accuracy(run: Run, cell: casmhe.Cell) -> Row:
    results, (live_s, hindsight_s) = both(casmhe.Estimator(cell, soc0=run.soc0), readings(run.table))
    live, hindsight = (judged(run, result) for result in results)
    return {"rows": len(run.table), "live RMSE": live["RMSE"], **hindsight, "times live": hindsight_s / live_s}


def run(report: Report) -> None:
    sizes = (10**4,) if report.quick else (10**4, 10**5, 10**6)
    report.table("Time", [*(speed("robust", rows) for rows in sizes), speed("ekf", sizes[0])])
    if not report.service:
        return report.skip("Cells in service", "name a folder with --service")
    rows = []
    for case in json.loads((report.service / "cases.json").read_text())[: 1 if report.quick else None]:
        cell, table = fitted(report.service, case), pd.read_csv(report.service / case["log"])
        each = list(runs(table, case["group"], case["capacity_ah"]))[-1 if report.quick else 0 :]
        rows += [{"group": r.group, "log": case["log"], "way": r.way} | accuracy(r, cell) for r in each]
    table = pd.DataFrame(rows)
    report.table("Each run", table.round(2).fillna("").to_dict("records"))
    groups = pd.concat([table, table[table.way == "wake"].assign(group="wake")]).groupby("group", sort=False)
    means = groups.mean(numeric_only=True).assign(ratio=lambda means: means["RMSE"] / means["live RMSE"])
    report.table("Means over each group's runs", means.reset_index().round(2).fillna("").to_dict("records"))
