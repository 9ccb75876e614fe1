"""A cell's operating point after a row, in the same terms for every method. Limits and a pack's cells start from it."""

from dataclasses import replace

import casadi as ca

from casmhe.cell.circuit import CellInput, CircuitState, Condition
from casmhe.cell.dynamics import CellDynamics, HealthStd
from casmhe.cell.electrodes import Windows
from casmhe.cell.sensors import COLDEST_C, HOTTEST_C
from casmhe.graph.expressions import Flag, Scalar, clip, is_finite, low_pass, zeros
from casmhe.graph.linalg import TINY
from casmhe.graph.logic import all_of, any_of, as_number, between, select
from casmhe.graph.records import blank, leaves, record, stored_as
from casmhe.graph.settings import Tolerance
from casmhe.mhe.system import Belief, Evidence, PerInput
from casmhe.solvers.kalman_update import kalman_update
from casmhe.tuning import Priors

POINT_S = 36  # at 1C, to move the SOC by a point
LEAST_WEIGHT = 1e-12  # keeps 0 / 0 out of a row at which no time has passed
MARK_C = Tolerance(double=1e-11, single=1e-4)  # too little to change a result


@record
class RecentLoad:
    """The load at which the remaining energy is worked out."""

    mean_a: Scalar
    variance_a2: Scalar
    weight: Scalar  # of the rows so far; 1 once they fill the memory


def next_recent_load(
    last: RecentLoad, current_a: Scalar, step_s: Scalar, resting_a: Scalar, priors: Priors
) -> RecentLoad:
    """Update the load's mean and variance; afresh after a rest or charge, which says nothing of the next discharge."""
    decay = ca.exp(-step_s / priors.load_memory_s)
    weight = select(last.mean_a > resting_a, decay * last.weight, 0) + 1 - decay
    gain, change_a = (1 - decay) / ca.fmax(weight, LEAST_WEIGHT), current_a - last.mean_a
    variance_a2 = (1 - gain) * (last.variance_a2 + gain * change_a**2)
    return RecentLoad(mean_a=last.mean_a + gain * change_a, variance_a2=variance_a2, weight=weight)


@record
class BandPass:
    quick_v: Scalar
    slow_v: Scalar

    def after(self, voltage_v: Scalar, step_s: Scalar, priors: Priors) -> "BandPass":
        quick_v = low_pass(self.quick_v, voltage_v, step_s, priors.pulse_quick_s)
        return BandPass(quick_v=quick_v, slow_v=low_pass(self.slow_v, quick_v, step_s, priors.pulse_slow_s))

    @property
    def size_v(self) -> Scalar:
        return self.quick_v - self.slow_v


@record
class PulseResistance:
    """The estimator moves its resistances slowly, to keep the SOC steady, but a pulse needs them as they are now.

    So swings of the voltage's error are regressed on those of the circuit's drop: error = offset - excess * drop.
    """

    excess: Scalar  # as a share of the circuit's drop
    known: Scalar  # the share of its first variance that readings have removed
    error: BandPass
    drop: BandPass

    @property
    def offset_v(self) -> Scalar:
        return self.error.quick_v + self.excess * self.drop.quick_v


def next_pulse_resistance(
    last: PulseResistance,
    error_v: Scalar,
    drop_v: Scalar,
    trusted: Flag,
    step_s: Scalar,
    soc_change: Scalar,
    priors: Priors,
) -> PulseResistance:
    """Update the excess resistance by a Kalman filter. `error_v` is the reading less the model's voltage."""
    decay = ca.exp(-ca.fabs(soc_change) / priors.excess_fades_soc - step_s / priors.excess_fades_s)
    excess, variance = decay * last.excess, priors.excess_std**2 * (1 - decay**2 * last.known)
    error = last.error.after(select(trusted, error_v, -excess * drop_v), step_s, priors)
    drop = last.drop.after(drop_v, step_s, priors)

    swing_variance = priors.pulse_noise_v**2 + (priors.pulse_noise_share * drop.size_v) ** 2
    noise = swing_variance / clip(step_s / priors.pulse_slow_s, TINY, 1)
    update = kalman_update(variance, ca.SX(drop.size_v), noise, weight=as_number(trusted))
    excess = excess - update.gain * (error.size_v + excess * drop.size_v)
    known = 1 - update.covariance / priors.excess_std**2
    excess = clip(excess, -priors.excess_below, priors.excess_above)
    return PulseResistance(excess=excess, known=known, error=error, drop=drop)


