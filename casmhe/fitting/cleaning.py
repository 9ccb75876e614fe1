"""A log's readings made fit to count with: no holes, its gaps marked, and the charge that it has drawn."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from casmhe.cell.chemistries import Chemistry
from casmhe.cell.elements.history import solve_recurrence
from casmhe.cell.measured_log import HIGHEST_CELL, LOWEST_CELL, Log, steps_s
from casmhe.cell.sensors import COLDEST_C, HOTTEST_C, MOST_C_RATE
from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Indices, Mask
from casmhe.screening.clock import is_changed, is_gap
from casmhe.tuning import Priors


@dataclass(frozen=True, eq=False)
class CleanLog:
    log: Log  # with every current and temperature filled in, and NaN for a voltage that is not believed
    capacity_ah: float
    dt_s: Array
    gaps: Mask  # marks the rows before which the logger was off
    flowed_a: Array  # the mean current over each step, which in a gap is a guess
    drawn_ah: Array  # the tester's counter, or else the current's integral
    has_counter: bool
    priors: Priors
    chemistry: Chemistry | None = None

    def __len__(self) -> int:
        return len(self.dt_s)

    @cached_property
    def c_rate(self) -> Array:
        return self.log["current_a"] / self.capacity_ah

    @cached_property
    def time_s(self) -> Array:
        return np.cumsum(self.dt_s)

    @cached_property
    def drawn(self) -> Array:
        """The charge drawn since the first row, as a share of the capacity."""
        return np.asarray((self.drawn_ah - self.drawn_ah[0]) / self.capacity_ah)

    @cached_property
    def counted_h(self) -> Array:
        """The time for which the count has run. It stops in a gap that is taken as a rest, but a tester's may not."""
        running = ~self.gaps | (np.diff(self.drawn, prepend=0) != 0)
        return np.asarray(np.cumsum(self.dt_s * running) / 3600)

    @cached_property
    def charged(self) -> Array:
        """The charge put in by a charger, as a share of the capacity. Pulses of braking are left out."""
        charging = self.lagged(self.priors.charger_s) < 0
        return np.cumsum(np.maximum(-np.diff(self.drawn, prepend=0), 0) * charging)

    @cached_property
    def cycles(self) -> Array:
        """The charge that has flowed either way, in full cycles."""
        return np.cumsum(np.abs(self.flowed_a) * self.dt_s) / 7200 / self.capacity_ah

    @cached_property
    def voltage_v(self) -> Array:
        return fill_missing(self.log["voltage_v"])

    @cached_property
    def steady_v(self) -> Array:
        """The voltage without spikes of one row."""
        return np.asarray(median_filter(self.voltage_v, 3, mode="nearest"))

    @cached_property
    def unloaded_v(self) -> Array:
        """The voltage without the drop that follows the current at once."""
        step_c, step_v = np.diff(self.c_rate), np.diff(self.voltage_v)
        steps = (np.abs(step_c) > 0.2) & ~self.gaps[1:]
        shown = steps.sum() >= 5
        usual_v = self.priors.usual_drop_share * np.median(self.voltage_v)
        drop_v = np.median(-step_v[steps] / step_c[steps]) if shown else usual_v
        return np.asarray(self.voltage_v + max(drop_v, 0) * self.c_rate)

    @cached_property
    def floating(self) -> Mask:
        """Marks the rows at which a cell that gasses is full: a charger holds it far above its OCV by a trickle."""
        if not (self.chemistry and self.chemistry.gasses):
            return np.zeros(len(self), dtype=bool)
        c_rate = self.lagged(self.priors.shortest_charge_s)
        is_trickle = (self.c_rate < 0) & (c_rate < 0) & (np.minimum(c_rate, self.c_rate) > -self.priors.float_c_rate)
        return np.asarray(is_trickle & (self.steady_v > self.chemistry.least_full_v + self.priors.float_v))

    def lagged(self, tau_s: float) -> Array:
        """Return the C-rate's fading mean over that time."""
        return low_passed(self.flowed_a / self.capacity_ah, self.dt_s, tau_s)

    @cached_property
    def recent_c_rates(self) -> Array:
        """That mean over a short time and over a long one, as two columns."""
        return np.column_stack([self.lagged(self.priors.rough_fast_s), self.lagged(self.priors.rough_slow_s)])

    def early_part(self) -> "CleanLog":
        if self.cycles[-1] <= self.priors.life_cycles:
            return self
        part = slice(max(int(np.searchsorted(self.cycles, self.priors.early_cycles)), 20))
        columns = {name: getattr(self, name)[part] for name in ("log", "dt_s", "gaps", "flowed_a", "drawn_ah")}
        return replace(self, **columns)

    def without_offset(self, c_rate: float) -> "CleanLog":
        """Remove an offset from the count; and from the current, unless the drift is that of a tester's counter."""
        offset_a = c_rate * self.capacity_ah
        corrected = replace(self, drawn_ah=self.drawn_ah - offset_a * self.counted_h)
        if self.has_counter:
            return corrected
        log = Log(self.log.columns | {"current_a": self.log["current_a"] - offset_a}, self.log.name)
        return replace(corrected, log=log, flowed_a=self.flowed_a - offset_a * (~self.gaps | (self.flowed_a != 0)))


