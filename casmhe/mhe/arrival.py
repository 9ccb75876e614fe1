"""The arrival cost, which stands for all the samples that have left the window:

    |z|^2 / 2      where the window starts at  mean + root z

That is the paper's W2 |xi - xi0| + W3 |Theta - Theta0|, squared, with the inverse of `root` as the weights.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Generic, TypeVar

import casadi as ca

from casmhe.errors import CasmheWarning
from casmhe.graph.expressions import Flag, LowerTriangle, Matrix, Scalar, Vector, clip, is_finite, linearised, zeros
from casmhe.graph.linalg import (
    cholesky,
    compensated_sum,
    covariance_of,
    is_diagonal,
    noisy_root,
    solve_lower,
    triangular_root,
    widened_root,
)
from casmhe.graph.logic import select
from casmhe.graph.records import Along, blank, record, shaped_like, zeros_like
from casmhe.graph.settings import traced_for
from casmhe.graph.tracing import kernel, matrix_code
from casmhe.mhe.lifting import Lifting, Slot
from casmhe.mhe.regression import regressed
from casmhe.mhe.system import Belief, FirstGuess, Interval, Observation, PerVariable
from casmhe.solvers.penalties import huber_loss

WIDEST_FIT = 100  # in stds of a reading's noise; a line through all of a vague prior would fit nowhere
FLOOR = 1e-7  # of the first guess's standard deviation: noise added at each row, so that the root stays invertible


@record
class Prior:
    """The prior on the window's first state, from the samples that have left it."""

    mean: PerVariable
    root: Annotated[LowerTriangle, Along("variables")]  # of the covariance
    warm_start: PerVariable  # the latest estimate of that state, from the window too; the next solve starts there


T = TypeVar("T")
P = TypeVar("P", bound=Prior)


@dataclass(frozen=True, kw_only=True)
class Tuning:
    horizon: int = 1
    share: float = 1.0  # the part of the window that is new at each solve
    weight: float = 1.0  # the option arrival_weight
    huber: float | None = None


class ArrivalCost(ABC, Generic[P]):
    """The keeper of a `Prior`, or of a record derived from it. Its methods are called from a graph.

    So arithmetic on the prior can be written as it is, but code that uses the model's constants goes in a `kernel`.
    """

    has_process_noise = False  # whether the window allows for process noise; the prior's own is up to `absorb`
    has_weight = False  # whether it heeds `tuning.weight`

    def __init__(self, lifting: Lifting, first_guess: FirstGuess, tuning: Tuning) -> None:
        self.lifting, self.first_guess, self.tuning = lifting, first_guess, tuning
        self.dynamics = lifting.dynamics

    @abstractmethod
    def opened(self, belief: Belief, seed: PerVariable) -> P:
        """Return the prior of an empty window. Its root's sparsity holds for good; see `as_triangle`."""

    @abstractmethod
    def absorb(self, prior: P, node: Vector) -> P:
        """Return the prior one sample later, as `node` leaves the window."""

    def at_first_row(self, observation: Observation) -> P:
        """Return the prior that is `opened`, with the prediction's correlation if its root has room for that."""
        prior = self.opened(observation.predicted, observation.seed)
        if not self.dynamics.keeps_correlations or is_diagonal(prior.root):
            return prior
        return replace(prior, root=self.linear_algebra(_correlated)(prior.root, observation.correlation))

    def linear_algebra(self, body: Callable[..., T]) -> Callable[..., T]:
        return matrix_code(body, loops=self.dynamics.is_large)

    def blank(self) -> P:
        nothing = blank(Belief, self.dynamics.axes)
        return zeros_like(self.opened(nothing, nothing.mean))

    def noted(self, prior: P, interval: Interval) -> P:
        """Update the prior at every row."""
        return prior

    def posed(self, prior: P) -> P:
        """Update the prior before every solve."""
        return prior

    def information(self, prior: P, hessian: LowerTriangle) -> LowerTriangle:
        """Return the Hessian from which the error bar comes, in a window without process noise."""
        return hessian


