"""The interfaces of estimation: what a model must say, what an estimator takes from a row, and what it gives back.

`x` holds the free variables: parameters (the paper's Theta), then states (its xi). `u` is the input and `y` the output.
A model's methods take and return SX expressions.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Annotated, Any, Literal, Protocol, Self, TypeAlias, TypeVar

import casadi as ca
import numpy as np

from casmhe.graph.expressions import Array, Flag, LowerTriangle, Matrix, Scalar, Vector, clip, stacked, zeros
from casmhe.graph.linalg import among, cholesky, correlation_of, solve_lower
from casmhe.graph.logic import select
from casmhe.graph.records import Along, Axes, Tree, record
from casmhe.graph.tracing import Constants
from casmhe.solvers.solutions import NO_SOLVE, SolveStatus
from casmhe.tuning import Priors

Free: TypeAlias = Literal["states", "constants", "all", "health"]
PerVariable: TypeAlias = Annotated[Vector, Along("variables")]
PerInput: TypeAlias = Annotated[Vector, Along("inputs")]
PerOutput: TypeAlias = Annotated[Vector, Along("outputs")]
Memory = TypeVar("Memory")
NO_NOISE = zeros(0)


@record
class Interval:
    """The time from one row to a later one, and what drove the system meanwhile."""

    duration_s: Scalar
    drive: PerInput  # the mean input
    doubt_s2: Scalar = 0  # the growth of t^2 over the interval, where t is how long the input has been unknown
    ripple: Vector | None = None  # if many rows are condensed into this interval, a summary of their inputs


@record
class Point:
    """The variables at one moment, and the input then."""

    x: PerVariable
    u: PerInput


class Dynamics(ABC):
    """Equation (3) of the paper in discrete time, with its noise.

    x' = advance(x, interval) + w      w is noise_root(x, interval) times standard normal noise
    y  = measure(x, u) + v             v has the stds output_std(x, u, previous_u), and `noise_correlation`
    """

    variables: list[str]
    inputs: list[str]
    outputs: list[str]
    bounds: dict[str, tuple[float, float]]
    constants: Constants
    priors: Priors
    nominal: Vector  # the constants that stand for the `parameters` while they are not free
    constant_count = 0  # how many of the first variables never move, not even by noise
    fading_states = 0  # how many die out by themselves, and so need no samples of their own
    ends_bound_the_path = False  # without process noise, the bounds need checking only at the window's two ends
    keeps_every_reading = False  # also those between two samples
    time_input: int | None = None  # which input is the time, if any; a late reading can then be put in its place
    moves_by_duration = True  # if not, it makes one whole move for each row, however short
    vectors: Mapping[str, Sequence[str]] = MappingProxyType({})  # quantities that a user also reads as one, by its name
    derived_names: Sequence[str] = ()  # the columns whose standard deviations follow from the whole covariance
    compilable = True
    is_large = False  # so its matrices are kept as loops
    keeps_correlations = False  # through screening and into a new window; a cell's priors are tuned without
    noise_correlation: LowerTriangle | None = None  # between the outputs

    @abstractmethod
    def advance(self, x: PerVariable, interval: Interval) -> PerVariable:
        """Move `x` across an interval. One of no duration must leave it as it is."""

    @abstractmethod
    def process_variance(self, x: PerVariable, interval: Interval) -> PerVariable: ...

    @abstractmethod
    def measure(self, x: PerVariable, u: PerInput) -> PerOutput: ...

    @abstractmethod
    def output_std(self, x: PerVariable, u: PerInput, previous_u: PerInput) -> PerOutput: ...

    def row_worth(self, variance: PerVariable, step_s: Scalar) -> Scalar:
        """Return the share of a solve that a row is worth. It is less than 1 where rows may share one."""
        return 1

    def weighing_std(self, x: PerVariable, u: PerInput, previous_u: PerInput, step_s: Scalar) -> PerOutput:
        """Return the std that weighs a reading: more than `output_std` if the errors of successive rows are alike."""
        return self.output_std(x, u, previous_u)

    def margins(self, x: PerVariable) -> dict[str, Vector]:
        """Return vectors of order 1, by what they keep positive, that are not negative where the model is physical."""
        return {}

    @abstractmethod
    def parameters(self, x: PerVariable) -> Vector:
        """Return every parameter, free or not, as the slow half of `parallel` hands them to the fast one."""

    @abstractmethod
    def quantities(self, x: PerVariable, u: PerInput) -> dict[str, Scalar]:
        """Return the quantities that a user's constraints and costs can read."""

    @abstractmethod
    def columns(self, x: PerVariable, std: PerVariable, u: PerInput) -> dict[str, Scalar]:
        """Return the columns that a result reports."""

    def derived(self, x: PerVariable, u: PerInput) -> Vector:
        """Return the quantities of `derived_names`."""
        return stacked()

    def column_name(self, output: str, word: str) -> str:
        """Return the name of a column that tells something of an output, in that output's unit."""
        return f"{output}_{word}"

    @property
    def axes(self) -> Axes:
        return {"variables": self.variables, "inputs": self.inputs, "outputs": self.outputs}

    def blind_variance(self, doubt_s2: Scalar, duration_s: Scalar) -> PerVariable:
        """Return the variance that an unknown input adds over an interval."""
        return zeros(len(self.variables))

    def noise_variance(self, x: PerVariable, interval: Interval) -> PerVariable:
        """Return all the variance that an interval adds. A variable that never has any should get a plain 0."""
        return self.process_variance(x, interval) + self.blind_variance(interval.doubt_s2, interval.duration_s)

    def noise_root(self, x: PerVariable, interval: Interval) -> LowerTriangle:
        """Return a root of all the covariance that an interval adds, with no entries where there is never any."""
        return ca.diag(ca.sqrt(ca.sparsify(ca.SX(self.noise_variance(x, interval)))))

    def whitened(self, errors: PerOutput, is_read: Flag) -> PerOutput:
        """Make the outputs' errors independent. Each comes in units of its own noise, and as 0 unless it `is_read`."""
        if self.noise_correlation is None:
            return errors
        return solve_lower(cholesky(among(self.noise_correlation, is_read)), errors)

    def clipped(self, x: PerVariable) -> PerVariable:
        entries = zip(self.variables, ca.vertsplit(x), strict=True)
        return ca.vcat([clip(value, *self.bounds[name]) if name in self.bounds else value for name, value in entries])


