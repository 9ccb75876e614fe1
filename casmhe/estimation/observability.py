"""Find which directions of its first state a window's readings determine, for each N_Ts.

Measured in the prior's standard deviations, a singular value of their information above 1 is a direction that they know
better than the prior does.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casmhe.cell.measured_log import data_frame
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError, check_count, check_number
from casmhe.estimation.compile_choice import compiling_if_worthwhile
from casmhe.estimation.engine import Engine, check_times
from casmhe.estimation.hindsight import Recorder, Recording
from casmhe.estimation.model_rows import ModelRows, refuse_options_of_cells
from casmhe.estimation.pack_estimator import PackEstimator, check_fits, pack_for
from casmhe.estimation.window_information import Windows
from casmhe.graph.expressions import Array, Indices
from casmhe.io.cells import as_cell
from casmhe.io.files import PathLike
from casmhe.io.logs import as_log
from casmhe.methods import resolve
from casmhe.mhe.full_information import FullInformation
from casmhe.mhe.method import MAX_GAP, Method, Mhe, parts_of
from casmhe.mhe.schedule import CANDIDATES, Adaptive, Cycling, Sliding
from casmhe.mhe.system import correlation_root
from casmhe.mhe.user_model import Model

WINDOWS = 21  # tried over the log; an odd count has a median
GOLDEN = (5**0.5 - 1) / 2  # steps of this share of the log never fall in with a periodic load
TRACKING_HORIZON = 10  # of the estimator that gives the points to linearise at
RANK_TOLERANCE = 1e-6  # of the largest singular value: a model's slopes are integrated to no better than that
KNOWN_SHARE = 0.5  # a variable with less than this left of its prior std is named in the table


@dataclass(frozen=True)
class Observability:
    """What the readings of a window that ends at `end_s` determine of its first state. Each dict is by N_Ts."""

    variables: list[str]
    horizon: int
    own: int | None  # the method's own N_Ts, if it has a fixed one that the log is long enough for
    end_s: float
    span_s: dict[int, float]
    determined: dict[int, int]  # how many singular values are above 1
    determined_range: dict[int, tuple[int, int]]  # the fewest and the most, of the windows tried over the log
    rank: dict[int, int]  # how many directions the readings depend on at all, however far below their noise
    rank_range: dict[int, tuple[int, int]]
    singular_values: dict[int, Array]  # largest first
    directions: dict[int, Any]  # a DataFrame with a unit row for each singular value, in prior stds of each variable
    std_share: Any  # a DataFrame of each variable's std after the readings over that before, with a row for each N_Ts

    def __repr__(self) -> str:
        def count(counts: dict[int, int], ranges: dict[int, tuple[int, int]], every: int) -> str:
            fewest, most = ranges[every]
            return f"{counts[every]:2} {f'({fewest} to {most})' if fewest < most else '':10}"

        lines = [self._title, "N_Ts   span, s  rank           determined     std at least halved"]
        for every, shares in self.std_share.iterrows():
            label = f"{every:4}{'*' if every == self.own else ' '} {self.span_s[every]:8.6g}"
            counts = count(self.rank, self.rank_range, every), count(self.determined, self.determined_range, every)
            lines.append("  ".join([label, *counts, ", ".join(shares.index[shares < KNOWN_SHARE])]).rstrip())
        notes = ["* the method's own"] * (self.own is not None)
        notes += ["in brackets: over the log"] * any(" to " in line for line in lines[2:])
        return "\n".join([*lines, "; ".join(notes)]).rstrip()

    @property
    def _title(self) -> str:
        return f"Observability of {len(self.variables)} unknowns, from {self.horizon} samples up to {self.end_s:.10g} s"

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the counts, the singular values and what is left of each variable's std, by N_Ts. Returns the figure.

        Args:
            path: A file to save it to, as .png, .pdf or .svg. Default None, to leave it to pyplot to show.
        """
        from casmhe.plots.observability import plot_observability

        return plot_observability(
            self._title,
            determined={n: (count, *self.determined_range[n]) for n, count in self.determined.items()},
            rank={n: (count, *self.rank_range[n]) for n, count in self.rank.items()},
            singular_values=self.singular_values,
            rank_tolerance=RANK_TOLERANCE,
            std_share={name: self.std_share[name].to_numpy() for name in self.variables},
            own=self.own,
            path=path,
        )


