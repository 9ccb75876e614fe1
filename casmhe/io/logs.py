"""Read a log: the one reader behind every command."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Literal

from casmhe.cell.log import Log
from casmhe.errors import CasmheWarning, InputError
from casmhe.io.files import PathLike
from casmhe.io.reading import catalogue, sources, table
from casmhe.io.reading.assembling import assemble
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.remarks import Remarks


def read_log(
    source: PathLike | Any,
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    current_sign: Literal["discharge-positive", "charge-positive"] | None = None,
    sheet: str | None = None,
) -> Log:
    """Read a cycler's file or a table as a `Log`, whose `notes` say how it was understood.

    A pack's cell voltages are kept as `cell1_v`, `cell2_v`, ... If it has no other, `voltage_v` is their sum.

    The keywords are for what cannot be told from the file. With None, their default, the reader works it out.

    Args:
        source: A file (text, gzip, Excel, Parquet or MATLAB), a DataFrame or a dict of columns.
        columns: The label of any of 'time', 'current', 'voltage', 'temperature' and 'state' (the column that marks
            charge and discharge), as in {'current': 'I1'}. Default None.
        units: Their units, as in {'current': 'mA'}: ns, us, ms, s, min, h or d; A, mA or uA; V or mV; C, F or K.
            Default None.
        current_sign: How the file counts: 'discharge-positive' or 'charge-positive'. Default None.
        sheet: Which of a file's tables: a sheet, a MATLAB struct, or another that `notes` lists. Default None, for the
            largest.
    """
    hints = Hints(columns or {}, units or {}, current_sign, sheet)
    if not isinstance(source, str | os.PathLike | Mapping) and not hasattr(source, "columns"):
        raise InputError(f"the log is a {type(source).__name__}; give a file, a DataFrame or a dict of columns")
    remarks = Remarks()
    if isinstance(source, str | os.PathLike):
        with opening(source), Path(source).open("rb") as file:
            log = read_file(file, Path(source).name, hints, remarks)
    else:
        log = _read_columns(source, hints, remarks)
    warn_of(log.name, remarks.doubts)
    return log


def read_file(raw: IO[bytes], name: str, hints: Hints, remarks: Remarks) -> Log:
    with naming(name), sources.opened(raw, remarks) as (kind, file):
        tables = catalogue.of_file(kind, file, hints, remarks)
        return assemble(catalogue.choose(tables, hints, remarks), hints, name, remarks)


def read_profile(source: Any, **hints: Any) -> Log:
    """A load for a simulation: any log, or just the columns time_s and current_a."""
    try:
        return source if isinstance(source, Log) else read_log(source, **hints)
    except InputError as error:
        try:
            with warnings.catch_warnings(action="ignore", category=CasmheWarning):
                stand_in = {"time": "time_s", "current": "current_a", "voltage": "current_a"}
                return read_log(
                    source, columns=stand_in, current_sign=hints.get("current_sign") or "discharge-positive"
                )
        except InputError:
            raise error from None


def as_log(log: Any) -> Log:
    if isinstance(log, Log) and not len(log):
        raise InputError(f"{log.name} has no rows; give a longer log")
    return log if isinstance(log, Log) else read_log(log)


def _read_columns(source: Any, hints: Hints, remarks: Remarks) -> Log:
    if hasattr(source, "reset_index") and (source.index.name or source.index.dtype.kind in "mM"):
        source = source.rename_axis(source.index.name or "timestamp").reset_index(allow_duplicates=True)
    with naming("log"):
        tables = catalogue.of_columns([table.from_columns("the table", source)], hints)
        return assemble(catalogue.choose(tables, hints, remarks), hints, "log", remarks)


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


@contextmanager
def opening(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}; check the path") from None


def warn_of(name: str, doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warnings.warn(f"{name}: {doubt}", CasmheWarning, stacklevel=3)
