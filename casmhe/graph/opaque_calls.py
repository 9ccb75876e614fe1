"""Calls from scalar code to what it cannot hold: a graph with loops, or a function that may raise an error."""

import re
from collections.abc import Callable
from typing import Any

import casadi as ca

from casmhe.graph.expressions import Flag, Function, Matrix, Vector
from casmhe.graph.logic import select

PLAIN = re.compile("SXFunction|MXFunction|Switch|Map|Interpolant|Spline")  # CasADi's classes that only calculate


def with_own_slope(
    body: Callable[[Vector, Vector], tuple[Vector, Matrix]], sizes: tuple[int, int]
) -> Callable[[Flag, Vector, Vector], Vector]:
    """`body(x, given)` is a graph that gives a value, and its slope against `x`. The result can be called in a kernel.

    It takes a flag first, without which it skips the work and gives zero.

    CasADi would differentiate the graph once for each entry of `x`. This gives it that slope instead, with no
    curvature, and no slope against `given`.
    """
    name, arguments = body.__name__.strip("_"), [ca.MX.sym("argument", size) for size in sizes]
    results = [ca.densify(result) for result in body(*arguments)]

    def symbols(like: list[Any]) -> list[Any]:
        return [ca.SX.sym("seed", *each.shape) for each in like]

    inputs = [ca.MX.sym("needed"), *arguments]
    nominal, changes, weights = symbols(inputs + results), symbols(inputs), symbols(results)
    slope = nominal[-1]
    derivatives = [
        ca.Function(f"fwd1_{name}", nominal + changes, [slope @ changes[1], ca.SX.zeros(slope.shape)]),
        ca.Function(f"adj1_{name}", nominal + weights, [0, slope.T @ weights[0], ca.SX.zeros(sizes[1])]),
    ]
    worked = ca.Function(f"worked_{name}", arguments, results)
    skipped = ca.Function(f"skipped_{name}", symbols(arguments), [ca.SX.zeros(result.shape) for result in results])
    # The second option takes the slope as dense: to find its zeros, CasADi would walk through every pass of every loop.
    options = {"never_inline": True, "ad_weight_sp": -1, "cache": {each.name(): each for each in derivatives}}
    function = ca.Function(name, inputs, ca.Function.if_else(f"maybe_{name}", worked, skipped).call(inputs), options)

    def call(needed: Flag, x: Vector, given: Vector) -> Vector:
        value, slope = function(needed, x, given)
        if ca.__version__.startswith("3.7"):  # it cannot differentiate through a result that nothing reads
            return value + select(value == ca.inf, ca.sum2(slope), 0)
        return value

    return call


def may_raise(function: Function) -> bool:
    """Whether it calls an integrator, a solver or Python. None of those can be compiled."""
    return not all(PLAIN.search(each.class_name()) for each in function.find_functions(-1))


class Guarded(ca.Callback):  # type: ignore[misc]
    """A function that gives NaN where the original raises an error, which would end the step.

    It lives only as long as Python holds a reference to it.
    """

    def __init__(self, original: Function, name: str = "guarded") -> None:
        ca.Callback.__init__(self)
        self._original = original
        self._derivatives: list[Guarded] = []
        self.construct(name, {})

    def eval(self, arguments: list[Any]) -> list[Any]:
        try:
            return list(self._original.call(list(arguments)))
        except RuntimeError:
            return [ca.DM.nan(self._original.sparsity_out(i)) for i in range(self._original.n_out())]

    def get_n_in(self) -> int:
        return self._original.n_in()

    def get_n_out(self) -> int:
        return self._original.n_out()

    def get_sparsity_in(self, i: int) -> Any:
        return self._original.sparsity_in(i)

    def get_sparsity_out(self, i: int) -> Any:
        return self._original.sparsity_out(i)

    def has_forward(self, directions: int) -> bool:
        return True

    def has_reverse(self, directions: int) -> bool:
        return True

    def get_forward(self, directions: int, name: str, *_: Any) -> Function:
        return self._guarded(self._original.forward(directions), name)

    def get_reverse(self, directions: int, name: str, *_: Any) -> Function:
        return self._guarded(self._original.reverse(directions), name)

    def _guarded(self, derivative: Function, name: str) -> Function:
        self._derivatives.append(Guarded(derivative, name))
        return self._derivatives[-1]
