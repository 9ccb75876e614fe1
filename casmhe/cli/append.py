"""The command `casmhe estimate FILE --append`: add to the output the rows that the state has not had."""

import warnings
from argparse import Namespace
from collections.abc import Iterable
from functools import partial

from casmhe.cell.measured_log import Log
from casmhe.cli import say
from casmhe.cli.pipe import MOST_AT_ONCE
from casmhe.errors import CasmheWarning
from casmhe.estimation.pack_estimator import PackEstimator, check_fits
from casmhe.estimation.power_limit_step import check_request
from casmhe.estimation.result import Summary
from casmhe.feeds.bookmarks import LEAST_DATE_S, SeenRows, bookmark_of, has_dates, has_grown_from, readings_of
from casmhe.feeds.journal import Journal
from casmhe.feeds.outputs import opened_output
from casmhe.io.logs import LongLog, open_log
from casmhe.io.reading.hints import Hints
from casmhe.io.states import SavedState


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

    def answer(rows: Log) -> float:
        columns = estimator.run_packed(estimator.packed_rows(rows), request)
        output.write(columns)
        summary.add(columns, rows)
        return float(columns["soc"][-1])

    def rerun(rows: Log, count: int) -> float:
        return float(estimator.run_packed(estimator.packed_rows(rows[:count]), None)["soc"][-1])

    bookmark = bookmark_of(saved)
    with opened_output(a.out, bookmark, has_state=bool(a.state), append=True, may_replace=False) as output:
        journal = Journal(estimator, output, a.state)
        journal.seen = _seen_rows(estimator, saved, log, a.log, hints) if saved else None
        for part in _parts(log):
            readings = readings_of(part, estimator)
            for start in range(journal.skip_seen(readings), len(part), MOST_AT_ONCE):
                rows = part[start : start + MOST_AT_ONCE]
                journal.take(readings[start : start + len(rows)], partial(answer, rows), partial(rerun, rows))
                taken += len(rows)
        journal.save()
    if journal.seen and journal.seen.count:
        say(f"{log.name}: {journal.seen.count} rows are in {a.state} already, and {taken} are new")
    return summary.text(estimator.cell_table(), estimator.cause) if taken else "no new rows"


def _parts(log: Log | LongLog) -> Iterable[Log]:
    return log.parts() if isinstance(log, LongLog) else [log]


def _seen_rows(
    estimator: PackEstimator, saved: SavedState, log: Log | LongLog, path: str, hints: Hints
) -> SeenRows | None:
    """Go by the rows themselves if the file has only grown; or else by their dates, as when its start has moved."""
    if not (bookmark := bookmark_of(saved)):
        return None
    if isinstance(log, LongLog):  # which can be read only once
        with warnings.catch_warnings(action="ignore", category=CasmheWarning), open_log(path, hints) as again:
            parts = () if again is None else _parts(again)
            has_grown = has_grown_from(bookmark, (readings_of(part, estimator) for part in parts))
    else:
        has_grown = has_grown_from(bookmark, [readings_of(log, estimator)])
    shown = log.excerpt if isinstance(log, LongLog) else log
    is_dated = has_dates(saved) and (shown.origin_s is not None or shown["time_s"][0] > LEAST_DATE_S)
    return SeenRows(bookmark, by_count=has_grown) if has_grown or is_dated else None
