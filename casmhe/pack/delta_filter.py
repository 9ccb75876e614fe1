"""The "delta" of Plett's bar-delta filter: how one cell of a string differs from the mean cell.

All cells carry one current and share most of the circuit's error, so the difference of their voltages is far cleaner
than either. A small extended Kalman filter for each cell explains it:

    soc'             = soc + inverse_capacity (the mean cell's change of SOC) - self_discharge days
    cell_v - mean_v  = voltage_v(mean cell with the difference) - voltage_v(mean cell) + bias_v
"""

from dataclasses import replace

import casadi as ca

from casmhe.cell.circuit import Circuit, lag
from casmhe.cell.health_model import REPEATED_ROW_S
from casmhe.cell.operating_point import OperatingPoint
from casmhe.cell.priors import PRIORS
from casmhe.cell.thresholds import UNFITTED_KNEE_SOC
from casmhe.graph.expressions import Flag, Matrix, Scalar, Vector, clip, linearised, zeros
from casmhe.graph.logic import as_number, select
from casmhe.graph.records import Layout, blank, leaves, mapped, record, stored_as
from casmhe.solvers.kalman_update import kalman_update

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


# Standard deviations. At first they are far wider than a sound pack's spread, since the odd cell is the one to find.
FIRST_STD = Delta(soc=0.06, inverse_capacity=0.06, ohmic=0.2, pairs=0.2, self_discharge=0.005, bias_v=0.002)
PER_ROOT_CYCLE = Delta(soc=0.002, inverse_capacity=0.002, ohmic=0.02, pairs=0.02)
PER_ROOT_DAY = Delta(soc=0.002, self_discharge=0.0003)
BOUNDS = Delta(soc=1, inverse_capacity=0.9, ohmic=3, pairs=3, self_discharge=1, bias_v=0.1)
RESISTANCES_ALIKE = 0.7  # the correlation of `ohmic` and `pairs`
BIAS_CYCLES = 1.0  # of charge, over which the bias fades
SLOPE_SHARE, SLOPE_ERROR_V = 0.07, 0.15  # the error of the OCV's slope, which turns a difference of SOC into a bias
UNFITTED_KNEE_V = 0.25  # how far the knee at empty may fall where no log showed it
NOISE_V, DROP_SHARE = 0.001, 0.01  # beside the scatter that the other cells show
SECANT_STDS, LEAST_REACH = 1.5, 0.002  # the OCV's slope is taken across the SOC's band, so that a knee within it counts
BEYOND_ENDS = 0.1  # of SOC: so far may the OCV be continued
OUTLYING_STDS = 3
LASTING_S, FLAT_SLOPE_V = 300.0, 0.1  # an error that lasts is a change of charge, as from a balancer or a new cell

LAYOUT = Layout(Delta())
LOWER = ca.Sparsity.lower(LAYOUT.size)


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


BLANK = blank(DeltaEstimate, {}, covariance=zeros(LOWER.nnz()))


def covariance_of(estimate: DeltaEstimate) -> Matrix:
    return ca.tril2symm(ca.sparsity_cast(estimate.covariance, LOWER))


def std_of(estimate: DeltaEstimate) -> Delta:
    return LAYOUT.unpack(ca.sqrt(ca.fmax(ca.diag(covariance_of(estimate)), 0)))


@record
class MeanCell:
    point: OperatingPoint
    ocv_v: Scalar
    voltage_v: Scalar  # of the circuit
    pair_a: tuple[Scalar, ...]  # the current through each pair's resistance


def mean_cell(circuit: Circuit, point: OperatingPoint) -> MeanCell:
    state, inputs, condition = point.state, point.input, point.condition
    pairs = circuit.pairs(state.soc, inputs.temperature_c, condition)
    return MeanCell(
        point=point,
        ocv_v=circuit.ocv_v(state.soc),
        voltage_v=circuit.voltage_v(state, inputs, condition),
        pair_a=tuple(voltage_v / pair.r_ohm for voltage_v, pair in zip(state.pair_v, pairs, strict=True)),
    )


def cell_with_delta(circuit: Circuit, mean: MeanCell, delta: Delta) -> OperatingPoint:
    """Return the operating point of the cell with that difference. Its pairs carry the mean cell's currents."""
    point = mean.point
    condition = replace(
        point.condition,
        r0_factor=point.condition.r0_factor * ca.exp(delta.ohmic),
        pair_factors=tuple(factor * ca.exp(delta.pairs) for factor in point.condition.pair_factors),
        capacity_factor=point.condition.capacity_factor / (1 + delta.inverse_capacity),
    )
    soc = _clip_soc(point.state.soc + delta.soc)
    pairs = circuit.pairs(soc, point.input.temperature_c, condition)
    pair_v = tuple(pair.r_ohm * current_a for pair, current_a in zip(pairs, mean.pair_a, strict=True))
    state = replace(point.state, soc=soc, pair_v=pair_v)
    return replace(point, state=state, condition=condition, error_v=point.error_v + delta.bias_v)


