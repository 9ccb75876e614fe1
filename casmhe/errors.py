"""What casmhe raises and warns with, and two checks that every layer needs."""

from collections.abc import Sequence
from numbers import Integral


class InputError(ValueError):
    """Something that the caller supplied cannot be used. The message names the cause and the remedy."""


class CasmheWarning(UserWarning):
    """The run goes on, but its result or its speed may not be what the caller expects."""


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}; use one of {', '.join(choices)}")


def check_count(name: str, value: object, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise InputError(f"{name} is {value!r}; give a whole number from 1 to {most}")
    return int(value)