def clean(log: Log, capacity_ah: float, priors: Priors, chemistry: Chemistry | None = None) -> CleanLog:
    dt_s, current_a, voltage_v = steps_s(log), log["current_a"], log["voltage_v"]
    known = np.isfinite(current_a) & (voltage_v > 0)
    if known.sum() < 20 or not dt_s.any():
        raise InputError(f"{log.name} has only {known.sum()} usable rows over {dt_s.sum():g} s; give a longer log")
    if np.percentile(np.abs(current_a[known]), 99) > MOST_C_RATE * capacity_ah:
        raise InputError(f"{log.name}: the current is over {MOST_C_RATE}C; check --capacity (Ah), and if it is in mA")
    has_current = np.abs(current_a) <= MOST_C_RATE * capacity_ah
    usable = has_current & (np.abs(voltage_v / np.median(voltage_v[known]) - 1) < 0.6)
    current_a = fill_missing(np.where(has_current, current_a, np.nan))
    columns = {"time_s": log["time_s"], "current_a": current_a, "voltage_v": np.where(usable, voltage_v, np.nan)}
    for name in ("temperature_c", "ambient_c"):
        if name in log and np.any(plausible := (log[name] > COLDEST_C) & (log[name] < HOTTEST_C)):
            columns[name] = fill_missing(np.where(plausible, log[name], np.nan))
    columns |= {name: log[name] for name in (HIGHEST_CELL, LOWEST_CELL) if name in log}

    # With the whole log at hand, the usual step is the longer neighbour.
    beside_s = np.maximum(np.roll(dt_s, 1), np.roll(dt_s, -1))
    gaps = np.asarray(is_gap(dt_s, beside_s, True, priors.longest_step_s, priors), dtype=bool)
    # A slow logger may miss a whole pause in fewer steps than make a gap.
    at_stake = np.abs(np.diff(current_a, prepend=current_a[0])) * dt_s / 3600 / capacity_ah
    gaps |= (dt_s > priors.long_steps * beside_s) & (at_stake > priors.long_step_soc)
    flowed_a = current_a.copy()
    flowed_a[gaps] = capacity_ah * _unlogged_c_rate(current_a / capacity_ah, dt_s, gaps, priors)
    if has_counter := bool("ah" in log and np.isfinite(log["ah"]).any()):
        drawn_ah = fill_missing(log["ah"])
    else:
        mean_a = np.where(gaps, flowed_a, _mean_a(current_a, fill_missing(columns["voltage_v"]), dt_s, priors))
        drawn_ah = np.cumsum(mean_a * dt_s) / 3600
    readings = CleanLog(
        Log(columns, log.name), capacity_ah, dt_s, gaps, flowed_a, drawn_ah, has_counter, priors, chemistry
    )
    gas_ah = np.cumsum(np.diff(drawn_ah, prepend=drawn_ah[0]) * readings.floating)
    return replace(readings, drawn_ah=drawn_ah - gas_ah)


