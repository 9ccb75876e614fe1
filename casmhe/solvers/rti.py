"""Constrained Gauss-Newton steps with a line search: the real-time iteration, all of which can be compiled."""

from dataclasses import replace
from typing import Any

import casadi as ca

from casmhe.graph.branches import loop
from casmhe.graph.expressions import Flag, Scalar, Vector
from casmhe.graph.logic import all_of, any_of, select
from casmhe.graph.records import record, zeros_like
from casmhe.solvers.iterates import FEASIBLE, Iterate, Merit, merit_of, solution_from
from casmhe.solvers.line_search import along_step
from casmhe.solvers.newton import blank_uncertainty, newton_step
from casmhe.solvers.solutions import NO_OBSTACLE, Obstacle, Solution, Uncertainty
from casmhe.solvers.stages import Problem

UNLIMITED = 100  # steps allowed when the caller asks for convergence; it usually takes under ten
REPAIRS = 8  # steps allowed past the limit, while a curved constraint is violated; each about squares the violation
CONVERGED = 1e-9  # in `z`, which is of order 1: no further step follows a shorter one


@record
class Progress:
    first: Merit  # of the warm start
    last: Iterate
    obstacle: Obstacle
    uncertainty: Uncertainty
    iterations: Scalar
    unfinished: Flag


class Rti:
    compilable, keeps_multipliers = True, False

    def __init__(self, *, iterations: int | None) -> None:
        self._wanted = iterations or UNLIMITED

    def solve(self, problem: Problem[Any], z: Vector, multipliers: Vector) -> Solution:
        end = self.descend(problem, z)
        solution = solution_from(Iterate(z=z, merit=end.first), end.last, end.obstacle, end.uncertainty)
        return replace(solution, verdict=replace(solution.verdict, iterations=end.iterations))

    def descend(self, problem: Problem[Any], z: Vector) -> Progress:
        """Take steps from `z` until it converges or the limit is reached."""
        nowhere = zeros_like(merit_of(problem.value_at(z)))
        start = Progress(
            first=nowhere,
            last=Iterate(z=z, merit=nowhere),
            obstacle=NO_OBSTACLE,
            uncertainty=blank_uncertainty(z, problem),
            iterations=0,
            unfinished=True,
        )
        return loop(self._iterate, start, problem, proceed=lambda p: p.unfinished, limit=self._wanted + REPAIRS)

    def hidden_iterations(self, runs: int) -> int:
        return 0

    def _iterate(self, progress: Progress, problem: Problem[Any]) -> Progress:
        z = progress.last.z
        newton = newton_step(z, problem)
        qp, here = newton.qp, merit_of(newton.value)
        last, moved = along_step(Iterate(z=z, merit=here), qp, problem)

        iterations = progress.iterations + 1
        unconverged = all_of(iterations < self._wanted, ca.sumsqr(qp.step) > CONVERGED**2)
        unrepaired = all_of(iterations < self._wanted + REPAIRS, last.merit.violation > FEASIBLE)
        return Progress(
            first=select(progress.iterations == 0, here, progress.first),
            last=last,
            obstacle=qp.obstacle,
            uncertainty=newton.uncertainty,
            iterations=iterations,
            unfinished=all_of(moved, any_of(unconverged, unrepaired)),
        )
