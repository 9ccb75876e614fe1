"""Solve a chain of any length: take Gauss-Newton steps over all its rows until the path settles.

A long log has trouble at many places at once: a bound that comes and goes, a kink in a curve. One step length for all
would shrink as the log grows. So each row takes its own share of the step, which is halved whenever the row turns back.
The path need not obey the model on the way, since each step closes its defects. Limits are penalties that grow stiff,
so that any number of them can become active in one step.
"""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from casmhe.graph.expressions import Array
from casmhe.graph.scans import Scan
from casmhe.solvers.information import no_information
from casmhe.solvers.passes import Behind, Passes

SETTLED = 0.02  # of a variable's scale: the steps end when none moves further
RESTLESS = 0.5  # of the same: a row that still moves so far is not to be trusted within its band
HOLDS = 1e-7  # of a limit's own unit
STIFFNESS = (1, 10, 100, 1000, 1000)  # in the first steps; beginning soft, they find the active limits sooner
STIFFENING, MOST_STIFFNESS = 10, 1e7  # after those, for as long as a limit is broken
USUAL_STEPS, MOST_STEPS = 16, 60  # the latter while a limit is broken or a row is restless
REGROWTH = 1.3  # of a row's share, so slow that a row which keeps turning comes to rest
NO_DOUBT = 1e-9  # of a variable's size: a scale below this is round-off
KEPT_NUMBERS = 30_000_000  # of plans; later ones are made a second time, so that a long log needs little memory


@dataclass(frozen=True)
class Course:
    """What is given of a chain. The state before its first row is mean + root z, at a cost of |z|^2 / 2."""

    mean: Array
    root: Array
    data: Array  # a packed datum for each row
    guess: Array  # of the state at each row
    guess_std: Array


@dataclass(frozen=True)
class Smoothed:
    """With a row for each of the chain's. Both arrays are NaN if no step could be taken."""

    x: Array
    variance: Array  # which no limit narrows
    settled: NDArray[np.bool_]  # and within the limits


def smoothed(passes: Passes, course: Course, progress: Callable[[int], object]) -> Smoothed:
    path = np.vstack([course.guess[:1], course.guess])  # its first row is the state before the chain's first
    scale = np.fmax(course.guess_std, np.median(course.guess_std, axis=0))
    measurable = scale > NO_DOUBT * np.abs(course.guess) + np.finfo(float).tiny
    per_scale = np.divide(1, scale, where=measurable, out=np.zeros_like(scale))
    share, last_step = np.ones((len(path), 1)), np.zeros_like(path)
    stiffness, settled = 0.0, np.zeros(len(scale), dtype=bool)
    for count in range(1, MOST_STEPS + 1):
        stiffness = STIFFNESS[count - 1] if count <= len(STIFFNESS) else stiffness
        step, breach = _Linearisation(passes, course, scale, path, stiffness).step()
        progress(len(scale))
        if not np.isfinite(step).all():
            if count in (1, MOST_STEPS):
                return Smoothed(np.full_like(scale, np.nan), np.full_like(scale, np.nan), settled)
            share /= 2  # the model has no value where the last step went
            path -= share * last_step
            continue
        if count >= len(STIFFNESS):
            turned = np.einsum("ij,ij,ij,ij->i", step[1:], per_scale, last_step[1:], per_scale)[:, None] < 0
            share[1:] = np.where(turned, share[1:] / 2, np.fmin(REGROWTH * share[1:], 1))
            share[0] = share[1]
            move, holds = share[1:, 0] * np.abs(step[1:] * per_scale).max(axis=1), breach <= HOLDS
            settled, enough = holds & (move < RESTLESS), move.max() < SETTLED or count >= USUAL_STEPS
            if (enough and settled.all()) or count == MOST_STEPS:
                break
            if enough and not holds.all():
                stiffness = min(STIFFENING * stiffness, MOST_STIFFNESS)
        path += share * step
        last_step = step
    return Smoothed(path[1:], _Linearisation(passes, course, scale, path, stiffness=0).variance(), settled)


class _Linearisation:
    """The plans along one path."""

    def __init__(self, passes: Passes, course: Course, scale: Array, path: Array, stiffness: float) -> None:
        self._passes, self._legs = passes, (course.data, scale, path[:-1], path[1:])
        back, n = passes.back, passes.size
        self._chunks: list[tuple[slice, Array, Array | None]] = []
        self._breach = np.empty(len(scale))
        state = back.packed(Behind(known=no_information(n), stiffness=stiffness))
        for rows in reversed(back.chunks(len(scale))):
            after, (state, plans) = state, self._planned(rows, state)
            self._breach[rows] = plans[:, 0]
            self._chunks.append((rows, after, plans if rows.start * plans.shape[1] < KEPT_NUMBERS else None))

        known = back.state.unpack(ca.DM(state)).known
        root = np.array(known.root)
        target = np.array(known.target).ravel() + root @ (path[0] - course.mean)
        turn, triangle = np.linalg.qr(np.vstack([root @ course.root, np.eye(n)]))
        self._first_root = course.root @ np.linalg.inv(triangle)
        self._first_step = course.mean + self._first_root @ turn[:n].T @ target - path[0]

    def step(self) -> tuple[Array, Array]:
        """Also how far each row of the path is past a limit."""
        return np.vstack([self._first_step, self._along(self._passes.forth, self._first_step)]), self._breach

    def variance(self) -> Array:
        spread = self._passes.spread
        return self._along(spread, spread.packed(ca.tril(ca.DM(self._first_root @ self._first_root.T))))

    def _along(self, scan: Scan, state: Array) -> Array:
        found = np.empty((len(self._breach), scan.result.size))
        for rows, after, plans in reversed(self._chunks):
            state, found[rows] = scan.run(state, self._planned(rows, after)[1] if plans is None else plans)
        return found

    def _planned(self, rows: slice, after: Array) -> tuple[Array, Array]:
        state, plans = self._passes.back.run(after, np.hstack([part[rows][::-1] for part in self._legs]))
        return state, plans[::-1]
