"""Screening for a model whose readings may come late, such as those from a laboratory.

A row from the past is used if the window still covers its time, and is otherwise dropped. Only a run of dropped rows
with the outputs that usually come on time is a clock that has restarted.
"""

import math
from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, LowerTriangle, linearised
from casmhe.graph.logic import all_of, any_entry, as_number, not_, select
from casmhe.graph.records import record, stored_as
from casmhe.mhe.system import Belief, FirstGuess, Interval, LateReading, PastEstimate, PerOutput
from casmhe.screening.clock import advance_clock
from casmhe.screening.fault_codes import Fault, marks
from casmhe.screening.screen import Row, Screened, ScreeningState, screen
from casmhe.screening.sensors import Sensors


@record
class LateRowState(ScreeningState):
    on_time: PerOutput = stored_as("punctual")  # 1 for each output of the latest row that had any and came on time


def is_behind(state: ScreeningState, row: Row) -> Flag:
    return all_of(state.started, row.time_s < state.clock.time_s)


def screen_with_late_rows(
    sensors: Sensors,
    first_guess: FirstGuess,
    state: LateRowState,
    row: Row,
    last: Belief,
    correlation: LowerTriangle | None,
    past: PastEstimate,
) -> tuple[LateRowState, Screened, Flag]:
    """Screen a row, and also tell whether it is dropped. `past` is the estimate at the row's time."""
    read = sensors.output_range.holds(row.y)
    clock, step = advance_clock(state.clock, row.time_s, state.started, sensors.priors)
    may_restart = all_of(not_(past.covered), any_entry(all_of(read, state.on_time > 0)))
    late = all_of(is_behind(state, row), not_(all_of(may_restart, step.restarted)))

    # To the present, a late row is one at which no time passes and nothing is read.
    nothing = replace(row, time_s=state.clock.time_s, u=state.last_input.u, y=math.nan * row.y)
    after, screened = screen(sensors, first_guess, state, select(late, nothing, row), last, correlation)
    used = all_of(late, past.covered, not_(screened.observation.entry.opens_window))
    dropped = all_of(late, not_(used))

    std = sensors.dynamics.output_std(past.then.x, past.then.u, past.then.u)
    spike = all_of(used, read, _is_spike(sensors, state, row, last, past, std))
    trusted = all_of(read, not_(spike))
    y, weight = select(trusted, row.y, 0), select(trusted, 1 / std, 0)
    reading = LateReading(came=all_of(used, any_entry(trusted)), time_s=row.time_s, y=y, weight=weight)
    seen = {
        Fault.TIME_BACKWARDS: dropped,
        Fault.TOO_LATE: dropped,
        Fault.MISSING_OUTPUT: any_entry(not_(read)),
        Fault.SPIKE: any_entry(spike),
    }
    observation = replace(screened.observation, late=reading)
    screened = replace(screened, observation=observation, faults=select(late, marks(seen), screened.faults))
    after = LateRowState(**vars(after), on_time=select(any_entry(read), as_number(read), state.on_time))
    return select(late, replace(state, clock=select(may_restart, clock, state.clock)), after), screened, dropped


def _is_spike(
    sensors: Sensors, state: ScreeningState, row: Row, last: Belief, past: PastEstimate, std: PerOutput
) -> Flag:
    """Test a late reading against the estimate at its time, allowing for the present variance and the drift since."""
    dynamics, then = sensors.dynamics, past.then
    fit, slope = linearised(lambda x: dynamics.measure(x, then.u), then.x)
    since = Interval(duration_s=ca.fmax(state.clock.time_s - row.time_s, 0), drive=then.u)
    variance = std**2 + slope**2 @ (last.variance + dynamics.process_variance(then.x, since))
    return (row.y - fit) ** 2 > sensors.priors.spike_stds**2 * ca.fmax(variance, state.outputs.mean_square_error)
