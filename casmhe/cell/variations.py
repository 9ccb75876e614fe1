"""The few ways in which a cell may differ from its file, which an estimator learns as it runs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from casmhe.cell.curves import Curve, clip_soc
from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Scalar
from casmhe.graph.tracing import Constants

KNEE_SOC = 0.15  # over which `Variation.knee` fades
MOST_WEIGHT = 3.0  # standard deviations
LARGEST = 10  # of a logarithm


@dataclass(frozen=True, kw_only=True)
class Variation:
    """One standard deviation in one direction. A cell is its file plus each variation times an unknown weight."""

    ocv_v: Curve | None = None  # is added to the OCV
    # Logarithms of factors.
    r0: float = 0.0
    pairs: tuple[float, ...] = ()  # one for each pair, or none
    knee: float = 0.0  # on every pair at empty
    hysteresis: float = 0.0  # on its half-width

    def __post_init__(self) -> None:
        if not np.all(np.abs([self.r0, *self.pairs, self.knee, self.hysteresis]) < LARGEST):
            raise InputError(f"a variation's numbers are logarithms of factors, and must lie within {LARGEST}")

    def resistance(self, index: int) -> float:
        """Return the logarithm for R0, at index 0, or for the pair of that number."""
        return (self.r0, *self.pairs)[index] if index <= len(self.pairs) else 0.0


class Variations:
    """What the variations do to a circuit, on symbols. Without weights, as in the paper's model, they do nothing."""

    def __init__(self, variations: Sequence[Variation], constants: Constants) -> None:
        def symbols(sizes: Iterable[float]) -> list[Scalar]:
            return [size and constants.add(size) for size in sizes]  # a 0 stays, so that it costs nothing

        self._ocvs_v = [each.ocv_v and each.ocv_v.symbolic(constants) for each in variations]
        self.has_shape = [bool(each.ocv_v) for each in variations]
        self._resistances = [symbols(each.resistance(index) for each in variations) for index in range(4)]
        self._knees = symbols(each.knee for each in variations)
        self._hystereses = symbols(each.hysteresis for each in variations)

    def ocv_v(self, weights: Sequence[Scalar], soc: Scalar) -> Scalar:
        return _weighted(weights, [curve(clip_soc(soc)) if curve else 0 for curve in self._ocvs_v])

    def ocv_shapes_v(self, soc: Scalar) -> list[Scalar]:
        """Return what each variation with a shape adds to the OCV, at a weight of 1."""
        return [curve(clip_soc(soc)) for curve in self._ocvs_v if curve]

    def resistance_factor(self, weights: Sequence[Scalar], index: int) -> Scalar:
        return ca.exp(_weighted(weights, self._resistances[index]))

    def knee_factor(self, weights: Sequence[Scalar], soc: Scalar) -> Scalar:
        return ca.exp(_weighted(weights, self._knees) * ca.exp(-clip_soc(soc) / KNEE_SOC))

    def hysteresis_factor(self, weights: Sequence[Scalar]) -> Scalar:
        return ca.exp(_weighted(weights, self._hystereses))


def limited(variable: Scalar) -> Scalar:
    """Return the weight that an estimator's variable stands for. Far out, a blend of makes is no battery's OCV."""
    return MOST_WEIGHT * ca.tanh(variable / MOST_WEIGHT)


def _weighted(weights: Sequence[Scalar], sizes: Sequence[Scalar]) -> Scalar:
    return sum(weight * size for weight, size in zip(weights, sizes, strict=False))


def principal_directions(root: Array, weights: Array) -> tuple[Array, Array]:
    """Split the covariance root @ root.T into rows of one standard deviation each, and give their weighted sizes.

    The largest comes first. Each has its largest entry positive, so that every machine finds the same.
    """
    axes, sizes, _ = np.linalg.svd(root * weights[:, None], full_matrices=False)
    signs = np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(sizes))])
    return (axes * signs * sizes / weights[:, None]).T, sizes
