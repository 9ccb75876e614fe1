"""A list that is too long for memory: the parts of a log, kept between two passes over it."""

import pickle
import tempfile
from collections.abc import Iterator
from typing import Generic, Self, TypeVar

from casmhe.errors import InputError

T = TypeVar("T")
IN_MEMORY_BYTES = 30_000_000


class Spool(Generic[T]):
    """Items in a nameless temporary file, in the `folder` or else the system's. A few stay in memory instead."""

    def __init__(self, folder: str | None = None) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, dir=folder)  # noqa: SIM115
        self._folder, self._places = folder, list[int]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: int) -> T:
        self._file.seek(self._places[index])
        item: T = pickle.load(self._file)
        return item

    def __iter__(self) -> Iterator[T]:
        return map(self.__getitem__, range(len(self)))

    def append(self, item: T) -> None:
        try:
            self._places.append(self._file.seek(0, 2))
            pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            where = self._folder or f"{tempfile.gettempdir()} (TMPDIR)"
            raise InputError(f"cannot keep a long log in {where}: {error.strerror or error}; make room there") from None
