"""All that is known of a battery once its logs have been read, in the terms that its owner is told."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from casmhe.ageing.findings import Findings
from casmhe.ageing.own_cell import OwnCell
from casmhe.ageing.tracking import DAY_S
from casmhe.estimation.report_layout import Columns
from casmhe.graph.expressions import Array
from casmhe.pack.layout import Pack

LOSSES = ("lithium", "cathode", "anode")
ENDS = ("_low", "", "_high")  # of a forecast, in the order that it has them
DIGITS = 5


@dataclass(frozen=True)
class Battery:
    histories: list[Findings]  # each but the last ended with a replacement
    own: OwnCell
    pack: Pack
    rated_ah: float  # of the pack
    end_of_life: float
    names: list[str]  # of the logs
    remarks: list[str]  # on what was wrong with them
    origin_s: float | None  # seconds from 1970 to time 0, if they have dates
    has_clock: bool  # the time between all rows is known

    @property
    def present(self) -> Findings:
        return self.histories[-1]

    def figures(self) -> dict[str, float | None]:
        """Return the present battery's figures by their public names, with None for what the logs cannot tell."""
        now = {name: column[-1] for name, column in self._columns(self.present).items()}
        names = "capacity_ah", "capacity_std_ah", "soh", "soh_std", "r0_factor", "r0_factor_std", "cycles", "cycles_std"
        found = {name: now[name] for name in names} | {"rated_ah": self.rated_ah, "end_of_life": self.end_of_life}
        cycles_left = np.array(self._cycles_left(now["soh"], now["soh_std"]))
        pace = self.present.cycles_per_day if self.has_clock else None
        days_left = np.where(cycles_left == 0, 0, cycles_left / (pace or np.nan))
        for unit, left in (("cycles", cycles_left), ("days", days_left)):
            found |= {f"{unit}_left{ENDS[i]}": left[i] for i in (1, 0, 2)}
        for name in LOSSES:
            found[f"{name}_lost"], found[f"{name}_lost_std"] = self.present.losses.get(name, (np.nan, np.nan))
        return {name: float(f"{value:.{DIGITS}g}") if np.isfinite(value) else None for name, value in found.items()}

    def table(self, by: Literal["day", "cycle"] | None) -> Columns:
        """Tabulate each history at the end of each day with rows, or of each cycle."""
        by = by or ("cycle" if self.origin_s is None else "day")
        tables = []
        for number, history in enumerate(self.histories, 1):
            columns = self._columns(history)
            counted = columns["cycles"] if by == "cycle" else (columns["time_s"] + (self.origin_s or 0)) / DAY_S
            rows = np.flatnonzero(np.diff(np.floor(counted), append=np.inf))
            if by == "cycle":  # the first look after each whole number
                rows = np.unique(np.minimum(rows + 1, len(counted) - 1))
            head: Columns = {"battery": np.full(len(rows), number)}
            if self.origin_s is not None:
                head["date"] = np.datetime_as_string(self.dates(columns["time_s"][rows]), "D").astype(object)
            tables.append(head | {name: column[rows] for name, column in columns.items()})
        return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}

    def dates(self, time_s: Array | float) -> Any:
        latest_s = 2.5e11  # the last year with four digits
        return np.asarray(np.clip((self.origin_s or 0) + np.asarray(time_s), 0, latest_s)).astype("datetime64[s]")

    def when(self, time_s: float) -> str:
        """Put a moment into words, such as 'on 2021-04-01'."""
        if self.origin_s is not None:
            return f"on {np.datetime_as_string(self.dates(time_s), 'D')}"
        return self.since_start(time_s)

    def since_start(self, time_s: float) -> str:
        days = (time_s - self.histories[0].first_s) / DAY_S
        return f"{days:.1f} days into the logs" if days > 2 else f"{24 * days:.1f} h into the logs"

    def _columns(self, history: Findings) -> Columns:
        periods = history.periods
        soh = {"soh": periods["capacity_ah"] / self.rated_ah, "soh_std": periods["capacity_std_ah"] / self.rated_ah}
        return {name: periods[name] for name in ("time_s", "cycles", "cycles_std")} | soh | periods

    def _cycles_left(self, soh: float, soh_std: float) -> tuple[float, float, float]:
        if forecast := self.present.forecast:
            return forecast.cycles_left
        return (0, 0, 0) if soh + 2 * soh_std < self.end_of_life else (np.nan,) * 3
