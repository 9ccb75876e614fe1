"""Run a step function, (state, constants, row) -> (state, result), as native code or on CasADi's interpreter."""

import ctypes
import time
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path
from typing import Generic, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from casmhe.graph import cache, compiling
from casmhe.graph.expressions import Array, Function
from casmhe.graph.records import Layout, Tree, zeros_like
from casmhe.graph.tracing import Constants, kernel

STEP_NAME = "casmhe_row"  # by which driver.c and the exported C call the function
ENTRY = "casmhe_run"  # of driver.c
COMPILED_CHUNK, INTERPRETED_CHUNK = 2000, 100
NO_HISTORY, NO_POSITIONS = np.empty((1, 0)), np.empty(0, dtype=np.int64)
State = TypeVar("State")
Row = TypeVar("Row")
Result = TypeVar("Result")


class Runner:
    """A step function with its state and buffers, so a step allocates nothing. A result ends with its time in ms.

    A row at which CasADi stops, as at an assertion, leaves the state as it was. Its result is the last one, with the
    entries of `marks_of_failure`; without those, it raises an error.
    """

    def __init__(
        self, function: Function, constants: Array, *, compiled: bool | ctypes.CDLL, quiet: bool = False
    ) -> None:
        """Compile `function` if `compiled` is true, unless that already is its library."""
        if isinstance(compiled, ctypes.CDLL):
            self.library: ctypes.CDLL | None = compiled
        else:
            self.library = compiling.load(lambda: source_of(function), ENTRY, quiet=quiet) if compiled else None
        self.state, self.constants = np.zeros(function.nnz_in(0)), np.array(constants, dtype=float)
        self.row, self.result = np.zeros(function.nnz_in(2)), np.zeros(function.nnz_out(1) + 1)
        self._function, self._next = function, np.zeros_like(self.state)
        self.marks_of_failure: dict[int, float] = {}
        self._last: list[float] = [np.nan] * self.result.size
        if self.library:
            sizes = function.sz_w(), function.sz_iw(), function.sz_arg(), function.sz_res()
            self._work = [np.zeros(size + 1) for size in sizes]  # integers and pointers take 8 bytes at most
            self._one_row = self._job(self.row, self.result, NO_HISTORY, NO_POSITIONS, 1)
        else:
            self._buffer, self._evaluate = function.buffer()
            for i, array in enumerate((self.state, self.constants, self.row)):
                self._buffer.set_arg(i, array.data)
            for i, array in enumerate((self._next, self.result[:-1])):
                self._buffer.set_res(i, array.data)

    @classmethod
    def described(cls, description: str, trace: Callable[[], Function], constants: Array) -> "Runner":
        """Make a compiled runner. One `description` must always mean one function, which may then need no tracing."""
        description += compiling.toolchain()
        if library := cache.find_in_index(description, ENTRY):
            return cls(ca.external(STEP_NAME, library._name), constants, compiled=library)  # that tells its sizes
        runner = cls(trace(), constants, compiled=True)
        if runner.library:
            cache.add_to_index(description, Path(runner.library._name))
        return runner

    def clone(self) -> "Runner":
        clone = Runner(self._function, self.constants, compiled=self.library or False)
        clone.state[:], clone.result[:] = self.state, self.result
        clone.marks_of_failure, clone._last = self.marks_of_failure, self._last
        return clone

    @property
    def compiled(self) -> bool:
        return self.library is not None

    def chunks(self, count: int) -> list[slice]:
        """Split `count` rows into slices that each run in a fraction of a second, so that Ctrl-C is heard."""
        size = COMPILED_CHUNK if self.compiled else INTERPRETED_CHUNK
        return [slice(first, min(first + size, count)) for first in range(0, count, size)]

    def step(self, row: Sequence[float] | Array) -> list[float]:
        self.row[:] = row
        if not (self.library.casmhe_run(self._one_row) if self.library else self._interpret()):
            self._fail()
        self._last = self.result.tolist()
        return self._last

    def run(self, rows: Array) -> Array:
        return self.run_recording(rows, ())[0]

    def run_recording(self, rows: Array, positions: Sequence[int]) -> tuple[Array, Array]:
        """Return the results, and the history of the state's entries at these `positions` after each row."""
        rows, results = np.ascontiguousarray(rows, dtype=float), np.empty((len(rows), self.result.size))
        history, indices = np.empty((len(rows), len(positions))), np.array(positions, dtype=np.int64)
        done = 0
        while done < len(rows):
            if self.library:
                done += self.library.casmhe_run(
                    self._job(rows[done:], results[done:], history[done:], indices, len(rows) - done)
                )
                self._last = results[done - 1].tolist() if done else self._last
            if done < len(rows):  # of compiled code, the row that failed
                results[done], history[done] = self.step(rows[done]), self.state[indices]
                done += 1
        return results, history

    def _interpret(self) -> bool:
        began = time.perf_counter()
        try:
            self._evaluate()
        except SystemError as error:  # how CasADi passes on a Ctrl-C that lands inside IPOPT
            raise error.__cause__ or error from None
        except RuntimeError as error:
            if "Assertion error" not in str(error):
                raise
            return False
        if self._buffer.ret():
            return False
        self.state[:] = self._next
        self.result[-1] = 1e3 * (time.perf_counter() - began)
        return True

    def _fail(self) -> None:
        if not self.marks_of_failure:
            raise RuntimeError("CasADi stopped in the middle of a row, as it does at an assertion that fails")
        self.result[:] = self._last
        self.result[list(self.marks_of_failure)] = list(self.marks_of_failure.values())

    def _job(self, rows: Array, results: Array, history: Array, positions: NDArray[np.int64], count: int) -> object:
        arrays = (self.state, self._next, self.constants, rows, results, history, *self._work, positions)
        pointers = (ctypes.c_void_p * 11)(*(array.ctypes.data for array in arrays))
        sizes = (ctypes.c_longlong * 5)(count, self.state.size, self.row.size, self.result.size, len(positions))
        return ctypes.byref(_Job(pointers, sizes))


