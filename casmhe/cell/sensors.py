"""A cell's sensors, for screening: the possible readings, the charge that a gap hides, and empty and full."""

import casadi as ca

from casmhe.cell.circuit import CellInput
from casmhe.cell.dynamics import CellDynamics
from casmhe.cell.parameters import Cell
from casmhe.cell.thresholds import PAST_EMPTY_KNEE_SOC, PAST_EMPTY_RESTING_HOURS, RESTING_HOURS
from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.mhe.system import PerInput, PerOutput, PerVariable, Point
from casmhe.screening.sensors import Range, Sensors

MOST_C_RATE = 100  # beyond any cell's pulse rating
COLDEST_C, HOTTEST_C = -60, 100  # beyond these lie the codes of a broken probe, such as -127
LOWEST_OCV_SHARE, HIGHEST_OCV_SHARE = 0.25, 1.5  # of the OCV at empty and at full: no load moves the voltage so far
UNKNOWN_C_RATE = 2  # per root second: how fast an unread current may wander
UNKNOWN_FLOOR_S = 1e-12  # keeps the root's slope finite

SATURATION_SOC = 0.03  # of charge counted beyond empty or full: as much as the capacity is usually off
END_SOC = 0.005  # an estimate so near a bound is at it
ABOVE_FULL_V = 0.05  # unless the voltage is this far above the model's, the count has merely reached full early
KNEE_DROPS, KNEE_V, KNEE_STDS = 2, 0.1, 4  # allowances for the model's error: times its drop, in volts, times the noise
FAR_PAST_END = 2  # a saturation that says so at once
LEAST_ODDS = 0.005  # that charge has flowed, if the voltage is just what a rest would give
MOST_STDS = 10  # keeps the odds finite
UNKNOWN_SOC_STD = 0.4
SLOPES_V = (0.02, 1.0)  # per unit of SOC: over a large move, a plateau ends, and so does a knee
SIZE_ROOM = 2  # on the move that the voltage suggests, so that later rows can still correct it
# How far a rest's voltage may lie from the model's.
REST_V, AGED_V = 0.005, 0.1  # the second is per share of the capacity that is lost
DROP_SHARE, KNEE_SHARE, HYSTERESIS_SHARE = 0.4, 0.1, 0.5


