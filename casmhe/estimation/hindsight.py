"""Each row's estimate from the whole log. The live run screens the rows and gives the path to start from."""

import time
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from casmhe.errors import CasmheWarning
from casmhe.estimation.halves import Halves
from casmhe.estimation.inspection import Inspector
from casmhe.estimation.legend import CULPRIT, FAULTS, MILLISECONDS, OUTCOME
from casmhe.estimation.reordering import in_time_order
from casmhe.estimation.step import Step
from casmhe.graph.expressions import Array, Flag, Scalar, Vector, is_finite, stacked, zeros
from casmhe.graph.layouts import Layout
from casmhe.graph.logic import all_of, select
from casmhe.graph.records import record, shaped_like
from casmhe.graph.running import Runner
from casmhe.graph.scans import Map
from casmhe.graph.tracing import kernel
from casmhe.mhe.method import Method, Parallel
from casmhe.mhe.updating import Belief
from casmhe.mhe.whole_log import Datum, WholeLog
from casmhe.screening.faults import Fault
from casmhe.screening.screen import Row, Watch
from casmhe.solvers.passes import Passes
from casmhe.solvers.plans import Course
from casmhe.solvers.relinearising import Smoothed, smoothed
from casmhe.solvers.solutions import Outcome

Progress: TypeAlias = Callable[[int], object]
LEAST_SCALE = 1e-30  # for a variable that the live run is sure of


@record
class _Trail:
    """The beginning of a step's state."""

    watch: Watch
    belief: Belief


@record
class _Seen:
    """What the live run saw at a row."""

    datum: Datum
    predicted: Belief
    belief: Belief
    seed: Vector  # where to start the search
    faults: Scalar
    clock_s: Scalar
    is_late: Flag  # and no sign of a clock that restarts


