"""`casmhe estimate -`: answer each row of a pipe at once."""

import signal
import sys
import time
from collections import Counter
from typing import Any

import numpy as np

from casmhe.battery.cell import Cell
from casmhe.battery.instruments import HIGHEST_OCV_SHARE, LOWEST_OCV_SHARE
from casmhe.battery.log import Log
from casmhe.cli import say
from casmhe.errors import InputError
from casmhe.estimation.estimator import Estimator
from casmhe.estimation.limiting import check_request
from casmhe.estimation.result import count_faults, describe_faults, in_order
from casmhe.graph.expressions import Array
from casmhe.io.files import replacing
from casmhe.io.reading.families import clean_name
from casmhe.io.reading.hints import Hints
from casmhe.io.streams import stream_rows
from casmhe.io.tables import write_csv, write_header, write_row

SAVE_EVERY_S = 10
NO_CELLS = "--cells needs the voltage of each cell of the pack; casmhe convert shows which columns are read"


class _Stop:
    """Ends the run on Ctrl-C or SIGTERM, but only between rows, so that the output and the state agree."""

    def __init__(self) -> None:
        self.waiting, self.asked = True, False

    def __call__(self, *_: object) -> None:
        self.asked = True
        if self.waiting:
            raise KeyboardInterrupt


class _Alarms:
    """Says each on the standard error, at the row that raises it."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._columns = estimator, (0, 0)
        self._said: set[str] = set()

    def tell(self, now: dict[str, Any]) -> None:
        if (columns := (now.get("alarms", 0), now.get("alarm_cell", 0))) != self._columns:
            lines = [f"alarm: cell {row.cell}: {row.alarm}" for row in self._estimator.cells.itertuples() if row.alarm]
            for line in lines:
                if line not in self._said:
                    say(line)
            self._columns, self._said = columns, set(lines)


def write_cells(path: str, cells: Any) -> None:
    write_csv(path, {name: column.to_numpy() for name, column in cells.items()})


def _as_log(time_s: float, voltage_v: float, cells_v: Array | None) -> Log:
    """Of as much of one row as tells the layout."""
    cells = {} if cells_v is None else {clean_name(i): cell_v for i, cell_v in enumerate(cells_v, 1)}
    row = {"time_s": time_s, "voltage_v": voltage_v, **cells}
    return Log({name: np.array([value]) for name, value in row.items()}, "the first row")


def _check_is_one_cell(cell: Cell, voltage_v: float) -> None:
    """A glitch in the first row must not settle the layout of a whole run."""
    if not LOWEST_OCV_SHARE * cell.ocv_v(0.0) < voltage_v < HIGHEST_OCV_SHARE * cell.ocv_v(1.0):
        raise InputError(f"the first row's cells do not add up to its {voltage_v:g} V; give --pack, such as 96s2p")


def follow_pipe(
    estimator: Estimator, hints: Hints, limits: dict[str, float] | None, out: str, state: str | None, cells: str | None
) -> str:
    """Returns the summary. A bad line ends the run as a signal does: with all rows before it written and saved."""
    statuses: Counter[str] = Counter()
    request = check_request(estimator.cell, limits) if limits else None
    stop, saved_at, failure = _Stop(), time.monotonic(), None
    handlers = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    rows, alarms = stream_rows(sys.stdin.buffer, hints, estimator._since_origin_s), _Alarms(estimator)
    with replacing(out) as file:
        try:
            for time_s, current_a, voltage_v, temperature_c, cells_v in rows:
                stop.waiting = False
                if not statuses:
                    has_cells = estimator._takes_cells_of(_as_log(time_s, voltage_v, cells_v))
                    if cells_v is not None and estimator._known_pack is None and not has_cells:
                        _check_is_one_cell(estimator.cell, voltage_v)
                    if cells and not has_cells:
                        raise InputError(NO_CELLS)
                row = time_s, current_a, voltage_v, temperature_c
                now = in_order(estimator.step(*row, cells_v=cells_v if has_cells else None).to_dict())
                if request:
                    now |= estimator._limits(request)
                if not statuses:
                    write_header(file, now)
                write_row(file, now)
                file.flush()
                statuses[now["status"]] += 1
                alarms.tell(now)
                if state and out == "-" and time.monotonic() - saved_at > SAVE_EVERY_S:
                    estimator.save(state)
                    saved_at = time.monotonic()
                stop.waiting = True
                if stop.asked:
                    break
        except KeyboardInterrupt:
            pass
        except InputError as error:
            failure = InputError(f"standard input: {error}")
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        if not statuses:
            raise failure or InputError("the standard input had no rows; pipe a header and rows into it")
    if cells:
        write_cells(cells, estimator.cells)
    if state:
        estimator.save(state)
    if failure:
        raise failure
    faults = describe_faults(count_faults(statuses).items())
    return f"{statuses.total()} rows, final SOC {now['soc']:.3f}, faults: {faults}"
