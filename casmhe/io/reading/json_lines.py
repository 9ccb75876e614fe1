"""Turn JSON Lines, an object to a line, into a text table with a column for each key."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from casmhe.io.reading.aliases import MAX_COLUMNS
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.text_lines import TextChunk, from_lines

FIRST_LINES = 20  # that tell the format
_SPLITS_A_CELL = re.compile(r'[\t\r\n"\ud800-\udfff]')


def cells_of(line: str) -> dict[str, str] | None:
    """Return a line's values as text, by labels such as `bms.current` and `cells[0]`; or None if it is no object."""
    if line.lstrip().startswith("{"):
        with suppress(ValueError, RecursionError):
            # Numbers stay as they were written. The comma is that of an array with an object to a line.
            content = json.loads(line.rstrip().removesuffix(","), parse_float=str, parse_int=str, parse_constant=str)
            return dict(_flattened("", content))
    return None


def _flattened(label: str, value: Any) -> Iterator[tuple[str, str]]:
    if label and isinstance(value, dict) and isinstance(value.get("value"), str) and isinstance(value.get("unit"), str):
        yield label, f"{value['value']} {value['unit']}"
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _flattened(f"{label}.{key}" if label else key, item)
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _flattened(f"{label}[{index}]", item)
    else:
        yield label, "" if value is None else str(value)


def _lines(chunk: TextChunk) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank. Those that an odd quote has joined come apart again."""
    for first, joined in chunk:
        yield from ((number, line) for number, line in enumerate(joined.split("\n"), first) if line.strip())


def labels_of(chunks: Iterable[TextChunk]) -> list[str] | None:
    """List the labels in a whole file; or None, unless most of its first lines are objects."""
    objects = (cells_of(line) for chunk in chunks for _, line in _lines(chunk))
    first = list(islice(objects, FIRST_LINES))
    if 2 * first.count(None) >= len(first):
        return None
    labels: dict[str, str] = {}
    for some in (first, objects):
        for cells in filter(None, some):
            if len(labels) <= MAX_COLUMNS:
                labels |= cells
    return list(labels)[: MAX_COLUMNS + 1]


def as_table(chunks: Iterable[TextChunk], labels: Sequence[str], remarks: Remarks) -> Iterator[TextChunk]:
    """Yield a header as line 0, and then each object as a row with the number of its line."""
    known, has_warned = set(labels), False
    yield from_lines([(0, _row(labels))])
    for chunk in chunks:
        rows = []
        for number, line in _lines(chunk):
            if (cells := cells_of(line)) is None:
                if not has_warned and line.strip() not in ("[", "]"):
                    remarks.warn(f"line {number} is no whole JSON object; such lines are left out")
                    has_warned = True
                continue
            if len(known) <= MAX_COLUMNS and (late := [label for label in cells if label not in known]):
                remarks.warn(f"line {number} has the new key {late[0]!r:.60}; only those of the first row are read")
                known.update(late)
            rows.append((number, _row([cells.get(label, "") for label in labels])))
        if rows:
            yield TextChunk([number for number, _ in rows], "".join(row for _, row in rows))


def _row(cells: Sequence[str]) -> str:
    return "\t".join(_SPLITS_A_CELL.sub(" ", cell) for cell in cells) + "\n"
