"""One row through one estimator, as one CasADi function: (state, constants, row) -> (state, report)."""

import copy
import warnings
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import cast

import casadi as ca

from casmhe.cell.condensed_lifting import CurrentCondenser
from casmhe.cell.dynamics import CellDynamics
from casmhe.cell.first_guess import HealthGuess
from casmhe.cell.health_model import HealthDynamics
from casmhe.cell.operating_point import OperatingPoint, blank_operating_point, next_operating_point, with_reading_marked
from casmhe.cell.paper_model import CubicDynamics, cubic_guess
from casmhe.cell.parameters import Cell
from casmhe.cell.sensors import CellSensors, ThermalSensors
from casmhe.errors import CasmheWarning, InputError
from casmhe.estimation.innovations import innovation_columns, innovation_names
from casmhe.graph.expressions import (
    Array,
    Function,
    LowerTriangle,
    Scalar,
    Vector,
    is_finite,
    linearised,
    zeros,
)
from casmhe.graph.linalg import projected
from casmhe.graph.logic import as_number, not_, select
from casmhe.graph.records import Layout, Tree, blank, record, stored_as
from casmhe.graph.runner import STEP_NAME
from casmhe.graph.tracing import kernel, when
from casmhe.hypotheses.check import Check, Checked, CheckState, Verdict, checked_priors
from casmhe.hypotheses.mean_row import Sample
from casmhe.mhe.method import MAIN, Filter, Mhe
from casmhe.mhe.moving_horizon import MovingHorizon
from casmhe.mhe.system import (
    Belief,
    Dynamics,
    FirstGuess,
    Free,
    Observation,
    PastEstimate,
    PerInput,
    PerVariable,
    Point,
    System,
    Update,
    Updater,
)
from casmhe.mhe.user_constraints import Terms
from casmhe.mhe.user_dynamics import model_system
from casmhe.mhe.user_model import Model
from casmhe.screening.fault_codes import Fault, marks
from casmhe.screening.frozen_rows import FrozenRows, detect_frozen_rows
from casmhe.screening.late_rows import LateRowState, is_behind, screen_with_late_rows
from casmhe.screening.screen import Row, Screened, ScreeningState, screen
from casmhe.screening.sensors import ModelSensors, Sensors
from casmhe.solvers.nlp_solver import NlpSolver
from casmhe.solvers.solutions import NO_SOLVE, Outcome, SolveStatus
from casmhe.tuning import DEFAULTS, STATE_PRIORS, Priors, check_priors, names_in


@record
class State:
    """All that is carried from row to row. Before the first row it is all zeros."""

    screening: ScreeningState = stored_as("watch")
    belief: Belief
    memory: Tree  # the updater's own record
    operating_point: OperatingPoint | None = stored_as("standing")  # of a cell
    # The rest come last and may be zeros, so that the state of a method or a release without them can be carried on.
    frozen_rows: FrozenRows | None  # of a method with hypotheses
    check: CheckState | None  # likewise
    correlation: LowerTriangle | None  # of the belief, for a user's model or with innovations

    @property
    def verdict(self) -> Verdict | None:
        return self.check.verdict if self.check else None

    def unchecked(self) -> "State":
        return replace(self, frozen_rows=None, check=None, correlation=None)


@record
class StateHead:
    """The parts of a step's state by which a row is screened."""

    screening: ScreeningState
    belief: Belief
    correlation: LowerTriangle | None
    verdict: Verdict | None
    frozen_rows: FrozenRows | None

    @classmethod
    def of(cls, state: State) -> "StateHead":
        return cls(**{field.name: getattr(state, field.name) for field in fields(cls)})


@record
class Report:
    columns: Vector
    faults: Scalar  # a sum of `Fault`s
    status: SolveStatus


