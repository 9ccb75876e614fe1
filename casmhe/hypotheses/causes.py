"""Why some readings do not fit a cell. Each cause is a way to read them anew, and the bank scores them all alike."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from math import log, nan

import casadi as ca
import numpy as np

from casmhe.cell.chemistries import CHEMISTRIES
from casmhe.cell.chemistries.recognition import DISTINCT, counts_in_series
from casmhe.cell.elements.base import is_thermal
from casmhe.cell.first_guess import HealthGuess
from casmhe.cell.health_model import HealthDynamics
from casmhe.cell.label import label_cell
from casmhe.cell.parameters import Cell
from casmhe.graph.expressions import Array, Scalar
from casmhe.graph.records import blank
from casmhe.graph.runner import Scan
from casmhe.graph.tracing import CASADI_LOCK, kernel
from casmhe.hypotheses.bank import Bank, BankState
from casmhe.hypotheses.mean_row import RowSums, sums_of_log
from casmhe.hypotheses.mixture import chance_of_mismatch
from casmhe.mhe.system import Belief
from casmhe.tuning import DEFAULTS

MOST_MEAN_ROWS = 200  # each cause is tried on them, with no compiler
MOST_COUNTS = 12  # in series, that are tried
USUAL_ODDS, RARE_ODDS = 0.02, 0.002  # of a mistake, against none
USUAL_CHEMISTRIES = ("li-ion", "lfp", "lead-acid")
CURRENT_MISTAKES = {  # by the factor that mends it
    1e3: "the current's unit: it reads 1000 times too low; check --current-unit",
    1e-3: "the current's unit: it reads 1000 times too high; try --current-unit mA",
    10: "the current's unit or the capacity: either is about 10 times off; check the sensor's scale and --capacity",
    0.1: "the current's unit or the capacity: either is about 10 times off; check the sensor's scale and --capacity",
    3: "a capacity far below the stated one; check --capacity, and the count in parallel of --pack",
    1 / 3: "a capacity far above the stated one; check --capacity, and the count in parallel of --pack",
    -1: "the current's sign; try the other --current-sign",
}
UNREAD_CURRENT = (
    "the current, which reads next to nothing while the voltage moves; check its sensor and --current-column"
)
OTHER_BATTERY = (
    "a cell file of another battery; check --cell and its chemistry, --capacity, --pack and the current sensor"
)
NO_CURRENT = 0.01  # of the capacity: less charge than this has not moved the voltage
OTHER_COUNT = "another count in series"
FAHRENHEIT = "a temperature in Fahrenheit; try --temperature-unit F"


@dataclass(frozen=True, kw_only=True)
class Case:
    """Some rows, in one cell's units, and what they are taken to be of. A missing reading is NaN."""

    cell: Cell
    series: int  # by which the voltage was divided
    parallel: int
    time_s: Array
    current_a: Array
    voltage_v: Array
    temperature_c: Array

    @property
    def is_read(self) -> bool:
        return bool((np.isfinite(self.current_a) & (self.voltage_v > 0)).any())

    def with_series(self, count: int) -> "Case":
        return replace(self, series=count, voltage_v=self.voltage_v * self.series / count)


@dataclass(frozen=True)
class Cause:
    text: str  # with the flag to try; empty for no mistake
    odds: float
    mended: Case


def likeliest_cause(case: Case, causes: Iterable[Cause], odds_as_given: float = 1) -> str | None:
    """Name the best cause, and any count in series that would also do; None if none beats the rows as given."""
    if not case.is_read:
        return None
    causes = [Cause("", odds_as_given, case), *causes]
    with CASADI_LOCK:
        cells = {id(cause.mended.cell): cause.mended.cell for cause in causes}
        scans = {key: _bank_over_rows(cell) for key, cell in cells.items()}
        scores = [log(cause.odds) + _log_evidence(scans[id(cause.mended.cell)], cause.mended) for cause in causes]
    better = [causes[i].text for i in np.argsort(scores)[::-1] if scores[i] > scores[0]]
    # A label bends to the rows, and so may beat the cell's own file at the right count.
    counts = [text for text in better if text.startswith(OTHER_COUNT)]
    return "; or else ".join(dict.fromkeys(better[:1] + counts[:1])) or None


def cause_of_mismatch(case: Case) -> str:
    causes = chain(
        _other_counts(case), other_chemistries(case, recounted=True), _other_currents(case), fahrenheit(case)
    )
    return _lack_of_current(case) or likeliest_cause(case, causes) or OTHER_BATTERY


def cause_of_suspicion(case: Case) -> str | None:
    """Name another count in series or chemistry, if it explains the rows about as well as they are given."""
    causes = chain(_other_counts(case), other_chemistries(case))
    return _lack_of_current(case) or likeliest_cause(case, causes, RARE_ODDS)


