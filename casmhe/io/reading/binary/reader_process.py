"""Run a format's library in a process of its own.

These libraries print, also from C, and replace parts of zlib. On a damaged file they may crash or never return.
"""

import faulthandler
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, TypeAlias

from casmhe.errors import InputError
from casmhe.io.reading.archives import writing_temporary
from casmhe.io.reading.binary.recording import Reader, Recording
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks

LEAST_WAIT_S, WAIT_S_PER_MB = 30, 5  # many times what any of the libraries takes
Outcome: TypeAlias = tuple[list[Recording], Remarks] | InputError | str  # a text is the library's own complaint


class LibraryError(Exception):
    """The library raised an error, crashed, or did not finish."""


def read(reader: Reader, file: IO[bytes], suffix: str, hints: Hints) -> tuple[list[Recording], Remarks]:
    """Have the reader read a copy of the file, since the libraries want a path, and some mend the file in place."""
    hints = replace(hints, columns=dict(hints.columns))  # not every mapping can be pickled
    with ExitStack() as stack:
        with writing_temporary():
            path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="casmhe-")), f"log.{suffix}")
            with path.open("wb") as copy:
                shutil.copyfileobj(file, copy)
        outcome = run_apart(reader, path, hints)
    if isinstance(outcome, InputError):
        raise outcome
    if isinstance(outcome, str):
        raise LibraryError(" ".join(outcome.replace(str(path), "the file").split())[:200])
    return outcome


def run_apart(reader: Reader, path: Path, hints: Hints) -> Outcome:
    wait_s = LEAST_WAIT_S + WAIT_S_PER_MB * path.stat().st_size / 1e6
    # With its temporary files beside the copy, a process that is killed leaves none behind.
    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "TMPDIR": str(path.parent)}
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps((reader, path, hints, wait_s)),
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | settings,
            timeout=wait_s,
        )
    except subprocess.TimeoutExpired:
        return f"it did not finish in {wait_s:.0f} s"
    outcome: Outcome = f"it crashed with status {done.returncode}" if done.returncode else pickle.loads(done.stdout)
    return outcome


def run_here(reader: Reader, path: Path, hints: Hints) -> Outcome:
    remarks = Remarks()
    try:
        return reader(path, hints, remarks), remarks
    except InputError as error:
        return error
    except Exception as error:  # the libraries raise almost any type on a damaged file
        return str(error) or type(error).__name__


def _serve() -> None:
    reader, path, hints, wait_s = pickle.load(sys.stdin.buffer)
    faulthandler.dump_traceback_later(wait_s + 5, exit=True)  # in case the parent is killed meanwhile
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # what the library prints must not mix with the answer
        pickle.dump(run_here(reader, path, hints), answer)
    os._exit(0)  # a library that has failed may crash while it tidies up


if __name__ == "__main__":
    _serve()
