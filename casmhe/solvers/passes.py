"""The passes over a long chain, each as the code for one row.

    back      linearises along a path, from the last row to the first, and leaves a `Plan` for each row
    forth     runs the model itself from the first row, with the noise that the plans feed back
    spread    carries the covariance along the plans

The first two make a Gauss-Newton step, in the form of the iterative LQR (Li and Todorov, 2004). On a linear chain the
three are the Rauch-Tung-Striebel smoother, in the form of Dyer and McReynolds (1969).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca

from casmhe.graph.branches import when
from casmhe.graph.expressions import LowerTriangle, Matrix, Scalar, Vector, stacked, zeros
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
from casmhe.solvers.long_chain import Leg, LongProblem, Near, Waypoint


@record
class Behind:
    """The state of `back`."""

    known: Information
    stiffness: Scalar  # a limit that is broken by one standard deviation costs like a misfit of this many


@record
class Plan:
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


class Passes:
    def __init__(self, problem: LongProblem) -> None:
        self._problem, self.size = problem, (n := len(problem.lowest))

        def scan(body: Callable[..., Any], state: Any, row: Any) -> Scan:
            return Scan(body, state, row, problem.constants, compiled=problem.compilable)

        x, nothing = zeros(n), no_information(n)
        leg = Leg(datum=problem.datum, scale=x, before=x, refused=x, end=Waypoint(x=x, noise=x))
        self.back = scan(self._back, Behind(known=nothing, stiffness=0), leg)
        self.forth = scan(kernel(self._forth, problem.constants), Ahead(x=x, share=0), self.back.result.like)
        self.spread = scan(kernel(_spread), nothing.root, self.back.result.like)

    def _back(self, state: Behind, leg: Leg) -> tuple[Behind, Plan]:
        constants = self._problem.constants
        known, limits, cost = kernel(self._charged, constants)(state, leg)
        known = when(any_entry(limits.active > 0), self._limited, known, limits, leg)
        known, transition, feedback = kernel(self._crossed, constants)(known, leg)
        plan = Plan(cost=cost, leg=leg, limit_weights=limits.weights, transition=transition, feedback=feedback)
        return replace(state, known=known), plan

    def _charged(self, state: Behind, leg: Leg) -> tuple[Information, _Limits, Scalar]:
        near, known, x = Near(self._problem, leg), state.known, leg.end.x
        for price, (value, slope) in near.charges(x).items():
            weight = ca.sqrt(price.weight(value))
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

    def _forth(self, state: Ahead, plan: Plan) -> tuple[Ahead, Trial]:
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


def _spread(before: LowerTriangle, plan: Plan) -> tuple[LowerTriangle, Vector]:
    covariance = ca.densify(ca.tril2symm(ca.tril(plan.transition @ ca.tril2symm(before) @ plan.transition.T)))
    for index, feedback in enumerate(plan.feedback):
        covariance = after_noise(covariance, index, feedback)
    return ca.tril(covariance), ca.fabs(ca.diag(covariance))  # round-off may take a variance just below 0
