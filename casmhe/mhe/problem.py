"""The one NLP: equation (4) of the paper, by single shooting from the start of the window.

    minimise over z     |z|^2 / 2                            the arrival cost: the paper's W2 and W3 terms
                      + sum over samples of loss(error)      the output mismatch: its W1 |Y - H|
                      + |residual|^2 / 2                     of the filtered errors, and of the user's costs

    where               x     = mean + root z                at the window's start
                        x     = advance(x, interval)         from each entry to the next
                        error = weight (y - measure(x, u))   at each sample

    subject to          the bounds on x at both ends; margins(x) >= 0 at the end; the user's constraints

The margins keep the model physical. With positivity="barrier" they add the paper's barrier (6), (7) instead.
With process noise, each error is also whitened and fed back: see `elimination`.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca

from casmhe.graph.expressions import Flag, LowerTriangle, Scalar, Sparsity, Vector, linearised, stacked
from casmhe.graph.logic import as_number, select
from casmhe.graph.records import record, shaped_like
from casmhe.graph.tracing import block, kernel
from casmhe.mhe.chain_rule import Total, Tracked
from casmhe.mhe.elimination import Elimination
from casmhe.mhe.lifting import Lifting, Slot
from casmhe.mhe.loss import FilterBank, limited
from casmhe.mhe.method import Mhe
from casmhe.mhe.system import PerVariable, Point
from casmhe.mhe.terms import Terms
from casmhe.mhe.window import Window
from casmhe.solvers.least_squares import Evaluation, Linearisation, Problem

BARRIER = 1e6  # the paper's M: far above any cost of misfit
SATISFIED = -1  # the value of a constraint at a sample that is only padding


@record
class Data:
    """All that the problem depends on, beside `z`."""

    mean: PerVariable
    root: LowerTriangle
    window: Window
    previous: Point  # the estimate at the previous row, which the user's terms may read
    gains: Vector | None  # with process noise


@record
class _Shot:
    """What is carried from the window's start to its end."""

    augmented: Tracked
    filter_memory: Tracked
    total: Total


@dataclass(frozen=True)
class _Bound:
    """sign (x[index] - end) <= 0"""

    name: str
    index: int
    sign: int
    end: float


