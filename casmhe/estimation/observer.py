"""Run any of the methods on a user's own model."""

from collections.abc import Mapping
from typing import Any, Self, cast

from casmhe.errors import InputError
from casmhe.estimation import saving
from casmhe.estimation.engine import Engine
from casmhe.estimation.estimator_base import EstimatorBase
from casmhe.estimation.model_rows import ModelRows
from casmhe.estimation.report_layout import Estimate
from casmhe.io.files import PathLike
from casmhe.io.states import SavedObserver, load_observer, save_observer
from casmhe.methods import resolve
from casmhe.mhe.method import Method
from casmhe.mhe.user_dynamics import ModelDynamics
from casmhe.mhe.user_model import Model


class Observer(EstimatorBase):
    """A running estimate of your own model: what `Estimator` is for a cell.

    Args:
        model: A `Model`.
        method: A method such as `multirate(every=10)`, or its name. Default None, for `robust()`.
    """

    def __init__(self, model: Model, method: Method | str | None = None) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model is a {type(model).__name__}; give a casmhe.Model, or use Estimator for a cell")
        self.model, self._rows = model, ModelRows(model)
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
        row = self._rows.of_readings(time_s, readings)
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

        rows = self._rows.of_table(table)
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
