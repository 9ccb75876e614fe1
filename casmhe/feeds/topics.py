"""Where a reading comes from: an MQTT topic, and the place of the number in its messages."""

import json
from contextlib import suppress
from dataclasses import dataclass
from math import isfinite
from typing import Any, Self

from casmhe.errors import InputError
from casmhe.io.reading import labels

LONGEST_MESSAGE_BYTES = 1 << 20


@dataclass(frozen=True)
class Source:
    quantity: str
    topic: str
    field: str | None  # a key of JSON; dots lead into objects and lists
    unit: str | None = None
    sign: int = 1

    @classmethod
    def parse(cls, quantity: str, text: str, unit: str | None = None, sign: int = 1) -> Self:
        """Read TOPIC or TOPIC#FIELD. No topic that is published to can hold a #."""
        topic, has_field, field = text.partition("#")
        if not topic or not topic.isprintable() or "+" in topic or (has_field and not field):
            raise InputError(f"--{quantity} is {text!r:.60}; give one topic with no wildcard, as TOPIC or TOPIC#FIELD")
        return cls(quantity, topic, field or None, unit and labels.check_unit(quantity, unit), sign)

    def reading_in(self, payload: bytes) -> float | None:
        """Return a message's reading in our units, if it has one. The field is by default the quantity, or `value`."""
        text = payload[:LONGEST_MESSAGE_BYTES].decode(errors="replace").strip("\0 \t\r\n")
        content: Any = text
        with suppress(ValueError, RecursionError):
            content = json.loads(text)
        if self.field:
            content = _follow(content, self.field)
        elif isinstance(content, dict):
            lowered = {key.lower(): value for key, value in content.items()}
            content = lowered.get(self.quantity, lowered.get("value"))
        with suppress(TypeError, ValueError, OverflowError):
            if not isinstance(content, bool) and isfinite(number := float(content)):
                return self.sign * labels.converted(number, self.quantity, self.unit)
        return None


def _follow(content: Any, field: str) -> Any:
    if isinstance(content, list):
        content = {str(index): item for index, item in enumerate(content)}
    if not isinstance(content, dict):
        return None
    if field in content:  # a key may hold dots of its own
        return content[field]
    first, _, rest = field.partition(".")
    return _follow(content.get(first), rest)
