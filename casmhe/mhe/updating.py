"""What every estimator takes from a row, and what it gives back."""

from typing import Protocol, TypeVar

from casmhe.graph.expressions import Flag, Matrix, Scalar, Vector, zeros
from casmhe.graph.records import record
from casmhe.mhe.system import Interval, PerInput, PerOutput, PerVariable, Point
from casmhe.solvers.solutions import Verdict

Memory = TypeVar("Memory")
NO_NOISE = zeros(0)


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
    """What the window stores of a row: the interval that led to it, and its reading."""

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
class Past:
    """The estimate at the time of a late row."""

    covered: Flag  # a reading from then can still be used; if not, the rest means nothing
    then: Point


@record
class Observation:
    """A row after screening."""

    entry: Entry
    predicted: Belief  # at this row, from earlier rows alone
    surprise: PerOutput  # the reading less its prediction, weighted
    worth: Scalar  # see `Dynamics.row_worth`
    seed: PerVariable  # where to start the search, if the row opens the window
    previous: Point  # the estimate at the row before
    late: LateReading | None = None  # if one came, `entry` is empty, and this takes its place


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


class Updater(Protocol[Memory]):
    """Improves a prediction by a row's reading. `Memory` is the record that it keeps from row to row."""

    blank: Memory
    constraint_names: list[str]
    compilable: bool

    def update(self, memory: Memory, observation: Observation) -> tuple[Memory, Belief, Verdict]: ...

    def recalled(self, unknown: Past, memory: Memory, time_s: Scalar) -> Past:
        """`unknown` is the answer for a time that it does not cover."""

    def covariance(self, memory: Memory, now: Point) -> Matrix:
        """Of the newest estimate, which is `now`."""

    def hidden_iterations(self, runs: int) -> int:
        """Those of the latest solve that its verdict does not count."""
