"""Estimate a cell's SOC and parameters, row by row or over a whole log."""

import warnings
from collections.abc import Mapping, Sequence
from math import isnan, nan
from typing import Any, Self

import numpy as np

from casmhe.cell.log import Log
from casmhe.cell.parameters import Cell
from casmhe.errors import CasmheWarning, InputError
from casmhe.estimation import saving
from casmhe.estimation.base import number
from casmhe.estimation.limit_step import PULSE_S, Limits, check_request
from casmhe.estimation.packed import PackEstimator
from casmhe.estimation.report_layout import Estimate
from casmhe.estimation.result import CellHistory, Result
from casmhe.estimation.short_logs import compiling_if_worthwhile
from casmhe.estimation.taps import Tap
from casmhe.graph.expressions import Array
from casmhe.io.cells import as_cell, built_in_name
from casmhe.io.files import PathLike
from casmhe.io.logs import as_log
from casmhe.io.states import SavedState, load_state, save_state
from casmhe.io.streams import JUDGED_ROWS
from casmhe.methods import resolve
from casmhe.mhe.method import Method
from casmhe.pack.layout import MOST_IN_SERIES, ONE_CELL, Pack, as_pack, cell_voltages, layout_of, mismatch

ROWS_TO_JUDGE = 5  # fewer may all be glitches
DRAWN_ROWS = 1500  # of each cell's SOC, which is kept for the figure


