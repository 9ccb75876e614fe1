"""Make a table with a time of what a pipe brings: it may be JSON Lines, and its rows may have no time."""

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from itertools import chain, islice, tee

from casmhe.io.reading import aliases, headers, json_lines, text_lines
from casmhe.io.reading.headers import Header
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.text_lines import TextChunk, from_lines

STAMP_LABEL, ANY_STAMP = "time", "2000-01-01T00:00:00Z"
BANNER_LINES = 3  # before JSON Lines; after more, an object is among a cycler's settings
FIRST_LINES = 8  # hold a header with no time and its first row; further down, it may be a table of settings
Chunks = Iterator[TextChunk]


def as_table(chunks: Chunks, hints: Hints, remarks: Remarks) -> Chunks:
    """Return JSON Lines as a table of the keys up to the first current and voltage, and any other text as it is."""
    (ahead, chunks), labels, others = tee(chunks), dict[str, str](), 0
    for number, line in islice(chain.from_iterable(ahead), json_lines.FIRST_LINES):
        if cells := json_lines.cells_of(line):
            labels |= cells
            if {"current", "voltage"} <= aliases.find_columns(list(labels), hints.columns).keys():
                break
        elif line.strip():
            others += 1
            if others > BANNER_LINES or line.lstrip()[0].isdigit() or _header_if_stamped(number, line, hints.columns):
                return chunks
    return json_lines.as_table(chunks, list(labels), remarks) if labels else chunks


def with_time(chunks: Chunks, hints: Hints, remarks: Remarks, since_s: float) -> tuple[Chunks, Hints, bool]:
    """Put a column of dates in front, if the rows have no time. Return the hints that then hold, and whether it did."""
    ahead, chunks = tee(chunks)
    if "time" in (*hints.columns, *hints.units) or hints.time_format:
        return chunks, hints, False
    if not (header := _untimed_header(islice(chain.from_iterable(ahead), FIRST_LINES), hints.columns)):
        return chunks, hints, False
    remarks.warn("the rows have no time, so each is stamped as it arrives; if they have one, give --time-column")
    is_clean = {aliases.CLEAN["current"], aliases.CLEAN["voltage"]} <= {*header.labels}
    sign = hints.current_sign or ("discharge-positive" if is_clean else None)
    return _stamped(chunks, header, since_s), replace(hints, columns=_shifted(hints.columns), current_sign=sign), True


def _header_if_stamped(number: int, line: str, named: Mapping[str, str]) -> Header | None:
    """Return the header that a line would make, or stand under, with a column of times in front."""
    for separator in text_lines.separators(line):
        if header := headers.propose(number, STAMP_LABEL + separator + line, [], _shifted(named)):
            return header
        if header := headers.stand_in(number, ANY_STAMP + separator + line, _shifted(named)):
            return header
    return None


def _untimed_header(lines: Iterable[tuple[int, str]], named: Mapping[str, str]) -> Header | None:
    header, above = None, list[str]()
    for number, line in lines:
        if headers.propose(number, line, above[-2:], named):
            return None
        above.append(line)
        header = _header_if_stamped(number, line, named) or header
        if header and header.has_readings(ANY_STAMP + header.separator + line):
            return header
    return None


def _shifted(named: Mapping[str, str]) -> dict[str, str]:
    shifted = {quantity: str(int(name) + 1) if aliases.is_number(name) else name for quantity, name in named.items()}
    return shifted | {"time": "1"}


def _stamped(chunks: Chunks, header: Header, since_s: float) -> Chunks:
    """Stamp each line. Those that were waiting together are spread over the time since the ones before."""
    for chunk in chunks:
        now_s, lines = time.time(), [(number, line) for number, line in chunk if number >= header.number]
        rows = {number for number, line in lines if header.has_readings(ANY_STAMP + header.separator + line)}
        step_s, stamped = (now_s - since_s) / max(len(rows), 1), []
        for number, line in lines:
            if number in rows:
                since_s += step_s
                stamp = datetime.fromtimestamp(since_s, UTC).isoformat(timespec="microseconds")
                stamped.append((number, stamp + header.separator + line))
            elif number == header.number:
                stamped.append((number, STAMP_LABEL + header.separator + line))
            elif number == header.number + 1:  # it may give the units
                stamped.append((number, "s" + header.separator + line))
        since_s = now_s
        if stamped:
            yield from_lines(stamped)
