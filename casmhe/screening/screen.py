"""Turn a raw row into an observation: find the time step and the input, predict, and mask what cannot be trusted."""

import math
from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar
from casmhe.graph.logic import all_of, any_entry, any_of, as_number, not_, select
from casmhe.graph.records import record
from casmhe.mhe.system import FirstGuess, PerInput, PerOutput, PerVariable, Point
from casmhe.mhe.updating import Belief, Entry, Evidence, Observation, Reading
from casmhe.screening.clock import Clock, watch_clock
from casmhe.screening.faults import Fault, marks
from casmhe.screening.habits import Habits, after_output, unexplained_load
from casmhe.screening.load import LastInput, Load, judged, spilling, watch_load
from casmhe.screening.outputs import Expectation, OutputWatch, watch_outputs
from casmhe.screening.prediction import predict
from casmhe.screening.sensors import Sensors
from casmhe.screening.swings import Swings, watch_swings

LAGGED_STEP = 1.3  # times what a change of load does at once: by the time of a sample, the quickest lags have followed


@record
class Row:
    """As it comes from the log. A missing reading is NaN."""

    time_s: Scalar
    u: PerInput
    y: PerOutput
    hint: Scalar  # for the first guess: a cell's soc0, or NaN


@record
class Watch:
    """What screening keeps from row to row."""

    started: Flag
    must_reopen: Flag  # the estimate was loaded without its window
    clock: Clock
    last_input: LastInput
    habits: Habits
    swings: Swings
    overrun: Scalar
    outputs: OutputWatch


@record
class Screened:
    observation: Observation
    evidence: Evidence
    faults: Scalar  # a sum of `Fault`s


def screen(sensors: Sensors, first_guess: FirstGuess, watch: Watch, row: Row, last: Belief) -> tuple[Watch, Screened]:
    """`last` is the estimate at the previous row."""
    dynamics, started, last_u = sensors.dynamics, watch.started, watch.last_input.u
    clock, tick = watch_clock(watch.clock, row.time_s, started)

    scatter = ca.sqrt(ca.fmax(dynamics.output_std(last.mean, last_u, last_u) ** 2, watch.outputs.mean_square_error))
    swings = watch_swings(sensors, watch.swings, row.u, row.y, scatter[0], started)
    last_input, habits, load = watch_load(
        sensors, watch.last_input, watch.habits, row.u, tick.step_s, watch.clock.usual_step_s, swings.stuck, started
    )

    read = sensors.output_range.holds(row.y)
    y = select(read, row.y, math.nan)
    advanced = dynamics.advance(last.mean, load.interval)
    before, after_rest = Point(x=last.mean, u=load.previous_u), Point(x=dynamics.clipped(advanced), u=load.u)
    load = judged(load, sensors.hidden_load_s(before, after_rest, y))
    predicted = predict(sensors, first_guess, last, advanced, watch.overrun, load, y, row.hint, started)
    opens_window = any_of(predicted.anew, load.breaks_window, watch.must_reopen)
    usable = all_of(read, not_(load.stale), not_(predicted.past_end))
    has_history = not_(any_of(opens_window, load.gap))

    comparable, output_step = all_of(any_entry(usable), has_history), y[0] - watch.swings.last_output
    habits, averaged_std = _watch_averaging(sensors, habits, load, predicted.mean, y, output_step, comparable)
    expected = Expectation(
        now=Point(x=predicted.mean, u=load.u),
        variance=predicted.variance,
        previous=Point(x=select(opens_window, predicted.mean, last.mean), u=load.previous_u),
        step_s=tick.step_s,
        blind_std=sensors.blind_std(predicted.mean, load.u, last_input.unknown_for_s) + averaged_std,
        has_history=has_history,
        may_stay_put=sensors.holds_output(load.u, load.previous_u, swings.steady_load == watch.swings.steady_load),
    )
    outputs, finding = watch_outputs(sensors, watch.outputs, row.y, usable, expected)

    std = dynamics.weighing_std(predicted.mean, load.u, load.previous_u, tick.step_s)
    weight = select(finding.trusted, 1 / ca.sqrt(std**2 + expected.blind_std**2), 0)
    interval = select(predicted.past_end, spilling(load), load.interval)
    evidence = Evidence(
        interval=interval,
        jump_variance=select(all_of(started, predicted.anew), ca.fmax(predicted.variance - last.variance, 0), 0),
        u=load.u,
        previous_u=load.previous_u,
        y=finding.y,
        trusted=as_number(finding.trusted),
        blind_std=expected.blind_std,
    )
    # An empty window starts at this row: the prediction has crossed the interval already.
    interval = select(opens_window, replace(interval, duration_s=0, doubt_s2=0), interval)
    observation = Observation(
        entry=Entry(
            interval=interval,
            reading=Reading(u=load.u, y=finding.y, weight=weight),
            filled=True,
            opens_window=opens_window,
        ),
        predicted=Belief(mean=predicted.mean, variance=predicted.variance, lost=finding.lasting_jump),
        surprise=weight * finding.error,
        worth=dynamics.row_worth(predicted.variance, tick.step_s),
        seed=predicted.seed,
        previous=expected.previous,
    )
    seen = {
        Fault.STUCK_INPUT: swings.stuck,
        Fault.MISSING_OUTPUT: any_entry(not_(read)),
        Fault.PAST_END: predicted.past_end,
        Fault.RESTARTED: predicted.restarted,
    }
    after = Watch(
        started=True,
        must_reopen=False,
        clock=clock,
        last_input=last_input,
        habits=habits,
        swings=swings,
        overrun=predicted.overrun,
        outputs=outputs,
    )
    faults = tick.faults + load.faults + finding.faults + marks(seen)
    return after, Screened(observation=observation, evidence=evidence, faults=faults)


def _watch_averaging(
    sensors: Sensors, habits: Habits, load: Load, x: PerVariable, y: PerOutput, output_step: Scalar, comparable: Flag
) -> tuple[Habits, Scalar]:
    """Also gives the noise that a load which is only a mean adds to the output."""
    if sensors.usual_load is None:
        return habits, 0
    measure, step_s = sensors.dynamics.measure, load.interval.duration_s
    expected_step = (measure(x, load.u) - measure(x, load.previous_u))[0]
    # A sample explains the output as a load that has lasted, or else as one that has only just changed.
    error = ca.fmin(ca.fabs((y - measure(x, load.u))[0]), ca.fabs(output_step - LAGGED_STEP * expected_step))
    habits = select(comparable, after_output(habits, error, expected_step, sensors.least_step, step_s), habits)
    present = ca.fabs(load.u[0]) / sensors.usual_load
    unexplained = select(load.gap, 0, unexplained_load(habits, present, load.change, step_s))
    return habits, sensors.output_per_load(x, load.u) * unexplained
