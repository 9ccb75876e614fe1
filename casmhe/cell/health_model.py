"""The model of a real cell: its resistance, capacity and current sensor differ from its file, and its circuit errs.

The circuit's error has three parts, by how long they last:

    of the OCV      depends on the SOC, so it fades only as charge flows and no rest averages it out
    of relaxation   is what the pairs miss; it also fades with time, so a long rest is good evidence
    repeating       is the remainder, and much the same in neighbouring rows

What the cell file leaves open for good, such as the shape of a make's OCV, is learned as the weights of its variations.
"""

from dataclasses import replace
from functools import partial
from math import log
from operator import mul

import casadi as ca

from casmhe.cell import electrodes
from casmhe.cell.circuit import CellInput, CircuitState, Condition
from casmhe.cell.condensed_lifting import ripple_of
from casmhe.cell.dynamics import THERMOMETER_AGE, CellDynamics, HealthStd
from casmhe.cell.elements.base import CELL_TEMPERATURE
from casmhe.cell.elements.view import is_read
from casmhe.cell.parameters import Cell
from casmhe.cell.responses import INSTANT_S
from casmhe.cell.variations import limited
from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import any_of, not_, select
from casmhe.graph.records import Layout, blank, record, stored_as, stored_keys
from casmhe.mhe.system import Interval, PerInput, PerOutput, PerVariable
from casmhe.tuning import Priors

WIDEST_SOC_STD = 0.5  # that a number from 0 to 1 can have


@record
class Health:
    """A cell's departures from its file, 0 for none. All but `offset` are logarithms of factors."""

    cold_factor: Scalar = stored_as("chill")  # on every resistance, from cold that no thermometer shows
    ohmic: Scalar  # on R0 and the fast pairs
    slow: Scalar  # on the slowest pair
    capacity: Scalar
    offset: Scalar  # of the current sensor, as a C-rate


@record
class HealthVariables:
    weights: tuple[Scalar, ...]  # of the cell's variations, and then of what its electrodes lose
    health: Health
    state: CircuitState
    model_error_v: Scalar  # of the relaxation
    ocv_error_v: Scalar


