"""One pass over all the rows of a table, with the checks that need them all: of the clock and the charge counter."""

from collections.abc import Iterator, Mapping

import numpy as np

from casmhe.cell.measured_log import clock_restarts
from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Indices, Mask
from casmhe.io.reading import cell_voltages, timestamps
from casmhe.io.reading.cell_voltages import VoltageReader
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.parser import Parser
from casmhe.io.reading.size_limits import MAX_ROWS, check_size
from casmhe.io.reading.table import BLOCK_ROWS, NeedsAllRows
from casmhe.io.reading.timestamps import DateFormat, DateFormatSearch, Stamps, is_newest_first
from casmhe.screening.clock import RESTART_ROWS

COARSE_S = 60
LONGEST_STEP_S = 600  # over a longer one, the current says little of the charge
RANDOM_VALUES = 300_000  # in all the rows that are drawn
STEP_SHARE, LEAST_STEPS = 0.05, 4  # of a block's largest step; and how many are kept of it, however long the log
NO_ROWS = "it has no rows with a readable time; check the file, or give --time-column or --time-format"


class ClockCheck:
    """A check of a log's times, a part at a time, for what is worth a warning or a better column of time."""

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
        return timestamps.runs_backwards(self._steps_back, self._steps)

    def take(self, time_s: Array, lines: Array) -> None:
        self._count(np.concatenate([self._tail_s[-1:], time_s]))
        first_row, self._rows = self._rows - len(self._tail_s), self._rows + len(time_s)
        time_s, lines = np.concatenate([self._tail_s, time_s]), np.concatenate([self._tail_lines, lines])
        for row in timestamps.clock_changes(self._stamps, time_s):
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
        if self._stamps.warning:
            remarks.warn(self._stamps.warning)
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


class CounterCheck:
    """A check of a tester's charge counter against the current, whose sign does not matter: they share it."""

    def __init__(self) -> None:
        self._last = np.empty((3, 0))
        self._drawn_ah = self._missed_ah = self._worst_miss_ah = 0.0
        self._least_ah, self._most_ah = np.inf, -np.inf

    def take(self, block: dict[str, Array]) -> None:
        if "ah" not in block:
            return
        rows = np.hstack([self._last, [block["time"], block["current"], block["ah"]]])
        (time_s, current_a, counter_ah), self._last = rows, rows[:, -1:].copy()
        dt_s = np.diff(time_s).clip(0)
        drawn = np.nan_to_num(current_a[1:]) * dt_s / 3600
        misses = np.abs(np.diff(counter_ah) - drawn)[dt_s < LONGEST_STEP_S]
        self._drawn_ah += np.abs(drawn).sum()
        self._missed_ah += misses.sum()
        self._worst_miss_ah = misses.max(initial=self._worst_miss_ah)
        self._least_ah, self._most_ah = counter_ah.min(initial=self._least_ah), counter_ah.max(initial=self._most_ah)

    @property
    def is_net(self) -> bool:
        """True if the counter follows the current, without being reset at each step."""
        span_ah = self._most_ah - self._least_ah
        return bool(self._missed_ah <= 0.2 * self._drawn_ah and self._worst_miss_ah <= 0.05 * span_ah)


