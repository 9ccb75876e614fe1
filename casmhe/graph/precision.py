"""What differs in a graph that will be run in single precision. Python itself always runs in double."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal

from casmhe.graph.scopes import holding

Precision = Literal["double", "single"]
_traced_for: ContextVar[Precision] = ContextVar("traced_for", default="double")


@contextmanager
def traced_for(precision: Precision) -> Iterator[None]:
    with holding(_traced_for, precision):
        yield


def is_single() -> bool:
    return _traced_for.get() == "single"


@dataclass(frozen=True)
class Tolerance:
    """A threshold that must stay above round-off. Call it for the value that suits the graph being traced."""

    double: float
    single: float

    def __call__(self) -> float:
        return self.single if is_single() else self.double
