"""A model's variables as the physical quantities of a `Battery`, which mean the same in any model.

Each curve and each slope is read once, at the cell file, so that the traced code is little more than small matrices.
"""

import zlib
from dataclasses import replace
from math import nan
from typing import cast

import casadi as ca
import numpy as np

from casmhe.cell.circuit import CellInput, Condition
from casmhe.cell.curves import bernstein_cubic
from casmhe.cell.dynamics import CellDynamics
from casmhe.cell.electrodes import Windows
from casmhe.cell.elements.view import UNREAD_C
from casmhe.cell.health_model import Health, HealthDynamics
from casmhe.cell.sensors import NEVER_READ_S
from casmhe.estimation.state_edits import folded
from casmhe.estimation.step import Step
from casmhe.graph.expressions import Array, Flag, Scalar, Vector, stacked
from casmhe.graph.logic import as_number, select
from casmhe.graph.records import Tree, blank
from casmhe.io.state_records import BATTERY, KNEE_SOC, OCV_SOCS, PULSES_S, STATED_C, STATED_SOC, Battery, Known
from casmhe.mhe.system import Belief, PerInput, PerVariable

PROBE_C_RATE = 0.1  # of the pulses by which resistances are stated; an element may not be linear in the current
LEARNED_STDS = 1 / 3  # of its prior: a value that has moved so far is learned, as is one with half the variance
AGED_WINDOWS = np.linspace(0.7, 1, 7)  # over which the ageing of the OCV is fitted
FINGERPRINTS = 2**24 - 1  # so many whole numbers above 0 fit in a binary32
LOGARITHMIC = ("capacity_ah", "cold_factor", "knee_factor", "resistances_ohm")


