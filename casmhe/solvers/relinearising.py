"""Solve a long chain: take Gauss-Newton steps over all its rows, with a line search, until the cost settles.

Limits and bounds are penalties, so any number of them can become active in one step. They begin soft, and stiffen as
the path settles, until they hold.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from casmhe.graph.expressions import Array
from casmhe.solvers.passes import Passes
from casmhe.solvers.plans import Course, Path, Plans

SHARES = (1, 1 / 2, 1 / 4, 1 / 16, 1 / 64)  # of a step, to try in turn
SHORT = 1 / 16  # so short a step gains little even far from the optimum
ROUND_OFF = 1e-12  # of the cost
LEAST_GAIN = 0.01  # a step that gains less moves no estimate by more than a seventh of its standard deviation
HOLDS = 1e-7  # of a limit's own unit
STIFFENING, MOST_STIFFNESS = 10, 1e7
STIFFENING_GAIN = 0.05  # of the cost: after a full step that gains less, the same limits mostly stay active
USUAL_STEPS, MOST_STEPS = 10, 100
LOST = 25  # times the misfit of the guess or of plain noise: a local optimum that explains nothing, as under chaos


@dataclass(frozen=True)
class _Tolerance:
    gain: float  # of the cost
    overshoot: float  # of a variable's scale; that much past a bound is left to clipping


# A long log always has some row at a kink or a bound, which further steps would only polish.
FINE, COARSE = _Tolerance(gain=2e-5, overshoot=0.002), _Tolerance(gain=3e-3, overshoot=0.2)


@dataclass(frozen=True)
class Smoothed:
    """The arrays have a row for each of the chain's. The first two are NaN if no step could be taken."""

    x: Array
    variance: Array  # which no limit narrows
    usable: NDArray[np.bool_]  # within the limits, on a path that is not lost
    settled: bool


def smoothed(passes: Passes, course: Course, guess: Array, progress: Callable[[int], object]) -> Smoothed:
    """The `guess` need not obey the model. It has no cost, so the first step is always taken."""
    none = np.zeros(len(guess))
    path = Path(z=np.zeros(passes.size), x=guess, noise=0 * guess, cost=np.inf, overshoot=none, breach=none)
    refused, stiffness, settled, guess_misfit = None, 1.0, False, 0.0
    for count in range(1, MOST_STEPS + 1):
        tolerance, was_blocked = FINE if count <= USUAL_STEPS else COARSE, refused is not None
        plans = Plans(passes, course, path, refused or path, stiffness)
        guess_misfit = plans.cost if count == 1 else guess_misfit
        path, refused, share, gain = _stepped(plans, path)
        del plans  # before the next are made, since they are large
        progress(len(guess))
        if not np.isfinite(path.cost):
            return Smoothed(x=np.nan * guess, variance=np.nan * guess, usable=none > 0, settled=False)
        settled = gain < LEAST_GAIN + tolerance.gain * path.cost and (share > SHORT or was_blocked)
        holds = path.breach.max() <= HOLDS and path.overshoot.max() <= tolerance.overshoot
        if settled and (holds or stiffness == MOST_STIFFNESS):
            break
        if not holds and (settled or (share == 1 and gain < STIFFENING_GAIN * path.cost)):
            stiffness = min(STIFFENING * stiffness, MOST_STIFFNESS)
    plans = Plans(passes, course, replace(path, noise=0 * guess), path, stiffness=0)
    is_lost = plans.cost - path.z @ path.z / 2 > LOST * max(guess_misfit, len(guess) / 2)
    return Smoothed(x=path.x, variance=plans.variance(), usable=(path.breach <= HOLDS) & ~is_lost, settled=settled)


def _stepped(plans: Plans, path: Path) -> tuple[Path, Path | None, float, float]:
    """The new path, the last trial that cost too much, the share of the step that was taken, and the gain in cost."""
    cost, refused = plans.cost if np.isfinite(path.cost) else np.inf, None
    for share in SHARES:
        trial = plans.trial(share)
        if trial.cost < cost * (1 + ROUND_OFF) + ROUND_OFF:
            return trial, refused, share, cost - trial.cost
        refused = trial
    return path, refused, 0, 0
