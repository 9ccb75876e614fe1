"""A pack's layout and units, from its voltage alone or with its cells'."""

import json
import shlex
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import casmhe
from benchmarks.strings import Oddity, string
from casmhe.cli import main
from casmhe.io.tables import write_csv
from casmhe.pack.layout import Pack, as_pack, layout_of
from tests.fitting.rig import CAPACITY_AH, R0_OHM, Cycler, sloped_v
from tests.helpers import RICH, assert_same_rows, changed, drive, profile

LIMITS = {"min_voltage_v": 3.3, "max_voltage_v": 4.2}
FLAGS = "--min-voltage 3.3 --max-voltage 4.2"


@pytest.fixture(scope="module")
def one():
    return casmhe.simulate(RICH, profile=drive(120, temperature_c=20.0), soc0=0.8)


@pytest.fixture(scope="module")
def six():
    load = drive(120).columns
    return string(
        RICH, casmhe.Log({name: load[name] for name in ("time_s", "current_a")}), 6, {4: Oddity(soc=-0.1)}
    ).log


@pytest.fixture
def folder(tmp_path, monkeypatch, six):
    monkeypatch.chdir(tmp_path)
    casmhe.save_cell(RICH, "cell.json")
    write_csv("six.csv", six.columns)
    write_csv("bare.csv", bare(six).columns)
    return tmp_path


def bare(log):
    return casmhe.Log({name: log[name] for name in ("time_s", "current_a", "voltage_v")})


def run(line):
    return main(shlex.split(line))


@pytest.mark.parametrize(("text", "pack"), [("96s2p", (96, 2)), ("4S", (4, 1)), ("3p", (1, 3)), ("2P 96S", (96, 2))])
def test_the_usual_spellings_of_a_pack(text, pack):
    assert as_pack(text) == Pack(*pack)


@pytest.mark.parametrize("text", ["", "96", "0s", "4s0p", "-4s", "4.5s", "1001s", "4s2p2s", 4])
def test_what_is_no_pack_is_refused(text):
    with pytest.raises(casmhe.InputError, match="96s2p"):
        casmhe.Estimator(RICH, pack=text)


@pytest.mark.parametrize("hindsight", [False, True])
def test_equal_cells_in_series_and_in_parallel_follow_kirchhoffs_laws(one, hindsight):
    log = changed(one, current_a=2 * one["current_a"], voltage_v=8 * one["voltage_v"])
    cell = casmhe.estimate(one, RICH, "ekf", limits=LIMITS, hindsight=hindsight)
    pack = casmhe.estimate(log, RICH, "ekf", limits=LIMITS, hindsight=hindsight, pack="8s2p")
    factors = {"soc": 1, "soc_std": 1, "r0_factor": 1, "voltage_v": 8, "v1_v": 8, "r0_ohm": 4, "c1_f": 1 / 4}
    factors |= {
        "capacity_ah": 2,
        "capacity_std_ah": 2,
        "offset_a": 2,
        "charge_a": 2,
        "discharge_w": 16,
        "energy_wh": 16,
    }
    assert list(pack.columns) == list(cell.columns)
    for name, factor in factors.items():
        np.testing.assert_allclose(pack[name], factor * cell[name], rtol=1e-12, err_msg=name)
    assert pack.cells is None


def test_compare_takes_a_pack(one):
    log = changed(one, current_a=2 * one["current_a"], voltage_v=8 * one["voltage_v"])
    cell, pack = (casmhe.compare(each, RICH, {0: "ekf"}, from_s=0, pack=n) for each, n in ((one, None), (log, "8s2p")))
    assert pack.soc_rmse[0] == cell.soc_rmse[0] < 0.02


def test_a_packs_fit_is_of_its_mean_cell_through_dropouts():
    log, _ = Cycler(1.0).rest().drive(0.5).rest().drive(0.1).rest().log()
    offsets_v = [0.03, -0.05, 0.02, 0.0]
    cells = {f"cell{i}_v": log["voltage_v"] + offset_v for i, offset_v in enumerate(offsets_v, 1)}
    cells["cell2_v"][100:300] = np.nan
    pack = changed(
        log, current_a=3 * log["current_a"], voltage_v=4 * log["voltage_v"] - 0.1 * log["current_a"], **cells
    )
    cell = casmhe.fit(pack, capacity_ah=CAPACITY_AH, soc0=1, pack="4s3p")
    soc = np.linspace(0.2, 0.9, 8)
    np.testing.assert_allclose(cell.ocv_v(soc), sloped_v(soc), atol=0.006)
    assert cell.r0_ohm(0.5) == pytest.approx(R0_OHM, rel=0.15), "the wiring is no part of the cell"


def test_a_fit_sees_through_held_readings_and_warns_of_an_uneven_end():
    log, soc = Cycler(0.9).charge().rest().drive(0.0).rest().log()
    polled, weak_v = np.arange(len(log)) // 6 * 6, log["voltage_v"] - 0.4 * np.exp(-np.abs(soc) / 0.05)
    cells = {f"cell{i}_v": each[polled] for i, each in enumerate([log["voltage_v"]] * 3 + [weak_v], 1)}
    with pytest.warns(casmhe.CasmheWarning, match="usable one.*--capacity"):
        cell = casmhe.fit(changed(log, voltage_v=3 * log["voltage_v"] + weak_v, **cells))
    assert cell.r0_ohm(0.5) == pytest.approx(R0_OHM, rel=0.15)


