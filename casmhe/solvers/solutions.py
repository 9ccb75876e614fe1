"""A solver's result. It is adopted only if it is finite, feasible and no worse than the warm start."""

from enum import IntEnum
from typing import Protocol, TypeAlias

import casadi as ca

from casmhe.graph.expressions import Flag, LowerTriangle, Matrix, Scalar, Vector, is_finite, zeros
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.records import leaves, record
from casmhe.graph.settings import Tolerance
from casmhe.graph.tracing import kernel
from casmhe.solvers.problem import Evaluation, Problem

FEASIBLE = Tolerance(1e-7, 1e-5)  # the largest violation that counts as none; constraints are scaled to about 1
SATISFIED = Tolerance(1e-10, 2e-6)  # a QP leaves a smaller violation alone; it lies well inside what counts as none
ROUND_OFF = Tolerance(1e-13, 1e-6)  # of the cost: a rise as small as this is no rise
COST_NOISE = Tolerance(0, 1e-3)  # nor is this: what the last digits of the readings add to any cost
HARMLESS_RISE = 1e-3  # in cost, as from IPOPT's barrier: the warm start is kept, but the solve still counts as ok
HOPELESS = 1e100  # the violation of constraints that are not finite


@record
class QpFailure:
    contradicting_row: Scalar  # if some rows of `g` contradict each other, the number (from 1) of the last; or else 0
    gave_up: Flag  # it reached its limit of iterations


QP_SOLVED = QpFailure(contradicting_row=0, gave_up=False)


@record
class QpSolution:
    step: Vector
    multiplier_sum: Scalar  # the sum of the limits' multipliers
    multipliers: Vector  # of the rows of `g`
    failure: QpFailure


class Outcome(IntEnum):
    """The outcome of a solve. All that follow OK are trouble. The exported C has these numbers."""

    PREDICTED = 0
    OK = 1
    REJECTED = 2
    FAILED = 3
    INFEASIBLE = 4
    GAVE_UP = 5
    IMPLAUSIBLE = 6


@record
class SolveStatus:
    outcome: Scalar  # an Outcome
    violated_row: Scalar = 0  # if it is infeasible, the number (from 1) of the row of `g` to blame
    iterations: Scalar = 0  # as far as the graph knows them
    runs: Scalar = 0  # a bit for each of CasADi's solvers that ran, since those tell their iterations only to Python


RUN_BITS = 2
NO_SOLVE = SolveStatus(outcome=Outcome.PREDICTED)


@record
class StartHessian:
    """The factors of the last state's covariance, which is end_jac inverse(hessian) end_jac'."""

    hessian: LowerTriangle
    end_jac: Matrix


Uncertainty: TypeAlias = StartHessian | LowerTriangle  # with noise, that covariance itself


@record
class Solution:
    z: Vector
    end: Vector
    cost: Scalar
    usable: Flag  # it is finite and feasible
    status: SolveStatus
    multipliers: Vector  # to warm-start the next solve
    uncertainty: Uncertainty  # from the last linearisation


class Solver(Protocol):
    compilable: bool  # its graph generates C that needs no other library
    keeps_multipliers: bool  # from one solve to the next, of a problem without noise

    def solve(self, problem: Problem, z: Vector, multipliers: Vector) -> Solution:
        """Improve on the warm start `z`."""


@record
class Merit:
    """The merit of an iterate. Its `z` is kept apart, since that may be long."""

    end: Vector
    cost: Scalar
    violation: Scalar  # of the worst constraint
    broken_row: Scalar  # the number (from 1) of the last violated constraint, or 0


@record
class Iterate:
    z: Vector
    merit: Merit


def violation(g: Vector) -> Scalar:
    return ca.mmax(ca.vertcat(0, g))


def merit_of(value: Evaluation) -> Merit:
    broken = not_(value.g <= FEASIBLE())  # NaN too, which a maximum would pass over
    broken_rows = select(broken, ca.DM(range(1, value.g.numel() + 1)), 0)
    worst = select(is_finite(value.g), violation(value.g), HOPELESS)
    return Merit(end=value.end, cost=value.cost, violation=worst, broken_row=ca.mmax(ca.vertcat(0, broken_rows)))


def solution_from(first: Iterate, last: Iterate, failure: QpFailure, uncertainty: Uncertainty) -> Solution:
    takes_last, usable, status = kernel(adopt)(first.merit, last.merit, failure)
    chosen = select(takes_last, last, first)
    return Solution(
        z=chosen.z,
        end=chosen.merit.end,
        cost=chosen.merit.cost,
        usable=usable,
        status=status,
        multipliers=zeros(0),
        uncertainty=uncertainty,
    )


def adopt(first: Merit, last: Merit, failure: QpFailure) -> tuple[Flag, Flag, SolveStatus]:
    """Decide whether the solver's last iterate replaces the warm start, and whether that choice is usable."""
    first_usable, last_usable = _is_usable(first), _is_usable(last)
    rise = select(first_usable, last.cost - first.cost, -1)
    # A curved constraint may be out of reach though each of its linearisations can be met.
    unreached_row = select(is_finite(*leaves(last)), last.broken_row, 0)
    violated_row = select(failure.contradicting_row > 0, failure.contradicting_row, unreached_row)
    trouble = select(first_usable, Outcome.REJECTED, select(violated_row > 0, Outcome.INFEASIBLE, Outcome.FAILED))
    outcome = select(all_of(last_usable, rise <= HARMLESS_RISE), Outcome.OK, trouble)
    outcome = select(failure.gave_up, Outcome.GAVE_UP, outcome)
    status = SolveStatus(outcome=outcome, violated_row=select(outcome == Outcome.INFEASIBLE, violated_row, 0))
    noise = ROUND_OFF() * last.cost + COST_NOISE()
    return all_of(last_usable, rise <= noise), any_of(first_usable, last_usable), status


def _is_usable(merit: Merit) -> Flag:
    return all_of(is_finite(*leaves(merit)), merit.violation <= FEASIBLE())
