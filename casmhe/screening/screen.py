"""The way from a raw row to an observation: find the time step and input, predict, and mask what is not trusted."""

import math
from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, LowerTriangle, Scalar, clip, is_finite, linearised
from casmhe.graph.linalg import projected
from casmhe.graph.logic import all_of, any_entry, any_of, as_number, not_, select
from casmhe.graph.records import record, stored_as
from casmhe.mhe.system import (
    Belief,
    Entry,
    Evidence,
    FirstGuess,
    Forecast,
    Interval,
    Observation,
    PerInput,
    PerOutput,
    PerVariable,
    Point,
    Reading,
)
from casmhe.screening.clock import Clock, advance_clock
from casmhe.screening.covariance import propagated, restarted_correlation
from casmhe.screening.fault_codes import Fault, marks
from casmhe.screening.input_faults import LastInput, Load, StuckInputState, detect_stuck_input, screen_input
from casmhe.screening.logger_traits import LoggerTraits, learn_averaging, unexplained_load
from casmhe.screening.output_faults import Context, OutputState, has_lasted, screen_outputs
from casmhe.screening.sensors import Sensors

PAST_END = 1  # the saturation at which the model is past a bound
MOST_SATURATION = 1.1  # just above that, so that it is soon back once the load turns


@record
class Row:
    """A row as it comes from the log. A missing reading is NaN."""

    time_s: Scalar
    u: PerInput
    y: PerOutput
    hint: Scalar  # for the first guess: a cell's soc0, or NaN


@record
class ScreeningState:
    started: Flag
    must_reopen: Flag  # the estimate was loaded without its window
    clock: Clock
    last_input: LastInput
    logger_traits: LoggerTraits = stored_as("habits")
    stuck_input: StuckInputState = stored_as("swings")
    saturation: Scalar = stored_as("overrun")
    outputs: OutputState


@record
class Screened:
    observation: Observation
    evidence: Evidence
    faults: Scalar  # a sum of `Fault`s
    load: Load
    is_sound: Flag  # for each output: it was read, and no fault of a sensor bears on it


