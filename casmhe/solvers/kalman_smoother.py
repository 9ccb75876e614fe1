"""Solve linearised stages for one choice of free rows, in time proportional to their number.

A Kalman filter runs forward a row at a time. Bryson and Frazier's pass back, which needs no factorisation, finds the
multipliers and from them `z`. A last pass gives the rows. To the filter, a *free* row, whose multiplier is to be found,
is a measurement; any other is a known push on the state.

A covariance loses the digits by which it shrinks. So unknowns with a *wide* prior stay out of it: the filter runs as if
they were known, and what each row then tells of them goes to a second filter in square-root form (de Jong's
augmentation, with Potter's update). Without wide unknowns, those parts are empty and cost nothing.
"""

from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, LowerTriangle, Matrix, Scalar, Truth, Vector, stacked, zeros
from casmhe.graph.linalg import product
from casmhe.graph.logic import any_of, as_number, select
from casmhe.graph.records import Layout, Tree, record, zeros_like
from casmhe.graph.settings import Tolerance
from casmhe.graph.tracing import block, kernel, matrix_code, when
from casmhe.solvers.kalman_update import kalman_update
from casmhe.solvers.linearised_stages import Chain, StageLayout
from casmhe.solvers.problem import NO_STATE

# A hard row is a measurement with a trace of noise: these shares of the two filters' widest variances, which are well
# above their round-off, so that rows which repeat one another do no harm. It acts on the change of the multiplier, and
# so leaves no bias.
HARD_NOISE = Tolerance(1e-13, 1e-5)
WIDE_HARD_NOISE = Tolerance(1e-20, 1e-10)
LEAST_HARD_NOISE = 1e-100  # for a row that no unknown moves


@record
class Filter:
    """The filter's estimate: the state is mean + jac wide, give or take its covariance."""

    mean: Vector
    jac: Matrix
    covariance: LowerTriangle
    widest: Vector  # each variance at its largest so far
    wide_mean: Vector
    wide_root: Matrix

    def total_covariance(self) -> LowerTriangle:
        root = self.jac @ self.wide_root
        return self.covariance + ca.tril(root @ root.T)


NOTHING_YET = Filter(
    mean=zeros(0), jac=zeros(0, 0), covariance=zeros(0, 0), widest=zeros(0), wide_mean=zeros(0), wide_root=zeros(0, 0)
)


@record
class Row:
    value: Scalar
    jac: Vector
    hard: Flag
    free: Flag
    multiplier: Scalar  # the given one; for a free row, the last trial's


@record
class RowUpdate:
    multiplier: Scalar  # as far as the rows up to this one tell
    gain: Vector
    wide_jac: Vector
    wide_gain: Vector
    noise: Scalar


@record
class Costate:
    """The gradient of the later rows' cost."""

    on_state: Vector
    on_wide: Vector


def predict(known: Filter, transition: Matrix, noise_gain: Matrix, *, wide: bool) -> Filter:
    """Move the estimate across a stage. Only the first stage's unknowns can be `wide`."""
    size = transition.size1()
    covariance, jac = product(transition, ca.tril2symm(known.covariance)) @ transition.T, product(transition, known.jac)
    if wide:
        jac, count = noise_gain, noise_gain.size2()
        known = replace(known, wide_mean=zeros(count), wide_root=ca.DM.eye(count))
    else:
        covariance += noise_gain @ noise_gain.T
    covariance = ca.project(ca.tril(covariance), ca.Sparsity.lower(size))
    variance, before = ca.diag(covariance), known.widest if known.widest.numel() else zeros(size)
    return replace(
        known,
        mean=ca.densify(transition @ known.mean),
        jac=ca.densify(jac),
        covariance=covariance,
        widest=select(variance > before, variance, before),
        wide_root=ca.densify(known.wide_root),
    )


