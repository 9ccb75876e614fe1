"""The information that a window's readings hold on its first state.

The model is linearised along the window, and a square-root information filter runs back over its readings. That leaves
`root`, whose product root' root is their information: without process noise, the observability Gramian.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from casmhe.estimation.hindsight import Recording
from casmhe.graph.expressions import Array, Indices, Matrix, is_finite, linearised, zeros
from casmhe.graph.logic import all_of, any_entry, any_of, not_, select
from casmhe.graph.records import record
from casmhe.graph.runner import Scan
from casmhe.graph.tracing import kernel
from casmhe.mhe.arrival import ARRIVAL_COSTS
from casmhe.mhe.method import Mhe
from casmhe.mhe.system import Dynamics, Evidence, PerOutput, PerVariable

BATCH_NUMBERS = 10_000_000  # in the Jacobians that are held at once


@record
class _Row:
    evidence: Evidence
    estimate: PerVariable


@record
class _Slopes:
    transition: Matrix  # from the row before
    noise_root: Matrix
    jump_std: PerVariable  # a restart loses what was known, also in a window without process noise
    outputs: Matrix  # in standard deviations of each reading; 0 for one that is missing or masked


class Windows:
    """The windows of one method over one recorded log."""

    def __init__(self, dynamics: Dynamics, method: Mhe, live: Recording) -> None:
        self._dynamics, self._count = dynamics, len(dynamics.variables)
        self._has_noise, self._has_means = ARRIVAL_COSTS[method.arrival].has_process_noise, "mean" in method.filters
        self._estimates, trusted = live.of(lambda row: row.predicted.mean), live.of(lambda r: r.datum.evidence.trusted)
        self._rows = np.hstack([live.of(lambda row: row.datum.evidence), self._estimates])
        self._readings_so_far = np.cumsum(trusted, axis=0)
        like = _Row(evidence=live.layout.like.datum.evidence, estimate=zeros(self._count))
        body = kernel(self._linearised, dynamics.constants)
        self._scan = Scan(body, like.estimate, like, dynamics.constants, compiled=dynamics.compilable)

    def information_roots(self, gaps: Indices, ends: Indices) -> Array:
        """Return a root of the information on the first state, for the window that ends at each of these rows."""
        size = max(1, BATCH_NUMBERS // (int(gaps.sum()) * self._scan.result.size))
        with np.errstate(all="ignore"):  # an unstable model may overflow, which the caller finds
            return np.vstack([self._filtered_back(gaps, ends[i : i + size]) for i in range(0, len(ends), size)])

    def _filtered_back(self, gaps: Indices, ends: Indices) -> Array:
        """Take the readings newest first. As in `Lifting`, the sum of a gap's errors follows `x` in the state."""
        n, outputs, span = self._count, len(self._dynamics.outputs), int(gaps.sum())
        transitions, noise_roots, slopes = self._slopes(ends, span)
        reads_gaps = self._dynamics.keeps_every_reading and not self._has_means
        gap_before = dict(zip((np.cumsum(gaps) - gaps).tolist(), gaps.tolist(), strict=True))  # by its sample's age
        root = np.zeros((len(ends), n + outputs, n + outputs))
        for age in range(span):
            slope = slopes[:, age]
            if age in gap_before or reads_gaps:
                root[:, :, n:] = 0  # the newer gap's sum starts here
                readings = np.zeros((len(ends), 2 * outputs, n + outputs))
                readings[:, :outputs, :n] = slope
                if self._has_means:
                    counts = self._readings_so_far[ends - age - 1] - self._readings_so_far[ends - age - gap_before[age]]
                    readings[:, outputs:, n:] = np.eye(outputs) / np.sqrt(np.fmax(counts, 1))[:, None]
                root = _triangular(np.concatenate([root, readings], axis=1))
            else:
                root[:, :, :n] += root[:, :, n:] @ slope
            root = _through_noise(root, root[:, :, :n] @ noise_roots[:, age])
            root[:, :, :n] = root[:, :, :n] @ transitions[:, age]
        return _triangular(root[:, :, :n])

    def _slopes(self, ends: Indices, span: int) -> tuple[Array, Array, Array]:
        """Return the transitions, the noise's roots and the outputs' slopes, by window and then by age in rows."""
        runs = (self._scan.run(self._estimates[end - span], self._rows[end - span + 1 : end + 1]) for end in ends)
        packed, n = np.array([results[::-1] for _, results in runs]), self._count

        def matrices(field: Callable[[_Slopes], Matrix]) -> Array:
            by_columns = packed[:, :, self._scan.result.positions(field)]
            return by_columns.reshape(len(ends), span, n, -1).swapaxes(2, 3)

        noise_roots = matrices(lambda slopes: slopes.noise_root)
        if (jump_stds := matrices(lambda slopes: slopes.jump_std)).any():
            noise_roots = np.concatenate([noise_roots, jump_stds * np.eye(n)], axis=3)
        return matrices(lambda slopes: slopes.transition), noise_roots, matrices(lambda slopes: slopes.outputs)

    def _linearised(self, before: PerVariable, row: _Row) -> tuple[PerVariable, _Slopes]:
        """Move to the next row, and linearise there.

        Without process noise the path is the model's own, as in the MHE's problem. The scatter of the estimates would
        pass for excitation, and show directions that no reading does.
        """
        dynamics, seen, n = self._dynamics, row.evidence, self._count
        advanced, transition = linearised(lambda x: dynamics.advance(x, seen.interval), before)
        noise_root = dynamics.noise_root(before, seen.interval) if self._has_noise else ca.SX(n, n)
        strays = any_of(ca.sumsqr(noise_root) > 0, seen.interval.doubt_s2 > 0, any_entry(seen.jump_variance > 0))
        x = ca.densify(select(all_of(is_finite(advanced), not_(strays)), dynamics.clipped(advanced), row.estimate))
        std = dynamics.weighing_std(x, seen.u, seen.previous_u, seen.interval.duration_s)

        def weighted(at: PerVariable) -> PerOutput:
            outputs = dynamics.measure(at, seen.u) / ca.sqrt(std**2 + seen.blind_std**2)
            return dynamics.whitened(select(seen.trusted > 0, outputs, 0), seen.trusted > 0)

        return x, _Slopes(
            transition=ca.densify(select(is_finite(advanced), transition, ca.DM.eye(n))),
            noise_root=ca.densify(noise_root),
            jump_std=ca.sqrt(seen.jump_variance),
            outputs=ca.densify(linearised(weighted, x)[1]),
        )


def _through_noise(root: Array, noise_slope: Array) -> Array:
    """Return what is left of the information once an unknown noise of unit variance has explained what it can.

    [      I        0   ]   is rotated into   [ .       .     ]
    [ noise_slope  root ]                     [ 0   new root  ]
    """
    noise_slope = noise_slope[:, :, noise_slope.any(axis=(0, 1))]
    windows, size, noises = noise_slope.shape
    if not noises:
        return root
    top = np.broadcast_to(np.eye(noises, noises + size), (windows, noises, noises + size))
    array = np.concatenate([top, np.concatenate([noise_slope, root], axis=2)], axis=1)
    return _triangular(array)[:, noises:, noises:]


def _triangular(roots: Array) -> Array:
    """Rotate each root into an upper triangle that holds the same information."""
    return np.asarray(np.linalg.qr(roots, mode="r"))
