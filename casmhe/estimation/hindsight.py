"""Each row's estimate from the whole log. The live run screens the rows and gives the trajectory to start from."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from casmhe.errors import CasmheWarning
from casmhe.estimation.inspection import Inspector
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.report_layout import FAULTS, MILLISECONDS, OUTCOME, VIOLATED_ROW
from casmhe.estimation.step import Step
from casmhe.graph.expressions import Array, Flag, Scalar, Vector, is_finite, stacked, zeros
from casmhe.graph.logic import all_of, select
from casmhe.graph.records import Layout, record, shaped_like
from casmhe.graph.runner import RowMap, Runner
from casmhe.mhe.full_information import FullInformation, RowData
from casmhe.mhe.method import Method, Parallel
from casmhe.mhe.system import Belief, Dynamics, PerVariable
from casmhe.screening.faults import Fault
from casmhe.screening.screen import Row, ScreeningState
from casmhe.solvers.ilqr_passes import IlqrPasses
from casmhe.solvers.iterated_smoother import Smoothed, SmootherInput, smoothed
from casmhe.solvers.solutions import Outcome

Progress: TypeAlias = Callable[[int], object]  # is told how many rows have been done since its last call
LEAST_SCALE = 1e-30  # for a variable that the live run is sure of


@record
class Seen:
    datum: RowData
    predicted: Belief
    variance: PerVariable  # of the live estimate
    seed: PerVariable  # where to start the search in hindsight
    faults: Scalar
    clock_s: Scalar
    is_behind: Flag
    may_restart: Flag  # the clock runs on from the past, but has not yet for long


@record
class _Trail:
    """The beginning of a step's state."""

    screening: ScreeningState
    belief: Belief


@dataclass(frozen=True)
class Recording:
    results: Array  # as a `Runner` gives them
    seen: Array  # a packed `Seen` for each row
    layout: Layout[Seen]

    def of(self, field: Callable[[Seen], Any]) -> Array:
        """With a row for each row."""
        return self.seen.take(self.layout.positions(field), axis=1)

    def set(self, field: Callable[[Seen], Any], column: Any) -> None:
        self.seen[:, self.layout.positions(field)] = column[:, None]


class Recorder:
    """It screens each row again from the step's states before and after it, so the step needs no second form."""

    def __init__(self, step: Step, datum: RowData) -> None:
        self._step, self._datum, dynamics = step, datum, step.dynamics
        trail = _Trail(screening=step.state.like.screening, belief=step.state.like.belief)
        self._trail_size = Layout(trail).size
        self._see = RowMap(self._seen, (trail, step.row.like, trail), dynamics.constants, compiled=dynamics.compilable)

    def run(self, runner: Runner, rows: Array, progress: Progress) -> Recording:
        """The `runner`'s state begins with that of the step."""
        results, seen = np.empty((len(rows), runner.result.size)), np.empty((len(rows), self._see.result.size))
        for chunk in runner.chunks(len(rows)):
            first = runner.state[: self._trail_size].copy()
            results[chunk], trail = runner.run_recording(rows[chunk], range(self._trail_size))
            seen[chunk] = self._see.run(np.vstack([first, trail[:-1]]), rows[chunk], trail)
            progress(len(trail))
        return Recording(results, seen, self._see.result)

    def _seen(self, before: _Trail, row: Row, after: _Trail) -> Seen:
        dynamics, screened = self._step.dynamics, self._step.screened(before.screening, row, before.belief)
        evidence, clock = screened.evidence, after.screening.clock
        crossable = is_finite(dynamics.advance(before.belief.mean, evidence.interval))
        datum = RowData(evidence=evidence, follows=before.screening.started, crossable=crossable, feasible=True)
        y = select(evidence.trusted > 0, evidence.y, np.nan)
        return Seen(
            datum=shaped_like(self._datum, datum),
            predicted=shaped_like(after.belief, screened.observation.predicted),
            variance=after.belief.variance,
            seed=ca.densify(self._step.system.first_guess.explaining(after.belief.mean, evidence.u, y)),
            faults=screened.faults,
            clock_s=clock.time_s,
            is_behind=all_of(dynamics.time_input is not None, row.time_s < clock.time_s),
            may_restart=clock.rows_in_past > 0,
        )


def came_late(live: Recording) -> NDArray[np.bool_]:
    """Marks the rows from the past, but for the first ones of a clock that goes on to restart."""
    behind, may_restart, faults = live.of(lambda seen: (seen.is_behind, seen.may_restart, seen.faults)).astype(int).T
    decided = np.flatnonzero(may_restart == 0)
    restarts = np.append(faults[decided] & Fault.CLOCK_RESTART.value, 0)
    next_decided = np.searchsorted(decided, np.arange(len(behind)))
    return np.asarray((behind > 0) & (restarts[next_decided] == 0))


def in_time_order(
    dynamics: Dynamics, rows: Array, clock_s: Array, late: NDArray[np.bool_]
) -> tuple[Array, NDArray[np.intp]]:
    """The packed rows in order, and where each came from. `clock_s` is the live run's time after each row.

    A late row takes the inputs that held at its time. One from before the clock last started stays where it is.
    """
    assert dynamics.time_input is not None
    rows, follows = rows.copy(), np.arange(len(rows))
    time_columns, inputs = [0, 1 + dynamics.time_input], slice(1, 1 + dynamics.time_input)
    for stretch in np.split(follows.copy(), 1 + np.flatnonzero(np.diff(clock_s) < 0)):
        on_time, movers = stretch[rows[stretch, 0] == clock_s[stretch]], stretch[late[stretch]]
        earlier = np.searchsorted(rows[on_time, 0], rows[movers, 0], side="right") - 1
        movers, hosts = movers[earlier >= 0], on_time[earlier[earlier >= 0]]
        follows[movers], rows[movers, inputs] = hosts, rows[hosts, inputs]
        if not dynamics.moves_by_duration:  # a move that cannot be divided comes after it
            rows[np.ix_(movers, time_columns)] = rows[hosts, :1]
    order = np.lexsort((rows[:, 0], follows))
    return rows[order], order


