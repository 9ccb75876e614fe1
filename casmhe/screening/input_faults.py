"""Screening of the input at a row and since the last one: it may be missing, stuck, or hidden by a gap."""

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import all_of, any_entry, any_of, as_number, not_, select
from casmhe.graph.records import record
from casmhe.mhe.system import Interval, PerInput, PerOutput
from casmhe.screening.clock import LONGEST_STEP_S, TimeStep, is_changed, is_gap
from casmhe.screening.fault_codes import Fault, marks
from casmhe.screening.logger_traits import LoggerTraits, learn_dead_band, uncounted_s2
from casmhe.screening.sensors import Sensors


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
    faults: Scalar
    bad_optional: Flag  # an input that a log need not have reads what it cannot be


def screen_input(
    sensors: Sensors, last: LastInput, traits: LoggerTraits, reading: PerInput, step: TimeStep, stuck: Flag
) -> tuple[LastInput, LoggerTraits, Load]:
    """Fill in the input. A gap is taken as a rest, or as a steady load if both its ends show the same."""
    priors = sensors.priors
    started, step_s = step.started, step.step_s
    read = sensors.input_range.holds(reading)
    missing = any_entry(not_(any_of(read, sensors.optional)))
    bad_optional = any_entry(all_of(sensors.optional, sensors.input_range.excludes(reading)))
    unknown = any_of(missing, stuck)

    held = select(started, last.u, sensors.default_input)
    held = select(last.unknown_for_s + step_s > priors.shortest_gap_s, sensors.idle(held), held)
    u = sensors.believed(reading, read, held, step_s)
    u = select(stuck, sensors.idle(u), u)
    previous_u = select(started, last.u, u)

    change, previous_load = _load_share(sensors, u - previous_u), _load_share(sensors, previous_u)
    size, changed = ca.fmax(_load_share(sensors, u), previous_load), is_changed(change, previous_load, priors)
    usual_s = select(step.usual_step_s > 0, step.usual_step_s, LONGEST_STEP_S)  # a log's first step is never sudden
    gap = is_gap(step_s, usual_s, any_of(changed, step_s > sensors.longest_pause_s), sensors.longest_step_s, priors)
    idle = any_of(step.was_off, all_of(gap, any_of(changed, step_s > sensors.longest_step_s)))
    gap = any_of(step.was_off, gap)

    was_read = not_(any_of(unknown, gap, sensors.usual_load is None))
    learned = learn_dead_band(traits, _load_share(sensors, u), step_s, was_read, priors)
    unknown_for_s = select(unknown, last.unknown_for_s + step_s, 0)
    run_on_s = select(idle, size * ca.fmin(step_s, priors.run_on_s) / 2, 0)
    uncounted = select(gap, run_on_s**2, uncounted_s2(traits, learned, change, step_s, priors))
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
        stale=all_of(unknown, any_of(stuck, not_(started), unknown_for_s > priors.fresh_input_s)),
        breaks_window=all_of(not_(unknown), last.unknown_for_s > priors.shortest_gap_s),
        faults=marks({Fault.GAP: gap, Fault.MISSING_INPUT: missing}),
        bad_optional=bad_optional,
    )
    return LastInput(u=u, unknown_for_s=unknown_for_s), learned, load


def _load_share(sensors: Sensors, u: PerInput) -> Scalar:
    """Return the size of the load, as a share of the usual one; 0 for a model without a load."""
    return 0 if sensors.usual_load is None else ca.fabs(u[0]) / sensors.usual_load


@record
class StuckInputState:
    """The state of the test for a stuck input. The fields from `least_step` on reset when the load's reading moves."""

    steady_load: Scalar  # the reading that the load has stayed near
    last_output: Scalar
    output_before_last: Scalar
    level: Scalar  # the median of the last three outputs, which no single spike moves
    least_step: Scalar  # of `level`, to count as a move
    direction: Scalar  # of the last move: 1, -1, or 0 for none
    reversals: Scalar  # of that direction, as a fading count
    stuck: Flag


def detect_stuck_input(
    sensors: Sensors, last: StuckInputState, u: PerInput, y: PerOutput, scatter: Scalar, started: Flag
) -> StuckInputState:
    """Flag the load's sensor as stuck if the output keeps reversing while the load reads the same.

    `u` and `y` are raw readings. `scatter` is the first output's usual distance from the model.
    """
    priors = sensors.priors
    if sensors.usual_load is None:
        return last
    has_load = sensors.input_range.holds(u)[0]
    has_output = sensors.output_range.holds(y)[0]
    steady = all_of(started, has_load, ca.fabs(u[0] - last.steady_load) <= priors.steady_load * sensors.usual_load)

    output, earlier = select(has_output, y[0], last.level), (last.last_output, last.output_before_last)
    level = clip(output, ca.fmin(*earlier), ca.fmax(*earlier))
    # Frozen while the load is steady, since a stuck sensor soon inflates the scatter.
    fresh_step = select(started, priors.move_stds * scatter, 0)
    least_step = select(all_of(steady, last.least_step > 0), last.least_step, fresh_step)
    step = level - last.level
    moved = ca.fabs(step) > least_step
    reversed_ = all_of(moved, ca.sign(step) == -last.direction)
    reversals = select(steady, priors.reversals_decay * last.reversals + as_number(reversed_), 0)
    return StuckInputState(
        steady_load=select(all_of(has_load, not_(steady)), u[0], last.steady_load),
        last_output=output,
        output_before_last=last.last_output,
        level=level,
        least_step=least_step,
        direction=select(steady, select(moved, ca.sign(step), last.direction), 0),
        reversals=reversals,
        stuck=reversals > select(last.stuck, priors.freed_reversals, priors.stuck_reversals),
    )
