"""The linear part of the fit. Given time constants and the like, the voltage is linear in every curve's coefficients.

The curves are B-splines. Positive coefficients make a positive curve, and rising ones a rising curve.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, cholesky, lapack, solve_triangular
from scipy.optimize import nnls

from casmhe.battery import circuit
from casmhe.battery.curves import Spline
from casmhe.battery.fitting.rows import Rows
from casmhe.graph.expressions import Array

OCV_KNOTS = np.r_[-0.06, -0.02, 0, 0.02, 0.04, 0.07, np.linspace(0.1, 0.9, 17), 0.93, 0.96, 0.98, 0.99, 1]
KNOTS = np.array([0, 0.05, 0.1, 0.15, 0.22, 0.35, 0.5, 0.7, 0.85, 1])
LEAST_SLOPE_V = 0.005
TYPICAL_V = 0.04  # across one resistance at 1C; the fit falls back on it where the data says nothing
LEAST_V = 0.001
# Penalties, as volts of error per unit: on a bend of the OCV, on its slope where no data is, on a curve's steps, and
# on a curve's distance from TYPICAL_V. The slowest pair and hysteresis could mimic the OCV, so they are held stiffer.
BEND, UNSEEN, STEP, STIFF_STEP, DISTANCE = 1e-4, 2e-3, 0.03, 0.3, 0.003


class Basis:
    def __init__(self, knots: Array, degree: int) -> None:
        self.knots, self.degree = knots, degree
        self._padded = np.pad(knots, degree, mode="edge")
        self.size = len(knots) + degree - 1
        self.sites = np.convolve(self._padded[1:-1], np.ones(degree) / degree, "valid")  # where each coefficient acts

    def __call__(self, soc: Array) -> Array:
        inside = np.clip(soc, self.knots[0], self.knots[-1])
        return np.asarray(BSpline.design_matrix(inside, self._padded, self.degree).toarray())

    def spline(self, coefficients: Array) -> Spline:
        curve = BSpline(self._padded, coefficients, self.degree)
        points = (self.knots, curve(self.knots), curve(self.knots, 1))
        return Spline(*(tuple(float(f"{x:.8g}") for x in column) for column in points))


OCV, CURVE = Basis(OCV_KNOTS, 3), Basis(KNOTS, 2)
# The OCV's unknowns are its first value and its slopes, so that "rising" is a bound.
_FROM_SLOPES = np.tril(np.tile(np.r_[1, np.diff(OCV.sites)], (OCV.size, 1)))


def follow(a: Array, b: Array) -> Array:
    """x[k] = a[k] x[k - 1] + b[k] for each column of b, as a bidiagonal solve."""
    bands = np.vstack([np.ones_like(a), -np.roll(a, -1)])
    return np.asarray(lapack.dtbtrs(bands, b.reshape(len(a), -1), uplo="L", diag="U")[0])


class Regression:
    """`shape` maps names to the nonlinear values; which names it holds decides the model's structure."""

    def __init__(self, logs: list[Rows], capacity_ah: float, reference_c: float) -> None:
        self._logs, self._capacity_ah, self._reference_c = logs, capacity_ah, reference_c
        self._bases = [np.asfortranarray(CURVE(rows.soc)) for rows in logs]
        self.voltage_v = np.concatenate([rows.log["voltage_v"][rows.kept] for rows in logs])
        self.weight = np.concatenate([rows.weight for rows in logs]) / len(logs)
        self.trust = np.ones_like(self.weight)
        soc = np.concatenate([rows.soc[rows.kept] for rows in logs])
        self._seen = (OCV.sites[1:] > soc.min()) & (OCV.sites[:-1] < soc.max())
        middle = soc > np.percentile(soc, 15)
        self._usual_slope = max(np.polyfit(soc[middle], self.voltage_v[middle], 1)[0], 0.1)
        # A finite difference changes one value, and so one block of columns.
        self._block = lru_cache(maxsize=24)(self._columns)

    def solve(self, shape: Mapping[str, float]) -> tuple[dict[str, Spline], Array, Array]:
        """The curves, the voltage errors, and the weighted residuals with the penalties."""
        pairs = [name for name in ("r1", "r2", "r3") if f"{name}_s" in shape]
        blocks = {"ocv": self._block("ocv", 0, 0), "r0": self._block("r0", 0, shape.get("r0_k", 0))}
        blocks |= {name: self._block("pair", shape[f"{name}_s"], shape.get(f"{name}_k", 0)) for name in pairs}
        if "rate" in shape:
            blocks["hysteresis"] = self._block("hysteresis", shape["rate"], 0)
        stiff = {"hysteresis", *pairs[1:][-1:]}
        design, scale = np.hstack(list(blocks.values())), np.sqrt(self.weight * self.trust)
        penalties, targets, least = zip(*(self._prior(name, name in stiff) for name in blocks), strict=True)
        matrix = np.vstack([design * scale[:, None], block_diag(*penalties)])
        wanted, floor = np.concatenate([self.voltage_v * scale, *targets]), np.concatenate(least)
        upper = cholesky(matrix.T @ matrix + 1e-14 * np.eye(len(floor)))
        right = solve_triangular(upper, matrix.T @ (wanted - matrix @ floor), trans="T")
        unknowns = floor + nnls(upper, right, maxiter=100 * len(floor))[0]
        parts = dict(zip(blocks, np.split(unknowns, np.cumsum([len(x) for x in least])[:-1]), strict=True))
        curves = {"ocv": OCV.spline(_FROM_SLOPES @ parts.pop("ocv"))}
        for name, part in parts.items():
            curves[name] = CURVE.spline(part if name == "hysteresis" else part / self._capacity_ah)
        return curves, self.voltage_v - design @ unknowns, matrix @ unknowns - wanted

    def _prior(self, name: str, stiff: bool) -> tuple[Array, Array, Array]:
        """Penalty rows in volts, their targets, and lower bounds. Resistances are in volts at 1C."""
        if name == "ocv":
            slopes = np.eye(OCV.size)[1:]
            unseen = UNSEEN * slopes[~self._seen]
            bends = BEND * np.diff(slopes, axis=0) * (np.diff(OCV.sites)[1:, None] / 0.05)
            targets = np.r_[np.zeros(len(bends)), unseen.sum(axis=1) * self._usual_slope]
            return np.vstack([bends, unseen]), targets, np.full(OCV.size, LEAST_SLOPE_V)
        eye, typical = np.eye(CURVE.size), 0 if name == "hysteresis" else TYPICAL_V
        rows = np.vstack([(STIFF_STEP if stiff else STEP) * np.diff(eye, axis=0), DISTANCE * eye])
        targets = np.r_[np.zeros(CURVE.size - 1), np.full(CURVE.size, DISTANCE * typical)]
        return rows, targets, np.full(CURVE.size, LEAST_V if typical else 0)

    def _columns(self, kind: str, pace: float, activation_k: float) -> Array:
        """The voltage that each coefficient of one curve gives. `pace` is a time constant, or the hysteresis rate."""
        blocks = []
        for rows, basis in zip(self._logs, self._bases, strict=True):
            temperature_c = rows.log.columns.get("temperature_c", np.full(len(rows.soc), self._reference_c))
            load = (
                rows.log["current_a"]
                / self._capacity_ah
                * circuit.arrhenius(activation_k, temperature_c, self._reference_c)
            )
            if kind == "ocv":
                blocks.append(circuit.terminal_v(ocv_v=OCV(rows.soc[rows.kept]) @ _FROM_SLOPES))
            elif kind == "r0":
                blocks.append(circuit.terminal_v(ohmic_v=basis[rows.kept] * load[rows.kept, None]))
            elif kind == "pair":
                a, b = circuit.lag(rows.dt_s, pace, load)
                blocks.append(circuit.terminal_v(pairs_v=follow(a, np.roll(basis, 1, axis=0) * b[:, None])[rows.kept]))
            else:
                a, b = circuit.hysteresis(pace, np.diff(rows.soc, prepend=rows.soc[0]))
                b[0] = circuit.resting_hysteresis(rows.soc[0])
                blocks.append(circuit.terminal_v(hysteresis_v=basis[rows.kept] * follow(a, b)[rows.kept]))
        return np.vstack(blocks)
