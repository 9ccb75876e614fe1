"""The description of a user's own model: discrete or an ODE, written on named variables."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, astuple, dataclass, field
from typing import Any, TypeAlias

import numpy as np

from casmhe.errors import InputError, check_count
from casmhe.graph.expressions import Array
from casmhe.mhe.system import Named

Equations: TypeAlias = Callable[[Any], Mapping[str, Any]]
Numbers: TypeAlias = float | Sequence[float]
RESERVED = {"time_s", "dt_s", "previous", "solve_ms", "status", *dir(Named)}
MOST_ENTRIES = 1000  # of a vector input


@dataclass(frozen=True)
class Variable:
    """A state or a parameter of a `Model`. Each number is in the variable's own unit.

    A list for any of them makes it a vector. A single number then holds for every entry.

    Args:
        guess: Its value before any reading.
        std: The standard deviation of that guess.
        drift: Its process noise, as a standard deviation per root second. It acts with arrival='kalman' and in `ekf`.
            Default 0.0.
        lower: Its least value. Default -inf.
        upper: Its greatest value. Default inf.
    """

    guess: Numbers
    _: KW_ONLY
    std: Numbers
    drift: Numbers = 0.0
    lower: Numbers = -math.inf
    upper: Numbers = math.inf

    def __post_init__(self) -> None:
        guess, std, drift, lower, upper = _table(astuple(self), str(self))
        if not np.all((std > 0) & (std < math.inf) & (drift >= 0) & (drift < math.inf)):
            raise InputError(f"{self} needs a positive std, and a drift that is not negative")
        if not np.all(np.isfinite(guess) & (lower <= guess) & (guess <= upper)):
            raise InputError(f"{self} needs a finite guess between lower and upper")


@dataclass(frozen=True, kw_only=True)
class Model:
    """Your own model, for an `Observer`.

    Each of its functions takes an `m` with the states, parameters, inputs and `time_s` as attributes, and returns a
    dict of CasADi expressions. Every name must be different. The entries of a vector `x` are `x_0`, `x_1` and so on.

    Args:
        states: A `Variable` for each name that the equations move.
        outputs: For each measured signal, the standard deviation of its noise, in its own unit; for a vector, a list.
        measure: Gives each output.
        ode: Gives each state's derivative, per second. It may be stiff. Default None; give either this or `step`.
        step: Gives each state's value `m.dt_s` seconds later. Default None.
        parameters: A `Variable` for each name that stays put, or only drifts. Default: none.
        inputs: The names of the known signals, or a dict of their lengths. Each holds until the next row. Default ().
        algebraic: For each state that `alg` defines, the value from which it is sought. Default: none.
        alg: Gives for each algebraic state an expression that must be zero. Default None.
        substeps: Runge-Kutta steps per row, for an `ode`. Where those are too few, a slower implicit method takes the
            row. Default 1.
    """

    states: Mapping[str, Variable]
    outputs: Mapping[str, Numbers]
    measure: Equations
    ode: Equations | None = None
    step: Equations | None = None
    parameters: Mapping[str, Variable] = field(default_factory=dict)
    inputs: Sequence[str] | Mapping[str, int] = ()
    algebraic: Mapping[str, Numbers] = field(default_factory=dict)
    alg: Equations | None = None
    substeps: int = 1

    def __post_init__(self) -> None:
        self._check_kinds()
        if (self.ode is None) == (self.step is None):
            raise InputError("a Model takes either ode or step; give one of them")
        if bool(self.algebraic) != (self.alg is not None):
            raise InputError("a Model takes algebraic and alg together; give both, or neither")
        if not all(isinstance(v, Variable) for v in {**self.states, **self.parameters}.values()):
            raise InputError("give each state and parameter as a casmhe.Variable")
        entries = FlatModel(self)
        if not self.states or not self.outputs or not all(0 < std < math.inf for std in entries.outputs.values()):
            raise InputError("a Model needs a state and an output, and a positive noise level for each output")
        if not all(map(math.isfinite, entries.algebraic.values())):
            raise InputError("each algebraic state needs a finite value, from which it is sought")
        names = [*self.states, *self.parameters, *self.inputs, *self.outputs, *self.algebraic]
        names += [entry for vector in entries.vectors.values() for entry in vector]
        for name in names:
            is_column = name.endswith("_std") or name in (f"{output}_residual" for output in entries.outputs)
            if names.count(name) > 1 or name in RESERVED or is_column or not name.isidentifier():
                raise InputError(f"the name {name!r} is used twice, reserved or no identifier; choose another")
        check_count("substeps", self.substeps, 100)

    def _check_kinds(self) -> None:
        for part in ("states", "parameters", "outputs", "algebraic"):
            if not isinstance(getattr(self, part), Mapping):
                raise InputError(f"{part} must be a dict by name; see help(casmhe.Model)")
        if isinstance(self.inputs, str) or not isinstance(self.inputs, Collection):
            raise InputError("give inputs as a list of names")
        for name in (*self.states, *self.parameters, *self.inputs, *self.outputs, *self.algebraic):
            if not isinstance(name, str):
                raise InputError(f"the name {name!r} is no string; choose another")
        for part in ("measure", "ode", "step", "alg"):
            function = getattr(self, part)
            if not callable(function) and (function is not None or part == "measure"):
                raise InputError(f"{part} must be a function, such as lambda m: {{'x': -m.x}}")


@dataclass(frozen=True)
class ScalarVariable:
    guess: float
    std: float
    drift: float
    lower: float
    upper: float


class FlatModel:
    """A model's parts, with each vector taken apart. `vectors` has the names of each one's entries."""

    def __init__(self, model: Model) -> None:
        self.vectors: dict[str, list[str]] = {}
        self.parameters, self.states = self._variables(model.parameters), self._variables(model.states)
        self.outputs, self.algebraic = self._numbers(model.outputs), self._numbers(model.algebraic)
        lengths = model.inputs if isinstance(model.inputs, Mapping) else dict.fromkeys(model.inputs, 1)
        lengths = {name: check_count(f"the length of {name}", n, MOST_ENTRIES) for name, n in lengths.items()}
        self.inputs = list(self._numbers({name: [0] * n if n > 1 else 0 for name, n in lengths.items()}))

    def _variables(self, given: Mapping[str, Variable]) -> dict[str, ScalarVariable]:
        pairs = (pair for name, variable in given.items() for pair in self._named(name, astuple(variable)))
        return {name: ScalarVariable(*numbers) for name, numbers in pairs}

    def _numbers(self, given: Mapping[str, Numbers]) -> dict[str, float]:
        return {entry: number for name, value in given.items() for entry, (number,) in self._named(name, [value])}

    def _named(self, name: str, fields: Sequence[Numbers]) -> list[tuple[str, list[float]]]:
        table = _table(fields, name)
        if table.ndim == 1:
            return [(name, table.tolist())]
        self.vectors[name] = [f"{name}_{i}" for i in range(table.shape[1])]
        return list(zip(self.vectors[name], table.T.tolist(), strict=True))


def _table(fields: Sequence[Numbers], owner: str) -> Array:
    """Return a row for each field, with a column for each entry if any is a list."""
    try:
        table = np.array(np.broadcast_arrays(*(np.array(each, dtype=float) for each in fields)))
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.ndim > 2 or not table.size:
        raise InputError(f"{owner} needs numbers, or flat lists of one length")
    return table
