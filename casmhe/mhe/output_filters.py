"""Filters over the output errors, whose results enter the cost as well."""

from collections.abc import Sequence
from typing import TypeAlias

import casadi as ca
import numpy as np

from casmhe.graph.expressions import Vector, stacked

Coefficients: TypeAlias = tuple[Sequence[float], Sequence[float]]
FILTERS: dict[str, Coefficients] = {"lowpass": ((1.0,), (1.0, -0.8)), "difference": ((1.0, -1.0), (1.0,))}
GAIN_FREQUENCIES = 4096  # over which a filter's gain for white noise is averaged


class FilterBank:
    """Linear filters over the errors at successive samples, each scaled so that white noise keeps its size.

    Filtering the error is the same as passing the measured and the predicted output through one filter.
    """

    def __init__(self, filters: Sequence[str | Coefficients], outputs: int) -> None:
        self._outputs = outputs
        self._filters = [_normalised(*(FILTERS[f] if isinstance(f, str) else f)) for f in filters if f != "mean"]
        self.size = outputs * sum(len(b) - 1 for b, _ in self._filters)

    def apply(self, memory: Vector, errors: Vector) -> tuple[Vector, Vector]:
        """Return the new memory and the filtered errors (transposed direct form II). The outputs' errors lead."""
        error = errors[: self._outputs]
        cells = ca.vertsplit(memory, self._outputs) if self.size else []
        after, filtered = [], []
        for b, a in self._filters:
            own, cells = [*cells[: len(b) - 1], 0], cells[len(b) - 1 :]
            filtered.append(b[0] * error + own[0])
            after += [b[i] * error - a[i] * filtered[-1] + own[i] for i in range(1, len(b))]
        return stacked(*after), stacked(*filtered)


def _normalised(numerator: Sequence[float], denominator: Sequence[float]) -> tuple[list[float], list[float]]:
    order = max(len(numerator), len(denominator))
    b, a = (np.pad(np.divide(c, denominator[0]), (0, order - len(c))) for c in (numerator, denominator))
    gain = np.sqrt(np.mean(np.abs(np.fft.fft(b, GAIN_FREQUENCIES) / np.fft.fft(a, GAIN_FREQUENCIES)) ** 2))
    return (b / gain).tolist(), a.tolist()
