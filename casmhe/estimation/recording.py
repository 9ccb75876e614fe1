"""Save a state as the sections of a record, and restore one from them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from math import nan

import casadi as ca
import numpy as np

from casmhe.cell.operating_point import operating_point_at, with_reading_marked
from casmhe.cell.sensors import COLDEST_C, HOTTEST_C
from casmhe.errors import InputError
from casmhe.estimation.correlations import Correlations
from casmhe.estimation.fitted_belief import is_like, restored_belief
from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.physical_terms import PhysicalTerms
from casmhe.estimation.state_edits import Halves, StateEdit
from casmhe.estimation.step import State, Step
from casmhe.estimation.string_recording import StringRecorder
from casmhe.estimation.waking import PowerOff, reopened, woken
from casmhe.graph.expressions import Array, Flag, Scalar, Vector, stacked, zeros
from casmhe.graph.logic import all_of, between, select
from casmhe.graph.records import Layout, record
from casmhe.io.state_records import BATTERY, Battery, Tag, are_storable, section
from casmhe.mhe.system import Belief, PerInput, PerVariable
from casmhe.pack.layout import Pack

LOST_SOC_VARIANCE = 1 / 12  # of an SOC that may be anything
MOST_SOC = 2  # that a cell's `highest_soc` can be
FIRST_KNOWN = BATTERY.positions(lambda battery: battery.soc)[0]  # from here on, a `Battery` is all `Known`s


@record
class OwnVariables:
    """The estimate of one part of a method, in that model's own terms."""

    mean: PerVariable
    variance: PerVariable


@record
class Sections:
    battery: Battery
    fingerprint: Scalar  # of the model that has the `variables`; 0 for none
    variables: tuple[OwnVariables, ...]
    correlations: Vector


