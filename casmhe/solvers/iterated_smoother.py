"""Solve a problem over a whole log: take Gauss-Newton steps with a line search, until the cost settles.

Constraints and bounds are penalties, so any number of them can become active in one step. They begin soft, and stiffen
as the trajectory settles, until they hold.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from casmhe.graph.expressions import Array
from casmhe.graph.records import Tree
from casmhe.graph.runner import Scan
from casmhe.solvers.ilqr_passes import BackwardState, ForwardState, IlqrPasses
from casmhe.solvers.information_filter import Information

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
class LaterRows:
    """What the rows after a block say of its last state: they cost |root (x - reference) - target|^2 / 2."""

    reference: Array
    root: Array
    target: Array

    @classmethod
    def none(cls, size: int) -> "LaterRows":
        return cls(np.zeros(size), np.zeros((size, size)), np.zeros(size))

    def target_about(self, x: Array) -> Array:
        return np.asarray(self.target - self.root @ (x - self.reference))

    def cost(self, x: Array) -> float:
        return float(np.sum(self.target_about(x) ** 2) / 2)


@dataclass(frozen=True)
class SmootherInput:
    """The prior and the rows of a log. The state before the first row is mean + root z, at a cost of |z|^2 / 2."""

    mean: Array
    root: Array
    data: Array  # a packed datum for each row
    scale: Array  # as a `PathRow` has it, for each row
    later: LaterRows
    unlimited_later: LaterRows  # the same without the limits, which narrow no band


@dataclass(frozen=True)
class Trajectory:
    """A path through the log. All but `z` and `cost` have a row for each of the log's, as a `Trial` has it."""

    z: Array
    x: Array
    noise: Array
    cost: float
    overshoot: Array
    breach: Array


class Policies:
    def __init__(
        self, passes: IlqrPasses, given: SmootherInput, path: Trajectory, refused: Trajectory, stiffness: float
    ) -> None:
        backward, n = passes.backward, passes.size
        self._passes, self._given, self._z = passes, given, path.z
        first = given.mean + given.root @ path.z
        parts = given.data, given.scale, np.vstack([first, path.x[:-1]]), refused.x, path.x, path.noise
        self._policies: list[tuple[slice, Array]] = []  # by chunk
        later = given.later if stiffness else given.unlimited_later
        self.cost = float(path.z @ path.z / 2) + later.cost(path.x[-1])  # of the path, by the weights along it
        known = Information(root=ca.tril(ca.DM(later.root)), target=ca.DM(later.target_about(path.x[-1])))
        state = backward.state.pack_numbers(BackwardState(known=known, stiffness=stiffness))
        for rows in reversed(backward.chunks(len(path.x))):
            state, policies = backward.run(state, np.hstack([part[rows][::-1] for part in parts]))
            self.cost += policies[:, 0].sum()
            self._policies.insert(0, (rows, np.ascontiguousarray(policies[::-1])))

        known = backward.state.unpack(ca.DM(state)).known
        self.for_earlier = LaterRows(first, np.array(known.root), np.array(known.target).ravel())
        root, target = self.for_earlier.root, self.for_earlier.target_about(given.mean)
        turn, triangle = np.linalg.qr(np.vstack([root @ given.root, np.eye(n)]))
        inverse = np.linalg.inv(triangle)
        self._best_z, self._first_root = inverse @ turn[:n].T @ target, given.root @ inverse

    def trial(self, share: float) -> Trajectory:
        """Return the path after this share of the full step."""
        forward, z = self._passes.forward, self._z + share * (self._best_z - self._z)
        first = ForwardState(x=ca.DM(self._given.mean + self._given.root @ z), share=share)
        trials = self._along(forward, forward.state.pack_numbers(first))
        (costs, overshoot, breach), (x, noise) = trials[:, :3].T, np.hsplit(trials[:, 3:], 2)
        cost = z @ z / 2 + costs.sum() + self._given.later.cost(x[-1])
        return Trajectory(z=z, x=x, noise=noise, cost=cost, overshoot=overshoot, breach=breach)

    def variance(self) -> Array:
        covariance = self._passes.covariance
        return self._along(
            covariance, covariance.state.pack_numbers(ca.tril(ca.DM(self._first_root @ self._first_root.T)))
        )

    def _along(self, scan: Scan[Tree, Tree], state: Array) -> Array:
        found = np.empty((len(self._given.data), scan.result.size))
        for rows, policies in self._policies:
            state, found[rows] = scan.run(state, policies)
        return found


