"""One explanation of a cell's readings: a small Kalman filter on the cell's own circuit, and how likely it is.

    soc'       = the circuit's step, with this capacity and this offset of the current sensor
    voltage_v  = voltage_factor (rest_v + shapes - resistance overpotential_v + ocv_error_v + relaxation_error_v)

The circuit's other states follow the current, and are not corrected. The voltage is linear in all but the SOC, so a
hypothesis that is narrow in SOC is all but exact, whatever the shape of the OCV.
"""

from dataclasses import replace
from math import inf, sqrt

import casadi as ca

from casmhe.cell.circuit import CellInput, CircuitState, Condition
from casmhe.cell.health_model import HealthDynamics
from casmhe.cell.responses import MIDDLE_SOC
from casmhe.cell.variations import MOST_WEIGHT
from casmhe.graph.expressions import Flag, Matrix, Scalar, Vector, clip, linearised, zeros
from casmhe.graph.linalg import lower_entries, symmetric_of
from casmhe.graph.logic import all_of, as_number, select
from casmhe.graph.records import Layout, rebuilt, record
from casmhe.hypotheses.mean_row import MeanRow
from casmhe.mhe.system import PerInput
from casmhe.solvers.kalman_update import kalman_update

REACH_STDS = sqrt(3)  # of the two outer points of Gauss and Hermite's rule
LEAST_REACH, MOST_REACH = 0.002, 0.15  # of SOC
USUAL_ERROR_V = 0.02  # only shifts every log-likelihood alike, so that a usual one is near 0


@record
class Unknowns:
    soc: Scalar = 0
    inverse_capacity: Scalar = 0  # the cell file's capacity over the cell's
    offset: Scalar = 0  # of the current sensor, as a C-rate
    resistance: Scalar = 0  # a factor on the whole overpotential
    ocv_error_v: Scalar = 0
    relaxation_error_v: Scalar = 0
    shapes: tuple[Scalar, ...] = ()  # the weights of the variations of the OCV


@record
class Premise:
    """What a hypothesis takes for granted. With both factors at 1, it is that the readings are of this cell."""

    voltage_factor: Scalar = 1
    error_factor: Scalar = 1  # on the circuit's errors

    @property
    def ignores_soc(self) -> Flag:
        """Whether this is some other battery, whose voltage stays about that of the circuit at mid SOC."""
        return self.error_factor != 1

    @property
    def fits(self) -> Flag:
        return self.equals(Premise())

    def equals(self, other: "Premise") -> Flag:
        return all_of(self.voltage_factor == other.voltage_factor, self.error_factor == other.error_factor)


@record
class Hypothesis:
    log_weight: Scalar
    premise: Premise
    mean: Unknowns
    covariance: Vector  # its lower triangle
    others: tuple[Scalar, ...]  # the circuit's states beside the SOC

    @property
    def variance(self) -> Unknowns:
        return rebuilt(self.mean, ca.vertsplit(ca.diag(symmetric_of(self.covariance))))


@record
class Shared:
    """What every hypothesis is given."""

    row: MeanRow
    novelty: Scalar  # from 1 down to 0, for a row that only repeats the last ones, and so is no further evidence
    unsettled_v2: Scalar  # the variance of the voltage from a load before the log; 0 after the first mean row
    estimated: CircuitState  # the estimator's own, for its temperatures
    weights: tuple[Scalar, ...]  # the estimator's too, for how its electrodes age


