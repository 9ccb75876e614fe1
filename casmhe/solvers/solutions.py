"""What a solver gives."""

from enum import IntEnum
from typing import Any, Protocol, TypeAlias

from casmhe.graph.expressions import Flag, LowerTriangle, Matrix, Scalar, Vector
from casmhe.graph.records import record
from casmhe.solvers.stages import Problem


@record
class Obstacle:
    """What kept a QP from its solution."""

    contradicting_row: Scalar  # if some rows of `g` contradict each other, the number (from 1) of the last; or else 0
    gave_up: Flag  # it reached its limit of iterations


NO_OBSTACLE = Obstacle(contradicting_row=0, gave_up=False)


@record
class QpSolution:
    step: Vector
    pressure: Scalar  # the sum of the limits' multipliers
    multipliers: Vector  # of the rows of `g`
    obstacle: Obstacle


class Outcome(IntEnum):
    """All that follow OK are trouble. The exported C has these numbers."""

    PREDICTED = 0
    OK = 1
    REJECTED = 2
    FAILED = 3
    INFEASIBLE = 4
    GAVE_UP = 5
    IMPLAUSIBLE = 6


@record
class Verdict:
    """How a solve went."""

    outcome: Scalar  # an Outcome
    culprit: Scalar = 0  # if it is infeasible, the number (from 1) of the row of `g` to blame
    iterations: Scalar = 0  # as far as the graph knows them
    runs: Scalar = 0  # a bit for each of CasADi's solvers that ran, since those tell their iterations only to Python


RUN_BITS = 2
NO_SOLVE = Verdict(outcome=Outcome.PREDICTED)


@record
class Curvature:
    """The covariance of the last state is end_slope inverse(hessian) end_slope'."""

    hessian: LowerTriangle
    end_slope: Matrix


Uncertainty: TypeAlias = Curvature | LowerTriangle  # with noise, that covariance itself


@record
class Solution:
    z: Vector
    end: Vector
    cost: Scalar
    usable: Flag  # it is finite and feasible
    verdict: Verdict
    multipliers: Vector  # to warm-start the next solve
    uncertainty: Uncertainty  # from the last linearisation


class Solver(Protocol):
    compilable: bool  # its graph generates C that needs no other library
    keeps_multipliers: bool  # from one solve to the next, of a problem without noise

    def solve(self, problem: Problem[Any], z: Vector, multipliers: Vector) -> Solution:
        """Improve on the warm start `z`."""

    def hidden_iterations(self, runs: int) -> int:
        """Those of the latest solve that its verdict does not count."""
