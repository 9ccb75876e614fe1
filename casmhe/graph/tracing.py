"""Turn a Python function of records into a CasADi function, with `when` and `loop` for its `if` and `while`.

A `kernel` is straight-line scalar code (SX), the fastest kind. A `block` is a graph (MX) that may call kernels, blocks
and branches. Each becomes one C function however often it is called, so a window of any length is quick to compile.
"""

import math
import re
import threading
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Generic, TypeAlias, TypeVar, TypeVarTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from casmhe.graph.expressions import Array, Expr, Flag, Function, Scalar, Vector, deferred_calls
from casmhe.graph.records import as_matrix, flatten, leaves, mapped, rebuilt, shaped_like, sparsity_of
from casmhe.graph.settings import Setting

T = TypeVar("T")
ARGUMENT_NAME = "constants"
Arguments = TypeVarTuple("Arguments")
Context = TypeVarTuple("Context")
Symbols: TypeAlias = type[ca.SX | ca.MX]
Options: TypeAlias = dict[str, object]  # of a casadi.Function
CASADI_LOCK = threading.RLock()  # CasADi allows one thread at a time
FAN_OUT = 10  # branches at each level of a loop; more make the code longer, and fewer add levels, which each cost RAM
# While it is true, a `loop` is one pass, which only `casmhe.codegen` repeats. CasADi must not run such a graph.
marks_loops = Setting(False)


class Constants:
    """A model's `values`, and the SX `symbols` that stand for them, so that like models share one compiled function."""

    def __init__(self) -> None:
        self.symbols: Vector = ca.SX(0, 1)
        self.values: Array = np.zeros(0)
        self.hashes: set[int] = set()  # of the symbols; kept, since CasADi is slow to give them
        self._shared: dict[tuple[float, ...], Vector] = {}

    def add(self, values: ArrayLike) -> Vector:
        if "argument" in vars(self):
            raise TypeError("constants are added while a model is built, before anything is traced")
        values = np.asarray(values, dtype=float).ravel() + 0.0  # no -0, which only an indexed table would keep
        symbols = ca.SX.sym(f"c{self.values.size}", values.size)
        self.hashes |= _symbol_hashes(symbols)
        self.symbols, self.values = ca.vertcat(self.symbols, symbols), np.append(self.values, values)
        return symbols

    def shared(self, values: tuple[float, ...]) -> Vector:
        """Return the same symbols for the same values, so that what depends on them alone is worked out once."""
        if values not in self._shared:
            self._shared[values] = self.add(values)
        return self._shared[values]

    def add_record(self, numbers: T) -> T:
        return mapped(self.add, numbers)

    @cached_property
    def argument(self) -> Vector:
        """The MX symbol by which the outermost function takes the values. Kernels and branches pass it on unasked."""
        return ca.MX.sym(ARGUMENT_NAME, self.values.size)

    def positions(self, symbols: Vector) -> list[int]:
        return [i for i, used in enumerate(ca.which_depends(ca.SX(symbols), self.symbols, 1, False)) if used]

    def evaluate(self, expression: Scalar) -> Array:
        return ca.evalf(ca.substitute(ca.SX(expression), self.symbols, self.values)).full().ravel()


def kernel(body: Callable[[*Arguments], T], constants: Constants | None = None) -> Callable[[*Arguments], T]:
    """Wrap `body` as scalar code, traced at its first call. It may use the symbols of `constants`.

    Keep the result and call it again wherever the same code is needed: each `kernel(...)` is compiled on its own.
    """
    return _trace_on_call(ca.SX, body, constants, {"cse": True})


def block(body: Callable[[*Arguments], T]) -> Callable[[*Arguments], T]:
    """Wrap `body` as a graph of calls, traced at its first call."""
    return _trace_on_call(ca.MX, body, None, {})