def source_of(function: Function) -> str:
    driver = resources.files(__package__).joinpath("driver.c").read_text(encoding="utf-8")
    return compiling.generate(function) + driver


class _Job(ctypes.Structure):
    _fields_ = (("pointers", ctypes.c_void_p * 11), ("sizes", ctypes.c_longlong * 5))


class Scan(Generic[State, Result]):
    """A loop over rows of `body`, (state, row) -> (state, result) on MX. `state` and `row` show their shapes."""

    def __init__(
        self,
        body: Callable[[State, Row], tuple[State, Result]],
        state: State,
        row: Row,
        constants: Constants,
        *,
        compiled: bool,
    ) -> None:
        self.state, rows = Layout(state), Layout(row)
        packed_state, packed_row = ca.MX.sym("state", self.state.size), ca.MX.sym("row", rows.size)
        after, result = body(self.state.unpack(packed_state), rows.unpack(packed_row))
        self.result = Layout(zeros_like(result))
        outputs = [self.state.pack(after), self.result.pack(result)]
        function = ca.Function(STEP_NAME, [packed_state, constants.argument, packed_row], outputs)
        self._runner = Runner(function, constants.values, compiled=compiled, quiet=True)
        self.chunks = self._runner.chunks

    def run(self, state: Array, rows: Array) -> tuple[Array, Array]:
        runner = self._runner.clone()
        runner.state[:] = state
        results = runner.run(rows)
        return runner.state, results[:, :-1]


class RowMap:
    """A map of `body`, as scalar code, over each row alone. `arguments` are examples of their shapes."""

    def __init__(
        self, body: Callable[..., Tree], arguments: tuple[object, ...], constants: Constants, *, compiled: bool
    ) -> None:
        traced = kernel(body, constants)
        self._scan = Scan(lambda unused, row: (unused, traced(*row)), 0, arguments, constants, compiled=compiled)
        self.result = self._scan.result

    def run(self, *arguments: Array) -> Array:
        """Return a packed result for each row of the packed `arguments`."""
        results = np.empty((len(arguments[0]), self.result.size))
        for chunk in self._scan.chunks(len(results)):
            _, results[chunk] = self._scan.run(np.zeros(1), np.hstack([each[chunk] for each in arguments]))
        return results
