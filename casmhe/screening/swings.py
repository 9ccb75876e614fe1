"""A load's sensor is stuck if its reading stays put while the first output keeps stepping up and down."""

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import all_of, as_number, not_, select
from casmhe.graph.records import record
from casmhe.mhe.system import PerInput, PerOutput
from casmhe.screening.gaps import STEADY_SHARE
from casmhe.screening.sensors import Sensors

SWING_STDS = 4  # of the output's scatter: noise alone all but never steps so far
SWINGS_KEPT = 0.98  # per row, so that only reversals within some tens of rows add up
STUCK_SWINGS = 2.5  # three quick reversals; a relaxing or drifting output has none
FREED_SWINGS = 0.3  # far lower, so that a calm minute does not clear the mark


@record
class Swings:
    """The fields from `least_step` on start again whenever the load's reading moves."""

    steady_load: Scalar  # the reading that the load has stayed near
    last_output: Scalar
    output_before_last: Scalar
    level: Scalar  # the median of the last three outputs, which no single spike moves
    least_step: Scalar  # of `level`, to count as a swing
    direction: Scalar  # of the last swing: 1, -1, or 0 for none
    reversals: Scalar  # of that direction, as a fading count
    stuck: Flag


def watch_swings(sensors: Sensors, swings: Swings, u: PerInput, y: PerOutput, scatter: Scalar, started: Flag) -> Swings:
    """`u` and `y` are raw readings. `scatter` is the first output's usual distance from the model."""
    if sensors.usual_load is None:
        return swings
    has_load = sensors.input_range.holds(u)[0]
    has_output = sensors.output_range.holds(y)[0]
    steady = all_of(started, has_load, ca.fabs(u[0] - swings.steady_load) <= STEADY_SHARE * sensors.usual_load)

    output, earlier = select(has_output, y[0], swings.level), (swings.last_output, swings.output_before_last)
    level = clip(output, ca.fmin(*earlier), ca.fmax(*earlier))
    # Frozen while the load is steady, since a stuck sensor soon inflates the scatter.
    fresh_step = select(started, SWING_STDS * scatter, 0)
    least_step = select(all_of(steady, swings.least_step > 0), swings.least_step, fresh_step)
    step = level - swings.level
    swung = ca.fabs(step) > least_step
    reversed_ = all_of(swung, ca.sign(step) == -swings.direction)
    reversals = select(steady, SWINGS_KEPT * swings.reversals + as_number(reversed_), 0)
    return Swings(
        steady_load=select(all_of(has_load, not_(steady)), u[0], swings.steady_load),
        last_output=output,
        output_before_last=swings.last_output,
        level=level,
        least_step=least_step,
        direction=select(steady, select(swung, ca.sign(step), swings.direction), 0),
        reversals=reversals,
        stuck=reversals > select(swings.stuck, FREED_SWINGS, STUCK_SWINGS),
    )
