"""What `Estimator` and `Observer` share: a step, the runner that holds its state, and the legend of its numbers."""

from collections.abc import Sequence
from types import TracebackType
from typing import Any, Self

import numpy as np

from casmhe.battery.cell import Cell
from casmhe.errors import InputError
from casmhe.estimation.background import SlowProcess
from casmhe.estimation.halves import Halves, build_step
from casmhe.estimation.legend import ITERATIONS, OUTCOME, Legend
from casmhe.estimation.nlp import Nlp, nlp_of
from casmhe.graph.expressions import Array
from casmhe.graph.running import Runner
from casmhe.mhe.horizon import MovingHorizon
from casmhe.mhe.method import MAIN, Method, is_concurrent
from casmhe.mhe.model import Model
from casmhe.solvers.ipopt import Ipopt
from casmhe.solvers.least_squares import Outcome

COMPILED_CHUNK, INTERPRETED_CHUNK = 5000, 100  # rows in about a tenth of a second, so that Ctrl-C is heard


class BaseEstimator:
    """A row here is a packed `screening.screen.Row`: the time, the inputs, the outputs and the hint."""

    def __init__(self, source: Cell | Model, method: Method, fault_words: dict[str, str]) -> None:
        self.method, self._step = method, (step := build_step(source, method))
        self._legend = Legend(step.columns, step.constraint_names, fault_words)
        self._slow: SlowProcess | None = None
        if isinstance(step, Halves) and is_concurrent(method):
            self._runner = Runner(step.fast_function, step.fast.constants, compiled=step.fast.compilable)
            self._slow = SlowProcess(step)
        else:
            self._runner = Runner(step.function, step.constants, compiled=step.compilable)

    @property
    def iterations(self) -> int:
        """How many iterations the last row's solve took. For `parallel` on IPOPT, the fast half's."""
        result, updater = self._runner.result, self._step.halves[MAIN].updater
        if (
            isinstance(updater, MovingHorizon)
            and isinstance(updater.solver, Ipopt)
            and result[OUTCOME] != Outcome.PREDICTED
        ):
            return updater.solver.iterations()
        return int(result[ITERATIONS])

    def nlp(self) -> Nlp:
        """The nonlinear program (NLP) over the present window, for inspection. For `parallel` it is the slow half's."""
        if self._slow:
            raise InputError("the slow half's NLP is in another process; use concurrent=False")
        step = self._step.slow if isinstance(self._step, Halves) else self._step
        return nlp_of(step, self._runner.state[: step.state.size])

    def close(self) -> None:
        """Stop the process of a concurrent `parallel`. Other methods hold nothing that needs closing."""
        if self._slow:
            self._slow.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        self.close()

    def _take(self, row: Sequence[float] | Array) -> list[float]:
        return self._runner.step([*row, *self._slow.handover(row)] if self._slow else row)

    def _run(self, rows: Array, progress: bool) -> dict[str, Any]:
        from tqdm import tqdm

        if not np.isfinite(rows[:, 0]).all():
            raise InputError(f"data row {np.argmin(np.isfinite(rows[:, 0])) + 1} has no time; fill it in or drop it")
        results = np.empty((len(rows), self._runner.result.size))
        size = COMPILED_CHUNK if self._runner.compiled else INTERPRETED_CHUNK
        with tqdm(total=len(rows), unit="row", delay=1, leave=False, disable=None if progress else True) as bar:
            for start in range(0, len(rows), size):
                chunk = rows[start : start + size]
                results[start : start + size] = (
                    [self._take(row) for row in chunk] if self._slow else self._runner.run(chunk)
                )
                bar.update(len(chunk))
        return self._legend.table(rows[:, 0].copy(), results)


def number(name: str, value: Any, *, required: bool = False) -> float:
    """A finite number; or, unless it is required, NaN for None or NaN."""
    try:
        if isinstance(value, str | bytes | bool | np.datetime64 | np.timedelta64):
            raise TypeError
        result = np.nan if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        result = np.inf
    if np.isinf(result) or (required and np.isnan(result)):
        remedy = "give a finite number" if required else "give a finite number, or None if it is missing"
        raise InputError(f"{name} is {value!r:.40}; {remedy}")
    return result
