"""The nonlinear part of the fit: time constants and activation temperatures, and which parts the cell needs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from casmhe.cell.parameters import TYPICAL_OHMIC_K, TYPICAL_PAIR_K
from casmhe.fitting.regression import Regression
from casmhe.graph.expressions import Array

WORTHWHILE, WORTHWHILE_V = 0.04, 0.0002  # a part stays if the error would grow by both of these without it


@dataclass(frozen=True)
class Range:
    """A value's bounds, and the typical value that it is drawn to: being e times off costs `pull_v` of error."""

    low: float
    typical: float
    high: float
    pull_v: float = 0.0005


# At the usual row per second, a pair under 2 s cannot be told from R0, and would take its place.
PAIR_TAUS_S = {
    1: [Range(2, 30, 1000)],
    2: [Range(2, 10, 60), Range(30, 150, 1000)],
    3: [Range(2, 3, 15), Range(10, 30, 100), Range(80, 200, 1000)],
}
HYSTERESIS_RATE = Range(8, 25, 60)
# Held firmly: left free, the pairs trade extreme values, which fail between the fitted temperatures.
OHMIC_K, PAIR_K = Range(200, TYPICAL_OHMIC_K, 6000, pull_v=0.005), Range(500, TYPICAL_PAIR_K, 9000, pull_v=0.005)


@dataclass(frozen=True)
class Structure:
    pairs: int
    hysteresis: bool
    temperature: bool

    def ranges(self) -> dict[str, Range]:
        ranges = {f"r{i}_s": tau for i, tau in enumerate(PAIR_TAUS_S[self.pairs], 1)}
        if self.temperature:
            ranges |= {"r0_k": OHMIC_K} | {f"r{i + 1}_k": PAIR_K for i in range(self.pairs)}
        return ranges | ({"rate": HYSTERESIS_RATE} if self.hysteresis else {})


def choose(
    regression: Regression, *, pairs: int | None, hysteresis: bool | None, temperature: bool
) -> dict[str, float]:
    """Start with every part that is allowed, and drop those that the data does not support."""
    best = Structure(pairs or 3, hysteresis is not False, temperature)
    shape = {name: bounds.typical for name, bounds in best.ranges().items()}
    for _ in range(2):
        _distrust_outliers(regression, shape)
        shape, error = _tune(regression, best, shape)
    if hysteresis is None:
        simpler = replace(best, hysteresis=False)
        candidate, its_error = _tune(regression, simpler, shape)
        if _about_as_good(its_error, error):
            best, shape, error = simpler, candidate, min(error, its_error)
    while pairs is None and best.pairs > 1:
        simpler = replace(best, pairs=best.pairs - 1)
        candidate, its_error = _tune(regression, simpler, {})
        if not _about_as_good(its_error, error):
            break
        best, shape = simpler, candidate
    _distrust_outliers(regression, shape)
    return _tune(regression, best, shape)[0]


def _about_as_good(error_v: float, best_v: float) -> bool:
    return error_v - best_v < max(WORTHWHILE * best_v, WORTHWHILE_V)


def _distrust_outliers(regression: Regression, shape: dict[str, float]) -> None:
    """Huber weights, so that the knee at empty and stray readings do not steer the fit."""
    size = np.abs(regression.solve(shape)[1])
    threshold = max(4 * float(np.median(size)), 0.005)
    regression.trust = threshold / np.maximum(size, threshold)


def _tune(regression: Regression, structure: Structure, start: dict[str, float]) -> tuple[dict[str, float], float]:
    ranges = structure.ranges()
    low, typical, high = np.log([[r.low, r.typical, r.high] for r in ranges.values()]).T
    pull_v = np.array([r.pull_v for r in ranges.values()])

    def shape(x: Array) -> dict[str, float]:
        return dict(zip(ranges, np.exp(x).tolist(), strict=True))

    def residuals(x: Array) -> Array:
        return np.append(regression.solve(shape(x))[2], pull_v * (x - typical))

    first = np.clip(np.log([start.get(name, r.typical) for name, r in ranges.items()]), low + 1e-3, high - 1e-3)
    result = least_squares(residuals, first, bounds=(low, high), diff_step=1e-5, ftol=3e-3, gtol=None, max_nfev=10)
    return shape(result.x), float(np.linalg.norm(result.fun[: len(regression.weight)]))  # without the penalties
