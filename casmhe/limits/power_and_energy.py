"""The limits of current and power, and the energy left, of a cell or a string, by running the circuit ahead.

Each limit is the amount, of current or of time, at which the headroom falls to 0. Bisection finds it. All searches are
passes of one loop, so that the exported C has the code of only one.
"""

from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np

from casmhe.cell.circuit import Circuit
from casmhe.cell.operating_point import OperatingPoint
from casmhe.cell.parameters import Cell
from casmhe.cell.sensors import MOST_C_RATE
from casmhe.graph.batching import argmin, for_each, member_of
from casmhe.graph.expressions import Flag, Scalar, Vector
from casmhe.graph.logic import all_of, any_of, column_of, not_, select
from casmhe.graph.records import blank, mapped, record
from casmhe.graph.tracing import Constants, kernel, loop, when
from casmhe.limits.bisection import largest
from casmhe.limits.charge_temperature import ThermalStatus, may_charge
from casmhe.limits.forecast import Forecaster, Load, Outlook, steady
from casmhe.limits.margin import (
    CellTracking,
    Margins,
    Tracking,
    Uncertainty,
    charge_std,
    normal_quantile,
    reserve_soc,
    with_cell,
)
from casmhe.pack import delta_filter
from casmhe.pack.delta_filter import Delta, MeanCell
from casmhe.tuning import Priors

SEARCHES = 2  # for a string's worst cell: at the mean cell's limit, and again at that cell's own
BEYOND_CAPACITY = 1.5  # more charge than any cell of a string holds, in capacities of its mean cell
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
# What is searched for. The last is the cut-off with the voltage's margin, and is left out without a confidence.
DISCHARGE, CHARGE, CUT_OFF, EARLY_CUT_OFF = GOALS = range(4)
_Cell = tuple[Delta, CellTracking]  # of a string; or a batch of them


@record
class LimitRequest:
    min_voltage_v: Scalar
    max_voltage_v: Scalar
    max_current_a: Scalar
    pulse_s: Scalar
    confidence: Scalar  # this and the rest may be NaN, for none
    min_charge_temperature_c: Scalar
    max_charge_temperature_c: Scalar


@record
class StringCells:
    """The cells of a string. All but the last are batches."""

    delta: Delta
    tracking: CellTracking
    has_failed: Flag  # any one of them, and then the string allows nothing


@record
class Present:
    """All that the limits read of an estimator's state."""

    point: OperatingPoint
    tracking: Tracking
    thermal: ThermalStatus | None
    cells: StringCells | None


@record
class Allowance:
    """The current, power and energy that one cell allows; in a string, in terms of the mean cell."""

    discharge_a: Scalar
    discharge_w: Scalar
    charge_a: Scalar
    charge_w: Scalar
    energy_wh: Scalar


@record
class _Demand:
    """A pulse whose current is sought, or a discharge at the recent load whose duration is."""

    is_pulse: Flag
    sign: Scalar  # 1 for a discharge, and -1 for a charge
    limit_v: Scalar
    pulse_s: Scalar
    load: Load
    most: Scalar
    confidence: Scalar
    stds: Scalar  # of margin


@record
class _Found:
    goals: Scalar  # how many are done
    wanted: Scalar
    amounts: Vector  # for each goal
    powers_w: Vector  # of the pulses


@record
class _Worst:
    """The cell of a string that allows the least so far."""

    searches: Scalar
    delta: Delta
    tracking: CellTracking
    amount: Scalar


@record
class _Sum:
    nodes: Scalar
    mean_v: Scalar


