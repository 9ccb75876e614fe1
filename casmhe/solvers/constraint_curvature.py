"""The curvature of the limits, as extra rows of a step's QP.

Gauss-Newton leaves out each row's curvature times its multiplier. For a misfit that is small. For a limit that binds it
may be all that holds the step back, which then overshoots along the limit, however often it is repeated.
"""

from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Matrix, Vector, zeros
from casmhe.graph.linalg import scaled_convex_root
from casmhe.graph.records import Tree, record
from casmhe.solvers.penalties import CURVATURE
from casmhe.solvers.problem import Expansion, Problem, Rows, StageModel, constraints, parts


@record
class CurvatureInputs:
    multipliers: Vector  # of its hard rows, from the step before
    scale: Vector  # of the state


def has_curved_limits(problem: Problem) -> bool:
    state = ca.SX.sym("state", problem.scale.numel())
    every = (rows for model, data in problem.stage_models().items() for rows in model.rows(state, data))
    return not all(ca.is_linear(rows.value, state) for rows in every if rows.penalty.is_limit)


def curvature_inputs(problem: Problem, multipliers: Vector | None) -> list[CurvatureInputs | None]:
    """Share the multipliers of `g` out among the stages. Without those, no stage has any curvature."""
    stages = problem.stages_of(problem.data)
    if multipliers is None:
        return [None] * len(stages)
    state = ca.SX.sym("state", problem.scale.numel())
    rows_of = {model: model.rows(state, data) for model, data in problem.stage_models().items()}
    hard = [(i, rows) for i, stage in enumerate(stages) for rows in rows_of[stage.model] if rows.penalty.hard]
    in_g = sorted(hard, key=lambda each: each[1].penalty.rank)
    shares: list[list[Vector]] = [[zeros(0)] for _ in stages]
    for (i, _), share in zip(in_g, parts(multipliers, (rows.value.numel() for _, rows in in_g)), strict=True):
        shares[i].append(share)
    return [CurvatureInputs(multipliers=ca.vcat(each), scale=problem.scale) for each in shares]


def with_curvature(model: StageModel, expansion: Expansion, data: Tree, inputs: CurvatureInputs | None) -> Expansion:
    """Add the rows of `curvature_rows` to an expansion. They are zero at the point where it is expanded."""
    jac = curvature_rows(model, expansion.state, data, inputs)
    rows = (Rows(penalty=CURVATURE, value=zeros(jac.size1()), jac=jac),) if jac.size1() else ()
    return replace(expansion, rows=expansion.rows + rows)


def curvature_rows(model: StageModel, at: Vector, data: Tree, inputs: CurvatureInputs | None) -> Matrix:
    """Return a B for which B' B is the convex part of the sum of multiplier times Hessian over a stage's limits.

    The Hessians are against the stage's state, `at` this value. A soft limit's multiplier is its violation. B has no
    rows if the limits are linear, or without `inputs`.
    """
    state = ca.SX.sym("state", at.numel())
    if inputs is None:
        return ca.SX(0, state.numel())
    rows = model.rows(state, data)
    soft = [each for each in rows if each.penalty.is_limit and not each.penalty.hard]
    limits = ca.SX(ca.vertcat(constraints(rows), *(each.value for each in soft)))
    weights = ca.SX.sym("weights", limits.numel())
    hessian = ca.sparsify(ca.hessian(ca.dot(weights, limits), state)[0])
    if not hessian.nnz():
        return ca.SX(0, state.numel())
    multipliers = ca.vertcat(inputs.multipliers, *(each.penalty.multiplier(each.value) for each in soft))
    hessian = ca.substitute(ca.substitute(hessian, weights, multipliers), state, at)
    return scaled_convex_root(hessian, inputs.scale)
