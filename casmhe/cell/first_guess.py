"""The prior of a cell before any reading, and the part of it that outlasts a restart."""

import math
from dataclasses import replace

import casadi as ca

from casmhe.cell.circuit import CellInput
from casmhe.cell.dynamics import CellDynamics
from casmhe.cell.elements.base import CELL_TEMPERATURE
from casmhe.cell.elements.view import is_read
from casmhe.cell.health_model import Health, HealthDynamics, HealthVariables
from casmhe.cell.responses import MIDDLE_SOC
from casmhe.graph.expressions import Flag, Scalar
from casmhe.graph.logic import all_of, between, not_, select
from casmhe.mhe.system import FirstGuess, PerInput, PerOutput, PerVariable

LEAST_STD = 1e-6  # of a variable that a cell's noise levels would otherwise fix; a root must be invertible
MEASURED_COLD_STD = 1e-3  # the same, for the cold factor of a cell that has a thermometer


class CellGuess(FirstGuess):
    """The prior of a cell's variables. `x0` is the cell as its file describes it, in any state."""

    may_be_wide = False

    def __init__(self, dynamics: CellDynamics, x0: PerVariable, std: PerVariable, settled_std: PerVariable) -> None:
        self.priors = dynamics.priors
        self._dynamics, self._x0, self.std, self.settled_std = dynamics, x0, std, settled_std

    def mean(self, hint: Scalar, u: PerInput, y: PerOutput) -> PerVariable:
        """Return a cell at the SOC `hint`; or without one, at the SOC that the voltage shows."""
        has_voltage, has_hint = y[0] > 0, hint >= 0  # both false for NaN
        shown = select(has_voltage, self._dynamics.soc_from_voltage(u, y), MIDDLE_SOC)
        state = replace(self._dynamics.first_state(shown, u, y), soc=select(has_hint, hint, shown))
        return self._dynamics.with_state(self._x0, state)

    def mean_after(self, lost: PerVariable, u: PerInput, y: PerOutput) -> PerVariable:
        return self.mean(self._dynamics.state(lost).soc, u, y)

    def seed(self, x: PerVariable, std: PerVariable, u: PerInput, y: PerOutput) -> PerVariable:
        # From a poor guess on a flat OCV, a few Gauss-Newton steps do not find the SOC that the voltage shows.
        dynamics = self._dynamics
        state, is_wide = dynamics.state(x), all_of(dynamics.state(std).soc > self.priors.wide_soc, y[0] > 0)
        return dynamics.with_state(x, replace(state, soc=select(is_wide, dynamics.soc_from_voltage(u, y), state.soc)))

    def explaining(self, x: PerVariable, u: PerInput, y: PerOutput) -> PerVariable:
        """Put a clear misfit down to the SOC, since on a plateau no step leads to the knee that a voltage shows."""
        dynamics = self._dynamics
        state, misfit_v = dynamics.state(x), y[0] - dynamics.voltage_v(x, u)
        clear = misfit_v**2 > (self.priors.clear_misfit_stds * dynamics.output_std(x, u, u)[0]) ** 2
        shown = dynamics.inverse_ocv(dynamics.circuit.ocv_v(state.soc) + misfit_v)
        return dynamics.with_state(x, replace(state, soc=select(clear, shown, state.soc)))


