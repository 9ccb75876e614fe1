"""One row through one estimator: screen it, buffer it, solve if it is time, and report."""

import warnings
from abc import ABC, abstractmethod
from typing import Any

import casadi as ca

from casmhe.errors import CasmheWarning, InputError
from casmhe.graph.linalg import inverse_root, solve_lower
from casmhe.graph.tracing import Expr, Layout, Values, is_finite, when
from casmhe.mhe.arrival import Fixed, Kalman
from casmhe.mhe.lifting import Lifting
from casmhe.mhe.method import Ekf, Mhe
from casmhe.mhe.problem import Shooting
from casmhe.mhe.screen import row_layout, screen, screen_fields
from casmhe.mhe.system import System
from casmhe.mhe.terms import Terms
from casmhe.mhe.window import Window
from casmhe.solvers.ipopt import Ipopt
from casmhe.solvers.least_squares import Outcome
from casmhe.solvers.rti import solve_rti

DIAGNOSTICS = ("outcome", "culprit", "faults", "iterations")
OUTCOME, CULPRIT, FAULTS, ITERATIONS = range(-len(DIAGNOSTICS) - 1, -1)  # in a result, which ends with its time
MAX_STORED_ROWS = 20_000


class Stepper(ABC):
    """The graph of one step. Its `state` is one flat vector, all zeros before the first row."""

    state: Layout
    lifting: Lifting
    columns: list[str]
    ipopt: Ipopt | None = None

    def __init__(self, system: System) -> None:
        self.system = system
        self.constraint_names: list[str] = []

    def step(self, state: Expr, constants: Expr, row: Expr) -> tuple[Values, Expr]:
        """The new state, among other values, and the result: `columns`, then the diagnostics."""
        v = self.state.unpack(state) | row_layout(self.system).unpack(row) | {"c": constants}
        v = v | self.system.kernel("screen", self._screen)(v)
        v = v | self._update(v | dict.fromkeys(("outcome", "culprit", "iterations"), 0))
        return v, self.system.kernel("report", self._report)(v).result

    def _screen(self, v: Values) -> Values:
        changes, record = screen(self.system, v)
        return changes | self._tick(v | changes, record) | {"node": self.lifting.pack(record)}

    def _tick(self, v: Values, record: Values) -> Values:
        return Values()

    @abstractmethod
    def _update(self, v: Values) -> Values: ...

    def _report(self, v: Values) -> Values:
        report = self.system.report(v.now, ca.sqrt(v.variance), v.u)
        self.columns = list(report)
        return Values(result=ca.densify(ca.vertcat(*report.values(), *(v[name] for name in DIAGNOSTICS))))


