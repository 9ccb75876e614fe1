"""The command `casmhe estimate`, on a file whole or in parts, or on a pipe."""

from argparse import Namespace
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, nullcontext
from itertools import pairwise
from pathlib import Path

from tqdm import tqdm

import casmhe
from casmhe.cell.measured_log import Log, in_parts_of
from casmhe.cell.parameters import Cell
from casmhe.cli.append import append_new_rows, is_just_begun
from casmhe.cli.flags import cell_of, check_outputs, limits_of, method_of, report, say_notes
from casmhe.cli.pipe import MOST_AT_ONCE, NO_CELLS, NO_NEW_ROWS, estimate_pipe
from casmhe.cli.reader_flags import hints_of
from casmhe.cli.resuming import estimator_of, saved_state
from casmhe.errors import InputError
from casmhe.estimation.compile_choice import compiling_if_worthwhile
from casmhe.estimation.engine import Block
from casmhe.estimation.pack_estimator import (
    PackEstimator,
    check_excerpt_fits,
    check_learns,
)
from casmhe.estimation.power_limit_step import check_request
from casmhe.estimation.report_layout import Columns
from casmhe.estimation.result import Summary
from casmhe.feeds.bookmarks import LogPosition, readings_of
from casmhe.feeds.journal import locked_and_recovered
from casmhe.graph import cache
from casmhe.graph.expressions import Array
from casmhe.io.files import is_stream
from casmhe.io.logs import LongLog, open_log, read_log
from casmhe.io.reading.hints import Hints
from casmhe.io.spool import Spool
from casmhe.io.states import SavedState
from casmhe.io.tables import check_writable, is_parquet, write_columns, writing
from casmhe.limits.power_and_energy import LimitRequest
from casmhe.mhe.method import Method
from casmhe.pack.layout import DOUBTFUL_C_RATE, usual_c_rate

CHUNKS_AHEAD = 2  # so that the next is ready when one ends


@cache.use_index(True)
def estimate(a: Namespace) -> None:
    _check_flags(a)
    cell, method = cell_of(a), method_of(a)
    if a.save_cell:
        check_learns(method)
    limits, hints = limits_of(a, cell), Hints(**hints_of(a))
    with locked_and_recovered(a.state, a.out):
        saved = saved_state(a, cell, method)
        if a.log == "-":
            estimator = estimator_of(a, cell, method, saved, None)
            summary = estimate_pipe(estimator, saved, hints, limits, a) + _save_cell(estimator, a.save_cell)
        elif a.append and saved and is_just_begun(a.log, hints):
            summary = NO_NEW_ROWS
        else:
            summary = _estimate_file(cell, method, saved, hints, limits, a)
    report(a, summary)


def _estimate_file(
    cell: Cell, method: Method, saved: SavedState | None, hints: Hints, limits: dict[str, float] | None, a: Namespace
) -> str:
    position = LogPosition()
    with nullcontext() if a.plot else open_log(a.log, hints, is_growing=a.append) as opened:
        log = read_log(a.log, **hints_of(a)) if opened is None else opened
        rows, shown = (log.rows, log.excerpt) if isinstance(log, LongLog) else (len(log), log)
        say_notes(shown, a)
        with compiling_if_worthwhile(rows, shown, method, a.hindsight, limits):
            estimator = estimator_of(a, cell, method, saved, shown)
            if a.cells and not estimator.layout_for(shown)[1]:
                raise InputError(f"{log.name}: {NO_CELLS}")
            if isinstance(log, LongLog) and not _can_run_in_parts(estimator, log):
                log = log.whole()
            if a.append:
                summary = append_new_rows(estimator, saved, log, hints, limits, a)
            elif isinstance(log, LongLog):
                summary = _run_in_parts(estimator, log, limits, a.out, a.hindsight, position)
            else:
                summary = _run_whole(estimator, log, limits, a, position)
    if a.cells:
        write_columns(a.cells, estimator.cell_table())
    summary += _save_cell(estimator, a.save_cell)
    if a.state and not a.append:  # last, so that a run which failed can be made again
        estimator.save(a.state, position.bookmark())
    return summary


def _save_cell(estimator: PackEstimator, path: str | None) -> str:
    """Write the learned cell, if it is asked for, and return a line for the summary."""
    if not path:
        return ""
    casmhe.save_cell(estimator.learned_cell(), path)
    return f"\nlearned cell   {path}"


def _check_flags(a: Namespace) -> None:
    check_outputs([a.log, a.cell], [a.out, a.state, a.cells, a.save_cell], plot=a.plot)
    if a.append and is_parquet(a.out):
        raise InputError("Parquet cannot be added to; with --append, give --out a CSV")
    if a.append and (a.plot or a.hindsight):
        raise InputError(f"--{'plot' if a.plot else 'hindsight'} is of a whole log, so it cannot go with --append")
    if a.save_cell == "-":
        raise InputError("a cell is saved as a file; give --save-cell a name")
    if a.cells == a.out == "-":
        raise InputError("--out and --cells cannot both be the standard output; give one of them a file")
    if a.log == "-" and a.plot:
        raise InputError("a pipe keeps no rows to draw; drop --plot, or give a file")
    if a.hindsight and (a.log == "-" or a.state):
        other = "--state" if a.state else "a pipe"
        raise InputError(f"--hindsight needs the whole log at once, so it cannot go with {other}; give one file")
    for table in filter(None, (a.out, a.cells)):
        check_writable(table)


