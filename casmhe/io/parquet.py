"""Write columns as Parquet, a group of rows at a time."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import IO, Any

import numpy as np

from casmhe.errors import InputError

GROUP_VALUES = 500_000  # that are held back to make a group of rows


def check_installed() -> None:
    if not find_spec("pyarrow"):
        raise InputError("Parquet needs pyarrow; install it, or casmhe's extra [parquet]")


class ParquetWriter:
    """Numbers keep every digit, and a missing one is null. The file can be read once the writer is closed."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._writer: Any = None
        self._parts: list[dict[str, Any]] = []
        self._rows: list[Mapping[str, Any]] = []
        self._held = 0

    def write(self, columns: Mapping[str, Any]) -> None:
        self._gather_rows()
        self._parts.append({name: np.asarray(column) for name, column in columns.items()})
        self._hold(sum(map(len, columns.values())))

    def write_row(self, row: Mapping[str, Any]) -> None:
        self._rows.append(row)
        self._hold(len(row))

    def flush(self) -> None:
        """Nobody can read a part of the file, so the rows wait for their group."""

    def close(self, *, is_complete: bool) -> None:
        try:
            if is_complete:
                self._write_group()
        finally:
            if self._writer:
                self._writer.close()

    def _hold(self, values: int) -> None:
        self._held += values
        if self._held >= GROUP_VALUES:
            self._write_group()

    def _gather_rows(self) -> None:
        if rows := self._rows:
            self._parts.append({name: np.array([row[name] for row in rows]) for name in rows[0]})
            self._rows = []

    def _write_group(self) -> None:
        import pyarrow as pa
        from pyarrow import parquet

        self._gather_rows()
        if not self._parts:
            return
        parts, self._parts, self._held = self._parts, [], 0
        arrays = {name: _as_arrow(np.concatenate([part[name] for part in parts])) for name in parts[0]}
        group = pa.RecordBatch.from_arrays(list(arrays.values()), names=list(arrays))
        if not self._writer:
            texts = [name for name, array in arrays.items() if array.type == pa.string()]  # numbers seldom repeat
            self._writer = parquet.ParquetWriter(self._file, group.schema, use_dictionary=texts)
        self._writer.write_batch(group)


def _as_arrow(column: Any) -> Any:
    """From its bytes, since `pyarrow.array` imports pandas, which takes more memory than all the rows held."""
    import pyarrow as pa

    if column.dtype.kind in "fiu":
        is_there = pa.py_buffer(np.packbits(~np.isnan(column), bitorder="little"))
        return pa.Array.from_buffers(pa.from_numpy_dtype(column.dtype), len(column), [is_there, pa.py_buffer(column)])
    texts = [text.encode(errors="backslashreplace") for text in column.tolist()]
    ends = np.cumsum([0, *map(len, texts)], dtype=np.int32)
    return pa.Array.from_buffers(pa.string(), len(texts), [None, pa.py_buffer(ends), pa.py_buffer(b"".join(texts))])
