"""Test whether a line could be a header, and whether a row agrees with it."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, product, zip_longest
from typing import TypeAlias

from casmhe.errors import InputError
from casmhe.io.reading import aliases, text_lines, values, vendors
from casmhe.io.reading.aliases import MAX_COLUMNS
from casmhe.io.reading.notes_and_warnings import listed

Line: TypeAlias = str | Sequence[object]  # of a text, or a sheet's row
_STATISTIC = re.compile(r"\W*(totals?|sum|count|(max|min)(imum)?|mean|average|avg|median|std)\W*", re.IGNORECASE)
LONGEST_HEADER = 100 * MAX_COLUMNS  # in characters
TOO_WIDE = f"it has over {MAX_COLUMNS:,} columns, which is the limit, and the rest are not read"


class NoHeader(InputError):
    """The error for a line that is no header. `likelihood` is the greater, the nearer it came to being one."""

    def __init__(self, header: Sequence[str], named: Mapping[str, str]) -> None:
        found = aliases.find_columns(header, named)
        matched = sum(quantity in found for quantity in (*named, *aliases.NEEDED))
        lacking = next((q for q in (*named, *aliases.NEEDED) if q not in found), None)
        shown = _likeliest_first(header, lacking)
        if not shown:
            said = "it is empty; give a log with a header and rows"
        elif not lacking:
            said = f"it has no rows that fit the header {shown}; check the file"
        elif len(header) > MAX_COLUMNS:
            said = f"there is no column for the {lacking}, but {TOO_WIDE}; export fewer"
        elif lacking in named and aliases.is_number(named[lacking]):
            said = f"there is no column {named[lacking]}, since it has {len(header)}; check {aliases.flag(lacking)}"
        elif matched < 2 and sum(map(_is_value, header)) >= min(3, max(2, width(header) / 2)):
            example = "--time-column 1 --current-column 2 --voltage-column 3"
            said = f"its header is missing; give each column's number, as in {example}"
        else:
            wanted = repr(named[lacking]) if lacking in named else f"for the {lacking}"
            said = f"there is no column {wanted} among: {shown}; give its name or number with {aliases.flag(lacking)}"
        super().__init__(said)
        self.likelihood = (matched, width(header) >= len(aliases.NEEDED), bool(shown))


def _is_value(cell: str) -> bool:
    return values.is_number(cell) or (cell[:1].isdigit() and ":" in cell)


def _likeliest_first(header: Sequence[str], lacking: str | None) -> str:
    quantities = sorted(aliases.NEEDED, key=lambda quantity: quantity != lacking)
    in_order = sorted(filter(None, header), key=lambda label: [not aliases.resembles(label, q) for q in quantities])
    return listed([label if len(label) <= 60 else f"{label[:57]}..." for label in in_order])


@dataclass
class Header:
    number: int  # of its line
    labels: list[str]
    separator: str
    times: list[int]  # the columns that may hold a time
    readings: list[int]  # those of the current and the voltage, or that of a history's values
    other_rows: list[list[str]] = field(default_factory=list)  # of a header with several, as with one of units
    indent: int = 0  # of the records, where the totals of cycles and steps stand further left between them

    @property
    def most_cells(self) -> int:
        return len(self.labels) if len(self.labels) <= MAX_COLUMNS else text_lines.MAX_LINE

    def agrees(self, line: Line) -> bool:
        """Tell whether the line has a time and readings where the labels say."""
        row = cells(line, self.separator)
        if len(row) <= max(self.times[0], *self.readings) or _STATISTIC.fullmatch(str(row[0])):
            return False
        has_time = any(re.search(r"\d", str(row[index])) for index in self.times if index < len(row))
        is_gap = all(values.is_missing(row[index]) for index in self.readings) and not is_wordy(row[0])
        return has_time and (is_gap or self.has_readings(row))

    def has_readings(self, line: Line) -> bool:
        row = cells(line, self.separator)
        return len(row) > max(self.readings) and any(values.is_number(row[index]) for index in self.readings)

    def has_words_for_time(self, line: Line) -> bool:
        row = cells(line, self.separator)
        return all(index < len(row) and is_wordy(row[index]) for index in self.times)

    def goes_on(self, before: Line, line: Line) -> bool:
        """Tell whether the line is a row whose time could follow that of the row before."""
        if not self.agrees(line) or not self.agrees(before):
            return False
        old, new = (cells(either, self.separator)[self.times[0]] for either in (before, line))
        if values.is_number(old) and values.is_number(new):
            return values.number(new, ".")[0] >= values.number(old, ".")[0]
        return values.is_number(old) == values.is_number(new)


def cells(line: Line, separator: str) -> Sequence[object]:
    return text_lines.split(line, separator) if isinstance(line, str) else line


def width(row: Sequence[object]) -> int:
    """Count the cells up to the last that holds anything."""
    return next((i + 1 for i in reversed(range(len(row))) if str(row[i]).strip()), 0)


def is_wordy(cell: object) -> bool:
    return isinstance(cell, str) and bool(re.match(r"\W*[^\W\d]", cell)) and not values.is_missing(cell)


def as_labels(row: Iterable[object]) -> list[str]:
    """Tidy the labels. One blank stands for all that are past the limit."""
    labels = [" ".join(str(cell).replace("\ufeff", "").split()) for cell in islice(row, MAX_COLUMNS + 1)]
    return labels[:MAX_COLUMNS] + [""] * (len(labels) > MAX_COLUMNS)


def splittings(line: Line) -> Iterator[tuple[str, Sequence[object]]]:
    """Yield each separator that might divide the line, with its cells."""
    short = line[:LONGEST_HEADER]
    for separator in text_lines.separators(short) if isinstance(short, str) else [""]:
        yield separator, cells(short, separator)[: MAX_COLUMNS + 1]


def labellings(line: Line, named: Mapping[str, str]) -> Iterator[tuple[str, list[str]]]:
    """Yield each separator with the line's labels, unless those are nearly all numbers that the user did not name."""
    for separator, row in splittings(line):
        words = sum(map(is_wordy, row))
        is_named = named and {*named.values()} & {*as_labels(row)}
        if words >= min(2, width(row)) or (is_named and (words or _are_counted(row))):
            yield separator, as_labels(row)


