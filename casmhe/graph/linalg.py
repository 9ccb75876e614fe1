"""Numerical building blocks with no pivoting or branches: factorisations and a compensated sum.

All are scalar code. `cholesky` and `triangular_root` also take MX, and then keep their matrices as loops.
"""

from collections import Counter
from math import isqrt

import casadi as ca
import numpy as np

from casmhe.graph.expressions import LARGEST, Flag, LowerTriangle, Mask, Matrix, Scalar, Sparsity, Vector, nonzeros
from casmhe.graph.logic import as_number, select
from casmhe.graph.settings import Tolerance

TINY = 1e-150  # turns a rotation of two zeros into none, and its square is still a number
# Of the largest entry: far above the round-off that a singular matrix leaves in its last columns.
MIN_PIVOT = Tolerance(1e-12, 1e-5)
SIGNIFICANT = 1e-3  # of the rest of its row, for an entry on the diagonal of a root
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
    return ca.vcat(rows) if isinstance(rows[0], ca.MX) else ca.sparsify(ca.vcat(rows))


def solve_upper(upper: Matrix, right: Matrix) -> Matrix:
    return solve_lower(upper[::-1, ::-1], right[::-1, :])[::-1, :]


def product(sparse: Matrix, full: Matrix) -> Matrix:
    """Return sparse @ full. As loops, CasADi is several times as fast with the sparse factor on the right."""
    return (ca.densify(full).T @ sparse.T).T if isinstance(full, ca.MX) else sparse @ full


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
    if isinstance(wide, ca.MX):
        return _reflected(wide)
    n = wide.size1()
    columns = ca.horzsplit(ca.sparsify(wide))
    for i in range(n):
        # From the right, so that columns which are already triangular stay so.
        for j in range(len(columns) - 1, i, -1):
            columns[i], columns[j] = givens_rotation(columns[i], columns[j], i)
    return ca.project(ca.hcat(columns[:n]), ca.Sparsity.lower(n))


def noisy_root(root: Matrix, noise_root: Matrix) -> LowerTriangle:
    """Return the lower triangular root of root root' + noise_root noise_root'.

    Each row has many entries to clear, so one of Householder's reflections takes half the work of Givens' rotations.
    """
    wide = ca.horzcat(root, noise_root)
    if isinstance(wide, ca.MX):
        return _reflected(wide)
    n, wide, columns = wide.size1(), ca.sparsify(wide), []
    for i in range(n):
        first, rest = wide[:, 0], wide[:, 1:]
        if rest[0, :].nnz():
            pivot, row = first[0] + TINY, rest[0, :]
            norm = ca.sqrt(pivot**2 + ca.sumsqr(row))
            below = (first[1:, 0] * pivot + rest[1:, :] @ row.T) / norm
            along = (below + select(pivot < 0, -1, 1) * first[1:, 0]) / (norm + ca.fabs(pivot))
            first, rest = ca.vertcat(norm, below), rest - ca.vertcat(0, along) @ row
        columns.append(ca.vertcat(ca.SX(i, 1), first))
        wide = ca.sparsify(rest[1:, :])
    return ca.project(ca.hcat(columns), ca.Sparsity.lower(n))


def _reflected(wide: Matrix) -> LowerTriangle:
    """Triangularise by Householder's reflections, each of which is two loops over the whole matrix."""
    n, wide = wide.size1(), ca.densify(wide)
    for i in range(n):
        row = wide[i, i:].T
        first = row[0] + select(row[0] < 0, -1, 1) * ca.norm_2(row)
        mirror = ca.vertcat(ca.DM.zeros(i), first, row[1:, 0])
        wide = ca.rank1(wide, -2 / (ca.sumsqr(mirror) + TINY**2), wide @ mirror, mirror)
    return ca.project(wide[:, :n], ca.Sparsity.lower(n))


