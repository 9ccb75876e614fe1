"""Find the tables in a text or a sheet. A header is a line that the rows below it agree with."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from casmhe.errors import InputError
from casmhe.io.reading import aliases, headers, values
from casmhe.io.reading.headers import Header, Line, NoHeader
from casmhe.io.reading.table import Blocks, Table, with_units_beside
from casmhe.io.reading.text_lines import TextChunk, from_lines

_Line = TypeVar("_Line", bound=Line)
MAX_PREAMBLE = 2000
MOST_LINES_BETWEEN = 5  # a header and its first row: units, or the totals of a cycle and a step
_STARTS_WITH_NUMBER = re.compile(r"""[\s"'=+-]*\d""")
_HEADER_LINES = re.compile(r"Nb header lines : (\d{1,4})\b")
_OTHER_START = re.compile(r"\n(?![ +-]*[0-9]|\Z)")  # of a line that needs a look of its own


@dataclass
class Section:
    """The lines under a header, and under each repeat of it."""

    header: Header
    spans: list[list[int]] = field(default_factory=list)  # first and last line numbers
    rows: int = 0
    strays: int = 0  # lines among the rows that do not agree


@dataclass
class OtherTable:
    """A table below the first that is no log, such as the totals of each cycle."""

    number: int
    width: int
    rows: int = 0


class TableSearch:
    """A search for tables that takes one line at a time, so that a pipe can stop at its first row."""

    def __init__(self, named: Mapping[str, str]) -> None:
        self.sections: list[Section] = []
        self.other_tables: list[OtherTable] = []
        self.unread: list[int] = []  # the numbers of the lines since the last row
        self._named, self._preamble = named, list[str]()
        self._section: Section | None = None
        self._other: OtherTable | None = None
        self._proposed: list[tuple[Header, int]] = []  # each with the count of unread lines when it came
        self._above: deque[Line] = deque(maxlen=2)
        self._after_blank = False
        self._last_row: Line = ""
        self._unconfirmed: Header | None = None
        self._likeliest = NoHeader([], named)

    @property
    def preamble(self) -> str:
        return "\n".join(self._preamble)

    def table(self, name: str, section: Section, blocks: Blocks) -> Table:
        blocks = with_units_beside(section.header.labels, blocks)
        return Table(name, section.rows, section.header.labels, blocks, self.preamble, section.header.other_rows)

    def through(self, text_chunks: Iterable[Iterable[tuple[int, Line]]], *, only_first: bool = False) -> "TableSearch":
        """Search these lines. Raise NoHeader if they hold no log."""
        number = header_number = 0
        for number, line in self._lines_to_check(text_chunks):
            if number < header_number:
                continue
            # A pipe cannot wait to see that a table is only settings, but BioLogic says where its header is.
            if only_first and (declared := _HEADER_LINES.match(_text(line))):
                header_number = int(declared[1])
            self._take(number, line)
            if (only_first and self.sections) or (not self.sections and len(self._preamble) >= MAX_PREAMBLE):
                break
        if self.sections:
            return self
        if self._unconfirmed:  # the parser can say better what is wrong with its rows
            self.sections.append(Section(self._unconfirmed, [[self._unconfirmed.number + 1, number]]))
            self.unread = []
            return self
        if len(re.findall("[\0-\x08\x0e-\x1f\ufffd]", self.preamble)) > len(self.preamble) / 20:
            raise InputError("it is a binary file that casmhe cannot read; export it as text or Excel")
        raise self._likeliest

    def _lines_to_check(self, text_chunks: Iterable[Iterable[tuple[int, Line]]]) -> Iterator[tuple[int, Line]]:
        """Yield the lines, but for those within a chunk that is all rows, which are only counted."""
        for chunk in text_chunks:
            section = None if self._proposed or self._other else self._section
            if section and isinstance(chunk, TextChunk) and (last := _last_if_all_rows(chunk)):
                section.rows += len(chunk) - 1
                yield chunk.numbers[-1], last
            else:
                yield from chunk

    def _take(self, number: int, line: Line) -> None:
        section = self._section
        if section and not self._proposed and not self._other and _starts_with_number(line):
            self._add_row(section, number, line)  # nearly every line, so nothing is split
        elif not _text(line).strip(" \t\r\n,;\0\x1a"):
            self._after_blank = True
            self._above.clear()
        elif header := self._header_above(number, line):
            self._add_row(self._begin(header), number, line)
        elif self._is_row_of_other(line):
            self._proposed.clear()
        elif section and section.header.agrees(line):
            self._add_row(section, number, line)
        else:
            self._take_words(number, line)

    def _header_above(self, number: int, line: Line) -> Header | None:
        """Return the header of the table that begins with this line, if one does."""
        confirmed = next((header for header, _ in reversed(self._proposed) if _confirms(line, header)), None)
        return confirmed or (None if self._section else headers.stand_in(number, line, self._named))

    def _begin(self, header: Header) -> Section:
        section = next((known for known in self.sections if self._repeats(header, known.header)), None)
        if not section:
            self.sections.append(section := Section(header))
        section.spans.append([header.number + 1, header.number])
        self._section, self.unread = section, []
        return section

    def _repeats(self, header: Header, earlier: Header) -> bool:
        if header.labels != earlier.labels:
            return False
        columns = [aliases.find_columns(h.labels, self._named, h.other_rows) for h in (header, earlier)]
        return not header.other_rows or columns[0] == columns[1]

    def _add_row(self, section: Section, number: int, line: Line) -> None:
        if self._other and self._other.rows:
            section.spans.append([number, number])
        self._last_row = line
        section.spans[-1][1] = number
        section.rows += 1
        if self.unread or self._proposed or self._other:
            section.strays += len(self.unread)
            self.unread, self._proposed, self._other = [], [], None
            self._above.clear()
        self._after_blank = False

    def _is_row_of_other(self, line: Line) -> bool:
        if not self._other or not self._section:
            return False
        row = headers.cells(line, self._section.header.separator)
        if headers.width(row) != self._other.width or not any(map(values.is_number, row)):
            return False
        if self._section.header.goes_on(self._last_row, line):  # its labels were only a remark
            return False
        if not self._other.rows:
            self.other_tables.append(self._other)
        self._other.rows += 1
        return True

    def _take_words(self, number: int, line: Line) -> None:
        """Take a line that is no row: a header, a part of one, a remark or a footer."""
        self.unread.append(number)
        self._proposed = [(h, at) for h, at in self._proposed if len(self.unread) - at <= MOST_LINES_BETWEEN]
        if len(self._preamble) < MAX_PREAMBLE:
            self._preamble.append(_text(line)[:200])
        if not self._continues_header(line):
            if header := headers.propose(number, line, self._above, self._named):
                self._proposed.append((header, len(self.unread)))
                self._unconfirmed, self._other = header, None
            elif not self._section:
                self._weigh(line)
            elif not self._proposed:
                self._take_remark(self._section, number, line)
        self._above.append(line)
        self._after_blank = False

    def _continues_header(self, line: Line) -> bool:
        """Tell whether the line lies under a header, with its units or with words that are no header themselves."""
        if not self._proposed:
            return False
        header = self._proposed[-1][0]
        row = headers.as_labels(headers.cells(line, header.separator))
        found = aliases.find_columns(header.labels, self._named)
        if not aliases.has_all(found, self._named) or header.has_readings(line):
            return False
        gives_units = aliases.is_units_row(found, row)
        if gives_units or (len(row) == len(header.labels) and not headers.propose(0, line, [], self._named)):
            header.other_rows.append(row)
            return True
        return False

    def _weigh(self, line: Line) -> None:
        """Keep the line that came nearest to a header, for the message if there is none."""
        rows = [labels for _, labels in headers.labellings(line, self._named)]
        if not rows and not self._likeliest.likelihood[1]:  # it may be a row, with no header above it
            rows = [headers.as_labels(row) for _, row in headers.splittings(line)]
        for labels in rows:
            self._likeliest = max(self._likeliest, NoHeader(labels, self._named), key=lambda error: error.likelihood)
            if _are_labels(labels) and not self._proposed:
                self._unconfirmed = None  # the rows below belong to this line

    def _take_remark(self, section: Section, number: int, line: Line) -> None:
        row = headers.cells(line, section.header.separator)
        row = row[: headers.width(row)]
        if _are_labels(row) and (self._after_blank or len(row) != headers.width(section.header.labels)):
            self._other = OtherTable(number, len(row))
        elif not self._other and section.header.has_readings(line) and section.header.has_words_for_time(line):
            section.spans[-1][1] = number  # so that the parser says that its readings are left out
            self.unread.pop()


