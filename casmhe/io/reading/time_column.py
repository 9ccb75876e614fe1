"""Choose the column of time and its unit, from the first rows of every column that may be it or may confirm it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from casmhe.cell.measured_log import clock_restarts
from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading import aliases, labels, time_formats, values, vendors
from casmhe.io.reading.aliases import Column
from casmhe.io.reading.parser import Parser
from casmhe.io.reading.timestamps import Stamps, clock_changes, is_newest_first, join_times
from casmhe.io.reading.values import Cells
from casmhe.io.reading.vendors import Format

FLAG = "--time-unit"
UNITS = {unit: labels.UNITS["time"][unit] for unit in ("ns", "us", "ms", "s", "min", "h", "d")}
USUAL_STEPS_S = (0.05, 90)  # outside these, seconds are no likelier than another unit
SINCE_1970_S = (9.5e8, 4.1e9)  # the years 2000 to 2100
DAYS_0 = (25_569, 719_529, 2_440_587.5)  # the number of 1 January 1970: in a spreadsheet, in MATLAB, as a Julian day
MOST_CLOCKS = 5
ROWS_TO_ADVANCE = 10  # fewer may well share a stamp


@dataclass(frozen=True)
class Sample:
    """A candidate's first rows: in seconds, or as they stand while its unit is unknown. NaN where it has none."""

    stamps: Stamps
    values: Array
    is_ambiguous: bool = False  # it has dates, with either the day or the month first

    @cached_property
    def steps(self) -> Array:
        return np.diff(self.in_order)

    @cached_property
    def in_order(self) -> Array:
        known = self.values[np.isfinite(self.values)]
        return known[::-1] if is_newest_first(known) else known

    @property
    def is_bare(self) -> bool:
        return self.stamps.kind == "number" and not self.stamps.unit and self.stamps.day_0 is None


def sampled(stamps: Stamps, readings: Array) -> Sample:
    times, known = np.full(len(readings), np.nan), np.isfinite(readings).any(axis=1)
    if known.any():
        times[known] = join_times(readings[known], stamps.kind)[0]
    return Sample(stamps, times, bool(np.any(readings[known, 0] != readings[known, 1])))


def ranked(samples: Sequence[Sample]) -> list[Sample]:
    """Sort those that can be the time, the best first; among equals, in the order of their labels."""
    ticking = [sample for sample in samples if np.any(sample.steps > 0)]
    # A column that only its name puts second must run as a clock does, since "t" may be a temperature.
    ticking = [s for s in ticking if s is samples[0] or np.mean(s.steps < 0) < 0.1 or not s.is_bare]
    most = max((np.sum(sample.steps > 0) for sample in ticking), default=0)

    def flaws(sample: Sample) -> tuple[bool, bool]:
        is_broken = clock_restarts(sample.in_order).size or clock_changes(sample.stamps, sample.in_order)
        return bool(is_broken), bool(np.sum(sample.steps > 0) < 0.6 * most)

    def is_fine_enough(sample: Sample) -> bool:
        return bool(np.sum(sample.steps > 0) >= 0.15 * most or (not sample.is_bare and _step(sample) <= 1))

    return sorted(filter(is_fine_enough, ticking), key=flaws)


def fallback(samples: Sequence[Sample]) -> Sample:
    """Choose the time of too few rows to advance, as a pipe's first: by label, unless a number dates it plainly."""
    plain_dates = (sample for sample in samples if sample.is_bare and _by_epoch(sample))
    return next(plain_dates, samples[0]) if samples[0].is_ambiguous else samples[0]


def settle_unit(sample: Sample, others: Sequence[Sample], maker: Format) -> None:
    """Give bare numbers their unit, or else a warning; and hold a stated unit against the dates."""
    stamps = sample.stamps
    if stamps.kind != "number" or not np.isfinite(sample.values).any():
        return
    if not sample.is_bare:
        return _check_stated_unit(sample, others)
    if day_0 := _day_0(sample):
        stamps.day_0 = day_0
    elif evidence := _by_clocks(sample, others) or _by_epoch(sample):
        stamps.unit, stamps.basis = evidence
    elif maker.time_unit:
        stamps.unit, stamps.basis, stamps.is_guess = maker.time_unit, f"as {maker.name} writes it", True
    else:
        _guess(sample, others)


