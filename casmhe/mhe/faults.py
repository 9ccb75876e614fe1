"""Watchers for faults of the clock and the sensors. Each keeps a few values of state, and sees no later row."""

from enum import IntFlag

import casadi as ca

from casmhe.mhe.system import System
from casmhe.solvers.graph import Expr, Values, clip, linearised

GAP_RATIO = 10  # a step this many times the usual one is sudden
CLOCK_RESTART_ROWS = 3  # in the past and rising
SPIKE_STDS = 6
SPIKE_ROWS = 2  # a longer jump is real
STUCK_ROWS = 5
SWING_STDS = 4
SWINGS_ON, SWINGS_OFF, SWINGS_KEPT = 2.5, 0.3, 0.98  # a count of swings that fades by a share per row


class Fault(IntFlag):
    REPEATED_TIME = 1
    TIME_BACKWARDS = 2
    CLOCK_RESTART = 4
    GAP = 8
    MISSING_INPUT = 16
    MISSING_OUTPUT = 32
    SPIKE = 64
    STUCK_INPUT = 128
    STUCK_OUTPUT = 256
    PAST_END = 512
    RESTARTED = 1024
    SLOW_HALF_LOST = 2048


def watcher_fields(system: System) -> dict[str, int]:
    clock = dict.fromkeys(("clock", "last_time", "late_rows", "usual_dt"), 1)
    output = dict.fromkeys(("last_y", "scatter", "jumps", "repeats", "unanswered", "stuck"), len(system.outputs))
    swings = dict.fromkeys(("held_u", "level", "swing_size", "swing_sign", "swings", "stuck_input"), 1)
    return clock | output | swings | {"recent_y": 2}


def watch_clock(v: Values) -> tuple[Expr, Expr, Values]:
    """The time step, the faults and the new state. No time passes in the past, unless the clock runs on from there."""
    late = v.started * (v.time < v.clock)
    late_rows = late * ca.if_else(v.time >= v.last_time, v.late_rows + (v.time > v.last_time), 1)
    rejoined = late_rows >= CLOCK_RESTART_ROWS
    dt = ca.if_else(v.started, clip(v.time - ca.if_else(rejoined, v.last_time, v.clock), 0, 1e12), 0)
    faults = Fault.REPEATED_TIME * v.started * (v.time == v.clock)
    faults += ca.if_else(rejoined, Fault.CLOCK_RESTART, Fault.TIME_BACKWARDS * late)
    clock = ca.if_else(late * (1 - rejoined), v.clock, v.time)
    # Follows a slower rate within a few rows, and a faster one gradually.
    usual_dt = ca.if_else(v.usual_dt > 0, ca.fmax(0.9 * v.usual_dt, ca.fmin(dt, GAP_RATIO * v.usual_dt)), dt)
    return dt, faults, Values(clock=clock, last_time=v.time, late_rows=late_rows * (1 - rejoined), usual_dt=usual_dt)


def watch_output(system: System, v: Values) -> tuple[Expr, Expr, Expr, Values]:
    """Find spikes and stuck readings. Returns the readings, which to trust, the faults and the new state."""
    usable, settled, noise = v.usable, 1 - v.first, system.scatter(v.now, v.u, v.previous_u)
    fit, slope = linearised(lambda x: system.measure(x, v.u), v.now)
    _, last_slope = linearised(lambda x: system.measure(x, v.previous_u), v.now)
    y = ca.if_else(usable, v.row_y, fit)
    # Earlier rows pin the output down, except for what the change of input brings into play.
    square, expected = (y - fit) ** 2, ca.fmax(noise**2 + (slope - last_slope) ** 2 @ v.variance, v.scatter)
    jumped = usable * settled * (square > SPIKE_STDS**2 * expected)
    jumps = ca.if_else(usable, jumped * (v.jumps + 1), v.jumps)
    spike = jumped * (jumps <= SPIKE_ROWS)

    # Stuck: the reading repeats to the last digit while the model says that it should have moved.
    same = settled * (y == v.last_y)
    repeats = ca.if_else(usable, same * (v.repeats + 1), v.repeats)
    expected_change = fit - system.measure(v.previous, v.previous_u)
    unanswered = ca.if_else(ca.logic_or(same, settled * (1 - usable)), v.unanswered + expected_change, 0)
    unmoved = usable * (repeats >= STUCK_ROWS) * (ca.fabs(unanswered) > SPIKE_STDS * noise)
    stuck = ca.logic_or(unmoved, usable * same * v.stuck)
    trusted = usable * (1 - spike) * (1 - stuck)
    state = Values(jumps=jumps, repeats=repeats, unanswered=unanswered, last_y=ca.if_else(usable, y, v.last_y))
    state["stuck"] = ca.if_else(usable, stuck, v.stuck)
    state["scatter"] = ca.if_else(settled, v.scatter + 0.1 * trusted * (square - v.scatter), slope**2 @ v.variance)
    return y, trusted, Fault.SPIKE * ca.mmax(spike * (1 - stuck)) + Fault.STUCK_OUTPUT * ca.mmax(stuck), state


def watch_input(system: System, v: Values, has_u: Expr, has_y: Expr) -> Values:
    """The first input is stuck if it repeats to the last digit while the first output keeps stepping up and down."""
    if not system.calm_under_steady_input:
        return Values()
    y, (newer, older) = ca.if_else(has_y[0], v.row_y[0], v.level), ca.vertsplit(v.recent_y)
    level = clip(y, ca.fmin(newer, older), ca.fmax(newer, older))  # the median of three, which no single spike moves
    held_u = ca.if_else(has_u[0], v.row_u[0], v.held_u)
    steady = v.started * (held_u == v.held_u)
    usual = ca.sqrt(ca.fmax(system.scatter(v.now, v.u, v.u)[0] ** 2, v.scatter[0]))
    size = ca.if_else(steady * (v.swing_size > 0), v.swing_size, SWING_STDS * usual * v.started)
    sign = steady * ca.sign(level - v.level) * (ca.fabs(level - v.level) > size)
    swings = steady * (SWINGS_KEPT * v.swings + (sign * v.swing_sign < 0))
    return Values(
        held_u=held_u,
        recent_y=ca.vertcat(y, newer),
        level=level,
        swing_size=size,
        swing_sign=steady * ca.if_else(sign, sign, v.swing_sign),
        swings=swings,
        stuck_input=swings > ca.if_else(v.stuck_input, SWINGS_OFF, SWINGS_ON),
    )
