"""Accuracy on cells in service: days of charging and rest, whole lives, a flat OCV, and cheap loggers.

`--service` names a folder with a cases.json: a list of {group, log, capacity_ah, fit: [logs]}, optionally with
fit_soc0. Each log has `true_soc`, and a life also `true_capacity_ah`. docs/accuracy.md describes how it is run.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import casmhe
from benchmarks.report import Report, Row, rms

SETTLE_S, LONGEST_WEIGHT_S = 300, 120
LOGGER_OFF_S = 1000  # in these logs, no charge flows over a longer step
ALARM = re.compile("stuck|spike|misfit|restarted|rejected|failed|infeasible")
READINGS = ["time_s", "current_a", "voltage_v", "temperature_c"]


@dataclass(frozen=True)
class Run:
    group: str
    way: str
    table: pd.DataFrame
    soc0: float | None = None


def charge_ah(table: pd.DataFrame, current_a: np.ndarray) -> np.ndarray:
    step_s = np.diff(table.time_s, prepend=table.time_s.iloc[0])
    return np.cumsum(np.where(step_s < LOGGER_OFF_S, step_s, 0) * current_a) / 3600


def slow_logger(table: pd.DataFrame, every_s: float, jitter_s: float) -> pd.DataFrame:
    """Each row has the mean current since the last, and the latest voltage."""
    time_s = np.arange(table.time_s.iloc[0], table.time_s.iloc[-1], every_s)
    time_s += np.round(np.random.default_rng(0).uniform(0, jitter_s, len(time_s)))
    slow = table.iloc[np.searchsorted(table.time_s, time_s, side="right") - 1].copy()
    drawn_ah = np.interp(time_s, table.time_s, charge_ah(table, table.current_a.to_numpy()))
    slow["current_a"] = np.r_[slow.current_a.iloc[0], np.diff(drawn_ah) / np.diff(time_s) * 3600]
    slow["true_soc"], slow["time_s"] = np.interp(time_s, table.time_s, table.true_soc), time_s
    return slow


def runs(table: pd.DataFrame, group: str, one_c_a: float) -> Iterator[Run]:
    yield Run(group, "as logged", table)
    if group == "life":
        yield Run(group, "second-hand", table[int(0.85 * len(table)) :])
        return
    loaded = np.flatnonzero((table.current_a > one_c_a / 3) & table.true_soc.between(0.3, 0.8))
    wake = loaded[loaded > 0.3 * len(table)][0]
    yield Run(group, "wake", table[wake:], round(table.true_soc[wake] - 0.2, 3))
    yield Run(group, "biased", table.assign(current_a=1.02 * table.current_a + one_c_a / 60))
    cheap = slow_logger(table, 60, 0)
    cheap["voltage_v"] = cheap.voltage_v.round(2)
    cheap.loc[cheap.current_a.abs() <= one_c_a / 50, "current_a"] = 0
    yield Run("bms", "cheap", cheap)
    yield Run("bms", "quarter hour", slow_logger(table, 900, 2))


def readings(table: pd.DataFrame) -> casmhe.Log:
    return casmhe.Log({name: table[name].to_numpy(float) for name in READINGS if name in table})


def figures(run: Run, cell: casmhe.Cell, method: str) -> Row:
    return judged(run, casmhe.estimate(readings(run.table), cell, method, soc0=run.soc0))


def is_misled(error: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Mark the rows that are over 5 points off, and over 3 `soc_std`."""
    return error > np.maximum(0.05, 3 * std)


def judged(run: Run, result: casmhe.Result, counts: np.ndarray | bool = True) -> Row:
    table, log, cell = run.table, result.log, result.cell
    two_cycles_in = charge_ah(table, np.abs(log["current_a"])) > 4 * cell.capacity_ah
    scored = two_cycles_in if run.way == "second-hand" else log["time_s"] >= log["time_s"][0] + SETTLE_S
    scored = scored & counts
    weight = np.diff(log["time_s"], prepend=log["time_s"][0]).clip(max=LONGEST_WEIGHT_S)[scored]
    weight /= weight.sum()
    error, std = 100 * np.abs(result.soc - table.true_soc.to_numpy())[scored], 100 * result.soc_std[scored]
    rising = np.argsort(error)
    row = {
        "RMSE": np.sqrt(weight @ error**2),
        "p99.9": error[rising][np.cumsum(weight[rising]) >= 0.999][0],
        "in band, %": 100 * weight @ (error <= 2 * std),
        "std": np.sqrt(weight @ std**2),
        "misled, %": 100 * weight @ is_misled(error / 100, std / 100),
    }
    if run.group == "life":
        off = 100 * (result.capacity_ah - table.true_capacity_ah.to_numpy())[two_cycles_in] / cell.capacity_ah
        row |= {"Q RMS, %": rms(off), "Q worst, %": np.abs(off).max()}
    if run.way == "as logged":
        row["alarms, %"] = 100 * np.mean([bool(ALARM.search(status)) for status in result.status])
    return row


def fitted(folder: Path, case: dict, count: int | None = None) -> casmhe.Cell:
    """On the first `count` of the case's logs."""
    logs = [folder / name for name in case["fit"][:count]]
    return casmhe.fit(logs, capacity_ah=case["capacity_ah"], soc0=case.get("fit_soc0", [1])[:count])


def run(report: Report) -> None:
    if not report.service:
        return report.skip("Cells in service", "name a folder with --service")
    rows = []
    for case in json.loads((report.service / "cases.json").read_text())[: 1 if report.quick else None]:
        each = list(runs(pd.read_csv(report.service / case["log"]), case["group"], case["capacity_ah"]))
        jobs = [(fitted(report.service, case), each, None)]
        if case["group"] == "lfp":  # its first two logs are the slow ones
            jobs.append((fitted(report.service, case, 2), each[:3], "lfp, fitted to slow logs"))
        for cell, chosen, group in jobs:
            for method in ("robust", "ekf"):
                rows += [{"group": group or r.group, "method": method} | figures(r, cell, method) for r in chosen]
    means = pd.DataFrame(rows).groupby(["group", "method"], sort=False).mean().reset_index()
    report.table("Means over each group's runs", means.round(2).fillna("").to_dict("records"))