def screen(
    sensors: Sensors,
    first_guess: FirstGuess,
    state: ScreeningState,
    row: Row,
    last: Belief,
    correlation: LowerTriangle | None,
    *,
    mismatch: Flag = False,
    frozen: Flag = False,
) -> tuple[ScreeningState, Screened]:
    """Screen a row. A `mismatch` with the model masks its main outputs; if it is `frozen`, its input is unknown too.

    With the `correlation` of the last estimate, the observation has the predicted one, and a forecast.
    """
    dynamics, priors, started, last_u = sensors.dynamics, sensors.priors, state.started, state.last_input.u
    clock, step = advance_clock(state.clock, row.time_s, started, priors)

    scatter = ca.sqrt(ca.fmax(dynamics.output_std(last.mean, last_u, last_u) ** 2, state.outputs.mean_square_error))
    stuck_input = detect_stuck_input(sensors, state.stuck_input, row.u, row.y, scatter[0], started)
    frozen, mismatch = all_of(sensors.judges, frozen), all_of(sensors.judges, mismatch)
    stuck = any_of(all_of(sensors.judges, stuck_input.stuck), frozen)
    last_input, traits, load = screen_input(sensors, state.last_input, state.logger_traits, row.u, step, stuck)

    read = sensors.output_range.holds(row.y)
    y = select(read, row.y, math.nan)
    predicted = _predict(sensors, first_guess, state, replace(row, y=y), last, correlation, load)
    opens_window = predicted.opens_window
    past_end = predicted.saturation > PAST_END
    usable = all_of(read, any_of(sensors.auxiliary, not_(any_of(load.stale, past_end, mismatch))))
    has_history = not_(any_of(opens_window, load.gap))

    comparable, last_y = all_of(as_number(usable)[0] > 0, has_history), state.stuck_input.last_output
    traits, averaged_std = _detect_averaging(sensors, traits, load, predicted.mean, y, last_y, comparable)
    load_is_steady = stuck_input.steady_load == state.stuck_input.steady_load
    unknown_std = sensors.unknown_input_std(predicted.mean, load.u, last_input.unknown_for_s)
    forecast = None
    if predicted.correlation is not None:
        fit, slope = linearised(lambda x: dynamics.measure(x, load.u), predicted.mean)
        forecast = Forecast(mean=fit, covariance=projected(slope, predicted.variance, predicted.correlation))
    context = Context(
        now=Point(x=predicted.mean, u=load.u),
        variance=predicted.variance,
        output_variance=ca.fabs(ca.diag(forecast.covariance)) if forecast and dynamics.keeps_correlations else None,
        previous=Point(x=select(opens_window, predicted.mean, last.mean), u=load.previous_u),
        step_s=step.step_s,
        input_std=unknown_std + select(sensors.auxiliary, 0, averaged_std),
        has_history=has_history,
        may_stay_put=sensors.holds_output(load.u, load.previous_u, load_is_steady),
    )
    outputs, output = screen_outputs(sensors, state.outputs, row.y, usable, context)

    std = dynamics.weighing_std(predicted.mean, load.u, load.previous_u, step.step_s)
    weight = select(output.trusted, 1 / ca.sqrt(std**2 + context.input_std**2), 0)
    # A load that pushes past a bound may go anywhere, so it tells nothing of the parameters.
    past_end_s2 = predicted.interval.doubt_s2 + priors.past_end_s * load.size * step.step_s
    interval = select(past_end, replace(predicted.interval, doubt_s2=past_end_s2), predicted.interval)
    evidence = Evidence(
        interval=interval,
        jump_variance=select(all_of(started, predicted.reset), ca.fmax(predicted.variance - last.variance, 0), 0),
        u=load.u,
        previous_u=load.previous_u,
        y=output.y,
        trusted=as_number(output.trusted),
        blind_std=context.input_std,
    )
    # An empty window starts at this row: the prediction has crossed the interval already.
    interval = select(opens_window, replace(interval, duration_s=0, doubt_s2=0), interval)
    reading, surprise = Reading(u=load.u, y=output.y, weight=weight), weight * output.error
    observation = Observation(
        entry=Entry(interval=interval, reading=reading, filled=True, opens_window=opens_window),
        predicted=Belief(mean=predicted.mean, variance=predicted.variance, lost=output.lasting_jump),
        surprise=surprise,
        worth=dynamics.row_worth(predicted.variance, step.step_s) + ca.sumsqr(surprise / priors.telling_stds),
        seed=predicted.seed,
        previous=context.previous,
        correlation=predicted.correlation,
        forecast=forecast,
    )
    seen = {
        Fault.STUCK_INPUT: stuck,
        Fault.STUCK_OUTPUT: frozen,
        Fault.MISSING_OUTPUT: any_entry(not_(any_of(read, sensors.auxiliary))),
        Fault.BAD_OPTIONAL: any_of(load.bad_optional, output.bad_auxiliary),
        Fault.PAST_END: past_end,
        Fault.RESTARTED: predicted.restarted,
    }
    after = ScreeningState(
        started=True,
        must_reopen=False,
        clock=clock,
        last_input=last_input,
        logger_traits=traits,
        stuck_input=stuck_input,
        saturation=predicted.saturation,
        outputs=outputs,
    )
    faults = step.faults + load.faults + output.faults + marks(seen)
    is_sound = any_of(output.trusted, all_of(read, not_(any_of(usable, load.stale))))
    return after, Screened(observation=observation, evidence=evidence, faults=faults, load=load, is_sound=is_sound)


@record
class _Prediction:
    interval: Interval  # with the uncertainty that the outputs leave about a gap's load
    mean: PerVariable
    variance: PerVariable
    correlation: LowerTriangle | None
    seed: PerVariable
    saturation: Scalar  # how far the model has been pushed against a bound
    reset: Flag  # for each variable: it owes nothing to earlier rows
    restarted: Flag  # because the estimate had diverged
    opens_window: Flag