def subroutine(body: Callable[[*Arguments], T]) -> Callable[[*Arguments], T]:
    """Wrap `body` as a `block` that a kernel can call too. Nothing may be differentiated through it."""
    return _trace_on_call(ca.MX, body, None, {"never_inline": True, "ad_weight_sp": -1})


def matrix_code(body: Callable[[*Arguments], T], *, loops: bool) -> Callable[[*Arguments], T]:
    """Wrap linear algebra, for a kernel or a graph to call. `body` works on whole matrices, and reads no model.

    Scalar code is the fastest for small matrices, but grows with the cube of their size. With `loops` it does not.
    """
    if loops:
        return subroutine(body)
    as_kernel = kernel(body)

    def call(*arguments: *Arguments) -> T:
        in_graph = any(isinstance(leaf, ca.MX) for leaf in leaves(arguments))
        return as_kernel(*arguments) if in_graph else body(*arguments)

    return call


def inlined(function: Function, *arguments: Scalar) -> list[Expr]:
    """Call a CasADi function so that its graph becomes part of the caller's. That saves a call's copying."""
    always, never = True, False
    return function.call(arguments, always, never)


def _trace_on_call(
    kind: Symbols, body: Callable[[*Arguments], T], constants: Constants | None, options: Options
) -> Callable[[*Arguments], T]:
    """Wrap `body` so that it is traced once for each structure of arguments."""
    traces: dict[Hashable, Callable[[list[Scalar]], T]] = {}

    def call(*arguments: *Arguments) -> T:
        given, key = flatten(arguments)
        if key not in traces:
            with deferred_calls(None):  # it may be first called while something else is linearised
                traces[key] = _trace(kind, body, symbols_like(kind, arguments), constants, options)
        return traces[key](given)

    return call


def _trace(
    kind: Symbols, body: Callable[..., T], symbols: tuple[object, ...], constants: Constants | None, options: Options
) -> Callable[[list[Scalar]], T]:
    """Trace `body` into a function of its arguments' leaves. A leaf that it returns untouched goes round, uncopied."""
    result = body(*symbols)
    position = {id(symbol): i for i, symbol in enumerate(leaves(symbols))}
    sources = [position.get(id(leaf)) for leaf in leaves(result)]
    outputs = [kind(as_matrix(leaf)) for leaf in leaves(result) if id(leaf) not in position]
    inputs = FunctionInputs(body, symbols, outputs, constants)
    function = inputs.function(outputs, options)

    def call(given: list[Scalar]) -> T:
        computed = iter(function.call(inputs.select(given)))
        return rebuilt(result, [next(computed) if source is None else given[source] for source in sources])

    return call


def symbols_like(kind: Symbols, tree: T) -> T:
    return mapped(lambda leaf: kind.sym("argument", sparsity_of(leaf)), tree)


class FunctionInputs:
    """The inputs that a traced `body` needs for its `outputs`: some leaves of its `symbols`, and the constants."""

    def __init__(self, body: object, symbols: object, outputs: list[Expr], constants: Constants | None = None) -> None:
        self.name = re.sub(r"^_+|\W", "", getattr(body, "__name__", "partial"))
        offered, needed = leaves(symbols), {hash(s): s for s in (ca.symvar(ca.veccat(*outputs)) if outputs else [])}
        self._used = [i for i, leaf in enumerate(offered) if _strike(needed, _symbol_hashes(leaf))]
        self._symbols = [offered[i] for i in self._used]
        if constants and _strike(needed, constants.hashes):
            self._symbols.append(constants.symbols)
            self._constants = [constants.argument]
        else:
            self._constants = [s for s in needed.values() if isinstance(s, ca.MX) and s.name() == ARGUMENT_NAME]
            self._symbols += [needed.pop(hash(symbol)) for symbol in self._constants]
        if needed:
            remedy = "pass it as an argument, or if it is the model's, trace with kernel(..., constants)"
            raise TypeError(f"{self.name} uses a symbol from outside; {remedy}")

    def function(self, outputs: list[Expr], options: Options | None = None) -> Function:
        return ca.Function(self.name, self._symbols, outputs, options or {})

    def select(self, given: list[Scalar]) -> list[Expr]:
        """Pick from the leaves of the arguments what to call that function with."""
        return [*(as_matrix(given[i]) for i in self._used), *self._constants]