def _are_counted(row: Sequence[object]) -> bool:
    """Recognise 0, 1, 2, ..., which pandas writes for columns that have no names."""
    return as_labels(row) == as_labels(range(len(row)))


def stand_in(number: int, line: Line, named: Mapping[str, str]) -> Header | None:
    """Return a header of numbers for the first row of a table that has none, if the user gave the columns' numbers."""
    if named and all(map(aliases.is_number, named.values())):
        for separator, row in splittings(line):
            labels = as_labels(range(1, len(row) + 1))
            if not _are_counted(row) and (columns := _times_and_readings(labels, named)):
                header = Header(number - 1, labels, separator, *columns)
                if header.agrees(line) and header.has_readings(line):
                    return header
    return None


def propose(number: int, line: Line, above: Sequence[Line], named: Mapping[str, str]) -> Header | None:
    """Return the header that a line makes: alone, or else with its labels begun in the lines just above it."""
    for depth, (separator, own) in product(range(len(above) + 1), labellings(line, named)):
        if depth and any(map(values.is_number, own)):
            continue
        upper = [as_labels(cells(other, separator)) for other in above]
        stacks = zip_longest(*upper[len(upper) - depth :], own, fillvalue="")
        labels = [" ".join(filter(None, stack)) for stack in stacks]
        if columns := _times_and_readings(labels, named):
            beside = [row for row in upper if len(row) == len(own) and not any(map(values.is_number, row))]
            is_nested = any(0 < _indent(row) < _indent(own) and sum(map(is_wordy, row)) > 2 for row in upper)
            is_nested |= _indent(own) > 1 and vendors.recognise("", labels) is vendors.NEWARE
            return Header(number, labels, separator, *columns, beside, _indent(own) if is_nested else 0)
    return None


def _times_and_readings(labels: list[str], named: Mapping[str, str]) -> tuple[list[int], list[int]] | None:
    if named or aliases.candidates(labels, "current"):  # or else spare the search, since most lines are no header
        found = aliases.find_columns(labels, named)
        if aliases.has_all(found, named):
            return [column.index for column in found["time"]], [found[q][0].index for q in ("current", "voltage")]
    history = aliases.history_in(labels, named)
    return ([history.time], [history.value]) if history else None


def _indent(row: Sequence[str]) -> int:
    return next((index for index, label in enumerate(row) if label), 0)
