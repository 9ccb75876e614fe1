"""A log in our units: seconds, amperes with discharge positive, volts, degrees Celsius."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, overload

import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Indices
from casmhe.screening.clock import RESTART_ROWS

if TYPE_CHECKING:
    from pandas import DataFrame

HIGHEST_CELL, LOWEST_CELL, BMS_SOC = "highest_cell_v", "lowest_cell_v", "bms_soc"


@dataclass(frozen=True, eq=False)
class Log:
    """Columns of one length: `log["voltage_v"]` is a column, and `log[:100]` a shorter log. `read_log` makes these.

    Args:
        columns: Arrays of `time_s` (seconds), `current_a` (amperes, positive on discharge) and `voltage_v` (volts); and
            optionally `temperature_c` and `ambient_c` (degrees Celsius), `ah` (the tester's net discharge), a pack's
            `cell1_v`, `cell2_v` and so on, or its `highest_cell_v` and `lowest_cell_v` (volts), `bms_soc` (a
            fraction, which no estimate uses), and `true_*`. NaN marks a missing value.
        name: For messages and titles. Default 'log'.
        notes: How it was read. Default ().
        origin_s: Seconds from 1970 to time 0, if the file had dates. Default None.
    """

    columns: dict[str, Array] = field(repr=False)
    name: str = "log"
    notes: tuple[str, ...] = ()
    origin_s: float | None = None

    def __len__(self) -> int:
        return len(self.columns["time_s"])

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    @overload
    def __getitem__(self, key: str) -> Array: ...
    @overload
    def __getitem__(self, key: slice) -> "Log": ...
    def __getitem__(self, key: str | slice) -> "Array | Log":
        if isinstance(key, str):
            return self.columns[key]
        return replace(self, columns={name: column[key] for name, column in self.columns.items()})

    def to_frame(self) -> "DataFrame":
        """Return the columns as a pandas DataFrame."""
        return data_frame(self.columns)


def joined(parts: Sequence[Log]) -> Log:
    """Join logs on one clock. A column that some lack is missing there."""
    names = dict.fromkeys(name for part in parts for name in part.columns)
    return replace(parts[0], columns={n: np.concatenate([column_or_nan(part, n) for part in parts]) for n in names})


def in_parts_of(rows: int, parts: Iterable[Log]) -> Iterator[Log]:
    """Yield the same rows in parts of this length, but for the last."""
    waiting: list[Log] = []
    for part in parts:
        waiting.append(part)
        if sum(map(len, waiting)) >= rows:
            whole = joined(waiting)
            end = len(whole) - len(whole) % rows
            yield from (whole[first : first + rows] for first in range(0, end, rows))
            waiting = [whole[end:]]
    if any(map(len, waiting)):
        yield joined(waiting)


def column_or_nan(log: Log, name: str) -> Array:
    return log[name] if name in log else np.full(len(log), np.nan)


def data_frame(data: object, **labels: object) -> "DataFrame":
    import pandas as pd  # only now, since it is slow to import

    return pd.DataFrame(data, **labels)


def clock_restarts(time_s: Array) -> Indices:
    """Find the rows at which the clock goes back and runs on from there, unlike a single row stamped in the past."""
    rising = (time_s < np.maximum.accumulate(time_s)) & (np.diff(time_s, prepend=np.inf) > 0)
    count = RESTART_ROWS - 1
    return np.flatnonzero(np.convolve(rising, np.ones(count))[: len(time_s)] == count) - count


def steps_s(log: Log) -> Array:
    """Return the time from the previous row to each row. None passes for a row that is stamped in the past."""
    if (restarts := clock_restarts(log["time_s"])).size:
        raise InputError(f"{log.name}: the clock restarts at data row {restarts[0] + 1}; split the log there")
    clock = np.maximum.accumulate(log["time_s"])
    return np.diff(clock, prepend=clock[0])
