"""From a whole table to a log: each reading is held against the data, and stated."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from casmhe.battery.log import Log, clock_restarts
from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading import cell_voltages, counting, families, labels, makers, names, probes, sign, timing
from casmhe.io.reading.cell_voltages import Voltmeter
from casmhe.io.reading.counting import Series
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.names import Column
from casmhe.io.reading.parser import Parser
from casmhe.io.reading.remarks import Remarks, listed
from casmhe.io.reading.stamps import Stamps, clock_changes, is_newest_first, one_clock
from casmhe.io.reading.surveying import Survey
from casmhe.io.reading.table import BLOCK_ROWS, Table

SURVEYED_ROWS = 5000  # from these, the column of time and its unit are chosen
_NO_ROWS = "it has no rows with a readable time; check the file, or give --time-column"


def assemble(table: Table, hints: Hints, name: str, remarks: Remarks) -> Log:
    parser, stamps, block, said = _parse_with_best_clock(table, hints, with_cells=True)
    meters, series = parser.meters.values(), take_series(parser, block, hints)
    if not series and parser.counts_on_cells:
        parser, stamps, block, said = _parse_with_best_clock(table, hints, with_cells=False)
    remarks.notes += said.notes
    for warning in said.doubts:
        remarks.warn(warning)
    _check_numbers(parser, block, series)
    warn_of_time(stamps, block, remarks)
    remarks.notes.append(f"time_s: {stamps.describe()}")
    used: dict[str, Column] = {quantity: parser.as_read(column) for quantity, column in parser.columns.items()}
    live_probe, dead_probes = _keep_temperature(parser, block, remarks)
    if live_probe:
        used["temperature"] = live_probe
    summed = series if np.isnan(block["voltage"]).all() else None
    if summed:
        used.pop("voltage", None)
        # Without the cells that never read, so that there is a voltage to tell the current's sign.
        block["voltage"] = cell_voltages.total(summed.cells_v[:, np.isfinite(summed.cells_v).any(axis=0)])
    elif _is_in_millivolts(parser, block, hints):
        remarks.notes.append(f"unit: column {used['voltage'].label!r} holds thousands, so they are mV")
        block["voltage"], used["voltage"] = block["voltage"] / 1000, replace(used["voltage"], unit="mv")
    if not used["current"].unit and (doubt := probes.doubt_of_amperes(block["current"], block["voltage"])):
        remarks.warn(doubt)
    if "state" in hints.columns and not block["state"].any():
        remarks.warn(f"column {hints.columns['state']!r} has no known word for charge or discharge; write C and D")
    factor, reason = sign.settle(block, hints.current_sign, parser.maker, remarks)
    block["current"] = block["current"] * factor + 0.0
    _keep_counter(block, factor, parser.maker)
    if summed:
        block["voltage"] = _sum_of(summed, remarks)

    for quantity in (quantity for quantity in block if quantity in parser.flaws):
        remarks.warn(parser.flaws[quantity])
    remarks.notes += [_describe(q, used[q]) for q in names.CLEAN if q in used and q in block]
    cells = _cell_columns(series, meters, remarks)
    probes.list_unused(table, [stamps.column, *used.values(), *dead_probes], remarks)
    origin_s = float(block["time"][0]) if stamps.is_dated else None
    if origin_s is not None:
        block["time"] = np.round(block["time"] - origin_s, 6)
    clean = {clean: block[quantity] for quantity, clean in names.CLEAN.items() if quantity in block}
    truth = {label: column for label, column in block.items() if names.is_truth(label)}
    notes = (f"format: {parser.maker.name}", *remarks.notes, f"sign: {reason}")
    return Log(clean | cells | truth, name, notes, origin_s)


def take_series(parser: Parser, block: dict[str, Array], hints: Hints, *, is_first_row: bool = False) -> Series | None:
    """Take the families out of the block, and give the one that is the pack's cells."""
    if not parser.meters:
        return None
    voltage = parser.columns.get("voltage")
    pack_v = block["voltage"] / (1000 if voltage and _is_in_millivolts(parser, block, hints) else 1)
    pack = counting.Pack(pack_v, voltage.label if voltage else None, parser.columns["current"].label, is_first_row)
    return counting.best_series({meter: block.pop(name) for name, meter in parser.meters.items()}, pack)


def warn_of_time(stamps: Stamps, block: dict[str, Array], remarks: Remarks) -> None:
    time_s, lines = block["time"], block["line"]
    if stamps.doubt:
        remarks.warn(stamps.doubt)
    moves_s = np.diff(np.unique(time_s))
    if len(time_s) > 3 * (len(moves_s) + 1) and moves_s.size and np.median(moves_s) >= 60:
        said = f"the time advances in only {len(moves_s)} of {len(time_s)} rows"
        remarks.warn(f"{said}; if the file has a finer one, name it with --time-column")
    changes = clock_changes(stamps, time_s)
    for row in changes:
        moved = "skips" if time_s[row] > time_s[row - 1] else "repeats"
        said = f"the time {moved} an hour at line {lines[row]}, as at a change of the clocks for daylight saving"
        remarks.warn(f"{said}; it is read as written, so give times in UTC or with their zone")
    behind = clock_restarts(time_s)  # each row until the clock has caught up
    if restarts := [row for row in behind[np.diff(behind, prepend=-2) > 1] if row not in changes]:
        remarks.warn(f"the clock restarts at line {lines[restarts[0]]}; estimate joins the parts, fit refuses them")


