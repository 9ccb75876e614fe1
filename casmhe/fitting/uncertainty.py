"""The uncertainty of a fit: the noise levels from its residuals, and the OCV's error by cross-validation."""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import nnls

from casmhe.cell.curves import Spline
from casmhe.cell.parameters import Noise
from casmhe.fitting.regression import Regression
from casmhe.fitting.regression_rows import RegressionRows
from casmhe.fitting.search import Elements
from casmhe.graph.expressions import Array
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
        slow.append(np.column_stack([lasting, count])[rows.kept])
    weight, (lasting, count) = np.concatenate([rows.weight for rows in logs]), np.vstack(slow).T
    voltage_v, load_share, step_share = _fit_levels(np.vstack(fast), weight, priors)
    (slow_v,) = _fit_levels(np.column_stack([lasting, np.ones_like(lasting)]), weight, priors)
    slow_v = np.sqrt(max(slow_v**2 - voltage_v**2 / np.median(count), 0))  # some white noise survives averaging too
    levels = {"voltage_v": max(voltage_v, priors.least_noise_v), "load_share": load_share, "step_share": step_share}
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
    points = KNOTS, std_v, PchipInterpolator(KNOTS, std_v)(KNOTS, 1)
    return Spline(*(tuple(float(f"{x:.4g}") for x in column) for column in points))


def _rms_near(knot: float, soc: Array, errors_v: Array, weight: Array, priors: Priors) -> float:
    distance = np.abs(soc - knot) / priors.held_out_soc
    nearness = np.exp(-((distance - distance.min()) ** 2) / 2)
    return float(np.sqrt(np.average(errors_v**2, weights=weight * nearness)))
