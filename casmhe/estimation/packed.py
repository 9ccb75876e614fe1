"""What an `Estimator` does beyond one cell's step: a pack's units, its cells, and the limits."""

from collections.abc import Callable
from functools import cached_property, partial
from math import nan
from typing import Any

import numpy as np

from casmhe.cell.log import Log
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError
from casmhe.estimation import limit_step
from casmhe.estimation.base import BaseEstimator, counting
from casmhe.estimation.limit_step import LimitRunner, Limits, LimitStep
from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.report_layout import CELL_WORDS, ReportLayout
from casmhe.estimation.taps import Tap
from casmhe.graph.expressions import Array
from casmhe.graph.runner import Runner
from casmhe.limits.power_and_energy import LimitRequest
from casmhe.mhe.method import MAIN, Method, is_concurrent
from casmhe.pack.layout import ONE_CELL, Pack, layout_of

BY_LAYOUT = frozenset({"_string", "_runner", "_legend", "_limiter", "_factors"})


class PackEstimator(BaseEstimator):
    """Its rows are in one cell's units. With cell voltages, those follow the mean cell's row.

    The layout is settled by the first row, which may show cells in series that were not `given`.
    """

    _built = BaseEstimator._built | BY_LAYOUT | {"_mean_runner"}

    def __init__(self, cell: Cell, method: Method, given: Pack | None) -> None:
        self.cell, self._given, self._pack, self._has_cells = cell, given, given or ONE_CELL, False
        super().__init__(cell, method, CELL_WORDS)

    def _compile(self) -> None:
        if self._pack.series == 1:  # a string's code depends on whether its rows have cell voltages
            super()._compile()

    @property
    def _is_fresh(self) -> bool:
        return "_runner" not in vars(self) or not self._runner.state.any()

    @property
    def _known_pack(self) -> Pack | None:
        """That which further rows must be of."""
        return self._given if self._is_fresh else self._pack

    def _takes_cells_of(self, log: Log) -> bool:
        """Whether there will be an estimate for each cell after this log."""
        return layout_of(log, self._known_pack, self.cell)[1] or (self._has_cells and not self._is_fresh)

    def _settle(self, pack: Pack, has_cells: bool) -> None:
        """Cell voltages may also join a run later. Once they have, a row without them is a row of dropouts."""
        fresh = self._is_fresh
        has_cells = has_cells or (self._has_cells and not fresh)
        if (pack, has_cells) == (self._pack, self._has_cells):
            return
        if has_cells and is_concurrent(self.method):
            raise InputError("a concurrent parallel takes no cell voltages; use concurrent=False")
        state = None if fresh else self._state.copy()
        for name in BY_LAYOUT:
            vars(self).pop(name, None)
        self._pack, self._has_cells = pack, has_cells
        if state is not None:
            self._state[:] = state

    @cached_property
    def _string(self) -> StringStep | None:
        return StringStep(self._step, self.cell, self._pack.series) if self._has_cells else None

    @cached_property
    def _runner(self) -> Runner:
        step = self._string or self._step
        if is_concurrent(self.method):
            return self._new_runner()
        if not self._step.compilable:
            return Runner(step.function, step.constants, compiled=False)
        description = repr((self.cell, self.method, self._pack.series if self._string else None))
        return Runner.described(description, lambda: step.function, step.constants)

    @cached_property
    def _mean_runner(self) -> Runner:
        """For hindsight, beside the live run."""
        return self._new_runner()

    @cached_property
    def _legend(self) -> ReportLayout:
        vectors = self._step.halves[MAIN].dynamics.vectors
        return ReportLayout((self._string or self._step).columns, self._step.constraint_names, CELL_WORDS, vectors)

    @cached_property
    def _factors(self) -> Array:
        """From a result of the runner to the pack's units."""
        factors = np.ones(self._runner.result.size)
        factors[: len(self._legend.index)] = [self._pack.factor(name) for name in self._legend.index]
        return factors

    @cached_property
    def _limiter(self) -> LimitRunner:
        return LimitRunner(LimitStep(self.cell, self._step, self._string, self._runner.state.size))

    @property
    def _state(self) -> Array:
        return self._runner.state[: self._string.mean_size] if self._string else self._runner.state

    def _take_of_pack(self, row: tuple[float, ...], cells_v: Array | None) -> list[float]:
        if self._has_cells:
            self._take(np.concatenate([row, np.full(self._pack.series, nan) if cells_v is None else cells_v]))
        else:
            self._take(row)
        result: list[float] = (self._runner.result * self._factors).tolist()
        return result

    def _limits(self, request: LimitRequest) -> Limits:
        if self._is_fresh:
            raise InputError("the limits follow from the present state; give the estimator a row first")
        return Limits(
            *self._limiter.run(request, self._pack, self._runner.state[None, self._limiter.places])[0].tolist()
        )

    def _run_of_pack(
        self, rows: Array, request: LimitRequest | None, taps: list[Tap], progress: bool, hindsight: bool
    ) -> dict[str, Any]:
        """The limits are live also in hindsight, as a controller would have had them."""
        if request:
            limits = Tap(self._limiter.places, partial(self._limiter.run, request, self._pack))
            taps = [*taps, limits]
        with counting(rows, progress, hindsight) as count:
            results = self._in_hindsight(rows, count, taps) if hindsight else self._live(rows, count, taps)
        results *= self._factors
        columns = self._legend.table(rows[:, 0].copy(), results)
        return columns | dict(zip(limit_step.COLUMNS, limits.kept.T, strict=True)) if request else columns

    def _in_hindsight(self, rows: Array, count: Callable[[int], object], taps: list[Tap]) -> Array:
        """Of the mean cell. Each cell's difference from it stays as it was live."""
        hindsight, string = self._hindsight, self._string
        if not string:
            runner = self._runner.clone() if taps else self._runner
            if taps:
                self._live(rows, count, taps)
            return hindsight.run(runner, rows, count)
        voltages = Tap(string.positions(lambda s: (s.was_read, s.mean_v)), string.mean_voltages)
        extremes = Tap(string.positions(lambda s: s.extremes))
        self._mean_runner.state[:] = self._state
        self._live(rows, count, [*taps, voltages, extremes])
        layout = self._step.halves[MAIN].row
        rows = rows[:, : layout.size].copy()
        rows[:, layout.positions(lambda row: row.y)] = voltages.kept
        return string.results_with(hindsight.run(self._mean_runner, rows, count), extremes.kept)
