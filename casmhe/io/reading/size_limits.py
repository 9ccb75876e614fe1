"""The most that a log may hold."""

from casmhe.errors import InputError

MAX_BYTES = 1 << 30  # of a file, and of what it unpacks to
MAX_BYTES_IN_PARTS = 64 << 30  # the same, of one that is never held whole
MAX_ROWS = 20_000_000
MAX_SHEET_CELLS = 50_000_000


def check_size(size: int, most: int = MAX_BYTES, unit: str = "bytes") -> None:
    if size > most:
        raise InputError(f"it holds over {most:,} {unit}, which is the limit; split it, and join the runs with --state")
