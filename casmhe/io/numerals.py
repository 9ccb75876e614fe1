"""Numbers as the fields of a CSV, many at once. Python's own formatting takes longer than estimating a row."""

from collections.abc import Sequence
from math import isfinite, isnan

import numpy as np
import orjson

from casmhe.graph.expressions import Array

EXACT = 0  # in place of a count of digits: all of them, and a whole number keeps its ".0"
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])  # those that a float holds exactly
_NEAR_HALF = 0.499  # scaling is out by less than 0.001 of the last digit kept


def field(number: float, digits: int) -> bytes:
    """One number with so many significant digits, just as `lines` writes it. NaN is an empty field."""
    if not isfinite(number):
        return b"" if isnan(number) else str(number).encode()
    if digits == EXACT:
        return orjson.dumps(number + 0.0)
    return orjson.dumps(_rounded_one(number, digits) + 0.0).removesuffix(b".0")


def lines(columns: Sequence[Array], digits: int) -> list[bytes]:
    """The fields of each row, joined by commas."""
    numbers = np.column_stack(columns).astype(float, copy=False)
    if np.isinf(numbers).any():  # JSON would write it as it does NaN
        return [b",".join(field(number, digits) for number in row) for row in numbers.tolist()]
    numbers = np.ascontiguousarray(numbers if digits == EXACT else _rounded(numbers, digits)) + 0.0  # -0.0 is 0.0
    text = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)
    if np.isnan(numbers).any():
        text = text.replace(b"null", b"")
    if digits != EXACT:
        is_whole = numbers == np.rint(numbers)
        if is_whole[:, :-1].any():
            text = text.replace(b".0,", b",")
        if is_whole[:, -1].any():
            text = text.replace(b".0]", b"]")
    return text[2:-2].split(b"],[")


def _rounded_one(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")


def _rounded(numbers: Array, digits: int) -> Array:
    """The floats whose shortest spelling has at most so many digits."""
    sizes = np.abs(numbers)
    sizes[~(sizes > 0)] = 1
    decimals = digits - 1 - np.floor(np.log10(sizes)).astype(np.intp)
    scales = _POWERS_OF_TEN.take(decimals, mode="clip")
    scaled = numbers * scales
    whole = np.rint(scaled)
    rounded: Array = whole / scales
    is_unsure = (decimals < 0) | (decimals >= len(_POWERS_OF_TEN)) | (np.abs(scaled - whole) > _NEAR_HALF)
    rounded[is_unsure] = [_rounded_one(number, digits) for number in numbers[is_unsure].tolist()]
    return rounded
