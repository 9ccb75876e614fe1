"""Watch a log's times, a part at a time, for what is worth a warning or a better clock."""

import numpy as np

from casmhe.cell.log import clock_restarts
from casmhe.graph.expressions import Array
from casmhe.io.reading.remarks import Remarks
from casmhe.io.reading.stamps import Stamps, clock_changes, runs_backwards
from casmhe.screening.clock import RESTART_ROWS

COARSE_S = 60


class Chronology:
    def __init__(self, stamps: Stamps) -> None:
        self._stamps = stamps
        self._rows = self._steps = self._steps_back = 0
        self._moves = self._coarse_moves = 0  # from one distinct time to the next
        self._changes: dict[int, str] = {}  # what the clock did, by the line
        self._restart_line: int | None = None
        self._last_behind = -2  # the last row at which a restarted clock had not yet caught up
        self._latest_s = -np.inf  # before the tail
        self._tail_s, self._tail_lines = np.empty(0), np.empty(0, dtype=int)

    @property
    def is_broken(self) -> bool:
        return bool(self._changes) or self._last_behind >= 0

    @property
    def is_newest_first(self) -> bool:
        return runs_backwards(self._steps_back, self._steps)

    def take(self, time_s: Array, lines: Array) -> None:
        """The rows that follow those taken so far."""
        self._count(np.concatenate([self._tail_s[-1:], time_s]))
        first_row, self._rows = self._rows - len(self._tail_s), self._rows + len(time_s)
        time_s, lines = np.concatenate([self._tail_s, time_s]), np.concatenate([self._tail_lines, lines])
        for row in clock_changes(self._stamps, time_s):
            self._changes[int(lines[row])] = "skips" if time_s[row] > time_s[row - 1] else "repeats"
        behind = clock_restarts(np.concatenate([[self._latest_s], time_s])) - 1
        for row in behind[np.diff(first_row + behind, prepend=self._last_behind) > 1]:
            if self._restart_line is None and lines[row] not in self._changes:
                self._restart_line = int(lines[row])
        if behind.size:
            self._last_behind = first_row + behind[-1]
        self._latest_s = time_s[:-RESTART_ROWS].max(initial=self._latest_s)
        self._tail_s, self._tail_lines = time_s[-RESTART_ROWS:].copy(), lines[-RESTART_ROWS:].copy()

    def warn(self, remarks: Remarks) -> None:
        if self._stamps.doubt:
            remarks.warn(self._stamps.doubt)
        if self._rows > 3 * (self._moves + 1) and self._coarse_moves > self._moves / 2:
            said = f"the time advances in only {self._moves} of {self._rows} rows"
            remarks.warn(f"{said}; if the file has a finer one, name it with --time-column")
        for line, moved in self._changes.items():
            said = f"the time {moved} an hour at line {line}, as at a change of the clocks for daylight saving"
            remarks.warn(f"{said}; it is read as written, so give times in UTC or with their zone")
        if self._restart_line is not None:
            remarks.warn(f"the clock restarts at line {self._restart_line}; estimate joins the parts, fit refuses them")

    def _count(self, time_s: Array) -> None:
        steps_s, moves_s = np.diff(time_s), np.diff(np.sort(time_s))
        self._steps += int(np.count_nonzero(steps_s))
        self._steps_back += int(np.count_nonzero(steps_s < 0))
        self._moves += int(np.count_nonzero(moves_s))
        self._coarse_moves += int(np.count_nonzero(moves_s >= COARSE_S))
