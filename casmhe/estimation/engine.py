"""The engine of an `Estimator` or an `Observer`: a step, the runner that holds its state, and what else it compiles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from casmhe.cell.parameters import Cell, has_users_elements
from casmhe.errors import InputError
from casmhe.estimation.hindsight import Hindsight, Later, Progress
from casmhe.estimation.inspection import Inspector
from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.parallel_mhe import ParallelStep, SlowProcess, build_step
from casmhe.estimation.report_layout import CELL_WORDS, FAILED_ROW, ITERATIONS, RUNS, ReportLayout
from casmhe.estimation.saving import check_restartable
from casmhe.graph.expressions import Array, Mask
from casmhe.graph.runner import Runner
from casmhe.mhe.method import SLOW, Method, is_concurrent
from casmhe.mhe.user_model import Model

T = TypeVar("T")


def check_times(rows: Array) -> None:
    if not (timed := np.isfinite(rows[:, 0])).all():
        raise InputError(f"data row {np.argmin(timed) + 1} has no time; fill it in or drop it")


class StateRecorder:
    """A record of some entries of the state after each row, or after each of the `rows` that are marked.

    Only what `convert` makes of each chunk is kept, so that a long log fits in memory.
    """

    def __init__(self, positions: list[int], convert: Callable[[Array], Array] = np.copy, rows: Mask | None = None):
        self.positions, self._convert, self._rows = positions, convert, rows
        self._parts = [convert(np.empty((0, len(positions))))]

    def add(self, entries: Array) -> None:
        if self._rows is not None:
            kept, self._rows = np.split(self._rows, [len(entries)])
            entries = entries[kept]
        self._parts.append(self._convert(entries))

    @property
    def values(self) -> Array:
        return np.vstack(self._parts)


@dataclass(frozen=True)
class Block:
    """Rows that have been taken live, with all that is needed to smooth them later."""

    state: Array  # of the mean cell, before them
    rows: Array  # of the mean cell
    extremes: Array | None  # of a string, after each


class Engine:
    """A method running on a cell or a model. Its rows are packed `Row`s in one cell's units, then any cell voltages."""

    def __init__(self, source: Cell | Model, method: Method) -> None:
        self.source, self.method = source, method
        self.step = step = build_step(source, method)
        self.string: StringStep | None = None
        self._stated_series = 1
        self.slow_process = SlowProcess(step) if isinstance(step, ParallelStep) and is_concurrent(method) else None
        self._inspectors = {name: Inspector(part) for name, part in step.parts.items()}

    def set_cell_count(self, count: int) -> None:
        """Estimate each of so many cells in series from here on, or none for 0. The mean cell's state is kept."""
        if count == (self.string.count if self.string else 0):
            return
        if self.slow_process:
            raise InputError("a concurrent parallel takes no cell voltages; use concurrent=False")
        assert isinstance(self.source, Cell)
        state = None if self.is_fresh else self.state.copy()
        self.string = StringStep(self.step, self.source, count) if count else None
        for name in ("runner", "report_layout"):
            vars(self).pop(name, None)
        if state is not None:
            self.state[:] = state

    def set_stated_series(self, count: int) -> None:
        """Tell the hypotheses that each voltage is a pack's over so many cells, which may be miscounted."""
        self._stated_series = count
        if "runner" in vars(self) and not self.slow_process:
            self.runner.constants[:] = self._constants

    @property
    def _constants(self) -> Array:
        """Each cell's voltage leaves no doubt of their count."""
        return self.string.constants if self.string else self.step.constants_for(self._stated_series)

    def compile(self) -> None:
        """Build the runner now, so that the first row does not wait."""
        _ = self.runner

    @cached_property
    def runner(self) -> Runner:
        runner = self._built_runner()
        runner.marks_of_failure = FAILED_ROW
        return runner

    def _built_runner(self) -> Runner:
        step, whole = self.step, self.string or self.step
        if self.slow_process and isinstance(step, ParallelStep):
            return Runner(step.fast_function, step.main.constants, compiled=step.main.compilable)
        if not step.compilable or isinstance(self.source, Model) or has_users_elements(self.source):
            return Runner(whole.function, self._constants, compiled=step.compilable)
        description = repr((self.source, self.method, self.string and self.string.count))
        return Runner.described(description, lambda: whole.function, self._constants)

    @cached_property
    def report_layout(self) -> ReportLayout:
        step, words = self.step, CELL_WORDS if isinstance(self.source, Cell) else {}
        return ReportLayout((self.string or step).columns, step.constraint_names, words, step.main.dynamics.vectors)

    @property
    def is_fresh(self) -> bool:
        return "runner" not in vars(self) or not self.runner.state.any()

    def reset(self) -> None:
        check_restartable(self.method)
        if not self.is_fresh:
            self.runner.state[:] = 0

    def close(self) -> None:
        if self.slow_process:
            self.slow_process.close()

    @property
    def state(self) -> Array:
        """A view of the state of `step`, without a string's."""
        return self.runner.state[: self.step.state_size]

    @property
    def iterations(self) -> int:
        result = self.runner.result
        return int(result[ITERATIONS]) + self.step.hidden_iterations(int(result[RUNS]))

    def inspect(self, view: Callable[[Inspector, Array, Array], T], part: str) -> T:
        """Call a method of the named part's `Inspector` with that part's present state and constants."""
        step, state, constants = self.step, self.state, self.step.parts[part].constants
        if isinstance(step, ParallelStep):
            slow_state, fast_state = np.split(state, [state.size - step.main.state_size])
            state = slow_state if part == SLOW else fast_state
            if part != SLOW:
                parameters = self.slow_process.parameters if self.slow_process else step.parameters(slow_state)
                constants = step.fast_constants(parameters)
        return view(self._inspectors[part], state, constants)

    def take(self, row: Sequence[float] | Array) -> list[float]:
        return self.runner.step([*row, *self.slow_process.handover(row)] if self.slow_process else row)

    def run_recording(self, rows: Array, positions: list[int]) -> tuple[Array, Array]:
        """Take the rows in one go. Return their results, and these entries of the state after each."""
        if not self.slow_process:
            return self.runner.run_recording(rows, positions)
        results, entries = zip(*((self.take(row), self.runner.state[positions]) for row in rows), strict=True)
        return np.array(results), np.array(entries)

    def run(self, rows: Array, *, progress: bool, hindsight: bool, recorders: Sequence[StateRecorder] = ()) -> Array:
        """Take the rows and return their results. The `recorders` see the live states, also in hindsight."""
        from tqdm import tqdm

        check_times(rows)
        total = None if hindsight else len(rows)  # hindsight takes as many passes as it needs
        with tqdm(total=total, unit="row", delay=1, leave=False, disable=None if progress else True) as bar:
            return (self._run_in_hindsight if hindsight else self._run_live)(rows, bar.update, recorders)

    @property
    def block_rows(self) -> int:
        """The most rows that hindsight smooths at once."""
        return self._hindsight.block_rows

    def take_block(self, rows: Array, progress: Progress, recorders: Sequence[StateRecorder]) -> Block:
        """Take rows live, for `smooth`. Of a string, only the mean cell is smoothed."""
        state = self.state.copy()
        if not (string := self.string):
            self._run_live(rows, progress, recorders)
            return Block(state, rows, None)
        voltages = StateRecorder(string.positions(lambda s: (s.was_read, s.mean_v)), string.mean_voltages)
        extremes = StateRecorder(string.positions(lambda s: s.extremes))
        self._run_live(rows, progress, [*recorders, voltages, extremes])
        layout = self.step.main.row
        rows = rows[:, : layout.size].copy()
        rows[:, layout.positions(lambda row: row.y[0])] = voltages.values
        return Block(state, rows, extremes.values)

    def smooth(self, block: Block, later: Later | None, progress: Progress) -> tuple[Array, Later]:
        """Return a block's results in hindsight, given what the next block left; and what it leaves in its turn."""
        runner = (self._mean_cell_runner if self.string else self.runner).clone()
        runner.state[:] = block.state
        results, later = self._hindsight.run(runner, block.rows, later, progress)
        if self.string and block.extremes is not None:
            results = self.string.results_with(results, block.extremes)
        return results, later

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the numbers only. The graph is built again on arrival."""
        check_restartable(self.method)
        result = self.runner.result.copy()
        result[[ITERATIONS, RUNS]] = self.iterations, 0  # only this engine's own solvers can tell their iterations
        numbers = self.string.count if self.string else 0, self._stated_series, self.runner.state.copy(), result
        return type(self), (self.source, self.method), numbers

    def __setstate__(self, numbers: tuple[int, int, Array, Array]) -> None:
        self.set_cell_count(numbers[0])
        self.set_stated_series(numbers[1])
        self.runner.state[:], self.runner.result[:] = numbers[2:]

    def __copy__(self) -> Self:
        check_restartable(self.method)
        if not self.step.compilable:  # CasADi's own solvers keep a state, so they cannot be shared
            clone = type(self)(self.source, self.method)
            clone.__setstate__(self.__reduce__()[2])
            return clone
        clone = object.__new__(type(self))
        vars(clone).update(vars(self), runner=self.runner.clone())
        return clone

    def _run_live(self, rows: Array, progress: Progress, recorders: Sequence[StateRecorder]) -> Array:
        results = np.empty((len(rows), self.runner.result.size))
        positions = [position for recorder in recorders for position in recorder.positions]
        ends = np.cumsum([len(recorder.positions) for recorder in recorders])
        for chunk in self.runner.chunks(len(rows)):
            results[chunk], entries = self.run_recording(rows[chunk], positions)
            for recorder, end in zip(recorders, ends, strict=True):
                recorder.add(entries[:, end - len(recorder.positions) : end])
            progress(chunk.stop - chunk.start)
        return results

    def _run_in_hindsight(self, rows: Array, progress: Progress, recorders: Sequence[StateRecorder]) -> Array:
        count, results = -(-len(rows) // self.block_rows), np.empty((len(rows), self.runner.result.size))
        if count == 1 and not (self.string or recorders):  # one live run will do
            return self._hindsight.run(self.runner, rows, None, progress)[0]
        parts = [slice(len(rows) * i // count, len(rows) * (i + 1) // count) for i in range(count)]
        blocks, later = [self.take_block(rows[part], progress, recorders) for part in parts], None
        for part in reversed(parts):
            results[part], later = self.smooth(blocks.pop(), later, progress)
        return results

    @cached_property
    def _hindsight(self) -> Hindsight:
        if self.slow_process:
            raise InputError("a concurrent parallel is for live data; use concurrent=False in hindsight")
        return Hindsight(self.step, self.method)

    @cached_property
    def _mean_cell_runner(self) -> Runner:
        return Runner(self.step.function, self.step.constants, compiled=self.step.compilable)
