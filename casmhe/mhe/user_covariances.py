"""Check a covariance of a user's `Model`, and split it into standard deviations and a correlation."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from casmhe.errors import InputError
from casmhe.graph.expressions import Array

Covariance: TypeAlias = ArrayLike | Mapping[str | tuple[str, ...], ArrayLike]
ROUND_OFF = 1e-8  # of a correlation


def stds_and_correlation(
    part: str, given: Covariance | None, order: list[str], vectors: Mapping[str, Sequence[str]]
) -> tuple[dict[str, float], Array]:
    """Return the std of each entry that the model's `part` covers, and the correlation of all those in `order`."""
    stds: dict[str, float] = {}
    correlation = np.eye(len(order))
    blocks = {} if given is None else given if isinstance(given, Mapping) else {tuple(order): given}
    for key, matrix in blocks.items():
        names = [entry for name in (key if isinstance(key, tuple) else [key]) for entry in vectors.get(name, [name])]
        for name in names:
            if name not in order or name in stds or names.count(name) > 1:
                raise InputError(f"{part} names {name!r} twice, or it is none of {', '.join(order)}")
        places = [order.index(name) for name in names]
        std, correlation[np.ix_(places, places)] = _split(f"{part} of {', '.join(names)}", matrix, len(names))
        stds |= dict(zip(names, std.tolist(), strict=True))
    return stds, correlation


def joined(stds: Mapping[str, float], correlation: Array) -> Covariance | None:
    """Return the covariance of those entries that have a correlation with any other, if there are some."""
    std = np.array(list(stds.values()))
    covariance = correlation * np.outer(std, std)
    places = np.flatnonzero(np.count_nonzero(covariance, axis=1) > 1)
    return {tuple(list(stds)[i] for i in places): covariance[np.ix_(places, places)].tolist()} if places.size else None


def _split(what: str, given: ArrayLike, size: int) -> tuple[Array, Array]:
    try:
        matrix = np.array(given, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise InputError(f"the {what} must be a matrix of {size} by {size} finite numbers")
    std = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(std > 0, std, 1)
    correlation = matrix / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max() > ROUND_OFF or np.linalg.eigvalsh(correlation)[0] < -ROUND_OFF:
        raise InputError(f"the {what} is no covariance; it must be symmetric, with no negative eigenvalue")
    np.fill_diagonal(correlation, 1)
    return std, correlation