class FirstGuess(ABC):
    """The prior: what is believed before any reading, and again after the estimate is lost. A missing `y` is NaN."""

    std: PerVariable  # also the scale of each variable, so above 0
    correlation: LowerTriangle | None = None
    settled_std: PerVariable  # of an estimate that has settled; it scales the fixed arrival cost
    may_be_wide = True  # by many digits more than the readings leave of it, which takes a slower filter
    keeps_parameters = False  # through a restart; they are then also safe from the misfit past a bound

    @abstractmethod
    def mean(self, hint: Scalar, u: PerInput, y: PerOutput) -> PerVariable:
        """Return the prior's mean. `hint` is one number from the caller, such as a cell's SOC, or NaN."""

    def mean_after(self, lost: PerVariable, u: PerInput, y: PerOutput) -> PerVariable:
        """Return the mean from which to start again, after an estimate is `lost`."""
        return lost

    def seed(self, x: PerVariable, std: PerVariable, u: PerInput, y: PerOutput) -> PerVariable:
        """Return the warm start of an empty window whose prior is `x` and `std`. It never changes the prior."""
        return x

    def explaining(self, x: PerVariable, u: PerInput, y: PerOutput) -> PerVariable:
        """Return a warm start for a row whose estimate `x` may be caught in a local optimum."""
        return x

    def std_given(self, x: PerVariable, seed: PerVariable, u: PerInput) -> PerVariable:
        """Return `std`, given what the first row tells."""
        return self.std

    def std_after(self, lost: PerVariable, lost_std: PerVariable, first_std: PerVariable) -> PerVariable:
        """Return the standard deviation about `mean_after`. `first_std` is what a first row would get."""
        return first_std

    def rules_out(self, x: PerVariable) -> Flag:
        """Tell whether an estimate is past believing."""
        return False


class Condenser(ABC):
    """A summary of the inputs of any number of rows, as a `ripple` of fixed size, by which `advance` crosses them."""

    names: list[str]  # of the ripple's entries

    @abstractmethod
    def of_row(self, interval: Interval) -> Vector: ...

    @abstractmethod
    def joined(self, older: Interval, newer: Interval, mean_drive: PerInput) -> Vector:
        """Return the ripple of two intervals in turn. `mean_drive` spans both."""


@dataclass(frozen=True)
class System:
    """A model with its free variables chosen."""

    dynamics: Dynamics
    first_guess: FirstGuess
    condenser: Condenser | None = None  # without one, the window stores every row