def _correlated(root: LowerTriangle, correlation: LowerTriangle) -> LowerTriangle:
    """Give the variables of a diagonal root this correlation."""
    return as_triangle(root @ cholesky(covariance_of(ca.DM.ones(root.size1()), correlation)))


@record
class FixedPrior(Prior):
    has_absorbed: Flag  # until a sample has left, the prior is the first guess
    doubt_s2: Scalar  # the intervals' doubt, summed; it fades as the window is renewed


class Fixed(ArrivalCost[FixedPrior]):
    """The paper's arrival cost: a fixed weight on the previous estimate.

    A sample is used by 1 / `share` solves, so the weight is that many times the one of a settled estimate.
    """

    has_weight = True

    def __init__(self, lifting: Lifting, first_guess: FirstGuess, tuning: Tuning) -> None:
        super().__init__(lifting, first_guess, tuning)
        n = lifting.variable_count - self.dynamics.fading_states
        if tuning.horizon < 2 * n + 1:
            cause = f"a horizon of {tuning.horizon} is below 2n + 1 = {2 * n + 1}"
            cause += f", which the paper asks for {n} unknowns"
            warnings.warn(f"{cause}; lengthen it, or free fewer variables", CasmheWarning, stacklevel=2)

    def opened(self, belief: Belief, seed: PerVariable) -> FixedPrior:
        root = ca.diag(ca.sqrt(belief.variance))
        root = root if self.first_guess.correlation is None else as_triangle(root)
        return FixedPrior(mean=belief.mean, root=root, warm_start=seed, has_absorbed=False, doubt_s2=0)

    def absorb(self, prior: FixedPrior, node: Vector) -> FixedPrior:
        return replace(prior, warm_start=self.lifting.across(prior.warm_start, node), has_absorbed=True)

    def noted(self, prior: FixedPrior, interval: Interval) -> FixedPrior:
        return replace(prior, doubt_s2=prior.doubt_s2 + interval.doubt_s2)

    def posed(self, prior: FixedPrior) -> FixedPrior:
        return kernel(self._centred, self.dynamics.constants)(prior)

    def information(self, prior: FixedPrior, hessian: LowerTriangle) -> LowerTriangle:
        """Count the prior once, not 1 / `share` times."""
        return hessian - ca.DM.eye(self.lifting.variable_count) * select(prior.has_absorbed, 1 - self.tuning.share, 0)

    def _centred(self, prior: FixedPrior) -> FixedPrior:
        share = self.tuning.share
        blind = self.dynamics.blind_variance(prior.doubt_s2, 0)
        variance = self.first_guess.settled_std**2 / self.tuning.weight + blind
        root = ca.diag(ca.sqrt(share * variance))
        if self.first_guess.correlation is not None:
            root = self.linear_algebra(_correlated)(root, self.first_guess.correlation)
        return replace(
            prior,
            mean=select(prior.has_absorbed, prior.warm_start, prior.mean),
            root=select(prior.has_absorbed, root, prior.root),
            doubt_s2=prior.doubt_s2 * (1 - share),
        )


@record
class Line:
    """A sample's errors, as error + slope (x - warm_start). Each counts as if its noise were 1 / weight."""

    error: Vector
    slope: Matrix
    weight: Vector