def _symbol_hashes(symbols: Expr) -> set[int]:
    is_one = isinstance(symbols, ca.MX) or symbols.shape == (1, 1) == (symbols.nnz(), 1)  # `symvar` is slow
    return set(map(hash, [symbols] if is_one else ca.symvar(symbols)))


def _strike(needed: dict[int, Expr], hashes: set[int]) -> bool:
    """Strike these symbols from `needed`, and tell whether there were any."""
    return bool([needed.pop(key) for key in needed.keys() & hashes])


def when(condition: Flag, change: Callable[[T, *Context], T], value: T, *context: *Context) -> T:
    """Return `change(value, *context) if condition else value`, in the shapes and sparsities of `value`.

    `change` is traced apart, so every expression that it needs must come to it through `value` or `context`.
    """
    return _Branch(change, value, context)(condition, value, context)


def loop(body: Callable[[T, *Context], T], value: T, *context: *Context, proceed: Callable[[T], Flag], limit: int) -> T:
    """Run `while proceed(value): value = body(value, *context)`. `proceed` must turn false within `limit` passes.

    CasADi has no `while`, so this is a tree of branches, in which an early end skips whole subtrees.
    """
    if not limit:
        return value
    if marks_loops.get():
        return _marked_loop(body, value, context, proceed, limit)

    def repeated(change: Callable[..., T], count: int) -> Callable[..., T]:
        branch = _Branch(change, value, context)

        def passes(carried: T, *shared: object) -> T:
            for _ in range(count):
                carried = branch(proceed(carried), carried, shared)
            return carried

        return passes

    subtree: Callable[..., T] = body
    while limit > FAN_OUT:
        subtree, limit = repeated(subtree, FAN_OUT), math.ceil(limit / FAN_OUT)
    return repeated(subtree, limit)(value, *context)


def _marked_loop(
    body: Callable[..., T], value: T, context: tuple[object, ...], proceed: Callable[[T], Flag], limit: int
) -> T:
    """Trace one pass, as a branch whose name has the limit, and whose last result tells whether another follows."""

    def one_pass(carried: tuple[T, Flag], *shared: object) -> tuple[T, Flag]:
        after = body(carried[0], *shared)
        return after, proceed(after)

    start = value, proceed(value)
    return _Branch(one_pass, start, context, f"while{limit}")(start[1], start, context)[0]


def loop_limit(switch: Function) -> int | None:
    """Return the most passes of a loop that was traced with `marks_loops`, or None for any other branch."""
    found = re.match(r"while(\d+)_", switch.name())
    return int(found[1]) if found else None


class _Branch(Generic[T]):
    """A switch between `change` and nothing. Only the leaves that `change` replaces pass through it."""

    def __init__(self, change: Callable[..., T], value: T, context: tuple[object, ...], kind: str = "maybe") -> None:
        old, shared = symbols_like(ca.MX, (value, context))
        before, after = leaves(old), leaves(shaped_like(old, change(old, *shared)))
        self._changed = [i for i, leaf in enumerate(after) if leaf is not before[i]]
        kept, made = [before[i] for i in self._changed], [ca.MX(as_matrix(after[i])) for i in self._changed]
        self._inputs = inputs = FunctionInputs(change, (old, shared), kept + made)
        self._switch = ca.Function.if_else(f"{kind}_{inputs.name}", inputs.function(made), inputs.function(kept))

    def __call__(self, condition: Flag, value: T, context: tuple[object, ...]) -> T:
        new = leaves(value)
        results = self._switch.call([as_matrix(condition), *self._inputs.select(new + leaves(context))])
        for i, result in zip(self._changed, results, strict=True):
            new[i] = result
        return rebuilt(value, new)
