"""Score an estimator against the truth over runs: its error, and whether its covariance owns up to that.

NEES and NIS are the squared error of the estimate and of its forecast, each normalised by the covariance that the
estimator states (Bar-Shalom, Li and Kirubarajan, 2001). Here both are per degree of freedom, so 1 is honest.
"""

from dataclasses import dataclass

import numpy as np

from casmhe.graph.expressions import Array, Indices

CONFIDENCE = 0.95
SINGULAR = 1e-9  # an eigenvalue of a correlation below this is a direction that the model rules out


@dataclass(frozen=True)
class ChiSquare:
    """Normalised squares and their degrees of freedom at each row, summed over runs."""

    squares: Array
    freedom: Array

    def __add__(self, other: "ChiSquare") -> "ChiSquare":
        return ChiSquare(self.squares + other.squares, self.freedom + other.freedom)

    def by_row(self) -> tuple[Array, Array, Array]:
        """Return the mean at each row, and its limits."""
        return _ratio(self.squares, self.freedom), *_limits(self.freedom)

    def over(self, rows: Indices, *, independent: bool) -> tuple[float, float, float]:
        """Return the mean over some rows, and its limits. Rows that are not `independent` count as one."""
        total, counted = self.freedom[rows].sum(), max(np.count_nonzero(self.freedom[rows]), 1)
        low, high = _limits(total if independent else total / counted)
        return float(_ratio(self.squares[rows].sum(), total)), float(low), float(high)


def normalised_errors(errors: Array, stds: Array, correlations: Array) -> ChiSquare:
    """Return the NEES of one run. An entry with a NaN in its error or its std does not count."""
    counts = np.isfinite(scaled := errors / stds)
    correlations = np.where(counts[:, :, None] & counts[:, None, :], np.nan_to_num(correlations), 0)
    values, vectors = np.linalg.eigh(correlations)
    along = np.einsum("rij,ri->rj", vectors, np.where(counts, scaled, 0))
    return ChiSquare(
        np.sum(along**2 / np.where(values > SINGULAR, values, np.inf), axis=1), np.sum(values > SINGULAR, axis=1)
    )


def _ratio(squares: Array, freedom: Array) -> Array:
    return np.asarray(squares / np.where(freedom > 0, freedom, np.nan))


def _limits(freedom: Array) -> tuple[Array, Array]:
    from scipy.stats import chi2

    low, high = chi2.interval(CONFIDENCE, np.where(freedom > 0, freedom, np.nan))
    return _ratio(low, freedom), _ratio(high, freedom)