def filter_row(known: Filter, row: Row) -> tuple[Filter, RowUpdate]:
    wide_jac = ca.densify(known.jac.T @ row.jac)
    hard_noise = HARD_NOISE() * ca.dot(row.jac**2, known.widest) + WIDE_HARD_NOISE() * ca.sumsqr(wide_jac)
    noise = select(row.hard, hard_noise + LEAST_HARD_NOISE, 1)
    update = kalman_update(ca.tril2symm(known.covariance), row.jac, noise, weight=as_number(row.free))
    cross, variance, gain = update.cross_covariance, update.innovation_variance, update.gain
    predicted = row.value + ca.dot(row.jac, known.mean) + select(row.hard, noise * row.multiplier, 0)

    reach = known.wide_root.T @ wide_jac
    wide_cross, total = known.wide_root @ reach, variance + ca.sumsqr(reach)
    wide_gain = select(row.free, 1 / total, 0) * wide_cross
    multiplier = select(row.free, (predicted + ca.dot(wide_jac, known.wide_mean)) / total, row.multiplier)
    after = replace(
        known,
        mean=known.mean - select(row.free, predicted / variance, row.multiplier) * cross,
        jac=known.jac - gain @ wide_jac.T,
        covariance=ca.tril(update.covariance),
        wide_mean=known.wide_mean - multiplier * wide_cross,
        wide_root=known.wide_root - (wide_gain / (1 + ca.sqrt(variance / total))) @ reach.T,
    )
    return after, RowUpdate(multiplier=multiplier, gain=gain, wide_jac=wide_jac, wide_gain=wide_gain, noise=noise)


def smooth_row(costate: Costate, update: RowUpdate, jac: Vector) -> tuple[Costate, Scalar]:
    """Return the costate before a row, and the row's multiplier in the light of all the others."""
    given_wide = update.multiplier - ca.dot(update.wide_gain, costate.on_wide)
    multiplier = given_wide - ca.dot(update.gain, costate.on_state)
    on_state, on_wide = costate.on_state + multiplier * jac, costate.on_wide + given_wide * update.wide_jac
    return Costate(on_state=on_state, on_wide=on_wide), multiplier


@record
class Smoothed:
    z: Vector
    rows: Vector  # their values there
    multipliers: Vector
    covariance: LowerTriangle  # of the last state


@record
class _Updates:
    """Packed `RowUpdate`s, which keep the graph of a long chain small."""

    layout: Layout[Tree]
    packed: Vector


@record
class _LimitUpdates:
    """What a stage's limits leave for the pass back, with a column for each."""

    updates: _Updates
    jacs: Matrix
    given: Vector  # multipliers


class Smoother:
    """A smoother that keeps its kernels. A stage's many limits seldom bind, so they share the code for one row.

    With `loops` it keeps its matrices as loops. Stages then share the code for their limits, and skip idle ones.
    """

    def __init__(self, *, loops: bool) -> None:
        self._backward, self._roll_out, self._limits = kernel(_backward), kernel(_roll_out), kernel(_limits)
        self._limit_forward, self._limit_backward = matrix_code(_limit_forward, loops=loops), kernel(_limit_backward)
        self._covariance = matrix_code(Filter.total_covariance, loops=loops)
        self._forward = (block if loops else kernel)(self._stage_forward)
        self._limit = block(self._limit_unless_idle) if loops else self._limit_forward
        self._limits_forward = block(self._through_limits) if loops else self._through_limits
        self._limits_backward = block(self._back_through_limits) if loops else self._back_through_limits

    def __call__(self, chain: Chain, free: Flag, multipliers: Vector, *, limits: bool) -> Smoothed:
        """Smooth the chain. Without `limits`, none of them is free, and their multipliers are zero.

        A free hard row should be zero. What stands in its place is the part that the other rows keep it from zero.
        """
        stages, known, passed = chain.stages(), NOTHING_YET, []
        row_choices = zip(chain.by_stage(free), chain.by_stage(multipliers), strict=True)
        for (layout, packed), (masks, given) in zip(stages, row_choices, strict=True):
            known, updates = self._forward(layout, packed, known, masks[0], given[0])
            at_limits = None
            if limits and layout.limit_penalties:
                known, at_limits = self._limits_forward(layout, packed, known, masks[1], given[1])
            passed.append((layout, packed, updates, at_limits))

        costate = Costate(on_state=zeros(known.mean.numel()), on_wide=zeros(known.wide_mean.numel()))
        unknowns, of_misfits, of_limits, misses = [], [], [], []  # all from the last stage to the first
        for layout, packed, updates, at_limits in reversed(passed):
            if at_limits:
                costate, found, miss = self._limits_backward(costate, at_limits)
                of_limits.append(found)
                misses.append(miss)
            costate, own, found = self._backward(layout, packed, costate, updates)
            unknowns.append(known.wide_mean if layout.wide else own)
            of_misfits.append(found)

        state, misfit_rows, limit_rows = NO_STATE, [], []
        for (layout, packed), own in zip(stages, reversed(unknowns), strict=True):
            state, misfit, limit = self._roll_out(layout, packed, state, own)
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

    def _stage_forward(
        self, layout: StageLayout, packed: Vector, known: Filter, free: Truth, multipliers: Vector
    ) -> tuple[Filter, _Updates]:
        stage, updates = matrix_code(layout.numbers.unpack, loops=False)(packed), []
        known, rows = predict(known, stage.transition, stage.noise_gain, wide=layout.wide), stage.misfits
        for i in range(len(layout.misfit_penalties)):
            row = Row(value=rows.value[i], jac=rows.jac[i, :].T, hard=False, free=free[i], multiplier=multipliers[i])
            known, update = filter_row(known, row)
            updates.append(update)
        return known, _packed(tuple(updates))

    def _through_limits(
        self, layout: StageLayout, packed: Vector, known: Filter, free: Truth, multipliers: Vector
    ) -> tuple[Filter, _LimitUpdates]:
        values, jacs = self._limits(layout, packed)
        columns = layout.limit_penalties, ca.horzsplit(jacs), *map(ca.vertsplit, (values, free, multipliers))
        updates = []
        for penalty, jac, value, is_free, multiplier in zip(*columns, strict=True):
            row = Row(value=value, jac=jac, hard=penalty.hard, free=is_free, multiplier=multiplier)
            known, update = self._limit(known, row)
            updates.append(update.packed)
        return known, _LimitUpdates(updates=replace(update, packed=ca.hcat(updates)), jacs=jacs, given=multipliers)

    def _limit_unless_idle(self, known: Filter, row: Row) -> tuple[Filter, _Updates]:
        """Skip a row that is neither free nor a push. An update of zeros does nothing on the way back."""
        idle = known, zeros_like(self._limit_forward(known, row)[1])
        acts = any_of(row.free, row.multiplier != 0)
        return when(acts, lambda before, row: self._limit_forward(before[0], row), idle, row)

    def _back_through_limits(self, costate: Costate, limits: _LimitUpdates) -> tuple[Costate, Vector, Vector]:
        rows = zip(
            ca.horzsplit(limits.updates.packed), ca.horzsplit(limits.jacs), ca.vertsplit(limits.given), strict=True
        )
        multipliers, misses = [], []
        for packed, jac, given in reversed(list(rows)):
            costate, multiplier, miss = self._limit_backward(
                costate, replace(limits.updates, packed=packed), jac, given
            )
            multipliers.append(multiplier)
            misses.append(miss)
        return costate, ca.vcat(multipliers[::-1]), ca.vcat(misses[::-1])


