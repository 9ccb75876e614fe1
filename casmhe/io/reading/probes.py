"""Choose the thermometer, and tell units that a label lacks or has wrong."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casmhe.graph.expressions import Array
from casmhe.io.reading import labels, makers, names, values
from casmhe.io.reading.names import Column
from casmhe.io.reading.remarks import Remarks, listed
from casmhe.io.reading.table import Table

ZERO_C_IN_K = 273.15
MOST_PROBES = 8  # that are read in search of a live one
CELLS_RANGE_C = (-80, 200)  # a median outside it is a logger's code for an open input


def is_reading(temperature_c: Array, unit: str | None) -> Array:
    """A logger with no probe writes nothing, or exactly 0."""
    return np.asarray(np.isfinite(temperature_c) & (temperature_c != labels.converted(0.0, "temperature", unit)))


def is_clean(column: Column, maker: makers.Format) -> bool:
    """A clean log's temperature is taken as it stands."""
    return maker is makers.CLEAN and column.label == names.CLEAN["temperature"]


def as_temperature(
    column: Column, readings: Array, maker: makers.Format, remarks: Remarks
) -> tuple[Column, float] | None:
    """The column with its unit, and what it reads at 0 C; or None and a note, if no probe was connected."""
    middle, zero = values.median(readings), 0.0
    if not column.unit and 200 < middle < 400:
        column, zero = replace(column, unit="k"), ZERO_C_IN_K
        readings, middle = readings - zero, middle - zero
    if np.isnan(middle):
        reads = "nothing"
    elif not is_clean(column, maker) and not is_reading(readings, column.unit).any():
        reads = "0 throughout"
    elif not is_clean(column, maker) and not CELLS_RANGE_C[0] < middle < CELLS_RANGE_C[1]:
        reads = f"about {middle:.0f} C"
    else:
        if not column.unit and middle > 62:
            remarks.warn(f"the temperature is about {middle:.0f}, taken as C; if it is F, give --temperature-unit F")
        return column, zero
    remarks.notes.append(f"no probe: the temperature {column.label!r} reads {reads}")
    return None


def is_in_millivolts(voltage_v: Array, unit: str | None) -> bool:
    """A grid's battery may have 1,500 V, so it takes more to overrule a label than to fill in for one."""
    if not unit:
        return values.median(voltage_v) > 1000
    return labels.UNITS["voltage"][unit] == 1 and values.median(voltage_v) > 2000


def doubt_of_amperes(current: Array, voltage_v: Array) -> str | None:
    """For a current with no unit. The largest cells take some hundred amperes."""
    most = np.fmax.reduce(np.abs(current))
    if most >= 500 and values.median(voltage_v) < 20:
        return f"the current has no unit and reaches {most:.0f}, taken as A; if it is mA, give --current-unit mA"
    return None


def list_unused(table: Table, used: Sequence[Column], remarks: Remarks) -> None:
    taken = {column.index for column in used}
    spare = [label for index, label in enumerate(table.header) if index not in taken] + list(table.misfits)
    for quantity in ("temperature", "current"):
        if alike := [repr(label) for label in spare if names.resembles(label, quantity)]:
            remarks.notes.append(f"not used, but like a {quantity}: {listed(alike)}; choose with --{quantity}-column")
