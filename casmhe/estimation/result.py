"""The estimates over a log, and their summary."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from casmhe.cell.elements.base import CELL_TEMPERATURE
from casmhe.cell.measured_log import Log, data_frame
from casmhe.cell.parameters import Cell
from casmhe.estimation.report_layout import Columns
from casmhe.graph.expressions import Array, Indices
from casmhe.io.files import PathLike
from casmhe.io.tables import write_csv
from casmhe.pack.layout import ONE_CELL, Pack
from casmhe.pack.weak_cell_alarms import alarm_lines

SETTLE_S = 300
LIVE, IN_HINDSIGHT = "live, each row from the rows up to it", "in hindsight, each row from the whole log"
MOST_TIMES = 20_000  # of solves, that are kept for their median
LEADING = ("time_s", "soc", "soc_std", "voltage_v", "r0_ohm", "r1_ohm", "c1_f", "solve_ms", "status")


def count_faults(statuses: Counter[str]) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for status, rows in statuses.items():
        words, infeasible, constraint = status.partition("infeasible: ")
        for word in {*words.split("+"), infeasible + constraint} - {"", "ok", "predicted"}:
            counts[word] += rows
    return dict(sorted(counts.items()))


def describe_faults(faults: Iterable[tuple[str, int]]) -> str:
    return ", ".join(f"{rows} {word}" for word, rows in faults) or "none"


def true_soc(log: Log, capacity_ah: float) -> Array | None:
    """Return the log's `true_soc`, or else the SOC by its charge counter, or None if it has neither."""
    if "true_soc" in log:
        return log["true_soc"]
    return 1 - log["ah"] / capacity_ah if "ah" in log else None


def soc_errors(soc: Array, log: Log, capacity_ah: float, start_s: float, from_s: float) -> Array:
    """Return the SOC's errors at the rows that have a truth, from `from_s` after the start."""
    if (truth := true_soc(log, capacity_ah)) is None:
        return np.empty(0)
    return np.asarray((soc - truth)[(log["time_s"] - start_s >= from_s) & np.isfinite(truth)])


class SolveTimes:
    """Running statistics of the solve times. Past MOST_TIMES solves, the median is that of an even share."""

    def __init__(self) -> None:
        self.count, self.total_ms, self.worst_ms = 0, 0.0, 0.0
        self._kept, self._stride = np.empty(0), 1

    def add(self, solve_ms: Array) -> None:
        if len(self._kept) > MOST_TIMES:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        times = solve_ms[solve_ms > 0]
        self._kept = np.concatenate([self._kept, times[-self.count % self._stride :: self._stride]])
        self.count += times.size
        self.total_ms += times.sum()
        self.worst_ms = times.max(initial=self.worst_ms)

    @property
    def median_ms(self) -> float:
        return float(np.median(self._kept))


