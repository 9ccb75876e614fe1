"""Numerical building blocks as scalar code, with no pivoting or branches: factorisations and a compensated sum."""

from collections import Counter
from math import isqrt

import casadi as ca

from casmhe.graph.expressions import LARGEST, LowerTriangle, Matrix, Scalar, Vector
from casmhe.graph.settings import Tolerance

TINY = 1e-150  # turns a rotation of two zeros into none, and its square is still a number
# Of the largest entry: far above the round-off that a singular matrix leaves in its last columns.
MIN_PIVOT = Tolerance(1e-12, 1e-5)
SIGNS = {ca.OP_ADD: (1, 1), ca.OP_SUB: (1, -1), ca.OP_NEG: (-1,)}  # of each operand


def inverse_root(matrix: LowerTriangle) -> LowerTriangle:
    """Return the lower triangular W with W' W = inverse(matrix), from a positive definite matrix's lower triangle."""
    n = matrix.size1()
    pivots, upper, _ = ca.ldl(ca.densify(ca.tril2symm(ca.tril(matrix))), False)
    return ca.diag(1 / ca.sqrt(pivots)) @ solve_lower(upper.T + ca.SX.eye(n), ca.SX.eye(n))


def convex_root(matrix: Matrix) -> Matrix:
    """Return an L with L L' = matrix, to whose diagonal a little is added unless it is positive semidefinite.

    This is Gill and Murray's Cholesky factor, but it takes a negative pivot as zero. Empty columns are left out.
    """
    used = sorted(set(matrix.sparsity().row()))
    rest, columns = ca.densify(matrix[used, used]), []
    largest = ca.mmax(ca.fabs(rest)) + TINY
    for j in range(len(used)):
        below = rest[1:, 0]
        pivot = ca.fmax(rest[0, 0], ca.mmax(ca.vertcat(0, below**2)) / largest) + MIN_PIVOT() * largest
        columns.append(ca.vertcat(ca.SX(j, 1), pivot, below) / ca.sqrt(pivot))
        rest = rest[1:, 1:] - below @ below.T / pivot
    return ca.SX.eye(matrix.size1())[:, used] @ ca.hcat(columns)


def scaled_convex_root(hessian: Matrix, scale: Vector) -> Matrix:
    """Return a B for which B' B is the convex part of `hessian`, judged with each variable in units of its `scale`."""
    return convex_root(ca.diag(scale) @ hessian @ ca.diag(scale)).T @ ca.diag(1 / scale)


def solve_lower(lower: LowerTriangle, right: Matrix) -> Matrix:
    """Solve lower x = right by forward substitution."""
    rows: list[Matrix] = []
    for i in range(lower.size1()):
        known = lower[i, :i] @ ca.vcat(rows) if i else 0 * right[i, :]
        rows.append((right[i, :] - known) / lower[i, i])
    return ca.sparsify(ca.vcat(rows))


def givens_rotation(kept: Matrix, cleared: Matrix, index: int) -> tuple[Matrix, Matrix]:
    """Rotate two rows, or two columns, so that the second is zero at `index`. A structural zero costs nothing."""
    if not ca.SX(cleared[index]).nnz():
        return kept, cleared
    a, b = kept[index] + TINY, cleared[index]
    scale = 1 / ca.sqrt(a * a + b * b)
    cos, sin = a * scale, b * scale
    rest = cos * cleared - sin * kept
    rest[index] = ca.SX(1, 1)
    return cos * kept + sin * cleared, rest


def triangular_root(wide: Matrix) -> LowerTriangle:
    """Return the lower triangular L with L L' = wide wide', by Givens rotations that skip structural zeros."""
    n = wide.size1()
    columns = ca.horzsplit(ca.sparsify(wide))
    for i in range(n):
        # From the right, so that columns which are already triangular stay so.
        for j in range(len(columns) - 1, i, -1):
            columns[i], columns[j] = givens_rotation(columns[i], columns[j], i)
    return ca.project(ca.hcat(columns[:n]), ca.Sparsity.lower(n))


def lower_entries(symmetric: Matrix) -> Vector:
    """Return the lower triangle as a plain column, which is how each member of a batch keeps its covariance."""
    lower = ca.Sparsity.lower(symmetric.size1())
    return ca.sparsity_cast(ca.project(symmetric, lower), ca.Sparsity.dense(lower.nnz(), 1))


def symmetric_of(entries: Vector) -> Matrix:
    """Invert `lower_entries`."""
    return ca.tril2symm(ca.sparsity_cast(entries, ca.Sparsity.lower(isqrt(2 * entries.numel()))))


def compensated_sum(new: Scalar, old: Scalar, carry: Scalar) -> tuple[Scalar, Scalar]:
    """Return `new` plus the `carry` that earlier steps lost to round-off, and what this step loses. All are SX.

    Unless `new` is `old` plus other terms, it is no running sum, and is returned as it is.
    """
    counts: Counter[int] = Counter()
    terms: dict[int, ca.SX] = {}

    def gather(part: ca.SX, sign: int) -> None:
        if part.op() in SIGNS:
            for i, its_sign in enumerate(SIGNS[part.op()]):
                gather(part.dep(i), sign * its_sign)
        else:
            terms[hash(part)] = part
            counts[hash(part)] += sign

    gather(new, 1)
    if counts.pop(hash(old), 0) != 1:
        return new, 0
    step = sum((count * terms[key] for key, count in counts.items() if count), carry)
    total = old + step
    # The minimum changes nothing, but keeps CasADi from cancelling the very terms whose round-off is wanted.
    return total, step - (ca.fmin(total, LARGEST) - old)
