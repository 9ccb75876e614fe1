"""What a power-off does to a state: the clock moves, and the next row comes after a gap."""

from dataclasses import replace

import casadi as ca

from casmhe.cell.dynamics import CellDynamics
from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.state_edits import Halves, StateEdit
from casmhe.estimation.step import State, Step
from casmhe.graph.expressions import Flag, Scalar
from casmhe.graph.logic import any_of, select
from casmhe.graph.records import blank, record
from casmhe.mhe.system import Belief, PerVariable
from casmhe.pack.series import StringState
from casmhe.pack.weak_cell_alarms import Alarms
from casmhe.screening.power_off import TIMED_OFF, UNTIMED_OFF

LEAST_LAG_SHARE = 1e-3  # of a lag's answer to 1C, as a standard deviation; a new window divides by it


@record
class PowerOff:
    time_s: Scalar  # now, on the new clock
    off_s: Scalar  # since the last row; 0 if unknown
    is_untimed: Flag


def wake_edit(step: Step | ParallelStep) -> StateEdit:
    """Return the edit that takes a `PowerOff` of a started state, and answers how far the clock has moved."""

    def body(halves: Halves, off: PowerOff) -> tuple[Halves, Scalar]:
        after = tuple(woken(part, half, off) for part, half in zip(step.parts.values(), halves, strict=True))
        return after, after[-1].screening.clock.time_s - halves[-1].screening.clock.time_s

    return StateEdit.of_mean_cell(step, body, blank(PowerOff, {}))


def woken(step: Step, state: State, off: PowerOff) -> State:
    assert isinstance(step.dynamics, CellDynamics)
    screening, last_row_s = state.screening, off.time_s - off.off_s
    mark, reopens = select(off.is_untimed, UNTIMED_OFF, TIMED_OFF), any_of(screening.must_reopen, off.is_untimed)
    clock = replace(screening.clock, time_s=last_row_s, last_stamp_s=last_row_s, rows_in_past=mark)
    belief = replace(state.belief, variance=_variance_after(step.dynamics, state.belief, off, reopens))
    return replace(state, screening=replace(screening, clock=clock, must_reopen=reopens), belief=belief)


def _variance_after(dynamics: CellDynamics, belief: Belief, off: PowerOff, reopens: Flag) -> PerVariable:
    """Return the variance for a new window, which unlike an old one does not see the lags' own fade over the gap.

    An unknown time is taken as a long one, yet after a mere reset the lags are as they were.
    """
    circuit = dynamics.circuit
    means, variances = (circuit.values(dynamics.state(each)) for each in (belief.mean, belief.variance))
    for name in circuit.lagging_states:
        if response := dynamics.responses[name]:
            unsure = select(off.is_untimed, means[name] - circuit.states[name].initial, LEAST_LAG_SHARE * response.size)
            faded = variances[name] * ca.exp(-2 * off.off_s / response.settles_s) if response.fades else variances[name]
            variances[name] = select(reopens, ca.fmax(faded, unsure**2), variances[name])
    return dynamics.with_state(belief.variance, circuit.state(variances))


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
