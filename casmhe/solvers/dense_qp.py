"""A dense convex QP by the dual active-set method of Goldfarb and Idnani (1983), as a CasADi graph.

CasADi's own QP solvers either generate no self-contained C or take ten times a whole Gauss-Newton step. This method
starts from the unconstrained minimum, so it costs one product when no constraint is in the way.
"""

from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, LowerTriangle, Matrix, Scalar, Vector, is_finite, zeros
from casmhe.graph.linalg import inverse_root
from casmhe.graph.logic import all_of, any_entry, any_of, as_number, first_entry, not_, select
from casmhe.graph.records import record
from casmhe.graph.settings import Tolerance
from casmhe.graph.tracing import kernel, loop
from casmhe.solvers.solutions import QP_SOLVED, ROUND_OFF, SATISFIED, QpFailure, QpSolution, violation

# Of a row's squared length: with less outside the active rows' span, it depends on them.
DEPENDENT = Tolerance(1e-20, 1e-10)
NEGLIGIBLE_SHARE = Tolerance(1e-9, 1e-5)  # of the largest share: a smaller one is round-off
NEVER = 1e200  # the length of a step that nothing ends
TINY = 1e-300  # keeps 0 / 0 out of an update that changes nothing
CHANGES_PER_ROW = 6  # allowed before it gives up; thousands of ill-conditioned problems each took under half of that


@record
class Qp:
    """Minimise step' hessian step / 2 + gradient' step, subject to g + g_jac step <= 0."""

    hessian: LowerTriangle
    gradient: Vector
    g: Vector
    g_jac: Matrix


@record
class _ActiveSet:
    """Rows that hold with equality, one to a slot. There are as many slots as unknowns."""

    rows: Vector  # each slot's row number, or 0 if it is empty
    multipliers: Vector
    entering_row: Scalar  # on its way in while others make room, or 0
    entering_multiplier: Scalar
    contradicting_row: Scalar


@record
class _Span:
    """The span of the active rows' normals, in whitened coordinates, where the Hessian is the identity.

    Only rotations change it as a row leaves, so round-off does not compound. An empty slot's columns are zero.
    """

    basis: Matrix  # orthonormal
    combination: Matrix  # basis = normals combination


@record
class _Search:
    step: Vector
    slack: Vector  # g + g_jac step
    active: _ActiveSet
    span: _Span
    changes: Scalar
    unfinished: Flag


@record
class _Move:
    adds: Flag  # the entering row joins the set; if not, another leaves it
    slot: Vector  # 1 at the slot that changes
    length: Scalar
    active: _ActiveSet  # after the move


def solve_qp(qp: Qp, budget: int | None = None) -> QpSolution:
    whiten, step, slack = kernel(_unconstrained)(qp)
    n, rows = step.numel(), qp.g.numel()
    if not rows:
        return QpSolution(step=step, multiplier_sum=0, multipliers=zeros(0), failure=QP_SOLVED)
    empty = _ActiveSet(rows=zeros(n), multipliers=zeros(n), entering_row=0, entering_multiplier=0, contradicting_row=0)
    start = _Search(
        step=step,
        slack=slack,
        active=empty,
        span=_Span(basis=zeros(n, n), combination=zeros(n, n)),
        changes=0,
        unfinished=all_of(is_finite(slack), violation(slack) > SATISFIED()),
    )
    limit = budget - 1 if budget else CHANGES_PER_ROW * rows  # the step without limits is a trial too

    def proceed(search: _Search) -> Flag:
        return all_of(search.unfinished, search.changes < limit)

    end = loop(_change_set, start, qp, whiten, proceed=proceed, limit=limit)
    failure = QpFailure(contradicting_row=end.active.contradicting_row, gave_up=end.unfinished)
    multipliers = kernel(lambda active: _by_row(active, rows))(end.active)
    multiplier_sum = ca.sum1(end.active.multipliers)
    return QpSolution(step=end.step, multiplier_sum=multiplier_sum, multipliers=multipliers, failure=failure)


def _by_row(active: _ActiveSet, rows: int) -> Vector:
    return ca.vcat([ca.sum1(select(active.rows == number, active.multipliers, 0)) for number in range(1, rows + 1)])


