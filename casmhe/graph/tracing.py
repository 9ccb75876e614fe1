"""Turn a Python function of records into a CasADi function, with `when` and `loop` for its `if` and `while`.

A `kernel` is straight-line scalar code (SX), the fastest kind. A `block` is a graph (MX) that may call kernels, blocks
and branches. Each becomes one C function however often it is called, so a window of any length is quick to compile.
"""

import math
import re
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar, TypeVarTuple

import casadi as ca
import numpy as np

from casmhe.graph.expressions import Array, Flag, Function, Scalar, Vector
from casmhe.graph.records import as_matrix, flattened, leaves, mapped, rebuilt, shaped_like, sparsity_of

T = TypeVar("T")
ARGUMENT_NAME = "constants"
Arguments = TypeVarTuple("Arguments")
Context = TypeVarTuple("Context")
FAN_OUT = 10  # branches at each level of a loop; more make the code longer, and fewer add levels, which each cost RAM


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


def kernel(body: Callable[[*Arguments], T], constants: Constants | None = None) -> Callable[[*Arguments], T]:
    """`body` as scalar code, traced at its first call. It may use the symbols of `constants`.

    Keep the result and call it again wherever the same code is needed: each `kernel(...)` is compiled on its own.
    """
    return _traced_once(ca.SX, body, constants)


def block(body: Callable[[*Arguments], T]) -> Callable[[*Arguments], T]:
    """`body` as a graph of calls, traced at its first call."""
    return _traced_once(ca.MX, body, None)


def inlined(function: Function, *arguments: Any) -> list[Any]:
    """The results of a CasADi function, whose graph becomes part of the caller's. That saves a call's copying."""
    always, never = True, False
    return list(function.call(list(arguments), always, never))


def _traced_once(kind: Any, body: Callable[..., T], constants: Constants | None) -> Any:
    traces: dict[Hashable, _Trace] = {}

    def call(*arguments: Any) -> T:
        given, key = flattened(arguments)
        if key not in traces:
            traces[key] = _Trace(kind, body, arguments, constants)
        return traces[key](given)

    return call


class _Trace:
    """`body` for arguments of one structure. A leaf that it returns untouched goes round the function, uncopied."""

    def __init__(self, kind: Any, body: Callable[..., Any], arguments: object, constants: Constants | None) -> None:
        symbols: Any = symbols_like(kind, arguments)
        self._result = body(*symbols)
        position = {id(symbol): i for i, symbol in enumerate(leaves(symbols))}
        self._sources = [position.get(id(leaf)) for leaf in leaves(self._result)]
        outputs = [kind(as_matrix(leaf)) for leaf in leaves(self._result) if id(leaf) not in position]
        self._inputs = Inputs(body, symbols, outputs, constants)
        self._function = self._inputs.function(outputs, {"cse": True} if kind is ca.SX else {})

    def __call__(self, given: list[Any]) -> Any:
        computed = iter(self._function.call(self._inputs.of(given)))
        return rebuilt(self._result, [next(computed) if source is None else given[source] for source in self._sources])


def symbols_like(kind: Any, tree: T) -> T:
    return mapped(lambda leaf: kind.sym("argument", sparsity_of(leaf)), tree)


class Inputs:
    """The inputs that a traced `body` needs for its `outputs`: some leaves of its `symbols`, and the constants."""

    def __init__(
        self, body: object, symbols: object, outputs: Sequence[Any], constants: Constants | None = None
    ) -> None:
        self.name = re.sub(r"^_+|\W", "", getattr(body, "__name__", "partial"))
        offered, needed = leaves(symbols), {hash(s): s for s in (ca.symvar(ca.veccat(*outputs)) if outputs else [])}
        self._used = [i for i, leaf in enumerate(offered) if _take(needed, leaf)]
        self._symbols = [offered[i] for i in self._used]
        if constants and _take(needed, constants.symbols):
            self._symbols.append(constants.symbols)
            self._constants = [constants.argument]
        else:
            self._constants = [s for s in needed.values() if isinstance(s, ca.MX) and s.name() == ARGUMENT_NAME]
            self._symbols += [needed.pop(hash(symbol)) for symbol in self._constants]
        if needed:
            remedy = "pass it as an argument, or if it is the model's, trace with kernel(..., constants)"
            raise TypeError(f"{self.name} uses a symbol from outside; {remedy}")

    def function(self, outputs: Sequence[Any], options: dict[str, Any] | None = None) -> Function:
        return ca.Function(self.name, self._symbols, outputs, options or {})

    def of(self, given: list[Any]) -> list[Any]:
        """What to call that function with, from the leaves of the arguments."""
        return [*(as_matrix(given[i]) for i in self._used), *self._constants]


def _take(needed: dict[int, Any], leaf: Any) -> bool:
    """Strike the symbols of `leaf` from `needed`, and tell whether there were any."""
    found = [needed.pop(hash(symbol)) for symbol in ca.symvar(leaf) if hash(symbol) in needed]
    return bool(found)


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