def _predict(
    sensors: Sensors,
    first_guess: FirstGuess,
    state: ScreeningState,
    row: Row,
    last: Belief,
    correlation: LowerTriangle | None,
    load: Load,
) -> _Prediction:
    """Carry the last estimate to this row. The outputs only test a gap's load and the bounds, or start it afresh."""
    dynamics, priors, started, y = sensors.dynamics, sensors.priors, state.started, row.y
    advanced = dynamics.advance(last.mean, load.interval)
    before, after_rest = Point(x=last.mean, u=load.previous_u), Point(x=dynamics.clipped(advanced), u=load.u)
    hidden_s = select(load.gap, ca.fmin(sensors.hidden_load_s(before, after_rest, y), load.interval.duration_s), 0)
    interval = replace(load.interval, doubt_s2=load.interval.doubt_s2 + hidden_s**2)

    pushed = state.saturation + sensors.saturation(last.mean, advanced, load.u, y)
    saturation = select(started, clip(pushed - interval.duration_s / priors.past_end_fades_s, 0, MOST_SATURATION), 0)
    corrupted = all_of(not first_guess.keeps_parameters, state.saturation > PAST_END, saturation <= PAST_END)
    broken = not_(all_of(is_finite(advanced), is_finite(last.variance)))
    restarted = all_of(started, any_of(last.lost, broken, corrupted, first_guess.rules_out(last.mean)))
    reset_all = any_of(restarted, not_(started), all_of(hidden_s > priors.lost_s, first_guess.keeps_parameters))
    jumped = all_of(sensors.local, sensors.output_range.holds(y), has_lasted(sensors, state.outputs.jump))
    reset = any_of(reset_all, ca.densify(sensors.seen.T @ as_number(jumped)) > 0)

    guess = select(started, first_guess.mean_after(last.mean, load.u, y), first_guess.mean(row.hint, load.u, y))
    mean, widest = select(reset, guess, dynamics.clipped(advanced)), first_guess.std**2
    if correlation is not None:
        variance, correlation = propagated(dynamics, first_guess, last, correlation, interval)
        correlation = restarted_correlation(first_guess, correlation, reset)
    if not dynamics.keeps_correlations:
        grown = last.variance + dynamics.noise_variance(last.mean, interval)
        variance = ca.fmin(grown, ca.fmax(widest, last.variance))  # time alone leaves no less known than at the start
    seed = first_guess.seed(mean, ca.sqrt(select(reset, widest, variance)), load.u, y)
    first_std = first_guess.std_given(mean, seed, load.u)
    reset_std = select(started, first_guess.std_after(last.mean, ca.sqrt(last.variance), first_std), first_std)
    return _Prediction(
        interval=interval,
        mean=mean,
        variance=select(reset, reset_std**2, variance),
        correlation=correlation,
        seed=seed,
        saturation=select(all_of(reset_all, saturation <= PAST_END), 0, saturation),
        reset=reset,
        restarted=any_of(restarted, any_entry(all_of(jumped, not_(sensors.auxiliary)))),
        opens_window=any_of(any_entry(reset), load.breaks_window, hidden_s > priors.far_moved_s, state.must_reopen),
    )


def _detect_averaging(
    sensors: Sensors, traits: LoggerTraits, load: Load, x: PerVariable, y: PerOutput, last_y: Scalar, comparable: Flag
) -> tuple[LoggerTraits, Scalar]:
    """Learn whether the logger stores means, and return the noise that a mean load adds to the output."""
    priors = sensors.priors
    if sensors.usual_load is None:
        return traits, 0
    measure, step_s = sensors.dynamics.measure, load.interval.duration_s
    expected_step = (measure(x, load.u) - measure(x, load.previous_u))[0]
    # A sample explains the output as a load that has lasted, or else as one that has only just changed.
    error = ca.fmin(ca.fabs((y - measure(x, load.u))[0]), ca.fabs(y[0] - last_y - priors.lagged_step * expected_step))
    learned = learn_averaging(traits, error, expected_step, sensors.least_step, step_s, priors)
    traits = select(comparable, learned, traits)
    present = ca.fabs(load.u[0]) / sensors.usual_load
    unexplained = select(load.gap, 0, unexplained_load(traits, present, load.change, step_s, priors))
    return traits, sensors.output_per_load(x, load.u) * unexplained
