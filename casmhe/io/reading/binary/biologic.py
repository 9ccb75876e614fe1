"""BioLogic's .mpr, through galvani."""

from datetime import UTC
from pathlib import Path
from typing import Any

import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading.binary.recording import Recording
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks

UNITS = ("s", "V", "mA", "°C")  # each name ends with a slash and its unit
CURRENTS = ("I/mA", "<I>/mA")
VOLTAGES = ("Ewe-Ece/V", "Ewe/V", "<Ewe>/V")  # with a reference electrode, only the first is the cell's
CONSTANT_CURRENT, REST = 1, 3  # a row's mode


def read(path: Path, hints: Hints, remarks: Remarks) -> list[Recording]:
    mpr = _load(path)
    if not len(mpr.data):
        raise InputError("it has no records; check the file")
    cell = Recording("the records", {"time": "time/s"})
    for label in mpr.data.dtype.names:
        if (unit := label.rpartition("/")[2]) in UNITS:
            cell.add(label, mpr.data[label], unit)
    columns = cell.columns
    for working, counter in (("Ewe/V", "Ece/V"), ("<Ewe>/V", "<Ece>/V")):
        if working in columns and counter in columns and VOLTAGES[0] not in columns:
            cell.add(VOLTAGES[0], columns[working] - columns[counter], "V")
    if not columns.keys() & CURRENTS and "current" not in hints.columns:
        cell.add(CURRENTS[1], _mean_current_ma(mpr, remarks), "mA")
    for quantity, known in (("current", CURRENTS), ("voltage", VOLTAGES)):
        if label := next((label for label in known if label in columns), None):
            cell.named[quantity] = label
    if start := getattr(mpr, "timestamp", None):
        cell.add_dates(start.replace(tzinfo=UTC).timestamp(), columns["time/s"])
    return [cell]


def _load(path: Path) -> Any:
    """Load the file, also where galvani gives up over its dates, which it reads after the records."""
    from galvani.BioLogic import MPRfile

    mpr = MPRfile.__new__(MPRfile)
    with path.open("rb") as file:
        try:
            mpr.__init__(file)
        except ValueError:
            if not hasattr(mpr, "npts"):
                raise
    return mpr


def _mean_current_ma(mpr: Any, remarks: Remarks) -> Array:
    """Work out the current as EC-Lab does for its export. Cycling techniques store only each row's charge."""
    records, labels = mpr.data, mpr.data.dtype.names
    mode = mpr.get_flag("mode") if "mode" in mpr.flags_dict else np.zeros(len(records))
    current_ma = np.where(mode == REST, 0, np.nan)
    if control := next((label for label in ("control/mA", "control/V/mA") if label in labels), None):
        current_ma = np.where(mode == CONSTANT_CURRENT, records[control], current_ma)
    step_s = np.diff(records["time/s"], prepend=np.inf)
    if source := next((label for label in ("dq/mA.h", "dQ/mA.h", "(Q-Qo)/mA.h") if label in labels), None):
        charge_mah = np.diff(records[source], prepend=0) if source.startswith("(Q") else records[source]
        np.divide(3600 * charge_mah, step_s, out=current_ma, where=step_s > 0)
    if np.isnan(current_ma).all():
        raise InputError("no current was measured: it has neither a current nor a charge; give a file that has one")
    remarks.notes.append(f"current: the file has none, so it is worked out from {source or control or 'mode'!r}")
    return current_ma
