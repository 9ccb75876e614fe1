"""Constrained Gauss-Newton steps with a line search: the real-time iteration, all of which can be compiled."""

from dataclasses import replace
from typing import Any

import casadi as ca

from casmhe.graph.branches import loop
from casmhe.graph.expressions import Flag, LowerTriangle, Matrix, Scalar, Vector, zeros
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.records import record, zeros_like
from casmhe.graph.tracing import kernel
from casmhe.solvers.iterates import FEASIBLE, ROUND_OFF, Iterate, adopt, iterate_at, violation
from casmhe.solvers.least_squares import Problem, Solution, Verdict
from casmhe.solvers.qp import Qp, solve_qp

UNLIMITED = 100  # steps allowed when the caller asks for convergence; it usually takes under ten
REPAIRS = 8  # steps allowed past the limit, while a curved constraint is violated; each about squares the violation
HALVINGS = 8  # of a step that makes things worse, before it is given up: 1/256 of it is no progress
CONVERGED = 1e-9  # in `z`, which is of order 1: no further step follows a shorter one


@record
class _Progress:
    first: Iterate  # the warm start
    last: Iterate
    contradicting_row: Scalar
    hessian: LowerTriangle
    end_slope: Matrix
    iterations: Scalar
    unfinished: Flag


@record
class _Line:
    """Where to search, and the merit (cost + penalty * violation) to beat."""

    start: Vector
    step: Vector
    penalty: Scalar
    merit: Scalar


@record
class _LineSearch:
    best: Iterate
    moved: Flag
    fraction: Scalar  # of the step, to try next
    unfinished: Flag


class Rti:
    compilable = True

    def __init__(self, *, iterations: int | None) -> None:
        self._wanted = iterations or UNLIMITED

    def first_multipliers(self, constraints: int) -> Vector:
        """None are kept: each QP starts from the unconstrained minimum."""
        return zeros(0)

    def solve(self, problem: Problem[Any], z: Vector, multipliers: Vector) -> Solution:
        shapes = zeros_like(problem.slopes_at(z))
        nowhere = zeros_like(iterate_at(z, shapes.value))
        start = _Progress(
            first=nowhere,
            last=replace(nowhere, z=z),
            contradicting_row=0,
            hessian=shapes.hessian,
            end_slope=shapes.end_slope,
            iterations=0,
            unfinished=True,
        )
        end = loop(self._iterate, start, problem, proceed=lambda p: p.unfinished, limit=self._wanted + REPAIRS)
        choice = kernel(adopt)(end.first, end.last, end.contradicting_row)
        return Solution(
            z=choice.z,
            end=choice.end,
            usable=choice.usable,
            verdict=Verdict(outcome=choice.outcome, culprit=choice.culprit, iterations=end.iterations),
            multipliers=multipliers,
            hessian=end.hessian,
            end_slope=end.end_slope,
        )

    def _iterate(self, progress: _Progress, problem: Problem[Any]) -> _Progress:
        z = progress.last.z
        slopes = problem.slopes_at(z)
        value, here = slopes.value, iterate_at(z, slopes.value)
        qp = solve_qp(Qp.of(slopes))

        penalty = 1 + 2 * qp.pressure  # above the multipliers' sum, so that the step lowers the merit
        line = _Line(start=z, step=qp.step, penalty=penalty, merit=value.cost + penalty * violation(value.g))
        search = _LineSearch(best=here, moved=False, fraction=1, unfinished=qp.contradicting_row == 0)
        search = loop(_try_fraction, search, line, problem, proceed=lambda s: s.unfinished, limit=HALVINGS + 1)

        iterations = progress.iterations + 1
        unconverged = all_of(iterations < self._wanted, ca.norm_inf(qp.step) > CONVERGED)
        unrepaired = all_of(iterations < self._wanted + REPAIRS, search.best.violation > FEASIBLE)
        return _Progress(
            first=select(progress.iterations == 0, here, progress.first),
            last=search.best,
            contradicting_row=qp.contradicting_row,
            hessian=slopes.hessian,
            end_slope=slopes.end_slope,
            iterations=iterations,
            unfinished=all_of(search.moved, any_of(unconverged, unrepaired)),
        )


def _try_fraction(search: _LineSearch, line: _Line, problem: Problem[Any]) -> _LineSearch:
    z = line.start + search.fraction * line.step
    trial = iterate_at(z, problem.value_at(z))
    better = trial.cost + line.penalty * trial.violation <= line.merit * (1 + ROUND_OFF)
    return _LineSearch(
        best=select(better, trial, search.best),
        moved=better,
        fraction=search.fraction / 2,
        unfinished=all_of(not_(better), search.fraction > 0.5**HALVINGS),
    )
