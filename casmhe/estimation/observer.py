"""Run any of the methods on a user's own model."""

from collections.abc import Mapping
from math import nan
from typing import Any

import numpy as np

from casmhe.errors import InputError
from casmhe.estimation.base import BaseEstimator, number
from casmhe.estimation.legend import Estimate
from casmhe.methods import resolve
from casmhe.mhe.method import Method
from casmhe.mhe.model import Model


class Observer(BaseEstimator):
    """A running estimate of your own model: what `Estimator` is for a cell.

    Args:
        model: A `Model`.
        method: A method such as `multirate(every=10)`, or its name. Default None, for `robust()`.
    """

    def __init__(self, model: Model, method: Method | str | None = None) -> None:
        self.model, self._readings = model, [*model.inputs, *model.outputs]
        super().__init__(model, resolve(method), fault_words={})

    def step(self, time_s: float, readings: Mapping[str, float | None]) -> Estimate:
        """Take one row.

        Args:
            time_s: Its stamp, in seconds from any origin.
            readings: Each input and output by name, in the model's units. None or NaN marks a missing one.

        Returns the estimate at this row, with each column of `run` as an attribute, and `to_dict()`.
        """
        self._check(readings, self._readings)
        row = [number("time_s", time_s, required=True), *(number(k, readings[k]) for k in self._readings), nan]
        return Estimate(row[0], self._take(row), self._legend)

    def run(self, table: Any, *, progress: bool = False) -> Any:
        """Take every row of a table, carrying on from any rows before.

        Args:
            table: A DataFrame or a dict of columns, with `time_s` in seconds, and each input and output.
            progress: Whether to show a progress bar on a terminal. Default False.

        Returns a DataFrame with `time_s`, each variable and its `_std`, each output, `solve_ms` and `status`.
        """
        import pandas as pd

        names = ["time_s", *self._readings]
        self._check(table, names)
        try:
            rows = np.column_stack([np.asarray(table[name], dtype=float) for name in names])
        except (TypeError, ValueError):
            raise InputError(f"the columns {', '.join(names)} must be numbers, and of one length") from None
        return pd.DataFrame(self._run(np.column_stack([rows, np.full(len(rows), nan)]), progress))

    @staticmethod
    def _check(given: Any, names: list[str]) -> None:
        if missing := [name for name in names if name not in given]:
            raise InputError(f"{missing[0]} is not given; the model needs {', '.join(names)}")
