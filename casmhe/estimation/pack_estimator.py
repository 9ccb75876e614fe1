"""An estimator of a cell or a pack, with all that the command line and fleets need beyond the public `Estimator`."""

import copy
import warnings
from dataclasses import replace
from functools import cached_property, partial
from math import isnan, nan
from operator import itemgetter
from typing import Self, cast

import numpy as np

from casmhe.cell.dynamics import row_columns
from casmhe.cell.measured_log import Log, column_or_nan
from casmhe.cell.parameters import Cell
from casmhe.errors import CasmheWarning, InputError, check_number
from casmhe.estimation import saving
from casmhe.estimation.diagnosis import Diagnosis
from casmhe.estimation.engine import Engine, StateRecorder
from casmhe.estimation.inspection import Inspector
from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.power_limit_step import COLUMNS, Limits, LimitStep, check_request
from casmhe.estimation.recording import Recorder
from casmhe.estimation.report_layout import Columns, Estimate
from casmhe.estimation.result import CellHistory, Result, in_order, result_of_pack
from casmhe.estimation.state_edits import StateEdit
from casmhe.estimation.waking import alarm_shift_edit, wake_edit
from casmhe.graph.expressions import Array
from casmhe.io.cells import built_in_name
from casmhe.io.files import PathLike
from casmhe.io.pipes import JUDGED_ROWS
from casmhe.io.state_records import BATTERY, Tag, record_bytes, section, sections_of
from casmhe.io.states import Bookmark, SavedState, save_state
from casmhe.limits.power_and_energy import LimitRequest
from casmhe.mhe.method import MAIN, Method, parts_of
from casmhe.pack.layout import (
    MOST_IN_SERIES,
    ONE_CELL,
    Pack,
    as_pack,
    cell_columns,
    cell_voltages,
    impossibility,
    is_from_label,
    layout_of,
    pack_by_voltage,
)

READINGS = ["time_s", "current_a", "voltage_v", "temperature_c", "ambient_c", "soc0"]  # a cell's rows have some
ROWS_TO_JUDGE = 5  # fewer may all be glitches
DRAWN_ROWS = 1500  # of each cell's SOC, which is kept for the figure
# What is worked out once for a layout.
_BY_LAYOUT = ("limit_step", "_unit_factors", "_recorder", "_wake", "_shift_alarms")