def _lack_of_current(case: Case) -> str | None:
    """Blame the current if the voltage moves with hardly any charge. Any level of voltage would then suit some cell."""
    charge_ah = np.nansum(np.abs(case.current_a[1:]) * np.diff(case.time_s).clip(0)) / 3600
    moves = case.is_read and np.nanstd(case.voltage_v) > case.cell.noise.voltage_v + DEFAULTS.rest_v
    if charge_ah < NO_CURRENT * case.cell.capacity_ah and moves:
        return likeliest_cause(case, _other_currents(case)) or UNREAD_CURRENT
    return None


def _other_currents(case: Case) -> Iterator[Cause]:
    for factor, text in CURRENT_MISTAKES.items():
        yield Cause(text, USUAL_ODDS, replace(case, current_a=factor * case.current_a))


def fahrenheit(case: Case) -> Iterator[Cause]:
    if np.isfinite(case.temperature_c).any():
        yield Cause(FAHRENHEIT, USUAL_ODDS, replace(case, temperature_c=(case.temperature_c - 32) / 1.8))


def _other_counts(case: Case) -> Iterator[Cause]:
    """Try the counts in series that put the usual voltage between empty and full, the nearest first."""
    pack_v, (empty_v, full_v) = case.series * np.nanmedian(case.voltage_v), case.cell.ocv_v(np.array([0.0, 1.0]))
    fewest, most = max(int(pack_v / full_v), 1), round(pack_v / empty_v)
    for count in sorted(set(np.linspace(fewest, most, MOST_COUNTS).round().astype(int)) - {0, case.series}):
        text = f"{OTHER_COUNT}; try {_pack_flag(count, case)}"
        odds = DEFAULTS.miscount_odds / abs(count - case.series) ** 2 if case.series > 1 else RARE_ODDS
        yield Cause(text, odds, case.with_series(int(count)))


def other_chemistries(case: Case, *, recounted: bool = False) -> Iterator[Cause]:
    """Try each other chemistry's label; and if `recounted`, the usual ones at another count. A rare one fits any."""
    capacity_ah, read = case.cell.rated_ah or case.cell.capacity_ah, case.voltage_v > 0
    pack_v, c_rate = case.series * case.voltage_v[read], case.current_a[read] / capacity_ah
    for name in DISTINCT:
        counts = counts_in_series(CHEMISTRIES[name], pack_v, c_rate, 2 * case.series)
        own = CHEMISTRIES.get(case.cell.chemistry or "")
        if not counts or (own and own.highest_v == CHEMISTRIES[name].highest_v):  # `li-ion` is no other than `nmc`
            continue
        relabelled = replace(case, cell=label_cell(name, capacity_ah))
        text = f"another chemistry; try --cell {name} with the label's --capacity"
        yield Cause(text, USUAL_ODDS, relabelled)
        if recounted and name in USUAL_CHEMISTRIES and counts[0] != case.series:
            yield Cause(f"{text}, and {_pack_flag(counts[0], case)}", RARE_ODDS, relabelled.with_series(counts[0]))


def _pack_flag(series: int, case: Case) -> str:
    return f"--pack {series}s" + (f"{case.parallel}p" if case.parallel > 1 else "")


def _log_evidence(scan: Scan[BankState, tuple[Scalar, Scalar]], case: Case) -> float:
    """Return how well the rows fit the cell; minus infinity if they are mostly a mismatch."""
    u = np.column_stack([case.current_a, np.nan_to_num(case.temperature_c, nan=case.cell.reference_c)])
    _, results = scan.run(np.zeros(scan.state.size), sums_of_log(case.time_s, u, case.voltage_v, MOST_MEAN_ROWS))
    log_evidence, chance = results.T
    return float(log_evidence.sum()) if chance.mean() < 0.5 else -np.inf


def _bank_over_rows(cell: Cell) -> Scan[BankState, tuple[Scalar, Scalar]]:
    """Make a loop that gives each mean row's log-evidence, and the chance of a mismatch after it."""
    dynamics = HealthDynamics(
        replace(cell, elements=tuple(each for each in cell.elements if not is_thermal(each))), DEFAULTS
    )
    guess, bank = HealthGuess(dynamics), Bank(dynamics)

    def first_belief(sums: RowSums) -> Belief:
        u, y = sums.readings.u / sums.read_s, ca.SX(sums.readings.voltage_v / sums.read_s)
        mean = guess.mean(nan, u, y)
        return Belief(mean=mean, variance=guess.std_given(mean, mean, u) ** 2, lost=False)

    def step(state: BankState, sums: RowSums) -> tuple[BankState, tuple[Scalar, Scalar]]:
        belief = kernel(first_belief, dynamics.constants)(sums)
        after = bank.after(state, sums, sums.readings.u / sums.read_s, belief)
        return after, (after.log_evidence, chance_of_mismatch(after.members))

    return Scan(step, bank.blank, blank(RowSums, dynamics.axes), dynamics.constants, compiled=False)
