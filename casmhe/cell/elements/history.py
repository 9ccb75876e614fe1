"""What an element's regressor is given: a whole log, as NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from casmhe.cell.elements.view import arrhenius
from casmhe.graph.expressions import Array, Indices

Shapes: TypeAlias = Callable[[Array], Array]  # takes SOCs, and gives a column for each shape that a curve is a sum of


@dataclass(frozen=True, kw_only=True, eq=False)
class History:
    """A log whose SOC and temperature are known at every row."""

    dt_s: Array
    soc: Array
    current_a: Array
    flowed_a: Array  # the mean current over each step
    temperature_c: Array
    reference_c: float
    kept: Indices  # the rows at which the voltage is wanted
    _shapes_by_row: dict[Shapes, Array] = field(default_factory=dict, init=False, repr=False)

    def arrhenius(self, activation_k: float) -> Array:
        return arrhenius(activation_k, self.temperature_c, self.reference_c)

    def lagged(self, tau_s: float, drive: Array, shapes: Shapes) -> Array:
        """Return a first-order lag of `drive` times each shape, at the kept rows. Those between are summed at once."""
        from scipy import sparse  # only now, since an estimator has no use for it

        if shapes not in self._shapes_by_row:
            self._shapes_by_row[shapes] = shapes(self.soc)
        count, edges = self.kept[-1] + 1, np.r_[0, self.kept + 1]
        dt_s = self.dt_s[:count]
        rise = (1 - np.exp(-dt_s / tau_s)) * drive[:count] * np.exp(-self._age_s / tau_s)
        before = np.maximum(np.arange(count) - 1, 0)  # a step takes the SOC at its start
        sums = sparse.csr_array((rise, before, edges), shape=(len(self.kept), len(self.soc)))
        return solve_recurrence(np.exp(-np.add.reduceat(dt_s, edges[:-1]) / tau_s), sums @ self._shapes_by_row[shapes])

    @cached_property
    def _age_s(self) -> Array:
        """The age of each row at the next kept one, up to the last of those."""
        time_s = np.cumsum(self.dt_s[: self.kept[-1] + 1])
        return np.asarray(np.repeat(time_s[self.kept], np.diff(self.kept, prepend=-1)) - time_s)


def solve_recurrence(a: Array, b: Array) -> Array:
    """Solve x[k] = a[k] x[k - 1] + b[k] for each column of b, as a bidiagonal system."""
    from scipy.linalg import lapack

    bands = np.vstack([np.ones_like(a), -np.roll(a, -1)])
    return np.asarray(lapack.dtbtrs(bands, b.reshape(len(a), -1), uplo="L", diag="U")[0])
