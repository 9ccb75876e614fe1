"""A file that is read in parts gives what it does read whole, and one read in bulk what it does line by line."""

import gzip
import shlex
import threading
import warnings
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import casmhe
from casmhe.cli import main
from casmhe.io import logs, tables
from casmhe.io.reading import file_formats, scanning, size_limits, splitting, table_choice, text_lines, timestamps
from casmhe.io.reading.hints import Hints
from tests.helpers import RICH, drive
from tests.io.written import table

ROWS = 2000
LOG = casmhe.simulate(RICH, profile=drive(ROWS), soc0=0.95)
T, A, V = LOG["time_s"], LOG["current_a"].round(3), LOG["voltage_v"].round(3)
CELLS = (V[:, None] + [0, 0.004, -0.003, 0.002]).round(3)
PACK_V = CELLS.sum(axis=1).round(3)
HEADER, PLAIN = "time_s,current_a,voltage_v", "Time (s),Current (A),Voltage (V)"
CLEAN = table(HEADER, T, A, V)
PACK = table(f"{HEADER},cell1_v,cell2_v,cell3_v,cell4_v", T, A, PACK_V, *CELLS.T)
AH = (np.cumsum(A) / 3600).round(6)
STEADY_A = np.where(T < 1234, 1.0, -1.0)


def changed(column, rows, value):
    column = np.array(column, dtype=object)
    column[rows] = value
    return column


def only(rows, value, otherwise=""):
    return changed([otherwise] * ROWS, rows, value)


def dates(form, start=datetime(2024, 3, 1), step_s=1):
    return [(start + timedelta(seconds=step_s * t)).strftime(form) for t in T]


def with_line(text, number, line):
    lines = text.splitlines(keepends=True)
    return "".join([*lines[: number - 1], line, *lines[number - 1 :]])


FILES = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "utf-16 with CR LF": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": table(PLAIN.replace(",", ";"), T, -A, V, separator=";").replace(".", ","),
    "spaces": CLEAN.replace(",", " "),
    "a separator after each line": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "whole millivolts": table("t [s],I [mA],U", T.astype(int), (1e3 * A).astype(int), (1e3 * V).astype(int)),
    "blanks": table(HEADER, changed(T, [700, 701], ""), changed(A, slice(5, None, 7), ""), changed(V, 900, "inf")),
    "words": table(HEADER, changed(T, 1500, "pause"), A, changed(V, 1700, "oops")),
    "a quoted remark of two lines": table(f"{HEADER},note", T, A, V, only(slice(3, None, 50), '"a\nb"')),
    "a repeated header and a footer": with_line(CLEAN, 900, HEADER + "\n") + "\nEnd of test\n",
    "cut off": CLEAN[:-7],
    "too many cells": with_line(CLEAN, 1800, "1,2,3,4,5\n"),
    "a restart": table(HEADER, T % 1500, A, V),
    "a restart beside dates": table(f"{PLAIN},Date Time", T % 1500, A, V, dates("%Y-%m-%d %H:%M:%S")),
    "a late 13th": table("Date,Current,Voltage", dates("%m/%d/%Y %I:%M:%S %p", datetime(2024, 3, 12), 50), A, V),
    "fractions": table("Date,Current,Voltage", dates("%Y-%m-%dT%H:%M:%S.%fZ", step_s=1.237), A, V),
    "a zone": table("Date,Current,Voltage", dates("%Y-%m-%d %H:%M:%S+01:00"), A, V),
    "midnights": table("Time,Current,Voltage", dates("%H:%M:%S.%f", step_s=100.1), A, V),
    "hours past 24": table("Time,Current,Voltage", [f"{t // 60:.0f}:{t % 60:02.0f}:07.3" for t in T], A, V),
    "summer time": table(
        "Date,Current,Voltage",
        dates("%F %T", datetime(2024, 3, 31, 1, 40))[:1200] + dates("%F %T", datetime(2024, 3, 31, 3))[:800],
        A,
        V,
    ),
    "a clean probe that reads once": table(f"{HEADER},temperature_c", T, A, V, only(1777, 31)),
    "a probe that wakes": table(f"{PLAIN},Temperature (C)", T, A, V, only(slice(1777, 1780), 31, 0)),
    "kelvin": table(f"{PLAIN},Temperature", T, A, V, 300.5),
    "one step": table(PLAIN, T, -STEADY_A, (3.7 - 0.03 * STEADY_A).round(3)),
    "a state": table(f"{PLAIN},State", T, abs(A), V, changed(np.where(A > 0, "D", "C"), slice(0, None, 3), "")),
    "a counter": table(f"{PLAIN},Ah", T, A, V, AH),
    "a counter that is reset": table(f"{PLAIN},Ah", T, A, V, AH - AH[1900] * (T >= 1900)),
    "a pack": PACK,
    "a last cell that reads once": table(
        "time_s,current_a,cell1_v,cell2_v,cell3_v", T, A, *CELLS.T[:2], only(1777, 3.7, 65535)
    ),
    "cells in mV": table(f"{PLAIN},V1,V2,V3,V4", T, A, PACK_V, *(1e3 * CELLS.T).astype(int)),
    "a magnitude": table(PLAIN, T, abs(A), V),
    "a steady magnitude": table(PLAIN, T, abs(STEADY_A), (3.9 - 0.03 * STEADY_A - np.cumsum(STEADY_A) / 5e3).round(3)),
    "corrupt currents": table(PLAIN, T, changed(A, [300, 1700], [4e4, 9e7]), V),
    "mA, by a power": table("t,i,v,power (W)", T, 100 * A.round(1), V, (V * A.round(1) / 10).round(3)),
    "a column for each direction": table("t,v,charge current,discharge current", T, V, (-A).clip(0), A.clip(0)),
    "alternate rows": table(
        PLAIN, T - 0.9 * (T % 2), changed(A, slice(0, None, 2), ""), changed(V, slice(1, None, 2), "")
    ),
    "two batteries": table(f"{PLAIN},Cell ID", T, A, V, np.where(T % 2, "a", "b")),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    casmhe.save_cell(RICH, "cell.json")
    return tmp_path


