"""Watchers for faults of the clock and the sensors. Each keeps a few values of state, and sees no later row."""

from enum import IntFlag

import casadi as ca

from casmhe.graph.tracing import Expr, Values, clip, linearised
from casmhe.mhe.system import System

GAP_RATIO = 10  # a step this many times the usual one is sudden
CLOCK_RESTART_ROWS = 3  # in the past and rising
SPIKE_STDS = 6
SPIKE_ROWS = 2  # a jump that outlasts these and the model's `longest_spike_s` is real
MISFIT_STDS = 10
STUCK_ROWS = 5
STUCK_STDS = 0.3  # a stuck reading may still dither by this much
STEADY_SHARE = 0.005  # of the usual load: a smaller change is none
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
    MISFIT = 1024
    BAD_OPTIONAL = 2048
    RESTARTED = 4096
    SLOW_HALF_LOST = 8192


def watcher_fields(system: System) -> dict[str, int]:
    clock = dict.fromkeys(("clock", "last_time", "late_rows", "usual_dt"), 1)
    names = ("last_y", "scatter", "misfit", "jumps", "jump_s", "repeats", "unanswered", "stuck")
    output = dict.fromkeys(names, len(system.outputs))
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
    """Find spikes, stuck readings and lasting misfit. Returns the readings, which to trust, faults and state."""
    usable, settled = v.usable, 1 - v.first
    fit, slope = linearised(lambda x: system.measure(x, v.u), v.now)
    _, last_slope = linearised(lambda x: system.measure(x, v.previous_u), v.now)
    y, wander = ca.if_else(usable, v.row_y, fit), slope**2 @ system.drift(v.now, v.u, v.dt)
    noise = ca.sqrt(system.scatter(v.now, v.u, v.previous_u) ** 2 + v.unsure**2 + wander)
    # Earlier rows pin the output down, except for what a change of input brings into play.
    square, scatter = (y - fit) ** 2, ca.fmax(v.scatter, (slope - last_slope) ** 2 @ v.variance)
    spike = usable * settled * (square > SPIKE_STDS**2 * ca.fmax(noise**2, scatter))
    jumps = ca.if_else(usable, spike * (v.jumps + 1), v.jumps)
    jump_s = ca.if_else(usable, spike * (v.jump_s + v.dt), v.jump_s)

    # Stuck: the reading stays put while the model says that it should have moved.
    calm = system.scatter(v.now, system.idle(v.u), system.idle(v.u))
    same = usable * settled * (ca.fabs(y - v.last_y) <= STUCK_STDS * calm)
    repeats = ca.if_else(usable, same * (v.repeats + 1), v.repeats)
    expected_change = fit - system.measure(v.previous, v.previous_u)
    unanswered = ca.if_else(ca.logic_or(same, settled * (1 - usable)), v.unanswered + expected_change, 0)
    stuck = same * ca.logic_or(v.stuck, (repeats >= STUCK_ROWS) * (ca.fabs(unanswered) > SPIKE_STDS * noise))

    trusted, spike = usable * (1 - spike) * (1 - stuck), spike * (1 - stuck)
    misfit = settled * (v.misfit + 0.05 * trusted * (ca.fmin(square / noise**2, 4 * MISFIT_STDS**2) - v.misfit))
    state = Values(jumps=jumps, jump_s=jump_s, repeats=repeats, unanswered=unanswered, misfit=misfit)
    state |= Values(last_y=ca.if_else(usable * (1 - same), y, v.last_y), stuck=ca.if_else(usable, stuck, v.stuck))
    state["scatter"] = ca.if_else(settled, scatter + 0.1 * trusted * (square - scatter), slope**2 @ v.variance)
    state["lost"] = ca.mmax(spike * (jumps >= SPIKE_ROWS + 1) * (jump_s > system.longest_spike_s))
    faults = Fault.SPIKE * ca.mmax(spike) + Fault.STUCK_OUTPUT * ca.mmax(stuck)
    return y, trusted, faults + Fault.MISFIT * (ca.mmax(misfit) > MISFIT_STDS**2), state


def watch_input(system: System, v: Values, has_u: Expr, has_y: Expr) -> Values:
    """The first input is stuck if it stays put while the first output keeps stepping up and down."""
    if system.usual_load is None:
        return Values()
    y, (newer, older) = ca.if_else(has_y[0], v.row_y[0], v.level), ca.vertsplit(v.recent_y)
    level = clip(y, ca.fmin(newer, older), ca.fmax(newer, older))  # the median of three, which no single spike moves
    steady = v.started * has_u[0] * (ca.fabs(v.row_u[0] - v.held_u) <= STEADY_SHARE * system.usual_load)
    held_u = ca.if_else(has_u[0] * (1 - steady), v.row_u[0], v.held_u)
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
