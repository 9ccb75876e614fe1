"""Time and memory against the length and the rate of a log, and the time to start."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import casmhe
from benchmarks.report import Report, timed
from casmhe.io.tables import write_csv

CELL = "panasonic-18650pf"
# A child's peak counts its parent's memory at the fork, so a small process stands between.
WATCH = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def cycling(rows: int, *, rate_hz: float = 1, seed: int = 0, cell: object = CELL) -> casmhe.Log:
    """Random driving down and up between about 0.9 and 0.2, for as long as asked."""
    time_s = np.arange(rows) / rate_hz
    ripple = np.random.default_rng(seed).normal(0, 2, int(time_s[-1] / 10) + 2)
    current_a = np.where(time_s % 9600 < 4800, 1.5, -1.5) + np.diff(ripple)[(time_s / 10).astype(int)]
    load = {"time_s": time_s, "current_a": current_a, "voltage_v": 0 * time_s, "temperature_c": 0 * time_s + 25}
    return casmhe.simulate(cell, profile=casmhe.Log(load), soc0=0.9, seed=seed)


def command(*words: object, **streams: object) -> tuple[float, float]:
    """Seconds and peak megabytes."""
    words = (sys.executable, "-c", WATCH, sys.executable, "-m", "casmhe", *map(str, words))
    seconds, done = timed(subprocess.run, words, check=True, capture_output=True, **streams)
    return seconds, int(done.stdout) / (1e6 if sys.platform == "darwin" else 1e3)


def run(report: Report) -> None:
    sizes = (5000, 10_000) if report.quick else (100_000, 1_000_000)
    log, table = cycling(sizes[-1]), []
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder, "log.csv"), Path(folder, "out.csv")
        write_csv(source, log[:5000].columns)
        short, cold = ("estimate", source, "--cell", CELL, "--out", out), os.environ | {"CASMHE_CACHE": folder}
        starts = {"--help": command("--help"), "5,000 rows, first compile": command(*short, env=cold)}
        starts["5,000 rows, warm cache"] = command(*short, env=cold)
        report.table("The command line", [{"run": name, "s": s, "peak, MB": mb} for name, (s, mb) in starts.items()])
        for rows in sizes:
            write_csv(source, log[:rows].columns)
            row = {"rows": rows, "Python, us per row": 1e6 * timed(casmhe.Estimator(CELL).run, log[:rows])[0] / rows}
            row["file, s"], row["file, MB"] = command(*short)
            with source.open() as pipe:
                row["pipe, s"], row["pipe, MB"] = command("estimate", "-", "--cell", CELL, "--out", "-", stdin=pipe)
            table.append(row)
    report.table("robust against the length of the log", table)

    logs, table = {rate: cycling(sizes[0] // 5, rate_hz=rate) for rate in (1, 10)}, []
    for method in (casmhe.robust(), casmhe.multirate(solver="rti")):
        times = [[timed(casmhe.Estimator(CELL, method).run, x)[0] / len(x) for x in logs.values()] for _ in range(5)]
        medians = zip(logs, 1e6 * np.median(times, axis=0), strict=True)
        table.append({"method": method.name} | {f"{rate} Hz, us per row": us for rate, us in medians})
    report.table("Against the rate of the log", table)
