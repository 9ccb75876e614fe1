"""The paper's parallel MHE: a slow half estimates the parameters for a fast half, in step with it or concurrently."""

import contextlib
import os
import pickle
import subprocess
import sys
import warnings
import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import casadi as ca
import numpy as np

from casmhe.cell.parameters import Cell
from casmhe.errors import CasmheWarning, InputError
from casmhe.estimation.step import Report, Step
from casmhe.graph.expressions import Array, Flag, Function, Vector
from casmhe.graph.logic import select
from casmhe.graph.records import Layout, record
from casmhe.graph.runner import STEP_NAME, Runner
from casmhe.graph.tracing import inlined, kernel
from casmhe.mhe.method import MAIN, SLOW, Method, Parallel
from casmhe.mhe.user_model import Model
from casmhe.screening.fault_codes import Fault, marks
from casmhe.solvers.solutions import NO_SOLVE, RUN_BITS, Outcome, SolveStatus

MAX_BACKLOG_BYTES = 64 << 20  # a worker this far behind has hung
READ_BYTES = 1 << 16  # all that a pipe holds


@record
class Handover:
    parameters: Vector
    status: SolveStatus  # of the slow half's solve
    lost: Flag  # its process has stopped


class ParallelStep:
    """Two steps that act as one `Step`. The state and the constants are the slow half's, and then the fast one's."""

    def __init__(self, source: Cell | Model, method: Parallel) -> None:
        self.slow, self.main = slow, fast = Step(source, method.slow), Step(source, method.fast, held=True)
        self.parts = {SLOW: slow, MAIN: fast}
        self.state_size = slow.state_size + fast.state_size
        self.columns, self.estimate_columns = fast.columns, fast.estimate_columns
        self.constraint_names = fast.constraint_names + slow.constraint_names
        self.constants, self.compilable = np.append(slow.constants, fast.constants), slow.compilable and fast.compilable
        self._parameter_positions = fast.dynamics.constants.positions(fast.dynamics.nominal)
        nominal = ca.DM(fast.dynamics.constants.evaluate(fast.dynamics.nominal))
        self.handover = Layout(Handover(parameters=nominal, status=NO_SOLVE, lost=False))

    @cached_property
    def function(self) -> Function:
        """Both halves as one function. The slow one runs first, so that the hand-over depends on the data alone."""
        slow_state, slow_constants, row = self.slow_function.mx_in()
        fast_state, fast_constants, _ = self.fast_function.mx_in()
        slow_after, handover = inlined(self.slow_function, slow_state, slow_constants, row)
        fast_after, report = inlined(self.fast_function, fast_state, fast_constants, ca.vertcat(row, handover))
        inputs = [ca.vertcat(slow_state, fast_state), ca.vertcat(slow_constants, fast_constants), row]
        return ca.Function(STEP_NAME, inputs, [ca.vertcat(slow_after, fast_after), report])

    @cached_property
    def slow_function(self) -> Function:
        """The slow half as a function: (state, constants, row) -> (state, handover)."""
        slow, constants = self.slow, self.slow.dynamics.constants
        state, row = ca.MX.sym("state", slow.state.size), ca.MX.sym("row", slow.row.size)
        after, report = slow.take(slow.state.unpack(state), slow.row.unpack(row))
        parameters = kernel(slow.dynamics.parameters, constants)(after.belief.mean)
        handover = self.handover.pack(Handover(parameters=parameters, status=report.status, lost=False))
        return ca.Function(STEP_NAME, [state, constants.argument, row], [slow.state.pack(after), handover])

    @cached_property
    def fast_function(self) -> Function:
        """The fast half as a function: (state, constants, the row and then the handover) -> (state, report)."""
        fast = self.main
        (state, constants, row), packed = fast.function.mx_in(), ca.MX.sym("handover", self.handover.size)
        handover, updated_constants = self.handover.unpack(packed), ca.MX(constants)
        updated_constants[self._parameter_positions] = handover.parameters
        after, report = inlined(fast.function, state, updated_constants, row)
        merged = fast.report.pack(self._merged_report(fast.report.unpack(report), handover))
        return ca.Function(STEP_NAME, [state, constants, ca.vertcat(row, packed)], [after, merged])

    def parameters(self, slow_state: Array) -> Array:
        dynamics, mean = self.slow.dynamics, self.slow.state.unpack(ca.DM(slow_state)).belief.mean
        return dynamics.constants.evaluate(dynamics.parameters(ca.SX(mean)))

    def fast_constants(self, parameters: Array) -> Array:
        constants = self.main.constants.copy()
        constants[self._parameter_positions] = parameters
        return constants

    def constants_for(self, stated_series: int) -> Array:
        """As `Step` has it. Neither half has hypotheses, so the count means nothing."""
        return self.constants

    def hidden_iterations(self, runs: int) -> int:
        slow, fast = divmod(runs, 2**RUN_BITS)
        return self.slow.hidden_iterations(slow) + self.main.hidden_iterations(fast)

    def _merged_report(self, report: Report, handover: Handover) -> Report:
        fast, slow = report.status, handover.status
        slow_row = select(slow.violated_row > 0, slow.violated_row + len(self.main.constraint_names), 0)
        status = SolveStatus(
            outcome=ca.fmax(slow.outcome, fast.outcome),
            violated_row=select(slow.outcome > fast.outcome, slow_row, fast.violated_row),
            iterations=slow.iterations + fast.iterations,
            runs=fast.runs + slow.runs * 2**RUN_BITS,
        )
        return replace(report, status=status, faults=report.faults + marks({Fault.SLOW_HALF_LOST: handover.lost}))


