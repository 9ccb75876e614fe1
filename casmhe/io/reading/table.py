"""Find the header among a file's rows, and hand out the cells below it in blocks."""

import csv
import re
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, TypeAlias

import numpy as np

from casmhe.errors import CasmheWarning, InputError
from casmhe.io.reading import names
from casmhe.io.reading.sources import MAX_ROWS, check_size

Row: TypeAlias = tuple[int, Sequence[Any]]  # its line number and its cells
Block: TypeAlias = tuple[Sequence[int], dict[int, Sequence[Any]]]  # line numbers, and the cells of some columns
SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
MAX_PREAMBLE = 2000
_PROSE = re.compile(r"[\t;,]|\s(and|of|the|vs|over|with|for|und)\s", re.IGNORECASE)  # not split at spaces


@dataclass(frozen=True)
class Table:
    header: list[str]
    preamble: str
    blocks: Callable[[list[int], int], Iterator[Block]]  # of the given columns, and of at most so many rows


class NoHeader(InputError):
    """`matched` counts the needed columns that the likeliest row had."""

    def __init__(self, header: Sequence[str], named: Mapping[str, str]) -> None:
        found = names.find_columns(header, named)
        self.matched, lacking = len(found), next(q for q in (*named, *names.NEEDED) if q not in found)
        labels = ", ".join(label[:30] for label in header[:15] if label)
        if not labels:
            super().__init__("it is empty; give a log with a header and rows")
        else:
            wanted = repr(named[lacking]) if lacking in named else f"for the {lacking}"
            super().__init__(f"there is no column {wanted} among: {labels}; name it with --{lacking}-column")


def split(line: str, separator: str) -> list[str]:
    line = line.rstrip("\r\n")
    if separator == "  ":
        return re.split(r"\s{2,}", line.strip())
    if '"' in line:
        try:
            return next(
                csv.reader([line.strip() if separator == " " else line], delimiter=separator, skipinitialspace=True)
            )
        except csv.Error:
            pass
    return line.split() if separator == " " else line.split(separator)


def _labels(cells: Iterable[Any]) -> list[str]:
    return [" ".join(str(cell).replace("\ufeff", "").split()) for cell in islice(cells, 1000)]


def _search(choices: Iterable[tuple[Any, list[str]]], named: Mapping[str, str]) -> tuple[Any, list[str]]:
    """The first choice whose labels hold every needed column."""
    best: tuple[tuple[int, bool], list[str]] = (-1, False), []
    for key, labels in choices:
        found = names.find_columns([label if re.search(r"[^\W\deE]", label) else "" for label in labels], named)
        if all(quantity in found for quantity in (*named, *names.NEEDED)):
            return key, labels
        best = max(best, ((len(found), any(labels)), labels), key=lambda entry: entry[0])
    raise NoHeader(best[1], named)


def from_text(lines: Iterator[tuple[int, str]], named: Mapping[str, str]) -> Table:
    above: list[str] = []

    def choices() -> Iterator[tuple[str, list[str]]]:
        for _, line in islice(lines, MAX_PREAMBLE):
            short = line[:20_000]
            present = [s for s in SEPARATORS if s in short and (s[0] != " " or not _PROSE.search(short))]
            yield from ((s, _labels(split(short, s))) for s in present or [","])
            above.append(line[:200])

    try:
        separator, header = _search(choices(), named)
    except NoHeader:
        if len(re.findall("[\0-\x08\x0e-\x1f\ufffd]", text := "".join(above))) > len(text) / 20:
            raise InputError("it is a binary file that casmhe cannot read; export it as text or Excel") from None
        raise

    def rows(last_wanted: int) -> Iterator[Row]:
        widths: deque[int] = deque(maxlen=20)
        for number, line in lines:
            cells = split(line, " " if separator == "  " and "  " not in line.strip() else separator)
            if (
                len(cells) > len(header)
                and any(cell.strip() for cell in cells[len(header) :])
                and re.match(r"\s*[-+\d]", line)
            ):
                remedy = "if the comma is also the decimal mark, save it with semicolons"
                raise InputError(f"line {number} has {len(cells)} cells under a header of {len(header)}; {remedy}")
            if not line.endswith("\n") and line.strip("\0\x1a \t") and widths:
                if len(cells) < min(widths) or (len(cells) == last_wanted + 1 and not cells[-1]):
                    warnings.warn(f"line {number}, the last, is cut off and left out", CasmheWarning, stacklevel=2)
                    return
                if len(cells) == last_wanted + 1 and len(cells[-1]) < min(tails):
                    warnings.warn(
                        f"line {number}, the last, may be cut off in its last value", CasmheWarning, stacklevel=2
                    )
            if len(cells) > 1:
                widths.append(len(cells))
                tails.append(len(cells[-1]))
            yield number, cells

    tails: deque[int] = deque(maxlen=20)
    return Table(header, "".join(above), lambda wanted, size: _blocks(rows(max(wanted)), wanted, size, header))


