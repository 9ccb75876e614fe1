"""The command `casmhe estimate FILE --append`: add to the output the rows that the state has not had."""

import warnings
from argparse import Namespace
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path

from casmhe.cell.measured_log import Log
from casmhe.cli import say
from casmhe.cli.pipe import MOST_AT_ONCE, NO_NEW_ROWS
from casmhe.errors import CasmheWarning
from casmhe.estimation.pack_estimator import PackEstimator, check_fits
from casmhe.estimation.power_limit_step import check_request
from casmhe.estimation.result import Summary
from casmhe.feeds.bookmarks import (
    LEAST_DATE_S,
    SeenRows,
    bookmark_of,
    has_dates,
    readings_of,
    seen_by_content,
    seen_by_date,
)
from casmhe.feeds.journal import Journal
from casmhe.feeds.outputs import opened_output
from casmhe.graph.expressions import Array
from casmhe.io.files import read_errors
from casmhe.io.logs import LongLog, open_log
from casmhe.io.reading.headers import LONGEST_HEADER, propose
from casmhe.io.reading.hints import Hints
from casmhe.io.states import SavedState


def is_just_begun(path: str, hints: Hints) -> bool:
    """Tell whether a log is empty or has only its header, as after it is rotated."""
    with read_errors(path):
        if not Path(path).is_file() or Path(path).stat().st_size > LONGEST_HEADER:
            return False
        text = Path(path).read_text(errors="replace").strip()
    return not text or ("\n" not in text and "{" not in text and propose(1, text, [], hints.columns) is not None)


def append_new_rows(
    estimator: PackEstimator,
    saved: SavedState | None,
    log: Log | LongLog,
    hints: Hints,
    limits: dict[str, float] | None,
    a: Namespace,
) -> str:
    """Estimate the new rows, and save them with the state as it goes. Return the summary."""
    request = check_request(estimator.cell, limits) if limits else None
    pack, has_cells = estimator.layout_for(log.excerpt if isinstance(log, LongLog) else log)
    if isinstance(log, Log):
        check_fits(pack.one_cell(log), estimator.cell, pack)
    estimator.settle_layout(pack, has_cells)
    summary, taken = Summary(estimator.engine.method.name, estimator.cell.capacity_ah, pack), 0

    def take(rows: Log, readings: Array) -> None:
        def answer() -> float:
            columns = estimator.run_packed(estimator.packed_rows(rows), request)
            output.write(columns)
            summary.add(columns, rows)
            return float(columns["soc"][-1])

        journal.take(readings, answer, lambda: rows)

    bookmark = bookmark_of(saved)
    with opened_output(a.out, bookmark, has_state=bool(a.state), append=True) as output:
        journal = Journal(estimator, output, a.state)
        journal.seen = _seen_rows(estimator, saved, log, a.log, hints) if saved else None
        for part in _parts(log):
            readings = readings_of(part, estimator)
            for start in range(journal.skip_seen(readings), len(part), MOST_AT_ONCE):
                chunk = slice(start, start + MOST_AT_ONCE)
                take(part[chunk], readings[chunk])
                taken += len(readings[chunk])
        journal.save()
    if journal.seen and journal.seen.count:
        say(f"{log.name}: passed over {journal.seen}, which {a.state} has had")
    return summary.text(estimator.cell_table(), estimator.cause) if taken else NO_NEW_ROWS


def _parts(log: Log | LongLog) -> Iterable[Log]:
    return log.parts() if isinstance(log, LongLog) else [log]


def _seen_rows(
    estimator: PackEstimator, saved: SavedState, log: Log | LongLog, path: str, hints: Hints
) -> SeenRows | None:
    if not (bookmark := bookmark_of(saved)):
        return None
    shown = log.excerpt if isinstance(log, LongLog) else log
    is_dated = has_dates(saved) and (shown.origin_s is not None or shown["time_s"][0] > LEAST_DATE_S)
    # A long log's parts come only once.
    reopened = open_log(path, hints, is_growing=True) if isinstance(log, LongLog) else nullcontext(log)
    with warnings.catch_warnings(action="ignore", category=CasmheWarning), reopened as again:
        parts = () if again is None else _parts(again)
        seen = seen_by_content(bookmark, (readings_of(part, estimator) for part in parts), is_dated=is_dated)
    if not seen and not is_dated and shown["time_s"][0] < bookmark.time_s:
        said = "it has no dates, starts before the state's last row, and differs from the last log"
        warnings.warn(f"{log.name}: {said}, so all its rows count as new", CasmheWarning, stacklevel=2)
    return seen or (seen_by_date(saved) if is_dated else None)
