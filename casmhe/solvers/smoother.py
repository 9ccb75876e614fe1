"""Solve a linear `Chain` for one choice of free rows, in time proportional to its length.

The filter runs forward, a pass back finds the multipliers and from them `z`, and a last pass gives the rows.
"""

from typing import Any

import casadi as ca

from casmhe.graph.expressions import Flag, LowerTriangle, Matrix, Scalar, Vector, stacked, zeros
from casmhe.graph.layouts import Layout
from casmhe.graph.logic import select
from casmhe.graph.records import record
from casmhe.graph.tracing import kernel
from casmhe.solvers.chain import Chain, Kind
from casmhe.solvers.row_filter import NOTHING_YET, Filter, Force, Note, Row, moved, observed, revisited
from casmhe.solvers.stages import NO_STATE


@record
class Smoothed:
    z: Vector
    rows: Vector  # their values there
    multipliers: Vector
    covariance: LowerTriangle  # of the last state


@record
class _Notes:
    """Packed, so that the graph of a long chain stays small."""

    layout: Layout[Any]
    packed: Vector


class Smoother:
    """Keeps its kernels. A stage may have many limits, which seldom bind, so they all share the code for one row."""

    def __init__(self) -> None:
        self._forward, self._back, self._rolled = kernel(_forward), kernel(_back), kernel(_rolled)
        self._limit_forward, self._limit_back = kernel(_limit_forward), kernel(_limit_back)
        self._limits, self._covariance = kernel(_limits), kernel(Filter.total_covariance)

    def __call__(self, chain: Chain, free: Flag, multipliers: Vector, *, limits: bool) -> Smoothed:
        """Without `limits`, none of them is free, and their multipliers are zero.

        A free hard row should be zero. What stands in its place is the part that the other rows keep it from zero.
        """
        stages, known, passed = chain.stages(), NOTHING_YET, []
        for (kind, packed), masks, given in zip(stages, chain.by_stage(free), chain.by_stage(multipliers), strict=True):
            known, notes = self._forward(kind, packed, known, masks[0], given[0])
            at_limits = []
            for row in self._limit_rows(kind, packed, masks[1], given[1]) if limits else []:
                known, note = self._limit_forward(known, row)
                at_limits.append((row, note))
            passed.append((kind, packed, notes, at_limits))

        force = Force(on_state=zeros(known.mean.numel()), on_wide=zeros(known.wide_mean.numel()))
        unknowns, of_misfits, of_limits, misses = [], [], [], []  # all from the last to the first
        for kind, packed, notes, at_limits in reversed(passed):
            for row, note in reversed(at_limits):
                force, multiplier, miss = self._limit_back(force, note, row.slope, row.multiplier)
                of_limits.append(multiplier)
                misses.append(miss)
            force, own, found = self._back(kind, packed, force, notes)
            unknowns.append(known.wide_mean if kind.wide else own)
            of_misfits.append(found)

        state, misfit_rows, limit_rows = NO_STATE, [], []
        for (kind, packed), own in zip(stages, reversed(unknowns), strict=True):
            state, misfit, limit = self._rolled(kind, packed, state, own)
            misfit_rows.append(misfit)
            limit_rows.append(limit)
        values = ca.vcat(limit_rows)
        if of_limits:
            values = select(ca.vcat([masks[1] for masks in chain.by_stage(free)]), ca.vcat(misses[::-1]), values)
        return Smoothed(
            z=ca.vcat(unknowns[::-1]),
            rows=ca.vertcat(*misfit_rows, values),
            multipliers=ca.vertcat(*of_misfits[::-1], *(of_limits[::-1] or [zeros(values.numel())])),
            covariance=self._covariance(known),
        )

    def _limit_rows(self, kind: Kind, packed: Vector, free: Any, multipliers: Vector) -> list[Row]:
        if not kind.limit_prices:
            return []
        values, slopes = self._limits(kind, packed)
        columns = kind.limit_prices, ca.horzsplit(slopes), *map(ca.vertsplit, (values, free, multipliers))
        return [
            Row(value=value, slope=slope, hard=price.hard, free=is_free, multiplier=multiplier)
            for price, slope, value, is_free, multiplier in zip(*columns, strict=True)
        ]


def _forward(kind: Kind, packed: Vector, known: Filter, free: Any, multipliers: Vector) -> tuple[Filter, _Notes]:
    stage, notes = kind.numbers.unpack(packed), []
    known, rows = moved(known, stage.transition, stage.spread, wide=kind.wide), stage.misfits
    for i in range(len(kind.misfit_prices)):
        row = Row(value=rows.value[i], slope=rows.slope[i, :].T, hard=False, free=free[i], multiplier=multipliers[i])
        known, note = observed(known, row)
        notes.append(note)
    return known, _packed(tuple(notes))


def _back(kind: Kind, packed: Vector, force: Force, notes: _Notes) -> tuple[Force, Vector, Vector]:
    """The force before the stage; its unknowns; and its misfits' multipliers."""
    stage, multipliers = kind.numbers.unpack(packed), []
    for i, note in reversed(list(enumerate(notes.layout.unpack(notes.packed)))):
        force, multiplier = revisited(force, note, stage.misfits.slope[i, :].T)
        multipliers.append(multiplier)
    before = Force(on_state=ca.densify(stage.transition.T @ force.on_state), on_wide=force.on_wide)
    return before, ca.densify(-stage.spread.T @ force.on_state), stacked(*multipliers[::-1])


def _rolled(kind: Kind, packed: Vector, before: Vector, unknowns: Vector) -> tuple[Vector, Vector, Vector]:
    stage = kind.numbers.unpack(packed)
    state = ca.densify(stage.transition @ before + stage.spread @ unknowns)
    return state, stage.misfits.value + stage.misfits.slope @ state, stage.limits.value + stage.limits.slope @ state


def _limits(kind: Kind, packed: Vector) -> tuple[Vector, Matrix]:
    rows = kind.numbers.unpack(packed).limits
    return rows.value, ca.densify(rows.slope.T)


def _limit_forward(known: Filter, row: Row) -> tuple[Filter, _Notes]:
    known, note = observed(known, row)
    return known, _packed(note)


def _limit_back(force: Force, notes: _Notes, slope: Vector, given: Scalar) -> tuple[Force, Scalar, Scalar]:
    note = notes.layout.unpack(notes.packed)
    force, multiplier = revisited(force, note, slope)
    return force, multiplier, note.noise * (multiplier - given)


def _packed(notes: Note | tuple[Note, ...]) -> _Notes:
    layout: Layout[Any] = Layout(notes)
    return _Notes(layout=layout, packed=layout.pack(notes))
