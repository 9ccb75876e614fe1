"""Lines that all have the same cells, whose numbers can be read in bulk."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from casmhe.graph.expressions import Array
from casmhe.io.reading import values

_NUMBER_OR_BLANK = re.compile(r" *[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)? *|nan|", re.IGNORECASE)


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
        """Whether any cell has what may be a decimal mark."""
        return any(mark in self._content for mark in ".," if mark != self._separator)

    def numbers(self, index: int, mark: str | None) -> Array | None:
        """The column with NaN for a blank, or None if its cells need a closer look."""
        if mark not in self._numbers:
            is_clear = mark != self._separator if mark else not self.has_marks
            self._numbers[mark] = self._read(mark) if is_clear else {}
        return self._numbers[mark].get(index)

    @cached_property
    def _cells(self) -> list[str]:
        return self._content.replace("\n", self._separator).split(self._separator)

    def _read(self, mark: str | None) -> dict[int, Array]:
        """The columns that begin with a number or a blank, if they hold nothing else."""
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
    """The cells in a line, if all lines have as many."""
    others = bytes(set(range(256)) - {ord(separator), ord("\n")})
    skeleton = content.encode().translate(None, others)
    first = skeleton[: skeleton.index(b"\n") + 1]
    return len(first) if skeleton == first * (len(skeleton) // len(first)) else None


def in_bulk(cells: Mapping[int, Sequence[Any]], index: int, mark: str | None) -> Array | None:
    """A grid's column as numbers; None for any other cells."""
    return cells.numbers(index, mark) if isinstance(cells, Grid) else None


def plain(cells: Mapping[int, Sequence[Any]], index: int, mark: str | None) -> Array | None:
    """A column as it is, if it has only ordinary numbers."""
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
