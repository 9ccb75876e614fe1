"""Find a step's compiled code by a description of the step, which saves tracing it only to look it up.

A description cannot tell of code that a caller has added or patched. So only the command line, which has none, opts in.
"""

import ctypes
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import casadi as ca

from casmhe.graph import compiling
from casmhe.graph.scopes import holding

_in_use = ContextVar("in_use", default=False)


@contextmanager
def in_use() -> Iterator[None]:
    with holding(_in_use, True):
        yield


def follow(description: str, entry: str) -> ctypes.CDLL | None:
    """The library that was last marked so, by this very source code."""
    if _in_use.get():
        with suppress(OSError, ValueError):
            return compiling.cached(compiling.cache_dir() / _post(description).read_text(), entry)
    return None


def mark(description: str, library: ctypes.CDLL) -> None:
    if _in_use.get() and (path := Path(library._name)).parent == compiling.cache_dir().absolute():
        compiling.store(path.name.encode(), _post(description))


def _post(description: str) -> Path:
    return compiling.cache_dir() / f"{compiling.key_of(ca.__version__, _package_digest(), description)}.txt"


@cache
def _package_digest() -> str:
    package = Path(__file__).parents[1]
    sources = sorted(path for pattern in ("*.py", "*.c") for path in package.rglob(pattern))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in sources)).hexdigest()
