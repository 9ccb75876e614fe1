"""Make a table of a history, which has one reading a line and writes a sensor's value only when it changes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading import families, makers, names, table, timing, values
from casmhe.io.reading.devices import battery_sensors
from casmhe.io.reading.headers import NoHeader
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.names import History
from casmhe.io.reading.remarks import Remarks
from casmhe.io.reading.sources import MAX_ROWS, MAX_SHEET_CELLS, check_size
from casmhe.io.reading.stamps import Stamps
from casmhe.io.reading.table import Table

ONE_POLL = 0.2  # of the usual interval: readings nearer than this come from one poll
LONGEST_POLL_S = 45  # if readings are rarer than this, it is because they did not change
_OFFLINE = re.compile("unavailable|unknown", re.IGNORECASE)


def widened(long: Table, layout: History, hints: Hints, remarks: Remarks) -> Table:
    """A column for each sensor, and a row for each time at which the current or the voltage changes."""
    wanted = [index for index in astuple(layout) if index is not None]
    check_size(long.rows, MAX_ROWS, "rows")
    if not (blocks := list(long.blocks(wanted, table.BLOCK_ROWS))):
        raise InputError("it has no rows; check the file")
    lines, cells = table.joined(blocks)
    (column,) = names.find_columns(long.header, {"time": long.header[layout.time]})["time"]
    stamps = Stamps(column, None)  # numbers stay as they are, for the parser to give them a unit
    time = timing.sampled(stamps, stamps.read(lines, cells, values.decimal_mark(cells[layout.time][:1000]))[0]).values
    readings = np.array(["" if _OFFLINE.fullmatch(str(cell)) else cell for cell in cells[layout.value]], dtype=object)
    if any(values.is_number(readings[i]) for i in np.flatnonzero(np.isnan(time))):
        remarks.warn("some readings have no readable time, and are left out")
    sensors = _rows_by_sensor(cells, layout, time)
    own, named = battery_sensors(list(sensors), {q: label for q, label in hints.columns.items() if q != "time"})
    named = {**hints.columns, **named}
    found = names.find_columns([column.label, *own], named)
    if not names.has_all(found, named):
        raise NoHeader([column.label, *own], named)
    of_cells = [channel.label for family in families.find(own) for channel in family.channels]
    voltages = [c.label for c in names.of_pack([column.label, *own], found["voltage"])[:1]] or of_cells
    current = found["current"][0].label
    if not {current, *voltages} <= sensors.keys():
        raise InputError("name sensors, not columns, with --current-column and --voltage-column")
    row_times = _row_times([time[sensors[s]] for s in (current, *voltages)], 1 / _unit_s(stamps, time, hints))
    useful = {c.label for columns in found.values() for c in columns} & set(sensors)
    if voltages is of_cells or len(row_times) * len({*useful, *of_cells}) <= MAX_SHEET_CELLS:
        useful.update(of_cells)
    elif of_cells:
        useful = useful.difference(of_cells).union(voltages)
        remarks.warn("the cells' voltages are left out, since the history is too long; split it to keep them")
    check_size(len(row_times) * len(useful), MAX_SHEET_CELLS, "cells")
    wide: dict[str, Any] = {column.label: _as_column(row_times, stamps)}
    for sensor, rows in sensors.items():
        if sensor in useful:
            latest = np.searchsorted(time[rows], row_times, side="right") - 1
            wide[sensor] = np.where(latest >= 0, readings[rows][latest], "")
    remarks.notes.append("layout: one reading a line, each held until it changes")
    unused = [sensor for sensor in sensors if sensor not in useful]
    return replace(table.from_columns(long.name, wide, misfits=unused), named=named)


def _rows_by_sensor(cells: Mapping[int, Any], layout: History, time: Array) -> dict[str, Any]:
    """Each in order of time, under a label that ends with its unit if the history has units."""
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


def _unit_s(stamps: Stamps, time: Array, hints: Hints) -> float:
    """Of the times as they were read."""
    if stamps.kind != "number":
        return 1
    trial = replace(stamps, unit=hints.units.get("time") or stamps.column.unit)
    if not trial.unit:
        timing.settle_unit(timing.Sample(trial, np.unique(time)), [], [], makers.UNKNOWN)
    return trial.unit_s


def _row_times(by_sensor: Sequence[Array], second: float) -> Array:
    """From the times of the current, and then those of the voltage or of each cell."""
    current_times = by_sensor[0]
    intervals = [np.diff(np.unique(times)) for times in by_sensor]
    poll = min([LONGEST_POLL_S * second, *(np.median(steps) for steps in intervals if steps.size)])
    moment = min(ONE_POLL * poll, second)
    times = np.unique(np.concatenate(by_sensor))
    times = times[np.diff(times, append=np.inf) > moment]
    # A row's current counts for the time before it, so a change after a silence needs a row with the old value first.
    late = times[np.diff(times, prepend=times[0]) > 2 * poll]
    new, old = (np.searchsorted(current_times, at, side="right") for at in (late, late - moment))
    return np.union1d(times, late[new > old] - moment)


def _as_column(seconds: Array, stamps: Stamps) -> Any:
    if stamps.kind == "number":
        return seconds
    return np.round(1e6 * seconds).astype("int64").astype("datetime64[us]" if stamps.is_dated else "timedelta64[us]")
