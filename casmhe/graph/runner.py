"""Run a step function, (state, constants, row) -> (state, result), as native code or on CasADi's interpreter."""

import copy
import ctypes
import time
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from casmhe.graph import cache, compiling
from casmhe.graph.expressions import Array, Function
from casmhe.graph.records import Layout, mapped, sparsity_of
from casmhe.graph.tracing import Constants, kernel

STEP_NAME = "casmhe_row"  # by which driver.c and the exported C call the function
ENTRY = "casmhe_run"  # of driver.c
COMPILED_CHUNK, INTERPRETED_CHUNK = 2000, 100
NO_TRAIL, NO_PLACES = np.empty((1, 0)), np.empty(0, dtype=np.int64)


class Runner:
    """Owns the state and the buffers, so a step allocates nothing. A result ends with the milliseconds it took."""

    def __init__(self, function: Function, constants: Array, *, compiled: bool, quiet: bool = False) -> None:
        self._library = compiling.load(source_of(function), ENTRY, quiet=quiet) if compiled else None
        self._allocate(function, constants)

    @classmethod
    def described(cls, description: str, trace: Callable[[], Function], constants: Array) -> "Runner":
        """A compiled one. The same `description` must mean the same function, which may then need no tracing."""
        if library := cache.find_in_index(description, ENTRY):
            runner = object.__new__(cls)
            runner._library = library
            runner._allocate(ca.external(STEP_NAME, library._name), constants)  # which tells the function's sizes
            return runner
        runner = cls(trace(), constants, compiled=True)
        if runner._library:
            cache.add_to_index(description, Path(runner._library._name))
        return runner

    def clone(self) -> "Runner":
        """With the same code and a state of its own."""
        clone = copy.copy(self)
        clone._allocate(self._function, self.constants)
        clone.state[:], clone.result[:] = self.state, self.result
        return clone

    def _allocate(self, function: Function, constants: Array) -> None:
        self.state, self.constants = np.zeros(function.nnz_in(0)), np.array(constants, dtype=float)
        self.row, self.result = np.zeros(function.nnz_in(2)), np.zeros(function.nnz_out(1) + 1)
        self._function, self._next = function, np.zeros_like(self.state)
        if self._library:
            sizes = function.sz_w(), function.sz_iw(), function.sz_arg(), function.sz_res()
            self._work = [np.zeros(size + 1) for size in sizes]  # integers and pointers take 8 bytes at most
            self._one_row = self._job(self.row, self.result, NO_TRAIL, NO_PLACES, 1)
        else:
            self._buffer, self._evaluate = function.buffer()
            for i, array in enumerate((self.state, self.constants, self.row)):
                self._buffer.set_arg(i, array.data)
            for i, array in enumerate((self._next, self.result[:-1])):
                self._buffer.set_res(i, array.data)

    @property
    def compiled(self) -> bool:
        return self._library is not None

    def chunks(self, count: int) -> list[slice]:
        """Of so many rows, each of which runs in a fraction of a second, so that Ctrl-C is heard."""
        size = COMPILED_CHUNK if self.compiled else INTERPRETED_CHUNK
        return [slice(first, min(first + size, count)) for first in range(0, count, size)]

    def step(self, row: Sequence[float] | Array) -> list[float]:
        self.row[:] = row
        if self._library:
            self._library.casmhe_run(self._one_row)
        else:
            began = time.perf_counter()
            try:
                self._evaluate()
            except SystemError as error:  # how CasADi passes on a Ctrl-C that lands inside IPOPT
                raise error.__cause__ or error from None
            if self._buffer.ret():
                raise RuntimeError("CasADi stopped in the middle of a step; the estimator is as it was before it")
            self.state[:] = self._next
            self.result[-1] = 1e3 * (time.perf_counter() - began)
        result: list[float] = self.result.tolist()
        return result

    def run(self, rows: Array) -> Array:
        return self.run_recording(rows, ())[0]

    def run_recording(self, rows: Array, places: Sequence[int]) -> tuple[Array, Array]:
        """The results, and a trail: these places of the state after each row."""
        rows, results = np.ascontiguousarray(rows, dtype=float), np.empty((len(rows), self.result.size))
        trail, kept = np.empty((len(rows), len(places))), np.array(places, dtype=np.int64)
        if self._library:
            self._library.casmhe_run(self._job(rows, results, trail, kept, len(rows)))
            return results, trail
        for i, row in enumerate(rows):
            results[i], trail[i] = self.step(row), self.state[kept]
        return results, trail

    def _job(self, rows: Array, results: Array, trail: Array, places: Any, count: int) -> Any:
        arrays = (self.state, self._next, self.constants, rows, results, trail, *self._work, places)
        pointers = (ctypes.c_void_p * 11)(*(array.ctypes.data for array in arrays))
        sizes = (ctypes.c_longlong * 5)(count, self.state.size, self.row.size, self.result.size, len(places))
        return ctypes.byref(_Job(pointers, sizes))


def source_of(function: Function) -> str:
    """The C of a step function, with the driver that loops over it."""
    driver = resources.files(__package__).joinpath("driver.c").read_text(encoding="utf-8")
    return compiling.generate(function) + driver


class _Job(ctypes.Structure):
    _fields_ = (("pointers", ctypes.c_void_p * 11), ("sizes", ctypes.c_longlong * 5))


class Scan:
    """`body` is (state, row) -> (state, result), on MX. `state` and `row` are examples of their shapes."""

    def __init__(self, body: Callable[..., Any], state: Any, row: Any, constants: Constants, *, compiled: bool) -> None:
        self.state, rows = Layout(state), Layout(row)
        packed_state, packed_row = ca.MX.sym("state", self.state.size), ca.MX.sym("row", rows.size)
        after, result = body(self.state.unpack(packed_state), rows.unpack(packed_row))
        self.result = Layout(mapped(lambda leaf: ca.DM.zeros(sparsity_of(leaf)), result))
        outputs = [self.state.pack(after), self.result.pack(result)]
        function = ca.Function(STEP_NAME, [packed_state, constants.argument, packed_row], outputs)
        self._runner = Runner(function, constants.values, compiled=compiled, quiet=True)
        self.chunks = self._runner.chunks

    def packed(self, state: Any) -> Array:
        """A state of numbers, as `run` takes it."""
        return np.array(self.state.pack(state)).ravel()

    def run(self, state: Array, rows: Array) -> tuple[Array, Array]:
        """The state after these rows, and their results."""
        runner = self._runner.clone()
        runner.state[:] = state
        results = runner.run(rows)
        return runner.state, results[:, :-1]


class RowMap:
    """`body` as scalar code on each row alone. `arguments` are examples of their shapes."""

    def __init__(
        self, body: Callable[..., Any], arguments: tuple[Any, ...], constants: Constants, *, compiled: bool
    ) -> None:
        traced = kernel(body, constants)
        self._scan = Scan(lambda unused, row: (unused, traced(*row)), 0, arguments, constants, compiled=compiled)
        self.result = self._scan.result

    def run(self, *arguments: Array) -> Array:
        """Each is packed, with a row for each row."""
        results = np.empty((len(arguments[0]), self.result.size))
        for chunk in self._scan.chunks(len(results)):
            _, results[chunk] = self._scan.run(np.zeros(1), np.hstack([each[chunk] for each in arguments]))
        return results
