"""What the reader has to say of a file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

MOST_LISTED = 20


@dataclass
class Remarks:
    """Gathered here and not through `warnings`, whose filters all threads share."""

    notes: list[str] = field(default_factory=list)  # how the file was understood
    doubts: list[str] = field(default_factory=list)  # what may be wrong, each once
    on_doubt: Callable[[str], None] | None = None

    def warn(self, message: str) -> None:
        if message not in self.doubts:
            self.doubts.append(message)
            if self.on_doubt:
                self.on_doubt(message)


def listed(items: Sequence[str]) -> str:
    more = len(items) - MOST_LISTED
    return ", ".join(items[:MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
