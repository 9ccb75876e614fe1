"""Read a log, whole or a part at a time: the one reader behind every command."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from casmhe.cell.measured_log import Log
from casmhe.errors import CasmheWarning, InputError
from casmhe.io.files import PathLike, read_errors
from casmhe.io.read_options import as_hints
from casmhe.io.reading import cell_voltages, file_formats, table, table_choice, vendors
from casmhe.io.reading.conversion import Conversion, best_scan, settle_conversion, table_to_log
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.scanning import Scan, scan_in_parts
from casmhe.io.reading.sign import Directions
from casmhe.io.reading.size_limits import check_size
from casmhe.io.reading.table import NeedsAllRows, Table

SHORT_VALUES = 300_000  # a table with no more is read whole


def read_log(
    source: PathLike | Any,
    *,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    current_sign: Literal["discharge-positive", "charge-positive"] | None = None,
    sheet: str | None = None,
    dbc: PathLike | None = None,
    time_format: str | None = None,
    read_options: PathLike | None = None,
) -> Log:
    """Read a cycler's file or a table as a `Log`, whose `notes` say how it was understood.

    A pack's cell voltages are kept as `cell1_v`, `cell2_v`, ... If it has no other, `voltage_v` is their sum.

    The keywords are for what cannot be told from the file. With None, their default, the reader works it out.

    Args:
        source: A file (text, JSON Lines, gzip, zip, Excel, Parquet, MATLAB or a maker's binary log), a DataFrame or a
            dict of columns.
        columns: The label, or else the number from 1, of any of 'time', 'current', 'voltage', 'temperature', 'ambient'
            and 'state' (the column that marks charge and discharge), as in {'current': 'I1', 'voltage': 3}. With a
            column for each direction, give 'discharge_current' and 'charge_current'. Default None.
        units: Their units, as in {'current': 'mA'}: ns, us, ms, s, min, h or d; A, dA, cA, mA or uA; V, dV, cV, mV or
            uV; C, F or K. Default None.
        current_sign: How the file counts: 'discharge-positive' or 'charge-positive'. Default None.
        sheet: Which of a file's tables: a sheet, a MATLAB struct, or another that `notes` lists. Default None, for the
            largest.
        dbc: The DBC file that describes the CAN frames of an MDF file. Default None.
        time_format: How the time is written, in the codes of `strptime`, as in '%d.%m.%Y %H:%M'. Default None.
        read_options: A file from `casmhe convert --save-read-options`, which the other keywords override. Default None.
    """
    given = {"columns": columns, "units": units, "current_sign": current_sign, "sheet": sheet, "dbc": dbc}
    hints = as_hints(given | {"time_format": time_format, "read_options": read_options})
    log, _, remarks = _read(source, hints)
    remarks.emit(log.name)
    return log


def read_with_options(path: PathLike, hints: Hints) -> tuple[Log, Hints]:
    """Read a log. Also return the options that read others of its layout alike: those given, and those understood."""
    log, understood, remarks = _read(path, hints)
    remarks.emit(log.name)
    return log, understood


def read_file(raw: IO[bytes], name: str, hints: Hints, remarks: Remarks) -> Log:
    return _read_file(raw, name, hints, remarks)[0]


def _read(source: Any, hints: Hints) -> tuple[Log, Hints, Remarks]:
    remarks = Remarks()
    if isinstance(source, str | os.PathLike):
        with read_errors(source), Path(source).open("rb") as file:
            return *_read_file(file, Path(source).name, hints, remarks), remarks
    if not isinstance(source, Mapping) and not hasattr(source, "columns"):
        raise InputError(f"the log is a {type(source).__name__}; give a file, a DataFrame or a dict of columns")
    return *_read_columns(source, hints, remarks), remarks


def _read_file(raw: IO[bytes], name: str, hints: Hints, remarks: Remarks) -> tuple[Log, Hints]:
    with naming(name), file_formats.opened(raw, remarks) as (kind, file):
        tables = table_choice.of_file(kind, file, hints, remarks)
        return table_to_log(table_choice.choose(tables, hints, remarks), hints, name, remarks)


def read_profile(source: Any, **hints: Any) -> Log:
    """Read a load for a simulation: any log, or just the columns time_s and current_a."""
    try:
        return source if isinstance(source, Log) else read_log(source, **hints)
    except InputError as error:
        try:
            with warnings.catch_warnings(action="ignore", category=CasmheWarning):
                stand_in = {"time": "time_s", "current": "current_a", "voltage": "current_a"}
                sign: Any = hints.get("current_sign") or "discharge-positive"
                return read_log(source, columns=stand_in, current_sign=sign)
        except InputError:
            raise error from None


def as_log(log: Any) -> Log:
    if isinstance(log, Log) and not len(log):
        raise InputError(f"{log.name} has no rows; give a longer log")
    return log if isinstance(log, Log) else read_log(log)


def _read_columns(source: Any, hints: Hints, remarks: Remarks) -> tuple[Log, Hints]:
    if hasattr(source, "reset_index") and (source.index.name or source.index.dtype.kind in "mM"):
        source = source.rename_axis(source.index.name or "timestamp").reset_index(allow_duplicates=True)
    with naming("log"):
        tables = table_choice.of_columns([table.from_columns("the table", source)], hints)
        return table_to_log(table_choice.choose(tables, hints, remarks), hints, "log", remarks)


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


class LongLog:
    """A file that has been judged as a whole, and whose rows are yet to be read.

    A clean log leaves little to judge, so samples of it will do, and what its other rows are warned of comes last.
    Any other file takes a pass of its own.
    """

    def __init__(self, table: Table, hints: Hints, name: str, remarks: Remarks) -> None:
        self.name, self.rows = name, table.rows  # with any that have no time, and will be left out
        self._table, self._hints, self._remarks = table, hints, remarks
        sampled = _judge_by_samples(table, hints, name, remarks)
        self._is_sampled = bool(sampled)
        if sampled:
            self._scan, self._conversion = sampled
        else:
            self._scan = best_scan(table, hints, scan_in_parts)
            self._conversion = settle_conversion(self._scan, name, remarks)
        # The sign may remember the row before, and only a row's true place is worth a warning.
        sign = self._conversion.sign
        quiet = replace(
            self._conversion, sign=replace(sign, remarks=Remarks()) if isinstance(sign, Directions) else sign
        )
        self.excerpt: Log = quiet.log(self._scan.block)  # rows from all over it, and its notes

    def parts(self) -> Iterator[Log]:
        """Yield the rows a part at a time. This can be done only once."""
        scan = Scan(self._scan.parser.fresh_copy(Remarks()), self._scan.stamps, self._scan.date_format)
        with read_errors(self.name), naming(self.name):
            yield from map(self._conversion.log, scan.parts())
            if self._is_sampled:
                settle_conversion(scan, self.name, self._remarks)
        self._remarks.emit(self.name)

    def whole(self) -> Log:
        with read_errors(self.name), naming(self.name):
            check_size(8 * self.rows * len(self.excerpt.columns))
            log, _ = table_to_log(self._table, self._hints, self.name, self._remarks)
        self._remarks.emit(self.name)
        return replace(log, notes=self.excerpt.notes)


@contextmanager
def open_log(path: str, hints: Hints, *, is_growing: bool = False) -> Iterator[Log | LongLog | None]:
    """Yield a short log whole, or a `LongLog`; or None for a device or a long log that needs `read_log`."""
    if not Path(path).is_file():
        yield None
        return
    name, remarks = Path(path).name, Remarks(is_growing=is_growing)
    log: Log | LongLog | None = None
    with ExitStack() as stack:
        with read_errors(path), naming(name), suppress(NeedsAllRows):
            raw = stack.enter_context(Path(path).open("rb"))
            kind, file = stack.enter_context(file_formats.opened(raw, remarks, in_parts=True))
            table = table_choice.choose(table_choice.of_file(kind, file, hints, remarks, in_parts=True), hints, remarks)
            is_short = table.rows * len(table.header) <= SHORT_VALUES
            log = table_to_log(table, hints, name, remarks)[0] if is_short else LongLog(table, hints, name, remarks)
        if log is not None:
            remarks.emit(name)
        yield log


def _judge_by_samples(table: Table, hints: Hints, name: str, remarks: Remarks) -> tuple[Scan, Conversion] | None:
    """Settle the conversion from samples, if other rows cannot change it. A whole pass reports any error."""
    if not table.samples or vendors.recognise(table.preamble, table.header) is not vendors.CLEAN:
        return None
    with suppress(InputError):
        scan = best_scan(table, hints, lambda parser, stamps: Scan(parser, stamps).run(only_samples=True))
        if _is_settled(scan):
            return scan, settle_conversion(scan, name, Remarks(list(remarks.notes)))
    return None


def _is_settled(scan: Scan) -> bool:
    """Tell whether the time is a plain rising number, a current flows, and no column may yet come to life."""
    block, readers = scan.block, scan.parser.readers
    if scan.stamps.kind != "number" or scan.stamps.is_dated or np.median(np.diff(block["time"], prepend=np.inf)) <= 0:
        return False
    columns = [block[name] for name in (*scan.parser.columns, *scan.parser.probes)]
    columns += [cell_voltages.readings(reader.in_volts(block[name])) for name, reader in readers.items()]
    has_readings = all(np.isfinite(column).any(axis=0).all() for column in columns)
    return has_readings and bool(np.any(np.abs(block["current"]) > 0))
