"""A cell of two electrodes that lose lithium and material, simulated without casmhe."""

from dataclasses import replace

import numpy as np

import casmhe
from casmhe.cell.chemistries.graphite import anode_of
from casmhe.cell.curves import spline_through
from casmhe.cell.elements.rc_pair import Pair
from casmhe.cell.parameters import Noise
from tests.fitting.rig import R0_OHM, R1_OHM, TAU_S, Cycler
from tests.helpers import flat

LITHIUM_AH, CATHODE_AH, ANODE_AH, EMPTY_V, FULL_V = 2.85, 3.3, 2.25, 3.0, 4.18
SOC = np.linspace(0, 1, 41)


def graphite_v(x):
    return 0.155 + 1.2 * np.exp(-x / 0.03) - 0.045 * np.tanh((x - 0.26) / 0.06) - 0.02 * np.tanh((x - 0.6) / 0.035)


def layered_v(y):
    return 4.55 - 1.2 * y + 0.25 * y**2


def balanced(lithium=0.0, cathode=0.0, anode=0.0):
    """The capacity, the OCV and the anode's potential of a cell that has lost these shares."""
    x, anode_ah = np.linspace(0, 1, 4001), ANODE_AH * (1 - anode)
    ocv_v = layered_v((LITHIUM_AH * (1 - lithium) - anode_ah * x) / (CATHODE_AH * (1 - cathode))) - graphite_v(x)
    empty, full = np.interp([EMPTY_V, FULL_V], ocv_v, x)
    soc = (x - empty) / (full - empty)
    return anode_ah * (full - empty), lambda z: np.interp(z, soc, ocv_v), lambda z: np.interp(z, soc, graphite_v(x))


def new_cell(**changes):
    capacity_ah, ocv_v, _ = balanced()
    curve = spline_through(SOC, ocv_v(SOC))
    cell = casmhe.Cell(
        capacity_ah=capacity_ah,
        ocv_v=curve,
        r0_ohm=flat(R0_OHM),
        pairs=(Pair(r_ohm=flat(R1_OHM), tau_s=TAU_S),),
        noise=Noise(voltage_v=0.001, slow_v=0.002),
        chemistry="nmc",
        anode_v=anode_of("nmc", curve),
    )
    return replace(cell, **changes)


def life(losses, *, lowest=0.25, start_s=0.0):
    """A cycle for each triple of `losses`. Returns the log, and the true SOC and capacity of each row."""
    cycler, capacities_ah = Cycler(1.0), []
    cycler.time_s = start_s
    for lost in losses:
        cycler.capacity_ah, cycler.ocv_v, _ = balanced(*lost)
        cycler.rest(600).drive(lowest).rest(600).charge()
        capacities_ah += [cycler.capacity_ah] * (len(cycler.rows) - len(capacities_ah))
    return *cycler.log(), np.array(capacities_ah)