class CellSensors(Sensors):
    longest_step_s = 4500.0  # an hour, and room for jitter; in more, a whole cycle could pass between two rows
    longest_pause_s = 900.0
    least_step = 0.015
    longest_spike_s = 30.0  # a burst of interference is over by then

    def __init__(self, cell: Cell, dynamics: CellDynamics) -> None:
        super().__init__(dynamics)
        self._dynamics, self._one_c_a, ocv_v = dynamics, dynamics.circuit.capacity_ah, dynamics.rising_ocv_v
        self.holds_input = dynamics.constants.add(cell.current_flows == "until_next_row") > 0
        self.usual_load = self._one_c_a
        most_a = MOST_C_RATE * self._one_c_a
        self.input_range = Range(lowest=ca.vertcat(-most_a, COLDEST_C), highest=ca.vertcat(most_a, HOTTEST_C))
        self.output_range = Range(lowest=LOWEST_OCV_SHARE * ocv_v[0], highest=HIGHEST_OCV_SHARE * ocv_v[-1])
        self.optional = ca.DM([name == "temperature_c" for name in dynamics.inputs])
        self.default_input = ca.vertcat(0, dynamics.circuit.reference_c)

    def idle(self, u: PerInput) -> PerInput:
        return ca.vertcat(0, CellInput.of(u).temperature_c)

    def unknown_input_std(self, x: PerVariable, u: PerInput, unknown_for_s: Scalar) -> PerOutput:
        return self._dynamics.r0_ohm(x, u) * UNKNOWN_C_RATE * self._one_c_a * ca.sqrt(unknown_for_s + UNKNOWN_FLOOR_S)

    def resting_std(self, x: PerVariable, u: PerInput) -> PerOutput:
        return ca.SX(ca.hypot(self._dynamics.noise.voltage_v, self._dynamics.noise.slow_v / 2))

    def output_per_load(self, x: PerVariable, u: PerInput) -> Scalar:
        return self._dynamics.r0_ohm(x, u) * self._one_c_a

    def holds_output(self, u: PerInput, previous_u: PerInput, load_is_steady: Flag) -> Flag:
        """Expect a steady voltage in a rest, and while a charger holds it, which shows in a current that tapers."""
        current_a, previous_a = CellInput.of(u).current_a, CellInput.of(previous_u).current_a
        resting = ca.fmax(ca.fabs(current_a), ca.fabs(previous_a)) < self._one_c_a / RESTING_HOURS
        return any_of(resting, all_of(previous_a < current_a, current_a < 0, not_(load_is_steady)))

    def hidden_load_s(self, before: Point, after: Point, y: PerOutput) -> Scalar:
        """Take the chance of a hidden move and its size as one standard deviation. Without a voltage, anything goes."""
        dynamics = self._dynamics
        rise_v, std_v = y - dynamics.measure(after.x, after.u), _rest_std_v(dynamics, before, after)
        unexplained_v = rise_v - clip(rise_v, 0, dynamics.knee_depth_v(after.x))  # a rest may climb back up the knee
        odds = LEAST_ODDS * ca.exp(ca.fmin(ca.fabs(unexplained_v) / std_v, MOST_STDS) ** 2 / 2)
        size = ca.hypot(std_v, SIZE_ROOM * unexplained_v) / clip(dynamics.ocv_slope_v(after.x), *SLOPES_V)
        return 3600 * select(y > 0, ca.sqrt(odds / (1 + odds)) * ca.fmin(size, UNKNOWN_SOC_STD), UNKNOWN_SOC_STD)

    def saturation(self, x: PerVariable, advanced: PerVariable, u: PerInput, y: PerOutput) -> Scalar:
        dynamics = self._dynamics
        soc, last_soc = dynamics.state(advanced).soc, dynamics.state(x).soc
        outwards = ca.fabs(soc - 0.5) - ca.fabs(last_soc - 0.5)
        error_v = y - dynamics.measure(dynamics.clipped(advanced), u)
        # The count alone is not enough if the voltage speaks against it. A missing voltage does not.
        not_overcharged, above_knee = error_v < ABOVE_FULL_V, error_v > dynamics.knee_depth_v(advanced)
        contradicted = select(soc > 0.5, not_overcharged, above_knee)
        at_end = all_of(ca.fabs(soc - 0.5) > 0.5 - END_SOC, not_(contradicted))
        counted = select(at_end, outwards, -ca.fabs(outwards)) / SATURATION_SOC
        collapsed = all_of(soc < PAST_EMPTY_KNEE_SOC, self._is_below_empty(x, CellInput.of(u), y))
        return select(collapsed, FAR_PAST_END, counted)

    def _is_below_empty(self, x: PerVariable, u: CellInput, y: PerOutput) -> Flag:
        """Detect a slow discharge that runs down the knee, far below a fitted OCV, before the count reaches empty."""
        dynamics, circuit = self._dynamics, self._dynamics.circuit
        pairs = circuit.pairs(0, u.temperature_c, circuit.nominal)
        empty_ohm = sum((pair.r_ohm for pair in pairs), circuit.r0_ohm(0, u.temperature_c, circuit.nominal))
        drop_v = u.current_a * empty_ohm + sum(ca.fabs(voltage_v) for voltage_v in dynamics.state(x).pair_v)
        lowest_v = dynamics.rising_ocv_v[0] - KNEE_DROPS * drop_v - KNEE_V - KNEE_STDS * dynamics.noise.voltage_v
        return all_of(u.current_a > self._one_c_a / PAST_EMPTY_RESTING_HOURS, y < lowest_v)


def _rest_std_v(dynamics: CellDynamics, before: Point, after: Point) -> Scalar:
    drop_share = ca.hypot(DROP_SHARE, dynamics.noise.resistance_share)
    terms_v = ca.vertcat(
        dynamics.noise.voltage_v,
        REST_V,
        AGED_V * dynamics.lost_capacity(after.x),
        drop_share * dynamics.overpotential_v(before.x, before.u),
        drop_share * dynamics.overpotential_v(after.x, after.u),
        KNEE_SHARE * dynamics.knee_depth_v(after.x),
        HYSTERESIS_SHARE * dynamics.circuit.half_width_v(dynamics.state(after.x).soc),
    )
    return ca.norm_2(terms_v)
