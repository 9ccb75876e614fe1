"""The limits of current and power, and the energy left, of a cell or a string, by running the circuit ahead.

Each limit is the amount, of current or of charge, at which a margin falls to 0. Bisection finds it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Generic, TypeVar

import casadi as ca
import numpy as np

from casmhe.cell.circuit import Circuit
from casmhe.cell.operating_point import OperatingPoint
from casmhe.cell.parameters import Cell
from casmhe.cell.sensors import MOST_C_RATE
from casmhe.graph.batching import argmin, for_each, member_of
from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import select
from casmhe.graph.records import record
from casmhe.graph.tracing import Constants, block, kernel
from casmhe.limits.forecast import Forecaster, Load, Moment, steady
from casmhe.pack import delta_filter
from casmhe.pack.delta_filter import Delta, MeanCell
from casmhe.tuning import Priors

HALVINGS = 12  # then a straight line across what is left
SEARCHES = 2  # for a string's worst cell: at the mean cell's limit, and again at that cell's own
BEYOND_CAPACITY = 1.5  # more charge than any cell of a string holds, in capacities of its mean cell
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
Demand = TypeVar("Demand")  # a pulse or a discharge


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
    load: Load
    most_s: Scalar  # until a cell is surely empty
    limit_v: Scalar


class LimitSearch:
    """The search for a cell's or a string's limits, on MX. All share one circuit, which keeps the exported C small."""

    def __init__(self, cell: Cell, priors: Priors) -> None:
        self.constants = constants = Constants()
        self._priors = priors
        self._circuit = Circuit(cell, constants)
        self._ocv_span_v = constants.add(cell.ocv_v(1.0) - cell.ocv_v(0.0))
        self._efficiency = constants.add(cell.efficiency)
        forecaster = Forecaster(self._circuit, constants, priors)
        self._forecast, self._mean_v = forecaster.forecast, forecaster.mean_v
        self._pulse_end_margin = kernel(self._margin_after_pulse)
        self._discharge_end_margin = kernel(self._margin_after_discharge, constants)
        self._cell = kernel(partial(delta_filter.cell_with_delta, self._circuit), constants)

    def of_cell(self, point: OperatingPoint, request: LimitRequest) -> Allowance:
        return self._allowance(point, request, lambda search, demand, most: search.largest(point, demand, most))

    def of_string(
        self, point: OperatingPoint, request: LimitRequest, batch: Delta, error_v: Scalar, has_failed: Flag
    ) -> Allowance:
        """Return the worst cell's limits; a failed cell allows nothing. `error_v` is each one's present error."""
        batch = replace(batch, bias_v=batch.bias_v + error_v)
        mean = kernel(partial(delta_filter.mean_cell, self._circuit), self.constants)(point)

        def for_worst(search: _Bisection[Demand], demand: Demand, most: Scalar) -> Scalar:
            def margin(delta: Delta, mean: MeanCell, demand: Demand, amount: Scalar) -> Scalar:
                return search.margin(self._cell(mean, delta), demand, amount)

            most = select(has_failed, 0, most)
            amount = search.largest(point, demand, most)
            for _ in range(SEARCHES):
                worst = member_of(batch, argmin(for_each(margin, batch, mean, demand, amount)))
                amount = most = search.largest(self._cell(mean, worst), demand, most)
            return amount

        return self._allowance(point, request, for_worst)

    def _allowance(self, point: OperatingPoint, request: LimitRequest, largest: Callable[..., Scalar]) -> Allowance:
        most_a, discharge = kernel(self._ranges, self.constants)(point, request)
        pulses, discharges = _Bisection(self._pulse_margin), _Bisection(self._discharge_margin)

        def pulse(sign: int, limit_v: Scalar) -> tuple[Scalar, Scalar]:
            current_a = largest(pulses, _Pulse(sign=sign, limit_v=limit_v, duration_s=request.pulse_s), most_a)
            end = self._forecast(point, steady(sign * current_a), request.pulse_s)[-1]
            return current_a, current_a * ca.fmax(end.pulse_v, 0)

        out_a, out_w = pulse(1, request.min_voltage_v)
        in_a, in_w = pulse(-1, request.max_voltage_v)
        lasts_s = largest(discharges, discharge, discharge.most_s)
        mean_v = sum(
            weight / 2 * self._mean_v(point, discharge.load, lasts_s * (node + 1) / 2)
            for node, weight in zip(NODES, WEIGHTS, strict=True)
        )
        energy_wh = ca.fmax(mean_v, 0) * discharge.load.mean_a * lasts_s / 3600
        return Allowance(discharge_a=out_a, discharge_w=out_w, charge_a=in_a, charge_w=in_w, energy_wh=energy_wh)

    def _ranges(self, point: OperatingPoint, request: LimitRequest) -> tuple[Scalar, _Discharge]:
        one_c_a, load = self._circuit.capacity_ah, point.load
        beyond_as = BEYOND_CAPACITY * 3600 * one_c_a * point.condition.capacity_factor / self._efficiency
        most_a = ca.mmin(ca.vertcat(request.max_current_a, MOST_C_RATE * one_c_a, beyond_as / request.pulse_s))
        mean_a = ca.fmax(load.mean_a, one_c_a / self._priors.lightest_load_hours)
        variance_a2 = select(load.mean_a > 0, ca.fmax(load.variance_a2, 0), 0)
        peak_a = mean_a + self._priors.peak_stds * ca.sqrt(variance_a2)
        loss_factor = ca.fmin(1 + variance_a2 / mean_a**2, peak_a / mean_a)
        varying = Load(mean_a=mean_a, peak_a=peak_a, loss_factor=loss_factor)
        return most_a, _Discharge(load=varying, most_s=beyond_as / mean_a, limit_v=request.min_voltage_v)

    def _pulse_margin(self, point: OperatingPoint, pulse: _Pulse, current_a: Scalar) -> Scalar:
        return self._pulse_end_margin(self._forecast(point, steady(pulse.sign * current_a), pulse.duration_s), pulse)

    def _discharge_margin(self, point: OperatingPoint, discharge: _Discharge, duration_s: Scalar) -> Scalar:
        return self._discharge_end_margin(self._forecast(point, discharge.load, duration_s), discharge)

    def _margin_after_discharge(self, moments: tuple[Moment, ...], discharge: _Discharge) -> Scalar:
        """Return the least margin up to the end of a discharge.

        Below the SOC that was fitted, the circuit knows no knee. There the pairs' voltage is read as diffusion: it ends
        the discharge once it has emptied the surface.
        """
        end, above_v = moments[-1], [moment.peak_v - discharge.limit_v for moment in moments]
        surface_lag = ca.fmax(end.peak_lagging_v, 0) / self._ocv_span_v
        return ca.mmin(ca.vertcat(*above_v, end.soc - ca.fmin(self._circuit.lowest_fitted_soc, surface_lag)))

    def _margin_after_pulse(self, moments: tuple[Moment, ...], pulse: _Pulse) -> Scalar:
        """Return the margin in volts, or in SOC if the cell would be empty or full first: only its sign matters."""
        inside_v, soc = [pulse.sign * (moment.pulse_v - pulse.limit_v) for moment in moments], moments[-1].soc
        return ca.mmin(ca.vertcat(*inside_v, select(pulse.sign > 0, soc, self._circuit.states["soc"].upper - soc)))


class _Bisection(Generic[Demand]):
    """A search for the largest amount that leaves a `margin(point, demand, amount)` of 0 or more."""

    def __init__(self, margin: Callable[[OperatingPoint, Demand, Scalar], Scalar]) -> None:
        self.margin, self.largest, self._halve_once = block(margin), block(self._largest), block(self._halve)

    def _largest(self, point: OperatingPoint, demand: Demand, most: Scalar) -> Scalar:
        at_none, at_most = self.margin(point, demand, 0), self.margin(point, demand, most)
        bracket = _Bracket(low=0, high=most, low_margin=at_none, high_margin=at_most)
        for _ in range(HALVINGS):
            bracket = self._halve_once(bracket, point, demand)
        share = clip(bracket.low_margin / (bracket.low_margin - bracket.high_margin), 0, 1)
        found = select(bracket.high_margin >= 0, bracket.high, bracket.low + share * (bracket.high - bracket.low))
        return select(bracket.low_margin > 0, found, bracket.low)

    def _halve(self, bracket: _Bracket, point: OperatingPoint, demand: Demand) -> _Bracket:
        middle = (bracket.low + bracket.high) / 2
        margin = self.margin(point, demand, middle)
        upper = replace(bracket, low=middle, low_margin=margin)
        lower = replace(bracket, high=middle, high_margin=margin)
        return select(margin >= 0, upper, lower)