class PhysicalTerms:
    """The mapping for one part of a method. Its methods take and give SX."""

    def __init__(self, step: Step) -> None:
        assert isinstance(step.dynamics, CellDynamics)
        self.dynamics = dynamics = step.dynamics
        self.health = dynamics if isinstance(dynamics, HealthDynamics) else None
        self._circuit, self.x = dynamics.circuit, ca.SX.sym("x", len(dynamics.variables))
        guess, u, numbers = step.system.first_guess, ca.SX(self.idle_input(nan, False)), dynamics.constants.evaluate
        self.filed = numbers(guess.mean(STATED_SOC, u, ca.SX.nan(len(dynamics.outputs))))
        self.first_variance = numbers(guess.std_given(ca.SX(self.filed), ca.SX(self.filed), u)) ** 2

        self.pulse_ohm = pulse_ohm(dynamics, STATED_SOC)
        self._knee_factor = pulse_ohm(dynamics, KNEE_SOC)[-1, 1:].sum() / self.pulse_ohm[-1, 1:].sum()
        self._aged_v = _ageing_fit(dynamics) if dynamics.ocv_ages else None
        rested = CellInput(current_a=0, temperature_c=STATED_C)
        lagging_v = self._circuit.lagging_v(dynamics.state(self.x), rested, self._circuit.nominal)
        lags = np.isin(dynamics.variables, self._circuit.lagging_states)
        self.lag_slopes_v = lags * self.slopes_at_file(stacked(*lagging_v)).sum(axis=0)

        quantities = self._quantities(self.x)
        self._filed_quantities, self._slopes = self._at_file(quantities), self.slopes_at_file(quantities)

    def battery(self, belief: Belief, u: PerInput) -> Battery:
        """Describe a belief, but for the pack and the youth."""
        variances = ca.sparsify(ca.DM(self._slopes**2)) @ ca.fmax(belief.variance, 0)
        filed = ca.DM(self._filed_quantities), ca.DM(self._slopes**2 @ self.first_variance)
        packed = [BATTERY.unpack(each) for each in (self._quantities(belief.mean), variances, *filed)]
        found: dict[str, Tree] = {}
        for name, like in vars(BATTERY.like).items():
            fields, is_logarithm = [getattr(each, name) for each in packed], name in LOGARITHMIC
            if isinstance(like, Known):
                found[name] = _known(*(each.value for each in fields), is_logarithm=is_logarithm)
            elif isinstance(like, tuple):
                points = zip(*fields, strict=True)
                found[name] = tuple(_known(*(each.value for each in at), is_logarithm=is_logarithm) for at in points)
        is_read = True if self._circuit.thermal_states else CellInput.of(u).temperature_c != self._circuit.reference_c
        temperature_c = self.dynamics.temperature_c(belief.mean, u)
        found["temperature_c"] = replace(found["temperature_c"], value=temperature_c, learned=as_number(is_read))
        return replace(BATTERY.like, **found)

    def fingerprint(self) -> int:
        """Hash what the model's variables mean. If another machine rounds otherwise, a restore just refits them."""
        numbers = np.concatenate([self._filed_quantities, self._slopes.ravel(), self.pulse_ohm.ravel()])
        described = [*self.dynamics.variables, *(f"{number + 0.0:.4g}" for number in numbers.round(9))]
        return 1 + zlib.crc32(" ".join(described).encode()) % FINGERPRINTS

    def idle_input(self, temperature_c: Scalar, is_read: Flag) -> PerInput:
        if self._circuit.thermal_states:
            return stacked(0, UNREAD_C, NEVER_READ_S)
        return stacked(0, select(is_read, ca.SX(temperature_c), self._circuit.reference_c))

    def resistance_factors(self, x: PerVariable) -> Vector:
        """Return those on R0 and on each pair, without unmeasured cold."""
        if self.health:
            variables = self.health.layout.unpack(x)
            x = self.health.layout.pack(replace(variables, health=replace(variables.health, cold_factor=0)))
        condition, nominal = self.dynamics.condition(x), self.dynamics.nominal
        factors = [condition.r0_factor, *condition.pair_factors[: self._circuit.pair_count]]
        for i in range(2):
            own, filed = (bernstein_cubic(each[4 * i : 4 * i + 4], STATED_SOC) for each in (condition.cubics, nominal))
            factors[i] *= own / filed
        return stacked(*factors)

    def shapes(self, condition: Condition) -> Vector:
        """Return what only variations and age change: the OCV's points, the half-width, and the knee's logarithm."""
        circuit, weights = self._circuit, condition.weights
        ocv_v = stacked(*(circuit.own_ocv_v(soc, replace(condition, windows=None)) for soc in OCV_SOCS))
        if condition.windows and self._aged_v is not None:
            ocv_v += ca.DM(self._aged_v) @ _ageing_terms(condition.windows)
        knee, middle = (circuit.variations.knee_factor(weights, soc) for soc in (KNEE_SOC, STATED_SOC))
        half_width_v = circuit.half_width_v(STATED_SOC) * circuit.variations.hysteresis_factor(weights)
        return stacked(ocv_v, half_width_v, ca.log(self._knee_factor * knee / middle))

    def slopes_at_file(self, expression: Vector) -> Array:
        """Return the Jacobian of an expression in `x`."""
        slopes = ca.jacobian(folded(expression, self.dynamics.constants), self.x)
        return self._at_file(slopes).reshape(slopes.shape)

    def _at_file(self, expression: Scalar) -> Array:
        return self.dynamics.constants.evaluate(ca.substitute(ca.SX(expression), self.x, self.filed))

    def _quantities(self, x: PerVariable) -> Vector:
        """Return a packed `Battery` with only its values, and those of `LOGARITHMIC` as logarithms."""
        circuit, dynamics, priors = self._circuit, self.dynamics, self.dynamics.priors
        condition, state = dynamics.condition(x), dynamics.state(x)
        health = self.health.layout.unpack(x).health if self.health else blank(Health, {})
        losses = self.health.layout.unpack(x).weights[self.health.constant_count :] if self.health else ()
        cathode_loss, anode_loss = (priors.material_share + priors.material_spread * each for each in losses or (0, 0))
        *ocv_v, half_width_v, knee = ca.vertsplit(self.shapes(condition))
        resistances = ca.log(ca.sparsify(ca.DM(self.pulse_ohm)) @ self.resistance_factors(x))

        def only(value: Scalar) -> Known:
            return Known(value=value, std=0, learned=0)

        battery = replace(
            BATTERY.like,
            soc=only(state.soc),
            capacity_ah=only(ca.log(circuit.capacity_ah) + health.capacity),
            offset_a=only(condition.offset_a),
            temperature_c=only(circuit.temperature_c(state, CellInput(current_a=0, temperature_c=0))),
            overpotential_v=only(ca.dot(ca.DM(self.lag_slopes_v), x)),
            hysteresis=only(circuit.values(state).get("hysteresis", 0)),
            cold_factor=only(health.cold_factor),
            cathode_loss=only(cathode_loss),
            anode_loss=only(anode_loss),
            half_width_v=only(half_width_v),
            knee_factor=only(knee),
            resistances_ohm=tuple(map(only, ca.vertsplit(resistances))),
            ocv_v=tuple(map(only, ocv_v)),
        )
        return folded(BATTERY.pack(battery), dynamics.constants)