def cholesky(covariance: Matrix) -> LowerTriangle:
    """Return a root of a covariance, of which the lower triangle is read. It may be singular, or a little indefinite.

    Each variance is raised by the share MIN_PIVOT, so only a variance of 0 leaves a 0 on the root's diagonal.
    """
    filled = np.tril(mask_of(covariance))
    for j, column in enumerate(filled.T):
        filled[j:, j:] |= np.tril(np.outer(column[j:], column[j:]))
    variance = ca.densify(ca.fabs(ca.diag(covariance)))
    rest, columns = ca.project(covariance + ca.diag(MIN_PIVOT() * variance), pattern_of(filled)), []
    inverse = select(variance > 0, 1 / ((1 + MIN_PIVOT()) * variance), 0)
    for j in range(variance.numel()):
        below = ca.vertcat(ca.DM(j + 1, 1), rest[j + 1 :, j])
        # No correlation is above 1, which holds the pivot up where round-off has taken it to 0 or below.
        pivot = ca.fmax(ca.fmax(rest[j, j], MIN_PIVOT() * variance[j]), ca.mmax(below**2 * inverse))
        below *= select(pivot > 0, 1 / ca.sqrt(pivot), 0)
        columns.append(ca.vertcat(ca.DM(j, 1), ca.sqrt(pivot), below[j + 1 :, 0]))
        rest = ca.rank1(rest, -1, ca.densify(below), ca.densify(below))
    return ca.project(ca.hcat(columns), pattern_of(filled))


def widened_root(root: LowerTriangle, variance: Vector) -> Matrix:
    """Return a root of root root' + diag(variance). It is diagonal if `root` is, and otherwise twice as wide."""
    if is_diagonal(root):
        return ca.diag(ca.sqrt(ca.diag(root) ** 2 + variance))
    return ca.horzcat(root, ca.diag(ca.sqrt(variance)))


def correlation_of(covariance: Matrix) -> LowerTriangle:
    variance = ca.fabs(ca.diag(covariance))
    inverse_std = ca.diag(select(variance > 0, 1 / ca.sqrt(variance), 0))
    return ca.project(inverse_std @ ca.tril(covariance) @ inverse_std, ca.Sparsity.lower(variance.numel()))


def covariance_of(variance: Vector, correlation: LowerTriangle) -> Matrix:
    """Invert `correlation_of`. The diagonal of `correlation` is not read, so zeros stand for none."""
    std, below = ca.diag(ca.sqrt(variance)), ca.tril(correlation, False)
    below = std @ below @ std
    return below + below.T + ca.diag(variance)


def projected(slope: Matrix, variance: Vector, correlation: LowerTriangle) -> Matrix:
    """Return slope covariance slope', without working out the whole covariance."""
    scaled = slope @ ca.diag(ca.sqrt(variance))
    below = scaled @ ca.tril(correlation, False) @ scaled.T
    return ca.densify(below + below.T + scaled @ scaled.T)


def among(covariance: Matrix, chosen: Flag) -> LowerTriangle:
    """Return a covariance whose variables, but for the `chosen` ones, are independent and have a variance of 1."""
    kept = ca.diag(as_number(chosen))
    return ca.tril(kept @ covariance @ kept + ca.diag(1 - as_number(chosen)))


def solve_significant(lower: LowerTriangle, right: Vector) -> Vector:
    """Solve lower x = right, but leave at 0 each entry that its row all but ignores, which could be any size."""
    entries: list[Scalar] = []
    for i in range(lower.size1()):
        rest = right[i] - lower[i, :i] @ ca.vcat(entries) if i else right[i]
        counts = lower[i, i] > SIGNIFICANT * ca.norm_2(lower[i, :i])
        entries.append(ca.densify(select(counts, rest / lower[i, i], 0)))
    return ca.vcat(entries)


def mask_of(matrix: Matrix) -> Mask:
    """Return which entries can be other than zero."""
    return np.array(ca.DM.ones(matrix.sparsity()), dtype=bool).reshape(matrix.shape)


def pattern_of(mask: Mask) -> Sparsity:
    return ca.Sparsity.triplet(*mask.shape, *(indices.tolist() for indices in np.nonzero(mask)))


def is_diagonal(matrix: Matrix) -> bool:
    return matrix.sparsity().is_subset(ca.Sparsity.diag(matrix.size1()))


def reach_of(links: Mask) -> Mask:
    """Return which variables (the columns) bear on which (the rows), by any number of these direct links."""
    reach = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reach = reach @ reach
    return reach


def lower_entries(symmetric: Matrix) -> Vector:
    """Return the lower triangle as a plain column, which is how each member of a batch keeps its covariance."""
    return nonzeros(ca.project(symmetric, ca.Sparsity.lower(symmetric.size1())))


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
