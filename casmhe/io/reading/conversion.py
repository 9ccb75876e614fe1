"""Convert a table to a log: check each choice of column, unit and sign against the data, state it, and apply it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from casmhe.cell.measured_log import Log
from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading import (
    aliases,
    cell_columns,
    cell_voltages,
    false_currents,
    labels,
    polls,
    sign,
    telematics,
    values,
    vendors,
)
from casmhe.io.reading.aliases import Column
from casmhe.io.reading.cell_voltages import SeriesCells, VoltageReader
from casmhe.io.reading.false_currents import FalseCurrents
from casmhe.io.reading.headers import TOO_WIDE
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks, listed
from casmhe.io.reading.parser import Parser
from casmhe.io.reading.scanning import NO_ROWS, Scan, scan_whole
from casmhe.io.reading.sign import Factor
from casmhe.io.reading.survey import Survey
from casmhe.io.reading.table import Table, sliced
from casmhe.io.reading.time_column import TimeSurvey
from casmhe.io.reading.timestamps import Stamps

ZERO_C_IN_K = 273.15
CELLS_RANGE_C = (-80, 200)  # a median outside it is a logger's code for an open input
SURVEYED_ROWS = 5000  # from these, the column of time and its unit are chosen
Scanning: TypeAlias = Callable[[Parser, Stamps], Scan]


@dataclass(frozen=True)
class Probe:
    name: str  # in a block
    column: Column
    zero: float  # what it reads at 0 C


@dataclass(frozen=True)
class Conversion:
    name: str
    notes: tuple[str, ...]
    origin_s: float | None
    sign: Factor
    false_currents: FalseCurrents
    is_summed: bool  # the voltage is that of the cells together
    probe: Probe | None
    counter_start_ah: float | None  # None if the counter is left out
    series: SeriesCells | None
    telematics_factors: dict[str, float]
    options: Hints

    def log(self, block: dict[str, Array]) -> Log:
        """Convert the rows that follow those converted so far. They have one column of time."""
        time_s = block["time"] if self.origin_s is None else np.round(block["time"] - self.origin_s, 6)
        block = block | {"current": self.false_currents.removed(block["current"])}
        factor = self.sign if isinstance(self.sign, int) else self.sign.of(block)
        found = {"time": time_s, "current": block["current"] * factor + 0.0, "voltage": block["voltage"]}
        if self.probe:
            found["temperature"] = block[self.probe.name] - self.probe.zero
        if "ambient" in block:
            found["ambient"] = block["ambient"]
        if self.counter_start_ah is not None:
            found["ah"] = factor * (block["ah"] - self.counter_start_ah) + 0.0
        cells = {}
        if series := self.series:
            cells_v = cell_voltages.readings(series.reader.in_volts(block[series.reader.name]))[:, series.slots]
            if self.is_summed:
                found["voltage"] = cell_voltages.total(cells_v)
            if len(series.slots) > 1:
                cells = {cell_columns.clean_name(number): column.copy() for number, column in enumerate(cells_v.T, 1)}
        clean = {clean: found[quantity] for quantity, clean in aliases.CLEAN.items() if quantity in found}
        truth = {label: column for label, column in block.items() if aliases.is_truth(label)}
        clean |= {n: telematics.readings(n, block[n], factor) for n, factor in self.telematics_factors.items()}
        return Log(clean | cells | truth, self.name, self.notes, self.origin_s)


def has_temperature(temperature_c: Array, unit: str | None) -> Array:
    """Flag real temperatures. A logger with no probe writes nothing, or exactly 0."""
    return np.asarray(np.isfinite(temperature_c) & (temperature_c != labels.converted(0.0, "temperature", unit)))


def is_clean_probe(column: Column, maker: vendors.Format) -> bool:
    """Tell whether a column is a clean log's temperature, which is taken as it stands."""
    return maker is vendors.CLEAN and column.label == aliases.CLEAN["temperature"]


