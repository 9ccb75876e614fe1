"""Maximise a likelihood of Gaussian innovations and a Gaussian prior, within bounds, by Fisher's scoring."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from casmhe.graph.expressions import Array

SINGULAR = 1e-10  # added to the prior's variances, so that it has an inverse
MOST_STEPS, HALVINGS = 60, 12
LONGEST_STEP = 0.5  # in the prior's stds, or of the way so far; a misfit would send a noise level up without end
SETTLED = 0.02  # of a standard deviation: no further step follows a shorter one
FIRST_PROBE = 1e-6  # of the prior's standard deviation, for a finite difference
PROBE = 0.003  # and then of the latest estimate's, with the other unknowns held
CURVATURE_PROBE = 0.2  # likewise, for the Hessian at the end


@dataclass(frozen=True)
class Innovations:
    values: Array
    stds: Array
    log_likelihood: float


@dataclass(frozen=True)
class Likeliest:
    x: Array
    covariance: Array
    log_likelihood: float
    settled: bool


class Scoring:
    """A search over `x`, which is measured from the prior's mean in its standard deviations."""

    def __init__(
        self, evaluate: Callable[[Array], Innovations], correlation: Array, lower: Array, upper: Array
    ) -> None:
        self._evaluate, self._lower, self._upper = evaluate, lower, upper
        self._whiten = np.linalg.inv(np.linalg.cholesky(correlation + SINGULAR * np.eye(len(correlation))))

    def run(self) -> Likeliest:
        from scipy.optimize import lsq_linear

        x, settled = np.zeros(len(self._lower)), False
        here, probes = self._evaluate(x), np.full(len(x), FIRST_PROBE)
        for _ in range(MOST_STEPS):
            longest = LONGEST_STEP * np.fmax(1, np.abs(x))
            gradient, root = self._gradient_and_root(x, here, probes)
            probes = PROBE / np.linalg.norm(root, axis=0)
            lowest, highest = np.clip([self._lower - x, self._upper - x], -longest, longest)
            room = lowest, np.fmax(highest, np.nextafter(lowest, np.inf))  # the solver refuses bounds that meet
            step = lsq_linear(root, -np.linalg.solve(root.T, gradient), room, method="bvls").x
            if settled := bool(np.linalg.norm(root @ step) < SETTLED):
                break
            for share in 0.5 ** np.arange(HALVINGS):
                if self._cost(x + share * step, trial := self._evaluate(x + share * step)) < self._cost(x, here):
                    x, here = x + share * step, trial
                    break
            else:
                settled = bool(np.linalg.norm(root @ step) < 1)  # what is left is within the estimate's own doubt
                break
        return Likeliest(x, self._covariance(x, root), here.log_likelihood, settled)

    def _cost(self, x: Array, innovations: Innovations) -> float:
        return float(np.sum((self._whiten @ x) ** 2) / 2 - innovations.log_likelihood)

    def _gradient_and_root(self, x: Array, here: Innovations, probes: Array) -> tuple[Array, Array]:
        """Return the cost's gradient, and a triangular root of its expected Hessian."""
        scores, slopes = [], []
        for change in np.diag(np.where(x + probes > self._upper, -probes, probes)):
            there, size = self._evaluate(x + change), change.sum()
            scores.append((there.log_likelihood - here.log_likelihood) / size)
            slopes.append(
                np.r_[(there.values - here.values) / here.stds, np.sqrt(2) * np.log(there.stds / here.stds)] / size
            )
        root = np.linalg.qr(np.vstack([np.nan_to_num(np.transpose(slopes)), self._whiten]), mode="r")
        return self._whiten.T @ (self._whiten @ x) - np.nan_to_num(scores), np.asarray(root)

    def _covariance(self, x: Array, root: Array) -> Array:
        """Correct the expected Hessian, which takes a row's outputs as independent, by the cost's own curvature."""

        def second_difference(direction: Array) -> float:
            ends = x + CURVATURE_PROBE * direction, x - CURVATURE_PROBE * direction
            return (sum(self._cost(end, self._evaluate(end)) for end in ends) - 2 * middle) / CURVATURE_PROBE**2

        spread = np.linalg.inv(root).astype(float)
        middle, hessian = self._cost(x, self._evaluate(x)), np.zeros_like(spread)
        along = [second_difference(column) for column in spread.T]
        for i, j in combinations_with_replacement(range(len(x)), 2):
            mixed = (second_difference(spread[:, i] + spread[:, j]) - along[i] - along[j]) / 2 if i != j else along[i]
            hessian[i, j] = hessian[j, i] = mixed
        with suppress(np.linalg.LinAlgError):  # on a bound it need be no minimum, and the expected one stands
            if np.isfinite(hessian).all():
                spread = spread @ np.linalg.inv(np.linalg.cholesky(hessian)).T
        return spread @ spread.T
