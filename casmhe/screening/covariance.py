"""Carry an estimate's whole covariance to the next row, as variances and a correlation."""

import casadi as ca

from casmhe.graph.expressions import Flag, LowerTriangle, Matrix, Vector, linearised, nonzeros
from casmhe.graph.linalg import correlation_of, covariance_of, product
from casmhe.graph.logic import all_of, any_of, select
from casmhe.graph.tracing import matrix_code
from casmhe.mhe.arrival import FLOOR
from casmhe.mhe.system import Belief, Dynamics, FirstGuess, Interval, PerVariable


def propagated(
    dynamics: Dynamics, first_guess: FirstGuess, last: Belief, correlation: LowerTriangle, interval: Interval
) -> tuple[PerVariable, LowerTriangle]:
    """Take the Kalman filter's time update."""
    _, slope = linearised(lambda x: dynamics.advance(x, interval), last.mean)
    noise_root, floor = dynamics.noise_root(last.mean, interval), (FLOOR * first_guess.std) ** 2
    return matrix_code(_time_update, loops=dynamics.is_large)(last.variance, correlation, slope, noise_root, floor)


def _time_update(
    variance: Vector, correlation: LowerTriangle, slope: Matrix, noise_root: LowerTriangle, floor: Vector
) -> tuple[Vector, LowerTriangle]:
    covariance = (
        product(slope, covariance_of(variance, correlation)) @ slope.T + noise_root @ noise_root.T + ca.diag(floor)
    )
    return ca.fabs(ca.diag(covariance)), correlation_of(covariance)


def restarted_correlation(first_guess: FirstGuess, correlation: LowerTriangle, reset: Flag) -> LowerTriangle:
    """Variables that are `reset` have the first guess's correlation among themselves, and none with the others."""
    pattern = correlation.sparsity()
    one, other = (reset[indices] for indices in pattern.get_triplet())  # type: ignore[index, attr-defined]
    first = 0 if first_guess.correlation is None else nonzeros(ca.project(first_guess.correlation, pattern))
    entries = select(any_of(one, other), select(all_of(one, other), first, 0), nonzeros(correlation))
    return ca.sparsity_cast(ca.densify(entries), pattern)
