"""The input at a row, and since the last, as far as it is known."""

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar
from casmhe.graph.logic import all_of, any_entry, any_of, not_, select
from casmhe.graph.records import record
from casmhe.mhe.system import Interval, PerInput
from casmhe.screening.clock import LONGEST_STEP_S
from casmhe.screening.faults import Fault, marks
from casmhe.screening.gaps import SHORTEST_GAP_S, is_changed, is_gap
from casmhe.screening.sensors import Sensors

FRESH_INPUT_S = 3  # a load seldom changes within this, so outputs are still used, with less weight
RESOLVED_S = 1.5  # over a longer step than a usual logger's, rows may miss what the load did between them


@record
class LastInput:
    u: PerInput  # as it was believed
    unknown_for_s: Scalar  # 0 if it was read


@record
class Load:
    u: PerInput
    previous_u: PerInput
    interval: Interval  # since the previous row
    stale: Flag  # `u` is too old a guess to explain this row's outputs
    breaks_window: Flag  # so much input was missed that earlier rows no longer bear on this one
    faults: Scalar


def watch_load(
    sensors: Sensors,
    last: LastInput,
    reading: PerInput,
    step_s: Scalar,
    usual_step_s: Scalar,
    stuck: Flag,
    started: Flag,
) -> tuple[LastInput, Load]:
    read = sensors.input_range.holds(reading)
    missing = any_entry(not_(any_of(read, sensors.optional)))
    absurd_optional = any_entry(all_of(sensors.optional, sensors.input_range.excludes(reading)))
    unknown = any_of(missing, stuck)

    held = select(started, last.u, sensors.default_input)
    u = select(read, reading, select(last.unknown_for_s + step_s > SHORTEST_GAP_S, sensors.idle(held), held))
    u = select(stuck, sensors.idle(u), u)
    previous_u = select(started, last.u, u)

    change, previous_load = _shares_of_usual_load(sensors, u, previous_u)
    usual_step_s = select(usual_step_s > 0, usual_step_s, LONGEST_STEP_S)  # a log's first step is never sudden
    gap = is_gap(step_s, usual_step_s, is_changed(change, previous_load), sensors.longest_step_s)
    unknown_for_s = select(any_of(unknown, gap), last.unknown_for_s + step_s, 0)
    # The load changed at some time within the step, which is as if the usual load were unknown for this long.
    unresolved_s = select(gap, 0, change * ca.fmax(step_s - RESOLVED_S, 0) / 2)
    load = Load(
        u=u,
        previous_u=previous_u,
        interval=Interval(
            duration_s=step_s,
            drive=select(gap, sensors.idle(previous_u), select(sensors.holds_input, previous_u, u)),
            doubt_s2=ca.fmax(unknown_for_s**2 - last.unknown_for_s**2, unresolved_s**2),
        ),
        stale=all_of(unknown, any_of(stuck, not_(started), unknown_for_s > FRESH_INPUT_S)),
        breaks_window=any_of(gap, all_of(not_(unknown), last.unknown_for_s > SHORTEST_GAP_S)),
        faults=marks({Fault.GAP: gap, Fault.MISSING_INPUT: missing, Fault.BAD_OPTIONAL: absurd_optional}),
    )
    return LastInput(u=u, unknown_for_s=select(unknown, unknown_for_s, 0)), load


def _shares_of_usual_load(sensors: Sensors, u: PerInput, previous_u: PerInput) -> tuple[Scalar, Scalar]:
    """The change of the load, and the previous load."""
    if sensors.usual_load is None:
        return 0, 0
    return ca.fabs(u[0] - previous_u[0]) / sensors.usual_load, ca.fabs(previous_u[0]) / sensors.usual_load