@dataclass(frozen=True)
class _Tolerance:
    gain: float  # of the cost
    overshoot: float  # of a variable's scale; that much past a bound is left to clipping


# A long log always has some row at a kink or a bound, which further steps would only polish.
FINE, COARSE = _Tolerance(gain=2e-5, overshoot=0.002), _Tolerance(gain=3e-3, overshoot=0.2)


@dataclass(frozen=True)
class Smoothed:
    """The solution, with a row for each of the log's. `x` and `variance` are NaN if no step could be taken."""

    x: Array
    variance: Array  # of the variables, and then of the derived quantities; no limit narrows it
    usable: NDArray[np.bool_]  # within the limits, on a path that is not lost
    settled: bool
    # This block and all after it, for the block before.
    later: LaterRows
    unlimited_later: LaterRows


def smoothed(passes: IlqrPasses, given: SmootherInput, guess: Array, progress: Callable[[int], object]) -> Smoothed:
    """Smooth a log. The `guess` need not obey the model: it has no cost, so the first step is always taken."""
    none, nothing = np.zeros(len(guess)), LaterRows.none(passes.size)
    path = Trajectory(z=np.zeros(passes.size), x=guess, noise=0 * guess, cost=np.inf, overshoot=none, breach=none)
    refused, stiffness, settled, guess_misfit = None, 1.0, False, 0.0
    for count in range(1, MOST_STEPS + 1):
        tolerance, was_blocked = FINE if count <= USUAL_STEPS else COARSE, refused is not None
        policies = Policies(passes, given, path, refused or path, stiffness)
        guess_misfit = policies.cost if count == 1 else guess_misfit
        path, refused, share, gain = _stepped(policies, path)
        later = policies.for_earlier
        del policies  # before the next are made, since they are large
        progress(len(guess))
        if not np.isfinite(path.cost):
            variance = np.full((len(guess), passes.covariance.result.size), np.nan)
            return Smoothed(np.nan * guess, variance, none > 0, settled=False, later=nothing, unlimited_later=nothing)
        settled = gain < LEAST_GAIN + tolerance.gain * path.cost and (share > SHORT or was_blocked)
        holds = path.breach.max() <= HOLDS and path.overshoot.max() <= tolerance.overshoot
        if settled and (holds or stiffness == MOST_STIFFNESS):
            break
        if not holds and (settled or (share == 1 and gain < STIFFENING_GAIN * path.cost)):
            stiffness = min(STIFFENING * stiffness, MOST_STIFFNESS)
    policies = Policies(passes, given, replace(path, noise=0 * guess), path, stiffness=0)
    is_lost = policies.cost - path.z @ path.z / 2 > LOST * max(guess_misfit, len(guess) / 2)
    return Smoothed(
        x=path.x,
        variance=policies.variance(),
        usable=(path.breach <= HOLDS) & ~is_lost,
        settled=settled,
        later=nothing if is_lost else later,
        unlimited_later=nothing if is_lost else policies.for_earlier,
    )


def _stepped(policies: Policies, path: Trajectory) -> tuple[Trajectory, Trajectory | None, float, float]:
    """Return the new path, the last trial that cost too much, the share of the step taken, and the gain in cost."""
    cost, refused = policies.cost if np.isfinite(path.cost) else np.inf, None
    for share in SHARES:
        trial = policies.trial(share)
        if trial.cost < cost * (1 + ROUND_OFF) + ROUND_OFF:
            return trial, refused, share, cost - trial.cost
        refused = trial
    return path, refused, 0, 0