@pytest.mark.parametrize(("cells_v", "pack_v"), [((1.5, 3.9, 3.9), 9.3), ((0, 0, 0), 11.7), ((3.9, 3.9, 3.9), np.nan)])
def test_a_dead_cell_or_missing_readings_do_not_hide_the_layout(cells_v, pack_v):
    log = profile([0], 0, voltage_v=pack_v, **{f"cell{i}_v": each for i, each in enumerate(cells_v, 1)})
    assert layout_of(log, None, RICH) == (Pack(3), True)
    assert layout_of(log, None, replace(RICH, ocv_v=RICH.ocv_v.scaled(3))) == (Pack(1), False)


def test_a_glitch_in_a_pipes_first_row_asks_for_the_layout(folder, six):
    write_csv("bad.csv", changed(six, voltage_v=np.r_[60.0, six["voltage_v"][1:]]).columns)
    command = [sys.executable, "-m", "casmhe", *shlex.split("estimate - --cell cell.json --method ekf --out soc.csv")]
    done = subprocess.run(command, input=(folder / "bad.csv").read_text(), capture_output=True, text=True)
    assert done.returncode == 2 and "give --pack" in done.stderr


def test_a_layout_that_the_log_contradicts_says_what_to_give(six):
    for pack, remedy in (("5s2p", "--pack 6s2p"), ("2p", "--pack 6s2p")):
        with pytest.raises(casmhe.InputError, match=remedy):
            casmhe.estimate(six, RICH, "ekf", pack=pack)
    with pytest.raises(casmhe.InputError, match=r"pack of . in series.*--pack"):
        casmhe.estimate(bare(six), RICH, "ekf")


def test_the_voltages_of_only_some_cells_leave_the_packs_voltage_to_go_by(six):
    log = changed(six, voltage_v=2 * six["voltage_v"])
    with pytest.warns(casmhe.CasmheWarning, match="only the pack's voltage"):
        result = casmhe.estimate(log, RICH, "ekf", pack="12s")
    assert_same_rows(result.columns, casmhe.estimate(bare(log), RICH, "ekf", pack="12s").columns)


def test_the_command_writes_the_cells_the_limits_and_the_figure(folder, capsys):
    line = f"estimate six.csv --cell cell.json --method ekf {FLAGS} --cells cells.csv --plot cells.png --out soc.csv"
    assert run(line) == 0
    result = casmhe.estimate("six.csv", RICH, "ekf", limits=LIMITS)
    assert_same_rows(result.columns, pd.read_csv("soc.csv"), 1e-9)
    cells = pd.read_csv("cells.csv", keep_default_na=False)
    assert list(cells)[:6] == ["cell", "soc", "soc_std", "capacity_ah", "r0_factor", "alarm"]
    pd.testing.assert_frame_equal(cells, result.cells, check_dtype=False)
    assert "cell 4: low charge since" in capsys.readouterr().out
    assert (folder / "cells.png").read_bytes()[1:4] == b"PNG"
    assert [text.get_text()[:18] for text in result.plot().legends[0].get_texts()] == ["cell 4: low charge"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("bare.csv --pack 6s --cells cells.csv", "needs the voltage of each cell"),
        ("six.csv --min-voltage 3", "--max-voltage"),
        ("six.csv --pulse 30", "--min-voltage"),
        ("six.csv --min-voltage 18 --max-voltage 25", "of one cell"),
        ("six.csv --cells six.csv", "six.csv"),
    ],
)
def test_flags_that_cannot_be_met_are_refused_before_anything_is_written(folder, capsys, flags, message):
    assert run(f"estimate {flags} --cell cell.json --out soc.csv") == 2
    assert message in capsys.readouterr().err
    assert not (folder / "soc.csv").exists()


def test_a_pipe_carries_on_from_a_files_state_and_tells_the_alarm(folder, six, capsys):
    write_csv("early.csv", six[:40].columns)
    write_csv("late.csv", six[40:].columns)
    flags = f"--cell cell.json --method ekf {FLAGS} --state state.json --cells cells.csv --out soc.csv"
    assert run(f"estimate early.csv {flags}") == 0
    command = [sys.executable, "-m", "casmhe", *shlex.split(f"estimate - {flags}")]
    done = subprocess.run(command, input=(folder / "late.csv").read_text(), capture_output=True, text=True, check=True)
    whole = casmhe.estimate("six.csv", RICH, "ekf", limits=LIMITS)
    assert_same_rows(whole.columns, pd.read_csv("soc.csv"), 1e-9)
    assert f"alarm: cell 4: {whole.cells.alarm[3]}" in done.stderr
    assert json.loads((folder / "state.json").read_text())["pack"] == "6s1p"
    assert run(f"estimate late.csv --pack 6s2p {flags}") == 2
    assert "from a pack of 6s1p" in capsys.readouterr().err


@pytest.mark.slow
def test_a_fleet_takes_packs_with_and_without_their_cells(folder):
    def fleet(pack):
        return casmhe.fleet(["six.csv", "bare.csv"], RICH, "ekf", out="out", pack=pack, workers=1)

    table = fleet("6s")
    assert "cell 4: low charge" in table.weak[0] and not table.weak[1]
    for row in table.itertuples():
        alone = casmhe.estimate(row.log, RICH, "ekf", pack="6s")
        assert_same_rows(alone.columns, pd.read_csv(folder / "out" / row.result), 1e-9)
    assert fleet("6s2p").capacity_ah.min() > 1.8 * RICH.capacity_ah, "another pack is another run"
