"""Take apart a table that holds the rows of several batteries."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from casmhe.io.reading import labels, makers, names, values
from casmhe.io.reading.table import BLOCK_ROWS, Block, Table

_WHICH_BATTERY = re.compile(r"inst(ance)?|cell|(cell|battery|pack)(id|no|name|serial)|serial(no|number)")
_WHICH_CHANNEL = re.compile(r"(channel|device)(id|no|name|index)?|ch")  # one battery may move to another
LEAST_ROWS = 5  # for each battery, on average; a column with more values than that holds readings


def by_battery(table: Table, is_alone: bool) -> list[Table]:
    """One table for each value of a column that names the battery; or just the table."""
    if makers.recognise("", table.header) is makers.CLEAN:
        return [table]
    for index, label in enumerate(table.header):
        is_channel = _WHICH_CHANNEL.fullmatch(labels.squeeze(label)) and not names.history_in(table.header, {})
        if not is_channel and not _WHICH_BATTERY.fullmatch(labels.squeeze(label)):
            continue
        counts, turns = Counter[str](), 0
        for name, run in groupby(
            _name(cell) for _, cells in table.blocks([index], BLOCK_ROWS) for cell in cells[index]
        ):
            counts[name], turns = counts[name] + sum(1 for _ in run), turns + 1
        if is_channel and turns <= 2 * len(counts):
            continue
        # Units, a footer and gaps in the column are no batteries, and neither are voltages.
        found = [name for name, rows in counts.items() if rows > 1 and not values.is_missing(name)]
        if 1 < len(found) <= counts.total() / LEAST_ROWS and not any(re.fullmatch(r"\d+[.,]\d+", n) for n in found):
            prefix = label if is_alone else f"{table.name}, {label}"
            return [
                replace(table, name=f"{prefix} {name}", rows=counts[name], blocks=partial(_only, table, index, name))
                for name in found
            ]
    return [table]


def _name(cell: object) -> str:
    return str(cell).strip().removesuffix(".0")


def _only(table: Table, index: int, name: str, wanted: list[int], size: int) -> Iterator[Block]:
    for lines, cells in table.blocks(sorted({*wanted, index}), size):
        if rows := [row for row, cell in enumerate(cells[index]) if _name(cell) == name]:
            kept: dict[int, Any] = {
                i: c[rows] if isinstance(c, np.ndarray) else [c[row] for row in rows] for i, c in cells.items()
            }
            yield [lines[row] for row in rows], kept
