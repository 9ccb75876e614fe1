"""A problem of any number of like rows, and what one row of it costs near a path."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import casadi as ca
import numpy as np

from casmhe.graph.constants import Constants
from casmhe.graph.expressions import Array, Matrix, Scalar, Vector, clip, linearised, stacked, zeros
from casmhe.graph.linalg import convex_root
from casmhe.graph.logic import select
from casmhe.graph.records import record
from casmhe.solvers.prices import SOFT_LIMIT, Price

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

    def charges(self, x: Vector, path: Vector, datum: Any) -> dict[Price, Vector]: ...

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

    def charges(self, x: Vector) -> dict[Price, tuple[Vector, Matrix]]:
        path, datum = self._clipped(self._leg.end.x), self._leg.datum

        def rows(price: Price, at: Vector) -> Vector:
            return self._problem.charges(at, path, datum)[price]

        return {price: self._linear(partial(rows, price), x) for price in self._problem.charges(path, path, datum)}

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
        charged = sum(price.cost(value) for price, (value, _) in self.charges(end.x).items())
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
