"""Find the potential of a graphite anode within a cell's OCV, by its three plateaus and the steps between them.

Below the middle plateau the cathode's potential is taken as straight, so every feature there is the anode's. Above it,
the anode has one more step, and all else is the cathode's.
"""

import numpy as np

from casmhe.cell.chemistries import chemistry_named
from casmhe.cell.curves import Curve, Spline, spline_through
from casmhe.graph.expressions import Array

FIRST_PLATEAU_V, MIDDLE_PLATEAU_V, STEP_V = 0.226, 0.13, 0.04
FIRST_PLATEAU_SOC, MIDDLE_PLATEAU_SOC = 0.26, 0.42  # the highest place of the first, and where the middle one begins
KNEE_SLOPE_V = 0.5  # per SOC: an OCV that is so much steeper than further up is on its knee
STEP_SOC, STEP_STD_SOC = 0.66, 0.06  # the last step's usual place, and how far it may be from that
STEP_WIDTHS_SOC = (0.04, 0.07, 0.1)  # a load, or a mean of makes, blurs it
NEAR_STEP_SOC, ROUGH_V = 0.16, 0.0004  # so near it, a cathode's potential is a cubic, to within so much


def anode_of(chemistry: str | None, ocv_v: Curve) -> Spline | None:
    """Return the anode's potential over the cell's SOC; or None, unless it is of graphite."""
    if not (chemistry and chemistry_named(chemistry).has_graphite):
        return None
    soc = np.array(ocv_v.soc) if isinstance(ocv_v, Spline) and len(ocv_v.soc) > 20 else np.linspace(0, 1, 41)
    plateaus = np.array([_first_plateau_soc(ocv_v), MIDDLE_PLATEAU_SOC])
    low_v, high_v = ocv_v(plateaus) + np.array([FIRST_PLATEAU_V, MIDDLE_PLATEAU_V])
    cathode_v = high_v - max(high_v - low_v, 0) * (MIDDLE_PLATEAU_SOC - soc) / np.ptp(plateaus)
    anode_v = np.where(soc < MIDDLE_PLATEAU_SOC, cathode_v - ocv_v(soc), MIDDLE_PLATEAU_V) - _last_step_v(ocv_v, soc)
    return spline_through(soc, np.maximum.accumulate(anode_v[::-1])[::-1])


def _first_plateau_soc(ocv_v: Curve) -> float:
    """Return where the OCV is first at its flattest above the knee; or else where the knee ends."""
    soc = np.linspace(0, MIDDLE_PLATEAU_SOC, 85)
    slope_v = np.gradient(ocv_v(soc), soc)
    off_knee = (slope_v < slope_v[len(soc) // 2 :].mean() + KNEE_SLOPE_V) & (soc > soc[slope_v.argmax()])
    flattest = off_knee & (np.diff(slope_v, append=-np.inf) > 0) & (soc < FIRST_PLATEAU_SOC)
    return min(float(soc[np.argmax(flattest if flattest.any() else off_knee)]), FIRST_PLATEAU_SOC)


def _last_step_v(ocv_v: Curve, soc: Array) -> Array:
    """Return the mean of the steps at all places and widths, each as likely as it leaves the cathode smooth."""
    stds, widths = (each.ravel() for each in np.meshgrid(np.linspace(-2.5, 2.5, 61), STEP_WIDTHS_SOC))

    def steps_v(at: Array) -> Array:
        return np.asarray(STEP_V * (1 + np.tanh((at[:, None] - STEP_SOC - STEP_STD_SOC * stds) / widths)) / 2)

    near = STEP_SOC + NEAR_STEP_SOC * np.linspace(-1, 1, 33)
    misfit_v2 = np.polyfit(near, ocv_v(near)[:, None] - steps_v(near), 3, full=True)[1] / len(near)
    costs = misfit_v2 / ROUGH_V**2 + stds**2
    chances = np.exp((costs.min() - costs) / 2)
    return np.asarray(steps_v(soc) @ chances / chances.sum())
