"""Programs as CasADi graphs: named values, traced functions, branches and bounded loops.

A `Kernel` is straight-line scalar code (SX). A `Block` calls kernels and other blocks (MX). Each is generated as one C
function however often it is called, which keeps a window of any length quick to compile.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import Any, TypeAlias

import casadi as ca

Expr: TypeAlias = Any  # an SX, MX or DM matrix, or a number


class Values(dict[str, Expr]):
    """Named expressions, read as attributes."""

    def __getattr__(self, name: str) -> Expr:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    def __or__(self, changes: Mapping[str, Expr]) -> Values:  # type: ignore[override]
        return Values({**self, **changes})


Body: TypeAlias = Callable[[Values], Mapping[str, Expr]]


class Layout:
    """Named fields of one flat vector. A field is a column of a given length, or has a given sparsity."""

    def __init__(self, **fields: Any) -> None:
        self.fields = {name: ca.Sparsity.dense(f, 1) if isinstance(f, int) else f for name, f in fields.items()}
        self._offsets = [0, *accumulate(field.nnz() for field in self.fields.values())]
        self.size: int = self._offsets[-1]
        self.slices = {name: slice(*self._offsets[i : i + 2]) for i, name in enumerate(self.fields)}

    def unpack(self, vector: Expr) -> Values:
        parts = zip(self.fields.items(), ca.vertsplit(vector, self._offsets), strict=True)
        return Values({name: ca.sparsity_cast(part, field) for (name, field), part in parts})

    def pack(self, values: Mapping[str, Expr]) -> Expr:
        columns = [(ca.project(values[name], field), field.nnz()) for name, field in self.fields.items() if field.nnz()]
        return ca.vcat([ca.sparsity_cast(value, ca.Sparsity.dense(size, 1)) for value, size in columns])

    def zeros(self) -> Values:
        return Values({name: ca.DM.zeros(field) for name, field in self.fields.items()})


def _pattern(value: Expr) -> Any:
    return value.sparsity() if hasattr(value, "sparsity") else ca.Sparsity.scalar()


def _trace(kind: Any, body: Body, symbols: Values) -> Values:
    """Run `body` on symbols. A result that replaces an input keeps that input's sparsity."""
    results = {name: kind(value) for name, value in body(Values(symbols)).items()}
    return Values({n: ca.project(r, symbols[n].sparsity()) if n in symbols else r for n, r in results.items()})


class _Traced:
    function: Any = None

    def _define(self, name: str, inputs: Values, results: Values, options: dict[str, Any]) -> None:
        self.inputs, self.outputs = list(inputs), list(results)
        self.function = ca.Function(name, list(inputs.values()), list(results.values()), options)

    def _call(self, values: Values) -> Values:
        return Values(zip(self.outputs, self.function.call([values[name] for name in self.inputs]), strict=True))


class Kernel(_Traced):
    """Scalar code, traced at its first call. `constants` are free symbols of `body`, passed in as the value `c`."""

    def __init__(self, name: str, body: Body, constants: Expr = None) -> None:
        self._name, self._body, self._constants = name, body, constants

    def __call__(self, values: Values) -> Values:
        if self.function is None:
            symbols = Values({name: ca.SX.sym(name, _pattern(value)) for name, value in values.items()})
            if self._constants is not None:
                symbols["c"] = self._constants
            results = _trace(ca.SX, self._body, symbols)
            flat = ca.veccat(*results.values())
            used = Values({name: symbol for name, symbol in symbols.items() if ca.depends_on(flat, symbol)})
            self._define(self._name, used or Values(c=symbols.c), results, {"cse": True})
        return self._call(values)


class Block(_Traced):
    """A graph of calls, traced on values shaped like `like`. Calling it returns what `body` returned."""

    def __init__(self, name: str, body: Body, like: Values) -> None:
        symbols = Values({key: ca.MX.sym(key, _pattern(value)) for key, value in like.items()})
        results = _trace(ca.MX, body, symbols)
        needed = {symbol.name() for symbol in ca.symvar(ca.veccat(*results.values()))} | set(results)
        self._symbols = Values({key: symbol for key, symbol in symbols.items() if key in needed})
        self._skipped = [symbols.get(key, ca.MX.zeros(result.sparsity())) for key, result in results.items()]
        self._switch: Any = None
        self._define(name, self._symbols, results, {})

    def __call__(self, values: Values) -> Values:
        return self._call(values)

    def when(self, condition: Expr, values: Values) -> Values:
        """The results if `condition` holds. If not, nothing runs: values stay, and new ones are zero."""
        if self._switch is None:
            name = self.function.name()
            skip = ca.Function(f"skip_{name}", list(self._symbols.values()), self._skipped)
            self._switch = ca.Function.if_else(f"maybe_{name}", self.function, skip)
        results = self._switch.call([condition, *(values[name] for name in self.inputs)])
        return Values(zip(self.outputs, results, strict=True))


def when(condition: Expr, name: str, body: Body, values: Values) -> Values:
    return Block(name, body, values).when(condition, values)


def loop(name: str, body: Body, values: Values, *, flag: str, limit: int) -> Values:
    """Apply `body` while the value named `flag` holds; `body` itself must clear the flag within `limit` passes.

    CasADi has no `while`, so this is a tree of branches, in which an early end skips whole subtrees.
    """

    def passes(block: Block, count: int) -> Body:
        def run(v: Values) -> Values:
            changes = Values()
            for _ in range(count):
                changes = block.when((v | changes)[flag], v | changes)
            return changes

        return run

    block, fan = Block(name, body, values), 10  # each level of the tree holds a copy of the values
    while limit > fan:
        block, limit = Block(name, passes(block, fan), values), math.ceil(limit / fan)
    return Values(passes(block, limit)(values))


def linearised(function: Callable[[Expr], Expr], x: Expr) -> tuple[Expr, Expr]:
    """The value and the Jacobian of `function` at the SX expression `x`."""
    symbol = ca.SX.sym("at", x.numel())
    value = ca.densify(function(symbol))
    value, jacobian = ca.substitute([value, ca.jacobian(value, symbol)], [symbol], [ca.densify(x)])
    return value, jacobian


def is_finite(x: Expr) -> Expr:
    return ca.fabs(ca.sum1(ca.vec(x))) < 1e300


def clip(x: Expr, lower: Expr, upper: Expr) -> Expr:
    return ca.fmin(ca.fmax(x, lower), upper)
