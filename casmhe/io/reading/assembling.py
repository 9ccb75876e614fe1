"""From a whole table to a log: each reading is held against the data, and stated."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from casmhe.cell.log import Log
from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading import cell_voltages, counting, labels, makers, names, probes, sign
from casmhe.io.reading.cell_voltages import Voltmeter
from casmhe.io.reading.conversion import Conversion, Probe
from casmhe.io.reading.counting import Series
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.names import Column
from casmhe.io.reading.parser import Parser
from casmhe.io.reading.remarks import Remarks, listed
from casmhe.io.reading.scanning import NO_ROWS, Scan, scan_whole
from casmhe.io.reading.stamps import Stamps
from casmhe.io.reading.surveying import Survey
from casmhe.io.reading.table import Table

SURVEYED_ROWS = 5000  # from these, the column of time and its unit are chosen
Scanning: TypeAlias = Callable[[Table, Parser, Stamps, Remarks], Scan]


def assemble(table: Table, hints: Hints, name: str, remarks: Remarks) -> Log:
    scan = best_scan(table, hints, scan_whole)
    return judge(scan, table, hints, name, remarks).log(scan.block)


def best_scan(table: Table, hints: Hints, scanning: Scanning) -> Scan:
    """The voltage is chosen anew if what looked like cells proves to be none."""
    scan = _scan_with_best_clock(table, hints, scanning, with_cells=True)
    if scan.parser.counts_on_cells and not take_series(scan.parser, dict(scan.block), hints):
        refused = scan.parser.meters.values()
        return replace(_scan_with_best_clock(table, hints, scanning, with_cells=False), refused=list(refused))
    return scan


def judge(scan: Scan, table: Table, hints: Hints, name: str, remarks: Remarks) -> Conversion:
    """Settle how the rows are to be converted, and say so."""
    parser, stamps, block = scan.parser, scan.stamps, dict(scan.block)
    series = take_series(parser, block, hints)
    remarks.notes += scan.remarks.notes
    for warning in scan.remarks.doubts:
        remarks.warn(warning)
    _check_numbers(parser, block, series)
    scan.chronology.warn(remarks)
    remarks.notes.append(f"time_s: {stamps.describe()}")
    used: dict[str, Column] = {quantity: parser.as_read(column) for quantity, column in parser.columns.items()}
    probe, dead_probes = _live_probe(parser, block, remarks)
    if probe:
        used["temperature"] = probe.column
    summed = series if np.isnan(block["voltage"]).all() else None
    is_in_millivolts = not summed and _is_in_millivolts(parser, block, hints)
    if summed:
        used.pop("voltage", None)
        # Without the cells that never read, so that there is a voltage to tell the current's sign.
        block["voltage"] = cell_voltages.total(summed.cells_v[:, np.isfinite(summed.cells_v).any(axis=0)])
    elif is_in_millivolts:
        remarks.notes.append(f"unit: column {used['voltage'].label!r} holds thousands, so they are mV")
        block["voltage"], used["voltage"] = block["voltage"] / 1000, replace(used["voltage"], unit="mv")
    if not used["current"].unit and (doubt := probes.doubt_of_amperes(block["current"], block["voltage"])):
        remarks.warn(doubt)
    if "state" in hints.columns and not block["state"].any():
        remarks.warn(f"column {hints.columns['state']!r} has no known word for charge or discharge; write C and D")
    factor, reason = sign.settle(block, hints.current_sign, parser.maker, remarks)
    counter_start_ah = _counter_start_ah(scan) if isinstance(factor, int) else None
    if summed:
        _note_sum(summed, remarks)

    left_out = {*parser.probes, *(["ah"] if counter_start_ah is None else [])}
    for quantity in (quantity for quantity in block if quantity in parser.flaws and quantity not in left_out):
        remarks.warn(parser.flaws[quantity])
    remarks.notes += [_describe(q, used[q]) for q in names.CLEAN if q in used and q not in left_out]
    _note_cells(series, [*parser.meters.values(), *scan.refused], remarks)
    probes.list_unused(table, [stamps.column, *used.values(), *dead_probes], remarks)
    return Conversion(
        name=name,
        notes=(f"format: {parser.maker.name}", *remarks.notes, f"sign: {reason}"),
        origin_s=float(block["time"][0]) if stamps.is_dated else None,
        sign=factor,
        is_in_millivolts=is_in_millivolts,
        is_summed=bool(summed),
        probe=probe,
        counter_start_ah=counter_start_ah,
        series=series,
    )


def take_series(parser: Parser, block: dict[str, Array], hints: Hints, *, is_first_row: bool = False) -> Series | None:
    """Take the families out of the block, and give the one that is the pack's cells."""
    if not parser.meters:
        return None
    voltage = parser.columns.get("voltage")
    pack_v = block["voltage"] / (1000 if voltage and _is_in_millivolts(parser, block, hints) else 1)
    context = counting.Context(
        pack_v, voltage.label if voltage else None, parser.columns["current"].label, is_first_row
    )
    return counting.best_series({meter: block.pop(name) for name, meter in parser.meters.items()}, context)


