"""The description of a user's own model: discrete or an ODE, written on named variables."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, astuple, dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from casmhe.errors import InputError, check_count
from casmhe.graph.expressions import Array
from casmhe.mhe.system import Named
from casmhe.mhe.user_covariances import Covariance, joined, stds_and_correlation

Equations: TypeAlias = Callable[[Any], Mapping[str, Any]]
Numbers: TypeAlias = float | Sequence[float]
RESERVED = {"time_s", "dt_s", "previous", "solve_ms", "status", *dir(Named)}
LEAST_NOISE_SHARE = 1e-10  # of the outputs' variances, in any direction
MOST_ENTRIES = 1000  # of a vector input


@dataclass(frozen=True)
class Variable:
    """A state or a parameter of a `Model`. Each number is in the variable's own unit.

    A list for any of them makes it a vector. A single number then holds for every entry.

    Args:
        guess: Its value before any reading.
        std: The standard deviation of that guess. 0 pins a parameter that has no drift, and makes a state's start
            known. Default None, for one that is in the model's `prior_covariance`.
        drift: Its process noise, as a standard deviation per root second. In an `ode` it is white noise on the
            derivative. It acts unless arrival='fixed'. Default 0.0.
        lower: Its least value. Default -inf.
        upper: Its greatest value. Default inf.
    """

    guess: Numbers
    _: KW_ONLY
    std: Numbers | None = None
    drift: Numbers = 0.0
    lower: Numbers = -math.inf
    upper: Numbers = math.inf

    def __post_init__(self) -> None:
        guess, std, drift, lower, upper = _table(astuple(self), str(self))
        levels = drift if self.std is None else np.array([std, drift])
        if not np.all((levels >= 0) & (levels < math.inf)):
            raise InputError(f"{self} needs a std and a drift that are finite, and not negative")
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
        derived: Gives further quantities by any names, such as a mean concentration. Each is reported with its `_std`.
            Default None.
        prior_covariance: That of the guesses, in place of their `std`: a matrix on the states and then the parameters;
            or a dict of matrices on some, such as {('a', 'b'): [[1, 0.5], [0.5, 1]]}. It may be singular. Default None.
        drift_covariance: That of the process noise, per second, in place of `drift`; in the same forms. Default None.
        noise_covariance: That of the outputs' noise, in place of their levels; in the same forms. Default None.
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
    derived: Equations | None = None
    prior_covariance: Covariance | None = None
    drift_covariance: Covariance | None = None
    noise_covariance: Covariance | None = None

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
        entries.check_names()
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
        for part in ("measure", "ode", "step", "alg", "derived"):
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

    @property
    def is_pinned(self) -> bool:
        return self.std == self.drift == 0

    @property
    def scale(self) -> float:
        """The usual size of a change."""
        return self.std or abs(self.guess) or self.drift or 1.0


class FlatModel:
    """A model's parts, with each vector taken apart. `vectors` has the names of each one's entries.

    A covariance is split into each entry's own level, and a correlation on `variables` or on `outputs`.
    """

    def __init__(self, model: Model) -> None:
        self.vectors: dict[str, list[str]] = {}
        self.parameters, self.states = self._variables(model.parameters), self._variables(model.states)
        self.outputs, self.algebraic = self._numbers(model.outputs), self._numbers(model.algebraic)
        lengths = model.inputs if isinstance(model.inputs, Mapping) else dict.fromkeys(model.inputs, 1)
        lengths = {name: check_count(f"the length of {name}", n, MOST_ENTRIES) for name, n in lengths.items()}
        self.inputs = list(self._numbers({name: [0] * n if n > 1 else 0 for name, n in lengths.items()}))
        self._names = [*model.states, *model.parameters, *model.inputs, *model.outputs, *model.algebraic]

        variables, order = self.parameters | self.states, [*self.states, *self.parameters]
        stds, self.prior_correlation = self._split("prior_covariance", model, order, list(variables))
        drifts, self.drift_correlation = self._split("drift_covariance", model, order, list(variables))
        noise, self.noise_correlation = self._split("noise_covariance", model, list(self.outputs), list(self.outputs))
        self.outputs |= noise
        if np.linalg.eigvalsh(self.noise_correlation).min(initial=1) < LEAST_NOISE_SHARE:
            raise InputError("noise_covariance is singular; give each output some noise of its own")
        for part in (self.parameters, self.states):
            for name, each in part.items():
                part[name] = replace(each, std=stds.get(name, each.std), drift=drifts.get(name, each.drift))
                if math.isnan(part[name].std):
                    raise InputError(f"{name} has no std; give it one, or put it in prior_covariance")
        self.variables = self.parameters | self.states

    def as_model(self, like: Model) -> Model:
        """Return a model with the equations of `like`, and the numbers that this one has now."""

        def gathered(name: str, numbers: Mapping[str, Any]) -> Any:
            return (
                np.transpose([numbers[entry] for entry in self.vectors[name]]).tolist()
                if name in self.vectors
                else numbers[name]
            )

        def variable(name: str) -> Variable:
            guess, std, drift, lower, upper = gathered(
                name, {key: astuple(each) for key, each in self.variables.items()}
            )
            return Variable(guess, std=std, drift=drift, lower=lower, upper=upper)

        return replace(
            like,
            states={name: variable(name) for name in like.states},
            parameters={name: variable(name) for name in like.parameters},
            outputs={name: gathered(name, self.outputs) for name in like.outputs},
            prior_covariance=joined({name: each.std for name, each in self.variables.items()}, self.prior_correlation),
            drift_covariance=joined(
                {name: each.drift for name, each in self.variables.items()}, self.drift_correlation
            ),
            noise_covariance=joined(self.outputs, self.noise_correlation),
        )

    def check_names(self, *more: str) -> None:
        names = [*self._names, *(entry for vector in self.vectors.values() for entry in vector), *more]
        for name in names:
            is_column = name.endswith("_std") or name in (f"{output}_residual" for output in self.outputs)
            if names.count(name) > 1 or name in RESERVED or is_column or not name.isidentifier():
                raise InputError(f"the name {name!r} is used twice, reserved or no identifier; choose another")

    def _split(self, part: str, model: Model, order: list[str], names: list[str]) -> tuple[dict[str, float], Array]:
        stds, correlation = stds_and_correlation(part, getattr(model, part), order, self.vectors)
        places = [order.index(name) for name in names]
        return stds, correlation[np.ix_(places, places)]

    def _variables(self, given: Mapping[str, Variable]) -> dict[str, ScalarVariable]:
        pairs = (pair for name, variable in given.items() for pair in self._named(name, astuple(variable)))
        return {name: ScalarVariable(*numbers) for name, numbers in pairs}

    def _numbers(self, given: Mapping[str, Numbers]) -> dict[str, float]:
        return {entry: number for name, value in given.items() for entry, (number,) in self._named(name, [value])}

    def _named(self, name: str, fields: Sequence[Numbers | None]) -> list[tuple[str, list[float]]]:
        table = _table(fields, name)
        if table.ndim == 1:
            return [(name, table.tolist())]
        self.vectors[name] = [f"{name}_{i}" for i in range(table.shape[1])]
        return list(zip(self.vectors[name], table.T.tolist(), strict=True))


def _table(fields: Sequence[Numbers | None], owner: str) -> Array:
    """Return a row for each field, with a column for each entry if any is a list."""
    try:
        table = np.array(np.broadcast_arrays(*(np.array(each, dtype=float) for each in fields)))
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.ndim > 2 or not table.size:
        raise InputError(f"{owner} needs numbers, or flat lists of one length")
    return table
