"""The unscented Kalman filter (Julier and Uhlmann, 2004), in square-root form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import casadi as ca

from casmhe.errors import InputError, check_number
from casmhe.graph.batching import for_each
from casmhe.graph.expressions import LowerTriangle, Matrix, Vector, linearised, zeros
from casmhe.graph.linalg import triangular_root
from casmhe.graph.tracing import kernel
from casmhe.mhe.arrival import Prior, measurement_update
from casmhe.mhe.ekf import KalmanFilter
from casmhe.mhe.method import Filter
from casmhe.mhe.regression import SIGMA_DISTANCE
from casmhe.mhe.system import Forecast, Free, Interval, Observation, PerInput, PerOutput, PerVariable, Reading, System


def ukf(
    *,
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float | None = None,
    free: Free = "health",
    priors: Mapping[str, float] | None = None,
    hypotheses: bool = False,
    screen: bool = True,
    innovations: bool = False,
) -> "Ukf":
    """Make a joint unscented Kalman filter, as a baseline. It has no window, and takes no constraints.

    With n unknowns, its sigma points lie alpha sqrt(n + kappa) standard deviations from the mean.

    Args:
        alpha: A factor on that distance. Default 1.0.
        beta: The extra weight of the middle point in a covariance; at least alpha squared. Default 2.0.
        kappa: More than -n. Default None, for 3 - n.
        free: What is estimated beside the states; see `ekf`. Default 'health'.
        priors: Changes to the tuning, such as {'capacity': 0.2}; docs/tuning.md has the names. Default None.
        hypotheses: Whether it is checked as `robust` is. Default False, for one Gaussian.
        screen: Whether readings are judged; see `standard`. Default True.
        innovations: Whether results gain the innovations and the log-likelihood; see `standard`. Default False.
    """
    alpha, beta = check_number("alpha", alpha, required=True), check_number("beta", beta, required=True)
    if not (alpha > 0 and alpha**2 <= beta):
        raise InputError("ukf needs a positive alpha, and a beta of at least its square")
    return Ukf(
        alpha=alpha,
        beta=beta,
        kappa=None if kappa is None else check_number("kappa", kappa, required=True),
        free=free,
        priors=priors,
        hypotheses=bool(hypotheses),
        screen=screen,
        innovations=innovations,
    )


@dataclass(frozen=True, kw_only=True)
class Ukf(Filter):
    name: str = "ukf"
    alpha: float
    beta: float
    kappa: float | None

    def updater(self, system: System) -> "UnscentedFilter":
        return UnscentedFilter(system, self)


class UnscentedFilter(KalmanFilter):
    """The model may have no value beyond its bounds, so for a sigma point there it goes on as a straight line."""

    def __init__(self, system: System, method: Ukf) -> None:
        super().__init__(system)
        n = len(self.dynamics.variables)
        if method.kappa is not None and n + method.kappa <= 0:
            raise InputError(f"kappa is {method.kappa:g}; with {n} unknowns, give more than {-n}")
        self._distance = method.alpha * (SIGMA_DISTANCE if method.kappa is None else math.sqrt(n + method.kappa))
        self._middle_weight = method.beta - method.alpha**2

    def posterior(self, prior: Prior, observation: Observation) -> tuple[Prior, Forecast]:
        constants, interval, reading = self.dynamics.constants, observation.entry.interval, observation.entry.reading
        moved = for_each(kernel(self._advanced, constants), self._sigma_points(prior.mean, prior.root), interval)
        mean, root = self._mean_and_root(moved)
        root = triangular_root(ca.horzcat(root, kernel(self.kalman.noise_root, constants)(prior.mean, interval)))

        points = self._sigma_points(mean, root)
        y, output_root = self._mean_and_root(for_each(kernel(self._measured, constants), points, reading.u))
        whitened = for_each(kernel(self._whitened, constants), ca.horzcat(reading.y - y, output_root), reading)
        step, root = measurement_update(self._mean_and_root(points)[1], whitened[:, 1:], whitened[:, 0])
        posterior = replace(prior, mean=self.kalman.within_bounds(mean + step, root), root=root)
        return posterior, Forecast(mean=y, covariance=output_root @ output_root.T)

    def _sigma_points(self, mean: PerVariable, root: LowerTriangle) -> Matrix:
        offsets = ca.horzcat(zeros(mean.numel()), self._distance * root, -self._distance * root)
        return ca.densify(offsets) + ca.repmat(mean, 1, offsets.size2())

    def _mean_and_root(self, points: Matrix) -> tuple[Vector, Matrix]:
        """Weigh the points about the middle one. That is the usual sum, but with no negative weight in the root."""
        weight = 1 / (2 * self._distance**2)
        offsets = points[:, 1:] - ca.repmat(points[:, 0], 1, points.size2() - 1)
        shift = weight * ca.sum2(offsets)
        return points[:, 0] + shift, ca.horzcat(math.sqrt(weight) * offsets, math.sqrt(self._middle_weight) * shift)

    def _advanced(self, x: PerVariable, interval: Interval) -> PerVariable:
        inside = self.dynamics.clipped(x)
        return self.dynamics.advance(inside, interval) + (x - inside)

    def _measured(self, x: PerVariable, u: PerInput) -> PerOutput:
        inside = self.dynamics.clipped(x)
        y, slope = linearised(lambda x: self.dynamics.measure(x, u), inside)
        return y + slope @ ca.sparsify(x - inside)

    def _whitened(self, errors: PerOutput, reading: Reading) -> PerOutput:
        return self.dynamics.whitened(reading.weight * errors, reading.weight > 0)
