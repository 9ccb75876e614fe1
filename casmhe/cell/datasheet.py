"""A first cell from what a datasheet gives."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casmhe.cell.chemistries.graphite import anode_of
from casmhe.cell.chemistries.recognition import likeliest_chemistry
from casmhe.cell.curves import MAX_POINTS, Polynomial, Spline, check_positive, spline_through
from casmhe.cell.elements.base import changed
from casmhe.cell.elements.rc_pair import TYPICAL_PAIR_K, Pair
from casmhe.cell.elements.resistor import TYPICAL_OHMIC_K
from casmhe.cell.label import label_cell
from casmhe.cell.parameters import Cell, Noise
from casmhe.errors import InputError

# Typical of the fitted lithium-ion cells: each pair's resistance as a share of R0, and its time constant.
PAIRS = ((0.6, 25.0), (0.7, 250.0))
NOISE = Noise(voltage_v=0.002, load_share=0.15, step_share=0.2, slow_v=0.015)


def from_datasheet(
    soc: Sequence[float] | None = None,
    ocv_v: Sequence[float] | None = None,
    *,
    capacity_ah: float,
    resistance_ohm: float | None = None,
    chemistry: str | None = None,
    min_voltage_v: float | None = None,
    max_voltage_v: float | None = None,
) -> Cell:
    """Make a first `Cell` from a label or a datasheet, with typical values for the rest. Each figure is of one cell.

    Give a `chemistry`, or a table of the open-circuit voltage (OCV) with a resistance, or both.

    Args:
        soc: The SOC of each point of the OCV, from 0 to 1, in any order. Default None, for the chemistry's OCV.
        ocv_v: The OCV at those points, in volts. Default None.
        capacity_ah: As rated, in ampere-hours.
        resistance_ohm: The rough ohmic resistance at 25 C, in ohms. Default None, for the chemistry's.
        chemistry: 'nmc', 'nca', 'lco', 'li-ion', 'lfp', 'lto', 'sodium-ion' or 'lead-acid'. An estimator then learns
            how the battery differs from it. Default None.
        min_voltage_v: The cut-off in volts, which defines empty. Default None, for the chemistry's usual one.
        max_voltage_v: The charger's volts, which define full. Default None, for the chemistry's usual ones; the SOC
            of a cell that is charged further then goes above 1.
    """
    check_positive(capacity_ah=capacity_ah, resistance_ohm=resistance_ohm)
    if resistance_ohm and resistance_ohm * capacity_ah > 2:
        problem = f"{resistance_ohm:g} ohm would drop over 2 V at 1C"
        raise InputError(f"{problem}; give the resistance in ohms, not milliohms")
    table = (
        None if soc is None and ocv_v is None else _table(() if soc is None else soc, () if ocv_v is None else ocv_v)
    )
    if table and (min_voltage_v, max_voltage_v) != (None, None):
        raise InputError("an OCV table has its own empty and full; give either that or the voltage limits")
    if chemistry is not None:
        cell = label_cell(chemistry, capacity_ah, min_voltage_v, max_voltage_v)
        if table and not likeliest_chemistry(np.array(table.value), np.zeros(len(table.value)), [chemistry]):
            span = f"{table.value[0]:.3g} to {table.value[-1]:.3g} V"
            raise InputError(f"the OCV table runs from {span}, which is not that of {chemistry}; give one cell's")
        cell = _with_ocv(cell, table) if table else cell
        return _with_resistance(cell, resistance_ohm) if resistance_ohm else cell
    if not (table and resistance_ohm):
        raise InputError("give a chemistry (--chemistry), or an OCV table and a resistance (--resistance)")
    resistance = Polynomial((float(resistance_ohm),))
    pairs = [Pair(r_ohm=resistance.scaled(share), tau_s=tau_s, activation_k=TYPICAL_PAIR_K) for share, tau_s in PAIRS]
    return Cell(
        capacity_ah=float(capacity_ah),
        ocv_v=table,
        r0_ohm=resistance,
        r0_activation_k=TYPICAL_OHMIC_K,
        pairs=tuple(pairs),
        noise=NOISE,
        soc_range=_range_of(table),
        source="made from a datasheet",
    )


def _with_ocv(label: Cell, table: Spline) -> Cell:
    """Put a make's own OCV in the place of its chemistry's, and of all that is open about that."""
    return replace(
        label,
        ocv_v=table,
        ocv_std_v=None,
        noise=replace(label.noise, slow_v=NOISE.slow_v),
        variations=tuple(each for each in label.variations if not each.ocv_v),
        soc_range=_range_of(table),
        highest_soc=1.0,
        anode_v=anode_of(label.chemistry, table),
        source=f"made from a datasheet: {label.chemistry}",
    )


def _with_resistance(label: Cell, resistance_ohm: float) -> Cell:
    factor = float(resistance_ohm / label.r0_ohm(0.5))
    pairs = tuple(changed(pair, r_ohm=pair.r_ohm.scaled(factor)) for pair in label.pairs)
    return replace(label, r0_ohm=Polynomial((float(resistance_ohm),)), pairs=pairs)


def _range_of(table: Spline) -> tuple[float, float]:
    return max(table.soc[0], 0.0), min(table.soc[-1], 1.0)


def _table(soc: Sequence[float], ocv_v: Sequence[float]) -> Spline:
    if len(soc) != len(ocv_v) or len(soc) < 2 or not np.isfinite([soc, ocv_v]).all():
        raise InputError("the OCV table needs two or more rows, each with a SOC and a voltage")
    z, v = np.array(sorted(zip(soc, ocv_v, strict=True)), dtype=float).T
    if z[0] < -0.2 or z[-1] > 1.2 or np.any(np.diff(z) == 0):
        raise InputError("the OCV table's SOC must run from 0 to 1, without repeats; divide percentages by 100")
    if np.any(np.diff(v) < -0.002):
        raise InputError("the OCV table's voltage falls as SOC rises; if it lists depth of discharge, use 1 minus that")
    kept = np.unique(np.linspace(0, len(z) - 1, MAX_POINTS // 2).round().astype(int))
    z, v = z[kept], np.maximum.accumulate(v)[kept]
    return spline_through(z, v, digits=17)
