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
from typing import Protocol

import casadi as ca
import numpy as np

from casmhe.graph.expressions import Array, LowerTriangle, Matrix, Scalar, Vector, clip, linearised, stacked, zeros
from casmhe.graph.linalg import scaled_convex_root
from casmhe.graph.logic import any_entry, select
from casmhe.graph.records import Tree, record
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
    """A problem of x = advance(x before, datum) + noise_root w, at a cost of |w|^2 / 2 and the terms, all on SX.

    Noise levels and weights are held along the `path` during a step, which would otherwise seek out states where errors
    come cheap.
    """

    lowest: Array
    highest: Array
    datum: Tree  # a blank record of what is given at a row
    constants: Constants
    compilable: bool

    def advance(self, x: Vector, datum: Tree) -> Vector: ...

    def noise_root(self, path: Vector, datum: Tree) -> LowerTriangle:
        """Return a root of the noise on the way from there, with no entries for a variable that has none."""

    def derived(self, x: Vector, datum: Tree) -> Vector:
        """Return further quantities whose variances are wanted."""

    def terms(self, x: Vector, path: Vector, datum: Tree) -> dict[Penalty, Vector]: ...

    def limits(self, x: Vector, datum: Tree) -> Vector:
        """Return rows that must not be above 0."""


@record
class PathPoint:
    x: Vector
    noise: Vector  # that led to it, along each `Feedback`'s direction


@record
class PathRow:
    datum: Tree
    scale: Vector  # about how far each variable is in doubt; above 0
    before: Vector
    refused: Vector  # where the last trial that cost too much came to
    end: PathPoint


class LocalModel:
    """The problem at one row of a path, as values with their Jacobians.

    The model may have no value beyond its bounds, so it goes on there as a straight line.
    """

    def __init__(self, problem: LongProblem, row: PathRow) -> None:
        self._problem, self._row = problem, row
        self._bounded = np.flatnonzero(np.isfinite(problem.lowest) | np.isfinite(problem.highest)).tolist()

    def advance(self, before: Vector) -> tuple[Vector, Matrix]:
        return self._linear(lambda x: self._problem.advance(x, self._row.datum), before)

    def noise(self) -> tuple[Vector, LowerTriangle]:
        """Return the standard deviation of each of the independent noises, and a column with its direction."""
        root = ca.sparsify(self._problem.noise_root(self._clipped(self._row.before), self._row.datum))
        std = ca.diag(root)
        return std, ca.SX.eye(std.numel()) + ca.tril(root, False) @ ca.diag(select(std > 0, 1 / std, 0))

    def derived_slope(self) -> Matrix:
        return self._linear(lambda x: self._problem.derived(x, self._row.datum), self._row.end.x)[1]

    def terms(self, x: Vector) -> dict[Penalty, tuple[Vector, Matrix]]:
        path, datum = self._clipped(self._row.end.x), self._row.datum

        def rows(penalty: Penalty, at: Vector) -> Vector:
            return self._problem.terms(at, path, datum)[penalty]

        return {penalty: self._linear(partial(rows, penalty), x) for penalty in self._problem.terms(path, path, datum)}

    def limits(self, x: Vector) -> tuple[Vector, Matrix]:
        """Return the problem's own limits, and then one row for the nearer end of each variable that has bounds."""
        value, jac = self._linear(self._own_limits, x)
        ends, ends_jac = linearised(self._past_bounds, x)
        return stacked(value, ends), ca.vertcat(jac, ends_jac)

    def curvature_rows(self, multipliers: Vector) -> Matrix:
        """Return rows with the curvature of the `limits`, for the reason that `constraint_curvature` gives."""

        def gradient(x: Vector) -> Vector:
            value, jac = linearised(self._own_limits, x)
            return jac.T @ multipliers[: value.numel(), 0]

        hessian, scale = ca.sparsify(self._linear(gradient, self._row.end.x)[1]), self._row.scale
        return ca.densify(scaled_convex_root(hessian, scale)) if hessian.nnz() else zeros(0, scale.numel())

    def cost(self, end: PathPoint, limit_weights: Vector) -> Scalar:
        noise_std, _ = self.noise()
        noise = ca.sumsqr(select(noise_std > 0, end.noise / noise_std, 0)) / 2
        charged = sum(penalty.cost(value) for penalty, (value, _) in self.terms(end.x).items())
        return noise + charged + SOFT_LIMIT.cost(limit_weights * self.limits(end.x)[0])

    def overshoot(self, x: Vector) -> Scalar:
        """Return the furthest that `x` is past a bound, in units of the scale."""
        return ca.mmax(stacked(0, self._past_bounds(x) / self._row.scale[self._bounded, 0]))

    def breach(self, x: Vector) -> Scalar:
        """Return the furthest that `x` is past a limit, in the limit's own unit, once it is clipped to its bounds."""
        return ca.mmax(stacked(0, self._own_limits(self._clipped(x))))

    def _own_limits(self, x: Vector) -> Vector:
        return self._problem.limits(x, self._row.datum)

    def _past_bounds(self, x: Vector) -> Vector:
        lowest, highest = self._problem.lowest, self._problem.highest
        return stacked(*(ca.fmax(lowest[i] - x[i], x[i] - highest[i]) for i in self._bounded))

    def _clipped(self, x: Vector, inside: float = 0) -> Vector:
        clipped, lowest, highest = ca.SX(x), self._problem.lowest, self._problem.highest
        for i in self._bounded:
            room = inside * ca.fmin(self._row.scale[i], highest[i] - lowest[i])
            clipped[i] = clip(x[i], lowest[i] + room, highest[i] - room)
        return clipped

    def _linear(self, function: Callable[[Vector], Vector], x: Vector) -> tuple[Vector, Matrix]:
        inside = self._clipped(x, INSIDE)
        value, jac = linearised(function, inside)
        return value + jac @ ca.sparsify(x - inside), jac


