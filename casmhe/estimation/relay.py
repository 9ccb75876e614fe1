"""Take a log through an estimator in parts, whose rows are read and written while the compiled code runs."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from typing import Any, TypeAlias

from casmhe.cell.log import Log
from casmhe.estimation import limit_step
from casmhe.estimation.estimator import Estimator
from casmhe.estimation.result import in_order
from casmhe.graph.expressions import Array
from casmhe.limits.power_and_energy import LimitRequest

Columns: TypeAlias = dict[str, Any]
Outcome: TypeAlias = tuple[Array, Array]  # the runner's results, and the trail that the limits follow from
PARTS_AHEAD = 2  # so that the next is ready when one ends
MOST_AT_ONCE = 6000  # rows that run in a fraction of a second, so that Ctrl-C is heard


class Relay:
    """For an estimator whose layout is settled. It gives what `Estimator.run` does, and checks nothing."""

    def __init__(self, estimator: Estimator, request: LimitRequest | None) -> None:
        self._estimator, self._request = estimator, request
        self._places = estimator._limiter.places if request else []
        self.is_compiled = estimator._runner.compiled

    def run(self, rows: Array) -> Columns:
        """These are packed, as by `Estimator._rows_of`."""
        return self._columns(rows, self._estimator._run_keeping(rows, self._places))

    def through(self, parts: Iterable[Log], has_cells: bool) -> Generator[tuple[Log, Columns], None, None]:
        """Each piece of the parts, with its estimates. Close it, to be sure that its thread has ended.

        The thread does nothing but the call into C. Any more would have to wait its turn for Python's lock.
        """
        pieces = self._pieces(parts, has_cells)
        if not self.is_compiled:
            yield from ((log, self.run(rows)) for log, rows in pieces)
            return
        pool = ThreadPoolExecutor(max_workers=1)
        waiting: deque[tuple[Log, Array, Future[Outcome]]] = deque()
        try:
            for log, rows in pieces:
                waiting.append((log, rows, pool.submit(self._estimator._run_keeping, rows, self._places)))
                if len(waiting) > PARTS_AHEAD:
                    yield self._finished(*waiting.popleft())
            while waiting:
                yield self._finished(*waiting.popleft())
        finally:
            pool.shutdown(cancel_futures=True)

    def _pieces(self, parts: Iterable[Log], has_cells: bool) -> Iterator[tuple[Log, Array]]:
        for part in parts:
            count = 1 + len(part) // MOST_AT_ONCE
            ends = [len(part) * i // count for i in range(count + 1)]
            even = [slice(start, stop) for start, stop in pairwise(ends)]
            for chunk in even if self.is_compiled else self._estimator._runner.chunks(len(part)):
                yield part[chunk], self._estimator._rows_of(part[chunk], has_cells)

    def _finished(self, log: Log, rows: Array, outcome: "Future[Outcome]") -> tuple[Log, Columns]:
        return log, self._columns(rows, outcome.result())

    def _columns(self, rows: Array, outcome: Outcome) -> Columns:
        estimator, (results, trail) = self._estimator, outcome
        results *= estimator._factors
        columns = in_order(estimator._legend.table(rows[:, 0].copy(), results))
        if self._request:
            limits = estimator._limiter.run(self._request, estimator._pack, trail)
            columns |= dict(zip(limit_step.COLUMNS, limits.T, strict=True))
        return columns
