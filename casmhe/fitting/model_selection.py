"""The nonlinear part of the fit: time constants and activation temperatures, and which parts the cell needs."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from casmhe.cell.parameters import TYPICAL_OHMIC_K, TYPICAL_PAIR_K
from casmhe.fitting.regression import Regression
from casmhe.graph.expressions import Array
from casmhe.tuning import Priors

Values = dict[str, float]  # the nonlinear ones, by name


@dataclass(frozen=True)
class Range:
    """A value's bounds, and the typical value that it is drawn to: being e times off costs `penalty_v` of error."""

    low: float
    typical: float
    high: float
    penalty_v: float = 0.0005


# At the usual row per second, a pair under 2 s cannot be told from R0, and would take its place.
PAIR_TAUS_S = {
    1: [Range(2, 30, 1000)],
    2: [Range(2, 10, 60), Range(30, 150, 1000)],
    3: [Range(2, 3, 15), Range(10, 30, 100), Range(80, 200, 1000)],
}
HYSTERESIS_RATE = Range(8, 25, 60)
# Held firmly: left free, the pairs trade extreme values, which fail between the fitted temperatures.
OHMIC_K, PAIR_K = Range(200, TYPICAL_OHMIC_K, 6000, penalty_v=0.005), Range(500, TYPICAL_PAIR_K, 9000, penalty_v=0.005)


def _ranges(pairs: int, hysteresis: bool, temperature: bool) -> dict[str, Range]:
    ranges = {f"r{i}_s": tau for i, tau in enumerate(PAIR_TAUS_S[pairs], 1)}
    if temperature:
        ranges |= {"r0_k": OHMIC_K} | {f"r{i + 1}_k": PAIR_K for i in range(pairs)}
    return ranges | ({"rate": HYSTERESIS_RATE} if hysteresis else {})


def select_model(regression: Regression, *, pairs: int | None, hysteresis: bool | None, temperature: bool) -> Values:
    """Start with every part that is allowed, and drop those that the data does not support."""
    priors = regression.priors
    count = pairs or 3
    ranges = _ranges(count, hysteresis is not False, temperature)
    values = {name: bounds.typical for name, bounds in ranges.items()}
    for _ in range(2):
        _weigh_outliers(regression, values)
        values, error = _tune(regression, ranges, values)
    if hysteresis is None:
        candidate, candidate_error = _tune(regression, _ranges(count, False, temperature), values)
        if _about_as_good(candidate_error, error, priors):
            values, error = candidate, min(error, candidate_error)
    while pairs is None and count > 1:
        candidate, candidate_error = _tune(regression, _ranges(count - 1, "rate" in values, temperature), {})
        if not _about_as_good(candidate_error, error, priors):
            break
        count, values = count - 1, candidate
    _weigh_outliers(regression, values)
    return _tune(regression, _ranges(count, "rate" in values, temperature), values)[0]


def _about_as_good(error_v: float, best_v: float, priors: Priors) -> bool:
    return error_v - best_v < max(priors.worthwhile_share * best_v, priors.worthwhile_v)


def _weigh_outliers(regression: Regression, values: Values) -> None:
    """Set Huber weights, so that the knee at empty and stray readings do not steer the fit."""
    size = np.abs(regression.solve(values)[1])
    threshold = max(4 * float(np.median(size)), 0.005)
    regression.trust = threshold / np.maximum(size, threshold)


def _tune(regression: Regression, ranges: dict[str, Range], start: Values) -> tuple[Values, float]:
    low, typical, high = np.log([[r.low, r.typical, r.high] for r in ranges.values()]).T
    penalty_v = np.array([r.penalty_v for r in ranges.values()])

    def named(x: Array) -> Values:
        return dict(zip(ranges, np.exp(x).tolist(), strict=True))

    def residuals(x: Array) -> Array:
        return np.append(regression.solve(named(x))[2], penalty_v * (x - typical))

    first = np.clip(np.log([start.get(name, r.typical) for name, r in ranges.items()]), low + 1e-3, high - 1e-3)
    result = least_squares(residuals, first, bounds=(low, high), diff_step=1e-5, ftol=3e-3, gtol=None, max_nfev=10)
    return named(result.x), float(np.linalg.norm(result.fun[: len(regression.weight)]))  # without the penalties
