"""The limits of current and power, and the energy left, of a cell or a string, by running the circuit ahead.

Each limit is the amount, of current or of charge, at which a margin falls to 0. Bisection finds it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Generic, TypeVar

import casadi as ca
import numpy as np

from casmhe.cell.circuit import CellInput, Circuit
from casmhe.cell.operating_point import OperatingPoint
from casmhe.cell.parameters import Cell
from casmhe.cell.sensors import MOST_C_RATE
from casmhe.graph.batching import argmin, for_each, member_of
from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import select
from casmhe.graph.records import record
from casmhe.graph.tracing import Constants, block, kernel
from casmhe.mhe.system import Interval
from casmhe.pack import delta_filter
from casmhe.pack.delta_filter import Delta, MeanCell
from casmhe.tuning import Priors

HALVINGS = 12  # then a straight line across what is left
SEARCHES = 2  # for a string's worst cell: at the mean cell's limit, and again at that cell's own
EARLY_SHARES = (0, 0.1, 0.3)  # of a pulse: after a heavier load, the voltage is at its worst well before the end
BEYOND_CAPACITY = 1.5  # more charge than any cell of a string holds, in capacities of its mean cell
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
Load = TypeVar("Load")  # a pulse or a discharge


@record
class LimitRequest:
    min_voltage_v: Scalar
    max_voltage_v: Scalar
    max_current_a: Scalar
    pulse_s: Scalar


@record
class Allowance:
    """The current, power and energy that one cell allows; in a string, in terms of the mean cell."""

    discharge_a: Scalar
    discharge_w: Scalar
    charge_a: Scalar
    charge_w: Scalar
    energy_wh: Scalar


@record
class _Forecast:
    soc: Scalar
    voltage_v: Scalar  # by the circuit alone
    pulse_v: tuple[Scalar, ...]  # with the errors that it shows now: at each of the EARLY_SHARES, and at the end
    pairs_v: Scalar
    r0_ohm: Scalar
    peak_ohm: Scalar  # of the pairs, as far as they follow a peak


@record
class _Bracket:
    low: Scalar
    high: Scalar
    low_margin: Scalar
    high_margin: Scalar


@record
class _Pulse:
    sign: Scalar  # 1 for a discharge, and -1 for a charge
    limit_v: Scalar
    duration_s: Scalar


@record
class _Discharge:
    mean_a: Scalar
    peak_a: Scalar
    heating_a: Scalar  # the steady current that loses as much for each ampere-hour
    most_s: Scalar  # until a cell is surely empty
    limit_v: Scalar


class LimitSearch:
    """The search for a cell's or a string's limits, on MX. All share one circuit, which keeps the exported C small."""

    def __init__(self, cell: Cell, priors: Priors) -> None:
        self.priors = priors
        self.constants = constants = Constants()
        self._circuit = Circuit(cell, constants, priors)
        self._ocv_span_v = constants.add(cell.ocv_v(1.0) - cell.ocv_v(0.0))
        self._forecast = kernel(self._simulate, constants)
        self._pulse_end_margin = kernel(_margin_after_pulse)
        self._discharge_end_margin = kernel(self._margin_after_discharge, constants)
        self._cell = kernel(partial(delta_filter.cell_with_delta, self._circuit), constants)

    def of_cell(self, point: OperatingPoint, request: LimitRequest) -> Allowance:
        return self._allowance(point, request, lambda search, load, most: search.largest(point, load, most))

    def of_string(
        self, point: OperatingPoint, request: LimitRequest, batch: Delta, error_v: Scalar, has_failed: Flag
    ) -> Allowance:
        """Return the worst cell's limits; a failed cell allows nothing. `error_v` is each one's present error."""
        batch = replace(batch, bias_v=batch.bias_v + error_v)
        mean = kernel(partial(delta_filter.mean_cell, self._circuit), self.constants)(point)

        def for_worst(search: _Bisection[Load], load: Load, most: Scalar) -> Scalar:
            def margin(delta: Delta, mean: MeanCell, load: Load, amount: Scalar) -> Scalar:
                return search.margin(self._cell(mean, delta), load, amount)

            most = select(has_failed, 0, most)
            amount = search.largest(point, load, most)
            for _ in range(SEARCHES):
                worst = member_of(batch, argmin(for_each(margin, batch, mean, load, amount)))
                amount = most = search.largest(self._cell(mean, worst), load, most)
            return amount

        return self._allowance(point, request, for_worst)

    def _allowance(self, point: OperatingPoint, request: LimitRequest, largest: Callable[..., Scalar]) -> Allowance:
        most_a, discharge = kernel(self._ranges, self.constants)(point, request)
        pulses, discharges = _Bisection(self._pulse_margin), _Bisection(self._discharge_margin)

        def pulse(sign: int, limit_v: Scalar) -> tuple[Scalar, Scalar]:
            current_a = largest(pulses, _Pulse(sign=sign, limit_v=limit_v, duration_s=request.pulse_s), most_a)
            voltages_v = self._forecast(point, sign * current_a, request.pulse_s).pulse_v
            return current_a, current_a * ca.fmax(voltages_v[-1], 0)

        out_a, out_w = pulse(1, request.min_voltage_v)
        in_a, in_w = pulse(-1, request.max_voltage_v)
        lasts_s = largest(discharges, discharge, discharge.most_s)
        heating_s = lasts_s * discharge.mean_a / discharge.heating_a  # in which that current moves the same charge
        mean_v = sum(
            weight / 2 * self._forecast(point, discharge.heating_a, heating_s * (node + 1) / 2).voltage_v
            for node, weight in zip(NODES, WEIGHTS, strict=True)
        )
        energy_wh = ca.fmax(mean_v, 0) * discharge.mean_a * lasts_s / 3600
        return Allowance(discharge_a=out_a, discharge_w=out_w, charge_a=in_a, charge_w=in_w, energy_wh=energy_wh)

    def _ranges(self, point: OperatingPoint, request: LimitRequest) -> tuple[Scalar, _Discharge]:
        one_c_a, load = self._circuit.capacity_ah, point.load
        beyond_as = BEYOND_CAPACITY * 3600 * one_c_a * point.condition.capacity_factor / self._circuit.efficiency
        most_a = ca.mmin(ca.vertcat(request.max_current_a, MOST_C_RATE * one_c_a, beyond_as / request.pulse_s))
        mean_a = ca.fmax(load.mean_a, one_c_a / self.priors.lightest_load_hours)
        variance_a2 = select(load.mean_a > 0, ca.fmax(load.variance_a2, 0), 0)
        peak_a = mean_a + self.priors.peak_stds * ca.sqrt(variance_a2)
        heating_a = ca.fmin(mean_a + variance_a2 / mean_a, peak_a)
        most_s, limit_v = beyond_as / mean_a, request.min_voltage_v
        return most_a, _Discharge(mean_a=mean_a, peak_a=peak_a, heating_a=heating_a, most_s=most_s, limit_v=limit_v)

    def _pulse_margin(self, point: OperatingPoint, pulse: _Pulse, current_a: Scalar) -> Scalar:
        return self._pulse_end_margin(self._forecast(point, pulse.sign * current_a, pulse.duration_s), pulse)

    def _discharge_margin(self, point: OperatingPoint, discharge: _Discharge, duration_s: Scalar) -> Scalar:
        return self._discharge_end_margin(self._forecast(point, discharge.mean_a, duration_s), discharge)

    def _margin_after_discharge(self, end: _Forecast, discharge: _Discharge) -> Scalar:
        """Return the margin at the end of a discharge.

        Below the SOC that was fitted, the circuit knows no knee. There the pairs' voltage is read as diffusion: it ends
        the discharge once it has emptied the surface.
        """
        extra_a = discharge.peak_a - discharge.mean_a
        peak_v = end.voltage_v - extra_a * (end.r0_ohm + end.peak_ohm)
        surface_lag = ca.fmax(end.pairs_v + extra_a * end.peak_ohm, 0) / self._ocv_span_v
        return ca.fmin(peak_v - discharge.limit_v, end.soc - ca.fmin(self._circuit.lowest_fitted_soc, surface_lag))

    def _simulate(self, point: OperatingPoint, current_a: Scalar, duration_s: Scalar) -> _Forecast:
        circuit, start, temperature_c = self._circuit, point.state, point.input.temperature_c
        condition = replace(point.condition, offset_a=0)  # this current is the true one
        drive = ca.vertcat(current_a, temperature_c)
        moved = circuit.advance(start, Interval(drive=drive, duration_s=duration_s), condition)

        def pairs_v(share: float) -> tuple[Scalar, ...]:
            """Return the pairs' voltages, with their resistances at the end, since they forget the earlier ones."""
            interval = Interval(drive=drive, duration_s=share * duration_s)
            return circuit.advance(replace(start, soc=moved.soc), interval, condition).pair_v

        end, r0_ohm = replace(moved, pair_v=pairs_v(1)), circuit.r0_ohm(moved.soc, temperature_c, condition)
        end_v, drop_v = circuit.voltage_v(end, CellInput.of(drive), condition), r0_ohm * current_a + sum(end.pair_v)
        start_rest_v = circuit.ocv_v(start.soc) + circuit.hysteresis_v(start)
        pulse_v = []
        for share in (*EARLY_SHARES, 1):
            rest_v = start_rest_v + share * (end_v + drop_v - start_rest_v)
            pulse_drop_v = (1 + point.pulse_resistance.excess) * (r0_ohm * current_a + sum(pairs_v(share)))
            pulse_v.append(rest_v - pulse_drop_v + point.error_v + point.pulse_resistance.offset_v)
        pairs = circuit.pairs(moved.soc, temperature_c, condition)
        return _Forecast(
            soc=moved.soc,
            voltage_v=end_v,
            pulse_v=tuple(pulse_v),
            pairs_v=sum(end.pair_v),
            r0_ohm=r0_ohm,
            peak_ohm=sum(pair.r_ohm * self.priors.peak_s / (self.priors.peak_s + pair.tau_s) for pair in pairs),
        )


