"""Constrained Gauss-Newton steps with a line search: the real-time iteration, all of which can be compiled."""

from dataclasses import replace
from typing import Any

import casadi as ca

from casmhe.graph.branches import loop
from casmhe.graph.expressions import Flag, Scalar, Vector, zeros
from casmhe.graph.logic import all_of, any_of, select
from casmhe.graph.precision import Tolerance
from casmhe.graph.records import record, zeros_like
from casmhe.solvers.bends import has_curved_limits
from casmhe.solvers.iterates import FEASIBLE, Iterate, Merit, merit_of, solution_from
from casmhe.solvers.line_search import along_step
from casmhe.solvers.newton import blank_uncertainty, newton_step
from casmhe.solvers.solutions import NO_OBSTACLE, Obstacle, Solution, Uncertainty
from casmhe.solvers.stages import Problem

UNLIMITED = 100  # steps allowed when the caller asks for convergence; it usually takes under ten
REPAIRS = 8  # steps allowed past the limit, while a curved constraint is violated
RESTORING = 3  # the last of those ignore the cost, so that each about squares the violation however far the optimum is
CONVERGED = Tolerance(1e-9, 1e-3)  # in `z`, which is of order 1: no further step follows a shorter one


@record
class Progress:
    first: Merit  # of the warm start
    last: Iterate
    obstacle: Obstacle
    uncertainty: Uncertainty
    multipliers: Vector | None  # of the last step, if a limit is curved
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
        value = problem.value_at(z)
        nowhere = zeros_like(merit_of(value))
        start = Progress(
            first=nowhere,
            last=Iterate(z=z, merit=nowhere),
            obstacle=NO_OBSTACLE,
            uncertainty=blank_uncertainty(z, problem),
            multipliers=zeros(value.g.numel()) if has_curved_limits(problem) else None,
            iterations=0,
            unfinished=True,
        )
        return loop(self._iterate, start, problem, proceed=lambda p: p.unfinished, limit=self._wanted + REPAIRS)

    def hidden_iterations(self, runs: int) -> int:
        return 0

    def _iterate(self, progress: Progress, problem: Problem[Any]) -> Progress:
        z = progress.last.z
        curved = progress.multipliers is not None
        pull = select(progress.iterations < self._wanted + REPAIRS - RESTORING, 1, 0)
        newton = newton_step(z, problem, progress.multipliers, pull)
        qp, here = newton.qp, merit_of(newton.value)
        last, taken = along_step(Iterate(z=z, merit=here), qp, problem, pull)

        iterations = progress.iterations + 1
        unconverged = all_of(iterations < self._wanted, ca.sumsqr(qp.step) > CONVERGED() ** 2)
        unrepaired = all_of(iterations < self._wanted + REPAIRS, last.merit.violation > FEASIBLE())
        # Only the first step's multipliers tell how much a curved limit bends the problem.
        misled = all_of(curved, progress.iterations == 0, qp.pressure > 0, taken < 1)
        return Progress(
            first=select(progress.iterations == 0, here, progress.first),
            last=last,
            obstacle=qp.obstacle,
            uncertainty=newton.uncertainty,
            multipliers=qp.multipliers if curved else None,
            iterations=iterations,
            unfinished=any_of(misled, all_of(taken > 0, any_of(unconverged, unrepaired))),
        )
