"""A fleet on one worker and on two."""

import tempfile
from pathlib import Path

import pandas as pd

import casmhe
from benchmarks.report import Report, timed
from benchmarks.scale import CELL, cycling
from casmhe.io.tables import write_csv


def run(report: Report) -> None:
    count, rows = (6, 1000) if report.quick else (200, 5000)
    casmhe.Estimator(CELL)  # compile first
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        logs = [folder / f"cell{seed}.csv" for seed in range(count)]
        for seed, path in enumerate(logs):
            write_csv(path, cycling(rows, seed=seed).columns)
        seconds = {n: timed(casmhe.fleet, logs, CELL, out=folder / str(n), workers=n)[0] for n in (1, 2)}
        same = all(
            pd.read_csv(folder / "1" / file.name)
            .filter(regex="^(?!solve_ms)")
            .equals(pd.read_csv(file).filter(regex="^(?!solve_ms)"))
            for file in (folder / "2").glob("*.csv")
        )
        rerun_s, _ = timed(casmhe.fleet, logs, CELL, out=folder / "2", workers=2)
    row = {"logs": count, "rows each": rows, "1 worker, s": seconds[1], "2 workers, s": seconds[2]}
    report.table("Fleet", [row | {"speed-up": seconds[1] / seconds[2], "same results": same, "rerun, s": rerun_s}])