class HealthDynamics(CellDynamics):
    layout: Layout[HealthVariables]

    def __init__(self, cell: Cell, priors: Priors) -> None:
        super().__init__(cell, priors)
        self.priors = priors.with_symbols(("health", "hypotheses"), self.constants.add)
        self.stated_series = self.constants.add(1)  # by which a pack's voltage is divided, on a user's word alone
        self.comes_in_blocks = self.constants.add(cell.chemistry == "lead-acid") > 0  # so none is one cell off
        self._has_activation = any(cell.activations_k)
        self._fitted_soc = self.constants.add(cell.soc_range)
        # Where no fitted log reached empty, the file's own scale of SOC is as unsure as its capacity, for good.
        self._empty_std = self.constants.add(cell.noise.capacity_share if cell.soc_range[0] > 0 else 0)
        self._ocv_std_v = cell.ocv_std_v.symbolic(self.constants) if cell.ocv_std_v else None
        drifts = {name: state.drift for name, state in self.circuit.states.items() if state.drift}
        self._drifts = {name: self.constants.add(priors.chosen(f"{name}_drift", own)) for name, own in drifts.items()}
        self.plausible_resistance = log(priors.least_resistance), log(priors.most_resistance)
        self.plausible_capacity = log(priors.least_capacity), log(priors.most_capacity)
        self._straight_soc = self.priors.learned_straight_soc if self.is_little_known else self.priors.straight_soc
        self.capacity_share = 0 if priors.is_given("capacity") else self.noise.capacity_share
        self.variables = [f"variation{i + 1}" for i in range(len(cell.variations))]
        self.variables += electrodes.WEIGHTS if cell.anode_v else []
        self.weight_count, self.constant_count = len(self.variables), len(cell.variations)
        self.ocv_ages = bool(cell.anode_v)
        self.layout = Layout(blank(HealthVariables, {}, weights=(0,) * self.weight_count, state=self.circuit.state({})))
        self.variables += [*stored_keys(Health).values(), *self.circuit.states, "model_error_v", "ocv_error_v"]

    def condition(self, x: PerVariable) -> Condition:
        variables = self.layout.unpack(x)
        health, weights = variables.health, tuple(map(limited, variables.weights))
        fast = ca.exp(health.cold_factor + health.ohmic)
        slow = ca.exp(self.priors.cold_exponent * health.cold_factor + health.slow)
        aged = [fast] * self.circuit.pair_count + [slow]  # R0, then the pairs
        factors = [each * self.circuit.variations.resistance_factor(weights, i) for i, each in enumerate(aged)]
        return Condition(
            cubics=self.nominal,
            r0_factor=factors[0],
            pair_factors=tuple(factors[1:]),
            weights=weights,
            capacity_factor=ca.exp(health.capacity),
            offset_a=health.offset * self.circuit.capacity_ah,
            windows=self.windows(health.capacity, weights),
        )

    def windows(self, log_capacity: Scalar, weights: tuple[Scalar, ...]) -> electrodes.Windows | None:
        if not self.ocv_ages:
            return None
        return electrodes.windows_at(log_capacity, weights[self.constant_count :], self.priors)

    def advance(self, x: PerVariable, interval: Interval) -> PerVariable:
        before, (relaxation_decay, ocv_decay) = self.layout.unpack(x), self._error_decays(interval)
        after = replace(
            before,
            weights=tuple(map(mul, self._weight_decays(interval), before.weights)),
            state=self.circuit.advance(before.state, interval, self.condition(x)),
            model_error_v=relaxation_decay * before.model_error_v,
            ocv_error_v=ocv_decay * before.ocv_error_v,
        )
        return self.layout.pack(after)

    def process_variance(self, x: PerVariable, interval: Interval) -> PerVariable:
        """Return the variance of random walks in charge; and for what fades, as much as keeps its variance steady."""
        priors, cycles = self.priors, self._cycles(interval)
        relaxation_decay, ocv_decay = self._error_decays(interval)
        resistance = priors.resistance_drift**2 * cycles
        capacity = (priors.capacity_drift**2 + (priors.aged_drift * self.lost_capacity(x)) ** 2) * cycles
        cold = select(self.lacks_temperature(interval.drive), resistance, 0)
        health = Health(cold_factor=cold, ohmic=resistance, slow=resistance, capacity=capacity, offset=0)
        states: dict[str, Scalar] = {name: drift**2 * interval.duration_s for name, drift in self._drifts.items()}
        states["soc"] = priors.soc_drift**2 * cycles
        if self.circuit.thermal_states:
            unwatched = ca.fmin(self._thermometer_age_s(interval.drive) / priors.unread_s, 1) ** 2
            widening = 1 + select(self.lacks_temperature(interval.drive), unwatched * priors.unread_drift_factor**2, 0)
            states |= {name: widening * states[name] for name in self.circuit.thermal_states if name in states}
            states[CELL_TEMPERATURE] = states.get(CELL_TEMPERATURE, 0) + self._heat_variance(x, interval)
        variance = HealthVariables(
            weights=tuple(1 - decay**2 for decay in self._weight_decays(interval)),
            health=health,
            state=self.circuit.state(states),
            model_error_v=self.relaxation_variance(x, interval.drive) * (1 - relaxation_decay**2),
            ocv_error_v=self.ocv_variance(x) * (1 - ocv_decay**2),
        )
        return self.layout.pack(variance)

    def voltage_v(self, x: PerVariable, u: PerInput) -> Scalar:
        variables = self.layout.unpack(x)
        return super().voltage_v(x, u) + variables.model_error_v + variables.ocv_error_v

    def output_std(self, x: PerVariable, u: PerInput, previous_u: PerInput) -> PerOutput:
        voltage_v = ca.sqrt(self.noise.voltage_v**2 + self.repeating_variance(x, u, previous_u))
        return self.per_output(voltage_v, self.priors.thermometer_c)

    def row_worth(self, variance: PerVariable, step_s: Scalar) -> Scalar:
        """Share a solve among correlated rows, unless the SOC is so unsure that the OCV curves within its band."""
        return 1 / self._correlated_rows(step_s) + self.state(variance).soc / self._straight_soc**2

    def weighing_std(self, x: PerVariable, u: PerInput, previous_u: PerInput, step_s: Scalar) -> PerOutput:
        repeating = self._correlated_rows(step_s) * self.repeating_variance(x, u, previous_u)
        return self.per_output(ca.sqrt(self.noise.voltage_v**2 + repeating), self.priors.thermometer_c)

    def quantities(self, x: PerVariable, u: PerInput) -> dict[str, Scalar]:
        condition, variables = self.condition(x), self.layout.unpack(x)
        return super().quantities(x, u) | {
            "capacity_ah": self.circuit.capacity_ah * condition.capacity_factor,
            "offset_a": condition.offset_a,
            "model_error_v": variables.model_error_v,
            "ocv_error_v": variables.ocv_error_v,
            "r0_factor": condition.r0_factor,
        }

    def columns(self, x: PerVariable, std: PerVariable, u: PerInput) -> dict[str, Scalar]:
        columns = super().columns(x, std, u)
        return columns | {"capacity_std_ah": columns["capacity_ah"] * self.health_std(std).capacity}

    def health_std(self, std: PerVariable) -> HealthStd:
        health = self.layout.unpack(std).health
        return HealthStd(capacity=health.capacity, ohmic=health.ohmic)

    def reported_std(self, x: PerVariable, soc_std: Scalar) -> Scalar:
        unseen_std = self._empty_std * ca.fmax(1 - self.state(x).soc, 0)
        return clip(ca.hypot(soc_std, unseen_std), self.priors.least_soc, WIDEST_SOC_STD)

    def lacks_temperature(self, u: PerInput) -> Flag:
        """Tell whether no reading tells the model of cold. Without a thermometer, the input is the very reference."""
        if not self._has_activation:
            return True
        if self.circuit.thermal_states:
            is_watched = self._thermometer_age_s(u) < self.priors.thermometer_lost_s
            return not_(any_of(is_watched, is_read(CellInput.of(u).temperature_c)))
        return CellInput.of(u).temperature_c == self.circuit.reference_c

    def _thermometer_age_s(self, u: PerInput) -> Scalar:
        return u[self.inputs.index(THERMOMETER_AGE)]

    def _correlated_rows(self, step_s: Scalar) -> Scalar:
        return ca.fmax(1, self.priors.correlation_s / select(step_s > 0, step_s, self.priors.repeated_row_s))

    def _heat_variance(self, x: PerVariable, interval: Interval) -> Scalar:
        """Return what errors of heat and cooling add to the temperature, while a thermometer is there to correct it.

        That keeps a wrong thermal element from moving the resistances. With no thermometer, it would only let the
        temperature take up the circuit's errors: at the knee, the estimate would cool as the cell heats up.
        """
        priors, step = self.priors, partial(self.circuit.advance, self.state(x), interval, self.condition(x))
        heated_c, unheated_c = (self.circuit.values(step(heat_factor=share))[CELL_TEMPERATURE] for share in (1, 0))
        heating_c, cooling_c = heated_c - unheated_c, unheated_c - self.temperature_c(x, interval.drive)
        error_c2 = (priors.heat_share * heating_c) ** 2 + (priors.cooling_share * cooling_c) ** 2
        alike_rows = ca.fmax(1, priors.heat_error_s / ca.fmax(interval.duration_s, INSTANT_S))
        is_watched = ca.exp(-self._thermometer_age_s(interval.drive) / priors.thermometer_lost_s)
        return is_watched * (error_c2 * alike_rows + (priors.sudden_c_per_s * interval.duration_s) ** 2)

    def _cycles(self, interval: Interval) -> Scalar:
        ripple, current_a = ripple_of(interval), CellInput.of(interval.drive).current_a
        charge_as = ripple.throughput_as if ripple else ca.fabs(current_a) * interval.duration_s
        return charge_as / (3600 * self.circuit.capacity_ah)

    def _weight_decays(self, interval: Interval) -> list[Scalar]:
        """A variation is for good. How the electrodes age may change, and each cycle repeats the evidence for it."""
        decay = ca.exp(-self._cycles(interval) / self.priors.material_cycles)
        return [1] * self.constant_count + [decay] * (self.weight_count - self.constant_count)

    def _error_decays(self, interval: Interval) -> tuple[Scalar, Scalar]:
        """Return the shares of the relaxation's error and of the OCV's that outlast an interval."""
        priors, cycles = self.priors, self._cycles(interval)
        relaxation = ca.exp(-cycles / priors.error_cycles - interval.duration_s / priors.error_s)
        return relaxation, ca.exp(-cycles / priors.error_cycles)

    def ocv_variance(self, x: PerVariable) -> Scalar:
        priors = self.priors
        soc, slope_v = self.state(x).soc, self.ocv_slope_v(x)
        held_out_v = self._ocv_std_v(clip(soc, 0, 1)) if self._ocv_std_v else self.noise.slow_v
        beyond_fit = ca.mmax(ca.vertcat(0, self._fitted_soc[0] - soc, soc - self._fitted_soc[1]))
        terms_v = ca.vertcat(
            held_out_v,
            priors.ocv_v,
            priors.ocv_shift * slope_v,
            priors.hysteresis_share * self.circuit.half_width_v(soc),
            priors.unseen_v * beyond_fit,
            priors.aged_shift * self.lost_capacity(x) * slope_v * clip(1 - soc, 0, 1),  # full is set by voltage
        )
        return priors.lasting**2 * ca.sumsqr(terms_v)

    def relaxation_variance(self, x: PerVariable, u: PerInput) -> Scalar:
        priors, pairs_v = self.priors, sum(self.circuit.lagging_v(*self.at(x, u)))
        terms_v = ca.vertcat(
            priors.slow_share * self.noise.slow_v,
            ca.hypot(priors.pairs_share, self.noise.relaxation_share) * pairs_v,
            self.noise.charging_share * ca.fmin(pairs_v, 0),
            priors.rebound_share * self.rebound_v(x, u),
        )
        return priors.lasting**2 * ca.sumsqr(terms_v)

    def repeating_variance(self, x: PerVariable, u: PerInput, previous_u: PerInput) -> Scalar:
        priors = self.priors
        terms_v = ca.vertcat(
            priors.repeating_slow_share * self.noise.slow_v,
            priors.overpotential_share * self.overpotential_v(x, u),
            priors.repeating_rebound_share * self.rebound_v(x, u),
        )
        return (
            self.load_variance(x, u, previous_u)
            + ca.sumsqr(terms_v)
            + priors.repeating_ocv_share**2 * self.ocv_variance(x)
        )

    def rebound_v(self, x: PerVariable, u: PerInput) -> Scalar:
        """Return how far the voltage may climb back up the knee unloaded. Empty is where it collapses under load."""
        discharge = ca.fmax(CellInput.of(u).current_a, 0) / self.circuit.capacity_ah
        return self.knee_depth_v(x) / (1 + (discharge / self.priors.rebound_c_rate) ** 2)
