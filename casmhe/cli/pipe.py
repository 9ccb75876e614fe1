"""The command `casmhe estimate -`: answer each row of a pipe at once, and rows that are waiting together."""

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from casmhe.cell.parameters import Cell
from casmhe.cell.sensors import HIGHEST_OCV_SHARE, LOWEST_OCV_SHARE
from casmhe.cli import say
from casmhe.errors import InputError
from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.estimation.power_limit_step import check_request
from casmhe.estimation.report_layout import Columns
from casmhe.estimation.result import count_faults, describe_faults
from casmhe.feeds.bookmarks import bookmark_of, seen_by_date
from casmhe.feeds.journal import Journal
from casmhe.feeds.outputs import Output, OutputError, opened_output
from casmhe.feeds.single_rows import result_row
from casmhe.feeds.waiting import StopSignal, calling_while_idle, stopping_between_rows
from casmhe.graph.expressions import Array
from casmhe.io.files import is_stream
from casmhe.io.pipes import Batch, stream_batches
from casmhe.io.reading.hints import Hints
from casmhe.io.states import SavedState
from casmhe.io.tables import write_columns
from casmhe.limits.power_and_energy import LimitRequest
from casmhe.pack.weak_cell_alarms import alarm_lines

MOST_AT_ONCE = 6000  # rows that run in a fraction of a second, so that Ctrl-C is heard
LEAST_TOGETHER = 8  # fewer rows are answered sooner one by one
NO_NEW_ROWS = "no new rows"
NO_CELLS = "--cells needs the voltage of each cell of the pack; casmhe convert shows which columns are read"


class _RowWriter:
    """A writer of estimates. Each alarm is said on the standard error, after the row that raises it."""

    def __init__(self, estimator: PackEstimator, request: LimitRequest | None, writer: Output) -> None:
        self.statuses: Counter[str] = Counter()
        self.soc, self.has_cells = np.nan, False
        self._estimator, self._request, self._writer = estimator, request, writer
        self._alarm_columns, self._said = (0, 0), set[str]()

    def settle(self, first: Batch) -> None:
        self.has_cells = self._estimator.layout_for(first.as_log("the first row"))[1]
        if first.cells_v is not None and self._estimator.known_pack is None and not self.has_cells:
            _check_is_one_cell(self._estimator.cell, first.voltage_v[0])

    def chunks(self, batch: Batch) -> Iterator[Batch]:
        """Cut a batch into chunks that each take a fraction of a second. The estimator checks its first rows singly."""
        is_ready = self._estimator.first_rows is None and self._estimator.engine.runner.compiled
        size = MOST_AT_ONCE if is_ready and len(batch) >= LEAST_TOGETHER else 1
        return (batch[start : start + size] for start in range(0, len(batch), size))

    def answer(self, batch: Batch) -> float:
        """Estimate and write the rows, and return the last SOC."""
        if len(batch) == 1:
            self._write_one(next(batch.rows()))
        else:
            self._write_together(batch)
        return self.soc

    def _write_together(self, batch: Batch) -> None:
        estimator = self._estimator
        rows, before = estimator.packed_rows(batch.as_log()), estimator.engine.runner.state.copy()
        columns = estimator.run_packed(rows, self._request)
        if not (changes := self._alarm_changes(columns)):
            return self._write(columns)
        estimator.engine.runner.state[:] = before  # an alarm's words are in the state at its row, so stop at each
        for start, stop in pairwise(sorted({0, len(rows), *(row + 1 for row in changes)})):
            self._write(estimator.run_packed(rows[start:stop], self._request))

    def _write_one(self, row: tuple[Any, ...]) -> None:
        time_s, current_a, voltage_v, temperature_c, cells_v, ambient_c = row
        cells_v = cells_v if self.has_cells else None
        now = result_row(
            self._estimator, self._request, time_s, current_a, voltage_v, temperature_c, cells_v, ambient_c
        )
        self._writer.write_row(now)
        self.statuses[now["status"]] += 1
        self._report_alarms(now)

    def _write(self, columns: Columns) -> None:
        self._writer.write(columns)
        self.statuses.update(columns["status"].tolist())
        self._report_alarms({name: column[-1] for name, column in columns.items()})

    def _alarm_changes(self, columns: Columns) -> list[int]:
        if "alarms" not in columns:
            return []
        pairs = np.vstack([self._alarm_columns, np.column_stack([columns["alarms"], columns["alarm_cell"]])])
        return [int(row) for row in np.flatnonzero(np.diff(pairs, axis=0).any(axis=1))]

    def _report_alarms(self, last: dict[str, Any]) -> None:
        self._writer.flush()
        self.soc = last["soc"]
        if (columns := (last.get("alarms", 0), last.get("alarm_cell", 0))) != self._alarm_columns:
            lines = alarm_lines(self._estimator.cell_table()).values()
            for line in lines:
                if line not in self._said:
                    say(f"alarm: {line}")
            self._alarm_columns, self._said = columns, set(lines)


