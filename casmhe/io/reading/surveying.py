"""Read the first rows of every column that may be the time or may vouch for it, for `timing` to judge."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casmhe.errors import InputError
from casmhe.io.reading import labels, makers, names, timing
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.names import Column
from casmhe.io.reading.parser import Cells, Parser
from casmhe.io.reading.stamps import Stamps
from casmhe.io.reading.table import Table

MOST_CLOCKS = 5
ROWS_TO_ADVANCE = 10  # fewer may well share a stamp


class Survey:
    def __init__(self, table: Table, hints: Hints, parser: Parser) -> None:
        self._parser, self._given_unit = parser, hints.units.get("time")
        is_clean = parser.maker is makers.CLEAN
        self._candidates = parser.times[: 1 if is_clean else MOST_CLOCKS]
        unnamed = {} if is_clean else names.find_columns(table.header, {}, table.other_header_rows)
        chosen = {column.index for column in self._candidates}
        self._witnesses = [c for c in unnamed.get("time", [])[:MOST_CLOCKS] if c.index not in chosen]
        self._counters = unnamed.get("counter", [])[:MOST_CLOCKS]
        self._days = [index for index, label in enumerate(table.header) if names.is_day(label)][:1]

    def wanted(self) -> list[int]:
        columns = [*self._candidates, *self._witnesses, *self._counters]
        return sorted({*self._parser.wanted(), *self._days, *(column.index for column in columns)})

    def clocks(self, lines: Sequence[int], cells: Cells) -> list[Stamps]:
        """The readings of time that these rows bear out, the best first."""
        samples = [self._sample(self._candidates[0], lines, cells, self._given_unit)]
        for column in (*self._candidates[1:], *self._witnesses):
            try:
                samples.append(self._sample(column, lines, cells, None))
            except InputError:
                continue
        own = [sample for sample in samples if sample.stamps.column in self._candidates]
        best = timing.ranked(own)
        if not best and np.isfinite(own[0].values).sum() >= ROWS_TO_ADVANCE:
            raise InputError(f"column {own[0].stamps.column.label!r} never advances; name the time with --time-column")
        best = best or timing.unranked(own)
        # Copies, since a sample's values stay in the unit that it had when it was read.
        as_read = [replace(sample, stamps=replace(sample.stamps)) for sample in samples]
        counters = [self._counter(column, cells) for column in self._counters]
        for sample in best:
            if not self._given_unit:
                others = [other for other in as_read if other.stamps.column != sample.stamps.column]
                timing.settle_unit(sample, others, counters, self._parser.maker)
            elif sample.is_bare:
                sample.stamps.unit = self._given_unit
        return [sample.stamps for sample in best]

    def _sample(self, column: Column, lines: Sequence[int], cells: Cells, given_unit: str | None) -> timing.Sample:
        unit = given_unit or (column.unit if column.unit in labels.UNITS["time"] else None)
        has_day = self._days and self._days[0] != column.index and names.is_time_of_day(column.label)
        stamps = Stamps(column, unit, self._days[0] if has_day else None)
        readings, _ = stamps.read(lines, cells, self._parser.decimal_mark(cells))
        if stamps.kind == "number" and column.unit and not unit:
            labels.check_unit("time", column.unit)
        return timing.sampled(stamps, readings)

    def _counter(self, column: Column, cells: Cells) -> timing.Counter:
        current = self._parser.columns["current"]
        charge_ah, _ = self._parser.numbers("counter", column, cells)
        current_a, _ = self._parser.numbers("current", current, cells)
        return timing.Counter(charge_ah, current_a, has_units=bool(column.unit and current.unit))
