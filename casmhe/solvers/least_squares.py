"""The problem that every solver takes, and the solution that it gives."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Generic, Protocol, TypeVar

import casadi as ca

from casmhe.graph.expressions import Flag, LowerTriangle, Matrix, Scalar, Vector
from casmhe.graph.layouts import Layout
from casmhe.graph.records import leaves, rebuilt, record
from casmhe.graph.tracing import inlined

Data = TypeVar("Data")


@record
class Evaluation:
    """The problem at one `z`."""

    cost: Scalar
    g: Vector  # the constraints, which hold where g <= 0; each is scaled to about 1
    end: Vector  # a by-product that the caller wants: for an MHE, the state at the window's end


@record
class Linearisation:
    """The problem at one `z`, with its slopes against `z`."""

    value: Evaluation
    gradient: Vector
    hessian: LowerTriangle  # by Gauss-Newton
    g_slope: Matrix
    end_slope: Matrix


@dataclass(frozen=True)
class FlatProblem:
    """A problem on two plain MX symbols, as `casadi.nlpsol` takes it."""

    x: Vector
    p: Vector
    value: Evaluation
    slopes: Linearisation
    data: Vector  # what to give for `p`


@record
class Problem(Generic[Data]):
    """Minimise `cost` over `z`, subject to `g <= 0`. Both functions take `z` and the `data`."""

    data: Data
    evaluate: Callable[[Vector, Data], Evaluation]
    linearise: Callable[[Vector, Data], Linearisation]

    def value_at(self, z: Vector) -> Evaluation:
        return self.evaluate(z, self.data)

    def slopes_at(self, z: Vector) -> Linearisation:
        return self.linearise(z, self.data)

    def flattened(self, unknowns: int) -> FlatProblem:
        layout = Layout(self.data)
        x, packed = ca.MX.sym("x", unknowns), ca.MX.sym("data", layout.size)
        results = self.evaluate(x, layout.unpack(packed)), self.linearise(x, layout.unpack(packed))
        # What else they depend on is the model's constants, which belong in `p` too.
        constants = [s for s in ca.symvar(ca.veccat(*leaves(results))) if hash(s) not in (hash(x), hash(packed))]
        function = ca.Function("flat", [x, ca.vertcat(packed, *constants)], leaves(results))
        p = ca.MX.sym("p", function.nnz_in(1))
        value, slopes = rebuilt(results, inlined(function, x, p))
        return FlatProblem(x, p, value, slopes, ca.vertcat(layout.pack(self.data), *constants))


class Outcome(IntEnum):
    """From the best to the worst."""

    PREDICTED = 0
    OK = 1
    REJECTED = 2
    FAILED = 3
    INFEASIBLE = 4


@record
class Verdict:
    """How a solve went."""

    outcome: Scalar  # an Outcome
    culprit: Scalar  # if it is infeasible, the number (from 1) of the row of `g` to blame; otherwise 0
    iterations: Scalar


NO_SOLVE = Verdict(outcome=Outcome.PREDICTED, culprit=0, iterations=0)


@record
class Solution:
    z: Vector
    end: Vector
    usable: Flag  # it is finite and feasible
    verdict: Verdict
    multipliers: Vector  # to warm-start the next solve
    hessian: LowerTriangle  # this and `end_slope` are from the last linearisation; they give the error bar
    end_slope: Matrix


class Solver(Protocol):
    compilable: bool  # its graph generates C that needs no other library

    def first_multipliers(self, constraints: int) -> Vector: ...

    def solve(self, problem: Problem[Any], z: Vector, multipliers: Vector) -> Solution:
        """Improve on the warm start `z`."""