def _step(sample: Sample) -> float:
    return values.median(sample.steps[sample.steps > 0])


def _is_whole(value: float) -> bool:
    return value > 0.5 and abs(value - round(value)) < 0.02


def _day_0(sample: Sample) -> float | None:
    """Recognise day numbers. The seconds of a test pass through the same numbers, but in larger steps."""
    step, middle = _step(sample), values.median(sample.values)
    in_days = step < 5e-4 or (step < 0.045 and _is_whole(1440 * step) and not _is_whole(200 * step))
    if not in_days and "dat" not in labels.squeeze(sample.stamps.column.label):
        return None
    return next((day_0 for day_0 in DAYS_0 if 4_000 < middle - day_0 < 55_000), None)


def _by_epoch(sample: Sample) -> tuple[str, str] | None:
    """Recognise times since 1970. Microseconds since boot pass through the same numbers, but in larger steps."""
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


def _unit_between(numbers: Array, seconds: Array) -> str | None:
    """Find the unit in which the numbers keep pace with the seconds, from each tick of those to the next."""
    known = np.isfinite(numbers) & np.isfinite(seconds)
    numbers, seconds = numbers[known], seconds[known]
    ticks = np.flatnonzero(np.diff(seconds)) + 1
    passed, counted = np.abs(np.diff(seconds[ticks])), np.abs(np.diff(numbers[ticks]))
    ratios = passed[counted > 0] / counted[counted > 0]
    if len(ratios) < 2:
        return None
    return next((unit for unit, size in UNITS.items() if np.mean(np.abs(np.log(ratios / size)) < 0.5) > 0.6), None)


def _check_stated_unit(sample: Sample, others: Sequence[Sample]) -> None:
    stamps = sample.stamps
    size = stamps.unit_s
    dated = [other for other in others if other.stamps.is_dated]
    if (evidence := _by_clocks(Sample(stamps, sample.values / size), dated)) and UNITS[evidence[0]] != size:
        said = f"column {stamps.column.label!r} is read in {stamps.unit}, but counts {evidence[0]} {evidence[1]}"
        stamps.warning = f"{said}; check it, and give {FLAG}"


def _guess(sample: Sample, others: Sequence[Sample]) -> None:
    """Set the likeliest unit without evidence, and a warning unless the steps are usual for seconds."""
    stamps, step = sample.stamps, _step(sample)
    stamps.basis, stamps.is_guess = f"unconfirmed; if that is wrong, give {FLAG}", True
    paces = {_unit_between(sample.values, other.values): other.stamps.column.label for other in others if other.is_bare}
    # 0.1667 is 10 s in minutes.
    is_round_in_minutes = step < 1 and _is_whole(60 * step) and not _is_whole(20 * step)
    if unit := next((unit for unit in ("min", "h") if unit in paces), None):
        stamps.unit, stamps.basis = unit, f"if column {paces[unit]!r} is in s"
        said = f"taking column {stamps.column.label!r} as {unit}, {stamps.basis}"
        stamps.warning = f"{said}; if that is wrong, give {FLAG}"
    elif step < 0.99 * USUAL_STEPS_S[0] or step > USUAL_STEPS_S[1] or is_round_in_minutes:
        if small_unit := _unit_since_boot(step):
            stamps.unit, stamps.basis = small_unit, "by its size"
        said = f"column {stamps.column.label!r} has no unit, and moves by {step:.4g} a row"
        stamps.warning = f"{said}; taking it as {stamps.unit or 's'}; if that is wrong, give {FLAG}"


