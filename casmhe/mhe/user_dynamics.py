"""A user's `Model` in the roles that an estimator needs."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import casadi as ca
import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import (
    Array,
    Expr,
    Function,
    LowerTriangle,
    Mask,
    Scalar,
    Vector,
    linearised,
    stacked,
    zeros,
)
from casmhe.graph.linalg import cholesky, mask_of
from casmhe.graph.logic import select
from casmhe.graph.opaque_calls import Guarded, may_raise
from casmhe.graph.tracing import Constants
from casmhe.integration.integrator import Integrator
from casmhe.integration.noise import NoiseIntegrator
from casmhe.integration.ode import Ode, Span
from casmhe.integration.roots import Roots
from casmhe.mhe.arrival import FLOOR
from casmhe.mhe.system import Dynamics, FirstGuess, Free, Interval, Named, PerInput, PerOutput, PerVariable, System
from casmhe.mhe.user_model import Equations, FlatModel, Model
from casmhe.tuning import DEFAULTS, Priors

TIME = "time_s"
MOST_UNROLLED = 8  # variables: scalar code, which is the faster, compiles in seconds up to here


@dataclass(frozen=True)
class ModelSystem(System):
    dynamics: "ModelDynamics"


def model_system(model: Model, free: Free, priors: Priors = DEFAULTS) -> ModelSystem:
    dynamics = ModelDynamics(model, free, priors)
    return ModelSystem(dynamics, _ModelGuess(dynamics))


class ModelDynamics(Dynamics):
    """The dynamics of a user's model, with the time as their last input."""

    keeps_every_reading = keeps_correlations = True

    def __init__(self, model: Model, free: Free, priors: Priors) -> None:
        self.priors = priors
        self._model, self.entries = model, (entries := FlatModel(model))
        everything = entries.variables
        estimated = {name: each for name, each in entries.parameters.items() if free != "states" and not each.is_pinned}
        self.free = estimated | entries.states
        self._places = [place for place, name in enumerate(everything) if name in self.free]
        self._free_parameters, self.is_large = len(estimated), len(self.free) > MOST_UNROLLED
        self.variables, self.inputs, self.outputs = list(self.free), [*entries.inputs, TIME], list(entries.outputs)
        self.vectors, self.time_input = dict(entries.vectors), len(entries.inputs)
        ends = {name: (variable.lower, variable.upper) for name, variable in self.free.items()}
        self.bounds = {name: both for name, both in ends.items() if np.isfinite(both).any()}
        self.constants = constants = Constants()
        self.nominal = constants.add([variable.guess for variable in entries.parameters.values()])
        self._scale = constants.add([variable.scale for variable in everything.values()])
        self.guess = constants.add([variable.guess for variable in self.free.values()])
        # The constants that `fit` can tune, by the name of the variable that drifts or of the output.
        self.noise_levels = {name: constants.add(each.drift) for name, each in self.free.items() if each.drift}
        self.noise_levels |= {name: constants.add(std) for name, std in entries.outputs.items()}
        drift = ca.diag(ca.sparsify(stacked(*(self.noise_levels.get(name, 0) for name in everything))))
        self._drift_root = ca.sparsify(drift @ self._root_of(entries.drift_correlation, np.diag(mask_of(drift))))
        self.prior_correlation = self._as_constants(entries.prior_correlation[np.ix_(self._places, self._places)])
        self.noise_correlation = self._as_constants(entries.noise_correlation)

        self._known = [*everything, *self.inputs]
        self._guards: list[Guarded] = []
        self._measure = self._traced(model.measure, model.outputs)
        self._move = self._traced(model.step or model.ode, model.states, "dt_s")
        self._alg = _solvable(self._traced(model.alg, model.algebraic)) if model.alg else _nothing
        derived = self._name_derived(model.derived) if model.derived else []
        self._derived = self._traced(model.derived, derived) if derived else _nothing
        self.derived_names = [entry for name in derived for entry in self.vectors.get(name, [name])]
        self.moves_by_duration = bool(model.ode or self._move.jac_sparsity(0, 2).nnz())
        guess = list(entries.algebraic.values())
        self._roots: Callable[[Vector], Vector] = Roots(self._alg, guess, len(self._known)) if guess else _nothing
        sizes = len(entries.parameters), len(entries.states), len(entries.inputs)
        # A `step` has no rates, but its next states depend on the present ones in the same way.
        self._ode = Ode(self._move, self._alg, self._roots, *sizes, model.substeps, self.is_large)
        self._integrator = Integrator(self._ode) if model.ode else None
        self._noise = NoiseIntegrator(self._ode, self._integrator, self._drift_root) if self._integrator else None
        self.compilable = not self._guards

    def advance(self, x: PerVariable, interval: Interval) -> PerVariable:
        drive, dt_s, first = interval.drive, interval.duration_s, self._free_parameters
        # Where no time passes the model is kept from `x`, at which its slope may be infinite, as a root's is at zero.
        seen = select(dt_s > 0, x, self.guess)
        if self._integrator:
            states = self._integrator(seen[first:], self._span(seen, interval))
        else:
            states = self._move(*self._arguments(seen, drive), dt_s)
        return ca.vertcat(x[:first, 0], select(dt_s > 0, states, x[first:]))

    def noise_root(self, x: PerVariable, interval: Interval) -> LowerTriangle:
        if self._noise:
            root = self._noise(x[self._free_parameters :], self._span(x, interval), self._drift_root)
        else:
            root = self._drift_root * ca.sqrt(interval.duration_s)
        return root[self._places, self._places]

    def process_variance(self, x: PerVariable, interval: Interval) -> PerVariable:
        return ca.densify(ca.sum2(self.noise_root(x, interval) ** 2))

    def seen_variables(self) -> Mask:
        """Return which variables (the columns) each output can tell of, at once or by the way that they move others."""
        x, u = ca.SX.sym("x", len(self.variables)), ca.SX.sym("u", len(self.inputs))
        read = mask_of(ca.sparsify(linearised(lambda x: self.measure(x, u), x)[1]))
        return read @ self._ode.reach[np.ix_(self._places, self._places)]

    def measure(self, x: PerVariable, u: PerInput) -> PerOutput:
        return self._measure(*self._arguments(x, u))

    def output_std(self, x: PerVariable, u: PerInput, previous_u: PerInput) -> PerOutput:
        return stacked(*(self.noise_levels[name] for name in self.outputs))

    def parameters(self, x: PerVariable) -> Vector:
        held = _split(list(self.entries.parameters), self.nominal)
        return stacked(*(held | _split(self.variables[: self._free_parameters], x)).values())

    def derived(self, x: PerVariable, u: PerInput) -> Vector:
        return self._derived(*self._arguments(x, u))

    def quantities(self, x: PerVariable, u: PerInput) -> dict[str, Scalar]:
        algebraic, known = self._arguments(x, u)
        names = [*self._known, *self.entries.algebraic, *self.outputs, *self.derived_names]
        values = known, algebraic, self._measure(algebraic, known), self._derived(algebraic, known)
        return dict(_split(names, ca.vcat(values)))

    def columns(self, x: PerVariable, std: PerVariable, u: PerInput) -> dict[str, Scalar]:
        values, entries = self.quantities(x, u), self.entries
        columns = {name: values[name] for name in (*entries.states, *entries.parameters, *entries.algebraic)}
        columns |= {name: values[name] for name in (*self.outputs, *self.derived_names)}
        pinned = {f"{name}_std": 0 for name, each in entries.parameters.items() if each.is_pinned}
        return columns | _split([f"{name}_std" for name in self.variables], std) | pinned

    def fingerprint(self) -> dict[str, list[float | None]]:
        """Describe the model as numbers, to match a saved state to it. Its functions give theirs at one point."""
        entries = self.entries
        variables = entries.variables
        parts: dict[str, Any] = {name: astuple(variable) for name, variable in variables.items()}
        parts |= {name: [number] for name, number in (entries.outputs | entries.algebraic).items()}
        parts |= {name: [place] for place, name in enumerate(entries.inputs)}
        for name in ("prior_correlation", "drift_correlation", "noise_correlation"):
            if (below := np.tril(getattr(entries, name), -1)).any():
                parts[name.replace("_", " ")] = below.ravel()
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

    def _span(self, x: PerVariable, interval: Interval) -> Span:
        inputs, start_s, duration_s = interval.drive[:-1, 0], interval.drive[-1], interval.duration_s
        return Span(
            parameters=self.parameters(x), inputs=inputs, start_s=start_s, duration_s=duration_s, scale=self._scale
        )

    def _as_constants(self, correlation: Array) -> LowerTriangle | None:
        below = ca.sparsify(ca.DM(np.tril(correlation, -1)))
        if not below.nnz():
            return None
        return ca.SX(below.sparsity(), self.constants.add(below.nonzeros())) + ca.SX.eye(len(correlation))

    def _root_of(self, correlation: Array, chosen: Mask) -> LowerTriangle:
        """Return a root of the correlation among the `chosen` variables, as constants."""
        if not np.tril(correlation * np.outer(chosen, chosen), -1).any():
            return ca.SX.eye(len(correlation))
        root = ca.sparsify(ca.evalf(cholesky(ca.SX(ca.sparsify(ca.DM(correlation * np.outer(chosen, chosen)))))))
        return ca.SX(root.sparsity(), self.constants.add(root.nonzeros()))

    def _name_derived(self, derived: Equations) -> list[str]:
        """Try the function, to learn the names that it gives and which of them are vectors."""
        result = _called(derived, self._symbols()[1])
        if not isinstance(result, Mapping) or not all(isinstance(name, str) for name in result):
            raise InputError("derived must return a dict of expressions by name")
        lengths = {name: _as_vector(value).numel() for name, value in result.items()}
        vectors = {name: [f"{name}_{i}" for i in range(length)] for name, length in lengths.items() if length > 1}
        self.entries.check_names(*result, *(entry for vector in vectors.values() for entry in vector))
        self.vectors = {**self.vectors, **vectors}
        return list(result)

    def _symbols(self, *more: str) -> tuple[list[Vector], Named]:
        """Return symbols for the algebraic states, the other quantities and any `more`; and all of them by name."""
        groups = [list(self.entries.algebraic), self._known, *([name] for name in more)]
        symbols = [stacked(*map(ca.SX.sym, names)) for names in groups]
        return symbols, Named.of(_split([name for names in groups for name in names], ca.vcat(symbols)), self.vectors)

    def _traced(self, equations: Equations | None, wanted: Iterable[str], *more: str) -> Function:
        assert equations
        symbols, named = self._symbols(*more)
        lengths = {name: len(self.vectors.get(name, [name])) for name in wanted}
        function = ca.Function("model", symbols, [_evaluate(equations, named, lengths)])
        if not may_raise(function):
            return function
        self._guards.append(Guarded(function))
        return self._guards[-1]


