"""Open a file by its content, whatever its name, and within limits."""

import io
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import IO

from casmhe.errors import InputError
from casmhe.io.reading import archives, matlab, parquet
from casmhe.io.reading.binary import formats as binary_formats
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.size_limits import MAX_BYTES, MAX_BYTES_IN_PARTS, check_size
from casmhe.io.reading.table import Table, from_columns

HEAD_BYTES = 128  # that tell the kind
MOST_LAYERS = 3  # of archives inside each other
PARQUET_VALUES = 40_000  # in a block
_KINDS = {
    b"\x1f\x8b": "gzip",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",  # an empty one
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PAR1": "parquet",
    b"MATLAB 5": "matlab",
}


@contextmanager
def opened(raw: IO[bytes], remarks: Remarks, *, in_parts: bool = False) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the kind of content and its bytes, taken out of any gzip or zip.

    The kind is text, workbook, parquet, matlab, or that of a binary format.
    """
    file = raw if raw.seekable() else io.BytesIO(raw.read(MAX_BYTES + 1))
    check = partial(check_size, most=MAX_BYTES_IN_PARTS) if in_parts and raw.seekable() else check_size
    check(file.seek(0, io.SEEK_END))

    def checked(blocks: Iterator[bytes]) -> Iterator[bytes]:
        head, size, lines = b"", 0, archives.EndlessTextCheck()
        for block in blocks:
            head, size = head + block[: HEAD_BYTES - len(head)], size + len(block)
            kind = _kind_of_head(head)
            (check if kind in ("text", "parquet", "gzip", "zip") else check_size)(size)  # others are held whole
            if kind == "text":
                lines.take(block)
            yield block

    with ExitStack() as stack:
        for layer in range(MOST_LAYERS + 1):
            kind = _kind(stack.enter_context(file))
            file.seek(0)
            if kind not in ("gzip", "zip"):
                break
            if layer == MOST_LAYERS:
                raise InputError(f"it has over {MOST_LAYERS} archives inside each other; unpack it")
            blocks = archives.gzip_blocks(file, remarks) if kind == "gzip" else archives.zip_blocks(file, remarks)
            with closing(blocks):
                file = archives.spooled(checked(blocks))
        yield kind, file


def _kind(file: IO[bytes]) -> str:
    file.seek(0)
    kind = _kind_of_head(file.read(HEAD_BYTES))
    return archives.kind_of_zip(file) if kind == "zip" else kind


def _kind_of_head(head: bytes) -> str:
    if head.startswith((b"MATLAB 7", b"\x89HDF")):
        raise InputError("it is an HDF5 file; save it from MATLAB with -v7, or as CSV")
    if matlab.is_version_4(head):
        return "matlab"
    known = (kind for magic, kind in _KINDS.items() if head.startswith(magic))
    return binary_formats.kind_of(head) or next(known, "text")


def tables(kind: str, file: IO[bytes], hints: Hints, remarks: Remarks) -> list[Table]:
    """List the tables of a file whose columns have names of their own, so that no header needs finding."""
    if kind == "parquet":
        return [from_columns("the table", parquet.read_whole(file))]
    return matlab.tables(file) if kind == "matlab" else binary_formats.tables(kind, file, hints, remarks)


def parquet_table(file: IO[bytes]) -> Table:
    return parquet.read_in_blocks(file, PARQUET_VALUES)


def warn_of_dbc(kind: str, hints: Hints, remarks: Remarks) -> None:
    """Warn of a DBC file that this kind of log has no use for."""
    if hints.dbc is not None and kind != "mdf":
        remarks.warn("it is no MDF file, so --dbc is not used")
