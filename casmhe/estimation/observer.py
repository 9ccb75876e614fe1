"""Run any of the methods on a user's own model."""

from collections.abc import Mapping
from math import nan
from typing import Any, Self, TypeVar, cast

import numpy as np

from casmhe.errors import InputError, check_number
from casmhe.estimation import saving
from casmhe.estimation.engine import Engine
from casmhe.estimation.estimator_base import EstimatorBase
from casmhe.estimation.report_layout import Estimate
from casmhe.io.files import PathLike
from casmhe.io.states import SavedObserver, load_observer, save_observer
from casmhe.methods import resolve
from casmhe.mhe.method import Method
from casmhe.mhe.user_dynamics import ModelDynamics
from casmhe.mhe.user_model import FlatModel, Model

T = TypeVar("T")


class Observer(EstimatorBase):
    """A running estimate of your own model: what `Estimator` is for a cell.

    Args:
        model: A `Model`.
        method: A method such as `multirate(every=10)`, or its name. Default None, for `robust()`.
    """

    def __init__(self, model: Model, method: Method | str | None = None) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model is a {type(model).__name__}; give a casmhe.Model, or use Estimator for a cell")
        entries = FlatModel(model)
        self.model, self._readings = model, [*entries.inputs, *entries.outputs]
        self._vectors = {name: parts for name, parts in entries.vectors.items() if parts[0] in self._readings}
        self._input_count = len(entries.inputs)
        self.method = resolve(method)
        self._engine = Engine(model, self.method)
        self._engine.compile()

    def step(self, time_s: float, readings: Mapping[str, Any]) -> Estimate:
        """Take one row.

        Args:
            time_s: Its stamp, in seconds from any origin. The outputs of a row from the past count at that time, if the
                window still covers it; the estimate is then that of the latest time.
            readings: Each input and output by name, in the model's units. None or NaN marks a missing one. A vector
                is a list, or its entries by their own names.

        Returns the estimate at this row, with each column of `run` as an attribute, and `to_dict()`.
        """
        given = self._with_vectors_split(readings, self._readings)
        time_s = check_number("time_s", time_s, required=True)
        row = self._row(time_s, [check_number(name, given[name]) for name in self._readings], nan)
        return Estimate(row[0], self._engine.take(row), self._engine.report_layout)

    def run(self, table: Any, *, hindsight: bool = False, progress: bool = False) -> Any:
        """Take every row of a table, carrying on from any rows before.

        Args:
            table: A DataFrame or a dict of columns, with `time_s` in seconds, and each input and output.
            hindsight: Whether each row's estimate and band come from the whole table, later rows too. Default False.
            progress: Whether to show a progress bar on a terminal. Default False.

        Returns a DataFrame with `time_s`, each variable and its `_std`, each output, `solve_ms` and `status`.
        """
        import pandas as pd

        names = ["time_s", *self._readings]
        given = self._with_vectors_split(table, names)
        if pd.api.types.infer_dtype(given["time_s"], skipna=True).startswith(("date", "time")):
            raise InputError("time_s holds dates or durations; give seconds, as from .dt.total_seconds()")
        try:
            time_s, *readings = (np.asarray(given[name], dtype=float) for name in names)
            rows = np.column_stack(self._row(time_s, readings, np.full(len(time_s), nan)))
        except (TypeError, ValueError):
            rows = np.zeros((0, 0))
        if rows.shape[1] != self._engine.step.main.row.size:
            raise InputError(f"the columns {', '.join(names)} must be numbers, and of one length")
        results = self._engine.run(rows, progress=progress, hindsight=hindsight)
        return pd.DataFrame(self._engine.report_layout.table(rows[:, 0].copy(), results))

    def save(self, path: PathLike) -> None:
        """Write the whole state, so that `load` can carry on as if nothing had stopped.

        Args:
            path: The JSON file. It is replaced only once the new one is complete.
        """
        run = saving.saved_run(self._engine.step, self._engine.state, self.method, capacity_ah=None)
        save_observer(path, SavedObserver(**vars(run), model=self._fingerprint()))

    @classmethod
    def load(cls, path: PathLike, model: Model, method: Method | str | None = None) -> Self:
        """Make an observer that carries on from a saved state.

        Args:
            path: A file from `save`.
            model: The `Model` that it was saved with. The file has its numbers, but not its functions.
            method: The method that it was saved with, or its name. Default None, for `robust()`.
        """
        method = resolve(method)
        saving.check_restartable(method)
        saved = load_observer(path)
        saving.check_method(path, saved, method)
        self = cls(model, method)
        saving.check_model(path, saved.model, self._fingerprint())
        self._engine.state[:] = saving.state_from(path, saved, self._engine.step, method)
        return self

    def _fingerprint(self) -> dict[str, list[float | None]]:
        return cast(ModelDynamics, self._engine.step.main.dynamics).fingerprint()

    def _row(self, time_s: T, readings: list[T], hint: T) -> list[T]:
        """Put the readings in the order of a packed `Row`, in which the time is also the last input."""
        return [time_s, *readings[: self._input_count], time_s, *readings[self._input_count :], hint]

    def _with_vectors_split(self, given: Any, names: list[str]) -> Any:
        """Add each whole vector's entries to `given`, and check that it then has every one of `names`."""
        if not hasattr(given, "keys") and not hasattr(given, "columns"):
            raise InputError(f"give {', '.join(names)} by name, as in a dict")
        for name, parts in self._vectors.items():
            if name in given:
                given = {**given, **dict(zip(parts, _split_vector(name, given[name], len(parts)), strict=True))}
        if missing := [name for name in names if name not in given]:
            raise InputError(f"{missing[0]} is not given; the model needs {', '.join(names)}")
        return given


def _split_vector(name: str, vector: Any, length: int) -> Any:
    """Return a vector's entries; or, of a table with a row for each time, its columns."""
    try:
        entries = np.full(length, nan) if vector is None else np.array(list(vector), dtype=float).T
    except (TypeError, ValueError):
        entries = np.zeros(0)
    if len(entries) != length:
        raise InputError(f"{name} must have {length} numbers in each row")
    return entries