def _mean_a(current_a: Array, voltage_v: Array, dt_s: Array, priors: Priors) -> Array:
    """Return each step's mean current: the row's own, but for a smooth fall while a charger holds the voltage."""
    before_a = np.r_[current_a[0], current_a[:-1]]
    held = np.abs(np.diff(voltage_v, prepend=0)) < priors.held_share * voltage_v
    # Both rows charge, and neither twice as fast as the other.
    smooth = (2 * before_a < current_a) & (2 * current_a < before_a) & (dt_s > priors.taper_step_s)
    return np.where(held & smooth, (current_a + before_a) / 2, current_a)


def _unlogged_c_rate(c_rate: Array, dt_s: Array, gaps: Mask, priors: Priors) -> Array:
    """Guess each gap's load: a rest, unless both sides have a load, and that is the same or the gap is short."""
    rows = np.flatnonzero(gaps)
    before, after = c_rate[rows - 1], c_rate[rows]
    resting = min(priors.raw_resting_c_rate, np.percentile(np.abs(c_rate), 99) / 2)
    loaded = np.minimum(np.abs(before), np.abs(after)) > resting
    changed = np.asarray(is_changed(np.abs(after - before), np.abs(after), priors))
    steady = ~changed & (np.abs(after) * dt_s[rows] < 3600)

    logged_s = np.where(gaps, 0, dt_s)
    clock_s, charge = np.cumsum(logged_s), np.cumsum(c_rate * logged_s)
    around = [np.interp(clock_s[rows] + side * priors.beside_gap_s, clock_s, charge) for side in (-1, 0, 1)]
    means = np.diff(around, axis=0)
    agree = (means.prod(axis=0) > 0) & (dt_s[rows] < priors.longest_pause_s)
    return np.asarray(np.select([loaded & steady, loaded & agree], [after, means.mean(axis=0) / priors.beside_gap_s]))


def rough_capacity_ah(logs: list[Log], priors: Priors) -> float:
    """Return the depth of the deepest early cycle: enough to tell a load from a rest, and a life from a test."""
    loads_a = np.abs(np.concatenate([log["current_a"] for log in logs]))
    loads_a = loads_a[np.isfinite(loads_a) & (loads_a > 0)]
    depths_ah = [0.0]
    for log in logs if loads_a.size else []:
        readings = clean(log, float(np.percentile(loads_a, 99.5)), priors)
        # The count may drift over a long log, so the voltage says where a cycle ends: at the top, after the bottom.
        smooth_v = low_passed(readings.voltage_v - readings.voltage_v[0], readings.dt_s, 300)
        fall = (smooth_v.max() - smooth_v) / max(np.ptp(smooth_v), 1e-9)
        outer = np.flatnonzero((fall < 0.15) | (fall > 0.5))
        ends = outer[1:][np.diff((fall[outer] < 0.15).astype(int)) > 0]
        early = np.split(readings.drawn_ah, ends)[: math.ceil(priors.early_cycles)]
        depths_ah += [float(np.ptp(cycle)) for cycle in early]
    if not max(depths_ah) > 0:
        raise InputError("no charge flows in the logs; add a discharge")
    return max(*depths_ah, 2 * float(np.percentile(loads_a, 99.5)) / MOST_C_RATE)


def low_passed(values: Array, dt_s: Array, tau_s: float) -> Array:
    """Run a first-order filter over a log, from 0."""
    kept = np.exp(-dt_s / tau_s)
    return solve_recurrence(kept, (1 - kept) * values)[:, 0]


def sample_rows(cumulative_weight: Array, count: int) -> tuple[Indices, Array]:
    """Draw `count` rows at even steps of weight. Return the distinct ones, and each one's share of the draws."""
    levels = (np.arange(count) + 0.5) / count * cumulative_weight[-1]
    rows, copies = np.unique(np.searchsorted(cumulative_weight, levels), return_counts=True)
    return rows, copies / count


def fill_missing(column: Array) -> Array:
    known = np.flatnonzero(np.isfinite(column))
    return np.asarray(np.interp(np.arange(len(column)), known, column[known]), dtype=float)