def _unconstrained(qp: Qp) -> tuple[LowerTriangle, Vector, Vector]:
    whiten = inverse_root(qp.hessian)
    step = -whiten.T @ (whiten @ qp.gradient)
    return whiten, step, qp.g + qp.g_jac @ step


def _change_set(search: _Search, qp: Qp, whiten: LowerTriangle) -> _Search:
    """Add the most violated row to the active set, or drop a row that stands in its way."""
    active, row = kernel(_pick_row)(search.active, search.slack)
    normal = whiten @ (row.T @ qp.g_jac).T
    inside, outside = _split(search.span.basis, normal)
    shares = search.span.combination @ inside  # of each active row in the entering one
    move = kernel(_ratio_test)(active, normal, shares, outside, ca.dot(row, search.slack))
    span = _changed(search.span, move, shares, outside)

    # Long steps leave round-off in the active rows, so each step ends by putting them back on their limits.
    step = search.step - move.length * (outside.T @ whiten).T
    drift = select(move.active.rows > 0, (qp.g + qp.g_jac @ step)[ca.fmax(move.active.rows - 1, 0)], 0)
    step -= ((span.basis @ (drift.T @ span.combination).T).T @ whiten).T
    slack = qp.g + qp.g_jac @ step - ROUND_OFF() * ca.fabs(qp.g)
    still_violated = any_of(move.active.entering_row > 0, violation(slack) > SATISFIED())
    return _Search(
        step=step,
        slack=slack,
        active=move.active,
        span=span,
        changes=search.changes + 1,
        unfinished=all_of(still_violated, move.active.contradicting_row == 0),
    )


def _split(basis: Matrix, normal: Vector) -> tuple[Vector, Vector]:
    """Split normal = basis inside + outside. The second pass removes the round-off of the first."""
    inside = (normal.T @ basis).T
    outside = normal - basis @ inside
    left = (outside.T @ basis).T
    return inside + left, outside - basis @ left


def _changed(span: _Span, move: _Move, shares: Vector, outside: Vector) -> _Span:
    """Update the span. A row that joins brings its `outside` as a new column.

    For one that leaves, a reflection gathers what it alone adds to the span into its own column, which is then cleared.
    """
    leaving = (move.slot.T @ span.combination).T
    mirror = leaving + select(ca.dot(leaving, move.slot) < 0, -1, 1) * ca.norm_2(leaving) * move.slot
    turn = mirror * 2 / (ca.sumsqr(mirror) + TINY)  # an empty slot gives none
    length = ca.norm_2(outside) + TINY

    def renewed(matrix: Matrix, column: Vector) -> Matrix:
        matrix = ca.rank1(matrix, -1, matrix @ mirror, turn)
        return ca.rank1(matrix, 1, select(move.adds, column / length, 0) - matrix @ move.slot, move.slot)

    combination = renewed(span.combination, move.slot - shares)
    leftover = select(move.adds, 0, (move.slot.T @ combination).T)
    return _Span(basis=renewed(span.basis, outside), combination=ca.rank1(combination, -1, move.slot, leftover))


def _pick_row(active: _ActiveSet, slack: Vector) -> tuple[_ActiveSet, Vector]:
    """Go on with the entering row, or else take the most violated. Also returns a vector that is 1 at that row."""
    numbers = ca.DM(range(1, slack.numel() + 1))
    worst = ca.dot(numbers, as_number(first_entry(slack == ca.mmax(slack))))
    entering = select(active.entering_row > 0, active.entering_row, worst)
    return replace(active, entering_row=entering), as_number(numbers == entering)


def _ratio_test(active: _ActiveSet, normal: Vector, shares: Vector, outside: Vector, excess: Scalar) -> _Move:
    """Step until the entering row is satisfied, or until an active row's multiplier reaches zero."""
    room, empty = ca.sumsqr(outside), active.rows == 0
    independent = all_of(room > DEPENDENT() * ca.sumsqr(normal), any_entry(empty))
    to_satisfy = select(independent, excess / room, NEVER)
    noise = NEGLIGIBLE_SHARE() * ca.mmax(ca.fabs(shares))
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
