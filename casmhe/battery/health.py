"""A real cell: its resistance, capacity and current sensor differ from its file, and its model errs."""

from dataclasses import replace

import casadi as ca

from casmhe.battery import priors
from casmhe.battery.cell import Cell
from casmhe.battery.circuit import CellInput, CircuitState, Condition, by_name
from casmhe.battery.condensing import ripple_of
from casmhe.battery.dynamics import CellDynamics
from casmhe.battery.guess import SETTLED_SOC_STD, CellGuess
from casmhe.graph.expressions import Flag, Scalar
from casmhe.graph.layouts import Layout, blank
from casmhe.graph.logic import all_of, between, not_, select
from casmhe.graph.records import record
from casmhe.mhe.system import Interval, PerInput, PerOutput, PerVariable

LEAST_STD = 1e-6  # of a variable that a cell's noise levels would otherwise pin; a root must be invertible
MEASURED_CHILL_STD = 1e-3  # the same, for the chill of a cell that has a thermometer
SETTLED_SHARE = 0.25  # of the first standard deviation, that a settled estimate keeps
RESTING_HOURS = 30  # a current that would take longer to empty the cell is a rest
REPEATED_ROW_S = 1  # a row at which no time has passed counts as one of a usual logger
# Beyond these, an estimate is more likely lost than right.
BELIEVABLE_RESISTANCE = (-2.0, 2.3)  # logarithms: from a seventh to ten times the file's
BELIEVABLE_CAPACITY = (-1.0, 0.4)  # logarithms: from 37 to 150 %
BELIEVABLE_OFFSET = (-0.1, 0.1)  # C-rates


@record
class Health:
    """Each is 0 for a cell that is just as its file says. All but `offset` are logarithms of factors."""

    chill: Scalar  # on every resistance, from cold that no thermometer shows
    ohmic: Scalar  # on R0 and the fast pairs
    slow: Scalar  # on the slowest pair
    wobble: Scalar  # on R0, for a short while
    capacity: Scalar
    offset: Scalar  # of the current sensor, as a C-rate


@record
class HealthVariables:
    health: Health
    state: CircuitState
    model_error_v: Scalar


class HealthDynamics(CellDynamics):
    layout: Layout[HealthVariables]

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self.priors = self.constants.add_record(priors.PRIORS)
        self._fitted_soc, self._thermal = self.constants.add(cell.soc_range), any(cell.activations_k)
        self.wobble_std = self.priors.wobble * self.noise.load_share + LEAST_STD
        rates = HealthVariables(health=blank(Health, {}), state=self.state_blind_rate, model_error_v=0)
        self.layout, self.variables = Layout(rates), [*vars(rates.health), *by_name(rates.state), "model_error_v"]
        self.blind_rate = self.layout.pack(rates)

    def condition(self, x: PerVariable) -> Condition:
        health = self.layout.unpack(x).health
        fast, slow = ca.exp(health.chill + health.ohmic), ca.exp(self.priors.chill_on_slow * health.chill + health.slow)
        return Condition(
            cubics=self.nominal,
            r0_factor=ca.exp(health.chill + health.ohmic + health.wobble),
            pair_factors=(fast,) * (self.circuit.pair_count - 1) + (slow,),
            capacity_factor=ca.exp(health.capacity),
            offset_a=health.offset * self.circuit.capacity_ah,
        )

    def advance(self, x: PerVariable, interval: Interval) -> PerVariable:
        before, (wobble_kept, error_kept) = self.layout.unpack(x), self._kept(interval)
        after = HealthVariables(
            health=replace(before.health, wobble=wobble_kept * before.health.wobble),
            state=self.circuit.advance(before.state, interval, self.condition(x)),
            model_error_v=error_kept * before.model_error_v,
        )
        return self.layout.pack(after)

    def process_variance(self, x: PerVariable, interval: Interval) -> PerVariable:
        """Random walks in charge; and for what fades, as much as keeps its variance steady."""
        priors, cycles, (wobble_kept, error_kept) = self.priors, self._cycles(interval), self._kept(interval)
        resistance = priors.resistance_drift**2 * cycles
        health = Health(
            chill=select(self.cold_goes_unseen(interval.drive), resistance, 0),
            ohmic=resistance,
            slow=resistance,
            wobble=self.wobble_std**2 * (1 - wobble_kept**2),
            capacity=priors.capacity_drift**2 * cycles,
            offset=0,
        )
        state = self.circuit.state(soc=priors.soc_drift**2 * cycles)
        model_error = self.lasting_variance(x) * (1 - error_kept**2)
        return self.layout.pack(HealthVariables(health=health, state=state, model_error_v=model_error))

    def measure(self, x: PerVariable, u: PerInput) -> PerOutput:
        return super().measure(x, u) + self.layout.unpack(x).model_error_v

    def output_std(self, x: PerVariable, u: PerInput, previous_u: PerInput) -> PerOutput:
        return ca.sqrt(self.noise.voltage_v**2 + self._repeating_variance(x, u, previous_u))

    def weighing_std(self, x: PerVariable, u: PerInput, previous_u: PerInput, step_s: Scalar) -> PerOutput:
        rows_alike = ca.fmax(1, self.priors.correlation_s / select(step_s > 0, step_s, REPEATED_ROW_S))
        return ca.sqrt(self.noise.voltage_v**2 + rows_alike * self._repeating_variance(x, u, previous_u))

    def quantities(self, x: PerVariable, u: PerInput) -> dict[str, Scalar]:
        condition = self.condition(x)
        return super().quantities(x, u) | {
            "capacity_ah": self.circuit.capacity_ah * condition.capacity_factor,
            "offset_a": condition.offset_a,
            "model_error_v": self.layout.unpack(x).model_error_v,
        }

    def reported_std(self, x: PerVariable, soc_std: Scalar) -> Scalar:
        """No rest, however long, places the SOC better than the OCV curve itself is known."""
        return ca.fmax(soc_std, self.priors.ocv_shift)

    def cold_goes_unseen(self, u: PerInput) -> Flag:
        """Without a thermometer, the input is the reference to the last digit."""
        return CellInput.of(u).temperature_c == self.circuit.reference_c if self._thermal else True

    def lasting_variance(self, x: PerVariable) -> Scalar:
        """Of `model_error_v`."""
        priors, state = self.priors, self.state(x)
        beyond_fit = ca.mmax(ca.vertcat(0, self._fitted_soc[0] - state.soc, state.soc - self._fitted_soc[1]))
        causes_v = ca.vertcat(
            priors.slow_share * self.noise.slow_v,
            priors.pairs_share * sum(state.pair_v),
            priors.ocv_shift * self.ocv_slope_v(x),
            priors.unseen_v * beyond_fit,
        )
        return priors.model_error**2 * ca.sumsqr(causes_v)

    def _repeating_variance(self, x: PerVariable, u: PerInput, previous_u: PerInput) -> Scalar:
        """Of the voltage error that is left, which is much the same in neighbouring rows."""
        priors, state = self.priors, self.state(x)
        overpotential_v = super().measure(x, u) - self.circuit.ocv_v(state.soc)
        causes_v = ca.vertcat(priors.slow_share * self.noise.slow_v, priors.overpotential_share * overpotential_v)
        return self.load_variance(x, u, previous_u) + ca.sumsqr(causes_v)

    def _cycles(self, interval: Interval) -> Scalar:
        ripple, current_a = ripple_of(interval), CellInput.of(interval.drive).current_a
        charge_as = ripple.throughput_as if ripple else ca.fabs(current_a) * interval.duration_s
        return charge_as / (3600 * self.circuit.capacity_ah)

    def _kept(self, interval: Interval) -> tuple[Scalar, Scalar]:
        """The shares of the wobble and of the model error that outlast an interval."""
        priors, cycles = self.priors, self._cycles(interval)
        error = ca.exp(-cycles / priors.error_cycles - interval.duration_s / priors.error_s)
        return ca.exp(-cycles / priors.wobble_cycles), error


