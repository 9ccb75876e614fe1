"""The equivalent circuit, written once: equation (1) of the paper, with more pairs, hysteresis and temperature.

    soc'       = soc - efficiency current_a dt_s / (3600 capacity_ah)                             (1a)
    pair_v'    = decay pair_v + (1 - decay) r_ohm current_a,    decay = exp(-dt_s / tau_s)        (1b)
    voltage_v  = ocv_v(soc) + half_width_v(soc) hysteresis - r0_ohm current_a - sum of pair_v     (1c)

`Circuit.advance` has (1a) and (1b), and `Circuit.voltage_v` has (1c). Simulation and every estimator use them. The laws
at the top take NumPy arrays as well, so that fitting can apply them to whole logs.

The hysteresis moves between -1, on the discharge curve, and 1, on the charge curve, by one of two laws:

    play    h' = clip(h + rate soc_change, -1, 1)
    lag     h' = kept h + (1 - kept) sign(soc_change),    kept = exp(-rate |soc_change|)

Under `play`, a short pulse of charge is undone by as much discharge, so a drive log stays on the discharge curve as
measured cells do. Under `lag` it drifts to the middle.
"""

from itertools import accumulate
from typing import Self

import casadi as ca
import numpy as np

from casmhe.cell.condensed_lifting import radius_and_middle, response_a, ripple_of
from casmhe.cell.curves import Curve, Polynomial, Values, bernstein_cubic, to_bernstein
from casmhe.cell.parameters import Cell, HysteresisLaw
from casmhe.graph.expressions import Array, Scalar, Vector, clip
from casmhe.graph.logic import select
from casmhe.graph.records import record
from casmhe.graph.tracing import Constants
from casmhe.mhe.lifting import SHORTEST_S
from casmhe.mhe.system import Interval, PerInput
from casmhe.tuning import DEFAULTS, Priors

KELVIN = 273.15
EDGE = 1e-6  # the SOC and the hysteresis often rest at their bounds, so they are clipped just outside, off the kink
FULL_SOC, EMPTY_SOC = 0.98, 0.02  # a cell beyond these can only have come from within


def _exp(x: Values | float) -> Values:
    return np.exp(x) if isinstance(x, np.ndarray) else ca.exp(x)


def arrhenius(activation_k: Values | float, temperature_c: Values | float, reference_c: Values | float) -> Values:
    return _exp(activation_k * (1 / (temperature_c + KELVIN) - 1 / (reference_c + KELVIN)))


def lag(dt_s: Values | float, tau_s: Values | float, target: Values | float) -> tuple[Values, Values]:
    """Return (decay, rise) in x' = decay x + rise, for a first-order lag towards a steady `target`."""
    decay = _exp(-dt_s / tau_s)
    return decay, (1 - decay) * target


def terminal_v(
    ocv_v: Values | float = 0,
    hysteresis_v: Values | float = 0,
    ohmic_v: Values | float = 0,
    pairs_v: Values | float = 0,
) -> Values | float:
    return ocv_v + hysteresis_v - ohmic_v - pairs_v


def resting_hysteresis(soc: Scalar) -> Scalar:
    """Guess the hysteresis: a full cell was charged last, an empty one discharged, and in between none can tell."""
    return select(soc >= FULL_SOC, 1.0, select(soc <= EMPTY_SOC, -1.0, 0.0))


