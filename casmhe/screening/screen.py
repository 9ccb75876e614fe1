"""Turn a raw row into an observation: find the time step and the input, predict, and mask what cannot be trusted."""

import math
from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, clip, is_finite
from casmhe.graph.logic import all_of, any_entry, any_of, as_number, not_, select
from casmhe.graph.records import record, stored_as
from casmhe.mhe.system import (
    Belief,
    Entry,
    Evidence,
    FirstGuess,
    Observation,
    PerInput,
    PerOutput,
    PerVariable,
    Point,
    Reading,
)
from casmhe.screening.clock import Clock, watch_clock
from casmhe.screening.faults import Fault, marks
from casmhe.screening.inputs import LastInput, Load, Swings, judged, spilling, watch_load, watch_swings
from casmhe.screening.logger_traits import LoggerTraits, after_output, unexplained_load
from casmhe.screening.outputs import Expectation, OutputWatch, watch_outputs
from casmhe.screening.sensors import Sensors

PAST_END = 1  # the overrun at which the model is past a bound
MOST_OVERRUN = 1.1  # just above that, so that it is soon back once the load turns
OVERRUN_FADES_S = 6000  # or a sensor's offset would add up to one in a long rest at a bound
LAGGED_STEP = 1.3  # times what a change of load does at once: by the time of a sample, the quickest lags have followed


@record
class Prediction:
    mean: PerVariable
    variance: PerVariable
    seed: PerVariable
    overrun: Scalar  # how far the model has been pushed against a bound
    anew: Flag  # its state owes nothing to earlier rows
    restarted: Flag  # the same, because it had gone astray

    @property
    def past_end(self) -> Flag:
        return self.overrun > PAST_END


def predict(
    sensors: Sensors,
    first_guess: FirstGuess,
    last: Belief,
    advanced: PerVariable,
    last_overrun: Scalar,
    load: Load,
    y: PerOutput,
    hint: Scalar,
    started: Flag,
) -> Prediction:
    """`advanced` is the last mean, carried across the interval. `y` bears on it only where it starts anew."""
    dynamics, interval = sensors.dynamics, load.interval
    pushed = last_overrun + sensors.overrun(last.mean, advanced, load.u, y) - interval.duration_s / OVERRUN_FADES_S
    overrun = select(started, clip(pushed, 0, MOST_OVERRUN), 0)
    spoilt = all_of(not first_guess.keeps_parameters, last_overrun > PAST_END, overrun <= PAST_END)
    broken = not_(all_of(is_finite(advanced), is_finite(last.variance)))
    restarted = all_of(started, any_of(last.lost, broken, spoilt, first_guess.rules_out(last.mean)))
    anew = any_of(restarted, not_(started), all_of(load.loses_state, first_guess.keeps_parameters))

    guess = select(started, first_guess.mean_after(last.mean, load.u, y), first_guess.mean(hint, load.u, y))
    mean, widest = select(anew, guess, dynamics.clipped(advanced)), first_guess.std**2
    grown = last.variance + dynamics.noise_variance(last.mean, interval)
    variance = ca.fmin(grown, ca.fmax(widest, last.variance))  # time alone leaves no less known than at the start
    seed = first_guess.seed(mean, ca.sqrt(select(anew, widest, variance)), load.u, y)
    first_std = first_guess.std_given(mean, seed, load.u)
    std_anew = select(started, first_guess.std_after(last.mean, ca.sqrt(last.variance), first_std), first_std)
    return Prediction(
        mean=mean,
        variance=select(anew, std_anew**2, variance),
        seed=seed,
        overrun=select(all_of(anew, overrun <= PAST_END), 0, overrun),
        anew=anew,
        restarted=restarted,
    )


@record
class Row:
    """As it comes from the log. A missing reading is NaN."""

    time_s: Scalar
    u: PerInput
    y: PerOutput
    hint: Scalar  # for the first guess: a cell's soc0, or NaN


@record
class ScreeningState:
    """What screening keeps from row to row."""

    started: Flag
    must_reopen: Flag  # the estimate was loaded without its window
    clock: Clock
    last_input: LastInput
    logger_traits: LoggerTraits = stored_as("habits")
    swings: Swings
    overrun: Scalar
    outputs: OutputWatch


@record
class Screened:
    observation: Observation
    evidence: Evidence
    faults: Scalar  # a sum of `Fault`s


def screen(
    sensors: Sensors, first_guess: FirstGuess, watch: ScreeningState, row: Row, last: Belief
) -> tuple[ScreeningState, Screened]:
    """`last` is the estimate at the previous row."""
    dynamics, started, last_u = sensors.dynamics, watch.started, watch.last_input.u
    clock, tick = watch_clock(watch.clock, row.time_s, started)

    scatter = ca.sqrt(ca.fmax(dynamics.output_std(last.mean, last_u, last_u) ** 2, watch.outputs.mean_square_error))
    swings = watch_swings(sensors, watch.swings, row.u, row.y, scatter[0], started)
    last_input, traits, load = watch_load(
        sensors,
        watch.last_input,
        watch.logger_traits,
        row.u,
        tick.step_s,
        watch.clock.usual_step_s,
        swings.stuck,
        started,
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
    traits, averaged_std = _watch_averaging(sensors, traits, load, predicted.mean, y, output_step, comparable)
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
    after = ScreeningState(
        started=True,
        must_reopen=False,
        clock=clock,
        last_input=last_input,
        logger_traits=traits,
        swings=swings,
        overrun=predicted.overrun,
        outputs=outputs,
    )
    faults = tick.faults + load.faults + finding.faults + marks(seen)
    return after, Screened(observation=observation, evidence=evidence, faults=faults)


def _watch_averaging(
    sensors: Sensors,
    traits: LoggerTraits,
    load: Load,
    x: PerVariable,
    y: PerOutput,
    output_step: Scalar,
    comparable: Flag,
) -> tuple[LoggerTraits, Scalar]:
    """Also gives the noise that a load which is only a mean adds to the output."""
    if sensors.usual_load is None:
        return traits, 0
    measure, step_s = sensors.dynamics.measure, load.interval.duration_s
    expected_step = (measure(x, load.u) - measure(x, load.previous_u))[0]
    # A sample explains the output as a load that has lasted, or else as one that has only just changed.
    error = ca.fmin(ca.fabs((y - measure(x, load.u))[0]), ca.fabs(output_step - LAGGED_STEP * expected_step))
    traits = select(comparable, after_output(traits, error, expected_step, sensors.least_step, step_s), traits)
    present = ca.fabs(load.u[0]) / sensors.usual_load
    unexplained = select(load.gap, 0, unexplained_load(traits, present, load.change, step_s))
    return traits, sensors.output_per_load(x, load.u) * unexplained
