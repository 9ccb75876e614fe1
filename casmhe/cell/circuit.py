"""The equivalent circuit, written once: equation (1) of the paper, with more pairs, hysteresis and temperature.

    soc'       = soc - efficiency current_a dt_s / (3600 capacity_ah)                             (1a)
    pair_v'    = decay pair_v + (1 - decay) r_ohm current_a,    decay = exp(-dt_s / tau_s)        (1b)
    voltage_v  = ocv_v(soc) + half_width_v(soc) hysteresis - r0_ohm current_a - sum of pair_v     (1c)

`Circuit.advance` has (1a) and (1b), and `Circuit.voltage_v` has (1c). Simulation and every estimator use them. The laws
at the top take NumPy arrays as well, so that fitting can apply them to whole logs.
"""

from dataclasses import dataclass
from typing import Any, Self

import casadi as ca
import numpy as np

from casmhe.cell.condensing import response_a, ripple_of
from casmhe.cell.curves import Curve, Polynomial, Symbolic, bernstein_cubic, to_bernstein
from casmhe.cell.hysteresis import Passage, passage, passed
from casmhe.cell.parameters import Cell, HysteresisLaw
from casmhe.graph.expressions import Array, Scalar, Vector, clip
from casmhe.graph.logic import select
from casmhe.graph.records import record
from casmhe.graph.tracing import Constants
from casmhe.mhe.lifting import SHORTEST_S
from casmhe.mhe.system import Interval, PerInput

KELVIN = 273.15
EDGE = 1e-6  # of SOC: resistances are held constant from just outside [0, 1], which keeps the kink off the bounds


def _exp(x: Any) -> Any:
    return np.exp(x) if isinstance(x, np.ndarray) else ca.exp(x)


def arrhenius(activation_k: Any, temperature_c: Any, reference_c: Any) -> Any:
    return _exp(activation_k * (1 / (temperature_c + KELVIN) - 1 / (reference_c + KELVIN)))


def lag(dt_s: Any, tau_s: Any, target: Any) -> tuple[Any, Any]:
    """(decay, rise) in x' = decay x + rise, for a first-order lag towards a steady `target`."""
    decay = _exp(-dt_s / tau_s)
    return decay, (1 - decay) * target


def terminal_v(ocv_v: Any = 0, hysteresis_v: Any = 0, ohmic_v: Any = 0, pairs_v: Any = 0) -> Any:
    return ocv_v + hysteresis_v - ohmic_v - pairs_v


@record
class CellInput:
    current_a: Scalar  # as measured; positive on discharge
    temperature_c: Scalar

    @classmethod
    def of(cls, u: PerInput) -> Self:
        return cls(current_a=u[0], temperature_c=u[1])


@record
class CircuitState:
    soc: Scalar
    pair_v: tuple[Scalar, ...]  # across each RC pair, fastest first
    hysteresis: Scalar | None  # from -1 to 1; None for a cell without


@record
class Condition:
    """How a cell differs from its file."""

    cubics: Vector  # the Bernstein coefficients of R0, R1 and C1, four each, as shares of the curve's mean
    r0_factor: Scalar = 1
    pair_factors: tuple[Scalar, ...] = (1, 1, 1)
    capacity_factor: Scalar = 1
    offset_a: Scalar = 0  # of the current sensor

    def true_a(self, measured_a: Scalar) -> Scalar:
        """Exactly 0 is no reading with an offset: it is an open switch, a dead band, or the guess for a gap."""
        return measured_a - select(measured_a == 0, 0, self.offset_a)


@record
class PairValues:
    r_ohm: Scalar
    tau_s: Scalar


@dataclass(frozen=True)
class _PairCurves:
    r_ohm: Symbolic
    c_f: Symbolic | None
    tau_s: Scalar  # if there is no c_f

    def at(self, soc: Scalar) -> PairValues:
        r_ohm = self.r_ohm(soc)
        return PairValues(r_ohm=r_ohm, tau_s=r_ohm * self.c_f(soc) if self.c_f else self.tau_s)


