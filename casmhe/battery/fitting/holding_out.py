"""How well the OCV is known at each SOC, by the errors on rows that the fit did not see."""

from collections.abc import Mapping

import numpy as np
from scipy.interpolate import PchipInterpolator

from casmhe.battery.curves import Spline
from casmhe.battery.fitting.regression import Regression
from casmhe.battery.fitting.rows import Rows
from casmhe.graph.expressions import Array

FOLDS = 8
STRETCH_SOC = 0.04  # left out in one piece, since a row's neighbours share its error
KNOTS = np.array([0, 0.03, 0.07, 0.12, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 1])
LEAST_V = 0.001


def ocv_std_v(regression: Regression, logs: list[Rows], shape: Mapping[str, float]) -> Spline:
    """The RMS, near each SOC, of the mean errors of the stretches. Calm rows count most, as they do in the fit."""
    stretches = [np.floor(rows.soc[rows.kept] / STRETCH_SOC) for rows in logs]
    # Each log leaves out another range of SOC, so that the others may stand in for it.
    fold = np.concatenate([(stretch + 3 * i) % FOLDS for i, stretch in enumerate(stretches)])
    errors_v = regression.held_out_errors_v(shape, fold)

    # A stretch ends where the SOC leaves its range, so that a charge and a discharge do not cancel.
    piece = np.cumsum(np.concatenate([np.diff(stretch, prepend=np.inf) != 0 for stretch in stretches])) - 1
    weight = regression.weight * regression.calm * regression.trust
    total = np.bincount(piece, weight).astype(float)
    soc, mean_v = (np.bincount(piece, weight * values) / total for values in (regression.soc, errors_v))

    std_v = np.hypot([_rms_near(knot, soc, mean_v, total) for knot in KNOTS], LEAST_V)
    points = KNOTS, std_v, PchipInterpolator(KNOTS, std_v)(KNOTS, 1)
    return Spline(*(tuple(float(f"{x:.4g}") for x in column) for column in points))


def _rms_near(knot: float, soc: Array, errors_v: Array, weight: Array) -> float:
    distance = np.abs(soc - knot) / STRETCH_SOC
    nearness = np.exp(-((distance - distance.min()) ** 2) / 2)
    return float(np.sqrt(np.average(errors_v**2, weights=weight * nearness)))
