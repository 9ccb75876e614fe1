"""Functions of SOC: the paper's polynomials, and splines for measured cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import comb
from typing import Any, TypeAlias, TypeVar, overload

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Expr, Scalar, Vector, clip
from casmhe.graph.logic import column_of, count_reached
from casmhe.graph.tracing import Constants

Symbolic: TypeAlias = Callable[[Scalar], Expr]
Values = TypeVar("Values", Expr, Array)  # symbols, or the rows of a whole log
MAX_POINTS = 202
EDGE = 1e-6  # the SOC and the hysteresis often rest at their bounds, so they are clipped just outside, off the kink


class _Curve:
    """A function of the SOC, which takes numbers, arrays, and CasADi's SX and MX, each entry by entry."""

    @overload
    def __call__(self, soc: Array | float) -> Array: ...
    @overload
    def __call__(self, soc: Expr) -> Expr: ...
    def __call__(self, soc: Any) -> Any:
        if not isinstance(soc, ca.SX | ca.MX):
            return self._evaluate(np.asarray(soc, dtype=float))
        constants, point = Constants(), ca.SX.sym("soc")
        value = ca.substitute(self.symbolic(constants)(point), constants.symbols, constants.values)
        return ca.reshape(ca.Function("curve", [point], [value])(ca.vec(soc).T), soc.shape)

    def symbolic(self, constants: Constants) -> Symbolic:
        """Return the curve with symbols for its numbers, so that like cells share their compiled code."""
        raise NotImplementedError

    def _evaluate(self, soc: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class Polynomial(_Curve):
    coefficients: tuple[float, ...]  # in ascending powers of SOC

    def __post_init__(self) -> None:
        if not 1 <= len(self.coefficients) <= MAX_POINTS or not np.isfinite(self.coefficients).all():
            raise InputError(f"a polynomial needs 1 to {MAX_POINTS} finite coefficients")

    def _evaluate(self, soc: Array) -> Array:
        return np.asarray(_horner(self.coefficients, soc))

    def symbolic(self, constants: Constants) -> Symbolic:
        symbols = ca.vertsplit(constants.add(self.coefficients))
        return lambda soc: ca.SX(_horner(symbols, soc))

    def scaled(self, factor: float) -> "Polynomial":
        return Polynomial(tuple(factor * c for c in self.coefficients))


@dataclass(frozen=True)
class Spline(_Curve):
    """Cubic pieces through given values with given slopes, continued as straight lines."""

    soc: tuple[float, ...]
    value: tuple[float, ...]
    slope: tuple[float, ...]

    def __post_init__(self) -> None:
        if not 2 <= len(self.soc) == len(self.value) == len(self.slope) <= MAX_POINTS:
            raise InputError(f"a spline needs soc, value and slope of one length, from 2 to {MAX_POINTS}")
        if not np.isfinite([self.soc, self.value, self.slope]).all() or np.any(np.diff(self.soc) <= 0):
            raise InputError("a spline needs finite numbers and a rising soc")

    def _evaluate(self, soc: Array) -> Array:
        origin, *coefficients = self._pieces()[np.searchsorted(self.soc, soc, side="right")].T
        return np.asarray(_horner(coefficients, soc - origin))

    def symbolic(self, constants: Constants) -> Symbolic:
        pieces = self._pieces()
        # Curves on the same knots share the search for the piece.
        origins, coefficients = constants.shared(tuple(pieces[:, 0])), constants.add(pieces[:, 1:])
        table = ca.vertcat(origins.T, ca.reshape(coefficients, 4, -1))

        def evaluate(soc: Scalar) -> Expr:
            origin, *piece = ca.vertsplit(column_of(table, count_reached(origins[1:], soc)))
            return ca.SX(_horner(piece, soc - origin))

        return evaluate

    def scaled(self, factor: float) -> "Spline":
        return Spline(self.soc, tuple(factor * y for y in self.value), tuple(factor * m for m in self.slope))

    def _pieces(self) -> Array:
        """Return a row for each piece: its origin, and its coefficients about that."""
        z, y, m = np.array([self.soc, self.value, self.slope])
        h, chord = np.diff(z), np.diff(y) / np.diff(z)
        inner = [z[:-1], y[:-1], m[:-1], (3 * chord - 2 * m[:-1] - m[1:]) / h, (m[:-1] + m[1:] - 2 * chord) / h**2]
        return np.vstack([[z[0], y[0], m[0], 0, 0], np.column_stack(inner), [z[-1], y[-1], m[-1], 0, 0]])


Curve = Polynomial | Spline


def spline_through(soc: ArrayLike, values: ArrayLike, digits: int = 6) -> Spline:
    """Return a curve that stays between neighbouring values. It is rounded, so that every machine finds the same."""
    from scipy.interpolate import PchipInterpolator  # only now, since it is slow to import

    columns = np.array([soc, values, PchipInterpolator(soc, values)(soc, 1)], dtype=float)
    return Spline(*(tuple(float(f"{x:.{digits}g}") for x in column) for column in columns))


def clip_soc(soc: Scalar) -> Scalar:
    return clip(soc, -EDGE, 1 + EDGE)


def check_positive(**values: float | Curve | None) -> None:
    for name, value in values.items():
        if value is not None:
            numbers = value(np.linspace(0, 1, 201)) if callable(value) else np.asarray(value)
            if numbers.dtype.kind not in "fiu" or not np.all((numbers > 0) & (numbers < 1e15)):
                where = " at every SOC from 0 to 1" if callable(value) else ""
                raise InputError(f"{name} must be a positive number{where}")


def _horner(coefficients: Sequence[Values | float], x: Values | float) -> Values | float:
    total = 0 * x
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def to_bernstein(degree: int, raised: int) -> Array:
    """Return the map from powers up to `degree` to Bernstein coefficients, which bound the curve on [0, 1]."""
    return np.array([[comb(i, k) / comb(raised, k) for k in range(degree + 1)] for i in range(raised + 1)])


def bernstein_cubic(coefficients: Vector, soc: Scalar) -> Scalar:
    rest = 1 - soc
    return ca.dot(coefficients, ca.vertcat(rest**3, 3 * soc * rest**2, 3 * soc**2 * rest, soc**3))
