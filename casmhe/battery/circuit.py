"""The equivalent circuit, written once.

The laws at the top take CasADi expressions or NumPy arrays, so that fitting can apply them to whole logs. `Circuit`
joins them into the step and the voltage that simulation and every estimator use.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from casmhe.battery import condensing
from casmhe.battery.cell import Cell
from casmhe.battery.curves import Curve, Polynomial, Symbolic, bernstein_cubic, to_bernstein
from casmhe.graph.running import Array
from casmhe.graph.tracing import Expr, Values, clip
from casmhe.mhe.system import Constants

KELVIN = 273.15
EDGE = 1e-6  # resistances are held constant from just outside [0, 1], which keeps the kink off the bounds


def _exp(x: Any) -> Any:
    return np.exp(x) if isinstance(x, np.ndarray) else ca.exp(x)


def arrhenius(activation_k: Any, temperature_c: Any, reference_c: Any) -> Any:
    return _exp(activation_k * (1 / (temperature_c + KELVIN) - 1 / (reference_c + KELVIN)))


def lag(dt_s: Any, tau_s: Any, target: Any) -> tuple[Any, Any]:
    """(a, b) in x' = a x + b, for a first-order lag towards a steady `target`."""
    decay = _exp(-dt_s / tau_s)
    return decay, (1 - decay) * target


def hysteresis(rate: Any, soc_change: Any) -> tuple[Any, Any]:
    """(a, b) in h' = a h + b: a lag, in charge instead of time, towards +1 on charge and -1 on discharge."""
    direction = 2.0 * (soc_change > 0) - 1
    return lag(direction * soc_change, 1 / rate, direction)


def terminal_v(ocv_v: Any = 0, hysteresis_v: Any = 0, ohmic_v: Any = 0, pairs_v: Any = 0) -> Any:
    return ocv_v + hysteresis_v - ohmic_v - pairs_v


@dataclass(frozen=True)
class Condition:
    """How a cell differs from its file. `cubics` holds the Bernstein coefficients of R0, R1 and C1, scaled to 1."""

    cubics: Expr
    r0_factor: Expr = 1
    pair_factors: Sequence[Expr] = (1, 1, 1)
    capacity_factor: Expr = 1
    offset_a: Expr = 0


