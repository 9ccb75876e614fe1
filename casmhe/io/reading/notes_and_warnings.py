"""The reader's notes and warnings on a file."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

from casmhe.errors import CasmheWarning

MOST_LISTED = 20


@dataclass
class Remarks:
    """Notes and warnings are gathered here, and not through `warnings`, whose filters all threads share."""

    notes: list[str] = field(default_factory=list)  # how the file was understood
    warnings: list[str] = field(default_factory=list)  # what may be wrong, each once
    at_once: bool = False  # whether each warning is also issued as it arises
    is_growing: bool = False  # whether the file is still being written, so that a doubtful last line can wait
    _emitted: int = 0

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            if self.at_once:
                warnings.warn(message, CasmheWarning, stacklevel=2)

    def emit(self, name: str) -> None:
        """Issue the warnings that are new since the last call, under the log's name."""
        for warning in self.warnings[self._emitted :]:
            warnings.warn(f"{name}: {warning}", CasmheWarning, stacklevel=3)
        self._emitted = len(self.warnings)


def listed(items: Sequence[str]) -> str:
    more = len(items) - MOST_LISTED
    return ", ".join(items[:MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
