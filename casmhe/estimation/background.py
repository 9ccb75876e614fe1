"""`parallel` with real concurrency: the slow half in a process of its own, which the fast half never waits for."""

import contextlib
import os
import pickle
import subprocess
import sys
import warnings
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from casmhe.errors import CasmheWarning
from casmhe.graph.running import Array, Program
from casmhe.mhe.faults import Fault
from casmhe.mhe.machine import Machine
from casmhe.mhe.stepping import CULPRIT, FAULTS, OUTCOME
from casmhe.solvers.least_squares import Outcome

MAX_BACKLOG_BYTES = 64 << 20  # a worker this far behind has hung


class SplitProgram(Program):
    """The fast half. Rows go to the worker, and parameters come back, through pipes that never block."""

    def __init__(self, fast: Machine, slow: Machine) -> None:
        super().__init__(fast.function, fast.constants, compiled=fast.compilable)
        self._handed, self._own_constraints = slow.handed, len(fast.constraint_names)
        self._reply_bytes = 8 * (slow.function.nnz_out(1) + 1)
        self._unsent, self._unread, self._lost = bytearray(), bytearray(), False
        # A plain subprocess, since multiprocessing would run the caller's script again.
        code = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r}); import {__name__} as m; m.serve()"
        self.worker = subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self.worker.stdin and self.worker.stdout
        self._stop = weakref.finalize(self, _stop, self.worker)
        self._out, self._in = self.worker.stdin.fileno(), self.worker.stdout.fileno()
        with contextlib.suppress(OSError):  # a worker that fails to start is reported at the first row
            pickle.dump((slow.function, slow.constants, slow.compilable), self.worker.stdin)
            self.worker.stdin.flush()
            os.read(self._in, 1)
        for pipe in (self._out, self._in):
            os.set_blocking(pipe, False)

    def step(self, row: Sequence[float] | Array) -> list[float]:
        reply = None if self._lost else self._exchange(np.asarray(row, dtype=float).tobytes())
        if reply is not None:
            self.constants[: self._handed] = reply[: self._handed]
        result = super().step(row)
        if reply is not None and reply[OUTCOME] > max(result[OUTCOME], Outcome.OK):
            result[OUTCOME], result[CULPRIT] = reply[OUTCOME], reply[CULPRIT] and reply[CULPRIT] + self._own_constraints
        result[FAULTS] += self._lost * Fault.SLOW_HALF_LOST
        return result

    def run(self, rows: Array) -> Array:
        return np.array([self.step(row) for row in rows])

    def close(self) -> None:
        self._lost = True
        self._stop()

    def _exchange(self, row: bytes) -> Array | None:
        """Send what fits, and return the worker's latest result if there is a new one."""
        self._unsent += row
        alive = len(self._unsent) < MAX_BACKLOG_BYTES
        try:
            with contextlib.suppress(BlockingIOError):
                del self._unsent[: os.write(self._out, self._unsent)]
            with contextlib.suppress(BlockingIOError):
                received = os.read(self._in, 1 << 16)
                self._unread += received
                alive &= bool(received)
        except OSError:
            alive = False
        if not alive:
            self.close()
            warnings.warn("the slow half has stopped; going on with its last parameters", CasmheWarning, stacklevel=4)
        whole = len(self._unread) // self._reply_bytes * self._reply_bytes
        replies, self._unread = self._unread[:whole], self._unread[whole:]
        return np.frombuffer(replies[-self._reply_bytes :]) if whole else None


def _stop(worker: "subprocess.Popen[bytes]") -> None:
    worker.kill()  # it holds nothing worth finishing
    for pipe in (worker.stdin, worker.stdout):
        with contextlib.suppress(OSError):
            assert pipe
            pipe.close()
    worker.wait()


def serve() -> None:
    """The worker. It ends when its input closes, so it cannot outlive its parent."""
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # whatever IPOPT prints must stay out of the replies
    function, constants, compiled = pickle.load(sys.stdin.buffer)
    program = Program(function, constants, compiled=compiled)
    with contextlib.suppress(BrokenPipeError, KeyboardInterrupt):
        replies.write(b"!")
        while len(row := sys.stdin.buffer.read(program.row.nbytes)) == program.row.nbytes:
            if program.step(np.frombuffer(row))[OUTCOME]:
                replies.write(program.result.tobytes())
