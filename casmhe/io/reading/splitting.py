"""Split the lines under a header into cells, in bulk where they are regular. Detect overlong and cut-off lines."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading import cell_columns, text_lines, values
from casmhe.io.reading.headers import Header
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.table import Block, Row, as_block
from casmhe.io.reading.text_lines import TextChunk
from casmhe.io.reading.values import Cells

_NUMBER_OR_BLANK = re.compile(r" *[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)? *|nan|", re.IGNORECASE)
RECENT_ROWS = 20  # against which the last line is held
LEAST_IN_GRID = 8  # fewer lines are split sooner one by one
_STARTS_AS_ROW = re.compile(r"\s*[-+\d]")


class Grid(Mapping[int, Sequence[str]]):
    """The cells of the wanted columns, by index. The text is split only if a cell is asked for."""

    def __init__(self, content: str, separator: str, width: int, wanted: Sequence[int]) -> None:
        self._content, self._separator, self._width, self._wanted = content, separator, width, wanted
        self._numbers: dict[str | None, dict[int, Array]] = {}

    def __getitem__(self, index: int) -> list[str]:
        return self._cells[index : -1 : self._width]

    def __contains__(self, index: object) -> bool:
        return index in self._wanted

    def __iter__(self) -> Iterator[int]:
        return iter(self._wanted)

    def __len__(self) -> int:
        return len(self._wanted)

    @cached_property
    def has_marks(self) -> bool:
        return any(mark in self._content for mark in ".," if mark != self._separator)

    def numbers(self, index: int, mark: str | None) -> Array | None:
        """Return a column with NaN for a blank, or None if its cells need a closer look."""
        if mark not in self._numbers:
            is_clear = mark != self._separator if mark else not self.has_marks
            self._numbers[mark] = self._read(mark) if is_clear else {}
        return self._numbers[mark].get(index)

    @cached_property
    def _cells(self) -> list[str]:
        return self._content.replace("\n", self._separator).split(self._separator)

    def _read(self, mark: str | None) -> dict[int, Array]:
        """Read the columns that begin with a number or a blank, if they hold nothing else."""
        content, separator = self._content, self._separator
        if mark == ",":  # a point then groups thousands, and must not pass
            content = content.replace(".", "'").replace(",", ".")
        first = content[: content.index("\n")].split(separator)
        columns = [index for index in self._wanted if _NUMBER_OR_BLANK.fullmatch(first[index])]
        if not columns:
            return {}
        numbers = _loaded(content, separator, columns)
        if numbers is None:
            numbers = _loaded(_without_blanks(content, separator), separator, columns)
        if numbers is None:
            return {}
        numbers[np.isinf(numbers)] = np.nan
        return dict(zip(columns, numbers.T, strict=True))


def width_of(content: str, separator: str) -> int | None:
    others = bytes(set(range(256)) - {ord(separator), ord("\n")})
    skeleton = content.encode().translate(None, others)
    first = skeleton[: skeleton.index(b"\n") + 1]
    return len(first) if skeleton == first * (len(skeleton) // len(first)) else None


def in_bulk(cells: Cells, index: int, mark: str | None) -> Array | None:
    """Return a grid's column as numbers, and None for any other cells."""
    return cells.numbers(index, mark) if isinstance(cells, Grid) else None


def plain(cells: Cells, index: int, mark: str | None) -> Array | None:
    numbers = in_bulk(cells, index, mark)
    return values.plain(cells[index], mark) if numbers is None else numbers


def _loaded(content: str, separator: str, columns: list[int]) -> Array | None:
    try:
        return np.loadtxt(content.split("\n"), delimiter=separator, usecols=columns, comments=None, ndmin=2)
    except ValueError:
        return None


def _without_blanks(content: str, separator: str) -> str:
    content = "\n" + content
    between = (separator, separator)  # twice, since neighbouring blanks share a separator
    for before, after in (between, between, (separator, "\n"), ("\n", separator)):
        content = content.replace(before + after, f"{before}nan{after}")
    return content[1:]


