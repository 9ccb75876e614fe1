"""A traced function as a program: calls of scalar kernels on single numbers, inside branches and loops.

Each value is computed once. Splitting, joining and reshaping only rearrange lists of values, and so cost nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TypeAlias

import casadi as ca

from casmhe.graph.expressions import Function, Scalar, Vector, stacked


class UnsupportedError(Exception):
    """The graph has an operation that this compiler does not know."""


class Region(IntEnum):
    """The arrays that a routine works on, in the order of the C's `bases`."""

    SCRATCH = 0
    STATE = 1
    RESULT = 2
    ROW = 3
    CONSTANT = 4


@dataclass(eq=False)
class Buffer:
    """Numbers that stay side by side in memory."""

    region: Region = Region.SCRATCH


Slot: TypeAlias = tuple[Buffer, int]


@dataclass(eq=False, slots=True)
class Value:
    home: "Slot | Value"  # its place, or the earlier value whose place it takes over
    number: float | None = None  # of a constant
    is_folded: bool = False  # into each kernel that reads it, as the model's constants are

    @property
    def slot(self) -> Slot:
        home = self.home
        while isinstance(home, Value):
            home = home.home
        return home


def new_values(count: int, region: Region = Region.SCRATCH) -> list[Value]:
    buffer = Buffer(region)
    return [Value((buffer, i)) for i in range(count)]


def constant_values(numbers: Sequence[float], *, folded: bool = False) -> list[Value]:
    buffer = Buffer(Region.CONSTANT)
    if len(set(numbers)) == 1:
        return [Value((buffer, 0), numbers[0], folded)] * len(numbers)
    return [Value((buffer, i), number, folded) for i, number in enumerate(numbers)]


class Kernel:
    """Straight-line code from one vector of SX symbols to another. It becomes one C function."""

    def __init__(self, name: str, inputs: Vector, outputs: Vector) -> None:
        self.name, self._inputs, self._outputs = name, inputs, ca.densify(outputs)
        self._places = {hash(symbol): i for i, symbol in enumerate(ca.SX(inputs).nonzeros())}
        # For each output: a number, the place of the input that it repeats, or None if it must be computed.
        self.known: list[float | int | None] = [
            float(each) if each.is_constant() else self._places.get(hash(each))
            for each in ca.SX(self._outputs).nonzeros()
        ]
        self.written: list[int] = []  # the outputs that some call needs
        self.read: list[int] = []  # and the inputs that those need

    def require(self, outputs: set[int]) -> bool:
        """Add to the outputs that are `written`, and tell whether any is new."""
        if outputs.issubset(self.written):
            return False
        self.written = sorted(outputs.union(self.written))
        self.read = sorted(self._places[hash(symbol)] for symbol in ca.symvar(self._outputs[self.written]))
        return True

    def specialised(self, numbers: Mapping[int, float]) -> Function:
        """Return the function of the `written` outputs, with these inputs fixed and all that follows worked out."""
        given: list[Scalar] = [numbers.get(i, symbol) for i, symbol in enumerate(ca.SX(self._inputs).nonzeros())]
        general = ca.Function("general", [self._inputs], [self._outputs[self.written]])
        return ca.Function("special", [self._inputs], general.call([stacked(*given)]), {"cse": True})


@dataclass(eq=False, slots=True)
class Call:
    kernel: Kernel
    inputs: Sequence[Value]
    outputs: Mapping[int, Value]


@dataclass(eq=False)
class Carried:
    """A value that a branch may replace."""

    before: Value
    during: Value  # as the body reads it; in a loop, that is what the last pass made
    after: Value
    made: Value  # by the body


@dataclass(eq=False)
class Branch:
    """Run `body` if the condition is not 0; or, with a `limit` of passes, for as long as it is not."""

    condition: Value
    carried: list[Carried]
    body: list["Statement"] = field(default_factory=list)
    limit: int | None = None


Statement: TypeAlias = Call | Branch


@dataclass(eq=False)
class Program:
    body: list[Statement]
    copy: Kernel  # of one number
    stores: list[tuple[Value, Value]]  # at its end, all at once: each place in the state or the result, and its value