def correlation_root(system: System) -> Array:
    """Return a root of the first guess's correlation, as numbers."""
    size, correlation = len(system.dynamics.variables), system.first_guess.correlation
    if correlation is None:
        return np.eye(size)
    return system.dynamics.constants.evaluate(ca.densify(cholesky(correlation))).reshape(size, size)


class Named(dict[str, Any]):
    """The `m` that a user's functions take: a model's quantities, read as attributes."""

    @classmethod
    def of(cls, entries: Mapping[str, Scalar], vectors: Mapping[str, Sequence[str]]) -> Self:
        whole = {name: parts for name, parts in vectors.items() if parts[0] in entries}
        return cls({**entries, **{name: ca.vcat([entries[part] for part in parts]) for name, parts in whole.items()}})

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


@record
class Belief:
    """The estimate at the newest row."""

    mean: PerVariable
    variance: PerVariable
    lost: Flag  # it cannot be carried on, so the next row starts anew


@record
class Reading:
    u: PerInput
    y: PerOutput
    weight: PerOutput  # one over the noise's standard deviation; 0 for an output that is missing or not believed


@record
class Entry:
    """A row as the window stores it: the interval that led to it, and its reading."""

    interval: Interval
    reading: Reading
    filled: Flag  # false for the padding of a window that is still growing
    opens_window: Flag  # no earlier row bears on this one, except through the prior
    noise: Vector = NO_NOISE  # the latest estimate of the interval's process noise, in a window that allows for any


@record
class LateReading:
    """The outputs of a row from a time that the window covers."""

    came: Flag
    time_s: Scalar
    y: PerOutput
    weight: PerOutput


@record
class PastEstimate:
    """The estimate at the time of a late row."""

    covered: Flag  # a reading from then can still be used; if not, the rest means nothing
    then: Point


@record
class Forecast:
    """What a row's outputs are expected to be, from earlier rows alone."""

    mean: PerOutput
    covariance: Matrix  # without the noise of the readings


@record
class Observation:
    """A row after screening."""

    entry: Entry
    predicted: Belief  # at this row, from earlier rows alone
    surprise: PerOutput  # the reading less its prediction, weighted
    worth: Scalar  # as a share of a solve: `Dynamics.row_worth`, and more for a surprise
    seed: PerVariable  # where to start the search, if the row opens the window
    previous: Point  # the estimate at the row before
    late: LateReading | None = None  # if one came, `entry` is empty, and this takes its place
    # Of a step that carries the whole covariance:
    correlation: LowerTriangle | None = None  # of `predicted`
    forecast: Forecast | None = None


@record
class Evidence:
    """A row after screening, for a problem that spans every row and so never starts anew."""

    interval: Interval
    jump_variance: PerVariable  # what a restart adds to the interval's noise
    u: PerInput
    previous_u: PerInput
    y: PerOutput
    trusted: PerOutput  # 1 or 0
    blind_std: PerOutput  # what an unknown input adds to the reading's noise


@record
class Update:
    memory: Tree  # the updater's own record
    belief: Belief
    status: SolveStatus
    correlation: LowerTriangle | None  # of the belief, if the observation has one
    forecast: Forecast | None  # likewise; the observation's, unless the updater makes its own

    @classmethod
    def of_prediction(cls, memory: Tree, observation: Observation) -> "Update":
        belief, correlation, forecast = observation.predicted, observation.correlation, observation.forecast
        return cls(memory=memory, belief=belief, status=NO_SOLVE, correlation=correlation, forecast=forecast)

    def with_covariance(self, usable: Flag, covariance: Matrix) -> "Update":
        """Take the correlation from a covariance, if there is one to carry and that is `usable`."""
        if self.correlation is None:
            return self
        return replace(self, correlation=select(usable, correlation_of(covariance), self.correlation))


class Updater(Protocol[Memory]):
    """An estimator that improves a prediction by a row's reading. It keeps a `Memory` record from row to row."""

    blank: Memory
    constraint_names: list[str]
    compilable: bool

    def update(self, memory: Memory, observation: Observation) -> Update: ...

    def estimate_at(self, unknown: PastEstimate, memory: Memory, time_s: Scalar) -> PastEstimate:
        """Return the estimate at an earlier time, or `unknown` if the memory does not cover that."""

    def covariance(self, memory: Memory, now: Point) -> Matrix:
        """Return the covariance of the newest estimate, which is `now`."""
