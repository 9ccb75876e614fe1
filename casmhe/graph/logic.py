"""And, or, not, select and table lookup, for traced code. The first four act on NumPy arrays as well."""

from functools import reduce
from typing import TypeVar, cast, overload

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from casmhe.graph.expressions import CASADI_TYPES, Expr, Flag, Matrix, Scalar, Vector
from casmhe.graph.records import Tree, mapped

T = TypeVar("T")


def _is_traced(*values: object) -> bool:
    return any(isinstance(value, CASADI_TYPES) for value in values)


def all_of(*flags: Flag) -> Flag:
    both: Tree = ca.logic_and if _is_traced(*flags) else np.logical_and
    return reduce(both, flags) if flags else True


def any_of(*flags: Flag) -> Flag:
    either: Tree = ca.logic_or if _is_traced(*flags) else np.logical_or
    return reduce(either, flags) if flags else False


def not_(flag: Flag) -> Flag:
    return ca.logic_not(flag) if _is_traced(flag) else np.logical_not(cast(bool, flag))


@overload
def select(condition: Flag, chosen: Scalar, otherwise: Scalar) -> Expr: ...
@overload
def select(condition: Flag, chosen: T, otherwise: T) -> T: ...
def select(condition: Flag, chosen: object, otherwise: object) -> object:
    """Return `chosen if condition else otherwise`, of values or whole records.

    Both sides are computed, but a NaN on the other side does no harm. To skip work, use `tracing.when`.
    """

    def pick(a: ArrayLike, b: ArrayLike) -> object:
        if _is_traced(condition, a, b):
            return ca.if_else(condition, a, b)
        return np.where(np.asarray(condition), a, b)[()]  # the index turns an array of no dimension into a number

    return mapped(pick, chosen, otherwise)


def between(x: Scalar, lowest: Scalar, highest: Scalar) -> Flag:
    """Test lowest <= x <= highest, which like every comparison is false for NaN."""
    return all_of(x >= lowest, x <= highest)


def as_number(flags: Flag) -> Vector:
    """Return 1 where a flag holds and 0 elsewhere, for counting or weighing."""
    return cast(Vector, flags)


def any_entry(flags: Flag) -> Flag:
    return ca.sum1(flags) > 0


def first_entry(flags: Flag) -> Flag:
    """Clear all but the first entry that holds."""
    return all_of(flags, ca.cumsum(flags) == 1)


def count_reached(thresholds: Vector, x: Scalar) -> Scalar:
    return ca.sum1(x >= thresholds)


def column_of(table: Matrix, index: Scalar) -> Vector:
    """Look up a table's column by its index, which counts from 0."""
    chosen = ca.repmat(index == ca.DM(range(table.size2())).T, table.size1(), 1)
    return ca.sum2(ca.if_else(chosen, table, 0))
