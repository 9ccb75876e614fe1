"""List the tables of a file, and choose the one to read."""

import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import IO, Any

from casmhe.errors import InputError
from casmhe.io.reading import containers, histories, names, table
from casmhe.io.reading.batteries import by_battery
from casmhe.io.reading.headers import NoHeader, as_labels
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.passages import READ_BYTES, Passage, passages
from casmhe.io.reading.remarks import Remarks, listed
from casmhe.io.reading.sections import Search, Section, lines_of, passages_of
from casmhe.io.reading.sources import check_size
from casmhe.io.reading.splitting import text_blocks
from casmhe.io.reading.table import Block, Row, Table

RIVAL_SHARE = 0.25  # of the rows read: a table left out that has more gets a warning
MOST_SETTINGS = 50  # lines that could pass for rows
GLIMPSES, GLIMPSED_LINES = 64, 100


@dataclass
class Catalogue:
    tables: list[Table] = field(default_factory=list)  # those that are logs
    others: dict[str, int] = field(default_factory=dict)  # the rows of those that are not
    kind: str = "table"


def of_file(kind: str, file: IO[bytes], hints: Hints, remarks: Remarks, *, in_parts: bool = False) -> Catalogue:
    """With `in_parts`, the file may be over the limits of one that is held whole, unless it has to be held whole."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    if in_parts and kind == "parquet" and _is_wide(found := containers.parquet_table(file), hints):
        return Catalogue([found])
    if kind == "text":
        catalogue = _of_text(file, size, hints.columns, remarks)
        if not any(_is_wide(found, hints) for found in catalogue.tables):
            check_size(size)
        return catalogue
    check_size(size)
    if kind == "workbook":
        return _of_workbook(containers.sheets(file), hints)
    if kind == "parquet":
        return of_columns([table.from_columns("the table", containers.parquet(file))], hints)
    return of_columns([part for item in containers.matlab(file).items() for part in _by_length(*item)], hints)


def of_columns(tables: Sequence[Table], hints: Hints) -> Catalogue:
    if logs := [found for found in tables if _is_wide(found, hints) or names.history_in(found.header, hints.columns)]:
        return Catalogue(logs)
    raise _likeliest([NoHeader(found.header, hints.columns) for found in tables], hints)


def choose(catalogue: Catalogue, hints: Hints, remarks: Remarks) -> Table:
    """The table that the user names; or else the largest, or the first of those with its header."""
    tables = [part for whole in catalogue.tables for part in by_battery(whole, len(catalogue.tables) == 1)]
    if hints.sheet is not None and (len(tables) > 1 or catalogue.kind == "sheet"):
        chosen = _named(hints.sheet, tables)
    else:
        largest = max(tables, key=lambda found: (not _has_only_cells(found, hints), found.rows))
        chosen = next(found for found in tables if found.header == largest.header)
    if hints.sheet is not None and len(tables) == 1 and catalogue.kind != "sheet" and hints.sheet not in chosen.name:
        remarks.warn("it has one table only, so --sheet is not used")
    _list_others(replace(catalogue, tables=tables), chosen, hints, remarks)
    layout = None if _is_wide(chosen, hints) else names.history_in(chosen.header, hints.columns)
    return histories.widened(chosen, layout, hints, remarks) if layout else chosen


def _is_wide(found: Table, hints: Hints) -> bool:
    return names.has_all(names.find_columns(found.header, hints.columns), hints.columns)


def _has_only_cells(found: Table, hints: Hints) -> bool:
    voltages = names.find_columns(found.header, hints.columns).get("voltage")
    return bool(voltages and voltages[0].rank == names.OF_CELLS)


def _likeliest(errors: Sequence[NoHeader], hints: Hints) -> NoHeader:
    return max(errors, key=lambda error: error.likelihood, default=NoHeader([], hints.columns))


def _named(name: str, tables: Sequence[Table]) -> Table:
    """By its whole name, or by a part that no other has."""
    whole = [found for found in tables if found.name == name]
    partly = [found for found in tables if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", found.name, re.IGNORECASE)]
    if not whole and len(partly) != 1:
        raise InputError(f"the sheet is {name!r}; use one of {listed([found.name for found in tables])}")
    return (whole or partly)[0]


def _list_others(catalogue: Catalogue, chosen: Table, hints: Hints, remarks: Remarks) -> None:
    logs = [found for found in catalogue.tables if found is not chosen]
    if logs or catalogue.kind == "sheet":
        remarks.notes.append(f"{catalogue.kind}: {chosen.name}")
    if logs:
        sized = [f"{found.name!r} ({found.rows} rows)" for found in logs]
        remarks.notes.append(f"other tables: {listed(sized)}; choose with --sheet")
    if catalogue.others:
        sized = [f"{name!r} ({rows} rows)" for name, rows in catalogue.others.items()]
        remarks.notes.append(f"other tables, which are no logs: {listed(sized)}")
    least_rows = RIVAL_SHARE * chosen.rows if catalogue.kind == "sheet" else 0  # a short sheet holds statistics
    rivals = [repr(found.name) for found in logs if found.header == chosen.header or found.rows >= least_rows]
    if rivals and hints.sheet is None:
        remarks.warn(f"reading {catalogue.kind} {chosen.name!r}, not {listed(rivals)}; choose with --sheet")


def _sections(search: Search) -> list[Section]:
    """Settings above a table can look like a header with some rows, among many lines that do not agree."""
    real = [section for section in search.sections if section.rows > min(section.strays + 1, MOST_SETTINGS)]
    return real or search.sections[-1:]


def _of_text(file: IO[bytes], size: int, named: Mapping[str, str], remarks: Remarks) -> Catalogue:
    starts: list[Passage] = []  # of passages from all over the file

    def noting_starts() -> Iterator[Passage]:
        for count, passage in enumerate(passages(file)):
            if count % (1 + size // (GLIMPSES * READ_BYTES)) == 0:
                starts.append(passage.between(0, passage.numbers[0] + GLIMPSED_LINES))
            yield passage

    def blocks(section: Section, wanted: list[int], rows: int) -> Iterator[Block]:
        file.seek(0)
        yield from text_blocks(passages_of(section, passages(file)), section.header, remarks, wanted, rows)
        if file.seek(0, io.SEEK_END) < size:
            raise InputError("it was cut short while it was being read; give a copy that nothing writes to")

    def glimpses(section: Section, wanted: list[int]) -> Iterator[Block]:
        return text_blocks(passages_of(section, starts), section.header, Remarks(), wanted, table.BLOCK_ROWS)

    def as_table(section: Section) -> Table:
        header, name = section.header, f"line {section.header.number}"
        whole = Table(name, section.rows, header.labels, partial(blocks, section), search.preamble, header.other_rows)
        return replace(whole, glimpses=partial(glimpses, section))

    search = Search(named).through(noting_starts())
    tables = [as_table(section) for section in _sections(search)]
    others = {f"line {aside.number}": aside.rows for aside in search.asides}
    if search.unread:
        remarks.notes.append(f"footer: from line {search.unread[0]}")
    for name, count in others.items():
        if count > RIVAL_SHARE * max(found.rows for found in tables):
            remarks.warn(
                f"a table of {count} rows at {name} is not read; if it is the log, name its columns with flags"
            )
    return Catalogue(tables, others)


def _of_workbook(sheets: Mapping[str, list[list[Any]]], hints: Hints) -> Catalogue:
    def rows(section: Section, grid: list[list[Any]]) -> Iterator[Row]:
        return lines_of(section, enumerate(grid, 1))

    catalogue, errors = Catalogue(kind="sheet"), {}
    for name, grid in sheets.items():
        try:
            search = Search(hints.columns).through([enumerate(grid, 1)])
        except NoHeader as error:
            errors[name] = error
            catalogue.others |= {name: len(grid)} if grid else {}
            continue
        for place, section in enumerate(_sections(search)):
            title = f"{name}, row {section.header.number}" if place else name
            below = partial(rows, section, grid)
            catalogue.tables.append(table.from_rows(title, section.rows, section.header, search.preamble, below))
        catalogue.others |= {f"{name}, row {aside.number}": aside.rows for aside in search.asides}
    if hints.sheet in errors or not catalogue.tables:
        raise errors.get(hints.sheet or "") or _likeliest(list(errors.values()), hints)
    return catalogue if hints.sheet in sheets else replace(catalogue, tables=_continued(catalogue.tables))


def _continued(tables: Sequence[Table]) -> list[Table]:
    """Testers go on in a new sheet when one is full: Channel_1, Channel_1_1."""
    runs: list[list[Table]] = []
    for found in tables:
        same = (run for run in runs if run[0].header == found.header)
        run = next((run for run in same if re.fullmatch(re.escape(run[0].name) + r"[_ ]+\(?\d+\)?", found.name)), None)
        if run:
            run.append(found)
        else:
            runs.append([found])
    return [_joined(run) for run in runs]


def _joined(run: Sequence[Table]) -> Table:
    return replace(
        run[0],
        name=", ".join(part.name for part in run),
        rows=sum(part.rows for part in run),
        blocks=lambda wanted, size: chain.from_iterable(part.blocks(wanted, size) for part in run),
    )


def _by_length(path: str, vectors: Mapping[str, Any]) -> Iterator[Table]:
    """The vectors of one length are a table."""
    for length in dict.fromkeys(map(len, vectors.values())):
        columns = {name: vector for name, vector in vectors.items() if len(vector) == length}
        yield table.from_columns(path, columns, as_labels(name for name in vectors if name not in columns))