def observability(
    log: Any,
    cell_or_model: Cell | PathLike | Model,
    method: Method | str | None = None,
    *,
    every: int | Iterable[int] | None = None,
    end_s: float | None = None,
    soc0: float | None = None,
    pack: str | None = None,
) -> Observability:
    """Find which combinations of the unknowns a window's readings determine better than the prior does, for each N_Ts.

    Args:
        log: For a cell, a `Log`, a file, a DataFrame or a dict of columns; see `read_log`. For a `Model`, a table as
            `Observer.run` takes it.
        cell_or_model: A `Cell`, a cell file, a built-in name such as 'paper-guess', or a `Model`.
        method: An MHE such as `standard()`, or its name. It gives the unknowns, their priors, the process noise and the
            window, whose longest gaps become N_Ts. Of `parallel`, the slow half counts. Default None, for `robust()`.
        every: The N_Ts to try beside the method's own, in rows: one, or a list. Default None, for those of 1, 2, 5, 10,
            20, 30, 50 and 60 that the log is long enough for.
        end_s: The `time_s` at which the window ends, in seconds. Default None, for the most typical of 21 over the log.
        soc0: The first guess of a cell's SOC, from 0 to 1. Default None, to read it from the first voltage.
        pack: How many of that cell are in series and in parallel, such as '96s2p'. Default None, as in `estimate`.

    Returns a table with, by N_Ts: the count of directions `determined`; the `rank`, of those that the readings depend
    on at all; the `singular_values` and their `directions`; and the `std_share` that is left of each variable's prior.
    It has `plot()`.
    """
    method = resolve(method)
    mhe, end_s = next(iter(parts_of(method).values())), check_number("end_s", end_s)
    if not isinstance(mhe, Mhe):
        raise InputError(f"{method.name} is a filter, and has no window; use an MHE, such as robust or standard")
    wanted = _checked_spacings(every)
    engine, rows = _engine_and_rows(log, cell_or_model, _tracker(mhe), soc0, pack)
    live, time_s = _recorded(engine, rows)
    last = _last_row(time_s, end_s)
    gaps = _gaps_by_spacing(mhe, wanted, last, "the log has" if np.isnan(end_s) else f"up to {end_s:g} s there are")
    ends = _spread_rows(max(int(each.sum()) for each in gaps.values()), len(time_s) - 1)
    if not np.isnan(end_s):  # the others still give the range
        ends = np.append(last, ends)

    system = engine.step.main.system
    windows, prior_root = (
        Windows(system.dynamics, mhe, live),
        system.dynamics.constants.evaluate(system.first_guess.std)[:, None] * correlation_root(system),
    )
    roots = np.array([windows.information_roots(each, ends) for each in gaps.values()]) @ prior_root
    sound = np.asarray(np.isfinite(roots).all(axis=(0, 2, 3)))
    if not (sound.any() if np.isnan(end_s) else sound[0]):
        raise InputError("the model's slopes are not finite over the window; try a smaller every, or another end_s")
    _, values, vectors = np.linalg.svd(roots[:, sound])
    least_in_rank = np.fmin(RANK_TOLERANCE * values[:, :, :1], 1)  # so that all that is determined is in it
    counts, ranks = np.sum(values > 1, axis=2), np.sum(values > least_in_rank, axis=2)
    chosen = _most_typical(np.vstack([counts, ranks])) if np.isnan(end_s) else 0
    end, names = ends[sound][chosen], system.dynamics.variables
    values, vectors = values[:, chosen], vectors[:, chosen]
    steps_s = live.of(lambda row: row.datum.evidence.interval.duration_s)

    moves = vectors @ prior_root.T / np.linalg.norm(prior_root, axis=1)  # of each variable, in its own prior std
    shares = np.sqrt(np.sum(moves**2 / (1 + values[:, :, None] ** 2), axis=1))
    return Observability(
        variables=list(names),
        horizon=mhe.horizon,
        own=own if (own := _own_spacing(mhe)) in gaps else None,
        end_s=float(time_s[end]),
        span_s={n: round(float(steps_s[end - each.sum() + 1 : end + 1].sum()), 6) for n, each in gaps.items()},
        determined=dict(zip(gaps, counts[:, chosen].tolist(), strict=True)),
        determined_range={n: (int(each.min()), int(each.max())) for n, each in zip(gaps, counts, strict=True)},
        rank=dict(zip(gaps, ranks[:, chosen].tolist(), strict=True)),
        rank_range={n: (int(each.min()), int(each.max())) for n, each in zip(gaps, ranks, strict=True)},
        singular_values=dict(zip(gaps, values, strict=True)),
        directions={n: data_frame(_unit_rows(each), columns=names) for n, each in zip(gaps, moves, strict=True)},
        std_share=data_frame(shares, index=list(gaps), columns=names).rename_axis("N_Ts"),
    )


