"""Parse all the rows of a table with one reading of its time, and keep what they are judged by."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading.amp_hours import CounterCheck
from casmhe.io.reading.cell_voltages import Voltmeter
from casmhe.io.reading.chronology import Chronology
from casmhe.io.reading.excerpts import Excerpt
from casmhe.io.reading.parser import Parser
from casmhe.io.reading.remarks import Remarks
from casmhe.io.reading.sources import MAX_ROWS, check_size
from casmhe.io.reading.stamps import Dial, DialSurvey, Stamps, is_newest_first, one_clock
from casmhe.io.reading.table import BLOCK_ROWS, Block, Table

NO_ROWS = "it has no rows with a readable time; check the file, or give --time-column"


class NewestFirst(Exception):
    """The rows have to be reversed, so they cannot be read in parts."""


@dataclass(frozen=True)
class Scan:
    parser: Parser
    stamps: Stamps
    remarks: Remarks  # the parser's
    block: dict[str, Array]  # all rows, or an excerpt; with one column of time
    chronology: Chronology
    counter: CounterCheck
    dial: Dial | None = None  # for a pass in parts
    refused: Sequence[Voltmeter] = ()  # by an earlier scan, and so not read in this one


def scan_whole(table: Table, parser: Parser, stamps: Stamps, remarks: Remarks) -> Scan:
    check_size(table.rows, MAX_ROWS, "rows")
    if not (parts := list(parsed(table.blocks(parser.wanted(stamps), BLOCK_ROWS), parser, stamps))):
        raise InputError(NO_ROWS)
    block = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    block["time"], order = one_clock(block["time"], stamps.kind)
    if order:
        remarks.notes.append(f"dates: {order}")
    if is_newest_first(block["time"]):
        remarks.warn("its rows run from the newest to the oldest; reading them in reverse")
        block = {name: column[::-1].copy() for name, column in block.items()}
    chronology, counter = Chronology(stamps), CounterCheck()
    chronology.take(block["time"], block["line"])
    counter.take(block)
    return Scan(parser, stamps, remarks, block, chronology, counter)


def scan_in_parts(table: Table, parser: Parser, stamps: Stamps, remarks: Remarks) -> Scan:
    """If the last rows show that the first ones' times were misread, as by a 13th day, it takes a second pass."""
    scanner = Scanner(table.rows, parser, stamps, remarks)
    scanner.take_all(table.blocks(parser.wanted(stamps), BLOCK_ROWS))
    if (dial := scanner.best_dial()) != scanner.dial:
        scanner = Scanner(table.rows, parser.anew(remarks), stamps, remarks, dial)
        scanner.take_all(table.blocks(parser.wanted(stamps), BLOCK_ROWS))
    if (scan := scanner.scan()).chronology.is_newest_first:
        raise NewestFirst
    return scan


def parsed(blocks: Iterable[Block], parser: Parser, stamps: Stamps) -> Iterator[dict[str, Array]]:
    """None is empty."""
    return (block for cells in blocks if len((block := parser.parse(*cells, stamps))["line"]))


class Scanner:
    """One pass in parts, over about so many `rows`. Without a `dial`, the first part chooses one."""

    def __init__(self, rows: int, parser: Parser, stamps: Stamps, remarks: Remarks, dial: Dial | None = None) -> None:
        self.dial, self._parser, self._stamps, self._remarks = dial, parser, stamps, remarks
        self._dials, self._chronology, self._counter = DialSurvey(stamps.kind), Chronology(stamps), CounterCheck()
        self._excerpt = Excerpt(rows * len(parser.wanted(stamps)), parser.meters)

    def parts(self, blocks: Iterable[Block]) -> Iterator[dict[str, Array]]:
        """Each with one column of time."""
        last_s = None
        for block in parsed(blocks, self._parser, self._stamps):
            self._dials.take(block["time"])
            self.dial = self.dial or self.best_dial()
            block["time"] = self.dial.read(block["time"], last_s)
            last_s = block["time"][-1]
            self._chronology.take(block["time"], block["line"])
            self._counter.take(block)
            self._excerpt.take(block)
            yield block

    def take_all(self, blocks: Iterable[Block]) -> None:
        if not sum(1 for _ in self.parts(blocks)):
            raise InputError(NO_ROWS)

    def best_dial(self) -> Dial:
        return self._dials.best()

    def scan(self) -> Scan:
        """Of the parts so far."""
        if order := self._dials.order():
            self._remarks.notes.append(f"dates: {order}")
        found = self._excerpt.block(), self._chronology, self._counter
        return Scan(self._parser, self._stamps, self._remarks, *found, self.dial)
