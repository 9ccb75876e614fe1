"""List the tables of a file, one for each sheet, header or battery, and choose the one to read."""

import io
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, groupby, islice
from typing import IO, Any

import numpy as np

from casmhe.errors import InputError
from casmhe.io.reading import (
    aliases,
    file_formats,
    json_lines,
    labels,
    sensor_histories,
    table,
    time_column,
    values,
    vendors,
    workbooks,
)
from casmhe.io.reading.headers import NoHeader
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks, listed
from casmhe.io.reading.parser import Parser
from casmhe.io.reading.size_limits import check_size
from casmhe.io.reading.splitting import text_blocks
from casmhe.io.reading.table import BLOCK_ROWS, Block, Table
from casmhe.io.reading.table_detection import Section, TableSearch, chunks_of, lines_of
from casmhe.io.reading.text_lines import READ_BYTES, TextChunk, text_chunks
from casmhe.io.reading.time_column import TimeSurvey

_WHICH_BATTERY = re.compile(r"inst(ance)?|cell|(cell|battery|pack)(id|no|name|serial)|serial(no|number)")
_WHICH_CHANNEL = re.compile(r"(channel|device)(id|no|name|index)?|ch")  # one battery may move to another
LEAST_ROWS = 5  # for each battery, on average; a column with more values than that holds readings
RIVAL_SHARE = 0.25  # of the rows read: a table left out that has more gets a warning
MOST_SETTINGS = 50  # lines that could pass for rows
MOST_JUDGED, JUDGED_ROWS = 10, 200  # of several tables, the largest must show that they keep time
SAMPLES, SAMPLE_LINES = 64, 100


def by_battery(table: Table, is_alone: bool) -> list[Table]:
    """Split a table by the values of a column that names the battery, if it has one."""
    if vendors.recognise("", table.header) is vendors.CLEAN:
        return [table]
    for index, label in enumerate(table.header):
        is_channel = _WHICH_CHANNEL.fullmatch(labels.squeeze(label)) and not aliases.history_in(table.header, {})
        if not is_channel and not _WHICH_BATTERY.fullmatch(labels.squeeze(label)):
            continue
        counts, turns = Counter[str](), 0
        column = (cell for _, cells in table.blocks([index], BLOCK_ROWS) for cell in cells[index])
        for name, run in groupby(map(_name, column)):
            counts[name], turns = counts[name] + sum(1 for _ in run), turns + 1
        if is_channel and turns <= 2 * len(counts):
            continue
        # Units, a footer and gaps in the column are no batteries, and neither are voltages.
        found = [name for name, rows in counts.items() if rows > 1 and not values.is_missing(name)]
        if 1 < len(found) <= counts.total() / LEAST_ROWS and not any(re.fullmatch(r"\d+[.,]\d+", n) for n in found):
            prefix = label if is_alone else f"{table.name}, {label}"
            return [
                replace(table, name=f"{prefix} {name}", rows=counts[name], blocks=partial(_only, table, index, name))
                for name in found
            ]
    return [table]


def _name(cell: object) -> str:
    return str(cell).strip().removesuffix(".0")


def _only(table: Table, index: int, name: str, wanted: list[int], size: int) -> Iterator[Block]:
    for lines, cells in table.blocks(sorted({*wanted, index}), size):
        if rows := [row for row, cell in enumerate(cells[index]) if _name(cell) == name]:
            kept = {i: c[rows] if isinstance(c, np.ndarray) else [c[row] for row in rows] for i, c in cells.items()}
            yield [lines[row] for row in rows], kept


@dataclass
class TableList:
    tables: list[Table] = field(default_factory=list)  # those that are logs
    others: dict[str, int] = field(default_factory=dict)  # the rows of those that are not
    kind: str = "table"


def of_file(kind: str, file: IO[bytes], hints: Hints, remarks: Remarks, *, in_parts: bool = False) -> TableList:
    """List a file's tables. With `in_parts`, the limits of a whole file apply only if it has to be held whole."""
    file_formats.warn_of_dbc(kind, hints, remarks)
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    if in_parts and kind == "parquet" and _is_wide(found := file_formats.parquet_table(file), hints):
        return TableList([found])
    if kind == "text":
        contents = _of_text(file, size, hints.columns, remarks)
        if not any(_is_wide(found, hints) for found in contents.tables):
            check_size(size)
        return contents
    check_size(size)
    if kind == "workbook":
        return _of_workbook(workbooks.sheets(file), hints)
    return of_columns(file_formats.tables(kind, file, hints, remarks), hints)


