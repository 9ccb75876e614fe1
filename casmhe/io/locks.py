"""Keep a file for one run at a time. The system frees the lock if the run is killed."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from casmhe.errors import InputError
from casmhe.io.files import PathLike, write_errors


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Hold a hidden file beside `path`, which is itself replaced at each save. A library would leave that behind."""
    target = Path(os.path.realpath(path))
    lock = target.with_name(f".{target.name[:100]}.lock")
    with write_errors(path):
        lock.parent.mkdir(parents=True, exist_ok=True)
        try:
            descriptor = _acquire(lock)
        except (BlockingIOError, FileExistsError):
            raise InputError(f"{path} is in use by another run; wait for it to end, or give another file") from None
    try:
        yield
    finally:
        with suppress(OSError):
            lock.unlink()
        os.close(descriptor)


def _acquire(lock: Path) -> int:
    if sys.platform == "win32":
        return os.open(lock, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
    import fcntl

    while True:
        descriptor = os.open(lock, os.O_CREAT | os.O_RDWR, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(descriptor)
            raise
        with suppress(FileNotFoundError):  # the last holder may have removed the file since it was opened
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)