class Estimator(PackEstimator):
    """A running estimate of a cell or a pack, which takes rows one by one or a log at a time.

    Args:
        cell: A `Cell`, a cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
        method: A method such as `multirate(every=10)`, or its name. Default None, for `robust()`.
        soc0: The first guess of the SOC, from 0 to 1. Default None, to read it from the first voltage.
        pack: How many of that cell are in series and in parallel, such as '96s2p'. Default None, for one cell, or for
            a string of as many as the rows have cell voltages.
    """

    def __init__(
        self,
        cell: Cell | PathLike,
        method: Method | str | None = None,
        *,
        soc0: float | None = None,
        pack: str | None = None,
    ) -> None:
        cell, self._soc0 = as_cell(cell), check_soc0(soc0)
        super().__init__(cell, resolve(method), as_pack(pack))
        self._early: list[tuple[float, ...]] | None = []
        self._origin_s: float | None = None
        self._loaded_built_in: str | None = None  # the cell's name, which may stand for a newer fit by now

    def step(
        self,
        time_s: float,
        current_a: float | None,
        voltage_v: float | None,
        temperature_c: float | None = None,
        *,
        cells_v: Sequence[float | None] | Array | None = None,
    ) -> Estimate:
        """Take one row. None or NaN marks a missing reading.

        Args:
            time_s: Its stamp, in seconds from any origin.
            current_a: In amperes, positive on discharge.
            voltage_v: In volts.
            temperature_c: The cell's, in degrees Celsius. Default None, for the last known one, or else the cell's
                reference.
            cells_v: The voltage of each cell in series, in volts. Default None.

        Returns the estimate at this row, with each column of a `Result` as an attribute, and `to_dict()`.
        """
        time_s = number("time_s", time_s, required=True)
        current_a, voltage_v = number("current_a", current_a), number("voltage_v", voltage_v)
        temperature_c = nan if temperature_c is None else number("temperature_c", temperature_c)
        cells = None if cells_v is None else self._checked(cells_v)
        if cells is None and self._early == []:
            self._settle(self._known_pack or ONE_CELL, False)
        pack = self._pack
        row = time_s, current_a / pack.parallel, temperature_c, voltage_v / pack.series, self._soc0
        if self._early is not None:
            self._judge(row)
        is_one_cell = pack.series == pack.parallel == 1
        return Estimate(time_s, self._take(row) if is_one_cell else self._take_of_pack(row, cells), self._legend)

    def run(
        self,
        log: Any,
        *,
        hindsight: bool = False,
        limits: Mapping[str, float | None] | None = None,
        progress: bool = False,
    ) -> Result:
        """Take every row of a log, carrying on from any rows before. Returns a `Result`.

        Args:
            log: A `Log`, a file, a DataFrame or a dict of columns; see `read_log`.
            hindsight: Whether each row's estimate and band come from the whole log, later rows too. Default False.
            limits: Keywords for `limits`, whose five values then become columns. Default None.
            progress: Whether to show a progress bar on a terminal. Default False.
        """
        log, request = as_log(log), None if limits is None else check_request(self.cell, limits)
        pack, has_cells = layout_of(log, self._known_pack, self.cell)
        check_fits(pack.one_cell(log), self.cell, pack)
        self._settle(pack, has_cells)
        rows = self._rows_of(log, has_cells)
        taps, drawn = [], np.arange(len(log))[::-1] % (1 + len(log) // DRAWN_ROWS) == 0
        if self._string:
            taps.append(Tap(self._string.positions(lambda s: s.cells.estimate.delta.soc), rows=drawn))

        columns, self._early = self._run_of_pack(rows, request, taps, progress, hindsight), None
        result = Result(columns, log, self.cell, self.method.name, hindsight=hindsight)
        result._pack = pack
        if self._string and len(log):
            result._cells = CellHistory(self._string.table(self._runner.state), np.flatnonzero(drawn), taps[0].kept)
        return result

    def limits(
        self,
        *,
        min_voltage_v: float,
        max_voltage_v: float,
        max_current_a: float | None = None,
        pulse_s: float = PULSE_S,
    ) -> Limits:
        """The largest steady current and power, each way, and the energy that is left, as of the last row.

        The arguments describe one cell. In a pack, the worst cell decides.

        Args:
            min_voltage_v: The least that a cell may fall to, in volts.
            max_voltage_v: The most that it may rise to, in volts.
            max_current_a: The most that it may carry either way, in amperes. Default None, for no such limit.
            pulse_s: How long the current flows, in seconds. Default 10.

        Returns `discharge_a`, `discharge_w`, `charge_a`, `charge_w` and `energy_wh`, as attributes and as keys. They
        are in the pack's units, and none is negative. The energy is that down to `min_voltage_v`, at the recent load.
        """
        given = {"min_voltage_v": min_voltage_v, "max_voltage_v": max_voltage_v, "max_current_a": max_current_a}
        return self._limits(check_request(self.cell, given | {"pulse_s": pulse_s}))

    @property
    def cells(self) -> Any:
        """A DataFrame with a row for each cell in series, as of the last row; or None without cell voltages."""
        import pandas as pd

        return pd.DataFrame(table) if (table := self._cell_table()) else None

    def reset(self) -> None:
        """Forget every row, and start again from the first guess. This is much quicker than a new estimator."""
        saving.check_restartable(self.method)
        if not self._is_fresh:
            self._runner.state[:] = 0
        self._early, self._origin_s = [], None

    def save(self, path: PathLike) -> None:
        """Write the whole state, so that `load` can carry on as if nothing had stopped.

        Args:
            path: The JSON file. It is replaced only once the new one is complete.
        """
        saved = SavedState(
            **vars(saving.saved_run(self._step, self._state, self.method, self.cell.capacity_ah)),
            soc0=None if isnan(self._soc0) else self._soc0,
            origin_s=self._origin_s,
            built_in=self._loaded_built_in or built_in_name(self.cell),
            cell=self.cell,
            pack=None if self._known_pack is None else str(self._known_pack),
            string=saving.saved_string(self._string, self._runner.state),
        )
        save_state(path, saved)

    @classmethod
    def load(cls, path: PathLike, cell: Cell | PathLike, method: Method | str | None = None) -> Self:
        """An estimator that carries on from a saved state, as the pack that it was saved as.

        Args:
            path: A file from `save`, of this release or an earlier one.
            cell: The cell that it was saved with, in any form that `Estimator` takes. If that is a built-in one which
                has been fitted anew since, the fit in the file is used.
            method: The method that it was saved with, or its name. Default None, for `robust()`.
        """
        cell, method = as_cell(cell), resolve(method)
        saving.check_restartable(method)
        saved = load_state(path)
        cell = saving.cell_to_go_on_with(path, saved, cell)
        saving.check_method(path, saved, method)
        self = cls(cell, method, soc0=saved.soc0, pack=saved.pack)
        self._settle(self._pack, saved.string is not None)
        self._state[:] = saving.state_from(path, saved, self._step, method)
        if self._string:
            self._runner.state[self._string.mean_size :] = saving.string_from(path, saved, self._string)
        self._origin_s, self._loaded_built_in = saved.origin_s, saved.built_in
        return self

    def _rows_of(self, log: Log, has_cells: bool) -> Array:
        """Packed for the runner, once the layout is settled."""
        time_s, pack = log["time_s"], self._pack
        if log.origin_s is not None:  # dated files each count from their own first row
            time_s = np.round(time_s + self._since_origin_s(log.origin_s), 6)
        current_a, voltage_v = log["current_a"] / pack.parallel, log["voltage_v"] / pack.series
        temperature_c = log.columns.get("temperature_c", np.full(len(log), nan))
        parts = [time_s, current_a, temperature_c, voltage_v, np.full(len(log), self._soc0)]
        if self._string:
            parts.append(cell_voltages(log) if has_cells else np.full((len(log), pack.series), nan))
        return np.column_stack(parts)

    def _cell_table(self) -> dict[str, Any] | None:
        return self._string.table(self._runner.state) if self._string and not self._is_fresh else None

    def _since_origin_s(self, date_s: float) -> float:
        """A date, in seconds since 1970, on this estimator's clock, which starts at the first date that it saw."""
        self._origin_s = self._origin_s or date_s
        return round(date_s - self._origin_s, 6)

    def _checked(self, cells_v: Any) -> Array:
        """Their count settles the layout."""
        try:
            cells = np.asarray(cells_v, dtype=float)
        except (TypeError, ValueError):
            cells = np.empty(0)
        if cells.ndim != 1 or not 2 <= cells.size <= MOST_IN_SERIES:
            raise InputError(f"cells_v is {cells_v!r:.40}; give the volts of each of 2 to {MOST_IN_SERIES} cells")
        if self._early is not None or not self._has_cells or cells.size != self._pack.series:
            if np.all(np.abs(cells / 1000 - self.cell.ocv_v(0.5)) < self.cell.ocv_v(0.5) / 2):
                raise InputError(f"cells_v begins with {cells[0]:g}, which looks like mV; give volts")
            pack = self._known_pack or Pack(cells.size)
            if cells.size != pack.series:
                raise InputError(f"cells_v has {cells.size} voltages, and the pack is {pack}; give None for a dropout")
            self._settle(pack, True)
        return cells

    def _judge(self, row: tuple[float, ...]) -> None:
        """Warn if the first rows cannot be this cell's."""
        assert self._early is not None
        self._early.append(row)
        if len(self._early) in (ROWS_TO_JUDGE, JUDGED_ROWS):
            time_s, current_a, _, voltage_v, _ = np.array(self._early).T
            if doubt := mismatch(self.cell, time_s, current_a, voltage_v, self._pack):
                warnings.warn(doubt, CasmheWarning, stacklevel=3)
            if doubt or len(self._early) == JUDGED_ROWS:
                self._early = None


def check_fits(one: Log, cell: Cell, pack: Pack) -> None:
    """`one` is the log of one of the pack's cells."""
    doubt = len(one) >= ROWS_TO_JUDGE and mismatch(cell, one["time_s"], one["current_a"], one["voltage_v"], pack)
    if doubt:
        raise InputError(f"{one.name}: {doubt}")


def check_soc0(soc0: float | None) -> float:
    """NaN for no guess."""
    if (value := number("soc0", soc0)) < 0 or value > 1:
        raise InputError(f"soc0 is {soc0}; give a fraction from 0 to 1")
    return value


def estimate(
    log: Any,
    cell: Cell | PathLike,
    method: Method | str | None = None,
    *,
    soc0: float | None = None,
    hindsight: bool = False,
    pack: str | None = None,
    limits: Mapping[str, float | None] | None = None,
    progress: bool = False,
) -> Result:
    """One estimate for each row of a log, by default from that row and earlier ones. Returns a `Result`.

    Args:
        log: A `Log`, a file, a DataFrame or a dict of columns; see `read_log`.
        cell: A `Cell`, a cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
        method: A method such as `multirate(every=10)`, or its name. Default None, for `robust()`.
        soc0: The first guess of the SOC, from 0 to 1. Default None, to read it from the first voltage.
        hindsight: Whether each row's estimate and band come from the whole log, later rows too. Default False.
        pack: How many of that cell are in series and in parallel, such as '96s2p'. Default None, for one cell, or for
            a string of as many as the log has cell voltages.
        limits: Keywords for `Estimator.limits`, whose five values then become columns. Default None.
        progress: Whether to show a progress bar on a terminal. Default False.
    """
    log, cell, method = as_log(log), as_cell(cell), resolve(method)
    with (
        compiling_if_worthwhile(len(log), log, method, hindsight, limits),
        Estimator(cell, method, soc0=soc0, pack=pack_for(log, cell, pack)) as estimator,
    ):
        return estimator.run(log, hindsight=hindsight, limits=limits, progress=progress)


def pack_for(log: Log, cell: Cell, pack: str | None) -> str:
    """That given, or else the log's. An estimator that is told does not compile one cell's code in vain."""
    return str(layout_of(log, None, cell)[0]) if pack is None else pack