class HealthGuess(CellGuess):
    keeps_parameters = True

    def __init__(self, dynamics: HealthDynamics) -> None:
        self._model, priors, layout, noise = dynamics, dynamics.priors, dynamics.layout, dynamics.noise
        health = Health(
            cold_factor=priors.cold_factor,
            ohmic=ca.hypot(priors.ohmic, noise.resistance_share),
            slow=ca.hypot(priors.slow, noise.resistance_share),
            capacity=ca.hypot(priors.capacity, dynamics.capacity_share),
            offset=priors.offset,
        )
        earlier_c_rate = priors.woken_c_rate if dynamics.is_little_known else priors.earlier_c_rate
        state = dynamics.circuit.state(dynamics.first_stds(earlier_c_rate))
        error_v = noise.slow_v + LEAST_STD
        weights = (1,) * dynamics.weight_count
        std = layout.pack(
            HealthVariables(weights=weights, health=health, state=state, model_error_v=error_v, ocv_error_v=error_v)
        )
        settled = priors.settled_share * std
        settled = dynamics.with_state(settled, replace(dynamics.state(settled), soc=priors.settled_soc))
        super().__init__(dynamics, ca.DM.zeros(layout.size), std, settled)

    def std_given(self, x: PerVariable, seed: PerVariable, u: PerInput) -> PerVariable:
        model = self._model
        priors, std = model.priors, model.layout.unpack(self.std)
        c_rate = ca.fabs(CellInput.of(u).current_a) / model.circuit.capacity_ah
        resting = c_rate < 1 / priors.resting_hours
        conflict = ca.fabs(model.voltage_v(x, u) - model.voltage_v(seed, u)) / priors.conflict_v
        states = model.circuit.values(std.state)
        states["soc"] *= ca.fmax(1, conflict)
        for name in (name for name, state in model.circuit.states.items() if state.std is None):
            states[name] *= select(resting, priors.at_rest, 1)
        if model.circuit.thermal_states:
            near_ambient_c = ca.fmin(states[CELL_TEMPERATURE], priors.self_heated_c)
            states[CELL_TEMPERATURE] = select(is_read(u[1]), near_ambient_c, states[CELL_TEMPERATURE])
        health = replace(
            std.health,
            cold_factor=select(model.lacks_temperature(u), std.health.cold_factor, 0) + MEASURED_COLD_STD,
            offset=ca.hypot(std.health.offset, select(resting, priors.resting_offset * c_rate, 0)),
        )
        first = HealthVariables(
            weights=std.weights,
            health=health,
            state=model.circuit.state(states),
            model_error_v=ca.sqrt(model.relaxation_variance(seed, u)) + LEAST_STD,
            ocv_error_v=ca.sqrt(model.ocv_variance(seed)) + LEAST_STD,
        )
        return model.layout.pack(first)

    def mean_after(self, lost: PerVariable, u: PerInput, y: PerOutput) -> PerVariable:
        """Start again. The lost SOC serves only without a voltage: on a flat OCV it would pull the estimate back."""
        layout = self._model.layout
        hint = select(y[0] > 0, math.nan, self._model.state(lost).soc)
        fresh, last = layout.unpack(self.mean(hint, u, y)), layout.unpack(lost)
        weights = select(all_of(*self._plausible(lost)), last.weights, fresh.weights)
        return layout.pack(
            replace(fresh, weights=weights, health=self._keep_plausible(lost, last.health, fresh.health))
        )

    def std_after(self, lost: PerVariable, lost_std: PerVariable, first_std: PerVariable) -> PerVariable:
        """Keep what is known of capacity and offset. Free the resistances, whose change may have lost the estimate."""
        layout = self._model.layout
        known, first = layout.unpack(lost_std).health, layout.unpack(first_std)
        kept = replace(
            first.health,
            capacity=select(known.capacity > 0, known.capacity, first.health.capacity),
            offset=select(known.offset > 0, known.offset, first.health.offset),
        )
        weights = select(all_of(*self._plausible(lost)), layout.unpack(lost_std).weights, first.weights)
        return layout.pack(replace(first, weights=weights, health=self._keep_plausible(lost, kept, first.health)))

    def rules_out(self, x: PerVariable) -> Flag:
        return not_(all_of(*self._plausible(x)))

    def _keep_plausible(self, lost: PerVariable, kept: Health, fresh: Health) -> Health:
        """Take each part of the health from `kept`, unless it was implausible in the estimate that was lost."""
        resistance, capacity, offset = self._plausible(lost)
        return replace(
            select(resistance, kept, fresh),
            capacity=select(capacity, kept.capacity, fresh.capacity),
            offset=select(offset, kept.offset, fresh.offset),
        )

    def _plausible(self, x: PerVariable) -> tuple[Flag, Flag, Flag]:
        model = self._model
        health = model.layout.unpack(x).health
        factors = health.cold_factor, health.ohmic, health.slow, health.cold_factor + health.ohmic
        resistance = all_of(*(between(factor, *model.plausible_resistance) for factor in factors))
        capacity = between(health.capacity, *model.plausible_capacity)
        return resistance, capacity, ca.fabs(health.offset) <= model.priors.most_offset
