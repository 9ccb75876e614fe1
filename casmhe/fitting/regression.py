"""The linear part of the fit. Given time constants and the like, the voltage is linear in every curve's coefficients.

Each element's regressor gives its columns. An element without one is simulated, and taken off the measured voltage.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import nnls

from casmhe.cell.chemistries import rise_towards_empty
from casmhe.cell.curves import Curve
from casmhe.cell.elements.base import Element, changed, offers
from casmhe.cell.elements.history import History, Shapes
from casmhe.cell.elements.hysteresis import Hysteresis
from casmhe.cell.elements.ocv import Ocv
from casmhe.cell.elements.rc_pair import Pair
from casmhe.cell.elements.resistor import Resistor
from casmhe.fitting import curve_priors
from casmhe.fitting.bsplines import CURVE
from casmhe.fitting.curve_priors import CurvePrior, Expected
from casmhe.fitting.element_runs import ElementRun, Rows
from casmhe.fitting.regression_rows import RegressionRows
from casmhe.fitting.search import Elements
from casmhe.graph.expressions import Array
from casmhe.tuning import Priors

OCV_PASSES = 3  # towards the OCV about which a simulated element is linearised


@dataclass(frozen=True)
class LinearFit:
    unknowns: dict[str, Array]  # of each element that has a regressor
    errors_v: Array
    residuals_v: Array  # weighted, and with the penalties


@dataclass(frozen=True)
class _System:
    """The problem of least |matrix unknowns - target|, with unknowns >= least. `design`'s rows lead, weighted."""

    sizes: dict[str, int]  # how many unknowns each curve has
    design: Array
    voltage_v: Array  # that the design has to explain
    matrix: Array
    target: Array
    least: Array

    def solution(self, gram: Array, moment: Array) -> Array:
        upper = cholesky(gram + 1e-13 * np.eye(len(gram)))
        right = solve_triangular(upper, moment - gram @ self.least, trans="T")
        return np.asarray(self.least + nnls(upper, right, maxiter=100 * len(gram))[0])