def play_hysteresis(soc: Array, rate: float) -> Array:
    """Run the `play` law of hysteresis over a whole log, from rest. Only the turns of the SOC need a loop."""
    rising = np.diff(soc) > 0
    turns = np.r_[0, 1 + np.flatnonzero(rising[1:] != rising[:-1])]
    first, changes = np.asarray(resting_hysteresis(soc[0])).item(), (rate * np.diff(soc[turns])).tolist()
    at_turns = np.array(list(accumulate(changes, lambda h, change: min(max(h + change, -1), 1), initial=first)))
    last_turn = np.searchsorted(turns, np.arange(len(soc)), side="right") - 1
    return np.asarray(np.clip(at_turns[last_turn] + rate * (soc - soc[turns][last_turn]), -1, 1))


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
    """The ways in which a cell differs from its file."""

    cubics: Vector  # the Bernstein coefficients of R0, R1 and C1, four each, as shares of the curve's mean
    r0_factor: Scalar = 1
    pair_factors: tuple[Scalar, ...] = (1, 1, 1)
    capacity_factor: Scalar = 1
    offset_a: Scalar = 0  # of the current sensor

    def true_a(self, measured_a: Scalar) -> Scalar:
        """Remove the sensor's offset. Exactly 0 has none: it is an open switch, a dead band, or the guess for a gap."""
        return measured_a - select(measured_a == 0, 0, self.offset_a)


@record
class PairValues:
    r_ohm: Scalar
    tau_s: Scalar


