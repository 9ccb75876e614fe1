"""Turn the readings of a user's own model, given by name, into the rows that an `Engine` takes."""

from collections.abc import Mapping
from contextlib import suppress
from math import nan
from typing import Any, TypeVar

import numpy as np

from casmhe.errors import InputError, check_number
from casmhe.graph.expressions import Array
from casmhe.mhe.user_model import FlatModel, Model

T = TypeVar("T")


def refuse_options_of_cells(soc0: float | None, pack: str | None) -> None:
    if soc0 is not None or pack is not None:
        raise InputError("soc0 and pack are for a cell; a Model has its first guess in its variables")


class ModelRows:
    """A converter from a model's inputs and outputs, by name, to packed `Row`s."""

    def __init__(self, model: Model) -> None:
        entries = FlatModel(model)
        self._readings, self._input_count = [*entries.inputs, *entries.outputs], len(entries.inputs)
        self._vectors = {name: parts for name, parts in entries.vectors.items() if parts[0] in self._readings}

    def of_readings(self, time_s: float, readings: Mapping[str, Any]) -> list[float]:
        """Return one row. None or NaN marks a missing reading."""
        given = self._with_vectors_split(readings, self._readings)
        time_s = check_number("time_s", time_s, required=True)
        return self._row(time_s, [check_number(name, given[name]) for name in self._readings], nan)

    def of_table(self, table: Any) -> Array:
        """Return the rows of a DataFrame or a dict of columns."""
        time_s, *readings = self._columns(table, ["time_s", *self._readings])
        return np.column_stack(self._row(time_s, readings, np.full(len(time_s), nan)))

    def inputs_of(self, table: Any) -> Array:
        """Return each row's inputs, with the time as the last. The table needs no outputs."""
        time_s, *inputs = self._columns(table, ["time_s", *self._readings[: self._input_count]])
        return np.column_stack([*inputs, time_s])

    def _columns(self, table: Any, names: list[str]) -> list[Array]:
        import pandas as pd

        given = self._with_vectors_split(table, names)
        if pd.api.types.infer_dtype(given["time_s"], skipna=True).startswith(("date", "time")):
            raise InputError("time_s holds dates or durations; give seconds, as from .dt.total_seconds()")
        with suppress(TypeError, ValueError):
            columns = np.column_stack([np.asarray(given[name], dtype=float) for name in names])
            if columns.shape[1] == len(names):
                return list(columns.T)
        raise InputError(f"the columns {', '.join(names)} must be numbers, and of one length")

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
