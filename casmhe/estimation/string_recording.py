"""The sections of a record that hold a string's cells. Each is a difference from the mean cell, in any cell file."""

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.state_edits import StateEdit
from casmhe.graph.expressions import Array, Flag, Scalar
from casmhe.graph.linalg import lower_entries
from casmhe.graph.logic import all_of, any_of, between
from casmhe.graph.records import Layout, leaves, rebuilt
from casmhe.io.state_records import SERIES_CELL, AlarmAges, SeriesCell, Tag, section
from casmhe.pack import delta_filter
from casmhe.pack.series import StringState
from casmhe.pack.weak_cell_alarms import WORDS, Alarm, Alarms, PackStatistics

MOST_DIFFERENCE = 1.5  # times `delta_filter.BOUNDS`, which a prediction may pass by a little
MOST_STD = 10  # likewise


class StringRecorder:
    """The edits of `Tag.STRING` and of one cell's section. Each that restores answers whether its numbers can be."""

    def __init__(self, step: StringStep) -> None:
        self.count, self._priors = step.count, step.mean.main.dynamics.priors
        (clock,) = step.mean.main.state.positions(lambda state: state.screening.clock.time_s)
        self._clock = step.mean.state_size - step.mean.main.state_size + clock
        (self._started,) = step.positions(lambda string: string.started)
        self.statistics_size = Layout(step.string.like.statistics).size
        self.save = StateEdit.of_string(step, lambda string, _: (string, string.statistics), None)
        self.restore = StateEdit.of_string(step, _with_statistics, step.string.like.statistics)
        self.save_cell = StateEdit.of_string(step, lambda string, now_s: (string, _saved_cell(string, now_s)), 0)
        self.restore_cell = StateEdit.of_string(step, self._with_cell, SERIES_CELL.like)

    def sections(self, state: Array) -> dict[int, Array]:
        if not state[self._started]:
            return {}
        cells = {Tag.FIRST_CELL + i: self.save_cell(state, [state[self._clock]], i) for i in range(self.count)}
        return {Tag.STRING: self.save(state)} | cells

    def restore_into(self, state: Array, sections: Mapping[int, Array]) -> bool:
        """Fill the blank part of a state whose clock is at 0. Without their sections, the cells start afresh."""
        if Tag.STRING not in sections:
            return True
        fits = [self.restore(state, section(sections, Tag.STRING, self.statistics_size))]
        for i in range(self.count):
            fits.append(self.restore_cell(state, section(sections, Tag.FIRST_CELL + i, SERIES_CELL.size), i))
        return bool(np.all(fits))

    def _with_cell(self, string: StringState, saved: SeriesCell) -> tuple[StringState, Flag]:
        cell, stds = string.cells, ca.vcat(leaves(saved.std))
        delta = rebuilt(cell.estimate.delta, leaves(saved.difference))
        alarms = {name: Alarm(side=ca.sign(age), since_s=1 - ca.fabs(age)) for name, age in vars(saved.alarms).items()}
        side, since_s = ca.sign(saved.failed), alarms["voltage"].since_s
        cell = replace(
            cell,
            estimate=replace(cell.estimate, delta=delta, covariance=lower_entries(ca.densify(ca.diag(stds**2)))),
            voltage_fault=replace(
                cell.voltage_fault, side=side, failed_side=side, rows=self._priors.failed_rows, since_s=since_s
            ),
            alarms=Alarms(**alarms),
        )
        bounds = leaves(delta_filter.BOUNDS)
        is_possible = all_of(
            delta.inverse_capacity > -1,
            *(ca.fabs(each) < MOST_DIFFERENCE * most for each, most in zip(leaves(delta), bounds, strict=True)),
            *(between(each, 0, MOST_STD * most) for each, most in zip(leaves(saved.std), bounds, strict=True)),
            *(alarm.side >= 0 for name, alarm in alarms.items() if (name, -1) not in WORDS),
        )
        return replace(string, cells=cell, has_failed=any_of(string.has_failed, side != 0)), is_possible


def _with_statistics(string: StringState, statistics: PackStatistics) -> tuple[StringState, Flag]:
    most = MOST_DIFFERENCE * max(leaves(delta_filter.BOUNDS))
    is_possible = all_of(
        *(ca.fabs(centre) < most for centre in leaves(statistics.centre)),
        *(all_of(spread > 0, spread < most) for spread in leaves(statistics.spread)),
    )
    return replace(string, started=True, statistics=statistics), is_possible


def _saved_cell(string: StringState, now_s: Scalar) -> SeriesCell:
    cell, like = string.cells, SERIES_CELL.like.difference
    ages = {name: each.side * (1 + ca.fmax(now_s - each.since_s, 0)) for name, each in vars(cell.alarms).items()}
    return SeriesCell(
        difference=rebuilt(like, leaves(cell.estimate.delta)),
        std=rebuilt(like, leaves(delta_filter.std_of(cell.estimate))),
        alarms=AlarmAges(**ages),
        failed=cell.voltage_fault.failed_side,
    )