class Kalman(ArrivalCost[Prior]):
    """An arrival cost that folds in each sample once, as it leaves, by a square-root update (Kuehl et al. 2011).

    The model is linearised about `warm_start`, which the whole window has informed. Unlike `kalman_update`, it keeps a
    root: the problem is posed on one, and over millions of rows a covariance would not stay positive definite.
    """

    has_process_noise = True

    def opened(self, belief: Belief, seed: PerVariable) -> Prior:
        return Prior(mean=belief.mean, root=as_triangle(ca.diag(ca.sqrt(belief.variance))), warm_start=seed)

    def absorb(self, prior: Prior, node: Vector) -> Prior:
        fold, augmented = kernel(self._folded, self.dynamics.constants), self._augmented(prior)
        for slot in self.lifting.slots(node):
            augmented = fold(augmented, slot)
        n = self.lifting.variable_count
        mean, root, warm_start = augmented.mean[:n], augmented.root[:n, :n], augmented.warm_start[:n]
        return replace(prior, **vars(replace(augmented, mean=mean, root=root, warm_start=warm_start)))

    def _augmented(self, prior: Prior) -> Prior:
        extra = self.lifting.size - self.lifting.variable_count
        return Prior(
            mean=ca.vertcat(prior.mean, zeros(extra)),
            root=as_triangle(ca.diagcat(prior.root, ca.DM(extra, extra))),
            warm_start=ca.vertcat(prior.warm_start, zeros(extra)),
        )

    def _folded(self, augmented: Prior, slot: Slot) -> Prior:
        after = self._predicted(augmented, slot)
        if slot.is_sample or self.lifting.reads_gaps:
            after = self._augmented(self._corrected(after, slot))
        return shaped_like(augmented, after)

    def noise_root(self, x: PerVariable, interval: Interval) -> Matrix:
        """Return a root of the process noise, with the floor."""
        # Constants cannot fade to 0, and with no noise their rows of the root need no work.
        constants = self.dynamics.constant_count
        floor = ca.vertcat(ca.DM(constants, 1), FLOOR * self.first_guess.std[constants:])
        return widened_root(self.dynamics.noise_root(x, interval), floor**2)

    def _predicted(self, prior: Prior, slot: Slot) -> Prior:
        """Take the time update, covariance' = slope covariance slope' + noise."""
        lifting, entry = self.lifting, self.lifting.entry(slot)
        point, slope = linearised(lambda augmented: lifting.advance(augmented, slot), prior.warm_start)
        noise_root = lifting.augment(self.noise_root(lifting.x_of(prior.warm_start), entry.interval))
        return Prior(
            mean=point + slope @ (prior.mean - prior.warm_start),
            root=self.linear_algebra(_moved_root)(prior.root, slope, noise_root),
            warm_start=point + lifting.disturbance(entry.noise),
        )

    def _corrected(self, prior: Prior, sample: Slot) -> Prior:
        """Take the measurement update, which also drops the augmentation."""
        errors = partial(self.lifting.errors, sample=sample)
        error, slope = linearised(errors, prior.warm_start)
        weight = ca.sqrt(huber_loss(self.tuning.huber).weight(error))
        return self._updated(prior, self._line(prior, errors, Line(error=error, slope=slope, weight=weight)))

    def _line(self, prior: Prior, errors: Callable[[Vector], Vector], tangent: Line) -> Line:
        """Return the line that stands for a sample's errors from now on."""
        return tangent

    def _updated(self, prior: Prior, line: Line) -> Prior:
        lifting, n, weight = self.lifting, self.lifting.variable_count, ca.diag(line.weight)
        innovation = weight @ (line.error + line.slope @ (prior.mean - prior.warm_start))

        def updated(mean: Vector, root: LowerTriangle, slope: Matrix, innovation: Vector) -> tuple[Vector, Matrix]:
            step, root = measurement_update(root, slope @ root, innovation)
            return self.within_bounds(lifting.x_of(mean + step), root[:n, :n]), root[:n, :n]

        mean, root = self.linear_algebra(updated)(prior.mean, prior.root, -weight @ line.slope, innovation)
        return Prior(mean=mean, root=root, warm_start=self.dynamics.clipped(lifting.x_of(prior.warm_start)))

    def within_bounds(self, mean: PerVariable, root: LowerTriangle) -> PerVariable:
        """Take the likeliest mean within each bound, so that a state which sits on one does not wind up beyond it."""
        for name, ends in self.dynamics.bounds.items():
            i = self.dynamics.variables.index(name)
            mean += root @ root[i, :].T * (clip(mean[i], *ends) - mean[i]) / ca.sumsqr(root[i, :])
        return mean


