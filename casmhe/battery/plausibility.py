"""Catch a log that cannot be this cell's, and name the likely cause."""

import numpy as np

from casmhe.battery.cell import Cell
from casmhe.battery.instruments import MOST_C_RATE
from casmhe.battery.pack import ONE_CELL, Pack
from casmhe.graph.expressions import Array

DOUBTFUL_C_RATE = 8  # a usual load above this may be in mA, which only the charge that it moves can tell


def usual_c_rate(cell: Cell, current_a: Array) -> float:
    """That which a fifth of the currents that flow exceed."""
    loads = np.abs(current_a[np.abs(current_a) > 0])
    return float(np.percentile(loads, 80)) / cell.capacity_ah if loads.size else 0.0


def mismatch(cell: Cell, time_s: Array, current_a: Array, voltage_v: Array, pack: Pack = ONE_CELL) -> str | None:
    """The readings are one cell's share of the pack's. Judged on medians, so that spikes and dropouts do not count."""
    low, high = cell.ocv_v(np.array([0.0, 1.0]))
    readings = voltage_v[np.abs(voltage_v) > 0]
    typical_v = float(np.median(readings)) if readings.size else high
    each = "" if pack == ONE_CELL else f" a cell of {pack}"
    said = f"the voltage is about {typical_v:.4g} V{each}, and the cell's OCV runs from {low:.3g} to {high:.3g} V"
    if 500 * low < typical_v < 1500 * high:
        return f"{said}: it looks like mV; give --voltage-unit mV"
    if typical_v > 1.3 * high or (pack.series > 1 and typical_v < 0.8 * low):
        series = 2 * pack.series * typical_v / (low + high)
        return f"{said}: it looks like a pack of {series:.0f} in series, or thereabouts; give --pack, such as 96s2p"
    if typical_v < 0.4 * low:
        return f"{said}; check --cell, --voltage-column and --voltage-unit"
    # A slow test in mA has a believable C-rate, but still moves many times the capacity in one go.
    c_rate = usual_c_rate(cell, current_a)
    dt_s, most_a = np.diff(time_s, prepend=time_s[0]).clip(0, 60), c_rate * cell.capacity_ah
    moved = np.ptp(np.cumsum(np.nan_to_num(current_a).clip(-most_a, most_a) * dt_s))
    if c_rate > MOST_C_RATE or (c_rate > DOUBTFUL_C_RATE and moved > 5 * 3600 * cell.capacity_ah):
        said = f"the current reaches {c_rate * cell.capacity_ah:.4g} A{each}, which is {c_rate:.0f}C for this cell"
        return f"{said}: it looks like mA, or like cells in parallel; give --current-unit mA or --pack, or check --cell"
    return None