def of_columns(tables: Sequence[Table], hints: Hints) -> TableList:
    if logs := [found for found in tables if _is_wide(found, hints) or aliases.history_in(found.header, hints.columns)]:
        return TableList(logs)
    raise _likeliest([NoHeader(found.header, hints.columns) for found in tables], hints)


def choose(contents: TableList, hints: Hints, remarks: Remarks) -> Table:
    """Choose the table that the user names; or else the largest, or the first of those with its header."""
    tables = [part for whole in contents.tables for part in by_battery(whole, len(contents.tables) == 1)]
    if hints.sheet is not None and (len(tables) > 1 or contents.kind == "sheet"):
        chosen = _named(hints.sheet, tables)
    else:
        ranked = sorted(tables, key=lambda found: (_has_only_cells(found, hints), -found.rows))
        untimed = [found for found in ranked[:MOST_JUDGED] if len(tables) > 1 and not _keeps_time(found, hints)]
        if len(untimed) < len(tables):  # settings, whose labels and numbers can pass for a log's
            contents = replace(contents, others=contents.others | {found.name: found.rows for found in untimed})
            ranked, tables = ([found for found in each if found not in untimed] for each in (ranked, tables))
        chosen = next(found for found in tables if found.header == ranked[0].header)
    if hints.sheet is not None and len(tables) == 1 and contents.kind != "sheet" and hints.sheet not in chosen.name:
        remarks.warn("it has one table only, so --sheet is not used")
    _list_others(replace(contents, tables=tables), chosen, hints, remarks)
    layout = None if _is_wide(chosen, hints) else aliases.history_in(chosen.header, hints.columns)
    return sensor_histories.pivot(chosen, layout, hints, remarks) if layout else chosen


def _is_wide(found: Table, hints: Hints) -> bool:
    return aliases.has_all(aliases.find_columns(found.header, hints.columns), hints.columns)


def _keeps_time(found: Table, hints: Hints) -> bool:
    """Tell whether a table's first rows have a time that runs one way, but for a restart now and then."""
    if not _is_wide(found, hints):
        return True
    try:
        parser = Parser(found, hints, Remarks())
        survey = TimeSurvey(parser)
        if not (rows := found.first_rows(survey.wanted(), JUDGED_ROWS)):
            return False
        stamps = survey.clocks(*rows)[0]
        steps = time_column.sampled(stamps, stamps.read(*rows, parser.decimal_mark(rows[1]))[0]).steps
    except InputError:  # reading it will say what is wrong
        return found.rows > MOST_SETTINGS
    return bool(np.sum(steps > 0) > 3 * np.sum(steps < 0))


def _has_only_cells(found: Table, hints: Hints) -> bool:
    voltages = aliases.find_columns(found.header, hints.columns).get("voltage")
    return bool(voltages and voltages[0].rank == aliases.OF_CELLS)


def _likeliest(errors: Sequence[NoHeader], hints: Hints) -> NoHeader:
    return max(errors, key=lambda error: error.likelihood, default=NoHeader([], hints.columns))


