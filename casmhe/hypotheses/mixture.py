"""What a batch of weighted hypotheses says as a whole."""

from math import pi, sqrt
from typing import Generic, TypeVar

import casadi as ca

from casmhe.graph.batching import for_each
from casmhe.graph.expressions import Flag, Scalar
from casmhe.graph.logic import as_number, not_, select
from casmhe.graph.records import record
from casmhe.graph.tracing import kernel
from casmhe.hypotheses.hypothesis import Hypothesis

T = TypeVar("T", "Mixture", "Moments")
EXCLUDED = -1e5  # as the logarithm of a weight: below that of any member


@record
class Moments:
    mean: Scalar
    variance: Scalar
    own_variance: Scalar  # the part of that which each hypothesis has by itself
    spread: Scalar  # about the mean


@record
class Mixture:
    """A sum of Gaussians in one unknown. Each field has a column for each hypothesis."""

    weights: Scalar
    means: Scalar
    variances: Scalar

    def spread_about(self, centre: Scalar) -> Scalar:
        """Return the standard deviation of a Gaussian at `centre` whose mean distance from it is about the same.

        By the variance instead, a remote hypothesis of little weight would widen the band far beyond what covers 95 %.
        """
        distances = ca.sqrt((self.means - centre) ** 2 + 2 / pi * self.variances)
        return sqrt(pi / 2) * ca.dot(self.weights, distances)

    def moments(self) -> Moments:
        mean, own_variance = ca.dot(self.weights, self.means), ca.dot(self.weights, self.variances)
        variance = own_variance + ca.dot(self.weights, (self.means - mean) ** 2)
        return Moments(mean=mean, variance=variance, own_variance=own_variance, spread=self.spread_about(mean))


@record
class Posterior(Generic[T]):
    soc: T
    capacity: T  # the logarithm of a factor on the cell file's
    offset: T
    resistance: T
    shapes: tuple[T, ...]


def moments_of(posterior: Posterior[Mixture]) -> Posterior[Moments]:
    """Take the sums over the hypotheses. Outside a kernel they are loops, which keeps the C short."""
    named = {name: each.moments() for name, each in vars(posterior).items() if name != "shapes"}
    return Posterior(**named, shapes=tuple(each.moments() for each in posterior.shapes))


def chance_of_mismatch(members: Hypothesis) -> Scalar:
    return ca.dot(ca.exp(members.log_weight), as_number(not_(members.premise.fits)))


def posterior_of(members: Hypothesis, fitting: Flag) -> Posterior[Mixture]:
    """Return the posterior, given that the readings are this cell's; or, unless `fitting`, given that they are not."""
    log_weights = select(members.premise.fits == fitting, members.log_weight, EXCLUDED)
    weights = ca.exp(log_weights - ca.logsumexp(log_weights.T))
    mean, variance = members.mean, for_each(kernel(lambda each: each.variance), members)

    def mixture(means: Scalar, variances: Scalar) -> Mixture:
        return Mixture(weights=weights, means=means, variances=variances)

    return Posterior(
        soc=mixture(mean.soc, variance.soc),
        capacity=mixture(-ca.log(mean.inverse_capacity), variance.inverse_capacity / mean.inverse_capacity**2),
        offset=mixture(mean.offset, variance.offset),
        resistance=mixture(mean.resistance, variance.resistance),
        shapes=tuple(map(mixture, mean.shapes, variance.shapes)),
    )
