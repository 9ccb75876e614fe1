"""Write columns as Parquet, a group of rows at a time."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import IO, Any

import numpy as np

from casmhe.errors import InputError

GROUP_VALUES = 1_200_000  # held back to make a group of rows; each group's description stays in memory until the end
MOST_LONE_ROWS = 1000  # that are held as they came, which takes more room than columns do


def check_installed() -> None:
    if not find_spec("pyarrow"):
        raise InputError("Parquet needs pyarrow; install it, or casmhe's extra [parquet]")


class ParquetWriter:
    """Numbers keep every digit, and a missing one is null. The file can be read once the writer is closed."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._writer: Any = None
        self._parts: list[Any] = []
        self._rows: list[Mapping[str, Any]] = []
        self._held = 0

    def write(self, columns: Mapping[str, Any]) -> None:
        self._gather_rows()
        self._hold(columns)

    def write_row(self, row: Mapping[str, Any]) -> None:
        self._rows.append(row)
        if len(self._rows) == MOST_LONE_ROWS:
            self._gather_rows()

    def flush(self) -> None:
        """Nobody can read a part of the file, so the rows wait for their group."""

    def close(self, *, is_complete: bool) -> None:
        try:
            if is_complete:
                self._gather_rows()
                self._write_group()
        finally:
            if self._writer:
                self._writer.close()

    def _gather_rows(self) -> None:
        rows, self._rows = self._rows, []
        if rows:
            self._hold({name: [row[name] for row in rows] for name in rows[0]})

    def _hold(self, columns: Mapping[str, Any]) -> None:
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


def _as_arrow(column: Any) -> Any:
    """From its bytes, since `pyarrow.array` imports pandas, which takes more memory than all the rows held."""
    import pyarrow as pa

    if column.dtype.kind in "fiu":
        is_there = pa.py_buffer(np.packbits(~np.isnan(column), bitorder="little"))
        return pa.Array.from_buffers(pa.from_numpy_dtype(column.dtype), len(column), [is_there, pa.py_buffer(column)])
    texts = [text.encode(errors="backslashreplace") for text in column.tolist()]
    ends = np.cumsum([0, *map(len, texts)], dtype=np.int32)
    return pa.Array.from_buffers(pa.string(), len(texts), [None, pa.py_buffer(ends), pa.py_buffer(b"".join(texts))])