def _run_whole(
    estimator: PackEstimator, log: Log, limits: dict[str, float] | None, a: Namespace, position: LogPosition
) -> str:
    """Estimate and write a log. Return the summary."""
    result = estimator.run(log, progress=True, hindsight=a.hindsight, limits=limits)
    write_columns(a.out, result.columns)
    position.advance(readings_of(log, estimator), result.soc[-1])
    if a.plot:
        result.plot(a.plot)
    return result.summary()


def _can_run_in_parts(estimator: PackEstimator, log: LongLog) -> bool:
    """Return False if only the whole log can tell whether it is this cell's. Raise InputError if it is not."""
    pack, _ = estimator.layout_for(log.excerpt)
    one = pack.one_cell(log.excerpt)
    check_excerpt_fits(one, estimator.cell, pack)
    return usual_c_rate(estimator.cell, one["current_a"]) <= DOUBTFUL_C_RATE


def _run_in_parts(
    estimator: PackEstimator,
    log: LongLog,
    limits: dict[str, float] | None,
    out: str,
    hindsight: bool,
    position: LogPosition,
) -> str:
    """Do the same for a long file, with only a few of its parts in memory at a time."""
    request = check_request(estimator.cell, limits) if limits else None
    estimator.settle_layout(*estimator.layout_for(log.excerpt))
    summary = Summary(estimator.engine.method.name, estimator.cell.capacity_ah, estimator.pack, hindsight=hindsight)
    if hindsight:
        chunks = _hindsight_by_block(estimator, log, request, None if is_stream(out) else str(Path(out).parent))
    else:
        chunks = _estimates_by_chunk(estimator, log, request)
    with (
        writing(out) as writer,
        tqdm(total=log.rows, unit="row", delay=1, leave=False, disable=hindsight or None) as bar,
        closing(chunks) as estimated,
    ):
        for chunk, columns in estimated:
            writer.write(columns)
            summary.add(columns, chunk)
            position.advance(readings_of(chunk, estimator), columns["soc"][-1])
            bar.update(len(chunk))
    return summary.text(estimator.cell_table(), estimator.cause)


def _hindsight_by_block(
    estimator: PackEstimator, log: LongLog, request: LimitRequest | None, folder: str | None
) -> Generator[tuple[Log, Columns], None, None]:
    """Yield each block with its estimates. All but one wait on the disk: forward live, backward smoothed, then out."""
    engine, later = estimator.engine, None
    with (
        Spool[tuple[Log, Array | None]](folder) as parts,
        Spool[Block](folder) as blocks,
        Spool[Array](folder) as smoothed,
        tqdm(unit="row", delay=1, leave=False, disable=None) as bar,
    ):
        for part in in_parts_of(engine.block_rows, log.parts()):
            recorders = [estimator.limit_recorder(request)] if request else []
            blocks.append(engine.take_block(estimator.packed_rows(part), bar.update, recorders))
            parts.append((part, recorders[0].values if recorders else None))
        for index in reversed(range(len(blocks))):
            results, later = engine.smooth(blocks[index], later, bar.update)
            smoothed.append(results)
        for index, (part, limits) in enumerate(parts, 1):
            yield part, estimator.columns(estimator.packed_rows(part), smoothed[-index], limits)


def _estimates_by_chunk(
    estimator: PackEstimator, log: LongLog, request: LimitRequest | None
) -> Generator[tuple[Log, Columns], None, None]:
    """Yield each chunk with its estimates, while a thread runs the next. Close it to be sure that the thread has ended.

    The thread does nothing but the call into C. Any more would have to wait its turn for Python's lock.
    """
    engine, positions = estimator.engine, estimator.limit_step.positions if request else []
    if not engine.runner.compiled:
        for chunk in (part[rows] for part in log.parts() for rows in engine.runner.chunks(len(part))):
            yield chunk, estimator.run_packed(estimator.packed_rows(chunk), request)
        return

    def finished(chunk: Log, rows: Array, running: "Future[tuple[Array, Array]]") -> tuple[Log, Columns]:
        results, states = running.result()
        limits = estimator.limit_step.run(request, estimator.pack, states) if request else None
        return chunk, estimator.columns(rows, results, limits)

    pool, waiting = ThreadPoolExecutor(max_workers=1), deque[tuple[Log, Array, "Future[tuple[Array, Array]]"]]()
    try:
        for chunk in (chunk for part in log.parts() for chunk in _even_chunks(part)):
            rows = estimator.packed_rows(chunk)
            waiting.append((chunk, rows, pool.submit(engine.run_recording, rows, positions)))
            if len(waiting) > CHUNKS_AHEAD:
                yield finished(*waiting.popleft())
        while waiting:
            yield finished(*waiting.popleft())
    finally:
        pool.shutdown(cancel_futures=True)


def _even_chunks(part: Log) -> Iterator[Log]:
    count = 1 + len(part) // MOST_AT_ONCE
    return (part[start:stop] for start, stop in pairwise(len(part) * i // count for i in range(count + 1)))
