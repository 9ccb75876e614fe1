"""Wait for a feed, and yet do what is due and stop when asked."""

import io
import queue
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, cast

WAKE_EVERY_S = 0.25
READ_BYTES = 1 << 16  # all that a pipe holds


class StopSignal:
    """A handler that ends a run only between rows and saves, so that the output and the state agree."""

    def __init__(self) -> None:
        self._is_busy, self._is_asked = False, False

    def __call__(self, *_: object) -> None:
        was_asked, self._is_asked = self._is_asked, True
        if not self._is_busy and not was_asked:  # a closed terminal sends two
            raise KeyboardInterrupt

    @contextmanager
    def deferred(self) -> Iterator[None]:
        self._is_busy = True
        yield
        self._is_busy = False
        if self._is_asked:
            raise KeyboardInterrupt

    def ignore(self) -> None:
        """Let the run's last save finish."""
        self._is_busy = True


@contextmanager
def stopping_between_rows() -> Iterator[StopSignal]:
    """Turn Ctrl-C, SIGTERM and a closed terminal into a KeyboardInterrupt. Under nohup, the last stays ignored."""
    stop, numbers = StopSignal(), [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    handlers = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def calling_while_idle(pipe: IO[bytes], when_idle: Callable[[], None]) -> IO[bytes]:
    """Return a pipe with the same bytes, whose reads keep calling a function while they wait."""
    if pipe.seekable() or not hasattr(pipe, "raw"):
        return pipe
    return cast(IO[bytes], io.BufferedReader(_WatchedPipe(pipe.raw, when_idle), READ_BYTES))


class _WatchedPipe(io.RawIOBase):
    """A thread does the reading, since Windows cannot wait for a pipe with a timeout."""

    def __init__(self, raw: IO[bytes], when_idle: Callable[[], None]) -> None:
        self._arrivals, self._when_idle = queue.Queue[bytes](maxsize=1), when_idle
        self._has_ended = False
        threading.Thread(target=self._read_all, args=[raw], daemon=True).start()

    def _read_all(self, raw: IO[bytes]) -> None:
        with suppress(OSError):  # a closed terminal
            while data := raw.read(READ_BYTES):
                self._arrivals.put(data)
        self._arrivals.put(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._has_ended:
            try:
                data = self._arrivals.get(timeout=WAKE_EVERY_S)
            except queue.Empty:
                self._when_idle()
                continue
            buffer[: len(data)], self._has_ended = data, not data
            return len(data)
        return 0
