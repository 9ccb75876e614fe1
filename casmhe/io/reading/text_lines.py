"""Decode a text file into numbered lines, as many at a time as can be read without waiting, and split one line."""

import codecs
import csv
import io
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import IO

import numpy as np

from casmhe.errors import InputError

SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
_PROSE = re.compile(r"[\t;,]|\s(and|of|the|vs|over|with|for|und)\s", re.IGNORECASE)  # not split at spaces
_WHOLLY_QUOTED = re.compile(r'"((?:[^"]|"")*)"([,;\s]*)')
_TELLTALES = {"电压": "gb18030", "電壓": "big5", "℃": "gb18030", "°C": "gb18030"}  # gb18030 includes GBK
MAX_LINE = 1 << 20
READ_BYTES = 1 << 19  # less than MAX_LINE, so only a line that spans reads can be too long
MOST_LINES_IN_CELL = 10  # after these, an open quote was a stray one


def encoding_of(file: IO[bytes]) -> str:
    head = _head(file)
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
    for mark, name in (marks | {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}).items():
        if head.startswith(mark):
            return name
    even, odd = (head[i::2].count(0) / (len(head) / 2 + 1) for i in (0, 1))
    if abs(even - odd) > 0.6:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return next((name for word, name in _TELLTALES.items() if word.encode(name) in head), "cp1252")
    return "utf-8"


def _head(file: IO[bytes]) -> bytes:
    """Peek at the first bytes; from a pipe, only at those that have arrived."""
    if not file.seekable():
        return file.peek(4) if hasattr(file, "peek") else b""
    start, head = file.tell(), file.read(1 << 16)
    file.seek(start)
    return head


def separators(line: str) -> list[str]:
    return [s for s in SEPARATORS if s in line and (s[0] != " " or not _PROSE.search(line))] or [","]


def split(line: str, separator: str) -> list[str]:
    line = line.rstrip("\r\n")
    quoted = _WHOLLY_QUOTED.fullmatch(line) if line[:1] == '"' else None
    if quoted and separator in quoted[1] and separator not in quoted[2]:  # a spreadsheet took the line for one cell
        line = quoted[1].replace('""', '"')
    if separator == "  " and separator in line.strip():
        return re.split(r"\s{2,}", line.strip())
    spaces = separator.startswith(" ")
    if '"' in line:
        try:
            return next(csv.reader([line.strip() if spaces else line], delimiter=separator[0], skipinitialspace=True))
        except csv.Error:
            pass
    return line.split() if spaces else line.split(separator)


@dataclass(frozen=True)
class TextChunk:
    """Lines that were read together. Most of a long file is handled a chunk at a time, and never line by line."""

    numbers: Sequence[int]
    content: str | list[str]  # one text if the lines are plain: each is whole, has no quote, and follows the last

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[tuple[int, str]]:
        lines = _lines(self.content) if isinstance(self.content, str) else self.content
        return zip(self.numbers, lines, strict=True)

    def between(self, first: int, last: int) -> "TextChunk":
        start, stop = bisect_left(self.numbers, first), bisect_right(self.numbers, last)
        if stop - start == len(self):
            return self
        if isinstance(self.content, str):
            lines = self.content.split("\n", stop)[start:stop]
            return TextChunk(self.numbers[start:stop], "\n".join([*lines, ""]))
        return TextChunk(self.numbers[start:stop], self.content[start:stop])


def text_chunks(file: IO[bytes]) -> Iterator[TextChunk]:
    """Yield the lines of a file in chunks, none of which is empty."""
    found = _numbered(_texts(file))
    if first := next(found, None):
        whole = chain([first], found)
        is_ardupilot = next(iter(first.between(1, 1)))[1].startswith("FMT,")
        yield from filter(None, map(_battery_messages, whole)) if is_ardupilot else whole


def from_lines(numbered: Sequence[tuple[int, str]]) -> TextChunk:
    return TextChunk([number for number, _ in numbered], [line for _, line in numbered])


def _lines(content: str) -> list[str]:
    return io.StringIO(content, newline="\n").readlines()


def _battery_messages(chunk: TextChunk) -> TextChunk:
    """Keep the battery's lines of an ArduPilot log, which mixes all messages and declares each one's columns."""
    kept = []
    for number, line in chunk:
        if declared := re.match(r"FMT,[^,]*,[^,]*,\s*(?:BAT|CURR),[^,]*,", line):
            kept.append((number, "Message," + line[declared.end() :]))
        elif line.startswith(("BAT,", "CURR,")):
            kept.append((number, line))
    return from_lines(kept)


def _texts(file: IO[bytes]) -> Iterator[str]:
    """Yield texts that each end with a line, but for the last and for one that is too long."""
    characters = codecs.getincrementaldecoder(encoding_of(file))(errors="replace")
    decoder, begun = io.IncrementalNewlineDecoder(characters, translate=True), ""
    read = file.read if file.seekable() else getattr(file, "read1", file.read)
    while data := read(READ_BYTES):
        content = decoder.decode(data)
        if end := content.rfind("\n") + 1:
            yield begun + content[:end]
            begun = ""
        begun += content[end:]
        if len(begun) >= MAX_LINE:
            break
    yield from _lines(begun + decoder.decode(b"", final=True))


def _numbered(texts: Iterable[str]) -> Iterator[TextChunk]:
    """Number the lines. A quoted cell that spans lines stays in one."""
    held: list[tuple[int, str]] = []
    first = 1
    for content in texts:
        if len(content) >= MAX_LINE and "\n" not in content[: MAX_LINE - 1]:
            raise InputError(f"line {first} is over {MAX_LINE:,} characters long; give a text table")
        is_whole = content.endswith("\n")
        numbers = range(first, first + (_count_lines(content) if is_whole else 1))
        first = numbers.stop
        if is_whole and not held and '"' not in content:
            yield TextChunk(numbers, content)
        elif joined := list(_joining_quoted(zip(numbers, _lines(content), strict=True), held)):
            yield from_lines(joined)
    if held:
        yield from_lines(held)


def _count_lines(content: str) -> int:
    """Count the lines several times as fast as `str.count` does."""
    return int(np.count_nonzero(np.frombuffer(content.encode(), np.uint8) == ord("\n")))


def _joining_quoted(numbered: Iterable[tuple[int, str]], held: list[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Join the lines of a quoted cell. `held` has those since a quote was opened, from one call to the next."""
    for number, line in numbered:
        odd = '"' in line and line.count('"') % 2
        if held and odd:
            yield held[0][0], "".join(part for _, part in held) + line
            held.clear()
        elif held or (odd and re.search(r'(^|[,;\t|])"[^"]*$', line)):
            held.append((number, line))
            if len(held) > MOST_LINES_IN_CELL:
                yield from held
                held.clear()
        else:
            yield number, line
