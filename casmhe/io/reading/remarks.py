"""What the reader has to say of a file."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

from casmhe.errors import CasmheWarning

MOST_LISTED = 20


@dataclass
class Remarks:
    """Gathered here and not through `warnings`, whose filters all threads share."""

    notes: list[str] = field(default_factory=list)  # how the file was understood
    doubts: list[str] = field(default_factory=list)  # what may be wrong, each once
    at_once: bool = False  # whether each doubt is also a warning as it arises

    def warn(self, message: str) -> None:
        if message not in self.doubts:
            self.doubts.append(message)
            if self.at_once:
                warnings.warn(message, CasmheWarning, stacklevel=2)


def listed(items: Sequence[str]) -> str:
    more = len(items) - MOST_LISTED
    return ", ".join(items[:MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