def _scan_with_best_clock(table: Table, hints: Hints, scanning: Scanning, *, with_cells: bool) -> Scan:
    """A column may keep good time through the first rows and restart later, so the next best is then tried."""
    survey = Survey(table, hints, Parser(table, hints, Remarks(), with_cells=with_cells))
    if not (first_rows := table.first_rows(survey.wanted(), SURVEYED_ROWS)):
        raise InputError(NO_ROWS)
    first: Scan | None = None
    for stamps in survey.clocks(*first_rows):
        parser = Parser(table, hints, said := Remarks(), with_cells=with_cells)
        try:
            scan = scanning(table, parser, stamps, said)
        except InputError:
            if not first:
                raise
            continue
        if not scan.chronology.is_broken:
            return scan
        first = first or scan
    assert first
    return first


def _check_numbers(parser: Parser, block: dict[str, Array], series: Series | None) -> None:
    for quantity in ("current",) if series else ("current", "voltage"):
        if len(block["line"]) >= 20 and np.isnan(block[quantity]).all():
            raise InputError(f"column {parser.columns[quantity].label!r} has no numbers; give --{quantity}-column")


def _is_in_millivolts(parser: Parser, block: dict[str, Array], hints: Hints) -> bool:
    is_settled = "voltage" in hints.units or parser.maker is makers.CLEAN
    return not is_settled and probes.is_in_millivolts(block["voltage"], parser.as_read(parser.columns["voltage"]).unit)


def _note_sum(series: Series, remarks: Remarks) -> None:
    remarks.notes.append("voltage_v: the sum of the cells, since the log has no voltage of the pack")
    if np.isnan(cell_voltages.total(series.cells_v)).all():
        remarks.warn("no row has every cell's voltage, so their sum is missing throughout; give --voltage-column")


def _note_cells(series: Series | None, meters: Iterable[Voltmeter], remarks: Remarks) -> None:
    taken = None
    if series and len(series.slots) > 1:
        remarks.notes += series.notes()
        taken = series.meter
    if others := [str(meter.family) for meter in meters if meter is not taken]:
        remarks.notes.append(f"not taken for the cells' voltages: {listed(others)}")


def _live_probe(parser: Parser, block: dict[str, Array], remarks: Remarks) -> tuple[Probe | None, list[Column]]:
    """The best one, and the columns of the dead ones before it."""
    dead: list[Column] = []
    for name, column in parser.probes.items():
        if live := probes.as_temperature(parser.as_read(column), block[name], parser.maker, remarks):
            if name in parser.flaws:
                remarks.warn(parser.flaws[name])
            return Probe(name, *live), dead
        dead.append(column)
    return None, dead


def _counter_start_ah(scan: Scan) -> float | None:
    """What is taken off a tester's counter, or None if it is not kept."""
    counter, maker = scan.block.get("ah"), scan.parser.maker
    if counter is None or not (np.isfinite(counter).any() if maker is makers.CLEAN else scan.counter.is_net):
        return None
    return float(counter[0]) if maker in makers.MAKERS else 0  # a tester counts across its files


def _describe(quantity: str, column: Column) -> str:
    return f"{names.CLEAN[quantity]}: column {column.label!r}, {labels.describe_unit(quantity, column.unit)}"
