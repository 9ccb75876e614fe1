"""Simulate a user's own model: from its guesses, or from a draw of its priors and its process noise."""

import warnings
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from casmhe.cell.measured_log import data_frame
from casmhe.errors import CasmheWarning, InputError, check_number
from casmhe.estimation.model_rows import ModelRows
from casmhe.graph.expressions import Array, Vector, stacked, zeros
from casmhe.graph.linalg import cholesky
from casmhe.graph.logic import as_number
from casmhe.graph.records import blank, record
from casmhe.graph.runner import Scan
from casmhe.graph.tracing import kernel
from casmhe.mhe.system import Interval, PerInput, PerOutput, PerVariable, correlation_root
from casmhe.mhe.user_dynamics import model_system
from casmhe.mhe.user_model import Model

TRIES = 10_000  # to draw a start within the bounds


@record
class _Row:
    interval: Interval
    u: PerInput
    process_noise: PerVariable  # standard normal, as is the next
    output_noise: PerOutput


class ModelSimulator:
    """A model whose start and parameters are as `truth` gives them; or else its guesses, or a `draw` about those."""

    def __init__(self, model: Model, *, draw: bool, truth: Mapping[str, Any] | None) -> None:
        system = model_system(model, "all")
        self._dynamics = dynamics = system.dynamics
        self._rows, self._draws, entries = ModelRows(model), draw, dynamics.entries
        self._truth = _by_entry({} if truth is None else truth, dynamics.vectors)
        for name, value in self._truth.items():
            if name not in entries.variables:
                raise InputError(f"truth names {name!r}; use any of {', '.join(entries.variables)}")
            if not entries.variables[name].lower <= value <= entries.variables[name].upper:
                raise InputError(f"the true {name} is {value:g}; give one within its bounds")
        pinned = [self._truth.get(name, each.guess) for name, each in entries.parameters.items()]
        dynamics.constants.values[dynamics.constants.positions(dynamics.nominal)] = pinned
        self._root = np.array([[each.std] for each in dynamics.free.values()]) * correlation_root(system)

        x, u = ca.SX.sym("x", len(dynamics.variables)), ca.SX.sym("u", len(dynamics.inputs))
        self._true_names = [name for name in dynamics.columns(x, x, u) if not name.endswith("_std")]
        row = blank(_Row, dynamics.axes, interval=blank(Interval, dynamics.axes, ripple=None))
        self._scan = Scan(
            kernel(self._step, dynamics.constants), zeros(x.numel()), row, dynamics.constants, compiled=False
        )

    def run(self, profile: Any, seed: int, duration_s: float = np.inf) -> Any:
        """Return a DataFrame with the profile's time and inputs, the readings, and the truth."""
        dynamics, random, u = self._dynamics, np.random.default_rng(seed), self._rows.inputs_of(profile)
        if not (len(u) and np.isfinite(u).all() and np.all(np.diff(u[:, -1]) >= 0)):
            raise InputError("the profile needs rows, with a number in each input and a time_s that never falls")
        u = u[u[:, -1] - u[0, -1] < duration_s]
        time_s, start = u[:, -1], self._start(random)
        noise = random.standard_normal((len(u), len(dynamics.variables) + len(dynamics.outputs)))
        intervals = np.diff(time_s, prepend=time_s[0]), np.vstack([u[:1], u[:-1]]), np.zeros(len(u))
        _, results = self._scan.run(start, np.column_stack([*intervals, u, noise]))
        if not (finite := np.isfinite(results).all(axis=1)).all():
            raise InputError(
                f"the model has no value at {time_s[np.argmin(finite)]:g} s; shorten the profile, or add bounds"
            )
        results, left_bounds = results[:, :-1], results[:, -1] > 0
        if left_bounds.any():
            cause = f"with seed {seed}, the model's equations leave its bounds at {time_s[left_bounds.argmax()]:g} s"
            warnings.warn(f"{cause}; it is held on them, which no estimator expects", CasmheWarning, stacklevel=4)
        names = ["time_s", *dynamics.inputs[:-1], *dynamics.outputs, *(f"true_{name}" for name in self._true_names)]
        return data_frame(np.column_stack([time_s, u[:, :-1], results]), columns=names)

    def _start(self, random: np.random.Generator) -> Array:
        free = self._dynamics.free
        start, lower, upper = np.array([(each.guess, each.lower, each.upper) for each in free.values()]).T
        if self._draws:
            tries = (start + self._root @ random.standard_normal(len(start)) for _ in range(TRIES))
            start = next((each for each in tries if np.all((lower <= each) & (each <= upper))), None)
            if start is None:
                raise InputError("hardly any draw of the prior lies within the bounds; narrow it, or widen those")
        return np.array([self._truth.get(name, value) for name, value in zip(free, start, strict=True)])

    def _step(self, before: PerVariable, row: _Row) -> tuple[PerVariable, Vector]:
        dynamics = self._dynamics
        x = dynamics.advance(before, row.interval)
        leaves_bounds = ca.norm_inf(x - dynamics.clipped(x)) > 0
        if self._draws:
            x += dynamics.noise_root(before, row.interval) @ row.process_noise
        x, noise = ca.densify(dynamics.clipped(x)), row.output_noise
        if dynamics.noise_correlation is not None:
            noise = cholesky(dynamics.noise_correlation) @ noise
        readings = dynamics.measure(x, row.u) + dynamics.output_std(x, row.u, row.u) * noise
        columns = dynamics.columns(x, x, row.u)
        return x, ca.densify(stacked(readings, *(columns[name] for name in self._true_names), as_number(leaves_bounds)))


def _by_entry(truth: Mapping[str, Any], vectors: Mapping[str, Any]) -> dict[str, float]:
    """Take each vector apart. A single number holds for all of its entries."""
    if not isinstance(truth, Mapping):
        raise InputError("truth must be a dict of states and parameters, such as {'soc': 0.9}")
    entries: dict[str, Any] = {}
    for name, value in truth.items():
        parts = vectors.get(name, [name])
        if np.ndim(value) > 1 or np.size(value) not in (1, len(parts)):
            raise InputError(f"the true {name} must have {len(parts)} numbers")
        entries |= dict(zip(parts, np.broadcast_to(value, len(parts)).tolist(), strict=True))
    return {name: check_number(f"the true {name}", value, required=True) for name, value in entries.items()}