@record
class BackwardState:
    known: Information
    stiffness: Scalar  # a limit that is broken by one standard deviation costs like a misfit of this many


@record
class Policy:
    """The feedback that reaches a row from a state near the path."""

    cost: Scalar  # of the path's own row
    row: PathRow
    limit_weights: Vector
    transition: Matrix
    feedback: tuple[Feedback, ...]  # for each variable, in the order in which their noise comes


@record
class ForwardState:
    x: Vector
    share: Scalar  # of the full step


@record
class Trial:
    cost: Scalar
    overshoot: Scalar
    breach: Scalar
    end: PathPoint


@record
class _Limits:
    weights: Vector
    active: Vector  # the same, but 0 for those that the step leaves out
    value: Vector
    jac: Matrix


class IlqrPasses:
    def __init__(self, problem: LongProblem) -> None:
        self._problem, self.size = problem, (n := len(problem.lowest))

        def scan(body: Callable[..., Tree], state: Tree, row: Tree) -> Scan[Tree, Tree]:
            return Scan(body, state, row, problem.constants, compiled=problem.compilable)

        x, nothing = zeros(n), no_information(n)
        row = PathRow(datum=problem.datum, scale=x, before=x, refused=x, end=PathPoint(x=x, noise=x))
        self.backward = scan(self._backward, BackwardState(known=nothing, stiffness=0), row)
        policy = self.backward.result.like
        self.forward = scan(kernel(self._forward, problem.constants), ForwardState(x=x, share=0), policy)
        self.covariance = scan(kernel(self._covariance, problem.constants), nothing.root, policy)

    def _backward(self, state: BackwardState, row: PathRow) -> tuple[BackwardState, Policy]:
        constants = self._problem.constants
        known, limits, cost = kernel(self._add_rows, constants)(state, row)
        known = when(any_entry(limits.active > 0), self._limited, known, limits, row)
        known, transition, feedback = kernel(self._crossed, constants)(known, row)
        policy = Policy(cost=cost, row=row, limit_weights=limits.weights, transition=transition, feedback=feedback)
        return replace(state, known=known), policy

    def _add_rows(self, state: BackwardState, row: PathRow) -> tuple[Information, _Limits, Scalar]:
        near, known, x = LocalModel(self._problem, row), state.known, row.end.x
        for penalty, (value, jac) in near.terms(x).items():
            weight = ca.sqrt(penalty.weight(value))
            for i in range(weight.numel()):
                known = with_row(known, weight[i] * value[i], weight[i] * jac[i, :])
        value, jac = near.limits(x)
        std = ca.sqrt(jac**2 @ row.scale**2)
        weights = ca.densify(select(std > 0, state.stiffness / std, 0))
        # A limit that has just blocked a step counts too: shorter steps would only creep up to it.
        active = select(ca.fmax(value, value + jac @ (row.refused - x)) > 0, weights, 0)
        limits = _Limits(weights=weights, active=active, value=ca.densify(value), jac=ca.densify(jac))
        return known, limits, near.cost(row.end, weights)

    def _limited(self, known: Information, limits: _Limits, row: PathRow) -> Information:
        """Take in the active limits. A call for each row keeps the code short where there are many."""
        take, (value, jac) = kernel(with_row), kernel(self._limit_rows, self._problem.constants)(limits, row)
        for i in range(value.numel()):
            known = take(known, value[i], jac[i, :])
        return known

    def _limit_rows(self, limits: _Limits, row: PathRow) -> tuple[Vector, Matrix]:
        curvatures = LocalModel(self._problem, row).curvature_rows(limits.active**2 * ca.fmax(limits.value, 0))
        value = stacked(limits.active * limits.value, zeros(curvatures.size1()))
        return value, ca.vertcat(ca.diag(limits.active) @ limits.jac, curvatures)

    def _crossed(self, known: Information, row: PathRow) -> tuple[Information, Matrix, tuple[Feedback, ...]]:
        near, feedbacks = LocalModel(self._problem, row), []
        (noise_std, directions), (predicted, transition) = near.noise(), near.advance(row.before)
        for index in reversed(range(self.size)):
            known, feedback = before_noise(known, noise_std[index], directions[:, index])
            feedbacks.append(feedback)
        return before_move(known, transition, predicted - row.end.x), transition, tuple(reversed(feedbacks))

    def _forward(self, state: ForwardState, policy: Policy) -> tuple[ForwardState, Trial]:
        near, old = LocalModel(self._problem, policy.row), policy.row.end
        x, noise = ca.densify(near.advance(state.x)[0]), ca.SX.zeros(self.size)
        directions = ca.hcat([feedback.direction for feedback in policy.feedback])
        old_deviation = -directions @ old.noise  # from its end, as the old path took in one noise after another
        for index, feedback in enumerate(policy.feedback):
            full_step = feedback.offset - ca.dot(feedback.gain, old_deviation) - old.noise[index]
            wanted = feedback.offset - ca.dot(feedback.gain, x - old.x) - (1 - state.share) * full_step
            noise[index] = select(feedback.std > 0, wanted, 0)
            x += noise[index] * feedback.direction
            old_deviation += old.noise[index] * feedback.direction
        end = PathPoint(x=x, noise=noise)
        cost = near.cost(end, policy.limit_weights)
        return replace(state, x=x), Trial(cost=cost, overshoot=near.overshoot(x), breach=near.breach(x), end=end)

    def _covariance(self, before: LowerTriangle, policy: Policy) -> tuple[LowerTriangle, Vector]:
        """Also return the variance of each variable, and then of each derived quantity."""
        covariance = ca.densify(ca.tril2symm(ca.tril(policy.transition @ ca.tril2symm(before) @ policy.transition.T)))
        for feedback in policy.feedback:
            covariance = after_noise(covariance, feedback)
        slope = LocalModel(self._problem, policy.row).derived_slope()
        variance = ca.densify(ca.vertcat(ca.diag(covariance), ca.sum2(slope @ covariance * slope)))
        return ca.tril(covariance), ca.fabs(variance)  # round-off may take a variance just below 0
