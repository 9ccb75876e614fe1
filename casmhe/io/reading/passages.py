"""From bytes to numbered lines, as many at a time as can be read without waiting."""

import codecs
import io
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import IO, Any

import numpy as np

from casmhe.errors import InputError
from casmhe.io.reading import text

MAX_LINE = 1 << 20
READ_BYTES = 1 << 19  # less than MAX_LINE, so only a line that spans reads can be too long
MOST_LINES_IN_CELL = 10  # after these, an open quote was a stray one


@dataclass(frozen=True)
class Passage:
    """Lines that were read together. Most of a long file is handled a passage at a time, and never line by line."""

    numbers: Sequence[int]
    content: str | list[str]  # one text if the lines are plain: each is whole, has no quote, and follows the last

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[tuple[int, str]]:
        """Numbered lines, each with its end."""
        lines = _lines(self.content) if isinstance(self.content, str) else self.content
        return zip(self.numbers, lines, strict=True)

    def between(self, first: int, last: int) -> "Passage":
        """The lines with these numbers, and those between them."""
        start, stop = bisect_left(self.numbers, first), bisect_right(self.numbers, last)
        if stop - start == len(self):
            return self
        if isinstance(self.content, str):
            lines = self.content.split("\n", stop)[start:stop]
            return Passage(self.numbers[start:stop], "\n".join([*lines, ""]))
        return Passage(self.numbers[start:stop], self.content[start:stop])


def passages(file: IO[bytes]) -> Iterator[Passage]:
    """None is empty."""
    found = _numbered(_texts(file))
    if first := next(found, None):
        whole = chain([first], found)
        is_ardupilot = next(iter(first.between(1, 1)))[1].startswith("FMT,")
        yield from filter(None, map(_battery_messages, whole)) if is_ardupilot else whole


def _listed(numbered: Sequence[tuple[int, str]]) -> Passage:
    return Passage([number for number, _ in numbered], [line for _, line in numbered])


def _lines(content: str) -> list[str]:
    return io.StringIO(content, newline="\n").readlines()


def _battery_messages(passage: Passage) -> Passage:
    """An ArduPilot log mixes all its messages, and declares the columns of each in a line of its own."""
    kept = []
    for number, line in passage:
        if declared := re.match(r"FMT,[^,]*,[^,]*,\s*(?:BAT|CURR),[^,]*,", line):
            kept.append((number, "Message," + line[declared.end() :]))
        elif line.startswith(("BAT,", "CURR,")):
            kept.append((number, line))
    return _listed(kept)


def _texts(file: Any) -> Iterator[str]:
    """Each ends with a line, but for the last and for one that is too long."""
    characters = codecs.getincrementaldecoder(text.encoding_of(file))(errors="replace")
    decoder, begun = io.IncrementalNewlineDecoder(characters, translate=True), ""
    read = file.read if file.seekable() else getattr(file, "read1", file.read)
    while data := read(READ_BYTES):
        content = decoder.decode(data)
        if end := content.rfind("\n") + 1:
            yield begun + content[:end]
            begun = ""
        begun += content[end:]
        if len(begun) >= MAX_LINE:
            break
    yield from _lines(begun + decoder.decode(b"", final=True))


def _numbered(texts: Iterable[str]) -> Iterator[Passage]:
    """A quoted cell that spans lines stays in one."""
    held: list[tuple[int, str]] = []
    first = 1
    for content in texts:
        if len(content) >= MAX_LINE and "\n" not in content[: MAX_LINE - 1]:
            raise InputError(f"line {first} is over {MAX_LINE:,} characters long; give a text table")
        is_whole = content.endswith("\n")
        numbers = range(first, first + (_count_lines(content) if is_whole else 1))
        first = numbers.stop
        if is_whole and not held and '"' not in content:
            yield Passage(numbers, content)
        elif joined := list(_joining_quoted(zip(numbers, _lines(content), strict=True), held)):
            yield _listed(joined)
    if held:
        yield _listed(held)


def _count_lines(content: str) -> int:
    """Several times as fast as `str.count`."""
    return int(np.count_nonzero(np.frombuffer(content.encode(), np.uint8) == ord("\n")))


def _joining_quoted(numbered: Iterable[tuple[int, str]], held: list[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """`held` has the lines since a quote was opened, from one call to the next."""
    for number, line in numbered:
        odd = '"' in line and line.count('"') % 2
        if held and odd:
            yield held[0][0], "".join(part for _, part in held) + line
            held.clear()
        elif held or (odd and re.search(r'(^|[,;\t|])"[^"]*$', line)):
            held.append((number, line))
            if len(held) > MOST_LINES_IN_CELL:
                yield from held
                held.clear()
        else:
            yield number, line
