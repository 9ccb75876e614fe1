"""`casmhe estimate`: a file whole or in parts, or a pipe."""

from argparse import Namespace
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

import casmhe
from casmhe.cell.log import Log
from casmhe.cell.parameters import Cell
from casmhe.cli import say
from casmhe.cli.flags import check_outputs, hints_of, method_of, report, say_notes
from casmhe.cli.pipe import NO_CELLS, follow_pipe
from casmhe.errors import InputError
from casmhe.estimation.estimator import Estimator, check_fits, pack_for
from casmhe.estimation.limit_step import check_request
from casmhe.estimation.relay import Relay
from casmhe.estimation.result import Summary
from casmhe.estimation.saving import REMEDY
from casmhe.estimation.short_logs import compiling_if_worthwhile
from casmhe.graph import cache
from casmhe.io.logs import read_log
from casmhe.io.long_logs import LongLog, open_log
from casmhe.io.reading.hints import Hints
from casmhe.io.tables import check_writable, write_columns, writing
from casmhe.mhe.method import Method
from casmhe.pack.layout import DOUBTFUL_C_RATE, ONE_CELL, as_pack, layout_of, usual_c_rate


@cache.use_index(True)
def run_estimate(a: Namespace) -> None:
    _check_flags(a)
    cell, method = casmhe.load_cell(a.cell), method_of(a)
    limits, hints = _limits(a, cell), Hints(**hints_of(a))
    if a.log == "-":
        return report(a, follow_pipe(_estimator(a, cell, method, None), hints, limits, a.out, a.state, a.cells))
    with nullcontext() if a.hindsight or a.plot else open_log(a.log, hints) as opened:
        log = read_log(a.log, **hints_of(a)) if opened is None else opened
        rows, shown = (log.rows, log.excerpt) if isinstance(log, LongLog) else (len(log), log)
        say_notes(shown, a)
        with compiling_if_worthwhile(rows, shown, method, a.hindsight, limits):
            estimator = _estimator(a, cell, method, shown)
            if a.cells and not estimator._takes_cells_of(shown):
                raise InputError(f"{log.name}: {NO_CELLS}")
            summary = _estimated(estimator, log, limits, a)
    if a.cells:
        write_columns(a.cells, estimator._cell_table() or {})
    if a.state:  # last, so that a run which failed can be made again
        estimator.save(a.state)
    report(a, summary)


def _check_flags(a: Namespace) -> None:
    check_outputs([a.log, a.cell], [a.out, a.state, a.cells], plot=a.plot)
    if a.state == "-":
        raise InputError("the state is read as well as written; give --state a file")
    if a.cells == a.out == "-":
        raise InputError("--out and --cells cannot both be the standard output; give one of them a file")
    if a.log == "-" and a.plot:
        raise InputError("a pipe keeps no rows to draw; drop --plot, or give a file")
    if a.hindsight and (a.log == "-" or a.state):
        other = "--state" if a.state else "a pipe"
        raise InputError(f"--hindsight needs the whole log at once, so it cannot go with {other}; give one file")
    for table in filter(None, (a.out, a.cells)):
        check_writable(table)


def _estimated(estimator: casmhe.Estimator, log: Log | LongLog, limits: dict[str, float] | None, a: Namespace) -> str:
    """Writes the rows, and returns the summary."""
    if isinstance(log, LongLog):
        if can_follow(estimator, log):
            return follow_file(estimator, log, limits, a.out)
        log = log.whole()
    result = estimator.run(log, progress=True, hindsight=a.hindsight, limits=limits)
    write_columns(a.out, result.columns)
    if a.plot:
        result.plot(a.plot)
    return result.summary()


def _estimator(a: Namespace, cell: Cell, method: Method, log: Log | None) -> casmhe.Estimator:
    given = as_pack(a.pack)
    if not (a.state and Path(a.state).exists()):
        return casmhe.Estimator(cell, method, soc0=a.soc0, pack=a.pack if log is None else pack_for(log, cell, a.pack))
    estimator = casmhe.Estimator.load(a.state, cell, method)
    if given and given != (saved := estimator._known_pack or ONE_CELL):
        raise InputError(f"{a.state} is from a pack of {saved}, not {given}; {REMEDY}")
    say(f"carrying on from {a.state}" + ("" if a.soc0 is None else ", so --soc0 is not used"))
    return estimator


def _limits(a: Namespace, cell: Cell) -> dict[str, float] | None:
    flags = {
        "min_voltage_v": a.min_voltage,
        "max_voltage_v": a.max_voltage,
        "max_current_a": a.max_current,
        "pulse_s": a.pulse,
    }
    if not (given := {name: value for name, value in flags.items() if value is not None}):
        return None
    if a.min_voltage is None or a.max_voltage is None:
        raise InputError("the limits need both of one cell's voltages; give --min-voltage and --max-voltage")
    check_request(cell, given)
    return given


def can_follow(estimator: Estimator, log: LongLog) -> bool:
    """False if only the whole log can tell whether it is this cell's. Raises InputError if it is not."""
    cell = estimator.cell
    pack, _ = layout_of(log.excerpt, estimator._known_pack, cell)
    one = pack.one_cell(log.excerpt)
    # An excerpt has a log's typical readings, but not the charge that it moves, so no time may pass in it.
    check_fits(replace(one, columns=one.columns | {"time_s": np.zeros(len(one))}), cell, pack)
    return usual_c_rate(cell, one["current_a"]) <= DOUBTFUL_C_RATE


def follow_file(estimator: Estimator, log: LongLog, limits: dict[str, float] | None, out: str) -> str:
    """Returns the summary."""
    cell = estimator.cell
    request = check_request(cell, limits) if limits else None
    pack, has_cells = layout_of(log.excerpt, estimator._known_pack, cell)
    estimator._settle(pack, has_cells)
    relay, summary = Relay(estimator, request), Summary(estimator.method.name, cell.capacity_ah, pack)
    with (
        writing(out) as writer,
        tqdm(total=log.rows, unit="row", delay=1, leave=False, disable=None) as bar,
        closing(relay.through(log.parts(), has_cells)) as estimated,
    ):
        for part, columns in estimated:
            writer.write(columns)
            summary.add(columns, part)
            bar.update(len(part))
    return summary.text(estimator._cell_table())
