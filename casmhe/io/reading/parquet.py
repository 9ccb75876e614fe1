"""Read a Parquet file, whole or in blocks."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from casmhe.errors import InputError
from casmhe.io.reading.headers import as_labels
from casmhe.io.reading.size_limits import MAX_BYTES_IN_PARTS, MAX_ROWS, check_size
from casmhe.io.reading.table import Block, Table
from casmhe.io.tables import check_pyarrow


def read_whole(file: IO[bytes]) -> dict[str, NDArray[Any]]:
    with _reading_parquet():
        table = _parquet_file(file)
        check_size(table.metadata.num_rows, MAX_ROWS, "rows")
        check_size(8 * table.metadata.num_rows * table.metadata.num_columns)
        check_size(sum(table.metadata.row_group(i).total_byte_size for i in range(table.num_row_groups)))
        content = table.read()
        return {name: column.to_numpy() for name, column in zip(content.column_names, content.columns, strict=True)}


def read_in_blocks(file: IO[bytes], block_values: int) -> Table:
    with _reading_parquet():
        table = _parquet_file(file)
        keys = list(dict.fromkeys(table.schema_arrow.names))
        check_size(8 * table.metadata.num_rows * len(keys), MAX_BYTES_IN_PARTS)

    def blocks(wanted: list[int], size: int) -> Iterator[Block]:
        size, first = max(size, block_values // len(wanted)), 1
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
