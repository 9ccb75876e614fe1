"""A pipe and `live`, each killed at 50 random moments. Saves are hurried, so that many kills fall within one."""

import shlex
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import casmhe
from tests.feeds.logs import FLAGS, command_saving_every, saved_time_s, wait_for
from tests.feeds.mosquitto import Mosquitto, Watcher
from tests.helpers import RICH

pytestmark = pytest.mark.slow
KILLS, SAVE_EVERY_S, LONGEST_LIFE_S = 50, 0.01, 0.3
CURRENT_A, VOLTAGE_V = 0.05, 3.8


def lives(line, **options):
    """Yield each process as it starts, and then kill it at a random moment after its first save."""
    state = Path("state.json")
    for life_s in np.random.default_rng(0).uniform(0, LONGEST_LIFE_S, KILLS):
        before_s = saved_time_s() if state.exists() else -1
        with subprocess.Popen([*command_saving_every(SAVE_EVERY_S), *shlex.split(line)], **options) as process:
            yield process
            wait_for(lambda: state.exists() and saved_time_s() > before_s)  # noqa: B023
            time.sleep(life_s)
            process.kill()


def written_rows_of_one_run(folder):
    """Return the times of the CSV's rows, once they are found to be those of an estimator that never stopped."""
    written = pd.read_csv("soc.csv", float_precision="round_trip")
    time_s, voltage_v = written.time_s.to_numpy(), np.where(written.status.str.contains("missing"), np.nan, VOLTAGE_V)
    log = casmhe.Log({"time_s": time_s, "current_a": np.full(len(time_s), CURRENT_A), "voltage_v": voltage_v})
    whole = casmhe.Estimator(RICH, "ekf", soc0=0.7).run(log)
    assert (np.diff(time_s) > 0).all()
    np.testing.assert_allclose(written[["soc", "soc_std"]].T, [whole.soc, whole.soc_std], atol=1e-9)
    assert (saved_time_s(), list(folder.glob(".state*"))) == (time_s[-1], [])
    return time_s


def test_a_pipe_repeats_no_row_and_goes_on_from_its_last(folder, long_run):
    def feed(pipe):
        with suppress(OSError, ValueError):
            pipe.write(b"time_s,current_a,voltage_v\n")
            while True:
                pipe.write(f"{time.monotonic() - start_s:.6f},{CURRENT_A},{VOLTAGE_V}\n".encode())
                time.sleep(0.002)

    line, start_s = f"estimate - {FLAGS} --out soc.csv", time.monotonic()
    for process in lives(line, stdin=subprocess.PIPE, bufsize=0):
        threading.Thread(target=feed, args=[process.stdin]).start()
    last = f"time_s,current_a,voltage_v\n{time.monotonic() - start_s},{CURRENT_A},{VOLTAGE_V}\n"
    subprocess.run([*command_saving_every(1), *shlex.split(line)], input=last, text=True, check=True)
    assert len(written_rows_of_one_run(folder)) > KILLS
    assert not Path("soc.1.csv").exists()


def test_so_does_live(folder, long_run):
    with Mosquitto() as broker, Watcher(broker) as watcher, watcher.publishing({"i": CURRENT_A, "v": VOLTAGE_V}, 0.01):
        line = f"live --mqtt {broker.address} --current i --voltage v {FLAGS} --out soc.csv"
        assert len(list(lives(line))) == KILLS
        watcher.wait_until("offline")
        with subprocess.Popen([*command_saving_every(1), *shlex.split(line)]) as process:
            watcher.wait_until("online")
            process.terminate()
    assert len(written_rows_of_one_run(folder)) > KILLS
    assert not Path("soc.1.csv").exists()
