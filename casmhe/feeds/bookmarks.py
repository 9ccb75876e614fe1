"""Keep a run's place in its log, and find that place again in a log that repeats the rows before it."""

import time
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from casmhe.cell.measured_log import Log
from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.graph.expressions import Array, Mask
from casmhe.io.states import Bookmark, SavedState
from casmhe.mhe.method import MAIN

LEAST_DATE_S = 1e9  # no log lasts 31 years, so a time above this counts from 1970
FURTHEST_ZONE_S = 14 * 3600  # ahead of UTC, as which a date with no zone is read


def bookmark_of(saved: SavedState | None) -> Bookmark | None:
    """Return a state's bookmark, or else one of its clock; or None if it has had no row."""
    if saved is None or not saved.estimators:
        return None
    return saved.bookmark or Bookmark(time_s=saved.estimators[MAIN].time_s)


def readings_of(log: Log, estimator: PackEstimator) -> Array:
    return np.column_stack([estimator.times_s(log), log["current_a"], log["voltage_v"]])


class LogPosition:
    """How far a log has been read. Its `readings` have a row of time, current and voltage for each of the log's."""

    def __init__(self) -> None:
        self.rows, self.checksum, self._row_checksum = 0, 0, 0
        self.time_s, self.repeats = np.nan, 0
        self._soc: float | None = None

    def advance(self, readings: Array, soc: float | None = None) -> None:
        """Move past some rows. `soc` is the estimate at the last of them, if they were estimated."""
        if len(readings):
            time_s, count = readings[:, 0], len(readings)
            others = np.flatnonzero(time_s != time_s[-1])
            earlier = self.repeats if time_s[-1] == self.time_s else 0
            self.repeats = count - 1 - int(others[-1]) if others.size else count + earlier
            self.time_s, self.rows = float(time_s[-1]), self.rows + count
            self.checksum, self._row_checksum = _checksum(readings, self.checksum), _checksum(readings[-1])
            self._soc = None if soc is None else float(soc)

    def bookmark(self) -> Bookmark:
        counts = {"repeats": self.repeats, "rows": self.rows, "checksum": self.checksum}
        return Bookmark(time_s=self.time_s, soc=self._soc, row_checksum=self._row_checksum, **counts)


def _checksum(readings: Array, before: int = 0) -> int:
    return zlib.crc32(readings.astype("<f8").tobytes(), before)


class SeenRows(ABC):
    """The rows at the start of a log that a state has had."""

    def __init__(self) -> None:
        self.count, self._is_past = 0, False

    def among(self, time_s: Array) -> int:
        """Count them among the log's next rows."""
        if self._is_past:
            return 0
        is_new = self._are_new(time_s)
        self._is_past = bool(is_new.any())
        seen = int(is_new.argmax()) if self._is_past else len(time_s)
        self.count += seen
        return seen

    @abstractmethod
    def _are_new(self, time_s: Array) -> Mask: ...


class _Counted(SeenRows):
    def __init__(self, rows: int) -> None:
        super().__init__()
        self._rows = rows

    def _are_new(self, time_s: Array) -> Mask:
        return self.count + np.arange(len(time_s)) >= self._rows

    def __str__(self) -> str:
        return f"the first {self._rows} rows"


class _Dated(SeenRows):
    def __init__(self, bookmark: Bookmark, date_s: float) -> None:
        super().__init__()
        self._bookmark, self._date_s, self._repeats = bookmark, date_s, 0

    def _are_new(self, time_s: Array) -> Mask:
        repeats = self._repeats + np.cumsum(time_s == self._bookmark.time_s)
        self._repeats = int(repeats.max(initial=self._repeats))
        are_new: Mask = (time_s > self._bookmark.time_s) | (repeats > (self._bookmark.repeats or np.inf))
        return are_new

    def __str__(self) -> str:
        return f"the rows dated up to {np.datetime64(int(self._date_s), 's')}"


def has_dates(saved: SavedState) -> bool:
    return saved.origin_s is not None or any(part.time_s > LEAST_DATE_S for part in saved.estimators.values())


def seen_by_date(saved: SavedState | None) -> SeenRows | None:
    """Go by the date of the state's last row; but not by one in the future, which would hold up all rows until then."""
    if not (saved and (bookmark := bookmark_of(saved)) and has_dates(saved)):
        return None
    date_s = (saved.origin_s or 0) + bookmark.time_s
    return _Dated(bookmark, date_s) if date_s < time.time() + FURTHEST_ZONE_S else None


def seen_by_content(bookmark: Bookmark, parts: Iterable[Array], *, is_dated: bool) -> SeenRows | None:
    """Find the last row taken in a log, whatever its clock does: after exactly the same rows, or else by itself.

    Without dates, one row proves nothing, since each day's file may have the same readings at the same time.
    """
    start, before, found = LogPosition(), 0, 0
    for readings in parts:
        start.advance(readings[: bookmark.rows - start.rows])
        if 0 < start.rows == bookmark.rows and start.checksum == bookmark.checksum:
            return _Counted(bookmark.rows)
        for row in np.flatnonzero(readings[:, 0] == bookmark.time_s).tolist() if is_dated else ():
            if _checksum(readings[row]) == bookmark.row_checksum:
                found = before + row + 1
        before += len(readings)
    return _Counted(found) if found else None
