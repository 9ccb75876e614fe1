"""The meaning of the numbers that a step gives: a packed `Report`, and then the milliseconds that it took."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from casmhe.estimation.step import Report
from casmhe.graph.expressions import Array, zeros
from casmhe.graph.records import Layout
from casmhe.screening.fault_codes import Fault
from casmhe.solvers.solutions import NO_SOLVE, Outcome

# Places from the end, which are the same whatever the columns.
_TAIL = Layout(Report(columns=zeros(0), faults=0, status=NO_SOLVE))
MILLISECONDS = -1
FAULTS, OUTCOME, VIOLATED_ROW, ITERATIONS, RUNS = range(MILLISECONDS - _TAIL.size, MILLISECONDS)
FAILED_ROW: dict[int, float] = {
    FAULTS: 0,
    OUTCOME: Outcome.FAILED,
    VIOLATED_ROW: 0,
    ITERATIONS: 0,
    RUNS: 0,
    MILLISECONDS: 0,
}
Columns: TypeAlias = dict[str, NDArray[Any]]  # of a table, by name; `status` and `alarm` hold text
CELL_WORDS = {"input": "current", "output": "voltage", "optional": "temperature"}


def fault_word(fault: Fault, words: dict[str, str]) -> str:
    """Return a fault's name in a status, in which `words` replace the general ones."""
    return "_".join(words.get(word, word) for word in str(fault.name).lower().split("_"))


class ReportLayout:
    def __init__(
        self, columns: list[str], constraints: list[str], words: dict[str, str], vectors: Mapping[str, Sequence[str]]
    ) -> None:
        self.index = {name: i for i, name in enumerate(columns)}
        ends = "", "_std", "_innovation", "_innovation_std"
        wholes = {name + end: [part + end for part in parts] for name, parts in vectors.items() for end in ends}
        self.vectors = {name: parts for name, parts in wholes.items() if parts[0] in self.index}
        self._constraints, self._words = constraints, {int(fault): fault_word(fault, words) for fault in Fault}

    def status(self, row: list[float] | Array) -> str:
        outcome, violated_row, faults = Outcome(int(row[OUTCOME])), int(row[VIOLATED_ROW]), int(row[FAULTS])
        words = [word for fault, word in self._words.items() if faults & fault]
        if outcome > Outcome.OK or not words:
            cause = f": {self._constraints[violated_row - 1]}" if violated_row else ""
            words.append(outcome.name.lower() + cause)
        return "+".join(words)

    def table(self, time_s: Array, rows: Array) -> Columns:
        # A long log has few different statuses, so each is worded once.
        counts = len(Outcome), len(self._constraints) + 1, 2 ** len(Fault)  # a bit for each fault
        codes = np.ravel_multi_index(tuple(rows[:, [OUTCOME, VIOLATED_ROW, FAULTS]].astype(int).T), counts)
        _, examples, kinds = np.unique(codes, return_index=True, return_inverse=True)
        status = np.array([self.status(rows[i]) for i in examples], dtype=object)[kinds]
        solve_ms = np.where(rows[:, OUTCOME] == Outcome.PREDICTED, 0.0, rows[:, MILLISECONDS])
        columns = {name: rows[:, i] for name, i in self.index.items()}
        return {"time_s": time_s, **columns, "solve_ms": solve_ms, "status": status}


class Estimate:
    """The estimate at one row. Every column of a result is an attribute, such as `soc`, `soc_std` and `status`."""

    __slots__ = ("_layout", "_row", "time_s")

    def __init__(self, time_s: float, row: list[float], layout: ReportLayout) -> None:
        self.time_s, self._row, self._layout = time_s, row, layout

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._layout.index:
            return self._row[self._layout.index[name]]
        if name in self._layout.vectors:
            return np.array([getattr(self, part) for part in self._layout.vectors[name]])
        raise AttributeError(name)

    @property
    def solve_ms(self) -> float:
        return 0.0 if self._row[OUTCOME] == Outcome.PREDICTED else self._row[MILLISECONDS]

    @property
    def status(self) -> str:
        return self._layout.status(self._row)

    def to_dict(self) -> dict[str, Any]:
        values = {name: self._row[i] for name, i in self._layout.index.items()}
        return {"time_s": self.time_s, **values, "solve_ms": self.solve_ms, "status": self.status}

    def __repr__(self) -> str:
        fields = (f"{k}={v!r}" if k == "status" else f"{k}={v:g}" for k, v in self.to_dict().items())
        return f"Estimate({', '.join(fields)})"
