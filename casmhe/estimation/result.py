"""The estimates over a log."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from casmhe.battery.cell import Cell
from casmhe.battery.log import Log
from casmhe.battery.pack import ONE_CELL, Pack
from casmhe.estimation.summary import SETTLE_S, Summary, count_faults, soc_errors, true_soc
from casmhe.graph.expressions import Array
from casmhe.io.files import PathLike
from casmhe.io.tables import write_csv

LEADING = ("time_s", "soc", "soc_std", "voltage_v", "r0_ohm", "r1_ohm", "c1_f", "solve_ms", "status")


def in_order(columns: dict[str, Any]) -> dict[str, Any]:
    return {name: columns[name] for name in LEADING} | columns


def soc_rmse(soc: Array, log: Log, capacity_ah: float, from_s: float) -> float:
    errors = soc_errors(soc, log, capacity_ah, log["time_s"][0], from_s) if len(log) else np.empty(0)
    return float(np.sqrt(np.mean(errors**2))) if errors.size else np.nan


@dataclass(frozen=True)
class CellHistory:
    table: dict[str, Any]  # at the last row
    rows: Any  # some of the log's
    soc_differences: Array  # from the mean cell at those, with a column for each cell


class Result:
    """The estimates over a log, one row for each of its rows. `estimate` and `Estimator.run` make these.

    A column is `result.soc` or `result["soc"]`. Every result has `time_s`; `soc` and its standard deviation `soc_std`,
    as fractions; the model's `voltage_v`, `r0_ohm`, `r1_ohm` and `c1_f`; `solve_ms`; and `status`, which is 'ok',
    'predicted' or what went wrong. `to_frame()` shows the rest.

    Args:
        columns: An array for each name.
        log: The `Log` that was estimated.
        cell: The `Cell` that it was estimated with.
        method_name: For the summary and the figure's title.
        hindsight: Whether each row's estimate is from the whole log, and not live. Default False.
    """

    hindsight = False  # also of one that an earlier release pickled
    _pack: Pack = ONE_CELL
    _cells: CellHistory | None = None

    def __init__(
        self, columns: dict[str, Any], log: Log, cell: Cell, method_name: str, *, hindsight: bool = False
    ) -> None:
        self.columns, self.log, self.cell, self._method_name = in_order(columns), log, cell, method_name
        self.hindsight = hindsight

    def __len__(self) -> int:
        return len(self.log)

    def __getitem__(self, name: str) -> Any:
        return self.columns[name]

    def __getattr__(self, name: str) -> Any:
        if name == "columns" or name not in self.columns:
            raise AttributeError(name)
        return self.columns[name]

    def __repr__(self) -> str:
        return self.summary()

    @property
    def faults(self) -> dict[str, int]:
        """How many rows have each fault of the data, and each kind of failed solve."""
        return count_faults(Counter(self.status))

    @property
    def cells(self) -> Any:
        """A DataFrame with a row for each cell in series, at the log's end; or None if it had no cell voltages."""
        import pandas as pd

        return pd.DataFrame(self._cells.table) if self._cells else None

    @property
    def _stated_ah(self) -> float:
        return self.cell.capacity_ah * self._pack.parallel

    @property
    def true_soc(self) -> Array | None:
        """For comparison only: the log's `true_soc`, or its charge counter if that is zero at full."""
        return true_soc(self.log, self._stated_ah)

    def soc_rmse(self, *, from_s: float = SETTLE_S) -> float:
        """The root-mean-square error of `soc` against `true_soc`, as a fraction. NaN if there is nothing to compare.

        Args:
            from_s: Seconds after the first row at which scoring starts. Default 300.
        """
        return soc_rmse(self.soc, self.log, self._stated_ah, from_s)

    def summary(self) -> str:
        """A few lines of text: the final estimate, its error if the truth is known, solve times and faults."""
        summary = Summary(self._method_name, self.cell.capacity_ah, self._pack, hindsight=self.hindsight)
        summary.add(self.columns, self.log)
        return summary.text(self._cells.table if self._cells else None)

    def to_frame(self) -> Any:
        """The columns as a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.columns)

    def to_csv(self, path: PathLike) -> None:
        """Write the columns as CSV.

        Args:
            path: The file, or '-' for the standard output.
        """
        write_csv(path, self.columns)

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the voltage, the SOC with its band, the parameters and the solve time. Returns the figure.

        With cell voltages, it draws all cells instead, and names the odd ones.

        Args:
            path: A file to save it to, as .png, .pdf or .svg. Default None, to leave it to pyplot to show.
        """
        from casmhe.plots.all_cells import plot_string
        from casmhe.plots.estimates import plot_estimate

        title = f"{self.log.name}: {self._method_name}, {'in hindsight' if self.hindsight else 'live'}"
        if cells := self._cells:
            return plot_string(self.columns, cells.table, cells.rows, cells.soc_differences, title, path)
        return plot_estimate(self.columns, self.log, self.true_soc, title, path)