class Circuit:
    """A cell's equations on symbols.

    R0, R1 and C1 are each a fixed shape times a cubic. For the paper's cell the shape is flat, so the cubic is the
    whole curve, its equation (2); for a fitted cell the cubic starts at 1 and is the estimated correction.
    """

    def __init__(self, cell: Cell, constants: Constants) -> None:
        first, add = cell.pairs[0], constants.add
        r0, r0_cubic = _factor(cell.r0_ohm)
        r1, r1_cubic = _factor(first.r_ohm) if first.c_f else (first.r_ohm, np.ones(4))
        c1, c1_cubic = _factor(first.c_f) if first.c_f else (None, np.ones(4))
        self.as_filed = Condition(cubics=add([r0_cubic, r1_cubic, c1_cubic]))
        self.capacity_ah, self.efficiency = add(cell.capacity_ah), add(cell.efficiency)
        self.reference_c = add(cell.reference_c)
        self.ocv_v, self._r0_shape = cell.ocv_v.symbolic(constants), r0.symbolic(constants)
        self._activations_k = add(cell.activations_k) if any(cell.activations_k) else ca.DM.zeros(4)
        shapes = [(first, r1, c1), *((pair, pair.r_ohm, pair.c_f) for pair in cell.pairs[1:])]
        self._pairs = [
            _PairCurves(r.symbolic(constants), c.symbolic(constants) if c else None, add(pair.tau_s or 0))
            for pair, r, c in shapes
        ]
        self.pair_count, self.has_hysteresis = len(cell.pairs), cell.hysteresis is not None
        self._half_width_v = cell.hysteresis.half_width_v.symbolic(constants) if cell.hysteresis else None
        self.hysteresis_rate: Scalar = add(cell.hysteresis.rate) if cell.hysteresis else 1
        self._hysteresis_law: HysteresisLaw = cell.hysteresis.law if cell.hysteresis else "lag"
        self.lowest_fitted_soc = add(cell.soc_range[0])

    def state(self, *, soc: Scalar, pair_v: tuple[Scalar, ...] = (), hysteresis: Scalar = 0) -> CircuitState:
        """A state with the parts that this cell has. By default the pairs are at rest."""
        return CircuitState(
            soc=soc, pair_v=pair_v or (0,) * self.pair_count, hysteresis=hysteresis if self.has_hysteresis else None
        )

    def advance(self, x: CircuitState, interval: Interval, condition: Condition) -> CircuitState:
        """Across one row; or, if the interval has a ripple, across all the rows that are condensed in it."""
        drive, dt_s, ripple = CellInput.of(interval.drive), interval.duration_s, ripple_of(interval)
        current_a = condition.true_a(drive.current_a)
        soc_per_as = self.efficiency / (3600 * self.capacity_ah * condition.capacity_factor)
        soc = x.soc - soc_per_as * current_a * dt_s  # (1a)

        # The pairs are frozen at the row's first SOC, or at the mean SOC of condensed rows.
        frozen_soc = x.soc - soc_per_as * ripple.charge_moment_as2 / ca.fmax(dt_s, SHORTEST_S) if ripple else x.soc
        pair_v = []
        for voltage_v, pair in zip(x.pair_v, self.pairs(frozen_soc, drive.temperature_c, condition), strict=True):
            decay, rise_v = lag(dt_s, pair.tau_s, pair.r_ohm * current_a)
            ripple_v = pair.r_ohm * response_a(ripple, dt_s, pair.tau_s) if ripple else 0
            pair_v.append(decay * voltage_v + rise_v + ripple_v)  # (1b)

        hysteresis = None if x.hysteresis is None else self.hysteresis_after(x.hysteresis, interval)
        return CircuitState(soc=soc, pair_v=tuple(pair_v), hysteresis=hysteresis)

    def voltage_v(self, x: CircuitState, u: CellInput, condition: Condition) -> Scalar:
        return terminal_v(  # (1c)
            ocv_v=self.ocv_v(x.soc),
            hysteresis_v=0 if x.hysteresis is None else self.half_width_v(x.soc) * x.hysteresis,
            ohmic_v=self.r0_ohm(x.soc, u.temperature_c, condition) * condition.true_a(u.current_a),
            pairs_v=sum(x.pair_v),
        )

    def half_width_v(self, soc: Scalar) -> Scalar:
        return self._half_width_v(_held(soc)) if self._half_width_v else 0

    def hysteresis_after(self, hysteresis: Scalar, interval: Interval) -> Scalar:
        """It follows the measured charge, which no estimate changes, and so condenses exactly."""
        charge_as = CellInput.of(interval.drive).current_a * interval.duration_s
        travel = -self.hysteresis_rate * charge_as / (3600 * self.capacity_ah)
        if ripple := ripple_of(interval):
            way = Passage(kept=1 - ripple.hysteresis_forgotten, middle=ripple.hysteresis_gained)
        else:
            way = passage(self._hysteresis_law, travel)
        return passed(self._hysteresis_law, hysteresis, way, travel)

    def r0_ohm(self, soc: Scalar, temperature_c: Scalar, condition: Condition) -> Scalar:
        soc = _held(soc)
        factor = condition.r0_factor * arrhenius(self._activations_k[0], temperature_c, self.reference_c)
        return self._r0_shape(soc) * bernstein_cubic(condition.cubics[:4], soc) * factor

    def pairs(self, soc: Scalar, temperature_c: Scalar, condition: Condition) -> list[PairValues]:
        soc = _held(soc)
        first, *others = (pair.at(soc) for pair in self._pairs)
        r1, c1 = bernstein_cubic(condition.cubics[4:8], soc), bernstein_cubic(condition.cubics[8:], soc)
        values = []
        for i, pair in enumerate([PairValues(r_ohm=first.r_ohm * r1, tau_s=first.tau_s * r1 * c1), *others]):
            warmth = arrhenius(self._activations_k[i + 1], temperature_c, self.reference_c)
            values.append(PairValues(r_ohm=pair.r_ohm * warmth * condition.pair_factors[i], tau_s=pair.tau_s))
        return values

    def elements(self, soc: Scalar, temperature_c: Scalar, condition: Condition) -> dict[str, Scalar]:
        """By the names of a result's columns: r0_ohm, r1_ohm, c1_f, and so on for each pair."""
        values = {"r0_ohm": self.r0_ohm(soc, temperature_c, condition)}
        for i, pair in enumerate(self.pairs(soc, temperature_c, condition), 1):
            values |= {f"r{i}_ohm": pair.r_ohm, f"c{i}_f": pair.tau_s / pair.r_ohm}
        return values


def by_name(x: CircuitState) -> dict[str, Scalar]:
    """By the names of a result's columns, in the order of the fields."""
    values = {"soc": x.soc} | {f"v{i}_v": voltage_v for i, voltage_v in enumerate(x.pair_v, 1)}
    return values if x.hysteresis is None else values | {"hysteresis": clip(x.hysteresis, -1, 1)}


def _held(soc: Scalar) -> Scalar:
    return clip(soc, -EDGE, 1 + EDGE)


def _factor(curve: Curve) -> tuple[Curve, Array]:
    """A curve as a shape and the Bernstein coefficients of a cubic whose mean is 1."""
    if not isinstance(curve, Polynomial) or len(curve.coefficients) > 4:
        return curve, np.ones(4)
    cubic = to_bernstein(len(curve.coefficients) - 1, 3) @ curve.coefficients
    return Polynomial((float(cubic.mean()),)), cubic / cubic.mean()
