"""Run the slow half of `parallel` in a process of its own, which the fast half never waits for."""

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

from casmhe.errors import CasmheWarning, InputError
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.graph.expressions import Array
from casmhe.graph.runner import Runner
from casmhe.solvers.solutions import Outcome

MAX_BACKLOG_BYTES = 64 << 20  # a worker this far behind has hung
READ_BYTES = 1 << 16  # all that a pipe holds


class SlowProcess:
    """A handle on the worker. Rows go to it, and its hand-overs come back, through pipes that never block."""

    def __init__(self, parts: ParallelStep) -> None:
        layout, slow = parts.handover, parts.slow
        if not slow.dynamics.compilable:
            raise InputError("a model that calls an integrator or a solver needs concurrent=False")
        self._latest: Array = np.array(layout.pack(layout.like)).ravel()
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

        A solve in the background is no solve of this row, so its verdict is passed on only if it tells of trouble.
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
