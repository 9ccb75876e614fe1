"""Read a log: the one reader behind every command."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from casmhe.battery.log import Log, clock_restarts
from casmhe.errors import CasmheWarning, InputError, check_choice
from casmhe.graph.expressions import Array
from casmhe.io.files import PathLike
from casmhe.io.reading import names, sign, sources, table
from casmhe.io.reading.parser import Parser

BLOCK_ROWS = 20_000
DAY_S = 86_400
MIDNIGHT_SLACK_S = 3600  # a time of day that jumps by a day less this has crossed midnight


@dataclass(frozen=True)
class Hints:
    """What the user says of a file."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    current_sign: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for quantity in (*self.columns, *self.units):
            check_choice("a key of columns or units", quantity, list(names.NAMES))
        object.__setattr__(self, "units", {q: names.check_unit(q, unit) for q, unit in self.units.items()})
        if self.current_sign is not None:
            check_choice("current_sign", self.current_sign, list(sign.SIGNS))


def read_log(
    source: PathLike | Any,
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    current_sign: Literal["discharge-positive", "charge-positive"] | None = None,
    sheet: str | None = None,
) -> Log:
    """Read a cycler's file or a table as a `Log`, whose `notes` say how it was understood.

    The keywords are for what cannot be told from the file. With None, their default, the reader works it out.

    Args:
        source: A file (text, gzip, Excel, Parquet or MATLAB), a DataFrame or a dict of columns.
        columns: The label of any of 'time', 'current', 'voltage', 'temperature' and 'state' (the column that marks
            charge and discharge), as in {'current': 'I1'}. Default None.
        units: Their units, as in {'current': 'mA'}: us, ms, s, min, h or d; A, mA or uA; V or mV; C, F or K. Default
            None.
        current_sign: How the file counts: 'discharge-positive' or 'charge-positive'. Default None.
        sheet: The name of a workbook's sheet. Default None, for the largest table.
    """
    hints = Hints(columns or {}, units or {}, current_sign, sheet)
    if not isinstance(source, str | os.PathLike | Mapping) and not hasattr(source, "columns"):
        raise InputError(f"the log is a {type(source).__name__}; give a file, a DataFrame or a dict of columns")
    name = Path(source).name if isinstance(source, str | os.PathLike) else "log"
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CasmheWarning)
            log = _read(source, hints, name)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror or error}; check the path") from None
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warnings.warn(f"{name}: {message}", CasmheWarning, stacklevel=2)
    return log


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


def _read(source: Any, hints: Hints, name: str) -> Log:
    parser, block, notes = _parse(source, hints)
    restarts = clock_restarts(block["time"])
    if restarts.size and "time" not in hints.columns:
        # A column that is just called "time" may be the step time, with the real one among the dates.
        for other in names.candidates(parser.header, "time")[1:3]:
            try:
                retry = _parse(source, Hints({**hints.columns, "time": other.label}, hints.units, sheet=hints.sheet))
            except InputError:
                continue
            if retry[0].time_is != "number" and np.ptp(retry[1]["time"]) and not clock_restarts(retry[1]["time"]).size:
                (parser, block, notes), restarts = retry, restarts[:0]
                break
    if restarts.size:
        message = f"the clock restarts at line {block['line'][restarts[0]]}; estimate joins the parts, fit refuses them"
        warnings.warn(message, CasmheWarning, stacklevel=2)

    _tell_units_by_size(block, parser.units)
    factor, reason = sign.settle(block, hints.current_sign, parser.maker)
    block["current"] = block["current"] * factor + 0.0
    if "ah" in block and (not isinstance(factor, int) or not _is_net_counter(block, factor, parser.maker)):
        del block["ah"]
    elif "ah" in block:
        start_ah = block["ah"][0] if parser.maker in names.MAKERS else 0  # a tester counts across its files
        block["ah"] = factor * (block["ah"] - start_ah) + 0.0
    readings = block.get("temperature", np.zeros(0))
    if not np.isfinite(readings).any() or (parser.maker in names.MAKERS and not readings.any()):
        block.pop("temperature", None)  # no probe was connected

    notes.insert(0, f"format: {'clean log' if parser.maker == 'casmhe' else parser.maker or 'no known maker'}")
    notes += [f"{clean}: {parser.describe(quantity)}" for quantity, clean in names.CLEAN.items() if quantity in block]
    origin_s = float(block["time"][0]) if parser.time_is == "date" else None
    if origin_s is not None:
        block["time"] = np.round(block["time"] - origin_s, 6)
    clean = {clean: block[quantity] for quantity, clean in names.CLEAN.items() if quantity in block}
    truth = {label: column for label, column in block.items() if label.startswith("true_")}
    return Log(clean | truth, name, (*notes, f"sign: {reason}"), origin_s)


