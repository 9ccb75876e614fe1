"""Turn a Python function of records into a CasADi function.

A `kernel` is straight-line scalar code (SX), the fastest kind. A `block` is a graph (MX) that may call kernels, blocks
and branches. Each becomes one C function however often it is called, so a window of any length is quick to compile.
"""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, TypeVarTuple

import casadi as ca

from casmhe.graph.constants import ARGUMENT_NAME, Constants
from casmhe.graph.expressions import Function
from casmhe.graph.records import as_matrix, flattened, leaves, mapped, rebuilt, sparsity_of

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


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