class Recorder:
    """The edits that write and read the records of one pack, and their use on Python's state."""

    def __init__(self, step: Step | ParallelStep, string: StringStep | None, pack: Pack) -> None:
        self._step, self._pack, self.string = step, pack, string and StringRecorder(string)
        self._state_size = step.state_size + (string.string.size if string else 0)
        self._parts = [(part, PhysicalTerms(part)) for part in step.parts.values()]
        self._fingerprint = self._parts[0][1].fingerprint()
        blanks = (zeros(len(part.dynamics.variables)) for part, _ in self._parts)
        variables = tuple(OwnVariables(mean=blank, variance=blank) for blank in blanks)
        self._correlations = Correlations(step.main)
        self._like = Sections(
            battery=BATTERY.like, fingerprint=0, variables=variables, correlations=zeros(self._correlations.size)
        )
        self.variables_size = Layout(self._like).size - BATTERY.size

    @cached_property
    def save(self) -> StateEdit:
        """The edit that answers the numbers of `Tag.BATTERY`, and then those of `Tag.VARIABLES`."""
        return StateEdit.of_mean_cell(self._step, lambda halves, _: (halves, self._saved(halves)), None)

    @cached_property
    def restore(self) -> StateEdit:
        """The edit that fills a blank state from those numbers, and answers whether they are of this battery."""
        return StateEdit.of_mean_cell(self._step, self._restored, self._like, from_blank=True)

    def sections(self, state: Array) -> dict[int, Array]:
        battery, variables = np.split(self.save(state), [BATTERY.size])
        sections: dict[int, Array] = {Tag.BATTERY: battery, Tag.VARIABLES: variables}
        sections |= self.string.sections(state) if self.string else {}
        if not all(map(are_storable, sections.values())):
            raise InputError("the estimate has failed, and starts again at the next row; give it one first")
        return sections

    def state_from(self, sections: Mapping[int, Array]) -> Array:
        battery, variables = section(sections, Tag.BATTERY, BATTERY.size), np.zeros(self.variables_size)
        if len(sections.get(Tag.VARIABLES, ())) >= self.variables_size:
            variables = section(sections, Tag.VARIABLES, self.variables_size)
        state, numbers = np.zeros(self._state_size), np.append(battery, variables)
        fits = _has_sound_stds(battery) and self.restore(state, numbers)[0] and np.isfinite(state).all()
        if not (fits and (not self.string or self.string.restore_into(state, sections))):
            remedy = "give the cell and the pack that it is of, or start without it"
            raise InputError(f"the record is of another battery, or holds what none can have; {remedy}")
        return state

    def _saved(self, halves: Halves) -> Sections:
        beliefs = [_reported(part, terms, half) for (part, terms), half in zip(self._parts, halves, strict=True)]
        first, last = (self._parts[i][1].battery(beliefs[i], _last_input(halves[i])) for i in (0, -1))
        check, point = halves[-1].check, halves[-1].operating_point
        assert point
        battery = replace(
            first,
            series=self._pack.series,
            parallel=self._pack.parallel,
            youth=select(check.bank.youth == 0, 1, ca.fabs(check.bank.youth)) if check else 1,
            soc=replace(last.soc, std=ca.fmax(last.soc.std, point.soc_std), learned=1),  # as the last row reported it
            overpotential_v=last.overpotential_v,
            hysteresis=last.hysteresis,
        )
        variables = tuple(OwnVariables(mean=belief.mean, variance=belief.variance) for belief in beliefs)
        correlations = self._correlations.of(halves[-1])
        return Sections(battery=battery, fingerprint=self._fingerprint, variables=variables, correlations=correlations)

    def _restored(self, blanks: Halves, saved: Sections) -> tuple[Halves, Flag]:
        battery, is_same_model = saved.battery, saved.fingerprint == self._fingerprint
        halves: list[State] = []
        for (part, terms), blank, own in zip(self._parts, blanks, saved.variables, strict=True):
            own_belief = Belief(mean=own.mean, variance=own.variance, lost=False)
            belief = restored_belief(terms, battery, own_belief, is_same_model)
            u = terms.idle_input(battery.temperature_c.value, battery.temperature_c.learned > 0)
            # The limits read this, until the next row works out all of it.
            point = operating_point_at(terms.dynamics, belief, ca.SX(u))
            reading_c = select(battery.temperature_c.learned > 0, battery.temperature_c.value, nan)
            point = with_reading_marked(terms.dynamics, point, point, reading_c)
            point = replace(point, error_v=0, soc_std=battery.soc.std)
            if halves and halves[0].operating_point:
                point = replace(point, condition=halves[0].operating_point.condition)
            screening = replace(blank.screening, started=True, last_input=replace(blank.screening.last_input, u=u))
            state = replace(blank, screening=screening, belief=belief, operating_point=point)
            state = self._correlations.restored(reopened(part, state, battery.youth), saved.correlations, is_same_model)
            halves.append(woken(state, PowerOff(last_row_s=0, is_untimed=True)))
        return tuple(halves), self._is_this_battery(battery)

    def _is_this_battery(self, battery: Battery) -> Flag:
        positive = battery.cold_factor, battery.knee_factor, *battery.resistances_ohm
        return all_of(
            battery.series == self._pack.series,
            battery.parallel == self._pack.parallel,
            between(battery.youth, 0, 1),
            between(battery.soc.value, 0, MOST_SOC),
            between(battery.temperature_c.value, 2 * COLDEST_C, 2 * HOTTEST_C),
            *(each.value > 0 for each in positive),
            is_like(self._parts[0][1], battery),
        )


def _has_sound_stds(battery: Array) -> bool:
    """Test each std, and how far each value was learned. Traced, that would be long; in C too it is a short loop."""
    stds, learned = battery[FIRST_KNOWN + 1 :: 3], battery[FIRST_KNOWN + 2 :: 3]
    return bool(np.all((stds >= 0) & (learned >= 0) & (learned <= 1)))


def _last_input(state: State) -> PerInput:
    """Take the temperature from the operating point, which tells a reading of the reference from no reading."""
    assert state.operating_point
    u = state.screening.last_input.u
    return stacked(u[0], state.operating_point.input.temperature_c, u[2:, 0])


def _reported(step: Step, terms: PhysicalTerms, state: State) -> Belief:
    """Return the belief, as wide as the hypotheses leave it."""
    dynamics, variance = terms.dynamics, step.reported_variance(state.belief.variance, state.verdict)
    variances = dynamics.state(variance)
    soc = ca.fmax(variances.soc, select(state.belief.lost, LOST_SOC_VARIANCE, 0))
    return replace(state.belief, variance=dynamics.with_state(variance, replace(variances, soc=soc)))
