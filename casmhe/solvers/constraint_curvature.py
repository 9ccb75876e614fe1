"""The curvature of the limits, as extra rows of a step's QP.

Gauss-Newton leaves out each row's curvature times its multiplier. For a misfit that is small. For a limit that binds it
may be all that holds the step back, which then overshoots along the limit, however often it is repeated.
"""

from dataclasses import replace
from typing import Any

import casadi as ca

from casmhe.graph.expressions import Matrix, Vector, zeros
from casmhe.graph.linalg import convex_root
from casmhe.graph.records import record
from casmhe.solvers.penalties import BEND
from casmhe.solvers.problem import Expansion, Law, Problem, Rows, constraints, parts


@record
class Bending:
    """What one stage needs to work out the curvature of its limits."""

    multipliers: Vector  # of its hard rows, from the step before
    scale: Vector  # of the state


def has_curved_limits(problem: Problem[Any]) -> bool:
    state = ca.SX.sym("state", problem.scale.numel())
    limits = (rows for law, data in problem.laws().items() for rows in law.rows(state, data) if rows.penalty.is_limit)
    return not all(ca.is_linear(rows.value, state) for rows in limits)


def bendings(problem: Problem[Any], multipliers: Vector | None) -> list[Bending | None]:
    """For each stage, from the multipliers of `g`. Without those, nothing bends."""
    stages = problem.stages_of(problem.data)
    if multipliers is None:
        return [None] * len(stages)
    state = ca.SX.sym("state", problem.scale.numel())
    rows_of = {law: law.rows(state, data) for law, data in problem.laws().items()}
    hard = [(i, rows) for i, stage in enumerate(stages) for rows in rows_of[stage.law] if rows.penalty.hard]
    in_g = sorted(hard, key=lambda each: each[1].penalty.rank)
    shares: list[list[Vector]] = [[zeros(0)] for _ in stages]
    for (i, _), share in zip(in_g, parts(multipliers, (rows.value.numel() for _, rows in in_g)), strict=True):
        shares[i].append(share)
    return [Bending(multipliers=ca.vcat(each), scale=problem.scale) for each in shares]


def bent(law: Law, expansion: Expansion, data: Any, bending: Bending | None) -> Expansion:
    """With the rows of `bend_slope`, which are zero where it is expanded."""
    slope = bend_slope(law, expansion.state, data, bending)
    rows = (Rows(penalty=BEND, value=zeros(slope.size1()), slope=slope),) if slope.size1() else ()
    return replace(expansion, rows=expansion.rows + rows)


def bend_slope(law: Law, at: Vector, data: Any, bending: Bending | None) -> Matrix:
    """A B for which B' B is the convex part of the sum of multiplier times Hessian over a stage's limits.

    The Hessians are against the stage's state, `at` this value. A soft limit's multiplier is its violation. B has no
    rows if the limits are linear, or without a `bending`.
    """
    state = ca.SX.sym("state", at.numel())
    if bending is None:
        return ca.SX(0, state.numel())
    rows = law.rows(state, data)
    soft = [each for each in rows if each.penalty.is_limit and not each.penalty.hard]
    limits = ca.SX(ca.vertcat(constraints(rows), *(each.value for each in soft)))
    weights = ca.SX.sym("weights", limits.numel())
    hessian = ca.sparsify(ca.hessian(ca.dot(weights, limits), state)[0])
    if not hessian.nnz():
        return ca.SX(0, state.numel())
    multipliers = ca.vertcat(bending.multipliers, *(each.penalty.multiplier(each.value) for each in soft))
    hessian = ca.substitute(ca.substitute(hessian, weights, multipliers), state, at)
    scale = ca.diag(bending.scale)
    return convex_root(scale @ hessian @ scale).T @ ca.diag(1 / bending.scale)