class Circuit:
    """A cell's equations on symbols. The input `u` is current and temperature; `x` maps `states` to expressions.

    R0, R1 and C1 are each a fixed shape times a cubic. For the paper's cell the shape is flat, so the cubic is the
    whole curve; for a fitted cell the cubic starts at 1 and is the estimated correction.
    """

    def __init__(self, cell: Cell, constants: Constants) -> None:
        first, add = cell.pairs[0], constants.add
        r0, r0_cubic = _factor(cell.r0_ohm)
        r1, r1_cubic = _factor(first.r_ohm) if first.c_f else (first.r_ohm, np.ones(4))
        c1, c1_cubic = _factor(first.c_f) if first.c_f else (None, np.ones(4))
        self.cubics = add([r0_cubic, r1_cubic, c1_cubic])
        self.capacity_ah, self.efficiency = add(cell.capacity_ah), add(cell.efficiency)
        self.reference_c = add(cell.reference_c)
        self.ocv_v, self._r0 = cell.ocv_v.symbolic(constants), r0.symbolic(constants)
        self._activations = add(cell.activations_k) if any(cell.activations_k) else ca.DM.zeros(4)
        self._pairs: list[tuple[Symbolic, Symbolic | None, Expr]] = []
        for pair, r, c in [(first, r1, c1), *((pair, pair.r_ohm, pair.c_f) for pair in cell.pairs[1:])]:
            self._pairs.append((r.symbolic(constants), c.symbolic(constants) if c else None, add(pair.tau_s or 0)))
        self.pair_names = [f"v{i}_v" for i in range(1, len(cell.pairs) + 1)]
        self.states = ["soc", *self.pair_names]
        self._rate: Expr = 1
        if cell.hysteresis:
            self._half_width, self._rate = cell.hysteresis.half_width_v.symbolic(constants), add(cell.hysteresis.rate)
            self.states.append("hysteresis")

    def r0_ohm(self, soc: Expr, temperature_c: Expr, condition: Condition) -> Expr:
        soc = clip(soc, -EDGE, 1 + EDGE)
        factor = condition.r0_factor * arrhenius(self._activations[0], temperature_c, self.reference_c)
        return self._r0(soc) * bernstein_cubic(condition.cubics[:4], soc) * factor

    def pairs(self, soc: Expr, temperature_c: Expr, condition: Condition) -> dict[str, tuple[Expr, Expr]]:
        """The resistance and the time constant of each pair, by the name of its voltage."""
        soc = clip(soc, -EDGE, 1 + EDGE)
        lags = {}
        for name, (r_shape, c_shape, tau_s) in zip(self.pair_names, self._pairs, strict=True):
            r = r_shape(soc)
            lags[name] = r, r * c_shape(soc) if c_shape else tau_s
        r1, c1 = bernstein_cubic(condition.cubics[4:8], soc), bernstein_cubic(condition.cubics[8:], soc)
        lags["v1_v"] = lags["v1_v"][0] * r1, lags["v1_v"][1] * r1 * c1
        warmth = [arrhenius(self._activations[i + 1], temperature_c, self.reference_c) for i in range(len(lags))]
        return {k: (g * warmth[i] * condition.pair_factors[i], tau) for i, (k, (g, tau)) in enumerate(lags.items())}

    def advance(self, x: Values, u: Expr, dt_s: Expr, condition: Condition, ripple: Expr = None) -> Values:
        """One row; or, with the `ripple` of many rows and their mean input, all of them at once."""
        current_a = u[0] - condition.offset_a
        soc_per_as = self.efficiency / (3600 * self.capacity_ah * condition.capacity_factor)
        rows = None if ripple is None else condensing.RIPPLE.unpack(ripple)
        frozen_soc = x.soc if rows is None else x.soc - soc_per_as * rows.charge_moment / ca.fmax(dt_s, 1e-300)
        after = Values(soc=x.soc - soc_per_as * current_a * dt_s)
        for name, (gain, tau_s) in self.pairs(frozen_soc, u[1], condition).items():
            a, b = lag(dt_s, tau_s, gain * current_a)
            after[name] = a * x[name] + b + (0 if rows is None else gain * condensing.response(rows, dt_s, tau_s))
        if "hysteresis" in self.states:
            a, b = self.hysteresis_step(u, dt_s) if rows is None else (1 - rows.forgotten, rows.hysteresis)
            after["hysteresis"] = a * x.hysteresis + b
        return after

    def hysteresis_step(self, u: Expr, dt_s: Expr) -> tuple[Expr, Expr]:
        """It follows the measured charge, which no estimate changes, and so condenses exactly."""
        return hysteresis(self._rate, -u[0] * dt_s / (3600 * self.capacity_ah))

    def voltage_v(self, x: Values, u: Expr, condition: Condition) -> Expr:
        return terminal_v(
            ocv_v=self.ocv_v(x.soc),
            hysteresis_v=self._half_width(clip(x.soc, -EDGE, 1 + EDGE)) * x.hysteresis if "hysteresis" in x else 0,
            ohmic_v=self.r0_ohm(x.soc, u[1], condition) * (u[0] - condition.offset_a),
            pairs_v=sum(x[name] for name in self.pair_names),
        )

    def elements(self, x: Values, u: Expr, condition: Condition) -> Values:
        """r0_ohm, r1_ohm, c1_f, and so on for each pair."""
        values, lags = Values(r0_ohm=self.r0_ohm(x.soc, u[1], condition)), self.pairs(x.soc, u[1], condition)
        for i, name in enumerate(self.pair_names, 1):
            values[f"r{i}_ohm"], values[f"c{i}_f"] = lags[name][0], lags[name][1] / lags[name][0]
        return values


def resting_hysteresis(soc: Any) -> Any:
    """A full cell was charged last and an empty one discharged. In between there is no telling."""
    return 1.0 * (soc >= 0.98) - 1.0 * (soc <= 0.02)


def _factor(curve: Curve) -> tuple[Curve, Array]:
    """A curve as a shape and the Bernstein coefficients of a cubic whose mean is 1."""
    if not isinstance(curve, Polynomial) or len(curve.coefficients) > 4:
        return curve, np.ones(4)
    cubic = to_bernstein(len(curve.coefficients) - 1, 3) @ curve.coefficients
    return Polynomial((float(cubic.mean()),)), cubic / cubic.mean()
