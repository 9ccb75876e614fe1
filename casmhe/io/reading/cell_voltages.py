"""Turn a family's columns into volts, all at once, with NaN for a dropout."""

import re
from collections.abc import Mapping, Sequence
from math import nan
from typing import Any

import numpy as np

from casmhe.graph.expressions import Array
from casmhe.io.reading import grids, labels, values
from casmhe.io.reading.families import Family

HIGHEST_V = 6.0  # no cell reads more, so it is a logger's code
CODES = (255, 65535, 65.535, 6.5535)  # as written, since in mV some would pass for a collapse
MOST_REMEMBERED = 50_000


class _Numbers(dict[Any, float]):
    """The number that each text stands for. Cells repeat a few thousand, so a blank or a word is worked out once."""

    def __init__(self, unit: str | None, mark: str | None) -> None:
        self._unit, self._mark = unit, mark

    def __missing__(self, text: Any) -> float:
        try:
            number = self._number(text)
        except ValueError:
            number = nan
        if len(self) < MOST_REMEMBERED:
            self[text] = number
        return number

    def _number(self, text: Any) -> float:
        if self._mark and isinstance(text, str) and values.OTHER_MARK[self._mark] not in text:
            try:
                return float(text.replace(",", "."))
            except ValueError:
                pass
        number, typed = values.number(text, self._mark or self._own_mark(str(text)))
        if not typed:
            return number
        volts: float = labels.converted(number, "voltage", labels.squeeze(typed) or typed)
        self._unit = self._unit or labels.squeeze(typed)
        return round(volts / labels.UNITS["voltage"][self._unit], 9)

    def _own_mark(self, text: str) -> str:
        """If no other column shows the decimal mark: 3,712 is some volts, or some thousand millivolts."""
        mark = "," if "," in text else "."
        return values.OTHER_MARK[mark] if self._unit == "mv" or re.search("mv", text, re.IGNORECASE) else mark


class Voltmeter:
    """Reads one family. Its arrays have a row for each row of the log, and a column for each of the family's slots."""

    def __init__(self, name: str, family: Family) -> None:
        self.name, self.family = name, family  # the name is that of its array in a block
        self._is_labelled_mv = np.array([bool(slot and slot.unit == "mv") for slot in family.slots])
        self._is_channel = np.array([slot is not None for slot in family.slots])
        self._numbers: dict[tuple[str | None, str | None], _Numbers] = {}
        self._votes_for_mv = 0

    def as_written(self, columns: Mapping[int, Sequence[Any]], mark: str | None) -> Array:
        """NaN for what is no number."""
        read = [self._column(columns, slot.index, slot.unit, mark) if slot else None for slot in self.family.slots]
        rows = next(len(column) for column in read if column is not None)
        return np.array([np.full(rows, nan) if column is None else column for column in read], dtype=float).T

    def _column(
        self, columns: Mapping[int, Any], index: int, unit: str | None, mark: str | None
    ) -> Sequence[float] | Array:
        if (numbers := grids.in_bulk(columns, index, mark)) is not None:
            return numbers
        texts = columns[index]
        if isinstance(texts, np.ndarray):
            if texts.dtype.kind in "fiu":
                return texts
            texts = map(str, texts)
        if (unit, mark) not in self._numbers:
            self._numbers[unit, mark] = _Numbers(unit, mark)
        return list(map(self._numbers[unit, mark].__getitem__, texts))

    def scaled(self, written: Array) -> Array:
        """In volts, also where that is too much for a cell. Unless a label says mV, the values so far tell the unit."""
        self._votes_for_mv += int(self._votes(written).sum())
        return self.in_volts(written)

    def in_volts(self, written: Array) -> Array:
        """As `scaled`, with no say in the unit."""
        return np.asarray(_without_codes(written) / np.where(self._is_in_mv, 1000, 1))

    def keeps_unit(self, written: Array) -> bool:
        """Whether `scaled` would read each of these rows in the present unit, if it took them one by one."""
        running = self._votes_for_mv + np.cumsum(self._votes(written))
        return bool(np.all((running > 0) == (self._votes_for_mv > 0)))

    def _votes(self, written: Array) -> Any:
        """Of each row, for mV less those for V."""
        open_ = _without_codes(written[:, ~self._is_labelled_mv])
        for_mv = np.count_nonzero((open_ >= 1000) & (open_ <= 1000 * HIGHEST_V), axis=1)
        # A whole number may be an idle input's few millivolts.
        return for_mv - np.count_nonzero((open_ <= HIGHEST_V) & (open_ != np.floor(open_)), axis=1)

    @property
    def _is_in_mv(self) -> Any:
        return self._is_labelled_mv | (self._votes_for_mv > 0)

    @property
    def unit(self) -> str:
        """As the values so far were read."""
        return " and ".join("mV" if is_mv else "V" for is_mv in np.unique(self._is_in_mv[self._is_channel]))


def _without_codes(written: Array) -> Array:
    is_reading = written > 0
    for code in CODES:
        is_reading &= written != code
    return np.where(is_reading, written, nan)


def readings(scaled: Array) -> Array:
    return np.where(scaled <= HIGHEST_V, scaled, nan)


def total(cells_v: Array) -> Array:
    """NaN where a cell is missing. Rounded, so that it is the same once written and read."""
    return np.asarray(np.round(cells_v.sum(axis=1), 9))
