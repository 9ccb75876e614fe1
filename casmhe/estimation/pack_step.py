"""One row of a string of cells, as one CasADi function around the step of its mean cell."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import nan

import casadi as ca
import numpy as np

from casmhe.cell.circuit import CellInput, Circuit
from casmhe.cell.operating_point import OperatingPoint
from casmhe.cell.parameters import Cell
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.report_layout import Columns
from casmhe.estimation.step import Step
from casmhe.graph.batching import for_each
from casmhe.graph.expressions import Array, Expr, Function, Scalar, Vector, clip, stacked
from casmhe.graph.records import Layout, rebuilt
from casmhe.graph.runner import STEP_NAME
from casmhe.graph.tracing import Constants, inlined, kernel
from casmhe.pack import delta_filter, usable_charge, weak_cell_alarms
from casmhe.pack.series import StringEstimator, StringState, blank_string
from casmhe.pack.usable_charge import Extremes
from casmhe.pack.weak_cell_alarms import CellState

ORDER_KEEPING = 1e-7  # of SOC


def operating_point_in(step: Step | ParallelStep, state: Vector) -> OperatingPoint:
    """Read the operating point from the state of a whole step, which ends with that of its main part."""
    main = step.main.state
    operating_point = main.unpack(state[state.numel() - main.size :]).operating_point
    assert operating_point is not None
    return operating_point


class StringStep:
    """The step of a string. Its state, constants and row are those of the `mean` cell's step, then its own."""

    def __init__(self, mean: Step | ParallelStep, cell: Cell, count: int) -> None:
        self.mean, self.count, self._cell = mean, count, cell
        self._constants = Constants()
        self._series = StringEstimator(Circuit(cell, self._constants), self._constants, mean.main.dynamics.priors)
        self.string = Layout(blank_string(count))
        self.columns = mean.columns + usable_charge.ADDED_COLUMNS
        self.constants = np.append(mean.constants, self._constants.values)

    @cached_property
    def function(self) -> Function:
        (state, constants, packed_row), row_layout = self.mean.function.mx_in(), self.mean.main.row
        packed, cells_v = ca.MX.sym("string", self.string.size), ca.MX.sym("cells_v", self.count)
        last, row = self.string.unpack(packed), row_layout.unpack(packed_row)

        fresh_v, last_readings = self._series.fresh(last, cells_v.T, CellInput.of(row.u).current_a)
        mean_v = self._series.mean_voltage(last, fresh_v, row.y[0])
        mean_row = replace(row, y=ca.vertcat(mean_v, row.y[1:, 0]))
        after, report = inlined(self.mean.function, state, constants, row_layout.pack(mean_row))
        point = operating_point_in(self.mean, after)
        string = self._series.after(replace(last, last_readings=last_readings), point, fresh_v, mean_v, row.time_s)
        columns, rest = ca.vertsplit(report, [0, len(self.mean.columns), report.numel()])
        report = ca.vertcat(kernel(self._columns)(columns, string.extremes), rest)

        parts = [(state, packed), (constants, self._constants.argument), (packed_row, cells_v)]
        outputs = [ca.vertcat(after, self.string.pack(string)), report]
        return ca.Function(STEP_NAME, [ca.vertcat(*pair) for pair in parts], outputs)

    def positions(self, field: Callable[[StringState], object]) -> list[int]:
        return [self.mean.state_size + place for place in self.string.positions(field)]

    def unpack(self, state: Array) -> tuple[OperatingPoint, StringState]:
        mean, string = np.split(state, [self.mean.state_size])
        return operating_point_in(self.mean, ca.DM(mean)), self.string.unpack(ca.DM(string))

    def mean_voltages(self, states: Array) -> Array:
        """Return the mean cell's voltage, or NaN, from the recorded `was_read` and `mean_v` of each row."""
        return np.where(states[:, :1] > 0, states[:, 1:], nan)

    def results_with(self, mean_results: Array, extremes: Array) -> Array:
        """Return the string's results, from the mean cell's and the recorded `Extremes` of each row."""
        columns, rest = np.split(mean_results, [len(self.mean.columns)], axis=1)
        named = dict(zip(self.mean.columns, map(ca.DM, columns.T), strict=True))
        joined = usable_charge.pack_columns(named, rebuilt(self.string.like.extremes, map(ca.DM, extremes.T)))
        return np.hstack([*(np.array(joined[name]).reshape(-1, 1) for name in self.columns), rest])

    def table(self, state: Array) -> Columns:
        mean, string = self.unpack(state)
        columns = [(name, np.array(values).ravel()) for name, values in self.cell_columns(mean, string.cells).items()]
        words = np.array(weak_cell_alarms.in_words(string.cells.alarms), dtype=object)
        return dict([("cell", np.arange(1, self.count + 1)), *columns[:4], ("alarm", words), *columns[4:]])

    def cell_columns(self, mean: OperatingPoint, cells: CellState) -> dict[str, Scalar]:
        """Describe a batch of cells. Each band combines the mean cell's and that of the cell's difference from it."""
        delta, std = cells.estimate.delta, for_each(kernel(delta_filter.std_of), cells.estimate)
        capacity_ah = self._cell.capacity_ah * mean.condition.capacity_factor / (1 + delta.inverse_capacity)
        r0_factor = mean.condition.r0_factor * ca.exp(delta.ohmic)
        return {
            "soc": _within_range(mean.state.soc + usable_charge.shown_soc(cells)),
            "soc_std": ca.hypot(mean.soc_std, std.soc),
            "capacity_ah": capacity_ah,
            "r0_factor": r0_factor,
            "capacity_std_ah": capacity_ah
            * ca.hypot(mean.health_std.capacity, std.inverse_capacity / (1 + delta.inverse_capacity)),
            "r0_factor_std": r0_factor * ca.hypot(mean.health_std.ohmic, std.ohmic),
            "self_discharge_per_day": delta.self_discharge,
            "self_discharge_std_per_day": std.self_discharge,
        }

    def _columns(self, mean_results: Vector, extremes: Extremes) -> Vector:
        mean = dict(zip(self.mean.columns, ca.vertsplit(mean_results), strict=True))
        columns = usable_charge.pack_columns(mean, extremes)
        return stacked(*(columns[name] for name in self.columns))


def _within_range(soc: Expr) -> Expr:
    """Clip SOCs to 0 and 1 but keep their order, so that of two cells beyond empty the emptier still shows."""
    beyond = ca.fmax(ca.fabs(soc - 0.5) - 0.5, 0)
    return clip(soc, 0, 1) - ca.sign(soc - 0.5) * (beyond > 0) * ORDER_KEEPING / (1 + beyond)