@record
class OperatingPoint:
    state: CircuitState
    condition: Condition
    input: CellInput = stored_as("given")  # as it was believed
    error_v: Scalar  # what the estimator takes the circuit's voltage to be off by
    soc_std: Scalar
    health_std: HealthStd
    step_s: Scalar  # since the row before
    soc_change: Scalar = stored_as("travel")  # in that time, without the estimator's corrections
    load: RecentLoad
    pulse_resistance: PulseResistance = stored_as("sag")


def blank_operating_point(dynamics: CellDynamics) -> OperatingPoint:
    condition = Condition(
        cubics=zeros(12),
        pair_factors=(0,) * dynamics.circuit.pair_count,
        weights=(0,) * dynamics.weight_count,
        windows=blank(Windows, {}) if dynamics.ocv_ages else None,
    )
    return blank(OperatingPoint, {}, state=dynamics.circuit.state({}), condition=condition)


def operating_point_at(dynamics: CellDynamics, belief: Belief, u: PerInput) -> OperatingPoint:
    """Return the operating point of an estimate, with no history of its load."""
    x, std, inputs = belief.mean, ca.sqrt(ca.fmax(belief.variance, 0)), CellInput.of(u)
    state, condition = dynamics.state(x), dynamics.condition(x)
    return replace(
        blank_operating_point(dynamics),
        state=state,
        condition=replace(condition, pair_factors=condition.pair_factors[: dynamics.circuit.pair_count]),
        input=inputs,
        error_v=dynamics.voltage_v(x, u) - dynamics.circuit.voltage_v(state, inputs, condition),
        soc_std=dynamics.reported_std(x, dynamics.state(std).soc),
        health_std=dynamics.health_std(std),
    )


def next_operating_point(
    dynamics: CellDynamics, last: OperatingPoint, belief: Belief, evidence: Evidence
) -> OperatingPoint:
    priors = dynamics.priors
    circuit, interval, x, u = dynamics.circuit, evidence.interval, belief.mean, evidence.u
    now, step_s = operating_point_at(dynamics, belief, u), interval.duration_s
    counted = circuit.advance(now.state, interval, now.condition).soc - now.state.soc
    unseen = interval.doubt_s2 / (interval.doubt_s2 + POINT_S**2)  # charge that a gap hid shows only as a correction
    soc_change = counted + unseen * (now.state.soc - last.state.soc - counted)

    flowed_a = now.condition.true_a(CellInput.of(interval.drive).current_a)
    error_v, drop_v = evidence.y[0] - dynamics.voltage_v(x, u), dynamics.overpotential_v(x, u)
    load = next_recent_load(last.load, flowed_a, step_s, circuit.capacity_ah / priors.resting_hours, priors)
    trusted = evidence.trusted[0] > 0
    pulse = next_pulse_resistance(last.pulse_resistance, error_v, drop_v, trusted, step_s, soc_change, priors)
    after = replace(now, step_s=step_s, soc_change=soc_change, load=load, pulse_resistance=pulse)
    return select(is_finite(*leaves(after)), after, last)


def with_reading_marked(
    dynamics: CellDynamics, point: OperatingPoint, last: OperatingPoint, reading_c: Scalar
) -> OperatingPoint:
    """Move a temperature that was read just off the reference, which otherwise stands for no reading."""
    reference_c, temperature_c = dynamics.circuit.reference_c, point.input.temperature_c
    if dynamics.circuit.thermal_states:
        return point
    marked_c = reference_c + MARK_C()
    was_read = any_of(between(reading_c, COLDEST_C, HOTTEST_C), last.input.temperature_c == marked_c)
    temperature_c = select(all_of(was_read, temperature_c == reference_c), marked_c, temperature_c)
    return replace(point, input=replace(point.input, temperature_c=temperature_c))
