"""What a power-off does to a state: the clock moves, and the next row comes after a gap."""

from dataclasses import replace

from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.state_edits import Halves, StateEdit
from casmhe.estimation.step import State, Step
from casmhe.graph.expressions import Flag, Scalar
from casmhe.graph.logic import select
from casmhe.graph.records import blank, record
from casmhe.pack.series import StringState
from casmhe.pack.weak_cell_alarms import Alarms
from casmhe.screening.power_off import TIMED_OFF, UNTIMED_OFF


@record
class PowerOff:
    last_row_s: Scalar  # on the new clock
    is_untimed: Flag  # so that is only where the clock stands now


def wake_edit(step: Step | ParallelStep) -> StateEdit:
    """Return the edit that takes a `PowerOff` of a started state, and answers how far the clock has moved."""

    def body(halves: Halves, off: PowerOff) -> tuple[Halves, Scalar]:
        return tuple(woken(half, off) for half in halves), off.last_row_s - halves[-1].screening.clock.time_s

    return StateEdit.of_mean_cell(step, body, blank(PowerOff, {}))


def woken(state: State, off: PowerOff) -> State:
    mark = select(off.is_untimed, UNTIMED_OFF, TIMED_OFF)
    clock = replace(state.screening.clock, time_s=off.last_row_s, last_stamp_s=off.last_row_s, rows_in_past=mark)
    return replace(state, screening=replace(state.screening, clock=clock))


def alarm_shift_edit(step: StringStep) -> StateEdit:
    """Return the edit that moves the times of one cell's alarms with the clock, so that they keep their ages."""

    def body(string: StringState, moved_s: Scalar) -> tuple[StringState, None]:
        cell = string.cells
        alarms = {name: replace(each, since_s=each.since_s + moved_s) for name, each in vars(cell.alarms).items()}
        fault = replace(cell.voltage_fault, since_s=cell.voltage_fault.since_s + moved_s)
        return replace(string, cells=replace(cell, alarms=Alarms(**alarms), voltage_fault=fault)), None

    return StateEdit.of_string(step, body, 0)


def reopened(step: Step, state: State, youth: Scalar) -> State:
    """Let the window and any hypotheses start anew from the belief, which takes over the doubt that they had left."""
    belief = replace(state.belief, variance=step.reported_variance(state.belief.variance, state.verdict))
    state = replace(state, belief=belief, screening=replace(state.screening, must_reopen=True))
    if not (step.check and state.check):
        return state
    bank = replace(state.check.bank, youth=-youth)
    return replace(state, check=replace(state.check, bank=bank, sums=step.check.blank.sums))