def predict(circuit: Circuit, last: DeltaEstimate, mean: MeanCell, common: Delta, started: Flag) -> DeltaPrediction:
    """Move a cell's difference on to this row, and predict the voltage that it should read.

    `common` is the mean of the last differences, which is taken off: the mean cell has none.
    """
    soc_change, days = mean.point.soc_change, mean.point.step_s / DAY_S
    bias_decay = ca.exp(-ca.fabs(soc_change) / BIAS_CYCLES)

    def advance(packed: Vector) -> Vector:
        was = LAYOUT.unpack(packed)
        soc = was.soc + was.inverse_capacity * soc_change - was.self_discharge * days
        return LAYOUT.pack(replace(was, soc=soc, bias_v=bias_decay * was.bias_v))

    packed, transition = linearised(advance, LAYOUT.pack(last.delta) - LAYOUT.pack(common))
    delta = LAYOUT.unpack(packed)
    cell = cell_with_delta(circuit, mean, delta)
    soc, ocv_v = cell.state.soc, circuit.ocv_v(cell.state.soc)

    bias_variance = FIRST_STD.bias_v**2 + (SLOPE_SHARE * (ocv_v - mean.ocv_v)) ** 2
    bias_variance += (SLOPE_ERROR_V * delta.soc) ** 2
    drift = LAYOUT.pack(PER_ROOT_CYCLE) ** 2 * ca.fabs(soc_change) + LAYOUT.pack(PER_ROOT_DAY) ** 2 * days
    drift += LAYOUT.pack(Delta(bias_v=bias_variance * (1 - bias_decay**2)))
    covariance = select(started, transition @ covariance_of(last) @ transition.T + ca.diag(drift), _first_covariance())

    reach = SECANT_STDS * ca.sqrt(covariance[0]) + LEAST_REACH
    below_v, above_v = circuit.ocv_v(_clip_soc(soc - reach)), circuit.ocv_v(_clip_soc(soc + reach))
    current_a = cell.condition.true_a(cell.input.current_a)
    ohmic_v = circuit.r0_ohm(soc, cell.input.temperature_c, cell.condition) * current_a
    slopes = Delta(soc=(above_v - below_v) / (2 * reach), ohmic=-ohmic_v, pairs=-sum(cell.state.pair_v), bias_v=1)
    expected_v = circuit.voltage_v(cell.state, cell.input, cell.condition) - mean.voltage_v + delta.bias_v
    estimate = replace(last, delta=delta, covariance=_pack_lower(covariance), expected_v=expected_v)
    unfitted_soc = ca.fmin(circuit.lowest_fitted_soc, UNFITTED_KNEE_SOC) - soc
    unfitted_v = UNFITTED_KNEE_V * clip(unfitted_soc / UNFITTED_KNEE_SOC, 0, 1)
    return DeltaPrediction(
        estimate=estimate,
        slopes=slopes,
        curve_variance=((above_v + below_v) / 2 - ocv_v) ** 2 + unfitted_v**2,
        to_empty_v=circuit.ocv_v(0) - ocv_v,
        to_full_v=circuit.ocv_v(1) - ocv_v,
    )


def expected_variance(before: DeltaPrediction) -> Scalar:
    return ca.bilin(covariance_of(before.estimate), LAYOUT.pack(before.slopes)) + before.curve_variance


def update(before: DeltaPrediction, error_v: Scalar, used: Flag, scatter_v: Scalar, step_s: Scalar) -> DeltaEstimate:
    """Correct the prediction by the reading, if that is `used`.

    `error_v` is the reading less what was expected, and `scatter_v` its usual size in the other cells at this row.
    """
    last, slopes, error_v = before.estimate, LAYOUT.pack(before.slopes), select(used, error_v, 0)
    step_s = select(step_s > 0, step_s, REPEATED_ROW_S)
    drop_v = ca.fabs(before.slopes.ohmic) + ca.fabs(before.slopes.pairs)
    noise = NOISE_V**2 + scatter_v**2 + (DROP_SHARE * drop_v) ** 2 + before.curve_variance
    usual_v = OUTLYING_STDS * ca.sqrt(noise + expected_variance(before))

    # An error that lasts widens the SOC, so that it goes there and not into the capacity or the resistances.
    decay, rise_v = lag(ca.fmin(step_s, LASTING_S / OUTLYING_STDS), LASTING_S, error_v)
    lasting_error_v, covariance = decay * last.lasting_error_v + rise_v, covariance_of(last)
    unexplained = ca.fmax(lasting_error_v**2 - usual_v**2, 0) / (before.slopes.soc**2 + FLAT_SLOPE_V**2)
    widening = clip(FIRST_STD.soc**2 - covariance[0], 0, (1 - decay) * unexplained)
    covariance += ca.diag(LAYOUT.pack(Delta(soc=widening)))

    correlated_rows = ca.fmax(1, PRIORS.correlation_s / step_s)
    huber = ca.fmax(1, ca.fabs(error_v) / usual_v)
    after = kalman_update(covariance, slopes, correlated_rows * noise, weight=as_number(used) / huber)
    moved = LAYOUT.unpack(LAYOUT.pack(last.delta) + after.gain * error_v)
    return DeltaEstimate(
        delta=mapped(lambda value, bound: clip(value, -bound, bound), moved, BOUNDS),
        covariance=_pack_lower(after.covariance),
        expected_v=last.expected_v + ca.dot(slopes, after.gain) * error_v,
        lasting_error_v=lasting_error_v,
    )


def _clip_soc(soc: Scalar) -> Scalar:
    return clip(soc, -BEYOND_ENDS, 1 + BEYOND_ENDS)


def _first_covariance() -> Matrix:
    std, correlation = ca.diag(leaves(FIRST_STD)), ca.DM.eye(LAYOUT.size)
    ohmic, pairs = LAYOUT.positions(lambda delta: (delta.ohmic, delta.pairs))
    correlation[ohmic, pairs] = correlation[pairs, ohmic] = RESISTANCES_ALIKE
    return std @ correlation @ std


def _pack_lower(covariance: Matrix) -> Vector:
    return ca.sparsity_cast(ca.project(covariance, LOWER), ca.Sparsity.dense(LOWER.nnz(), 1))