class HypothesisFilter:
    def __init__(self, dynamics: HealthDynamics) -> None:
        self._dynamics, self._circuit, self._priors = dynamics, dynamics.circuit, dynamics.priors
        self._shape_count = sum(dynamics.circuit.variations.has_shape)
        self.layout = Layout(self.unknowns())

    def unknowns(self, shapes: Scalar = 0, **values: Scalar) -> Unknowns:
        """Return this cell's unknowns with these values, one for all its shapes, and 0 for the rest."""
        return Unknowns(shapes=(shapes,) * self._shape_count, **values)

    def after(self, last: Hypothesis, is_new: Flag, shared: Shared) -> Hypothesis:
        """Take a mean row, whose log-likelihood is added to the weight. If it `is_new`, no error has been seen yet."""
        row, priors, premise = shared.row, self._priors, last.premise
        start = self._start(last, shared.estimated)
        condition = self._condition(last.mean, row.flowing)
        until_read = replace(row.interval, duration_s=row.readings.elapsed_s)
        read = self._circuit.advance(start, until_read, condition)
        read = replace(read, soc=select(premise.ignores_soc, MIDDLE_SOC, clip(read.soc, *self._dynamics.bounds["soc"])))
        ocv_v2, relaxation_v2 = self._error_variances(last.mean, read, row.interval.drive)
        errors = Unknowns(ocv_error_v=ocv_v2, relaxation_error_v=relaxation_v2 + shared.unsettled_v2)

        mean, covariance = self._predicted(last, start, errors, is_new, row)
        expected_v, by_unknown, noise_v2 = self._expected(mean, covariance[0, 0], read, shared)
        slopes = self.layout.pack(replace(by_unknown, soc=select(premise.ignores_soc, 0, by_unknown.soc)))
        noise_v2 += priors.mean_ocv_factor**2 * ocv_v2
        error_v = select(row.is_read, row.readings.voltage_v / premise.voltage_factor - expected_v, 0)

        # Student's t, so that a few wild readings neither move a hypothesis far nor refute it.
        surprise, degrees = error_v**2 / (ca.bilin(covariance, slopes) + noise_v2), priors.student_degrees
        gain_share = as_number(row.is_read) * ca.fmin((degrees + 1) / (degrees + surprise), 1)
        update = kalman_update(covariance, slopes, noise_v2, gain_share)
        error_size_v2 = premise.error_factor**2 * (ocv_v2 + relaxation_v2)
        past_end = select(premise.ignores_soc, 0, mean.soc - clip(mean.soc, *self._dynamics.bounds["soc"]))
        overrun = past_end**2 / (covariance[0, 0] + priors.rival_past_end_soc**2)
        cost = (degrees + 1) * (shared.novelty * ca.log1p(surprise / degrees) + ca.log1p(overrun / degrees))
        cost += self._cost_of_freedom(covariance, update.covariance, error_size_v2, shared)
        return Hypothesis(
            log_weight=last.log_weight - select(row.is_read, cost / 2, 0),
            premise=premise,
            mean=self._within_bounds(self.layout.pack(mean) + update.gain * error_v, update.covariance),
            covariance=lower_entries(update.covariance),
            others=self._circuit.advance(start, row.interval, condition).others,
        )

    def _start(self, last: Hypothesis, estimated: CircuitState) -> CircuitState:
        circuit = self._circuit
        own = CircuitState(soc=select(last.premise.ignores_soc, MIDDLE_SOC, last.mean.soc), others=last.others)
        temperatures = {name: circuit.values(estimated)[name] for name in circuit.thermal_states}
        return circuit.state(circuit.values(own) | temperatures)

    def _error_variances(self, mean: Unknowns, state: CircuitState, u: PerInput) -> tuple[Scalar, Scalar]:
        """Return the variances of the OCV's error and of the relaxation's, from those that the estimator has."""
        dynamics, priors = self._dynamics, self._priors
        filed = dynamics.layout.unpack(zeros(dynamics.layout.size))
        health = replace(filed.health, capacity=-ca.log(mean.inverse_capacity))
        x = dynamics.layout.pack(replace(filed, health=health, state=state))
        ocv_v2 = priors.rival_ocv_share**2 * dynamics.ocv_variance(x)
        ocv_v2 += priors.rival_ocv_v**2 + (priors.rival_ocv_shift * dynamics.ocv_slope_v(x)) ** 2
        pairs_v = ca.fmax(mean.resistance, 1) * sum(self._circuit.lagging_v(*dynamics.at(x, u)))
        terms_v = ca.vertcat(
            priors.rival_slow_factor * dynamics.noise.slow_v,
            ca.hypot(priors.rival_pairs_share, dynamics.noise.relaxation_share) * pairs_v,
            dynamics.noise.charging_share * ca.fmin(pairs_v, 0),
            priors.rival_rebound_share * dynamics.rebound_v(x, u),
        )
        return ocv_v2, ca.sumsqr(terms_v)

    def _predicted(
        self, last: Hypothesis, start: CircuitState, errors: Unknowns, is_new: Flag, row: MeanRow
    ) -> tuple[Unknowns, Matrix]:
        """Take the time update. `errors` holds the variances that the two errors tend to."""
        priors, interval, cycles = self._priors, row.interval, self._cycles(row)
        ocv_kept = select(is_new, 0, ca.exp(-cycles / priors.rival_error_cycles))
        relaxation_kept = select(is_new, 0, ca.exp(-interval.duration_s / priors.rival_error_s))

        def advanced(vector: Vector) -> Vector:
            x = self.layout.unpack(vector)
            soc = self._circuit.advance(replace(start, soc=x.soc), interval, self._condition(x, row.flowing)).soc
            relaxation_v = relaxation_kept * x.relaxation_error_v
            return self.layout.pack(
                replace(x, soc=soc, ocv_error_v=ocv_kept * x.ocv_error_v, relaxation_error_v=relaxation_v)
            )

        mean, jacobian = linearised(advanced, self.layout.pack(last.mean))
        aged_drift = priors.aged_drift * ca.fmax(ca.log(last.mean.inverse_capacity), 0)
        noise = self.unknowns(
            # A wider doubt is taken up by the rivals at other SOCs.
            soc=priors.soc_drift**2 * cycles + ca.fmin(interval.doubt_s2 / 3600**2, priors.rival_soc**2),
            inverse_capacity=(priors.capacity_drift**2 + aged_drift**2) * last.mean.inverse_capacity**2 * cycles,
            resistance=(priors.rival_resistance_drift * last.mean.resistance) ** 2 * cycles,
            ocv_error_v=last.premise.error_factor**2 * errors.ocv_error_v * (1 - ocv_kept**2)
            + self._unseen_turn_v2(last, row),
            relaxation_error_v=last.premise.error_factor**2 * errors.relaxation_error_v * (1 - relaxation_kept**2),
        )
        covariance = jacobian @ symmetric_of(last.covariance) @ jacobian.T + ca.diag(self.layout.pack(noise))
        return self.layout.unpack(mean), covariance

    def _unseen_turn_v2(self, last: Hypothesis, row: MeanRow) -> Scalar:
        """Return the variance that the OCV's error gains as a current which reads 0 may turn the hysteresis."""
        dynamics, circuit = self._dynamics, self._circuit
        blind = circuit.values(dynamics.state(dynamics.blind_variance(row.interval.doubt_s2, row.interval.duration_s)))
        half_width_v2 = circuit.half_width_v(last.mean.soc) ** 2
        room_v2 = ca.fmax(4 * half_width_v2 - last.variance.ocv_error_v, 0)
        return select(row.has_gap, 0, 1 - row.flowing) * ca.fmin(blind.get("hysteresis", 0) * half_width_v2, room_v2)

    def _expected(
        self, mean: Unknowns, soc_variance: Scalar, read: CircuitState, shared: Shared
    ) -> tuple[Scalar, Unknowns, Scalar]:
        """Return the voltage, its slopes, and the variance of its noise.

        The slope in SOC is a secant across the band, and the bend is noise. A tangent would collapse a band at a knee.
        """
        circuit, readings = self._circuit, shared.row.readings
        inputs = CellInput.of(readings.u)
        windows = self._dynamics.windows(-ca.log(mean.inverse_capacity), shared.weights)
        condition = replace(self._condition(mean, shared.row.flowing), windows=windows)

        def voltage_v(soc: Scalar) -> Scalar:
            state, shapes_v = replace(read, soc=soc), circuit.variations.ocv_shapes_v(soc)
            rest_v = circuit.rest_v(state, inputs, condition)
            rest_v += sum(weight * shape_v for weight, shape_v in zip(mean.shapes, shapes_v, strict=True))
            return rest_v - mean.resistance * circuit.overpotential_v(state, inputs, condition)

        reach = clip(REACH_STDS * ca.sqrt(ca.fabs(soc_variance)), LEAST_REACH, MOST_REACH)
        below_v, middle_v, above_v = voltage_v(read.soc - reach), voltage_v(read.soc), voltage_v(read.soc + reach)
        bend_v, drop_v = (below_v + above_v - 2 * middle_v) / 6, circuit.overpotential_v(read, inputs, condition)
        slopes = Unknowns(
            soc=(above_v - below_v) / (2 * reach),
            resistance=-drop_v,
            ocv_error_v=1,
            relaxation_error_v=1,
            shapes=tuple(circuit.variations.ocv_shapes_v(read.soc)),
        )
        load_v = self._priors.mean_drop_share * mean.resistance * drop_v
        noise_v2 = self._dynamics.noise.voltage_v**2 + load_v**2 + readings.blind_v**2 + 2 * bend_v**2
        return middle_v + bend_v + mean.ocv_error_v + mean.relaxation_error_v, slopes, noise_v2

    def _cost_of_freedom(self, before: Matrix, after: Matrix, error_size_v2: Scalar, shared: Shared) -> Scalar:
        """Return what stands in for the logarithm of the reading's variance, in minus twice the log-likelihood.

        That variance would reward a hypothesis at each row for staying where the circuit claims small errors, although
        real errors are smooth, and tell no more for being read often. So their size is paid for once for each that is
        new, and the unknowns are paid for by how much the reading narrows them (Occam's factor).
        """
        priors, narrowed = self._priors, self.layout.unpack(ca.diag(before) / ca.diag(after))
        narrowing = ca.mmax(ca.vertcat(narrowed.soc, narrowed.inverse_capacity, narrowed.offset, narrowed.resistance))
        new_errors = priors.errors_per_cycle * self._cycles(shared.row)
        new_errors += shared.novelty * shared.row.interval.duration_s / priors.new_error_s
        return shared.novelty * ca.log(narrowing) + ca.fmin(new_errors, 1) * ca.log(error_size_v2 / USUAL_ERROR_V**2)

    def _within_bounds(self, mean: Vector, covariance: Matrix) -> Unknowns:
        """Take the likeliest mean whose SOC is in range, and clip the rest."""
        priors, (empty, full) = self._priors, self._dynamics.bounds["soc"]
        ends = {
            "soc": (empty, full),
            "inverse_capacity": (1 / priors.most_capacity, 1 / priors.least_capacity),
            "offset": (-priors.most_offset, priors.most_offset),
            "resistance": (priors.least_resistance, priors.most_resistance),
            "ocv_error_v": (-inf, inf),
            "relaxation_error_v": (-inf, inf),
            "shapes": (-MOST_WEIGHT, MOST_WEIGHT),
        }
        lowest, highest = (self.unknowns(**{name: pair[side] for name, pair in ends.items()}) for side in (0, 1))
        moved = mean - covariance[:, 0] / covariance[0, 0] * (mean[0] - clip(mean[0], empty, full))
        return self.layout.unpack(clip(moved, self.layout.pack(lowest), self.layout.pack(highest)))

    def _cycles(self, row: MeanRow) -> Scalar:
        return row.throughput_as / (3600 * self._circuit.capacity_ah)

    def _condition(self, x: Unknowns, flowing: Scalar) -> Condition:
        offset_a = flowing * x.offset * self._circuit.capacity_ah
        return replace(self._circuit.nominal, capacity_factor=1 / x.inverse_capacity, offset_a=offset_a)
