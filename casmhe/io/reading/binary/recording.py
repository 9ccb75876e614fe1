"""What a binary log holds of one battery, and the steps that the formats share."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks

DATES = "datetime"  # the label of a column of dates
SINCE_1970_S = (946_684_800, 4_102_444_800)  # the years 2000 to 2100; a clock outside them was never set


@dataclass
class Recording:
    """Columns of one length, under the format's own names. `named` has the labels of time, current and voltage."""

    name: str
    named: dict[str, str]
    columns: dict[str, NDArray[Any]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    other_labels: Sequence[str] = ()  # of channels that were not read

    def add(self, label: str, readings: Any, unit: str) -> None:
        self.columns[label], self.units[label] = np.asarray(readings, dtype=float), unit

    def add_dates(self, start_s: float, time_s: Array) -> None:
        """Time the rows by their dates, if the clock was set. `start_s` is time 0, in seconds since 1970."""
        if SINCE_1970_S[0] < start_s < SINCE_1970_S[1]:
            is_time = np.abs(time_s) < SINCE_1970_S[1]
            since_us = round(1e6 * start_s) + np.round(1e6 * np.where(is_time, time_s, 0)).astype("int64")
            self.columns[DATES] = np.where(is_time, since_us.astype("datetime64[us]"), np.datetime64("NaT", "us"))
            # A row of units is known by one that is plain, and only then is an unknown one refused.
            self.named["time"], self.units[DATES] = DATES, "s"


Reader: TypeAlias = Callable[[Path, Hints, Remarks], list[Recording]]


def held(times: Array, readings: Array, row_times: Array) -> Array:
    """Give each row the last reading at or before its time; NaN before the first."""
    order = np.argsort(times, kind="stable")
    return np.concatenate([[np.nan], readings[order]])[np.searchsorted(times[order], row_times, side="right")]


def measured(batteries: Sequence[Recording], hints: Hints, remarks: Remarks) -> list[Recording]:
    """Keep the batteries that have readings. Refuse the log if none has, or if the user asks for one that has none."""
    lacks = {battery.name: _lacking(battery, hints) for battery in batteries}
    kept = [battery for battery in batteries if not lacks[battery.name]]
    for name, quantity in lacks.items():
        is_asked_for = hints.sheet is not None and re.search(rf"(?<!\w){re.escape(hints.sheet)}(?!\w)", name)
        if quantity and (is_asked_for or not kept):
            cause = f"no {quantity} was measured: {name} has it as unknown throughout"
            raise InputError(f"{cause}; give a log of a battery with a {quantity} sensor")
        if quantity:
            remarks.notes.append(f"left out: {name}, for which no {quantity} was measured")
    return kept


def _lacking(battery: Recording, hints: Hints) -> str | None:
    for quantity in ("current", "voltage"):
        readings = battery.columns.get(hints.columns.get(quantity) or battery.named.get(quantity, ""))
        if readings is not None and np.isnan(readings).all():
            return quantity
    return None


def warn_of_no_flow(batteries: Sequence[Recording], remarks: Remarks) -> None:
    """A vehicle that logs draws current, so an exact 0 throughout is a sensor that is not there."""
    if not any(np.any(np.abs(battery.columns[battery.named["current"]]) > 0) for battery in batteries):
        remarks.warn("the current reads 0 throughout; check that the vehicle has a current sensor")