def _check_is_one_cell(cell: Cell, voltage_v: float) -> None:
    """Refuse a first voltage that is no single cell's, since a glitch must not settle the layout of a whole run."""
    if not LOWEST_OCV_SHARE * cell.ocv_v(0.0) < voltage_v < HIGHEST_OCV_SHARE * cell.ocv_v(1.0):
        raise InputError(f"the first row's cells do not add up to its {voltage_v:g} V; give --pack, such as 96s2p")


def estimate_pipe(
    estimator: PackEstimator, saved: SavedState | None, hints: Hints, limits: dict[str, float] | None, a: Namespace
) -> str:
    """Run a pipe, and return the summary. A bad line ends it as a signal does: with earlier rows written and saved."""
    request = check_request(estimator.cell, limits) if limits else None
    bookmark, failure = bookmark_of(saved), None
    with stopping_between_rows() as stop:
        with opened_output(a.out, bookmark, has_state=bool(a.state), append=a.append) as output:
            journal, rows_out = Journal(estimator, output, a.state), _RowWriter(estimator, request, output)
            if a.append or not is_stream(a.out):  # whoever reads a stream may wait for an answer to each row
                journal.seen = seen_by_date(saved)
            try:
                _follow(estimator, hints, journal, rows_out, stop, a)
            except KeyboardInterrupt:
                pass
            except OutputError:
                raise
            except InputError as error:
                failure = InputError(f"standard input: {error}")
            stop.ignore()
            if not rows_out.statuses and (failure or not (journal.seen and journal.seen.count)):
                raise failure or InputError("the standard input had no rows; pipe a header and rows into it")
        journal.save()
    if a.cells:
        write_columns(a.cells, estimator.cell_table())
    if failure:
        raise failure
    return feed_summary(rows_out.statuses, rows_out.soc, estimator.cause) if rows_out.statuses else NO_NEW_ROWS


def _follow(
    estimator: PackEstimator, hints: Hints, journal: Journal, rows_out: _RowWriter, stop: StopSignal, a: Namespace
) -> None:
    def save_if_due() -> None:
        with stop.deferred():
            journal.save_if_due()

    pipe = calling_while_idle(sys.stdin.buffer, save_if_due) if a.state or a.append else sys.stdin.buffer
    for batch in stream_batches(pipe, hints, estimator.since_origin_s, a.started_s):
        for chunk in rows_out.chunks(_unseen(batch, journal, a.state)):
            with stop.deferred():
                if not rows_out.statuses:
                    rows_out.settle(chunk)
                    if a.cells and not rows_out.has_cells:
                        raise InputError(NO_CELLS)
                journal.take(_readings(chunk), partial(rows_out.answer, chunk), chunk.as_log)


def _unseen(batch: Batch, journal: Journal, state: str) -> Batch:
    if not journal.seen or batch.is_stamped or not (count := journal.skip_seen(_readings(batch))):
        return batch
    if journal.seen.count == count:
        say(f"passing over {journal.seen}, which {state} has had; a new state file takes them")
    return batch[count:]


def _readings(batch: Batch) -> Array:
    return np.array([batch.time_s, batch.current_a, batch.voltage_v]).T


def feed_summary(statuses: Counter[str], soc: float, cause: str | None) -> str:
    faults = describe_faults(count_faults(statuses).items())
    return f"{statuses.total()} rows, final SOC {soc:.3f}, faults: {faults}" + (f"\ncheck: {cause}" if cause else "")
