"""Keep enough of a long log's rows to judge it by: a random share, and the few that show something new."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from casmhe.graph.expressions import Array
from casmhe.io.reading import cell_voltages
from casmhe.io.reading.cell_voltages import Voltmeter

RANDOM_VALUES = 300_000  # in all the rows that are drawn
STEP_SHARE, LEAST_STEPS = 0.05, 4  # of a block's largest step; and how many are kept of it, however long the log


class Excerpt:
    """It has each column's least and greatest value, so what is true of any row or of all is true of it as well.

    Rows are drawn with their neighbours, since the sign of the current shows in the step from one to the next.
    """

    def __init__(self, values: int, meters: Mapping[str, Voltmeter]) -> None:
        self._share, self._meters = RANDOM_VALUES / 2 / max(values, 1), meters
        self._random = np.random.default_rng(0)
        self._parts: list[dict[str, Array]] = []
        self._rows = 0
        self._records: dict[tuple[str, int], float] = {}  # the greatest so far, of a column or of its negative
        self._live: dict[str, Any] = {}  # the slots of each meter that have had a reading

    def take(self, block: dict[str, Array]) -> None:
        """The rows that follow those taken so far."""
        count = len(block["line"])
        starts = np.r_[np.flatnonzero(self._random.random(count) < self._share), self._steps(block["current"])]
        rows = np.unique(np.concatenate([starts, starts + 1, [0, count - 1, *self._telling(block)]]))
        rows = rows[rows < count]
        self._parts.append({name: column[rows] for name, column in block.items()} | {"row": self._rows + rows})
        self._rows += count

    def block(self) -> dict[str, Array]:
        """`stretch` is the same for rows that follow one another in the log."""
        block = {name: np.concatenate([part[name] for part in self._parts]) for name in self._parts[0]}
        block["stretch"] = np.cumsum(np.diff(block.pop("row"), prepend=0) > 1)
        return block

    def _telling(self, block: dict[str, Array]) -> list[int]:
        rows = []
        watched = {name: column for name, column in block.items() if name not in (*self._meters, "time", "line")}
        if "state" in block:
            watched["marked discharge"] = np.where(block["state"] > 0, block["current"], np.nan)
        for name, meter in self._meters.items():
            is_read = np.isfinite(cell_voltages.readings(meter.scaled(block[name])))
            live, known = is_read.any(axis=0), self._live.get(name, np.False_)
            rows += is_read[:, live & ~known].argmax(axis=0).tolist()
            self._live[name], watched[name] = live | known, is_read.sum(axis=1)
        for name, column in watched.items():
            for way, extreme in ((1, np.fmax.reduce(column)), (-1, np.fmin.reduce(column))):
                if way * extreme > self._records.get((name, way), -np.inf):
                    self._records[name, way] = way * extreme
                    rows.append(int(np.argmax(column == extreme)))
        return rows

    def _steps(self, current_a: Array) -> Any:
        """The rows before steps of the current: all of them where they are too few for chance to find."""
        known = np.flatnonzero(np.isfinite(current_a))
        sizes_a = np.abs(np.diff(current_a[known]))
        steps = known[:-1][sizes_a > STEP_SHARE * sizes_a.max(initial=0)]
        return self._random.permutation(steps)[: LEAST_STEPS + int(self._share * len(current_a) / 4)]
