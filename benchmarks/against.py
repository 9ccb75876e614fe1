"""The time of a row against that of an earlier commit, in one run:  python -m benchmarks.against REVISION

Each version has a process of its own. The two take turns, and the quickest turn of each counts.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
ROWS, TURNS = 50_000, 15
LIMITS = {"min_voltage_v": 2.5, "max_voltage_v": 4.2}


def cases() -> dict[str, tuple]:
    """By name: a cell, a method, its options, a log's columns and the limits. Any release can take these."""
    import casmhe
    from benchmarks.field import long_log
    from benchmarks.strings import cycles, string

    nca, lfp = "panasonic-18650pf", str(ROOT / "tests/fixtures/lfp.json")
    drive = long_log(ROWS).columns
    flat = casmhe.simulate(lfp, profile=cycles(casmhe.load_cell(lfp).capacity_ah, 4, step_s=1), soc0=0.92).columns
    cells = string(casmhe.load_cell(nca), cycles(2.9, 1, step_s=1), 96, {}).log.columns
    return {
        "robust": (nca, "robust", {}, drive, None),
        "robust, with hysteresis": (lfp, "robust", {}, flat, None),
        "robust, from a label": ({"chemistry": "nca", "capacity_ah": 2.9, "else": nca}, "robust", {}, drive, None),
        "ekf": (nca, "ekf", {}, drive, None),
        "multirate on rti": ("paper", "multirate", {"solver": "rti"}, casmhe.simulate("paper").columns, None),
        "robust, with limits": (nca, "robust", {}, drive, LIMITS),
        "robust, 96 cells": (nca, "robust", {}, cells, None),
    }


def serve() -> None:
    """Answer each case on the standard input with its seconds a row."""
    import casmhe

    estimators = {}
    while sys.stdin.buffer.peek(1):
        name, (cell, method, options, columns, limits) = pickle.load(sys.stdin.buffer)
        if isinstance(cell, dict):  # a release that knows no labels takes a fitted cell instead
            fitted = cell.pop("else")
            cell = casmhe.from_datasheet(**cell) if hasattr(casmhe.Estimator, "learned_cell") else fitted
        if name not in estimators:
            estimators[name] = casmhe.Estimator(cell, getattr(casmhe, method)(**options))
        estimators[name].reset()
        log, began = casmhe.Log(columns), time.process_time()
        estimators[name].run(log, limits=limits)
        print((time.process_time() - began) / len(log), flush=True)


def main(revision: str) -> None:
    from benchmarks.report import markdown

    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", revision, "casmhe"], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        environments = [os.environ | {"PYTHONPATH": str(path), "OPENBLAS_NUM_THREADS": "1"} for path in (earlier, ROOT)]
        workers = [subprocess.Popen([sys.executable, "-P", __file__], env=each, **pipes) for each in environments]
        rows = []
        for case in cases().items():
            best_s = np.full(2, np.inf)
            for _, i in np.ndindex(TURNS, 2):
                pickle.dump(case, workers[i].stdin)
                workers[i].stdin.flush()
                best_s[i] = min(best_s[i], float(workers[i].stdout.readline()))
            rows.append({"case": case[0], f"{revision}, us": 1e6 * best_s[0], "now, times that": best_s[1] / best_s[0]})
        for worker in workers:
            worker.communicate()
    print(markdown("A row of a whole log", rows))


if __name__ == "__main__":
    main(sys.argv[1]) if sys.argv[1:] else serve()
