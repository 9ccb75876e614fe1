"""Open a file by its content, whatever its name, and within limits: text, gzip, workbook, Parquet or MATLAB."""

import gzip
import io
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from casmhe.errors import InputError
from casmhe.io.reading.headers import as_labels
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.table import Block, Table, from_columns
from casmhe.io.tables import check_pyarrow

MAX_BYTES = 1 << 30  # of a file, and of what it unpacks to
MAX_BYTES_IN_PARTS = 64 << 30  # the same, of one that is never held whole
MAX_ROWS = 20_000_000
MAX_SHEET_CELLS = 50_000_000
_KINDS = {b"PK\x03\x04": "workbook", b"\xd0\xcf\x11\xe0": "workbook", b"PAR1": "parquet", b"MATLAB 5": "matlab"}
PARQUET_VALUES = 40_000  # in a block


def check_size(size: int, most: int = MAX_BYTES, unit: str = "bytes") -> None:
    if size > most:
        raise InputError(f"it holds over {most:,} {unit}, which is the limit; split it, and join the runs with --state")


@contextmanager
def opened(raw: IO[bytes], remarks: Remarks, *, in_parts: bool = False) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the kind of content (text, workbook, parquet or matlab) and its bytes, unpacked if gzipped."""
    file = raw if raw.seekable() else io.BytesIO(raw.read(MAX_BYTES + 1))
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
    """Recognise a format with no magic number by its first variable: type, shape, whether complex, and name."""
    for order in "<>" if len(head) > 20 else "":
        kind, _, _, is_complex, letters = struct.unpack(order + "5I", head[:20])
        if kind < 5000 and is_complex < 2 and letters > 1 and head.find(0, 20) == 19 + letters:
            return True
    return False


def _gunzip(file: IO[bytes], remarks: Remarks, check: Callable[[int], None]) -> IO[bytes]:
    """Unpack into a temporary file, so that memory stays small and a cut-off archive gives what it has."""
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


def tables(kind: str, file: IO[bytes], hints: Hints, remarks: Remarks) -> list[Table]:
    """List the tables of a file whose columns have names of their own, so that no header needs finding."""
    if kind == "parquet":
        return [from_columns("the table", parquet_columns(file))]
    return [part for item in matlab(file).items() for part in _by_length(*item)]


def _by_length(path: str, vectors: Mapping[str, Sized]) -> Iterator[Table]:
    for length in dict.fromkeys(map(len, vectors.values())):
        columns = {name: vector for name, vector in vectors.items() if len(vector) == length}
        yield from_columns(path, columns, as_labels(name for name in vectors if name not in columns))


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
    """Check the size of each sheet. It is read as a full grid, so one far cell could take all memory."""
    check_size(sum(entry.file_size for entry in archive.infolist()))
    for name in (name for name in archive.namelist() if "worksheets/" in name and name.endswith(".xml")):
        xml = archive.read(name)
        letters = max(set(re.findall(rb'\sr="([A-Z]+)', xml)), key=lambda text: (len(text), text), default=b"A")
        last_row = max(map(int, set(re.findall(rb'\sr="[A-Z]*(\d{1,9})"', xml))), default=1)
        check_size(sum((c - 64) * 26**i for i, c in enumerate(reversed(letters))) * last_row, MAX_SHEET_CELLS, "cells")


def parquet_columns(file: IO[bytes]) -> dict[str, NDArray[Any]]:
    with _reading_parquet():
        table = _parquet_file(file)
        check_size(table.metadata.num_rows, MAX_ROWS, "rows")
        check_size(8 * table.metadata.num_rows * table.metadata.num_columns)
        check_size(sum(table.metadata.row_group(i).total_byte_size for i in range(table.num_row_groups)))
        content = table.read()
        return {name: column.to_numpy() for name, column in zip(content.column_names, content.columns, strict=True)}


def parquet_table(file: IO[bytes]) -> Table:
    with _reading_parquet():
        table = _parquet_file(file)
        keys = list(dict.fromkeys(table.schema_arrow.names))
        check_size(8 * table.metadata.num_rows * len(keys), MAX_BYTES_IN_PARTS)

    def blocks(wanted: list[int], size: int) -> Iterator[Block]:
        size, first = max(size, PARQUET_VALUES // len(wanted)), 1
        with _reading_parquet():
            for batch in table.iter_batches(size, columns=[keys[index] for index in wanted], use_threads=False):
                columns = dict(zip(batch.schema.names, batch.columns, strict=True))
                yield range(first, first + len(batch)), {index: _as_numpy(columns[keys[index]]) for index in wanted}
                first += len(batch)

    return Table("the table", table.metadata.num_rows, as_labels(keys), blocks)


def _parquet_file(file: IO[bytes]) -> Any:
    from pyarrow.parquet import ParquetFile

    return ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)


def _as_numpy(column: Any) -> Any:
    """Convert a column. The usual types go round `to_numpy`, which imports pandas, and that takes much memory."""
    import pyarrow as pa

    kind = column.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return np.array(column.to_pylist(), dtype=object)
    is_date = pa.types.is_timestamp(kind)
    if not is_date and str(kind) not in ("double", "float", "int64", "int32"):
        return column.to_numpy(zero_copy_only=False)
    dtype = f"datetime64[{kind.unit}]" if is_date else "float32" if kind == pa.float32() else str(kind)
    (is_there, content), rows = column.buffers(), slice(column.offset, column.offset + len(column))
    numbers = np.frombuffer(content, dtype, rows.stop)[rows]
    if not column.null_count:
        return numbers
    missing: Any = np.datetime64("NaT", kind.unit) if is_date else np.nan
    return np.where(np.unpackbits(np.frombuffer(is_there, np.uint8), bitorder="little")[rows], numbers, missing)


@contextmanager
def _reading_parquet() -> Iterator[None]:
    check_pyarrow()
    import pyarrow as pa

    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is no readable Parquet file ({error}); export it again") from None


def matlab(file: IO[bytes]) -> dict[str, dict[str, NDArray[Any]]]:
    """Return the vectors among the file's own variables, and those of each struct in it, by its path."""
    from scipy.io import loadmat

    try:
        if file.read(6) == b"MATLAB":  # version 4 has no such text, and no compression
            file.seek(0)
            check_size(_unpacked_matlab_bytes(file))
        file.seek(0)
        content = loadmat(file, simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # scipy raises almost any type on a damaged file
        raise InputError(f"it is no readable MATLAB file ({error}); save it again with -v7") from None
    found, nested = {}, [("", content)]
    for path, value in nested:
        if isinstance(value, dict):  # a struct
            nested += [(f"{path}.{name}".lstrip("."), part) for name, part in value.items()]
            vectors = {name: v for name, v in value.items() if isinstance(v, np.ndarray) and v.ndim == 1}
            found[path or "variables"] = vectors
        elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
            parts = enumerate(value, 1)  # only those are kept that may hold a struct
            nested += [(f"{path}({n})", part) for n, part in parts if isinstance(part, dict | list | np.ndarray)]
    return found


def _unpacked_matlab_bytes(file: IO[bytes]) -> int:
    """Sum the sizes of the variables. A compressed one states its size in its first eight bytes."""
    order, total = "<" if file.read(128)[126:] == b"IM" else ">", 0
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(order + "II", tag)
        start = file.tell()
        is_compressed = kind == 15
        tag = zlib.decompressobj().decompress(file.read(4096), 8) if is_compressed else tag
        total += struct.unpack(order + "II", tag)[1]
        file.seek(start + size)
    return total
