"""The paper's signal variability, and the spacing that it recommends."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from casmhe.graph.expressions import Array, Flag, Scalar
from casmhe.graph.logic import all_of, select

CANDIDATES = (1, 2, 5, 10, 20, 30, 50, 60)
LAGS = tuple(sorted({*CANDIDATES, *(2 * every for every in CANDIDATES)}))
NEAR_BEST = 0.95  # of the largest variability: the top is flat, and a shorter spacing answers sooner
ALIASED = 0.25  # of the change over one gap: an output that changes less over two has come back to where it was


def delta_y(outputs: Any, gaps: Sequence[int]) -> Array:
    """Equation (5): for each row, the sum of |change of output| over a buffer that ends there and has these gaps.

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
    """Whether the output repeats after two gaps, so that the buffer sees a periodic load at two phases at most.

    `changes` is the mean |change of output| at each lag; that at lag 1 stands for the noise.
    """
    return all_of(every > 1, changes[2 * every] - changes[1] < ALIASED * (changes[every] - changes[1]))


def recommend(changes: Mapping[int, Scalar], candidates: Sequence[int] = CANDIDATES) -> Any:
    """The smallest spacing that is not aliased and comes near the largest variability."""
    scores = {n: select(is_aliased(changes, n), 0, changes[n]) for n in candidates}
    best = ca.mmax(ca.vcat(list(scores.values())))
    return ca.mmin(ca.vcat([select(score >= NEAR_BEST * best, n, max(LAGS)) for n, score in scores.items()]))
