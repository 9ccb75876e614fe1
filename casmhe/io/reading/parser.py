"""Turn a table's cells into numbers in our units, a block at a time."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import nan
from typing import Any, TypeAlias

import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading import labels, makers, names, timing, values
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.names import Column
from casmhe.io.reading.probes import MOST_PROBES
from casmhe.io.reading.remarks import Remarks, listed
from casmhe.io.reading.stamps import Stamps
from casmhe.io.reading.table import Table

Cells: TypeAlias = Mapping[int, Sequence[Any]]  # by the column's index
MOST_CLOCKS = 5
ROWS_TO_ADVANCE = 10  # fewer may well share a stamp
_DISCHARGING = re.compile(r"^d($|[_ ])|dch|dis|entlad|^ela|^rated$", re.IGNORECASE)
_CHARGING = re.compile(r"^c($|[_ ])|ch[ag]|^lad|regen|^ratec$", re.IGNORECASE)


def _direction(state: object) -> int:
    if _DISCHARGING.search(text := labels.in_english(state)):
        return 1
    return -1 if _CHARGING.search(text) else 0


class Parser:
    """Gives columns by quantity: with `line`, `state` as +1 for discharge and -1 for charge, and `true_*` as they are.

    `time` has two columns, as in `Stamps`. Each of `probes` is under its own name, since any of them may prove dead.
    """

    def __init__(self, table: Table, hints: Hints, remarks: Remarks) -> None:
        self.maker = makers.recognise(table.preamble, table.header)
        self._hints, self._remarks = hints, remarks
        found = names.find_columns(table.header, hints.columns, table.other_header_rows)
        for quantity in ("current", "voltage"):
            if rivals := names.rivals(found[quantity], quantity):
                raise InputError(f"the {quantity} may be any of {listed(rivals)}; name it with --{quantity}-column")
        self.columns = {q: self._with_unit(q, found[q][0]) for q in ("current", "voltage", "ah", "state") if q in found}
        probes = [self._with_unit("temperature", column) for column in found.get("temperature", [])[:MOST_PROBES]]
        self.probes = {f"temperature {rank}": column for rank, column in enumerate(probes)}
        self._truth = {label: Column(i, label, None) for i, label in enumerate(table.header) if names.is_truth(label)}
        is_fixed = "time" in hints.columns or self.maker is makers.CLEAN
        self._times = found["time"][: 1 if is_fixed else MOST_CLOCKS]
        unnamed = (
            names.find_columns(table.header, {}, table.other_header_rows) if self.maker is not makers.CLEAN else {}
        )
        chosen = {column.index for column in self._times}
        self._witnesses = [c for c in unnamed.get("time", [])[:MOST_CLOCKS] if is_fixed and c.index not in chosen]
        self._counters = unnamed.get("counter", [])[:MOST_CLOCKS]
        days = [i for i, label in enumerate(table.header) if labels.squeeze(label) in ("date", "datum")]
        self._day_index = days[0] if days else None
        self._mark: str | None = None
        self._last_time: Array | None = None
        self._said: set[str] = set()
        self._typed_units: dict[int, str] = {}  # as in "3.7 V"
        self.flaws: dict[str, str] = {}  # the first cell of each column that is no number

    def wanted(self, stamps: Stamps | None = None) -> list[int]:
        """The columns to read: with the chosen time, or else with all that helps to choose it."""
        times = [stamps.column] if stamps else [*self._times, *self._witnesses, *self._counters]
        columns = [*times, *self.columns.values(), *self.probes.values(), *self._truth.values()]
        day_index = stamps.day_index if stamps else self._day_index
        return sorted({column.index for column in columns} | ({day_index} if day_index is not None else set()))

    def clocks(self, lines: Sequence[int], cells: Cells) -> list[Stamps]:
        """The readings of time that these rows bear out, the best first."""
        self._mark = self._mark or self._decimal_mark(cells)
        samples = [self._sample(self._times[0], lines, cells, self._hints.units.get("time"))]
        for column in (*self._times[1:], *self._witnesses):
            try:
                samples.append(self._sample(column, lines, cells, None))
            except InputError:
                continue
        best = timing.ranked([sample for sample in samples if sample.stamps.column in self._times])
        if not best and np.isfinite(samples[0].values).sum() >= ROWS_TO_ADVANCE:
            raise InputError(f"column {self._times[0].label!r} never advances; name the time with --time-column")
        current = self.columns["current"]
        current_a = self._numbers("current", current, cells)[0]
        counters = [
            timing.Counter(self._numbers("counter", c, cells)[0], current_a, bool(c.unit and current.unit))
            for c in self._counters
        ]
        best = best or timing.unranked([sample for sample in samples if sample.stamps.column in self._times])
        # All are judged before any changes, since a sample's values are in the unit that it had when it was read.
        frozen = [timing.Sample(replace(sample.stamps), sample.values) for sample in samples]
        for sample in best:
            if sample.is_bare and "time" in self._hints.units:
                sample.stamps.unit = self._hints.units["time"]
            elif "time" not in self._hints.units:
                others = [other for other in frozen if other.stamps.column != sample.stamps.column]
                timing.settle_unit(sample, others, counters, self.maker)
        return [sample.stamps for sample in best]

    def parse(self, lines: Sequence[int], cells: Cells, stamps: Stamps) -> dict[str, Array]:
        """The rows that have a time."""
        self._mark = self._mark or self._decimal_mark(cells)
        time, is_text = stamps.read(lines, cells, self._mark)
        timed: Any = np.isfinite(time).any(axis=1)
        block = {}
        for name, column in (self.columns | self.probes | self._truth).items():
            quantity = name.split()[0]
            block[name], is_flawed = self._numbers(quantity, column, cells)
            for i in np.flatnonzero(is_flawed & timed)[:1].tolist():
                said = f"line {lines[i]}: the {quantity} {cells[column.index][i]!r:.30} is no number"
                self.flaws.setdefault(name, f"{said}; it and any like it count as missing")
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
        return {name: x[timed] for name, x in (block | {"time": time, "line": np.array(lines)}).items()}

    def unit_of(self, column: Column) -> str | None:
        return column.unit or self._typed_units.get(column.index)

    def _with_unit(self, quantity: str, column: Column) -> Column:
        unit = self._hints.units.get(quantity) or column.unit
        return replace(column, unit=unit and labels.check_unit(quantity, unit))

    def _sample(self, column: Column, lines: Sequence[int], cells: Cells, given_unit: str | None) -> timing.Sample:
        is_time_of_day = labels.squeeze(column.label) in ("time", "zeit")
        unit = given_unit or (column.unit and labels.check_unit("time", column.unit))
        stamps = Stamps(column, unit, self._day_index if is_time_of_day else None)
        return timing.sampled(stamps, stamps.read(lines, cells, self._mark)[0])

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            self._remarks.warn(message)

    def _decimal_mark(self, cells: Cells) -> str | None:
        voltage = self.columns["voltage"]
        telling = [*(c for c in self._times[:1] if c.index in cells), self.columns["current"], voltage]
        mark = values.decimal_mark(cell for column in telling for cell in cells[column.index][:1000])
        marked = [found for cell in cells[voltage.index][:50] for found in re.findall("[.,]", str(cell))]
        if mark or not marked:
            return mark
        # All are like 3,712. A cell has some volts, or some thousand millivolts.
        in_millivolts = labels.UNITS["voltage"].get(voltage.unit or "v") != 1
        return values.OTHER_MARK[marked[0]] if in_millivolts else str(marked[0])

    def _numbers(self, quantity: str, column: Column, cells: Cells) -> tuple[Array, Any]:
        """The column in our unit, and which of its cells are no numbers."""
        texts = cells[column.index]
        is_flawed = np.zeros(len(texts), dtype=bool)
        if quantity == "state":
            signs = {cell: _direction(cell) for cell in set(texts)}
            return np.array([signs.get(cell, 0) for cell in texts], dtype=float), is_flawed
        if (numbers := values.plain(texts, self._mark)) is not None:
            return np.asarray(labels.converted(numbers, quantity, self.unit_of(column))), is_flawed
        numbers = np.full(len(texts), nan)
        for i, cell in enumerate(texts):
            try:
                value, typed_unit = values.number(cell, self._mark or ".")
                unit = (typed_unit and labels.squeeze(typed_unit)) or self.unit_of(column)
                numbers[i] = labels.converted(value, quantity, unit)
            except ValueError:
                is_flawed[i] = True
            else:
                if unit:
                    self._typed_units[column.index] = self.unit_of(column) or unit
        return numbers, is_flawed
