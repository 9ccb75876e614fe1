"""A dense convex QP by the dual active-set method of Goldfarb and Idnani (1983), as a CasADi graph.

CasADi's own QP solvers either generate no self-contained C or take ten times a whole Gauss-Newton step. This method
starts from the unconstrained minimum, so it costs one product when no constraint is in the way.
"""

from dataclasses import replace
from functools import partial
from typing import Self

import casadi as ca

from casmhe.graph.branches import loop
from casmhe.graph.expressions import Flag, LowerTriangle, Matrix, Scalar, Vector, zeros
from casmhe.graph.linalg import inverse_root
from casmhe.graph.logic import all_of, any_entry, any_of, as_number, first_entry, not_, select
from casmhe.graph.records import record
from casmhe.graph.tracing import kernel
from casmhe.solvers.iterates import violation
from casmhe.solvers.least_squares import Linearisation

SATISFIED = 1e-10  # a smaller violation is left alone; it lies well inside what `adopt` accepts
DEPENDENT = 1e-18  # of a row's squared length: with less outside the active rows' span, it depends on them
NEGLIGIBLE_SHARE = 1e-9  # of the largest share: a smaller one is round-off
NEVER = 1e200  # the length of a step that nothing ends
TINY = 1e-300  # keeps 0 / 0 out of an update that changes nothing


@record
class Qp:
    """Minimise step' hessian step / 2 + gradient' step, subject to g + g_slope step <= 0."""

    hessian: LowerTriangle
    gradient: Vector
    g: Vector
    g_slope: Matrix

    @classmethod
    def of(cls, slopes: Linearisation) -> Self:
        return cls(hessian=slopes.hessian, gradient=slopes.gradient, g=slopes.value.g, g_slope=slopes.g_slope)


@record
class QpSolution:
    step: Vector
    pressure: Scalar  # the sum of the multipliers
    contradicting_row: Scalar  # if some rows contradict each other, the number (from 1) of the last; otherwise 0


@record
class _ActiveSet:
    """Rows that hold with equality, one to a slot. There are as many slots as unknowns."""

    rows: Vector  # each slot's row number, or 0 if it is empty
    multipliers: Vector
    entering_row: Scalar  # on its way in while others make room, or 0
    entering_multiplier: Scalar
    contradicting_row: Scalar


@record
class _Search:
    """`normals` and `inverse` are in whitened coordinates, where the Hessian is the identity."""

    step: Vector
    slack: Vector  # g + g_slope step
    active: _ActiveSet
    normals: Matrix  # the active rows, as a column for each slot
    inverse: Matrix  # the pseudo-inverse of `normals`, transposed
    changes: Scalar
    unfinished: Flag


@record
class _Move:
    adds: Flag  # the entering row joins the set; if not, another leaves it
    slot: Vector  # 1 at the slot that changes
    length: Scalar
    active: _ActiveSet  # after the move


def solve_qp(qp: Qp) -> QpSolution:
    whiten, step, slack = kernel(_unconstrained)(qp)
    n, rows = step.numel(), qp.g.numel()
    if not rows:
        return QpSolution(step=step, pressure=0, contradicting_row=0)
    start = _Search(
        step=step,
        slack=slack,
        active=_ActiveSet(
            rows=zeros(n), multipliers=zeros(n), entering_row=0, entering_multiplier=0, contradicting_row=0
        ),
        normals=zeros(n, n),
        inverse=zeros(n, n),
        changes=0,
        unfinished=violation(slack) > SATISFIED,
    )
    limit = 3 * min(n, rows) + 4  # lets each slot fill, empty and fill again
    end = loop(partial(_change_set, limit=limit), start, qp, whiten, proceed=lambda s: s.unfinished, limit=limit)
    active = end.active
    return QpSolution(step=end.step, pressure=ca.sum1(active.multipliers), contradicting_row=active.contradicting_row)


def _unconstrained(qp: Qp) -> tuple[LowerTriangle, Vector, Vector]:
    whiten = inverse_root(qp.hessian)
    step = -whiten.T @ (whiten @ qp.gradient)
    return whiten, step, qp.g + qp.g_slope @ step


def _change_set(search: _Search, qp: Qp, whiten: LowerTriangle, *, limit: int) -> _Search:
    """Add the most violated row to the active set, or drop a row that stands in its way."""
    active, row = kernel(_pick_row)(search.active, search.slack)
    normal = whiten @ (row.T @ qp.g_slope).T
    shares = (normal.T @ search.inverse).T  # of each active row in the entering one
    outside = normal - search.normals @ shares
    move = kernel(_ratio_test)(active, normal, shares, outside, ca.dot(row, search.slack))

    # A column comes or goes, so the pseudo-inverse changes by rank one.
    leaving = search.inverse @ move.slot
    pivot = select(move.adds, outside, leaving)
    weights = select(move.adds, shares - move.slot, (leaving.T @ search.inverse).T)
    step = search.step - move.length * (outside.T @ whiten).T
    slack, changes = qp.g + qp.g_slope @ step, search.changes + 1
    still_violated = any_of(move.active.entering_row > 0, violation(slack) > SATISFIED)
    return _Search(
        step=step,
        slack=slack,
        active=move.active,
        normals=search.normals + (select(move.adds, normal, 0) - search.normals @ move.slot) @ move.slot.T,
        inverse=search.inverse - (pivot / (ca.sumsqr(pivot) + TINY)) @ weights.T,
        changes=changes,
        unfinished=all_of(still_violated, move.active.contradicting_row == 0, changes < limit),
    )


def _pick_row(active: _ActiveSet, slack: Vector) -> tuple[_ActiveSet, Vector]:
    """Go on with the entering row, or else take the most violated. Also returns a vector that is 1 at that row."""
    numbers = ca.DM(range(1, slack.numel() + 1))
    worst = ca.dot(numbers, as_number(first_entry(slack == ca.mmax(slack))))
    entering = select(active.entering_row > 0, active.entering_row, worst)
    return replace(active, entering_row=entering), as_number(numbers == entering)


def _ratio_test(active: _ActiveSet, normal: Vector, shares: Vector, outside: Vector, excess: Scalar) -> _Move:
    """Step until the entering row is satisfied, or until an active row's multiplier reaches zero."""
    room, empty = ca.sumsqr(outside), active.rows == 0
    independent = all_of(room > DEPENDENT * ca.sumsqr(normal), any_entry(empty))
    to_satisfy = select(independent, excess / room, NEVER)
    noise = NEGLIGIBLE_SHARE * ca.mmax(ca.fabs(shares))
    to_release = select(all_of(not_(empty), shares > noise), active.multipliers / shares, NEVER)
    shortest = ca.fmin(to_satisfy, ca.mmin(to_release))

    stuck = shortest >= NEVER
    adds = all_of(not_(stuck), to_satisfy <= shortest)
    length = select(stuck, 0, shortest)
    slot = first_entry(select(adds, empty, to_release == length))
    multiplier = active.entering_multiplier + length
    last_opposed = ca.mmax(select(shares < -noise, active.rows, 0))
    after = _ActiveSet(
        rows=select(slot, select(adds, active.entering_row, 0), active.rows),
        multipliers=select(slot, select(adds, multiplier, 0), active.multipliers - length * shares),
        entering_row=select(adds, 0, active.entering_row),
        entering_multiplier=select(adds, 0, multiplier),
        contradicting_row=select(stuck, ca.fmax(active.entering_row, last_opposed), 0),
    )
    return _Move(adds=adds, slot=as_number(slot), length=length, active=after)
