"""Join readings that come on lines of their own into rows: one for each time that the logger polled its sensors."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from casmhe.cell.measured_log import clock_restarts
from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Indices
from casmhe.io.reading import table, time_column, values
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.parser import Parser
from casmhe.io.reading.scanning import NO_ROWS
from casmhe.io.reading.size_limits import MAX_ROWS, check_size
from casmhe.io.reading.table import Block, Table
from casmhe.io.reading.timestamps import Stamps

ONE_POLL = 0.2  # of the usual interval: readings nearer than this come from one poll
LONGEST_POLL_S = 45  # if readings are rarer than this, it is because they did not change
JUDGED_ROWS = 1000
NOTE = "layout: the current and the voltage on rows of their own, which are joined"


def row_times(by_sensor: Sequence[Array], second: float, *, only_changes: bool) -> Array:
    """Choose the rows' times from those of the current, and then those of the voltage or of each cell."""
    intervals = [steps for times in by_sensor if (steps := np.diff(np.unique(times))).size]
    poll = min([np.inf, *map(np.median, intervals)])
    if (
        intervals
        and not only_changes
        and all(np.mean(np.abs(steps / poll - 1) < ONE_POLL) > 0.8 for steps in intervals)
    ):
        moment = 0.45 * poll  # at one steady pace, each reading goes with the nearest of the other sensor
    else:
        poll = min(poll, LONGEST_POLL_S * second)
        moment = min(ONE_POLL * poll, second)
    times = np.unique(np.concatenate(by_sensor))
    times = times[np.diff(times, append=np.inf) > moment]
    # A row's current counts for the time before it, so a change after a silence needs a row with the old value first.
    late = times[np.diff(times, prepend=times[:1]) > 2 * poll]
    new, old = (np.searchsorted(by_sensor[0], at, side="right") for at in (late, late - moment))
    return np.union1d(times, late[new > old] - moment)


def alternate(current: Array, voltage: Array) -> bool:
    """Tell whether the current and the voltage mostly have rows of their own."""
    has_current, has_voltage = np.isfinite(current), np.isfinite(voltage)
    fewer = min(has_current.sum(), has_voltage.sum())
    return bool(fewer >= 3 and np.sum(has_current & has_voltage) < fewer / 2)


def joined(parser: Parser, stamps: Stamps) -> Table:
    """Keep the last row of each poll, with each column's latest reading."""
    sparse = parser.table
    check_size(sparse.rows, MAX_ROWS, "rows")
    parser, stamps = parser.fresh_copy(Remarks()), replace(stamps)
    parts = [
        (stamps.read(lines, cells, parser.decimal_mark(cells))[0], *parser.current_and_voltage(cells))
        for lines, cells in sparse.blocks(parser.wanted(stamps), table.BLOCK_ROWS)
    ]
    as_read, current, voltage = map(np.concatenate, zip(*parts, strict=True))
    time_s = time_column.sampled(stamps, as_read).values
    is_read = [np.isfinite(time_s) & np.isfinite(readings) for readings in (current, voltage)]
    if not all(map(np.any, is_read)):
        raise InputError(NO_ROWS)
    times_s = row_times([np.sort(time_s[rows]) for rows in is_read], 1, only_changes=False)
    order = np.argsort(time_s, kind="stable")  # so that the newest row may come first
    if clock_restarts(time_column.Sample(stamps, time_s).in_order).size:
        raise InputError("its current and voltage are on rows of their own, and its clock restarts; split it there")
    ends = np.unique(np.searchsorted(time_s[order], times_s, side="right") - 1)

    def blocks(wanted: list[int], size: int) -> Iterator[Block]:
        lines, cells = table.joined(list(sparse.blocks(wanted, table.BLOCK_ROWS)))
        held = {index: _held(cells[index], order, ends) for index in wanted}
        whole = np.asarray(lines)[order[ends]].tolist(), held
        return (table.sliced(whole, slice(first, first + size)) for first in range(0, len(ends), size))

    return replace(sparse, rows=len(ends), blocks=blocks, samples=None, notes=[*sparse.notes, NOTE])


def _held(cells: Sequence[object], order: Indices, ends: Indices) -> Any:
    column = (cells if isinstance(cells, np.ndarray) else np.array(cells, dtype=object))[order]
    is_missing = cache(values.is_missing)
    has_reading = ~np.isnan(column) if column.dtype.kind in "fmM" else [not is_missing(str(cell)) for cell in column]
    return column[np.maximum.accumulate(np.where(has_reading, np.arange(len(column)), 0))[ends]]
