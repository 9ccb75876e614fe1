"""Compile generated C into a per-user cache, safely under concurrent runs."""

import ctypes
import hashlib
import logging
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca
import platformdirs

log = logging.getLogger("casmhe")
FLAGS = ["-O2", "-fno-math-errno", "-ffp-contract=off", "-fPIC", "-shared"]
_DIGEST = 32


def generate(*functions: Any, **options: Any) -> str:
    """C source for CasADi functions. It depends on their structure alone, so it is also the cache key."""
    generator = ca.CodeGenerator("casmhe", {"verbose": False, **options})
    for function in functions:
        generator.add(function)
    # No caller passes a null input, and the test for one on every load doubles the time to compile.
    return re.sub(r"arg\[\d+\] ?\? (arg\[\d+\]\[\d+\]) : 0", r"\1", generator.dump())


def tuned(source: str) -> str:
    """Quicker forms of CasADi's helpers, with the same results.

    It copies a number at a time, and every branch copies the window; the C library does that much faster. And the
    smallest helpers cost far less than a call to them.
    """
    source = source.replace("for (i=0; i<n; ++i) *y++ = *x++;", "memmove(y, x, n * sizeof *x);")
    source = source.replace("return fmax(x, y);", "return y != y ? x : x > y ? x : y;")
    source = source.replace("return fmin(x, y);", "return y != y ? x : x < y ? x : y;")
    return "#include <string.h>\n" + re.sub(r"(?m)^(?=\w+ casadi_(sq|fabs|fmax|fmin|sign|copy)\()", "static ", source)


def cache_dir() -> Path:
    return Path(os.environ.get("CASMHE_CACHE") or platformdirs.user_cache_dir("casmhe"))


def load(source: str) -> ctypes.CDLL | None:
    """The library built from `source`, or None where it cannot be built."""
    key = hashlib.sha256("\n".join([platform.system(), platform.machine(), *FLAGS, source]).encode()).hexdigest()
    path = cache_dir() / f"{key[:32]}.so"
    return _open(path) or _build(source, path)


def _open(path: Path) -> ctypes.CDLL | None:
    """Load a library only if it matches its appended digest: a damaged one could crash the process."""
    try:
        data = path.read_bytes()
        if hashlib.sha256(data[:-_DIGEST]).digest() == data[-_DIGEST:]:
            return ctypes.CDLL(str(path.absolute()))
    except OSError:
        pass
    return None


def _compiler() -> list[str]:
    choices = [shlex.split(os.environ["CC"])] if os.environ.get("CC") else [["cc"], ["gcc"], ["clang"]]
    return next((words for words in choices if words and shutil.which(words[0])), [])


def _build(source: str, path: Path) -> ctypes.CDLL | None:
    compiler = _compiler()
    if not compiler:
        remedy = f"CC is {os.environ['CC']!r}" if os.environ.get("CC") else "install gcc or clang, or set CC"
        _say_once(f"no C compiler found: using CasADi's interpreter, which is slower; {remedy}")
        return None
    log.warning("compiling the estimator; this takes some seconds, once for each model structure and method")
    try:
        with tempfile.TemporaryDirectory(prefix="casmhe-", ignore_cleanup_errors=True) as folder:
            code, library = Path(folder, "code.c"), Path(folder, path.name)
            code.write_text(source, encoding="utf-8")
            subprocess.run([*compiler, *FLAGS, code, "-o", library, "-lm"], check=True, capture_output=True)
            data = library.read_bytes()
            _store(data + hashlib.sha256(data).digest(), path)
            return _open(path) or ctypes.CDLL(str(library))
    except (OSError, subprocess.CalledProcessError):
        _say_once(f"{compiler[0]} could not build the estimator: using CasADi's interpreter, which is slower")
        return None


def _store(data: bytes, path: Path) -> None:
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
