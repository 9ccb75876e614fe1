"""Turn a raw row into a record: find the time step, mask what cannot be trusted, and predict the state."""

from enum import IntFlag

import casadi as ca

from casmhe.mhe.system import System
from casmhe.solvers.graph import Expr, Layout, Values, is_finite, linearised

SHORTEST_GAP_S = 30  # the last input is held no longer than this
GAP_RATIO = 10  # to the usual step
CLOCK_RESTART_ROWS = 3  # in the past and rising
SPIKE_STDS = 6
SPIKE_ROWS = 2  # a longer jump is real
STUCK_ROWS = 5


class Fault(IntFlag):
    REPEATED_TIME = 1
    TIME_BACKWARDS = 2
    CLOCK_RESTART = 4
    GAP = 8
    MISSING_INPUT = 16
    MISSING_OUTPUT = 32
    SPIKE = 64
    STUCK = 128
    RESTARTED = 256
    SLOW_HALF_LOST = 512


def row_layout(system: System) -> Layout:
    return Layout(time=1, row_u=len(system.inputs), row_y=len(system.outputs), guess=1)


def screen_fields(system: System) -> dict[str, int]:
    nx, nu, ny = len(system.names), len(system.inputs), len(system.outputs)
    clock = dict.fromkeys(("started", "clock", "last_time", "late_rows", "usual_dt", "blind_s", "lost"), 1)
    sensor = dict.fromkeys(("last_y", "scatter", "jumps", "repeats", "unanswered", "last_fit"), ny)
    return {"now": nx, "variance": nx, "u": nu, **clock, **sensor}


def screen(system: System, v: Values) -> tuple[Values, Values]:
    """The changes to the state, and the row's record. `first` among the changes asks for an empty window."""
    fresh = ca.logic_not(v.started)
    dt, faults, changes = _clock(v, fresh)
    raw, nu = ca.vertcat(v.row_u, v.row_y), len(system.inputs)
    lower, upper = system.plausible()
    valid = ca.logic_and(raw >= lower, raw <= upper)
    has_u, has_y = valid[:nu, 0], valid[nu:]

    default = system.default_input()
    optional = ca.fabs(default) < 1e300
    last_u = ca.if_else(fresh, ca.if_else(optional, default, 0), v.u)
    blind = ca.sum1(ca.logic_not(ca.logic_or(has_u, optional))) > 0
    u = ca.if_else(has_u, v.row_u, ca.if_else(v.blind_s + dt > SHORTEST_GAP_S, system.idle(last_u), last_u))
    last_u = ca.if_else(fresh, u, last_u)

    # A slow logger is no gap: one that shows the same load on both sides of the step is believed.
    load, last_load = u - system.idle(u), last_u - system.idle(last_u)
    changed = ca.norm_1(load - last_load) > 0.02 * ca.norm_1(last_load) + system.idle_tolerance
    sudden = (dt > SHORTEST_GAP_S) * (dt > GAP_RATIO * v.usual_dt) * (v.usual_dt > 0) * changed
    gap = ca.logic_or(dt > system.longest_step_s, sudden)
    blind_s = ca.if_else(ca.logic_or(blind, gap), v.blind_s + dt, 0)
    doubt = ca.fmax(blind_s**2 - v.blind_s**2, 0)
    drive = ca.if_else(gap, system.idle(last_u), ca.if_else(system.holds_input, last_u, u))

    moved = system.clip(system.advance(v.now, drive, dt))
    broken = ca.logic_not(is_finite(moved))
    restart = ca.logic_or(v.lost, broken)
    widest = system.initial_std**2
    variance = v.variance + system.drift(v.now, drive, dt) + system.blind_rate**2 * doubt
    variance = ca.if_else(restart, widest, ca.fmin(variance, ca.fmax(widest, v.variance)))
    reading = ca.if_else(has_y, v.row_y, ca.DM.nan(has_y.numel()))
    now = ca.if_else(fresh, system.start(v.guess, u, reading), ca.if_else(broken, v.now, moved))
    seed = system.seed(now, ca.sqrt(ca.if_else(fresh, widest, variance)), u, reading)
    variance = ca.if_else(fresh, system.first_std(now, seed, u) ** 2, variance)
    back_from_outage = ca.logic_not(blind) * (v.blind_s > SHORTEST_GAP_S)
    first = fresh + restart + gap + back_from_outage > 0

    noise = system.noise(now, u, last_u, dt)
    row = Values(now=now, variance=variance, u=u, last_u=last_u, usable=has_y * (1 - blind), first=first)
    sensor, y, trusted, flags = _sensor(system, v | row)
    faults += flags + Fault.GAP * gap + Fault.MISSING_INPUT * blind + Fault.RESTARTED * restart * v.started
    faults += Fault.MISSING_OUTPUT * (ca.mmin(has_y) == 0)
    record = Values(dt=(1 - first) * dt, doubt=(1 - first) * doubt, drive=drive, u=u, y=y, weight=trusted / noise)
    changes |= sensor | Values(now=now, variance=variance, u=u, blind_s=blind * blind_s, started=1, lost=0)
    changes |= Values(previous=ca.if_else(first, now, v.now), previous_u=last_u, first=first, seed=seed, faults=faults)
    changes["surprise"] = record.weight * (y - system.measure(now, u))
    return changes, record | {"filled": 1 + first}


