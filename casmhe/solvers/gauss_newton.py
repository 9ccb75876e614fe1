"""Constrained Gauss-Newton steps with a line search: the real-time iteration `rti`, all of which can be compiled."""

from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, Vector, zeros
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.records import record, zeros_like
from casmhe.graph.settings import Tolerance
from casmhe.graph.tracing import block, loop
from casmhe.solvers.banded_qp import solve_staged_qp
from casmhe.solvers.constraint_curvature import has_curved_limits
from casmhe.solvers.dense_qp import Qp, solve_qp
from casmhe.solvers.linearised_stages import linearise
from casmhe.solvers.problem import Evaluation, Problem
from casmhe.solvers.single_shooting import Linearisation, linearise_at
from casmhe.solvers.solutions import (
    COST_NOISE,
    FEASIBLE,
    QP_SOLVED,
    ROUND_OFF,
    Iterate,
    Merit,
    QpFailure,
    QpSolution,
    Solution,
    StartHessian,
    Uncertainty,
    merit_of,
    solution_from,
)

HALVINGS = 8  # of a step that makes things worse, before it is given up: 1/256 of it is no progress
UNLIMITED = 100  # steps allowed when the caller asks for convergence; it usually takes under ten
REPAIRS = 8  # steps allowed past the limit, while a curved constraint is violated
RESTORING = 3  # the last of those ignore the cost, so that each about squares the violation however far the optimum is
CONVERGED = Tolerance(1e-9, 1e-3)  # in `z`, which is of order 1: no further step follows a shorter one


@record
class NewtonStep:
    value: Evaluation  # where it starts
    qp: QpSolution
    uncertainty: Uncertainty


def newton_step(
    z: Vector, problem: Problem, multipliers: Vector | None = None, cost_weight: Scalar = 1, budget: int | None = None
) -> NewtonStep:
    """Solve one step's QP. With the `multipliers` of the step before, it allows for the limits' curvature.

    `cost_weight` is a factor on the cost's gradient. At 0, this is the shortest step that meets the hard limits.
    """
    if not problem.has_noise:
        linear = block(linearise_at)(z, problem, multipliers)
        hessian, gradient = linear.hessian + linear.curvature, cost_weight * linear.gradient
        qp = solve_qp(Qp(hessian=hessian, gradient=gradient, g=linear.value.g, g_jac=linear.g_jac), budget)
        return NewtonStep(value=linear.value, qp=qp, uncertainty=start_hessian(linear))
    value, chain, rows = block(linearise)(z, problem, multipliers, cost_weight)
    qp, covariance = solve_staged_qp(chain, cost_weight * z, rows, budget)
    return NewtonStep(value=value, qp=qp, uncertainty=covariance)


def blank_uncertainty(z: Vector, problem: Problem) -> Uncertainty:
    if problem.has_noise:
        return ca.DM.zeros(ca.Sparsity.lower(problem.scale.numel()))
    return zeros_like(start_hessian(linearise_at(z, problem)))


def start_hessian(linear: Linearisation) -> StartHessian:
    return StartHessian(hessian=linear.hessian, end_jac=linear.end_jac)


@record
class _Line:
    """A line to search along, for a lower cost_weight * cost + violation_weight * violation."""

    start: Vector
    step: Vector
    cost_weight: Scalar
    violation_weight: Scalar
    to_beat: Scalar


@record
class _LineSearch:
    best: Merit
    taken: Scalar  # the fraction of the step that gave it
    fraction: Scalar  # to try next
    unfinished: Flag