class Circuit:
    """A cell's equations on symbols.

    R0, R1 and C1 are each a fixed shape times a cubic. For the paper's cell the shape is flat, so the cubic is the
    whole curve, its equation (2); for a fitted cell the cubic starts at 1 and is the estimated correction.
    """

    def __init__(self, cell: Cell, constants: Constants, priors: Priors = DEFAULTS) -> None:
        self.priors = priors
        first, add = cell.pairs[0], constants.add
        r0, r0_cubic = _split_cubic(cell.r0_ohm)
        r1, r1_cubic = _split_cubic(first.r_ohm) if first.c_f else (first.r_ohm, np.ones(4))
        c1, c1_cubic = _split_cubic(first.c_f) if first.c_f else (None, np.ones(4))
        self.nominal = Condition(cubics=add([r0_cubic, r1_cubic, c1_cubic]))
        self.capacity_ah, self.efficiency = add(cell.capacity_ah), add(cell.efficiency)
        self.reference_c = add(cell.reference_c)
        self.ocv_v, self._r0_shape = cell.ocv_v.symbolic(constants), r0.symbolic(constants)
        self._activations_k = add(cell.activations_k) if any(cell.activations_k) else ca.DM.zeros(4)
        shapes = [(r1, c1, first.tau_s), *((pair.r_ohm, pair.c_f, pair.tau_s) for pair in cell.pairs[1:])]
        self._pairs = [(r.symbolic(constants), c and c.symbolic(constants), add(tau or 0)) for r, c, tau in shapes]
        self.pair_count = len(cell.pairs)
        self._half_width_v = cell.hysteresis.half_width_v.symbolic(constants) if cell.hysteresis else None
        self.hysteresis_rate: Scalar = add(cell.hysteresis.rate) if cell.hysteresis else 1
        self._hysteresis_law: HysteresisLaw = cell.hysteresis.law if cell.hysteresis else "lag"
        self.lowest_fitted_soc = add(cell.soc_range[0])

    def state(self, *, soc: Scalar, pair_v: tuple[Scalar, ...] = (), hysteresis: Scalar = 0) -> CircuitState:
        """Return a state with the parts that this cell has. By default the pairs are at rest."""
        pair_v = pair_v or (0,) * self.pair_count
        return CircuitState(soc=soc, pair_v=pair_v, hysteresis=hysteresis if self._half_width_v else None)

    def advance(self, x: CircuitState, interval: Interval, condition: Condition) -> CircuitState:
        """Step the state across one row; or, if the interval has a ripple, across all the rows condensed in it."""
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
        ohmic_v = self.r0_ohm(x.soc, u.temperature_c, condition) * condition.true_a(u.current_a)
        return terminal_v(self.ocv_v(x.soc), self.hysteresis_v(x), ohmic_v, sum(x.pair_v))  # (1c)

    def half_width_v(self, soc: Scalar) -> Scalar:
        return self._half_width_v(_clip_soc(soc)) if self._half_width_v else 0

    def hysteresis_v(self, x: CircuitState) -> Scalar:
        return 0 if x.hysteresis is None else self.half_width_v(x.soc) * x.hysteresis

    def hysteresis_after(self, hysteresis: Scalar, interval: Interval) -> Scalar:
        """Step the hysteresis. It follows the measured charge, which no estimate changes, and so condenses exactly."""
        charge_as = CellInput.of(interval.drive).current_a * interval.duration_s
        change = -self.hysteresis_rate * charge_as / (3600 * self.capacity_ah)
        # The interval takes -1 and 1 to `middle` less and plus `kept`.
        if ripple := ripple_of(interval):
            kept, middle = 1 - ripple.hysteresis_forgotten, ripple.hysteresis_gained
        elif self._hysteresis_law == "play":
            kept, middle = radius_and_middle(clip(change - 1, -1, 1), clip(change + 1, -1, 1))
        else:
            kept = ca.exp(-ca.fabs(change))
            middle = (1 - kept) * ca.sign(change)
        if self._hysteresis_law == "play":
            return clip(hysteresis + change, middle - kept, middle + kept)
        return middle + kept * clip(hysteresis, -1 - EDGE, 1 + EDGE)  # process noise may have taken it beyond

    def r0_ohm(self, soc: Scalar, temperature_c: Scalar, condition: Condition) -> Scalar:
        soc = _clip_soc(soc)
        factor = condition.r0_factor * arrhenius(self._activations_k[0], temperature_c, self.reference_c)
        return self._r0_shape(soc) * bernstein_cubic(condition.cubics[:4], soc) * factor

    def pairs(self, soc: Scalar, temperature_c: Scalar, condition: Condition) -> list[PairValues]:
        soc = _clip_soc(soc)
        r1, c1 = bernstein_cubic(condition.cubics[4:8], soc), bernstein_cubic(condition.cubics[8:], soc)
        values = []
        for i, (r_curve, c_curve, fixed_tau_s) in enumerate(self._pairs):
            r_ohm = r_curve(soc)
            tau_s = r_ohm * c_curve(soc) if c_curve else fixed_tau_s
            if i == 0:
                r_ohm, tau_s = r_ohm * r1, tau_s * r1 * c1
            thermal_factor = arrhenius(self._activations_k[i + 1], temperature_c, self.reference_c)
            values.append(PairValues(r_ohm=r_ohm * thermal_factor * condition.pair_factors[i], tau_s=tau_s))
        return values

    def elements(self, soc: Scalar, temperature_c: Scalar, condition: Condition) -> dict[str, Scalar]:
        """Return the resistances and capacitances by the names of a result's columns: r0_ohm, r1_ohm, c1_f, ..."""
        values = {"r0_ohm": self.r0_ohm(soc, temperature_c, condition)}
        for i, pair in enumerate(self.pairs(soc, temperature_c, condition), 1):
            values |= {f"r{i}_ohm": pair.r_ohm, f"c{i}_f": pair.tau_s / pair.r_ohm}
        return values


def state_columns(x: CircuitState) -> dict[str, Scalar]:
    """Return a state by the names of a result's columns, in the order of its fields."""
    values = {"soc": x.soc} | {f"v{i}_v": voltage_v for i, voltage_v in enumerate(x.pair_v, 1)}
    return values if x.hysteresis is None else values | {"hysteresis": clip(x.hysteresis, -1, 1)}


def _clip_soc(soc: Scalar) -> Scalar:
    return clip(soc, -EDGE, 1 + EDGE)


def _split_cubic(curve: Curve) -> tuple[Curve, Array]:
    """Split a curve into a shape and the Bernstein coefficients of a cubic whose mean is 1."""
    if not isinstance(curve, Polynomial) or len(curve.coefficients) > 4:
        return curve, np.ones(4)
    cubic = to_bernstein(len(curve.coefficients) - 1, 3) @ curve.coefficients
    return Polynomial((float(cubic.mean()),)), cubic / cubic.mean()
