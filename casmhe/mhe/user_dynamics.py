"""A user's `Model` in the roles that an estimator needs."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple
from typing import Any

import casadi as ca
import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Expr, Function, Scalar, Vector, stacked, zeros
from casmhe.graph.logic import select
from casmhe.graph.opaque_calls import Guarded, may_raise
from casmhe.graph.tracing import Constants
from casmhe.mhe.integration import Integrator, Ode, Roots, Span
from casmhe.mhe.system import Dynamics, FirstGuess, Free, Interval, Named, PerInput, PerOutput, PerVariable, System
from casmhe.mhe.user_model import Equations, FlatModel, Model
from casmhe.tuning import DEFAULTS, Priors

TIME = "time_s"


def model_system(model: Model, free: Free, priors: Priors = DEFAULTS) -> System:
    dynamics = ModelDynamics(model, free, priors)
    return System(dynamics, _ModelGuess(dynamics))


class ModelDynamics(Dynamics):
    """The dynamics of a user's model, with the time as their last input."""

    keeps_every_reading = True

    def __init__(self, model: Model, free: Free, priors: Priors) -> None:
        self.priors = priors
        self._model, self.entries = model, (entries := FlatModel(model))
        everything = entries.parameters | entries.states
        self.free = entries.states if free == "states" else everything
        self._free_parameters = len(self.free) - len(entries.states)
        self.variables, self.inputs, self.outputs = list(self.free), [*entries.inputs, TIME], list(entries.outputs)
        self.vectors, self.time_input = entries.vectors, len(entries.inputs)
        ends = {name: (variable.lower, variable.upper) for name, variable in self.free.items()}
        self.bounds = {name: both for name, both in ends.items() if np.isfinite(both).any()}
        self.constants = constants = Constants()
        self.nominal = constants.add([variable.guess for variable in entries.parameters.values()])
        self._std = constants.add([variable.std for variable in everything.values()])
        self._drift = stacked(*(constants.add(v.drift) if v.drift else 0 for v in self.free.values()))
        self._noise = constants.add(list(entries.outputs.values()))
        self.guess = constants.add([variable.guess for variable in self.free.values()])

        self._known = [*everything, *self.inputs]
        self._guards: list[Guarded] = []
        self._measure = self._traced(model.measure, model.outputs)
        self._move = self._traced(model.step or model.ode, model.states, "dt_s")
        self._alg = _solvable(self._traced(model.alg, model.algebraic)) if model.alg else _nothing
        self.moves_by_duration = bool(model.ode or self._move.jac_sparsity(0, 2).nnz())
        guess = list(entries.algebraic.values())
        self._roots: Callable[[Vector], Vector] = Roots(self._alg, guess, len(self._known)) if guess else _nothing
        ode = Ode(rate=self._move, residual=self._alg, roots=self._roots)
        sizes = len(entries.parameters), len(entries.states), len(entries.inputs)
        self._integrator = Integrator(ode, *sizes, model.substeps) if model.ode else None
        self.compilable = not self._guards

    def advance(self, x: PerVariable, interval: Interval) -> PerVariable:
        drive, dt_s, first = interval.drive, interval.duration_s, self._free_parameters
        # Where no time passes the model is kept from `x`, at which its slope may be infinite, as a root's is at zero.
        seen = select(dt_s > 0, x, self.guess)
        if self._integrator:
            parameters, inputs = self.parameters(seen), drive[:-1, 0]
            span = Span(parameters=parameters, inputs=inputs, start_s=drive[-1], duration_s=dt_s, std=self._std)
            states = self._integrator(seen[first:], span)
        else:
            states = self._move(*self._arguments(seen, drive), dt_s)
        return ca.vertcat(x[:first, 0], select(dt_s > 0, states, x[first:]))

    def process_variance(self, x: PerVariable, interval: Interval) -> PerVariable:
        return self._drift**2 * interval.duration_s

    def measure(self, x: PerVariable, u: PerInput) -> PerOutput:
        return self._measure(*self._arguments(x, u))

    def output_std(self, x: PerVariable, u: PerInput, previous_u: PerInput) -> PerOutput:
        return self._noise

    def parameters(self, x: PerVariable) -> Vector:
        return x[: self._free_parameters, 0] if self._free_parameters else self.nominal

    def quantities(self, x: PerVariable, u: PerInput) -> dict[str, Scalar]:
        algebraic, known = self._arguments(x, u)
        names = [*self._known, *self.entries.algebraic, *self.outputs]
        return dict(_split(names, ca.vertcat(known, algebraic, self._measure(algebraic, known))))

    def columns(self, x: PerVariable, std: PerVariable, u: PerInput) -> dict[str, Scalar]:
        values, entries = self.quantities(x, u), self.entries
        columns = {name: values[name] for name in (*entries.states, *entries.parameters, *entries.algebraic)}
        columns |= {name: values[name] for name in self.outputs}
        return columns | _split([f"{name}_std" for name in self.variables], std)

    def fingerprint(self) -> dict[str, list[float | None]]:
        """Describe the model as numbers, to match a saved state to it. Its functions give theirs at one point."""
        entries = self.entries
        variables = entries.parameters | entries.states
        parts: dict[str, Any] = {name: astuple(variable) for name, variable in variables.items()}
        parts |= {name: [number] for name, number in (entries.outputs | entries.algebraic).items()}
        parts |= {name: [place] for place, name in enumerate(entries.inputs)}
        wave = 0.5 + np.sin(np.arange(len(self._known))) / 4
        guess, std, _, lower, upper = np.array([astuple(variable) for variable in variables.values()]).T
        known = np.r_[np.clip(guess + wave[: guess.size] * std / 10, lower, upper), wave[guess.size :]]
        point = np.add(list(entries.algebraic.values()), 0.1), known
        values = {"ode" if self._model.ode else "step": self._move(*point, 0.7), "measure": self._measure(*point)}
        values |= {"alg": self._alg(*point)} if self._model.alg else {}
        parts |= {f"function {name}": ca.DM(value).elements() for name, value in values.items()}
        return {name: [float(x) if math.isfinite(x) else None for x in numbers] for name, numbers in parts.items()}

    def _arguments(self, x: PerVariable, u: PerInput) -> tuple[Vector, Vector]:
        """Return what the user's functions take: the algebraic states, and all that they follow from."""
        known = ca.vertcat(self.parameters(x), x[self._free_parameters :], u)
        return self._roots(known), known

    def _traced(self, equations: Equations | None, wanted: Mapping[str, object], *more: str) -> Function:
        """Trace a function of the algebraic states, the rest of the model's quantities, and any `more`."""
        assert equations
        groups = [list(self.entries.algebraic), self._known, *([name] for name in more)]
        symbols = [stacked(*map(ca.SX.sym, names)) for names in groups]
        named = Named.of(_split([name for names in groups for name in names], ca.vcat(symbols)), self.vectors)
        lengths = {name: len(self.vectors.get(name, [name])) for name in wanted}
        function = ca.Function("model", symbols, [_evaluate(equations, named, lengths)])
        if not may_raise(function):
            return function
        self._guards.append(Guarded(function))
        return self._guards[-1]


