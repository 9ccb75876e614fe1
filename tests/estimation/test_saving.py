import errno
import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import casmhe
from casmhe.methods import METHODS
from tests.helpers import RICH, assert_same_rows, drive

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def log():
    log = casmhe.simulate(RICH, profile=drive(110, uneven=True, temperature_c=20.0), soc0=0.9)
    log["voltage_v"][[40, 41]], log["current_a"][60], log["time_s"][70] = np.nan, np.nan, 0
    return log


@pytest.mark.filterwarnings("ignore:a horizon of", "error:the window")
@pytest.mark.parametrize("name", [*METHODS, "auto"])
def test_a_log_cut_anywhere_gives_the_rows_of_one_run(log, tmp_path, name):
    options = {} if name in ("ekf", "ukf") else {"horizon": 8, "every": "auto" if name == "auto" else 3}
    method = METHODS.get(name, casmhe.standard)(**options)
    estimator, parts = casmhe.Estimator(RICH, method, soc0=0.7), []
    whole = estimator.run(log).to_frame()
    estimator.reset()
    for start, stop in ((0, 41), (41, 71), (71, None)):
        estimator.save(tmp_path / "state")
        estimator = casmhe.Estimator.load(tmp_path / "state", RICH, method)
        parts.append(estimator.run(log[start:stop]).to_frame())
    assert_same_rows(whole, pd.concat(parts))


def test_dated_files_carry_on_from_each_other(log, tmp_path):
    frame = log[:60].to_frame().assign(time_s=pd.Timestamp("2025-01-01") + pd.to_timedelta(np.arange(60), "s"))
    first = casmhe.Estimator(RICH)
    first.run(frame[:30])
    first.save(tmp_path / "state")
    second = casmhe.Estimator.load(tmp_path / "state", RICH).run(frame[30:]).to_frame()
    assert_same_rows(second, casmhe.estimate(frame, RICH).to_frame()[30:])


@pytest.mark.parametrize(
    ("cell", "method", "words"),
    [
        (replace(RICH, capacity_ah=2.9), casmhe.robust(), "another cell.*capacity_ah"),
        ("lg-hg2", casmhe.robust(), "another cell"),
        (RICH, casmhe.ekf(), "robust, not ekf"),
        (RICH, casmhe.robust(horizon=12), "horizon.* is 10 of 1, not 12 of 1"),
        (RICH, casmhe.robust(iterations=2), "iterations is 1, not 2"),
        (RICH, casmhe.robust(constraints=[lambda m: m.soc <= 0.9]), "terms"),
    ],
)
def test_a_state_from_another_cell_or_method_is_refused_by_name(tmp_path, cell, method, words):
    casmhe.Estimator(RICH).save(tmp_path / "state")
    with pytest.raises(casmhe.InputError, match=words):
        casmhe.Estimator.load(tmp_path / "state", cell, method)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 99}, "format_version 99.*upgrade"),
        ({"kind": "cell"}, "kind"),
        ({"state": {"now": [1]}}, "damaged"),
    ],
)
def test_a_wrong_or_damaged_state_is_refused(tmp_path, change, words):
    (tmp_path / "state").write_text(json.dumps(json.loads((FIXTURES / "state-v1-robust.json").read_text()) | change))
    with pytest.raises(casmhe.InputError, match=words):
        casmhe.Estimator.load(tmp_path / "state", FIXTURES / "cell-v1.json")


def test_a_cell_of_version_2_keeps_what_it_added():
    cell = casmhe.load_cell(FIXTURES / "cell-v2.json")
    assert (cell.hysteresis.law, cell.noise.resistance_share, cell.ocv_std_v(0.5)) == ("play", 0.8, 0.004)


@pytest.mark.parametrize("method", ["robust", "parallel"])
def test_version_1_files_still_open_and_carry_on(method):
    """Never regenerate these: they stand for files that users have stored, after 300 rows of this log."""
    cell = casmhe.load_cell(FIXTURES / "cell-v1.json")
    assert (cell.capacity_ah, len(cell.pairs), cell.hysteresis.rate) == (3, 2, 20)
    log = casmhe.simulate(cell, profile=drive(320, temperature_c=20.0), soc0=0.9, noise_v=0)
    estimator = casmhe.Estimator.load(FIXTURES / f"state-v1-{method}.json", cell, method)
    now = estimator.step(300, 0, None, 20)
    assert now.soc == pytest.approx(log["true_soc"][299], abs=0.005)
    assert (now.soc_std < 0.03, now.status) == (True, "missing_voltage")


@pytest.mark.parametrize("cell", ["paper", "lg-hg2", RICH], ids=["paper", "lg-hg2", "rich"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_cell_file_comes_back_whole_in_any_encoding(tmp_path, cell, encoding):
    cell = replace(casmhe.load_cell(cell) if isinstance(cell, str) else cell, source="25 °C [\n1,2]")
    casmhe.save_cell(cell, tmp_path / "cell.json")
    text = json.dumps(json.loads((tmp_path / "cell.json").read_text()), ensure_ascii=False)
    (tmp_path / "cell.json").write_text(text, encoding=encoding)
    assert casmhe.load_cell(tmp_path / "cell.json") == cell


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"capacity_ah": -1}, "capacity_ah must be a positive"),
        ({"capacity": 3}, "unknown key 'capacity'"),
        ({"r0_ohm": {"coefficients": [0.01, -0.02]}}, "r0_ohm must be a positive number at every SOC"),
        ({"ocv_v": "__import__('os')"}, "ocv_v cannot be"),
        ({"pairs": []}, "one to three"),
    ],
)
def test_a_bad_cell_file_names_its_key(tmp_path, change, words):
    (tmp_path / "cell").write_text(json.dumps(json.loads((FIXTURES / "cell-v1.json").read_text()) | change))
    with pytest.raises(casmhe.InputError, match=words):
        casmhe.load_cell(tmp_path / "cell")


def test_a_full_disk_leaves_the_previous_files_whole(log, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    estimator = casmhe.Estimator(RICH)
    result = estimator.run(log[:20])
    monkeypatch.setattr(os, "fsync", full)
    for write in (estimator.save, result.to_csv):
        (tmp_path / "file").write_text("before")
        with pytest.raises(casmhe.InputError, match="No space"):
            write(tmp_path / "file")
        assert [path.read_text() for path in tmp_path.iterdir()] == ["before"]
