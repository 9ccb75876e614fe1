"""The standard deviations of a forecast, of which a limit with a confidence keeps the normal quantile in hand.

A pulse starts from the voltage that is read, so only what changes during it can be wrong: the swing of the circuit's
drop, and the move along the OCV. A discharge ends too far ahead for that, so all of its voltage and its charge can.
The sources of error count as independent.
"""

from dataclasses import asdict, replace

import casadi as ca

from casmhe.cell.circuit import Circuit
from casmhe.cell.dynamics import NoiseLevels
from casmhe.cell.elements.rc_pair import TYPICAL_PAIR_K
from casmhe.cell.elements.view import arrhenius
from casmhe.cell.operating_point import OperatingPoint
from casmhe.cell.parameters import Cell
from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.records import record
from casmhe.graph.tracing import Constants
from casmhe.limits.forecast import Outlook, pulse_v
from casmhe.pack.delta_filter import LEAST_REACH
from casmhe.pack.series import HIGHEST_V
from casmhe.tuning import TABLE, Priors

NO_MARGIN = 0.5  # the confidence of a best estimate


def normal_quantile(confidence: Scalar) -> Scalar:
    """Return it within 0.0005, by formula 26.2.23 of Abramowitz and Stegun, since libm has none. It is 0 for NaN."""
    t = ca.sqrt(-2 * ca.log(1 - confidence))
    stds = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    return select(confidence > NO_MARGIN, ca.fmax(stds, 0), 0)


@record
class Tracking:
    """How well the estimator follows the cell, beyond what its operating point says."""

    last_reading_v: Scalar  # masked or not; 0 if there has been none
    cold_variance: Scalar | None  # of the factor for cold that no thermometer shows; None if no health is estimated
    faults: tuple[Flag, ...]  # under each of these, the readings say nothing of the cell


@record
class CellTracking:
    """How well one cell of a string is known. The variances are those of its difference from the mean cell."""

    last_reading_v: Scalar
    error_v: Scalar  # of that reading
    confirmed_v: Scalar  # as much of that as the row before had too, which the best estimate counts
    soc_variance: Scalar
    capacity_variance: Scalar
    resistance_variance: Scalar


@record
class Uncertainty:
    """The part that is the same for every load. A variance without a unit is that of a share."""

    # Where a forecast starts.
    soc: Scalar
    drop_v: Scalar
    lagging_v: Scalar
    seen_a: Scalar  # the RMS of the recent load
    # How the SOC's error shows.
    reach: Scalar  # of a secant across its band, since a tangent would miss a knee
    read_slope_v: Scalar  # the OCV's, whose effect the reading has taken out; 0 without one
    resistance_slope: Scalar  # as a share
    # What is not known.
    soc_variance: Scalar
    unread_soc_variance: Scalar  # the part of that which a string's cell owes to having no reading
    capacity_variance: Scalar
    resistance_variance: Scalar  # of the estimator's, which hold for a whole discharge
    swing_variance: Scalar  # of the pulse resistance
    start_variance_v2: Scalar


def with_cell(mean: Uncertainty, cell: CellTracking) -> Uncertainty:
    """Return the uncertainty of one cell of a string, from that of the mean cell."""
    is_read = all_of(cell.last_reading_v > 0, cell.last_reading_v < HIGHEST_V)
    return replace(
        mean,
        soc_variance=mean.soc_variance + cell.soc_variance,
        unread_soc_variance=select(is_read, 0, cell.soc_variance),
        capacity_variance=mean.capacity_variance + cell.capacity_variance,
        resistance_variance=mean.resistance_variance + cell.resistance_variance,
        swing_variance=mean.swing_variance + cell.resistance_variance + mean.resistance_slope**2 * cell.soc_variance,
        start_variance_v2=mean.start_variance_v2 + (cell.error_v - cell.confirmed_v) ** 2,
    )