class _ModelGuess(FirstGuess):
    def __init__(self, dynamics: ModelDynamics) -> None:
        self._mean = dynamics.guess
        self.std = self.settled_std = dynamics.constants.add([variable.std for variable in dynamics.free.values()])

    def mean(self, hint: Scalar, u: PerInput, y: PerOutput) -> PerVariable:
        return self._mean


def _solvable(alg: Function) -> Function:
    if ca.sprank(alg.jac_sparsity(0, 0)) < alg.nnz_in(0):
        raise InputError("alg does not fix every algebraic state; each must appear in an equation of its own")
    return alg


def _nothing(*_: object) -> Vector:
    return ca.SX(0, 1)


def _split(names: Sequence[str], vector: Vector) -> dict[str, Expr]:
    return {name: vector[i] for i, name in enumerate(names)}


def _evaluate(equations: Equations, named: Named, lengths: dict[str, int]) -> Vector:
    try:
        result = equations(named)
    except AttributeError as error:
        raise InputError(f"the model reads {error}, which is unknown; use {', '.join(named)}") from error
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[-1].split(": ", 1)[-1]
        advice = "use casadi's functions, and casadi.if_else for an if"
        raise InputError(f"the model cannot be traced ({reason}); {advice}") from error
    if not isinstance(result, Mapping) or set(result) != set(lengths):
        raise InputError(f"a function of the model must return a dict with the keys {', '.join(lengths)}")
    parts = []
    for name, length in lengths.items():
        part = result[name]
        part = ca.vec(ca.SX(ca.vcat(part) if isinstance(part, list | tuple) else ca.vertcat(part)))
        if part.numel() != length and not (part.is_scalar() and part.is_constant()):
            raise InputError(f"a function of the model gives {name} {part.numel()} entries; it has {length}")
        parts.append(part + zeros(length))
    values = ca.densify(ca.vcat(parts))
    if re.search(r"\bnan\b", str(values)):
        raise InputError("the model holds a NaN; use casadi's functions, not math's")
    return values
