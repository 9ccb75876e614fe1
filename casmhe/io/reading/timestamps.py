"""Read a column of time as seconds, whether it holds numbers, h:m:s or dates."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import nan
from typing import cast

import numpy as np
from numpy.typing import NDArray

from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Mask
from casmhe.io.reading import labels, splitting, time_formats, values
from casmhe.io.reading.aliases import Column
from casmhe.io.reading.values import Cells

DAY_S = 86_400
MIDNIGHT_SLACK_S = 3600  # a time of day that jumps by a day less this has crossed midnight
# A spreadsheet shows a clock that is past 24 h as a date just after its own day 0. These count from 1970.
_DAY_0_OF_1904, _DAY_0_OF_1900, _MARCH_1900, _YEAR_1906 = -24_107, -25_568, -25_508, -23_376
_ORDERS = len(values.DATE_ORDERS)
_DATE_ALONE = re.compile(r"\d[-/.]\w+[-/.]\d\d(\d\d)?$|^\d{4}[-/]\d\d?[-/]\d\d?$")
_WITH_SECONDS = re.compile(r"([^:]*:\d\d):(\d\d(?:\.\d+)?)(Z?| ?[AP]M|(?<=:\d\d)[+-]\d\d:?\d\d)")
_PACKED_DATE = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)[T_ -]?([0-2]\d)([0-5]\d)([0-5]\d(?:\.\d+)?)Z?")


@dataclass
class Stamps:
    """One reading of one column. The seconds come as a column for each order that a date may be in."""

    column: Column
    unit: str | None  # of plain numbers
    day_index: int | None = None  # the column of dates beside one with the time of day
    kind: str | None = None  # "number", "clock" or "date": whichever most of the first rows are
    day_0: float | None = None  # where the numbers count days: that of 1970
    has_zone: bool = False
    basis: str = ""  # why this unit, if the label states none
    warning: str | None = None
    form: str | None = None  # in the codes of strptime
    is_guess: bool = False  # nothing has confirmed the unit yet

    def read(self, lines: Sequence[int], cells: Cells, mark: str | None) -> tuple[Array, Mask]:
        is_text = np.zeros(len(lines), dtype=bool)
        if (
            self.kind == "number"
            and not self.form
            and (numbers := splitting.in_bulk(cells, self.column.index, mark)) is not None
        ):
            return np.column_stack([self._scaled(numbers)] * _ORDERS), is_text
        column = cells[self.column.index]
        days = [""] * len(lines) if self.day_index is None else cells[self.day_index]
        if self.form and not (isinstance(column, np.ndarray) and column.dtype.kind in "mM"):
            column = [time_formats.rewritten(cell, day, self.form) for cell, day in zip(column, days, strict=True)]
        if isinstance(column, np.ndarray) and column.dtype.kind in "mM":
            self.kind = "date" if column.dtype.kind == "M" else "clock"
            seconds = (column - column.dtype.type(0, "s")) / np.timedelta64(1, "s")
            return np.column_stack([seconds] * _ORDERS), is_text
        if not _packed_date(column[0]) and (numbers := values.plain(column, mark)) is not None:
            self.kind = self.kind or "number"
            return np.column_stack([self._scaled(numbers)] * _ORDERS), is_text
        if self.kind in ("clock", "date") and (by_minutes := self._by_minutes(column, days, mark)) is not None:
            return by_minutes, is_text
        times, kinds = np.full((len(lines), _ORDERS), nan), np.full(len(lines), "", dtype=object)
        for i, (cell, day) in enumerate(zip(column, days, strict=True)):
            try:
                kinds[i], times[i] = self._cell(cell, str(day).strip(), mark or ".")
            except InputError as error:
                raise InputError(f"line {lines[i]}: {error}") from None
            except ValueError:
                is_text[i] = True
        is_text |= self._keep_one_kind(times, kinds)
        return times, is_text

    def describe(self) -> str:
        if self.is_dated:
            how = f"as {'dates' if self.day_0 is None else 'day numbers'}, counted from the first"
        elif self.kind == "clock":
            how = "as h:m:s"
        else:
            how = labels.describe_unit("time", self.unit) + (f" ({self.basis})" if self.basis else "")
        return f"column {self.column.label!r}, {how}" + (f" (format {self.form})" if self.form else "")

    @property
    def unit_s(self) -> float:
        return labels.UNITS["time"][self.unit or "s"] if self.day_0 is None else DAY_S

    @property
    def is_dated(self) -> bool:
        return self.kind == "date" or self.day_0 is not None

    def _scaled(self, numbers: labels.Numbers) -> labels.Numbers:
        if self.day_0 is not None:
            return cast(labels.Numbers, np.round((numbers - self.day_0) * DAY_S, 3))
        return labels.converted(numbers, "time", self.unit)

    def _by_minutes(self, column: Sequence[object], days: Sequence[object], mark: str | None) -> Array | None:
        """Read stamps that end in seconds, working out each minute once. Return None if any needs a closer look."""
        matches = [match for cell in column if isinstance(cell, str) and (match := _WITH_SECONDS.fullmatch(cell))]
        if len(matches) < max(len(column), 2):
            return None
        heads, seconds, tails = zip(*(match.groups() for match in matches), strict=True)
        minutes: dict[tuple[object, str, str], int] = {}
        places = [minutes.setdefault(minute, len(minutes)) for minute in zip(days, heads, tails, strict=True)]
        starts, midnights = np.empty((len(minutes), _ORDERS)), np.zeros((len(minutes), _ORDERS))
        for i, (day, head, tail) in enumerate(minutes):
            try:
                kind, starts[i] = self._cell(f"{head}:00{tail}", str(day).strip(), mark or ".")
            except ValueError:
                return None
            if kind != self.kind:
                return None
            if kind == "date" or not head.replace(":", "").strip().isdigit():
                midnights[i] = starts[i] // DAY_S * DAY_S
        # In the order in which `values` adds them, so that they are rounded alike.
        clocks = (starts - midnights)[places] + np.array(seconds, dtype=float)[:, None] * 3600 / 3600
        return np.asarray(midnights[places] + clocks)

    def _cell(self, cell: object, day: str, mark: str) -> tuple[str, float | tuple[float, ...]]:
        text = _packed_date(cell) or str(cell).strip().strip('="')
        if ":" not in text and not _DATE_ALONE.search(text):
            value, typed_unit = values.number(cell, mark)
            if not typed_unit:
                return "number", self._scaled(value)
            seconds = labels.converted(value, "time", labels.squeeze(typed_unit))
            self.unit = self.unit or labels.squeeze(typed_unit)
            return "number", seconds
        day = day.removesuffix(" 00:00:00")
        first_s = labels.UNITS["time"].get(self.unit or "") or (3600 if day else None)
        duration_s = values.duration_s(text, first_s if first_s in (60, 3600) else None)
        dated = text if duration_s is None else f"{day} {text}" if day and ":" not in day else None
        if dated and (stamp := values.stamp_s(dated)):
            self.has_zone = self.has_zone or (not self.kind and values.has_zone(dated))
            return "date", stamp
        if duration_s is None:
            raise ValueError(text)
        if np.isnan(duration_s):
            raise InputError(f"{text!r} may be h:mm or m:ss; give --time-unit h or --time-unit min")
        return "clock", duration_s

    def _keep_one_kind(self, times: Array, kinds: NDArray[np.object_]) -> Mask:
        """Strike out each date among durations, or the reverse, and return those rows."""
        if self.kind == "clock" or (not self.kind and "clock" in kinds):
            overflown = (kinds == "date") & (times[:, 0] < _YEAR_1906 * DAY_S)
            days = times[overflown] / DAY_S
            day_0 = np.where(days >= _DAY_0_OF_1904, _DAY_0_OF_1904, _DAY_0_OF_1900 - (days >= _MARCH_1900))
            times[overflown], kinds[overflown] = np.round(times[overflown] - day_0 * DAY_S, 6), "clock"
        known = np.isfinite(times).any(axis=1)
        if not self.kind and known.any():
            self.kind = Counter(kinds[known]).most_common(1)[0][0]
        odd: Mask = known & ((kinds == "date") != self.is_dated) & ((kinds != "number") | (self.day_0 is None))
        times[odd] = nan
        return odd


def _packed_date(cell: object) -> str | None:
    """Write out a date such as 20250317090000."""
    match = _PACKED_DATE.fullmatch(str(cell).strip())
    return "{}-{}-{} {}:{}:{}".format(*match.groups()) if match else None


@dataclass(frozen=True)
class DateFormat:
    order: int  # of a date's parts, and so which column
    is_time_of_day: bool  # it goes on past midnight

    def read(self, readings: Array, last_s: float | None = None) -> Array:
        """Return the times. `last_s` is the one that this gave for the row before."""
        time_s = readings[:, self.order].copy()
        if self.is_time_of_day:
            days, before_s = (0, time_s[0]) if last_s is None else divmod(last_s, DAY_S)
            steps = np.diff(time_s, prepend=before_s)
            past_midnight, back_before_it = steps < MIDNIGHT_SLACK_S - DAY_S, steps > DAY_S - MIDNIGHT_SLACK_S
            time_s += DAY_S * (days + np.cumsum(past_midnight) - np.cumsum(back_before_it))
        return time_s


class DateFormatSearch:
    """A search for the reading of the dates that jumps least, from a part of the rows at a time."""

    def __init__(self, kind: str | None) -> None:
        self._kind, self._jumps = kind, np.zeros(_ORDERS)
        self._last, self._latest_s = np.empty((0, _ORDERS)), -np.inf

    def take(self, readings: Array) -> None:
        if self._kind == "clock":
            self._latest_s = readings.max(initial=self._latest_s)
        elif self._kind != "number":
            steps = np.diff(np.concatenate([self._last, readings]), axis=0)
            self._jumps += np.nan_to_num(np.abs(steps).sum(axis=0) + 0 * readings[0], nan=np.inf)
            self._last = readings[-1:].copy()

    def best(self) -> DateFormat:
        if np.isinf(self._jumps).all():
            raise InputError("its dates have neither the day nor the month first throughout; write them as YYYY-MM-DD")
        return DateFormat(int(self._jumps.argmin()), self._kind == "clock" and bool(self._latest_s < DAY_S))

    def order(self) -> str | None:
        """Describe the order of day and month, if it matters."""
        jumps = self._jumps
        return None if jumps[0] == jumps[1] == jumps.min() else f"{list(values.DATE_ORDERS)[jumps.argmin()]} first"


def join_times(readings: Array, kind: str | None) -> tuple[Array, str | None]:
    """Return the times of all rows, and the order of their dates."""
    survey = DateFormatSearch(kind)
    survey.take(readings)
    return survey.best().read(readings), survey.order()


def is_newest_first(time_s: Array) -> bool:
    steps = np.diff(time_s)
    return runs_backwards(int(np.sum(steps < 0)), int(np.count_nonzero(steps)))


def runs_backwards(steps_back: int, steps: int) -> bool:
    return steps_back > max(4, 0.9 * steps)


def clock_changes(stamps: Stamps, time_s: Array) -> list[int]:
    """Find the rows before which local time skips or repeats an hour, in a night of spring or autumn."""
    if not stamps.is_dated or stamps.has_zone or len(time_s) < 3:
        return []
    steps = np.diff(time_s)
    usual = min(np.median(np.abs(steps)), 1800)
    rows = np.flatnonzero(np.abs(np.abs(steps - usual) - 3600) <= max(0.9 * usual, 2))
    months = time_s[rows].astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    next_hour = np.ceil((time_s[rows] + 1e-3) / 3600)
    on_the_hour = 3600 * next_hour - time_s[rows] <= 2 * usual + 2
    return list(rows[np.isin(months, (2, 3, 4, 9, 10, 11)) & on_the_hour & (next_hour % 24 <= 4)] + 1)
