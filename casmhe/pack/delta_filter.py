"""The "delta" of Plett's bar-delta filter: how one cell of a string differs from the mean cell.

All cells carry one current and share most of the circuit's error, so the difference of their voltages is far cleaner
than either. A small extended Kalman filter for each cell explains it:

    soc'             = soc + inverse_capacity (the mean cell's change of SOC) - self_discharge days
    cell_v - mean_v  = voltage_v(mean cell with the difference) - voltage_v(mean cell) + bias_v
"""

from dataclasses import replace

import casadi as ca

from casmhe.cell.circuit import SETTLED_S, Circuit
from casmhe.cell.operating_point import OperatingPoint
from casmhe.graph.expressions import Flag, Matrix, Scalar, Vector, clip, linearised, low_pass, zeros
from casmhe.graph.linalg import lower_entries, symmetric_of
from casmhe.graph.logic import as_number, select
from casmhe.graph.records import Layout, blank, leaves, mapped, record, stored_as
from casmhe.solvers.kalman_update import kalman_update
from casmhe.tuning import Priors

DAY_S = 86_400


@record
class Delta:
    """A cell's difference from the mean cell, whose own is all 0."""

    soc: Scalar = 0
    inverse_capacity: Scalar = stored_as("haste", default=0)  # the share by which its SOC moves faster
    ohmic: Scalar = 0  # the logarithm of a factor on R0
    pairs: Scalar = 0  # and on the pairs' resistances
    self_discharge: Scalar = stored_as("leak", default=0)  # SOC per day
    bias_v: Scalar = 0  # of its voltmeter and its OCV


BOUNDS = Delta(soc=1, inverse_capacity=0.9, ohmic=3, pairs=3, self_discharge=1, bias_v=0.1)
LEAST_REACH = 0.002  # of SOC: keeps 0 / 0 out of the OCV's secant
BEYOND_ENDS = 0.1  # of SOC: so far may the OCV be continued

LAYOUT = Layout(Delta())


@record
class DeltaEstimate:
    delta: Delta = stored_as("difference")
    covariance: Vector  # its lower triangle
    expected_v: Scalar  # the cell's voltage less the mean cell's
    lasting_error_v: Scalar = stored_as("lasting_miss_v")


@record
class DeltaPrediction:
    estimate: DeltaEstimate
    slopes: Delta  # of `expected_v`
    curve_variance: Scalar  # from the OCV's curvature within the SOC's band, and from a knee that was not fitted
    to_empty_v: Scalar  # the changes of the OCV that a change of SOC could explain
    to_full_v: Scalar


BLANK = blank(DeltaEstimate, {}, covariance=lower_entries(zeros(LAYOUT.size, LAYOUT.size)))


def covariance_of(estimate: DeltaEstimate) -> Matrix:
    return symmetric_of(estimate.covariance)


def std_of(estimate: DeltaEstimate) -> Delta:
    return LAYOUT.unpack(ca.sqrt(ca.fmax(ca.diag(covariance_of(estimate)), 0)))


@record
class MeanCell:
    point: OperatingPoint
    ocv_v: Scalar
    voltage_v: Scalar  # of the circuit
    settled: tuple[Scalar, ...]  # see `_settled`
    lagged_c_rates: tuple[Scalar, ...]  # the load that each of those states has followed so far


def mean_cell(circuit: Circuit, point: OperatingPoint) -> MeanCell:
    values, settled = circuit.values(point.state), _settled(circuit, point)
    moved = (values[name] - circuit.states[name].initial for name in circuit.lagging_states)
    return MeanCell(
        point=point,
        ocv_v=circuit.ocv_v(point.state.soc),
        voltage_v=circuit.voltage_v(point.state, point.input, point.condition),
        settled=settled,
        lagged_c_rates=tuple(select(end != 0, now / end, 0) for now, end in zip(moved, settled, strict=True)),
    )


def _settled(circuit: Circuit, point: OperatingPoint) -> tuple[Scalar, ...]:
    """Return how far a lasting 1C moves each lagging state from rest."""
    one_c, exact = replace(point.input, current_a=circuit.capacity_ah), replace(point.condition, offset_a=0)
    values = circuit.values(circuit.loaded(circuit.relaxed(point.state), one_c, SETTLED_S, exact))
    return tuple(values[name] - circuit.states[name].initial for name in circuit.lagging_states)