def _parse_with_best_clock(
    table: Table, hints: Hints, *, with_cells: bool
) -> tuple[Parser, Stamps, dict[str, Array], Remarks]:
    """A column may keep good time through the first rows and restart later, so the next best is then tried."""
    survey = Survey(table, hints, Parser(table, hints, Remarks(), with_cells=with_cells))
    if not (first_rows := next(table.blocks(survey.wanted(), SURVEYED_ROWS), None)):
        raise InputError(_NO_ROWS)
    attempts = []
    for stamps in survey.clocks(*first_rows):
        parser = Parser(table, hints, said := Remarks(), with_cells=with_cells)
        try:
            attempts.append((parser, stamps, _parse(table, parser, stamps, said), said))
        except InputError:
            if not attempts:
                raise
            continue
        if not timing.is_broken(stamps, attempts[-1][2]["time"]):
            del attempts[:-1]
            break
    return attempts[0]


def _parse(table: Table, parser: Parser, stamps: Stamps, remarks: Remarks) -> dict[str, Array]:
    parts = [parser.parse(*cells, stamps) for cells in table.blocks(parser.wanted(stamps), BLOCK_ROWS)]
    block = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    if not len(block["line"]):
        raise InputError(_NO_ROWS)
    block["time"], order = one_clock(block["time"], stamps.kind)
    if order:
        remarks.notes.append(f"dates: {order}")
    if is_newest_first(block["time"]):
        remarks.warn("its rows run from the newest to the oldest; reading them in reverse")
        block = {name: column[::-1].copy() for name, column in block.items()}
    return block


def _check_numbers(parser: Parser, block: dict[str, Array], series: Series | None) -> None:
    for quantity in ("current",) if series else ("current", "voltage"):
        if len(block["line"]) >= 20 and np.isnan(block[quantity]).all():
            raise InputError(f"column {parser.columns[quantity].label!r} has no numbers; give --{quantity}-column")


def _is_in_millivolts(parser: Parser, block: dict[str, Array], hints: Hints) -> bool:
    is_settled = "voltage" in hints.units or parser.maker is makers.CLEAN
    return not is_settled and probes.is_in_millivolts(block["voltage"], parser.as_read(parser.columns["voltage"]).unit)


def _sum_of(series: Series, remarks: Remarks) -> Array:
    remarks.notes.append("voltage_v: the sum of the cells, since the log has no voltage of the pack")
    total_v = cell_voltages.total(series.cells_v)
    if np.isnan(total_v).all():
        remarks.warn("no row has every cell's voltage, so their sum is missing throughout; give --voltage-column")
    return total_v


def _cell_columns(series: Series | None, meters: Iterable[Voltmeter], remarks: Remarks) -> dict[str, Array]:
    cells = {}
    if series and len(series.slots) > 1:
        remarks.notes += series.notes()
        cells = {families.clean_name(number): column.copy() for number, column in enumerate(series.cells_v.T, 1)}
    if others := [str(meter.family) for meter in meters if not (series and cells and meter is series.meter)]:
        remarks.notes.append(f"not taken for the cells' voltages: {listed(others)}")
    return cells


def _keep_temperature(parser: Parser, block: dict[str, Array], remarks: Remarks) -> tuple[Column | None, list[Column]]:
    """Put the best live probe in the place of them all. Gives its column, and those of the dead ones before it."""
    readings, dead = {name: block.pop(name) for name in parser.probes}, list[Column]()
    for name, column in parser.probes.items():
        if live := probes.as_temperature(parser.as_read(column), readings[name], parser.maker, remarks):
            with_unit, block["temperature"] = live
            if name in parser.flaws:
                remarks.warn(parser.flaws[name])
            return with_unit, dead
        dead.append(column)
    return None, dead


def _keep_counter(block: dict[str, Array], factor: Array | int, maker: makers.Format) -> None:
    """A tester's counter is kept if it follows the current, without being reset at each step."""
    if (counter := block.pop("ah", None)) is None or not isinstance(factor, int):
        return
    if maker is makers.CLEAN:
        is_net = np.isfinite(counter).any()
    else:
        dt_s, counted = np.diff(block["time"]).clip(0), factor * np.diff(counter)
        drawn = np.nan_to_num(block["current"][1:]) * dt_s / 3600
        misses = np.abs(counted - drawn)[dt_s < 600]
        is_net = misses.sum() <= 0.2 * np.abs(drawn).sum() and misses.max(initial=0) <= 0.05 * np.ptp(counter)
    if is_net:
        start_ah = counter[0] if maker in makers.MAKERS else 0  # a tester counts across its files
        block["ah"] = factor * (counter - start_ah) + 0.0


def _describe(quantity: str, column: Column) -> str:
    return f"{names.CLEAN[quantity]}: column {column.label!r}, {labels.describe_unit(quantity, column.unit)}"
