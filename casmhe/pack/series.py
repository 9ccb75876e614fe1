"""Cells in series: the voltage of their mean cell, each one's difference from that, and which of them bound the pack.

A row goes to `fresh` and `mean_voltage`, then to the estimator of the mean cell, and then to `after`.
"""

from dataclasses import replace
from functools import partial
from math import nan

import casadi as ca

from casmhe.cell.circuit import Circuit
from casmhe.cell.operating_point import OperatingPoint
from casmhe.graph.batching import batch_like, batch_sum, for_each
from casmhe.graph.expressions import Expr, Flag, Scalar, is_finite
from casmhe.graph.logic import all_of, any_of, as_number, not_, select
from casmhe.graph.records import blank, leaves, mapped, record, stored_as
from casmhe.graph.tracing import Constants, kernel, when
from casmhe.pack import delta_filter, weak_cell_alarms
from casmhe.pack.delta_filter import DeltaPrediction, MeanCell
from casmhe.pack.usable_charge import Extremes, extremes_of
from casmhe.pack.weak_cell_alarms import CellState, PackStatistics, WeightedSums
from casmhe.screening.clock import has_elapsed
from casmhe.tuning import Priors

HIGHEST_V = 20.0  # a reading beyond this is a logger's code, also where a "cell" is a 12 V block
REWEIGHINGS = 4  # of the cells' mean, by their distance from it
PACK_WEIGHT, FAULTY_WEIGHT = 1e-4, 1e-8  # beside a sound cell's 1: each counts only if nothing better was read
ROOT_MEAN = 0.822  # of the root of a standard normal's size


@record
class LastReading:
    """A logger repeats a cell's voltage between polls, and so does a frozen tap. That would hide its resistance."""

    voltage_v: Scalar
    c_rate: Scalar  # when it first read so
    is_stale: Flag  # it has not followed a change of load


@record
class SkippedRows:
    """The rows since the cells' filters last took one."""

    allowed: Flag  # that row had a sound reading of every cell
    duration_s: Scalar
    soc_change: Scalar = stored_as("travel")  # of the mean cell's SOC


@record
class StringState:
    """The state of a string of cells, which is kept from row to row. Before the first row it is all zeros."""

    started: Flag
    mean_v: Scalar  # what the mean cell's estimator was given; the last such, if a row had none
    was_read: Flag
    cells: CellState = stored_as("members")  # a batch
    last_readings: LastReading = stored_as("held")  # a batch
    has_failed: Flag  # a cell has collapsed or surged
    statistics: PackStatistics = stored_as("norm")
    extremes: Extremes
    skipped: SkippedRows = stored_as("lull")


@record
class _Shared:
    time_s: Scalar
    step_s: Scalar
    count: Scalar  # of the cells that were read
    roots: Scalar  # the sum of the roots of their errors
    ohmic_share: Scalar
    statistics: PackStatistics


def blank_string(count: int) -> StringState:
    cells = batch_like(blank(CellState, {}, estimate=delta_filter.BLANK), count)
    return blank(StringState, {}, cells=cells, last_readings=batch_like(blank(LastReading, {}), count))


