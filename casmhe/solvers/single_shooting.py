"""Single shooting: Jacobians against the start alone, carried along the stages by the chain rule. Any noise is held."""

from collections.abc import Iterator
from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import LowerTriangle, Matrix, Scalar, Sparsity, Vector, zeros
from casmhe.graph.records import Tree, record, shaped_like
from casmhe.solvers.constraint_curvature import CurvatureInputs, curvature_inputs, with_curvature
from casmhe.solvers.problem import NO_STATE, Evaluation, Expansion, Problem, Rows, StageModel, constraints, ranked


@record
class Linearisation:
    """The problem at one `z`, with its derivatives against the start."""

    value: Evaluation
    gradient: Vector
    hessian: LowerTriangle  # by Gauss-Newton
    curvature: LowerTriangle  # what the limits' curvature adds to that
    g_jac: Matrix
    end_jac: Matrix


@record
class _Sensitivity:
    """The state, its Jacobian and the sums that are carried from the first stage to the last."""

    state: Vector
    jac: Matrix
    cost: Scalar
    gradient: Vector
    hessian: LowerTriangle
    curvature: LowerTriangle


def linearise_at(z: Vector, problem: Problem, multipliers: Vector | None = None) -> Linearisation:
    """Linearise the problem. The `multipliers` of `g` give the limits' curvature."""
    (first, start), *later = problem.split(z)
    pattern, (first_inputs, *later_inputs) = _jac_pattern(problem), curvature_inputs(problem, multipliers)
    cost = ca.sumsqr(z) / 2
    carried, limits = first.model.run(_first_stage, start, first.data, first_inputs, cost, ca.DM.zeros(pattern))
    for (stage, noise), inputs in zip(later, later_inputs, strict=True):
        carried, more = stage.model.run(_next_stage, carried, noise, stage.data, inputs)
        limits += more
    return Linearisation(
        value=Evaluation(cost=carried.cost, g=constraints(limits), end=carried.state),
        gradient=carried.gradient,
        hessian=carried.hessian,
        curvature=carried.curvature,
        g_jac=ca.horzcat(zeros(start.numel(), 0), *(rows.jac for rows in ranked(limits))).T,
        end_jac=carried.jac,
    )


def _first_stage(
    model: StageModel, start: Vector, data: Tree, inputs: CurvatureInputs | None, cost: Scalar, pattern: Matrix
) -> tuple[_Sensitivity, tuple[Rows, ...]]:
    expansion, n = with_curvature(model, model.expanded(NO_STATE, start, data), data, inputs), start.numel()
    carried = _Sensitivity(
        state=expansion.state,
        jac=ca.project(expansion.noise_gain, pattern.sparsity()),
        cost=cost,
        gradient=start,
        hessian=ca.project(ca.SX.eye(n), ca.Sparsity.lower(n)),
        curvature=ca.SX.zeros(ca.Sparsity.lower(n)) if inputs else ca.SX(n, n),
    )
    return _add_rows(carried, expansion, like=carried)


def _next_stage(
    model: StageModel, carried: _Sensitivity, noise: Vector, data: Tree, inputs: CurvatureInputs | None
) -> tuple[_Sensitivity, tuple[Rows, ...]]:
    expansion = with_curvature(model, model.expanded(carried.state, noise, data), data, inputs)
    moved = replace(carried, state=expansion.state, jac=expansion.transition @ carried.jac)
    return _add_rows(moved, expansion, like=carried)


def _add_rows(carried: _Sensitivity, expansion: Expansion, like: _Sensitivity) -> tuple[_Sensitivity, tuple[Rows, ...]]:
    """Add a stage's rows to the cost; and return the hard ones, with a gradient for each.

    CasADi stores by columns, so those join without reordering.
    """
    limits = []
    for rows in expansion.rows:
        assert rows.jac is not None
        penalty, jac = rows.penalty, rows.jac @ carried.jac
        if penalty.hard:
            limits.append(replace(rows, jac=ca.densify(jac.T)))
            continue
        if penalty.is_curvature:
            carried = replace(carried, curvature=carried.curvature + ca.tril(jac.T @ jac))
            continue
        carried = replace(
            carried,
            cost=carried.cost + penalty.cost(rows.value),
            gradient=carried.gradient + jac.T @ penalty.multiplier(rows.value),
            hessian=carried.hessian + ca.tril(jac.T @ (ca.diag(penalty.weight(rows.value)) @ jac)),
        )
    return shaped_like(like, carried), tuple(limits)


def is_linear(problem: Problem) -> bool:
    return all(
        ca.is_linear(ca.vertcat(expansion.state, *(rows.value for rows in expansion.rows)), given)
        for given, expansion in _on_symbols(problem)
    )


def _jac_pattern(problem: Problem) -> Sparsity:
    """Find the entries of the state's Jacobian that can ever be other than zero. The others cost no time."""
    first, *later = (expansion for _, expansion in _on_symbols(problem))
    pattern = ca.DM.ones(first.noise_gain.sparsity())
    reaches = [ca.DM.ones(expansion.transition.sparsity()) for expansion in later]
    for _ in range(pattern.size1()):
        pattern = ca.DM.ones(sum((reach @ pattern for reach in reaches), pattern).sparsity())
    return pattern.sparsity()


def _on_symbols(problem: Problem) -> Iterator[tuple[Vector, Expansion]]:
    size = 0
    for model, data in problem.stage_models().items():
        yield model.on_symbols(size, data)
        size = problem.scale.numel()
