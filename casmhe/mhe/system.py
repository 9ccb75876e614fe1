"""What an estimator needs to know of a model."""

import math
from abc import ABC, abstractmethod
from typing import Any, Literal, Protocol, TypeAlias

import casadi as ca
import numpy as np

from casmhe.graph.running import Array
from casmhe.graph.tracing import Body, Expr, Kernel, Values, clip

Free: TypeAlias = Literal["states", "constants", "all", "health"]


class Constants:
    """Numbers that enter the graph as symbols, so that compiled code serves every model of one structure."""

    def __init__(self) -> None:
        self.symbols: Expr = ca.SX(0, 1)
        self.values: Array = np.zeros(0)

    def add(self, values: Any) -> Expr:
        values = np.asarray(values, dtype=float).ravel()
        symbols = ca.SX.sym(f"c{self.values.size}", values.size)
        self.symbols, self.values = ca.vertcat(self.symbols, symbols), np.append(self.values, values)
        return symbols


class System(ABC):
    """A model in SX expressions, with its free variables chosen. `x` holds the free parameters, then the states."""

    names: list[str]  # of x
    inputs: list[str]
    outputs: list[str]
    constants: Constants  # its first entries are the nominal `parameters`, which another estimator may overwrite
    bounds: dict[str, tuple[float, float]]
    initial_std: Expr  # of the first guess
    steady_std: Expr  # of a settled estimate; it scales the fixed arrival cost
    blind_rate: Expr  # growth of each standard deviation per second in which the input is unknown
    holds_input: Expr = 1  # a row's input acts until the next row (1), or acted up to this one (0)
    longest_step_s: float = math.inf  # a longer step is always a gap in the data
    longest_spike_s = 0.0  # a jump of the output is masked for this long, before it is believed
    usual_load: Expr = None  # the size of the first input, if that is a load under which the output stays calm
    fading = 0  # how many states die out by themselves, and so need no samples of their own
    ripple_size = 0  # of a summary of the input over many rows; 0 if the model cannot condense them

    @abstractmethod
    def start(self, guess: Expr, u: Expr, y: Expr) -> Expr:
        """The first estimate. `guess` is one number from the caller; it and `y` may be NaN."""

    @abstractmethod
    def advance(self, x: Expr, u: Expr, dt: Expr, ripple: Expr = None) -> Expr:
        """One step, which must leave `x` as it is for dt = 0. With `ripple`, `u` is the mean over many rows."""

    @abstractmethod
    def drift(self, x: Expr, u: Expr, dt: Expr, ripple: Expr = None) -> Expr:
        """The variance that process noise adds to each entry of `x` in that step."""

    @abstractmethod
    def measure(self, x: Expr, u: Expr) -> Expr: ...

    @abstractmethod
    def scatter(self, x: Expr, u: Expr, previous_u: Expr) -> Expr:
        """The standard deviation of each output about the model."""

    @abstractmethod
    def parameters(self, x: Expr) -> Expr:
        """Every parameter, free or not, as one estimator hands them to another."""

    @abstractmethod
    def quantities(self, x: Expr, u: Expr) -> dict[str, Expr]:
        """The names that a user's constraints and costs can read."""

    @abstractmethod
    def report(self, x: Expr, std: Expr, u: Expr) -> dict[str, Expr]:
        """The columns of a result."""

    def noise(self, x: Expr, u: Expr, previous_u: Expr, dt: Expr) -> Expr:
        """The standard deviation to weigh a reading by: more than `scatter` if successive errors are alike."""
        return self.scatter(x, u, previous_u)

    def first_std(self, x: Expr, seed: Expr, u: Expr) -> Expr:
        """`initial_std`, given what the first row tells."""
        return self.initial_std

    def seed(self, x: Expr, std: Expr, u: Expr, y: Expr) -> Expr:
        """Where to start the search in an empty window whose prior is `x` and `std`. It never changes the prior."""
        return x

    def astray(self, x: Expr) -> Expr:
        """Whether the estimate is past believing, and must start again."""
        return 0

    def overrun(self, x: Expr, advanced: Expr, u: Expr, y: Expr) -> Expr:
        """How far a step pushes against a bound (negative: away from it). At a sum of 1 the model is past it."""
        return 0

    def restart(self, x: Expr, u: Expr, y: Expr) -> Expr:
        """The estimate to start again from."""
        return x

    def unsure(self, x: Expr, u: Expr, blind_s: Expr) -> Expr:
        """The standard deviation that each output gains when the input was last read `blind_s` ago."""
        return ca.if_else(blind_s > 0, 1e6, 0) * self.scatter(x, u, u)

    def margins(self, x: Expr) -> dict[str, Expr]:
        """Vectors of order 1 that are not negative wherever the model is physical."""
        return {}

    def idle(self, u: Expr) -> Expr:
        """The input to assume while it is unknown, given the last known one."""
        return u

    def default_input(self) -> Expr:
        """Stands in for an input that has never been given. NaN where the input is required."""
        return ca.DM.nan(len(self.inputs))

    def plausible(self) -> tuple[Expr, Expr]:
        """The range of the inputs and then the outputs, outside which a reading counts as missing."""
        widest = 1e100 * ca.DM.ones(len(self.inputs) + len(self.outputs))
        return -widest, widest

    def ripple(self, u: Expr, dt: Expr) -> Expr:
        """The summary of one row."""
        raise NotImplementedError

    def join_ripples(self, older: Values, newer: Values, mean: Expr) -> Expr:
        """The summary of two stretches in turn, each a `ripple`, `dt` and mean input `drive`; `mean` spans both."""
        raise NotImplementedError

    def clip(self, x: Expr) -> Expr:
        entries = zip(self.names, ca.vertsplit(x), strict=True)
        return ca.vcat([clip(value, *self.bounds[name]) if name in self.bounds else value for name, value in entries])

    def kernel(self, name: str, body: Body) -> Kernel:
        return Kernel(name, body, self.constants.symbols)


class Source(Protocol):
    """A cell, or a user's own model."""

    def system(self, free: Free) -> System: ...
