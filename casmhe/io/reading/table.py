"""A table of a file, which hands out its cells in blocks."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from operator import length_hint
from typing import Any, TypeAlias

import numpy as np

from casmhe.errors import InputError
from casmhe.io.reading import families, text
from casmhe.io.reading.headers import Header, as_labels
from casmhe.io.reading.remarks import Remarks
from casmhe.io.reading.sources import MAX_ROWS, check_size

BLOCK_ROWS = 1000  # larger blocks are slower, since the garbage collector walks their rows again and again
Row: TypeAlias = tuple[int, Sequence[Any]]  # its line number and its cells
Block: TypeAlias = tuple[Sequence[int], dict[int, Sequence[Any]]]  # line numbers, and the cells of some columns


@dataclass(frozen=True)
class Table:
    name: str
    rows: int
    header: list[str]
    blocks: Callable[[list[int], int], Iterator[Block]]  # of the given columns, and of at most so many rows
    preamble: str = ""
    other_header_rows: Sequence[Sequence[str]] = ()
    misfits: Sequence[str] = ()  # the labels of columns beside it that have another length
    named: Mapping[str, str] = field(default_factory=dict)  # labels that its layout has chosen, by quantity


def from_rows(name: str, count: int, header: Header, preamble: str, rows: Callable[[int], Iterator[Row]]) -> Table:
    """`rows` starts anew at each call. It is told the last column that is wanted."""

    def blocks(wanted: list[int], size: int) -> Iterator[Block]:
        records, total = rows(max(wanted)), 0
        if header.indent:
            records = (row for row in records if not any(row[1][: header.indent]))
        while block := list(islice(records, size)):
            total += len(block)
            if size > 1:  # a pipe may run for ever
                check_size(total, MAX_ROWS, "rows")
            yield [number for number, _ in block], _columns([cells for _, cells in block], wanted)

    return Table(name, count, header.labels, blocks, preamble, header.other_rows)


def _columns(rows: Sequence[Sequence[Any]], wanted: list[int]) -> dict[int, Sequence[Any]]:
    """Picked row by row, which is faster than column by column where a pack makes the rows long."""
    width = max(wanted) + 1
    whole = (row if len(row) >= width else [*row, *[""] * (width - len(row))] for row in rows)
    picked = [row[index] for row in whole for index in wanted]
    return {index: picked[place :: len(wanted)] for place, index in enumerate(wanted)}


def text_rows(lines: Iterable[tuple[int, Any]], header: Header, last_wanted: int, remarks: Remarks) -> Iterator[Row]:
    """Split the lines, and watch for one that has too many cells or is cut off."""
    recent: deque[list[str]] = deque(maxlen=20)
    most, at_spaces = len(header.labels), header.separator.isspace() and header.separator != "\t"
    for number, line in lines:
        cells = text.split(line, header.separator)
        if len(cells) > most and any(cell.strip() for cell in cells[most:]) and re.match(r"\s*[-+\d]", line):
            remedy = "if the comma is also the decimal mark, save it with semicolons"
            raise InputError(f"line {number} has {len(cells)} cells under a header of {most}; {remedy}")
        if line[-1] != "\n" and line.strip("\0\x1a \t") and (whole := [row for row in recent if len(row) > 1]):
            is_dropout = not cells[-1] and families.channel(header.labels[last_wanted])
            ends_in_wanted = len(cells) == last_wanted + 1 and not is_dropout
            if len(cells) < min(map(len, whole)) or (ends_in_wanted and not cells[-1]):
                remarks.warn(f"line {number}, the last, is cut off and left out")
                return
            if ends_in_wanted and len(cells[-1]) < min(len(row[-1]) for row in whole):
                remarks.warn(f"line {number}, the last, may be cut off in its last value")
        if at_spaces and recent and 1 < len(cells) < len(recent[-1]) and re.match(r"\s*[-+\d]", line):
            at_spaces = False  # say it once
            remarks.warn(f"line {number} has a cell fewer, so its columns may be shifted; save it with commas or tabs")
        recent.append(cells)
        yield number, cells


def from_columns(name: str, columns: Any, misfits: Sequence[str] = ()) -> Table:
    """Of a DataFrame or a dict of columns."""
    keys = list(columns)

    def blocks(wanted: list[int], size: int) -> Iterator[Block]:
        try:
            arrays: dict[int, Any] = {index: np.asarray(columns[keys[index]]) for index in wanted}
        except ValueError:
            raise InputError("a column holds lists; give one value a row") from None
        shapes = {array.shape for array in arrays.values()}
        if len(shapes) > 1 or len(shape := shapes.pop()) != 1:
            raise InputError("its columns must have names of their own, and one length")
        for start in range(0, shape[0], size):
            stop = min(start + size, shape[0])
            yield range(start + 1, stop + 1), {index: array[start:stop] for index, array in arrays.items()}

    return Table(name, length_hint(columns[keys[0]]) if keys else 0, as_labels(keys), blocks, misfits=misfits)