class Hindsight:
    """For `parallel`, the model is the slow half's, in which the parameters are free."""

    def __init__(self, step: Step | Halves, method: Method) -> None:
        self._step = half = step.slow if isinstance(step, Halves) else step
        self._columns, dynamics = step.columns, half.dynamics
        self._problem = WholeLog(dynamics, (method.slow, method.fast) if isinstance(method, Parallel) else (method,))
        self._passes = Passes(self._problem)

        def mapping(body: Callable[..., Any], row: Any) -> Map:
            traced = kernel(body, dynamics.constants)
            return Map(lambda parts: traced(*parts), row, dynamics.constants, compiled=dynamics.compilable)

        trail, state = _Trail(watch=half.state.like.watch, belief=half.state.like.belief), zeros(self._passes.size)
        self._trail_size = Layout(trail).size
        self._see = mapping(self._seen, (trail, half.row.like, trail))
        self._report = mapping(self._reported, (state, state, self._problem.datum))

    def run(self, runner: Runner, rows: Array, progress: Progress) -> Array:
        """Results as the `runner` gives them. It is left as a live run leaves it."""
        if not len(rows):
            return np.empty((0, runner.result.size))
        began, before = time.perf_counter(), runner.state.copy()
        results, seen = self._live(runner, rows, progress)
        order, late = np.arange(len(rows)), self._of(seen, lambda seen: seen.is_late)[:, 0] > 0
        if late.any():
            clock_s = self._of(seen, lambda seen: seen.clock_s)[:, 0]
            rows, order = in_time_order(self._step.dynamics, rows, clock_s, late)
            again = runner.twin()
            again.state[:] = before
            results, seen = self._live(again, rows, progress)

        results[:, FAULTS] = self._of(seen, lambda seen: seen.faults)[:, 0]
        results[late[order], FAULTS] = results[late[order], FAULTS].astype(int) & ~Fault.REPEATED_TIME.value
        _hold_verdicts(results)
        course = self._course(before[: self._step.state.size], seen, results[:, OUTCOME] != Outcome.INFEASIBLE)
        guess = self._of(seen, lambda seen: seen.seed[self._problem.places])
        with np.errstate(all="ignore"):
            self._fill_in(results, smoothed(self._passes, course, guess, progress), course.data)
        results[:, MILLISECONDS] = 1e3 * (time.perf_counter() - began) / len(rows)
        return results[np.argsort(order)]

    def _live(self, runner: Runner, rows: Array, progress: Progress) -> tuple[Array, Array]:
        """Its results, and a packed `_Seen` for each row."""
        results, seen = np.empty((len(rows), runner.result.size)), np.empty((len(rows), self._see.result.size))
        for chunk in runner.chunks(len(rows)):
            trail = np.empty((1 + len(rows[chunk]), self._trail_size))
            trail[0] = runner.state[: self._trail_size]
            results[chunk] = runner.run(rows[chunk], trail[1:])
            seen[chunk] = self._see.run(trail[:-1], rows[chunk], trail[1:])
            progress(len(trail) - 1)
        return results, seen

    def _course(self, before: Array, seen: Array, feasible: Any) -> Course:
        if before.any():
            mean = np.array(self._step.state.unpack(ca.DM(before)).belief.mean).ravel()
            root = _root(Inspector(self._step).covariance(before, self._step.constants).to_numpy())
        else:
            mean = self._of(seen[:1], lambda seen: seen.predicted.mean)[0]
            root = np.diag(np.sqrt(self._of(seen[:1], lambda seen: seen.predicted.variance)[0]))
        seen[:, self._see.result.positions(lambda seen: seen.datum.feasible)] = feasible[:, None]
        places = self._problem.places
        std = np.sqrt(self._of(seen, lambda seen: seen.belief.variance[places]))
        return Course(
            mean=mean[places],
            root=np.pad(root[places], [(0, 0), (0, len(places) - len(mean))]),
            data=self._of(seen, lambda seen: seen.datum),
            scale=np.fmax(std, np.median(std, axis=0)) + LEAST_SCALE,
        )

    def _fill_in(self, results: Array, solution: Smoothed, data: Array) -> None:
        """A row whose estimate in hindsight is unphysical keeps its live one."""
        columns = self._report.run(solution.x, solution.variance, data)
        finite = np.isfinite(columns).all(axis=1)
        usable = finite & solution.within_limits
        results[usable, : len(self._columns)] = columns[usable]
        sound = usable & solution.settled
        judged = ~sound | (results[:, OUTCOME] != Outcome.INFEASIBLE)
        results[judged, OUTCOME] = np.select([sound, finite], [Outcome.OK, Outcome.GAVE_UP], Outcome.FAILED)[judged]
        results[judged, CULPRIT] = 0
        if not sound.all():
            doubt = f"hindsight did not settle at {np.sum(~sound)} of {len(sound)} rows, which say gave_up or failed"
            kept = "" if usable.all() else f"; {np.sum(~usable)} of them keep their live estimate"
            warnings.warn(doubt + kept, CasmheWarning, stacklevel=5)

    def _of(self, seen: Array, field: Callable[[_Seen], Any]) -> Array:
        return seen.take(self._see.result.positions(field), axis=1)

    def _seen(self, before: _Trail, row: Row, after: _Trail) -> _Seen:
        screened, clock = self._step.screened(before.watch, row, before.belief), after.watch.clock
        advanced = self._step.dynamics.advance(before.belief.mean, screened.evidence.interval)
        datum = Datum(
            evidence=screened.evidence, follows=before.watch.started, crossable=is_finite(advanced), feasible=True
        )
        first_guess, seen = self._step.system.first_guess, screened.evidence
        seed = first_guess.explaining(after.belief.mean, seen.u, select(seen.trusted > 0, seen.y, np.nan))
        is_late = all_of(self._step.dynamics.time_input is not None, row.time_s < clock.time_s, clock.rows_in_past == 0)
        return _Seen(
            datum=shaped_like(self._problem.datum, datum),
            predicted=shaped_like(after.belief, screened.observation.predicted),
            belief=after.belief,
            seed=ca.densify(seed),
            faults=screened.faults,
            clock_s=clock.time_s,
            is_late=is_late,
        )

    def _reported(self, state: Vector, variance: Vector, datum: Datum) -> Vector:
        dynamics, count = self._step.dynamics, len(self._step.dynamics.variables)
        columns = dynamics.columns(dynamics.clipped(state[:count]), ca.sqrt(variance[:count]), datum.evidence.u)
        return stacked(*(ca.densify(columns[name]) for name in self._columns))


def _hold_verdicts(results: Array) -> None:
    """A row at which the live run did not solve takes the verdict of the last one at which it did."""
    solved = np.where(results[:, OUTCOME] == Outcome.PREDICTED, 0, np.arange(len(results)))
    results[:, [OUTCOME, CULPRIT]] = results[:, [OUTCOME, CULPRIT]][np.maximum.accumulate(solved)]


def _root(covariance: Array) -> Array:
    """It may be singular, and its variables may differ in size by many digits."""
    std = np.sqrt(np.diag(covariance))[:, None]
    values, vectors = np.linalg.eigh(np.divide(covariance, std * std.T, where=std * std.T > 0, out=0 * covariance))
    return np.asarray(std * vectors * np.sqrt(np.fmax(values, 0)))
