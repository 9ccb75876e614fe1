"""Work on a state between two rows, as scalar code that both Python and the exported C run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.step import State, Step
from casmhe.graph.expressions import Array, Function, Vector
from casmhe.graph.records import Layout, leaves, sparsity_of
from casmhe.graph.tracing import Constants
from casmhe.pack.series import StringState, blank_string

T = TypeVar("T")
Given = TypeVar("Given")
Halves: TypeAlias = tuple[State, ...]  # one for each part of a method; the first learns, and the last reports
Places: TypeAlias = NDArray[np.int64]
Body: TypeAlias = Callable[[T, Given], tuple[T, object]]


@dataclass(frozen=True)
class StateEdit:
    """A function from some numbers and the state's entries at `reads`, to an answer and new entries at `writes`.

    It is traced from a body (state, given) -> (state, answer). The cell's numbers are folded into its code, which so
    keeps no tables. Each place in the state is a row: its position for a string's first cell, and the step to the next.
    """

    function: Function
    reads: Places
    writes: Places

    @classmethod
    def of_mean_cell(
        cls, step: Step | ParallelStep, body: Body[Halves, Given], given: Given, *, from_blank: bool = False
    ) -> Self:
        """Trace an edit of a step's state. One `from_blank` is only for a state that is all zeros."""
        layout = Layout(tuple(part.state.like for part in step.parts.values()))
        places = np.column_stack([np.arange(layout.size), np.zeros(layout.size, dtype=int)])
        constants = [part.dynamics.constants for part in step.parts.values()]
        return cls._traced(layout, places, body, given, constants, from_blank)

    @classmethod
    def of_string(cls, step: StringStep, body: Body[StringState, Given], given: Given) -> Self:
        """Trace an edit of a string's state, which `body` sees with only one of its cells."""
        one, places, first = blank_string(1), [], step.mean.state_size
        for own, whole in zip(leaves(one), leaves(step.string.like), strict=True):
            size, total = sparsity_of(own).nnz(), sparsity_of(whole).nnz()
            places += [(first + i, size if total > size else 0) for i in range(size)]
            first += total
        return cls._traced(Layout(one), np.array(places), body, given, [], from_blank=False)

    @classmethod
    def _traced(
        cls,
        layout: Layout[T],
        places: Places,
        body: Body[T, Given],
        given: Given,
        constants: Sequence[Constants],
        from_blank: bool,
    ) -> Self:
        state = ca.SX.zeros(layout.size) if from_blank else ca.SX.sym("state", layout.size)
        numbers = ca.SX.sym("given", Layout(given).size)
        after, answer = body(layout.unpack(state), Layout(given).unpack(numbers))
        old, new = ca.vertsplit(state), ca.vertsplit(folded(layout.pack(after), *constants))
        writes = [i for i in range(layout.size) if not ca.is_equal(new[i], old[i])]
        result = ca.vertcat(folded(Layout(answer).pack(answer), *constants), *(new[i] for i in writes))
        used = set(map(hash, ca.symvar(result)))
        reads = [i for i, entry in enumerate(old) if hash(entry) in used]
        row = ca.vertcat(numbers, *(old[i] for i in reads))
        return cls(ca.Function("edit", [row], [ca.densify(result)], {"cse": True}), places[reads], places[writes])

    @property
    def given_size(self) -> int:
        return self.function.nnz_in(0) - len(self.reads)

    @property
    def answer_size(self) -> int:
        return self.function.nnz_out(0) - len(self.writes)

    def __call__(self, state: Array, given: Sequence[float] | Array = (), cell: int = 0) -> Array:
        """Change the state in place, and return the answer. `cell` counts from 0."""
        reads, writes = (places[:, 0] + cell * places[:, 1] for places in (self.reads, self.writes))
        result = np.array(self.function(np.append(given, state[reads]))).ravel()
        state[writes] = result[self.answer_size :]
        return result[: self.answer_size]


def folded(expression: Vector, *constants: Constants) -> Vector:
    """Put the values of constants in the place of their symbols, and work out all that depends on nothing else."""
    result: Vector = ca.SX(expression)
    for each in constants:
        result = ca.substitute(result, each.symbols, each.values)
    return result
