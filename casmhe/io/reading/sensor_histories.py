"""Pivot a sensor history, which has one reading a line and writes a value only when it changes, into a table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Indices
from casmhe.io.reading import aliases, cell_columns, polls, table, time_column, values, vendors, witnesses
from casmhe.io.reading.aliases import HistoryColumns
from casmhe.io.reading.headers import NoHeader
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.size_limits import MAX_ROWS, MAX_SHEET_CELLS, check_size
from casmhe.io.reading.table import Table
from casmhe.io.reading.timestamps import Stamps
from casmhe.io.reading.values import Cells

_OFFLINE = re.compile("unavailable|unknown", re.IGNORECASE)


@dataclass(frozen=True)
class Device:
    """The sensors of one device, whose names start alike, as in `sensor.jk_bms_current`."""

    prefix: str
    sensors: dict[str, str]  # its current and its voltage


def battery_sensors(sensors: Sequence[str], named: Mapping[str, str]) -> tuple[list[str], dict[str, str]]:
    """List the sensors that may be the battery's, and name its current and voltage if a device has both."""
    given = {q: sensors[found[0].index] for q, found in aliases.find_columns(sensors, named).items() if q in named}
    every = _devices(sensors)
    devices = [d for d in every if all(given.get(q, s) == s for q, s in d.sensors.items())]
    if not devices:
        return list(sensors), {}
    # A solar panel has a current and a voltage too, but the whole name tells.
    likely = aliases.candidates([device.sensors["current"] for device in devices], "current")
    likely = [column for column in likely if aliases.is_plain(column, "current")] or likely
    best = [devices[column.index] for column in likely] or devices
    if len(best) > 1:
        raise aliases.undecided("current", [device.sensors["current"] for device in best])
    own = [sensor for sensor in sensors if sensor.startswith(best[0].prefix) or sensor in given.values()]
    if not aliases.candidates(own, "temperature"):  # a thermometer may be a device of its own
        own += [c.label for c in aliases.candidates(sensors, "temperature") if aliases.BATTERY_LABEL.fits(c.label)]
    if not cell_columns.find(own):  # and so may the monitor of the cells, unless it is another battery's
        others = tuple(device.prefix for device in every if device != best[0])
        free = [sensor for sensor in sensors if sensor not in own and not sensor.startswith(others)]
        if len(cells := cell_columns.find(free)) == 1:
            own += [channel.label for channel in cells[0].channels]
    return own, best[0].sensors


def _devices(sensors: Sequence[str]) -> list[Device]:
    """Find each prefix that the plain names of a current and a voltage follow; the shortest for each current."""
    prefixes = {sensor[: match.end()] for sensor in sensors for match in re.finditer(r"^|[_./\s]", sensor)}
    found: dict[str, Device] = {}
    cells = {channel.label for group in cell_columns.find(sensors) for channel in group.channels}
    sensors = [sensor for sensor in sensors if sensor not in cells]
    for prefix in sorted(prefixes, key=lambda prefix: (len(prefix), prefix)):
        rests = [sensor.removeprefix(prefix) for sensor in sensors if sensor.startswith(prefix)]
        first = {q: column for q in ("current", "voltage") for column in aliases.candidates(rests, q)[:1]}
        best = {q: column for q, column in first.items() if aliases.is_plain(column, q)}
        if len(best) == 2:
            device = Device(prefix, {quantity: prefix + column.label for quantity, column in best.items()})
            found.setdefault(device.sensors["current"], device)
    return list(found.values())


