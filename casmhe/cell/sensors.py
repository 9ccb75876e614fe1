"""A cell's sensors, for screening: the possible readings, the charge that a gap hides, and empty and full."""

from dataclasses import replace

import casadi as ca

from casmhe.cell.circuit import SETTLED_S, CellInput
from casmhe.cell.dynamics import CellDynamics
from casmhe.cell.elements.view import UNREAD_C
from casmhe.cell.parameters import Cell
from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.mhe.system import PerInput, PerOutput, PerVariable, Point
from casmhe.screening.sensors import Range, Sensors

MOST_C_RATE = 100  # beyond any cell's pulse rating
COLDEST_C, HOTTEST_C = -60, 100  # beyond these lie the codes of a broken probe, such as -127
LOWEST_OCV_SHARE, HIGHEST_OCV_SHARE = 0.25, 1.5  # of the OCV at empty and at full: no load moves the voltage so far
NEVER_READ_S = 1e6  # the age of a reading that there has not been
UNKNOWN_FLOOR_S = 1e-12  # keeps the root's slope finite

FAR_PAST_END = 2  # a saturation that says so at once
MOST_STDS = 10  # keeps the odds finite


class CellSensors(Sensors):
    def __init__(self, cell: Cell, dynamics: CellDynamics) -> None:
        super().__init__(dynamics)
        self.longest_step_s, self.longest_pause_s = self.priors.longest_step_s, self.priors.longest_pause_s
        self.least_step, self.longest_spike_s = self.priors.least_step_v, self.priors.longest_spike_s
        self._dynamics, self._one_c_a, ocv_v = dynamics, dynamics.circuit.capacity_ah, dynamics.rising_ocv_v
        self.holds_input = dynamics.constants.add(cell.current_flows == "until_next_row") > 0
        self.usual_load = self._one_c_a
        most_a = MOST_C_RATE * self._one_c_a
        thermometers = ca.DM.ones(len(dynamics.inputs) - 1)  # every input but the current
        self.input_range = Range(
            lowest=ca.vertcat(-most_a, COLDEST_C * thermometers), highest=ca.vertcat(most_a, HOTTEST_C * thermometers)
        )
        self.output_range = Range(
            lowest=dynamics.per_output(LOWEST_OCV_SHARE * ocv_v[0], COLDEST_C),
            highest=dynamics.per_output(HIGHEST_OCV_SHARE * ocv_v[-1], HOTTEST_C),
        )
        self.optional = ca.vertcat(False, thermometers)
        self.default_input = ca.vertcat(0, dynamics.circuit.reference_c)

    def idle(self, u: PerInput) -> PerInput:
        return ca.vertcat(0, u[1:])

    def unknown_input_std(self, x: PerVariable, u: PerInput, unknown_for_s: Scalar) -> PerOutput:
        c_rate = self.priors.unknown_c_rate * ca.sqrt(unknown_for_s + UNKNOWN_FLOOR_S)
        return self._dynamics.per_output(self.output_per_load(x, u) * c_rate, 0)

    def resting_std(self, x: PerVariable, u: PerInput) -> PerOutput:
        """A poor fit makes no sensor coarser, so only a little of the lasting error counts."""
        noise = self._dynamics.noise
        return self._dynamics.per_output(ca.hypot(noise.voltage_v, ca.fmin(noise.slow_v, self.least_step / 2) / 2), 0)

    def output_per_load(self, x: PerVariable, u: PerInput) -> Scalar:
        return self._dynamics.instant_ohm(x, u) * self._one_c_a

    def holds_output(self, u: PerInput, previous_u: PerInput, load_is_steady: Flag) -> Flag:
        """Expect a steady voltage in a rest, and while a charger holds it, which shows in a current that tapers."""
        current_a, previous_a = CellInput.of(u).current_a, CellInput.of(previous_u).current_a
        resting = ca.fmax(ca.fabs(current_a), ca.fabs(previous_a)) < self._one_c_a / self.priors.resting_hours
        return any_of(resting, all_of(previous_a < current_a, current_a < 0, not_(load_is_steady)))

    def hidden_load_s(self, before: Point, after: Point, y: PerOutput) -> Scalar:
        """Take the chance of a hidden move and its size as one standard deviation. Without a voltage, anything goes."""
        priors = self.priors
        dynamics = self._dynamics
        rise_v, std_v = y[0] - dynamics.voltage_v(after.x, after.u), _rest_std_v(dynamics, before, after)
        unexplained_v = rise_v - clip(rise_v, 0, dynamics.knee_depth_v(after.x))  # a rest may climb back up the knee
        odds = priors.gap_odds * ca.exp(ca.fmin(ca.fabs(unexplained_v) / std_v, MOST_STDS) ** 2 / 2)
        slope_v = clip(dynamics.ocv_slope_v(after.x), priors.gap_least_slope_v, priors.gap_most_slope_v)
        size = ca.hypot(std_v, priors.gap_room * unexplained_v) / slope_v
        return 3600 * select(y[0] > 0, ca.sqrt(odds / (1 + odds)) * ca.fmin(size, priors.gap_soc), priors.gap_soc)

    def saturation(self, x: PerVariable, advanced: PerVariable, u: PerInput, y: PerOutput) -> Scalar:
        priors = self.priors
        dynamics = self._dynamics
        soc, last_soc = dynamics.state(advanced).soc, dynamics.state(x).soc
        middle = dynamics.bounds["soc"][1] / 2
        outwards = ca.fabs(soc - middle) - ca.fabs(last_soc - middle)
        error_v = y[0] - dynamics.voltage_v(dynamics.clipped(advanced), u)
        # The count alone is not enough if the voltage speaks against it. A missing voltage does not.
        not_overcharged, above_knee = error_v < priors.above_full_v, error_v > dynamics.knee_depth_v(advanced)
        contradicted = select(soc > middle, not_overcharged, above_knee)
        at_end = all_of(ca.fabs(soc - middle) > middle - priors.at_end_soc, not_(contradicted))
        counted = select(at_end, outwards, -ca.fabs(outwards)) / priors.past_end_soc
        collapsed = all_of(soc < priors.past_empty_soc, self._is_below_empty(x, u, y[0]))
        return select(collapsed, FAR_PAST_END, counted)

    def _is_below_empty(self, x: PerVariable, u: PerInput, voltage_v: Scalar) -> Flag:
        """Detect a slow discharge that runs down the knee, far below a fitted OCV, before the count reaches empty."""
        priors, dynamics, circuit = self.priors, self._dynamics, self._dynamics.circuit
        state, inputs, condition = dynamics.at(x, u)
        empty = circuit.loaded(replace(state, soc=0), inputs, SETTLED_S, circuit.nominal)
        drop_v = circuit.overpotential_v(empty, inputs, circuit.nominal)
        drop_v += sum(map(ca.fabs, circuit.lagging_v(state, inputs, condition)))
        margin_v = priors.past_empty_drops * drop_v + priors.past_empty_v
        lowest_v = dynamics.rising_ocv_v[0] - margin_v - priors.past_empty_stds * dynamics.noise.voltage_v
        return all_of(inputs.current_a > self._one_c_a / priors.past_empty_hours, voltage_v < lowest_v)