def _unit_since_boot(step: float) -> str | None:
    """Return, for a step too long to be seconds, the largest unit in which it is under 95 s."""
    is_slow_logger = step <= 7200 and _is_whole(step / 600)  # whole tens of minutes, up to two hours
    if step <= 950 or is_slow_logger:
        return None
    return "ms" if step < 9.5e4 else "us" if step < 9.5e7 else "ns"


class TimeSurvey:
    def __init__(self, parser: Parser) -> None:
        self._parser, self._given_unit = parser, parser.hints.units.get("time")
        table = parser.table
        is_clean = parser.maker is vendors.CLEAN
        self._candidates = parser.times[: 1 if is_clean else MOST_CLOCKS]
        unnamed = {} if is_clean else aliases.find_columns(table.header, {}, table.other_header_rows)
        chosen = {column.index for column in self._candidates}
        self._references = [c for c in unnamed.get("time", [])[:MOST_CLOCKS] if c.index not in chosen]
        self._days = [index for index, label in enumerate(table.header) if aliases.DATE_LABEL.fits(label)][:1]

    def wanted(self) -> list[int]:
        columns = [*self._candidates, *self._references]
        return sorted({*self._parser.wanted(), *self._days, *(column.index for column in columns)})

    def clocks(self, lines: Sequence[int], cells: Cells) -> list[Stamps]:
        """List the readings of time that these rows bear out, the best first."""
        samples = [self._first_sample(lines, cells)]
        for column in (*self._candidates[1:], *self._references):
            try:
                samples.append(self._sample(column, lines, cells))
            except InputError:
                continue
        own = [sample for sample in samples if sample.stamps.column in self._candidates]
        best = ranked(own)
        if not best and np.isfinite(own[0].values).sum() >= ROWS_TO_ADVANCE:
            raise InputError(f"column {own[0].stamps.column.label!r} never advances; name the time with --time-column")
        best = best or [fallback(own)]
        # Copies, since a sample's values stay in the unit that it had when it was read.
        as_read = [replace(sample, stamps=replace(sample.stamps)) for sample in samples]
        for sample in best:
            if not self._given_unit:
                others = [other for other in as_read if other.stamps.column != sample.stamps.column]
                settle_unit(sample, others, self._parser.maker)
            elif sample.is_bare:
                sample.stamps.unit = self._given_unit
        return [sample.stamps for sample in best]

    def _first_sample(self, lines: Sequence[int], cells: Cells) -> Sample:
        """Read the likeliest column, in the format that is given or that its digits show."""
        column, form = self._candidates[0], self._parser.hints.time_format
        sample = self._sample(column, lines, cells, self._given_unit, form)
        if form and not np.isfinite(sample.values).any():
            said = f"the time {cells[column.index][0]!r:.40} in column {column.label!r} does not fit {form!r}"
            raise InputError(f"{said}; check {time_formats.FLAG}")
        if not sample.is_bare or (forms := time_formats.of_packed(sample.in_order)) is None:
            return sample
        said = f"column {column.label!r} looks like a clock packed into one number, as in hhmmss"
        if len(forms) != 1:
            raise InputError(f"{said}; give {time_formats.FLAG} {' or '.join(forms) or 'with its codes'}, or {FLAG} s")
        sample = self._sample(column, lines, cells, None, forms[0])
        sample.stamps.warning = f"{said}; reading it with {time_formats.FLAG} {forms[0]}; if it counts, give {FLAG}"
        return sample

    def _sample(
        self, column: Column, lines: Sequence[int], cells: Cells, given_unit: str | None = None, form: str | None = None
    ) -> Sample:
        unit = given_unit or (column.unit if column.unit in labels.UNITS["time"] else None)
        has_day = self._days and self._days[0] != column.index and aliases.TIME_OF_DAY_LABEL.fits(column.label)
        stamps = Stamps(column, unit, self._days[0] if has_day else None, form=form)
        readings, _ = stamps.read(lines, cells, self._parser.decimal_mark(cells))
        if stamps.kind == "number" and column.unit and not unit:
            labels.check_unit("time", column.unit)
        return sampled(stamps, readings)