class MheStepper(Stepper):
    def __init__(self, system: System, method: Mhe, *, handed: Expr = None) -> None:
        super().__init__(system)
        self.method, sections, means = method, method.schedule.sections, "mean" in method.filters
        sparse = max(rows for _, rows in sections) > 1
        condensed = method.lifting == "condensed" and system.ripple_size > 0 and sparse and not means
        if not condensed and sum(count * rows for count, rows in sections) > MAX_STORED_ROWS:
            raise InputError(f"exact lifting stores at most {MAX_STORED_ROWS} rows; shorten the horizon or the gaps")
        self.lifting = Lifting(system, condensed=condensed, means=means and sparse)
        self.window = Window(self.lifting, sections)
        self.terms = Terms(system, method.constraints, method.costs, skip=handed)
        self.shooting = Shooting(self.lifting, self.window, self.terms, method)
        self.constraint_names = self.shooting.constraint_names
        self.arrival: Fixed | Kalman = Kalman(self.lifting, method.huber)
        if method.arrival == "fixed":
            self.arrival = Fixed(self.lifting, method.schedule.share, method.arrival_weight)
            _check_horizon(self.window.horizon, system)
        self._memory = method.schedule.memory(len(system.outputs))
        fields: dict[str, Any] = {"schedule": self._memory.size, "waited": 1}
        if method.solver == "ipopt":
            exact = method.hessian == "exact"
            self.ipopt = Ipopt(iterations=method.iterations, exact_hessian=exact, options=method.ipopt_options)
            fields["duals"] = len(self.constraint_names)
        self.state = Layout(**screen_fields(system), **self.arrival.fields, **fields, **self.window.fields)

    def _tick(self, v: Values, record: Values) -> Values:
        waited, memory = ca.if_else(v.first, 0, v.waited) + 1, self._memory.unpack((1 - v.first) * v.schedule)
        memory, keep, due = self.method.schedule.tick(memory, v | {"waited": waited, "record": record})
        changes = Values(schedule=self._memory.pack(memory), waited=(1 - keep) * waited, keep=keep, due=due)
        return changes | ({"doubt": v.doubt + record.doubt} if "doubt" in v else {})

    def _update(self, v: Values) -> Values:
        v = v | when(v.first, "open", lambda w: self.arrival.opened(w) | self.window.cleared(w.node), v)
        v = v | self.window.push(v, self.arrival.leave) | {"room0": 1 - v.keep}
        return v | when(v.due, "solve", self._solve, v)

    def pose(self, v: Values) -> Values:
        """Add the problem's data, and the warm start `z`."""
        v = v | self.arrival.prepare(v, self.window.steps(v))
        return v | self.system.kernel("whiten", lambda w: Values(z=solve_lower(w.root, w.start - w.mean)))(v)

    def _solve(self, v: Values) -> Values:
        v = self.pose(v)
        problem = self.shooting.problem(v)
        if self.ipopt:
            answer = self.ipopt.solve(problem, v)
        else:
            answer = solve_rti(problem, v, iterations=self.method.iterations)
        v = v | answer
        v = v | self.system.kernel("settle", self._settle)(v)
        kept = (*self.arrival.fields, "now", "variance", "lost", "outcome", "culprit", "iterations", "duals")
        return Values({name: v[name] for name in kept if name in v})

    def _settle(self, v: Values) -> Values:
        spread = inverse_root(self.arrival.information(v, v.hessian)) @ v.end_slope.T
        variance = ca.sum1(spread**2).T + v.get("unexplained", 0)
        good = ca.logic_and(v.usable, is_finite(variance))
        # The user's constraints may well be met again; the model's own fail only if the window has gone wrong.
        own = v.culprit <= self.shooting.built_in
        return Values(
            now=ca.if_else(good, self.system.clip(v.end), v.now),
            variance=ca.if_else(good, variance, v.variance),
            start=ca.if_else(good, v.mean + v.root @ v.z, v.start),
            lost=ca.logic_or(v.lost, ca.logic_not(good) * own),
        )


class EkfStepper(Stepper):
    """The joint extended Kalman filter is the arrival cost's update with no window behind it."""

    def __init__(self, system: System, method: Ekf) -> None:
        super().__init__(system)
        self.lifting = Lifting(system, condensed=False, means=False)
        self._kalman = Kalman(self.lifting, None)
        self.state = Layout(**screen_fields(system), mean=self.lifting.nx, root=self._kalman.fields["root"])

    def _update(self, v: Values) -> Values:
        v = v | when(v.first, "open", self._kalman.opened, v | {"start": v.mean})
        v = v | self._kalman.leave(v)
        return v | self.system.kernel("settle", self._settle)(v)

    def _settle(self, v: Values) -> Values:
        system, finite = self.system, ca.logic_and(is_finite(v.mean), is_finite(v.root))
        # A filter has no constraints, so entries that the margins depend on stay put if their update breaks one.
        margins = ca.vertcat(0, *system.margins(v.mean).values())
        guarded = ca.DM(ca.which_depends(margins, v.mean, 1, False))
        physical = ca.mmin(margins) >= 0
        now = ca.if_else(finite * ca.logic_or(physical, 1 - guarded), system.clip(v.mean), v.now)
        return Values(
            now=now,
            mean=now,
            variance=ca.if_else(finite, ca.sum2(v.root**2), v.variance),
            lost=ca.logic_or(v.lost, ca.logic_not(finite)),
            outcome=ca.if_else(finite, ca.if_else(physical, Outcome.OK, Outcome.REJECTED), Outcome.FAILED),
            iterations=1,
        )


def _check_horizon(horizon: int, system: System) -> None:
    n = len(system.names) - system.fading
    if horizon < 2 * n + 1:
        message = f"a horizon of {horizon} is below 2n + 1 = {2 * n + 1}, which the paper asks for {n} unknowns"
        warnings.warn(f"{message}; lengthen it, or free fewer variables", CasmheWarning, stacklevel=2)
