"""Run the live estimator over a battery's logs, and keep only what bears on its health: a few numbers a period."""

from collections import Counter
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from casmhe.ageing.imbalance import CellExtremes
from casmhe.ageing.usage import Usage
from casmhe.cell import electrodes
from casmhe.cell.measured_log import Log
from casmhe.cell.sensors import MOST_C_RATE
from casmhe.cell.variations import limited
from casmhe.estimation.inspection import Inspector
from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.estimation.report_layout import FAULTS, Columns
from casmhe.graph.expressions import Array, Indices
from casmhe.mhe.method import MAIN
from casmhe.screening.fault_codes import Fault
from casmhe.tuning import Priors

DAY_S = 86_400
# At the end of a period. Its longest step, the `break`, is where a battery may have been changed.
PERIOD = np.dtype(
    [
        (name, float)
        for name in (
            *("rows", "time_s", "cycles", "hidden_cycles", "break_row", "break_s", "mismatch_rows"),
            *("log_capacity", "capacity_variance", "fading_variance", "log_resistance", "resistance_variance"),
        )
    ]
)
Periods: TypeAlias = NDArray[np.void]  # of `PERIOD`


class Tracker:
    """One battery's run. Capacities are the pack's, and a cycle is `rated_ah` of discharge."""

    def __init__(self, estimator: PackEstimator, rated_ah: float, origin_s: float | None, priors: Priors) -> None:
        estimator.reset()
        self._estimator, self._rated_ah, self._origin_s, self._priors = estimator, rated_ah, origin_s or 0, priors
        self.usage, self.extremes, self.statuses = Usage(), CellExtremes(priors), Counter[str]()
        self.last: dict[str, float] = {}  # the columns of the last row
        self.first_s = np.nan
        self._now, self._periods, self._count = np.zeros((), PERIOD), np.zeros(64, PERIOD), 0
        dynamics = estimator.engine.step.main.dynamics
        # The logarithm of `r0_factor` is linear in these.
        slopes = {f"variation{i}": each.r0 for i, each in enumerate(estimator.cell.variations, 1)}
        self._resistance_slopes = np.array([(slopes | {"ohmic": 1, "chill": 1}).get(n, 0) for n in dynamics.variables])
        self._electrodes = [i for i, name in enumerate(dynamics.variables) if name in electrodes.WEIGHTS]
        self._capacity, self._covariance = dynamics.variables.index("capacity"), np.empty((0, 0))

    @property
    def periods(self) -> Periods:
        """A `PERIOD` for each that has ended."""
        return self._periods[: self._count]

    def take(self, part: Log, progress: Callable[[int], object]) -> None:
        first = 0
        for stop in self._period_ends(part):
            self._run(part[first:stop])
            self.end_period()
            progress(stop - first)
            first = stop
        if first < len(part):
            self._run(part[first:])
            progress(len(part) - first)

    def end_period(self) -> None:
        now, last = self._now, self.last
        if self._count and self.periods["rows"][-1] == now["rows"]:
            return
        self._covariance = self._estimator.engine.inspect(Inspector.covariance, MAIN).to_numpy()
        capacity_ah = max(last["capacity_ah"], 1e-6 * self._rated_ah)
        now["log_capacity"], now["capacity_variance"] = (
            np.log(capacity_ah),
            (last["capacity_std_ah"] / capacity_ah) ** 2,
        )
        now["fading_variance"] = now["capacity_variance"] * (1 - self._share_from_electrodes())
        now["log_resistance"] = np.log(last["r0_factor"])
        now["resistance_variance"] = self._resistance_slopes @ self._covariance @ self._resistance_slopes
        if self._count == len(self._periods):
            self._periods = np.resize(self._periods, 2 * self._count)
        self._periods[self._count], self._count = now, self._count + 1
        now["break_s"] = now["mismatch_rows"] = 0

    def electrode_weights(self) -> tuple[Array, Array] | None:
        """Return the mean and the standard deviation of each electrode's weight, if the cell's OCV ages."""
        engine, places = self._estimator.engine, self._electrodes
        if not places:
            return None
        mean = engine.state[engine.step.main.state.positions(lambda state: state.belief.mean)][places]
        return np.array([limited(each) for each in mean.tolist()]), np.sqrt(np.diag(self._covariance)[places])

    def _share_from_electrodes(self) -> float:
        """Return the share of the capacity's variance that is from not knowing how the electrodes age."""
        shared = self._covariance[self._electrodes, self._capacity]
        explained = shared @ np.linalg.pinv(self._covariance[np.ix_(self._electrodes, self._electrodes)]) @ shared
        return float(np.clip(explained / self._covariance[self._capacity, self._capacity], 0, 1))

    def _period_ends(self, part: Log) -> Indices:
        """Find the rows before which a day ends, or about so much charge has flowed either way."""
        time_s = part["time_s"]
        step_s = np.diff(time_s, prepend=time_s[0]).clip(0, self._priors.longest_pause_s)
        moved = np.cumsum(np.abs(self._c_rate(part["current_a"])) * step_s) / 7200
        day = (self._origin_s + np.r_[self._now["time_s"] if self.last else time_s[0], time_s]) // DAY_S
        ends = (np.diff(day) > 0) | (np.diff(moved // self._priors.period_cycles, prepend=0) > 0)
        ends[0] = self.last != {} and (ends[0] or moved[-1] > 0)
        return np.flatnonzero(ends)

    def _c_rate(self, current_a: Array) -> Array:
        return np.where(np.abs(current_a) < MOST_C_RATE * self._rated_ah, current_a / self._rated_ah, 0)

    def _run(self, log: Log) -> None:
        if not len(log):
            return
        estimator, now = self._estimator, self._now
        rows = estimator.packed_rows(log)
        results = estimator.engine.run(rows, progress=False, hindsight=False)
        faults, columns = results[:, FAULTS].astype(int), estimator.columns(rows, results, None)
        step_s = np.diff(log["time_s"], prepend=now["time_s"] if self.last else log["time_s"][0]).clip(0)
        is_unseen = faults & (Fault.GAP | Fault.STUCK_INPUT).value > 0
        logged_s = np.where(is_unseen, 0, np.minimum(step_s, self._priors.longest_step_s))
        c_rate = self._c_rate(log["current_a"] - np.where(log["current_a"] == 0, 0, columns["offset_a"]))
        soc = columns.get("soc_mean", columns["soc"])

        now["cycles"] += np.maximum(c_rate, 0) @ logged_s / 3600
        now["hidden_cycles"] += self._hidden_cycles(columns, faults)
        if step_s.max() > now["break_s"]:
            now["break_s"], now["break_row"] = step_s.max(), now["rows"] + step_s.argmax()
        now["mismatch_rows"] += np.count_nonzero(faults & Fault.MISMATCH.value)
        now["rows"], now["time_s"] = now["rows"] + len(log), log["time_s"][-1]
        self.usage.add(log, c_rate, logged_s, columns["soc"], columns["soc_std"])
        self.extremes.add(estimator.pack.one_cell(log), c_rate, soc)
        self.statuses.update(columns.pop("status").tolist())
        self.first_s = self.first_s if self.last else log["time_s"][0]
        self.last = {name: float(column[-1]) for name, column in columns.items()}

    def _hidden_cycles(self, columns: Columns, faults: Indices) -> float:
        """Return the discharge that shows only as a fall of the SOC across a gap."""
        fall = -np.diff(columns["soc"], prepend=self.last.get("soc", 0))
        is_hidden = (faults & Fault.GAP.value > 0) & (fall > self._priors.least_depth)
        return float((fall * columns["capacity_ah"])[is_hidden].sum() / self._rated_ah)
