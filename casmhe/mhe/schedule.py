"""Schedules: which rows are samples, when the window is solved, and which spacing the signal's variability suggests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Annotated, Protocol, TypeVar

import casadi as ca
import numpy as np

from casmhe.graph.expressions import Array, Flag, Matrix, Scalar, Vector, zeros
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.records import Along, Axes, blank, record
from casmhe.mhe.system import PerOutput, Reading

CANDIDATES = (1, 2, 5, 10, 20, 30, 50, 60)
LAGS = tuple(sorted({*CANDIDATES, *(2 * every for every in CANDIDATES)}))
NEAR_BEST = 0.95  # of the largest variability: the top is flat, and a shorter spacing answers sooner
ALIASED = 0.25  # of the change over one gap: an output that changes less over two has come back to where it was
Memory = TypeVar("Memory")


def delta_y(outputs: Array, gaps: Sequence[int]) -> Array:
    """Evaluate (5): for each row, the sum of |change of output| over a buffer that ends there and has these gaps.

    The gaps are in rows, newest first. The sum is NaN until the buffer is full.
    `outputs` has one entry, or one row of several outputs, per row.
    """
    y = np.asarray(outputs, dtype=float).reshape(len(outputs), -1)
    total, span = np.full(len(y), np.nan), sum(gaps)
    if len(y) > span:
        samples = [y[span - back : len(y) - back] for back in np.cumsum([0, *gaps])]
        total[span:] = sum(np.linalg.norm(samples[i] - samples[i + 1], axis=1) for i in range(len(gaps)))
    return total


def is_aliased(changes: Mapping[int, Scalar], every: int) -> Flag:
    """Tell whether the output repeats after two gaps, so that the buffer sees a periodic load at two phases only.

    `changes` is the mean |change of output| at each lag; that at lag 1 stands for the noise.
    """
    return all_of(every > 1, changes[2 * every] - changes[1] < ALIASED * (changes[every] - changes[1]))


def recommend(changes: Mapping[int, Scalar], candidates: Sequence[int] = CANDIDATES) -> Scalar:
    """Return the smallest spacing that is not aliased and comes near the largest variability."""
    scores = {n: select(is_aliased(changes, n), 0, changes[n]) for n in candidates}
    best = ca.mmax(ca.vcat(list(scores.values())))
    return ca.mmin(ca.vcat([select(score >= NEAR_BEST * best, n, max(LAGS)) for n, score in scores.items()]))


@dataclass(frozen=True)
class Spacing:
    """A run of evenly spaced samples."""

    samples: int
    rows: int  # the most in each one's gap, its own row included; the row that fills a gap is always kept


@record
class Candidate:
    """A row that may become a sample."""

    opens_window: Flag  # if so, it is kept whatever the schedule decides
    rows_waited: Scalar  # since the last sample, this row included
    reading: Reading
    surprise: PerOutput  # the reading less its prediction, in standard deviations of the noise
    worth: Scalar  # the share of a solve that the model asks for; 1 or more, unless rows count as one reading


@record
class Decision:
    keep: Flag
    solve: Flag


class Schedule(Protocol[Memory]):
    """A frozen dataclass of settings. `Memory` is a record, which is set to zeros whenever the window opens."""

    @property
    def spacings(self) -> list[Spacing]:
        """The window's sections, newest first. Each one's `rows` is a multiple of those before."""

    @property
    def share(self) -> float:
        """The part of the window's span that is new at each solve."""

    def blank(self, axes: Axes) -> Memory:
        """Return the memory as zeros, in the shapes that it needs. `axes` names the model's outputs and so on."""

    def tick(self, memory: Memory, row: Candidate) -> tuple[Memory, Decision]:
        """Decide on a row. This is called at every row, inside a kernel."""


@record
class Countdown:
    samples_until_solve: Scalar


@dataclass(frozen=True)
class Sliding:
    """A schedule of gaps in rows, newest first. Samples thin out with age, so each gap is a multiple of the last."""

    gaps: tuple[int, ...]
    solve_every: int = 1  # in samples

    @property
    def spacings(self) -> list[Spacing]:
        gaps = [self.gaps[0]]
        for gap in self.gaps[1:]:
            gaps.append(gaps[-1] * max(1, round(gap / gaps[-1])))
        return [Spacing(len(list(run)), gap) for gap, run in groupby(gaps)]

    @property
    def share(self) -> float:
        return min(1, self.gaps[0] * self.solve_every / sum(each.samples * each.rows for each in self.spacings))

    def blank(self, axes: Axes) -> Countdown:
        return blank(Countdown, axes)

    def tick(self, memory: Countdown, row: Candidate) -> tuple[Countdown, Decision]:
        left = ca.fmin(memory.samples_until_solve, self.solve_every - 1)  # a state may come from `EventTriggered`
        keep = any_of(row.opens_window, row.rows_waited >= self.gaps[0])
        solve = all_of(keep, left <= 0)
        left = select(solve, self.solve_every - 1, select(keep, left - 1, left))
        return Countdown(samples_until_solve=left), Decision(keep=keep, solve=solve)