class LimitSearch:
    """The search for a cell's or a string's limits, on MX."""

    def __init__(self, cell: Cell, priors: Priors) -> None:
        self.constants = constants = Constants()
        self._priors = priors
        self._circuit = Circuit(cell, constants)
        self._ocv_span_v = constants.add(cell.ocv_v(1.0) - cell.ocv_v(0.0))
        self._efficiency = constants.add(cell.efficiency)
        self._margins = Margins(cell, self._circuit, constants, priors)
        self._forecaster = Forecaster(self._circuit, constants, priors)
        self._load_of, self._headroom_at = kernel(_load_of), kernel(self._headroom_at_end, constants)
        self._margin_at, self._with_cell = kernel(self._margin_at_end, constants), kernel(with_cell)
        self._cell = kernel(partial(delta_filter.cell_with_delta, self._circuit), constants)

    def allowance(self, present: Present, request: LimitRequest) -> Allowance:
        stds = kernel(normal_quantile)(request.confidence)
        now = kernel(self._margins.now, self.constants)(present.point, present.tracking, request.pulse_s)
        wanted, none = select(stds > 0, len(GOALS), EARLY_CUT_OFF), ca.DM.zeros(len(GOALS))
        found = _Found(goals=0, wanted=wanted, amounts=none, powers_w=none)
        context = present, request, now, stds
        found = loop(self._next_goal, found, *context, proceed=lambda each: each.goals < each.wanted, limit=len(GOALS))
        load = kernel(self._recent_load, self.constants)(present.point)
        along = present.point, load, found.amounts[CUT_OFF]
        nodes = len(NODES)
        total = loop(self._next_node, _Sum(nodes=0, mean_v=0), *along, proceed=lambda s: s.nodes < nodes, limit=nodes)
        if present.cells:  # the margin of charge comes after the search, so the least known cell sets it
            now = self._with_cell(now, mapped(ca.mmax, present.cells.tracking))
        return kernel(self._summed_up, self.constants)(found, present.point, now, stds, load, total.mean_v)

    def _next_goal(
        self, found: _Found, present: Present, request: LimitRequest, now: Uncertainty, stds: Scalar
    ) -> _Found:
        point, has_failed = present.point, present.cells.has_failed if present.cells else False
        demand = kernel(self._demand, self.constants)(found.goals, point, present.thermal, has_failed, request, stds)
        if present.cells:
            amount = self._of_string(point, now, demand, present.cells)
        else:
            amount = largest(self._headroom, demand.most, point, now, demand)
        end, margin_v = self._ahead(amount, point, now, demand)
        return kernel(_noted)(found, demand, amount, end.pulse_v, margin_v)

    def _of_string(self, point: OperatingPoint, now: Uncertainty, demand: _Demand, cells: StringCells) -> Scalar:
        batch = replace(cells.delta, bias_v=cells.delta.bias_v + cells.tracking.confirmed_v), cells.tracking
        mean = kernel(partial(delta_filter.mean_cell, self._circuit), self.constants)(point)

        def headroom(cell: _Cell, amount: Scalar, mean: MeanCell, now: Uncertainty, demand: _Demand) -> Scalar:
            point, own = self._cell(mean, cell[0]), self._with_cell(now, cell[1])
            load, duration_s = self._load_of(demand, amount)
            end = self._forecaster.forecast(point, load, duration_s)
            return self._headroom_at(end, own, demand, self._margin_at(end, own, demand, load))

        def chosen(last: _Worst, batch: _Cell, mean: MeanCell, now: Uncertainty, demand: _Demand) -> _Worst:
            delta, tracking = member_of(batch, argmin(for_each(headroom, batch, last.amount, mean, now, demand)))
            return replace(last, delta=delta, tracking=tracking)

        def searched(last: _Worst, batch: _Cell, mean: MeanCell, now: Uncertainty, demand: _Demand) -> _Worst:
            worst = when(last.searches > 0, chosen, last, batch, mean, now, demand)
            most = select(last.searches > 1, last.amount, demand.most)  # a cell's limit binds; the mean's does not
            cell, own = self._cell(mean, worst.delta), self._with_cell(now, worst.tracking)
            return replace(worst, searches=last.searches + 1, amount=largest(self._headroom, most, cell, own, demand))

        first = _Worst(searches=0, delta=Delta(), tracking=blank(CellTracking, {}), amount=0)  # the mean cell
        context, passes = (batch, mean, now, demand), 1 + SEARCHES
        return loop(searched, first, *context, proceed=lambda each: each.searches < passes, limit=passes).amount

    def _ahead(
        self, amount: Scalar, point: OperatingPoint, now: Uncertainty, demand: _Demand
    ) -> tuple[Outlook, Scalar]:
        """Return the outlook of that amount, and the margin of its voltage."""
        load, duration_s = self._load_of(demand, amount)
        end = self._forecaster.forecast(point, load, duration_s)
        none: Scalar = 0
        return end, when(demand.stds > 0, lambda _, *given: self._margin_at(*given), none, end, now, demand, load)

    def _headroom(self, amount: Scalar, point: OperatingPoint, now: Uncertainty, demand: _Demand) -> Scalar:
        end, margin_v = self._ahead(amount, point, now, demand)
        return self._headroom_at(end, now, demand, margin_v)

    def _next_node(self, total: _Sum, point: OperatingPoint, load: Load, lasts_s: Scalar) -> _Sum:
        """Add a node of Gauss's rule to the mean voltage of a discharge."""
        table = ca.DM(np.array([(NODES + 1) / 2, WEIGHTS / 2]))
        share, weight = ca.vertsplit(kernel(partial(column_of, table))(total.nodes))
        mean_v = self._forecaster.mean_v(point, load, share * lasts_s)
        return _Sum(nodes=total.nodes + 1, mean_v=total.mean_v + weight * mean_v)

    # The rest are kernels.

    def _recent_load(self, point: OperatingPoint) -> Load:
        load = point.load
        mean_a = ca.fmax(load.mean_a, self._circuit.capacity_ah / self._priors.lightest_load_hours)
        variance_a2 = select(load.mean_a > 0, ca.fmax(load.variance_a2, 0), 0)
        peak_a = mean_a + self._priors.peak_stds * ca.sqrt(variance_a2)
        return Load(mean_a=mean_a, peak_a=peak_a, loss_factor=ca.fmin(1 + variance_a2 / mean_a**2, peak_a / mean_a))

    def _full_as(self, point: OperatingPoint) -> Scalar:
        return 3600 * self._circuit.capacity_ah * point.condition.capacity_factor / self._efficiency

    def _demand(
        self,
        goal: Scalar,
        point: OperatingPoint,
        thermal: ThermalStatus | None,
        has_failed: Flag,
        request: LimitRequest,
        stds: Scalar,
    ) -> _Demand:
        circuit, load, is_pulse, is_charge = self._circuit, self._recent_load(point), goal < CUT_OFF, goal == CHARGE
        beyond_as = BEYOND_CAPACITY * self._full_as(point)
        most_a = ca.fmin(request.max_current_a, ca.fmin(MOST_C_RATE * circuit.capacity_ah, beyond_as / request.pulse_s))
        range_c = request.min_charge_temperature_c, request.max_charge_temperature_c
        is_barred = any_of(has_failed, all_of(is_charge, not_(may_charge(circuit, point, thermal, *range_c, stds))))
        return _Demand(
            is_pulse=is_pulse,
            sign=select(is_charge, -1, 1),
            limit_v=select(is_charge, request.max_voltage_v, request.min_voltage_v),
            pulse_s=request.pulse_s,
            load=load,
            most=select(is_barred, 0, select(is_pulse, most_a, beyond_as / load.mean_a)),
            confidence=request.confidence,
            stds=select(goal == CUT_OFF, 0, stds),
        )

    def _margin_at_end(self, end: Outlook, now: Uncertainty, demand: _Demand, load: Load) -> Scalar:
        of_pulse = self._margins.pulse_variance_v2(now, end, load.mean_a, demand.pulse_s)
        variance_v2 = select(demand.is_pulse, of_pulse, self._margins.cut_off_variance_v2(now, end))
        return select(demand.stds > 0, demand.stds * ca.sqrt(variance_v2), 0)

    def _headroom_at_end(self, end: Outlook, now: Uncertainty, demand: _Demand, margin_v: Scalar) -> Scalar:
        """Return the headroom in volts, or in SOC if the cell would be empty or full first: only its sign matters.

        Below the SOC that was fitted, the circuit knows no knee. There the pairs' voltage is read as diffusion: it ends
        a discharge once it has emptied the surface.
        """
        circuit, is_charge = self._circuit, demand.sign < 0
        worst_v = select(demand.is_pulse, select(is_charge, end.highest_pulse_v, end.lowest_pulse_v), end.lowest_peak_v)
        room, room_now = (select(is_charge, circuit.states["soc"].upper - soc, soc) for soc in (end.soc, now.soc))
        surface_lag = ca.fmax(end.peak_lagging_v, 0) / self._ocv_span_v
        empty_soc = ca.fmin(circuit.lowest_fitted_soc, surface_lag) * (
            1 + demand.stds * self._priors.margin_empty_share
        )
        kept_soc = select(demand.is_pulse, reserve_soc(now, room_now, demand.confidence, demand.stds), empty_soc)
        return ca.fmin(demand.sign * (worst_v - demand.limit_v) - margin_v, room - kept_soc)

    def _summed_up(
        self, found: _Found, point: OperatingPoint, now: Uncertainty, stds: Scalar, load: Load, mean_v: Scalar
    ) -> Allowance:
        out_a, in_a, lasts_s, early_s = ca.vertsplit(found.amounts)
        out_w, in_w, *_ = ca.vertsplit(found.powers_w)
        full_s = self._full_as(point) / load.mean_a
        std_s = full_s * charge_std(now, lasts_s / full_s)
        margin_s = select(stds > 0, ca.hypot(ca.fmax(lasts_s - early_s, 0), stds * std_s), 0)
        energy_wh = ca.fmax(mean_v, 0) * load.mean_a * ca.fmax(lasts_s - margin_s, 0) / 3600
        return Allowance(discharge_a=out_a, discharge_w=out_w, charge_a=in_a, charge_w=in_w, energy_wh=energy_wh)


def _load_of(demand: _Demand, amount: Scalar) -> tuple[Load, Scalar]:
    """Return the load that an amount stands for, and its duration."""
    return select(demand.is_pulse, (steady(demand.sign * amount), demand.pulse_s), (demand.load, amount))


def _noted(found: _Found, demand: _Demand, amount: Scalar, end_v: Scalar, margin_v: Scalar) -> _Found:
    """Note a search's result. At a lower voltage a power takes more current, which must still be within the most."""
    low_v = ca.fmax(end_v - margin_v, 0)
    power_w = select(demand.sign > 0, amount * low_v, ca.fmin(amount * ca.fmax(end_v, 0), demand.most * low_v))
    amounts, powers_w = (
        ca.vcat([select(found.goals == goal, new, old[goal]) for goal in GOALS])
        for new, old in ((amount, found.amounts), (power_w, found.powers_w))
    )
    return replace(found, goals=found.goals + 1, amounts=amounts, powers_w=powers_w)
