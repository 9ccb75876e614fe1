"""Which rows the window keeps as samples, and when it is solved.

A schedule's `tick` sees each row: `v.waited` rows since the last sample, the `record`, its whitened `surprise`,
whether it is the `first` of a run, and the schedule's own `memory`. It says if the row is to be kept.
"""

from dataclasses import dataclass
from itertools import groupby
from typing import Protocol

import casadi as ca

from casmhe.graph.tracing import Expr, Layout, Values
from casmhe.mhe.variability import CANDIDATES, LAGS, recommend


class Schedule(Protocol):
    @property
    def sections(self) -> list[tuple[int, int]]:
        """Runs of evenly spaced samples, newest first: how many samples, and the most rows in each one's gap."""

    @property
    def share(self) -> float:
        """The part of the window's span that is new at each solve."""

    def memory(self, outputs: int) -> Layout: ...

    def tick(self, memory: Values, v: Values) -> tuple[Values, Expr, Expr]:
        """The new memory, whether to keep this row, and whether to solve."""


@dataclass(frozen=True)
class Sliding:
    """Gaps in rows, newest first. A sample thins out as it ages, so each gap is a multiple of the one before."""

    gaps: tuple[int, ...]
    solve_every: int = 1  # in kept rows

    @property
    def sections(self) -> list[tuple[int, int]]:
        gaps = [self.gaps[0]]
        for gap in self.gaps[1:]:
            gaps.append(gaps[-1] * max(1, round(gap / gaps[-1])))
        return [(len(list(run)), gap) for gap, run in groupby(gaps)]

    @property
    def share(self) -> float:
        return min(1, self.gaps[0] * self.solve_every / sum(count * gap for count, gap in self.sections))

    def memory(self, outputs: int) -> Layout:
        return Layout(until_solve=1)

    def tick(self, memory: Values, v: Values) -> tuple[Values, Expr, Expr]:
        keep = ca.logic_or(v.first, v.waited >= self.gaps[0])
        solve = keep * (memory.until_solve == 0)
        return Values(until_solve=memory.until_solve - keep + solve * self.solve_every), keep, solve


@dataclass(frozen=True)
class Cycling:
    """Takes the gaps in turn, over and over, and solves at each sample, as the paper's authors do."""

    gaps: tuple[int, ...]

    @property
    def sections(self) -> list[tuple[int, int]]:
        return [(len(self.gaps), max(self.gaps))]

    @property
    def share(self) -> float:
        return 1 / len(self.gaps)

    def memory(self, outputs: int) -> Layout:
        return Layout(turn=1)

    def tick(self, memory: Values, v: Values) -> tuple[Values, Expr, Expr]:
        over = v.waited >= sum(gap * (memory.turn == i) for i, gap in enumerate(self.gaps))
        turn = ca.if_else(v.first, 0, ca.fmod(memory.turn + over, len(self.gaps)))
        keep = ca.logic_or(v.first, over)
        return Values(turn=turn), keep, keep


@dataclass(frozen=True)
class Adaptive:
    """Keeps a row once `every` rows have passed, the model misfits and the output varies (Oliva and Carnevale).

    `misfit` bounds the RMS prediction error since the last sample, and `variability` the mean change between samples,
    both in standard deviations of the noise. After `longest_wait` rows without a sample, the window refills evenly.
    """

    horizon: int
    every: int
    longest_wait: int
    misfit: float
    variability: float

    @property
    def sections(self) -> list[tuple[int, int]]:
        return [(self.horizon, self.longest_wait)]

    @property
    def share(self) -> float:
        return 1 / self.horizon

    def memory(self, outputs: int) -> Layout:
        return Layout(last=outputs, changes=self.horizon, squares=1, refill=1)

    def tick(self, memory: Values, v: Values) -> tuple[Values, Expr, Expr]:
        change = ca.if_else(v.first, 0, ca.norm_2(v.record.weight * (v.record.y - memory.last)))
        changes = ca.vertcat(change, memory.changes)[: self.horizon]
        squares = memory.squares + ca.sumsqr(v.surprise) / v.surprise.numel()
        worthwhile = (squares >= self.misfit**2 * v.waited) * (ca.sum1(changes) >= self.variability * self.horizon)
        overdue = ca.logic_or(v.first, v.waited >= self.longest_wait)
        keep = ca.logic_or(overdue, (v.waited >= self.every) * ca.logic_or(memory.refill > 0, worthwhile))
        after = Values(
            last=ca.if_else(keep * (v.record.weight > 0), v.record.y, memory.last),
            changes=ca.if_else(keep, changes, memory.changes),
            squares=(1 - keep) * squares,
            refill=ca.if_else(overdue, self.horizon - 1, ca.fmax(memory.refill - keep, 0)),
        )
        return after, keep, keep


@dataclass(frozen=True)
class Automatic:
    """Spaces samples by the N_Ts that the variability of the rows so far recommends."""

    horizon: int
    recall: int = 3000  # rows over which the variability is averaged

    @property
    def sections(self) -> list[tuple[int, int]]:
        return [(self.horizon, max(CANDIDATES))]

    @property
    def share(self) -> float:
        return 1 / self.horizon

    def memory(self, outputs: int) -> Layout:
        return Layout(past=ca.Sparsity.dense(outputs, max(LAGS)), changes=len(LAGS), seen=1)

    def tick(self, memory: Values, v: Values) -> tuple[Values, Expr, Expr]:
        y, seen = ca.if_else(v.record.weight > 0, v.record.y, memory.past[:, 0]), memory.seen
        latest = ca.vcat([ca.norm_2(y - memory.past[:, lag - 1]) for lag in LAGS])
        pairs = seen + 1 - ca.DM(LAGS)
        changes = ca.if_else(pairs > 0, memory.changes + (latest - memory.changes) / pairs, 0)
        keep = ca.logic_or(v.first, v.waited >= recommend(dict(zip(LAGS, ca.vertsplit(changes), strict=True))))
        past = ca.horzcat(y, memory.past[:, :-1])
        return Values(past=past, changes=changes, seen=ca.fmin(seen + 1, self.recall)), keep, keep