def _clock(v: Values, fresh: Expr) -> tuple[Expr, Expr, Values]:
    """No time passes for a row that is stamped in the past, unless the clock keeps running from there."""
    late = v.started * (v.time < v.clock)
    late_rows = late * ca.if_else(v.time >= v.last_time, v.late_rows + (v.time > v.last_time), 1)
    rejoined = late_rows >= CLOCK_RESTART_ROWS
    dt = v.started * ca.if_else(rejoined, v.time - v.last_time, ca.fmax(v.time - v.clock, 0))
    faults = Fault.REPEATED_TIME * v.started * (v.time == v.clock)
    faults += ca.if_else(rejoined, Fault.CLOCK_RESTART, Fault.TIME_BACKWARDS * late)
    clock = ca.if_else(late * (1 - rejoined), v.clock, v.time)
    # Follows a slower rate within two rows, and a faster one gradually.
    usual_dt = ca.if_else(v.usual_dt > 0, ca.fmax(0.9 * v.usual_dt, ca.fmin(dt, GAP_RATIO * v.usual_dt)), dt)
    return dt, faults, Values(clock=clock, last_time=v.time, late_rows=late_rows * (1 - rejoined), usual_dt=usual_dt)


def _sensor(system: System, v: Values) -> tuple[Values, Expr, Expr, Expr]:
    """Find spikes and stuck readings. Returns the sensor's state, the readings, which to trust, and the faults."""
    usable, first, noise = v.usable, v.first, system.scatter(v.now, v.u, v.last_u)
    fit, slope = linearised(lambda x: system.measure(x, v.u), v.now)
    _, last_slope = linearised(lambda x: system.measure(x, v.last_u), v.now)
    y = ca.if_else(usable, v.row_y, fit)
    # Earlier rows pin the output down, except for what the change of input brings into play.
    square, expected = (y - fit) ** 2, ca.fmax(noise**2 + (slope - last_slope) ** 2 @ v.variance, v.scatter)
    jumped = usable * (1 - first) * (square > SPIKE_STDS**2 * expected)
    jumps = ca.if_else(usable, jumped * (v.jumps + 1), v.jumps)
    spike = jumped * (jumps <= SPIKE_ROWS)

    # Stuck: the reading repeats to the last digit while the model says that it should have moved.
    same = (1 - first) * (y == v.last_y)
    repeats = ca.if_else(usable, same * (v.repeats + 1), v.repeats)
    unanswered = ca.if_else(usable, same * ca.fmax(v.unanswered, ca.fabs(fit - v.last_fit) / noise), v.unanswered)
    stuck = usable * (repeats >= STUCK_ROWS) * (unanswered > SPIKE_STDS)
    trusted = usable * (1 - spike) * (1 - stuck)
    state = Values(jumps=jumps, repeats=repeats, unanswered=unanswered, last_y=ca.if_else(usable, y, v.last_y))
    state["last_fit"] = ca.if_else(usable * (1 - same), fit, v.last_fit)
    state["scatter"] = ca.if_else(first, slope**2 @ v.variance, v.scatter + 0.1 * trusted * (square - v.scatter))
    return state, y, trusted, Fault.SPIKE * ca.mmax(spike * (1 - stuck)) + Fault.STUCK * ca.mmax(stuck)
