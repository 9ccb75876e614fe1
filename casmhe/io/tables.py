"""Write columns as CSV, or as Parquet where a command's output is named so."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import lru_cache
from importlib.util import find_spec
from itertools import groupby
from math import isfinite, isnan
from typing import IO, Any, TypeAlias

import numpy as np
import orjson
from numpy.typing import ArrayLike, NDArray

from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.files import PathLike, replacing, start_storing

EXACT = 0  # in place of a count of digits: all of them, and a whole number keeps its ".0"
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])  # those that a float holds exactly
_NEAR_HALF = 0.499  # scaling is out by less than 0.001 of the last digit kept
GROUP_VALUES = 1_200_000  # held back to make a group of rows; each group's description stays in memory until the end
MOST_LONE_ROWS = 1000  # that are held as they came, which takes more room than columns do
DIGITS = 12  # enough for any use
_OWN_DIGITS = {"time_s": EXACT, "solve_ms": 4}
_VALUES_AT_ONCE = 30_000  # so few stay in the processor's cache


def format_number(number: float, digits: int) -> bytes:
    """Format one number with so many significant digits, just as `format_rows` does. NaN is an empty field."""
    if not isfinite(number):
        return b"" if isnan(number) else str(number).encode()
    if digits == EXACT:
        return orjson.dumps(number + 0.0)
    return orjson.dumps(_rounded_one(number, digits) + 0.0).removesuffix(b".0")


def format_rows(columns: Sequence[Array], digits: int) -> list[bytes]:
    """Format each row as fields joined by commas. Python's own formatting takes longer than estimating a row."""
    numbers = np.column_stack(columns).astype(float, copy=False)
    if np.isinf(numbers).any():  # JSON would write it as it does NaN
        return [b",".join(format_number(number, digits) for number in row) for row in numbers.tolist()]
    numbers = np.ascontiguousarray(numbers if digits == EXACT else _rounded(numbers, digits)) + 0.0  # -0.0 is 0.0
    text = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)
    if np.isnan(numbers).any():
        text = text.replace(b"null", b"")
    if digits != EXACT:
        is_whole = numbers == np.rint(numbers)
        if is_whole[:, :-1].any():
            text = text.replace(b".0,", b",")
        if is_whole[:, -1].any():
            text = text.replace(b".0]", b"]")
    return text[2:-2].split(b"],[")


