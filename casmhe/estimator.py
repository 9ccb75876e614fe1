"""Estimate a cell's SOC and parameters, row by row or over a whole log."""

from math import nan
from typing import Any

import numpy as np

from casmhe.battery.cell import Cell
from casmhe.battery.source import Battery
from casmhe.errors import InputError
from casmhe.io.cells import as_cell
from casmhe.io.files import PathLike
from casmhe.io.logs import as_log
from casmhe.methods import resolve
from casmhe.mhe.method import Method
from casmhe.result import Result
from casmhe.runner import Estimate, Runner, number


class Estimator(Runner):
    """A running estimate. Without `soc0`, it starts from the first voltage."""

    def __init__(self, cell: Cell | PathLike, method: Method | str | None = None, *, soc0: float | None = None) -> None:
        self.cell, self._soc0 = as_cell(cell), number("soc0", soc0)
        if self._soc0 < 0 or self._soc0 > 1:
            raise InputError(f"soc0 is {soc0}; give a fraction from 0 to 1")
        super().__init__(Battery(self.cell), resolve(method), "current", "voltage")

    def step(
        self, time_s: float, current_a: float | None, voltage_v: float | None, temperature_c: float | None = None
    ) -> Estimate:
        """Take one row. None or NaN marks a missing reading."""
        row = (
            number("time_s", time_s, required=True),
            number("current_a", current_a),
            nan if temperature_c is None else number("temperature_c", temperature_c),
            number("voltage_v", voltage_v),
            self._soc0,
        )
        return Estimate(row[0], self._program.step(row), self._legend)

    def run(self, log: Any, *, progress: bool = False) -> Result:
        """Take every row of a log, a DataFrame or a file, carrying on from any rows before."""
        log = as_log(log)
        temperature_c = log.columns.get("temperature_c", np.full(len(log), nan))
        rows = np.column_stack(
            [log["time_s"], log["current_a"], temperature_c, log["voltage_v"], np.full(len(log), self._soc0)]
        )
        return Result(self._run(rows, progress), log, self.cell, self.method.name)


def estimate(
    log: Any,
    cell: Cell | PathLike,
    method: Method | str | None = None,
    *,
    soc0: float | None = None,
    progress: bool = False,
) -> Result:
    """One estimate for each row of `log`, from that row and earlier ones."""
    log = as_log(log)
    with Estimator(cell, method, soc0=soc0) as estimator:
        return estimator.run(log, progress=progress)