def _margin_after_pulse(end: _Forecast, pulse: _Pulse) -> Scalar:
    """Return the margin in volts, or in SOC if the cell would be empty or full first: only where it is 0 matters."""
    inside_v = [pulse.sign * (voltage_v - pulse.limit_v) for voltage_v in end.pulse_v]
    return ca.mmin(ca.vertcat(*inside_v, select(pulse.sign > 0, end.soc, 1 - end.soc)))


class _Bisection(Generic[Load]):
    """A search for the largest amount that leaves a `margin(point, load, amount)` of 0 or more."""

    def __init__(self, margin: Callable[[OperatingPoint, Load, Scalar], Scalar]) -> None:
        self.margin, self.largest, self._halve_once = block(margin), block(self._largest), block(self._halve)

    def _largest(self, point: OperatingPoint, load: Load, most: Scalar) -> Scalar:
        at_none, at_most = self.margin(point, load, 0), self.margin(point, load, most)
        bracket = _Bracket(low=0, high=most, low_margin=at_none, high_margin=at_most)
        for _ in range(HALVINGS):
            bracket = self._halve_once(bracket, point, load)
        share = clip(bracket.low_margin / (bracket.low_margin - bracket.high_margin), 0, 1)
        found = select(bracket.high_margin >= 0, bracket.high, bracket.low + share * (bracket.high - bracket.low))
        return select(bracket.low_margin > 0, found, bracket.low)

    def _halve(self, bracket: _Bracket, point: OperatingPoint, load: Load) -> _Bracket:
        middle = (bracket.low + bracket.high) / 2
        margin = self.margin(point, load, middle)
        upper = replace(bracket, low=middle, low_margin=margin)
        lower = replace(bracket, high=middle, high_margin=margin)
        return select(margin >= 0, upper, lower)
