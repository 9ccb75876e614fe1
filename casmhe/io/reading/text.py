"""A text's encoding, and the way from a line to its cells."""

import codecs
import csv
import re
from typing import IO

SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
_PROSE = re.compile(r"[\t;,]|\s(and|of|the|vs|over|with|for|und)\s", re.IGNORECASE)  # not split at spaces
_WHOLLY_QUOTED = re.compile(r'"((?:[^"]|"")*)"([,;\s]*)')
_TELLTALES = {"电压": "gb18030", "電壓": "big5", "℃": "gb18030", "°C": "gb18030"}  # gb18030 includes GBK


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
    """The first bytes, left in place. From a pipe, only those that have arrived."""
    if not file.seekable():
        return file.peek(4) if hasattr(file, "peek") else b""
    start, head = file.tell(), file.read(1 << 16)
    file.seek(start)
    return head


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