class PackEstimator:
    """An `Engine` in a pack's units. The first row settles the layout: it may show cells that were not given."""

    warns = True  # of the `cause`
    names_swaps = True  # as a cause, from the next `reset` on

    def __init__(self, cell: Cell, method: Method, soc0: float | None, pack: str | None) -> None:
        self.cell, self._soc0, self._given_pack = cell, check_soc0(soc0), as_pack(pack)
        self.pack, self.engine = self._given_pack or ONE_CELL, Engine(cell, method)
        self._in_row_order = itemgetter(*map(READINGS.index, ["time_s", *row_columns(cell), "soc0"]))
        self.first_rows: tuple[tuple[float, ...], ...] | None = ()  # None once they have been held against the cell
        self._awaits_voltage = self._counts_its_cells  # until the first one, which tells how many are in series
        self._origin_s: float | None = None
        self._start_diagnosis()
        self._loaded_built_in: str | None = None  # the cell's name, which may stand for a newer fit by now
        self.engine.set_stated_series(self.pack.series)
        if self.pack.series == 1:  # a string's code depends on whether its rows have cell voltages
            self.engine.compile()

    def restore(self, path: PathLike, saved: SavedState) -> None:
        self.settle_layout(self.pack, saved.string is not None)
        engine = self.engine
        engine.state[:] = saving.state_from(path, saved, engine.step, engine.method)
        if engine.string:
            engine.runner.state[engine.step.state_size :] = saving.string_from(path, saved, engine.string)
        self._origin_s, self._loaded_built_in = saved.origin_s, saved.built_in

    def save(self, path: PathLike, bookmark: Bookmark | None = None) -> None:
        engine = self.engine
        saved = SavedState(
            **vars(saving.saved_run(engine.step, engine.state, engine.method, self.cell.capacity_ah)),
            soc0=None if isnan(self._soc0) else self._soc0,
            origin_s=self._origin_s,
            built_in=self._loaded_built_in or built_in_name(self.cell),
            cell=self.cell,
            pack=None if self.known_pack is None else str(self.known_pack),
            string=saving.saved_string(engine.string, engine.runner.state),
            bookmark=bookmark,
        )
        save_state(path, saved)

    def to_record(self) -> bytes:
        saving.check_restartable(self.engine.method)
        if self.engine.is_fresh:
            raise InputError("a record holds what the rows have shown; give the estimator a row first")
        return record_bytes(self._recorder.sections(self.engine.runner.state))

    def restore_record(self, record: bytes) -> None:
        saving.check_restartable(self.engine.method)
        sections = sections_of(record)
        pack, has_cells = self.known_pack, Tag.STRING in sections
        series = section(sections, Tag.BATTERY, BATTERY.size)[BATTERY.positions(lambda battery: battery.series)].item()
        if pack is None:  # as rows would settle it
            is_counted = (has_cells or self._counts_its_cells) and 1 <= series <= MOST_IN_SERIES
            pack = Pack(int(series)) if is_counted else ONE_CELL
        has_cells = pack.series > 1 and (has_cells or self.engine.string is not None)
        step, recorder = self.engine.step, self._recorder
        if (pack, has_cells) != (self.pack, self.engine.string is not None):  # a refusal must not settle the layout
            recorder = Recorder(step, StringStep(step, self.cell, pack.series) if has_cells else None, pack)
        state = recorder.state_from(sections)
        self.settle_layout(pack, has_cells)
        self.engine.runner.state[:] = state
        self.first_rows, self._origin_s, self._awaits_voltage = (), None, False
        self._start_diagnosis()

    def wake(self, time_s: object, off_s: object) -> None:
        saving.check_restartable(self.engine.method)
        time_s, off_s = check_number("time_s", time_s, required=True), check_number("off_s", off_s)
        if off_s < 0:
            raise InputError(f"off_s is {off_s:g}; give the seconds since the last row, or None if they are unknown")
        if self.engine.is_fresh:
            return
        state = self.engine.runner.state
        moved_s = self._wake(state, [time_s, True] if isnan(off_s) else [time_s - off_s, False])
        for cell in range(self.pack.series if self.engine.string else 0):
            self._shift_alarms(state, moved_s, cell)

    def reset(self) -> None:
        self.engine.reset()
        self.first_rows, self._origin_s, self._awaits_voltage = (), None, self._counts_its_cells
        self._start_diagnosis()

    @property
    def _counts_its_cells(self) -> bool:
        return self._given_pack is None and is_from_label(self.cell)

    @property
    def known_pack(self) -> Pack | None:
        """The layout that further rows must have, if any has been given or settled."""
        return self._given_pack if self.engine.is_fresh or self._awaits_voltage else self.pack

    def layout_for(self, log: Log) -> tuple[Pack, bool]:
        """Return the pack that a further log is of, and whether each of its cells will then have an estimate."""
        pack, has_cells = layout_of(log, self.known_pack, self.cell)
        return pack, has_cells or (self.engine.string is not None and not self.engine.is_fresh)

    def settle_layout(self, pack: Pack, has_cells: bool) -> None:
        if (pack, has_cells) != (self.pack, self.engine.string is not None):
            self.engine.set_cell_count(pack.series if has_cells else 0)
            self.engine.set_stated_series(pack.series)
            self.pack = pack
            for name in _BY_LAYOUT:
                vars(self).pop(name, None)

    def step(
        self,
        time_s: object,
        current_a: object,
        voltage_v: object,
        temperature_c: object,
        cells_v: object,
        ambient_c: object,
    ) -> Estimate:
        time_s = check_number("time_s", time_s, required=True)
        current_a, voltage_v = check_number("current_a", current_a), check_number("voltage_v", voltage_v)
        temperature_c = nan if temperature_c is None else check_number("temperature_c", temperature_c)
        ambient_c = nan if ambient_c is None else check_number("ambient_c", ambient_c)
        cells = None if cells_v is None else self._check_cell_voltages(cells_v)
        if cells is None and self._awaits_voltage and voltage_v > 0:
            self.settle_layout(pack_by_voltage(self.cell, np.array([voltage_v]), np.array([current_a])), False)
        elif cells is None and self.first_rows == () and self.engine.is_fresh:
            self.settle_layout(self._given_pack or ONE_CELL, False)
        self._awaits_voltage = self._awaits_voltage and cells is None and not voltage_v > 0
        pack, engine = self.pack, self.engine
        readings = time_s, current_a / pack.parallel, voltage_v / pack.series, temperature_c, ambient_c, self._soc0
        if self.first_rows is not None and not self._awaits_voltage:
            self._check_first_rows((*self.first_rows, readings[:3]))
        row = self._in_row_order(readings)
        if pack.series == pack.parallel == 1:
            result = in_pack_units = engine.take(row)
        else:
            cells = np.full(pack.series, nan) if cells is None else cells
            result = engine.take(np.concatenate([row, cells]) if engine.string else row)
            in_pack_units = (engine.runner.result * self._unit_factors).tolist()
        if self._diagnosis and self._diagnosis.note(row, result):
            self._warn(self._diagnosis.add_noted(engine.report_layout, pack))
        return Estimate(time_s, in_pack_units, engine.report_layout)

    def run(self, log: Log, *, hindsight: bool = False, limits: object = None, progress: bool = False) -> Result:
        """Estimate every row of a log. The limits are live also in hindsight, as a controller would have had them."""
        request = None if limits is None else check_request(self.cell, limits)
        if (
            request
            and not isnan(cast(float, request.min_charge_temperature_c))
            and not {"temperature_c", "ambient_c"} & set(log.columns)
        ):
            message = f"{log.name} has no temperature, and until one is read a range for charging allows no charge"
            warnings.warn(message, CasmheWarning, stacklevel=3)
        pack, has_cells = self.layout_for(log)
        check_fits(pack.one_cell(log), self.cell, pack)
        self.settle_layout(pack, has_cells)
        rows, recorders = self.packed_rows(log), {}
        drawn = np.arange(len(log))[::-1] % (1 + len(log) // DRAWN_ROWS) == 0
        if string := self.engine.string:
            recorders["socs"] = StateRecorder(string.positions(lambda s: s.cells.estimate.delta.soc), rows=drawn)
        if request:
            recorders["limits"] = self.limit_recorder(request)
        results = self.engine.run(rows, progress=progress, hindsight=hindsight, recorders=list(recorders.values()))
        self.first_rows = None
        self._awaits_voltage = self._awaits_voltage and not (has_cells or np.any(log["voltage_v"] > 0))
        columns = self.columns(rows, results, recorders["limits"].values if request else None)
        if self._diagnosis:
            self._warn(self._diagnosis.add_end(pack))
        cells = None
        if string and len(log):
            cells = CellHistory(string.table(self.engine.runner.state), np.flatnonzero(drawn), recorders["socs"].values)
        result = Result(columns, log, self.cell, self.engine.method.name, hindsight=hindsight)
        return result_of_pack(result, pack, cells, self.cause)

    def limit_recorder(self, request: LimitRequest) -> StateRecorder:
        return StateRecorder(self.limit_step.positions, partial(self.limit_step.run, request, self.pack))

    def packed_rows(self, log: Log) -> Array:
        """Pack a log for the engine, once the layout is settled. In a string, missing cell voltages are dropouts."""
        time_s, pack = self.times_s(log), self.pack
        current_a, voltage_v = log["current_a"] / pack.parallel, log["voltage_v"] / pack.series
        temperatures_c = column_or_nan(log, "temperature_c"), column_or_nan(log, "ambient_c")
        parts = [*self._in_row_order((time_s, current_a, voltage_v, *temperatures_c, np.full(len(log), self._soc0)))]
        if self.engine.string:
            has_cells = len(cell_columns(log)) == pack.series
            parts.append(cell_voltages(log) if has_cells else np.full((len(log), pack.series), nan))
        return np.column_stack(parts)

    def run_packed(self, rows: Array, request: LimitRequest | None) -> Columns:
        """Estimate packed rows in one go, with none of the checks of `run`."""
        results, states = self.engine.run_recording(rows, self.limit_step.positions if request else [])
        return self.columns(rows, results, self.limit_step.run(request, self.pack, states) if request else None)

    def columns(self, rows: Array, results: Array, limits: Array | None) -> Columns:
        """Name the engine's results for these rows, and any of the `limit_step`, in the pack's units."""
        if self._diagnosis:
            self._warn(self._diagnosis.add(rows, results, self.engine.report_layout, self.pack))
        results *= self._unit_factors
        columns = in_order(self.engine.report_layout.table(rows[:, 0].copy(), results))
        return columns if limits is None else columns | dict(zip(COLUMNS, limits.T, strict=True))

    @property
    def cause(self) -> str | None:
        """What the rows so far show to be other than it was stated, and the flag to try."""
        return self._diagnosis.cause if self._diagnosis else None

    def limits(self, request: LimitRequest) -> Limits:
        if self.engine.is_fresh:
            raise InputError("the limits follow from the present state; give the estimator a row first")
        entries = self.engine.runner.state[None, self.limit_step.positions]
        return Limits(*self.limit_step.run(request, self.pack, entries)[0].tolist())

    def learned_cell(self) -> Cell:
        check_learns(self.engine.method)
        return (
            self.cell
            if self.engine.is_fresh
            else self.engine.inspect(partial(Inspector.learned_cell, cell=self.cell), MAIN)
        )

    def cell_table(self) -> Columns:
        """Return a row for each cell in series as of the last row, or nothing if there are no cell voltages."""
        engine = self.engine
        return engine.string.table(engine.runner.state) if engine.string and not engine.is_fresh else {}

    def times_s(self, log: Log) -> Array:
        """Put a log's rows on this estimator's clock. Dated files each count from their own first row."""
        return log["time_s"] if log.origin_s is None else np.round(log["time_s"] + self.since_origin_s(log.origin_s), 6)

    def since_origin_s(self, date_s: float) -> float:
        """Put a date, in seconds since 1970, on this estimator's clock, which starts at the first date that it saw."""
        self._origin_s = self._origin_s or date_s
        return round(date_s - self._origin_s, 6)

    @cached_property
    def limit_step(self) -> LimitStep:
        return LimitStep(self.cell, self.engine.step, self.engine.string)

    @cached_property
    def _recorder(self) -> Recorder:
        return Recorder(self.engine.step, self.engine.string, self.pack)

    @cached_property
    def _wake(self) -> StateEdit:
        return wake_edit(self.engine.step)

    @cached_property
    def _shift_alarms(self) -> StateEdit:
        assert self.engine.string
        return alarm_shift_edit(self.engine.string)

    @cached_property
    def _unit_factors(self) -> Array:
        factors, names = np.ones(self.engine.runner.result.size), self.engine.report_layout.index
        factors[: len(names)] = [self.pack.factor(name) for name in names]
        return factors

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in _BY_LAYOUT}

    def __copy__(self) -> Self:
        clone = object.__new__(type(self))
        vars(clone).update(vars(self), engine=copy.copy(self.engine), _diagnosis=copy.copy(self._diagnosis))
        return clone

    def _start_diagnosis(self) -> None:
        self._diagnosis = Diagnosis(self.cell, names_swaps=self.names_swaps) if self.engine.step.main.check else None

    def _warn(self, cause: str | None) -> None:
        if cause and self.warns:
            warnings.warn(cause, CasmheWarning, stacklevel=4)

    def _check_cell_voltages(self, cells_v: object) -> Array:
        """Return a row's cell voltages as an array, and settle the layout by their count."""
        try:
            cells = np.asarray(cells_v, dtype=float)
        except (TypeError, ValueError):
            cells = np.empty(0)
        if cells.ndim != 1 or not 2 <= cells.size <= MOST_IN_SERIES:
            raise InputError(f"cells_v is {cells_v!r:.40}; give the volts of each of 2 to {MOST_IN_SERIES} cells")
        if self.first_rows is not None or not self.engine.string or cells.size != self.pack.series:
            if np.all(np.abs(cells / 1000 - self.cell.ocv_v(0.5)) < self.cell.ocv_v(0.5) / 2):
                raise InputError(f"cells_v begins with {cells[0]:g}, which looks like mV; give volts")
            pack = self.known_pack or Pack(cells.size)
            if cells.size != pack.series:
                raise InputError(f"cells_v has {cells.size} voltages, and the pack is {pack}; give None for a dropout")
            self.settle_layout(pack, True)
        return cells

    def _check_first_rows(self, rows: tuple[tuple[float, ...], ...]) -> None:
        self.first_rows = rows
        if len(rows) in (ROWS_TO_JUDGE, JUDGED_ROWS):
            time_s, current_a, voltage_v = np.array(rows).T
            if doubt := impossibility(self.cell, time_s, current_a, voltage_v, self.pack):
                warnings.warn(doubt, CasmheWarning, stacklevel=4)
            if doubt or len(rows) == JUDGED_ROWS:
                self.first_rows = None