def along_step(
    here: Iterate, qp: QpSolution, problem: Problem, cost_weight: Scalar = 1, budget: int | None = None
) -> tuple[Iterate, Scalar]:
    """Search along a step. Return the next iterate, and the fraction of the step that led to it."""
    violation_weight = 1 + 2 * qp.multiplier_sum  # above that sum, a short enough step is sure to be better
    to_beat = cost_weight * here.merit.cost + violation_weight * here.merit.violation
    line = _Line(
        start=here.z, step=qp.step, cost_weight=cost_weight, violation_weight=violation_weight, to_beat=to_beat
    )
    search = _LineSearch(best=here.merit, taken=0, fraction=1, unfinished=qp.failure.contradicting_row == 0)
    trials = min(HALVINGS + 1, budget or HALVINGS + 1)

    def proceed(search: _LineSearch) -> Flag:
        return all_of(search.unfinished, search.fraction > 0.5**trials)

    search = loop(_try_fraction, search, line, problem, proceed=proceed, limit=trials)
    moved = search.taken > 0
    return Iterate(z=here.z + select(moved, search.taken * qp.step, 0), merit=search.best), search.taken


def _try_fraction(search: _LineSearch, line: _Line, problem: Problem) -> _LineSearch:
    trial = merit_of(problem.value_at(line.start + search.fraction * line.step))
    allowed = line.to_beat * (1 + ROUND_OFF()) + COST_NOISE()
    better = line.cost_weight * trial.cost + line.violation_weight * trial.violation <= allowed
    return _LineSearch(
        best=select(better, trial, search.best),
        taken=select(better, search.fraction, 0),
        fraction=search.fraction / 2,
        unfinished=not_(better),
    )


@record
class Progress:
    first: Merit  # of the warm start
    last: Iterate
    failure: QpFailure
    uncertainty: Uncertainty
    multipliers: Vector | None  # of the last step, if a limit is curved
    iterations: Scalar
    unfinished: Flag


class Rti:
    compilable, keeps_multipliers = True, False

    def __init__(self, *, iterations: int | None, budget: int | None = None) -> None:
        """With a `budget`, each search of an iteration has at most so many trials, and there are no repairs."""
        self._wanted, self._budget = iterations or UNLIMITED, budget
        self._most = self._wanted + (0 if budget else REPAIRS)

    def solve(self, problem: Problem, z: Vector, multipliers: Vector) -> Solution:
        end = self.descend(problem, z)
        solution = solution_from(Iterate(z=z, merit=end.first), end.last, end.failure, end.uncertainty)
        return replace(solution, status=replace(solution.status, iterations=end.iterations))

    def descend(self, problem: Problem, z: Vector) -> Progress:
        value = problem.value_at(z)
        nowhere = zeros_like(merit_of(value))
        start = Progress(
            first=nowhere,
            last=Iterate(z=z, merit=nowhere),
            failure=QP_SOLVED,
            uncertainty=blank_uncertainty(z, problem),
            multipliers=zeros(value.g.numel()) if has_curved_limits(problem) else None,
            iterations=0,
            unfinished=True,
        )
        return loop(self._iterate, start, problem, proceed=lambda p: p.unfinished, limit=self._most)

    def _iterate(self, progress: Progress, problem: Problem) -> Progress:
        z = progress.last.z
        curved = progress.multipliers is not None
        cost_weight = select(progress.iterations < self._wanted + REPAIRS - RESTORING, 1, 0)
        newton = newton_step(z, problem, progress.multipliers, cost_weight, self._budget)
        qp, here = newton.qp, merit_of(newton.value)
        last, taken = along_step(Iterate(z=z, merit=here), qp, problem, cost_weight, self._budget)

        iterations = progress.iterations + 1
        unconverged = all_of(iterations < self._wanted, ca.sumsqr(qp.step) > CONVERGED() ** 2)
        unrepaired = last.merit.violation > FEASIBLE()
        # Only the first step's multipliers tell how much a curved limit adds to the Hessian.
        misled = all_of(curved, progress.iterations == 0, qp.multiplier_sum > 0, taken < 1)
        return Progress(
            first=select(progress.iterations == 0, here, progress.first),
            last=last,
            failure=qp.failure,
            uncertainty=newton.uncertainty,
            multipliers=qp.multipliers if curved else None,
            iterations=iterations,
            unfinished=all_of(
                iterations < self._most, any_of(misled, all_of(taken > 0, any_of(unconverged, unrepaired)))
            ),
        )
