"""The Kalman filter's measurement update, in covariance form and for one scalar reading.

The smoother of `kalman_smoother`, the cells' delta filters and the pulse resistance all use it. Two filters cannot, and
rotate a square root with `linalg.givens_rotation` instead: `mhe.arrival.Kalman` and `information_filter` say why.
"""

import casadi as ca

from casmhe.graph.expressions import Matrix, Scalar, Vector
from casmhe.graph.logic import select
from casmhe.graph.records import record


@record
class KalmanUpdate:
    cross_covariance: Vector  # of the state and the reading
    innovation_variance: Scalar
    gain: Vector  # the mean moves by this times the innovation
    covariance: Matrix


def kalman_update(covariance: Matrix, jac: Vector, noise_variance: Scalar, weight: Scalar) -> KalmanUpdate:
    """Take in a reading of `jac` times the state. `weight` scales the gain: 0 ignores it, and 1 trusts it fully."""
    cross = ca.densify(covariance @ jac)
    variance = ca.fabs(ca.dot(jac, cross)) + noise_variance  # round-off may take the first term just below 0
    # The maximum changes nothing, but keeps CasADi from repeating the select for each entry of the covariance.
    gain = ca.fmax(select(weight > 0, weight / variance, 0), 0) * cross
    after = covariance - gain @ cross.T
    return KalmanUpdate(cross_covariance=cross, innovation_variance=variance, gain=gain, covariance=after)
