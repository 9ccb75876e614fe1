"""The problem that every solver takes: constrained least squares along a chain of stages.

    minimise over z   |z|^2 / 2 + the price of every row
    where             state = move(state, the stage's own part of z, data)      at each stage in turn
    subject to        g <= 0, which are the rows that have a hard price; each is scaled to about 1

The first stage has no state before it, and its part of `z` is the *start*. The other parts, if any, are the *noise*.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Generic, TypeVar

import casadi as ca

from casmhe.graph.expressions import Matrix, Scalar, Vector, linearised, zeros
from casmhe.graph.records import record
from casmhe.graph.tracing import Constants, kernel, symbols_like
from casmhe.solvers.penalties import Penalty

Data = TypeVar("Data")
T = TypeVar("T")
NO_STATE = zeros(0)


@dataclass(frozen=True)
class Charge:
    """Some of a stage's rows, as a function of its state and its data."""

    penalty: Penalty
    rows: Callable[[Vector, Any], Vector]


@record
class Rows:
    penalty: Penalty
    value: Vector
    slope: Matrix | None = None  # against the stage's state


@record
class Expansion:
    """A stage to first order."""

    state: Vector
    transition: Matrix  # its slope against the state before
    spread: Matrix  # and against the stage's unknowns
    rows: tuple[Rows, ...]


class Law:
    """A kind of stage. However many stages follow it, it is compiled once for each use.

    `wide` warns that the first stage's unknowns may reach much further than the rows let them, by many digits.
    """

    def __init__(
        self,
        move: Callable[[Vector, Vector, Any], Vector],
        charges: Sequence[Charge],
        unknowns: int = 0,
        constants: Constants | None = None,
        *,
        wide: bool = False,
    ) -> None:
        self.move, self.unknowns, self.wide = move, unknowns, wide
        self._charges, self._constants = charges, constants
        self._kernels: dict[Callable[..., Any], Callable[..., Any]] = {}

    def run(self, body: Callable[..., T], *arguments: Any) -> T:
        """`body(self, *arguments)`, as a kernel."""
        if body not in self._kernels:

            def bound(*given: Any) -> T:
                return body(self, *given)

            bound.__name__ = body.__name__
            self._kernels[body] = kernel(bound, self._constants)
        return self._kernels[body](*arguments)

    def rows(self, state: Vector, data: Any) -> tuple[Rows, ...]:
        found = (Rows(penalty=charge.penalty, value=ca.densify(charge.rows(state, data))) for charge in self._charges)
        return tuple(rows for rows in found if rows.value.numel())

    def advanced(self, before: Vector, unknowns: Vector, data: Any) -> tuple[Vector, tuple[Rows, ...]]:
        state = ca.densify(self.move(before, unknowns, data))
        return state, self.rows(state, data)

    def expanded(self, before: Vector, unknowns: Vector, data: Any) -> Expansion:
        size = before.numel()
        state, slope = linearised(
            lambda both: self.move(both[:size, 0], both[size:, 0], data), ca.vertcat(before, unknowns)
        )
        rows = []
        for charge in self._charges:
            value, row_slope = linearised(lambda state, of=charge.rows: of(state, data), state)  # type: ignore[misc]
            if value.numel():
                rows.append(Rows(penalty=charge.penalty, value=value, slope=row_slope))
        return Expansion(state=state, transition=slope[:, :size], spread=slope[:, size:], rows=tuple(rows))


@record
class Stage:
    law: Law
    data: Any


@record
class Evaluation:
    """The problem at one `z`."""

    cost: Scalar
    g: Vector
    end: Vector  # the last stage's state


@record
class Problem(Generic[Data]):
    data: Data
    stages_of: Callable[[Data], list[Stage]]
    scale: Vector  # the usual size of a change in each entry of the state

    def split(self, z: Vector) -> Iterator[tuple[Stage, Vector]]:
        """Each stage with its part of `z`."""
        stages = self.stages_of(self.data)
        return zip(stages, parts(z, (stage.law.unknowns for stage in stages)), strict=True)

    def laws(self) -> dict[Law, Any]:
        """Each kind of stage in order, with SX symbols for its data."""
        examples = {stage.law: stage.data for stage in self.stages_of(self.data)}
        return {law: symbols_like(ca.SX, data) for law, data in examples.items()}

    def sizes(self) -> tuple[int, int]:
        """Of the start, and of the noise."""
        start, *noise = (stage.law.unknowns for stage in self.stages_of(self.data))
        return start, sum(noise)

    @property
    def has_noise(self) -> bool:
        return self.sizes()[1] > 0

    def shot(self, z: Vector) -> tuple[list[Vector], list[Rows]]:
        """Every stage's state, and all the rows."""
        state, states = NO_STATE, []
        rows: list[Rows] = []
        for stage, unknowns in self.split(z):
            state, more = stage.law.run(Law.advanced, state, unknowns, stage.data)
            states.append(state)
            rows += more
        return states, rows

    def value_at(self, z: Vector) -> Evaluation:
        state, cost = NO_STATE, ca.sumsqr(z) / 2
        limits: list[Rows] = []
        for stage, unknowns in self.split(z):
            state, cost, more = stage.law.run(_priced, state, unknowns, stage.data, cost)
            limits += more
        return Evaluation(cost=cost, g=constraints(limits), end=state)


def _priced(
    law: Law, before: Vector, unknowns: Vector, data: Any, cost: Scalar
) -> tuple[Vector, Scalar, tuple[Rows, ...]]:
    state, rows = law.advanced(before, unknowns, data)
    return state, cost + cost_of(rows), tuple(each for each in rows if each.penalty.hard)


def cost_of(rows: Iterable[Rows]) -> Scalar:
    return sum(each.penalty.cost(each.value) for each in rows if not each.penalty.hard)


def ranked(rows: Iterable[Rows]) -> list[Rows]:
    """The hard rows, in the order of `g`."""
    return sorted((each for each in rows if each.penalty.hard), key=lambda each: each.penalty.rank)


def constraints(rows: Iterable[Rows]) -> Vector:
    return ca.vertcat(zeros(0), *(each.value for each in ranked(rows)))


def parts(vector: Vector, sizes: Iterable[int]) -> list[Vector]:
    return ca.vertsplit(vector, [0, *accumulate(sizes)])
