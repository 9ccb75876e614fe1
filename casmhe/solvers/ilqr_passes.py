"""The passes over a problem of any number of like rows, each as the code for one row.

    backward     linearises along a trajectory, from the last row to the first, and leaves a `Policy` for each row
    forward      runs the model itself from the first row, with the noise that the policies feed back
    covariance   carries the covariance along the policies

The first two make a Gauss-Newton step, in the form of the iterative LQR (Li and Todorov, 2004). On a linear problem the
three are the Rauch-Tung-Striebel smoother, in the form of Dyer and McReynolds (1969).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import casadi as ca
import numpy as np

from casmhe.graph.expressions import Array, LowerTriangle, Matrix, Scalar, Vector, clip, linearised, stacked, zeros
from casmhe.graph.linalg import convex_root
from casmhe.graph.logic import any_entry, select
from casmhe.graph.records import record
from casmhe.graph.runner import Scan
from casmhe.graph.tracing import Constants, kernel, when
from casmhe.solvers.information_filter import (
    Feedback,
    Information,
    after_noise,
    before_move,
    before_noise,
    no_information,
    with_row,
)
from casmhe.solvers.penalties import SOFT_LIMIT, Penalty

INSIDE = 1e-6  # of a variable's scale: on a bound itself the model's slope may be infinite, as a root's is at zero


class LongProblem(Protocol):
    """x = advance(x before, datum) + spread w, at a cost of |w|^2 / 2 and the charges. Every method takes SX.

    Spreads and weights are held along the `path` during a step, which would otherwise seek out states where errors
    come cheap.
    """

    lowest: Array
    highest: Array
    datum: Any  # a blank record of what is given at a row
    constants: Constants
    compilable: bool

    def advance(self, x: Vector, datum: Any) -> Vector: ...

    def spread(self, path: Vector, datum: Any) -> Vector:
        """The standard deviation of the noise on the way from there; a plain 0 for a variable that has none."""

    def charges(self, x: Vector, path: Vector, datum: Any) -> dict[Penalty, Vector]: ...

    def limits(self, x: Vector, datum: Any) -> Vector:
        """Rows that must not be above 0."""


@record
class Waypoint:
    x: Vector
    noise: Vector  # that led to it, in the variables' own units


@record
class Leg:
    """One row of a path."""

    datum: Any
    scale: Vector  # about how far each variable is in doubt; above 0
    before: Vector
    refused: Vector  # where the last trial that cost too much came to
    end: Waypoint


class Near:
    """The problem at one leg, as values with their slopes.

    The model may have no value beyond its bounds, so it goes on there as a straight line.
    """

    def __init__(self, problem: LongProblem, leg: Leg) -> None:
        self._problem, self._leg = problem, leg
        self._bounded = np.flatnonzero(np.isfinite(problem.lowest) | np.isfinite(problem.highest)).tolist()

    def advance(self, before: Vector) -> tuple[Vector, Matrix]:
        return self._linear(lambda x: self._problem.advance(x, self._leg.datum), before)

    def spread(self) -> Vector:
        return ca.sparsify(self._problem.spread(self._clipped(self._leg.before), self._leg.datum))

    def charges(self, x: Vector) -> dict[Penalty, tuple[Vector, Matrix]]:
        path, datum = self._clipped(self._leg.end.x), self._leg.datum

        def rows(penalty: Penalty, at: Vector) -> Vector:
            return self._problem.charges(at, path, datum)[penalty]

        return {
            penalty: self._linear(partial(rows, penalty), x) for penalty in self._problem.charges(path, path, datum)
        }

    def limits(self, x: Vector) -> tuple[Vector, Matrix]:
        """The problem's own, and then one row for the nearer end of each variable that has bounds."""
        value, slope = self._linear(self._own_limits, x)
        ends, ends_slope = linearised(self._past_bounds, x)
        return stacked(value, ends), ca.vertcat(slope, ends_slope)

    def bends(self, multipliers: Vector) -> Matrix:
        """Rows with the curvature of the `limits`, for the reason that `bends` gives."""

        def push(x: Vector) -> Vector:
            value, slope = linearised(self._own_limits, x)
            return slope.T @ multipliers[: value.numel(), 0]

        curvature, scale = ca.sparsify(self._linear(push, self._leg.end.x)[1]), self._leg.scale
        if not curvature.nnz():
            return zeros(0, scale.numel())
        return ca.densify(convex_root(ca.diag(scale) @ curvature @ ca.diag(scale)).T @ ca.diag(1 / scale))

    def cost(self, end: Waypoint, limit_weights: Vector) -> Scalar:
        spread = self.spread()
        noise = ca.sumsqr(select(spread > 0, end.noise / spread, 0)) / 2
        charged = sum(penalty.cost(value) for penalty, (value, _) in self.charges(end.x).items())
        return noise + charged + SOFT_LIMIT.cost(limit_weights * self.limits(end.x)[0])

    def overshoot(self, x: Vector) -> Scalar:
        """The furthest past a bound, in units of the scale."""
        return ca.mmax(stacked(0, self._past_bounds(x) / self._leg.scale[self._bounded, 0]))

    def breach(self, x: Vector) -> Scalar:
        """The furthest past a limit, in its own unit, once `x` is clipped to its bounds."""
        return ca.mmax(stacked(0, self._own_limits(self._clipped(x))))

    def _own_limits(self, x: Vector) -> Vector:
        return self._problem.limits(x, self._leg.datum)

    def _past_bounds(self, x: Vector) -> Vector:
        lowest, highest = self._problem.lowest, self._problem.highest
        return stacked(*(ca.fmax(lowest[i] - x[i], x[i] - highest[i]) for i in self._bounded))

    def _clipped(self, x: Vector, inside: float = 0) -> Vector:
        clipped, lowest, highest = ca.SX(x), self._problem.lowest, self._problem.highest
        for i in self._bounded:
            room = inside * ca.fmin(self._leg.scale[i], highest[i] - lowest[i])
            clipped[i] = clip(x[i], lowest[i] + room, highest[i] - room)
        return clipped

    def _linear(self, function: Callable[[Vector], Vector], x: Vector) -> tuple[Vector, Matrix]:
        inside = self._clipped(x, INSIDE)
        value, slope = linearised(function, inside)
        return value + slope @ ca.sparsify(x - inside), slope