def pivot(long: Table, layout: HistoryColumns, hints: Hints, remarks: Remarks) -> Table:
    """Return a table with a column for each sensor, and a row for each change of the current or the voltage."""
    wanted = [index for index in astuple(layout) if index is not None]
    check_size(long.rows, MAX_ROWS, "rows")
    if not (blocks := list(long.blocks(wanted, table.BLOCK_ROWS))):
        raise InputError("it has no rows; check the file")
    lines, cells = table.joined(blocks)
    (column,) = aliases.find_columns(long.header, {"time": long.header[layout.time]})["time"]
    # Numbers stay as they are, for the parser to give them a unit.
    stamps = Stamps(column, None, form=hints.time_format)
    as_read, _ = stamps.read(lines, cells, values.decimal_mark(cells[layout.time][:1000]))
    time = time_column.sampled(stamps, as_read).values
    readings = np.array(["" if _OFFLINE.fullmatch(str(cell)) else cell for cell in cells[layout.value]], dtype=object)
    if any(values.is_number(readings[i]) for i in np.flatnonzero(np.isnan(time))):
        remarks.warn("some readings have no readable time, and are left out")
    sensors = _rows_by_sensor(cells, layout, time)
    if layout.unit is not None:
        _add_changing_units(readings, cells[layout.unit], sensors)
    own, named = battery_sensors(list(sensors), {q: label for q, label in hints.columns.items() if q != "time"})
    if any(aliases.is_number(label) and label not in sensors for q, label in hints.columns.items() if q != "time"):
        raise InputError("it has one reading a line; name its sensors, not the columns' numbers")
    named = {**hints.columns, **named, "time": column.label}
    found = aliases.find_columns([column.label, *own], named)
    if not aliases.has_all(found, named):
        raise NoHeader([column.label, *own], named)
    of_cells = [channel.label for group in cell_columns.find(own) for channel in group.channels]
    voltages = [c.label for c in aliases.of_pack([column.label, *own], found["voltage"])[:1]] or of_cells
    current = found["current"][0].label
    if not {current, *voltages} <= sensors.keys():
        raise InputError("name sensors, not columns, with --current-column and --voltage-column")
    rivals = [] if voltages is of_cells or "voltage" in hints.columns else aliases.other_voltages(own, voltages[0])
    polled = [sensors[s] for s in (current, *voltages, *(column.label for column in rivals))]
    only_changes = not any(np.any(readings[rows[1:]] == readings[rows[:-1]]) for rows in polled)
    row_times = polls.row_times([time[r] for r in polled], 1 / _unit_s(stamps, time, hints), only_changes=only_changes)
    heard = [column for _, column in witnesses.columns(own)]
    useful = {c.label for columns in (*found.values(), rivals, heard) for c in columns} & set(sensors)
    if voltages is of_cells or len(row_times) * len({*useful, *of_cells}) <= MAX_SHEET_CELLS:
        useful.update(of_cells)
    elif of_cells:
        useful = useful.difference(of_cells).union(voltages)
        remarks.warn("the cells' voltages are left out, since the history is too long; split it to keep them")
    check_size(len(row_times) * len(useful), MAX_SHEET_CELLS, "cells")
    wide = {column.label: _as_column(row_times, stamps)}
    for sensor, rows in sensors.items():
        if sensor in useful:
            latest = np.searchsorted(time[rows], row_times, side="right") - 1
            wide[sensor] = np.where(latest >= 0, readings[rows][latest], "")
    remarks.notes.append("layout: one reading a line, each held until it changes")
    unused = [sensor for sensor in sensors if sensor not in useful]
    return replace(table.from_columns(long.name, wide, other_columns=unused), named=named)


def _rows_by_sensor(cells: Cells, layout: HistoryColumns, time: Array) -> dict[str, Indices]:
    """Group the rows by sensor in order of time, under a label that ends with any unit that the history has."""
    rows: dict[str, list[int]] = {}
    naming = [layout.sensor]
    if layout.device is not None and len(set(cells[layout.device])) > 1:
        naming.insert(0, layout.device)
    for row in np.argsort(time, kind="stable")[: np.isfinite(time).sum()].tolist():
        rows.setdefault(" ".join(word for i in naming for word in str(cells[i][row]).split()), []).append(row)

    def label(sensor: str) -> str:
        units = () if layout.unit is None else (cells[layout.unit][row] for row in rows[sensor])
        unit = next((str(cell).strip() for cell in units if not values.is_missing(cell)), "")
        return f"{sensor} ({unit})" if unit else sensor

    return {label(sensor): np.array(rows[sensor]) for sensor in sorted(rows)}


def _add_changing_units(readings: NDArray[np.object_], units: Any, sensors: Mapping[str, Indices]) -> None:
    """Write its unit after each reading of a sensor that has several, as when a logger changes its range."""
    for rows in sensors.values():
        if len({str(units[row]).strip() for row in rows} - {""}) > 1:
            readings[rows] = [f"{readings[row]} {units[row]}".strip() if readings[row] != "" else "" for row in rows]


def _unit_s(stamps: Stamps, time: Array, hints: Hints) -> float:
    if stamps.kind != "number":
        return 1
    trial = replace(stamps, unit=hints.units.get("time") or stamps.column.unit)
    if not trial.unit:
        time_column.settle_unit(time_column.Sample(trial, np.unique(time)), [], vendors.UNKNOWN)
    return trial.unit_s


def _as_column(seconds: Array, stamps: Stamps) -> NDArray[np.generic]:
    if stamps.kind == "number":
        return seconds
    return np.round(1e6 * seconds).astype("int64").astype("datetime64[us]" if stamps.is_dated else "timedelta64[us]")
