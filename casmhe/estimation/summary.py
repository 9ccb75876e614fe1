"""Sum up the estimates over a log, from a part of its rows at a time."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from casmhe.battery.log import Log
from casmhe.battery.pack import ONE_CELL, Pack
from casmhe.graph.expressions import Array
from casmhe.plots.captions import alarm_lines

SETTLE_S = 300
LIVE, IN_HINDSIGHT = "live, each row from the rows up to it", "in hindsight, each row from the whole log"
MOST_TIMES = 20_000  # of solves, that are kept for their median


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
    if "true_soc" in log:
        return log["true_soc"]
    return 1 - log["ah"] / capacity_ah if "ah" in log else None


def soc_errors(soc: Array, log: Log, capacity_ah: float, start_s: float, from_s: float) -> Array:
    """At the rows that have a truth, from so long after the start."""
    if (truth := true_soc(log, capacity_ah)) is None:
        return np.empty(0)
    return np.asarray((soc - truth)[(log["time_s"] - start_s >= from_s) & np.isfinite(truth)])


class SolveTimes:
    """Of many solves, the median is that of an even share."""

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
        self._named_cells: set[int] = set()

    def add(self, columns: Mapping[str, Any], log: Log) -> None:
        """The estimates over the next rows."""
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
            self._named_cells.update(map(int, np.unique(columns["alarm_cell"])))

    def text(self, cells: Mapping[str, Any] | None) -> str:
        """`cells` is their table at the last row."""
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
        if self._pack != ONE_CELL:
            lines["pack"] = f"{self._pack}, from {'each cell' if cells else 'the pack'}'s voltage"
        if cells:
            lines |= self._of_cells(cells)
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
        return "\n".join(f"{label:10} {text}" for label, text in lines.items())

    def _of_cells(self, cells: Mapping[str, Any]) -> dict[str, str]:
        last, named = self._last, alarm_lines(cells)
        lowest = f"cell {last['lowest_cell']:.0f} at SOC {last['soc_min']:.3f}"
        highest = f"cell {last['highest_cell']:.0f} at {last['soc_max']:.3f}"
        alarms = list(named.values())
        if cleared := sorted(self._named_cells - {0, *named}):
            alarms.append(f"named earlier, and no longer: cell {', '.join(map(str, cleared))}")
        return {"cells": f"from {lowest} to {highest}", "alarms": f"\n{'':11}".join(alarms) or "none"}
