"""A pipe's answers do not depend on how its rows arrive."""

import io
import shlex
import sys
import tracemalloc
import warnings
from itertools import islice
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import casmhe
from casmhe.cli import main
from casmhe.io.pipes import stream_batches
from casmhe.io.reading.hints import Hints
from tests.helpers import RICH, sweep
from tests.io.test_long_logs import CELLS, FILES, HEADER, PACK_V, PLAIN, A, T, V, changed, only
from tests.io.written import table

LATE_SURPRISES = {
    "a late decimal mark": table(PLAIN, T.astype(int), 1, only(slice(500, None), 3.712, 3)),
    "a unit typed late": table("Time (s),Current,Voltage", T, changed(A, 400, "5 mA"), V),
    "a cell fewer": table(HEADER, T, A, changed(V, 450, "")).replace(",", " "),
    "an idle channel that wakes": table(f"{PLAIN},V1,V2,V3,V4,V5", T, A, PACK_V, *CELLS.T, only(400, 3.7, 0)),
}
PIPED = {name: text for name, text in FILES.items() if isinstance(text, str)} | LATE_SURPRISES


class Trickle(io.RawIOBase):
    """A pipe at which so many lines arrive at a time."""

    def __init__(self, text, count):
        lines = text.encode().splitlines(keepends=True)
        self._arrivals = (b"".join(lines[start : start + count]) for start in range(0, len(lines), count))

    def read1(self, _):
        return next(self._arrivals, b"")


def events(text, count):
    """The rows, warnings and error, in their order; and the size of the largest batch."""
    found, largest = [], 0
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: found.append(str(message))
        try:
            for batch in stream_batches(Trickle(text, count), Hints(current_sign="discharge-positive"), float):
                found += [np.hstack([x for x in row if x is not None]).tobytes() for row in batch.rows()]
                largest = max(largest, len(batch))
        except casmhe.InputError as error:
            found.append(str(error))
    return found, largest


@pytest.mark.parametrize("name", sweep(PIPED, quick=["clean", "a pack", "a probe that wakes", *LATE_SURPRISES]))
def test_rows_are_read_together_as_they_are_alone(name):
    assert events(PIPED[name], 333)[0] == events(PIPED[name], 1)[0]


def test_waiting_rows_are_one_batch():
    assert events(FILES["clean"], 333)[1] == 333


def test_a_pipe_keeps_none_of_the_rows_that_it_has_passed_on():
    text = PLAIN + "\n" + "".join(f"{second},1.0,3.7\n" for second in range(1500))
    batches = stream_batches(Trickle(text, 1), Hints(current_sign="discharge-positive"), float)
    assert len(list(islice(batches, 400))) == 400
    tracemalloc.start()
    try:
        assert sum(map(len, islice(batches, 1000))) == 1000
        kept_bytes, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept_bytes < 50_000


def answered(text, count, flags, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=Trickle(text, count)))
    code = main(shlex.split(f"estimate - --cell cell.json --method ekf --state state.json --out o.csv {flags}"))
    rows, state = pd.read_csv("o.csv", dtype=str).drop(columns="solve_ms"), Path("state.json").read_text()
    for name in ("state.json", "o.csv"):
        Path(name).unlink()
    return code, len(rows), capsys.readouterr().err, rows.to_csv(), state


@pytest.fixture
def folder(tmp_path, monkeypatch, long_run):
    monkeypatch.chdir(tmp_path)
    casmhe.save_cell(RICH, "cell.json")


def test_all_rows_before_a_bad_line_are_kept(folder, monkeypatch, capsys):
    alone, together = (answered(FILES["too many cells"], count, "", monkeypatch, capsys) for count in (1, 700))
    assert together == alone
    assert alone[:2] == (2, 1798)


def test_alarms_and_limits_are_those_of_rows_alone(folder, monkeypatch, capsys):
    cells = CELLS.copy()
    cells[600:, 1] -= 0.4
    cells[900:, 3] = np.nan
    text = table(f"{HEADER},cell1_v,cell2_v,cell3_v,cell4_v", T, A, PACK_V - 0.4 * (T >= 600), *cells.T)
    flags = "--min-voltage 3 --max-voltage 4.2 --pack 4s2p"
    alone, together = (answered(text, count, flags, monkeypatch, capsys) for count in (1, 700))
    assert together == alone
    assert "alarm: cell 2" in alone[2]
