"""A problem's slopes against its start alone, carried along the stages by the chain rule. Any noise is held."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import casadi as ca

from casmhe.graph.expressions import LowerTriangle, Matrix, Scalar, Sparsity, Vector, zeros
from casmhe.graph.records import record, shaped_like
from casmhe.solvers.constraint_curvature import Bending, bendings, bent
from casmhe.solvers.problem import NO_STATE, Evaluation, Expansion, Law, Problem, Rows, constraints, ranked


@record
class Linearisation:
    """The problem at one `z`, with its slopes against the start."""

    value: Evaluation
    gradient: Vector
    hessian: LowerTriangle  # by Gauss-Newton
    bend: LowerTriangle  # what the limits' curvature adds to that
    g_slope: Matrix
    end_slope: Matrix


@record
class _Shot:
    """What is carried from the first stage to the last."""

    state: Vector
    slope: Matrix
    cost: Scalar
    gradient: Vector
    hessian: LowerTriangle
    bend: LowerTriangle


def slopes_at(z: Vector, problem: Problem[Any], multipliers: Vector | None = None) -> Linearisation:
    """`multipliers` are of `g`, for the bend."""
    (first, start), *later = problem.split(z)
    pattern, (first_bending, *later_bendings) = _slope_pattern(problem), bendings(problem, multipliers)
    shot, limits = first.law.run(_begun, start, first.data, first_bending, ca.sumsqr(z) / 2, ca.DM.zeros(pattern))
    for (stage, noise), bending in zip(later, later_bendings, strict=True):
        shot, more = stage.law.run(_carried, shot, noise, stage.data, bending)
        limits += more
    return Linearisation(
        value=Evaluation(cost=shot.cost, g=constraints(limits), end=shot.state),
        gradient=shot.gradient,
        hessian=shot.hessian,
        bend=shot.bend,
        g_slope=ca.horzcat(zeros(start.numel(), 0), *(rows.slope for rows in ranked(limits))).T,
        end_slope=shot.slope,
    )


def _begun(
    law: Law, start: Vector, data: Any, bending: Bending | None, cost: Scalar, pattern: Matrix
) -> tuple[_Shot, tuple[Rows, ...]]:
    expansion, n = bent(law, law.expanded(NO_STATE, start, data), data, bending), start.numel()
    shot = _Shot(
        state=expansion.state,
        slope=ca.project(expansion.spread, pattern.sparsity()),
        cost=cost,
        gradient=start,
        hessian=ca.project(ca.SX.eye(n), ca.Sparsity.lower(n)),
        bend=ca.SX.zeros(ca.Sparsity.lower(n)) if bending else ca.SX(n, n),
    )
    return _charged(shot, expansion, like=shot)


def _carried(
    law: Law, shot: _Shot, noise: Vector, data: Any, bending: Bending | None
) -> tuple[_Shot, tuple[Rows, ...]]:
    expansion = bent(law, law.expanded(shot.state, noise, data), data, bending)
    return _charged(replace(shot, state=expansion.state, slope=expansion.transition @ shot.slope), expansion, like=shot)


def _charged(shot: _Shot, expansion: Expansion, like: _Shot) -> tuple[_Shot, tuple[Rows, ...]]:
    """Add a stage's rows to the cost; and return the hard ones, with a column of slope for each.

    CasADi stores by columns, so those join without reordering.
    """
    limits = []
    for rows in expansion.rows:
        assert rows.slope is not None
        penalty, slope = rows.penalty, rows.slope @ shot.slope
        if penalty.hard:
            limits.append(replace(rows, slope=ca.densify(slope.T)))
            continue
        if penalty.is_bend:
            shot = replace(shot, bend=shot.bend + ca.tril(slope.T @ slope))
            continue
        shot = replace(
            shot,
            cost=shot.cost + penalty.cost(rows.value),
            gradient=shot.gradient + slope.T @ penalty.multiplier(rows.value),
            hessian=shot.hessian + ca.tril(slope.T @ (ca.diag(penalty.weight(rows.value)) @ slope)),
        )
    return shaped_like(like, shot), tuple(limits)


def is_linear(problem: Problem[Any]) -> bool:
    """Whether every move and every row is."""
    return all(
        ca.is_linear(ca.vertcat(expansion.state, *(rows.value for rows in expansion.rows)), given)
        for given, expansion in _on_symbols(problem)
    )


def _slope_pattern(problem: Problem[Any]) -> Sparsity:
    """Which entries of the state's slope can ever be other than zero. The others cost no time."""
    first, *later = (expansion for _, expansion in _on_symbols(problem))
    pattern = ca.DM.ones(first.spread.sparsity())
    reaches = [ca.DM.ones(expansion.transition.sparsity()) for expansion in later]
    for _ in range(pattern.size1()):
        pattern = ca.DM.ones(sum((reach @ pattern for reach in reaches), pattern).sparsity())
    return pattern.sparsity()


def _on_symbols(problem: Problem[Any]) -> Iterator[tuple[Vector, Expansion]]:
    """Each kind of stage, with the symbols for the state before it and for its unknowns."""
    size = 0
    for law, data in problem.laws().items():
        before, unknowns = ca.SX.sym("before", size), ca.SX.sym("unknowns", law.unknowns)
        yield ca.vertcat(before, unknowns), law.expanded(before, unknowns, data)
        size = problem.scale.numel()
