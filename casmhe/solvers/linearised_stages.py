"""Linearise a problem with noise, into a packed vector of numbers for each stage and the layout that reads it."""

from dataclasses import dataclass, replace

import casadi as ca

from casmhe.graph.expressions import Matrix, Scalar, Vector, stacked
from casmhe.graph.records import SymbolicEntries, Tree, record
from casmhe.solvers.constraint_curvature import CurvatureInputs, curvature_inputs, with_curvature
from casmhe.solvers.penalties import Penalty
from casmhe.solvers.problem import NO_STATE, Evaluation, Problem, Rows, StageModel, constraints, cost_of, parts


@record
class LinearRows:
    """Rows of the form value + jac state."""

    value: Vector
    jac: Matrix


@record
class LinearStage:
    """One step of state = transition before + noise_gain unknowns. States count from where `z` = 0 puts them."""

    transition: Matrix
    noise_gain: Matrix
    misfits: LinearRows  # those whose penalty is the same on both sides
    limits: LinearRows


@dataclass(frozen=True, eq=False)
class StageLayout:
    numbers: SymbolicEntries[LinearStage]
    misfit_penalties: list[Penalty]
    limit_penalties: list[Penalty]
    size: int  # of the state
    unknowns: int
    # As `StageModel` has them:
    wide: bool
    loops: bool


@record
class Chain:
    """The linearised stages. The chain's rows are every stage's misfits, and then every stage's limits."""

    layouts: tuple[StageLayout, ...]
    packed: Vector

    @property
    def penalties(self) -> list[Penalty]:
        misfits = [penalty for layout in self.layouts for penalty in layout.misfit_penalties]
        return misfits + [penalty for layout in self.layouts for penalty in layout.limit_penalties]

    def stages(self) -> list[tuple[StageLayout, Vector]]:
        sizes = (layout.numbers.size for layout in self.layouts)
        return list(zip(self.layouts, parts(self.packed, sizes), strict=True))

    def by_stage(self, rows: Tree) -> list[tuple[Tree, Tree]]:
        """Split a value for each row into each stage's misfits and limits."""
        sizes = [len(layout.misfit_penalties) for layout in self.layouts]
        sizes += [len(layout.limit_penalties) for layout in self.layouts]
        pieces, count = parts(rows, sizes), len(self.layouts)
        return list(zip(pieces[:count], pieces[count:], strict=True))


@record
class _Rollout:
    state: Vector
    to_origin: Vector  # how it changes, to first order, if all of `z` so far is set to zero
    cost: Scalar


def linearise(
    z: Vector, problem: Problem, multipliers: Vector | None, cost_weight: Scalar
) -> tuple[Evaluation, Chain, Vector]:
    """Linearise for `newton_step`. The chain's unknowns stand at cost_weight z; also return its rows there."""
    rollout, layouts, packs = _Rollout(state=NO_STATE, to_origin=NO_STATE, cost=ca.sumsqr(z) / 2), [], []
    rows: list[Rows] = []
    for (stage, unknowns), inputs in zip(problem.split(z), curvature_inputs(problem, multipliers), strict=True):
        rollout, layout, packed, more = stage.model.run(_expanded, rollout, unknowns, stage.data, inputs, cost_weight)
        layouts.append(layout)
        packs.append(packed)
        rows += more
    values = ca.vcat([each.value for each in sorted(rows, key=lambda each: each.penalty.is_limit)])
    chain = Chain(layouts=tuple(layouts), packed=ca.vcat(packs))
    return Evaluation(cost=rollout.cost, g=constraints(rows), end=rollout.state), chain, values


def _expanded(
    model: StageModel,
    rollout: _Rollout,
    unknowns: Vector,
    data: Tree,
    inputs: CurvatureInputs | None,
    cost_weight: Scalar,
) -> tuple[_Rollout, StageLayout, Vector, tuple[Rows, ...]]:
    expansion = with_curvature(model, model.expanded(rollout.state, unknowns, data), data, inputs)
    to_origin = ca.densify(expansion.transition @ rollout.to_origin - expansion.noise_gain @ (cost_weight * unknowns))
    weighted = [rows if rows.penalty.hard else replace(rows, value=cost_weight * rows.value) for rows in expansion.rows]
    size = expansion.state.numel()

    def gathered(*, limits: bool) -> tuple[LinearRows, list[Penalty]]:
        chosen = [rows for rows in weighted if rows.penalty.is_limit == limits]
        jac = ca.vertcat(ca.SX(0, size), *(rows.jac for rows in chosen))
        value = stacked(*(rows.value for rows in chosen)) + jac @ to_origin
        penalties = [rows.penalty for rows in chosen for _ in range(rows.value.numel())]
        return LinearRows(value=value, jac=jac), penalties

    (misfits, misfit_penalties), (limits, limit_penalties) = gathered(limits=False), gathered(limits=True)
    transition, noise_gain = expansion.transition, expansion.noise_gain
    stage = LinearStage(transition=transition, noise_gain=noise_gain, misfits=misfits, limits=limits)
    penalties = misfit_penalties, limit_penalties
    layout = StageLayout(SymbolicEntries(stage), *penalties, size, model.unknowns, model.wide, model.loops)
    values = tuple(Rows(penalty=rows.penalty, value=rows.value) for rows in weighted)
    after = _Rollout(state=expansion.state, to_origin=to_origin, cost=rollout.cost + cost_of(expansion.rows))
    return after, layout, layout.numbers.packed, values
