"""The plans along one path of a long chain, and the paths and the variances that follow from them."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casmhe.graph.expressions import Array
from casmhe.graph.scans import Scan
from casmhe.solvers.information import no_information
from casmhe.solvers.passes import Ahead, Behind, Passes

KEPT_NUMBERS = 30_000_000  # of plans; later ones are made anew for each pass, so that a long log needs little memory


@dataclass(frozen=True)
class Course:
    """What is given of a chain. The state before its first row is mean + root z, at a cost of |z|^2 / 2."""

    mean: Array
    root: Array
    data: Array  # a packed datum for each row
    scale: Array  # as a `Leg` has it, for each row


@dataclass(frozen=True)
class Path:
    """But for `z` and `cost`, with a row for each of the chain's, as a `Trial` has it."""

    z: Array
    x: Array
    noise: Array
    cost: float
    overshoot: Array
    breach: Array


class Plans:
    def __init__(self, passes: Passes, course: Course, path: Path, refused: Path, stiffness: float) -> None:
        back, n = passes.back, passes.size
        self._passes, self._course, self._z = passes, course, path.z
        first = course.mean + course.root @ path.z
        self._legs = course.data, course.scale, np.vstack([first, path.x[:-1]]), refused.x, path.x, path.noise
        self._chunks: list[tuple[slice, Array, Array | None]] = []  # its rows, the state after them, and their plans
        self.cost = float(path.z @ path.z / 2)  # of the path, by the weights along it
        state = back.packed(Behind(known=no_information(n), stiffness=stiffness))
        for rows in reversed(back.chunks(len(path.x))):
            after, (state, plans) = state, self._planned(rows, state)
            self.cost += plans[:, 0].sum()
            self._chunks.append((rows, after, plans if rows.start * plans.shape[1] < KEPT_NUMBERS else None))

        known = back.state.unpack(ca.DM(state)).known
        root = np.array(known.root)
        target = np.array(known.target).ravel() + root @ (first - course.mean)
        turn, triangle = np.linalg.qr(np.vstack([root @ course.root, np.eye(n)]))
        inverse = np.linalg.inv(triangle)
        self._best_z, self._first_root = inverse @ turn[:n].T @ target, course.root @ inverse

    def trial(self, share: float) -> Path:
        """After this share of the full step."""
        forth, z = self._passes.forth, self._z + share * (self._best_z - self._z)
        first = Ahead(x=ca.DM(self._course.mean + self._course.root @ z), share=share)
        trials = self._along(forth, forth.packed(first))
        (costs, overshoot, breach), (x, noise) = trials[:, :3].T, np.hsplit(trials[:, 3:], 2)
        return Path(z=z, x=x, noise=noise, cost=z @ z / 2 + costs.sum(), overshoot=overshoot, breach=breach)

    def variance(self) -> Array:
        spread = self._passes.spread
        return self._along(spread, spread.packed(ca.tril(ca.DM(self._first_root @ self._first_root.T))))

    def _along(self, scan: Scan, state: Array) -> Array:
        found = np.empty((len(self._course.data), scan.result.size))
        for rows, after, plans in reversed(self._chunks):
            state, found[rows] = scan.run(state, self._planned(rows, after)[1] if plans is None else plans)
        return found

    def _planned(self, rows: slice, after: Array) -> tuple[Array, Array]:
        state, plans = self._passes.back.run(after, np.hstack([part[rows][::-1] for part in self._legs]))
        return state, np.ascontiguousarray(plans[::-1])
