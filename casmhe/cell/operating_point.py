"""A cell's operating point after a row, in the same terms for every method. Limits and a pack's cells start from it."""

from dataclasses import replace

import casadi as ca

from casmhe.cell.circuit import CellInput, CircuitState, Condition, lag
from casmhe.cell.dynamics import CellDynamics, HealthStd
from casmhe.cell.thresholds import RESTING_HOURS
from casmhe.graph.expressions import Flag, Scalar, clip, is_finite, zeros
from casmhe.graph.linalg import TINY
from casmhe.graph.logic import as_number, select
from casmhe.graph.records import blank, leaves, record, stored_as
from casmhe.mhe.system import Belief, Evidence, PerInput
from casmhe.solvers.kalman_update import kalman_update

POINT_S = 36  # at 1C, to move the SOC by a point
LOAD_MEMORY_S = 1200.0  # longer than a drive cycle, so that the energy does not follow each hill
LEAST_WEIGHT = 1e-12  # keeps 0 / 0 out of a row at which no time has passed
QUICK_S, SLOW_S = 2.0, 10.0  # a swing is what happens between these times
EXCESS_STD, EXCESS_RANGE = 0.3, (-0.5, 1.0)
FADES_SOC, FADES_S = 0.3, 30_000.0  # it is a matter of the SOC and the temperature, so it fades with charge and time
SWING_NOISE_V, SWING_NOISE_SHARE = 0.003, 0.03  # of a swing that lasts SLOW_S


@record
class RecentLoad:
    mean_a: Scalar
    variance_a2: Scalar
    weight: Scalar  # of the rows so far; 1 once they fill the memory


def next_recent_load(last: RecentLoad, current_a: Scalar, step_s: Scalar, resting_a: Scalar) -> RecentLoad:
    """A rest or a charge says nothing of the next discharge, so that starts afresh."""
    kept = ca.exp(-step_s / LOAD_MEMORY_S)
    weight = select(last.mean_a > resting_a, kept * last.weight, 0) + 1 - kept
    gain, change_a = (1 - kept) / ca.fmax(weight, LEAST_WEIGHT), current_a - last.mean_a
    return RecentLoad(
        mean_a=last.mean_a + gain * change_a,
        variance_a2=(1 - gain) * (last.variance_a2 + gain * change_a**2),
        weight=weight,
    )


@record
class BandPass:
    quick_v: Scalar
    slow_v: Scalar

    def after(self, voltage_v: Scalar, step_s: Scalar) -> "BandPass":
        decay, rise_v = lag(step_s, QUICK_S, voltage_v)
        quick_v = decay * self.quick_v + rise_v
        decay, rise_v = lag(step_s, SLOW_S, quick_v)
        return BandPass(quick_v=quick_v, slow_v=decay * self.slow_v + rise_v)

    @property
    def size_v(self) -> Scalar:
        return self.quick_v - self.slow_v


@record
class PulseResistance:
    excess: Scalar  # as a share of the circuit's drop
    known: Scalar  # the share of its first variance that readings have removed
    error: BandPass
    drop: BandPass

    @property
    def offset_v(self) -> Scalar:
        return self.error.quick_v + self.excess * self.drop.quick_v


def next_pulse_resistance(
    last: PulseResistance, error_v: Scalar, drop_v: Scalar, trusted: Flag, step_s: Scalar, soc_change: Scalar
) -> PulseResistance:
    """`error_v` is the reading less the model's voltage, and `soc_change` the change of SOC."""
    kept = ca.exp(-ca.fabs(soc_change) / FADES_SOC - step_s / FADES_S)
    excess, variance = kept * last.excess, EXCESS_STD**2 * (1 - kept**2 * last.known)
    error = last.error.after(select(trusted, error_v, -excess * drop_v), step_s)
    drop = last.drop.after(drop_v, step_s)

    noise = (SWING_NOISE_V**2 + (SWING_NOISE_SHARE * drop.size_v) ** 2) / clip(step_s / SLOW_S, TINY, 1)
    update = kalman_update(variance, ca.SX(drop.size_v), noise, weight=as_number(trusted))
    excess, variance = excess - update.gain * (error.size_v + excess * drop.size_v), update.covariance
    return PulseResistance(
        excess=clip(excess, *EXCESS_RANGE), known=1 - variance / EXCESS_STD**2, error=error, drop=drop
    )


@record
class OperatingPoint:
    state: CircuitState
    condition: Condition
    input: CellInput = stored_as("given")  # as it was believed
    error_v: Scalar  # what the estimator takes the circuit's voltage to be off by
    soc_std: Scalar
    health_std: HealthStd
    step_s: Scalar  # since the row before
    soc_change: Scalar = stored_as("travel")  # of the SOC in that time, without the estimator's corrections
    load: RecentLoad
    pulse_resistance: PulseResistance = stored_as("sag")


def blank_operating_point(dynamics: CellDynamics) -> OperatingPoint:
    condition = Condition(cubics=zeros(12), pair_factors=(0,) * dynamics.circuit.pair_count)
    return blank(OperatingPoint, {}, state=dynamics.circuit.state(soc=0), condition=condition)


def operating_point_at(dynamics: CellDynamics, belief: Belief, u: PerInput) -> OperatingPoint:
    """With no past."""
    x, std, given = belief.mean, ca.sqrt(ca.fmax(belief.variance, 0)), CellInput.of(u)
    state, condition = dynamics.state(x), dynamics.condition(x)
    return replace(
        blank_operating_point(dynamics),
        state=state,
        condition=replace(condition, pair_factors=condition.pair_factors[: dynamics.circuit.pair_count]),
        input=given,
        error_v=dynamics.measure(x, u) - dynamics.circuit.voltage_v(state, given, condition),
        soc_std=dynamics.reported_std(x, dynamics.state(std).soc),
        health_std=dynamics.health_std(std),
    )


def next_operating_point(
    dynamics: CellDynamics, last: OperatingPoint, belief: Belief, evidence: Evidence
) -> OperatingPoint:
    circuit, interval, x, u = dynamics.circuit, evidence.interval, belief.mean, evidence.u
    now, step_s = operating_point_at(dynamics, belief, u), interval.duration_s
    counted = circuit.advance(now.state, interval, now.condition).soc - now.state.soc
    unseen = interval.doubt_s2 / (interval.doubt_s2 + POINT_S**2)  # charge that a gap hid shows only as a correction
    soc_change = counted + unseen * (now.state.soc - last.state.soc - counted)

    flowed_a = now.condition.true_a(CellInput.of(interval.drive).current_a)
    error_v, drop_v = evidence.y - dynamics.measure(x, u), dynamics.overpotential_v(x, u)
    after = replace(
        now,
        step_s=step_s,
        soc_change=soc_change,
        load=next_recent_load(last.load, flowed_a, step_s, circuit.capacity_ah / RESTING_HOURS),
        pulse_resistance=next_pulse_resistance(
            last.pulse_resistance, error_v, drop_v, evidence.trusted > 0, step_s, soc_change
        ),
    )
    return select(is_finite(*leaves(after)), after, last)
