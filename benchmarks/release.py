"""Where users wait, against the first release. It is installed beside today's code, and the two take turns."""

import compileall
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import casmhe
from benchmarks.report import Report, timed
from benchmarks.scale import CELL, cycling
from casmhe.io.tables import write_csv

FIRST_RELEASE = "54e5939"
REPOSITORY, STOPWATCH = Path(__file__).parents[1], Path(__file__).with_name("stopwatch.py")
SHORT_ROWS = 5000
LIVES = ["panasonic/days_25C", "nasa_b0005/life", "calce_cs2_35/life"]


class Installed:
    """A release in a folder, with byte code as pip leaves it, and with a cache of its own."""

    def __init__(self, folder: Path) -> None:
        compileall.compile_dir(folder, quiet=1)
        self._folder = folder

    def in_python(self, what: str, log: Path, cell: object = CELL) -> float:
        return 1e6 * float(self._python(STOPWATCH, what, log, cell).stdout)

    def fitted(self, data: Path, case: dict) -> Path:
        """By this release itself, since the first cannot read today's cell files."""
        cell = self._folder / (case["log"].replace("/", "-") + ".json")
        if not cell.exists():
            logs, starts = (data / name for name in case["fit"]), case.get("fit_soc0", [1])
            words = "fit", *logs, "--capacity", case["capacity_ah"], "--soc0", *starts, "--out", cell
            self._python("-m", "casmhe", *words)
        return cell

    def cold(self, *words: object, **variables: str) -> float:
        """Seconds for a command with an empty cache."""
        with tempfile.TemporaryDirectory() as cache:
            words = "-m", "casmhe", *words, "--out", Path(cache, "out")
            return timed(self._python, *words, CASMHE_CACHE=cache, **variables)[0]

    def per_piped_row(self, log: Path, rows: int, few: Path) -> float:
        """In microseconds, less the start-up that a pipe of a `few` rows shows."""
        seconds = []
        for source in (few, few, log):  # the first fills the cache
            with source.open() as pipe:
                words = "-m", "casmhe", "estimate", "-", "--cell", CELL, "--out", "-"
                seconds.append(timed(self._python, *words, stdin=pipe)[0])
        return 1e6 * (seconds[2] - seconds[1]) / rows

    def _python(self, *words: object, stdin: object = None, **variables: str) -> subprocess.CompletedProcess:
        own = {"PYTHONPATH": str(self._folder), "CASMHE_CACHE": str(self._folder / "cache")}
        command, env = [sys.executable, *map(str, words)], os.environ | own | variables
        return subprocess.run(command, cwd=self._folder, env=env, stdin=stdin, check=True, capture_output=True)


def run(report: Report) -> None:
    archive = subprocess.run(["git", "archive", FIRST_RELEASE, "casmhe"], cwd=REPOSITORY, capture_output=True)
    if archive.returncode:
        return report.skip("Against 0.1.0", f"this checkout lacks commit {FIRST_RELEASE}; fetch the whole history")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / "first", filter="data")
        shutil.copytree(Path(casmhe.__file__).parent, folder / "today/casmhe")
        releases, table = {"0.1.0": Installed(folder / "first"), "today": Installed(folder / "today")}, []
        for what, measure in _measures(report, folder).items():
            turns = [[measure(each) for each in releases.values()] for _ in range(1 if report.quick else 3)]
            first, today = map(min, zip(*turns, strict=True))  # a shared machine only ever slows a turn
            table.append({"what": what, "0.1.0": first, "today": today, "times as fast": first / today})
    report.table("Against 0.1.0", table)


def _measures(report: Report, folder: Path) -> dict[str, Callable[[Installed], float]]:
    long, short, few, paper = (folder / f"{name}.csv" for name in ("long", "short", "few", "paper"))
    log = cycling(SHORT_ROWS if report.quick else 100_000)
    for path, part in {long: log, short: log[:SHORT_ROWS], few: log[:10], paper: casmhe.simulate("paper")}.items():
        write_csv(path, part.columns)
    estimate = "estimate", short, "--cell", CELL
    measures = {"`robust`, simulated at 1 Hz, us a row": lambda it: it.in_python("run", long)}
    if report.quick:
        return measures
    for case in json.loads((report.service / "cases.json").read_text()) if report.service else []:
        if (name := case["log"].split(".")[0]) in LIVES:
            measures[f"`robust`, {name}, us a row"] = partial(_on_measured, report.service, case)
    return measures | {
        "a `step` of `standard` on `rti`, us": lambda it: it.in_python("step", paper, "paper-guess"),
        "a pipe with rows waiting, us a row": lambda it: it.per_piped_row(long, len(log), few),
        "5,000 rows, empty cache, s": lambda it: it.cold(*estimate),
        "the same with no compiler, s": lambda it: it.cold(*estimate, CC="none"),
        "`casmhe demo`, empty cache, s": lambda it: it.cold("demo"),
    }


def _on_measured(data: Path, case: dict, release: Installed) -> float:
    return release.in_python("run", data.resolve() / case["log"], release.fitted(data.resolve(), case))
