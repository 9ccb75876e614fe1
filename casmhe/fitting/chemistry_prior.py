"""A chemistry's prior, laid over the logs: where on its OCV they lie, and what the regression should expect.

A first fit knows nothing of the chemistry's OCV. Its curve is then slid and stretched along that OCV, and each such
*window* is as likely as the two agree, given how far makes differ and how well the first fit knows its own curve.
"""

from dataclasses import dataclass, replace

import numpy as np

from casmhe.cell.chemistries import Chemistry
from casmhe.cell.chemistries.makes import SOC, usual_ocv_prior
from casmhe.cell.elements.rc_pair import Pair
from casmhe.cell.elements.resistor import Resistor
from casmhe.fitting.bsplines import OCV, WIDTH
from casmhe.fitting.curve_priors import Expected, rough_covariance_v2
from casmhe.fitting.model_selection import Structure, weigh_outliers
from casmhe.fitting.regression import Regression, leading_curve
from casmhe.fitting.search import Elements
from casmhe.graph.expressions import Array
from casmhe.tuning import Priors

POINTS = 16  # of the first fit's OCV
HIGHEST_SOC, LOWEST_SOC = 1.25, -0.04  # on the chemistry's scale, that the logs may reach
TOPS, BOTTOMS, NARROWEST = 130, 65, 0.03  # the grid of windows


@dataclass(frozen=True, eq=False)
class Windows:
    """Each row is one way to lay the logs on the chemistry's scale:  its SOC = full - stretch * (1 - the logs' SOC)."""

    full: Array
    stretch: Array
    log_likelihood: Array
    misfit: Array  # the mean square of the two OCVs' difference, in standard deviations

    def chemistry_soc(self, soc: float) -> Array:
        """Return where a SOC of the logs lies on the chemistry's scale."""
        return np.asarray(self.full - self.stretch * (1 - soc))

    def logs_soc(self, soc: float) -> Array:
        """Return where a SOC of the chemistry lies on the logs' scale."""
        return np.asarray(1 - (self.full - soc) / self.stretch)


def first_expectation(chemistry: Chemistry | None, priors: Priors) -> Expected:
    width_v = usual_ocv_prior(chemistry).half_width_v if chemistry else None
    return Expected(
        error_v=priors.parameter_penalty_v,
        drop_v=priors.typical_drop_v,
        half_width_v=None if width_v is None else np.interp(WIDTH.sites, SOC, width_v),
    )


def learn_sizes(regression: Regression, structure: Structure) -> Elements:
    """Make the first fit, at typical time constants. From now on, expect its size of error and its whole drop."""
    priors, typical = regression.priors, structure.search().typical
    weigh_outliers(regression, typical)
    mean_square_v2 = (regression.weight * regression.calm * regression.trust) @ regression.solve(typical).errors_v ** 2
    error_v = np.sqrt((mean_square_v2 + priors.hidden_error_v**2) / regression.independent_rows)
    regression.expect(replace(regression.expected, error_v=float(error_v)))

    first, middle = regression.fitted(typical), np.quantile(regression.soc, [0.3, 0.5, 0.7])
    resistances = [each for each in first.values() if isinstance(each, Resistor | Pair)]
    drop_v = regression.capacity_ah * sum(float(leading_curve(each)(middle).mean()) for each in resistances)
    regression.expect(replace(regression.expected, drop_v=drop_v))
    return typical


def windows_on(chemistry: Chemistry, regression: Regression, elements: Elements) -> Windows:
    priors, prior, rows = regression.priors, usual_ocv_prior(chemistry), []
    soc = np.linspace(regression.soc.min(), regression.soc.max(), POINTS)
    ocv_v, root_v = (
        leading_curve(regression.fitted(elements)["ocv"])(soc),
        regression.covariance_roots(elements, soc)["ocv"],
    )
    own_v2 = root_v @ root_v.T + rough_covariance_v2(soc, ocv_v, priors)
    for top in np.linspace(LOWEST_SOC + 2 * NARROWEST, HIGHEST_SOC, TOPS):
        bottoms = np.linspace(LOWEST_SOC, top - NARROWEST, BOTTOMS)
        mean_v, covariance_v2 = prior.at(np.linspace(bottoms, top, POINTS, axis=1))
        roots = np.linalg.cholesky(covariance_v2 + own_v2)
        squares = np.sum(np.linalg.solve(roots, (ocv_v - mean_v)[..., None]) ** 2, axis=(1, 2))
        # Student's t, since a make may be unlike any on file.
        costs = (POINTS + priors.makes_freedom) / 2 * np.log1p(squares / priors.makes_freedom)
        costs += np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1) - np.log(np.ptp(bottoms))
        stretch = (top - bottoms) / np.ptp(soc)
        rows.append([top + stretch * (1 - soc[-1]), stretch, -costs, squares / POINTS])
    return Windows(*np.concatenate(rows, axis=1))


def expect_ocv(regression: Regression, chemistry: Chemistry, windows: Windows) -> bool:
    """Expect the chemistry's OCV in the likeliest window, of logs whose scale is known. Tell whether any fits."""
    priors = regression.priors
    ends = np.array([windows.chemistry_soc(1) - 1, windows.chemistry_soc(0)]) / priors.window_soc
    best = np.argmax(windows.log_likelihood - np.sum(ends**2, axis=0) / 2)
    if windows.misfit[best] > priors.unlike_stds**2:
        return False
    soc = windows.full[best] - windows.stretch[best] * (1 - OCV.sites)
    regression.expect(replace(regression.expected, ocv=usual_ocv_prior(chemistry).at(soc)))
    return True
