"""`if` and `while` for a graph. Unlike `logic.select`, they skip the work that is not needed."""

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar, TypeVarTuple

import casadi as ca

from casmhe.graph.expressions import Flag
from casmhe.graph.records import as_matrix, leaves, rebuilt, shaped_like
from casmhe.graph.tracing import Inputs, symbols_like

T = TypeVar("T")
Context = TypeVarTuple("Context")
FAN_OUT = 10  # branches at each level of a loop; more make the code longer, and fewer add levels, which each cost RAM


def when(condition: Flag, change: Callable[[T, *Context], T], value: T, *context: *Context) -> T:
    """`change(value, *context) if condition else value`. The result has the shapes and sparsities of `value`.

    `change` is traced apart, so every expression that it needs must come to it through `value` or `context`.
    """
    return _Branch(change, value, context)(condition, value, context)


def loop(body: Callable[[T, *Context], T], value: T, *context: *Context, proceed: Callable[[T], Flag], limit: int) -> T:
    """`while proceed(value): value = body(value, *context)`. `proceed` itself must turn false within `limit` passes.

    CasADi has no `while`, so this is a tree of branches, in which an early end skips whole subtrees.
    """

    def repeated(change: Callable[..., T], count: int) -> Callable[..., T]:
        branch = _Branch(change, value, context)

        def passes(carried: T, *shared: Any) -> T:
            for _ in range(count):
                carried = branch(proceed(carried), carried, shared)
            return carried

        return passes

    subtree: Callable[..., T] = body
    while limit > FAN_OUT:
        subtree, limit = repeated(subtree, FAN_OUT), math.ceil(limit / FAN_OUT)
    return repeated(subtree, limit)(value, *context)


class _Branch(Generic[T]):
    """A switch between `change` and nothing. Only the leaves that `change` replaces pass through it."""

    def __init__(self, change: Callable[..., T], value: T, context: tuple[Any, ...]) -> None:
        old, shared = symbols_like(ca.MX, (value, context))
        before, after = leaves(old), leaves(shaped_like(old, change(old, *shared)))
        self._changed = [i for i, leaf in enumerate(after) if leaf is not before[i]]
        kept, made = [before[i] for i in self._changed], [ca.MX(as_matrix(after[i])) for i in self._changed]
        self._inputs = inputs = Inputs(change, (old, shared), kept + made)
        self._switch = ca.Function.if_else(f"maybe_{inputs.name}", inputs.function(made), inputs.function(kept))

    def __call__(self, condition: Flag, value: T, context: tuple[Any, ...]) -> T:
        new = leaves(value)
        results = self._switch.call([as_matrix(condition), *self._inputs.of(new + leaves(context))])
        for i, result in zip(self._changed, results, strict=True):
            new[i] = result
        return rebuilt(value, new)
