"""The time since the last row, and the test for a gap, over which the input is unknown.

No time passes in the past, unless the clock runs on from there.
"""

from typing import Any

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.records import record
from casmhe.screening.fault_codes import Fault, marks
from casmhe.screening.power_off import UNTIMED_OFF
from casmhe.tuning import Priors

RESTART_ROWS = 3  # in the past and rising: fewer may be stray stamps
SUM_ROUND_OFF = 1e-4  # as a share: above that of a sum of a thousand steps in single precision
LONGEST_STEP_S = 1e12  # beyond any log, yet its square is a number


def has_elapsed(summed_s: Scalar, period_s: Scalar) -> Flag:
    """Tell whether some steps fill a period. They often do so exactly, and then round-off must not decide."""
    return summed_s >= (1 - SUM_ROUND_OFF) * period_s


def is_changed(change: Any, load: Any, priors: Priors) -> Flag:
    """Tell whether a load has really changed. Both arguments are magnitudes, as shares of the usual load."""
    return change > priors.steady_load + priors.steady_share * load


def is_gap(step_s: Any, usual_step_s: Any, eventful: Flag, longest_step_s: float, priors: Priors) -> Flag:
    """Tell a gap from a slow logger: a step is believed if it is usual, or if nothing is likely to have happened."""
    sudden = all_of(step_s > priors.shortest_gap_s, step_s > priors.sudden_ratio * usual_step_s)
    return any_of(step_s > longest_step_s, all_of(sudden, eventful))


@record
class Clock:
    time_s: Scalar  # up to which time has been counted
    last_stamp_s: Scalar
    rows_in_past: Scalar  # one after another, with rising stamps; or a negative mark of `power_off`
    usual_step_s: Scalar  # 0 until time has passed


@record
class TimeStep:
    started: Flag  # there was an earlier row
    step_s: Scalar
    usual_step_s: Scalar  # before this one
    restarted: Flag
    was_off: Flag
    faults: Scalar


def advance_clock(clock: Clock, stamp_s: Scalar, started: Flag, priors: Priors) -> tuple[Clock, TimeStep]:
    was_off = clock.rows_in_past < 0
    runs_on = all_of(started, not_(was_off))
    late = all_of(runs_on, stamp_s < clock.time_s)
    rising_rows = select(stamp_s > clock.last_stamp_s, clock.rows_in_past + 1, clock.rows_in_past)
    rows_in_past = select(late, select(stamp_s >= clock.last_stamp_s, rising_rows, 1), 0)
    restarted = rows_in_past >= RESTART_ROWS
    backwards = all_of(late, not_(restarted))

    since_s = select(restarted, clock.last_stamp_s, clock.time_s)
    step_s = select(started, clip(stamp_s - since_s, 0, LONGEST_STEP_S), 0)
    step_s = select(clock.rows_in_past == UNTIMED_OFF, priors.longest_step_s, step_s)
    # The usual step follows a slower rate within a few rows, and a faster one gradually.
    usual_s = clock.usual_step_s
    next_usual_s = ca.fmax(priors.usual_step_decay * usual_s, ca.fmin(step_s, priors.sudden_ratio * usual_s))
    after = Clock(
        time_s=select(backwards, clock.time_s, stamp_s),
        last_stamp_s=stamp_s,
        rows_in_past=select(restarted, 0, rows_in_past),
        usual_step_s=select(was_off, usual_s, select(usual_s > 0, next_usual_s, step_s)),
    )
    repeated = all_of(runs_on, stamp_s == clock.time_s)
    faults = marks({Fault.REPEATED_TIME: repeated, Fault.TIME_BACKWARDS: backwards, Fault.CLOCK_RESTART: restarted})
    return after, TimeStep(
        started=started, step_s=step_s, usual_step_s=usual_s, restarted=restarted, was_off=was_off, faults=faults
    )
