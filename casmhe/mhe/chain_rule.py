"""Values that carry their slope against the unknowns along, so that a cost is written once for both."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca

from casmhe.graph.expressions import LowerTriangle, Matrix, Scalar, Vector, linearised
from casmhe.graph.records import record
from casmhe.mhe.loss import limited, loss, trust


@record
class Tracked:
    value: Vector
    slope: Matrix | None  # None in a pass that needs values alone

    def map(self, function: Callable[[Vector], Vector]) -> Tracked:
        if self.slope is None:
            return Tracked(value=ca.densify(function(self.value)), slope=None)
        value, jacobian = linearised(function, self.value)
        return Tracked(value=value, slope=jacobian @ self.slope)

    def plus(self, matrix: Matrix, other: Tracked) -> Tracked:
        """self + matrix other"""
        slope = None if self.slope is None or other.slope is None else self.slope + matrix @ other.slope
        return Tracked(value=self.value + matrix @ other.value, slope=slope)

    def stack(self, other: Tracked) -> Tracked:
        slope = None if self.slope is None else ca.vertcat(self.slope, other.slope)
        return Tracked(value=ca.vertcat(self.value, other.value), slope=slope)

    def transposed(self) -> Tracked:
        """With a dense column of slope for each entry. CasADi stores by columns, so these join without reordering."""
        return Tracked(value=self.value, slope=None if self.slope is None else ca.densify(self.slope.T))


@record
class Total:
    """A sum of losses, and if slopes are tracked its gradient and Gauss-Newton Hessian."""

    cost: Scalar
    gradient: Vector | None
    hessian: LowerTriangle | None

    def plus(self, residual: Tracked, huber: float | None = None) -> Total:
        value, slope = residual.value, residual.slope
        cost = self.cost + loss(value, huber)
        if slope is None or self.gradient is None or self.hessian is None:
            return Total(cost=cost, gradient=None, hessian=None)
        return Total(
            cost=cost,
            gradient=self.gradient + slope.T @ limited(value, huber),
            hessian=self.hessian + ca.tril(slope.T @ (ca.diag(trust(value, huber)) @ slope)),
        )
