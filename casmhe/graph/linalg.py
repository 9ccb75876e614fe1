"""Small dense factorisations as scalar code, without pivoting or branches."""

import casadi as ca

from casmhe.graph.expressions import LowerTriangle, Matrix

TINY = 1e-150  # turns a rotation of two zeros into none, and its square is still a number


def inverse_root(matrix: LowerTriangle) -> LowerTriangle:
    """The lower triangular W with W' W = inverse(matrix), from the lower triangle of a positive definite matrix."""
    n = matrix.size1()
    pivots, upper, _ = ca.ldl(ca.densify(ca.tril2symm(ca.tril(matrix))), False)
    return ca.diag(1 / ca.sqrt(pivots)) @ solve_lower(upper.T + ca.SX.eye(n), ca.SX.eye(n))


def solve_lower(lower: LowerTriangle, right: Matrix) -> Matrix:
    """Forward substitution."""
    rows: list[Matrix] = []
    for i in range(lower.size1()):
        known = lower[i, :i] @ ca.vcat(rows) if i else 0 * right[i, :]
        rows.append((right[i, :] - known) / lower[i, i])
    return ca.sparsify(ca.vcat(rows))


def triangular_root(wide: Matrix) -> LowerTriangle:
    """The lower triangular L with L L' = wide wide', by Givens rotations that skip structural zeros."""
    n = wide.size1()
    columns = ca.horzsplit(ca.sparsify(wide))
    for i in range(n):
        # From the right, so that columns which are already triangular stay so.
        for j in range(len(columns) - 1, i, -1):
            if columns[j].has_nz(i, 0):
                a, b = columns[i][i] + TINY, columns[j][i]
                scale = 1 / ca.sqrt(a * a + b * b)
                cos, sin = a * scale, b * scale
                columns[i], columns[j] = cos * columns[i] + sin * columns[j], cos * columns[j] - sin * columns[i]
                columns[j][i] = ca.SX(1, 1)
    return ca.project(ca.hcat(columns[:n]), ca.Sparsity.lower(n))