def cell_with_delta(circuit: Circuit, mean: MeanCell, delta: Delta) -> OperatingPoint:
    """Return the operating point of the cell with that difference. Its lags follow the load as the mean's do."""
    point = mean.point
    condition = replace(
        point.condition,
        r0_factor=point.condition.r0_factor * ca.exp(delta.ohmic),
        pair_factors=tuple(factor * ca.exp(delta.pairs) for factor in point.condition.pair_factors),
        capacity_factor=point.condition.capacity_factor / (1 + delta.inverse_capacity),
    )
    state = replace(point.state, soc=_clip_soc(point.state.soc + delta.soc))
    cell = replace(point, state=state, condition=condition, error_v=point.error_v + delta.bias_v)
    values, lags = circuit.values(state), (_settled(circuit, cell), mean.settled, mean.lagged_c_rates)
    for name, own, usual, c_rate in zip(circuit.lagging_states, *lags, strict=True):
        values[name] += c_rate * (own - usual)
    return replace(cell, state=circuit.state(values))


def predict(
    circuit: Circuit, priors: Priors, last: DeltaEstimate, mean: MeanCell, common: Delta, started: Flag
) -> DeltaPrediction:
    """Move a cell's difference on to this row, and predict the voltage that it should read.

    `common` is the mean of the last differences, which is taken off: the mean cell has none.
    """
    soc_change, days = mean.point.soc_change, mean.point.step_s / DAY_S
    bias_decay = ca.exp(-ca.fabs(soc_change) / priors.cell_bias_cycles)

    def advance(packed: Vector) -> Vector:
        was = LAYOUT.unpack(packed)
        soc = was.soc + was.inverse_capacity * soc_change - was.self_discharge * days
        return LAYOUT.pack(replace(was, soc=soc, bias_v=bias_decay * was.bias_v))

    def difference_v(packed: Vector) -> Vector:
        delta = LAYOUT.unpack(packed)
        cell = cell_with_delta(circuit, mean, delta)
        return ca.SX(circuit.voltage_v(cell.state, cell.input, cell.condition) - mean.voltage_v + delta.bias_v)

    packed, transition = linearised(advance, LAYOUT.pack(last.delta) - LAYOUT.pack(common))
    delta = LAYOUT.unpack(packed)
    soc = _clip_soc(mean.point.state.soc + delta.soc)
    ocv_v = circuit.ocv_v(soc)

    bias_variance = priors.cell_bias_v**2 + (priors.cell_slope_share * (ocv_v - mean.ocv_v)) ** 2
    bias_variance += (priors.cell_slope_v * delta.soc) ** 2
    drift = _drift_variance(ca.fabs(soc_change), days, priors)
    drift += LAYOUT.pack(Delta(bias_v=bias_variance * (1 - bias_decay**2)))
    grown = transition @ covariance_of(last) @ transition.T + ca.diag(drift)
    covariance = select(started, grown, _first_covariance(priors))

    reach = priors.cell_secant_stds * ca.sqrt(covariance[0]) + LEAST_REACH
    below_v, above_v = circuit.ocv_v(_clip_soc(soc - reach)), circuit.ocv_v(_clip_soc(soc + reach))
    expected_v, jacobian = linearised(difference_v, packed)
    # Across the SOC's band, a tangent would follow each ripple of the fitted curves, and miss a knee.
    slopes = replace(LAYOUT.unpack(jacobian.T), soc=(above_v - below_v) / (2 * reach))
    estimate = replace(last, delta=delta, covariance=lower_entries(covariance), expected_v=expected_v)
    unfitted_soc = ca.fmin(circuit.lowest_fitted_soc, priors.cell_knee_soc) - soc
    unfitted_v = priors.cell_knee_v * clip(unfitted_soc / priors.cell_knee_soc, 0, 1)
    return DeltaPrediction(
        estimate=estimate,
        slopes=slopes,
        curve_variance=((above_v + below_v) / 2 - ocv_v) ** 2 + unfitted_v**2,
        to_empty_v=circuit.ocv_v(0) - ocv_v,
        to_full_v=circuit.ocv_v(1) - ocv_v,
    )


