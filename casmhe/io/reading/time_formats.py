"""Rewrite stamps that follow a format of `strptime`, and find the format of those that are packed into one number."""

import re
from contextlib import suppress
from datetime import datetime, time

import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array

FLAG = "--time-format"
ANY_YEAR = 2001  # of stamps that have none
_DIGITS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHIMS", 2)
_PACKED = {6: ["%H%M%S"], 10: ["%m%d%H%M%S", "%d%m%H%M%S"], 12: ["%y%m%d%H%M%S", "%d%m%y%H%M%S"]}  # by their digits


def check(form: str) -> None:
    try:
        example = datetime.fromisoformat("2024-05-14T06:07:08Z").strftime(form)
        is_valid = "%" in form and bool(_parsed(example, form))
    except (ValueError, TypeError, re.error):
        is_valid = False
    if not is_valid:
        raise InputError(f"the time format {form!r:.40} is unknown; use strptime's codes, as in '%d.%m.%Y %H:%M:%S'")


def rewritten(cell: object, day: object, form: str) -> object:
    """Return a stamp as in ISO 8601, or words if it does not fit. The format may span the day's column."""
    text = str(cell).strip()
    if not text or isinstance(cell, datetime | time | np.datetime64):
        return cell
    for written in (text, f"{day} {text}".strip()):
        with suppress(ValueError):
            stamp = _parsed(written, form)
            return (stamp if re.search("%[djcx]", form) else stamp.timetz()).isoformat()
    return "unreadable"


def _parsed(text: str, form: str) -> datetime:
    if packed := re.fullmatch(rf"((?:%[{''.join(_DIGITS)}])+)(\.?%f)?", form):  # as a number, it has lost its zeros
        digits, (whole, _, fraction) = sum(_DIGITS[code] for code in packed[1][1::2]), text.partition(".")
        if packed[2] == ".%f":
            text = f"{whole.zfill(digits)}.{fraction[:6] or 0}"
        else:
            text = text.removesuffix(".0").zfill(digits + (3 if packed[2] else 0))
    if not re.search("%[YyGcx]", form):
        text, form = f"{ANY_YEAR} {text}", f"%Y {form}"
    return datetime.strptime(text, form)


def of_packed(numbers: Array) -> list[str] | None:
    """List the formats that fit numbers in which 93059 is followed by 93100. Return None for plain counts."""
    if np.any(numbers % 1 != 0):
        return _of_seconds(np.floor(numbers), ".%f")
    forms = _of_seconds(numbers, "")
    return _of_seconds(numbers // 1000, "%f") if forms is None else forms


def _of_seconds(numbers: Array, fraction: str) -> list[str] | None:
    if len(numbers) < 10 or np.any((numbers % 100 >= 60) | (numbers % 10_000 >= 6000)):
        return None
    seconds = 3600 * (numbers // 10_000 % 100) + 60 * (numbers // 100 % 100) + numbers % 100
    steps, unpacked = np.diff(numbers), np.diff(seconds) % 86_400
    usual_s = np.median(unpacked)
    # A clock carries at 60: there the numbers jump, although the rows keep their pace.
    carries = np.sum((steps > np.median(steps) + 30) & (np.abs(unpacked - usual_s) <= max(0.2 * usual_s, 1)))
    if carries < (2 if usual_s < 60 and not fraction else 1):
        return None
    forms = next((forms for digits, forms in _PACKED.items() if numbers.max() < 10**digits), [])
    if numbers.max() < 2400 and not fraction:
        forms = ["%H%M", *forms]
    return [form + fraction for form in forms if all(rewritten(f"{n:.0f}", "", form) != "unreadable" for n in numbers)]
