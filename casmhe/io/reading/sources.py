"""Open a file by what it holds, whatever its name says, and within limits."""

import codecs
import gzip
import io
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from casmhe.errors import CasmheWarning, InputError

MAX_BYTES = 1 << 30  # of a file, and of what it unpacks to
MAX_ROWS = 20_000_000
MAX_SHEET_CELLS = 50_000_000
MAX_LINE = 1 << 20


def check_size(size: int, most: int = MAX_BYTES, unit: str = "bytes") -> None:
    if size > most:
        raise InputError(f"it holds over {most:,} {unit}, which is the limit; split it, and join the runs with --state")


@contextmanager
def opened(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """The kind of content (text, workbook, parquet or matlab) and its bytes, unpacked if gzipped."""
    with path.open("rb") as raw:
        file: Any = raw if raw.seekable() else io.BytesIO(raw.read(MAX_BYTES + 1))
        check_size(size := file.seek(0, io.SEEK_END))
        file.seek(0)
        if file.read(2) == b"\x1f\x8b" and size > 18:
            file.seek(0)
            file = _gunzip(file)
        file.seek(0)
        head = file.read(8)
        file.seek(0)
        kinds = {b"PK\x03\x04": "workbook", b"\xd0\xcf\x11\xe0": "workbook", b"PAR1": "parquet", b"MATLAB 5": "matlab"}
        if head.startswith((b"MATLAB 7", b"\x89HDF")):
            raise InputError("it is an HDF5 file; save it from MATLAB with -v7, or as CSV")
        with file:
            yield next((kind for magic, kind in kinds.items() if head.startswith(magic)), "text"), file


def _gunzip(file: IO[bytes]) -> IO[bytes]:
    """Into a temporary file, so that memory stays small and a cut-off archive gives what it has."""
    import tempfile

    unpacked = tempfile.SpooledTemporaryFile(32 << 20)  # noqa: SIM115 - the caller closes it
    try:
        with gzip.open(file) as archive:
            while block := archive.read1(1 << 20):
                check_size(unpacked.tell() + len(block))
                unpacked.write(block)
    except EOFError:
        warnings.warn("the gzip file is cut off; reading as much as there is", CasmheWarning, stacklevel=2)
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"its gzip data is damaged ({error}); copy or export it again") from None
    return unpacked


def encoding(head: bytes) -> str:
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
    for mark, name in (marks | {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}).items():
        if head.startswith(mark):
            return name
    even, odd = (head[i::2].count(0) / (len(head) / 2 + 1) for i in (0, 1))
    if abs(even - odd) > 0.6:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _head(file: IO[bytes]) -> bytes:
    """The first bytes, left in place. From a pipe, only those that have arrived."""
    if not file.seekable():
        return file.peek(4) if hasattr(file, "peek") else b""
    start, head = file.tell(), file.read(1 << 16)
    file.seek(start)
    return head


def lines(file: IO[bytes]) -> Iterator[tuple[int, str]]:
    """Numbered lines, each with its end. A quoted cell that spans lines stays in one."""
    text = io.TextIOWrapper(file, encoding(_head(file)), errors="replace")
    held: list[tuple[int, str]] = []
    try:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE), ""), 1):
            if len(line) == MAX_LINE:
                raise InputError(f"line {number} is over {MAX_LINE:,} characters long; give a text table")
            odd = line.count('"') % 2
            if held and odd:
                yield held[0][0], "".join(part for _, part in held) + line
                held = []
            elif held or (odd and re.search(r'(^|[,;\t|])"[^"]*$', line)):
                held.append((number, line))
                if len(held) > 10:  # a stray quote
                    yield from held
                    held = []
            else:
                yield number, line
        yield from held
    finally:
        if not file.closed:
            text.detach()


def sheets(file: IO[bytes]) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(file):
            _check_archive(zipfile.ZipFile(file))
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
        return {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise InputError(f"it is no readable workbook ({error}); unzip it, or export it again") from None


def _check_archive(archive: zipfile.ZipFile) -> None:
    """A sheet is read as a full grid, so one far cell could take all memory."""
    check_size(sum(entry.file_size for entry in archive.infolist()))
    for name in (name for name in archive.namelist() if "worksheets/" in name and name.endswith(".xml")):
        xml = archive.read(name)
        letters = max(set(re.findall(rb'\sr="([A-Z]+)', xml)), key=lambda text: (len(text), text), default=b"A")
        last_row = max(map(int, set(re.findall(rb'\sr="[A-Z]*(\d{1,9})"', xml))), default=1)
        check_size(sum((c - 64) * 26**i for i, c in enumerate(reversed(letters))) * last_row, MAX_SHEET_CELLS, "cells")


def parquet(file: IO[bytes]) -> Mapping[str, Any]:
    try:
        import pyarrow as pa
        from pyarrow.parquet import ParquetFile
    except ImportError:
        raise InputError("Parquet needs pyarrow; install it, or casmhe's extra [parquet]") from None
    try:
        table = ParquetFile(file)
        check_size(table.metadata.num_rows, MAX_ROWS, "rows")
        check_size(8 * table.metadata.num_rows * table.metadata.num_columns)
        check_size(sum(table.metadata.row_group(i).total_byte_size for i in range(table.num_row_groups)))
        content = table.read()
        return {name: column.to_numpy() for name, column in zip(content.column_names, content.columns, strict=True)}
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is no readable Parquet file ({error}); export it again") from None


def matlab(file: IO[bytes]) -> list[Mapping[str, Any]]:
    """The file's own variables, and each struct in it, as sets of columns."""
    from scipy.io import loadmat

    try:
        check_size(_unpacked_matlab_bytes(file))
        file.seek(0)
        content = loadmat(file, simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # scipy raises almost any type on a damaged file
        raise InputError(f"it is no readable MATLAB file ({error}); save it again with -v7") from None
    found: list[Mapping[str, Any]] = []
    structs = [content]
    for fields in structs:
        structs += [value for value in fields.values() if isinstance(value, dict)]
        columns = {name: v for name, v in fields.items() if isinstance(v, np.ndarray) and v.ndim == 1}
        rows = max(map(len, columns.values()), default=0)
        found.append({name: column for name, column in columns.items() if len(column) == rows})
    return found


def _unpacked_matlab_bytes(file: IO[bytes]) -> int:
    """A compressed variable states its size in its first eight bytes."""
    order, total = "<" if file.read(128)[126:] == b"IM" else ">", 0
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(order + "II", tag)
        start = file.tell()
        total += (
            struct.unpack(order + "II", zlib.decompressobj().decompress(file.read(4096), 8))[1] if kind == 15 else size
        )
        file.seek(start + size)
    return total