class Excerpt:
    """A random share of a long log's rows, with each column's extremes: what holds of any row or all holds here too.

    Rows are drawn with their neighbours, since the sign of the current shows in the step from one to the next.
    """

    def __init__(self, values: int, readers: Mapping[str, VoltageReader]) -> None:
        self._share, self._readers = RANDOM_VALUES / 2 / max(values, 1), readers
        self._random = np.random.default_rng(0)
        self._parts: list[dict[str, Array]] = []
        self._rows = 0
        self._records: dict[tuple[str, int], float] = {}  # the greatest so far, of a column or of its negative
        self._live: dict[str, Mask] = {}  # the slots of each reader that have had a reading

    def take(self, block: dict[str, Array]) -> None:
        count = len(block["line"])
        starts = np.r_[np.flatnonzero(self._random.random(count) < self._share), self._steps(block["current"])]
        if count > 1:  # a current with no sign may turn with no step of its own
            jump = int(np.fmax(np.abs(np.diff(block["voltage"])), 0).argmax())
            starts = np.r_[starts, max(jump - 1, 0), jump + 1]
        rows = np.unique(np.concatenate([starts, starts + 1, [0, count - 1, *self._extreme_rows(block)]]))
        rows = rows[rows < count]
        self._parts.append({name: column[rows] for name, column in block.items()} | {"row": self._rows + rows})
        self._rows += count

    def block(self) -> dict[str, Array]:
        """Return the rows kept. `stretch` is the same for those that follow one another in the log."""
        block = {name: np.concatenate([part[name] for part in self._parts]) for name in self._parts[0]}
        block["stretch"] = np.cumsum(np.diff(block.pop("row"), prepend=0) > 1)
        return block

    def _extreme_rows(self, block: dict[str, Array]) -> list[int]:
        rows = []
        watched = {name: column for name, column in block.items() if name not in (*self._readers, "time", "line")}
        if "state" in block:
            watched["marked discharge"] = np.where(block["state"] > 0, block["current"], np.nan)
        for name, reader in self._readers.items():
            is_read = np.isfinite(cell_voltages.readings(reader.scaled(block[name])))
            live, known = np.asarray(is_read.any(axis=0)), self._live.get(name, np.False_)
            rows += is_read[:, live & ~known].argmax(axis=0).tolist()
            self._live[name], watched[name] = live | known, is_read.sum(axis=1)
        for name, column in watched.items():
            for way, extreme in ((1, np.fmax.reduce(column)), (-1, np.fmin.reduce(column))):
                if way * extreme > self._records.get((name, way), -np.inf):
                    self._records[name, way] = way * extreme
                    rows.append(int(np.argmax(column == extreme)))
        return rows

    def _steps(self, current_a: Array) -> Indices:
        """Find the rows before steps of the current: all of them where they are too few for chance to find."""
        known = np.flatnonzero(np.isfinite(current_a))
        sizes_a = np.abs(np.diff(current_a[known]))
        steps = known[:-1][sizes_a > STEP_SHARE * sizes_a.max(initial=0)]
        return self._random.permutation(steps)[: LEAST_STEPS + int(self._share * len(current_a) / 4)]


class Scan:
    """One pass over a table with one reading of its time. Without a `date_format`, the first part chooses one."""

    def __init__(self, parser: Parser, stamps: Stamps, date_format: DateFormat | None = None) -> None:
        self.parser, self.stamps, self.date_format = parser, stamps, date_format
        self.formats, self.clock_check, self.counter = DateFormatSearch(stamps.kind), ClockCheck(stamps), CounterCheck()
        self.block: dict[str, Array] = {}  # after the pass: all rows, or an excerpt; with one column of time
        self.date_order: str | None = None
        self.refused: list[VoltageReader] = []  # by an earlier scan, and so not read in this one

    def parse(self, *, only_samples: bool = False) -> Iterator[dict[str, Array]]:
        """Yield each block that has rows with a time. Raise InputError if none has."""
        table, wanted, has_rows = self.parser.table, self.parser.wanted(self.stamps), False
        for cells in table.samples(wanted) if only_samples and table.samples else table.blocks(wanted, BLOCK_ROWS):
            block = self.parser.parse(*cells, self.stamps)
            if len(block["line"]):
                has_rows = True
                yield block
        if not has_rows:
            raise InputError(NO_ROWS)

    def parts(self, *, only_samples: bool = False) -> Iterator[dict[str, Array]]:
        size = 0 if only_samples else self.parser.table.rows * len(self.parser.wanted(self.stamps))
        excerpt, last_s = Excerpt(size, self.parser.readers), None
        for block in self.parse(only_samples=only_samples):
            self.formats.take(block["time"])
            self.date_format = self.date_format or self.formats.best()
            block["time"] = self.date_format.read(block["time"], last_s)
            last_s = block["time"][-1]
            self.clock_check.take(block["time"], block["line"])
            self.counter.take(block)
            excerpt.take(block)
            yield block
        self.block, self.date_order = excerpt.block(), self.formats.order()

    def run(self, *, only_samples: bool = False) -> "Scan":
        for _ in self.parts(only_samples=only_samples):
            pass
        return self


def scan_whole(parser: Parser, stamps: Stamps) -> Scan:
    check_size(parser.table.rows, MAX_ROWS, "rows")
    scan = Scan(parser, stamps)
    parts = list(scan.parse())
    block = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    block["time"], scan.date_order = timestamps.join_times(block["time"], stamps.kind)
    if is_newest_first(block["time"]):
        parser.remarks.warn("its rows run from the newest to the oldest; reading them in reverse")
        block = {name: column[::-1].copy() for name, column in block.items()}
    scan.clock_check.take(block["time"], block["line"])
    scan.counter.take(block)
    scan.block = block
    return scan


def scan_in_parts(parser: Parser, stamps: Stamps) -> Scan:
    """Scan in little memory. It takes a second pass if later rows, such as a 13th day's, show the first misread."""
    scan = Scan(parser, stamps).run()
    if (date_format := scan.formats.best()) != scan.date_format:
        scan = Scan(parser.fresh_copy(parser.remarks), stamps, date_format).run()
    if scan.clock_check.is_newest_first:
        raise NeedsAllRows
    return scan