def _last_if_all_rows(chunk: TextChunk) -> str | None:
    content = chunk.content
    if not isinstance(content, str):
        return None
    codes = np.frombuffer(f"\n{content}".encode(), np.uint8)
    starts = np.flatnonzero(codes == ord("\n"))[:-1] + 1
    are_digits = np.all((codes[starts] >= ord("0")) & (codes[starts] <= ord("9")))  # quicker than the search
    if are_digits or not _OTHER_START.search(f"\n{content}"):
        return content[content.rfind("\n", 0, -1) + 1 :]
    return None


def _confirms(line: Line, header: Header) -> bool:
    return header.agrees(line) and headers.width(headers.cells(line, header.separator)) <= header.most_cells


def _are_labels(row: Line) -> bool:
    return len(set(row)) == len(row) > 1 and all(map(headers.is_wordy, row))


def _starts_with_number(line: Line) -> bool:
    first = line if isinstance(line, str) else next((cell for cell in line if cell != ""), "")
    return not isinstance(first, str) or bool(_STARTS_WITH_NUMBER.match(first))


def _text(line: Line) -> str:
    return line if isinstance(line, str) else " ".join(map(str, line))


def lines_of(spans: list[list[int]], lines: Iterable[tuple[int, _Line]]) -> Iterator[tuple[int, _Line]]:
    later = iter(spans)
    first, last = next(later)
    for number, line in lines:
        while number > last:
            if not (span := next(later, None)):
                return
            first, last = span
        if number >= first:
            yield number, line


def chunks_of(section: Section, text_chunks: Iterable[TextChunk]) -> Iterator[TextChunk]:
    """Cut the chunks down to a section's lines. None comes out empty."""
    spans = deque(section.spans)
    for chunk in text_chunks:
        end, inside = chunk.numbers[-1], []
        while spans and spans[0][1] <= end:
            inside.append(spans.popleft())
        if spans and spans[0][0] <= end:
            inside.append(spans[0])
        if len(inside) == 1 and (part := chunk.between(*inside[0])):
            yield part
        elif len(inside) > 1 and (lines := list(lines_of(inside, chunk))):
            yield from_lines(lines)
        if not spans:
            return
