"""Read a sample of each column that may be the current, the voltage or a witness, and settle a parser's choice."""

from dataclasses import replace
from math import inf

import numpy as np

from casmhe.graph.expressions import Array
from casmhe.io.reading import candidates, cell_voltages, false_currents, labels, time_column, vendors, witnesses
from casmhe.io.reading.aliases import Column
from casmhe.io.reading.candidates import AGAINST_CUSTOM, AGAINST_LABEL, Reading, Source
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.other_direction import OtherDirection
from casmhe.io.reading.parser import Choice, Parser
from casmhe.io.reading.table import Block
from casmhe.io.reading.timestamps import Stamps
from casmhe.io.reading.values import Cells
from casmhe.io.reading.witnesses import Witness

STRETCHES = 10  # of a long table, which may well begin at rest


class Survey:
    def __init__(self, parser: Parser) -> None:
        self._parser = parser
        self._witnesses = [] if parser.maker is vendors.CLEAN else witnesses.columns(parser.table.header)
        self._other_direction = OtherDirection(parser, [column for kind, column in self._witnesses if kind == "power"])

    def wanted(self) -> list[int]:
        rivals = [column for columns in self._parser.candidates.values() for column in columns]
        columns = *rivals, *(column for _, column in self._witnesses)
        return [column.index for column in columns] + self._other_direction.wanted()

    @np.errstate(all="ignore")  # a corrupt number may overflow the evidence
    def choice(self, stamps: Stamps, first_rows: Block) -> Choice:
        """Choose the columns and their units, and settle that of `stamps` if it is a guess."""
        parser = self._parser.fresh_copy(Remarks())
        if parser.maker is vendors.CLEAN:
            return Choice()
        rows = first_rows
        sources = self._sources(parser, stamps, rows)
        has_one_sign = self._other_direction.may_exist(rows[1])
        if (has_one_sign or self._is_open(sources)) and parser.table.rows > len(rows[0]):
            wanted = sorted({*parser.wanted(stamps), *self.wanted()})
            rows = parser.table.spread_rows(wanted, len(rows[0]), STRETCHES) or rows
            sources = self._sources(parser, stamps, rows)
        both = self._other_direction.choice(sources["time"][0].numbers, rows[1]) if has_one_sign else Choice()
        if both.columns:
            parser = parser.fresh_copy(Remarks(), both)
            sources = self._sources(parser, stamps, rows)
        heard = self._heard(parser, rows[1]) if self._is_open(sources) else []
        if any(np.all(each.numbers == each.numbers[0]) and each.numbers[0] < 0 for each in heard):  # unknown as well
            false_currents.check_measured(sources["current"][0].numbers, parser.columns["current"].label, has_code=True)
        reading, warning = candidates.choose(sources, heard)
        witness = reading.witness_of("time") if stamps.is_guess else None
        if witness and (witness.has_unit or not reading.time.is_own):
            stamps.unit, stamps.basis, stamps.warning = reading.time.unit, f"by {witness.name}", None
        notes = [_note(reading, quantity) for quantity in parser.candidates if not reading[quantity].is_own]
        columns = {**both.columns, **{quantity: reading.column(quantity) for quantity in parser.candidates}}
        warnings = "; and ".join(filter(None, (both.warning, warning)))
        return Choice(columns, [*notes, *both.notes], warnings or None, both.signs)

    def _is_open(self, sources: dict[str, list[Source]]) -> bool:
        """Tell whether more than the size of the voltage is in question."""
        is_firm = all(each.firmness >= AGAINST_LABEL for columns in sources.values() for each in columns)
        has_rivals = any(len(columns) > 1 for columns in sources.values())
        lacks_voltage = "voltage" in self._parser.columns and np.isnan(sources["voltage"][0].level)
        return not is_firm or has_rivals or lacks_voltage

    def _sources(self, parser: Parser, stamps: Stamps, rows: Block) -> dict[str, list[Source]]:
        lines, cells = rows
        found = {"time": [_time_source(replace(stamps), rows, parser.decimal_mark(cells))]}
        for quantity, columns in parser.candidates.items():
            found[quantity] = [_source(parser, quantity, column, cells) for column in columns]
        if "voltage" not in found:
            total_v = next(iter(_sums_of_cells(parser, cells)), np.full(len(lines), np.nan))
            found["voltage"] = [Source("voltage", Column(-1, "the cells", "v"), total_v, inf)]
        voltage = found["voltage"][0].numbers
        found["current"] = [
            replace(each, numbers=false_currents.find(each.numbers, voltage, most=inf).removed(each.numbers))
            for each in found["current"]
        ]
        return found

    def _heard(self, parser: Parser, cells: Cells) -> list[Witness]:
        found = []
        for kind, column in self._witnesses:
            numbers, _ = parser.numbers(kind, column, cells)
            name = "the charge counter" if kind == "counter" else f"column {column.label!r}"
            found.append(Witness(kind, name, numbers, has_unit=bool(parser.as_read(column).unit)))
        sums_v = _sums_of_cells(parser, cells) if "voltage" in parser.columns else []
        return found + [Witness("cells", "the sum of the cells", total_v, has_unit=True) for total_v in sums_v]


def _note(reading: Reading, quantity: str) -> str:
    column, witness = reading.column(quantity), reading.witness_of(quantity)
    size = "thousands" if column.unit == "mv" else f"numbers such as {reading[quantity].source.level:.0f}"
    why = f"agrees with {witness.name}" if witness else f"holds {size}"
    return f"unit: column {column.label!r} {why}, so they are {labels.symbol(quantity, column.unit)}"


def _time_source(stamps: Stamps, rows: Block, mark: str | None) -> Source:
    time_s = time_column.sampled(stamps, stamps.read(*rows, mark)[0]).values
    if not stamps.is_guess:
        return Source("time", replace(stamps.column, unit=None), time_s, inf)
    # Seconds that were taken only for want of better, with a warning, give way more easily.
    firmness = -candidates.MARGIN if stamps.warning and not stamps.unit else 0
    return Source("time", replace(stamps.column, unit=stamps.unit), time_s / stamps.unit_s, firmness)


def _source(parser: Parser, quantity: str, column: Column, cells: Cells) -> Source:
    numbers = parser.current(column, cells) if quantity == "current" else parser.numbers(quantity, column, cells)[0]
    unit = parser.as_read(column).unit
    if quantity in parser.hints.units or unit != column.unit:  # given, or typed in the cells
        firmness = inf
    elif not unit:
        firmness = 0
    elif quantity in dict(parser.maker.units) or labels.is_only_a_name(column.label):
        firmness = AGAINST_CUSTOM
    else:  # exports are known to hold millivolts under a label of V, but nothing else of the kind
        firmness = AGAINST_LABEL if quantity == "voltage" and labels.UNITS[quantity][unit] == 1 else inf
    return Source(quantity, replace(column, unit=unit), numbers / labels.UNITS[quantity].get(unit or "", 1), firmness)


def _sums_of_cells(parser: Parser, cells: Cells) -> list[Array]:
    """Sum each group that may be the pack's cells, without its channels that never read."""
    sums_v = []
    for reader in parser.readers.values():
        cells_v = cell_voltages.readings(reader.scaled(reader.as_written(cells, parser.decimal_mark(cells))))
        if (is_live := np.isfinite(cells_v).any(axis=0)).any():
            sums_v.append(cell_voltages.total(cells_v[:, is_live]))
    return sums_v
