"""Solve linearised stages for one choice of free rows, in time proportional to their number.

A Kalman filter runs forward a row at a time. Bryson and Frazier's pass back, which needs no factorisation, finds the
multipliers and from them `z`. A last pass gives the rows. To the filter, a *free* row, whose multiplier is to be found,
is a measurement; any other is a known push on the state.

A covariance loses the digits by which it shrinks. So unknowns with a *wide* prior stay out of it: the filter runs as if
they were known, and what each row then tells of them goes to a second filter in square-root form (de Jong's
augmentation, with Potter's update). Without wide unknowns, those parts are empty and cost nothing.
"""

from dataclasses import replace
from typing import Any

import casadi as ca

from casmhe.graph.expressions import Flag, LowerTriangle, Matrix, Scalar, Vector, stacked, zeros
from casmhe.graph.logic import as_number, select
from casmhe.graph.records import Layout, record
from casmhe.graph.settings import Tolerance
from casmhe.graph.tracing import kernel
from casmhe.solvers.kalman_update import kalman_update
from casmhe.solvers.linearised_stages import Chain, Kind
from casmhe.solvers.problem import NO_STATE

# A hard row is a measurement with a trace of noise: these shares of the two filters' widest variances, which are well
# above their round-off, so that rows which repeat one another do no harm. It acts on the change of the multiplier, and
# so leaves no bias.
GIVE = Tolerance(1e-13, 1e-5)
GIVE_OF_WIDE = Tolerance(1e-20, 1e-10)
LEAST_GIVE = 1e-100  # for a row that no unknown moves


@record
class Filter:
    """The state is mean + slope wide, give or take its covariance."""

    mean: Vector
    slope: Matrix
    covariance: LowerTriangle
    widest: Vector  # each variance at its largest so far
    wide_mean: Vector
    wide_root: Matrix

    def total_covariance(self) -> LowerTriangle:
        spread = self.slope @ self.wide_root
        return self.covariance + ca.tril(spread @ spread.T)


NOTHING_YET = Filter(
    mean=zeros(0), slope=zeros(0, 0), covariance=zeros(0, 0), widest=zeros(0), wide_mean=zeros(0), wide_root=zeros(0, 0)
)


@record
class Row:
    value: Scalar
    slope: Vector
    hard: Flag
    free: Flag
    multiplier: Scalar  # the given one; for a free row, the last trial's


@record
class Note:
    """What the filter leaves of a row for the pass back."""

    multiplier: Scalar  # as far as the rows up to this one tell
    gain: Vector
    wide_slope: Vector
    wide_gain: Vector
    noise: Scalar


@record
class Force:
    """The gradient of the later rows' cost."""

    on_state: Vector
    on_wide: Vector


def moved(known: Filter, transition: Matrix, spread: Matrix, *, wide: bool) -> Filter:
    """Only the first stage's unknowns can be `wide`."""
    size = transition.size1()
    covariance, slope = transition @ ca.tril2symm(known.covariance) @ transition.T, transition @ known.slope
    if wide:
        slope, known = spread, replace(known, wide_mean=zeros(spread.size2()), wide_root=ca.DM.eye(spread.size2()))
    else:
        covariance += spread @ spread.T
    covariance = ca.project(ca.tril(covariance), ca.Sparsity.lower(size))
    variance, before = ca.diag(covariance), known.widest if known.widest.numel() else zeros(size)
    return replace(
        known,
        mean=ca.densify(transition @ known.mean),
        slope=ca.densify(slope),
        covariance=covariance,
        widest=select(variance > before, variance, before),
        wide_root=ca.densify(known.wide_root),
    )


def observed(known: Filter, row: Row) -> tuple[Filter, Note]:
    wide_slope = ca.densify(known.slope.T @ row.slope)
    give = GIVE() * ca.dot(row.slope**2, known.widest) + GIVE_OF_WIDE() * ca.sumsqr(wide_slope) + LEAST_GIVE
    noise = select(row.hard, give, 1)
    update = kalman_update(ca.tril2symm(known.covariance), row.slope, noise, weight=as_number(row.free))
    pull, variance, gain = update.cross_covariance, update.innovation_variance, update.gain
    predicted = row.value + ca.dot(row.slope, known.mean) + select(row.hard, noise * row.multiplier, 0)

    reach = known.wide_root.T @ wide_slope
    wide_pull, total = known.wide_root @ reach, variance + ca.sumsqr(reach)
    wide_gain = select(row.free, 1 / total, 0) * wide_pull
    multiplier = select(row.free, (predicted + ca.dot(wide_slope, known.wide_mean)) / total, row.multiplier)
    after = replace(
        known,
        mean=known.mean - select(row.free, predicted / variance, row.multiplier) * pull,
        slope=known.slope - gain @ wide_slope.T,
        covariance=ca.tril(update.covariance),
        wide_mean=known.wide_mean - multiplier * wide_pull,
        wide_root=known.wide_root - (wide_gain / (1 + ca.sqrt(variance / total))) @ reach.T,
    )
    return after, Note(multiplier=multiplier, gain=gain, wide_slope=wide_slope, wide_gain=wide_gain, noise=noise)


def revisited(force: Force, note: Note, slope: Vector) -> tuple[Force, Scalar]:
    """The force before a row, and the row's multiplier in the light of all the others."""
    given_wide = note.multiplier - ca.dot(note.wide_gain, force.on_wide)
    multiplier = given_wide - ca.dot(note.gain, force.on_state)
    before = Force(on_state=force.on_state + multiplier * slope, on_wide=force.on_wide + given_wide * note.wide_slope)
    return before, multiplier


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
        if not kind.limit_penalties:
            return []
        values, slopes = self._limits(kind, packed)
        columns = kind.limit_penalties, ca.horzsplit(slopes), *map(ca.vertsplit, (values, free, multipliers))
        return [
            Row(value=value, slope=slope, hard=penalty.hard, free=is_free, multiplier=multiplier)
            for penalty, slope, value, is_free, multiplier in zip(*columns, strict=True)
        ]


def _forward(kind: Kind, packed: Vector, known: Filter, free: Any, multipliers: Vector) -> tuple[Filter, _Notes]:
    stage, notes = kind.numbers.unpack(packed), []
    known, rows = moved(known, stage.transition, stage.spread, wide=kind.wide), stage.misfits
    for i in range(len(kind.misfit_penalties)):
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