@record
class Behind:
    """The state of `back`."""

    known: Information
    stiffness: Scalar  # a limit that is broken by one standard deviation costs like a misfit of this many


@record
class Policy:
    """How to reach a row from a state near the path."""

    cost: Scalar  # of the path's own row
    leg: Leg
    limit_weights: Vector
    transition: Matrix
    feedback: tuple[Feedback, ...]  # for each variable, in the order in which their noise comes


@record
class Ahead:
    """The state of `forth`."""

    x: Vector
    share: Scalar  # of the full step


@record
class Trial:
    """A row of a new path."""

    cost: Scalar
    overshoot: Scalar
    breach: Scalar
    end: Waypoint


@record
class _Limits:
    weights: Vector
    active: Vector  # the same, but 0 for those that the step leaves out
    value: Vector
    slope: Matrix


class IlqrPasses:
    def __init__(self, problem: LongProblem) -> None:
        self._problem, self.size = problem, (n := len(problem.lowest))

        def scan(body: Callable[..., Any], state: Any, row: Any) -> Scan:
            return Scan(body, state, row, problem.constants, compiled=problem.compilable)

        x, nothing = zeros(n), no_information(n)
        leg = Leg(datum=problem.datum, scale=x, before=x, refused=x, end=Waypoint(x=x, noise=x))
        self.back = scan(self._back, Behind(known=nothing, stiffness=0), leg)
        self.forth = scan(kernel(self._forth, problem.constants), Ahead(x=x, share=0), self.back.result.like)
        self.spread = scan(kernel(_spread), nothing.root, self.back.result.like)

    def _back(self, state: Behind, leg: Leg) -> tuple[Behind, Policy]:
        constants = self._problem.constants
        known, limits, cost = kernel(self._charged, constants)(state, leg)
        known = when(any_entry(limits.active > 0), self._limited, known, limits, leg)
        known, transition, feedback = kernel(self._crossed, constants)(known, leg)
        plan = Policy(cost=cost, leg=leg, limit_weights=limits.weights, transition=transition, feedback=feedback)
        return replace(state, known=known), plan

    def _charged(self, state: Behind, leg: Leg) -> tuple[Information, _Limits, Scalar]:
        near, known, x = Near(self._problem, leg), state.known, leg.end.x
        for penalty, (value, slope) in near.charges(x).items():
            weight = ca.sqrt(penalty.weight(value))
            for i in range(weight.numel()):
                known = with_row(known, weight[i] * value[i], weight[i] * slope[i, :])
        value, slope = near.limits(x)
        std = ca.sqrt(slope**2 @ leg.scale**2)
        weights = ca.densify(select(std > 0, state.stiffness / std, 0))
        # A limit that has just blocked a step counts too: shorter steps would only creep up to it.
        active = select(ca.fmax(value, value + slope @ (leg.refused - x)) > 0, weights, 0)
        limits = _Limits(weights=weights, active=active, value=ca.densify(value), slope=ca.densify(slope))
        return known, limits, near.cost(leg.end, weights)

    def _limited(self, known: Information, limits: _Limits, leg: Leg) -> Information:
        """A call for each row keeps the code short where there are many."""
        take, (value, slope) = kernel(with_row), kernel(self._limit_rows, self._problem.constants)(limits, leg)
        for i in range(value.numel()):
            known = take(known, value[i], slope[i, :])
        return known

    def _limit_rows(self, limits: _Limits, leg: Leg) -> tuple[Vector, Matrix]:
        bends = Near(self._problem, leg).bends(limits.active**2 * ca.fmax(limits.value, 0))
        value = stacked(limits.active * limits.value, zeros(bends.size1()))
        return value, ca.vertcat(ca.diag(limits.active) @ limits.slope, bends)

    def _crossed(self, known: Information, leg: Leg) -> tuple[Information, Matrix, tuple[Feedback, ...]]:
        near, feedbacks = Near(self._problem, leg), []
        spread, (predicted, transition) = near.spread(), near.advance(leg.before)
        for index in reversed(range(self.size)):
            known, feedback = before_noise(known, index, spread[index])
            feedbacks.append(feedback)
        return before_move(known, transition, predicted - leg.end.x), transition, tuple(reversed(feedbacks))

    def _forth(self, state: Ahead, plan: Policy) -> tuple[Ahead, Trial]:
        near, old = Near(self._problem, plan.leg), plan.leg.end
        x, noise = ca.densify(near.advance(state.x)[0]), ca.SX.zeros(self.size)
        old_deviation = -ca.SX(old.noise)  # from its end, as the old path took in one noise after another
        for index, feedback in enumerate(plan.feedback):
            full_step = feedback.offset - ca.dot(feedback.gain, old_deviation) - old.noise[index]
            wanted = feedback.offset - ca.dot(feedback.gain, x - old.x) - (1 - state.share) * full_step
            noise[index] = select(feedback.std > 0, wanted, 0)
            x[index] += noise[index]
            old_deviation[index] = 0
        end = Waypoint(x=x, noise=noise)
        cost = near.cost(end, plan.limit_weights)
        return replace(state, x=x), Trial(cost=cost, overshoot=near.overshoot(x), breach=near.breach(x), end=end)


def _spread(before: LowerTriangle, plan: Policy) -> tuple[LowerTriangle, Vector]:
    covariance = ca.densify(ca.tril2symm(ca.tril(plan.transition @ ca.tril2symm(before) @ plan.transition.T)))
    for index, feedback in enumerate(plan.feedback):
        covariance = after_noise(covariance, index, feedback)
    return ca.tril(covariance), ca.fabs(ca.diag(covariance))  # round-off may take a variance just below 0