def as_temperature(name: str, column: Column, readings: Array, maker: vendors.Format, remarks: Remarks) -> Probe | None:
    """Return the column with its unit and its reading at 0 C; or None, with a note, if no probe was connected."""
    middle, zero = values.median(readings), 0.0
    if not column.unit and 200 < middle < 400:
        column, zero = replace(column, unit="k"), ZERO_C_IN_K
        readings, middle = readings - zero, middle - zero
    if np.isnan(middle):
        reads = "nothing"
    elif not is_clean_probe(column, maker) and not has_temperature(readings, column.unit).any():
        reads = "0 throughout"
    elif not is_clean_probe(column, maker) and not CELLS_RANGE_C[0] < middle < CELLS_RANGE_C[1]:
        reads = f"about {middle:.0f} C"
    else:
        if not column.unit and middle > 62:
            remarks.warn(f"the temperature is about {middle:.0f}, taken as C; if it is F, give --temperature-unit F")
        return Probe(name, column, zero)
    remarks.notes.append(f"no probe: the temperature {column.label!r} reads {reads}")
    return None


def find_false_currents(parser: Parser, block: dict[str, Array], remarks: Remarks) -> FalseCurrents:
    """Find the numbers that are no current, and take them out of the block."""
    current_a, found = block["current"], FalseCurrents()
    if parser.maker is not vendors.CLEAN:
        column, has_code = parser.as_read(parser.columns["current"]), parser.maker.marks_unknown
        size = labels.UNITS["current"][column.unit or "a"]
        written = np.round(current_a / size, 9) if size != 1 else current_a
        false_currents.check_measured(written, column.label, has_code=has_code)
        as_written = false_currents.find(written, block["voltage"], has_code=has_code, most=found.above / size)
        found = FalseCurrents(as_written.above * size, as_written.code * size)
        if (is_false := found.among(current_a)).any():
            worst = written[np.where(is_false, np.abs(written), 0).argmax()]
            said = f"the current {worst:g} is no reading, since the voltage does not answer it"
            remarks.warn(f"{said}; it and any like it count as missing")
    block["current"] = found.removed(current_a)
    return found


def check_directions(parser: Parser, block: dict[str, Array]) -> None:
    """Check that a column of one direction has one sign."""
    current = parser.columns["current"]
    if charging := parser.columns.get("charge_current"):
        for name in aliases.BY_DIRECTION:
            least_a = 0.02 * np.fmax.reduce(np.abs(block["current"]))
            if np.any(block[name] > least_a) and np.any(block[name] < -least_a):
                raise aliases.undecided("current", [charging.label, current.label])


def list_unused(table: Table, used: Sequence[Column], remarks: Remarks) -> None:
    if len(table.header) > aliases.MAX_COLUMNS:
        remarks.warn(f"{TOO_WIDE}; export fewer, if any of those matter")
    taken = {column.index for column in used}
    spare = [label for index, label in enumerate(table.header) if index not in taken] + list(table.other_columns)
    for quantity in ("temperature", "current"):
        if alike := [repr(label) for label in spare if aliases.resembles(label, quantity)]:
            remarks.notes.append(f"not used, but like a {quantity}: {listed(alike)}; choose with --{quantity}-column")


def table_to_log(table: Table, hints: Hints, name: str, remarks: Remarks) -> tuple[Log, Hints]:
    """Return the log, and the options that spell out how it was read."""
    scan = best_scan(table, hints, scan_whole)
    conversion = settle_conversion(scan, name, remarks)
    return conversion.log(scan.block), conversion.options


def best_scan(table: Table, hints: Hints, scanning: Scanning) -> Scan:
    """Scan the table; and again with another choice of the voltage, if what looked like cells proves to be none."""
    scan = _scan_with_best_clock(table, hints, scanning, with_cells=True)
    if scan.parser.counts_on_cells and not take_series(scan.parser, dict(scan.block)):
        refused = list(scan.parser.readers.values())
        scan = _scan_with_best_clock(table, hints, scanning, with_cells=False)
        scan.refused = refused
    return scan


