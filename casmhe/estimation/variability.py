"""Choose N_Ts from a log's signal variability."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from casmhe.errors import InputError, check_count
from casmhe.graph.expressions import Array
from casmhe.io.files import PathLike
from casmhe.io.logs import as_log
from casmhe.mhe.method import MAX_HORIZON
from casmhe.mhe.schedule import CANDIDATES, LAGS, delta_y, is_aliased, recommend


@dataclass(frozen=True)
class Variability:
    """The paper's delta_y in volts for each N_Ts, at each row and as a mean. An aliased N_Ts is never recommended."""

    time_s: Array
    delta_y_v: dict[int, Array]
    mean_v: dict[int, float]
    aliased: list[int]
    recommended: int

    def __repr__(self) -> str:
        notes = dict.fromkeys(self.aliased, "aliased with a periodic load") | {self.recommended: "recommended"}
        rows = [f"{every:4}  {mean:15.4f}  {notes.get(every, '')}".rstrip() for every, mean in self.mean_v.items()]
        return "\n".join(["N_Ts  mean delta_y, V", *rows, f"recommended N_Ts: {self.recommended}"])

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw delta_y over time, and its mean for each N_Ts. Returns the figure.

        Args:
            path: A file to save it to, as .png, .pdf or .svg. Default None, to leave it to pyplot to show.
        """
        from casmhe.plots.variability import plot_variability

        return plot_variability(self.time_s, self.delta_y_v, self.mean_v, self.aliased, self.recommended, path)


def variability(log: Any, *, horizon: int = 30) -> Variability:
    """Measure how much the voltage varies over a window, for each spacing N_Ts that the log is long enough for.

    Args:
        log: A `Log`, a file, a DataFrame or a dict of columns; see `read_log`.
        horizon: Gaps in the window. Default 30.

    Returns a table with the `recommended` N_Ts, those that are `aliased` with a periodic load, and by N_Ts the paper's
    `delta_y_v` at each row and its `mean_v`, in volts. It has `plot()`.
    """
    log, horizon = as_log(log), check_count("horizon", horizon, MAX_HORIZON)
    known = np.isfinite(log["voltage_v"])
    voltage_v, rows = log["voltage_v"][known], int(known.sum())
    possible = [every for every in CANDIDATES if every * max(horizon, 2) < rows]
    if not possible:
        raise InputError(f"{log.name} has {rows} voltages, too few for a buffer of {horizon}; lower --horizon")
    lags = [lag for lag in LAGS if lag in possible or lag / 2 in possible]
    changes = {lag: float(np.nanmean(delta_y(voltage_v, [lag]))) for lag in lags}
    return Variability(
        time_s=log["time_s"][known],
        delta_y_v={every: delta_y(voltage_v, [every] * horizon) for every in possible},
        mean_v={every: horizon * changes[every] for every in possible},
        aliased=[every for every in possible if is_aliased(changes, every)],
        recommended=int(np.asarray(recommend(changes, possible)).item()),
    )
