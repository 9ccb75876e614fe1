"""Read a log from a pipe, as its rows arrive."""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import tee
from typing import IO, Any

import numpy as np

from casmhe.cell.measured_log import Log
from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io import pipe_text
from casmhe.io.reading import (
    aliases,
    cell_columns,
    cell_voltages,
    conversion,
    file_formats,
    labels,
    polls,
    sign,
    time_column,
    vendors,
)
from casmhe.io.reading.cell_columns import Clarity
from casmhe.io.reading.cell_voltages import USUAL_V, SeriesCells
from casmhe.io.reading.conversion import take_series
from casmhe.io.reading.false_currents import UNKNOWN, FalseCurrents
from casmhe.io.reading.headers import TOO_WIDE
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.parser import Parser
from casmhe.io.reading.scanning import ClockCheck
from casmhe.io.reading.splitting import text_blocks
from casmhe.io.reading.survey import Survey
from casmhe.io.reading.table import BLOCK_ROWS, Block, joined, sliced
from casmhe.io.reading.table_detection import Section, TableSearch, chunks_of
from casmhe.io.reading.text_lines import text_chunks
from casmhe.io.reading.time_column import TimeSurvey
from casmhe.io.reading.timestamps import Stamps

COLUMNS = ("time_s", "current_a", "voltage_v", "temperature_c", "ambient_c")
JUDGED_ROWS = 200  # after these, the reading of the time and the sign of the current are held against the data


@dataclass(frozen=True)
class Batch:
    time_s: Array
    current_a: Array
    voltage_v: Array
    temperature_c: Array
    ambient_c: Array
    cells_v: Array | None  # a column for each cell
    is_stamped: bool = False  # as the rows arrived, since they had no time

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> "Batch":
        cells_v = None if self.cells_v is None else self.cells_v[rows]
        return Batch(
            **{name: getattr(self, name)[rows] for name in COLUMNS}, cells_v=cells_v, is_stamped=self.is_stamped
        )

    def as_log(self, name: str = "the pipe") -> Log:
        columns = {name: getattr(self, name) for name in COLUMNS}
        cells = [] if self.cells_v is None else list(self.cells_v.T)
        return Log(columns | {cell_columns.clean_name(number): column for number, column in enumerate(cells, 1)}, name)

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """Yield each row's time, current, voltage, temperature, cell voltages or None, and ambient."""
        cells = [None] * len(self) if self.cells_v is None else self.cells_v
        *readings, ambient_c = (getattr(self, name).tolist() for name in COLUMNS)
        return zip(*readings, cells, ambient_c, strict=True)


def stream_batches(
    pipe: IO[bytes], hints: Hints, from_date: Callable[[float], float], since_s: float | None = None
) -> Iterator[Batch]:
    """Yield the rows, each as soon as its line has arrived. They are the same however they are batched.

    Nothing is inferred from later rows, so the first one settles how many cells there are. `since_s` is the date
    from which rows may have been waiting in the pipe.
    """
    remarks = Remarks(at_once=True)
    file_formats.warn_of_dbc("text", hints, remarks)
    chunks, is_stamped = pipe_text.as_table(text_chunks(pipe), hints, remarks), False
    if not pipe.seekable():  # the rows of a redirected file do not arrive
        chunks, hints, is_stamped = pipe_text.with_time(chunks, hints, remarks, since_s or time.time())
    ahead, chunks = tee(chunks)
    search = TableSearch(hints.columns).through(ahead, only_first=True)
    del ahead  # or `tee` would keep every later chunk for it
    header = search.sections[0].header
    if not aliases.has_all(aliases.find_columns(header.labels, hints.columns), hints.columns):
        raise InputError("one reading a line cannot be read from a pipe; give it as a file")
    section = Section(header, [[header.number + 1, sys.maxsize]])
    table = search.table("pipe", section, partial(text_blocks, chunks_of(section, chunks), header, remarks))
    if len(header.labels) > aliases.MAX_COLUMNS:
        remarks.warn(TOO_WIDE)
    reader = _Reader(Parser(table, hints, remarks), from_date)
    for block in table.blocks(reader.wanted, BLOCK_ROWS):
        yield from (replace(batch, is_stamped=True) if is_stamped else batch for batch in reader.batches(block))
    reader.finish()


