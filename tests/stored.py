"""What the state fixtures were saved from. Never regenerate those: they stand for files that users have stored."""

from pathlib import Path

import numpy as np

import casmhe
from casmhe import Variable
from tests.helpers import drive

FIXTURES = Path(__file__).parent / "fixtures"
CELL, CUT, SOC0 = FIXTURES / "cell-v1.json", 100, 0.8
RTI = {"solver": "rti", "free": "states"}
METHODS = {
    "ekf": casmhe.ekf(free="constants"),
    "adaptive": casmhe.adaptive(horizon=5, every=4, **RTI),
    "auto": casmhe.standard(horizon=5, every="auto", arrival="kalman", **RTI),
    "cycled": casmhe.multirate(gaps=[1, 1, 2, 2, 5], cycle=True, lifting="exact", **RTI),
    "constrained": casmhe.robust(horizon=4, every=7, solver="ipopt", constraints=[lambda m: m.capacity_ah <= 2.99]),
    "halves": casmhe.parallel(
        slow=casmhe.multirate(horizon=11, every=6, free="constants", solver="rti"), fast=casmhe.ekf()
    ),
}


def log_of(cell):
    """Each state was saved after its first CUT rows."""
    log = casmhe.simulate(cell, profile=drive(160, uneven=True, temperature_c=20.0), soc0=0.9)
    log["voltage_v"][CUT - 2 : CUT + 2] += 0.5
    return log


def string_log_of(cell):
    """Of 4s2p, whose third cell is low. Its state was saved after CUT rows too."""
    load = drive(160, uneven=True, temperature_c=20.0)
    starts = enumerate((0.9, 0.905, 0.8, 0.895), 1)
    cells = {f"cell{i}_v": casmhe.simulate(cell, profile=load, soc0=z, seed=i)["voltage_v"] for i, z in starts}
    return casmhe.Log(load.columns | {"current_a": 2 * load["current_a"], "voltage_v": sum(cells.values())} | cells)


HEATER = casmhe.Model(
    states={"T": Variable([20, 20], std=5, drift=0.05, upper=[30, np.inf])},
    parameters={"loss": Variable(0.1, std=0.1, lower=0)},
    inputs=["duration_s"],  # a name that the file has a use for too
    algebraic={"flow": 0},
    outputs={"probe": 0.2},
    ode=lambda m: {"T": [m.duration_s - m.flow, m.flow - m.loss * (m.T[1] - 20)]},
    alg=lambda m: {"flow": m.flow + m.flow**3 - 8 * (m.T[0] - m.T[1])},
    measure=lambda m: {"probe": m.T[0]},
)
HEATER_METHOD = casmhe.multirate(gaps=[1, 1, 3, 3], arrival="kalman", solver="rti", constraints=[lambda m: m.loss <= 1])
# The stored observer was saved after 23 of these rows.
HEATER_ROWS = {"time_s": np.arange(40), "duration_s": np.ones(40), "probe": 30.1 - 10 * np.exp(-np.arange(40) / 8)}
