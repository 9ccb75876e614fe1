"""A real cell: its resistance, capacity and current sensor differ from its file, and its model errs."""

from dataclasses import replace

import casadi as ca

from casmhe.battery import priors
from casmhe.battery.cell import Cell
from casmhe.battery.circuit import CellInput, CircuitState, Condition, by_name
from casmhe.battery.condensing import ripple_of
from casmhe.battery.dynamics import CellDynamics, HealthStd
from casmhe.battery.model_error import ModelError
from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.layouts import Layout, blank
from casmhe.graph.logic import select
from casmhe.graph.records import record
from casmhe.mhe.system import Interval, PerInput, PerOutput, PerVariable

REPEATED_ROW_S = 1  # a row at which no time has passed counts as one of a usual logger
STRAIGHT_SOC = 0.03  # about the width of the finest features of an OCV
WIDEST_SOC_STD = 0.5  # that a number from 0 to 1 can have


@record
class Health:
    """Each is 0 for a cell that is just as its file says. All but `offset` are logarithms of factors."""

    chill: Scalar  # on every resistance, from cold that no thermometer shows
    ohmic: Scalar  # on R0 and the fast pairs
    slow: Scalar  # on the slowest pair
    capacity: Scalar
    offset: Scalar  # of the current sensor, as a C-rate


@record
class HealthVariables:
    health: Health
    state: CircuitState
    model_error_v: Scalar  # of the relaxation
    ocv_error_v: Scalar


class HealthDynamics(CellDynamics):
    layout: Layout[HealthVariables]

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self.priors, self._thermal = self.constants.add_record(priors.PRIORS), any(cell.activations_k)
        self.error = ModelError(cell, self, self.priors)
        like = blank(HealthVariables, {}, state=self.circuit.state(soc=0))
        self.layout = Layout(like)
        self.variables = [*vars(like.health), *by_name(like.state), "model_error_v", "ocv_error_v"]

    def condition(self, x: PerVariable) -> Condition:
        health = self.layout.unpack(x).health
        fast, slow = ca.exp(health.chill + health.ohmic), ca.exp(self.priors.chill_on_slow * health.chill + health.slow)
        return Condition(
            cubics=self.nominal,
            r0_factor=fast,
            pair_factors=(fast,) * (self.circuit.pair_count - 1) + (slow,),
            capacity_factor=ca.exp(health.capacity),
            offset_a=health.offset * self.circuit.capacity_ah,
        )

    def advance(self, x: PerVariable, interval: Interval) -> PerVariable:
        before, (relaxation_kept, ocv_kept) = self.layout.unpack(x), self._errors_kept(interval)
        after = replace(
            before,
            state=self.circuit.advance(before.state, interval, self.condition(x)),
            model_error_v=relaxation_kept * before.model_error_v,
            ocv_error_v=ocv_kept * before.ocv_error_v,
        )
        return self.layout.pack(after)

    def process_variance(self, x: PerVariable, interval: Interval) -> PerVariable:
        """Random walks in charge; and for what fades, as much as keeps its variance steady."""
        priors, cycles, (relaxation_kept, ocv_kept) = self.priors, self._cycles(interval), self._errors_kept(interval)
        resistance = priors.resistance_drift**2 * cycles
        capacity = (priors.capacity_drift**2 + (priors.aged_drift * self.lost_capacity(x)) ** 2) * cycles
        health = Health(
            chill=select(self.cold_goes_unseen(interval.drive), resistance, 0),
            ohmic=resistance,
            slow=resistance,
            capacity=capacity,
            offset=0,
        )
        variance = HealthVariables(
            health=health,
            state=self.circuit.state(soc=priors.soc_drift**2 * cycles),
            model_error_v=self.error.relaxation_variance(x, interval.drive) * (1 - relaxation_kept**2),
            ocv_error_v=self.error.ocv_variance(x) * (1 - ocv_kept**2),
        )
        return self.layout.pack(variance)

    def measure(self, x: PerVariable, u: PerInput) -> PerOutput:
        variables = self.layout.unpack(x)
        return super().measure(x, u) + variables.model_error_v + variables.ocv_error_v

    def output_std(self, x: PerVariable, u: PerInput, previous_u: PerInput) -> PerOutput:
        return ca.sqrt(self.noise.voltage_v**2 + self.error.repeating_variance(x, u, previous_u))

    def row_worth(self, variance: PerVariable, step_s: Scalar) -> Scalar:
        """Rows that count as one reading need one solve, unless the SOC is so unsure that the OCV bends within that."""
        return 1 / self._rows_alike(step_s) + self.state(variance).soc / STRAIGHT_SOC**2

    def weighing_std(self, x: PerVariable, u: PerInput, previous_u: PerInput, step_s: Scalar) -> PerOutput:
        repeating = self._rows_alike(step_s) * self.error.repeating_variance(x, u, previous_u)
        return ca.sqrt(self.noise.voltage_v**2 + repeating)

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
        return clip(soc_std, self.priors.least_soc, WIDEST_SOC_STD)

    def cold_goes_unseen(self, u: PerInput) -> Flag:
        """Without a thermometer, the input is the reference to the last digit."""
        return CellInput.of(u).temperature_c == self.circuit.reference_c if self._thermal else True

    def _rows_alike(self, step_s: Scalar) -> Scalar:
        """How many successive rows share their error."""
        return ca.fmax(1, self.priors.correlation_s / select(step_s > 0, step_s, REPEATED_ROW_S))

    def _cycles(self, interval: Interval) -> Scalar:
        ripple, current_a = ripple_of(interval), CellInput.of(interval.drive).current_a
        charge_as = ripple.throughput_as if ripple else ca.fabs(current_a) * interval.duration_s
        return charge_as / (3600 * self.circuit.capacity_ah)

    def _errors_kept(self, interval: Interval) -> tuple[Scalar, Scalar]:
        """The shares of the relaxation's error and of the OCV's that outlast an interval."""
        priors, cycles = self.priors, self._cycles(interval)
        relaxation = ca.exp(-cycles / priors.error_cycles - interval.duration_s / priors.error_s)
        return relaxation, ca.exp(-cycles / priors.error_cycles)
