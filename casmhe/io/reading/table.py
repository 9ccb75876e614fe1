"""A table of a file, which hands out its cells in blocks."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from operator import length_hint
from typing import Any, TypeAlias

import numpy as np

from casmhe.errors import InputError
from casmhe.io.reading import aliases
from casmhe.io.reading.headers import as_labels
from casmhe.io.reading.values import Cells

BLOCK_ROWS = 1000  # larger blocks are slower, since the garbage collector walks their rows again and again
Row: TypeAlias = tuple[int, Sequence[object]]  # its line number and its cells
Block: TypeAlias = tuple[Sequence[int], Cells]  # line numbers, and the cells of some columns

Blocks: TypeAlias = Callable[[list[int], int], Iterator[Block]]


class NeedsAllRows(Exception):
    """The log cannot be read in parts: its rows have to be reversed, or to tell the current's directions."""


@dataclass(frozen=True)
class Table:
    name: str
    rows: int
    header: list[str]
    blocks: Blocks  # of the given columns, in so many rows unless more are cheap
    preamble: str = ""
    other_header_rows: Sequence[Sequence[str]] = ()
    other_columns: Sequence[str] = ()  # the labels of columns beside it that have another length
    named: Mapping[str, str] = field(default_factory=dict)  # labels that its layout has chosen, by quantity
    samples: Callable[[list[int]], Iterator[Block]] | None = None  # short blocks from all over it, if those are cheap
    notes: Sequence[str] = ()  # on how it was made

    def first_rows(self, wanted: list[int], count: int) -> Block | None:
        blocks: list[Block] = []
        for block in self.blocks(wanted, count):
            blocks.append(block)
            if sum(len(lines) for lines, _ in blocks) >= count:
                break
        return sliced(joined(blocks), slice(count)) if blocks else None

    def spread_rows(self, wanted: list[int], count: int, stretches: int) -> Block | None:
        """Return so many rows, in stretches from the first to the last. They do not depend on the blocks' sizes."""
        length, first, blocks = max(count // stretches, 1), 0, []
        starts = np.linspace(0, self.rows - length, stretches).astype(int).tolist()
        for block in self.blocks(wanted, BLOCK_ROWS):
            end = first + len(block[0])
            inside = (slice(max(at - first, 0), at + length - first) for at in starts if first - length < at < end)
            blocks += [sliced(block, rows) for rows in inside]
            first = end
        return joined(blocks) if blocks else None


def with_units_beside(header: Sequence[str], blocks: Blocks) -> Blocks:
    """Join a current or a voltage with a column of units that follows it, as if those were typed in its cells."""
    before_units = {i - 1 for i, label in enumerate(header) if re.fullmatch(aliases.UNIT_LABEL, label.lower())}
    measured = (c for q in ("current", "voltage") for c in aliases.candidates(header, q)) if before_units else ()
    if not (bare := {column.index for column in measured if not column.unit} & before_units):
        return blocks

    def with_units(wanted: list[int], size: int) -> Iterator[Block]:
        for lines, cells in blocks(sorted({*wanted, *(index + 1 for index in bare)}), size):
            found = {index: cells[index] for index in wanted}
            for index in bare & {*wanted}:
                pairs = zip(cells[index], cells[index + 1], strict=True)
                found[index] = [f"{number} {unit}".strip() if number != "" else "" for number, unit in pairs]
            yield lines, found

    return with_units


def joined(blocks: Sequence[Block]) -> Block:
    def column(parts: list[Any]) -> Any:
        return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else list(chain(*parts))

    lines = [line for numbers, _ in blocks for line in numbers]
    return lines, {index: column([cells[index] for _, cells in blocks]) for index in blocks[0][1]}


def sliced(block: Block, rows: slice) -> Block:
    lines, cells = block
    return lines[rows], {index: column[rows] for index, column in cells.items()}


def as_block(rows: Sequence[Row], wanted: list[int]) -> Block:
    """Pick the cells row by row, which is faster than column by column where a pack makes the rows long."""
    width = max(wanted) + 1
    whole = (cells if len(cells) >= width else [*cells, *[""] * (width - len(cells))] for _, cells in rows)
    picked = [cells[index] for cells in whole for index in wanted]
    return [number for number, _ in rows], {index: picked[place :: len(wanted)] for place, index in enumerate(wanted)}


def from_columns(name: str, columns: Any, other_columns: Sequence[str] = ()) -> Table:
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

    rows = length_hint(columns[keys[0]]) if keys else 0
    return Table(name, rows, as_labels(keys), blocks, other_columns=other_columns)
