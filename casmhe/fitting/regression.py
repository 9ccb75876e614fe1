"""The linear part of the fit. Given time constants and the like, the voltage is linear in every curve's coefficients.

The curves are B-splines. Positive coefficients make a positive curve, and rising ones a rising curve.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import nnls

from casmhe.cell.circuit import EMPTY_SOC, FULL_SOC, arrhenius, lag, play_hysteresis, terminal_v
from casmhe.cell.curves import Spline
from casmhe.cell.measured_log import Log
from casmhe.fitting.bsplines import CURVE, OCV, WIDTH
from casmhe.fitting.cleaning import sample_rows, solve_recurrence
from casmhe.fitting.soc_reference import SocReference
from casmhe.graph.expressions import Array, Indices, Mask
from casmhe.tuning import Priors

LEAST_SLOPE_V = 0.005
TYPICAL_V = 0.04  # across one resistance at 1C; the fit falls back on it where the data says nothing
LEAST_V = 0.001
# Penalties, as volts of error per unit: on the OCV's curvature, on its slope where no data is, on a curve's steps, and
# on a curve's distance from TYPICAL_V. The slowest pair and hysteresis could mimic the OCV, so they are held stiffer.
CURVATURE, UNSEEN, STEP, STIFF_STEP, DISTANCE = 1e-4, 2e-3, 0.03, 0.3, 0.003
WIDTH_STEP = 0.2

# The OCV's unknowns are its first value and its slopes, so that "rising" is a bound.
_FROM_SLOPES = np.tril(np.tile(np.r_[1, np.diff(OCV.sites)], (OCV.size, 1)))


@dataclass(frozen=True, eq=False)
class RegressionRows:
    log: Log  # with every current and temperature filled in
    dt_s: Array
    flowed_a: Array  # the mean current over each step
    soc: Array
    kept: Indices  # the rows that enter the regression
    weight: Array  # of those; they sum to 1, so every log counts the same however fast it was sampled
    calm: Array  # of those: how well each shows the OCV, in proportion to one over the circuit's variance there

    @cached_property
    def age_s(self) -> Array:
        """The age of each row at the next kept one, up to the last of those."""
        time_s = np.cumsum(self.dt_s[: self.kept[-1] + 1])
        return np.asarray(np.repeat(time_s[self.kept], np.diff(self.kept, prepend=-1)) - time_s)


def select_rows(reference: SocReference, count: int) -> RegressionRows:
    priors = reference.readings.priors
    readings = reference.readings
    log, dt_s, load = readings.log, readings.dt_s, np.abs(readings.c_rate)
    by_load = np.where(load > priors.regression_resting_c_rate, 1, priors.rest_weight)
    seconds = np.isfinite(log["voltage_v"]) * np.minimum(dt_s, priors.longest_weight_s) * by_load
    settled = seconds * ~_unsettled(reference)
    kept, weight = sample_rows(np.cumsum(settled if settled.any() else seconds), count)
    # The circuit errs with the load that it has borne of late, and the pauses of a fast log never settle fully.
    sustained = readings.lagged(priors.disturbed_s)[kept]
    calm = 1 / (np.clip(np.percentile(load, 99), priors.calm_c_rate, 1) ** 2 + sustained**2)
    return RegressionRows(log, dt_s, readings.flowed_a, reference.soc, kept, weight, calm)


def _unsettled(reference: SocReference) -> Mask:
    """Mark the first minutes of each segment that begins under load, when the pairs hold what no row shows."""
    priors = reference.readings.priors
    time_s, load = reference.readings.time_s, np.abs(reference.readings.c_rate)
    unsettled = np.zeros(len(time_s), dtype=bool)
    for first, stop in zip(np.r_[0, reference.jumps], np.r_[reference.jumps, len(time_s)], strict=True):
        since_s = time_s[first:stop] - time_s[first]
        loaded = load[first:stop][since_s <= priors.opening_s].max() > priors.opening_c_rate
        if loaded and EMPTY_SOC < reference.soc[first] < FULL_SOC:
            unsettled[first:stop] = since_s < min(2 * priors.disturbed_s, since_s[-1] / 5)
    return unsettled


@dataclass(frozen=True)
class _System:
    """The problem of least |matrix unknowns - target|, with unknowns >= least. `design`'s rows lead, weighted."""

    sizes: dict[str, int]  # how many unknowns each curve has
    design: Array
    matrix: Array
    target: Array
    least: Array

    def solution(self, gram: Array, moment: Array) -> Array:
        upper = cholesky(gram + 1e-13 * np.eye(len(gram)))
        right = solve_triangular(upper, moment - gram @ self.least, trans="T")
        return np.asarray(self.least + nnls(upper, right, maxiter=100 * len(gram))[0])


