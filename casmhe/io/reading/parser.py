"""Turn a table's cells into numbers in our units, a block at a time."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from math import nan
from typing import Any

import numpy as np

from casmhe.errors import CasmheWarning, InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading import names, values
from casmhe.io.reading.table import Table

_DISCHARGING = re.compile(r"^d$|dch|dis|entlad|^ela", re.IGNORECASE)
_CHARGING = re.compile(r"^c$|ch[ag]|^lad|regen", re.IGNORECASE)


def _direction(state: str) -> int:
    if _DISCHARGING.search(state):
        return 1
    return -1 if _CHARGING.search(state) else 0


class Parser:
    """Yields columns by quantity: with `line`, `state` as +1 for discharge and -1 for charge, and `true_*` as they are.

    A date may have the day or the month first, so `time` has both readings, as two columns.
    """

    def __init__(self, table: Table, named: Mapping[str, str], units: Mapping[str, str]) -> None:
        self._table, self._given, self.header = table, units, table.header
        self.maker, self.columns = names.maker(table.preamble, table.header), names.find_columns(table.header, named)
        self.units = {quantity: units.get(quantity) or column.unit for quantity, column in self.columns.items()}
        self.time_is = "number"  # or "clock", or "date"
        self._truth = {label: i for i, label in enumerate(table.header) if re.fullmatch(r"true_\w+", label)}
        dates = [i for i, label in enumerate(table.header) if names.squeeze(label) in ("date", "datum")]
        self._date = dates[0] if dates and names.squeeze(self.columns["time"].label) in ("time", "zeit") else None
        self._mark: str | None = None
        self._last_time: Array | None = None
        self._said: set[str] = set()

    def blocks(self, size: int) -> Iterator[dict[str, Array]]:
        indices = {quantity: column.index for quantity, column in self.columns.items()} | self._truth
        wanted = sorted({*indices.values(), *([] if self._date is None else [self._date])})
        del indices["time"]
        for lines, cells in self._table.blocks(wanted, size):
            if self._last_time is None:
                self._read_units_row(cells)
            self._mark = self._mark or self._decimal_mark(cells)
            time, is_text = self._times(cells, lines)
            timed: Any = np.isfinite(time).any(axis=1)
            block = {name: self._numbers(name, cells[index], lines, timed) for name, index in indices.items()}
            previous = np.maximum.accumulate(np.where(timed, np.arange(len(timed)), -1))
            for i in np.flatnonzero(~timed & (np.isfinite(block["current"]) | np.isfinite(block["voltage"]))).tolist():
                stamp = self._last_time if previous[i] < 0 else time[previous[i]]
                if is_text[i] or stamp is None:
                    self._warn("text", f"line {lines[i]} has no readable time; it and any like it are left out")
                else:
                    self._warn("untimed", f"line {lines[i]} has no time; it and any like it repeat the stamp before")
                    time[i], timed[i] = stamp, True
            if timed.any():
                self._last_time = time[timed][-1]
                yield {name: x[timed] for name, x in (block | {"time": time, "line": np.array(lines)}).items()}

    def describe(self, quantity: str) -> str:
        unit, usual = self.units[quantity], next(iter(names.UNITS[quantity]))
        spelt = {"a": "A", "ma": "mA", "ua": "uA", "v": "V", "mv": "mV", "c": "C", "ah": "Ah", "mah": "mAh"}
        how = f"in {spelt.get(unit, unit)}" if unit else f"with no unit, taken as {spelt.get(usual, usual)}"
        if quantity == "time" and self.time_is != "number":
            how = "as dates, counted from the first" if self.time_is == "date" else "as h:m:s"
        return f"column {self.columns[quantity].label!r}, {how}"

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            warnings.warn(message, CasmheWarning, stacklevel=2)

    def _read_units_row(self, cells: Mapping[int, Sequence[Any]]) -> None:
        def is_wordy(cell: Any) -> bool:
            return isinstance(cell, str) and not re.search(r"\d", cell)

        for row in range(min(3, len(cells[self.columns["time"].index]))):
            texts = {quantity: cells[column.index][row] for quantity, column in self.columns.items()}
            if not all(is_wordy(texts[quantity]) for quantity in names.NEEDED):
                return
            if any(names.squeeze(texts[q]) in names.UNITS[q] for q in names.NEEDED):
                for q, text in texts.items():
                    unit = names.squeeze(text)
                    if (
                        q not in self._given
                        and unit
                        and (unit in names.UNITS[q] or q in ("current", "voltage") or (q == "time" and len(unit) < 3))
                    ):
                        self.units[q] = names.check_unit(q, text)

    def _decimal_mark(self, cells: Mapping[int, Sequence[Any]]) -> str | None:
        mark = values.decimal_mark(cell for q in names.NEEDED for cell in cells[self.columns[q].index][:1000])
        marked = [
            found for cell in cells[self.columns["voltage"].index][:50] for found in re.findall("[.,]", str(cell))
        ]
        if mark or not marked:
            return mark
        # All are like 3,712. A cell has some volts, or some thousand millivolts.
        in_millivolts = names.UNITS["voltage"].get(self.units["voltage"] or "v") != 1
        return values.OTHER_MARK[marked[0]] if in_millivolts else str(marked[0])

    def _plain(self, cells: Sequence[Any]) -> Array | None:
        """The cells as they are, if every one is an ordinary number."""
        if self._mark == "," and isinstance(cells[0], str):
            if any("." in str(cell) for cell in cells):
                return None
            cells = [str(cell).replace(",", ".") for cell in cells]
        try:
            numbers = np.array(cells, dtype=float)
        except (ValueError, TypeError):
            return None
        return np.where(np.isfinite(numbers), numbers, nan)

    def _numbers(self, quantity: str, cells: Sequence[Any], lines: Sequence[int], timed: Any) -> Array:
        if quantity == "state":
            signs = {cell: _direction(str(cell).strip()) for cell in set(cells)}
            return np.array([signs.get(cell, 0) for cell in cells], dtype=float)
        if (numbers := self._plain(cells)) is not None:
            return np.asarray(self._converted(quantity, numbers, ""))
        numbers = np.full(len(cells), nan)
        for i, cell in enumerate(cells):
            try:
                numbers[i] = self._converted(quantity, *values.number(cell, self._mark or "."))
            except ValueError:
                if timed[i]:
                    said = f"line {lines[i]}: the {quantity} {cell!r:.30} is no number"
                    self._warn(quantity, f"{said}; it and any like it count as missing")
        return numbers

    def _converted(self, quantity: str, value: Any, typed_unit: str) -> Any:
        unit = names.squeeze(typed_unit) or self.units.get(quantity)
        if not unit:
            return value
        if (size := names.UNITS.get(quantity, {}).get(unit)) is None:
            raise ValueError(unit)
        self.units[quantity] = self.units[quantity] or unit
        return (value - size) / (1.8 if size == 32 else 1) if quantity == "temperature" else value * size

    def _times(self, cells: Mapping[int, Sequence[Any]], lines: Sequence[int]) -> tuple[Array, Any]:
        """The times, and which rows hold other text in their place."""
        column, is_text = cells[self.columns["time"].index], np.zeros(len(lines), dtype=bool)
        if isinstance(column, np.ndarray) and column.dtype.kind in "mM":
            self.time_is = "date" if column.dtype.kind == "M" else "clock"
            seconds = (column - column.dtype.type(0, "s")) / np.timedelta64(1, "s")
            return np.column_stack([seconds, seconds]), is_text
        if (numbers := self._plain(column)) is not None:
            named_as_date = "dat" in names.squeeze(self.columns["time"].label) and not self.units["time"]
            if named_as_date and 30_000 < numbers[0] < 80_000:  # a spreadsheet's date, in days since 1900
                self.time_is, numbers = "date", np.round((numbers - 25_569) * 86_400, 3)
            return np.column_stack([self._converted("time", numbers, "")] * 2), is_text
        times = np.full((len(lines), 2), nan)
        for i, cell in enumerate(column):
            try:
                times[i] = self._time(cell, "" if self._date is None else str(cells[self._date][i]).strip(), lines[i])
            except InputError:
                raise
            except ValueError:
                is_text[i] = True
        return times, is_text

    def _time(self, cell: Any, day: str, line: int) -> float | tuple[float, float]:
        text = str(cell).strip()
        if ":" not in text and not re.search(r"\d[-/.]\w+[-/.]\d\d(\d\d)?$|^\d{4}-\d\d-\d\d$", text):
            return float(self._converted("time", *values.number(cell, self._mark or ".")))
        first_s = names.UNITS["time"].get(self.units["time"] or "")
        duration_s = values.duration_s(text, first_s if first_s in (60, 3600) else None)
        dated = text if duration_s is None else f"{day} {text}" if day and ":" not in day else None
        if dated and (stamp := values.stamp_s(dated)):
            self.time_is = "date"
            return stamp
        if duration_s is None:
            raise ValueError(text)
        if np.isnan(duration_s):
            raise InputError(f"line {line}: {text!r} may be h:mm or m:ss; give --time-unit h or --time-unit min")
        self.time_is = "clock"
        return duration_s
