"""Which column is the time, and in what unit, as the data bear out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from casmhe.cell.log import clock_restarts
from casmhe.graph.expressions import Array
from casmhe.io.reading import labels, values
from casmhe.io.reading.makers import Format
from casmhe.io.reading.stamps import Stamps, clock_changes, is_newest_first, one_clock

FLAG = "--time-unit"
UNITS = {unit: labels.UNITS["time"][unit] for unit in ("ns", "us", "ms", "s", "min", "h", "d")}
USUAL_STEPS_S = (0.05, 90)  # outside these, seconds are no likelier than another unit
SINCE_1970_S = (9.5e8, 4.1e9)  # the years 2000 to 2100
DAYS_0 = (25_569, 719_529, 2_440_587.5)  # the number of 1 January 1970: in a spreadsheet, in MATLAB, as a Julian day


@dataclass(frozen=True)
class Sample:
    """A candidate's first rows: in seconds, or as they stand while its unit is unknown. NaN where it has none."""

    stamps: Stamps
    values: Array
    is_ambiguous: bool = False  # it has dates, with either the day or the month first

    @cached_property
    def steps(self) -> Array:
        """From each stamp to the next, the oldest first."""
        return np.diff(self.in_order)

    @cached_property
    def in_order(self) -> Array:
        known = self.values[np.isfinite(self.values)]
        return known[::-1] if is_newest_first(known) else known

    @property
    def is_bare(self) -> bool:
        return self.stamps.kind == "number" and not self.stamps.unit and self.stamps.day_0 is None


@dataclass(frozen=True)
class Counter:
    """A count of charge, with the current beside it."""

    charge_ah: Array
    current_a: Array
    has_units: bool  # if not, a factor of 1,000 may lie in either


def sampled(stamps: Stamps, readings: Array) -> Sample:
    times, known = np.full(len(readings), np.nan), np.isfinite(readings).any(axis=1)
    if known.any():
        times[known] = one_clock(readings[known], stamps.kind)[0]
    return Sample(stamps, times, bool(np.any(readings[known, 0] != readings[known, 1])))


def is_broken(stamps: Stamps, time_s: Array) -> bool:
    return bool(clock_restarts(time_s).size or clock_changes(stamps, time_s))


def ranked(samples: Sequence[Sample]) -> list[Sample]:
    """Those that can be the time, the best first; among equals, in the order of their labels."""
    ticking = [sample for sample in samples if np.any(sample.steps > 0)]
    # A column that only its name puts second must run as a clock does, since "t" may be a temperature.
    ticking = [s for s in ticking if s is samples[0] or np.mean(s.steps < 0) < 0.1 or not s.is_bare]
    most = max((np.sum(sample.steps > 0) for sample in ticking), default=0)

    def flaws(sample: Sample) -> tuple[bool, bool]:
        return is_broken(sample.stamps, sample.in_order), bool(np.sum(sample.steps > 0) < 0.6 * most)

    def is_fine_enough(sample: Sample) -> bool:
        return bool(np.sum(sample.steps > 0) >= 0.15 * most or (not sample.is_bare and _step(sample) <= 1))

    return sorted(filter(is_fine_enough, ticking), key=flaws)


def unranked(samples: Sequence[Sample]) -> list[Sample]:
    """The time of rows too few to advance, as a pipe's first: by its label, unless a number says the date plainly."""
    if samples[0].is_ambiguous:
        return [next((sample for sample in samples if sample.is_bare and _by_epoch(sample)), samples[0])]
    return [samples[0]]


def settle_unit(sample: Sample, others: Sequence[Sample], counters: Sequence[Counter], maker: Format) -> None:
    """Give bare numbers their unit, or else a doubt; and hold a stated unit against the dates."""
    stamps = sample.stamps
    if stamps.kind != "number" or not np.isfinite(sample.values).any():
        return
    if not sample.is_bare:
        return _check_stated_unit(sample, others)
    if day_0 := _day_0(sample):
        stamps.day_0 = day_0
    elif evidence := _by_clocks(sample, others) or _by_epoch(sample) or _by_counters(sample, counters):
        stamps.unit, stamps.basis = evidence
    elif maker.time_unit:
        stamps.unit, stamps.basis = maker.time_unit, f"as {maker.name} writes it"
    else:
        _guess(sample, others)


def _step(sample: Sample) -> float:
    return values.median(sample.steps[sample.steps > 0])


def _is_whole(value: float) -> bool:
    return value > 0.5 and abs(value - round(value)) < 0.02


def _day_0(sample: Sample) -> float | None:
    """The seconds of a test pass through the same numbers as days do, but in larger steps."""
    step, middle = _step(sample), values.median(sample.values)
    in_days = step < 5e-4 or (step < 0.045 and _is_whole(1440 * step) and not _is_whole(200 * step))
    if not in_days and "dat" not in labels.squeeze(sample.stamps.column.label):
        return None
    return next((day_0 for day_0 in DAYS_0 if 4_000 < middle - day_0 < 55_000), None)


