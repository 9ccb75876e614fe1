"""Turn a raw row into a record: find the time step, mask what cannot be trusted, and predict the state."""

import math

import casadi as ca

from casmhe.graph.tracing import Expr, Layout, Values, clip, is_finite
from casmhe.mhe.faults import GAP_RATIO, STEADY_SHARE, Fault, watch_clock, watch_input, watch_output, watcher_fields
from casmhe.mhe.system import System

SHORTEST_GAP_S = 30  # the last input is held no longer than this
FRESH_INPUT_S = 3  # outputs are used, with less weight, for this long after the last input
RESOLVED_S = 1.5  # over a longer step, rows may miss what the load did between them
OVERRUN_FADES_S = 6000


def row_layout(system: System) -> Layout:
    return Layout(time=1, row_u=len(system.inputs), row_y=len(system.outputs), guess=1)


def screen_fields(system: System) -> dict[str, int]:
    estimate = {"now": len(system.names), "variance": len(system.names), "u": len(system.inputs)}
    return estimate | dict.fromkeys(("started", "blind_s", "overrun", "lost"), 1) | watcher_fields(system)


def screen(system: System, v: Values) -> tuple[Values, Values]:
    """The changes to the state, and the row's record. `first` among the changes asks for an empty window."""
    dt, faults, changes = watch_clock(v)
    raw, (lower, upper) = ca.vertcat(v.row_u, v.row_y), system.plausible()
    has_u, has_y = ca.vertsplit(ca.logic_and(raw >= lower, raw <= upper), [0, len(system.inputs), raw.numel()])
    changes |= watch_input(system, v, has_u, has_y)
    stuck = changes.get("stuck_input", 0)

    load = _load(system, v, dt, has_u, stuck)
    changes |= _predict(system, v, dt, load, ca.if_else(has_y, v.row_y, ca.DM.nan(has_y.numel())))
    changes |= Values(u=load.u, previous_u=load.last_u, blind_s=load.blind * load.blind_s, started=1)
    past_end, unsure = changes.overrun > 1, system.unsure(changes.now, load.u, changes.blind_s)
    stale = load.blind * ca.logic_or(stuck + (1 - v.started), load.blind_s > FRESH_INPUT_S)
    row = Values(usable=has_y * (1 - stale) * (1 - past_end), unsure=unsure, dt=dt)
    y, trusted, flags, state = watch_output(system, v | changes | row)

    found = {Fault.GAP: load.gap, Fault.PAST_END: past_end, Fault.RESTARTED: changes.pop("restarted")}
    found |= {Fault.MISSING_INPUT: load.missing, Fault.STUCK_INPUT: stuck, Fault.MISSING_OUTPUT: ca.mmin(has_y) == 0}
    found[Fault.BAD_OPTIONAL] = ca.sum1(load.optional * ca.logic_or(raw < lower, raw > upper)[: has_u.numel(), 0]) > 0
    faults += flags + sum(fault * seen for fault, seen in found.items())
    going_on = 1 - changes.first
    weight = trusted / ca.sqrt(system.noise(changes.now, load.u, load.last_u, dt) ** 2 + unsure**2)
    record = Values(dt=going_on * dt, doubt=going_on * load.doubt, drive=load.drive, u=load.u, y=y, weight=weight)
    changes |= state | {"faults": faults, "surprise": weight * (y - system.measure(changes.now, load.u))}
    return changes, record | {"filled": 1 + changes.first}


def _load(system: System, v: Values, dt: Expr, has_u: Expr, stuck: Expr) -> Values:
    """The input `u` at this row and the `drive` since the last, as far as they are known."""
    default = system.default_input()
    optional = ca.fabs(default) < 1e300
    last_u = ca.if_else(v.started, v.u, ca.if_else(optional, default, 0))
    missing = ca.sum1(ca.logic_not(ca.logic_or(has_u, optional))) > 0
    u = ca.if_else(has_u, v.row_u, ca.if_else(v.blind_s + dt > SHORTEST_GAP_S, system.idle(last_u), last_u))
    u, blind = ca.if_else(stuck, system.idle(u), u), ca.logic_or(missing, stuck)
    last_u = ca.if_else(v.started, last_u, u)

    # A slow logger is no gap: one that shows the same load on both sides of the step is believed.
    load, last_load = u - system.idle(u), last_u - system.idle(last_u)
    scale = math.inf if system.usual_load is None else system.usual_load
    change = ca.norm_1(load - last_load) / scale
    changed = change > STEADY_SHARE + 0.02 * ca.norm_1(last_load) / scale
    sudden = (dt > SHORTEST_GAP_S) * (dt > GAP_RATIO * v.usual_dt) * (v.usual_dt > 0) * changed
    gap = ca.logic_or(dt > system.longest_step_s, sudden)
    blind_s = ca.if_else(ca.logic_or(blind, gap), v.blind_s + dt, 0)
    drive = ca.if_else(gap, system.idle(last_u), ca.if_else(system.holds_input, last_u, u))
    doubt = ca.fmax(blind_s**2 - v.blind_s**2, (1 - gap) * (change * ca.fmax(dt - RESOLVED_S, 0) / 2) ** 2)
    known = Values(missing=missing, optional=optional, blind=blind, gap=gap, blind_s=blind_s, doubt=doubt)
    return known | Values(u=u, last_u=last_u, drive=drive)


def _predict(system: System, v: Values, dt: Expr, load: Values, y: Expr) -> Values:
    """Carry the estimate to this row; or start it, at the first row and wherever it has gone astray."""
    free = system.advance(v.now, load.drive, dt)
    moved, widest = system.clip(free), system.initial_std**2
    # Past a bound the model is wrong, so its readings are masked, and what it learned on the way there is dropped.
    overrun = v.started * clip(v.overrun + system.overrun(v.now, free, load.u, y) - dt / OVERRUN_FADES_S, 0, 1.1)
    astray = (
        ca.logic_not(is_finite(free) * is_finite(v.variance)) + (v.overrun > 1) * (overrun <= 1) + system.astray(v.now)
    )
    restarted = v.started * (v.lost + astray > 0)
    anew = ca.logic_or(restarted, 1 - v.started)

    variance = v.variance + system.drift(v.now, load.drive, dt) + system.blind_rate**2 * load.doubt
    variance = ca.fmin(variance, ca.fmax(widest, v.variance))
    start = ca.if_else(v.started, system.restart(v.now, load.u, y), system.start(v.guess, load.u, y))
    now = ca.if_else(anew, start, moved)
    seed = system.seed(now, ca.sqrt(ca.if_else(anew, widest, variance)), load.u, y)
    first = anew + load.gap + (1 - load.blind) * (v.blind_s > SHORTEST_GAP_S) > 0
    return Values(
        now=now,
        variance=ca.if_else(anew, system.first_std(now, seed, load.u) ** 2, variance),
        seed=seed,
        previous=ca.if_else(first, now, v.now),
        overrun=ca.if_else(anew * (overrun <= 1), 0, overrun),
        first=first,
        restarted=restarted,
    )
