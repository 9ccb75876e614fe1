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


def ocv_prior(soc: Array, voltage_v: Array, priors: Priors) -> CurvePrior:
    """Keep the OCV smooth, and beyond the rows' SOC at their usual slope."""
    middle = soc > np.percentile(soc, priors.knee_percentile)
    usual_slope_v = max(np.polyfit(soc[middle], voltage_v[middle], 1)[0], priors.least_usual_slope_v)
    slopes, is_seen = np.eye(OCV.size)[1:], (OCV.sites[1:] > soc.min()) & (OCV.sites[:-1] < soc.max())
    unseen = priors.unseen_slope_penalty * slopes[~is_seen]
    curvature = priors.curvature_penalty * np.diff(slopes, axis=0) * np.diff(OCV.sites)[1:, None]
    return CurvePrior(
        shapes=lambda soc: OCV(soc) @ _FROM_SLOPES,
        value_of=lambda coefficients: OCV.spline(_FROM_SLOPES @ coefficients),
        penalties=np.vstack([curvature, unseen]),
        targets=np.r_[np.zeros(len(curvature)), unseen.sum(axis=1) * usual_slope_v],
        least=np.full(OCV.size, priors.least_slope_v),
    )


def resistance_prior(capacity_ah: float, peak_c_rate: float, step_penalty: float, priors: Priors) -> CurvePrior:
    """Draw a resistance, whose unknowns are volts at 1C, to the typical one."""
    # A slow log cannot tell resistance from hysteresis, which is by far the likelier cause of a gap in it.
    distance, eye = priors.distance_penalty / np.clip(peak_c_rate, priors.slowest_c_rate, 1) ** 2, np.eye(CURVE.size)
    return CurvePrior(
        shapes=CURVE,
        scale=1 / capacity_ah,
        value_of=CURVE.spline,
        penalties=np.vstack([step_penalty * np.diff(eye, axis=0), distance * eye]),
        targets=np.r_[np.zeros(CURVE.size - 1), np.full(CURVE.size, distance * priors.typical_drop_v)],
        least=np.full(CURVE.size, priors.least_drop_v),
    )


def hysteresis_prior(priors: Priors) -> CurvePrior:
    eye = np.eye(WIDTH.size)
    penalties = np.vstack([priors.width_step_penalty * np.diff(eye, axis=0), priors.distance_penalty * eye])
    targets, least = np.zeros(len(penalties)), np.zeros(WIDTH.size)
    return CurvePrior(shapes=WIDTH, value_of=WIDTH.spline, penalties=penalties, targets=targets, least=least)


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
