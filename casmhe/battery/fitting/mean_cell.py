"""The log of a pack's mean cell, which is what gets fitted."""

from dataclasses import replace

import numpy as np

from casmhe.battery.log import Log
from casmhe.battery.pack import Pack, cell_voltages, layout_of
from casmhe.graph.expressions import Array

FAILED_V = 0.7  # from the median cell: further than the first cell to reach its cut-off, so it is a fault


def mean_cell(log: Log, given: Pack | None) -> tuple[Log, Pack]:
    pack, has_cells = layout_of(log, given, None)
    one = pack.one_cell(log)
    if not has_cells:
        return one, pack
    voltage_v, cells_v = one["voltage_v"].copy(), cell_voltages(log)
    read = (cells_v > 0).any(axis=1)
    voltage_v[read] = _mean_v(np.where(cells_v > 0, cells_v, np.nan)[read])
    return replace(one, columns=one.columns | {"voltage_v": voltage_v}), pack


def _mean_v(cells_v: Array) -> Array:
    """A cell that drops out keeps its distance from the others, so that the mean does not jump."""
    median_v = np.nanmedian(cells_v, axis=1)
    total_v, rows = np.zeros(len(cells_v)), np.arange(len(cells_v))
    for cell_v in cells_v.T:
        sound = np.abs(cell_v - median_v) < FAILED_V
        total_v += np.where(sound, cell_v - median_v, 0)[np.maximum.accumulate(np.where(sound, rows, 0))]
    return np.asarray(median_v + total_v / cells_v.shape[1])
