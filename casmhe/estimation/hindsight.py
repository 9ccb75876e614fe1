"""Each row's estimate from the whole log. The live run screens the rows and gives the path to start from."""

import time
import warnings
from collections.abc import Callable

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from casmhe.errors import CasmheWarning
from casmhe.estimation.halves import Halves
from casmhe.estimation.inspection import Inspector
from casmhe.estimation.legend import CULPRIT, FAULTS, MILLISECONDS, OUTCOME
from casmhe.estimation.recording import Recorder, Recording
from casmhe.estimation.reordering import came_late, in_time_order
from casmhe.estimation.step import Step
from casmhe.graph.expressions import Array, Vector, stacked, zeros
from casmhe.graph.running import Runner
from casmhe.graph.scans import Map
from casmhe.mhe.method import Method, Parallel
from casmhe.mhe.whole_log import Datum, WholeLog
from casmhe.screening.faults import Fault
from casmhe.solvers.passes import Passes
from casmhe.solvers.plans import Course
from casmhe.solvers.relinearising import Smoothed, smoothed
from casmhe.solvers.solutions import Outcome

LEAST_SCALE = 1e-30  # for a variable that the live run is sure of


class Hindsight:
    """For `parallel`, the model is the slow half's, in which the parameters are free."""

    def __init__(self, step: Step | Halves, method: Method) -> None:
        self._step = half = step.slow if isinstance(step, Halves) else step
        self._columns, dynamics = step.columns, half.dynamics
        self._problem = WholeLog(dynamics, (method.slow, method.fast) if isinstance(method, Parallel) else (method,))
        self._recorder, self._passes = Recorder(half, self._problem.datum), Passes(self._problem)
        arguments = zeros(self._passes.size), zeros(self._passes.size), self._problem.datum
        self._report = Map(self._reported, arguments, dynamics.constants, compiled=dynamics.compilable)

    def run(self, runner: Runner, rows: Array, progress: Callable[[int], object]) -> Array:
        """Results as the `runner` gives them. It is left as a live run leaves it."""
        if not len(rows):
            return np.empty((0, runner.result.size))
        began, before = time.perf_counter(), runner.state[: self._step.state.size].copy()
        live, order = self._live(runner, rows, progress)
        results = live.results
        _hold_verdicts(results)
        live.set(lambda seen: seen.datum.feasible, results[:, OUTCOME] != Outcome.INFEASIBLE)
        course, guess = self._course(before, live), live.of(lambda seen: seen.seed[self._problem.places])
        with np.errstate(all="ignore"):
            self._fill_in(results, smoothed(self._passes, course, guess, progress), course.data)
        results[:, MILLISECONDS] = 1e3 * (time.perf_counter() - began) / len(rows)
        return results[np.argsort(order)]

    def _live(
        self, runner: Runner, rows: Array, progress: Callable[[int], object]
    ) -> tuple[Recording, NDArray[np.intp]]:
        """With the rows in the order of their times, and where each came from."""
        unmoved, order = runner.twin(), np.arange(len(rows))
        live = self._recorder.run(runner, rows, progress)
        late = came_late(live)
        if late.any():
            rows, order = in_time_order(self._step.dynamics, rows, live.of(lambda seen: seen.clock_s)[:, 0], late)
            live = self._recorder.run(unmoved, rows, progress)
        faults = live.of(lambda seen: seen.faults)[:, 0].astype(int)
        live.results[:, FAULTS] = np.where(late[order], faults & ~Fault.REPEATED_TIME.value, faults)
        return live, order

    def _course(self, before: Array, live: Recording) -> Course:
        """`before` is the step's state before these rows."""
        if before.any():
            mean = np.array(self._step.state.unpack(ca.DM(before)).belief.mean).ravel()
            root = _root(Inspector(self._step).covariance(before, self._step.constants).to_numpy())
        else:
            mean = live.of(lambda seen: seen.predicted.mean)[0]
            root = np.diag(np.sqrt(live.of(lambda seen: seen.predicted.variance)[0]))
        places = self._problem.places
        std = np.sqrt(live.of(lambda seen: seen.variance[places]))
        return Course(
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
        results[judged, CULPRIT] = 0
        if not sound.all():
            doubt = f"hindsight did not settle at {np.sum(~sound)} of {len(sound)} rows, which say gave_up or failed"
            kept = "" if usable.all() else f"; {np.sum(~usable)} of them keep their live estimate"
            warnings.warn(doubt + kept, CasmheWarning, stacklevel=5)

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
