"""Outputs that take a run's rows bit by bit, and know which of them have been written."""

import io
import os
import shutil
import stat
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO, TypeAlias

from numpy.typing import ArrayLike

from casmhe.errors import CasmheWarning, InputError
from casmhe.io.files import is_stream, replacing, standard_output, write_errors, write_failure
from casmhe.io.states import Bookmark
from casmhe.io.tables import DIGITS, CsvWriter, Writer, is_parquet, writing

LONGEST_ROW_BYTES = 1 << 16


class OutputError(InputError):
    """A failure to write rows or state, as opposed to a fault of the feed."""


class _CsvOutput(ABC):
    def __init__(self, path: str) -> None:
        self.path, self._header = path, b""
        self._text = io.StringIO()
        self._formatter = CsvWriter(self._text)

    def write(self, columns: Mapping[str, ArrayLike]) -> None:
        self._formatter.write(columns)
        self._pass_on()

    def write_row(self, row: Mapping[str, float | str]) -> None:
        self._formatter.write_row(row)
        self._pass_on()

    def flush(self) -> None:  # noqa: B027
        """Do nothing: a stream has no buffer, and a file's rows wait for their state."""

    def _pass_on(self) -> None:
        lines = self._text.getvalue().encode(errors="backslashreplace")
        self._text.seek(0)
        self._text.truncate()
        if not self._header:
            end = lines.index(b"\n") + 1
            self._header, lines = lines[:end], lines[end:]
        self._take(lines)

    @abstractmethod
    def _take(self, lines: bytes) -> None: ...


class Stream(_CsvOutput):
    """The standard output or a device. It has no buffer, so `rows` is exact also after an `OutputError`."""

    def __init__(self, path: str, file: IO[bytes], *, append: bool) -> None:
        super().__init__(path)
        self.rows, self._file = 0, file
        self._needs_header = not (append and self._size_as_file())

    def _take(self, lines: bytes) -> None:
        header = self._header if self._needs_header else b""
        data, done, self._needs_header = header + lines, 0, False
        try:
            while done < len(data):
                if not (written := self._file.write(memoryview(data)[done:])):
                    raise BlockingIOError("it takes no more")
                done += written
        except OSError as error:
            if (torn := done - data.rfind(b"\n", 0, done) - 1) and (size := self._size_as_file()):
                with suppress(OSError):
                    self._file.truncate(size - torn)
            raise OutputError(write_failure(self.path, error)) from None
        finally:
            self.rows += data.count(b"\n", len(header), done)

    def _size_as_file(self) -> int:
        """Return the size of the file that the stream is redirected to, or 0 if there is none."""
        try:
            status = os.fstat(self._file.fileno())
        except OSError:
            return 0
        return status.st_size if stat.S_ISREG(status.st_mode) else 0


class GrowingCsv(_CsvOutput):
    """A CSV file whose rows are held back until `store`. It is opened anew each time, so it may be moved away."""

    def __init__(self, path: str, bookmark: Bookmark | None, *, append: bool, may_replace: bool) -> None:
        super().__init__(path)
        self.held = bytearray()
        self.is_the_states = bookmark is not None and ends_with(path, bookmark)
        self._append, self._may_replace, self._is_begun = append, may_replace, False
        if append and bookmark and size_of(path) and not self.is_the_states:
            message = f"{path} does not end with the state's last row, so it may lack rows or repeat some"
            warnings.warn(message, CasmheWarning, stacklevel=2)

    def _take(self, lines: bytes) -> None:
        self.held += lines

    def next_offset(self) -> int:
        """Return where `store` is to write: at the file's end, or at 0 to begin it anew."""
        if not (size := size_of(self.path)) or self._is_begun:
            return size
        with write_errors(self.path), Path(self.path).open("rb") as file:
            has_same_columns = file.readline(LONGEST_ROW_BYTES).rstrip() == self._header.rstrip()
        if has_same_columns and (self._append or self.is_the_states):
            return size
        if self._append:
            raise InputError(f"{self.path} has other columns than this run writes; give another file to --out")
        if not self._may_replace:
            set_aside(self.path, "has other columns" if self.is_the_states else "does not end where the state does")
        return 0

    def store(self, offset: int) -> None:
        """Put all held rows on the disk, or else none."""
        if offset:
            self._append_at(offset)
        else:
            with replacing(self.path, binary=True) as file:
                file.write(self._header + self.held)
        self.held.clear()
        self._is_begun = True

    def _append_at(self, offset: int) -> None:
        with write_errors(self.path):
            try:
                with Path(self.path).open("a+b") as file:
                    file.seek(offset - 1)
                    file.write((b"" if file.read(1) == b"\n" else b"\n") + self.held)
                    file.flush()
                    os.fsync(file.fileno())
            except OSError:
                with suppress(OSError):
                    os.truncate(self.path, offset)
                raise


Output: TypeAlias = Stream | GrowingCsv | Writer


@contextmanager
def opened_output(
    path: str, bookmark: Bookmark | None, *, has_state: bool, append: bool, may_replace: bool
) -> Iterator[Output]:
    """Open the output of a feed. With nothing to keep in step with, or as Parquet, it is a plain `Writer`."""
    if is_parquet(path) or not (has_state or append):
        if has_state:
            message = "Parquet is written only at the end, with the state; give a CSV, so that a kill loses nothing"
            warnings.warn(message, CasmheWarning, stacklevel=3)
        with writing(path) as writer:
            yield writer
            if not may_replace and size_of(path):
                set_aside(path, "is Parquet, which cannot be added to")
    elif path == "-":
        with write_errors(path):
            buffer = standard_output().buffer
        yield Stream(path, getattr(buffer, "raw", buffer), append=append)
    elif is_stream(path):
        with write_errors(path), Path(path).open("ab", buffering=0) as file:
            yield Stream(path, file, append=append)
    else:
        yield GrowingCsv(path, bookmark, append=append, may_replace=may_replace)


def size_of(path: str) -> int:
    with write_errors(path):
        return Path(path).stat().st_size if not is_stream(path) and Path(path).exists() else 0


def ends_with(path: str, bookmark: Bookmark, size: int | None = None) -> bool:
    """Tell whether the last row of a CSV, or of its first `size` bytes, is whole and is the bookmark's."""
    if not (size := size_of(path) if size is None else size):
        return False
    with write_errors(path), Path(path).open("rb") as file:
        start = file.seek(max(size - LONGEST_ROW_BYTES, 0))
        tail = file.read(size - start)
    try:
        time_s, soc = map(float, tail.split(b"\n")[-2].split(b",")[:2])
    except (ValueError, IndexError):
        return False
    is_same_soc = bookmark.soc is None or abs(soc - bookmark.soc) < 10**-DIGITS
    return tail.endswith(b"\n") and time_s == bookmark.time_s and is_same_soc


def set_aside(path: str, why: str) -> None:
    """Move a file to the first free name of soc.1.csv, soc.2.csv and so on."""
    file = Path(os.path.realpath(path))
    names = (file.with_name(f"{file.stem}.{number}{file.suffix}") for number in count(1))
    kept = next(name for name in names if not name.exists())
    with write_errors(kept):
        shutil.move(file, kept)
    warnings.warn(f"{path} {why}; it is kept as {kept.name}, and begun anew", CasmheWarning, stacklevel=2)
