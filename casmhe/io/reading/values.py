"""Parse numbers, durations and dates as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime
from functools import lru_cache
from math import isfinite, nan
from typing import Any, TypeAlias

import numpy as np

from casmhe.graph.expressions import Array

MISSING = re.compile(r"|-+|[\u2013\u2014?]|n/?a|nan|nat|<na>|null|none|undefined|[+-]?inf(inity)?|#.*", re.IGNORECASE)
OTHER_MARK = {".": ",", ",": "."}  # where one is the decimal mark, the other groups thousands
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is either a thousand or one
_NUMBER = re.compile(r"([+-]?[\d.,]*\d[.,]?(?:[eE][+-]?\d+)?)([a-zA-Zµμ°]*)")
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-"} | dict.fromkeys(" \t\u00a0\u202f\u2009'\u2019\"=\0"))
_CLOCK = r"(?P<clock>\d+(?::\d+){1,3}(?:[.,]\d+)?)"
_DURATION = re.compile(
    rf"(?:(?P<days>\d+)(?:\s*d(?:ays?)?,?\s*|[-.\s]))?{_CLOCK}\s*(?P<half>[ap]\.?m\.?)?", re.IGNORECASE
)
_STAMP = re.compile(
    rf"(?P<date>.*?\d)[\sT,_]+{_CLOCK}\s*(?P<half>[ap]\.?m\.?)?\s*(?:Z|UTC|GMT)?(?P<zone>[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_NAMED_DATES = ("%Y %m %d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%Y %b %d")
# By what comes first.
DATE_ORDERS = {"day": ("%d %m %Y", "%d %m %y"), "month": ("%m %d %Y", "%m %d %y"), "year": ("%y %m %d",)}
_EPOCH = date(1970, 1, 1)
Cells: TypeAlias = Mapping[int, Sequence[Any]]  # by the column's index; a user's file may hold anything in them


def _tidy(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).translate(_TIDY)
    if len(text) > 1 and text[-1] == "-" and text[-2].isdigit():
        return "-" + text[:-1]
    return "-" + text[1:-1] if text[:1] + text[-1:] == "()" else text


def decimal_mark(cells: Iterable[object]) -> str | None:
    for cell in cells:
        match = _NUMBER.fullmatch(_tidy(cell)) if isinstance(cell, str) else None
        if match and not _GROUPED.fullmatch(match[1]) and (mark := _own_mark(match[1])):
            return mark
    return None


def _own_mark(digits: str) -> str | None:
    marks = re.findall("[.,]", digits)
    return None if not marks else marks[-1] if marks.count(marks[-1]) == 1 else OTHER_MARK[marks[-1]]


def number(cell: object, mark: str) -> tuple[float, str]:
    """Return a cell's value, NaN if missing, and the unit typed after it. Raise ValueError if it is no number."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return (float(cell) if isfinite(cell) else nan), ""
    text = _tidy(str(cell))
    if MISSING.fullmatch(text):
        return nan, ""
    if not (match := _NUMBER.fullmatch(text)):
        raise ValueError(cell)
    mark = mark if _GROUPED.fullmatch(match[1]) else _own_mark(match[1]) or "."
    value = float(match[1].replace(OTHER_MARK[mark], "").replace(mark, "."))
    return (value if isfinite(value) else nan), match[2]


def is_number(cell: object) -> bool:
    try:
        return isfinite(number(cell, ".")[0])
    except ValueError:
        return False


def is_missing(cell: object) -> bool:
    return bool(MISSING.fullmatch(_tidy(str(cell))))


def plain(cells: Sequence[object], mark: str | None) -> Array | None:
    """Return the cells as they are, if every one is an ordinary number."""
    if mark == "," and isinstance(cells[0], str):
        if any("." in str(cell) for cell in cells):
            return None
        cells = [str(cell).replace(",", ".") for cell in cells]
    try:
        numbers = np.array(cells, dtype=float)
    except (ValueError, TypeError):
        return None
    return np.where(np.isfinite(numbers), numbers, nan)


def median(readings: Array) -> float:
    """Return the median of the finite readings; NaN, and no warning, if there are none."""
    known = readings[np.isfinite(readings)]
    return float(np.median(known)) if known.size else nan


def _clock_s(match: re.Match[str], first_s: float) -> float:
    """Return a clock's seconds. `first_s` is the worth of the first of two fields: an hour or a minute."""
    fields = [float(field) for field in match["clock"].replace(",", ".").split(":")]
    if len(fields) == 4:  # days first, unless the last field is milliseconds
        millis = re.search(r":\d{3}$", match["clock"])
        fields = [*fields[:2], fields[2] + fields[3] / 1000] if millis else [24 * fields[0] + fields[1], *fields[2:]]
    if match["half"]:
        fields[0] = fields[0] % 12 + (12 if match["half"][0] in "pP" else 0)
    unit_s = 3600 if len(fields) == 3 or match["half"] else first_s
    return sum(field * unit_s / 60**i for i, field in enumerate(fields))


def duration_s(text: str, first_s: float | None) -> float | None:
    """Parse h:m:s, with or without days. Return NaN for a:b, if nothing tells whether a is hours or minutes."""
    if not (match := _DURATION.fullmatch(text)):
        return None
    first_s = 60 if re.search("[.,]", match["clock"]) else first_s or nan
    return 86400 * int(match["days"] or 0) + _clock_s(match, first_s)


def stamp_s(text: str) -> tuple[float, ...] | None:
    """Return the seconds since 1970, read in each of DATE_ORDERS; NaN where that gives no date."""
    match = _STAMP.fullmatch(text)
    days = _days(match["date"] if match else text)  # a spreadsheet leaves out a clock of 0:00
    if days is None:
        return None
    clock_s = _clock_s(match, 3600) if match else 0
    if match and (zone := match["zone"]):
        clock_s -= int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[-2:]))
    return tuple(86400 * day + clock_s for day in days)


def has_zone(text: str) -> bool:
    return bool(re.search(r":\d\d\S*\s*(Z|UTC|GMT|[+-]\d\d:?\d\d)$", text.strip()))


@lru_cache(maxsize=64)
def _days(text: str) -> tuple[float, ...] | None:
    text = " ".join(re.findall(r"[^\W_]+", text))

    def first_fit(*forms: str) -> float:
        for form in forms:
            try:
                return (datetime.strptime(text, form).date() - _EPOCH).days
            except ValueError:
                continue
        return nan

    days = tuple(first_fit(*_NAMED_DATES, *forms) for forms in DATE_ORDERS.values())
    return days if any(map(isfinite, days)) else None
