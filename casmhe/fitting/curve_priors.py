"""What the regression assumes of each curve: its B-splines, its least value, and how smooth and how usual it is.

Positive coefficients make a positive curve, and rising ones a rising curve. Penalties are in volts of error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casmhe.cell.curves import Spline
from casmhe.cell.elements.base import Element
from casmhe.cell.elements.history import Shapes
from casmhe.fitting.bsplines import CURVE, OCV, WIDTH
from casmhe.graph.expressions import Array
from casmhe.tuning import Priors

# The OCV's unknowns are its first value and its slopes, so that "rising" is a bound.
_FROM_SLOPES = np.tril(np.tile(np.r_[1, np.diff(OCV.sites)], (OCV.size, 1)))


@dataclass(frozen=True, kw_only=True, eq=False)
class CurvePrior:
    shapes: Shapes
    scale: float = 1.0  # a shape's coefficient is its unknown times this
    value_of: Callable[[Array], Spline | float]  # from those coefficients
    penalties: Array  # a row for each, on the unknowns
    targets: Array
    least: Array


def flat(soc: Array) -> Array:
    """Return the one shape of a parameter that does not depend on the SOC."""
    return np.ones((len(soc), 1))


@dataclass(frozen=True, kw_only=True, eq=False)
class Expected:
    """What a cell is likely to be, before the regression has weighed its rows."""

    error_v: float  # of the rows' mean, which is worth one standard deviation of any prior
    drop_v: float  # across all the resistances, at 1C
    half_width_v: Array | None = None  # at the sites of WIDTH
    ocv: tuple[Array, Array] | None = None  # its mean and covariance, at the sites of OCV


def ocv_prior(soc: Array, voltage_v: Array, expected: Expected, priors: Priors) -> CurvePrior:
    """Keep the OCV smooth, and like its chemistry's. Without one, it goes on past the rows at their usual slope."""
    slopes, widths = np.eye(OCV.size)[1:], np.diff(OCV.sites)
    curvature = priors.curvature_penalty * np.diff(slopes, axis=0) * widths[1:, None]
    if expected.ocv:
        mean_v, covariance_v2 = expected.ocv
        root_v = np.linalg.cholesky(covariance_v2 + rough_covariance_v2(OCV.sites, mean_v, priors))
        whitening = expected.error_v * np.linalg.inv(root_v)
        usual, usual_v = whitening @ _FROM_SLOPES, whitening @ mean_v
        curvature_v = curvature @ np.linalg.solve(_FROM_SLOPES, mean_v)
    else:
        middle = soc > np.percentile(soc, priors.knee_percentile)
        usual_slope_v = max(np.polyfit(soc[middle], voltage_v[middle], 1)[0], priors.least_usual_slope_v)
        is_seen = (OCV.sites[1:] > soc.min()) & (OCV.sites[:-1] < soc.max())
        usual = priors.unseen_slope_penalty * slopes[~is_seen]
        usual_v, curvature_v = usual.sum(axis=1) * usual_slope_v, np.zeros(len(curvature))
    return CurvePrior(
        shapes=_ocv_shapes,
        value_of=lambda coefficients: OCV.spline(_FROM_SLOPES @ coefficients),
        penalties=np.vstack([curvature, usual]),
        targets=np.r_[curvature_v, usual_v],
        least=np.full(OCV.size, priors.least_slope_v),
    )


def rough_covariance_v2(soc: Array, ocv_v: Array, priors: Priors) -> Array:
    """Return how far each point of a cell's OCV may lie from any blend of its chemistry's makes."""
    return np.diag(priors.rough_ocv_v**2 + (priors.rough_ocv_soc * np.gradient(ocv_v, soc)) ** 2)


def _ocv_shapes(soc: Array) -> Array:
    return np.asarray(OCV(soc) @ _FROM_SLOPES)


def resistance_prior(
    capacity_ah: float, typical_v: Array, step_penalty: float, error_v: float, priors: Priors
) -> CurvePrior:
    """Draw a resistance, whose unknowns are volts at 1C, to the typical one."""
    distance = np.diag(error_v / (priors.resistance_spread * typical_v * np.sqrt(CURVE.size)))
    return CurvePrior(
        shapes=CURVE,
        scale=1 / capacity_ah,
        value_of=CURVE.spline,
        penalties=np.vstack([step_penalty * np.diff(np.eye(CURVE.size), axis=0), distance]),
        targets=np.r_[np.zeros(CURVE.size - 1), distance @ typical_v],
        least=np.full(CURVE.size, priors.least_drop_v),
    )


def hysteresis_prior(expected: Expected, priors: Priors) -> CurvePrior:
    typical_v = np.zeros(WIDTH.size) if expected.half_width_v is None else expected.half_width_v
    spread_v = np.where(typical_v > priors.assumed_width_v, priors.width_spread * typical_v, priors.width_spread_v)
    distance = np.diag(expected.error_v / (spread_v * np.sqrt(WIDTH.size)))
    return CurvePrior(
        shapes=WIDTH,
        value_of=WIDTH.spline,
        penalties=np.vstack([priors.width_step_penalty * np.diff(np.eye(WIDTH.size), axis=0), distance]),
        targets=np.r_[np.zeros(WIDTH.size - 1), distance @ typical_v],
        least=np.zeros(WIDTH.size),
    )


def declared_prior(element: Element, priors: Priors) -> CurvePrior:
    """Take the prior of any other element's first parameter from its declaration."""
    name, declared = next(iter(element.parameters.items()))
    value, (lower, upper) = getattr(element, name), declared.bounds
    typical = value(CURVE.sites) if declared.curve else np.array([value])
    scale, eye = float(np.abs(typical).mean()) or 1.0, np.eye(len(typical))
    weight = priors.parameter_penalty_v / max(declared.spread, 1e-4)
    penalties = weight * np.vstack([np.diff(eye, axis=0), eye])

    def value_of(coefficients: Array) -> Spline | float:
        bounded = np.clip(coefficients, lower, upper)
        return CURVE.spline(bounded) if declared.curve else float(bounded[0])

    return CurvePrior(
        shapes=CURVE if declared.curve else flat,
        scale=scale,
        value_of=value_of,
        penalties=penalties,
        targets=penalties @ typical / scale,
        least=np.full(len(typical), max(lower / scale, -1e3)),
    )
