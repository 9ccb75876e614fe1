"""Tables as they are written, against Python's own formatting and pandas' reading."""

import io
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import casmhe
from casmhe.cli import main
from casmhe.io import tables
from casmhe.io.tables import CsvWriter, writing

RANDOM = np.random.default_rng(0)
NUMBERS = np.concatenate(
    [
        RANDOM.normal(size=5000) * 10.0 ** RANDOM.integers(-25, 25, 5000),
        (RANDOM.integers(10**11, 10**12, 2000) + 0.5) / 1e9,  # halfway between two roundings
        [x * (1 + nudge) for x in 10.0 ** np.arange(-15, 18) for nudge in (-6e-13, -2e-16, 0, 2e-16)],
        [0.0, -0.0, 25, -3, 100.05, 5e-324, 1.7e308, np.nan],
    ]
)


def written(columns):
    CsvWriter(file := io.StringIO()).write(columns)
    return file.getvalue()


def test_numbers_keep_12_digits_and_times_all():
    frame = pd.read_csv(io.StringIO(written(dict.fromkeys(["time_s", "soc", "solve_ms"], NUMBERS))), dtype=str)
    for name, form in {"time_s": "%r", "soc": "%.12g", "solve_ms": "%.4g"}.items():
        np.testing.assert_array_equal(list(map(float, frame[name])), [float(form % x) for x in NUMBERS.tolist()])


def test_whole_missing_and_endless_numbers():
    columns = {"time_s": [1, 2], "a": [25.0, -0.0], "b": [np.nan, 10.01], "c": [3, 40], "note": ["null", "1.0"]}
    assert written(columns) == "time_s,a,b,c,note\n1.0,25,,3,null\n2.0,0,10.01,40,1.0\n"
    assert written({"a": [np.inf, 2.0], "b": [np.nan, -np.inf]}) == "a,b\ninf,\n2,-inf\n"


def test_a_row_alone_has_the_same_text():
    writer = CsvWriter(file := io.StringIO())
    for number in NUMBERS.tolist():
        writer.write_row({"time_s": number, "soc": number, "status": "=ok"})
    assert file.getvalue() == written({"time_s": NUMBERS, "soc": NUMBERS, "status": ["=ok"] * len(NUMBERS)})


def test_parquet_keeps_every_digit_of_rows_and_parts(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    monkeypatch.setattr(tables, "GROUP_VALUES", 4000)
    frame = pd.DataFrame({"x": NUMBERS, "cell": np.arange(len(NUMBERS)), "note": np.where(NUMBERS > 0, "=é", "")})
    with writing(tmp_path / "t.Parquet") as writer:
        for row in frame[:10].to_dict("records"):
            writer.write_row(row)
        for start in range(10, len(frame), 900):
            writer.write({name: column.to_numpy() for name, column in frame[start : start + 900].items()})
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "t.Parquet"), frame, check_exact=True)


def test_each_command_writes_parquet_by_its_name(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split("simulate --cell paper --duration 30 --out log.parquet")) == 0
    log = pd.read_parquet("log.parquet")
    log.assign(cell1_v=log.voltage_v, cell2_v=log.voltage_v, voltage_v=2 * log.voltage_v).to_csv(
        "pack.csv", index=False
    )
    assert main(shlex.split("convert pack.csv --out pack.PARQUET")) == 0
    flags = "--cell paper --method ekf --cells cells.parquet --out"
    assert main(shlex.split(f"estimate pack.PARQUET {flags} file.parquet")) == 0
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("pack.csv").read_bytes())))
    assert main(shlex.split(f"estimate - {flags} pipe.parquet")) == 0
    result = casmhe.estimate("pack.csv", "paper", "ekf")
    for name in ("file.parquet", "pipe.parquet"):
        found, expected = (frame.drop(columns="solve_ms") for frame in (pd.read_parquet(name), result.to_frame()))
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
    pd.testing.assert_frame_equal(pd.read_parquet("cells.parquet"), result.cells)


@pytest.mark.parametrize("line", ["estimate nowhere --cell none", "convert nowhere", "simulate --cell none"])
def test_parquet_without_pyarrow_is_refused_before_any_work(line, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert main(shlex.split(f"{line} --out o.parquet")) == 2
    assert "extra [parquet]" in capsys.readouterr().err


def test_a_csv_needs_neither_pandas_nor_pyarrow(tmp_path):
    (tmp_path / "log.csv").write_text("time_s,current_a,cell1_v,cell2_v\n0,1,3.9,3.9\n1,1,3.9,3.9\n")
    line = shlex.split("-X importtime -m casmhe estimate log.csv --cell paper --method ekf --cells c.csv --out o.csv")
    done = subprocess.run([sys.executable, *line], capture_output=True, text=True, cwd=tmp_path, check=True)
    assert not any(f" {name}" in done.stderr for name in ("pandas", "pyarrow", "matplotlib"))
