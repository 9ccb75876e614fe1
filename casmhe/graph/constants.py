"""Numbers that enter a graph as symbols, so that one compiled function serves every model of the same structure."""

from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from casmhe.graph.expressions import Array, Scalar, Vector
from casmhe.graph.records import mapped

T = TypeVar("T")
ARGUMENT_NAME = "constants"


class Constants:
    """A model's `values`, and the SX `symbols` that stand for them in its equations."""

    def __init__(self) -> None:
        self.symbols: Vector = ca.SX(0, 1)
        self.values: Array = np.zeros(0)
        self._shared: dict[tuple[float, ...], Vector] = {}

    def add(self, values: Any) -> Vector:
        """Symbols for a number or an array."""
        if "argument" in vars(self):
            raise TypeError("constants are added while a model is built, before anything is traced")
        values = np.asarray(values, dtype=float).ravel() + 0.0  # no -0, which only an indexed table would keep
        symbols = ca.SX.sym(f"c{self.values.size}", values.size)
        self.symbols, self.values = ca.vertcat(self.symbols, symbols), np.append(self.values, values)
        return symbols

    def shared(self, values: tuple[float, ...]) -> Vector:
        """The same symbols for the same values, so that what depends on them alone is worked out once."""
        if values not in self._shared:
            self._shared[values] = self.add(values)
        return self._shared[values]

    def add_record(self, numbers: T) -> T:
        """The same record, with a symbol in each field."""
        return mapped(self.add, numbers)

    @cached_property
    def argument(self) -> Vector:
        """The MX symbol by which the outermost function takes the values. Kernels and branches pass it on unasked."""
        return ca.MX.sym(ARGUMENT_NAME, self.values.size)

    def positions(self, symbols: Vector) -> list[int]:
        return [i for i, used in enumerate(ca.which_depends(ca.SX(symbols), self.symbols, 1, False)) if used]

    def evaluate(self, expression: Scalar) -> Array:
        """The numbers in an expression of constants alone."""
        return ca.evalf(ca.substitute(ca.SX(expression), self.symbols, self.values)).full().ravel()
