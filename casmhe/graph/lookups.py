"""Tables in scalar code, which cannot index. The interpreter visits every entry; `shortcuts` lets the C index them."""

import casadi as ca

from casmhe.graph.expressions import Matrix, Scalar, Vector


def count_reached(thresholds: Vector, x: Scalar) -> Scalar:
    """How many of the `thresholds` are at or below `x`."""
    return ca.sum1(x >= thresholds)


def column_of(table: Matrix, index: Scalar) -> Vector:
    """The index counts from 0."""
    chosen = ca.repmat(index == ca.DM(range(table.size2())).T, table.size1(), 1)
    return ca.sum2(ca.if_else(chosen, table, 0))
