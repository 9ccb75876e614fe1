"""A log to feed in pieces, and what one unbroken run makes of any of its rows."""

import json
import shlex
import sys
import time
from datetime import datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

import casmhe
from casmhe.cli import main
from tests.cli.test_pipe import Trickle
from tests.helpers import RICH, drive

COMMAND = [sys.executable, "-m", "casmhe"]
FLAGS = "--cell cell.json --method ekf --soc0 0.7 --state state.json --current-sign discharge-positive"
LOG = casmhe.simulate(RICH, profile=drive(300), soc0=0.9)
CURRENT_A, VOLTAGE_V = LOG["current_a"].round(3), LOG["voltage_v"].round(4)
TIME_S = np.arange(len(LOG), dtype=float)
START = datetime(2024, 10, 27, 2, 57)


def command_saving_every(seconds):
    patch = f"from casmhe.feeds import journal; journal.SAVE_EVERY_S = {seconds}"
    return [sys.executable, "-c", f"{patch}; from casmhe.cli import main; raise SystemExit(main())"]


def text(rows, time_s=TIME_S, dated=True):
    stamps = [str(START + timedelta(seconds=t)) if dated else t for t in time_s]
    lines = [f"{t},{i:.3f},{v:.4f}\n" for t, i, v in zip(stamps, CURRENT_A, VOLTAGE_V, strict=True)]
    return "".join(["Time,Current (A),Voltage (V)\n" if dated else "time_s,current_a,voltage_v\n", *lines[rows]])


def piped(content, monkeypatch, flags="--out soc.csv", lines_at_once=20):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=Trickle(content, lines_at_once)))
    return main(shlex.split(f"estimate - {FLAGS} {flags}"))


def from_file(content, flags="--append --out soc.csv"):
    Path("log.csv").write_text(content)
    return main(shlex.split(f"estimate log.csv {FLAGS} {flags}"))


def assert_one_run(rows, path="soc.csv", time_s=TIME_S):
    columns = {"time_s": time_s[rows], "current_a": CURRENT_A[rows], "voltage_v": VOLTAGE_V[rows]}
    whole, written = casmhe.Estimator(RICH, "ekf", soc0=0.7).run(casmhe.Log(columns)), pd.read_csv(path)
    np.testing.assert_array_equal(written.time_s, whole.time_s)
    np.testing.assert_allclose(written.soc, whole.soc, atol=1e-9)


def saved_time_s():
    return json.loads(Path("state.json").read_text())["estimators"]["main"]["time_s"]


def wait_for(condition, seconds=60):
    end_s = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < end_s, "it never came"
        time.sleep(0.02)
    return result
