"""Open a file by what it holds, whatever its name says, and within limits."""

import gzip
import io
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

from casmhe.errors import InputError
from casmhe.io.reading.remarks import Remarks

MAX_BYTES = 1 << 30  # of a file, and of what it unpacks to
MAX_BYTES_IN_PARTS = 64 << 30  # the same, of one that is never held whole
MAX_ROWS = 20_000_000
MAX_SHEET_CELLS = 50_000_000
_KINDS = {b"PK\x03\x04": "workbook", b"\xd0\xcf\x11\xe0": "workbook", b"PAR1": "parquet", b"MATLAB 5": "matlab"}


def check_size(size: int, most: int = MAX_BYTES, unit: str = "bytes") -> None:
    if size > most:
        raise InputError(f"it holds over {most:,} {unit}, which is the limit; split it, and join the runs with --state")


@contextmanager
def opened(raw: IO[bytes], remarks: Remarks, *, in_parts: bool = False) -> Iterator[tuple[str, IO[bytes]]]:
    """The kind of content (text, workbook, parquet or matlab) and its bytes, unpacked if gzipped."""
    file: Any = raw if raw.seekable() else io.BytesIO(raw.read(MAX_BYTES + 1))
    check = partial(check_size, most=MAX_BYTES_IN_PARTS) if in_parts and raw.seekable() else check_size
    check(size := file.seek(0, io.SEEK_END))
    file.seek(0)
    if file.read(2) == b"\x1f\x8b" and size > 18:
        file.seek(0)
        file = _gunzip(file, remarks, check)
    with file:
        file.seek(0)
        head = file.read(128)
        file.seek(0)
        yield _kind(head), file


def _kind(head: bytes) -> str:
    if head.startswith((b"MATLAB 7", b"\x89HDF")):
        raise InputError("it is an HDF5 file; save it from MATLAB with -v7, or as CSV")
    if _is_matlab_4(head):
        return "matlab"
    return next((kind for magic, kind in _KINDS.items() if head.startswith(magic)), "text")


def _is_matlab_4(head: bytes) -> bool:
    """It has no magic number. A variable starts with its type, its shape, whether it is complex, and its name."""
    for order in "<>" if len(head) > 20 else "":
        kind, _, _, is_complex, letters = struct.unpack(order + "5I", head[:20])
        if kind < 5000 and is_complex < 2 and letters > 1 and head.find(0, 20) == 19 + letters:
            return True
    return False


def _gunzip(file: IO[bytes], remarks: Remarks, check: Callable[[int], None]) -> IO[bytes]:
    """Into a temporary file, so that memory stays small and a cut-off archive gives what it has."""
    import tempfile

    unpacked = tempfile.SpooledTemporaryFile(8 << 20)  # noqa: SIM115 - the caller closes it
    try:
        with gzip.open(file) as archive:
            while block := archive.read1(1 << 20):
                check(unpacked.tell() + len(block))
                unpacked.write(block)
    except EOFError:
        remarks.warn("the gzip file is cut off; reading as much as there is")
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"its gzip data is damaged ({error}); copy or export it again") from None
    return unpacked
