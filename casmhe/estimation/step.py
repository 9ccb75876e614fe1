"""One row through one estimator, as one CasADi function: (state, constants, row) -> (state, report)."""

import warnings
from dataclasses import replace
from functools import cached_property, partial

import casadi as ca

from casmhe.cell.condensed_lifting import CurrentCondenser
from casmhe.cell.dynamics import CellDynamics
from casmhe.cell.first_guess import HealthGuess
from casmhe.cell.health_model import HealthDynamics
from casmhe.cell.operating_point import OperatingPoint, blank_operating_point, next_operating_point
from casmhe.cell.paper_model import CubicDynamics, cubic_guess
from casmhe.cell.parameters import Cell
from casmhe.cell.sensors import CellSensors, ThermalSensors
from casmhe.errors import CasmheWarning
from casmhe.graph.expressions import Array, Function, Scalar, Vector, is_finite, zeros
from casmhe.graph.logic import not_, select
from casmhe.graph.records import Layout, Tree, blank, record, stored_as
from casmhe.graph.runner import STEP_NAME
from casmhe.graph.tracing import kernel, when
from casmhe.mhe.ekf import KalmanFilter
from casmhe.mhe.method import MAIN, Ekf, Mhe
from casmhe.mhe.moving_horizon import MovingHorizon
from casmhe.mhe.system import Belief, Dynamics, Free, Observation, PastEstimate, Point, System, Update, Updater
from casmhe.mhe.user_constraints import Terms
from casmhe.mhe.user_dynamics import model_system
from casmhe.mhe.user_model import Model
from casmhe.screening.late_rows import LateRowState, is_behind, screen_with_late_rows
from casmhe.screening.screen import Row, Screened, ScreeningState, screen
from casmhe.screening.sensors import Sensors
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


@record
class Report:
    columns: Vector
    faults: Scalar  # a sum of `Fault`s
    status: SolveStatus


class Step:
    """One estimator's step. If it is `held`, it is the fast half of `parallel`, whose parameters the slow half sets."""

    def __init__(self, source: Cell | Model, method: Mhe | Ekf, *, held: bool = False) -> None:
        if isinstance(source, Model):
            check_priors(method.priors, names_in("screening"))
        self.system, sensors = build_system(source, method.free, Priors(method.priors))
        _warn_of_idle_priors(method, self.system.dynamics)
        self._screen = partial(screen, sensors, self.system.first_guess)
        self._screen_late = partial(screen_with_late_rows, sensors, self.system.first_guess)
        self.dynamics = dynamics = self.system.dynamics
        self.updater: Updater[Tree]
        self.terms: Terms | None = None
        if isinstance(method, Ekf):
            self.updater = KalmanFilter(self.system)
        else:
            self.terms = Terms(dynamics, method.constraints, method.costs, held=dynamics.nominal if held else None)
            self.updater = MovingHorizon(self.system, method, self.terms)
        self.constraint_names = self.updater.constraint_names
        self.compilable = self.updater.compilable and dynamics.compilable
        self.constants: Array = dynamics.constants.values
        self.main, self.parts = self, {MAIN: self}  # as a `ParallelStep` has them

        x, u = ca.SX.sym("x", len(dynamics.variables)), ca.SX.sym("u", len(dynamics.inputs))
        self.columns = list(dynamics.columns(x, x, u))
        screening = blank(ScreeningState if dynamics.time_input is None else LateRowState, dynamics.axes)
        point = blank_operating_point(dynamics) if isinstance(dynamics, CellDynamics) else None
        state = blank(State, dynamics.axes, screening=screening, memory=self.updater.blank, operating_point=point)
        self.state = Layout(state)
        self.state_size = self.state.size
        self.row = Layout(blank(Row, dynamics.axes))
        self.report = Layout(Report(columns=zeros(len(self.columns)), faults=0, status=NO_SOLVE))

    def take(self, state: State, row: Row) -> tuple[State, Report]:
        constants, update = self.dynamics.constants, Update(memory=state.memory, belief=state.belief, status=NO_SOLVE)
        if self.dynamics.time_input is None:
            screening, screened = kernel(self._screen, constants)(state.screening, row, state.belief)
            update = self._updated(update, screened.observation)
        else:
            past = _uncovered(state.screening, state.belief)
            past = when(is_behind(state.screening, row), self.updater.estimate_at, past, state.memory, row.time_s)
            screen_late = kernel(self._screen_late, constants)
            screening, screened, dropped = screen_late(state.screening, row, state.belief, past)
            update = when(not_(dropped), self._updated, update, screened.observation)
        report, point = kernel(self._report, constants)(update.belief, update.status, screened, state.operating_point)
        return State(screening=screening, belief=update.belief, memory=update.memory, operating_point=point), report

    @cached_property
    def function(self) -> Function:
        state, row = ca.MX.sym("state", self.state.size), ca.MX.sym("row", self.row.size)
        after, report = self.take(self.state.unpack(state), self.row.unpack(row))
        outputs = [self.state.pack(after), self.report.pack(report)]
        return ca.Function(STEP_NAME, [state, self.dynamics.constants.argument, row], outputs)

    def screened(self, screening: Tree, row: Row, last: Belief) -> Screened:
        """Screen a row of SX as `take` does, but with no window that a late one could go into."""
        if self.dynamics.time_input is None:
            return self._screen(screening, row, last)[1]
        return self._screen_late(screening, row, last, _uncovered(screening, last))[1]

    def hidden_iterations(self, runs: int) -> int:
        """Count the iterations of CasADi's solvers in the latest solve, which its status does not have."""
        solver = self.updater.solver if isinstance(self.updater, MovingHorizon) else None
        return solver.iterations(runs) if isinstance(solver, NlpSolver) else 0

    def _updated(self, before: Update, observation: Observation) -> Update:
        return self.updater.update(before.memory, observation)

    def _report(
        self, belief: Belief, status: SolveStatus, screened: Screened, point: OperatingPoint | None
    ) -> tuple[Report, OperatingPoint | None]:
        """Work out the result's columns and a cell's next operating point, in one kernel since both read its curves."""
        u = screened.observation.entry.reading.u
        columns = ca.vcat(list(self.dynamics.columns(belief.mean, ca.sqrt(belief.variance), u).values()))
        # A column that the solve did not read, such as an algebraic state, may have no value.
        outcome = select(is_finite(columns), status.outcome, Outcome.FAILED)
        if point is not None and isinstance(self.dynamics, CellDynamics):
            point = next_operating_point(self.dynamics, point, belief, screened.evidence)
        return Report(columns=columns, faults=screened.faults, status=replace(status, outcome=outcome)), point


def _warn_of_idle_priors(method: Mhe | Ekf, dynamics: Dynamics) -> None:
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
        return system, Sensors(system.dynamics)
    dynamics = HealthDynamics(source, priors) if free == "health" else CubicDynamics(source, free, priors)
    first_guess = HealthGuess(dynamics) if isinstance(dynamics, HealthDynamics) else cubic_guess(dynamics)
    condenser = CurrentCondenser(dynamics.circuit.hysteresis_after) if dynamics.circuit.has_closed_form else None
    sensors = ThermalSensors if dynamics.circuit.thermal_states else CellSensors
    return System(dynamics, first_guess, condenser), sensors(source, dynamics)
