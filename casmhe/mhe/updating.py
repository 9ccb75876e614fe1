"""What every estimator takes from a row, and what it gives back."""

from typing import Protocol, TypeVar

from casmhe.graph.expressions import Flag
from casmhe.graph.records import record
from casmhe.mhe.system import Interval, PerInput, PerOutput, PerVariable, Point
from casmhe.solvers.least_squares import Verdict

Memory = TypeVar("Memory")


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


@record
class Observation:
    """A row after screening."""

    entry: Entry
    predicted: Belief  # at this row, from earlier rows alone
    surprise: PerOutput  # the reading less its prediction, weighted
    seed: PerVariable  # where to start the search, if the row opens the window
    previous: Point  # the estimate at the row before


class Updater(Protocol[Memory]):
    """Improves a prediction by a row's reading. `Memory` is the record that it keeps from row to row."""

    blank: Memory
    constraint_names: list[str]
    compilable: bool

    def update(self, memory: Memory, observation: Observation) -> tuple[Memory, Belief, Verdict]: ...