class Shooting:
    """Builds the problem. Each kernel is traced twice: for values alone, and with their slopes against `z`."""

    def __init__(self, lifting: Lifting, elimination: Elimination | None, terms: Terms, method: Mhe) -> None:
        self._lifting, self._elimination, self._terms, self._method = lifting, elimination, terms, method
        self._dynamics = dynamics = lifting.dynamics
        self._filters = FilterBank(method.filters, len(dynamics.outputs))
        self._bounds = [
            _Bound(f"{name} {relation} {end:g}", dynamics.variables.index(name), sign, end)
            for name, ends in dynamics.bounds.items()
            for relation, sign, end in zip((">=", "<="), (-1, 1), ends, strict=True)
            if math.isfinite(end)
        ]
        margins = self._margins(ca.SX.sym("x", lifting.variable_count))
        models = 2 * [bound.name for bound in self._bounds]
        models += [f"{name} > 0" for name, rows in margins.items() for _ in range(rows.numel())]
        self._models_rows = len(models)  # they come first in `g`, and then the user's
        self.constraint_names = models + terms.names(in_window=False) + terms.names(in_window=True) * method.horizon

    def problem(self, data: Data) -> Problem[Data]:
        return Problem(data=data, evaluate=block(self._evaluate), linearise=block(self._linearise))

    def is_users(self, row: Scalar) -> Flag:
        """Whether this row of `g`, counted from 1, is from a constraint of the user's and not of the model's."""
        return row > self._models_rows

    def _evaluate(self, z: Vector, data: Data) -> Evaluation:
        total, limits, end = self._shoot(z, data, slopes=False)
        return _evaluation(total, limits, end)

    def _linearise(self, z: Vector, data: Data) -> Linearisation:
        total, limits, end = self._shoot(z, data, slopes=True)
        assert total.gradient is not None and total.hessian is not None and end.slope is not None
        return Linearisation(
            value=_evaluation(total, limits, end),
            gradient=total.gradient,
            hessian=total.hessian,
            g_slope=ca.hcat([limit.slope for limit in limits]).T,
            end_slope=end.slope,
        )

    def _shoot(self, z: Vector, data: Data, *, slopes: bool) -> tuple[Total, list[Tracked], Tracked]:
        """The cost, the constraints in the order of their names, and `x` at the window's end."""
        constants, slots = self._dynamics.constants, data.window.slots()
        cross_row, fit_sample = kernel(self._cross_row, constants), kernel(self._fit_sample, constants)
        gains = iter(self._elimination.split(data.gains) if self._elimination and data.gains is not None else [])

        shot, at_start = kernel(partial(self._begin, slopes=slopes), constants)(z, data.mean, data.root)
        at_samples = []
        for slot in slots:
            if slot.is_sample:
                shot, limits = fit_sample(shot, slot, next(gains, None), data.previous)
                at_samples.append(limits)
            else:
                shot = cross_row(shot, slot)
        total, at_end, end = kernel(self._finish, constants)(shot, slots[-1], data.previous)
        return total, [at_start, at_end, *at_samples], end

    def _begin(self, z: Vector, mean: PerVariable, root: LowerTriangle, *, slopes: bool) -> tuple[_Shot, Tracked]:
        """The arrival cost, and the bounds at the window's start."""
        augment, n, memory = self._lifting.augment, z.numel(), self._filters.size
        x = Tracked(value=mean + root @ z, slope=root if slopes else None)
        augmented_slope = ca.project(augment(root), self._slope_pattern(root)) if slopes else None
        shot = _Shot(
            augmented=Tracked(value=ca.densify(augment(x.value)), slope=augmented_slope),
            filter_memory=Tracked(value=ca.SX.zeros(memory), slope=ca.SX.zeros(memory, n) if slopes else None),
            total=Total(
                cost=ca.sumsqr(z) / 2,
                gradient=z if slopes else None,
                hessian=ca.project(ca.SX.eye(n), ca.Sparsity.lower(n)) if slopes else None,
            ),
        )
        return shot, x.map(self._beyond_bounds).transposed()

    def _cross_row(self, shot: _Shot, slot: Slot) -> _Shot:
        return replace(
            shot, augmented=shaped_like(shot.augmented, shot.augmented.map(partial(self._lifting.advance, slot=slot)))
        )

    def _fit_sample(self, shot: _Shot, sample: Slot, gain: Vector | None, previous: Point) -> tuple[_Shot, Tracked]:
        """Advance to a sample, and add its output mismatch. Also returns the user's constraints there."""
        lifting, huber = self._lifting, self._method.huber
        augmented = shot.augmented.map(partial(lifting.advance, slot=sample))
        error = augmented.map(partial(lifting.errors, sample=sample))
        if self._elimination and gain is not None:
            kalman = self._elimination.unpack(gain)
            error = error.map(lambda error: kalman.whiten @ error)
            augmented = augmented.plus(kalman.feedback, error.map(partial(limited, huber=huber)))
        x = augmented.map(lifting.x_of)

        entry = lifting.entry(sample)
        terms = partial(self._terms.evaluate, u=entry.reading.u, previous=previous, in_window=True)
        filter_memory, filtered = self._filtered(shot.filter_memory, error)
        weight = as_number(entry.filled)  # padding has none
        residual = filtered.stack(x.map(lambda x: weight * terms(x, hard=False)))
        limits = x.map(lambda x: select(entry.filled, terms(x, hard=True), SATISFIED))

        total = shot.total.plus(error, huber).plus(residual)
        after = _Shot(augmented=x.map(lifting.augment), filter_memory=filter_memory, total=total)
        return shaped_like(shot, after), limits.transposed()

    def _finish(self, shot: _Shot, sample: Slot, previous: Point) -> tuple[Total, Tracked, Tracked]:
        """Add what applies once, at the window's end. Returns the total, the constraints there, and `x`."""
        x = shot.augmented.map(self._lifting.x_of)
        terms = partial(
            self._terms.evaluate, u=self._lifting.entry(sample).reading.u, previous=previous, in_window=False
        )
        total = shot.total.plus(x.map(partial(terms, hard=False)))
        if self._method.positivity == "barrier":
            total = replace(total, cost=total.cost + self._barrier(x.value))

        def limits(x: PerVariable) -> Vector:
            return stacked(self._beyond_bounds(x), *(-rows for rows in self._margins(x).values()), terms(x, hard=True))

        return shaped_like(shot.total, total), x.map(limits).transposed(), x

    def _filtered(self, memory: Tracked, error: Tracked) -> tuple[Tracked, Tracked]:
        """The filters' new memory, and their outputs."""
        size, outputs = self._filters.size, len(self._dynamics.outputs)
        both = memory.stack(error).map(lambda given: self._filters.apply(given[:size, 0], given[size : size + outputs]))
        return both.map(lambda made: made[:size, 0]), both.map(lambda made: made[size:, 0])

    def _beyond_bounds(self, x: PerVariable) -> Vector:
        return stacked(*(bound.sign * (x[bound.index] - bound.end) for bound in self._bounds))

    def _margins(self, x: PerVariable) -> dict[str, Vector]:
        return self._dynamics.margins(x) if self._method.positivity == "constraint" else {}

    def _barrier(self, x: PerVariable) -> Scalar:
        return sum(select(ca.mmin(rows) < 0, BARRIER, 0) for rows in self._dynamics.margins(x).values())

    def _slope_pattern(self, root: LowerTriangle) -> Sparsity:
        """Which entries of the augmented state's slope can ever be other than zero. The others cost no time."""
        lifting = self._lifting
        if self._elimination:
            return ca.Sparsity.dense(lifting.size, lifting.variable_count)
        row = Slot(packed=ca.SX.sym("entry", lifting.layout.size), readings_in_gap=None)
        _, slope = linearised(partial(lifting.advance, slot=row), ca.SX.sym("augmented", lifting.size))
        reach, pattern = ca.DM.ones(slope.sparsity()), ca.DM.ones(lifting.augment(root).sparsity())
        for _ in range(lifting.size):
            pattern = ca.DM.ones((pattern + reach @ pattern).sparsity())
        return pattern.sparsity()


def _evaluation(total: Total, limits: list[Tracked], end: Tracked) -> Evaluation:
    return Evaluation(cost=total.cost, g=ca.vcat([limit.value for limit in limits]), end=end.value)