class Step:
    """One estimator's step. If it is `held`, it is the fast half of `parallel`, whose parameters the slow half sets."""

    def __init__(self, source: Cell | Model, method: Mhe | Filter, *, held: bool = False) -> None:
        if isinstance(source, Model):
            check_priors(method.priors, names_in("screening"))
            if isinstance(method, Mhe) and method.arrival_of_models and method.arrival == "kalman":
                method = replace(method, arrival=method.arrival_of_models)
        is_checked = method.hypotheses and method.free == "health" and isinstance(source, Cell)
        priors = checked_priors(method.priors or {}) if is_checked else Priors(method.priors)
        self.system, sensors = build_system(source, method.free, priors)
        _warn_of_idle_priors(method, self.system.dynamics)
        sensors = copy.copy(sensors)
        sensors.judges = bool(method.screen)
        self._screen = partial(_screen_row, sensors, self.system.first_guess)
        self._screen_late = partial(screen_with_late_rows, sensors, self.system.first_guess)
        self.dynamics = dynamics = self.system.dynamics
        self.updater: Updater[Tree]
        self.terms: Terms | None = None
        if isinstance(method, Filter):
            self.updater = method.updater(self.system)
        else:
            self.terms = Terms(dynamics, method.constraints, method.costs, held=dynamics.nominal if held else None)
            self.updater = MovingHorizon(self.system, method, self.terms)
        self._is_constrained = isinstance(method, Mhe) and bool(method.constraints)
        self.check = None
        if is_checked and isinstance(dynamics, HealthDynamics):
            self.check = Check(dynamics, self.system.first_guess)
        self.constraint_names = self.updater.constraint_names
        self.compilable = self.updater.compilable and dynamics.compilable
        self.constants: Array = dynamics.constants.values
        self.main, self.parts = self, {MAIN: self}  # as a `ParallelStep` has them

        x, u = ca.SX.sym("x", len(dynamics.variables)), ca.SX.sym("u", len(dynamics.inputs))
        self.estimate_columns = list(self.estimate(x, x, zeros(len(dynamics.derived_names)), u))
        self._has_innovations = bool(method.innovations)
        self.columns = self.estimate_columns + (innovation_names(dynamics) if method.innovations else [])
        if len(set(self.columns)) < len(self.columns):
            raise InputError(f"the innovations take the names {', '.join(innovation_names(dynamics))}; choose others")
        is_joint = dynamics.keeps_correlations or method.innovations
        screening_kind = ScreeningState if dynamics.time_input is None else LateRowState
        state = State(
            screening=blank(screening_kind, dynamics.axes),
            belief=blank(Belief, dynamics.axes),
            frozen_rows=blank(FrozenRows, {}) if self.check else None,
            memory=self.updater.blank,
            check=self.check.blank if self.check else None,
            operating_point=blank_operating_point(dynamics) if isinstance(dynamics, CellDynamics) else None,
            correlation=ca.DM.zeros(ca.Sparsity.lower(x.numel())) if is_joint else None,
        )
        self.state = Layout(state)
        self.state_size = self.state.size
        self.row = Layout(blank(Row, dynamics.axes))
        self.report = Layout(Report(columns=zeros(len(self.columns)), faults=0, status=NO_SOLVE))

    def take(self, state: State, row: Row) -> tuple[State, Report]:
        constants = self.dynamics.constants
        if self.dynamics.time_input is None:
            screening, screened, frozen_rows = kernel(self._screen, constants)(StateHead.of(state), row)
            state, dropped = replace(state, frozen_rows=frozen_rows), None
        else:
            past = _uncovered(state.screening, state.belief)
            past = when(is_behind(state.screening, row), self.updater.estimate_at, past, state.memory, row.time_s)
            screen_late = kernel(self._screen_late, constants)
            screening, screened, dropped = screen_late(state.screening, row, state.belief, state.correlation, past)
        observation = screened.observation
        update = Update.of_prediction(state.memory, observation)
        if dropped is None:
            update = self._updated(update, observation)
        else:
            unchanged = replace(update, belief=state.belief, correlation=state.correlation)
            update = when(not_(dropped), self._updated, unchanged, observation)
        state = replace(state, screening=screening, memory=update.memory)
        state = replace(state, belief=update.belief, correlation=update.correlation)
        after = self._checked(state, row, screened)
        # A belief that the hypotheses hand over has met none of the user's constraints until the next row's solve.
        shown = replace(update, memory=None, belief=update.belief if self._is_constrained else after.belief)
        report, point = kernel(self._report, constants)(shown, after.verdict, screened, row, state.operating_point)
        return replace(after, operating_point=point), report

    @cached_property
    def function(self) -> Function:
        state, row = ca.MX.sym("state", self.state.size), ca.MX.sym("row", self.row.size)
        after, report = self.take(self.state.unpack(state), self.row.unpack(row))
        outputs = [self.state.pack(after), self.report.pack(report)]
        return ca.Function(STEP_NAME, [state, self.dynamics.constants.argument, row], outputs)

    def screened(self, before: StateHead, row: Row) -> Screened:
        """Screen a row of SX as `take` does, but with no window that a late one could go into."""
        if self.dynamics.time_input is None:
            return self._screen(before, row)[1]
        screening, past = cast(LateRowState, before.screening), _uncovered(before.screening, before.belief)
        return self._screen_late(screening, row, before.belief, before.correlation, past)[1]

    def estimate(
        self, x: PerVariable, variance: PerVariable, derived_variance: Vector, u: PerInput
    ) -> dict[str, Scalar]:
        """Return the `estimate_columns`."""
        std = ca.sqrt(ca.fabs(derived_variance))
        stds = {f"{name}_std": std[i] for i, name in enumerate(self.dynamics.derived_names)}
        return self.dynamics.columns(x, ca.sqrt(variance), u) | stds

    def reported_variance(self, variance: PerVariable, verdict: Verdict | None) -> PerVariable:
        """Widen an estimate's own variance by what the hypotheses leave open."""
        return verdict.widened(self.check.dynamics, variance) if verdict and self.check else variance

    def constants_for(self, stated_series: int) -> Array:
        """Return the constants for a voltage that is a pack's over this count, which the hypotheses then doubt."""
        constants = self.constants.copy()
        if self.check:
            constants[self.dynamics.constants.positions(self.check.dynamics.stated_series)] = stated_series
        return constants

    def hidden_iterations(self, runs: int) -> int:
        """Count the iterations of CasADi's solvers in the latest solve, which its status does not have."""
        solver = self.updater.solver if isinstance(self.updater, MovingHorizon) else None
        return solver.iterations(runs) if isinstance(solver, NlpSolver) else 0

    def _updated(self, before: Update, observation: Observation) -> Update:
        return self.updater.update(before.memory, observation)

    def _checked(self, state: State, row: Row, screened: Screened) -> State:
        """Hold the estimate against the hypotheses, if there are any."""
        if not (self.check and state.check):
            return state
        sample = Sample(
            interval=screened.load.interval,
            gap=screened.load.gap,
            u=screened.load.u,
            voltage_v=row.y[0],
            is_sound=as_number(screened.is_sound)[0] > 0,
            blind_v=screened.evidence.blind_std[0],
        )
        unchecked = Checked(state=state.check, belief=state.belief, overruled=False)
        checked = self.check.after(unchecked, sample, screened.observation.predicted)
        screening = replace(state.screening, must_reopen=checked.overruled)
        return replace(state, screening=screening, belief=checked.belief, check=checked.state)

    def _report(
        self, update: Update, verdict: Verdict | None, screened: Screened, row: Row, point: OperatingPoint | None
    ) -> tuple[Report, OperatingPoint | None]:
        """Work out the result's columns and a cell's next operating point, in one kernel since both read its curves."""
        u, status, derived_variance = screened.observation.entry.reading.u, update.status, zeros(0)
        belief = replace(update.belief, variance=self.reported_variance(update.belief.variance, verdict))
        if update.correlation is not None:
            _, slope = linearised(lambda x: self.dynamics.derived(x, u), belief.mean)
            derived_variance = ca.diag(projected(slope, belief.variance, update.correlation))
        columns = ca.densify(ca.vcat(list(self.estimate(belief.mean, belief.variance, derived_variance, u).values())))
        # A column that the solve did not read, such as an algebraic state, may have no value.
        outcome = select(is_finite(columns), status.outcome, Outcome.FAILED)
        if self._has_innovations and update.forecast:
            columns = ca.vertcat(columns, innovation_columns(self.dynamics, update.forecast, screened, row))
        if point is not None and isinstance(self.dynamics, CellDynamics):
            after = next_operating_point(self.dynamics, point, belief, screened.evidence)
            point = with_reading_marked(self.dynamics, after, point, row.u[1])
        faults = faults_of(screened, verdict)
        return Report(columns=columns, faults=faults, status=replace(status, outcome=outcome)), point


