"""Compile generated C into a per-user cache, safely under concurrent runs."""

import ctypes
import hashlib
import inspect
import logging
import os
import platform
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca
import platformdirs

from casmhe.graph import compilers, listings, shortcuts
from casmhe.graph.scopes import holding

log = logging.getLogger("casmhe")
FLAGS = ["-O2", "-fno-math-errno", "-ffp-contract=off", "-fPIC", "-shared"]
_DIGEST = 32
_FALLBACK = "using CasADi's interpreter, which is slower"
_cache_only = ContextVar("cache_only", default=False)


def generate(*functions: Any, **options: Any) -> str:
    """C source for CasADi functions. It depends on their structure alone, so it is also the cache key."""
    generator = ca.CodeGenerator("casmhe", {"verbose": False, **options})
    for function in functions:
        generator.add(function)
    # No caller passes a null input, and the test for one on every load doubles the time to compile.
    return re.sub(r"arg\[\d+\] ?\? (arg\[\d+\](?:\[\d+\]|\+\d+)?) : (?:0|casadi_zeros)\b", r"\1", generator.dump())


@contextmanager
def cache_only(active: bool = True) -> Iterator[None]:
    """Within it, `load` starts no compiler."""
    with holding(_cache_only, active):
        yield


def cache_dir() -> Path:
    return Path(os.environ.get("CASMHE_CACHE") or platformdirs.user_cache_dir("casmhe"))


def key_of(*parts: str) -> str:
    """A name in the cache, which may also serve other machines."""
    return hashlib.sha256("\n".join([platform.system(), platform.machine(), *FLAGS, *parts]).encode()).hexdigest()[:32]


def load(source: str, entry: str, *, quiet: bool = False) -> ctypes.CDLL | None:
    """The library built from `source`, or None where none can be built that loads and exports the function `entry`."""
    path = cache_dir() / f"{key_of(*map(inspect.getsource, (listings, shortcuts)), source)}.so"
    if (library := cached(path, entry)) or _cache_only.get():
        return library
    if not (commands := compilers.commands()):
        _say_once(f"no C compiler found: {_FALLBACK}; {compilers.remedy()}")
        return None
    if not quiet:
        log.warning("compiling the estimator; this takes some seconds, once for each model structure and method")
    for command in commands:
        if library := _build(command, source, path, entry):
            return library
    _say_once(f"{commands[0][0]} could not build an estimator that loads: {_FALLBACK}; {compilers.remedy()}")
    return None


def cached(path: Path, entry: str) -> ctypes.CDLL | None:
    """Load a library only if it matches its appended digest: a damaged one could crash the process."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    return _open(path, entry) if hashlib.sha256(data[:-_DIGEST]).digest() == data[-_DIGEST:] else None


def _open(path: Path, entry: str) -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(str(path.absolute()))
    except OSError:
        return None
    return library if hasattr(library, entry) else None


def compile_library(command: list[str], source: str, library: Path) -> None:
    code = library.with_name("code.c")
    code.write_text(shortcuts.with_library_copies(shortcuts.shortened(source)), encoding="utf-8")
    compilers.run([*command, *FLAGS, str(code), "-o", str(library), "-lm"])


def _build(command: list[str], source: str, path: Path, entry: str) -> ctypes.CDLL | None:
    with (
        suppress(OSError, subprocess.CalledProcessError),
        tempfile.TemporaryDirectory(prefix="casmhe-", ignore_cleanup_errors=True) as folder,
    ):
        built = Path(folder, path.name)
        compile_library(command, source, built)
        data = built.read_bytes()
        store(data + hashlib.sha256(data).digest(), path)
        # The cache's copy first, since Windows cannot delete a temporary folder whose library is loaded.
        if library := cached(path, entry) or _open(built, entry):
            return library
        path.unlink()
    return None


def store(data: bytes, path: Path) -> None:
    """Publish by renaming, so that a concurrent run sees the whole file or none."""
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            Path(folder, path.name).write_bytes(data)
            Path(folder, path.name).replace(path)
    except OSError:
        _say_once(f"cannot write to {path.parent}, so every run compiles anew; set CASMHE_CACHE to a writable folder")


@cache
def _say_once(message: str) -> None:
    log.warning(message)