@np.errstate(all="ignore")  # a corrupt number may overflow the evidence
def settle_conversion(scan: Scan, name: str, remarks: Remarks) -> Conversion:
    parser, stamps, block = scan.parser, scan.stamps, dict(scan.block)
    hints, series = parser.hints, take_series(parser, block)
    if scan.date_order:
        remarks.notes.append(f"dates: {scan.date_order}")
    for warning in parser.remarks.warnings:
        remarks.warn(warning)
    _check_numbers(parser, block, series)
    scan.clock_check.warn(remarks)
    remarks.notes += parser.table.notes
    remarks.notes.append(f"time_s: {stamps.describe()}")
    used: dict[str, Column] = {quantity: parser.as_read(column) for quantity, column in parser.columns.items()}
    probe, dead_probes = _live_probe(parser, block, remarks)
    if probe:
        used["temperature"] = probe.column
    summed = series if np.isnan(block["voltage"]).all() else None
    if summed:
        used.pop("voltage", None)
        # Without the cells that never read, so that there is a voltage to tell the current's sign.
        block["voltage"] = cell_voltages.total(summed.cells_v[:, np.isfinite(summed.cells_v).any(axis=0)])
    remarks.notes += parser.choice.notes
    if parser.choice.warning:
        remarks.warn(parser.choice.warning)
    found_false = find_false_currents(parser, block, remarks)
    check_directions(parser, block)
    if "state" in hints.columns and not block["state"].any() and not parser.choice.signs:
        remarks.warn(f"column {hints.columns['state']!r} has no known word for charge or discharge; write C and D")
    factor, reason = sign.settle(block, hints.current_sign, parser.maker, remarks)
    counter_start_ah = _counter_start_ah(scan) if isinstance(factor, int) else None
    if summed:
        _note_sum(summed, remarks)

    left_out = {*parser.probes, *(["ah"] if counter_start_ah is None else [])}
    for quantity in (quantity for quantity in block if quantity in parser.flaws and quantity not in left_out):
        remarks.warn(parser.flaws[quantity])
    for q in (q for q in aliases.CLEAN if q in used and q not in left_out):
        less = f" less {used['charge_current'].label!r}" if q == "current" and "charge_current" in used else ""
        remarks.notes.append(
            f"{aliases.CLEAN[q]}: column {used[q].label!r}{less}, {labels.describe_unit(q, used[q].unit)}"
        )
    telematics_factors = telematics.factors(parser.telematics, block)
    remarks.notes += [f"{each}: column {parser.telematics[each].label!r}" for each in telematics_factors]
    _note_cells(series, [*parser.readers.values(), *scan.refused], remarks)
    list_unused(parser.table, [stamps.column, *used.values(), *dead_probes], remarks)
    return Conversion(
        name=name,
        notes=(f"format: {parser.maker.name}", *remarks.notes, f"sign: {reason}"),
        origin_s=float(block["time"][0]) if stamps.is_dated else None,
        sign=factor,
        false_currents=found_false,
        is_summed=bool(summed),
        probe=probe,
        counter_start_ah=counter_start_ah,
        series=series,
        telematics_factors=telematics_factors,
        options=_understood(scan, used, factor),
    )


def _understood(scan: Scan, used: Mapping[str, Column], factor: Factor) -> Hints:
    given, header, stamps = scan.parser.hints, scan.parser.table.header, scan.stamps
    used = {"time": stamps.column} | {quantity: column for quantity, column in used.items() if quantity != "ah"}
    units = {q: labels.symbol(q, column.unit) for q, column in used.items() if q in aliases.CLEAN and q != "time"}
    if stamps.kind == "number" and not stamps.is_dated:
        units["time"] = labels.symbol("time", stamps.unit)
    if charging := used.get("charge_current"):
        if labels.symbol("current", charging.unit) != units["current"]:  # each label states its own
            del units["current"]
        used["discharge_current"] = used.pop("current")
    columns = {q: c.label if c.label and header.count(c.label) == 1 else str(c.index + 1) for q, c in used.items()}
    # The sign of a current that never flowed is not known.
    is_told = "charge_current" not in used and np.any(np.abs(scan.block["current"]) > 0)
    told = sign.name_of(factor) if is_told else None
    return replace(
        given,
        columns=columns | dict(given.columns),
        units=dict(given.units) | units,
        current_sign=given.current_sign or told,
        time_format=stamps.form,
    )


