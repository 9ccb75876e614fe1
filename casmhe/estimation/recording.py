"""A live run that also keeps what it saw and believed at each row."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from casmhe.estimation.step import Step
from casmhe.graph.expressions import Array, Flag, Scalar, is_finite
from casmhe.graph.layouts import Layout
from casmhe.graph.logic import all_of, select
from casmhe.graph.records import record, shaped_like
from casmhe.graph.running import Runner
from casmhe.graph.scans import Map
from casmhe.mhe.system import PerVariable
from casmhe.mhe.updating import Belief
from casmhe.mhe.whole_log import Datum
from casmhe.screening.screen import Row, Watch


@record
class Seen:
    datum: Datum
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

    watch: Watch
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

    def __init__(self, step: Step, datum: Datum) -> None:
        self._step, self._datum, dynamics = step, datum, step.dynamics
        trail = _Trail(watch=step.state.like.watch, belief=step.state.like.belief)
        self._trail_size = Layout(trail).size
        self._see = Map(self._seen, (trail, step.row.like, trail), dynamics.constants, compiled=dynamics.compilable)

    def run(self, runner: Runner, rows: Array, progress: Callable[[int], object]) -> Recording:
        """The `runner`'s state begins with that of the step."""
        results, seen = np.empty((len(rows), runner.result.size)), np.empty((len(rows), self._see.result.size))
        for chunk in runner.chunks(len(rows)):
            first = runner.state[: self._trail_size].copy()
            results[chunk], trail = runner.run_keeping(rows[chunk], range(self._trail_size))
            seen[chunk] = self._see.run(np.vstack([first, trail[:-1]]), rows[chunk], trail)
            progress(len(trail))
        return Recording(results, seen, self._see.result)

    def _seen(self, before: _Trail, row: Row, after: _Trail) -> Seen:
        dynamics, screened = self._step.dynamics, self._step.screened(before.watch, row, before.belief)
        evidence, clock = screened.evidence, after.watch.clock
        crossable = is_finite(dynamics.advance(before.belief.mean, evidence.interval))
        datum = Datum(evidence=evidence, follows=before.watch.started, crossable=crossable, feasible=True)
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