class Statistical(Kalman):
    """`Kalman` with a line that fits each sample over the estimate's whole spread, and counts only as far as it fits.

    A tangent turns as the estimate wanders along what the readings leave open. The prior takes each turn for news, and
    is soon sure of a wrong state, however well each solve converges.
    """

    def _line(self, prior: Prior, errors: Callable[[Vector], Vector], tangent: Line) -> Line:
        lifting, symbol = self.lifting, ca.SX.sym("at", self.lifting.size)
        if ca.is_linear(errors(symbol), symbol):
            return tangent

        def errors_at(x: PerVariable) -> Vector:
            return errors(ca.vertcat(x, prior.warm_start[x.numel() :, 0]))

        spread = self._updated(prior, replace(tangent, weight=tangent.weight / WIDEST_FIT))
        # Between the two estimates, since the window may be caught in a local optimum, and the prior may lag behind it.
        fit = regressed(errors_at, (spread.warm_start, spread.mean), spread.root, self.dynamics.clipped)
        error = fit.value + fit.slope @ (lifting.x_of(prior.warm_start) - fit.centre)
        slope = ca.horzcat(fit.slope, tangent.slope[:, lifting.variable_count :])
        # What the line misses is much the same in every sample of a window, so it counts that many times.
        weight = tangent.weight / ca.sqrt(1 + self.tuning.horizon * fit.mean_square_miss)
        return select(is_finite(error, weight), Line(error=error, slope=slope, weight=weight), tangent)


def _moved_root(root: LowerTriangle, slope: Matrix, noise_root: Matrix) -> LowerTriangle:
    return noisy_root(slope @ root, noise_root)


def measurement_update(root: Matrix, output_root: Matrix, innovation: Vector) -> tuple[Vector, LowerTriangle]:
    """Return the step of the mean and the new root, for readings of unit noise. The two roots share their columns.

    [ I  output_root ]   is rotated into   [ innovation_root      0    ]
    [ 0      root    ]                     [      gain        new root ]
    """
    k, n = innovation.numel(), root.size1()
    array = triangular_root(ca.vertcat(ca.horzcat(ca.DM.eye(k), output_root), ca.horzcat(ca.DM(n, k), root)))
    return array[k:, :k] @ solve_lower(array[:k, :k], innovation), array[k:, k:]


def as_triangle(matrix: LowerTriangle) -> LowerTriangle:
    """Give a root a place for every entry of the lower triangle, as it needs if it is to hold correlations later."""
    return ca.project(matrix, ca.Sparsity.lower(matrix.size1()))


ARRIVAL_COSTS: dict[str, type[ArrivalCost[Any]]] = {  # by the option `arrival`
    "fixed": Fixed,
    "kalman": Kalman,
    "statistical": Statistical,
}


@record
class CompensatedPrior(Prior):
    carry: Vector  # what round-off has kept out of the mean so far


class CompensatedKalman(Kalman):
    """`Kalman` with a compensated sum for its mean, whose steps from row to row single precision would lose."""

    def opened(self, belief: Belief, seed: PerVariable) -> CompensatedPrior:
        return CompensatedPrior(**vars(super().opened(belief, seed)), carry=zeros(self.lifting.size))

    def _augmented(self, prior: Prior) -> Prior:
        plain = super()._augmented(prior)
        return CompensatedPrior(**vars(plain), carry=prior.carry) if isinstance(prior, CompensatedPrior) else plain

    def _folded(self, augmented: Prior, slot: Slot) -> CompensatedPrior:
        assert isinstance(augmented, CompensatedPrior)
        plain = super()._folded(Prior(mean=augmented.mean, root=augmented.root, warm_start=augmented.warm_start), slot)
        sums = map(compensated_sum, *map(ca.vertsplit, (plain.mean, augmented.mean, augmented.carry)))
        mean, carry = map(ca.vcat, zip(*sums, strict=True))
        return CompensatedPrior(mean=mean, root=plain.root, warm_start=plain.warm_start, carry=carry)


def arrival_cost(name: str) -> type[ArrivalCost[Any]]:
    """Return the named arrival cost, in the form for the precision that is being traced."""
    return CompensatedKalman if ARRIVAL_COSTS[name] is Kalman and traced_for.get() == "single" else ARRIVAL_COSTS[name]
