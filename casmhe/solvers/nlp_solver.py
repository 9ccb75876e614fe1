"""IPOPT, or another of CasADi's NLP solvers: warm-started, and stopped after a set number of iterations.

If that leaves a constraint broken, a second solver without the limit *repairs* it.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, Vector, clip, is_finite
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.records import record
from casmhe.graph.tracing import block, kernel, when
from casmhe.solvers import solutions
from casmhe.solvers.gauss_newton import NewtonStep, Rti, along_step, newton_step, start_hessian
from casmhe.solvers.nlp_formulation import FixedNoise, lifted, over_all_stages, over_start
from casmhe.solvers.nlpsol_plugins import FIRST_MU, SolverFactory, iterations_of
from casmhe.solvers.problem import Evaluation, Problem
from casmhe.solvers.single_shooting import is_linear, linearise_at
from casmhe.solvers.solutions import FEASIBLE, QP_SOLVED, Iterate, QpFailure, Solution, Uncertainty, merit_of

UNLIMITED = 200  # iterations allowed when the caller asks for convergence
LEAST_SLACK = 1e-4  # for the warm start's multipliers, which would be infinite on a bound
MOST_MULTIPLIER = 1e8  # a failed solve must not spoil the next warm start
SETTLED = 1e-3  # in `z`: a point with a longer Newton step is no optimum
FIRST, REPAIR = 1, 2  # the two runs, as bits of a status's `runs`


@record
class _Start:
    problem: Problem
    z: Vector
    g: Vector  # there


@record
class _Attempt:
    last: Iterate
    multipliers: Vector
    failure: QpFailure = QP_SOLVED
    runs: Scalar = 0
    newton_steps: Scalar = 0


class _Run:
    def __init__(self, bit: int, factory: SolverFactory, limit: int) -> None:
        self.bit, self.factory = bit, factory
        self.solver = factory.solver(limit, repair=bit == REPAIR)


class NlpSolver:
    compilable, keeps_multipliers = False, True

    def __init__(self, name: str, *, iterations: int | None, exact_hessian: bool, options: Mapping[str, Any]) -> None:
        self._limit = iterations or UNLIMITED
        self._factory = partial(SolverFactory, name, exact_hessian=exact_hessian, ipopt_options=options)
        self._runs: list[_Run] = []

    def solve(self, problem: Problem, z: Vector, multipliers: Vector) -> Solution:
        solve = self._solve_with_noise if problem.has_noise else self._solve_for_start
        first, attempt, uncertainty = solve(problem, z, multipliers)
        solution = solutions.solution_from(first, attempt.last, attempt.failure, uncertainty)
        return replace(
            solution,
            status=replace(solution.status, runs=attempt.runs, iterations=attempt.newton_steps),
            multipliers=select(solution.usable, attempt.multipliers, 0),
        )

    def iterations(self, runs: int) -> int:
        return sum(iterations_of(run.solver) for run in self._runs if runs & run.bit)

    def _solve_for_start(
        self, problem: Problem, z: Vector, multipliers: Vector
    ) -> tuple[Iterate, _Attempt, Uncertainty]:
        factory = self._factory(over_start(problem))
        self._runs = limited, repair = [_Run(FIRST, factory, self._limit), _Run(REPAIR, factory, UNLIMITED)]

        def checked(attempt: _Attempt, start: _Start) -> _Attempt:
            return _repair(repair, attempt, start, newton_step(start.z, start.problem), _is_broken(attempt))

        linear = block(linearise_at)(z, problem, None)
        first, start = Iterate(z=z, merit=merit_of(linear.value)), _Start(problem=problem, z=z, g=linear.value.g)
        attempt = _Attempt(last=first, multipliers=multipliers)
        attempt = when(_is_defined(linear.value), partial(_run_solver, limited), attempt, start)
        attempt = when(any_of(_is_broken(attempt), _stayed(attempt, start)), checked, attempt, start)
        return first, attempt, start_hessian(linear)

    def _solve_with_noise(
        self, problem: Problem, z: Vector, multipliers: Vector
    ) -> tuple[Iterate, _Attempt, Uncertainty]:
        """Take a Newton step to see whether a limit binds. If one does, solve the whole problem to convergence.

        If none does, that step's noise is as good as any for a linear problem, and for one iteration on another. So it
        is eliminated, which leaves a small program for the start alone.
        """
        whole, eliminates = self._factory(over_all_stages(problem)), self._limit == 1 or is_linear(problem)
        limited = _Run(FIRST, self._factory(over_start(problem)) if eliminates else whole, self._limit)
        repair = _Run(REPAIR, whole, UNLIMITED)
        self._runs = [limited, repair]

        newton, size = newton_step(z, problem), problem.sizes()[0]
        first, start = Iterate(z=z, merit=merit_of(newton.value)), _Start(problem=problem, z=z, g=newton.value.g)
        begin = replace(start, z=ca.vertcat(z[:size], (z + newton.qp.step)[size:])) if eliminates else start
        nothing_binds = all_of(newton.qp.multiplier_sum == 0, _is_defined(newton.value))
        attempt = _Attempt(last=first, multipliers=multipliers)
        attempt = when(nothing_binds, partial(_run_solver, limited), attempt, begin)
        no_dearer = attempt.last.merit.cost <= first.merit.cost + solutions.HARMLESS_RISE
        improved = any_of(no_dearer, first.merit.violation > FEASIBLE())
        done = all_of(nothing_binds, improved, not_(_is_broken(attempt)))
        return first, _repair(repair, attempt, start, newton, not_(done)), newton.uncertainty


def _run_solver(run: _Run, attempt: _Attempt, start: _Start) -> _Attempt:
    program, problem = run.factory.program, start.problem
    if program.structure:
        x, p = lifted(start.z, problem), program.parameters(problem)
    else:
        x, held = ca.vertsplit(start.z, [0, program.x.numel(), start.z.numel()])
        p = program.parameters(FixedNoise(problem=problem, noise=held))
    # A multiplier below its central value makes the step overshoot the bound, and so be cut to nothing.
    warm = FIRST_MU / ca.fmax(-start.g[: len(program.limit_rows), 0], LEAST_SLACK)
    if keeps := attempt.multipliers.numel():
        warm = ca.fmax(attempt.multipliers, warm)
    x, multipliers = run.factory.call(run.solver, x, p, warm)
    z = x[program.z_entries, 0] if program.structure else ca.vertcat(x, held)
    return replace(
        attempt,
        last=Iterate(z=z, merit=merit_of(problem.value_at(z))),
        multipliers=clip(multipliers, 0, MOST_MULTIPLIER) if keeps else attempt.multipliers,
        runs=attempt.runs + run.bit,
    )


def _run_from_step(run: _Run, attempt: _Attempt, start: _Start, newton: NewtonStep) -> _Attempt:
    """Run from the Newton step, which has found the right limits: a barrier method can jam on the wrong ones.

    A solver can stall or circle all the same, since Gauss-Newton leaves out the curvature of the model itself.
    And a barrier leaves a limit that only just binds off by the root of the tolerance, in standard deviations, which
    round-off keeps from being much finer. So Newton steps, which land on the limits, go on from the better point.
    """
    begin, _ = along_step(Iterate(z=start.z, merit=merit_of(newton.value)), newton.qp, start.problem)
    attempt = _run_solver(run, attempt, replace(start, z=begin.z, g=start.problem.value_at(begin.z).g))
    _, _, status = kernel(solutions.adopt)(begin.merit, attempt.last.merit, QP_SOLVED)
    z = select(status.outcome == solutions.Outcome.OK, attempt.last.z, begin.z)
    end = Rti(iterations=None).descend(start.problem, z)
    return replace(attempt, last=end.last, newton_steps=end.iterations)


def _repair(repair: _Run, attempt: _Attempt, start: _Start, newton: NewtonStep, needed: Flag) -> _Attempt:
    """Solve to convergence, unless the Newton step's QP, which is far quicker, has found a contradiction."""
    contradicting_row = newton.qp.failure.contradicting_row
    hopeful = all_of(contradicting_row == 0, _is_defined(newton.value))
    attempt = when(all_of(needed, hopeful), partial(_run_from_step, repair), attempt, start, newton)
    # Inside a graph a solver gives up without a word. That shows as no step from a point that is no optimum, which is
    # then given a higher cost, so that it is rejected.
    merit, stuck = attempt.last.merit, all_of(_stayed(attempt, start), ca.norm_inf(newton.qp.step) > SETTLED)
    return replace(
        attempt,
        last=replace(attempt.last, merit=replace(merit, cost=merit.cost + select(stuck, 1, 0))),
        failure=replace(QP_SOLVED, contradicting_row=contradicting_row),
    )


def _is_defined(value: Evaluation) -> Flag:
    return is_finite(value.cost, value.g)


def _is_broken(attempt: _Attempt) -> Flag:
    return attempt.last.merit.violation > FEASIBLE()


def _stayed(attempt: _Attempt, start: _Start) -> Flag:
    return ca.norm_inf(attempt.last.z - start.z) == 0
