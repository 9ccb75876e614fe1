"""The input at a row and since the last one, as far as it is known: missing, stuck, or hidden by a gap."""

from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import all_of, any_entry, any_of, as_number, not_, select
from casmhe.graph.records import record
from casmhe.mhe.system import Interval, PerInput, PerOutput
from casmhe.screening.clock import LONGEST_STEP_S, SHORTEST_GAP_S, STEADY_SHARE, is_changed, is_gap
from casmhe.screening.faults import Fault, marks
from casmhe.screening.logger_traits import LoggerTraits, after_reading, uncounted_s2
from casmhe.screening.sensors import Sensors

FRESH_INPUT_S = 3  # a load seldom changes within this, so outputs are still used, with less weight
RUN_ON_S = 100  # into a gap that is otherwise a rest, the load on either side may have reached this far
SPILL_S = 200  # after this much of the usual load past a bound, the doubt is as large as all of that
FAR_MOVED_S = 360  # of unknown load: the model is then too far from where the window has linearised it
LOST_S = 3 * FAR_MOVED_S
SWING_STDS = 4  # of the output's scatter: noise alone all but never steps so far
SWINGS_KEPT = 0.98  # per row, so that only reversals within some tens of rows add up
STUCK_SWINGS = 2.5  # three quick reversals; a relaxing or drifting output has none
FREED_SWINGS = 0.3  # far lower, so that a calm minute does not clear the mark


@record
class LastInput:
    u: PerInput  # as it was believed
    unknown_for_s: Scalar  # 0 if it was read


@record
class Load:
    u: PerInput
    previous_u: PerInput
    interval: Interval  # since the previous row
    change: Scalar  # of the load, as a share of the usual load
    size: Scalar  # the larger of its two values, likewise
    gap: Flag
    stale: Flag  # `u` is too old a guess to explain this row's outputs
    breaks_window: Flag  # so much input was missed that earlier rows no longer bear on this one
    loses_state: Flag  # so much more that the state may be anywhere
    faults: Scalar


def watch_load(
    sensors: Sensors,
    last: LastInput,
    traits: LoggerTraits,
    reading: PerInput,
    step_s: Scalar,
    usual_step_s: Scalar,
    stuck: Flag,
    started: Flag,
) -> tuple[LastInput, LoggerTraits, Load]:
    """A gap is taken as a rest, or as a steady load if both its ends show the same. `judged` puts that to the test."""
    read = sensors.input_range.holds(reading)
    missing = any_entry(not_(any_of(read, sensors.optional)))
    absurd_optional = any_entry(all_of(sensors.optional, sensors.input_range.excludes(reading)))
    unknown = any_of(missing, stuck)

    held = select(started, last.u, sensors.default_input)
    u = select(read, reading, select(last.unknown_for_s + step_s > SHORTEST_GAP_S, sensors.idle(held), held))
    u = select(stuck, sensors.idle(u), u)
    previous_u = select(started, last.u, u)

    change, previous_load = _share(sensors, u - previous_u), _share(sensors, previous_u)
    size, changed = ca.fmax(_share(sensors, u), previous_load), is_changed(change, previous_load)
    usual_step_s = select(usual_step_s > 0, usual_step_s, LONGEST_STEP_S)  # a log's first step is never sudden
    gap = is_gap(step_s, usual_step_s, any_of(changed, step_s > sensors.longest_pause_s), sensors.longest_step_s)
    idle = all_of(gap, any_of(changed, step_s > sensors.longest_step_s))

    was_read = not_(any_of(unknown, gap, sensors.usual_load is None))
    learned = after_reading(traits, _share(sensors, u), step_s, was_read)
    unknown_for_s = select(unknown, last.unknown_for_s + step_s, 0)
    run_on_s = select(idle, size * ca.fmin(step_s, RUN_ON_S) / 2, 0)
    uncounted = select(gap, run_on_s**2, uncounted_s2(traits, learned, change, step_s))
    load = Load(
        u=u,
        previous_u=previous_u,
        interval=Interval(
            duration_s=step_s,
            drive=select(idle, sensors.idle(previous_u), select(sensors.holds_input, previous_u, u)),
            doubt_s2=ca.fmax(unknown_for_s**2 - last.unknown_for_s**2, uncounted),
        ),
        change=change,
        size=size,
        gap=gap,
        stale=all_of(unknown, any_of(stuck, not_(started), unknown_for_s > FRESH_INPUT_S)),
        breaks_window=all_of(not_(unknown), last.unknown_for_s > SHORTEST_GAP_S),
        loses_state=False,
        faults=marks({Fault.GAP: gap, Fault.MISSING_INPUT: missing, Fault.BAD_OPTIONAL: absurd_optional}),
    )
    return LastInput(u=u, unknown_for_s=unknown_for_s), learned, load


def judged(load: Load, hidden_load_s: Scalar) -> Load:
    """With the doubt that the outputs leave about a gap. Any other load is returned as it is."""
    hidden_s = select(load.gap, ca.fmin(hidden_load_s, load.interval.duration_s), 0)
    return replace(
        load,
        interval=replace(load.interval, doubt_s2=load.interval.doubt_s2 + hidden_s**2),
        breaks_window=any_of(load.breaks_window, hidden_s > FAR_MOVED_S),
        loses_state=hidden_s > LOST_S,
    )


def spilling(load: Load) -> Interval:
    """The interval of a load that pushes past a bound. It may go anywhere, so it tells nothing of the parameters."""
    return replace(load.interval, doubt_s2=load.interval.doubt_s2 + SPILL_S * load.size * load.interval.duration_s)


def _share(sensors: Sensors, u: PerInput) -> Scalar:
    """The size of the load, as a share of the usual one. 0 for a model without a load."""
    return 0 if sensors.usual_load is None else ca.fabs(u[0]) / sensors.usual_load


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
