"""Read a long file a part at a time, as `read_log` reads it whole."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from casmhe.cell.log import Log
from casmhe.errors import InputError
from casmhe.io.logs import naming, opening, warn_of
from casmhe.io.reading import catalogue, cell_voltages, makers, sources
from casmhe.io.reading.assembling import assemble, best_scan, judge
from casmhe.io.reading.conversion import Conversion
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.parser import Parser
from casmhe.io.reading.remarks import Remarks
from casmhe.io.reading.scanning import NewestFirst, Scan, Scanner, scan_in_parts
from casmhe.io.reading.stamps import Stamps
from casmhe.io.reading.table import BLOCK_ROWS, Table

SHORT_VALUES = 300_000  # a table with no more is read whole


class LongLog:
    """A file that has been judged as a whole, and whose rows are yet to be read.

    A clean log leaves little to judge, so glimpses of it will do, and what its other rows are warned of comes last.
    Any other file takes a pass of its own.
    """

    def __init__(self, table: Table, hints: Hints, name: str, remarks: Remarks) -> None:
        self.name, self.rows = name, table.rows  # with any that have no time, and will be left out
        self._table, self._hints, self._remarks, self._warned = table, hints, remarks, 0
        glimpsed = _glimpsed(table, hints, name, remarks)
        self._is_glimpsed = bool(glimpsed)
        if glimpsed:
            self._scan, self._conversion = glimpsed
        else:
            self._scan = best_scan(table, hints, scan_in_parts)
            self._conversion = judge(self._scan, table, hints, name, remarks)
        # The sign may remember the row before, and only a row's true place is worth a warning.
        sign = self._conversion.sign
        quiet = replace(self._conversion, sign=sign if isinstance(sign, int) else sign.anew(Remarks()))
        self.excerpt: Log = quiet.log(self._scan.block)  # rows from all over it, and its notes

    def parts(self) -> Iterator[Log]:
        """It can be read once."""
        table, stamps, said = self._table, self._scan.stamps, Remarks()
        parser = self._scan.parser.anew(said)
        scanner = Scanner(table.rows, parser, stamps, said, self._scan.dial)
        with opening(self.name), naming(self.name):
            yield from map(self._conversion.log, scanner.parts(table.blocks(parser.wanted(stamps), BLOCK_ROWS)))
            if self._is_glimpsed:
                judge(scanner.scan(), table, self._hints, self.name, self._remarks)
        self.warn()

    def whole(self) -> Log:
        """In place of `parts`."""
        with opening(self.name), naming(self.name):
            sources.check_size(8 * self.rows * len(self.excerpt.columns))
            log = assemble(self._table, self._hints, self.name, self._remarks)
        self.warn()
        return replace(log, notes=self.excerpt.notes)

    def warn(self) -> None:
        """Of what has been found since the last time."""
        warn_of(self.name, self._remarks.doubts[self._warned :])
        self._warned = len(self._remarks.doubts)


@contextmanager
def open_log(path: str, hints: Hints) -> Iterator[Log | LongLog | None]:
    """The whole log if it is short. None if it is for `read_log`: a device, or a long log with its newest row first."""
    if not Path(path).is_file():
        yield None
        return
    name, remarks = Path(path).name, Remarks()
    with ExitStack() as stack:
        with opening(path), naming(name):
            raw = stack.enter_context(Path(path).open("rb"))
            kind, file = stack.enter_context(sources.opened(raw, remarks, in_parts=True))
            table = catalogue.choose(catalogue.of_file(kind, file, hints, remarks, in_parts=True), hints, remarks)
            log = _short_or_long(table, hints, name, remarks)
        if isinstance(log, LongLog):
            log.warn()
        elif log is not None:
            warn_of(name, remarks.doubts)
        yield log


def _short_or_long(table: Table, hints: Hints, name: str, remarks: Remarks) -> Log | LongLog | None:
    if table.rows * len(table.header) <= SHORT_VALUES:
        return assemble(table, hints, name, remarks)
    try:
        return LongLog(table, hints, name, remarks)
    except NewestFirst:
        return None


def _glimpsed(table: Table, hints: Hints, name: str, remarks: Remarks) -> tuple[Scan, Conversion] | None:
    """If glimpses settle all that the other rows could. What is wrong with a file is left for a whole pass to say."""
    if not table.glimpses or makers.recognise(table.preamble, table.header) is not makers.CLEAN:
        return None
    with suppress(InputError):
        scan = best_scan(table, hints, _scan_glimpses)
        if _is_settled(scan):
            return scan, judge(scan, table, hints, name, Remarks(list(remarks.notes)))
    return None


def _scan_glimpses(table: Table, parser: Parser, stamps: Stamps, remarks: Remarks) -> Scan:
    assert table.glimpses
    scanner = Scanner(0, parser, stamps, remarks)
    scanner.take_all(table.glimpses(parser.wanted(stamps)))
    return scanner.scan()


def _is_settled(scan: Scan) -> bool:
    """Whether the time is a plain number that runs forwards, a current flows, and no column may yet come to life."""
    block, meters = scan.block, scan.parser.meters
    if scan.stamps.kind != "number" or scan.stamps.is_dated or np.median(np.diff(block["time"], prepend=np.inf)) <= 0:
        return False
    columns = [block[name] for name in (*scan.parser.columns, *scan.parser.probes)]
    columns += [cell_voltages.readings(meter.in_volts(block[name])) for name, meter in meters.items()]
    has_readings = all(np.isfinite(column).any(axis=0).all() for column in columns)
    return has_readings and bool(np.any(np.abs(block["current"]) > 0))
