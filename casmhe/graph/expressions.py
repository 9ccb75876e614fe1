"""The types of traced code, and a few operations on them.

Traced code runs once, on CasADi symbols, to build a graph that is then evaluated at every row. So it cannot use `if` or
`and` on a value: see `logic` and `tracing`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from casmhe.graph.settings import Setting


class Truth:
    """A condition on symbols, entry by entry, as mypy sees it. It has no arithmetic: combine it with `logic`."""

    if TYPE_CHECKING:

        def __getitem__(self, index: object) -> Truth: ...


class Expr:
    """An SX, MX or DM matrix, as mypy sees it. CasADi's own types do not let one function serve all three."""

    if TYPE_CHECKING:

        def _arithmetic(self, other: Scalar) -> Expr: ...
        def _comparison(self, other: Scalar) -> Truth: ...

        __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _arithmetic
        __truediv__ = __rtruediv__ = __pow__ = __matmul__ = _arithmetic
        __lt__ = __le__ = __gt__ = __ge__ = _comparison
        __eq__ = __ne__ = _comparison  # type: ignore[assignment]
        T: Expr
        shape: tuple[int, int]

        def __neg__(self) -> Expr: ...
        def __getitem__(self, index: object) -> Expr: ...
        def numel(self) -> int: ...
        def size1(self) -> int: ...
        def size2(self) -> int: ...
        def nnz(self) -> int: ...
        def sparsity(self) -> Sparsity: ...
        def full(self) -> Array: ...
        def elements(self) -> list[float]: ...


class Sparsity:
    """A casadi.Sparsity, as mypy sees it: a shape, and which entries can be other than zero."""

    if TYPE_CHECKING:
        shape: tuple[int, int]

        def nnz(self) -> int: ...
        def hash(self) -> int: ...
        def row(self) -> list[int]: ...
        def is_subset(self, other: Sparsity) -> bool: ...


class Function:
    """A casadi.Function, as mypy sees it. Its many methods that describe it are left unchecked."""

    if TYPE_CHECKING:

        def __call__(self, *arguments: object, **named: object) -> Any: ...  # one result, a tuple or a dict
        def __getattr__(self, name: str) -> Callable[..., Any]: ...
        def call(self, arguments: Sequence[object], *inlining: bool) -> list[Expr]: ...
        def nnz_in(self, index: int) -> int: ...
        def nnz_out(self, index: int) -> int: ...


Scalar: TypeAlias = Expr | float
Vector: TypeAlias = Expr  # a column
Matrix: TypeAlias = Expr
LowerTriangle: TypeAlias = Expr  # of a triangular or a symmetric matrix
Flag: TypeAlias = Truth | bool
Array: TypeAlias = NDArray[np.float64]  # plain numbers
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

CASADI_TYPES = (ca.SX, ca.MX, ca.DM)
LARGEST = 1e300  # anything beyond this counts as not finite, which CasADi has no test for


def zeros(rows: int, columns: int = 1) -> Matrix:
    return ca.DM.zeros(rows, columns)


def stacked(*parts: Scalar) -> Vector:
    return ca.vertcat(ca.SX(0, 1), *parts)


def nonzeros(matrix: Matrix) -> Vector:
    """Return the entries that a matrix has a place for, as a plain column. `casadi.sparsity_cast` puts them back."""
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


def clip(x: Scalar, lower: Scalar, upper: Scalar) -> Expr:
    return ca.fmin(ca.fmax(x, lower), upper)


def low_pass(last: Scalar, value: Scalar, step_s: Scalar, tau_s: Scalar) -> Expr:
    """Move a first-order filter towards a value that has held over the step."""
    kept = ca.exp(-step_s / tau_s)
    return kept * last + (1 - kept) * value


def is_finite(*values: Scalar) -> Flag:
    return ca.fabs(ca.sum1(ca.veccat(*values))) < LARGEST


@dataclass(frozen=True)
class DeferredCall:
    """A call that gives its own Jacobian against `x`. While `linearised` traces, `symbol` stands for all it gives."""

    symbol: Vector
    x: Vector
    value: Vector
    jacobian: Matrix  # in terms of `symbol`


deferred_calls = Setting[list[DeferredCall] | None](None)  # of the innermost `linearised`, in order


def linearised(function: Callable[[Vector], Vector], x: Scalar) -> tuple[Vector, Matrix]:
    """Return the value and the Jacobian of `function` at the SX expression `x`."""
    point = ca.densify(ca.SX(x))
    symbol = ca.SX.sym("at", point.numel())
    calls: list[DeferredCall] = []
    with deferred_calls(calls):
        value = ca.densify(function(symbol))
    # CasADi would pass each call's whole Jacobian to a function once for every entry of `x`, so this chains them.
    symbols, slopes = symbol, ca.SX.eye(point.numel())
    for call in calls:
        slopes = ca.vertcat(slopes, call.jacobian @ (ca.jacobian(call.x, symbols) @ slopes))
        symbols = ca.vertcat(symbols, call.symbol)
    both = [value, ca.jacobian(value, symbols) @ slopes]
    if (outer := deferred_calls.get()) is None:
        while calls:
            call = calls.pop()
            both = ca.substitute(both, [call.symbol], [call.value])
    value, jacobian, *rest = ca.substitute(
        [*both, *(each for call in calls for each in (call.x, call.value))], [symbol], [point]
    )
    if outer is not None:  # its own chain takes them over
        outer += [replace(call, x=x, value=given) for call, x, given in zip(calls, rest[::2], rest[1::2], strict=True)]
    return value, jacobian
