"""A battery's logs, put in order on one clock. They wait on the disk, since a year of rows does not fit in memory."""

import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from casmhe.cell.measured_log import Log, clock_restarts, in_parts_of
from casmhe.errors import CasmheWarning, InputError
from casmhe.io.files import readable
from casmhe.io.logs import LongLog, as_log, open_log, read_log
from casmhe.io.reading.aliases import is_truth
from casmhe.io.reading.hints import Hints
from casmhe.io.spool import Spool
from casmhe.tuning import DEFAULTS

PART_VALUES = 200_000
BETWEEN_S = 2 * DEFAULTS.longest_step_s  # from one log to the next, where no clock tells: enough to be a gap


@dataclass(frozen=True)
class _Source:
    """One log, and where its parts are in the spool."""

    name: str
    parts: range
    origin_s: float | None
    first_s: float  # on its own clock


class Timeline:
    """Logs with dates go by those, and any others in the order given. Rows that an earlier log has are left out."""

    def __init__(self, logs: Iterable[Any], hints: Hints) -> None:
        self.remarks: list[str] = []  # on what was wrong with the logs
        self._spool, self._sources = Spool[Log](), list[_Source]()
        self.excerpt: Log  # rows from all over the longest log
        self.rows, self._longest, errors = 0, 0, []
        for log in logs:
            try:
                self._read(log, hints)
            except InputError as error:
                if isinstance(log, str | os.PathLike) and not Path(log).exists():
                    raise
                errors.append(error)
        if not self._sources:
            raise errors[0] if errors else InputError("no log is given; give one or more")
        for unread in errors:
            self._remark(f"{unread}. That log is left out")
        dated = [source.origin_s is not None for source in self._sources]
        if any(dated) and not all(dated):
            self._remark("only some logs have dates, so all are taken in the order given, with none")
        self.origin_s: float | None = None  # seconds from 1970 to time 0
        if all(dated):
            self._sources.sort(key=lambda source: (source.origin_s or 0) + source.first_s)
            self.origin_s = self._sources[0].origin_s
        self.names = [source.name for source in self._sources]
        self.has_one_clock = True  # or else the time between some logs is unknown; known after one pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._spool.__exit__(*error)

    def parts(self, first: int = 0, stop: int | None = None) -> Iterator[Log]:
        """Yield these rows a part at a time."""
        seen = 0
        for part in self._all_parts():
            if stop is not None and seen >= stop:
                return
            if seen + len(part) > first:
                yield part[max(first - seen, 0) : None if stop is None else stop - seen]
            seen += len(part)

    def _read(self, log: Any, hints: Hints) -> None:
        if not isinstance(log, str | os.PathLike):
            return self._keep(as_log(log) if isinstance(log, Log) else read_log(log, **vars(hints)))
        with warnings.catch_warnings(record=True, action="always") as said, open_log(str(log), hints) as opened:
            self._keep(read_log(log, **vars(hints)) if opened is None else opened)
        for warning in (each for each in said if issubclass(each.category, CasmheWarning)):
            self._remark(str(warning.message))

    def _keep(self, log: Log | LongLog) -> None:
        excerpt, parts = (log.excerpt, log.parts()) if isinstance(log, LongLog) else (log, iter([log]))
        start, rows = len(self._spool), 0
        for part in in_parts_of(1 + PART_VALUES // len(excerpt.columns), map(_readings, parts)):
            if not np.isfinite(part["time_s"]).all():
                raise InputError(f"{log.name}: a row has no time; fill it in or drop it")
            self._spool.append(part)
            rows += len(part)
        first_s = float(self._spool[start]["time_s"][0])
        self._sources.append(_Source(readable(log.name), range(start, len(self._spool)), excerpt.origin_s, first_s))
        self.rows += rows
        if rows > self._longest:
            self._longest, self.excerpt = rows, _readings(excerpt)

    def _all_parts(self) -> Iterator[Log]:
        last_s = -np.inf
        for source in self._sources:
            shift_s, covered_s = 0.0, last_s
            if self.origin_s is not None:
                shift_s = (source.origin_s or 0) - self.origin_s
            elif source.first_s < last_s:
                shift_s, self.has_one_clock = last_s + BETWEEN_S - source.first_s, False
            for index in source.parts:
                part = self._spool[index]
                time_s = part["time_s"] + shift_s
                while self.origin_s is None and (restarts := clock_restarts(np.r_[last_s, time_s])).size:
                    row = max(restarts[0] - 1, 0)
                    step_s = time_s[:row].max(initial=last_s) + BETWEEN_S - time_s[row]
                    time_s[row:], shift_s, self.has_one_clock = time_s[row:] + step_s, shift_s + step_s, False
                    self._remark(f"{source.name}: its clock restarts, which is taken as a gap of unknown length")
                is_new = time_s > covered_s
                if np.any(time_s < covered_s):
                    self._remark(f"{source.name}: rows at times that an earlier log covers are left out")
                if is_new.any():
                    last_s = max(last_s, time_s[-1])
                    columns = part.columns | {"time_s": time_s}
                    yield Log({name: column[is_new] for name, column in columns.items()}, source.name)

    def _remark(self, text: str) -> None:
        if (text := readable(text)) not in self.remarks:
            self.remarks.append(text)


def _readings(log: Log) -> Log:
    """Leave out any truth, and a tester's counter, which does not run on from log to log."""
    return replace(log, columns={n: each for n, each in log.columns.items() if n != "ah" and not is_truth(n)})
