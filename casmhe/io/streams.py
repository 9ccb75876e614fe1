"""Read a log from a pipe, a row at a time."""

import sys
from collections.abc import Callable, Iterator, Sequence
from itertools import tee
from typing import IO

import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading import cell_voltages, makers, names, probes, sign, table, text, timing
from casmhe.io.reading.assembling import take_series, warn_of_time
from casmhe.io.reading.counting import USUAL_V, Series
from casmhe.io.reading.families import Clarity
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.parser import Parser
from casmhe.io.reading.remarks import Remarks
from casmhe.io.reading.sections import Search, Section, lines_of
from casmhe.io.reading.stamps import Stamps
from casmhe.io.reading.surveying import Survey
from casmhe.io.reading.table import Block, Table

JUDGED_ROWS = 200  # after these, the reading of the time and the sign of the current are held against the data


def stream_rows(
    pipe: IO[bytes], hints: Hints, from_date: Callable[[float], float]
) -> Iterator[tuple[float, float, float, float, Array | None]]:
    """Time, current, voltage, temperature and the cells' voltages (or None) of each line as it arrives.

    Nothing is inferred from later rows, so the first one settles how many cells there are.
    """
    remarks = Remarks(at_once=True)
    piped = _table(pipe, hints, remarks)
    parser = Parser(piped, hints, remarks)
    survey = Survey(piped, hints, parser)
    factor, _ = sign.declared(hints.current_sign, parser.maker)
    if not factor:
        raise InputError(f"the sign of the current cannot be told from a pipe; give {sign.FLAG}")
    stamps: Stamps | None = None
    series: Series | None = None
    early: list[tuple[Block, dict[str, Array]]] = []
    live = {name for name, column in parser.probes.items() if probes.is_clean(column, parser.maker)}
    for cells in piped.blocks(survey.wanted(), 1):
        if not stamps or not stamps.kind:
            stamps = survey.clocks(*cells)[0]
        row = parser.parse(*cells, stamps)
        if not len(row["line"]):
            continue
        if not early:
            series = _first_series(parser, row, hints, remarks)
            if not series and parser.counts_on_cells:
                parser = Parser(piped, hints, remarks, with_cells=False)
                survey, row = Survey(piped, hints, parser), parser.parse(*cells, stamps)
        cells_v = _cells_of(series, parser, row, remarks) if series else None
        (first, second, _), current_a = row["time"][0].tolist(), float(row["current"][0])
        if first != second:
            raise InputError(f"line {row['line'][0]}: in a pipe, write dates as YYYY-MM-DD")
        live |= {name for name, c in parser.probes.items() if name not in live and probes.is_reading(row[name], c.unit)}
        probe = min(live, default=None)
        for name in parser.flaws.keys() & {*parser.columns, probe}:
            remarks.warn(parser.flaws[name])
        if len(early) < JUDGED_ROWS:
            early.append((cells, row))
            if len(early) == JUDGED_ROWS:
                _judge(early, stamps, survey, parser.maker, hints, remarks)
        discharging = parser.maker is not makers.CLEAN and "state" in row and row["state"][0] > 0
        yield (
            from_date(first) if stamps.is_dated else first,
            abs(current_a) if discharging else factor * current_a,
            float(row["voltage"][0]),
            float(row[probe][0]) if probe else np.nan,
            cells_v,
        )
    if stamps and 0 < len(early) < JUDGED_ROWS:
        _judge(early, stamps, survey, parser.maker, hints, remarks)


def _first_series(parser: Parser, row: dict[str, Array], hints: Hints, remarks: Remarks) -> Series | None:
    """From here on, the parser reads only this family."""
    series = take_series(parser, dict(row), hints, is_first_row=True)
    may_be_pack = not series and not row["voltage"][0] <= USUAL_V[1]
    for name, meter in parser.meters.items():
        if may_be_pack and meter.family.clarity < Clarity.VAGUE and not (row[name] > 0).any():
            remarks.warn(f"the first row has no reading in {meter.family}, so the cells are not counted, and not read")
    parser.meters = {name: meter for name, meter in parser.meters.items() if series and meter is series.meter}
    return series


def _cells_of(series: Series, parser: Parser, row: dict[str, Array], remarks: Remarks) -> Array | None:
    """Their sum becomes the row's voltage, if no column has that."""
    (name,) = parser.meters
    slots_v = cell_voltages.readings(series.meter.scaled(row.pop(name)))
    cells_v = slots_v[:, series.slots]
    if series.unused and np.isfinite(slots_v[0, list(series.unused)]).any():
        label = next(label for slot, label in series.unused.items() if np.isfinite(slots_v[0, slot]))
        remarks.warn(f"column {label!r} has readings, but is left out, since it looked unused in the first row")
    if "voltage" not in parser.columns:
        row["voltage"] = cell_voltages.total(cells_v)
    return cells_v[0] if len(series.slots) > 1 else None


def _table(pipe: IO[bytes], hints: Hints, remarks: Remarks) -> Table:
    """The first table, from its first row on. It can be read once."""
    ahead, lines = tee(text.lines(pipe))
    search = Search(hints.columns).through(ahead, only_first=True)
    header = search.sections[0].header
    if not names.has_all(names.find_columns(header.labels, hints.columns), hints.columns):
        raise InputError("one reading a line cannot be read from a pipe; give it as a file")
    below = lines_of(Section(header, [[header.number + 1, sys.maxsize]]), lines)
    return table.from_rows(
        "pipe", 0, header, search.preamble, lambda last: table.text_rows(below, header, last, remarks)
    )


def _judge(
    early: Sequence[tuple[Block, dict[str, Array]]],
    stamps: Stamps,
    survey: Survey,
    maker: makers.Format,
    hints: Hints,
    remarks: Remarks,
) -> None:
    """Warn where a file with these rows would have been read otherwise. The rows answered cannot be taken back."""
    blocks, rows = zip(*early, strict=True)
    block = {name: np.concatenate([row[name] for row in rows]) for name in rows[-1]}
    block["time"] = block["time"][:, 0]
    cells = {index: [found[index][0] for _, found in blocks] for index in blocks[0][1]}
    try:
        best = survey.clocks(block["line"].tolist(), cells)[0]
    except InputError as error:  # a clock that stands still may yet start
        remarks.warn(str(error))
        return
    if (best.column, best.unit_s, best.day_0) != (stamps.column, stamps.unit_s, stamps.day_0):
        said = f"the time is read from {stamps.describe()}, but the rows speak for {best.describe()}"
        remarks.warn(f"{said}; give --time-column and {timing.FLAG}")
    else:
        warn_of_time(best, block, remarks)
    sign.settle(block, hints.current_sign, maker, remarks, may_overrule=False)
