"""Run the circuit ahead from an operating point, under a load that lasts."""

from dataclasses import replace
from itertools import pairwise

import casadi as ca

from casmhe.cell.circuit import Circuit, CircuitState
from casmhe.cell.operating_point import OperatingPoint
from casmhe.graph.expressions import Scalar
from casmhe.graph.records import record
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


@record
class Moment:
    soc: Scalar
    mean_v: Scalar  # for each ampere-hour of the load, by the circuit alone
    pulse_v: Scalar  # under its mean, with the errors that the circuit shows now
    peak_v: Scalar  # at the end of one of its peaks
    peak_lagging_v: Scalar  # across the pairs then


class Forecaster:
    """Its `forecast(point, load, duration_s)` gives some moments of a load, on MX. The last is the load's end."""

    def __init__(self, circuit: Circuit, constants: Constants, priors: Priors) -> None:
        self._circuit, self._peak_s = circuit, priors.peak_s
        self._next_piece = kernel(self._piece, constants)
        self.forecast = block(self._in_pieces) if circuit.thermal_states else kernel(self._at_once, constants)

    def mean_v(self, point: OperatingPoint, load: Load, duration_s: Scalar) -> Scalar:
        """Return the voltage at the end, as a mean over each ampere-hour of a varying load."""
        if self._circuit.thermal_states:
            return self.forecast(point, load, duration_s)[-1].mean_v
        # The steady current that loses as much moves that charge sooner, so the slow lags have followed less of it.
        return self.forecast(point, steady(load.loss_factor * load.mean_a), duration_s / load.loss_factor)[-1].mean_v

    def _at_once(self, point: OperatingPoint, load: Load, duration_s: Scalar) -> tuple[Moment, ...]:
        """Cross the load in one step, with the resistances at its end, since the lags forget the earlier ones."""
        ahead = self._advance(point, point.state, load, duration_s)
        end = self._advance(point, point.state, load, duration_s, seen=ahead)
        start_v, end_v = (self._circuit.rest_v(x, point.input, point.condition) for x in (point.state, end))
        last, moments = self._moment(point, end, load, end_v), []
        for share in EARLY_SHARES:
            early = replace(self._advance(point, point.state, load, share * duration_s, seen=ahead), soc=end.soc)
            pulse_v = self._moment(point, early, load, start_v + share * (end_v - start_v)).pulse_v
            moments.append(replace(last, pulse_v=pulse_v))
        return *moments, last

    def _in_pieces(self, point: OperatingPoint, load: Load, duration_s: Scalar) -> tuple[Moment, ...]:
        """Cross the load in several steps, since the heat changes the resistances that make it."""
        x, moments = point.state, []
        for earlier, later in pairwise((0, *WARMING_SHARES)):
            x, moment = self._next_piece(point, x, load, (later - earlier) * duration_s)
            moments.append(moment)
        return tuple(moments)

    def _piece(self, point: OperatingPoint, x: CircuitState, load: Load, dt_s: Scalar) -> tuple[CircuitState, Moment]:
        """Take a step of Heun's method for the temperature. The lags again have the resistances at the end."""
        circuit, ahead = self._circuit, self._advance(point, x, load, dt_s)
        first, second = circuit.values(ahead), circuit.values(self._advance(point, x, load, dt_s, seen=ahead))
        warmed = circuit.state(second | {name: (first[name] + second[name]) / 2 for name in circuit.thermal_states})
        third = circuit.values(self._advance(point, x, load, dt_s, seen=warmed))
        end = circuit.state(circuit.values(warmed) | {name: third[name] for name in circuit.lagging_states})
        return end, self._moment(point, end, load, circuit.rest_v(end, point.input, point.condition))

    def _advance(
        self, point: OperatingPoint, x: CircuitState, load: Load, dt_s: Scalar, seen: CircuitState | None = None
    ) -> CircuitState:
        interval = Interval(drive=ca.vertcat(load.mean_a, point.input.temperature_c), duration_s=dt_s)
        exact = replace(point.condition, offset_a=0)  # this current is the true one
        return self._circuit.advance(x, interval, exact, seen=seen, heat_factor=load.loss_factor)

    def _moment(self, point: OperatingPoint, x: CircuitState, load: Load, rest_v: Scalar) -> Moment:
        circuit, exact = self._circuit, replace(point.condition, offset_a=0)
        at_mean, at_peak = (replace(point.input, current_a=current_a) for current_a in (load.mean_a, load.peak_a))
        drop_v, peaked = circuit.overpotential_v(x, at_mean, exact), circuit.loaded(x, at_peak, self._peak_s, exact)
        pulse = point.pulse_resistance
        return Moment(
            soc=x.soc,
            mean_v=rest_v - load.loss_factor * drop_v,
            pulse_v=rest_v - (1 + pulse.excess) * drop_v + point.error_v + pulse.offset_v,
            peak_v=rest_v - circuit.overpotential_v(peaked, at_peak, exact),
            peak_lagging_v=sum(circuit.lagging_v(peaked, at_peak, exact)),
        )
