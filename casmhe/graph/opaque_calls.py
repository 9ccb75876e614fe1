"""Calls from scalar code to what it cannot hold: a graph with loops, or a function that may raise an error."""

import re
from collections.abc import Callable

import casadi as ca

from casmhe.graph.expressions import DeferredCall, Flag, Function, Matrix, Vector, deferred_calls, nonzeros
from casmhe.graph.logic import select

# CasADi's classes that only calculate.
COMPILABLE_CLASSES = re.compile("SXFunction|MXFunction|Switch|Map|Interpolant|Spline")


def with_own_jacobian(
    body: Callable[[Vector, Vector, Flag], tuple[Vector, Matrix]], sizes: tuple[int, int], *, lazy: bool = False
) -> Callable[[Flag, Vector, Vector], Vector]:
    """Make `body(x, given, wants_jacobian)`, a graph that gives a value and its Jacobian, callable in a kernel.

    The result takes a flag first, without which it skips the work and gives zero. CasADi would differentiate the graph
    once for each entry of `x`. This gives it that Jacobian instead, with no curvature, and none against `given`.
    If it is `lazy`, only `linearised` wants the Jacobian, and CasADi's own derivatives call it once more.
    """
    name, arguments = body.__name__.strip("_"), [ca.MX.sym("argument", size) for size in (*sizes, 1)]
    value, slope = body(*arguments)
    results = [ca.densify(value), slope]

    def symbols(like: list[Matrix]) -> list[Matrix]:
        return [ca.SX.sym("seed", each.sparsity()) for each in like]

    computed = ca.Function(f"worked_{name}", arguments, results, {"never_inline": True})
    skipped = ca.Function(f"skipped_{name}", symbols(arguments), [ca.SX.zeros(each.sparsity()) for each in results])
    inputs, switch = [ca.MX.sym("needed"), *arguments], ca.Function.if_else(f"maybe_{name}", computed, skipped)
    nominal, changes, weights = symbols(inputs + results), symbols(inputs), symbols(results)
    jacobian = nominal[-1]
    if lazy:
        again = ca.Function(f"again_{name}", inputs, switch.call(inputs), {"never_inline": True})
        jacobian = again(*nominal[:3], True)[1]
    derivatives = [
        ca.Function(
            f"fwd1_{name}", nominal + changes, [ca.densify(jacobian @ changes[1]), ca.SX.zeros(slope.sparsity())]
        ),
        ca.Function(
            f"adj1_{name}", nominal + weights, [0, ca.densify(jacobian.T @ weights[0]), ca.SX.zeros(sizes[1]), 0]
        ),
    ]
    # ad_weight_sp takes the Jacobian as dense: to find its zeros, CasADi would go through every pass of every loop.
    options = {"never_inline": True, "ad_weight_sp": -1, "cache": {each.name(): each for each in derivatives}}
    function = ca.Function(name, inputs, switch.call(inputs), options)

    def call(needed: Flag, x: Vector, given: Vector) -> Vector:
        calls = deferred_calls.get()
        value, jacobian = function(needed, x, given, not lazy or calls is not None)
        if ca.__version__.startswith("3.7"):  # it cannot differentiate through a result that nothing reads
            value += select(value == ca.inf, ca.sum2(jacobian), 0)
        if calls is None:
            return value
        of_value, of_jacobian = symbols([value, jacobian])
        both, no_curvature = ca.vertcat(value, nonzeros(jacobian)), ca.SX(jacobian.nnz(), x.numel())
        symbol = ca.vertcat(of_value, nonzeros(of_jacobian))
        calls.append(DeferredCall(symbol, ca.SX(x), both, ca.vertcat(of_jacobian, no_curvature)))
        return of_value

    return call


def may_raise(function: Function) -> bool:
    """Tell whether a function calls an integrator, a solver or Python. None of those can be compiled."""
    return not all(COMPILABLE_CLASSES.search(each.class_name()) for each in function.find_functions(-1))


class Guarded(ca.Callback):  # type: ignore[misc]
    """A function that gives NaN where the original raises an error, which would end the step.

    It lives only as long as Python holds a reference to it.
    """

    def __init__(self, original: Function, name: str = "guarded") -> None:
        ca.Callback.__init__(self)
        self._original = original
        self._derivatives: list[Guarded] = []
        self.get_n_in, self.get_sparsity_in = original.n_in, original.sparsity_in
        self.get_n_out, self.get_sparsity_out = original.n_out, original.sparsity_out
        self.construct(name, {})

    def eval(self, arguments: list[Matrix]) -> list[Matrix]:
        try:
            return self._original.call(list(arguments))
        except RuntimeError:
            return [ca.DM.nan(self._original.sparsity_out(i)) for i in range(self._original.n_out())]

    def has_forward(self, directions: int) -> bool:
        return True

    has_reverse = has_forward

    def get_forward(self, directions: int, name: str, *_: object) -> Function:
        return self._guarded(self._original.forward(directions), name)

    def get_reverse(self, directions: int, name: str, *_: object) -> Function:
        return self._guarded(self._original.reverse(directions), name)

    def _guarded(self, derivative: Function, name: str) -> Function:
        self._derivatives.append(Guarded(derivative, name))
        return self._derivatives[-1]
