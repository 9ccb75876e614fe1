"""A problem with noise, linearised: a packed vector of numbers for each stage, and the kind that can read it."""

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca

from casmhe.graph.expressions import Matrix, Scalar, Vector, stacked
from casmhe.graph.records import Varying, record
from casmhe.solvers.constraint_curvature import Bending, bendings, bent
from casmhe.solvers.penalties import Penalty
from casmhe.solvers.problem import NO_STATE, Evaluation, Law, Problem, Rows, constraints, cost_of, parts


@record
class LinearRows:
    """value + slope state"""

    value: Vector
    slope: Matrix


@record
class LinearStage:
    """state = transition before + spread unknowns. The states count from where they are if all of `z` is zero."""

    transition: Matrix
    spread: Matrix
    misfits: LinearRows  # those whose price is the same on both sides
    limits: LinearRows


@dataclass(frozen=True, eq=False)
class Kind:
    numbers: Varying[LinearStage]
    misfit_penalties: list[Penalty]
    limit_penalties: list[Penalty]
    size: int  # of the state
    unknowns: int
    wide: bool  # see `Law`


@dataclass(frozen=True)
class _Kinds:
    """Wrapped, so that a record takes them as one part of its structure."""

    each: tuple[Kind, ...]


@record
class Chain:
    """Its rows are every stage's misfits, and then every stage's limits."""

    wrapped: _Kinds
    packed: Vector

    @property
    def kinds(self) -> tuple[Kind, ...]:
        return self.wrapped.each

    @property
    def penalties(self) -> list[Penalty]:
        misfits = [penalty for kind in self.kinds for penalty in kind.misfit_penalties]
        return misfits + [penalty for kind in self.kinds for penalty in kind.limit_penalties]

    def stages(self) -> list[tuple[Kind, Vector]]:
        return list(zip(self.kinds, parts(self.packed, (kind.numbers.size for kind in self.kinds)), strict=True))

    def by_stage(self, rows: Any) -> list[tuple[Any, Any]]:
        """A value for each row, split into each stage's misfits and limits."""
        sizes = [len(kind.misfit_penalties) for kind in self.kinds] + [len(kind.limit_penalties) for kind in self.kinds]
        pieces, count = parts(rows, sizes), len(self.kinds)
        return list(zip(pieces[:count], pieces[count:], strict=True))


@record
class _Walk:
    state: Vector
    undone: Vector  # how it changes, to first order, if all of `z` so far is set to zero
    cost: Scalar


def linearise(
    z: Vector, problem: Problem[Any], multipliers: Vector | None, pull: Scalar
) -> tuple[Evaluation, Chain, Vector]:
    """See `newton_step`. The chain's unknowns stand at pull z; this also returns its rows' values there."""
    walk, kinds, packs = _Walk(state=NO_STATE, undone=NO_STATE, cost=ca.sumsqr(z) / 2), [], []
    rows: list[Rows] = []
    for (stage, unknowns), bending in zip(problem.split(z), bendings(problem, multipliers), strict=True):
        walk, kind, packed, more = stage.law.run(_expanded, walk, unknowns, stage.data, bending, pull)
        kinds.append(kind)
        packs.append(packed)
        rows += more
    values = ca.vcat([each.value for each in sorted(rows, key=lambda each: each.penalty.is_limit)])
    chain = Chain(wrapped=_Kinds(tuple(kinds)), packed=ca.vcat(packs))
    return Evaluation(cost=walk.cost, g=constraints(rows), end=walk.state), chain, values


def _expanded(
    law: Law, walk: _Walk, unknowns: Vector, data: Any, bending: Bending | None, pull: Scalar
) -> tuple[_Walk, Kind, Vector, tuple[Rows, ...]]:
    expansion = bent(law, law.expanded(walk.state, unknowns, data), data, bending)
    undone = ca.densify(expansion.transition @ walk.undone - expansion.spread @ (pull * unknowns))
    pulled = [rows if rows.penalty.hard else replace(rows, value=pull * rows.value) for rows in expansion.rows]
    size = expansion.state.numel()

    def gathered(*, limits: bool) -> tuple[LinearRows, list[Penalty]]:
        chosen = [rows for rows in pulled if rows.penalty.is_limit == limits]
        slope = ca.vertcat(ca.SX(0, size), *(rows.slope for rows in chosen))
        value = stacked(*(rows.value for rows in chosen)) + slope @ undone
        return LinearRows(value=value, slope=slope), [
            rows.penalty for rows in chosen for _ in range(rows.value.numel())
        ]

    (misfits, misfit_penalties), (limits, limit_penalties) = gathered(limits=False), gathered(limits=True)
    stage = LinearStage(transition=expansion.transition, spread=expansion.spread, misfits=misfits, limits=limits)
    kind = Kind(Varying(stage), misfit_penalties, limit_penalties, size, law.unknowns, law.wide)
    values = tuple(Rows(penalty=rows.penalty, value=rows.value) for rows in pulled)
    after = _Walk(state=expansion.state, undone=undone, cost=walk.cost + cost_of(expansion.rows))
    return after, kind, kind.numbers.packed, values
