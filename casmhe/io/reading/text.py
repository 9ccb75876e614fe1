"""From bytes to lines, and from a line to its cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import IO

from casmhe.errors import InputError

MAX_LINE = 1 << 20
SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
_PROSE = re.compile(r"[\t;,]|\s(and|of|the|vs|over|with|for|und)\s", re.IGNORECASE)  # not split at spaces
_WHOLLY_QUOTED = re.compile(r'"((?:[^"]|"")*)"([,;\s]*)')
_TELLTALES = {"电压": "gb18030", "電壓": "big5", "℃": "gb18030", "°C": "gb18030"}  # gb18030 includes GBK


def encoding(head: bytes) -> str:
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
    """The first bytes, left in place. From a pipe, only those that have arrived."""
    if not file.seekable():
        return file.peek(4) if hasattr(file, "peek") else b""
    start, head = file.tell(), file.read(1 << 16)
    file.seek(start)
    return head


def lines(file: IO[bytes]) -> Iterator[tuple[int, str]]:
    """Numbered lines, each with its end."""
    numbered = _decoded(file)
    if first := next(numbered, None):
        whole = chain([first], numbered)
        yield from _battery_messages(whole) if first[1].startswith("FMT,") else whole


def _battery_messages(numbered: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """An ArduPilot log mixes all its messages, and declares the columns of each in a line of its own."""
    for number, line in numbered:
        if declared := re.match(r"FMT,[^,]*,[^,]*,\s*(?:BAT|CURR),[^,]*,", line):
            yield number, "Message," + line[declared.end() :]
        elif line.startswith(("BAT,", "CURR,")):
            yield number, line


def _decoded(file: IO[bytes]) -> Iterator[tuple[int, str]]:
    """A quoted cell that spans lines stays in one."""
    text = io.TextIOWrapper(file, encoding(_head(file)), errors="replace")
    held: list[tuple[int, str]] = []
    try:
        for number, line in enumerate(iter(partial(text.readline, MAX_LINE), ""), 1):
            if len(line) == MAX_LINE:
                raise InputError(f"line {number} is over {MAX_LINE:,} characters long; give a text table")
            odd = '"' in line and line.count('"') % 2
            if held and odd:
                yield held[0][0], "".join(part for _, part in held) + line
                held = []
            elif held or (odd and re.search(r'(^|[,;\t|])"[^"]*$', line)):
                held.append((number, line))
                if len(held) > 10:  # a stray quote
                    yield from held
                    held = []
            else:
                yield number, line
        yield from held
    finally:
        if not file.closed:
            text.detach()


def separators(line: str) -> list[str]:
    """Those that might divide this line."""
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
