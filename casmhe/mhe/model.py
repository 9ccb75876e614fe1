"""A user's own model, discrete or an ODE, written on named variables."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

import casadi as ca

from casmhe.errors import InputError
from casmhe.graph.tracing import Expr, Values
from casmhe.mhe.method import check_count
from casmhe.mhe.system import Constants, Free, System

Equations: TypeAlias = Callable[[Any], Mapping[str, Any]]
RESERVED = {"time_s", "dt_s", "previous", "solve_ms", "status", *dir(Values)}


@dataclass(frozen=True)
class Variable:
    """A state or a parameter: its first guess, that guess's `std`, and its process noise per root second."""

    guess: float
    _: KW_ONLY
    std: float
    drift: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        if not (0 < self.std < math.inf and 0 <= self.drift < math.inf):
            raise InputError(f"{self} needs a positive std, and a drift that is not negative")
        if not (math.isfinite(self.guess) and self.lower <= self.guess <= self.upper):
            raise InputError(f"{self} needs a finite guess between lower and upper")


@dataclass(frozen=True, kw_only=True)
class Model:
    """Give `ode` (each state's derivative) or `step` (its value `m.dt_s` later), and `measure` (each output).

    Each takes the named states, parameters and inputs as attributes of `m`. `outputs` maps a name to the standard
    deviation of its noise. An input holds until the next row. An ODE takes `substeps` Runge-Kutta steps per row.
    """

    states: Mapping[str, Variable]
    outputs: Mapping[str, float]
    measure: Equations
    ode: Equations | None = None
    step: Equations | None = None
    parameters: Mapping[str, Variable] = field(default_factory=dict)
    inputs: Sequence[str] = ()
    substeps: int = 1

    def __post_init__(self) -> None:
        if (self.ode is None) == (self.step is None):
            raise InputError("a Model takes either ode or step; give one of them")
        if not self.states or not self.outputs or not all(0 < std < math.inf for std in self.outputs.values()):
            raise InputError("a Model needs a state and an output, and a positive noise level for each output")
        if isinstance(self.inputs, str) or not all(
            isinstance(v, Variable) for v in {**self.states, **self.parameters}.values()
        ):
            raise InputError("give inputs as a list of names, and each state and parameter as a casmhe.Variable")
        names = [*self.states, *self.parameters, *self.inputs, *self.outputs]
        for name in names:
            if names.count(name) > 1 or name in RESERVED or name.endswith("_std") or not name.isidentifier():
                raise InputError(f"the name {name!r} is used twice, reserved or no identifier; choose another")
        check_count("substeps", self.substeps, 100)

    def system(self, free: Free) -> System:
        return _ModelSystem(self, free != "states")


class _ModelSystem(System):
    def __init__(self, model: Model, free_parameters: bool) -> None:
        self._model, self._free = model, free_parameters
        variables = {**(model.parameters if free_parameters else {}), **model.states}
        self.names, self.inputs, self.outputs = list(variables), list(model.inputs), list(model.outputs)
        self.bounds = {k: (v.lower, v.upper) for k, v in variables.items() if v.lower > -math.inf or v.upper < math.inf}
        self.constants = Constants()
        self._nominal = self.constants.add([v.guess for v in model.parameters.values()])
        self._guess = self.constants.add([v.guess for v in variables.values()])
        self.initial_std = self.steady_std = self.constants.add([v.std for v in variables.values()])
        self._drift = self.constants.add([v.drift for v in variables.values()])
        self._noise = self.constants.add(list(model.outputs.values()))
        self.blind_rate = ca.DM.zeros(len(variables))

    def start(self, guess: Expr, u: Expr, y: Expr) -> Expr:
        return self._guess

    def advance(self, x: Expr, u: Expr, dt: Expr, ripple: Expr = None) -> Expr:
        model = self._model
        held = len(self.names) - len(model.states)

        def apply(equations: Equations, x: Expr) -> Expr:
            return _evaluate(equations, self._named(x, u) | {"dt_s": dt}, list(model.states))

        if model.step:
            return ca.vertcat(x[:held, 0], ca.if_else(dt > 0, apply(model.step, x), x[held:]))

        def rate(x: Expr) -> Expr:
            assert model.ode
            return ca.vertcat(ca.DM.zeros(held), apply(model.ode, x))

        h = dt / model.substeps
        for _ in range(model.substeps):
            k1 = rate(x)
            k2 = rate(x + h / 2 * k1)
            k3 = rate(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3))
        return x

    def drift(self, x: Expr, u: Expr, dt: Expr, ripple: Expr = None) -> Expr:
        return self._drift**2 * dt

    def measure(self, x: Expr, u: Expr) -> Expr:
        return _evaluate(self._model.measure, self._named(x, u), self.outputs)

    def scatter(self, x: Expr, u: Expr, previous_u: Expr) -> Expr:
        return self._noise

    def parameters(self, x: Expr) -> Expr:
        return x[: len(self._model.parameters), 0] if self._free else self._nominal

    def quantities(self, x: Expr, u: Expr) -> dict[str, Expr]:
        return self._named(x, u) | _split(self.outputs, self.measure(x, u))

    def report(self, x: Expr, std: Expr, u: Expr) -> dict[str, Expr]:
        values = self.quantities(x, u)
        columns = {name: values[name] for name in (*self._model.states, *self._model.parameters, *self.outputs)}
        return columns | _split([f"{name}_std" for name in self.names], std)

    def _named(self, x: Expr, u: Expr) -> Values:
        return _split(list(self._model.parameters), self._nominal) | _split(self.names, x) | _split(self.inputs, u)


def _split(names: list[str], vector: Expr) -> Values:
    return Values({name: vector[i] for i, name in enumerate(names)})


def _evaluate(equations: Equations, named: Values, wanted: list[str]) -> Expr:
    try:
        result = equations(named)
    except AttributeError as error:
        raise InputError(f"the model reads {error}, which is unknown; use {', '.join(named)}") from error
    except RuntimeError as error:
        raise InputError("the model cannot be traced; use casadi's functions, and casadi.if_else for an if") from error
    if not isinstance(result, Mapping) or set(result) != set(wanted):
        raise InputError(f"a function of the model must return a dict with the keys {', '.join(wanted)}")
    values = ca.SX(ca.vcat([result[name] for name in wanted]))
    if re.search(r"\bnan\b", str(values)):
        raise InputError("the model holds a NaN; use casadi's functions, not math's")
    return values
