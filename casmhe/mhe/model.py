"""A user's own model, discrete or an ODE, written on named variables."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

import casadi as ca

from casmhe.errors import InputError, check_count
from casmhe.graph.constants import Constants
from casmhe.graph.expressions import Expr, Scalar, Vector, stacked, zeros
from casmhe.graph.logic import select
from casmhe.mhe.system import Dynamics, FirstGuess, Free, Interval, Named, PerInput, PerOutput, PerVariable, System

Equations: TypeAlias = Callable[[Any], Mapping[str, Any]]
RESERVED = {"time_s", "dt_s", "previous", "solve_ms", "status", *dir(Named)}


@dataclass(frozen=True)
class Variable:
    """A state or a parameter of a `Model`. Each number is in the variable's own unit.

    Args:
        guess: Its value before any reading.
        std: The standard deviation of that guess.
        drift: Its process noise, as a standard deviation per root second. It acts with arrival='kalman' and in `ekf`.
            Default 0.0.
        lower: Its least value. Default -inf.
        upper: Its greatest value. Default inf.
    """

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
    """Your own model, for an `Observer`.

    Each of its functions takes an `m` with the states, parameters and inputs as attributes, and returns a dict of
    CasADi expressions. Every name must be different.

    Args:
        states: A `Variable` for each name that the equations move.
        outputs: For each measured signal, the standard deviation of its noise, in its own unit.
        measure: Gives each output.
        ode: Gives each state's derivative, per second. Default None; give either this or `step`.
        step: Gives each state's value `m.dt_s` seconds later. Default None.
        parameters: A `Variable` for each name that stays put, or only drifts. Default: none.
        inputs: The names of the known signals. Each holds until the next row. Default ().
        substeps: Runge-Kutta steps per row, for an `ode`. Default 1.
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


def model_system(model: Model, free: Free) -> System:
    variables = dict(model.states) if free == "states" else {**model.parameters, **model.states}
    dynamics = _ModelDynamics(model, variables)
    return System(dynamics, _ModelGuess(list(variables.values()), dynamics.constants))


class _ModelGuess(FirstGuess):
    def __init__(self, variables: list[Variable], constants: Constants) -> None:
        self._mean = constants.add([variable.guess for variable in variables])
        self.std = self.settled_std = constants.add([variable.std for variable in variables])

    def mean(self, hint: Scalar, u: PerInput, y: PerOutput) -> PerVariable:
        return self._mean


class _ModelDynamics(Dynamics):
    def __init__(self, model: Model, free: Mapping[str, Variable]) -> None:
        self._model, self._free_parameters = model, len(free) - len(model.states)
        self.variables, self.inputs, self.outputs = list(free), list(model.inputs), list(model.outputs)
        self.bounds = {
            name: (v.lower, v.upper) for name, v in free.items() if v.lower > -math.inf or v.upper < math.inf
        }
        self.constants = Constants()
        self.nominal = self.constants.add([variable.guess for variable in model.parameters.values()])
        self._drift = stacked(*(self.constants.add(v.drift) if v.drift else 0 for v in free.values()))
        self._noise = self.constants.add(list(model.outputs.values()))
        self.blind_rate = zeros(len(free))

    def advance(self, x: PerVariable, interval: Interval) -> PerVariable:
        model, parameters, dt_s = self._model, self._free_parameters, interval.duration_s

        def apply(equations: Equations, x: PerVariable) -> Vector:
            return _evaluate(equations, Named(self._named(x, interval.drive), dt_s=dt_s), list(model.states))

        if model.step:
            return ca.vertcat(x[:parameters, 0], select(dt_s > 0, apply(model.step, x), x[parameters:]))

        def rate(x: PerVariable) -> PerVariable:
            assert model.ode
            return ca.vertcat(zeros(parameters), apply(model.ode, x))

        h = dt_s / model.substeps
        for _ in range(model.substeps):  # the classic Runge-Kutta step
            k1 = rate(x)
            k2 = rate(x + h / 2 * k1)
            k3 = rate(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3))
        return x

    def process_variance(self, x: PerVariable, interval: Interval) -> PerVariable:
        return self._drift**2 * interval.duration_s

    def measure(self, x: PerVariable, u: PerInput) -> PerOutput:
        return _evaluate(self._model.measure, self._named(x, u), self.outputs)

    def output_std(self, x: PerVariable, u: PerInput, previous_u: PerInput) -> PerOutput:
        return self._noise

    def parameters(self, x: PerVariable) -> Vector:
        return x[: self._free_parameters, 0] if self._free_parameters else self.nominal

    def quantities(self, x: PerVariable, u: PerInput) -> dict[str, Scalar]:
        return {**self._named(x, u), **_split(self.outputs, self.measure(x, u))}

    def columns(self, x: PerVariable, std: PerVariable, u: PerInput) -> dict[str, Scalar]:
        values = self.quantities(x, u)
        columns = {name: values[name] for name in (*self._model.states, *self._model.parameters, *self.outputs)}
        return columns | _split([f"{name}_std" for name in self.variables], std)

    def _named(self, x: PerVariable, u: PerInput) -> Named:
        held = _split(list(self._model.parameters), self.nominal)
        return Named(held | _split(self.variables, x) | _split(self.inputs, u))


def _split(names: list[str], vector: Vector) -> dict[str, Expr]:
    return {name: vector[i] for i, name in enumerate(names)}


def _evaluate(equations: Equations, named: Named, wanted: list[str]) -> Vector:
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