def _by_epoch(sample: Sample) -> tuple[str, str] | None:
    """Microseconds since boot pass through the same numbers as seconds since 1970, but in larger steps."""
    middle, step = values.median(sample.values), _step(sample)
    for unit in ("s", "ms", "us", "ns"):
        if SINCE_1970_S[0] < middle * UNITS[unit] < SINCE_1970_S[1] and not step * UNITS[unit] > 7200:
            return unit, "since 1970"
    return None


def _in_seconds(sample: Sample) -> Array | None:
    if not sample.is_bare:
        return sample.values
    if epoch := _by_epoch(sample):
        return sample.values * UNITS[epoch[0]]
    return sample.values * UNITS["d"] if _day_0(sample) else None


def _by_clocks(sample: Sample, others: Sequence[Sample]) -> tuple[str, str] | None:
    for other in others:
        if (seconds := _in_seconds(other)) is not None and (unit := _unit_between(sample.values, seconds)):
            return unit, f"by column {other.stamps.column.label!r}"
    return None


def _by_counters(sample: Sample, counters: Sequence[Counter]) -> tuple[str, str] | None:
    for counter in counters:
        drawn = np.nancumsum(np.abs(counter.current_a * np.diff(sample.values, prepend=sample.values[0])))
        unit = _unit_between(drawn, 3600 * counter.charge_ah, least_ticks=5)
        if unit and (counter.has_units or unit in ("min", "h")):
            return unit, "by the charge counter"
    return None


def _unit_between(numbers: Array, seconds: Array, least_ticks: int = 2) -> str | None:
    """The unit in which the numbers keep pace with the seconds, from each tick of those to the next."""
    known = np.isfinite(numbers) & np.isfinite(seconds)
    numbers, seconds = numbers[known], seconds[known]
    ticks = np.flatnonzero(np.diff(seconds)) + 1
    passed, counted = np.abs(np.diff(seconds[ticks])), np.abs(np.diff(numbers[ticks]))
    ratios = passed[counted > 0] / counted[counted > 0]
    if len(ratios) < least_ticks:
        return None
    return next((unit for unit, size in UNITS.items() if np.mean(np.abs(np.log(ratios / size)) < 0.5) > 0.6), None)


def _check_stated_unit(sample: Sample, others: Sequence[Sample]) -> None:
    stamps = sample.stamps
    size = stamps.unit_s
    dated = [other for other in others if other.stamps.is_dated]
    if (evidence := _by_clocks(Sample(stamps, sample.values / size), dated)) and UNITS[evidence[0]] != size:
        said = f"column {stamps.column.label!r} is read in {stamps.unit}, but counts {evidence[0]} {evidence[1]}"
        stamps.doubt = f"{said}; check it, and give {FLAG}"


def _guess(sample: Sample, others: Sequence[Sample]) -> None:
    """With no evidence, set the likeliest unit, and a doubt unless the steps are usual for seconds."""
    stamps, step = sample.stamps, _step(sample)
    stamps.basis = f"unconfirmed; if that is wrong, give {FLAG}"
    paces = {_unit_between(sample.values, other.values): other.stamps.column.label for other in others if other.is_bare}
    # 0.1667 is 10 s in minutes.
    is_round_in_minutes = step < 1 and _is_whole(60 * step) and not _is_whole(20 * step)
    if _is_packed_clock(sample):
        stamps.doubt = f"column {stamps.column.label!r} looks like hhmmss, but is read as s; write it as h:m:s"
    elif unit := next((unit for unit in ("min", "h") if unit in paces), None):
        stamps.unit, stamps.basis = unit, f"if column {paces[unit]!r} is in s"
        stamps.doubt = f"taking column {stamps.column.label!r} as {unit}, {stamps.basis}; if that is wrong, give {FLAG}"
    elif step < 0.99 * USUAL_STEPS_S[0] or step > USUAL_STEPS_S[1] or is_round_in_minutes:
        if small_unit := _unit_since_boot(step):
            stamps.unit, stamps.basis = small_unit, "by its size"
        said = f"column {stamps.column.label!r} has no unit, and moves by {step:.4g} a row"
        stamps.doubt = f"{said}; taking it as {stamps.unit or 's'}; if that is wrong, give {FLAG}"


def _unit_since_boot(step: float) -> str | None:
    """For a step too long to be seconds: the largest unit in which it is under 95 s."""
    is_slow_logger = step <= 7200 and _is_whole(step / 600)  # whole tens of minutes, up to two hours
    if step <= 950 or is_slow_logger:
        return None
    return "ms" if step < 9.5e4 else "us" if step < 9.5e7 else "ns"


def _is_packed_clock(sample: Sample) -> bool:
    """93059 is followed by 93100."""
    numbers = sample.in_order
    return bool(np.all(numbers % 100 < 60) and np.ptp(numbers) > 200 and _step(sample) < 40)