def build_step(source: Cell | Model, method: Method) -> Step | ParallelStep:
    return ParallelStep(source, method) if isinstance(method, Parallel) else Step(source, method)


class SlowProcess:
    """A process that runs the slow half. Rows and hand-overs pass through pipes, so the fast half never waits."""

    def __init__(self, parts: ParallelStep) -> None:
        layout, slow = parts.handover, parts.slow
        if not slow.dynamics.compilable:
            raise InputError("a model that calls an integrator or a solver needs concurrent=False")
        self._latest = layout.pack_numbers(layout.like)
        self._parameters = layout.positions(lambda handover: handover.parameters)
        self._trouble = layout.positions(lambda handover: (handover.status.outcome, handover.status.violated_row))
        (self._lost,) = layout.positions(lambda handover: handover.lost)
        self._outcome = self._trouble[0]
        self._unsent, self._unread = bytearray(), bytearray()
        # A plain subprocess, since multiprocessing would run the caller's script again.
        code = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r}); import {__name__} as m; m.serve()"
        self.worker = subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self.worker.stdin and self.worker.stdout
        self._stop = weakref.finalize(self, _stop, self.worker)
        self._out, self._in = self.worker.stdin.fileno(), self.worker.stdout.fileno()
        with contextlib.suppress(OSError):  # a worker that fails to start is reported at the first row
            pickle.dump((parts.slow_function, slow.constants, slow.compilable, self._outcome), self.worker.stdin)
            self.worker.stdin.flush()
            os.read(self._in, 1)
        for pipe in (self._out, self._in):
            os.set_blocking(pipe, False)

    def handover(self, row: Sequence[float] | Array) -> Array:
        """Send a row, and return the packed `Handover` to use with it: the latest parameters.

        A solve in the background is no solve of this row, so its status is passed on only if it tells of trouble.
        """
        reply = None if self._latest[self._lost] else self._exchange(np.asarray(row, dtype=float).tobytes())
        if reply is None:
            return self._latest
        self._latest[self._parameters] = reply[self._parameters]
        handover = self._latest.copy()
        if reply[self._outcome] > Outcome.OK:
            handover[self._trouble] = reply[self._trouble]
        return handover

    @property
    def parameters(self) -> Array:
        return self._latest[self._parameters]

    def close(self) -> None:
        self._latest[self._lost] = True
        self._stop()

    def _exchange(self, row: bytes) -> Array | None:
        """Send what fits, and return the worker's latest reply if there is a new one."""
        self._unsent += row
        alive = len(self._unsent) < MAX_BACKLOG_BYTES
        try:
            with contextlib.suppress(BlockingIOError):
                del self._unsent[: os.write(self._out, self._unsent)]
            with contextlib.suppress(BlockingIOError):
                received = os.read(self._in, READ_BYTES)
                self._unread += received
                alive = alive and bool(received)
        except OSError:
            alive = False
        if not alive:
            self.close()
            warnings.warn("the slow half has stopped; going on with its last parameters", CasmheWarning, stacklevel=5)
        size = self._latest.nbytes
        whole = len(self._unread) // size * size
        replies, self._unread = self._unread[:whole], self._unread[whole:]
        return np.frombuffer(replies[-size:]) if whole else None


def _stop(worker: "subprocess.Popen[bytes]") -> None:
    worker.kill()  # it holds nothing worth finishing
    for pipe in (worker.stdin, worker.stdout):
        with contextlib.suppress(OSError):
            assert pipe
            pipe.close()
    worker.wait()


def serve() -> None:
    """Run the worker. It ends when its input closes, so it cannot outlive its parent."""
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # whatever IPOPT prints must stay out of the replies
    function, constants, compiled, outcome = pickle.load(sys.stdin.buffer)
    runner = Runner(function, constants, compiled=compiled)
    with contextlib.suppress(BrokenPipeError, KeyboardInterrupt):
        replies.write(b"!")
        while len(row := sys.stdin.buffer.read(runner.row.nbytes)) == runner.row.nbytes:
            if runner.step(np.frombuffer(row))[outcome] != Outcome.PREDICTED:
                replies.write(runner.result[:-1].tobytes())