def text_blocks(
    text_chunks: Iterable[TextChunk], header: Header, remarks: Remarks, wanted: list[int], size: int
) -> Iterator[Block]:
    """Yield blocks, none of which waits for the next chunk. A `Grid` is a whole chunk, whatever the `size`."""
    splitter = _Splitter(header, wanted, remarks)
    for chunk in text_chunks:
        if grid := splitter.grid(chunk):
            yield chunk.numbers, grid
        else:
            yield from (as_block(rows, wanted) for rows in splitter.rows(chunk, size) if rows)


class _Splitter:
    def __init__(self, header: Header, wanted: list[int], remarks: Remarks) -> None:
        self._header, self._wanted, self._remarks = header, wanted, remarks
        self._recent: deque[list[str]] = deque(maxlen=RECENT_ROWS)
        self._may_shift = header.separator.startswith(" ")

    def grid(self, chunk: TextChunk) -> Grid | None:
        """Return a chunk as a grid, if no line of it needs a look of its own."""
        content, separator, most = chunk.content, self._header.separator, self._header.most_cells
        if not isinstance(content, str) or len(chunk) < LEAST_IN_GRID or self._header.indent or " " in separator:
            return None
        width = width_of(content, separator)
        if width is None or width <= max(self._wanted):
            return None
        if width > most and content.count(separator * (width - most) + "\n") < len(chunk):
            return None
        self._recent.extend(line.split(separator) for line in content.rsplit("\n", RECENT_ROWS + 1)[:-1][-RECENT_ROWS:])
        return Grid(content, separator, width, self._wanted)

    def rows(self, chunk: TextChunk, size: int) -> Iterator[list[Row]]:
        """Yield rows. Those before a line are handed on before anything is said of it, so that a pipe answers them."""
        rows: list[Row] = []
        most, indent = self._header.most_cells, self._header.indent
        for number, line in chunk:
            cells = text_lines.split(line, self._header.separator)
            is_long = len(cells) > most and any(cell.strip() for cell in cells[most:]) and _STARTS_AS_ROW.match(line)
            is_short = self._may_shift and self._lacks_a_cell(cells) and _STARTS_AS_ROW.match(line)
            if is_long or is_short or len(rows) == size:
                yield rows
                rows = []
            if is_long:
                remedy = "if the comma is also the decimal mark, save it with semicolons"
                raise InputError(f"line {number} has {len(cells)} cells under a header of {most}; {remedy}")
            if line[-1] != "\n" and self._is_cut_off(number, line, cells):
                break
            if is_short:
                self._may_shift = False  # say it once
                said = f"line {number} has a cell fewer, so its columns may be shifted"
                self._remarks.warn(f"{said}; save it with commas or tabs")
            self._recent.append(cells)
            if not indent or not any(cells[:indent]):
                rows.append((number, cells))
        yield rows

    def _lacks_a_cell(self, cells: list[str]) -> bool:
        return bool(self._recent) and 1 < len(cells) < len(self._recent[-1])

    def _is_cut_off(self, number: int, line: str, cells: list[str]) -> bool:
        whole, last_wanted = [row for row in self._recent if len(row) > 1], max(self._wanted)
        if not whole or not line.strip("\0\x1a \t"):
            return False
        is_dropout = not cells[-1] and cell_columns.channel(self._header.labels[last_wanted])
        ends_in_wanted = len(cells) == last_wanted + 1 and not is_dropout
        if len(cells) < min(map(len, whole)) or (ends_in_wanted and not cells[-1]):
            self._remarks.warn(f"line {number}, the last, is cut off and left out")
            return True
        if ends_in_wanted and self._remarks.is_growing and len(cells[-1]) < max(len(row[-1]) for row in whole):
            self._remarks.warn(f"line {number}, the last, has no line end yet, and is left for the next run")
            return True
        if ends_in_wanted and len(cells[-1]) < min(len(row[-1]) for row in whole):
            self._remarks.warn(f"line {number}, the last, may be cut off in its last value")
        return False