def _parse(source: Any, hints: Hints) -> tuple[Parser, dict[str, Array], list[str]]:
    notes: list[str] = []

    def gather(found: table.Table) -> tuple[Parser, dict[str, Array], list[str]]:
        parser = Parser(found, hints.columns, hints.units)
        blocks = list(parser.blocks(BLOCK_ROWS))
        if not blocks:
            raise InputError("it has no rows with a readable time; check the file, or give --time-column")
        block = {name: np.concatenate([part.pop(name) for part in blocks]) for name in list(blocks[0])}
        for quantity in ("current", "voltage"):
            if len(block["line"]) >= 20 and np.isnan(block[quantity]).all():
                raise InputError(f"column {parser.columns[quantity].label!r} has no numbers; give --{quantity}-column")
        block["time"] = _one_clock(block["time"], parser.time_is, notes)
        if len(block["time"]) > 5 and np.mean(np.diff(block["time"]) < 0) > 0.9:
            warnings.warn(
                "its rows run from the newest to the oldest; reading them in reverse", CasmheWarning, stacklevel=2
            )
            block = {name: column[::-1].copy() for name, column in block.items()}
        return parser, block, notes

    if not isinstance(source, str | os.PathLike):
        if hasattr(source, "reset_index") and (source.index.name or source.index.dtype.kind in "mM"):
            source = source.rename_axis(source.index.name or "timestamp").reset_index(allow_duplicates=True)
        return gather(table.from_columns([source], hints.columns))
    with sources.opened(Path(source)) as (kind, file):
        if kind == "text":
            return gather(table.from_text(sources.lines(file), hints.columns))
        if kind != "workbook":
            tables = [sources.parquet(file)] if kind == "parquet" else sources.matlab(file)
            return gather(table.from_columns(tables, hints.columns))
        sheets = sources.sheets(file)
    if hints.sheet is not None:
        check_choice("the sheet", hints.sheet, list(sheets))
        sheets = {hints.sheet: sheets[hints.sheet]}
    found, used = table.from_sheets(sheets, hints.columns)
    notes.append(f"sheet: {', '.join(used)}")
    return gather(found)


def _tell_units_by_size(block: dict[str, Array], units: dict[str, str | None]) -> None:
    """For columns that state no unit, where the values leave no doubt."""
    size = {q: np.median(known) for q in units if not units[q] and (known := block[q][np.isfinite(block[q])]).size}
    if size.get("voltage", 0) > 1000:
        block["voltage"], units["voltage"] = block["voltage"] / 1000, "mv"
    if 1e12 < size.get("time", 0) < 1e13:  # since 1970
        block["time"], units["time"] = block["time"] / 1000, "ms"
    if size.get("temperature", 0) > 200:
        block["temperature"], units["temperature"] = block["temperature"] - 273.15, "k"
    elif size.get("temperature", 0) > 62:
        message = (
            f"the temperature is about {size['temperature']:.0f}, taken as C; if it is F, give --temperature-unit F"
        )
        warnings.warn(message, CasmheWarning, stacklevel=2)


def _one_clock(readings: Array, kind: str, notes: list[str]) -> Array:
    """Of the two readings of the dates, the one that jumps least. A time of day goes on past midnight."""
    jumps = np.nan_to_num(np.abs(np.diff(readings, axis=0)).sum(axis=0) + 0 * readings[0], nan=np.inf)
    if np.isinf(jumps).all():
        raise InputError("its dates have neither the day nor the month first throughout; write them as YYYY-MM-DD")
    if jumps[0] != jumps[1]:
        notes.append("dates: day first" if jumps[0] < jumps[1] else "dates: month first")
    time_s = readings[:, jumps.argmin()].copy()
    if kind == "clock" and time_s.max() < DAY_S:
        steps = np.diff(time_s, prepend=time_s[0])
        past_midnight, back_before_it = steps < MIDNIGHT_SLACK_S - DAY_S, steps > DAY_S - MIDNIGHT_SLACK_S
        time_s += DAY_S * (np.cumsum(past_midnight) - np.cumsum(back_before_it))
    return time_s


def _is_net_counter(block: dict[str, Array], factor: int, maker: str | None) -> bool:
    """Whether a tester's counter follows the current, without being reset at each step."""
    if maker == "casmhe":
        return bool(np.isfinite(block["ah"]).any())
    dt_s, counted = np.diff(block["time"]).clip(0), factor * np.diff(block["ah"])
    drawn = np.nan_to_num(block["current"][1:]) * dt_s / 3600
    misses = np.abs(counted - drawn)[dt_s < 600]
    return bool(misses.sum() <= 0.2 * np.abs(drawn).sum() and misses.max(initial=0) <= 0.05 * np.ptp(block["ah"]))
