"""Read parts of an estimator's state after each row of a run, a chunk at a time, so that a long log fits in memory."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from casmhe.graph.expressions import Array


class Tap:
    """Keeps what `digest` makes of these `places` of the state, at every row or at the `rows` that are marked."""

    def __init__(
        self, places: Sequence[int], digest: Callable[[Array], Array] = np.copy, rows: NDArray[np.bool_] | None = None
    ) -> None:
        self.places, self._digest, self._rows = list(places), digest, rows
        self._parts = [digest(np.empty((0, len(places))))]

    def take(self, chunk: slice, trail: Array) -> None:
        self._parts.append(self._digest(trail if self._rows is None else trail[self._rows[chunk]]))

    @property
    def kept(self) -> Array:
        return np.vstack(self._parts)