class Summary:
    def __init__(self, method_name: str, capacity_ah: float, pack: Pack, *, hindsight: bool = False) -> None:
        self._method_name, self._pack, self._hindsight = method_name, pack, hindsight
        self._stated_ah = capacity_ah * pack.parallel
        self._last: dict[str, Any] = {}
        self._statuses: Counter[str] = Counter()
        self._times = SolveTimes()
        self._start_s, self._earliest_s, self._latest_s = 0.0, np.inf, -np.inf
        self._truth, self._squared_error, self._scored_rows = "", 0.0, 0
        self._alarm_cells: set[int] = set()

    def add(self, columns: Columns, log: Log) -> None:
        if not self._last:
            self._start_s = log["time_s"][0]
            self._truth = "true_soc" if "true_soc" in log else "ah (taken as 0 at full)"
        self._last = {name: column[-1] for name, column in columns.items()}
        self._statuses.update(np.asarray(columns["status"]).tolist())
        self._times.add(columns["solve_ms"])
        self._earliest_s = columns["time_s"].min(initial=self._earliest_s)
        self._latest_s = columns["time_s"].max(initial=self._latest_s)
        errors = soc_errors(columns["soc"], log, self._stated_ah, self._start_s, SETTLE_S)
        self._squared_error += np.sum(errors**2)
        self._scored_rows += errors.size
        if "alarm_cell" in columns:
            self._alarm_cells.update(map(int, np.unique(columns["alarm_cell"])))

    def text(self, cells: Columns | None, cause: str | None) -> str:
        """Write the summary. `cells` is the table of a string's cells at the last row, and `cause` the diagnosis."""
        last, times = self._last, self._times
        ohms = ", ".join(f"R{i} {1e3 * last[f'r{i}_ohm']:.3g} mohm" for i in (0, 1))
        span_s = self._latest_s - self._earliest_s
        lines = {
            "method": f"{self._method_name}, {self._statuses.total()} rows over {span_s:.0f} s",
            "estimate": IN_HINDSIGHT if self._hindsight else LIVE,
            "final SOC": f"{last['soc']:.3f} +/- {2 * last['soc_std']:.3f} (2 std)",
            "circuit": f"{ohms}, C1 {last['c1_f']:.4g} F",
        }
        if "capacity_ah" in last:
            found = f"{last['capacity_ah']:.3f} +/- {2 * last['capacity_std_ah']:.3f} Ah"
            lines["capacity"] = f"{found} (stated {self._stated_ah:g})"
            lines["circuit"] += f"; R0 is {last['r0_factor']:.2f} times the cell file's"
        if CELL_TEMPERATURE in last:
            lines["cell"] = f"{last[CELL_TEMPERATURE]:.1f} C"
        if self._pack != ONE_CELL:
            lines["pack"] = f"{self._pack}, from {'each cell' if cells else 'the pack'}'s voltage"
        if cells:
            lines |= self._cell_lines(cells)
        if "energy_wh" in last:
            out, back = (f"{last[f'{way}_a']:.4g} A ({last[f'{way}_w']:.0f} W)" for way in ("discharge", "charge"))
            lines["limits"] = f"{out} out, {back} in, {last['energy_wh']:.1f} Wh left"
        if self._scored_rows and np.isfinite(rmse := np.sqrt(self._squared_error / self._scored_rows)):
            lines["SOC RMSE"] = f"{100 * rmse:.2f} points from {SETTLE_S} s on, against {self._truth}"
        if self._hindsight:
            lines["time"] = f"{times.total_ms / 1e3:.3g} s for all rows"
        elif times.count:
            lines["solves"] = f"{times.count}, median {times.median_ms:.3g} ms, worst {times.worst_ms:.3g} ms"
        lines["faults"] = describe_faults(count_faults(self._statuses).items())
        if cause:
            lines["check"] = cause
        return "\n".join(f"{label:10} {text}" for label, text in lines.items())

    def _cell_lines(self, cells: Columns) -> dict[str, str]:
        last, named = self._last, alarm_lines(cells)
        lowest = f"cell {last['lowest_cell']:.0f} at SOC {last['soc_min']:.3f}"
        highest = f"cell {last['highest_cell']:.0f} at {last['soc_max']:.3f}"
        alarms = list(named.values())
        if cleared := sorted(self._alarm_cells - {0, *named}):
            alarms.append(f"named earlier, and no longer: cell {', '.join(map(str, cleared))}")
        return {"cells": f"from {lowest} to {highest}", "alarms": f"\n{'':11}".join(alarms) or "none"}


def in_order(columns: Columns) -> Columns:
    return {name: columns[name] for name in LEADING} | columns


@dataclass(frozen=True)
class CellHistory:
    table: Columns  # at the last row
    rows: Indices  # some of the log's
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

    _pack: Pack = ONE_CELL
    _cells: CellHistory | None = None
    _cause: str | None = None

    def __init__(self, columns: Columns, log: Log, cell: Cell, method_name: str, *, hindsight: bool = False) -> None:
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
        """The number of rows with each fault of the data, and with each kind of failed solve."""
        return count_faults(Counter(self.status))

    @property
    def cells(self) -> Any:
        """A DataFrame with a row for each cell in series, at the log's end; or None if it had no cell voltages."""
        return data_frame(self._cells.table) if self._cells else None

    @property
    def _stated_ah(self) -> float:
        return self.cell.capacity_ah * self._pack.parallel

    @property
    def true_soc(self) -> Array | None:
        """The SOC to compare with: the log's `true_soc`, or its charge counter if that is zero at full."""
        return true_soc(self.log, self._stated_ah)

    def soc_rmse(self, *, from_s: float = SETTLE_S) -> float:
        """Return the root-mean-square error of `soc` against `true_soc`, as a fraction; NaN if there is no truth.

        Args:
            from_s: Seconds after the first row at which scoring starts. Default 300.
        """
        log = self.log
        errors = soc_errors(self.soc, log, self._stated_ah, log["time_s"][0], from_s) if len(log) else np.empty(0)
        return float(np.sqrt(np.mean(errors**2))) if errors.size else np.nan

    def summary(self) -> str:
        """Return a few lines of text: the final estimate, its error if the truth is known, solve times and faults."""
        summary = Summary(self._method_name, self.cell.capacity_ah, self._pack, hindsight=self.hindsight)
        summary.add(self.columns, self.log)
        return summary.text(self._cells.table if self._cells else None, self._cause)

    def to_frame(self) -> Any:
        """Return the columns as a pandas DataFrame."""
        return data_frame(self.columns)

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
        from casmhe.plots.estimates import plot_estimate
        from casmhe.plots.pack_cells import plot_string

        title = f"{self.log.name}: {self._method_name}, {'in hindsight' if self.hindsight else 'live'}"
        if cells := self._cells:
            return plot_string(self.columns, cells.table, cells.rows, cells.soc_differences, title, path)
        return plot_estimate(self.columns, self.log, self.true_soc, title, path)


def result_of_pack(result: Result, pack: Pack, cells: CellHistory | None, cause: str | None) -> Result:
    """Give a result its pack, its cells and its diagnosis, which the public constructor does not take."""
    result._pack, result._cells, result._cause = pack, cells, cause
    return result
