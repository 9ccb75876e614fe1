"""The penalties on a problem's rows. Squares, Huber's loss, and soft and hard limits all have one form:

    cost(row) = the largest  multiplier row - multiplier^2 / 2,   for a multiplier from `lowest` to `highest`

A hard limit has no square, so it costs nothing while row <= 0, and infinitely much beyond.
"""

from dataclasses import dataclass

import casadi as ca

from casmhe.graph.expressions import Scalar, Vector, clip
from casmhe.graph.logic import as_number

UNBOUNDED = 1e150  # stands for infinity, which would give NaN in a difference


@dataclass(frozen=True, kw_only=True)
class Penalty:
    lowest: float = -UNBOUNDED
    highest: float = UNBOUNDED
    hard: bool = False
    is_curvature: bool = False  # see `constraint_curvature`; it holds a step back, but tells nothing of the state
    rank: int = 0  # hard rows are numbered by it; of several that contradict each other, the last is blamed

    @property
    def is_limit(self) -> bool:
        return self.lowest == 0 or self.is_curvature

    def multiplier(self, rows: Vector) -> Vector:
        """Return the cost's derivative."""
        return rows if self == SQUARE else clip(rows, self.lowest, self.highest)

    def cost(self, rows: Vector) -> Scalar:
        multiplier = self.multiplier(rows)
        return ca.dot(multiplier, rows - multiplier / 2)

    def weight(self, rows: Vector) -> Vector:
        """Return each row's weight in reweighted least squares: multiplier / row."""
        if self == SQUARE:
            return ca.DM.ones(rows.numel())
        return as_number(rows > 0) if self.is_limit else self.highest / ca.fmax(ca.fabs(rows), self.highest)

    def second_derivative(self, rows: Vector) -> Vector:
        """Differentiate the cost twice. Steps by this may overshoot, but end where those of `weight` only draw near."""
        return as_number(self.multiplier(rows) == rows)


SQUARE = Penalty()
CURVATURE = Penalty(is_curvature=True)
SOFT_LIMIT = Penalty(lowest=0)


def hard_limit(rank: int) -> Penalty:
    return Penalty(lowest=0, hard=True, rank=rank)


def huber_loss(threshold: float | None) -> Penalty:
    """Return a square that goes on as a straight line past the threshold, if there is one."""
    return SQUARE if threshold is None else Penalty(lowest=-threshold, highest=threshold)