class HealthGuess(CellGuess):
    def __init__(self, dynamics: HealthDynamics) -> None:
        self._model, priors, layout = dynamics, dynamics.priors, dynamics.layout
        pair_v = [priors.fast_pairs_c * voltage_v for voltage_v in dynamics.pair_v_at_1c]
        if len(pair_v) > 1:
            pair_v[-1] = priors.slow_pair_c * dynamics.pair_v_at_1c[-1]
        health = Health(
            chill=priors.chill,
            ohmic=priors.ohmic,
            slow=priors.slow,
            wobble=dynamics.wobble_std,
            capacity=priors.capacity,
            offset=priors.offset,
        )
        state = dynamics.circuit.state(soc=priors.soc, pair_v=tuple(pair_v), hysteresis=priors.hysteresis)
        std = layout.pack(HealthVariables(health=health, state=state, model_error_v=dynamics.noise.slow_v + LEAST_STD))
        settled = SETTLED_SHARE * std
        settled = dynamics.with_state(settled, replace(dynamics.state(settled), soc=SETTLED_SOC_STD))
        super().__init__(dynamics, ca.DM.zeros(layout.size), std, settled)

    def std_given(self, x: PerVariable, seed: PerVariable, u: PerInput) -> PerVariable:
        model = self._model
        priors, std = model.priors, model.layout.unpack(self.std)
        resting = ca.fabs(CellInput.of(u).current_a) < model.circuit.capacity_ah / RESTING_HOURS
        conflict = ca.fabs(model.measure(x, u) - model.measure(seed, u)) / priors.conflict_v
        pair_v = tuple(select(resting, priors.at_rest, 1) * voltage_v for voltage_v in std.state.pair_v)
        given = HealthVariables(
            health=replace(
                std.health, chill=select(model.cold_goes_unseen(u), std.health.chill, 0) + MEASURED_CHILL_STD
            ),
            state=replace(std.state, soc=std.state.soc * ca.fmax(1, conflict), pair_v=pair_v),
            model_error_v=ca.sqrt(model.lasting_variance(seed)) + LEAST_STD,
        )
        return model.layout.pack(given)

    def rules_out(self, x: PerVariable) -> Flag:
        health = self._model.layout.unpack(x).health
        resistances = health.chill, health.ohmic, health.slow, health.chill + health.ohmic + health.wobble
        believable = all_of(
            *(between(resistance, *BELIEVABLE_RESISTANCE) for resistance in resistances),
            between(health.capacity, *BELIEVABLE_CAPACITY),
            between(health.offset, *BELIEVABLE_OFFSET),
        )
        return not_(believable)
