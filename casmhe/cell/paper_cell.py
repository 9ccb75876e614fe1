"""The paper's cell and test, with values from the authors' public experiment files."""

from dataclasses import replace

import numpy as np

from casmhe.cell.curves import Polynomial
from casmhe.cell.log import Log
from casmhe.cell.parameters import Cell, Noise, Pair

_R0 = Polynomial((0.01457, 0.02023, -0.05967, 0.03832))
_R1 = Polynomial((0.07488, -0.23738, 0.21842, -0.01437))
_C1 = Polynomial((1992.26, 14688.90, -20103.01, 4071.76))

PAPER = Cell(
    capacity_ah=4.1,
    ocv_v=Polynomial((3.08213, 1.15789, -2.25567, 1.53294)),
    r0_ohm=_R0,
    pairs=(Pair(r_ohm=_R1, c_f=_C1),),
    noise=Noise(voltage_v=0.05),
    current_flows="until_next_row",
    source="Desai, Oliva, Ferrari and Carnevale; cubics fitted to the tables of their experiment files",
)
PAPER_GUESS = replace(PAPER, r0_ohm=_R0.scaled(1.2), pairs=(Pair(r_ohm=_R1.scaled(0.8), c_f=_C1.scaled(1.2)),))
DURATION_S = 10_000


def pulses(capacity_ah: float, duration_s: float) -> Log:
    """Return the paper's load: 20 s at 1C, 30 s of rest and 10 s of charge at C/2, over and over, at 1 Hz."""
    time_s = np.arange(np.ceil(duration_s), dtype=float)
    c_rate = np.select([time_s % 60 < 20, time_s % 60 < 50], [1.0, 0.0], -0.5)
    return Log({"time_s": time_s, "current_a": capacity_ah * c_rate}, "the paper's profile")