class ThermalSensors(CellSensors):
    """The sensors of a cell whose temperature is a state. Its thermometer is then an output, which may be missing."""

    def __init__(self, cell: Cell, dynamics: CellDynamics) -> None:
        super().__init__(cell, dynamics)
        self.default_input = ca.DM([0, UNREAD_C, NEVER_READ_S])
        self.auxiliary, self.auxiliary_rate = ca.DM([False, True]), self.priors.sudden_c_per_s
        is_thermal = [float(name in dynamics.circuit.thermal_states) for name in dynamics.variables]
        self.local, self.seen = self.auxiliary, ca.sparsify(ca.DM([[0] * len(is_thermal), is_thermal]))

    def believed(self, reading: PerInput, read: Flag, held: PerInput, step_s: Scalar) -> PerInput:
        """Hold no ambient, which has a state for that. Of the thermometer's reading, keep only how old the last is."""
        return select(read, ca.vertcat(reading[:2], 0), ca.vertcat(held[0], UNREAD_C, held[2] + step_s))


def _rest_std_v(dynamics: CellDynamics, before: Point, after: Point) -> Scalar:
    priors = dynamics.priors
    drop_share = ca.hypot(priors.rest_drop_share, dynamics.noise.resistance_share)
    terms_v = ca.vertcat(
        dynamics.noise.voltage_v,
        priors.rest_v,
        priors.rest_aged_v * dynamics.lost_capacity(after.x),
        drop_share * dynamics.overpotential_v(before.x, before.u),
        drop_share * dynamics.overpotential_v(after.x, after.u),
        priors.rest_knee_share * dynamics.knee_depth_v(after.x),
        priors.rest_hysteresis_share * dynamics.circuit.half_width_v(dynamics.state(after.x).soc),
    )
    return ca.norm_2(terms_v)