def _backward(
    layout: StageLayout, packed: Vector, costate: Costate, updates: _Updates
) -> tuple[Costate, Vector, Vector]:
    """Return the costate before the stage, its unknowns, and its misfits' multipliers."""
    stage, multipliers = layout.numbers.unpack(packed), []
    for i, update in reversed(list(enumerate(updates.layout.unpack(updates.packed)))):
        costate, multiplier = smooth_row(costate, update, stage.misfits.jac[i, :].T)
        multipliers.append(multiplier)
    before = Costate(on_state=ca.densify(stage.transition.T @ costate.on_state), on_wide=costate.on_wide)
    return before, ca.densify(-stage.noise_gain.T @ costate.on_state), stacked(*multipliers[::-1])


def _roll_out(layout: StageLayout, packed: Vector, before: Vector, unknowns: Vector) -> tuple[Vector, Vector, Vector]:
    stage = layout.numbers.unpack(packed)
    state = ca.densify(stage.transition @ before + stage.noise_gain @ unknowns)
    return state, stage.misfits.value + stage.misfits.jac @ state, stage.limits.value + stage.limits.jac @ state


def _limits(layout: StageLayout, packed: Vector) -> tuple[Vector, Matrix]:
    rows = layout.numbers.unpack(packed).limits
    return rows.value, ca.densify(rows.jac.T)


def _limit_forward(known: Filter, row: Row) -> tuple[Filter, _Updates]:
    known, update = filter_row(known, row)
    return known, _packed(update)


def _limit_backward(costate: Costate, updates: _Updates, jac: Vector, given: Scalar) -> tuple[Costate, Scalar, Scalar]:
    update = updates.layout.unpack(updates.packed)
    costate, multiplier = smooth_row(costate, update, jac)
    return costate, multiplier, update.noise * (multiplier - given)


def _packed(updates: RowUpdate | tuple[RowUpdate, ...]) -> _Updates:
    layout: Layout[Tree] = Layout(updates)
    return _Updates(layout=layout, packed=layout.pack(updates))
