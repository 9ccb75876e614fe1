"""Find which directions of its first state a window's readings determine, for each N_Ts.

The model is linearised along the window, and a square-root information filter runs back over its readings. That leaves
`root`, whose product root' root is their information on the first state: without process noise, the observability
Gramian. Measured in the prior's standard deviations, a singular value above 1 is a direction that they know better.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from casmhe.cell.measured_log import data_frame
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError, check_count, check_number
from casmhe.estimation.engine import Engine
from casmhe.estimation.hindsight import Recorder, Recording, in_time_order, late_rows
from casmhe.estimation.model_rows import ModelRows
from casmhe.estimation.pack_estimator import PackEstimator, check_fits, compiling_if_worthwhile, pack_for
from casmhe.graph.expressions import Array, Indices, Matrix, is_finite, linearised, zeros
from casmhe.graph.logic import all_of, any_entry, any_of, not_, select
from casmhe.graph.records import record
from casmhe.graph.runner import Scan
from casmhe.graph.tracing import kernel
from casmhe.io.cells import as_cell
from casmhe.io.files import PathLike
from casmhe.io.logs import as_log
from casmhe.methods import resolve
from casmhe.mhe.arrival import ARRIVAL_COSTS
from casmhe.mhe.full_information import FullInformation
from casmhe.mhe.method import MAX_GAP, Method, Mhe, parts_of
from casmhe.mhe.schedule import CANDIDATES, Adaptive, Cycling, Sliding
from casmhe.mhe.system import Dynamics, Evidence, Interval, PerVariable, System
from casmhe.mhe.user_model import Model

WINDOWS = 21  # tried over the log; an odd count has a median
GOLDEN = (5**0.5 - 1) / 2  # steps of this share of the log never fall in with a periodic load
TRACKING_HORIZON = 10  # of the estimator that gives the points to linearise at
BATCH_NUMBERS = 10_000_000  # in the Jacobians that are held at once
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
    windows, prior_root = _Windows(system.dynamics, mhe, live), _prior_root(system)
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


def _prior_root(system: System) -> Array:
    """Return a square root of the first guess's covariance."""
    return np.diag(system.dynamics.constants.evaluate(ca.SX(system.first_guess.std)).ravel())


def _noise_root(dynamics: Dynamics, x: PerVariable, interval: Interval) -> Matrix:
    """Return a square root of the covariance that an interval adds."""
    root: Matrix = ca.diag(ca.sqrt(dynamics.noise_variance(x, interval)))
    return root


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
        if soc0 is not None or pack is not None:
            raise InputError("soc0 and pack are for a cell; a Model has its first guess in its variables")
        rows = ModelRows(source).of_table(log)
        if not (timed := np.isfinite(rows[:, 0])).all():
            raise InputError(f"data row {np.argmin(timed) + 1} has no time; fill it in or drop it")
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
    live = recorder.run(engine.runner.clone(), rows, lambda done: None)
    if (late := late_rows(live)).any():
        rows, _ = in_time_order(step.dynamics, rows, live.of(lambda row: row.clock_s)[:, 0], late)
        live = recorder.run(engine.runner, rows, lambda done: None)
    return live, rows[:, 0]


# The information in a window.


@record
class _Row:
    evidence: Evidence
    estimate: PerVariable


@record
class _Slopes:
    transition: Matrix  # from the row before
    noise_root: Matrix
    jump_std: PerVariable  # a restart loses what was known, also in a window without process noise
    outputs: Matrix  # in standard deviations of each reading; 0 for one that is missing or masked


