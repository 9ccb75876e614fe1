"""Fit the parameters and the noise levels of a user's own model, by the likelihood of a filter's innovations."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from casmhe.errors import CasmheWarning, InputError
from casmhe.estimation.engine import Engine
from casmhe.estimation.innovations import LOG_LIKELIHOOD
from casmhe.estimation.model_rows import ModelRows
from casmhe.estimation.report_layout import OUTCOME
from casmhe.graph.expressions import Array
from casmhe.methods import resolve
from casmhe.mhe.method import Method, Parallel
from casmhe.mhe.user_dynamics import ModelDynamics
from casmhe.mhe.user_model import FlatModel, Model
from casmhe.solvers.fisher_scoring import Innovations, Likeliest, Scoring
from casmhe.solvers.solutions import Outcome

LEVEL_STD = 3.0  # of the logarithm of a noise level: so wide that it only keeps one that the data cannot show from 0


def fit_model(tables: list[Any], model: Model, tune: bool | Sequence[str], method: Method | str | None) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}; give a casmhe.Model")
    if isinstance(method := resolve(method or "ukf"), Parallel):
        raise InputError("parallel estimates the parameters itself; fit with a filter or one MHE")
    # A reading that screening masked would cost nothing, so the search would seek out noise levels that mask them all.
    fit = _ModelFit(tables, model, tune, replace(method, innovations=True, screen=False))
    found = fit.search()
    if not found.settled:
        warnings.warn("the fit did not settle; try better guesses, or another method", CasmheWarning, stacklevel=3)
    logging.getLogger("casmhe").info("log-likelihood %.6g", found.log_likelihood)
    return fit.model_at(found)


class _ModelFit:
    """The unknowns are the parameters that do not drift, in their prior stds, and then a factor on each tuned level."""

    def __init__(self, tables: list[Any], model: Model, tune: bool | Sequence[str], method: Method) -> None:
        self._model, self._entries = model, (entries := FlatModel(model))
        self._fitted = {name: each for name, each in entries.parameters.items() if each.std and not each.drift}
        self._tuned = _tuned_entries(model, entries, tune)
        if not (self._fitted or self._tuned):
            raise InputError("the model has nothing to fit; give it a parameter with a std and no drift, or use tune")
        self._places = [list(entries.variables).index(name) for name in self._fitted]
        self._tables = [ModelRows(model).of_table(table) for table in tables]
        if not sum(map(len, self._tables)):
            raise InputError("there are no rows to fit; give a table of them")
        pinned = FlatModel(model)
        pinned.variables |= {name: replace(each, std=0) for name, each in self._fitted.items()}
        self._engine = Engine(pinned.as_model(model), method)
        self._dynamics = dynamics = cast(ModelDynamics, self._engine.step.main.dynamics)
        positions = dynamics.constants.positions
        self._positions = dict(zip(entries.parameters, positions(dynamics.nominal), strict=True))
        self._level_positions = {name: positions(level)[0] for name, level in dynamics.noise_levels.items()}

    def search(self) -> Likeliest:
        count, size = len(self._fitted), len(self._fitted) + len(self._tuned)
        if not np.isfinite(self._innovations(np.zeros(size)).log_likelihood):
            raise InputError("the estimator fails at the model's guesses; run an Observer to see where, and mend those")
        correlation, (lower, upper) = np.eye(size), np.outer([-1, 1], np.full(size, np.inf))
        correlation[:count, :count] = self._entries.prior_correlation[np.ix_(self._places, self._places)]
        for i, each in enumerate(self._fitted.values()):
            lower[i], upper[i] = (each.lower - each.guess) / each.std, (each.upper - each.guess) / each.std
        with np.errstate(all="ignore"):  # a trial may go where the model has no value
            return Scoring(self._innovations, correlation, lower, upper).run()

    def model_at(self, found: Likeliest) -> Model:
        entries, count, (values, factors) = FlatModel(self._model), len(self._fitted), self._numbers_at(found.x)
        stds = np.sqrt(np.diag(found.covariance))[:count]
        for (name, each), std in zip(self._fitted.items(), stds.tolist(), strict=True):
            entries.variables[name] = replace(
                each, guess=min(max(values[name], each.lower), each.upper), std=std * each.std
            )
        entries.prior_correlation[self._places, :] = entries.prior_correlation[:, self._places] = 0
        entries.prior_correlation[np.ix_(self._places, self._places)] = found.covariance[:count, :count] / np.outer(
            stds, stds
        )
        for name, factor in factors.items():
            if name in entries.outputs:
                entries.outputs[name] *= factor
            else:
                entries.variables[name] = replace(entries.variables[name], drift=factor * entries.variables[name].drift)
        return entries.as_model(self._model)

    def _numbers_at(self, x: Array) -> tuple[dict[str, float], dict[str, float]]:
        """Return each fitted parameter, and the factor on each tuned entry's noise level."""
        shifts, logs = np.split(x, [len(self._fitted)])
        values = {
            name: each.guess + each.std * shift
            for (name, each), shift in zip(self._fitted.items(), shifts.tolist(), strict=True)
        }
        factors = np.exp(LEVEL_STD * logs).tolist()
        return values, {name: factor for names, factor in zip(self._tuned, factors, strict=True) for name in names}

    def _innovations(self, x: Array) -> Innovations:
        engine, (values, factors) = self._engine, self._numbers_at(x)
        constants, index = engine.runner.constants, engine.report_layout.index
        constants[:] = engine.step.constants
        constants[[self._positions[name] for name in values]] = list(values.values())
        constants[[self._level_positions[name] for name in factors]] *= list(factors.values())
        runs = []
        for rows in self._tables:
            engine.reset()
            runs.append(engine.run(rows, progress=False, hindsight=False))
        results = np.vstack(runs)

        def of_outputs(word: str) -> Array:
            return results[
                :, [index[self._dynamics.column_name(name, word)] for name in self._dynamics.outputs]
            ].ravel()

        innovations, failed = of_outputs("innovation"), np.any(results[:, OUTCOME] == Outcome.FAILED)
        stds = np.where(np.isnan(innovations), np.nan, of_outputs("innovation_std"))
        return Innovations(innovations, stds, np.nan if failed else results[:, index[LOG_LIKELIHOOD]].sum())


def _tuned_entries(model: Model, entries: FlatModel, tune: bool | Sequence[str]) -> list[list[str]]:
    """Return the entries whose noise levels each factor scales."""
    noisy = {*entries.outputs, *(name for name, each in entries.variables.items() if each.drift)}

    def entries_of(name: str) -> list[str]:
        return [entry for entry in entries.vectors.get(name, [name]) if entry in noisy]

    possible = [name for name in (*model.outputs, *model.states, *model.parameters) if entries_of(name)]
    names = possible if tune is True else [tune] if isinstance(tune, str) else list(tune or ())
    tuned = [entries_of(name) for name in names]
    if not all(tuned) or len({entry for group in tuned for entry in group}) < sum(map(len, tuned)):
        raise InputError(f"tune takes outputs and variables that drift, each once; use any of {', '.join(possible)}")
    return tuned
