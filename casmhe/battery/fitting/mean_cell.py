"""The log of a pack's mean cell, which is what gets fitted."""

from dataclasses import replace

import numpy as np

from casmhe.battery.log import Log
from casmhe.battery.pack import Pack, cell_columns, cell_voltages, layout_of
from casmhe.graph.expressions import Array

FAILED_V = 0.7  # from the median cell: further than the first cell to reach its cut-off, so it is a fault


def mean_cell(log: Log, given: Pack | None) -> tuple[Log, Pack]:
    pack, has_cells = layout_of(log, given, None)
    one = pack.one_cell(log)
    if not has_cells:
        return one, pack
    share_v, cells_v = one["voltage_v"], cell_voltages(log)
    voltage_v, cells_v = share_v.copy(), np.where(cells_v > 0, cells_v, np.nan)
    read = ~np.isnan(cells_v).all(axis=1)
    voltage_v[read] = _mean_v(cells_v[read])
    # Between polls of the cells, only the pack's voltage moves.
    is_fresh = np.r_[True, np.diff(np.nan_to_num(cells_v), axis=0).any(axis=1)]
    polled = np.maximum.accumulate(np.where(is_fresh, np.arange(len(log)), 0))
    voltage_v += np.where(read, np.nan_to_num(share_v - share_v[polled]), 0)
    return replace(one, columns=one.columns | {"voltage_v": voltage_v}), pack


def unevenness_v(log: Log, mean: Log) -> float:
    """How far the lowest cell lies below the `mean` cell where that is at its lowest."""
    if len(cell_columns(log)) < 2:
        return 0.0
    row = np.argmin(np.where(mean["voltage_v"] > 0, mean["voltage_v"], np.inf))
    below_v = mean["voltage_v"][row] - cell_voltages(log, slice(row, row + 1))
    return float(np.max(below_v, where=below_v < FAILED_V, initial=0))


def _mean_v(cells_v: Array) -> Array:
    """A cell that drops out keeps its distance from the others, so that the mean does not jump."""
    median_v = np.nanmedian(cells_v, axis=1)
    total_v, rows = np.zeros(len(cells_v)), np.arange(len(cells_v))
    for cell_v in cells_v.T:
        sound = np.abs(cell_v - median_v) < FAILED_V
        total_v += np.where(sound, cell_v - median_v, 0)[np.maximum.accumulate(np.where(sound, rows, 0))]
    return np.asarray(median_v + total_v / cells_v.shape[1])