def expected_variance(before: DeltaPrediction) -> Scalar:
    return ca.bilin(covariance_of(before.estimate), LAYOUT.pack(before.slopes)) + before.curve_variance


def update(
    before: DeltaPrediction, error_v: Scalar, used: Flag, scatter_v: Scalar, step_s: Scalar, priors: Priors
) -> DeltaEstimate:
    """Correct the prediction by the reading, if that is `used`.

    `error_v` is the reading less what was expected, and `scatter_v` its usual size in the other cells at this row.
    """
    last, slopes, error_v = before.estimate, LAYOUT.pack(before.slopes), select(used, error_v, 0)
    step_s = select(step_s > 0, step_s, priors.repeated_row_s)
    drop_v = ca.fabs(before.slopes.ohmic) + ca.fabs(before.slopes.pairs)
    noise = priors.cell_noise_v**2 + scatter_v**2 + (priors.cell_drop_share * drop_v) ** 2 + before.curve_variance
    usual_v = priors.cell_outlying_stds * ca.sqrt(noise + expected_variance(before))

    # An error that lasts widens the SOC, so that it goes there and not into the capacity or the resistances.
    counted_s = ca.fmin(step_s, priors.cell_lasting_s / priors.cell_outlying_stds)  # so one slow row is not lasting
    decay, covariance = ca.exp(-counted_s / priors.cell_lasting_s), covariance_of(last)
    lasting_error_v = low_pass(last.lasting_error_v, error_v, counted_s, priors.cell_lasting_s)
    unexplained = ca.fmax(lasting_error_v**2 - usual_v**2, 0) / (before.slopes.soc**2 + priors.cell_flat_slope_v**2)
    widening = clip(priors.cell_soc**2 - covariance[0], 0, (1 - decay) * unexplained)
    covariance += ca.diag(LAYOUT.pack(Delta(soc=widening)))

    correlated_rows = ca.fmax(1, priors.correlation_s / step_s)
    huber = ca.fmax(1, ca.fabs(error_v) / usual_v)
    after = kalman_update(covariance, slopes, correlated_rows * noise, weight=as_number(used) / huber)
    moved = LAYOUT.unpack(LAYOUT.pack(last.delta) + after.gain * error_v)
    return DeltaEstimate(
        delta=mapped(lambda value, bound: clip(value, -bound, bound), moved, BOUNDS),
        covariance=lower_entries(after.covariance),
        expected_v=last.expected_v + ca.dot(slopes, after.gain) * error_v,
        lasting_error_v=lasting_error_v,
    )


def _clip_soc(soc: Scalar) -> Scalar:
    return clip(soc, -BEYOND_ENDS, 1 + BEYOND_ENDS)


def _drift_variance(cycles: Scalar, days: Scalar, priors: Priors) -> Vector:
    resistance = priors.cell_resistance_drift
    by_use = Delta(
        soc=priors.cell_soc_drift, inverse_capacity=priors.cell_capacity_drift, ohmic=resistance, pairs=resistance
    )
    by_time = Delta(soc=priors.cell_soc_daily_drift, self_discharge=priors.cell_self_discharge_drift)
    return LAYOUT.pack(by_use) ** 2 * cycles + LAYOUT.pack(by_time) ** 2 * days


def _first_covariance(priors: Priors) -> Matrix:
    first = Delta(
        soc=priors.cell_soc,
        inverse_capacity=priors.cell_capacity,
        ohmic=priors.cell_resistance,
        pairs=priors.cell_resistance,
        self_discharge=priors.cell_self_discharge,
        bias_v=priors.cell_bias_v,
    )
    std, correlation = ca.diag(leaves(first)), ca.DM.eye(LAYOUT.size)
    ohmic, pairs = LAYOUT.positions(lambda delta: (delta.ohmic, delta.pairs))
    correlation[ohmic, pairs] = correlation[pairs, ohmic] = priors.cell_resistances_alike
    return std @ correlation @ std
