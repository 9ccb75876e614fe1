"""The nonlinear part of the fit: time constants, activations and the like, and which elements the cell needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from casmhe.cell.chemistries import Chemistry
from casmhe.cell.curves import Polynomial
from casmhe.cell.elements.base import Element, changed, offers
from casmhe.cell.elements.gassing import Gassing
from casmhe.cell.elements.hysteresis import TYPICAL_RATE, Hysteresis
from casmhe.cell.elements.ocv import Ocv
from casmhe.cell.elements.rc_pair import FITTED_TAUS_S, TYPICAL_PAIR_K, Pair
from casmhe.cell.elements.resistor import TYPICAL_OHMIC_K, Resistor
from casmhe.fitting.regression import Regression
from casmhe.fitting.search import Elements, Search, Unknown, unknowns_of
from casmhe.graph.expressions import Array
from casmhe.tuning import Priors

UNFITTED = Polynomial((1.0,))  # stands in for a curve until the regression has found it


@dataclass(frozen=True, kw_only=True)
class Structure:
    pairs: int
    hysteresis: bool
    temperature: bool
    further: Sequence[Element]
    optional: Sequence[Element] = ()  # the last of those, which stay only if the data supports them

    def with_elements_of(self, chemistry: Chemistry | None) -> "Structure":
        """Add a chemistry's own elements. Its gassing is optional, since a charger may never have gone so far."""
        own = [
            each if self.temperature else _without_activation(each)
            for each in (chemistry.elements if chemistry else ())
        ]
        return replace(
            self, further=[*self.further, *own], optional=[each for each in own if isinstance(each, Gassing)]
        )

    def search(self) -> Search:
        """Return the elements at their typical values, with the parameters that the regression cannot find."""
        ohmic_k, pair_k = (TYPICAL_OHMIC_K, TYPICAL_PAIR_K) if self.temperature else (0.0, 0.0)
        elements: Elements = {"ocv": Ocv(ocv_v=UNFITTED), "r0": Resistor(r0_ohm=UNFITTED, activation_k=ohmic_k)}
        unknowns: list[Unknown] = []
        for i, (lower, typical, upper) in enumerate(FITTED_TAUS_S[self.pairs], 1):
            elements[f"r{i}"] = pair = Pair(r_ohm=UNFITTED, tau_s=typical, activation_k=pair_k)
            unknowns += [replace(tau, lower=lower, upper=upper) for tau in unknowns_of(f"r{i}", pair, ["tau_s"])]
        for place in (f"r{i}" for i in range(1 + self.pairs) if self.temperature):
            unknowns += unknowns_of(place, elements[place], ["activation_k"])
        if self.hysteresis:
            elements["hysteresis"] = Hysteresis(half_width_v=UNFITTED, rate=TYPICAL_RATE, law="play")
            unknowns += unknowns_of("hysteresis", elements["hysteresis"], ["rate"])
        for i, element in enumerate(self.further):
            elements[f"further {i}"], names = element, list(element.parameters)
            unknowns += unknowns_of(f"further {i}", element, names[1:] if offers(element, "regressor") else names)
        return Search(elements, unknowns)


def _without_activation(element: Element) -> Element:
    return changed(element, activation_k=0.0) if "activation_k" in element.parameters else element


def select_model(regression: Regression, whole: Structure, *, fewest_pairs: int, needs_hysteresis: bool) -> Elements:
    """Start with every element that is allowed, and drop those of ours that the data does not support."""
    priors, kept, found = regression.priors, whole, whole.search().typical
    for _ in range(2):
        weigh_outliers(regression, found)
        found, error = _tune(regression, kept, found)
    if kept.hysteresis and not needs_hysteresis:
        candidate, candidate_error = _tune(regression, simpler := replace(kept, hysteresis=False), found)
        if _about_as_good(candidate_error, error, priors):
            kept, found, error = simpler, candidate, min(error, candidate_error)
    for element in whole.optional:
        others = tuple(each for each in kept.further if each is not element)
        candidate, candidate_error = _tune(regression, simpler := replace(kept, further=others), found)
        if _about_as_good(candidate_error, error, priors):
            kept, found, error = simpler, candidate, min(error, candidate_error)
    while kept.pairs > fewest_pairs:
        own = {place: element for place, element in found.items() if place.startswith("further")}
        candidate, candidate_error = _tune(regression, simpler := replace(kept, pairs=kept.pairs - 1), own)
        # A real cell has slow relaxation, which unmeasured cold brings out, so one pair must fit all but exactly.
        is_too_plain = simpler.pairs == 1 and candidate_error > priors.hidden_error_v
        if is_too_plain or not _about_as_good(candidate_error, error, priors):
            break
        kept, found = simpler, candidate
    weigh_outliers(regression, found)
    return _tune(regression, kept, found, digits=4)[0]


def _about_as_good(error_v: float, best_v: float, priors: Priors) -> bool:
    return error_v - best_v < max(priors.worthwhile_share * best_v, priors.worthwhile_v)


def weigh_outliers(regression: Regression, elements: Elements) -> None:
    """Set Huber weights, so that the knee at empty and stray readings do not steer the fit."""
    priors = regression.priors
    regression.follow_ocv(elements)
    size = np.abs(regression.solve(elements).errors_v)
    threshold = max(priors.outlier_medians * float(np.median(size)), priors.least_outlier_v)
    regression.trust = threshold / np.maximum(size, threshold)


def _tune(regression: Regression, structure: Structure, start: Elements, digits: int = 17) -> tuple[Elements, float]:
    search = structure.search()

    def residuals(x: Array) -> Array:
        penalties_v = regression.expected.error_v * search.prior_residuals(x)
        return np.append(regression.solve(search.elements(x)).residuals_v, penalties_v)

    first, bounds = search.start(start), (search.lower, search.upper)
    result = least_squares(residuals, first, bounds=bounds, diff_step=1e-5, ftol=3e-3, gtol=None, max_nfev=10)
    error_v = float(np.linalg.norm(result.fun[: len(regression.weight)]))  # without the penalties
    return search.elements(result.x, digits), error_v
