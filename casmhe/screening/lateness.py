"""Screening for a model whose readings may come late, such as those from a laboratory.

A row from the past is used if the window still covers its time, and is otherwise dropped. Only a run of dropped rows
with the outputs that usually come on time is a clock that has restarted.
"""

import math
from dataclasses import replace

from casmhe.graph.expressions import Flag
from casmhe.graph.logic import all_of, any_entry, as_number, not_, select
from casmhe.graph.records import record
from casmhe.mhe.system import FirstGuess, PerOutput
from casmhe.mhe.updating import Belief, LateReading
from casmhe.screening.clock import watch_clock
from casmhe.screening.faults import Fault, marks
from casmhe.screening.screen import Row, Screened, Watch, screen
from casmhe.screening.sensors import Sensors


@record
class PatientWatch(Watch):
    punctual: PerOutput  # 1 for each output of the latest row that had any and came on time


def is_behind(watch: Watch, row: Row) -> Flag:
    return all_of(watch.started, row.time_s < watch.clock.time_s)


def screen_patiently(
    sensors: Sensors, first_guess: FirstGuess, watch: PatientWatch, row: Row, last: Belief, covered: Flag
) -> tuple[PatientWatch, Screened, Flag]:
    """`covered` is whether the window reaches back to the row's time. Also returns whether the row is dropped."""
    read = sensors.output_range.holds(row.y)
    clock, tick = watch_clock(watch.clock, row.time_s, watch.started)
    may_restart = all_of(not_(covered), any_entry(all_of(read, watch.punctual > 0)))
    late = all_of(is_behind(watch, row), not_(all_of(may_restart, tick.restarted)))

    # To the present, a late row is one at which no time passes and nothing is read.
    nothing = replace(row, time_s=watch.clock.time_s, u=watch.last_input.u, y=math.nan * row.y)
    after, screened = screen(sensors, first_guess, watch, select(late, nothing, row), last)
    used = all_of(late, covered, not_(screened.observation.entry.opens_window))
    dropped = all_of(late, not_(used))

    std = sensors.dynamics.output_std(last.mean, watch.last_input.u, watch.last_input.u)
    reading = LateReading(came=used, time_s=row.time_s, y=select(read, row.y, 0), weight=select(read, 1 / std, 0))
    seen = {Fault.TIME_BACKWARDS: dropped, Fault.TOO_LATE: dropped, Fault.MISSING_OUTPUT: any_entry(not_(read))}
    screened = Screened(
        observation=replace(screened.observation, late=reading), faults=select(late, marks(seen), screened.faults)
    )
    on_time = PatientWatch(**vars(after), punctual=select(any_entry(read), as_number(read), watch.punctual))
    return select(late, replace(watch, clock=select(may_restart, clock, watch.clock)), on_time), screened, dropped
