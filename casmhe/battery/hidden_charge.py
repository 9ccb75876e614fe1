"""Most gaps in a log are rests, and some hide a charge or a discharge. The voltage that follows tells which."""

import casadi as ca

from casmhe.battery.dynamics import CellDynamics
from casmhe.graph.expressions import Scalar, clip
from casmhe.graph.logic import select
from casmhe.mhe.system import PerOutput, Point

LEAST_ODDS = 0.005  # that charge has flowed, if the voltage is just what a rest would give
SURE_STDS = 10  # keeps the odds finite
UNKNOWN_SOC_STD = 0.4
SLOPES_V = (0.02, 1.0)  # per unit of SOC: over a large move, a plateau ends, and so does a knee
SIZE_ROOM = 2  # on the move that the voltage suggests, so that later rows can still correct it
# How far a rest's voltage may lie from the model's.
REST_V, AGED_V = 0.005, 0.1  # the second is per share of the capacity that is lost
DROP_SHARE, KNEE_SHARE, HYSTERESIS_SHARE = 0.4, 0.1, 0.5


def hidden_soc_std(dynamics: CellDynamics, before: Point, after: Point, voltage_v: PerOutput) -> Scalar:
    """The chance of a hidden move and its size, as one standard deviation. Without a voltage, anything goes."""
    rise_v, std_v = voltage_v - dynamics.measure(after.x, after.u), _rest_std_v(dynamics, before, after)
    unexplained_v = rise_v - clip(rise_v, 0, dynamics.knee_depth_v(after.x))  # a rest may climb back up the knee
    odds = LEAST_ODDS * ca.exp(ca.fmin(ca.fabs(unexplained_v) / std_v, SURE_STDS) ** 2 / 2)
    size = ca.hypot(std_v, SIZE_ROOM * unexplained_v) / clip(dynamics.ocv_slope_v(after.x), *SLOPES_V)
    return select(voltage_v > 0, ca.sqrt(odds / (1 + odds)) * ca.fmin(size, UNKNOWN_SOC_STD), UNKNOWN_SOC_STD)


def _rest_std_v(dynamics: CellDynamics, before: Point, after: Point) -> Scalar:
    drop_share = ca.hypot(DROP_SHARE, dynamics.noise.resistance_share)
    causes_v = ca.vertcat(
        dynamics.noise.voltage_v,
        REST_V,
        AGED_V * dynamics.lost_capacity(after.x),
        drop_share * dynamics.overpotential_v(before.x, before.u),
        drop_share * dynamics.overpotential_v(after.x, after.u),
        KNEE_SHARE * dynamics.knee_depth_v(after.x),
        HYSTERESIS_SHARE * dynamics.circuit.half_width_v(dynamics.state(after.x).soc),
    )
    return ca.norm_2(causes_v)