def probe(dynamics: CellDynamics) -> CellInput:
    return CellInput(current_a=PROBE_C_RATE * dynamics.circuit.capacity_ah, temperature_c=STATED_C)


def pulse_ohm(dynamics: CellDynamics, soc: float) -> Array:
    """Return the part of R0 and of each pair in the cell file's resistance, with a row for each of `PULSES_S`."""
    circuit, u, factors = dynamics.circuit, probe(dynamics), ca.SX.sym("factors", 1 + dynamics.circuit.pair_count)
    condition = replace(circuit.nominal, r0_factor=factors[0], pair_factors=tuple(ca.vertsplit(factors[1:])))
    rested = circuit.at_rest(soc, u)
    drops_v = (circuit.overpotential_v(circuit.loaded(rested, u, s, condition), u, condition) for s in PULSES_S)
    slopes = ca.jacobian(folded(stacked(*drops_v) / u.current_a, dynamics.constants), factors)
    return cast(Array, ca.evalf(ca.substitute(slopes, factors, ca.DM.ones(factors.numel()))).full())


def _known(*numbers: Scalar, is_logarithm: bool) -> Known:
    """Take a quantity and its variance, and then the same two of the first guess."""
    value, variance, filed, first_variance = numbers
    learned: Scalar = 0
    if not ca.DM(first_variance).is_zero():
        moved = (value - filed) ** 2 / (LEARNED_STDS**2 * first_variance)
        learned = ca.fmin(ca.fmax(moved, 2 - variance * (2 / first_variance)), 1)
    if is_logarithm:
        return Known(value=ca.exp(value), std=ca.exp(value) * ca.sqrt(variance), learned=learned)
    return Known(value=value, std=ca.sqrt(variance), learned=learned)


def _ageing_fit(dynamics: CellDynamics) -> Array:
    """Fit what age adds to each point of the OCV, as a polynomial, since the curves themselves are long tables."""
    circuit, symbols = dynamics.circuit, ca.SX.sym("windows", 2)
    windows = Windows(cathode=symbols[0], anode=symbols[1])
    aged = replace(circuit.nominal, windows=windows)
    change_v = stacked(*(circuit.own_ocv_v(soc, aged) - circuit.ocv_v(soc) for soc in OCV_SOCS))
    function = ca.Function("aged", [symbols], [_ageing_terms(windows), folded(change_v, dynamics.constants)])
    terms, changes_v = function(np.reshape(np.meshgrid(AGED_WINDOWS, AGED_WINDOWS), (2, -1)))
    return cast(Array, np.linalg.lstsq(terms.full().T, changes_v.full().T, rcond=None)[0].T)


def _ageing_terms(windows: Windows) -> Vector:
    cathode, anode = 1 - windows.cathode, 1 - windows.anode
    return stacked(cathode, anode, cathode**2, cathode * anode, anode**2)