class _Reader:
    """A reader of a pipe. A row that shows anything new, such as a flaw or a probe's first reading, is read alone."""

    def __init__(self, parser: Parser, from_date: Callable[[float], float]) -> None:
        self._parser, self._remarks, self._from_date = parser, parser.remarks, from_date
        self._survey = TimeSurvey(parser)
        self.wanted = sorted({*self._survey.wanted(), *Survey(parser).wanted()})
        _check_no_rivals(parser)
        self._factor, _ = sign.declared(parser.hints.current_sign, parser.maker)
        if "charge_current" in parser.columns:
            self._factor = 1
        if not self._factor:
            raise InputError(f"the sign of the current cannot be told from a pipe; give {sign.FLAG}")
        self._false_currents = FalseCurrents(np.inf)
        self._stamps: Stamps | None = None
        self._series: SeriesCells | None = None
        self._early: list[tuple[Block, dict[str, Array]]] = []
        self._live = {name for name, column in parser.probes.items() if conversion.is_clean_probe(column, parser.maker)}
        self._warned_slots: set[int] = set()  # the slots that looked unused, and have been warned of

    def batches(self, block: Block) -> Iterator[Batch]:
        count = len(block[0])
        if count == 1:
            yield from self._alone(block)
        elif len(self._early) == JUDGED_ROWS and (rows := self._routine(block)) is not None:
            if len(rows["line"]):
                yield self._batch(rows)
        else:
            yield from self.batches(sliced(block, slice(count // 2)))
            yield from self.batches(sliced(block, slice(count // 2, None)))

    def finish(self) -> None:
        if 0 < len(self._early) < JUDGED_ROWS:
            self._judge()

    def _alone(self, cells: Block) -> Iterator[Batch]:
        if not self._stamps or not self._stamps.kind:
            self._stamps = self._survey.clocks(*cells)[0]
        row = self._parser.parse(*cells, self._stamps)
        if not len(row["line"]):
            return
        if not self._early:
            self._expect_code(row)
            self._series = _first_series(self._parser, row)
            if not self._series and self._parser.counts_on_cells:
                self._parser = Parser(self._parser.table, self._parser.hints, self._remarks, with_cells=False)
                _check_no_rivals(self._parser)
                self._survey = TimeSurvey(self._parser)
                row = self._parser.parse(*cells, self._stamps)
        if self._series and (slot := self._new_live_slot(self._take_cells(self._series, row))) is not None:
            self._warned_slots.add(slot)
            said = f"column {self._series.unused[slot]!r} has readings, but is left out"
            self._remarks.warn(f"{said}, since it looked unused in the first row")
        if row["time"][0, 0] != row["time"][0, 1]:
            raise InputError(f"line {row['line'][0]}: in a pipe, write dates as YYYY-MM-DD")
        self._live |= self._new_live_probes(row)
        for name in (*self._parser.columns, min(self._live, default="")):
            if name in self._parser.flaws:
                self._remarks.warn(self._parser.flaws[name])
        if len(self._early) < JUDGED_ROWS:
            self._early.append((cells, row))
            if len(self._early) == JUDGED_ROWS:
                self._judge()
        yield self._batch(row)

    def _expect_code(self, first_row: dict[str, Array]) -> None:
        """Take a first current of -1 for a logger's code, if it has that one. Later rows cannot be waited for."""
        code = labels.converted(float(UNKNOWN), "current", self._parser.columns["current"].unit)
        if self._parser.maker.marks_unknown and first_row["current"][0] == code:
            self._false_currents = FalseCurrents(np.inf, code)
            self._remarks.warn(f"no current was measured where it reads {UNKNOWN}; such rows count as missing")

    def _routine(self, cells: Block) -> dict[str, Array] | None:
        """Parse the rows, if none shows anything new. Otherwise return None, and leave the reader as it was."""
        assert self._stamps
        if not (parsed := self._parser.parse_if_routine(cells, self._stamps)):
            return None
        (rows, parser), series = parsed, self._series
        if np.any(rows["time"][:, 0] != rows["time"][:, 1]) or self._new_live_probes(rows):
            return None
        if series:
            reader, written = series.reader, rows[series.reader.name]
            if not reader.keeps_unit(written):
                return None
            if self._new_live_slot(cell_voltages.readings(reader.in_volts(written))) is not None:
                return None
            self._take_cells(series, rows)
        self._parser = parser
        return rows

    def _take_cells(self, series: SeriesCells, rows: dict[str, Array]) -> Array:
        """Add `cells` to the rows, and their sum as the voltage if no column has that. Return every slot's volts."""
        slots_v = cell_voltages.readings(series.reader.scaled(rows.pop(series.reader.name)))
        cells_v = np.ascontiguousarray(slots_v[:, series.slots])  # so that a row is summed as it is alone
        if "voltage" not in self._parser.columns:
            rows["voltage"] = cell_voltages.total(cells_v)
        if len(series.slots) > 1:
            rows["cells"] = cells_v
        return slots_v

    def _new_live_slot(self, slots_v: Array) -> int | None:
        """Find a slot that is yet to be warned of: in each row, that is the first unused one with a reading."""
        if not self._series or not (unused := list(self._series.unused)):
            return None
        is_read = np.isfinite(slots_v[:, unused])
        firsts = {unused[place] for place in is_read[is_read.any(axis=1)].argmax(axis=1).tolist()}
        return min(firsts - self._warned_slots, default=None)

    def _new_live_probes(self, rows: dict[str, Array]) -> set[str]:
        dead = {name: column for name, column in self._parser.probes.items() if name not in self._live}
        return {name for name, column in dead.items() if conversion.has_temperature(rows[name], column.unit).any()}

    def _batch(self, rows: dict[str, Array]) -> Batch:
        assert self._stamps
        time_s, current_a = rows["time"][:, 0], self._factor * self._false_currents.removed(rows["current"])
        if self._stamps.is_dated:
            time_s = np.array([self._from_date(date_s) for date_s in time_s.tolist()])
        if self._parser.maker is not vendors.CLEAN and "state" in rows and "charge_current" not in rows:
            current_a = np.where(rows["state"] > 0, np.abs(current_a), current_a)
        temperature_c = rows[min(self._live)] if self._live else np.full(len(time_s), np.nan)
        ambient_c = rows.get("ambient", np.full(len(time_s), np.nan))
        return Batch(time_s, current_a, rows["voltage"], temperature_c, ambient_c, rows.get("cells"))

    def _judge(self) -> None:
        """Warn where a file of these rows would have been read otherwise. The rows answered cannot be taken back."""
        assert self._stamps
        stamps, parser, remarks = self._stamps, self._parser, self._remarks
        blocks, rows = zip(*self._early, strict=True)
        block = {name: np.concatenate([row[name] for row in rows]) for name in rows[-1]}
        block["time"] = block["time"][:, 0]
        try:
            best = self._survey.clocks(*(early := joined(blocks)))[0]
            choice = Survey(parser).choice(best, early)
            conversion.find_false_currents(parser, block, Remarks())
        except InputError as error:  # a clock that stands still may yet start
            remarks.warn(str(error))
            return
        if (best.column, best.unit_s, best.day_0) != (stamps.column, stamps.unit_s, stamps.day_0):
            said = f"the time is read from {stamps.describe()}, but the rows speak for {best.describe()}"
            remarks.warn(f"{said}; give --time-column and {time_column.FLAG}")
        else:
            clock_check = ClockCheck(best)
            clock_check.take(block["time"], block["line"])
            clock_check.warn(remarks)
        if choice.signs or ("charge_current" in choice.columns and "charge_current" not in parser.columns):
            remarks.warn("the current has one sign, and another column has the rest; give it as a file to convert")
            return
        for quantity, column in choice.columns.items():
            read = parser.as_read(parser.columns[quantity])
            if (column.index, column.unit) != (read.index, read.unit):
                flags = f"{aliases.flag(quantity)} {column.index + 1} {aliases.flag(quantity, 'unit')}"
                said = f"the {quantity} is read from {read.label!r}, {labels.describe_unit(quantity, read.unit)}"
                remarks.warn(f"{said}, but the rows speak for {flags} {labels.symbol(quantity, column.unit)}")
        if choice.warning:
            remarks.warn(choice.warning)
        if polls.alternate(block["current"], block["voltage"]):
            remarks.warn("a pipe does not join a current and a voltage on rows of their own; give it as a file")
        factor, _ = sign.settle(block, parser.hints.current_sign, parser.maker, remarks, may_overrule=False)
        if isinstance(factor, sign.Directions):
            factor.of(block)  # for its warning


def _check_no_rivals(parser: Parser) -> None:
    """Refuse columns that only later rows could choose among. A maker's own current comes before its others."""
    for quantity, rivals in parser.rivals.items():
        if quantity == "voltage" or parser.maker not in vendors.MAKERS:
            raise aliases.undecided(quantity, [column.label for column in rivals])


def _first_series(parser: Parser, row: dict[str, Array]) -> SeriesCells | None:
    """Find the pack's cells in the first row. From here on, the parser reads no other group of columns."""
    series = take_series(parser, dict(row), is_first_row=True)
    may_be_pack = not series and not row["voltage"][0] <= USUAL_V[1]
    for name, reader in parser.readers.items():
        if may_be_pack and reader.group.clarity < Clarity.VAGUE and not (row[name] > 0).any():
            said = f"the first row has no reading in {reader.group}"
            parser.remarks.warn(f"{said}, so the cells are not counted, and not read")
    parser.readers = {name: reader for name, reader in parser.readers.items() if series and reader is series.reader}
    return series