def from_rows(rows: list[list[Any]], named: Mapping[str, str]) -> tuple[list[str], str, list[Row]]:
    """A sheet's header, preamble and numbered rows."""
    top, header = _search(enumerate(map(_labels, rows[:MAX_PREAMBLE])), named)
    return header, " ".join(map(str, chain(*rows[:top]))), list(enumerate(rows[top + 1 :], top + 2))


def from_sheets(sheets: Mapping[str, list[list[Any]]], named: Mapping[str, str]) -> tuple[Table, list[str]]:
    """The largest table of a workbook, and the sheets that hold it. Testers go on in a new sheet when one is full."""
    found, errors = {}, [NoHeader([], named)]
    for name, rows in sheets.items():
        try:
            found[name] = from_rows(rows, named)
        except NoHeader as error:
            errors.insert(0, error)
    if not found:
        raise max(errors, key=lambda error: error.matched)
    header = max(found.values(), key=lambda sheet: len(sheet[2]))[0]
    first, *later = (name for name in found if found[name][0] == header)
    used = [first, *(name for name in later if re.fullmatch(re.escape(first) + r"[_ ]+\(?\d+\)?", name))]
    if others := [name for name in later if name not in used]:
        message = f"reading sheet {first!r}, not {', '.join(map(repr, others))}; choose with --sheet"
        warnings.warn(message, CasmheWarning, stacklevel=2)
    body = [row for name in used for row in found[name][2]]
    return Table(header, found[first][1], lambda wanted, size: _blocks(iter(body), wanted, size, header)), used


def from_columns(tables: Sequence[Any], named: Mapping[str, str]) -> Table:
    """The first of some DataFrames or dicts of columns that is a log."""
    table, header = _search(((table, _labels(table)) for table in tables), named)

    def blocks(wanted: list[int], size: int) -> Iterator[Block]:
        keys = list(table)
        columns = {index: np.asarray(table[keys[index]]) for index in wanted}
        shapes = {column.shape for column in columns.values()}
        if len(shapes) > 1 or len(shape := shapes.pop()) != 1:
            raise InputError("its columns must have names of their own, and one length")
        yield range(1, shape[0] + 1), dict(columns)  # type: ignore[arg-type]

    return Table(header, "", blocks)


def _blocks(rows: Iterator[Row], wanted: list[int], size: int, header: list[str]) -> Iterator[Block]:
    # Neware indents its records, and puts the totals of cycles and steps between them.
    if header[:2] == ["", ""] and names.maker("", header) == "Neware":
        rows = (row for row in rows if not any(row[1][:2]))
    count = 0
    while block := list(islice(rows, size)):
        count += len(block)
        if size > 1:  # a pipe may run for ever
            check_size(count, MAX_ROWS, "rows")
        yield [number for number, _ in block], {i: [row[i] if i < len(row) else "" for _, row in block] for i in wanted}
