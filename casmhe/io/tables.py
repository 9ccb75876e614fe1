"""Write columns as CSV, or as Parquet where a command's output is named so."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from itertools import groupby
from typing import IO, Any, TypeAlias

import numpy as np

from casmhe.io import numerals
from casmhe.io.files import PathLike, replacing, start_storing
from casmhe.io.parquet import ParquetWriter, check_installed

DIGITS = 12  # enough for any use
_OWN_DIGITS = {"time_s": numerals.EXACT, "solve_ms": 4}
_VALUES_AT_ONCE = 30_000  # so few stay in the processor's cache


class CsvWriter:
    """The first rows bring the header. A missing number leaves its field empty."""

    def __init__(self, file: IO[str]) -> None:
        self._file, self._has_header = file, False

    def write(self, columns: Mapping[str, Any]) -> None:
        if self._has_header:  # so it is a long table
            start_storing(self._file)
        self._begin(columns)
        arrays = {name: np.asarray(column) for name, column in columns.items()}
        size = 1 + _VALUES_AT_ONCE // len(arrays)
        for start in range(0, len(next(iter(arrays.values()))), size):
            self._file.write(_lines({name: array[start : start + size] for name, array in arrays.items()}))

    def write_row(self, row: Mapping[str, Any]) -> None:
        """The same text as `write` gives, and sooner for one row."""
        self._begin(row)
        fields = [
            _text(value) if isinstance(value, str) else numerals.field(value, _OWN_DIGITS.get(name, DIGITS))
            for name, value in row.items()
        ]
        self._file.write(_decoded(b",".join(fields)))

    def flush(self) -> None:
        self._file.flush()

    def _begin(self, names: Iterable[str]) -> None:
        if not self._has_header:
            self._file.write(_decoded(b",".join(map(_text, names))))
            self._has_header = True


Writer: TypeAlias = CsvWriter | ParquetWriter


def is_parquet(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(".parquet")


def check_writable(path: PathLike) -> None:
    """Whether `writing` has what it needs for this name."""
    if is_parquet(path):
        check_installed()


@contextmanager
def writing(path: PathLike) -> Iterator[Writer]:
    """A table that is written in parts, in the format that its name asks for, and kept only if it is complete."""
    check_writable(path)
    with replacing(path, binary=is_parquet(path)) as file:
        if not is_parquet(path):
            yield CsvWriter(file)
            return
        writer, is_complete = ParquetWriter(file), False
        try:
            yield writer
            is_complete = True
        finally:
            writer.close(is_complete=is_complete)


def write_columns(path: PathLike, columns: Mapping[str, Any]) -> None:
    """In the format that the name asks for."""
    with writing(path) as writer:
        writer.write(columns)


def write_csv(path: PathLike, columns: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        write_table(file, columns)


def write_table(file: IO[str], columns: Mapping[str, Any]) -> None:
    CsvWriter(file).write(columns)


def _lines(arrays: Mapping[str, Any]) -> str:
    """Neighbouring columns with the same digits are formatted together."""

    def digits_of(name: str) -> int | None:
        return _OWN_DIGITS.get(name, DIGITS) if arrays[name].dtype.kind in "fiu" else None

    pieces: list[list[bytes]] = []
    for digits, names in groupby(arrays, digits_of):
        columns = [arrays[name] for name in names]
        if digits is None:
            pieces += [list(map(_text, column.tolist())) for column in columns]
        else:
            pieces.append(numerals.lines(columns, digits))
    return _decoded(b"\n".join(map(b",".join, zip(*pieces, strict=True))))


def _decoded(lines: bytes) -> str:
    return lines.decode(errors="surrogatepass") + "\n"


@lru_cache(maxsize=1000)
def _text(text: str) -> bytes:
    """Quoted where CSV needs it, and marked where a spreadsheet would run it as a formula."""
    text = "'" + text if re.match(r"\s*[=+\-@]|[\t\r]", text) else text
    text = '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text
    return text.encode(errors="surrogatepass")  # a path may be no Unicode