class Regression:
    """The fit of each element's first parameter, given its others."""

    def __init__(
        self, logs: list[RegressionRows], capacity_ah: float, reference_c: float, expected: Expected, priors: Priors
    ) -> None:
        self.priors, self.capacity_ah, self._reference_c = priors, capacity_ah, reference_c
        self._histories = [_history(rows, reference_c) for rows in logs]
        self._voltage_v = np.concatenate([rows.log["voltage_v"][rows.kept] for rows in logs])
        self.weight = np.concatenate([rows.weight for rows in logs]) / len(logs)
        least_calm = min(np.average(rows.calm, weights=rows.weight) for rows in logs)
        self.calm = np.concatenate([rows.calm for rows in logs]) / least_calm  # so the penalties outweigh no log
        self.trust = np.ones_like(self.weight)
        self.soc = np.concatenate([rows.soc[rows.kept] for rows in logs])
        self.steps = sum(_steps(rows, capacity_ah, priors) for rows in logs)
        # The circuit's error lasts, and is new only at another SOC or after a step.
        moved_soc = sum(np.abs(np.diff(rows.soc)).sum() for rows in logs)
        self.independent_rows = min(
            moved_soc / priors.independent_soc + self.steps * priors.step_rows, priors.independent_rows
        )
        self.expect(expected)
        self._ocv: Array | None = None  # the unknowns of the OCV that simulated elements see
        # A finite difference changes one element, and so one block of columns.
        self._block, self._simulated = lru_cache(maxsize=24)(self._columns), lru_cache(maxsize=8)(self._simulate)

    def expect(self, expected: Expected) -> None:
        self.expected, self._ocv_prior = (
            expected,
            curve_priors.ocv_prior(self.soc, self._voltage_v, expected, self.priors),
        )

    def solve(self, elements: Elements) -> LinearFit:
        system = self._system(elements)
        unknowns = system.solution(system.matrix.T @ system.matrix, system.matrix.T @ system.target)
        parts = dict(zip(system.sizes, np.split(unknowns, np.cumsum(list(system.sizes.values()))[:-1]), strict=True))
        return LinearFit(parts, system.voltage_v - system.design @ unknowns, system.matrix @ unknowns - system.target)

    def fitted(self, elements: Elements) -> Elements:
        """Return the elements with the curves that fit best."""
        self.follow_ocv(elements)
        found = dict(elements)
        for place, unknowns in self.solve(elements).unknowns.items():
            prior, element = self._prior(place, elements), elements[place]
            found[place] = changed(element, **{next(iter(element.parameters)): prior.value_of(prior.scale * unknowns)})
        return found

    def follow_ocv(self, elements: Elements) -> None:
        """Show the simulated elements the OCV that now fits best. The first is that of a fit without them."""
        linear = {place: element for place, element in elements.items() if offers(element, "regressor")}
        for _ in range(OCV_PASSES if linear != elements else 0):
            self._ocv = self.solve(linear if self._ocv is None else elements).unknowns["ocv"]
            self._simulated.cache_clear()

    def held_out_errors_v(self, elements: Elements, fold: Array) -> Array:
        """Return each row's error under the curves that are fitted without the rows of its fold."""
        system, errors_v = self._system(elements), np.zeros(len(fold))
        gram, moment = system.matrix.T @ system.matrix, system.matrix.T @ system.target
        for each in np.unique(fold):
            out = np.flatnonzero(fold == each)
            rows = system.matrix[out]
            unknowns = system.solution(gram - rows.T @ rows, moment - rows.T @ system.target[out])
            errors_v[out] = system.voltage_v[out] - system.design[out] @ unknowns
        return errors_v

    def covariance_roots(self, elements: Elements, soc: Array) -> dict[str, Array]:
        """Return each curve's error at these SOCs, as a column for each of some independent unit errors."""
        system = self._system(elements)
        upper = cholesky(system.matrix.T @ system.matrix + 1e-13 * np.eye(len(system.least)))
        root = self.expected.error_v * solve_triangular(upper, np.eye(len(upper)))
        parts = dict(zip(system.sizes, np.split(root, np.cumsum(list(system.sizes.values()))[:-1]), strict=True))
        priors = {place: self._prior(place, elements) for place in parts}
        return {place: prior.scale * prior.shapes(soc) @ parts[place] for place, prior in priors.items()}

    def _system(self, elements: Elements) -> _System:
        priors = {place: self._prior(place, elements) for place, each in elements.items() if offers(each, "regressor")}
        blocks = {place: self._block(elements[place], prior.shapes, prior.scale) for place, prior in priors.items()}
        voltage_v = self._voltage_v
        for place in (place for place in elements if place not in priors):
            offset_v, by_ocv = self._simulated(elements[place])
            voltage_v, blocks["ocv"] = voltage_v - offset_v, blocks["ocv"] + by_ocv
        design, scale = np.hstack(list(blocks.values())), np.sqrt(self.weight * self.calm * self.trust)
        return _System(
            sizes={place: block.shape[1] for place, block in blocks.items()},
            design=design,
            voltage_v=voltage_v,
            matrix=np.vstack([design * scale[:, None], block_diag(*(prior.penalties for prior in priors.values()))]),
            target=np.concatenate([voltage_v * scale, *(prior.targets for prior in priors.values())]),
            least=np.concatenate([prior.least for prior in priors.values()]),
        )

    def _prior(self, place: str, elements: Elements) -> CurvePrior:
        element, priors = elements[place], self.priors
        if isinstance(element, Ocv):
            return self._ocv_prior
        if isinstance(element, Hysteresis):
            return curve_priors.hysteresis_prior(self.expected, priors)
        if not isinstance(element, Resistor | Pair):
            return curve_priors.declared_prior(element, priors)
        pairs = [other for other, each in elements.items() if isinstance(each, Pair)]
        step_penalty = priors.slow_step_penalty if place in pairs[1:][-1:] else priors.step_penalty
        share = (1 - priors.ohmic_share) / len(pairs) if place in pairs else priors.ohmic_share
        # Without a step, a rise towards empty could not be told from the OCV's own knee.
        shape = rise_towards_empty(CURVE.sites) if self.steps else np.ones(CURVE.size)
        typical_v = share * self.expected.drop_v * shape
        return curve_priors.resistance_prior(self.capacity_ah, typical_v, step_penalty, self.expected.error_v, priors)

    def _columns(self, element: Element, shapes: Shapes, scale: float) -> Array:
        return scale * np.vstack([element.regressor(history, shapes) for history in self._histories])

    def _simulate(self, element: Element) -> tuple[Array, Array]:
        """Return an element's voltage as an offset, and columns for the OCV's unknowns, which it may depend on."""
        assert self._ocv is not None
        ocv_v, shapes = self._ocv_prior.value_of(self._ocv), self._ocv_prior.shapes
        assert callable(ocv_v)
        run, voltages_v, blocks = ElementRun(element, ocv_v, self.capacity_ah, self._reference_c), [], []
        for log in self._histories:
            soc_before, starts, kept = np.r_[log.soc[0], log.soc[:-1]], np.eye(1, len(log.soc))[0], log.kept
            steps = Rows(
                dt_s=log.dt_s, soc=soc_before, current_a=log.flowed_a, temperature_c=log.temperature_c, starts=starts
            )
            at_kept = Rows(soc=log.soc[kept], current_a=log.current_a[kept], temperature_c=log.temperature_c[kept])
            seen = run.voltage(at_kept, run.states(steps)[kept])
            readings = (gain[:, None] * shapes(soc) for soc, gain in zip(seen.socs.T, seen.gains.T, strict=True))
            voltages_v.append(seen.voltage_v)
            blocks.append(sum(readings, np.zeros((len(kept), len(self._ocv)))))
        by_ocv = np.vstack(blocks)
        return np.concatenate(voltages_v) - by_ocv @ self._ocv, by_ocv


def leading_curve(element: Element) -> Curve:
    """Return the curve that the regression finds of one of our elements."""
    curve: Curve = getattr(element, next(iter(element.parameters)))
    return curve


def _steps(rows: RegressionRows, capacity_ah: float, priors: Priors) -> int:
    """Count the steps of the load that show the resistances. One across a gap does not."""
    is_step = np.abs(np.diff(rows.log["current_a"])) >= priors.resistance_step_c_rate * capacity_ah
    return int(np.sum(is_step & (rows.dt_s[1:] <= priors.longest_step_s)))


def _history(rows: RegressionRows, reference_c: float) -> History:
    return History(
        dt_s=rows.dt_s,
        soc=rows.soc,
        current_a=rows.log["current_a"],
        flowed_a=rows.flowed_a,
        temperature_c=rows.log.columns.get("temperature_c", np.full(len(rows.soc), reference_c)),
        reference_c=reference_c,
        kept=rows.kept,
    )
