"""The `casmhe` command: arguments and printing, nothing else."""

import io
import logging
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from casmhe.cli.arguments import parser
from casmhe.errors import InputError
from casmhe.io.files import readable, write_failure


def printable(text: object) -> str:
    """Blank out control characters, which must not reach the terminal from a file's text."""
    return "".join(c if c.isprintable() else " " for c in readable(str(text)))


def say(message: object) -> None:
    with suppress(OSError):  # the terminal may be gone
        print(f"casmhe: {printable(message)}", file=sys.stderr)


@contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """Turn SIGTERM into an exit, which unlike the signal stops any workers and removes half-written files."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, handler)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a file's names and labels may not fit the terminal's code page
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = parser().parse_args(argv)
        arguments.started_s = time.time()
        # Our matrices are small: more BLAS threads only cost start-up time and fight for cores.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        from casmhe.cli import commands, flags

        logging.basicConfig(format="casmhe: %(message)s")
        with warnings.catch_warnings(), _exiting_on_sigterm():
            warnings.showwarning = lambda message, *_: say(f"warning: {message}")
            arguments.kinds = flags.run_element_files(getattr(arguments, "elements", []))
            return getattr(commands, arguments.command)(arguments) or 0
    except InputError as error:
        say(error)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError as error:
        say(write_failure("-", error))
        return 0  # whoever reads it has had enough, as with `head`
    finally:
        _drop_unwritable_text()


def _drop_unwritable_text() -> None:
    """Keep Python from complaining again at its exit of a stream that has failed."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
