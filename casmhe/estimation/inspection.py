"""A look inside a running estimator: its window, its covariance and its NLP. None of it costs a step any time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from casmhe.cell.dynamics import CellDynamics
from casmhe.cell.learned import learned_cell
from casmhe.cell.measured_log import data_frame
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError
from casmhe.estimation.step import State, Step
from casmhe.graph.expressions import Array, Flag, Function, Matrix, Scalar, Vector
from casmhe.graph.logic import select
from casmhe.graph.records import leaves, mapped, rebuilt, record
from casmhe.graph.tracing import kernel
from casmhe.hypotheses.check import Verdict
from casmhe.mhe.lifting import Lifting, Slot
from casmhe.mhe.moving_horizon import MovingHorizon
from casmhe.mhe.system import PerVariable, Point
from casmhe.solvers.nlp_formulation import FlatFunction, linearisation
from casmhe.solvers.problem import Evaluation, Problem
from casmhe.solvers.single_shooting import Linearisation

T = TypeVar("T")
TIME_DIGITS = 9  # a time that is summed from durations is rounded, so that it equals the row's stamp


@dataclass(frozen=True)
class Nlp:
    """The NLP over the present window: minimise `f` over `x` subject to `g <= 0`.

    `casadi.nlpsol("s", "ipopt", nlp.problem)(x0=nlp.x0, p=nlp.p, ubg=0)` solves it. `linearise(x=, p=)` gives `f`,
    `gradient`, `gauss_newton`, `g`, `g_slope`, the `variables` at the `newest` sample, and `newest_slope`.
    """

    problem: dict[str, Any]
    x0: Array
    p: Array
    variables: list[str]
    constraints: list[str]
    linearise: Function


@record
class _WindowEntry:
    duration_s: Scalar
    is_sample: Flag
    values: Vector


class Inspector:
    """A view into one step. Its methods take the step's state and its constants, as numbers."""

    def __init__(self, step: Step) -> None:
        self._step, self._dynamics = step, step.dynamics
        self._others = [
            name for name in step.estimate_columns if name not in step.dynamics.variables and name[-4:] != "_std"
        ]

    def window(self, vector: Array, constants: Array) -> Any:
        self._check(vector, "window")
        dynamics, entries = self._dynamics, self._entries(vector, constants)
        state = self._step.state.unpack(ca.DM(vector))
        durations_s, is_sample = np.array(entries.duration_s)[0], np.array(entries.is_sample)[0] > 0
        is_sample[-1] &= float(state.memory.sampling.rows_since_sample) == 0  # or else its gap is still growing
        ages_s = np.cumsum(durations_s[::-1])[::-1] - durations_s
        names = [*dynamics.variables, *self._others, *(f"{name}_residual" for name in dynamics.outputs)]
        table = data_frame(np.array(entries.values.T), columns=names)
        table.insert(0, "time_s", np.round(np.array(state.screening.clock.time_s).item() - ages_s, TIME_DIGITS))
        return table[is_sample].reset_index(drop=True)

    def covariance(self, vector: Array, constants: Array) -> Any:
        """Return a covariance with the last row's reported variances, and the present window's correlations."""
        self._check(vector, "estimate")
        covariance, std = map(np.array, self._covariance(vector, constants))
        own_std = np.sqrt(np.abs(np.diag(covariance)))
        with np.errstate(all="ignore"):  # after a failed solve, or in a state that was loaded without its window
            correlation = np.nan_to_num(covariance / np.outer(own_std, own_std), posinf=0, neginf=0)
        np.fill_diagonal(correlation, 1)
        names = self._dynamics.variables
        return data_frame(correlation * (std @ std.T), index=names, columns=names)

    def nlp(self, vector: Array, constants: Array) -> Nlp:
        self._check(vector, "NLP")
        symbol, dynamics = ca.MX.sym("state", self._step.state.size), self._dynamics
        state, horizon, n = self._step.state.unpack(symbol), self._step.updater, len(dynamics.variables)
        assert isinstance(horizon, MovingHorizon)
        posed = horizon.pose(state.memory, _newest(state))
        flat = FlatFunction(_value_and_linearisation, posed.z.numel(), posed.problem, ca.MX)
        warm = ca.Function("posed", [symbol, dynamics.constants.argument], [posed.z, flat.parameters(posed.problem)])
        start, data = warm(vector, constants)
        value, linear = flat.result
        parts = {
            "f": linear.value.cost,
            "gradient": linear.gradient,
            "gauss_newton": ca.tril2symm(linear.hessian),
            "g": linear.value.g,
            "g_slope": linear.g_jac,
            "newest": linear.value.end[:n],
            "newest_slope": linear.end_jac[:n, :],
        }
        return Nlp(
            problem={"x": flat.x, "p": flat.p, "f": value.cost, "g": value.g},
            x0=start.full().ravel(),
            p=data.full().ravel(),
            variables=dynamics.variables,
            constraints=self._step.constraint_names,
            linearise=ca.Function("linearise", [flat.x, flat.p], list(parts.values()), ["x", "p"], list(parts)),
        )

    def _check(self, vector: Array, what: str) -> None:
        if what != "estimate" and not isinstance(self._step.updater, MovingHorizon):
            raise InputError(f"a filter has no {what}; use an MHE")
        if not vector.any():
            raise InputError(f"there is no {what} yet; give it a row first")

    @cached_property
    def _entries(self) -> Callable[[Array, Array], _WindowEntry]:

        def all_entries(state: State) -> _WindowEntry:
            window, step_across = state.memory.window, kernel(self._window_entry, self._dynamics.constants)
            x, entries = state.memory.prior.warm_start, []
            for slot in window.slots():
                x, entry = step_across(window.lifting, x, slot)
                entries.append(leaves(entry))
            return rebuilt(entry, map(ca.hcat, zip(*entries, strict=True)))

        return self._as_function(all_entries)

    def learned_cell(self, state: Array, constants: Array, cell: Cell) -> Cell:
        mean = np.array(self._step.state.unpack(ca.DM(state)).belief.mean).ravel().tolist()
        covariance = np.array(self._covariance(state, constants)[0])
        dynamics = self._dynamics
        assert isinstance(dynamics, CellDynamics)
        windows = mapped(lambda each: dynamics.constants.evaluate(each).item(), dynamics.condition(ca.SX(mean)).windows)
        return learned_cell(cell, dict(zip(dynamics.variables, mean, strict=True)), covariance, windows)

    @cached_property
    def _covariance(self) -> Callable[[Array, Array], tuple[Matrix, PerVariable]]:
        def both(state: State) -> tuple[Matrix, PerVariable]:
            reported_std = kernel(self._reported_std, self._dynamics.constants)
            std = reported_std(_newest(state), state.belief.variance, state.verdict)
            return self._step.updater.covariance(state.memory, _newest(state)), std

        return self._as_function(both)

    def _as_function(self, body: Callable[[State], T]) -> Callable[[Array, Array], T]:
        symbol = ca.MX.sym("state", self._step.state.size)
        result = body(self._step.state.unpack(symbol))
        function = ca.Function("inspect", [symbol, self._dynamics.constants.argument], leaves(result))
        return lambda vector, constants: rebuilt(result, function.call([vector, constants]))

    def _window_entry(self, lifting: Lifting, before: PerVariable, slot: Slot) -> tuple[PerVariable, _WindowEntry]:
        dynamics, entry = self._dynamics, lifting.entry(slot)
        x, reading = ca.densify(lifting.disturbed(before, entry)), entry.reading
        clipped = dynamics.clipped(x)
        columns = dynamics.columns(clipped, clipped, reading.u)
        residuals = select(reading.weight > 0, reading.y - dynamics.measure(clipped, reading.u), np.nan)
        values = ca.vertcat(clipped, *(columns[name] for name in self._others), residuals)
        is_sample = slot.is_sample and entry.filled
        return x, _WindowEntry(duration_s=entry.interval.duration_s, is_sample=is_sample, values=values)

    def _reported_std(self, now: Point, variance: PerVariable, verdict: Verdict | None) -> PerVariable:
        std = ca.sqrt(self._step.reported_variance(variance, verdict))
        columns = self._dynamics.columns(now.x, std, now.u)
        return ca.vcat([columns.get(f"{name}_std", std[i]) for i, name in enumerate(self._dynamics.variables)])


def _newest(state: State) -> Point:
    return Point(x=state.belief.mean, u=state.screening.last_input.u)


def _value_and_linearisation(z: Vector, problem: Problem) -> tuple[Evaluation, Linearisation]:
    """Return the value as a graph of its own, with no slopes in it to differentiate, and the linearisation."""
    return problem.value_at(z), linearisation(z, problem)
