"""Unpack workbooks, Parquet files and MATLAB files, within limits."""

import re
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from casmhe.errors import InputError
from casmhe.io.parquet import check_installed
from casmhe.io.reading.headers import as_labels
from casmhe.io.reading.sources import MAX_BYTES_IN_PARTS, MAX_ROWS, MAX_SHEET_CELLS, check_size
from casmhe.io.reading.table import Block, Table

PARQUET_VALUES = 40_000  # in a block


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
    """All its columns."""
    with _reading_parquet():
        table = _parquet_file(file)
        check_size(table.metadata.num_rows, MAX_ROWS, "rows")
        check_size(8 * table.metadata.num_rows * table.metadata.num_columns)
        check_size(sum(table.metadata.row_group(i).total_byte_size for i in range(table.num_row_groups)))
        content = table.read()
        return {name: column.to_numpy() for name, column in zip(content.column_names, content.columns, strict=True)}


def parquet_table(file: IO[bytes]) -> Table:
    """One that reads its rows as they are asked for."""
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
    """The usual types go round `to_numpy`, which imports pandas, and that takes much memory."""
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
    check_installed()
    import pyarrow as pa

    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is no readable Parquet file ({error}); export it again") from None


def matlab(file: IO[bytes]) -> dict[str, dict[str, Any]]:
    """The vectors among the file's own variables, and those of each struct in it, by its path."""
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
        nested += _parts(path, value)
        if isinstance(value, dict):
            vectors = {name: v for name, v in value.items() if isinstance(v, np.ndarray) and v.ndim == 1}
            found[path or "variables"] = vectors
    return found


def _parts(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The fields of a struct or the elements of an array, under their MATLAB names, if they may hold a struct."""
    parts: Any = ()
    if isinstance(value, dict):
        parts = ((f"{path}.{name}".lstrip("."), part) for name, part in value.items())
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        parts = ((f"{path}({number})", part) for number, part in enumerate(value, 1))
    return ((name, part) for name, part in parts if isinstance(part, dict | list | np.ndarray))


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
