"""Run a traced function of records over the rows of an array, with a state that is carried from each to the next."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from casmhe.graph.constants import Constants
from casmhe.graph.expressions import Array
from casmhe.graph.layouts import Layout
from casmhe.graph.records import mapped, sparsity_of
from casmhe.graph.running import STEP_NAME, Runner
from casmhe.graph.tracing import kernel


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
        runner = self._runner.twin()
        runner.state[:] = state
        results = runner.run(rows)
        return runner.state, results[:, :-1]


class Map:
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