class Hindsight:
    """For `parallel`, the model is the slow half's, in which the parameters are free."""

    def __init__(self, step: Step | ParallelStep, method: Method) -> None:
        self._step = part = step.slow if isinstance(step, ParallelStep) else step
        self._columns, dynamics = step.columns, part.dynamics
        self._problem = FullInformation(
            dynamics, (method.slow, method.fast) if isinstance(method, Parallel) else (method,)
        )
        self._recorder, self._passes = Recorder(part, self._problem.datum), IlqrPasses(self._problem)
        arguments = zeros(self._passes.size), zeros(self._passes.size), self._problem.datum
        self._report = RowMap(self._reported, arguments, dynamics.constants, compiled=dynamics.compilable)

    def run(self, runner: Runner, rows: Array, progress: Progress) -> Array:
        """Results as the `runner` gives them. It is left as a live run leaves it."""
        if not len(rows):
            return np.empty((0, runner.result.size))
        began, before = time.perf_counter(), runner.state[: self._step.state.size].copy()
        live, order = self._live(runner, rows, progress)
        results = live.results
        _hold_statuses(results)
        live.set(lambda seen: seen.datum.feasible, results[:, OUTCOME] != Outcome.INFEASIBLE)
        course, guess = self._course(before, live), live.of(lambda seen: seen.seed[self._problem.places])
        with np.errstate(all="ignore"):
            self._fill_in(results, smoothed(self._passes, course, guess, progress), course.data)
        results[:, MILLISECONDS] = 1e3 * (time.perf_counter() - began) / len(rows)
        return results[np.argsort(order)]

    def _live(self, runner: Runner, rows: Array, progress: Progress) -> tuple[Recording, NDArray[np.intp]]:
        """With the rows in the order of their times, and where each came from."""
        unmoved, order = runner.clone(), np.arange(len(rows))
        live = self._recorder.run(runner, rows, progress)
        late = came_late(live)
        if late.any():
            rows, order = in_time_order(self._step.dynamics, rows, live.of(lambda seen: seen.clock_s)[:, 0], late)
            live = self._recorder.run(unmoved, rows, progress)
        faults = live.of(lambda seen: seen.faults)[:, 0].astype(int)
        live.results[:, FAULTS] = np.where(late[order], faults & ~Fault.REPEATED_TIME.value, faults)
        return live, order

    def _course(self, before: Array, live: Recording) -> SmootherInput:
        """`before` is the step's state before these rows."""
        if before.any():
            mean = np.array(self._step.state.unpack(ca.DM(before)).belief.mean).ravel()
            root = _root(Inspector(self._step).covariance(before, self._step.constants).to_numpy())
        else:
            mean = live.of(lambda seen: seen.predicted.mean)[0]
            root = np.diag(np.sqrt(live.of(lambda seen: seen.predicted.variance)[0]))
        places = self._problem.places
        std = np.sqrt(live.of(lambda seen: seen.variance[places]))
        return SmootherInput(
            mean=mean[places],
            root=np.pad(root[places], [(0, 0), (0, len(places) - len(mean))]),
            data=live.of(lambda seen: seen.datum),
            scale=np.fmax(std, np.median(std, axis=0)) + LEAST_SCALE,
        )

    def _fill_in(self, results: Array, solution: Smoothed, data: Array) -> None:
        """A row with no usable estimate in hindsight keeps its live one."""
        columns = self._report.run(solution.x, solution.variance, data)
        finite = np.isfinite(columns).all(axis=1)
        usable = finite & solution.usable
        results[usable, : len(self._columns)] = columns[usable]
        sound = usable & solution.settled
        judged = ~sound | (results[:, OUTCOME] != Outcome.INFEASIBLE)
        results[judged, OUTCOME] = np.select([sound, finite], [Outcome.OK, Outcome.GAVE_UP], Outcome.FAILED)[judged]
        results[judged, VIOLATED_ROW] = 0
        if not sound.all():
            doubt = f"hindsight did not settle at {np.sum(~sound)} of {len(sound)} rows, which say gave_up or failed"
            kept = "" if usable.all() else f"; {np.sum(~usable)} of them keep their live estimate"
            warnings.warn(doubt + kept, CasmheWarning, stacklevel=5)

    def _reported(self, state: Vector, variance: Vector, datum: RowData) -> Vector:
        dynamics, count = self._step.dynamics, len(self._step.dynamics.variables)
        columns = dynamics.columns(dynamics.clipped(state[:count]), ca.sqrt(variance[:count]), datum.evidence.u)
        return stacked(*(ca.densify(columns[name]) for name in self._columns))


def _hold_statuses(results: Array) -> None:
    """A row at which the live run did not solve takes the verdict of the last one at which it did."""
    solved = np.where(results[:, OUTCOME] == Outcome.PREDICTED, 0, np.arange(len(results)))
    results[:, [OUTCOME, VIOLATED_ROW]] = results[:, [OUTCOME, VIOLATED_ROW]][np.maximum.accumulate(solved)]


def _root(covariance: Array) -> Array:
    """It may be singular, and its variables may differ in size by many digits."""
    std = np.sqrt(np.diag(covariance))[:, None]
    values, vectors = np.linalg.eigh(np.divide(covariance, std * std.T, where=std * std.T > 0, out=0 * covariance))
    return np.asarray(std * vectors * np.sqrt(np.fmax(values, 0)))