def use_small_parts(patch):
    patch.setattr(logs, "SHORT_VALUES", 0)
    patch.setattr(text_lines, "READ_BYTES", 1500)
    patch.setattr(table_choice, "READ_BYTES", 1500)
    patch.setattr(table_choice, "SAMPLES", 4)
    patch.setattr(scanning, "BLOCK_ROWS", 70)
    patch.setattr(file_formats, "PARQUET_VALUES", 1)
    patch.setattr(scanning, "RANDOM_VALUES", 1000)


def outcome(read, path):
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            log = read(path)
        except casmhe.InputError as error:
            return str(error)
    columns = {name: column.tobytes() for name, column in log.columns.items()}
    return list(columns), columns, log.notes, log.origin_s, sorted(str(warning.message) for warning in said)


def in_parts(path):
    with logs.open_log(path, Hints()) as log:
        if log is None:
            return casmhe.read_log(path)
        parts = list(log.parts())
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0].columns}
    return casmhe.Log(columns, log.name, parts[-1].notes, parts[-1].origin_s)


def assert_read_alike(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(splitting, "LEAST_IN_GRID", np.inf)
        patch.setattr(timestamps.Stamps, "_by_minutes", lambda *_: None)
        line_by_line = outcome(casmhe.read_log, path)
    assert outcome(casmhe.read_log, path) == line_by_line
    use_small_parts(monkeypatch)
    assert outcome(in_parts, path) == line_by_line


@pytest.mark.parametrize("name", FILES)
def test_parts_make_the_whole(name, monkeypatch):
    Path("log").write_bytes(FILES[name].encode() if isinstance(FILES[name], str) else FILES[name])
    assert_read_alike("log", monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["time_runs_backwards.bdf.csv", "biologic.txt", "neware.csv.gz", "digatron.csv", "novonix.csv", "basytec.txt"],
)
def test_parts_of_a_cyclers_export_make_the_whole(name, exports, monkeypatch):
    assert_read_alike(exports / name, monkeypatch)


def test_parts_of_parquet_make_the_whole(monkeypatch):
    pytest.importorskip("pyarrow")
    when = pd.Timestamp("2024-03-01") + pd.to_timedelta(T, unit="s")
    frame = pd.DataFrame({"Date": when, "Current": A.astype("float32"), "Voltage": np.where(T % 9, V, np.nan)})
    frame.to_parquet("log", row_group_size=700)
    assert_read_alike("log", monkeypatch)


def test_the_newest_row_first_is_left_to_a_whole_read(monkeypatch):
    use_small_parts(monkeypatch)
    Path("log").write_text(table(HEADER, T[::-1], A[::-1], V[::-1]))
    with logs.open_log("log", Hints()) as log:
        assert log is None


def test_a_file_too_large_to_hold_is_read_in_parts(monkeypatch):
    use_small_parts(monkeypatch)
    monkeypatch.setattr(size_limits.check_size, "__defaults__", (1000, "bytes"))
    Path("log").write_bytes(FILES["gzip"])
    assert len(in_parts("log")) == ROWS


def estimated(flags, capsys):
    """All that the command leaves, but for the times that it took."""
    code = main(shlex.split(f"estimate log --cell cell.json --method ekf --state state.json --out o.csv {flags}"))
    out, said = capsys.readouterr()
    found = [code, [line for line in out.splitlines() if not line.startswith("solves")], said]
    if Path("o.csv").exists():
        found.append(pd.read_csv("o.csv", dtype=str).drop(columns="solve_ms").to_csv())
    for path in map(Path, ("o.csv", "cells.csv", "state.json")):
        found.append(path.exists() and (path.name == "o.csv" or path.read_text()))
        path.unlink(missing_ok=True)
    return found


@pytest.mark.parametrize(
    ("text", "flags", "code"),
    [
        (table(f"{HEADER},true_soc", T % 1500, A, V, LOG["true_soc"]), "", 0),
        (FILES["fractions"], "", 0),
        (PACK, "--cells cells.csv --min-voltage 3 --max-voltage 4.2 --pack 4s2p", 0),
        (FILES["too many cells"], "", 2),
        (table(HEADER, T, A, 3700), "", 2),
        (table(HEADER, T, np.full(ROWS, 15 * RICH.capacity_ah), V), "", 2),
    ],
    ids=["clean", "dated", "pack", "bad line", "mV", "mA"],
)
def test_the_command_leaves_what_it_does_of_the_whole(text, flags, code, monkeypatch, capsys, long_run):
    Path("log").write_text(text)
    whole = estimated(flags, capsys)
    use_small_parts(monkeypatch)
    assert estimated(flags, capsys) == whole
    assert whole[0] == code


def test_ctrl_c_leaves_no_file_and_no_worker(folder, monkeypatch, long_run):
    def interrupt(*_):
        raise KeyboardInterrupt

    use_small_parts(monkeypatch)
    monkeypatch.setattr(tables.CsvWriter, "write", interrupt)
    Path("log").write_text(CLEAN)
    assert main(shlex.split("estimate log --cell cell.json --method ekf --state state.json --out o.csv")) == 130
    assert sorted(path.name for path in folder.iterdir()) == ["cell.json", "log"]
    assert all(thread.daemon or thread is threading.main_thread() for thread in threading.enumerate())


def test_a_few_charges_among_magnitudes_are_found_in_parts_too(monkeypatch):
    current_a = np.where(T % 100 < 20, 2.0, 0.0)
    for first in (330, 1130):
        current_a[first : first + 20] = -1.4
    Path("log").write_text(table(PLAIN, T, np.abs(current_a), (3.7 - 0.04 * current_a).round(3)))
    use_small_parts(monkeypatch)
    with pytest.warns(casmhe.CasmheWarning, match="both charges and discharges"):
        assert list(in_parts("log")["current_a"]) == list(current_a)


def test_a_file_that_shrinks_while_it_is_read_is_an_error(monkeypatch):
    use_small_parts(monkeypatch)
    Path("log").write_text(CLEAN)
    with logs.open_log("log", Hints()) as log:
        Path("log").write_text(CLEAN[: CLEAN.index("\n1000")])
        with pytest.raises(casmhe.InputError, match="cut short"):
            list(log.parts())


@pytest.mark.slow
@pytest.mark.parametrize("pack", [1, 3])
def test_hindsight_in_parts_and_blocks_is_that_of_the_whole(tmp_path, monkeypatch, compiler, pack):
    log = casmhe.simulate("panasonic-18650pf", duration_s=6000)
    cells = {f"cell{i + 1}_v": log["voltage_v"] + 0.004 * i for i in range(pack)} if pack > 1 else {}
    tables.write_csv(tmp_path / "log.csv", log.columns | {"voltage_v": pack * log["voltage_v"]} | cells)
    limits = {"min_voltage_v": 2.5, "max_voltage_v": 4.2}
    whole = casmhe.estimate(tmp_path / "log.csv", "panasonic-18650pf", soc0=0.7, hindsight=True, limits=limits)
    monkeypatch.setattr("casmhe.io.logs.SHORT_VALUES", 1000)
    monkeypatch.setattr("casmhe.io.spool.IN_MEMORY_BYTES", 1000)
    monkeypatch.setattr("casmhe.estimation.hindsight.BLOCK_NUMBERS", 500_000)
    flags = ["--cell=panasonic-18650pf", "--soc0=0.7", "--hindsight", "--min-voltage=2.5", "--max-voltage=4.2"]
    assert main(["estimate", str(tmp_path / "log.csv"), *flags, "--out", str(tmp_path / "new/out.csv")]) == 0
    parts = pd.read_csv(tmp_path / "new/out.csv")
    np.testing.assert_allclose(parts.soc, whole.soc, atol=0.002)
    np.testing.assert_allclose(parts.capacity_std_ah, whole.capacity_std_ah, rtol=0.25)
    np.testing.assert_allclose(parts.discharge_a, whole.discharge_a, rtol=1e-9)
    assert not np.array_equal(parts.soc.round(9), whole.soc.round(9)), "it was solved as one block"
