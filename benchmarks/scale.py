"""Time and memory of the command line on long logs, the time to start, and the cost of a row."""

import copy
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import casmhe
from benchmarks.report import Report, timed
from benchmarks.service import fitted
from casmhe.io.tables import write_csv, writing

CELL = "panasonic-18650pf"
SERVICE_LOGS = ["panasonic/days_25C", "nasa_b0005/life", "calce_cs2_35/life"]
# A child's peak counts its parent's memory at the fork, so a small process stands between.
WATCH = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def cycling(rows: int, *, rate_hz: float = 1, seed: int = 0, cell: object = CELL) -> casmhe.Log:
    """Random driving down and up between about 0.9 and 0.2, for as long as asked."""
    time_s, held_s = np.arange(rows) / rate_hz, max(10, round(1 / rate_hz))
    ripple = np.random.default_rng(seed).normal(0, 2, int(time_s[-1] / held_s) + 2)
    current_a = np.where(time_s % 9600 < 4800, 1.5, -1.5) + np.diff(ripple)[(time_s / held_s).astype(int)]
    load = {"time_s": time_s, "current_a": current_a, "voltage_v": 0 * time_s, "temperature_c": 0 * time_s + 25}
    return casmhe.simulate(cell, profile=casmhe.Log(load), soc0=0.9, seed=seed)


def command(*words: object, **streams: object) -> tuple[float, float]:
    """Seconds and peak megabytes."""
    words = (sys.executable, "-c", WATCH, sys.executable, "-m", "casmhe", *map(str, words))
    seconds, done = timed(subprocess.run, words, check=True, capture_output=True, **streams)
    return seconds, int(done.stdout) / (1e6 if sys.platform == "darwin" else 1e3)


def run(report: Report) -> None:
    log = cycling(10_000 if report.quick else 1_000_000)
    with tempfile.TemporaryDirectory() as folder:
        _start_up(report, log[:5000], Path(folder))
        _long_files(report, log, Path(folder))
    _rates(report)
    _in_service(report)


def _start_up(report: Report, log: casmhe.Log, folder: Path) -> None:
    write_csv(folder / "log.csv", log.columns)
    short = "estimate", folder / "log.csv", "--cell", CELL, "--out", folder / "out.csv"
    own_cache = os.environ | {"CASMHE_CACHE": str(folder / "cache")}
    runs = {
        "`--help`": ("--help",),
        "5,000 rows, empty cache": short,
        "the same with `--solver rti`, which compiles": (*short, "--solver", "rti"),
        "the same again": (*short, "--solver", "rti"),
    }
    measured = {name: command(*words, env=own_cache) for name, words in runs.items()}
    report.table("The command line", [{"run": name, "s": s, "peak, MB": mb} for name, (s, mb) in measured.items()])


def _long_files(report: Report, log: casmhe.Log, folder: Path) -> None:
    """The log is repeated to make a longer one. Each time is the median of three, which take turns."""
    estimator, source, table = casmhe.Estimator(CELL), folder / "log.csv", []
    with source.open() as rows:
        command("estimate", "-", "--cell", CELL, "--out", "-", stdin=rows)  # fills the cache
    readings = {name: column for name, column in log.columns.items() if not name.startswith("true_")}
    cases = [("CSV", 1, source, "out.csv"), ("to Parquet", 1, source, "out.parquet"), ("pipe", 1, "-", "-")]
    for way, repeats, given, out in [*cases, ("CSV", 2 if report.quick else 10, source, "out.csv")]:
        with writing(source) as writer:
            for i in range(repeats):
                writer.write(readings | {"time_s": log["time_s"] + i * len(log)})
        turns = []
        for _ in range(1 if report.quick or repeats > 1 else 3):
            estimator.reset()
            own_s = repeats * timed(estimator.run, log)[0]
            with source.open() as rows:
                words = "estimate", given, "--cell", CELL, "--out", out if out == "-" else folder / out
                turns.append((own_s, *command(*words, stdin=rows)))
        own_s, whole_s, peak_mb = np.median(turns, axis=0)
        row = {"rows": repeats * len(log), "way": way, "`Estimator.run`, s": own_s, "command, s": whole_s}
        table.append(row | {"times that": whole_s / own_s, "peak, MB": peak_mb})
    report.table("robust on long logs", table)


def _rates(report: Report) -> None:
    rates_hz = {"a row a minute": 1 / 60, "1 Hz": 1, "10 Hz": 10}
    logs, table = {name: cycling(1000 if report.quick else 20_000, rate_hz=hz) for name, hz in rates_hz.items()}, []
    for method in (casmhe.robust(), casmhe.multirate(solver="rti")):
        estimator = casmhe.Estimator(CELL, method)
        times = [[timed(copy.copy(estimator).run, log)[0] / len(log) for log in logs.values()] for _ in range(5)]
        table.append({"us a row": method.name} | dict(zip(logs, 1e6 * np.median(times, axis=0), strict=True)))
    report.table("Against the rate of the log", table)


def _in_service(report: Report) -> None:
    """Time `robust` on measured logs. The quickest of three runs counts, since a shared machine only ever slows one."""
    if not report.service:
        return report.skip("On cells in service", "name a folder with --service")
    cases = {case["log"].split(".")[0]: case for case in json.loads((report.service / "cases.json").read_text())}
    table = []
    for name in [name for name in SERVICE_LOGS if name in cases][: 1 if report.quick else None]:
        estimator = casmhe.Estimator(fitted(report.service, cases[name]))
        log = casmhe.read_log(report.service / cases[name]["log"])
        seconds = min(timed(copy.copy(estimator).run, log)[0] for _ in range(1 if report.quick else 3))
        table.append({"log": name, "`robust`, us a row": 1e6 * seconds / len(log)})
    report.table("On cells in service", table)