def _rounded_one(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")


def _rounded(numbers: Array, digits: int) -> Array:
    """Round to the floats whose shortest spelling has at most so many digits."""
    sizes = np.abs(numbers)
    sizes[~(sizes > 0)] = 1
    decimals = digits - 1 - np.floor(np.log10(sizes)).astype(np.intp)
    scales = _POWERS_OF_TEN.take(decimals, mode="clip")
    scaled = numbers * scales
    whole = np.rint(scaled)
    rounded: Array = whole / scales
    is_unsure = (decimals < 0) | (decimals >= len(_POWERS_OF_TEN)) | (np.abs(scaled - whole) > _NEAR_HALF)
    rounded[is_unsure] = [_rounded_one(number, digits) for number in numbers[is_unsure].tolist()]
    return rounded


def check_pyarrow() -> None:
    if not find_spec("pyarrow"):
        raise InputError("Parquet needs pyarrow; install it, or casmhe's extra [parquet]")


class ParquetWriter:
    """A writer of Parquet, readable once it is closed. Numbers keep every digit, and a missing one is null."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._writer: Any = None
        self._parts: list[Any] = []
        self._rows: list[Mapping[str, Any]] = []
        self._held = 0

    def write(self, columns: Mapping[str, ArrayLike]) -> None:
        self._gather_rows()
        self._hold(columns)

    def write_row(self, row: Mapping[str, float | str]) -> None:
        self._rows.append(row)
        if len(self._rows) == MOST_LONE_ROWS:
            self._gather_rows()

    def flush(self) -> None:
        """Do nothing: nobody can read a part of the file, so the rows wait for their group."""

    def finish(self) -> None:
        self._gather_rows()
        self._write_group()

    def close(self) -> None:
        if self._writer:
            self._writer.close()

    def _gather_rows(self) -> None:
        rows, self._rows = self._rows, []
        if rows:
            self._hold({name: [row[name] for row in rows] for name in rows[0]})

    def _hold(self, columns: Mapping[str, ArrayLike]) -> None:
        import pyarrow as pa

        arrays = [_as_arrow(np.array(column, order="C")) for column in columns.values()]
        self._parts.append(pa.RecordBatch.from_arrays(arrays, names=list(columns)))
        self._held += sum(map(len, arrays))
        if self._held >= GROUP_VALUES:
            self._write_group()

    def _write_group(self) -> None:
        import pyarrow as pa
        from pyarrow import parquet

        if not self._parts:
            return
        group, self._parts, self._held = pa.Table.from_batches(self._parts), [], 0
        if not self._writer:
            texts = [field.name for field in group.schema if field.type == pa.string()]  # numbers seldom repeat
            options = {"use_dictionary": texts, "write_statistics": group.column_names[:1]}
            self._writer = parquet.ParquetWriter(self._file, group.schema, **options)
        self._writer.write_table(group)


def _as_arrow(column: NDArray[Any]) -> Any:
    """Build an array from bytes: `pyarrow.array` imports pandas, which takes more memory than all the rows held."""
    import pyarrow as pa

    if column.dtype.kind in "fiu":
        is_there = pa.py_buffer(np.packbits(~np.isnan(column), bitorder="little"))
        return pa.Array.from_buffers(pa.from_numpy_dtype(column.dtype), len(column), [is_there, pa.py_buffer(column)])
    texts = [text.encode(errors="backslashreplace") for text in column.tolist()]
    ends = np.cumsum([0, *map(len, texts)], dtype=np.int32)
    return pa.Array.from_buffers(pa.string(), len(texts), [None, pa.py_buffer(ends), pa.py_buffer(b"".join(texts))])


class CsvWriter:
    """A writer of CSV. The first rows bring the header, and a missing number leaves its field empty."""

    def __init__(self, file: IO[str]) -> None:
        self._file, self._has_header = file, False

    def write(self, columns: Mapping[str, ArrayLike]) -> None:
        if self._has_header:  # so it is a long table
            start_storing(self._file)
        self._begin(columns)
        arrays = {name: np.asarray(column) for name, column in columns.items()}
        size = 1 + _VALUES_AT_ONCE // len(arrays)
        for start in range(0, len(next(iter(arrays.values()))), size):
            self._file.write(_format_table({name: array[start : start + size] for name, array in arrays.items()}))

    def write_row(self, row: Mapping[str, float | str]) -> None:
        self._begin(row)
        fields = [
            _format_text(value) if isinstance(value, str) else format_number(value, _OWN_DIGITS.get(name, DIGITS))
            for name, value in row.items()
        ]
        self._file.write(_decoded(b",".join(fields)))

    def flush(self) -> None:
        self._file.flush()

    def _begin(self, names: Iterable[str]) -> None:
        if not self._has_header:
            self._file.write(_decoded(b",".join(map(_format_text, names))))
            self._has_header = True


Writer: TypeAlias = CsvWriter | ParquetWriter


def is_parquet(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(".parquet")


def check_writable(path: PathLike) -> None:
    if is_parquet(path):
        check_pyarrow()


@contextmanager
def writing(path: PathLike) -> Iterator[Writer]:
    """Open a table to write in parts, in the format that its name asks for. It is kept only if it is complete."""
    check_writable(path)
    with replacing(path, binary=is_parquet(path)) as file:
        if is_parquet(path):
            with closing(ParquetWriter(file)) as writer:
                yield writer
                writer.finish()
        else:
            yield CsvWriter(file)


def write_columns(path: PathLike, columns: Mapping[str, ArrayLike]) -> None:
    with writing(path) as writer:
        writer.write(columns)


def write_csv(path: PathLike, columns: Mapping[str, ArrayLike]) -> None:
    with replacing(path) as file:
        CsvWriter(file).write(columns)


def _format_table(arrays: Mapping[str, NDArray[Any]]) -> str:
    """Format a table's rows. Neighbouring columns with the same digits are formatted together."""

    def digits_of(name: str) -> int | None:
        return _OWN_DIGITS.get(name, DIGITS) if arrays[name].dtype.kind in "fiu" else None

    pieces: list[list[bytes]] = []
    for digits, names in groupby(arrays, digits_of):
        columns = [arrays[name] for name in names]
        if digits is None:
            pieces += [list(map(_format_text, column.tolist())) for column in columns]
        else:
            pieces.append(format_rows(columns, digits))
    return _decoded(b"\n".join(map(b",".join, zip(*pieces, strict=True))))


def _decoded(lines: bytes) -> str:
    return lines.decode(errors="surrogatepass") + "\n"


@lru_cache(maxsize=1000)
def _format_text(text: str) -> bytes:
    """Quote a text where CSV needs it, and mark it where a spreadsheet would run it as a formula."""
    text = "'" + text if re.match(r"\s*[=+\-@]|[\t\r]", text) else text
    text = '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text
    return text.encode(errors="surrogatepass")  # a path may be no Unicode
