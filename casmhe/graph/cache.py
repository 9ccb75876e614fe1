"""The per-user cache of compiled code: how it is keyed, stored and loaded, safely under concurrent runs.

An entry's key is a hash of its C, its compiler and the flags, so finding it takes a trace.
"""

import ctypes
import hashlib
import logging
import os
import platform
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import casadi as ca
import platformdirs

from casmhe.graph.settings import Setting

DIGEST_BYTES = 32
# The index finds compiled code by a description of its step, with no tracing. A description cannot tell of code that
# a caller has added or patched, so only the command line opts in.
use_index = Setting(False)


def folder() -> Path:
    return Path(os.environ.get("CASMHE_CACHE") or platformdirs.user_cache_dir("casmhe"))


def has_libraries() -> bool:
    with suppress(OSError):
        return any(folder().glob("*.so"))
    return False


def key_of(*parts: str) -> str:
    """Hash these parts with the platform, since a shared home folder also serves other machines."""
    return hashlib.sha256("\n".join([platform.system(), platform.machine(), *parts]).encode()).hexdigest()[:32]


def load_library(path: Path, entry: str) -> ctypes.CDLL | None:
    """Load a library only if it matches its appended digest: a damaged one could crash the process."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    is_whole = hashlib.sha256(data[:-DIGEST_BYTES]).digest() == data[-DIGEST_BYTES:]
    return open_library(path, entry) if is_whole else None


def open_library(path: Path, entry: str) -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(str(path.absolute()))
    except OSError:
        return None
    return library if hasattr(library, entry) else None


def store_library(data: bytes, path: Path) -> None:
    _store(data + hashlib.sha256(data).digest(), path)


def find_in_index(description: str, entry: str) -> ctypes.CDLL | None:
    if use_index.get():
        with suppress(OSError, ValueError):
            return load_library(folder() / _index_file(description).read_text(), entry)
    return None


def add_to_index(description: str, library: Path) -> None:
    if use_index.get() and library.parent == folder().absolute():
        _store(library.name.encode(), _index_file(description))


@cache
def warn_once(message: str) -> None:
    logging.getLogger("casmhe").warning(message)


def _store(data: bytes, path: Path) -> None:
    """Publish by renaming, so that a concurrent run sees the whole file or none."""
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as draft:
            Path(draft, path.name).write_bytes(data)
            Path(draft, path.name).replace(path)
    except OSError:
        warn_once(f"cannot write to {path.parent}, so every run compiles anew; set CASMHE_CACHE to a writable folder")


def _index_file(description: str) -> Path:
    return folder() / f"{key_of(ca.__version__, _package_digest(), description)}.txt"


@cache
def _package_digest() -> str:
    package = Path(__file__).parents[1]
    sources = sorted(path for pattern in ("*.py", "*.c", "*.toml") for path in package.rglob(pattern))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in sources)).hexdigest()
