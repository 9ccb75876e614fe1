"""A watch on a run's results, which names the likeliest cause once they show that something is not as it was stated."""

from collections import deque
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from casmhe.cell.dynamics import row_columns
from casmhe.cell.parameters import Cell
from casmhe.estimation.report_layout import FAULTS, ReportLayout
from casmhe.graph.expressions import Array, Mask
from casmhe.hypotheses.causes import (
    USUAL_ODDS,
    Case,
    cause_of_mismatch,
    cause_of_suspicion,
    fahrenheit,
    likeliest_cause,
    other_chemistries,
)
from casmhe.pack.layout import Pack
from casmhe.screening.fault_codes import Fault

READINGS = ["time_s", "current_a", "voltage_v", "temperature_c"]
RESULTS = ["soc", "soc_std", "capacity_ah", "capacity_std_ah", "r0_factor"]
ROW = np.dtype([(name, float) for name in (*READINGS, *RESULTS, "faults")])  # in one cell's units
Rows: TypeAlias = NDArray[np.void]  # of `ROW`
KEPT_ROWS = 10_000  # on either side of an event
NOTED_ROWS = 1000
MARKED_S = 180  # of mismatch, before it is named
SURE_STD = 0.05  # of an SOC that nothing had yet put in doubt
SUSPECTED_STD = 0.18  # of the SOC: a plateau seldom leaves it so wide
SETTLED_S = 900  # after a start or a gap, or before a jump: the estimate may take so long to follow
LEAST_CAPACITY, MOST_CAPACITY = 0.67, 1.35  # of the stated one; between them lies ordinary wear
DOUBTED_CAPACITY = 0.12  # as a share: a standard deviation well above a label's
MORE_DOUBT = 1.3  # times the first row's, which a user or a fit may have left wide
CAPACITY_IN_DOUBT = "the capacity may be far from the stated one, and the log is too short to tell"
CAPACITY_FLAGS = "check --capacity, the count in parallel of --pack, and the gain of the current sensor"
MOST_RESISTANCE = 1.8  # as a factor, beyond which the temperature's unit is tested
SWAP_SOC = 0.08  # beyond the counted charge
SAME_CAPACITY = 0.08  # as a share; a larger change accounts for a jump by itself
UNCOUNTED = Fault.GAP | Fault.STUCK_INPUT | Fault.MISSING_INPUT | Fault.CLOCK_RESTART | Fault.MISMATCH


