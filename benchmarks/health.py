"""Health over a life: the ageing OCV, the forecast, the vehicles, and time and memory on a very long log.

It looks for the folders `simulated` and `vehicles` beside that of --service.
"""

import json
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import casmhe
from benchmarks.report import Report, Row, rms
from benchmarks.scale import CELL, command, cycling
from benchmarks.service import fitted, readings
from casmhe.io.tables import writing

PIECE_ROWS = 96_000  # whole cycles of `cycling`, so that copies join up


@dataclass
class Life:
    name: str
    table: pd.DataFrame
    cell: casmhe.Cell
    end_of_life: float


def lives(service: Path) -> Iterator[Life]:
    for case in json.loads((service / "cases.json").read_text()):
        if case["group"] == "life":
            yield Life(case["log"].partition("/")[0], pd.read_csv(service / case["log"]), fitted(service, case), 0.8)
    if (simulated := service.parent / "simulated").is_dir():
        cell = casmhe.fit([readings(pd.read_csv(simulated / "nmc811/fit.csv.gz"))])
        yield Life("simulated", pd.read_csv(simulated / "ageing/life.csv.gz"), cell, 0.85)


def scored(name: str, estimate: np.ndarray, std: np.ndarray, truth: np.ndarray, scale: np.ndarray | float) -> Row:
    error = estimate - truth
    return {f"{name}, % RMS": 100 * rms(error / scale), f"{name} in band, %": 100 * np.mean(np.abs(error) <= 2 * std)}


def accuracy(life: Life) -> Iterator[Row]:
    log, true_ah = readings(life.table), life.table.true_capacity_ah.to_numpy()
    for way, cell in (("live", life.cell), ("live, with a fixed OCV", replace(life.cell, anode_v=None))):
        result = casmhe.estimate(log, cell)
        soc = scored("SOC", result.soc, result.soc_std, life.table.true_soc.to_numpy(), 1)
        capacity = scored("capacity", result.capacity_ah, result.capacity_std_ah, true_ah, true_ah)
        yield {"life": life.name, "way": way, **soc, **capacity}
    label = casmhe.from_datasheet(chemistry="li-ion", capacity_ah=life.cell.capacity_ah)
    for way, cell in (("health", life.cell), ("health, from a label", label)):
        history = casmhe.health(log, cell).to_frame()
        truth = np.interp(history.time_s, life.table.time_s, true_ah)
        capacity = scored("capacity", history.capacity_ah, history.capacity_std_ah, truth, truth)
        yield {"life": life.name, "way": way, **capacity}


def forecasts(life: Life) -> Iterator[Row]:
    table, rated_ah = life.table, life.cell.capacity_ah
    cycles = (
        np.cumsum(table.current_a.clip(0) * table.time_s.diff().fillna(0).clip(0, 100)).to_numpy() / 3600 / rated_ah
    )
    whole = cycles[np.argmax(table.true_capacity_ah < life.end_of_life * rated_ah)]
    for share in (0.25, 0.5, 0.75):
        cut = int(np.searchsorted(cycles, share * whole))
        found = casmhe.health(readings(table[:cut]), life.cell, end_of_life=life.end_of_life)
        history, left = found.to_frame("cycle"), whole - cycles[cut]
        slope, start = np.polyfit(history.cycles, history.soh, 1)
        row = {"life": life.name, "cut at, %": round(100 * share), "cycles left": left, "90 % interval": "too early"}
        if found.cycles_left is not None:
            row["90 % interval"] = f"{found.cycles_left_low:.0f} to {found.cycles_left_high:.0f}"
            row["width, % of the life"] = 100 * (found.cycles_left_high - found.cycles_left_low) / whole
            row["our error"] = found.cycles_left - left
            row["a straight line's"] = (life.end_of_life - start) / slope - found.cycles - left
        yield row


def vehicles(folder: Path) -> list[Row]:
    with tempfile.TemporaryDirectory() as out:
        table = casmhe.fleet(list_csv=folder / "fleet.csv", health=True, out=out)
    return table[["log", "rated_ah", "capacity_ah", "capacity_std_ah", "cycles", "grade"]].to_dict("records")


def long_logs(sizes: tuple[int, ...], hindsight_sizes: tuple[int, ...]) -> Iterator[Row]:
    piece = cycling(min(PIECE_ROWS, max(sizes)))
    columns = {name: piece[name] for name in ("time_s", "current_a", "voltage_v", "temperature_c")}
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder, "log.csv"), Path(folder, "out")
        runs = {
            "health": ("health", path, "--cell", CELL, "--report", out),
            "health, from a label": ("health", path, "--cell", "nca", "--capacity", 2.9, "--report", out),
            "estimate --hindsight": ("estimate", path, "--cell", CELL, "--hindsight", "--out", out),
        }
        for rows in (min(sizes), *sorted({*sizes, *hindsight_sizes})):
            with writing(path) as writer:
                for first in range(0, rows, PIECE_ROWS):
                    moved = columns | {"time_s": columns["time_s"] + first}
                    writer.write({name: column[: rows - first] for name, column in moved.items()})
            is_first = not out.exists()  # and so it compiles
            for name, words in runs.items():
                if rows in (hindsight_sizes if "hindsight" in name else sizes):
                    seconds, megabytes = command(*words)
                    if not is_first:
                        yield {"command": name, "rows": rows, "us a row": 1e6 * seconds / rows, "peak MB": megabytes}


def run(report: Report) -> None:
    sizes = [(3000,)] * 2 if report.quick else [(10**5, 10**6, 10**7), (10**5, 10**6)]
    report.table("Long logs", list(long_logs(*sizes)))
    if not report.service:
        return report.skip("Lives", "name a folder with --service")
    each = list(lives(report.service))[: 1 if report.quick else None]
    report.table("Lives", [row for life in each for row in accuracy(life)])
    report.table("Forecasts", [row for life in each for row in forecasts(life)])
    if (folder := report.service.parent / "vehicles").is_dir():
        report.table("Vehicles", vehicles(folder))
