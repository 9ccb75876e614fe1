"""A first cell from what a datasheet gives."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator

from casmhe.cell.curves import MAX_POINTS, Polynomial, Spline, check_positive
from casmhe.cell.elements.rc_pair import TYPICAL_PAIR_K, Pair
from casmhe.cell.elements.resistor import TYPICAL_OHMIC_K
from casmhe.cell.parameters import Cell, Noise
from casmhe.errors import InputError

# Typical of the fitted lithium-ion cells: each pair's resistance as a share of R0, and its time constant.
PAIRS = ((0.6, 25.0), (0.7, 250.0))
NOISE = Noise(voltage_v=0.002, load_share=0.15, step_share=0.2, slow_v=0.015)


def from_datasheet(soc: Sequence[float], ocv_v: Sequence[float], *, capacity_ah: float, resistance_ohm: float) -> Cell:
    """Make a first `Cell` from what a datasheet gives, filling in the rest with values typical of lithium-ion.

    Args:
        soc: The SOC of each point of the open-circuit voltage (OCV), from 0 to 1, in any order.
        ocv_v: The OCV at those points, in volts.
        capacity_ah: In ampere-hours.
        resistance_ohm: The rough ohmic resistance at 25 C, in ohms.
    """
    check_positive(capacity_ah=capacity_ah, resistance_ohm=resistance_ohm)
    if resistance_ohm * capacity_ah > 2:
        problem = f"{resistance_ohm:g} ohm would drop over 2 V at 1C"
        raise InputError(f"{problem}; give the resistance in ohms, not milliohms")
    if len(soc) != len(ocv_v) or len(soc) < 2 or not np.isfinite([soc, ocv_v]).all():
        raise InputError("the OCV table needs two or more rows, each with a SOC and a voltage")
    z, v = np.array(sorted(zip(soc, ocv_v, strict=True)), dtype=float).T
    if z[0] < -0.2 or z[-1] > 1.2 or np.any(np.diff(z) == 0):
        raise InputError("the OCV table's SOC must run from 0 to 1, without repeats; divide percentages by 100")
    if np.any(np.diff(v) < -0.002):
        raise InputError("the OCV table's voltage falls as SOC rises; if it lists depth of discharge, use 1 minus that")
    kept = np.unique(np.linspace(0, len(z) - 1, MAX_POINTS // 2).round().astype(int))
    z, v = z[kept], np.maximum.accumulate(v)[kept]
    ocv = Spline(tuple(z.tolist()), tuple(v.tolist()), tuple(PchipInterpolator(z, v)(z, 1).tolist()))
    resistance = Polynomial((float(resistance_ohm),))
    pairs = [Pair(r_ohm=resistance.scaled(share), tau_s=tau_s, activation_k=TYPICAL_PAIR_K) for share, tau_s in PAIRS]
    return Cell(
        capacity_ah=float(capacity_ah),
        ocv_v=ocv,
        r0_ohm=resistance,
        r0_activation_k=TYPICAL_OHMIC_K,
        pairs=tuple(pairs),
        noise=NOISE,
        soc_range=(max(float(z[0]), 0.0), min(float(z[-1]), 1.0)),
        source="made from a datasheet",
    )