class StringEstimator:
    """The estimator of each cell's difference from the mean cell. `cells_v` always has a column for each cell."""

    def __init__(self, circuit: Circuit, constants: Constants, priors: Priors) -> None:
        self._circuit, self._constants, self._priors = circuit, constants, priors

    def fresh(self, last: StringState, cells_v: Expr, current_a: Scalar) -> tuple[Expr, LastReading]:
        """Replace each stale reading by NaN, unless it is that of a failing cell."""
        c_rate = kernel(lambda current_a: current_a / self._circuit.capacity_ah, self._constants)(current_a)
        next_reading = kernel(partial(_next_reading, priors=self._priors))
        last_readings = for_each(next_reading, (last.last_readings, cells_v), c_rate)
        return select(all_of(last_readings.is_stale, last.cells.voltage_fault.side == 0), nan, cells_v), last_readings

    def mean_voltage(self, last: StringState, cells_v: Expr, share_v: Scalar) -> Expr:
        """Return what a cell with no difference would read, or NaN. `share_v` is a cell's share of the pack's voltage.

        The plain mean would jump at each dropout, and follow one cell that runs down the knee or collapses.
        """
        expected_v = last.cells.estimate.expected_v
        readings_v = ca.horzcat(cells_v - expected_v, share_v - ca.sum2(expected_v) / cells_v.numel())
        read = _is_read(ca.horzcat(cells_v, share_v))
        trust = as_number(read) * ca.horzcat(select(last.cells.voltage_fault.side == 0, 1, FAULTY_WEIGHT), PACK_WEIGHT)
        readings_v, mean_v = select(read, readings_v, 0), last.mean_v
        for _ in range(REWEIGHINGS):
            weight = trust / ca.sqrt(self._priors.cells_agree_v**2 + (readings_v - mean_v) ** 2)
            mean_v = ca.dot(weight, readings_v) / ca.sum2(weight)
        return select(ca.sum2(trust) > 0, mean_v, nan)

    def after(
        self, last: StringState, point: OperatingPoint, cells_v: Expr, mean_v: Scalar, time_s: Scalar
    ) -> StringState:
        """Update the cells' filters, which skip a quick logger's rows while every cell reads as expected."""
        duration_s, soc_change = last.skipped.duration_s + point.step_s, last.skipped.soc_change + point.soc_change
        as_expected = ca.fabs(cells_v - mean_v - last.cells.estimate.expected_v) < self._priors.cells_agree_v
        is_early = not_(has_elapsed(duration_s, self._priors.cells_update_s))
        skip = all_of(last.skipped.allowed, is_early, ca.sum2(as_expected) == cells_v.numel())
        was_read, skipped = is_finite(mean_v), replace(last.skipped, duration_s=duration_s, soc_change=soc_change)
        string = replace(last, mean_v=select(was_read, mean_v, last.mean_v), was_read=was_read, skipped=skipped)
        across_skipped = replace(point, step_s=duration_s, soc_change=soc_change)
        return when(not_(skip), self._update, string, across_skipped, cells_v, mean_v, time_s)

    def _update(
        self, last: StringState, point: OperatingPoint, cells_v: Expr, mean_v: Scalar, time_s: Scalar
    ) -> StringState:
        mean, ohmic_share = kernel(self._mean_cell, self._constants)(point)
        common = mapped(lambda sum_: sum_ / cells_v.numel(), batch_sum(last.cells.estimate.delta))
        predict = kernel(partial(delta_filter.predict, self._circuit, self._priors), self._constants)
        predicted = for_each(predict, last.cells.estimate, mean, common, last.started)

        read, error_v = _is_read(cells_v), cells_v - mean_v - predicted.estimate.expected_v
        roots = select(read, ca.sqrt(ca.fabs(error_v)), 0)
        shared = _Shared(
            time_s=time_s,
            step_s=point.step_s,
            count=ca.sum2(read),
            roots=ca.sum2(roots),
            ohmic_share=ohmic_share,
            statistics=select(last.started, last.statistics, weak_cell_alarms.first_statistics(self._priors)),
        )
        update_cell = kernel(partial(_update_cell, priors=self._priors))
        cells, soc_std, sums = for_each(update_cell, (last.cells, predicted, error_v, read), shared)
        next_statistics = kernel(partial(weak_cell_alarms.next_statistics, priors=self._priors))
        sound = all_of(read, cells.voltage_fault.side == 0, cells.voltage_fault.failed_side == 0)
        return replace(
            last,
            started=True,
            skipped=SkippedRows(allowed=ca.sum2(sound) == cells_v.numel(), duration_s=0, soc_change=0),
            cells=cells,
            has_failed=ca.sum2(cells.voltage_fault.failed_side != 0) > 0,
            statistics=next_statistics(shared.statistics, batch_sum(sums)),
            extremes=extremes_of(point.state.soc, cells, soc_std),
        )

    def _mean_cell(self, point: OperatingPoint) -> tuple[MeanCell, Scalar]:
        """Return the mean cell, and R0's share in its resistance over a pulse."""
        circuit, condition = self._circuit, replace(point.condition, offset_a=0)
        rested, one_c = circuit.relaxed(point.state), replace(point.input, current_a=circuit.capacity_ah)
        pulsed = circuit.loaded(rested, one_c, self._priors.alarm_pulse_s, condition)
        at_once_v, at_end_v = (circuit.overpotential_v(state, one_c, condition) for state in (rested, pulsed))
        return delta_filter.mean_cell(circuit, point), at_once_v / at_end_v


def _is_read(voltage_v: Expr) -> Flag:
    return all_of(voltage_v > 0, voltage_v < HIGHEST_V)


def _update_cell(
    cell: tuple[CellState, DeltaPrediction, Scalar, Flag], shared: _Shared, priors: Priors
) -> tuple[CellState, Scalar, WeightedSums]:
    """Update one cell. Also return its SOC's standard deviation, and its terms for the pack's statistics."""
    last, predicted, error_v, read = cell
    read = all_of(read, shared.count > 1)  # one cell alone is its own mean
    # Cells are seldom sampled at one instant, so a row's scatter grows with a change of load. Roots resist outliers.
    others = (shared.roots - ca.sqrt(ca.fabs(error_v))) / (shared.count - 1)
    scatter_v = select(read, (others / ROOT_MEAN) ** 2, 0)
    std_v = ca.sqrt(delta_filter.expected_variance(predicted) + scatter_v**2)
    fault = weak_cell_alarms.next_voltage_fault(
        last.voltage_fault, error_v, std_v, read, shared.time_s, shared.step_s, priors
    )

    # A far voltage that lasts, and that some SOC explains, is that of a cell which was replaced or charged alone.
    lasted = shared.time_s - fault.since_s > priors.cell_lasting_s
    explained = all_of(predicted.to_empty_v < error_v, error_v < predicted.to_full_v)
    used = all_of(read, any_of(fault.side == 0, all_of(lasted, explained)))
    estimate = delta_filter.update(predicted, error_v, used, scatter_v, shared.step_s, priors)
    estimate = select(is_finite(*leaves(estimate)), estimate, last.estimate)
    metrics, std = weak_cell_alarms.metrics_of(estimate, shared.ohmic_share)
    alarms = weak_cell_alarms.next_alarms(last.alarms, metrics, std, fault, shared.statistics, shared.time_s, priors)
    after = CellState(estimate=estimate, voltage_fault=fault, alarms=alarms)
    return after, std.charge, weak_cell_alarms.weighted_sums(metrics, shared.statistics, priors)


def _next_reading(cell: tuple[LastReading, Scalar], c_rate: Scalar, priors: Priors) -> LastReading:
    last, voltage_v = cell
    repeated = replace(last, is_stale=any_of(last.is_stale, ca.fabs(c_rate - last.c_rate) > priors.cell_stale_c_rate))
    new = LastReading(voltage_v=voltage_v, c_rate=c_rate, is_stale=False)
    changed = select(is_finite(voltage_v, c_rate), new, replace(last, is_stale=False))
    return select(voltage_v == last.voltage_v, repeated, changed)
