"""Estimate a cell's SOC and parameters, row by row or over a whole log."""

import warnings
from math import isnan, nan
from typing import Any, Self

import numpy as np

from casmhe.battery.cell import Cell
from casmhe.battery.log import Log
from casmhe.battery.plausibility import mismatch
from casmhe.errors import CasmheWarning, InputError
from casmhe.estimation import restarting
from casmhe.estimation.base import BaseEstimator, number
from casmhe.estimation.legend import CELL_WORDS, Estimate
from casmhe.estimation.result import Result
from casmhe.io.cells import as_cell, built_in_name
from casmhe.io.files import PathLike
from casmhe.io.logs import as_log
from casmhe.io.states import SavedState, load_state, save_state
from casmhe.io.streams import JUDGED_ROWS
from casmhe.methods import resolve
from casmhe.mhe.method import Method

ROWS_TO_JUDGE = 5  # fewer may all be glitches


class Estimator(BaseEstimator):
    """A running estimate of a cell, which takes rows one by one or a log at a time.

    Args:
        cell: A `Cell`, a cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
        method: A method such as `multirate(every=10)`, or its name. Default None, for `robust()`.
        soc0: The first guess of the SOC, from 0 to 1. Default None, to read it from the first voltage.
    """

    def __init__(self, cell: Cell | PathLike, method: Method | str | None = None, *, soc0: float | None = None) -> None:
        self.cell, self._soc0 = as_cell(cell), check_soc0(soc0)
        super().__init__(self.cell, resolve(method), CELL_WORDS)
        self._early: list[tuple[float, ...]] | None = []
        self._origin_s: float | None = None
        self._loaded_built_in: str | None = None  # the cell's name, which may stand for a newer fit by now

    def step(
        self, time_s: float, current_a: float | None, voltage_v: float | None, temperature_c: float | None = None
    ) -> Estimate:
        """Take one row. None or NaN marks a missing reading.

        Args:
            time_s: Its stamp, in seconds from any origin.
            current_a: In amperes, positive on discharge.
            voltage_v: In volts.
            temperature_c: The cell's, in degrees Celsius. Default None, for the last known one, or else the cell's
                reference.

        Returns the estimate at this row, with each column of a `Result` as an attribute, and `to_dict()`.
        """
        row = (
            number("time_s", time_s, required=True),
            number("current_a", current_a),
            nan if temperature_c is None else number("temperature_c", temperature_c),
            number("voltage_v", voltage_v),
            self._soc0,
        )
        if self._early is not None:
            self._judge(row)
        return Estimate(row[0], self._take(row), self._legend)

    def run(self, log: Any, *, hindsight: bool = False, progress: bool = False) -> Result:
        """Take every row of a log, carrying on from any rows before. Returns a `Result`.

        Args:
            log: A `Log`, a file, a DataFrame or a dict of columns; see `read_log`.
            hindsight: Whether each row's estimate and band come from the whole log, later rows too. Default False.
            progress: Whether to show a progress bar on a terminal. Default False.
        """
        log = as_log(log)
        time_s, current_a, voltage_v = log["time_s"], log["current_a"], log["voltage_v"]
        check_fits(log, self.cell)
        if log.origin_s is not None:  # dated files each count from their own first row
            time_s = np.round(time_s + self._since_origin_s(log.origin_s), 6)
        temperature_c = log.columns.get("temperature_c", np.full(len(log), nan))
        rows = np.column_stack([time_s, current_a, temperature_c, voltage_v, np.full(len(log), self._soc0)])
        columns, self._early = self._run(rows, progress, hindsight), None
        return Result(columns, log, self.cell, self.method.name, hindsight=hindsight)

    def reset(self) -> None:
        """Forget every row, and start again from the first guess. This is much quicker than a new estimator."""
        restarting.check_restartable(self.method)
        self._runner.state[:], self._early, self._origin_s = 0, [], None

    def save(self, path: PathLike) -> None:
        """Write the whole state, so that `load` can carry on as if nothing had stopped.

        Args:
            path: The JSON file. It is replaced only once the new one is complete.
        """
        saved = SavedState(
            **vars(restarting.saved_run(self._step, self._runner.state, self.method, self.cell.capacity_ah)),
            soc0=None if isnan(self._soc0) else self._soc0,
            origin_s=self._origin_s,
            built_in=self._loaded_built_in or built_in_name(self.cell),
            cell=self.cell,
        )
        save_state(path, saved)

    @classmethod
    def load(cls, path: PathLike, cell: Cell | PathLike, method: Method | str | None = None) -> Self:
        """An estimator that carries on from a saved state.

        Args:
            path: A file from `save`, of this release or an earlier one.
            cell: The cell that it was saved with, in any form that `Estimator` takes. If that is a built-in one which
                has been fitted anew since, the fit in the file is used.
            method: The method that it was saved with, or its name. Default None, for `robust()`.
        """
        cell, method = as_cell(cell), resolve(method)
        restarting.check_restartable(method)
        saved = load_state(path)
        cell = restarting.cell_to_go_on_with(path, saved, cell)
        restarting.check_method(path, saved, method)
        self = cls(cell, method, soc0=saved.soc0)
        self._runner.state[:] = restarting.state_from(path, saved, self._step, method)
        self._origin_s, self._loaded_built_in = saved.origin_s, saved.built_in
        return self

    def _since_origin_s(self, date_s: float) -> float:
        """A date, in seconds since 1970, on this estimator's clock, which starts at the first date that it saw."""
        self._origin_s = self._origin_s or date_s
        return round(date_s - self._origin_s, 6)

    def _judge(self, row: tuple[float, ...]) -> None:
        """Warn if the first rows cannot be this cell's."""
        assert self._early is not None
        self._early.append(row)
        if len(self._early) in (ROWS_TO_JUDGE, JUDGED_ROWS):
            time_s, current_a, _, voltage_v, _ = np.array(self._early).T
            if doubt := mismatch(self.cell, time_s, current_a, voltage_v):
                warnings.warn(doubt, CasmheWarning, stacklevel=3)
            if doubt or len(self._early) == JUDGED_ROWS:
                self._early = None


def check_fits(log: Log, cell: Cell) -> None:
    if len(log) >= ROWS_TO_JUDGE and (doubt := mismatch(cell, log["time_s"], log["current_a"], log["voltage_v"])):
        raise InputError(f"{log.name}: {doubt}")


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
    progress: bool = False,
) -> Result:
    """One estimate for each row of a log, by default from that row and earlier ones. Returns a `Result`.

    Args:
        log: A `Log`, a file, a DataFrame or a dict of columns; see `read_log`.
        cell: A `Cell`, a cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
        method: A method such as `multirate(every=10)`, or its name. Default None, for `robust()`.
        soc0: The first guess of the SOC, from 0 to 1. Default None, to read it from the first voltage.
        hindsight: Whether each row's estimate and band come from the whole log, later rows too. Default False.
        progress: Whether to show a progress bar on a terminal. Default False.
    """
    log = as_log(log)
    with Estimator(cell, method, soc0=soc0) as estimator:
        return estimator.run(log, hindsight=hindsight, progress=progress)