class Regression:
    """The fit of the curves, given the `nonlinear` values by name. Which names those have decides the structure."""

    def __init__(self, logs: list[RegressionRows], capacity_ah: float, reference_c: float, priors: Priors) -> None:
        self.priors = priors
        self._logs, self._capacity_ah, self._reference_c = logs, capacity_ah, reference_c
        self._bases = [CURVE(rows.soc) for rows in logs]
        self.voltage_v = np.concatenate([rows.log["voltage_v"][rows.kept] for rows in logs])
        self.weight = np.concatenate([rows.weight for rows in logs]) / len(logs)
        least_calm = min(np.average(rows.calm, weights=rows.weight) for rows in logs)
        self.calm = np.concatenate([rows.calm for rows in logs]) / least_calm  # so the penalties outweigh no log
        self.trust = np.ones_like(self.weight)
        self.soc = soc = np.concatenate([rows.soc[rows.kept] for rows in logs])
        # A slow log cannot tell resistance from hysteresis, which is by far the likelier cause of a gap in it.
        peak_c = max(np.abs(rows.log["current_a"]).max() for rows in logs) / capacity_ah
        self._distance = DISTANCE / np.clip(peak_c, priors.slowest_c_rate, 1) ** 2
        self._seen = (OCV.sites[1:] > soc.min()) & (OCV.sites[:-1] < soc.max())
        middle = soc > np.percentile(soc, priors.knee_percentile)
        self._usual_slope = max(np.polyfit(soc[middle], self.voltage_v[middle], 1)[0], 0.1)
        # A finite difference changes one value, and so one block of columns.
        self._block = lru_cache(maxsize=24)(self._columns)
        self._thermal_factors = lru_cache(maxsize=8)(self._factors)

    def solve(self, nonlinear: Mapping[str, float]) -> tuple[dict[str, Spline], Array, Array]:
        """Return the curves, the voltage errors, and the weighted residuals with the penalties."""
        system = self._system(nonlinear)
        unknowns = system.solution(system.matrix.T @ system.matrix, system.matrix.T @ system.target)
        parts = dict(zip(system.sizes, np.split(unknowns, np.cumsum(list(system.sizes.values()))[:-1]), strict=True))
        curves = {"ocv": OCV.spline(_FROM_SLOPES @ parts.pop("ocv"))}
        for name, part in parts.items():
            curves[name] = WIDTH.spline(part) if name == "hysteresis" else CURVE.spline(part / self._capacity_ah)
        return curves, self.voltage_v - system.design @ unknowns, system.matrix @ unknowns - system.target

    def held_out_errors_v(self, nonlinear: Mapping[str, float], fold: Array) -> Array:
        """Return each row's error under the curves that are fitted without the rows of its fold."""
        system, errors_v = self._system(nonlinear), np.zeros(len(fold))
        gram, moment = system.matrix.T @ system.matrix, system.matrix.T @ system.target
        for each in np.unique(fold):
            out = np.flatnonzero(fold == each)
            rows = system.matrix[out]
            unknowns = system.solution(gram - rows.T @ rows, moment - rows.T @ system.target[out])
            errors_v[out] = self.voltage_v[out] - system.design[out] @ unknowns
        return errors_v

    def _system(self, nonlinear: Mapping[str, float]) -> _System:
        pairs = [name for name in ("r1", "r2", "r3") if f"{name}_s" in nonlinear]
        blocks = {"ocv": self._block("ocv", 0, 0), "r0": self._block("r0", 0, nonlinear.get("r0_k", 0))}
        blocks |= {name: self._block("pair", nonlinear[f"{name}_s"], nonlinear.get(f"{name}_k", 0)) for name in pairs}
        if "rate" in nonlinear:
            blocks["hysteresis"] = self._block("hysteresis", nonlinear["rate"], 0)
        stiff = pairs[1:][-1:]
        design, scale = np.hstack(list(blocks.values())), np.sqrt(self.weight * self.calm * self.trust)
        penalties, targets, least = zip(*(self._prior(name, name in stiff) for name in blocks), strict=True)
        return _System(
            sizes={name: block.shape[1] for name, block in blocks.items()},
            design=design,
            matrix=np.vstack([design * scale[:, None], block_diag(*penalties)]),
            target=np.concatenate([self.voltage_v * scale, *targets]),
            least=np.concatenate(least),
        )

    def _prior(self, name: str, stiff: bool) -> tuple[Array, Array, Array]:
        """Return penalty rows in volts, their targets, and lower bounds. Resistances are in volts at 1C."""
        if name == "ocv":
            slopes = np.eye(OCV.size)[1:]
            unseen = UNSEEN * slopes[~self._seen]
            curvature = CURVATURE * np.diff(slopes, axis=0) * (np.diff(OCV.sites)[1:, None] / 0.05)
            targets = np.r_[np.zeros(len(curvature)), unseen.sum(axis=1) * self._usual_slope]
            return np.vstack([curvature, unseen]), targets, np.full(OCV.size, LEAST_SLOPE_V)
        if name == "hysteresis":
            eye = np.eye(WIDTH.size)
            rows = np.vstack([WIDTH_STEP * np.diff(eye, axis=0), DISTANCE * eye])
            return rows, np.zeros(len(rows)), np.zeros(WIDTH.size)
        eye = np.eye(CURVE.size)
        rows = np.vstack([(STIFF_STEP if stiff else STEP) * np.diff(eye, axis=0), self._distance * eye])
        targets = np.r_[np.zeros(CURVE.size - 1), np.full(CURVE.size, self._distance * TYPICAL_V)]
        return rows, targets, np.full(CURVE.size, LEAST_V)

    def _columns(self, kind: str, tau_or_rate: float, activation_k: float) -> Array:
        """Return the voltage that each coefficient of one curve gives. Only a pair or hysteresis has `tau_or_rate`."""
        blocks = []
        for rows, basis, thermal in zip(self._logs, self._bases, self._thermal_factors(activation_k), strict=True):
            if kind == "ocv":
                blocks.append(terminal_v(ocv_v=OCV(rows.soc[rows.kept]) @ _FROM_SLOPES))
            elif kind == "r0":
                load = rows.log["current_a"][rows.kept] / self._capacity_ah * thermal[rows.kept]
                blocks.append(terminal_v(ohmic_v=basis[rows.kept] * load[:, None]))
            elif kind == "pair":
                load = rows.flowed_a / self._capacity_ah * thermal
                blocks.append(terminal_v(pairs_v=_lagged(rows, basis, load, tau_or_rate)))
            else:
                state = play_hysteresis(rows.soc, tau_or_rate)[rows.kept, None]
                blocks.append(terminal_v(hysteresis_v=WIDTH(rows.soc[rows.kept]) * state))
        return np.vstack(blocks)

    def _factors(self, activation_k: float) -> list[Array]:
        each = (rows.log.columns.get("temperature_c", np.full(len(rows.soc), self._reference_c)) for rows in self._logs)
        return [arrhenius(activation_k, temperature_c, self._reference_c) for temperature_c in each]


def _lagged(rows: RegressionRows, basis: Array, load: Array, tau_s: float) -> Array:
    """Return a pair's voltage at the kept rows. The rows in between are summed at once, each faded by its age."""
    count, edges = rows.kept[-1] + 1, np.r_[0, rows.kept + 1]
    rise = lag(rows.dt_s[:count], tau_s, load[:count])[1] * np.exp(-rows.age_s / tau_s)
    before = np.maximum(np.arange(count) - 1, 0)  # a step takes the resistance at its start
    sums = sparse.csr_array((rise, before, edges), shape=(len(rows.kept), len(basis))) @ basis
    return solve_recurrence(np.exp(-np.add.reduceat(rows.dt_s[:count], edges[:-1]) / tau_s), sums)
