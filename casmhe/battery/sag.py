"""How much more the voltage has sagged under the latest changes of load than the circuit says.

The estimator moves its resistances slowly, which keeps the SOC steady. A pulse needs them as they are now. So one
scalar Kalman filter regresses the swings of the voltage's error on those of the circuit's drop:

    reading - model = offset - excess drop
"""

import casadi as ca

from casmhe.battery.circuit import lag
from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import as_number, select
from casmhe.graph.records import record

QUICK_S, SLOW_S = 2.0, 10.0  # a swing is what happens between these times
EXCESS_STD, EXCESS_RANGE = 0.3, (-0.5, 1.0)
FADES_SOC, FADES_S = 0.3, 30_000.0  # it is a matter of the SOC and the temperature, so it fades with charge and time
NOISE_V, NOISE_SHARE = 0.003, 0.03  # of a swing that lasts SLOW_S


@record
class Swing:
    quick_v: Scalar
    slow_v: Scalar

    def after(self, voltage_v: Scalar, step_s: Scalar) -> "Swing":
        decay, rise_v = lag(step_s, QUICK_S, voltage_v)
        quick_v = decay * self.quick_v + rise_v
        decay, rise_v = lag(step_s, SLOW_S, quick_v)
        return Swing(quick_v=quick_v, slow_v=decay * self.slow_v + rise_v)

    @property
    def size_v(self) -> Scalar:
        return self.quick_v - self.slow_v


@record
class Sag:
    excess: Scalar  # as a share of the circuit's drop
    known: Scalar  # the share of its first variance that readings have removed
    error: Swing
    drop: Swing

    @property
    def offset_v(self) -> Scalar:
        return self.error.quick_v + self.excess * self.drop.quick_v


def sagged(last: Sag, error_v: Scalar, drop_v: Scalar, trusted: Flag, step_s: Scalar, travel: Scalar) -> Sag:
    """`error_v` is the reading less the model's voltage, and `travel` the change of SOC."""
    kept = ca.exp(-ca.fabs(travel) / FADES_SOC - step_s / FADES_S)
    excess, variance = kept * last.excess, EXCESS_STD**2 * (1 - kept**2 * last.known)
    error = last.error.after(select(trusted, error_v, -excess * drop_v), step_s)
    drop = last.drop.after(drop_v, step_s)

    weight = as_number(trusted) * ca.fmin(step_s / SLOW_S, 1) / (NOISE_V**2 + (NOISE_SHARE * drop.size_v) ** 2)
    variance = 1 / (1 / variance + weight * drop.size_v**2)
    excess -= variance * weight * drop.size_v * (error.size_v + excess * drop.size_v)
    return Sag(excess=clip(excess, *EXCESS_RANGE), known=1 - variance / EXCESS_STD**2, error=error, drop=drop)
