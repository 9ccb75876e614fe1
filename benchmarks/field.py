"""Fitting to field logs: windows that begin in mid-drive, capacities that are not given, and time against rows.

`--service` names the folder of `benchmarks/service.py`. The fit sees only time, current, voltage and temperature.
"""

import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import casmhe
from benchmarks.report import Report, Row
from benchmarks.service import Run, figures, fitted, readings

WINDOW_S, WINDOWS = 12 * 3600, 12
LEAST_REST_S = 5 * 3600  # of the log after a window, to score the cell on
OFFSET_C_RATE = 1 / 60


def windows(table: pd.DataFrame, capacity_ah: float, count: int) -> list[Row]:
    """They begin at rows spread evenly over the log's discharges."""
    driving = (table.current_a > capacity_ah / 5) & table.true_soc.between(0.15, 0.95)
    starts_s = table.time_s[driving & (table.time_s < table.time_s.iloc[-1] - WINDOW_S - LEAST_REST_S)].to_numpy()
    rows = []
    for start_s in starts_s[((np.arange(count) + 0.5) / count * len(starts_s)).astype(int)]:
        window = table[table.time_s.between(start_s, start_s + WINDOW_S)]
        rest = Run("days", "rest", table[table.time_s > start_s + WINDOW_S])
        row = {"start, h": start_s / 3600, "true SOC there": window.true_soc.iloc[0]}
        for label, offset_a in (("RMSE", 0), ("with an offset of C/60", OFFSET_C_RATE * capacity_ah)):
            cell = casmhe.fit(readings(window.assign(current_a=window.current_a + offset_a)), capacity_ah=capacity_ah)
            row[label] = figures(rest, cell, "robust")["RMSE"]
        rows.append(row)
    return rows


def capacities(folder: Path, case: dict) -> list[Row]:
    """From the first cycles, and from the whole life. Each cell is then scored on that life."""
    life = Run("life", "as logged", pd.read_csv(folder / case["log"]))
    cells = {"as given": fitted(folder, case)}
    cells |= {name: casmhe.fit(readings(pd.read_csv(folder / name))) for name in (*case["fit"], case["log"])}
    return [
        {"log": name, "capacity, Ah": f"{cell.capacity_ah:g}", "RMSE": figures(life, cell, "robust")["RMSE"]}
        for name, cell in cells.items()
    ]


def long_log(rows: int) -> casmhe.Log:
    """Four drives with their charges and rests, from mid-drive, sampled as fast as it takes."""
    time_s = np.linspace(0, 60_000, rows)
    phase_s = (time_s + 2000) % 15_000
    drive_a = 1.2 + np.random.default_rng(0).normal(0, 2, 6001)[(time_s // 10).astype(int)]
    current_a = np.select([phase_s < 6000, phase_s < 7000, phase_s < 14_000], [drive_a, 0, -1.03], 0)
    load = {"time_s": time_s, "current_a": current_a, "temperature_c": 25 + 5 * np.sin(time_s / 5000)}
    profile = casmhe.Log(load | {"voltage_v": np.zeros(rows)})
    return readings(casmhe.simulate("panasonic-18650pf", profile=profile, soc0=0.65).to_frame())


def speed(rows: int) -> Row:
    log, began = long_log(rows), time.process_time()
    casmhe.fit(log, capacity_ah=2.9)
    return {"rows": len(log), "CPU time, s": time.process_time() - began}


def run(report: Report) -> None:
    with warnings.catch_warnings(action="ignore", category=casmhe.CasmheWarning):
        report.table("Time of a fit", [speed(10**power) for power in ((4,) if report.quick else (4, 5, 6))])
        if not report.service:
            return report.skip("Field logs", "name a folder with --service")
        for case in json.loads((report.service / "cases.json").read_text())[: 1 if report.quick else None]:
            table = pd.read_csv(report.service / case["log"])
            if case["group"] == "life":
                report.table(f"With no capacity given: {case['log']}", capacities(report.service, case))
            elif np.ptp(table.time_s) > WINDOW_S + LEAST_REST_S:
                capacity_ah = table.true_capacity_ah.iloc[0] if "true_capacity_ah" in table else case["capacity_ah"]
                rows = windows(table, float(capacity_ah), 1 if report.quick else WINDOWS)
                report.table(f"The rest of {case['log']}, after a fit to 12 hours of it", rows)
