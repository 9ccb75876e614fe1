"""Split the lines under a header into cells, and watch for one that has too many or is cut off."""

import re
from collections import deque
from collections.abc import Iterable, Iterator

from casmhe.errors import InputError
from casmhe.io.reading import families, grids, text
from casmhe.io.reading.headers import Header
from casmhe.io.reading.passages import Passage
from casmhe.io.reading.remarks import Remarks
from casmhe.io.reading.table import Block, Row, as_block

RECENT_ROWS = 20  # against which the last line is held
LEAST_IN_GRID = 8  # fewer lines are split sooner one by one
_STARTS_AS_ROW = re.compile(r"\s*[-+\d]")


def text_blocks(
    passages: Iterable[Passage], header: Header, remarks: Remarks, wanted: list[int], size: int
) -> Iterator[Block]:
    """No block waits for the next passage. One that is a `Grid` is a whole passage, whatever the `size`."""
    splitter = _Splitter(header, wanted, remarks)
    for passage in passages:
        if grid := splitter.grid(passage):
            yield passage.numbers, grid
        else:
            yield from (as_block(rows, wanted) for rows in splitter.rows(passage, size) if rows)


class _Splitter:
    def __init__(self, header: Header, wanted: list[int], remarks: Remarks) -> None:
        self._header, self._wanted, self._remarks = header, wanted, remarks
        self._recent: deque[list[str]] = deque(maxlen=RECENT_ROWS)
        self._may_shift = header.separator.startswith(" ")

    def grid(self, passage: Passage) -> grids.Grid | None:
        """If no line of the passage needs a look of its own."""
        content, separator, most = passage.content, self._header.separator, len(self._header.labels)
        if not isinstance(content, str) or len(passage) < LEAST_IN_GRID or self._header.indent or " " in separator:
            return None
        width = grids.width_of(content, separator)
        if width is None or width <= max(self._wanted):
            return None
        if width > most and content.count(separator * (width - most) + "\n") < len(passage):
            return None
        self._recent.extend(line.split(separator) for line in content.rsplit("\n", RECENT_ROWS + 1)[:-1][-RECENT_ROWS:])
        return grids.Grid(content, separator, width, self._wanted)

    def rows(self, passage: Passage, size: int) -> Iterator[list[Row]]:
        """The rows before a line are handed on before anything is said of it, so that a pipe answers them."""
        rows: list[Row] = []
        most, indent = len(self._header.labels), self._header.indent
        for number, line in passage:
            cells = text.split(line, self._header.separator)
            is_long = len(cells) > most and any(cell.strip() for cell in cells[most:]) and _STARTS_AS_ROW.match(line)
            is_short = self._may_shift and self._lacks_a_cell(cells) and _STARTS_AS_ROW.match(line)
            if is_long or is_short or len(rows) == size:
                yield rows
                rows = []
            if is_long:
                remedy = "if the comma is also the decimal mark, save it with semicolons"
                raise InputError(f"line {number} has {len(cells)} cells under a header of {most}; {remedy}")
            if line[-1] != "\n" and self._is_cut_off(number, line, cells):
                break
            if is_short:
                self._may_shift = False  # say it once
                said = f"line {number} has a cell fewer, so its columns may be shifted"
                self._remarks.warn(f"{said}; save it with commas or tabs")
            self._recent.append(cells)
            if not indent or not any(cells[:indent]):
                rows.append((number, cells))
        yield rows

    def _lacks_a_cell(self, cells: list[str]) -> bool:
        return bool(self._recent) and 1 < len(cells) < len(self._recent[-1])

    def _is_cut_off(self, number: int, line: str, cells: list[str]) -> bool:
        """Of a last line that has no end."""
        whole, last_wanted = [row for row in self._recent if len(row) > 1], max(self._wanted)
        if not whole or not line.strip("\0\x1a \t"):
            return False
        is_dropout = not cells[-1] and families.channel(self._header.labels[last_wanted])
        ends_in_wanted = len(cells) == last_wanted + 1 and not is_dropout
        if len(cells) < min(map(len, whole)) or (ends_in_wanted and not cells[-1]):
            self._remarks.warn(f"line {number}, the last, is cut off and left out")
            return True
        if ends_in_wanted and len(cells[-1]) < min(len(row[-1]) for row in whole):
            self._remarks.warn(f"line {number}, the last, may be cut off in its last value")
        return False
