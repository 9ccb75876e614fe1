"""Keep a run's place in its log, and find that place again in a log that repeats the rows before it."""

import zlib
from collections.abc import Iterable

import numpy as np

from casmhe.cell.measured_log import Log
from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.graph.expressions import Array
from casmhe.io.states import Bookmark, SavedState
from casmhe.mhe.method import MAIN

LEAST_DATE_S = 1e9  # no log lasts 31 years, so a time above this counts from 1970


def bookmark_of(saved: SavedState | None) -> Bookmark | None:
    """Return a state's bookmark, or else one of its clock; or None if it has had no row."""
    if saved is None or not saved.estimators:
        return None
    return saved.bookmark or Bookmark(time_s=saved.estimators[MAIN].time_s)


def has_dates(saved: SavedState) -> bool:
    return saved.origin_s is not None or any(part.time_s > LEAST_DATE_S for part in saved.estimators.values())


def readings_of(log: Log, estimator: PackEstimator) -> Array:
    return np.column_stack([estimator.times_s(log), log["current_a"], log["voltage_v"]])


class Place:
    """How far a log has been read. Its `readings` have a row of time, current and voltage for each of the log's."""

    def __init__(self) -> None:
        self.rows, self.checksum = 0, 0
        self.time_s, self.repeats = np.nan, 0

    def advance(self, readings: Array) -> None:
        if len(readings):
            time_s, count = readings[:, 0], len(readings)
            others = np.flatnonzero(time_s != time_s[-1])
            earlier = self.repeats if time_s[-1] == self.time_s else 0
            self.repeats = count - 1 - int(others[-1]) if others.size else count + earlier
            self.time_s, self.rows = float(time_s[-1]), self.rows + count
            self.checksum = zlib.crc32(readings.astype("<f8").tobytes(), self.checksum)

    def bookmark(self, soc: float) -> Bookmark:
        return Bookmark(time_s=self.time_s, soc=soc, repeats=self.repeats, rows=self.rows, checksum=self.checksum)


def has_grown_from(bookmark: Bookmark, parts: Iterable[Array]) -> bool:
    """Tell whether a log begins with exactly the rows that were taken. Its clock may then do what it likes."""
    place = Place()
    for readings in parts:
        place.advance(readings[: bookmark.rows - place.rows])
        if place.rows == bookmark.rows:
            break
    return 0 < place.rows == bookmark.rows and place.checksum == bookmark.checksum


class SeenRows:
    """The rows at the start of a log that a state has had: so many, or else those that are dated up to its last."""

    def __init__(self, bookmark: Bookmark, *, by_count: bool) -> None:
        self.count = 0
        self._bookmark, self._by_count = bookmark, by_count
        self._repeats, self._is_past = 0, False

    def among(self, time_s: Array) -> int:
        """Count them among the log's next rows."""
        if self._is_past:
            return 0
        mark = self._bookmark
        if self._by_count:
            is_new = self.count + np.arange(len(time_s)) >= mark.rows
        else:
            repeats = self._repeats + np.cumsum(time_s == mark.time_s)
            is_new = (time_s > mark.time_s) | (repeats > (mark.repeats or np.inf))
            self._repeats = int(repeats.max(initial=self._repeats))
        self._is_past = bool(is_new.any())
        seen = int(is_new.argmax()) if self._is_past else len(time_s)
        self.count += seen
        return seen