def check_fits(one: Log, cell: Cell, pack: Pack) -> None:
    """Refuse a log, scaled to `one` of the pack's cells, that cannot be this cell's."""
    doubt = len(one) >= ROWS_TO_JUDGE and impossibility(cell, one["time_s"], one["current_a"], one["voltage_v"], pack)
    if doubt:
        raise InputError(f"{one.name}: {doubt}")


def check_excerpt_fits(one: Log, cell: Cell, pack: Pack) -> None:
    """Do the same for an excerpt. It has a log's typical readings, but not its charge, so no time may pass in it."""
    check_fits(replace(one, columns=one.columns | {"time_s": np.zeros(len(one))}), cell, pack)


def check_learns(method: Method) -> None:
    if any(part.free != "health" for part in parts_of(method).values()):
        raise InputError(f"{method.name} learns no cell file; use robust or ekf")


def check_soc0(soc0: float | None) -> float:
    """Return the first guess as a fraction, or NaN if there is none."""
    if (value := check_number("soc0", soc0)) < 0 or value > 1:
        raise InputError(f"soc0 is {soc0}; give a fraction from 0 to 1")
    return value


def pack_for(log: Log, cell: Cell, pack: str | None) -> str:
    """Return the pack given, or else the log's. An estimator that is told does not compile one cell's code in vain."""
    return str(layout_of(log, None, cell)[0]) if pack is None else pack
