"""A Kalman filter that takes one row at a time, and its pass back (Bryson and Frazier's), which needs no factorisation.

A row is either *free*, and its multiplier is to be found; or its multiplier is given. To the filter, a free row is a
measurement, and any other a known push on the state.

A covariance loses the digits by which it shrinks. So unknowns with a *wide* prior stay out of it: the filter runs as if
they were known, and what each row then tells of them goes to a second filter in square-root form (de Jong's
augmentation, with Potter's update). Without wide unknowns, those parts are empty and cost nothing.
"""

from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, LowerTriangle, Matrix, Scalar, Vector, zeros
from casmhe.graph.logic import select
from casmhe.graph.precision import Tolerance
from casmhe.graph.records import record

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
    pull, wide_slope = ca.densify(ca.tril2symm(known.covariance) @ row.slope), ca.densify(known.slope.T @ row.slope)
    give = GIVE() * ca.dot(row.slope**2, known.widest) + GIVE_OF_WIDE() * ca.sumsqr(wide_slope) + LEAST_GIVE
    noise = select(row.hard, give, 1)
    variance = ca.fabs(ca.dot(row.slope, pull)) + noise
    predicted = row.value + ca.dot(row.slope, known.mean) + select(row.hard, noise * row.multiplier, 0)
    gain = select(row.free, 1 / variance, 0) * pull

    reach = known.wide_root.T @ wide_slope
    wide_pull, total = known.wide_root @ reach, variance + ca.sumsqr(reach)
    wide_gain = select(row.free, 1 / total, 0) * wide_pull
    multiplier = select(row.free, (predicted + ca.dot(wide_slope, known.wide_mean)) / total, row.multiplier)
    after = replace(
        known,
        mean=known.mean - select(row.free, predicted / variance, row.multiplier) * pull,
        slope=known.slope - gain @ wide_slope.T,
        covariance=known.covariance - ca.tril(gain @ pull.T),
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
