"""The uncertainty of a fit: the noise levels from its residuals, and the OCV's error by cross-validation."""

import numpy as np
from scipy.optimize import nnls

from casmhe.cell.chemistries.makes import SOC
from casmhe.cell.curves import Spline, spline_through
from casmhe.cell.elements.hysteresis import Hysteresis
from casmhe.cell.elements.rc_pair import Pair
from casmhe.cell.elements.resistor import Resistor
from casmhe.cell.parameters import Noise
from casmhe.cell.variations import Variation, principal_directions
from casmhe.fitting.regression import Regression, leading_curve
from casmhe.fitting.regression_rows import RegressionRows
from casmhe.fitting.search import Elements
from casmhe.graph.expressions import Array
from casmhe.graph.linalg import TINY
from casmhe.tuning import Priors

FOLDS = 8
KNOTS = np.array([0, 0.03, 0.07, 0.12, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 1])


def fit_noise(logs: list[RegressionRows], models: list[dict[str, Array]], priors: Priors) -> Noise:
    fast, slow = [], []
    for rows, model in zip(logs, models, strict=True):
        error, current_a = rows.log["voltage_v"] - model["voltage_v"], rows.log["current_a"]
        lasting, count = _running_mean(error, np.cumsum(rows.dt_s), priors)
        ohmic_v, step_v = model["r0_ohm"] * current_a, model["r0_ohm"] * np.diff(current_a, prepend=current_a[0])
        fast.append(np.column_stack([error - lasting, np.ones_like(error), ohmic_v, step_v])[rows.kept])
        pairs_v, knee_soc = model["rest_v"] - model["voltage_v"] - ohmic_v, np.maximum(priors.knee_soc - rows.soc, 0)
        slow.append(np.column_stack([count, lasting, np.ones_like(error), knee_soc, pairs_v])[rows.kept])
    weight, count, lasting = np.concatenate([rows.weight for rows in logs]), *np.hsplit(np.vstack(slow), [1])
    voltage_v, load_share, step_share = _fit_levels(np.vstack(fast), weight, priors)
    slow_v, _ = _fit_levels(lasting[:, :-1], weight, priors)  # the knee's errors are no measure of those above it
    *_, relaxation_share = _fit_levels(lasting, weight, priors)
    slow_v = np.sqrt(max(slow_v**2 - voltage_v**2 / np.median(count), 0))  # some white noise survives averaging too
    levels = {"voltage_v": max(voltage_v, priors.least_noise_v), "load_share": load_share, "step_share": step_share}
    levels["relaxation_share"] = relaxation_share
    levels["slow_v"] = np.hypot(slow_v, priors.day_to_day_v)
    return Noise(**{name: float(f"{level:.3g}") for name, level in levels.items()})


def _running_mean(values: Array, time_s: Array, priors: Priors) -> tuple[Array, Array]:
    known = np.isfinite(values)
    first, last = (np.searchsorted(time_s, time_s + side * priors.lasting_error_s / 2) for side in (-1, 1))
    total, count = (np.r_[0, np.cumsum(x)] for x in (np.where(known, values, 0), known))
    inside = np.maximum(count[last] - count[first], 1)
    return (total[last] - total[first]) / inside, inside


def _fit_levels(table: Array, weight: Array, priors: Priors) -> Array:
    """Fit levels l such that the first column has the variance sum((l * other columns)^2), by reweighting."""
    squares, regressors = table[:, 0] ** 2, table[:, 1:] ** 2
    variance = np.full(len(squares), np.average(squares, weights=weight) + 1e-10)
    for _ in range(8):
        scale = np.sqrt(weight) / variance
        shares = nnls(regressors * scale[:, None], np.minimum(squares, 16 * variance) * scale)[0]
        variance = regressors @ shares + (priors.least_noise_v / 2) ** 2
    return np.asarray(np.sqrt(shares))


def ocv_std_v(regression: Regression, logs: list[RegressionRows], elements: Elements) -> Spline:
    """Return the RMS, near each SOC, of the held-out bins' mean errors. Calm rows count most, as in the fit."""
    priors = regression.priors
    bins = [np.floor(rows.soc[rows.kept] / priors.held_out_soc) for rows in logs]
    # Each log leaves out another range of SOC, so that the others may stand in for it.
    fold = np.concatenate([(log_bins + 3 * i) % FOLDS for i, log_bins in enumerate(bins)])
    errors_v = regression.held_out_errors_v(elements, fold)

    # A piece ends where the SOC leaves its range, so that a charge and a discharge do not cancel.
    piece = np.cumsum(np.concatenate([np.diff(log_bins, prepend=np.inf) != 0 for log_bins in bins])) - 1
    weight = regression.weight * regression.calm * regression.trust
    total = np.bincount(piece, weight).astype(float)
    soc, mean_v = (np.bincount(piece, weight * values) / total for values in (regression.soc, errors_v))

    std_v = np.hypot([_rms_near(knot, soc, mean_v, total, priors) for knot in KNOTS], priors.least_noise_v)
    return spline_through(KNOTS, std_v, digits=4)


def _rms_near(knot: float, soc: Array, errors_v: Array, weight: Array, priors: Priors) -> float:
    distance = np.abs(soc - knot) / priors.held_out_soc
    nearness = np.exp(-((distance - distance.min()) ** 2) / 2)
    return float(np.sqrt(np.average(errors_v**2, weights=weight * nearness)))


def fit_variations(regression: Regression, elements: Elements) -> tuple[Variation, ...]:
    """Return what the logs left open, such as how a steady load's drop divides among the resistances.

    These are the fit's largest uncertainties, in volts at 1C, of the OCV and of the other curves' sizes.
    """
    priors, fitted = regression.priors, regression.fitted(elements)
    roots, middle = regression.covariance_roots(elements, SOC), (SOC >= 0.25) & (SOC <= 0.9)
    places = [place for place in roots if isinstance(fitted[place], Resistor | Pair | Hysteresis)]
    sizes = np.array([max(leading_curve(fitted[place])(SOC[middle]).mean(), TINY) for place in places])
    shares = np.array([roots[place][middle].mean(axis=0) for place in places]) / sizes[:, None]
    shares /= np.maximum(np.linalg.norm(shares, axis=1, keepdims=True) / priors.widest_share, 1)
    sizes_v = sizes * [1 if place == "hysteresis" else regression.capacity_ah for place in places]
    # Where the OCV is steep, its error hardly moves the SOC.
    ocv_weights = np.sqrt(np.gradient(SOC)) / np.maximum(np.gradient(leading_curve(fitted["ocv"])(SOC), SOC), 1)
    directions, effects_v = principal_directions(np.vstack([roots["ocv"], shares]), np.r_[ocv_weights, sizes_v])

    def variation(direction: Array) -> Variation:
        by_place = dict(zip(places, direction[len(SOC) :].round(3).tolist(), strict=True))
        r0, hysteresis = by_place.pop("r0"), by_place.pop("hysteresis", 0.0)
        ocv_v = spline_through(SOC, direction[: len(SOC)].round(5), digits=4)
        return Variation(ocv_v=ocv_v, r0=r0, pairs=tuple(by_place.values()), hysteresis=hysteresis)

    return tuple(map(variation, directions[effects_v > priors.least_variation_v][: int(priors.most_variations)]))