def _most_typical(counts: Array) -> int:
    """Return the window whose counts are nearest to their medians. Each window has a column."""
    return int(np.argmin(np.abs(counts - np.median(counts, axis=1, keepdims=True)).sum(axis=0)))


def _unit_rows(matrix: Array) -> Array:
    """Scale each row to a length of 1, with its largest entry positive."""
    largest = np.take_along_axis(matrix, np.abs(matrix).argmax(axis=1, keepdims=True), axis=1)
    return np.asarray(matrix * np.sign(largest) / np.linalg.norm(matrix, axis=1, keepdims=True))


# The windows to try.


def _checked_spacings(every: int | Iterable[int] | None) -> list[int] | None:
    if every is None:
        return None
    listed = list(every) if isinstance(every, Iterable) and not isinstance(every, str) else [every]
    if not listed:
        raise InputError("every is empty; give some N_Ts, such as [1, 5, 20]")
    return [check_count("every", each, MAX_GAP) for each in listed]


def _own_spacing(method: Mhe) -> int | None:
    schedule = method.schedule
    if isinstance(schedule, Sliding | Cycling):
        return schedule.spacings[-1].rows
    return schedule.every if isinstance(schedule, Adaptive) else None


def _gaps(method: Mhe, every: int) -> Indices:
    """Return the method's gaps in rows, newest first, with its longest ones set to `every` and none longer."""
    schedule = method.schedule
    gaps = np.array([spacing.rows for spacing in schedule.spacings for _ in range(spacing.samples)])
    if isinstance(schedule, Cycling):
        gaps = np.array(schedule.gaps[::-1])
    return np.where(gaps == gaps.max(), every, np.minimum(gaps, every))


def _gaps_by_spacing(method: Mhe, wanted: list[int] | None, last: int, there_are: str) -> dict[int, Indices]:
    """Return the windows that fit into the rows up to `last`. All that are `wanted` must."""
    own = _own_spacing(method)
    gaps = {every: _gaps(method, every) for every in sorted({*(wanted or CANDIDATES), *([own] if own else [])})}
    needed = max(wanted or [1])
    if (span := gaps[needed].sum()) > last:
        cause = f"a window with N_Ts = {needed} takes {span + 1} rows, and {there_are} {last + 1}"
        raise InputError(f"{cause}; give more rows, or lower {'every or ' * (needed > 1)}the horizon")
    return {every: each for every, each in gaps.items() if each.sum() <= last}


def _last_row(time_s: Array, end_s: float) -> int:
    if np.isnan(end_s) or not len(time_s):
        return len(time_s) - 1
    if not time_s.min() <= end_s <= time_s.max():
        raise InputError(f"end_s is {end_s:g}; give a time of the log, from {time_s.min():g} to {time_s.max():g} s")
    return int(np.flatnonzero(time_s <= end_s)[-1])


def _spread_rows(first: int, last: int) -> Indices:
    return np.asarray(last - np.unique(np.round(np.arange(WINDOWS) * GOLDEN % 1 * (last - first)).astype(int)))


# The estimates to linearise at.


def _tracker(method: Mhe) -> Mhe:
    """Return an MHE of the same unknowns that learns from every row, so that a poor N_Ts does not spoil the others."""
    return replace(
        method,
        schedule=Sliding((1,) * TRACKING_HORIZON),
        filters=(),
        arrival="kalman",
        arrival_weight=1.0,
        solver="rti",
        solver_is_named=False,
        hessian="gauss-newton",
        ipopt_options={},
    )


def _engine_and_rows(
    log: Any, source: Cell | PathLike | Model, method: Mhe, soc0: float | None, pack: str | None
) -> tuple[Engine, Array]:
    if isinstance(source, Model):
        refuse_options_of_cells(soc0, pack)
        rows = ModelRows(source).of_table(log)
        check_times(rows)
        return Engine(source, method), rows
    log, cell = as_log(log), as_cell(source)
    with compiling_if_worthwhile(len(log), log, method, False, None):
        estimator = PackEstimator(cell, method, soc0, pack_for(log, cell, pack))
        layout, _ = estimator.layout_for(log)
        check_fits(layout.one_cell(log), cell, layout)
        estimator.settle_layout(layout, has_cells=False)  # the window is that of the mean cell
        estimator.engine.compile()
    return estimator.engine, estimator.packed_rows(log)


def _recorded(engine: Engine, rows: Array) -> tuple[Recording, Array]:
    """Run the estimator over the rows, with any late ones in their places. Also return the times in that order."""
    step = engine.step.main
    recorder = Recorder(step, FullInformation(step.dynamics, engine.method).datum)
    live, order = recorder.run_in_order(engine.runner, rows, lambda done: None)
    return live, rows[order, 0]