def _screen_row(
    sensors: Sensors, first_guess: FirstGuess, before: StateHead, row: Row
) -> tuple[ScreeningState, Screened, FrozenRows | None]:
    screen_row = partial(screen, sensors, first_guess, before.screening, row, before.belief, before.correlation)
    if not (before.verdict and before.frozen_rows):
        return *screen_row(), None
    frozen_rows = detect_frozen_rows(sensors, before.frozen_rows, before.screening, row)
    return *screen_row(mismatch=before.verdict.mismatch, frozen=frozen_rows.frozen), frozen_rows


def faults_of(screened: Screened, verdict: Verdict | None) -> Scalar:
    return screened.faults + marks({Fault.MISMATCH: verdict.mismatch if verdict else False})


def _warn_of_idle_priors(method: Mhe | Filter, dynamics: Dynamics) -> None:
    """Warn of priors that belong to an element which the cell lacks."""
    if isinstance(dynamics, CellDynamics):
        states = dynamics.circuit.states
        foreign = {name for name in STATE_PRIORS if name.removesuffix("_drift") not in states}
        foreign |= set() if dynamics.circuit.thermal_states else set(names_in("thermal"))
        if idle := sorted(foreign & set(method.priors or {})):
            message = f"the prior {idle[0]} does nothing, since it is of an element that this cell lacks"
            warnings.warn(message, CasmheWarning, stacklevel=2)


def _uncovered(screening: ScreeningState, last: Belief) -> PastEstimate:
    return PastEstimate(covered=False, then=Point(x=last.mean, u=screening.last_input.u))


def build_system(source: Cell | Model, free: Free, priors: Priors = DEFAULTS) -> tuple[System, Sensors]:
    """Put a cell or a model into the roles that an estimator needs, with the chosen variables free."""
    if isinstance(source, Model):
        system = model_system(source, free, priors)
        return system, ModelSensors(system.dynamics)
    dynamics = HealthDynamics(source, priors) if free == "health" else CubicDynamics(source, free, priors)
    first_guess = HealthGuess(dynamics) if isinstance(dynamics, HealthDynamics) else cubic_guess(dynamics)
    condenser = CurrentCondenser(dynamics.circuit.hysteresis_after) if dynamics.circuit.has_closed_form else None
    sensors = ThermalSensors if dynamics.circuit.thermal_states else CellSensors
    return System(dynamics, first_guess, condenser), sensors(source, dynamics)