class _ModelGuess(FirstGuess):
    def __init__(self, dynamics: ModelDynamics) -> None:
        add, variables = dynamics.constants.add, dynamics.free.values()
        self._mean, self.correlation = dynamics.guess, dynamics.prior_correlation
        self.std = add([each.scale for each in variables])
        self.settled_std = add([each.std or FLOOR * each.scale for each in variables])

    def mean(self, hint: Scalar, u: PerInput, y: PerOutput) -> PerVariable:
        return self._mean

    def std_given(self, x: PerVariable, seed: PerVariable, u: PerInput) -> PerVariable:
        return self.settled_std

    def std_after(self, lost: PerVariable, lost_std: PerVariable, first_std: PerVariable) -> PerVariable:
        """A state whose start was known is not known later on."""
        return self.std


def _solvable(alg: Function) -> Function:
    if ca.sprank(alg.jac_sparsity(0, 0)) < alg.nnz_in(0):
        raise InputError("alg does not fix every algebraic state; each must appear in an equation of its own")
    return alg


def _nothing(*_: object) -> Vector:
    return ca.SX(0, 1)


def _split(names: Sequence[str], vector: Vector) -> dict[str, Expr]:
    return {name: vector[i] for i, name in enumerate(names)}


def _as_vector(part: Any) -> ca.SX:
    return ca.vec(ca.SX(ca.vcat(part) if isinstance(part, list | tuple) else ca.vertcat(part)))


def _called(equations: Equations, named: Named) -> Mapping[str, Any]:
    try:
        return equations(named)
    except AttributeError as error:
        raise InputError(f"the model reads {error}, which is unknown; use {', '.join(named)}") from error
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[-1].split(": ", 1)[-1]
        advice = "use casadi's functions, and casadi.if_else for an if"
        raise InputError(f"the model cannot be traced ({reason}); {advice}") from error


def _evaluate(equations: Equations, named: Named, lengths: dict[str, int]) -> Vector:
    result = _called(equations, named)
    if not isinstance(result, Mapping) or set(result) != set(lengths):
        raise InputError(f"a function of the model must return a dict with the keys {', '.join(lengths)}")
    parts = []
    for name, length in lengths.items():
        part = _as_vector(result[name])
        if part.numel() != length and not (part.is_scalar() and part.is_constant()):
            raise InputError(f"a function of the model gives {name} {part.numel()} entries; it has {length}")
        parts.append(part + zeros(length))
    values = ca.densify(ca.vcat(parts))
    if re.search(r"\bnan\b", str(values)):
        raise InputError("the model holds a NaN; use casadi's functions, not math's")
    return values
