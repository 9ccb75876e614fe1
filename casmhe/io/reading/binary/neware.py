"""Neware's .nda and .ndax, through fastnda."""

import warnings
from pathlib import Path

import numpy as np

from casmhe.errors import InputError
from casmhe.io.reading.binary.recording import Recording
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks

UNITS = ("s", "V", "mA", "degC")  # fastnda ends each name with its unit
LEAST_PAUSE_S = 60


def read(path: Path, hints: Hints, remarks: Remarks) -> list[Recording]:
    import fastnda

    with warnings.catch_warnings(record=True, action="always") as caught:
        records = fastnda.read(path, cycle_mode="raw").sort("index")
    if any(warning.category.__name__ == "UnverifiedFormatWarning" for warning in caught or ()):
        remarks.warn("fastnda is not sure of this version of the format; compare the readings with Neware's own export")
    if not len(records):
        raise InputError("it has no records; check the file")
    cell = Recording("the records", {"time": "total_time_s", "current": "current_mA", "voltage": "voltage_V"})
    for label in records.columns:
        if (unit := label.rpartition("_")[2]) in UNITS:
            cell.add(label, records[label].to_numpy(), unit)
    cell.columns["step_type"] = records["step_type"].cast(str).fill_null("").to_numpy()
    if "unix_time_s" in cell.columns:
        _date_rows(cell, hints, remarks)
    return [cell]


def _date_rows(cell: Recording, hints: Hints, remarks: Remarks) -> None:
    """Count the test's own time from its first date. The dates are coarse, and follow each change of the clocks."""
    test_s, date_s = cell.columns["total_time_s"], cell.columns["unix_time_s"]
    start_s = (date_s - test_s)[np.isfinite(date_s - test_s)]
    if not start_s.size:
        return
    if np.any(np.diff(test_s) < 0) and not np.any(np.diff(date_s) < 0):
        test_s = date_s - start_s[0]
    elif (paused_s := start_s[-1] - start_s[0]) > LEAST_PAUSE_S and "time" not in hints.columns:
        said = f"the dates span {paused_s:.0f} s more than the test's own time, which leaves out pauses"
        remarks.notes.append(f"{said}; to go by the dates, give --time-column unix_time_s")
    cell.add_dates(start_s[0], test_s)