def charge_std(now: Uncertainty, moved_soc: Scalar) -> Scalar:
    """Return the standard deviation of the SOC, once so much more of it has been counted."""
    return ca.sqrt(now.soc_variance + now.capacity_variance * moved_soc**2)


def reserve_soc(now: Uncertainty, room_soc: Scalar, confidence: Scalar, stds: Scalar) -> Scalar:
    """Return what a pulse must leave of the room to empty or full.

    No SOC lies beyond those ends, so a band that would is taken as flat up to them, and some current is still allowed.
    """
    reserve = ca.fmin(stds * charge_std(now, room_soc), (2 * confidence - 1) * room_soc)
    return select(stds > 0, ca.fmax(reserve, 0), 0)


class Margins:
    """The uncertainty of one kind of cell's voltage, for kernels."""

    def __init__(self, cell: Cell, circuit: Circuit, constants: Constants, priors: Priors) -> None:
        def of_health(name: str) -> Scalar:
            """The estimator has these as its own symbols, which are not among our constants."""
            return constants.add(priors.chosen(name, TABLE[name].value))

        self._circuit, self._priors = circuit, priors
        self._noise = constants.add_record(NoiseLevels(**asdict(cell.noise)))
        self._ocv_std_v = cell.ocv_std_v.symbolic(constants) if cell.ocv_std_v else None
        self._fitted_soc = constants.add(cell.soc_range)
        self._error_cycles, self._error_s = of_health("error_cycles"), of_health("error_s")
        self._unseen_v, self._pairs_share = of_health("unseen_v"), of_health("pairs_share")
        self._capacity_share = of_health("capacity")

    def now(self, point: OperatingPoint, tracking: Tracking, pulse_s: Scalar) -> Uncertainty:
        circuit, priors, noise = self._circuit, self._priors, self._noise
        x, pulse, exact = point.state, point.pulse_resistance, replace(point.condition, offset_a=0)
        if tracking.cold_variance is None:
            resistance_variance = priors.excess_std**2 + noise.resistance_share**2
            capacity_variance = self._capacity_share**2 + noise.capacity_share**2
        else:
            resistance_variance = point.health_std.ohmic**2 + tracking.cold_variance
            capacity_variance = point.health_std.capacity**2

        has_reading, drop_v = tracking.last_reading_v > 0, circuit.overpotential_v(x, point.input, exact)
        is_blind = any_of(not_(has_reading), *tracking.faults)
        shown_v = pulse_v(point, circuit.rest_v(x, point.input, exact), drop_v)
        start_terms_v = ca.vertcat(
            noise.voltage_v,
            select(has_reading, tracking.last_reading_v - shown_v, 0),  # so a jump counts while it is still masked
            priors.margin_error_share * point.error_v,
            priors.margin_offset_share * pulse.offset_v,
        )
        blind_variance_v2 = self._ocv_variance_v2(x.soc) + resistance_variance * drop_v**2

        reach = priors.margin_secant_stds * point.soc_std + LEAST_REACH
        below_v, above_v = (self._one_c_drop_v(point, x.soc + side * reach, pulse_s) for side in (-1, 1))
        resistance_slope = ca.log(below_v / above_v) / (2 * reach)
        cold_factor = arrhenius(TYPICAL_PAIR_K, circuit.temperature_c(x, point.input), circuit.reference_c)
        swing_terms = ca.vertcat(
            priors.margin_least_share,
            priors.margin_load_share * noise.load_share,
            priors.margin_excess_share * pulse.excess,
            priors.margin_cold_share * ca.log(cold_factor),
            priors.margin_knee_share * ca.fmax(1 - x.soc / priors.knee_soc, 0),
            resistance_slope * point.soc_std,
        )
        return Uncertainty(
            soc=x.soc,
            drop_v=drop_v,
            lagging_v=sum(circuit.lagging_v(x, point.input, exact)),
            seen_a=ca.sqrt(point.load.mean_a**2 + ca.fmax(point.load.variance_a2, 0)),
            reach=reach,
            read_slope_v=select(is_blind, 0, self._slope_v(x.soc, reach)),
            resistance_slope=resistance_slope,
            soc_variance=point.soc_std**2,
            unread_soc_variance=0,
            capacity_variance=capacity_variance,
            resistance_variance=resistance_variance,
            swing_variance=select(is_blind, 1, 1 - pulse.known) * resistance_variance + ca.sumsqr(swing_terms),
            start_variance_v2=ca.sumsqr(start_terms_v) + select(is_blind, blind_variance_v2, 0),
        )

    def pulse_variance_v2(self, now: Uncertainty, end: Outlook, current_a: Scalar, pulse_s: Scalar) -> Scalar:
        """Return the variance of the voltage at the end of a pulse."""
        priors, noise, one_c_a = self._priors, self._noise, self._circuit.capacity_ah
        moved_soc, slope_v = ca.fabs(end.soc - now.soc), self._slope_v(end.soc, now.reach)
        lag_v = end.lagging_v - now.lagging_v
        swing_v = ca.fabs(end.drop_v - now.drop_v - lag_v) + ca.fabs(lag_v)  # errors need not cancel where the parts do
        unseen = ca.fmax(ca.log((ca.fabs(current_a) + one_c_a) / (now.seen_a + one_c_a)), 0)
        # As in the estimator, the circuit's lasting errors give way to new ones with charge and with time.
        by_charge, by_time = ca.fmin(2 * moved_soc / self._error_cycles, 1), ca.fmin(2 * pulse_s / self._error_s, 1)
        return (
            now.start_variance_v2
            + (now.swing_variance + (priors.margin_current_share * unseen) ** 2) * swing_v**2
            + self._pairs_variance() * lag_v**2
            + now.soc_variance * (slope_v - now.read_slope_v) ** 2
            + (now.unread_soc_variance + now.capacity_variance * moved_soc**2) * slope_v**2
            + by_charge * (self._ocv_variance_v2(end.soc) + (noise.charging_share * ca.fmin(end.lagging_v, 0)) ** 2)
            + by_time * noise.slow_v**2
        )

    def cut_off_variance_v2(self, now: Uncertainty, end: Outlook) -> Scalar:
        """Return the variance of the voltage at a discharge's last peak, if the SOC there were known."""
        return (
            self._ocv_variance_v2(end.soc)
            + self._noise.slow_v**2
            + now.resistance_variance * end.peak_drop_v**2
            + self._pairs_variance() * end.peak_lagging_v**2
            + (self._priors.margin_peak_share * (end.peak_drop_v - end.drop_v)) ** 2
        )

    def _one_c_drop_v(self, point: OperatingPoint, soc: Scalar, pulse_s: Scalar) -> Scalar:
        circuit, exact = self._circuit, replace(point.condition, offset_a=0)
        rested = replace(circuit.relaxed(point.state), soc=clip(soc, 0, 1))
        one_c = replace(point.input, current_a=circuit.capacity_ah)
        return circuit.overpotential_v(circuit.loaded(rested, one_c, pulse_s, exact), one_c, exact)

    def _slope_v(self, soc: Scalar, reach: Scalar) -> Scalar:
        circuit = self._circuit
        low_v, high_v = (circuit.ocv_v(clip(soc + side * reach, 0, circuit.states["soc"].upper)) for side in (-1, 1))
        return (high_v - low_v) / (2 * reach)

    def _pairs_variance(self) -> Scalar:
        return self._pairs_share**2 + (self._priors.margin_relaxation_share * self._noise.relaxation_share) ** 2

    def _ocv_variance_v2(self, soc: Scalar) -> Scalar:
        held_out_v = self._ocv_std_v(clip(soc, 0, 1)) if self._ocv_std_v else self._noise.slow_v
        beyond_fit = ca.mmax(ca.vertcat(0, self._fitted_soc[0] - soc, soc - self._fitted_soc[1]))
        return held_out_v**2 + (self._unseen_v * beyond_fit) ** 2
