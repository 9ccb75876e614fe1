"""The problem that every solver takes: constrained least squares along a chain of stages.

    minimise over z   |z|^2 / 2 + the penalty of every row
    where             state = move(state, the stage's own part of z, data)      at each stage in turn
    subject to        g <= 0, which are the rows that have a hard penalty; each is scaled to about 1

The first stage has no state before it, and its part of `z` is the *start*. The other parts, if any, are the *noise*.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeVar

import casadi as ca

from casmhe.graph.expressions import Matrix, Scalar, Vector, linearised, zeros
from casmhe.graph.records import Tree, record
from casmhe.graph.tracing import Constants, kernel, symbols_like
from casmhe.solvers.penalties import Penalty

T = TypeVar("T")
NO_STATE = zeros(0)


@dataclass(frozen=True)
class StageTerm:
    """A term of a stage's cost or constraints: its rows, as a function of the stage's state and its data."""

    penalty: Penalty
    rows: Callable[[Vector, Tree], Vector]


@record
class Rows:
    penalty: Penalty
    value: Vector
    jac: Matrix | None = None  # against the stage's state


@record
class Expansion:
    state: Vector
    transition: Matrix  # its Jacobian against the state before
    noise_gain: Matrix  # and against the stage's unknowns
    rows: tuple[Rows, ...]


class StageModel:
    """The equations of one kind of stage. However many stages have them, they are compiled once for each use.

    `wide` warns that the first stage's unknowns may reach much further than the rows let them, by many digits.
    `loops` asks the solvers to keep its matrices as loops.
    """

    def __init__(
        self,
        move: Callable[[Vector, Vector, Tree], Vector],
        terms: Sequence[StageTerm],
        unknowns: int = 0,
        constants: Constants | None = None,
        *,
        wide: bool = False,
        loops: bool = False,
    ) -> None:
        self.move, self.unknowns, self.wide, self.loops = move, unknowns, wide, loops
        self._terms, self._constants = terms, constants
        self._kernels: dict[Callable[..., Tree], Callable[..., Tree]] = {}
        self._on_symbols: tuple[Vector, Expansion] | None = None

    def run(self, body: Callable[..., T], *arguments: Tree) -> T:
        """Call `body(self, *arguments)` as a kernel."""
        if body not in self._kernels:

            def bound(*given: Tree) -> T:
                return body(self, *given)

            bound.__name__ = body.__name__
            self._kernels[body] = kernel(bound, self._constants)
        return self._kernels[body](*arguments)

    def rows(self, state: Vector, data: Tree) -> tuple[Rows, ...]:
        found = (Rows(penalty=term.penalty, value=ca.densify(term.rows(state, data))) for term in self._terms)
        return tuple(rows for rows in found if rows.value.numel())

    def advanced(self, before: Vector, unknowns: Vector, data: Tree) -> tuple[Vector, tuple[Rows, ...]]:
        state = ca.densify(self.move(before, unknowns, data))
        return state, self.rows(state, data)

    def expanded(self, before: Vector, unknowns: Vector, data: Tree) -> Expansion:
        size = before.numel()
        both = ca.vertcat(before, unknowns)
        state, jac = linearised(lambda both: self.move(both[:size, 0], both[size:, 0], data), both)
        rows = []
        for term in self._terms:
            value, row_jac = linearised(lambda state, of=term.rows: of(state, data), state)  # type: ignore[misc]
            if value.numel():
                rows.append(Rows(penalty=term.penalty, value=value, jac=row_jac))
        return Expansion(state=state, transition=jac[:, :size], noise_gain=jac[:, size:], rows=tuple(rows))

    def on_symbols(self, size: int, data: Tree) -> tuple[Vector, Expansion]:
        """Return symbols for the state before and the unknowns, and the expansion on them, which is slow to trace."""
        if not self._on_symbols:
            before, unknowns = ca.SX.sym("before", size), ca.SX.sym("unknowns", self.unknowns)
            self._on_symbols = ca.vertcat(before, unknowns), self.expanded(before, unknowns, data)
        return self._on_symbols


@record
class Stage:
    model: StageModel
    data: Tree


@record
class Evaluation:
    cost: Scalar
    g: Vector
    end: Vector  # the last stage's state


@record
class Problem:
    data: Tree
    stages_of: Callable[[Tree], list[Stage]]
    scale: Vector  # the usual size of a change in each entry of the state

    def split(self, z: Vector) -> Iterator[tuple[Stage, Vector]]:
        stages = self.stages_of(self.data)
        return zip(stages, parts(z, (stage.model.unknowns for stage in stages)), strict=True)

    def stage_models(self) -> dict[StageModel, Tree]:
        """Map each kind of stage, in order, to SX symbols for its data."""
        examples = {stage.model: stage.data for stage in self.stages_of(self.data)}
        return {model: symbols_like(ca.SX, data) for model, data in examples.items()}

    def sizes(self) -> tuple[int, int]:
        """Return the sizes of the start and of the noise."""
        start, *noise = (stage.model.unknowns for stage in self.stages_of(self.data))
        return start, sum(noise)

    @property
    def has_noise(self) -> bool:
        return self.sizes()[1] > 0

    def simulate(self, z: Vector) -> tuple[list[Vector], list[Rows]]:
        """Return every stage's state, and all the rows."""
        state, states = NO_STATE, []
        rows: list[Rows] = []
        for stage, unknowns in self.split(z):
            state, more = stage.model.run(StageModel.advanced, state, unknowns, stage.data)
            states.append(state)
            rows += more
        return states, rows

    def value_at(self, z: Vector) -> Evaluation:
        state, cost = NO_STATE, ca.sumsqr(z) / 2
        limits: list[Rows] = []
        for stage, unknowns in self.split(z):
            state, cost, more = stage.model.run(_add_cost, state, unknowns, stage.data, cost)
            limits += more
        return Evaluation(cost=cost, g=constraints(limits), end=state)


def _add_cost(
    model: StageModel, before: Vector, unknowns: Vector, data: Tree, cost: Scalar
) -> tuple[Vector, Scalar, tuple[Rows, ...]]:
    state, rows = model.advanced(before, unknowns, data)
    return state, cost + cost_of(rows), tuple(each for each in rows if each.penalty.hard)


def cost_of(rows: Iterable[Rows]) -> Scalar:
    return sum(each.penalty.cost(each.value) for each in rows if not each.penalty.hard)


def ranked(rows: Iterable[Rows]) -> list[Rows]:
    """Return the hard rows, in the order of `g`."""
    return sorted((each for each in rows if each.penalty.hard), key=lambda each: each.penalty.rank)


def constraints(rows: Iterable[Rows]) -> Vector:
    return ca.vertcat(zeros(0), *(each.value for each in ranked(rows)))


def parts(vector: Vector, sizes: Iterable[int]) -> list[Vector]:
    return ca.vertsplit(vector, [0, *accumulate(sizes)])
