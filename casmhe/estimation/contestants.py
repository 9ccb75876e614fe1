"""One method in a comparison: it takes the rows of run after run, and keeps what is needed to score it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from casmhe.cell.measured_log import Log, column_or_nan
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError
from casmhe.estimation.consistency import ChiSquare, normalised_errors
from casmhe.estimation.engine import Engine, check_times
from casmhe.estimation.innovations import NIS, innovation_names
from casmhe.estimation.model_rows import ModelRows
from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.estimation.report_layout import Estimate
from casmhe.estimation.result import true_soc
from casmhe.graph.expressions import Array
from casmhe.mhe.arrival import FLOOR
from casmhe.mhe.method import Method
from casmhe.mhe.user_model import Model
from casmhe.pack.layout import Pack


@dataclass(frozen=True)
class Run:
    rows: Array  # each begins with its time
    truth: Mapping[str, Array]


class Contestant(ABC):
    """`errors`, `stds`, `nees` and `nis` gain an entry with each run that is finished."""

    def __init__(self, engine: Engine, candidates: list[str]) -> None:
        """`candidates` are the columns to score, where a run has their truth."""
        self.engine, self.candidates, main = engine, candidates, engine.step.main
        self.solves: list[tuple[float, float]] = []  # the milliseconds and the iterations of each
        self.errors: list[dict[str, Array]] = []
        self.stds: list[dict[str, Array]] = []
        self.nees: list[ChiSquare] = []
        self.nis: list[ChiSquare] = []
        self._estimates: list[Estimate] = []
        self._correlations: list[Array] = []
        before_main = engine.runner.state.size - main.state_size
        self._positions = before_main + np.array(main.state.positions(lambda state: state.correlation), dtype=int)

    @abstractmethod
    def step(self, row: list[float]) -> Estimate: ...

    @abstractmethod
    def reset(self) -> None: ...

    def take(self, rows: Array) -> None:
        for row in rows.tolist():
            self._estimates.append(now := self.step(row))
            self._correlations.append(self.engine.runner.state[self._positions])
            if now.solve_ms:
                self.solves.append((now.solve_ms, self.engine.iterations))

    def finish(self, run: Run) -> None:
        names, dynamics = [name for name in self.candidates if name in run.truth], self.engine.step.main.dynamics
        self.errors.append({name: self._column(name) - run.truth[name] for name in names})
        self.stds.append({name: self._column(f"{name}_std") for name in names})
        if NIS in self.engine.report_layout.index:
            read = sum(np.isfinite(self._column(name)) for name in innovation_names(dynamics)[: len(dynamics.outputs)])
            nis = self._column(NIS)
            self.nis.append(ChiSquare(np.nan_to_num(nis), np.where(nis > 0, read, 0)))
            self.nees.append(self._nees([name for name in names if name in dynamics.variables]))
        self._estimates, self._correlations = [], []

    def _column(self, name: str) -> Array:
        return np.array([getattr(now, name, np.nan) for now in self._estimates])

    def _nees(self, names: list[str]) -> ChiSquare:
        system, rows = self.engine.step.main.system, len(self._estimates)
        size, places = len(system.dynamics.variables), [system.dynamics.variables.index(name) for name in names]
        correlations, (one, other) = np.zeros((rows, size, size)), np.triu_indices(size)
        correlations[:, one, other] = correlations[:, other, one] = self._correlations
        correlations[:, range(size), range(size)] = 1
        errors, stds = (
            np.reshape([each[-1][name] for name in names], (-1, rows)).T for each in (self.errors, self.stds)
        )
        # A variable that is known exactly has only the floor that keeps a root invertible, and no error to match it.
        floor = FLOOR * system.dynamics.constants.evaluate(system.first_guess.std)[places]
        stds = np.where(stds > 2 * floor * np.sqrt(np.arange(2, rows + 2))[:, None], stds, np.nan)
        return normalised_errors(errors, stds, correlations[:, places][:, :, places])


class ModelContestant(Contestant):
    def __init__(self, model: Model, method: Method) -> None:
        engine = Engine(model, method)
        main = engine.step.main
        named = [name for name in main.estimate_columns if f"{name}_std" in main.estimate_columns]
        super().__init__(engine, list(dict.fromkeys([*main.dynamics.derived_names, *named])))

    @staticmethod
    def run_of(table: Any, model: Model) -> Run:
        check_times(rows := ModelRows(model).of_table(table))
        truth = {name[5:]: np.asarray(table[name], dtype=float) for name in table if str(name).startswith("true_")}
        if not len(rows) or any(column.shape != (len(rows),) for column in truth.values()):
            raise InputError("the table needs rows, and one number in each for every true_ column")
        return Run(rows, truth)

    def step(self, row: list[float]) -> Estimate:
        return Estimate(row[0], self.engine.take(row), self.engine.report_layout)

    def reset(self) -> None:
        self.engine.reset()


class CellContestant(Contestant):
    """A pack is taken as its mean cell."""

    def __init__(self, cell: Cell, method: Method, soc0: float | None, pack: Pack) -> None:
        self._estimator = PackEstimator(cell, method, soc0, str(pack))
        super().__init__(self._estimator.engine, ["soc"])

    @staticmethod
    def run_of(log: Log, capacity_ah: float) -> Run:
        names, truth = ("time_s", "current_a", "voltage_v", "temperature_c", "ambient_c"), true_soc(log, capacity_ah)
        soc = np.full(len(log), np.nan) if truth is None else truth
        return Run(np.column_stack([column_or_nan(log, name) for name in names]), {"soc": soc})

    def step(self, row: list[float]) -> Estimate:
        time_s, current_a, voltage_v, temperature_c, ambient_c = row
        return self._estimator.step(time_s, current_a, voltage_v, temperature_c, None, ambient_c)

    def reset(self) -> None:
        self._estimator.reset()
