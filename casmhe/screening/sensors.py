"""A model's sensors: all that screening needs to know of it beyond its dynamics."""

import math
from typing import cast

import casadi as ca

from casmhe.graph.expressions import Flag, Matrix, Scalar, Truth, Vector, zeros
from casmhe.graph.logic import any_of, between, select
from casmhe.graph.records import record
from casmhe.mhe.system import Dynamics, PerInput, PerOutput, PerVariable, Point
from casmhe.mhe.user_dynamics import ModelDynamics

ANY_READING = 1e100  # the largest whose square is still a number, with room to spare
IGNORED_STDS = 1e6  # times its usual noise: a reading as noisy as this counts for nothing


@record
class Range:
    """The possible readings. One outside them counts as missing."""

    lowest: Vector
    highest: Vector

    def holds(self, readings: Vector) -> Truth:
        return cast(Truth, between(readings, self.lowest, self.highest))

    def excludes(self, readings: Vector) -> Flag:
        """Flag the readings outside the range. NaN is neither held nor excluded."""
        return any_of(readings < self.lowest, readings > self.highest)


class Sensors:
    """The sensors of any model, of which little is assumed. `cell.sensors` refines this for a cell."""

    holds_input: Flag = True  # a row's input acts until the next row; if not, it acted up to its own
    longest_step_s = math.inf  # a longer step is always a gap in the data
    longest_pause_s = math.inf  # so is a sudden one that is longer than this, though the load is the same after it
    longest_spike_s = 0.0  # a jump of the output is masked for this long, before it is believed
    usual_load: Scalar | None = None  # the size of the first input, if that is a load without which the output is calm
    least_step: Scalar = 0  # of an output, to stand clear of what the model leaves out
    judges = True  # if not, every possible reading is believed
    auxiliary_rate = 0.0  # per second: how fast an output that a log need not have may leave its prediction

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.priors = dynamics, dynamics.priors
        inputs, outputs = (ANY_READING * ca.DM.ones(len(names)) for names in (dynamics.inputs, dynamics.outputs))
        self.input_range = Range(lowest=-inputs, highest=inputs)
        self.output_range = Range(lowest=-outputs, highest=outputs)
        self.optional: Flag = ca.DM.zeros(len(dynamics.inputs))  # which inputs a log need not have
        self.default_input: PerInput = zeros(len(dynamics.inputs))  # stands in for one that has never been read
        self.auxiliary: Flag = ca.DM.zeros(len(dynamics.outputs))  # which outputs a log need not have
        # An output that jumps for good restarts the whole estimate; or if it is local, only the variables that it sees.
        self.local: Flag = ca.DM.zeros(len(dynamics.outputs))
        self.seen: Matrix = ca.DM(len(dynamics.outputs), len(dynamics.variables))

    def believed(self, reading: PerInput, read: Flag, held: PerInput, step_s: Scalar) -> PerInput:
        """Return the input of a row. Where one was not `read`, the value that has been `held` stands in."""
        return select(read, reading, held)

    def idle(self, u: PerInput) -> PerInput:
        """Return the input to assume while it is unknown, given the last known one."""
        return u

    def unknown_input_std(self, x: PerVariable, u: PerInput, unknown_for_s: Scalar) -> PerOutput:
        """Return the standard deviation that each output gains while the input is unknown."""
        return select(unknown_for_s > 0, IGNORED_STDS, 0) * self.dynamics.output_std(x, u, u)

    def resting_std(self, x: PerVariable, u: PerInput) -> PerOutput:
        """Return the noise of the outputs, without what a load adds."""
        return self.dynamics.output_std(x, self.idle(u), self.idle(u))

    def output_per_load(self, x: PerVariable, u: PerInput) -> Scalar:
        """Return how far the usual load moves the first output at once."""
        return 0

    def holds_output(self, u: PerInput, previous_u: PerInput, load_is_steady: Flag) -> Flag:
        """Tell whether it is natural for the outputs to stay put, whatever the model expects."""
        return False

    def hidden_load_s(self, before: Point, after: Point, y: PerOutput) -> Scalar:
        """Estimate from the outputs after a gap how long the usual load acted unseen in it, as a standard deviation.

        `after` has crossed the gap with the assumed input. `y` is NaN where it is missing.
        """
        return math.inf

    def saturation(self, x: PerVariable, advanced: PerVariable, u: PerInput, y: PerOutput) -> Scalar:
        """Return how far a step pushes against a bound (negative: away from it). At a sum of 1 the model is past it."""
        return 0


class ModelSensors(Sensors):
    """The sensors of a user's model, whose equations tell what each output sees."""

    def __init__(self, dynamics: ModelDynamics) -> None:
        super().__init__(dynamics)
        self.local, self.seen = ca.DM.ones(len(dynamics.outputs)), ca.sparsify(ca.DM(1.0 * dynamics.seen_variables()))
