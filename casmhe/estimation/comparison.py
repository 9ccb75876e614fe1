"""Compare the time, the accuracy and the consistency of several methods: on one log, or over simulated runs."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import ExitStack
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from casmhe.cell.parameters import Cell
from casmhe.errors import InputError, check_count, check_number
from casmhe.estimation.contestants import CellContestant, Contestant, ModelContestant, Run
from casmhe.estimation.fit_and_simulate import simulate
from casmhe.estimation.model_rows import refuse_options_of_cells
from casmhe.estimation.model_simulation import ModelSimulator
from casmhe.estimation.pack_estimator import check_fits
from casmhe.estimation.result import SETTLE_S
from casmhe.graph.expressions import Array, Indices
from casmhe.io.cells import as_cell
from casmhe.io.files import PathLike
from casmhe.io.logs import as_log, read_profile
from casmhe.methods import resolve
from casmhe.mhe.method import Method, with_innovations
from casmhe.mhe.user_model import Model
from casmhe.pack.layout import ONE_CELL, as_pack, layout_of

TURN_ROWS = 500  # the methods take turns over this many rows, so that a slow spell of the machine hits them all
MOST_SEEDS = 100_000
Field = tuple[Callable[[Method], Contestant], Iterable[Run]]  # how to enter a method, and the runs


def compare(
    log: Any,
    cell: Cell | PathLike | Model,
    methods: Mapping[Hashable, Method | str | None],
    *,
    soc0: float | None = None,
    from_s: float | None = None,
    pack: str | None = None,
    seeds: int | None = None,
    truth: Any = None,
    plot: PathLike | bool = False,
) -> Any:
    """Run each method over one log, or over a simulation for each seed. Returns a DataFrame with a row for each label.

    `median_ms` and `p99_ms` are of `solve_ms`, and `iterations` is the mean, all over the rows that solve. `soc_rmse`
    is a fraction, or NaN if the log has no truth from `from_s` on. A pack is taken as its mean cell. A `Model` has an
    `_rmse` for each `true_` column. With a `Model` or with `seeds` there are also `nees` and `nis`, which are 1 for an
    honest covariance, each with its 95 % limits `_low` and `_high`.

    Args:
        log: A `Log`, a file, a DataFrame or a dict of columns; see `read_log`. For a `Model`, a table as `Observer.run`
            takes it. With `seeds`, it is the profile of `simulate`.
        cell: A `Cell`, a cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
            Or your own `Model`.
        methods: A method or its name by any label, such as `{n: standard(every=n) for n in (1, 20)}`. Labels that are
            tuples give an index of several levels.
        soc0: The first guess of the SOC, from 0 to 1. Default None, to read it from the first voltage.
        from_s: Seconds after the first row at which scoring starts. Default None, for 300 with a cell and 0 with a
            `Model`.
        pack: How many of that cell are in series and in parallel, such as '96s2p'. Default None, for one cell, or for
            a string of as many as the log has cell voltages.
        seeds: How many runs to simulate, with the seeds from 0 on. A `Model` draws its start, its parameters and both
            noises. A cell draws its voltage's noise, and starts at the log's `true_soc`, or else full. Default None.
        truth: What is simulated in place of `cell`: another cell or `Model`; or for a `Model`, true values by name that
            are not drawn. Default None.
        plot: A file in which to draw the error, NEES and NIS over time, and the time of a solve; or True to leave the
            figure to pyplot to show. Default False.
    """
    import pandas as pd

    if not isinstance(methods, Mapping) or not methods:
        raise InputError("methods must be a dict with a method for each label, such as {'paper': casmhe.standard()}")
    from_s = check_number(
        "from_s", (0 if isinstance(cell, Model) else SETTLE_S) if from_s is None else from_s, required=True
    )
    drawn = None if seeds is None else range(check_count("seeds", seeds, MOST_SEEDS))
    if truth is not None and drawn is None:
        raise InputError("truth is what a simulation starts from; give seeds too, or drop it")
    if plot:
        from casmhe.plots.figures import check_format

        check_format("" if plot is True else plot)  # before the runs, which may be long
    if isinstance(cell, Model):
        refuse_options_of_cells(soc0, pack)
        enter, runs = _of_model(log, cell, drawn, truth)
    else:
        enter, runs = _of_cell(log, as_cell(cell), drawn, truth, soc0, pack)
    chosen = [resolve(method) for method in methods.values()]
    if isinstance(cell, Model) or drawn:
        chosen = [with_innovations(method) for method in chosen]

    contestants, time_s = _raced(chosen, enter, runs)
    scored = np.flatnonzero(time_s - time_s[0] >= from_s)
    if plot:
        _plot(dict(zip(methods, contestants, strict=True)), time_s, None if plot is True else plot)
    return pd.DataFrame([_scores(each, scored) for each in contestants], index=pd.Index(list(methods)))


def _of_model(table: Any, model: Model, seeds: range | None, truth: Any) -> Field:
    tables: Iterable[Any] = [table]
    if seeds:
        true_model, values = (truth, None) if isinstance(truth, Model) else (model, truth)
        tables = map(partial(ModelSimulator(true_model, draw=True, truth=values).run, table), seeds)
    return partial(ModelContestant, model), (ModelContestant.run_of(each, model) for each in tables)


def _of_cell(log: Any, cell: Cell, seeds: range | None, truth: Any, soc0: float | None, pack: str | None) -> Field:
    if seeds:
        if pack is not None or isinstance(truth, Model | Mapping):
            raise InputError("seeds simulate one cell; drop pack, and give a cell as truth")
        log = read_profile(log)
        start = float(np.clip(log["true_soc"][0], 0, 1)) if "true_soc" in log else 1.0
        true_cell, layout = cell if truth is None else as_cell(truth), ONE_CELL
        logs: Iterable[Any] = (simulate(true_cell, profile=log, soc0=start, seed=seed) for seed in seeds)
    else:
        logs = [log := as_log(log)]
        layout = layout_of(log, as_pack(pack), cell)[0]
        check_fits(layout.one_cell(log), cell, layout)
    runs = (CellContestant.run_of(each, layout.parallel * cell.capacity_ah) for each in logs)
    return lambda method: CellContestant(cell, method, soc0, layout), runs


def _raced(
    methods: list[Method], enter: Callable[[Method], Contestant], runs: Iterable[Run]
) -> tuple[list[Contestant], Array]:
    """Give every run to each method in turns. Also return the times of the rows, which all runs share."""
    contestants: list[Contestant] = []
    with ExitStack() as stack:
        for run in runs:
            for each in contestants:
                each.reset()
            for method in methods[len(contestants) :]:  # only now, so that a bad log is refused before any compile
                contestants.append(enter(method))
                stack.callback(contestants[-1].engine.close)
            for start in range(0, len(run.rows), TURN_ROWS):
                for each in contestants:
                    each.take(run.rows[start : start + TURN_ROWS])
            for each in contestants:
                each.finish(run)
    return contestants, run.rows[:, 0]


def _scores(contestant: Contestant, rows: Indices) -> dict[str, float]:
    solve_ms, iterations = np.transpose(contestant.solves or [(np.nan, np.nan)])
    scores = {"median_ms": np.median(solve_ms), "p99_ms": np.percentile(solve_ms, 99), "iterations": iterations.mean()}
    for name in contestant.errors[0]:
        scores[f"{name}_rmse"] = _rms(np.concatenate([each[name][rows] for each in contestant.errors])).item()
    # An honest filter's innovations are independent from row to row, and its errors are not.
    for name, runs, independent in (("nees", contestant.nees, False), ("nis", contestant.nis, True)):
        if runs:
            values = reduce(add, runs).over(rows, independent=independent)
            scores |= dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))
    return scores


def _rms(values: Any) -> Array:
    """Return the root mean square along the first axis, of the values that are known; NaN where none is."""
    known = np.isfinite(values)
    counts = known.sum(axis=0)
    return np.asarray(np.sqrt(np.sum(np.where(known, values, 0) ** 2, axis=0) / np.where(counts, counts, np.nan)))


def _plot(contestants: dict[Hashable, Contestant], time_s: Array, path: PathLike | None) -> None:
    from casmhe.plots.comparison import Course, plot_comparison

    def course(each: Contestant) -> Course:
        rmse, std = ({name: _rms([run[name] for run in runs]) for name in runs[0]} for runs in (each.errors, each.stds))
        tests = {name: reduce(add, runs).by_row() for name, runs in (("NEES", each.nees), ("NIS", each.nis)) if runs}
        return Course(rmse=rmse, std=std, tests=tests, solve_ms=np.array([solve_ms for solve_ms, _ in each.solves]))

    runs = len(next(iter(contestants.values())).errors)
    plot_comparison(time_s, {str(label): course(each) for label, each in contestants.items()}, runs, path)