class _Windows:
    """The windows of one method over one recorded log."""

    def __init__(self, dynamics: Dynamics, method: Mhe, live: Recording) -> None:
        self._dynamics, self._count = dynamics, len(dynamics.variables)
        self._has_noise, self._has_means = ARRIVAL_COSTS[method.arrival].has_process_noise, "mean" in method.filters
        self._estimates, trusted = live.of(lambda row: row.predicted.mean), live.of(lambda r: r.datum.evidence.trusted)
        self._rows = np.hstack([live.of(lambda row: row.datum.evidence), self._estimates])
        self._readings_so_far = np.cumsum(trusted, axis=0)
        like = _Row(evidence=live.layout.like.datum.evidence, estimate=zeros(self._count))
        body = kernel(self._linearised, dynamics.constants)
        self._scan = Scan(body, like.estimate, like, dynamics.constants, compiled=dynamics.compilable)

    def information_roots(self, gaps: Indices, ends: Indices) -> Array:
        """Return a root of the information on the first state, for the window that ends at each of these rows."""
        size = max(1, BATCH_NUMBERS // (int(gaps.sum()) * self._scan.result.size))
        with np.errstate(all="ignore"):  # an unstable model may overflow, which the caller finds
            return np.vstack([self._filtered_back(gaps, ends[i : i + size]) for i in range(0, len(ends), size)])

    def _filtered_back(self, gaps: Indices, ends: Indices) -> Array:
        """Take the readings newest first. As in `Lifting`, the sum of a gap's errors follows `x` in the state."""
        n, outputs, span = self._count, len(self._dynamics.outputs), int(gaps.sum())
        transitions, noise_roots, slopes = self._slopes(ends, span)
        reads_gaps = self._dynamics.keeps_every_reading and not self._has_means
        gap_before = dict(zip((np.cumsum(gaps) - gaps).tolist(), gaps.tolist(), strict=True))  # by its sample's age
        root = np.zeros((len(ends), n + outputs, n + outputs))
        for age in range(span):
            slope = slopes[:, age]
            if age in gap_before or reads_gaps:
                root[:, :, n:] = 0  # the newer gap's sum starts here
                readings = np.zeros((len(ends), 2 * outputs, n + outputs))
                readings[:, :outputs, :n] = slope
                if self._has_means:
                    counts = self._readings_so_far[ends - age - 1] - self._readings_so_far[ends - age - gap_before[age]]
                    readings[:, outputs:, n:] = np.eye(outputs) / np.sqrt(np.fmax(counts, 1))[:, None]
                root = _triangular(np.concatenate([root, readings], axis=1))
            else:
                root[:, :, :n] += root[:, :, n:] @ slope
            root = _through_noise(root, root[:, :, :n] @ noise_roots[:, age])
            root[:, :, :n] = root[:, :, :n] @ transitions[:, age]
        return _triangular(root[:, :, :n])

    def _slopes(self, ends: Indices, span: int) -> tuple[Array, Array, Array]:
        """Return the transitions, the noise's roots and the outputs' slopes, by window and then by age in rows."""
        runs = (self._scan.run(self._estimates[end - span], self._rows[end - span + 1 : end + 1]) for end in ends)
        packed, n = np.array([results[::-1] for _, results in runs]), self._count

        def matrices(field: Callable[[_Slopes], Matrix]) -> Array:
            by_columns = packed[:, :, self._scan.result.positions(field)]
            return by_columns.reshape(len(ends), span, n, -1).swapaxes(2, 3)

        noise_roots = matrices(lambda slopes: slopes.noise_root)
        if (jump_stds := matrices(lambda slopes: slopes.jump_std)).any():
            noise_roots = np.concatenate([noise_roots, jump_stds * np.eye(n)], axis=3)
        return matrices(lambda slopes: slopes.transition), noise_roots, matrices(lambda slopes: slopes.outputs)

    def _linearised(self, before: PerVariable, row: _Row) -> tuple[PerVariable, _Slopes]:
        """Move to the next row, and linearise there.

        Without process noise the path is the model's own, as in the MHE's problem. The scatter of the estimates would
        pass for excitation, and show directions that no reading does.
        """
        dynamics, seen, n = self._dynamics, row.evidence, self._count
        advanced, transition = linearised(lambda x: dynamics.advance(x, seen.interval), before)
        noise_root = _noise_root(dynamics, before, seen.interval) if self._has_noise else ca.SX(n, n)
        strays = any_of(ca.sumsqr(noise_root) > 0, seen.interval.doubt_s2 > 0, any_entry(seen.jump_variance > 0))
        x = ca.densify(select(all_of(is_finite(advanced), not_(strays)), dynamics.clipped(advanced), row.estimate))
        slope = linearised(lambda at: dynamics.measure(at, seen.u), x)[1]
        std = dynamics.weighing_std(x, seen.u, seen.previous_u, seen.interval.duration_s)
        weighted = ca.diag(1 / ca.sqrt(std**2 + seen.blind_std**2)) @ slope
        return x, _Slopes(
            transition=ca.densify(select(is_finite(advanced), transition, ca.DM.eye(n))),
            noise_root=ca.densify(noise_root),
            jump_std=ca.sqrt(seen.jump_variance),
            outputs=ca.densify(select(ca.repmat(seen.trusted > 0, 1, n), weighted, 0)),
        )


def _through_noise(root: Array, noise_slope: Array) -> Array:
    """Return what is left of the information once an unknown noise of unit variance has explained what it can.

    [      I        0   ]   is rotated into   [ .       .     ]
    [ noise_slope  root ]                     [ 0   new root  ]
    """
    noise_slope = noise_slope[:, :, noise_slope.any(axis=(0, 1))]
    windows, size, noises = noise_slope.shape
    if not noises:
        return root
    top = np.broadcast_to(np.eye(noises, noises + size), (windows, noises, noises + size))
    array = np.concatenate([top, np.concatenate([noise_slope, root], axis=2)], axis=1)
    return _triangular(array)[:, noises:, noises:]


def _triangular(roots: Array) -> Array:
    """Rotate each root into an upper triangle that holds the same information."""
    return np.asarray(np.linalg.qr(roots, mode="r"))