class Diagnosis:
    """The cause for one run. The first that is found stands, unless a mismatch follows it."""

    def __init__(self, cell: Cell, *, names_swaps: bool = True) -> None:
        self.cause: str | None = None
        self._cell, self._earlier, self._names_swaps = cell, deque[Rows](), names_swaps
        self._noted: list[tuple[Sequence[float], list[float]]] = []
        self._count, self._marked_s, self._first_doubt = 0, 0.0, 0.0
        self._has_mismatch = self._has_tested_temperature = False

    def note(self, row: Sequence[float], result: list[float]) -> bool:
        """Put by one row, which costs far less than `add`. Tell whether it is time for `add_noted`."""
        self._noted.append((row, result))
        return len(self._noted) >= NOTED_ROWS or row[0] - self._noted[0][0][0] >= MARKED_S

    def add_noted(self, layout: ReportLayout, pack: Pack) -> str | None:
        noted, self._noted = self._noted, []
        rows, results = (np.array(each) for each in zip(*noted, strict=True))
        return self.add(rows, results, layout, pack)

    def add(self, packed_rows: Array, results: Array, layout: ReportLayout, pack: Pack) -> str | None:
        """Take further rows and their results, both in one cell's units. Return the cause if they show a new one."""
        of_noted = self.add_noted(layout, pack) if self._noted else None
        if self._has_mismatch or not len(results):
            return of_noted
        rows = self._named(packed_rows, results, layout)
        self._first_doubt = self._first_doubt or _capacity_doubt(rows[0])
        if found := self._mismatch(rows, pack):
            self._has_mismatch = True
        elif self.cause is None and not _has(rows[-1:], Fault.MISMATCH).any():
            found = self._capacity(rows, pack) or self._temperature(rows, pack) or self._swap(rows) or _frozen(rows)
        self.cause = found or self.cause
        self._earlier.append(rows[-KEPT_ROWS:].copy())
        self._count += len(self._earlier[-1])
        while self._count - len(self._earlier[0]) >= KEPT_ROWS:
            self._count -= len(self._earlier.popleft())
        return found or of_noted

    def add_end(self, pack: Pack) -> str | None:
        """Take it that a log has ended, and return the cause if it has left a mismatch or the capacity in doubt."""
        if self.cause or not self._earlier:
            return None
        last, span_s = self._earlier[-1][-1], self._earlier[-1]["time_s"][-1] - self._earlier[0]["time_s"][0]
        if last["soc_std"] > SUSPECTED_STD and span_s > SETTLED_S and not last["faults"]:
            case = self._case(np.concatenate(self._earlier)[-KEPT_ROWS:], pack)
            if cause := cause_of_suspicion(case):
                self.cause = f"the readings may not fit the cell, so the band is wide; the likeliest cause is {cause}"
                return self.cause
        if _capacity_doubt(last) > max(DOUBTED_CAPACITY, MORE_DOUBT * self._first_doubt):
            self.cause = f"{CAPACITY_IN_DOUBT}; {CAPACITY_FLAGS}"
        return self.cause

    def __copy__(self) -> "Diagnosis":
        clone = Diagnosis(self._cell)
        vars(clone).update(vars(self), _earlier=self._earlier.copy(), _noted=self._noted.copy())
        return clone

    def _named(self, packed_rows: Array, results: Array, layout: ReportLayout) -> Rows:
        rows, given, index = np.empty(len(results), ROW), ["time_s", *row_columns(self._cell)], layout.index
        for name in READINGS:
            rows[name] = packed_rows[:, given.index(name)]
        for name in RESULTS:
            rows[name] = results[:, index.get(f"{name}_mean", index[name])]
        rows["faults"] = results[:, FAULTS]
        if "alarms" in index:  # a string's capacity is then that of its odd cell, which has been named
            rows["capacity_ah"][results[:, index["alarms"]] > 0] = self._cell.capacity_ah
        return rows

    def _mismatch(self, rows: Rows, pack: Pack) -> str | None:
        if not (marked := _has(rows, Fault.MISMATCH)).any():
            return None
        last_s = self._earlier[-1]["time_s"][-1] if self._earlier else rows["time_s"][0]
        marked_s = self._marked_s + np.cumsum(marked * np.diff(rows["time_s"], prepend=last_s).clip(0, MARKED_S / 3))
        self._marked_s = marked_s[-1]
        if self._marked_s < MARKED_S:
            return None
        event = int(np.argmax(marked_s >= MARKED_S))
        before = self._up_to(rows, event)
        doubted = before[max(np.flatnonzero(before["soc_std"] < SURE_STD), default=0) :]
        has_changed = doubted["time_s"][0] - before["time_s"][0] > SETTLED_S
        case = self._case(np.concatenate([doubted if has_changed else before, rows[event + 1 :][:KEPT_ROWS]]), pack)
        cause = cause_of_mismatch(case)
        when = f"from about {doubted['time_s'][0]:.0f} s on, as after a battery is swapped, " if has_changed else ""
        return f"{when}the readings do not fit the cell, so rows are marked mismatch; the likeliest cause is {cause}"

    def _capacity(self, rows: Rows, pack: Pack) -> str | None:
        share = rows["capacity_ah"][-1] / self._cell.capacity_ah
        if LEAST_CAPACITY < share < MOST_CAPACITY:
            return None
        found = f"the capacity is about {pack.parallel * rows['capacity_ah'][-1]:.3g} Ah, {share:.0%} of the stated one"
        case = self._case(self._up_to(rows, len(rows) - 1), pack)
        # A flatter OCV passes for a larger capacity, and a steeper one for a smaller.
        if chemistry := likeliest_cause(case, other_chemistries(case), odds_as_given=USUAL_ODDS):
            return f"{found}; the likeliest cause is {chemistry}; or else {CAPACITY_FLAGS}"
        return f"{found}; {'unless the battery is that worn, ' if share < 1 else ''}{CAPACITY_FLAGS}"

    def _temperature(self, rows: Rows, pack: Pack) -> str | None:
        factor = rows["r0_factor"][-1]
        if self._has_tested_temperature or not (factor > MOST_RESISTANCE and np.isfinite(rows["temperature_c"]).any()):
            return None
        self._has_tested_temperature, case = True, self._case(self._up_to(rows, len(rows) - 1), pack)
        cause = likeliest_cause(case, fahrenheit(case))
        return cause and f"R0 is {factor:.1f} times the cell file's; the likeliest cause is {cause}"

    def _swap(self, rows: Rows) -> str | None:
        """Find a jump of an SOC that had been sure, which no gap and no new capacity accounts for."""
        if not self._names_swaps:
            return None
        pairs = np.concatenate([self._earlier[-1][-1:] if self._earlier else rows[:1], rows])
        step_s, load_a = np.diff(pairs["time_s"]), np.abs(np.nan_to_num(pairs["current_a"]))
        counted = np.maximum(load_a[1:], load_a[:-1]) * step_s / 3600 / rows["capacity_ah"]
        jump = np.abs(np.diff(pairs["soc"])) - counted
        for event in np.flatnonzero((jump > SWAP_SOC) & (step_s >= 0)):
            known = self._up_to(rows, int(event))
            recent = known[known["time_s"] >= known["time_s"][-2] - SETTLED_S]
            is_quiet = len(recent) < len(known) and not _has(recent, UNCOUNTED).any()
            was_sure = 3 * recent["soc_std"].min() < jump[event]
            is_as_large = abs(recent["capacity_ah"][-1] / recent["capacity_ah"][0] - 1) < SAME_CAPACITY
            if is_quiet and was_sure and is_as_large:
                before, after = known[-2:]
                found = f"at {after['time_s']:.0f} s the SOC jumps from {before['soc']:.2f} to {after['soc']:.2f}"
                return f"{found}; the likeliest cause is a swapped battery, which needs its own --state"
        return None

    def _up_to(self, rows: Rows, last: int) -> Rows:
        return np.concatenate([*self._earlier, rows[max(last - KEPT_ROWS, 0) : last + 1]])[-KEPT_ROWS:]

    def _case(self, rows: Rows, pack: Pack) -> Case:
        readings = {name: rows[name].copy() for name in READINGS}
        readings["voltage_v"][_has(rows, Fault.MISSING_OUTPUT | Fault.SPIKE)] = np.nan
        readings["current_a"][_has(rows, Fault.MISSING_INPUT)] = np.nan
        readings["temperature_c"][_has(rows, Fault.BAD_OPTIONAL)] = np.nan
        return Case(cell=self._cell, series=pack.series, parallel=pack.parallel, **readings)


def _has(rows: Rows, faults: Fault) -> Mask:
    return np.asarray(rows["faults"].astype(int) & faults.value != 0)


def _capacity_doubt(row: Rows) -> float:
    return float(row["capacity_std_ah"] / row["capacity_ah"])


def _frozen(rows: Rows) -> str | None:
    if not (frozen := _has(rows, Fault.STUCK_INPUT) & _has(rows, Fault.STUCK_OUTPUT)).any():
        return None
    found = f"by {rows['time_s'][np.argmax(frozen)]:.0f} s the current and the voltage are frozen"
    return f"{found}, and count as a gap until they move; check the logger's link to the battery"
