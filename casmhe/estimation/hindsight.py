"""Estimate each row from the whole log. The live run screens the rows and gives the trajectory to start from.

A long log is smoothed a block at a time, from the last to the first. Each block has the live estimate for its prior,
and what the later blocks leave for its end. On a linear model that is exact: it is the two-filter smoother.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import casadi as ca
import numpy as np

from casmhe.errors import CasmheWarning
from casmhe.estimation.inspection import Inspector
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.report_layout import FAULTS, MILLISECONDS, OUTCOME, VIOLATED_ROW
from casmhe.estimation.step import StateHead, Step, faults_of
from casmhe.graph.expressions import Array, Flag, Indices, Mask, Scalar, Vector, is_finite, stacked, zeros
from casmhe.graph.logic import all_of, select
from casmhe.graph.records import Layout, record, shaped_like
from casmhe.graph.runner import RowMap, Runner
from casmhe.hypotheses.check import Verdict
from casmhe.mhe.full_information import FullInformation, RowData
from casmhe.mhe.method import Method
from casmhe.mhe.system import Belief, Dynamics, PerVariable, correlation_root
from casmhe.screening.fault_codes import Fault
from casmhe.screening.screen import Row
from casmhe.solvers.ilqr_passes import IlqrPasses
from casmhe.solvers.iterated_smoother import LaterRows, Smoothed, SmootherInput, smoothed
from casmhe.solvers.solutions import Outcome

Progress: TypeAlias = Callable[[int], object]  # is told how many rows have been done since its last call
BLOCK_NUMBERS = 24_000_000  # in the policies of one block, which take most of the memory
LEAST_SCALE = 1e-30  # for a variable that the live run is sure of


@record
class RecordedRow:
    datum: RowData
    predicted: Belief
    variance: PerVariable  # of the live estimate
    seed: PerVariable  # where to start the search in hindsight
    faults: Scalar
    verdict: Verdict | None
    overruled: Flag
    clock_s: Scalar
    is_behind: Flag
    may_restart: Flag  # the clock runs on from the past, but has not yet for long


@dataclass(frozen=True)
class Recording:
    results: Array  # as a `Runner` gives them
    recorded: Array  # a packed `RecordedRow` for each row
    layout: Layout[RecordedRow]

    def of(self, field: Callable[[RecordedRow], object]) -> Array:
        """Return the columns that hold one field, with a row for each row of the log."""
        return self.recorded.take(self.layout.positions(field), axis=1)

    def set(self, field: Callable[[RecordedRow], object], column: Mask) -> None:
        self.recorded[:, self.layout.positions(field)] = column[:, None]


class Recorder:
    """A live run that screens each row again, from the states around it, so that the step needs no second form."""

    def __init__(self, step: Step, datum: RowData) -> None:
        self._step, self._datum, dynamics = step, datum, step.dynamics
        head, self._head = StateHead.of(step.state.like), step.state.positions(StateHead.of)
        arguments = head, step.row.like, head
        self._rescreen = RowMap(self._recorded_row, arguments, dynamics.constants, compiled=dynamics.compilable)

    def run_in_order(self, runner: Runner, rows: Array, progress: Progress) -> tuple[Recording, Indices]:
        """Record a live run with the rows in the order of their times. Also return where each row came from."""
        unmoved, order = runner.clone(), np.arange(len(rows))
        live = self._run(runner, rows, progress)
        late = late_rows(live)
        if late.any():
            rows, order = in_time_order(self._step.dynamics, rows, live.of(lambda row: row.clock_s)[:, 0], late)
            live = self._run(unmoved, rows, progress)
        faults = live.of(lambda row: row.faults)[:, 0].astype(int)
        live.results[:, FAULTS] = np.where(late[order], faults & ~Fault.REPEATED_TIME.value, faults)
        return live, order

    def _run(self, runner: Runner, rows: Array, progress: Progress) -> Recording:
        """Run the rows through a `runner` whose state begins with that of the step."""
        results, recorded = np.empty((len(rows), runner.result.size)), np.empty((len(rows), self._rescreen.result.size))
        for chunk in runner.chunks(len(rows)):
            first = runner.state[self._head]
            results[chunk], head = runner.run_recording(rows[chunk], self._head)
            recorded[chunk] = self._rescreen.run(np.vstack([first, head[:-1]]), rows[chunk], head)
            progress(len(head))
        return Recording(results, recorded, self._rescreen.result)

    def _recorded_row(self, before: StateHead, row: Row, after: StateHead) -> RecordedRow:
        dynamics, clock = self._step.dynamics, after.screening.clock
        screened = self._step.screened(before, row)
        evidence, overruled = screened.evidence, after.screening.must_reopen
        if after.verdict:
            jump = select(overruled, after.belief.mean - screened.observation.predicted.mean, 0)
            evidence = replace(evidence, jump_variance=evidence.jump_variance + jump**2)
        crossable = is_finite(dynamics.advance(before.belief.mean, evidence.interval))
        datum = RowData(evidence=evidence, follows=before.screening.started, crossable=crossable, feasible=True)
        y = select(evidence.trusted > 0, evidence.y, np.nan)
        return RecordedRow(
            datum=shaped_like(self._datum, datum),
            predicted=shaped_like(after.belief, screened.observation.predicted),
            variance=after.belief.variance,
            seed=ca.densify(self._step.system.first_guess.explaining(after.belief.mean, evidence.u, y)),
            faults=faults_of(screened, after.verdict),
            verdict=after.verdict,
            overruled=overruled,
            clock_s=clock.time_s,
            is_behind=all_of(dynamics.time_input is not None, row.time_s < clock.time_s),
            may_restart=clock.rows_in_past > 0,
        )


def late_rows(live: Recording) -> Mask:
    """Mark the rows from the past, but for the first ones of a clock that goes on to restart."""
    behind, may_restart, faults = live.of(lambda row: (row.is_behind, row.may_restart, row.faults)).astype(int).T
    decided = np.flatnonzero(may_restart == 0)
    restarts = np.append(faults[decided] & Fault.CLOCK_RESTART.value, 0)
    next_decided = np.searchsorted(decided, np.arange(len(behind)))
    return np.asarray((behind > 0) & (restarts[next_decided] == 0))


def in_time_order(dynamics: Dynamics, rows: Array, clock_s: Array, late: Mask) -> tuple[Array, Indices]:
    """Return the packed rows in order, and where each came from. `clock_s` is the live run's time after each row.

    A late row takes the inputs that held at its time. One from before the clock last started stays where it is.
    """
    assert dynamics.time_input is not None
    rows, follows = rows.copy(), np.arange(len(rows))
    time_columns, inputs = [0, 1 + dynamics.time_input], slice(1, 1 + dynamics.time_input)
    for stretch in np.split(follows.copy(), 1 + np.flatnonzero(np.diff(clock_s) < 0)):
        on_time, moved = stretch[rows[stretch, 0] == clock_s[stretch]], stretch[late[stretch]]
        earlier = np.searchsorted(rows[on_time, 0], rows[moved, 0], side="right") - 1
        moved, previous = moved[earlier >= 0], on_time[earlier[earlier >= 0]]
        follows[moved], rows[moved, inputs] = previous, rows[previous, inputs]
        if not dynamics.moves_by_duration:  # a move that cannot be divided comes after it
            rows[np.ix_(moved, time_columns)] = rows[previous, :1]
    order = np.lexsort((rows[:, 0], follows))
    return rows[order], order


@dataclass(frozen=True)
class Later:
    """What the blocks after a block leave for it."""

    rows: LaterRows
    unlimited_rows: LaterRows
    least_verdict: Array | None = None  # of all their rows; None if one of those overruled the estimate


class Hindsight:
    """A smoother over a whole log. For `parallel` it has the slow half's model, in which the parameters are free."""

    def __init__(self, step: Step | ParallelStep, method: Method) -> None:
        self._step = part = step.slow if isinstance(step, ParallelStep) else step
        self._columns, dynamics = step.estimate_columns, part.dynamics
        self._problem = FullInformation(dynamics, method)
        self._recorder, self._passes = Recorder(part, self._problem.datum), IlqrPasses(self._problem)
        variance = self._passes.covariance.result.like
        arguments = zeros(self._passes.size), variance, self._problem.datum, part.state.like.verdict
        self._report = RowMap(self._columns_at, arguments, dynamics.constants, compiled=dynamics.compilable)
        self._inspector, nothing = Inspector(part), LaterRows.none(self._passes.size)
        self.block_rows = BLOCK_NUMBERS // self._passes.backward.result.size
        self._nothing_later = Later(nothing, nothing, least_verdict=np.array(np.inf))

    def run(self, runner: Runner, rows: Array, later: Later | None, progress: Progress) -> tuple[Array, Later]:
        """Return a block's results in the form that the `runner` gives. The runner is left as a live run leaves it."""
        began, before = time.perf_counter(), runner.state[: self._step.state.size].copy()
        later = later or self._nothing_later
        live, order = self._recorder.run_in_order(runner, rows, progress)
        results = live.results
        _hold_statuses(results)
        live.set(lambda row: row.datum.feasible, results[:, OUTCOME] != Outcome.INFEASIBLE)
        given = self._smoother_input(before, live, later)
        guess = live.of(lambda row: row.seed[self._problem.positions])
        verdicts, least_verdict = _lasting_verdicts(live, later.least_verdict)
        del live  # which is large
        with np.errstate(all="ignore"):
            solution = smoothed(self._passes, given, guess, progress)
            self._write_columns(results, solution, given.data, verdicts)
        results[:, MILLISECONDS] = 1e3 * (time.perf_counter() - began) / len(rows)
        return results[np.argsort(order)], Later(solution.later, solution.unlimited_later, least_verdict)

    def _smoother_input(self, before: Array, live: Recording, later: Later) -> SmootherInput:
        """Gather the prior and the rows for the smoother. `before` is the step's state before these rows."""
        if before.any():
            mean = np.array(self._step.state.unpack(ca.DM(before)).belief.mean).ravel()
            root = _covariance_root(self._inspector.covariance(before, self._step.constants).to_numpy())
        else:
            mean = live.of(lambda row: row.predicted.mean)[0]
            root = np.sqrt(live.of(lambda row: row.predicted.variance)[0])[:, None] * correlation_root(
                self._step.system
            )
        positions = self._problem.positions
        std = np.sqrt(live.of(lambda row: row.variance[positions]))
        return SmootherInput(
            mean=mean[positions],
            root=np.pad(root[positions], [(0, 0), (0, len(positions) - len(mean))]),
            data=live.of(lambda row: row.datum),
            scale=np.fmax(std, np.median(std, axis=0)) + LEAST_SCALE,
            later=later.rows,
            unlimited_later=later.unlimited_rows,
        )

    def _write_columns(self, results: Array, solution: Smoothed, data: Array, verdicts: Array) -> None:
        """Write the smoothed columns into `results`. A row with no usable estimate in hindsight keeps its live one."""
        columns = self._report.run(solution.x, solution.variance, data, verdicts)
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

    def _columns_at(self, state: Vector, variance: Vector, datum: RowData, verdict: Verdict | None) -> Vector:
        dynamics, count = self._step.dynamics, len(self._step.dynamics.variables)
        own, of_derived = self._step.reported_variance(variance[:count], verdict), variance[state.numel() :, 0]
        columns = self._step.estimate(dynamics.clipped(state[:count]), own, of_derived, datum.evidence.u)
        return stacked(*(ca.densify(columns[name]) for name in self._columns))


