"""The error and the warning of casmhe, and the checks of arguments that every layer needs."""

from collections.abc import Sequence
from math import inf, isfinite, isinf, isnan, nan
from numbers import Integral
from typing import Any


class InputError(ValueError):
    """An input that cannot be used. The message names the cause and the remedy."""


class CasmheWarning(UserWarning):
    """A warning that the run goes on, but that its result or its speed may not be what the caller expects."""


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}; use one of {', '.join(choices)}")


def check_count(name: str, value: object, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise InputError(f"{name} is {value!r}; give a whole number from 1 to {most}")
    return int(value)


def check_number(name: str, value: Any, *, required: bool = False) -> float:
    """Return a finite number; or, unless one is required, NaN for None or NaN."""
    if type(value) is float and isfinite(value):  # nearly every call, and the checks below rival a step's time
        return value
    try:
        if isinstance(value, str | bytes | bool) or type(value).__name__ in ("datetime64", "timedelta64"):
            raise TypeError
        result = nan if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        result = inf
    if isinf(result) or (required and isnan(result)):
        remedy = "give a finite number" if required else "give a finite number, or None if it is missing"
        raise InputError(f"{name} is {value!r:.40}; {remedy}")
    return result
