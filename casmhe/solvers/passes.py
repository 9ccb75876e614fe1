"""The passes over a chain of any length, each as the code for one row.

    back      linearises along a path, from the last row to the first, and leaves a `Plan` for each row
    forth     follows the plans from the first row, which gives the Gauss-Newton step from that path
    spread    carries the covariance along the plans

On a linear chain these are the Rauch-Tung-Striebel smoother, in the form of Dyer and McReynolds (1969).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import casadi as ca

from casmhe.graph.branches import when
from casmhe.graph.constants import Constants
from casmhe.graph.expressions import LowerTriangle, Matrix, Scalar, Vector, linearised, stacked, zeros
from casmhe.graph.logic import any_entry, select
from casmhe.graph.records import record
from casmhe.graph.scans import Scan
from casmhe.graph.tracing import kernel
from casmhe.solvers.information import (
    Feedback,
    Information,
    after_noise,
    before_move,
    before_noise,
    no_information,
    with_row,
)
from casmhe.solvers.prices import Price

INSIDE = 1e-6  # of a variable's scale: on a bound itself the model's slope may be infinite, as a root's is at zero


class LongProblem(Protocol):
    """x = advance(x before, datum) + spread w, at a cost of |w|^2 / 2 and the charges. Every method takes SX.

    Spreads and weights are held along the `path` during a step, which would otherwise seek out states where errors
    come cheap.
    """

    lowest: Vector
    highest: Vector
    datum: Any  # a blank record of what is given at a row
    constants: Constants
    compilable: bool

    def advance(self, x: Vector, datum: Any) -> Vector: ...

    def spread(self, path: Vector, datum: Any) -> Vector:
        """The standard deviation of the noise on the way from there; a plain 0 for a variable that has none."""

    def charges(self, x: Vector, path: Vector, datum: Any) -> dict[Price, Vector]: ...

    def limits(self, x: Vector, datum: Any) -> Vector:
        """Rows that must not be above 0."""


@record
class Leg:
    """One row of a path."""

    datum: Any
    scale: Vector  # about how far each variable is in doubt
    before: Vector
    x: Vector


@record
class Behind:
    """The state of `back`."""

    known: Information
    stiffness: Scalar  # a limit that is broken by one standard deviation costs like a misfit of this many


@record
class Plan:
    """How the deviation from the path moves to a row."""

    breach: Scalar  # how far the path is past a limit there, in the limit's own unit
    transition: Matrix
    defect: Vector
    feedback: tuple[Feedback, ...]


@record
class _Rows:
    """Weighted, as least squares takes them."""

    value: Vector
    slope: Matrix


class Passes:
    def __init__(self, problem: LongProblem) -> None:
        self.problem, self.size = problem, (n := problem.lowest.numel())

        def scan(body: Callable[..., Any], state: Any, row: Any) -> Scan:
            return Scan(body, state, row, problem.constants, compiled=problem.compilable)

        leg = Leg(datum=problem.datum, scale=zeros(n), before=zeros(n), x=zeros(n))
        self.back = scan(self._back, Behind(known=no_information(n), stiffness=0), leg)
        self.forth = scan(kernel(_forth), zeros(n), self.back.result.like)
        self.spread = scan(kernel(_spread), no_information(n).root, self.back.result.like)

    def _back(self, state: Behind, leg: Leg) -> tuple[Behind, Plan]:
        constants = self.problem.constants
        known = kernel(self._charged, constants)(state.known, leg)
        limits = kernel(self._broken_limits, constants)(state.stiffness, leg)
        known = when(any_entry(limits.value > 0), _with_rows, known, limits)
        known, plan = kernel(self._crossed, constants)(known, leg)
        return replace(state, known=known), plan

    def _charged(self, known: Information, leg: Leg) -> Information:
        path = self._clipped(leg.x)

        def rows(price: Price, x: Vector) -> Vector:
            return self.problem.charges(x, path, leg.datum)[price]

        for price in self.problem.charges(path, path, leg.datum):
            value, slope = self._linear(partial(rows, price), leg.x, leg)
            weight = ca.sqrt(price.weight(value))
            for i in range(value.numel()):
                known = with_row(known, weight[i] * value[i], weight[i] * slope[i, :])
        return known

    def _broken_limits(self, stiffness: Scalar, leg: Leg) -> _Rows:
        """The bounds come first, with one row for both ends of a variable."""
        beyond = ca.sparsify(leg.x - self._clipped(leg.x))
        bounded = beyond.sparsity().row()
        value, slope = self._linear(lambda x: self.problem.limits(x, leg.datum), leg.x, leg)
        value = stacked(ca.fabs(beyond[bounded, 0]), value)
        slope = ca.vertcat(ca.diag(ca.sign(beyond))[bounded, :], slope)
        std = ca.sqrt(slope**2 @ leg.scale**2)
        weight = select(ca.fmin(value, std) > 0, stiffness / std, 0)
        return _Rows(value=ca.densify(weight * value), slope=ca.densify(ca.diag(weight) @ slope))

    def _crossed(self, known: Information, leg: Leg) -> tuple[Information, Plan]:
        spread, feedbacks = ca.sparsify(self.problem.spread(self._clipped(leg.before), leg.datum)), []
        for index in reversed(range(self.size)):
            known, feedback = before_noise(known, index, spread[index])
            feedbacks.append(feedback)
        predicted, transition = self._linear(lambda x: self.problem.advance(x, leg.datum), leg.before, leg)
        reached = stacked(*(leg.x[i] if spread.has_nz(i, 0) else predicted[i] for i in range(self.size)))
        breach = ca.mmax(stacked(0, self.problem.limits(self._clipped(reached), leg.datum)))
        plan = Plan(breach=breach, transition=transition, defect=predicted - leg.x, feedback=tuple(feedbacks[::-1]))
        return before_move(known, transition, plan.defect), plan

    def _clipped(self, x: Vector, gap: Vector | None = None) -> Vector:
        entries, lowest, highest = ca.vertsplit(x), self.problem.lowest, self.problem.highest
        for i in range(self.size):
            room = 0 if gap is None else INSIDE * ca.fmin(gap[i], highest[i] - lowest[i])
            if ca.DM(lowest[i]).is_regular():
                entries[i] = ca.fmax(entries[i], lowest[i] + room)
            if ca.DM(highest[i]).is_regular():
                entries[i] = ca.fmin(entries[i], highest[i] - room)
        return stacked(*entries)

    def _linear(self, function: Callable[[Vector], Vector], x: Vector, leg: Leg) -> tuple[Vector, Matrix]:
        """The model may not be defined beyond its bounds, so it goes on from there as a straight line."""
        inside = self._clipped(x, leg.scale)
        value, slope = linearised(function, inside)
        return value + slope @ ca.sparsify(x - inside), slope


def _forth(before: Vector, plan: Plan) -> tuple[Vector, Vector]:
    deviation = ca.densify(plan.transition @ before + plan.defect)
    for index, feedback in enumerate(plan.feedback):
        deviation[index] += feedback.offset - ca.dot(feedback.gain, deviation)
    return deviation, deviation


def _spread(before: LowerTriangle, plan: Plan) -> tuple[LowerTriangle, Vector]:
    covariance = ca.densify(ca.tril2symm(ca.tril(plan.transition @ ca.tril2symm(before) @ plan.transition.T)))
    for index, feedback in enumerate(plan.feedback):
        covariance = after_noise(covariance, index, feedback)
    return ca.tril(covariance), ca.fabs(ca.diag(covariance))  # round-off may take a variance just below 0


def _with_rows(known: Information, rows: _Rows) -> Information:
    take = kernel(with_row)
    for i in range(rows.value.numel()):
        known = take(known, rows.value[i], rows.slope[i, :])
    return known