def take_series(parser: Parser, block: dict[str, Array], *, is_first_row: bool = False) -> SeriesCells | None:
    """Take the groups of numbered columns out of the block, and return the one that is the pack's cells."""
    if not parser.readers:
        return None
    voltage = parser.columns.get("voltage")
    label = voltage.label if voltage else None
    context = cell_voltages.Context(block["voltage"], label, parser.columns["current"].label, is_first_row)
    return cell_voltages.best_series({reader: block.pop(name) for name, reader in parser.readers.items()}, context)


def _scan_with_best_clock(table: Table, hints: Hints, scanning: Scanning, *, with_cells: bool) -> Scan:
    """Scan with each likely column of time in turn, since one may keep good time at first and restart later."""
    parser = Parser(table, hints, Remarks(), with_cells=with_cells)
    times, survey = TimeSurvey(parser), Survey(parser)
    if not (first_rows := table.first_rows(sorted({*times.wanted(), *survey.wanted()}), SURVEYED_ROWS)):
        raise InputError(NO_ROWS)
    clocks, (_, early) = times.clocks(*first_rows), sliced(first_rows, slice(polls.JUDGED_ROWS))
    if polls.NOTE not in table.notes and polls.alternate(*parser.current_and_voltage(early)):
        return _scan_with_best_clock(polls.joined(parser, clocks[0]), hints, scanning, with_cells=with_cells)
    first: Scan | None = None
    for stamps in clocks:
        try:
            scan = scanning(parser.fresh_copy(Remarks(), survey.choice(stamps, first_rows)), stamps)
        except InputError:
            if not first:
                raise
            continue
        if not scan.clock_check.is_broken:
            return scan
        first = first or scan
    assert first
    return first


def _check_numbers(parser: Parser, block: dict[str, Array], series: SeriesCells | None) -> None:
    for quantity in ("current",) if series else ("current", "voltage"):
        if len(block["line"]) >= 20 and np.isnan(block[quantity]).all():
            raise InputError(f"column {parser.columns[quantity].label!r} has no numbers; give --{quantity}-column")


def _note_sum(series: SeriesCells, remarks: Remarks) -> None:
    remarks.notes.append("voltage_v: the sum of the cells, since the log has no voltage of the pack")
    if np.isnan(cell_voltages.total(series.cells_v)).all():
        remarks.warn("no row has every cell's voltage, so their sum is missing throughout; give --voltage-column")


def _note_cells(series: SeriesCells | None, readers: Iterable[VoltageReader], remarks: Remarks) -> None:
    taken = None
    if series and len(series.slots) > 1:
        remarks.notes += series.notes()
        taken = series.reader
    if others := [str(reader.group) for reader in readers if reader is not taken]:
        remarks.notes.append(f"not taken for the cells' voltages: {listed(others)}")


def _live_probe(parser: Parser, block: dict[str, Array], remarks: Remarks) -> tuple[Probe | None, list[Column]]:
    """Return the best thermometer that works, and the columns of the dead ones before it."""
    dead: list[Column] = []
    for name, column in parser.probes.items():
        if probe := as_temperature(name, parser.as_read(column), block[name], parser.maker, remarks):
            if name in parser.flaws:
                remarks.warn(parser.flaws[name])
            return probe, dead
        dead.append(column)
    return None, dead


def _counter_start_ah(scan: Scan) -> float | None:
    """Return what is taken off a tester's counter, or None if that is not kept."""
    counter, maker = scan.block.get("ah"), scan.parser.maker
    if counter is None or not (np.isfinite(counter).any() if maker is vendors.CLEAN else scan.counter.is_net):
        return None
    return float(counter[0]) if maker in vendors.MAKERS else 0  # a tester counts across its files