def _named(name: str, tables: Sequence[Table]) -> Table:
    """Find a table by its whole name, or by a part that no other has."""
    whole = [found for found in tables if found.name == name]
    partly = [found for found in tables if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", found.name, re.IGNORECASE)]
    if not whole and len(partly) != 1:
        raise InputError(f"the sheet is {name!r}; use one of {listed([found.name for found in tables])}")
    return (whole or partly)[0]


def _list_others(contents: TableList, chosen: Table, hints: Hints, remarks: Remarks) -> None:
    logs = [found for found in contents.tables if found is not chosen]
    if logs or contents.kind == "sheet":
        remarks.notes.append(f"{contents.kind}: {chosen.name}")
    if logs:
        sized = [f"{found.name!r} ({found.rows} rows)" for found in logs]
        remarks.notes.append(f"other tables: {listed(sized)}; choose with --sheet")
    if contents.others:
        sized = [f"{name!r} ({rows} rows)" for name, rows in contents.others.items()]
        remarks.notes.append(f"other tables, which are no logs: {listed(sized)}")
    least_rows = RIVAL_SHARE * chosen.rows if contents.kind == "sheet" else 0  # a short sheet holds statistics
    rivals = [repr(found.name) for found in logs if found.header == chosen.header or found.rows >= least_rows]
    if rivals and hints.sheet is None:
        remarks.warn(f"reading {contents.kind} {chosen.name!r}, not {listed(rivals)}; choose with --sheet")


def _sections(search: TableSearch) -> list[Section]:
    """Drop the settings above a table, which can look like a header with some rows among lines that do not agree."""
    real = [section for section in search.sections if section.rows > min(section.strays + 1, MOST_SETTINGS)]
    return real or search.sections[-1:]


def _of_text(file: IO[bytes], size: int, named: Mapping[str, str], remarks: Remarks) -> TableList:
    starts: list[TextChunk] = []  # of chunks from all over the file
    if keys := json_lines.labels_of(text_chunks(file)):
        remarks.notes.append("layout: JSON Lines")

    def from_start() -> Iterator[TextChunk]:
        file.seek(0)
        return json_lines.as_table(text_chunks(file), keys, remarks) if keys else text_chunks(file)

    def noting_starts() -> Iterator[TextChunk]:
        for count, chunk in enumerate(from_start()):
            if count % (1 + size // (SAMPLES * READ_BYTES)) == 0:
                starts.append(chunk.between(0, chunk.numbers[0] + SAMPLE_LINES))
            yield chunk

    def blocks(section: Section, wanted: list[int], rows: int) -> Iterator[Block]:
        yield from text_blocks(chunks_of(section, from_start()), section.header, remarks, wanted, rows)
        if file.seek(0, io.SEEK_END) < size:
            raise InputError("it was cut short while it was being read; give a copy that nothing writes to")

    def samples(section: Section, wanted: list[int]) -> Iterator[Block]:
        return text_blocks(chunks_of(section, starts), section.header, Remarks(), wanted, table.BLOCK_ROWS)

    search, tables = TableSearch(named).through(noting_starts()), []
    for section in _sections(search):
        whole = search.table(f"line {section.header.number}", section, partial(blocks, section))
        tables.append(replace(whole, samples=partial(samples, section)))
    others = {f"line {other.number}": other.rows for other in search.other_tables}
    if search.unread:
        remarks.notes.append(f"footer: from line {search.unread[0]}")
    for name, count in others.items():
        if count > RIVAL_SHARE * max(found.rows for found in tables):
            remedy = "if it is the log, name its columns with flags"
            remarks.warn(f"a table of {count} rows at {name} is not read; {remedy}")
    return TableList(tables, others)


def _of_workbook(sheets: Mapping[str, list[list[Any]]], hints: Hints) -> TableList:
    def blocks(section: Section, grid: list[list[Any]], wanted: list[int], size: int) -> Iterator[Block]:
        numbered = lines_of(section.spans, enumerate(grid, 1))
        records = ((number, row) for number, row in numbered if not any(row[: section.header.indent]))
        while rows := list(islice(records, size)):
            yield table.as_block(rows, wanted)

    contents, errors = TableList(kind="sheet"), {}
    for name, grid in sheets.items():
        try:
            search = TableSearch(hints.columns).through([enumerate(grid, 1)])
        except NoHeader as error:
            errors[name] = error
            contents.others |= {name: len(grid)} if grid else {}
            continue
        for place, section in enumerate(_sections(search)):
            title = f"{name}, row {section.header.number}" if place else name
            contents.tables.append(search.table(title, section, partial(blocks, section, grid)))
        contents.others |= {f"{name}, row {other.number}": other.rows for other in search.other_tables}
    if hints.sheet in errors or not contents.tables:
        raise errors.get(hints.sheet or "") or _likeliest(list(errors.values()), hints)
    return contents if hints.sheet in sheets else replace(contents, tables=list(_continued(contents.tables)))


def _continued(tables: Sequence[Table]) -> Iterator[Table]:
    """Join sheets, since testers go on in a new one when one is full: Channel_1, Channel_1_1."""

    def blocks(run: list[Table], wanted: list[int], size: int) -> Iterator[Block]:
        return chain.from_iterable(part.blocks(wanted, size) for part in run)

    runs: list[list[Table]] = []
    for found in tables:
        same = (run for run in runs if run[0].header == found.header)
        run = next((run for run in same if re.fullmatch(re.escape(run[0].name) + r"[_ ]+\(?\d+\)?", found.name)), None)
        if run:
            run.append(found)
        else:
            runs.append([found])
    for run in runs:
        name, rows = ", ".join(part.name for part in run), sum(part.rows for part in run)
        yield replace(run[0], name=name, rows=rows, blocks=partial(blocks, run))
