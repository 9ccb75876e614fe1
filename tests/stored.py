"""What the state fixtures were saved from. Never regenerate those: they stand for files that users have stored."""

from pathlib import Path

from helpers import drive

import casmhe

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
