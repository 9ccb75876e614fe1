"""Turn the doubles of some C into floats."""

import math
import re

import numpy as np

LITERAL = re.compile(r"(?<![\w.])(\d+\.\d*(e[+-]?\d+)?|\d+e[+-]?\d+)(?![\w.])")
MATH = re.compile(
    r"\b(a?(sin|cos|tan)h?|atan2|exp|expm1|log|log1p|pow|sqrt|hypot|erf|fabs|fmin|fmax|fmod|remainder|floor|ceil"
    r"|copysign)\("
)
DOUBLE_DECADES, SINGLE_DECADES = 300, 37  # from 1, either way, in which each holds a number with room to spare
STAND_IN_DECADES = 90  # a number further from 1 is no quantity: it stands in for zero or for infinity


def to_single_precision(source: str) -> str:
    return LITERAL.sub(lambda literal: _as_float(float(literal[0])), MATH.sub(r"\1f(", source))


def _as_float(value: float) -> str:
    """Write a float literal. Stand-ins keep their order, and one whose square is finite in double keeps that."""
    if value and abs(decades := math.log10(value)) > STAND_IN_DECADES:
        value = 10 ** (decades * SINGLE_DECADES / DOUBLE_DECADES)
    if value > float(np.finfo(np.float32).max):
        return "INFINITY"
    return np.format_float_scientific(np.float32(value)) + "f"