@dataclass(frozen=True)
class EventTriggered(Sliding):
    """A schedule that keeps every row, but solves only once the rows since the last solve are together worth one.

    A row that surprises is worth more. No row leaves the window without having been in a solve.
    """

    def tick(self, memory: Countdown, row: Candidate) -> tuple[Countdown, Decision]:
        horizon = len(self.gaps)
        left = memory.samples_until_solve - ca.fmax(1, horizon * row.worth)
        solve = not_(left > 0)
        return Countdown(samples_until_solve=select(solve, horizon, left)), Decision(keep=True, solve=solve)


@record
class CycleState:
    gap_index: Scalar


@dataclass(frozen=True)
class Cycling:
    """A schedule that takes the gaps in turn, over and over, and solves at each sample, as the paper's authors do."""

    gaps: tuple[int, ...]

    @property
    def spacings(self) -> list[Spacing]:
        return [Spacing(len(self.gaps), max(self.gaps))]

    @property
    def share(self) -> float:
        return 1 / len(self.gaps)

    def blank(self, axes: Axes) -> CycleState:
        return blank(CycleState, axes)

    def tick(self, memory: CycleState, row: Candidate) -> tuple[CycleState, Decision]:
        index = memory.gap_index
        gap_is_over = any_of(*(all_of(index == i, row.rows_waited >= gap) for i, gap in enumerate(self.gaps)))
        index = select(row.opens_window, 0, select(gap_is_over, ca.fmod(index + 1, len(self.gaps)), index))
        keep = any_of(row.opens_window, gap_is_over)
        return CycleState(gap_index=index), Decision(keep=keep, solve=keep)


@record
class AdaptiveState:
    last_sample: PerOutput
    changes: Vector  # of the output from each sample to the next, newest first, in standard deviations
    squared_surprise: Scalar  # summed since the last sample
    samples_to_refill: Scalar


@dataclass(frozen=True)
class Adaptive:
    """A schedule that samples `every` rows while the model misfits and the output varies (Oliva and Carnevale).

    `misfit` bounds the RMS prediction error since the last sample, and `variability` the mean change between samples,
    both in standard deviations of the noise. After `longest_wait` rows without a sample, the window refills evenly.
    """

    horizon: int
    every: int
    longest_wait: int
    misfit: float
    variability: float

    @property
    def spacings(self) -> list[Spacing]:
        return [Spacing(self.horizon, self.longest_wait)]

    @property
    def share(self) -> float:
        return 1 / self.horizon

    def blank(self, axes: Axes) -> AdaptiveState:
        return blank(AdaptiveState, axes, changes=zeros(self.horizon))

    def tick(self, memory: AdaptiveState, row: Candidate) -> tuple[AdaptiveState, Decision]:
        reading, refill = row.reading, memory.samples_to_refill
        change = select(row.opens_window, 0, ca.norm_2(reading.weight * (reading.y - memory.last_sample)))
        changes = ca.vertcat(change, memory.changes)[: self.horizon]
        squares = memory.squared_surprise + ca.sumsqr(row.surprise) / row.surprise.numel()
        misfits = squares >= self.misfit**2 * row.rows_waited
        varies = ca.sum1(changes) >= self.variability * self.horizon
        overdue = any_of(row.opens_window, row.rows_waited >= self.longest_wait)
        wanted = any_of(refill > 0, all_of(misfits, varies))
        keep = any_of(overdue, all_of(row.rows_waited >= self.every, wanted))
        after = AdaptiveState(
            last_sample=select(all_of(keep, reading.weight > 0), reading.y, memory.last_sample),
            changes=select(keep, changes, memory.changes),
            squared_surprise=select(keep, 0, squares),
            samples_to_refill=select(overdue, self.horizon - 1, select(keep, ca.fmax(refill - 1, 0), refill)),
        )
        return after, Decision(keep=keep, solve=keep)


@record
class AutomaticState:
    past_outputs: Annotated[Matrix, Along("outputs")]  # a column for each row, newest first
    mean_changes: Vector  # of the output, over each of LAGS
    rows_seen: Scalar


@dataclass(frozen=True)
class Automatic:
    """A schedule that spaces samples by the N_Ts that the variability of the rows so far recommends."""

    horizon: int
    recall: int = 3000  # rows over which the variability is averaged

    @property
    def spacings(self) -> list[Spacing]:
        return [Spacing(self.horizon, max(CANDIDATES))]

    @property
    def share(self) -> float:
        return 1 / self.horizon

    def blank(self, axes: Axes) -> AutomaticState:
        past_outputs = zeros(len(axes["outputs"]), max(LAGS))
        return AutomaticState(past_outputs=past_outputs, mean_changes=zeros(len(LAGS)), rows_seen=0)

    def tick(self, memory: AutomaticState, row: Candidate) -> tuple[AutomaticState, Decision]:
        past = memory.past_outputs
        y = select(row.reading.weight > 0, row.reading.y, past[:, 0])
        latest = ca.vcat([ca.norm_2(y - past[:, lag - 1]) for lag in LAGS])
        pairs = memory.rows_seen + 1 - ca.DM(LAGS)
        means = select(pairs > 0, memory.mean_changes + (latest - memory.mean_changes) / pairs, 0)
        every = recommend(dict(zip(LAGS, ca.vertsplit(means), strict=True)))
        keep = any_of(row.opens_window, row.rows_waited >= every)
        seen = ca.fmin(memory.rows_seen + 1, self.recall)
        after = AutomaticState(past_outputs=ca.horzcat(y, past[:, :-1]), mean_changes=means, rows_seen=seen)
        return after, Decision(keep=keep, solve=keep)
