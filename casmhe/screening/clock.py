"""How much time has passed since the last row. None passes in the past, unless the clock runs on from there."""

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import all_of, not_, select
from casmhe.graph.records import record
from casmhe.screening.faults import Fault, marks
from casmhe.screening.gaps import SUDDEN_RATIO

RESTART_ROWS = 3  # in the past and rising: fewer may be stray stamps
LONGEST_STEP_S = 1e12  # beyond any log, yet its square is a number
USUAL_STEP_KEPT = 0.9  # per row, so that a few quick rows do not make the next ordinary step look sudden


@record
class Clock:
    time_s: Scalar  # up to which time has been counted
    last_stamp_s: Scalar
    rows_in_past: Scalar  # one after another, with rising stamps
    usual_step_s: Scalar  # 0 until time has passed


@record
class Tick:
    step_s: Scalar
    restarted: Flag
    faults: Scalar


def watch_clock(clock: Clock, stamp_s: Scalar, started: Flag) -> tuple[Clock, Tick]:
    late = all_of(started, stamp_s < clock.time_s)
    rising_rows = select(stamp_s > clock.last_stamp_s, clock.rows_in_past + 1, clock.rows_in_past)
    rows_in_past = select(late, select(stamp_s >= clock.last_stamp_s, rising_rows, 1), 0)
    restarted = rows_in_past >= RESTART_ROWS
    backwards = all_of(late, not_(restarted))

    since_s = select(restarted, clock.last_stamp_s, clock.time_s)
    step_s = select(started, clip(stamp_s - since_s, 0, LONGEST_STEP_S), 0)
    # The usual step follows a slower rate within a few rows, and a faster one gradually.
    followed_s = ca.fmax(USUAL_STEP_KEPT * clock.usual_step_s, ca.fmin(step_s, SUDDEN_RATIO * clock.usual_step_s))
    after = Clock(
        time_s=select(backwards, clock.time_s, stamp_s),
        last_stamp_s=stamp_s,
        rows_in_past=select(restarted, 0, rows_in_past),
        usual_step_s=select(clock.usual_step_s > 0, followed_s, step_s),
    )
    repeated = all_of(started, stamp_s == clock.time_s)
    faults = marks({Fault.REPEATED_TIME: repeated, Fault.TIME_BACKWARDS: backwards, Fault.CLOCK_RESTART: restarted})
    return after, Tick(step_s=step_s, restarted=restarted, faults=faults)