def _lasting_verdicts(live: Recording, least_later: Array | None) -> tuple[Array, Array | None]:
    """Return each row's packed verdict, less the doubt that later rows settled without overruling the estimate.

    Also return the `least_verdict` for the block before.
    """
    verdicts, overruled = live.of(lambda row: row.verdict), live.of(lambda row: row.overruled)[:, 0]
    if least_later is None:
        return verdicts, None
    last = max(np.flatnonzero(overruled), default=0)
    verdicts[last:] = np.minimum(np.minimum.accumulate(verdicts[last:][::-1])[::-1], least_later)
    return verdicts, None if overruled.any() else verdicts[0].copy()


def _hold_statuses(results: Array) -> None:
    """Give each row at which the live run did not solve the status of the last one at which it did."""
    solved = np.where(results[:, OUTCOME] == Outcome.PREDICTED, 0, np.arange(len(results)))
    results[:, [OUTCOME, VIOLATED_ROW]] = results[:, [OUTCOME, VIOLATED_ROW]][np.maximum.accumulate(solved)]


def _covariance_root(covariance: Array) -> Array:
    """Return a square root of a covariance that may be singular, with variables that differ by many digits."""
    std = np.sqrt(np.diag(covariance))[:, None]
    values, vectors = np.linalg.eigh(np.divide(covariance, std * std.T, where=std * std.T > 0, out=0 * covariance))
    return np.asarray(std * vectors * np.sqrt(np.fmax(values, 0)))
