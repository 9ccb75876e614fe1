"""Screening of each output against its prediction, which finds spikes, stuck readings and lasting misfit."""

from typing import Annotated

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, linearised
from casmhe.graph.logic import all_of, any_entry, any_of, not_, select
from casmhe.graph.records import Along, record, stored_as, zeros_like
from casmhe.mhe.system import Interval, PerOutput, PerVariable, Point
from casmhe.screening.fault_codes import Fault, marks
from casmhe.screening.sensors import Sensors


@record
class Jump:
    """The time for which each output has been far from its prediction."""

    rows: PerOutput
    duration_s: PerOutput


@record
class Flatline:
    """The time for which each output has stayed put."""

    value: PerOutput
    repeats: PerOutput
    expected_change: PerOutput  # by the model, since it last moved
    stuck: Annotated[Flag, Along("outputs")]


@record
class OutputState:
    mean_square_error: PerOutput  # of recent predictions
    misfit: PerOutput  # the same over more rows, in units of the noise's variance
    jump: Jump
    flatline: Flatline = stored_as("standstill")


@record
class Context:
    """All that is known at a row before its outputs are read."""

    now: Point
    variance: PerVariable
    output_variance: PerOutput | None  # that the whole covariance gives, for a model that keeps its correlations
    previous: Point
    step_s: Scalar
    input_std: PerOutput  # what an unknown input adds to each output's noise
    has_history: Flag  # false after a gap, and if the window opens at this row
    may_stay_put: Flag  # so outputs that do are no sign of a stuck sensor


@record
class ScreenedOutput:
    y: PerOutput  # the reading, or the prediction where there is no usable one
    error: PerOutput  # `y` less the prediction
    trusted: Flag  # for each output
    lasting_jump: Flag  # so it is the estimate that is wrong, and not the reading
    faults: Scalar
    bad_auxiliary: Flag  # an output that a log need not have is impossible, or a spike


def screen_outputs(
    sensors: Sensors, last: OutputState, reading: PerOutput, usable: Flag, context: Context
) -> tuple[OutputState, ScreenedOutput]:
    priors = sensors.priors
    dynamics, now, has_history = sensors.dynamics, context.now, context.has_history
    fit, slope = linearised(lambda x: dynamics.measure(x, now.u), now.x)
    _, previous_slope = linearised(lambda x: dynamics.measure(x, context.previous.u), now.x)
    if (doubt := context.output_variance) is None:  # earlier rows pin the output down, but for the noise since
        doubt = slope**2 @ dynamics.process_variance(now.x, Interval(duration_s=context.step_s, drive=now.u))
    added = context.input_std**2 + doubt
    noise = ca.sqrt(dynamics.output_std(now.x, now.u, context.previous.u) ** 2 + added)
    y = select(usable, reading, fit)
    square = (y - fit) ** 2

    # Earlier rows pin the output down, except for what a change of input brings into play.
    scatter = ca.fmax(last.mean_square_error, (slope - previous_slope) ** 2 @ context.variance)
    # A thermometer may come and go, so the variance counts, which has grown meanwhile. And its air may change at once.
    unforeseen = slope**2 @ context.variance + (sensors.auxiliary_rate * context.step_s) ** 2
    usual_square = ca.fmax(noise**2, scatter) + select(sensors.auxiliary, unforeseen, 0)
    is_far = square > priors.spike_stds**2 * ca.fmax(usual_square, sensors.least_step**2)
    far = all_of(sensors.judges, usable, has_history, is_far)
    longer = Jump(rows=last.jump.rows + 1, duration_s=last.jump.duration_s + context.step_s)
    jump = select(usable, select(far, longer, zeros_like(longer)), last.jump)

    flatline = _detect_flatline(sensors, last.flatline, y, usable, fit, added, context)
    is_main = not_(sensors.auxiliary)
    stuck = all_of(sensors.judges, usable, is_main, flatline.stuck)
    spike = all_of(far, not_(stuck))
    trusted = all_of(usable, not_(far), not_(stuck))

    most_misfit = (2 * priors.misfit_stds) ** 2  # of one row, so that it takes several to raise the mark
    misfit = _running_mean(last.misfit, ca.fmin(square / noise**2, most_misfit), priors.misfit_gain, trusted)
    mean_square = _running_mean(scatter, square, priors.scatter_gain, trusted)
    after = OutputState(
        mean_square_error=select(has_history, mean_square, slope**2 @ context.variance),
        misfit=select(has_history, misfit, 0),
        jump=jump,
        flatline=flatline,
    )
    seen = {Fault.SPIKE: spike, Fault.STUCK_OUTPUT: stuck, Fault.MISFIT: after.misfit > priors.misfit_stds**2}
    return after, ScreenedOutput(
        y=y,
        error=y - fit,
        trusted=trusted,
        lasting_jump=any_entry(all_of(not_(sensors.local), spike, has_lasted(sensors, jump))),
        faults=marks({fault: any_entry(all_of(is_main, flags)) for fault, flags in seen.items()}),
        bad_auxiliary=any_entry(all_of(sensors.auxiliary, any_of(spike, sensors.output_range.excludes(reading)))),
    )


def has_lasted(sensors: Sensors, jump: Jump) -> Flag:
    return all_of(jump.rows > sensors.priors.spike_rows, jump.duration_s > sensors.longest_spike_s)


def _detect_flatline(
    sensors: Sensors, last: Flatline, y: PerOutput, usable: Flag, fit: PerOutput, added: PerOutput, context: Context
) -> Flatline:
    """Flag an output that stays put while the model says that it should move. `added` is variance beyond the noise."""
    priors = sensors.priors
    dynamics, resting_std = sensors.dynamics, sensors.resting_std(context.now.x, context.now.u)
    dither, clear_move = priors.stuck_stds * resting_std, ca.sqrt(ca.fmax(resting_std, sensors.least_step) ** 2 + added)
    same = all_of(usable, context.has_history, ca.fabs(y - last.value) <= dither)
    repeats = select(usable, select(same, last.repeats + 1, 0), last.repeats)
    not_seen_to_move = any_of(same, all_of(context.has_history, not_(usable)))
    change = fit - dynamics.measure(context.previous.x, context.previous.u)
    expected_change = select(all_of(not_seen_to_move, not_(context.may_stay_put)), last.expected_change + change, 0)
    overdue = all_of(repeats >= priors.stuck_rows, ca.fabs(expected_change) > priors.spike_stds * clear_move)
    return Flatline(
        value=select(all_of(usable, not_(same)), y, last.value),
        repeats=repeats,
        expected_change=expected_change,
        stuck=select(usable, all_of(same, any_of(last.stuck, overdue)), last.stuck),
    )


def _running_mean(mean: PerOutput, value: PerOutput, gain: float, counts: Flag) -> PerOutput:
    return select(counts, mean + gain * (value - mean), mean)
