"""The nonlinear part of the fit: time constants and activation temperatures, and which parts the cell needs."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from casmhe.battery.fitting.regression import Regression

log = logging.getLogger("casmhe")
G = dict(prior=5e-4, worth=1.04, ratehi=60.0, dhi=3000.0, r3hi=1000.0, eprior=1.0)
WORTHWHILE = 1.04  # a part stays if the error would grow by this factor without it


@dataclass(frozen=True)
class Range:
    """A value's bounds, and the typical value that it is drawn to where the data says little."""

    low: float
    typical: float
    high: float


PAIR_TAUS_S = {
    1: [Range(1, 30, 1000)],
    2: [Range(0.5, 10, 60), Range(30, 150, 1000)],
    3: [Range(0.5, 3, 15), Range(10, 30, 100), Range(80, 200, 1000)],
}
DIFFUSION = {"depletion": Range(0.002, 0.03, 0.2), "depletion_s": Range(100, 500, 3000)}  # SOC at 1C; seconds
HYSTERESIS = {"rate": Range(5, 20, 60)}
OHMIC_K, LAGGING_K = Range(200, 1700, 6000), Range(500, 3800, 9000)


@dataclass(frozen=True)
class Structure:
    pairs: int
    diffusion: bool
    hysteresis: bool
    temperature: bool

    def ranges(self) -> dict[str, Range]:
        ranges = {f"r{i}_s": tau for i, tau in enumerate(PAIR_TAUS_S[self.pairs], 1)}
        ranges |= (DIFFUSION if self.diffusion else {}) | (HYSTERESIS if self.hysteresis else {})
        if self.temperature:
            ranges |= {"r0_k": OHMIC_K} | {name[:-2] + "_k": LAGGING_K for name in ranges if name.endswith("_s")}
        return ranges


def choose(
    regression: Regression, *, pairs: int | None, diffusion: bool | None, hysteresis: bool | None, temperature: bool
) -> dict[str, float]:
    """Start with every part that is allowed, and drop those that the data does not support."""
    from dataclasses import replace

    best = Structure(pairs or 3, diffusion is not False, hysteresis is not False, temperature)
    shape = {name: r.typical for name, r in best.ranges().items()}
    _distrust_outliers(regression, shape)
    shape, _ = _tune(regression, best, shape)
    _distrust_outliers(regression, shape)
    shape, error = _tune(regression, best, shape)
    for part in (
        ["hysteresis"] * (hysteresis is None) + ["pairs"] * 2 * (pairs is None) + ["diffusion"] * (diffusion is None)
    ):
        if part == "pairs":
            simpler, start = (
                replace(best, pairs=best.pairs - 1),
                {k: v for k, v in shape.items() if k[0] != "r" or k == "rate"},
            )
        else:
            simpler, start = replace(best, **{part: False}), shape
        candidate, its_error = _tune(regression, simpler, start)
        if its_error < G["worth"] * error:
            best, shape, error = simpler, candidate, min(error, its_error)
    _distrust_outliers(regression, shape)
    return _tune(regression, best, shape)[0]


def _distrust_outliers(regression: Regression, shape: dict[str, float]) -> None:
    """Huber weights, so that the knee at empty and stray readings do not steer the fit."""
    size = np.abs(regression.solve(shape)[1])
    threshold = max(4 * np.median(size), 0.005)
    regression.trust = threshold / np.maximum(size, threshold)


def _tune(regression: Regression, structure: Structure, start: dict[str, float]) -> tuple[dict[str, float], float]:
    ranges = structure.ranges()
    low, typical, high = np.log([[r.low, r.typical, r.high] for r in ranges.values()]).T

    def shape(x: np.ndarray) -> dict[str, float]:
        return dict(zip(ranges, np.exp(x).tolist(), strict=True))

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.append(
            regression.solve(shape(x))[2],
            G["prior"] * (x - typical) * [G["eprior"] if k.endswith("_k") else 1 for k in ranges],
        )

    first = np.clip(np.log([start.get(name, r.typical) for name, r in ranges.items()]), low + 1e-3, high - 1e-3)
    result = least_squares(residuals, first, bounds=(low, high), diff_step=1e-5, ftol=3e-3, gtol=None, max_nfev=10)
    return shape(result.x), float(np.linalg.norm(result.fun))
