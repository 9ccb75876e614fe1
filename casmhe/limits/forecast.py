"""Run the circuit ahead from an operating point, under a load that lasts."""

from dataclasses import replace
from itertools import pairwise
from math import inf

import casadi as ca

from casmhe.cell.circuit import Circuit, CircuitState
from casmhe.cell.operating_point import OperatingPoint
from casmhe.graph.expressions import Scalar
from casmhe.graph.records import blank, record
from casmhe.graph.tracing import Constants, block, kernel
from casmhe.mhe.system import Interval
from casmhe.tuning import Priors

# Shares of the load's duration. After a heavier load, or in the cold, the voltage is at its worst well before the end.
EARLY_SHARES = (0, 0.1, 0.3)
WARMING_SHARES = (0, 0.004, 0.01, 0.02, 0.04, 0.08, 0.16, 0.3, 0.5, 0.75, 1)  # a cold cell changes fastest at first


@record
class Load:
    mean_a: Scalar
    peak_a: Scalar
    loss_factor: Scalar  # a varying load loses so many times as much as its mean would


def steady(current_a: Scalar) -> Load:
    return Load(mean_a=current_a, peak_a=current_a, loss_factor=1)


def pulse_v(point: OperatingPoint, rest_v: Scalar, drop_v: Scalar) -> Scalar:
    """Return the voltage under that drop of the circuit, with the errors that the circuit shows now."""
    pulse = point.pulse_resistance
    return rest_v - (1 + pulse.excess) * drop_v + point.error_v + pulse.offset_v


@record
class Outlook:
    """The end of a load, and the extremes on the way there."""

    soc: Scalar
    drop_v: Scalar  # of the circuit, under the load's mean
    lagging_v: Scalar  # the part of that across the pairs
    mean_v: Scalar  # for each ampere-hour of the load, by the circuit alone
    pulse_v: Scalar  # under its mean
    lowest_pulse_v: Scalar
    highest_pulse_v: Scalar
    peak_drop_v: Scalar  # at the end of one of its peaks
    peak_lagging_v: Scalar  # across the pairs then
    lowest_peak_v: Scalar

    def through(self, earlier: "Outlook") -> "Outlook":
        """Take in the extremes of an earlier moment."""
        return replace(
            self,
            lowest_pulse_v=ca.fmin(self.lowest_pulse_v, earlier.lowest_pulse_v),
            highest_pulse_v=ca.fmax(self.highest_pulse_v, earlier.highest_pulse_v),
            lowest_peak_v=ca.fmin(self.lowest_peak_v, earlier.lowest_peak_v),
        )


class Forecaster:
    """Its `forecast(point, load, duration_s)` gives the `Outlook` of a load, on MX."""

    def __init__(self, circuit: Circuit, constants: Constants, priors: Priors) -> None:
        self._circuit, self._peak_s = circuit, priors.peak_s
        self._next_piece = kernel(self._piece, constants)
        self.forecast = block(self._in_pieces) if circuit.thermal_states else kernel(self._at_once, constants)

    def mean_v(self, point: OperatingPoint, load: Load, duration_s: Scalar) -> Scalar:
        """Return the voltage at the end, as a mean over each ampere-hour of a varying load."""
        if self._circuit.thermal_states:
            return self.forecast(point, load, duration_s).mean_v
        # The steady current that loses as much moves that charge sooner, so the slow lags have followed less of it.
        return self.forecast(point, steady(load.loss_factor * load.mean_a), duration_s / load.loss_factor).mean_v

    def _at_once(self, point: OperatingPoint, load: Load, duration_s: Scalar) -> Outlook:
        """Cross the load in one step, with the resistances at its end, since the lags forget the earlier ones."""
        ahead = self._advance(point, point.state, load, duration_s)
        end = self._advance(point, point.state, load, duration_s, seen=ahead)
        start_v, end_v = (self._circuit.rest_v(x, point.input, point.condition) for x in (point.state, end))
        outlook = self._moment(point, end, load, end_v)
        for share in EARLY_SHARES:
            early = replace(self._advance(point, point.state, load, share * duration_s, seen=ahead), soc=end.soc)
            moment = self._moment(point, early, load, start_v + share * (end_v - start_v))
            outlook = replace(outlook.through(moment), lowest_peak_v=outlook.lowest_peak_v)
        return outlook

    def _in_pieces(self, point: OperatingPoint, load: Load, duration_s: Scalar) -> Outlook:
        """Cross the load in several steps, since the heat changes the resistances that make it."""
        x, outlook = point.state, blank(Outlook, {}, lowest_pulse_v=inf, highest_pulse_v=-inf, lowest_peak_v=inf)
        for earlier, later in pairwise((0, *WARMING_SHARES)):
            x, outlook = self._next_piece(point, x, outlook, load, (later - earlier) * duration_s)
        return outlook

    def _piece(
        self, point: OperatingPoint, x: CircuitState, so_far: Outlook, load: Load, dt_s: Scalar
    ) -> tuple[CircuitState, Outlook]:
        """Take a step of Heun's method for the temperature. The lags again have the resistances at the end."""
        circuit, ahead = self._circuit, self._advance(point, x, load, dt_s)
        first, second = circuit.values(ahead), circuit.values(self._advance(point, x, load, dt_s, seen=ahead))
        warmed = circuit.state(second | {name: (first[name] + second[name]) / 2 for name in circuit.thermal_states})
        third = circuit.values(self._advance(point, x, load, dt_s, seen=warmed))
        end = circuit.state(circuit.values(warmed) | {name: third[name] for name in circuit.lagging_states})
        return end, self._moment(point, end, load, circuit.rest_v(end, point.input, point.condition)).through(so_far)

    def _advance(
        self, point: OperatingPoint, x: CircuitState, load: Load, dt_s: Scalar, seen: CircuitState | None = None
    ) -> CircuitState:
        interval = Interval(drive=ca.vertcat(load.mean_a, point.input.temperature_c), duration_s=dt_s)
        exact = replace(point.condition, offset_a=0)  # this current is the true one
        return self._circuit.advance(x, interval, exact, seen=seen, heat_factor=load.loss_factor)

    def _moment(self, point: OperatingPoint, x: CircuitState, load: Load, rest_v: Scalar) -> Outlook:
        circuit, exact = self._circuit, replace(point.condition, offset_a=0)
        at_mean, at_peak = (replace(point.input, current_a=current_a) for current_a in (load.mean_a, load.peak_a))
        drop_v, peaked = circuit.overpotential_v(x, at_mean, exact), circuit.loaded(x, at_peak, self._peak_s, exact)
        loaded_v, peak_drop_v = pulse_v(point, rest_v, drop_v), circuit.overpotential_v(peaked, at_peak, exact)
        return Outlook(
            soc=x.soc,
            drop_v=drop_v,
            lagging_v=sum(circuit.lagging_v(x, at_mean, exact)),
            mean_v=rest_v - load.loss_factor * drop_v,
            pulse_v=loaded_v,
            lowest_pulse_v=loaded_v,
            highest_pulse_v=loaded_v,
            peak_drop_v=peak_drop_v,
            peak_lagging_v=sum(circuit.lagging_v(peaked, at_peak, exact)),
            lowest_peak_v=rest_v - peak_drop_v,
        )
