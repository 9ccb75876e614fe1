"""What `Estimator` and `Observer` share: a step, the runner that holds its state, and the legend of its numbers."""

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from types import TracebackType
from typing import Any, Self

import numpy as np

from casmhe.cell.parameters import Cell
from casmhe.errors import InputError
from casmhe.estimation.hindsight import Hindsight
from casmhe.estimation.inspection import Inspector, Nlp
from casmhe.estimation.parallel_mhe import ParallelStep, build_step
from casmhe.estimation.report_layout import ITERATIONS, RUNS, ReportLayout
from casmhe.estimation.saving import check_restartable
from casmhe.estimation.slow_process import SlowProcess
from casmhe.estimation.taps import Tap
from casmhe.graph.expressions import Array
from casmhe.graph.runner import Runner
from casmhe.mhe.method import MAIN, SLOW, Method, is_concurrent
from casmhe.mhe.user_model import Model


class BaseEstimator:
    """A row here is a packed `screening.screen.Row`: the time, the inputs, the outputs and the hint."""

    _built = frozenset({"_step", "_legend", "_inspectors", "_slow", "_runner", "_hindsight"})  # from all the others

    def __init__(self, source: Cell | Model, method: Method, fault_words: dict[str, str]) -> None:
        self.method, self._source, self._fault_words = method, source, fault_words
        self._build()

    def _build(self) -> None:
        """The rest of `_built` waits until it is needed."""
        self._step = step = build_step(self._source, self.method)
        self._inspectors = {name: Inspector(half) for name, half in step.halves.items()}
        self._slow: SlowProcess | None = None
        self._compile()
        if isinstance(step, ParallelStep) and is_concurrent(self.method):
            self._slow = SlowProcess(step)

    def _compile(self) -> None:
        """Now, so that the first row does not wait."""
        _ = self._runner

    @cached_property
    def _runner(self) -> Runner:
        return self._new_runner()

    def _new_runner(self) -> Runner:
        step = self._step
        if isinstance(step, ParallelStep) and is_concurrent(self.method):
            return Runner(step.fast_function, step.fast.constants, compiled=step.fast.compilable)
        return Runner(step.function, step.constants, compiled=step.compilable)

    @cached_property
    def _legend(self) -> ReportLayout:
        vectors = self._step.halves[MAIN].dynamics.vectors
        return ReportLayout(self._step.columns, self._step.constraint_names, self._fault_words, vectors)

    @property
    def _state(self) -> Array:
        """Of the `_step`, as a view."""
        return self._runner.state

    @property
    def iterations(self) -> int:
        """How many iterations the last row's solve took, with any repair. For `parallel`, of both halves."""
        result = self._runner.result
        return int(result[ITERATIONS]) + self._step.hidden_iterations(int(result[RUNS]))

    def nlp(self) -> Nlp:
        """The nonlinear program (NLP) over the present window, for inspection. For `parallel` it is the slow half's."""
        if self._slow:
            raise InputError("the slow half's NLP is in another process; use concurrent=False")
        half = SLOW if isinstance(self._step, ParallelStep) else MAIN
        return self._inspectors[half].nlp(*self._numbers(half))

    def window(self) -> Any:
        """The window at the latest solution, as a DataFrame with a row for each sample, oldest first.

        It has `time_s`, each variable, the other columns of a result that follow from those, and for each output its
        `_residual`: the reading less the model's value, or NaN if the reading was not used. For `parallel` it is the
        fast half's.
        """
        return self._inspectors[MAIN].window(*self._numbers(MAIN))

    def covariance(self) -> Any:
        """Of the newest estimate, as a DataFrame by variable both ways. For `parallel` it is the fast half's.

        A hard constraint does not narrow it.
        """
        return self._inspectors[MAIN].covariance(*self._numbers(MAIN))

    def close(self) -> None:
        """Stop the process of a concurrent `parallel`. Other methods hold nothing that needs closing."""
        if self._slow:
            self._slow.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        self.close()

    def __getstate__(self) -> tuple[bytes, Array, Array]:
        """A method or a model holds lambdas, which plain pickle refuses. The graph is built again on arrival."""
        import cloudpickle

        check_restartable(self.method)
        return cloudpickle.dumps(self._described()), self._runner.state.copy(), self._settled_result()

    def __setstate__(self, state: tuple[bytes, Array, Array]) -> None:
        vars(self).update(pickle.loads(state[0]))
        self._build()
        self._runner.state[:], self._runner.result[:] = state[1:]

    def __copy__(self) -> Self:
        """A copy goes its own way, so a shallow one is a deep one."""
        check_restartable(self.method)
        clone = object.__new__(type(self))
        vars(clone).update(vars(self) | {k: v.copy() for k, v in self._described().items() if isinstance(v, list)})
        if self._step.compilable:
            clone._runner = self._runner.clone()
            return clone
        for name in self._built:  # CasADi's own solvers keep a state
            vars(clone).pop(name, None)
        clone._build()
        clone._runner.state[:], clone._runner.result[:] = self._runner.state, self._settled_result()
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def _described(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._built}

    def _settled_result(self) -> Array:
        """The last row's, with the iterations that only this estimator's own solvers can tell."""
        result = self._runner.result.copy()
        result[[ITERATIONS, RUNS]] = self.iterations, 0
        return result

    def _numbers(self, half: str) -> tuple[Array, Array]:
        """Its state and its constants."""
        step, state = self._step, self._state
        if not isinstance(step, ParallelStep):
            return state, step.constants
        slow_state, fast_state = np.split(state, [state.size - step.fast.state.size])
        if half == SLOW:
            return slow_state, step.slow.constants
        return fast_state, step.fast_constants(self._slow.parameters if self._slow else step.parameters(slow_state))

    def _take(self, row: Sequence[float] | Array) -> list[float]:
        return self._runner.step([*row, *self._slow.handover(row)] if self._slow else row)

    @cached_property
    def _hindsight(self) -> Hindsight:
        if self._slow:
            raise InputError("a concurrent parallel is for live data; use concurrent=False in hindsight")
        return Hindsight(self._step, self.method)

    def _run(self, rows: Array, progress: bool, hindsight: bool) -> dict[str, Any]:
        with counting(rows, progress, hindsight) as count:
            results = self._hindsight.run(self._runner, rows, count) if hindsight else self._live(rows, count)
        return self._legend.table(rows[:, 0].copy(), results)

    def _live(self, rows: Array, count: Callable[[int], object], taps: Sequence[Tap] = ()) -> Array:
        results = np.empty((len(rows), self._runner.result.size))
        places, ends = [place for tap in taps for place in tap.places], np.cumsum([len(tap.places) for tap in taps])
        for chunk in self._runner.chunks(len(rows)):
            results[chunk], trail = self._run_keeping(rows[chunk], places)
            for tap, end in zip(taps, ends, strict=True):
                tap.take(chunk, trail[:, end - len(tap.places) : end])
            count(chunk.stop - chunk.start)
        return results

    def _run_keeping(self, rows: Array, places: list[int]) -> tuple[Array, Array]:
        if not self._slow:
            return self._runner.run_recording(rows, places)
        results, trail = zip(*((self._take(row), self._runner.state[places]) for row in rows), strict=True)
        return np.array(results), np.array(trail)


@contextmanager
def counting(rows: Array, progress: bool, hindsight: bool) -> Iterator[Callable[[int], object]]:
    """Checks the rows' times, and gives a function that counts rows on a progress bar."""
    from tqdm import tqdm

    if not np.isfinite(rows[:, 0]).all():
        raise InputError(f"data row {np.argmin(np.isfinite(rows[:, 0])) + 1} has no time; fill it in or drop it")
    total = None if hindsight else len(rows)  # it takes as many passes as it needs
    with tqdm(total=total, unit="row", delay=1, leave=False, disable=None if progress else True) as bar:
        yield bar.update


def number(name: str, value: Any, *, required: bool = False) -> float:
    """A finite number; or, unless it is required, NaN for None or NaN."""
    if type(value) is float and math.isfinite(value):  # nearly every call, and the checks below rival a step's time
        return value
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
