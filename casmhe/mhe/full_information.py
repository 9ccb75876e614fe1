"""The NLP of `problem`, with a window that is the whole log. Every row is a sample, and every term holds at each."""

import math

import casadi as ca
import numpy as np

from casmhe.graph.expressions import Flag, LowerTriangle, Vector, stacked, zeros
from casmhe.graph.linalg import cholesky, widened_root
from casmhe.graph.logic import select
from casmhe.graph.records import blank, record
from casmhe.graph.tracing import symbols_like
from casmhe.mhe.method import Filter, Method, Mhe, parts_of
from casmhe.mhe.system import Dynamics, Evidence, Interval, PerVariable, Point
from casmhe.mhe.user_constraints import Kind, Terms
from casmhe.solvers.penalties import SOFT_LIMIT, SQUARE, Penalty, huber_loss

SATISFIED = -1


@record
class RowData:
    evidence: Evidence
    follows: Flag  # there is a previous row for the user's terms to read
    crossable: Flag  # the model has a value over the interval; if not, only the restart's noise bridges it
    feasible: Flag  # the live estimate could meet the user's constraints


class FullInformation:
    """A `LongProblem`. Its state is `x`, and then what the user's terms read of the previous row's."""

    def __init__(self, dynamics: Dynamics, whole: Method) -> None:
        parts = list(parts_of(whole).values())  # `dynamics` is that of the first
        method, mhes = parts[0], [part for part in parts if isinstance(part, Mhe)]
        constraints = list(dict.fromkeys(term for part in mhes for term in part.constraints))
        costs = list(dict.fromkeys(term for part in mhes for term in part.costs))
        self._dynamics, self._count = dynamics, len(dynamics.variables)
        self._terms = Terms(dynamics, constraints, costs)
        self._loss = huber_loss(method.huber if isinstance(method, Mhe) else None)
        self._keeps_margins = isinstance(method, Filter) or method.positivity != "none"
        # The passes are scalar code, which for a large model takes far longer to compile than to interpret.
        self.constants, self.compilable = dynamics.constants, dynamics.compilable and not dynamics.is_large
        axes = dynamics.axes
        interval = blank(Interval, axes, ripple=None)
        self.datum = blank(RowData, axes, evidence=blank(Evidence, axes, interval=interval))

        now, before = (symbols_like(ca.SX, blank(Point, axes)) for _ in range(2))
        kinds: tuple[Kind, ...] = ("hard", "soft", "cost")
        read = stacked(*(self._rows(kind, now, before) for kind in kinds))
        self._remembered = [i for i in range(self._count) if ca.depends_on(read, before.x[i])]
        self.positions = [*range(self._count), *self._remembered]  # of each entry of the state in `x`
        ends = [dynamics.bounds.get(dynamics.variables[i], (-math.inf, math.inf)) for i in self.positions]
        self.lowest, self.highest = np.array(ends, dtype=float).T

    def advance(self, x: Vector, datum: RowData) -> Vector:
        advanced = self._dynamics.advance(self._x(x), datum.evidence.interval)
        return stacked(select(datum.crossable, advanced, self._x(x)), *(x[i] for i in self._remembered))

    def noise_root(self, path: Vector, datum: RowData) -> LowerTriangle:
        root, seen, remembered = (
            self._dynamics.noise_root(self._x(path), datum.evidence.interval),
            datum.evidence,
            len(self._remembered),
        )
        root = widened_root(root, seen.jump_variance)
        root = (
            root
            if root.size2() == root.size1()
            else cholesky(select(datum.crossable, root @ root.T, ca.diag(seen.jump_variance)))
        )
        return ca.diagcat(root, ca.SX(remembered, remembered))

    def derived(self, x: Vector, datum: RowData) -> Vector:
        return self._dynamics.derived(self._x(x), datum.evidence.u)

    def terms(self, x: Vector, path: Vector, datum: RowData) -> dict[Penalty, Vector]:
        dynamics, seen, points = self._dynamics, datum.evidence, self._points(x, datum)
        std = dynamics.weighing_std(self._x(path), seen.u, seen.previous_u, seen.interval.duration_s)
        errors = (seen.y - dynamics.measure(self._x(x), seen.u)) / ca.sqrt(std**2 + seen.blind_std**2)
        terms = {SQUARE: self._rows("cost", *points), SOFT_LIMIT: self._rows("soft", *points)}
        errors = dynamics.whitened(select(seen.trusted > 0, errors, 0), seen.trusted > 0)
        return terms | {self._loss: stacked(terms.get(self._loss, zeros(0)), errors)}

    def limits(self, x: Vector, datum: RowData) -> Vector:
        margins = self._dynamics.margins(self._x(x)) if self._keeps_margins else {}
        users = select(datum.feasible, self._rows("hard", *self._points(x, datum)), SATISFIED)
        return stacked(*(-rows for rows in margins.values()), users)

    def _x(self, state: Vector) -> PerVariable:
        return state[: self._count, 0]

    def _points(self, state: Vector, datum: RowData) -> tuple[Point, Point]:
        x, before = self._x(state), ca.SX(self._x(state))
        for place, index in enumerate(self._remembered, self._count):
            before[index] = select(datum.follows, state[place], x[index])
        return Point(x=x, u=datum.evidence.u), Point(x=before, u=datum.evidence.previous_u)

    def _rows(self, kind: Kind, now: Point, before: Point) -> Vector:
        return stacked(*(self._terms.evaluate(now, before, kind, in_window=place) for place in (False, True)))
