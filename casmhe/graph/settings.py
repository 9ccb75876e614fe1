"""Settings that hold within a `with` block: among them a graph's precision, with the tolerances that depend on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Generic, Literal, TypeVar

T = TypeVar("T")
Precision = Literal["double", "single"]


class Setting(Generic[T]):
    """A value that `with setting(value):` changes for that block, on its own thread."""

    def __init__(self, default: T) -> None:
        self._variable = ContextVar("setting", default=default)
        self.get = self._variable.get

    @contextmanager
    def __call__(self, value: T) -> Iterator[None]:
        token = self._variable.set(value)
        try:
            yield
        finally:
            self._variable.reset(token)


traced_for = Setting[Precision]("double")  # only an export can be single; Python itself always runs in double


@dataclass(frozen=True)
class Tolerance:
    """A threshold that must stay above round-off. Call it for the value that suits the graph being traced."""

    double: float
    single: float

    def __call__(self) -> float:
        return self.single if traced_for.get() == "single" else self.double
