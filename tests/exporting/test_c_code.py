import io
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import casmhe
from casmhe.cli import main
from casmhe.estimation.step import Step
from casmhe.exporting.c_state import layout_checksum
from casmhe.io.tables import write_csv
from tests.ageing.rig import life, new_cell
from tests.helpers import RICH, changed, drive, sweep
from tests.stored import FIXTURES, HEATER, HEATER_METHOD, HEATER_ROWS


@pytest.mark.parametrize("make", sweep([casmhe.robust, casmhe.multirate], quick=[casmhe.robust]))
def test_the_c_matches_python_over_a_log_with_a_constraint_active_for_part_of_it(compiler, long_run, tmp_path, make):
    log = casmhe.simulate(RICH, profile=drive(2500, uneven=True, temperature_c=15.0), soc0=0.95)
    log["voltage_v"][100], log["current_a"][200], log["time_s"][300] = np.nan, np.nan, 0
    write_csv(tmp_path / "log.csv", log.columns)
    limit = np.median(log["true_r0_ohm"])
    method = make(solver="rti", constraints=[lambda m: m.r0_ohm <= limit])
    cell = replace(RICH, source="*/ #error injected ??/\n")
    casmhe.export(cell, method, out=tmp_path)
    subprocess.run(["make", "CFLAGS=-O0 -Wall -Werror -pedantic"], cwd=tmp_path, check=True)
    with (tmp_path / "log.csv").open() as rows:
        text = subprocess.check_output([tmp_path / "example", "0.7"], stdin=rows, text=True)

    theirs, ours = pd.read_csv(io.StringIO(text)), casmhe.estimate(tmp_path / "log.csv", cell, method, soc0=0.7)
    assert 0.05 < np.isclose(ours.r0_ohm, limit, rtol=1e-6).mean() < 0.95
    assert list(theirs) == ["time_s", "soc", "soc_std"]
    np.testing.assert_allclose(theirs, ours.to_frame()[list(theirs)], atol=1e-6, rtol=0)

    symbols = [
        line.split()[-2:]
        for line in subprocess.check_output(["nm", tmp_path / "casmhe_estimator.o"], text=True).splitlines()
    ]
    assert not [name for kind, name in symbols if kind in "bBdDC"], "global state"
    assert not [name for kind, name in symbols if kind == "U" and ("alloc" in name or "print" in name)]


@pytest.mark.slow
def test_the_c_follows_an_ocv_that_ages_as_python_does(compiler, long_run, tmp_path):
    log, cell = life([(0.12, 0, 0)] * 2)[0], new_cell()
    write_csv(tmp_path / "log.csv", log.columns)
    casmhe.export(cell, out=tmp_path)
    subprocess.run(["make", "CFLAGS=-O0 -Wall -Werror -pedantic"], cwd=tmp_path, check=True)
    text = subprocess.check_output([tmp_path / "example", "0.9"], input=(tmp_path / "log.csv").read_text(), text=True)
    ours = casmhe.estimate(tmp_path / "log.csv", cell, soc0=0.9)
    assert ours.capacity_ah[-1] < 0.93 * cell.capacity_ah
    np.testing.assert_allclose(pd.read_csv(io.StringIO(text)).soc, ours.soc, atol=1e-6, rtol=0)


@pytest.mark.slow
def test_the_c_of_a_pack_gives_pythons_limits_and_stays_within_its_memory(compiler, long_run, tmp_path):
    one = casmhe.simulate(RICH, profile=drive(300, uneven=True, temperature_c=5.0), soc0=0.6)
    log = changed(one, current_a=2 * one["current_a"], voltage_v=96 * one["voltage_v"])
    write_csv(tmp_path / "log.csv", log.columns)
    casmhe.export(RICH, "ekf", out=tmp_path, pack="96s2p")
    subprocess.run(["make", "CFLAGS=-O0 -Wall -Werror -pedantic -fsanitize=address"], cwd=tmp_path, check=True)

    def example(*arguments):
        rows = (tmp_path / "log.csv").read_text()
        return subprocess.run([tmp_path / "example", "0.7", *arguments], input=rows, text=True, capture_output=True)

    limits = {"min_voltage_v": 3.3, "max_voltage_v": 4.2, "max_current_a": 6, "pulse_s": 20}
    theirs = pd.read_csv(io.StringIO(example(*map(str, limits.values())).stdout))
    ours = casmhe.estimate(tmp_path / "log.csv", RICH, "ekf", soc0=0.7, pack="96s2p", limits=limits).to_frame()
    assert list(theirs)[3:] == list(ours)[-5:]
    np.testing.assert_allclose(theirs, ours[list(theirs)], rtol=1e-8)
    assert "make no sense" in example("4.2", "3.3").stderr


def test_an_export_replaces_its_own_files_but_nobody_elses(tmp_path):
    arguments = ["export", "--cell", "paper", "--method", "parallel", "--out", str(tmp_path)]
    (tmp_path / "Makefile").write_text("mine")
    assert main(arguments) == 2
    assert (tmp_path / "Makefile").read_text() == "mine"
    (tmp_path / "Makefile").unlink()
    assert (main(arguments), main(arguments)) == (0, 0)


@pytest.mark.slow
def test_the_c_of_a_users_model_matches_python_and_stays_within_its_memory(compiler, tmp_path):
    """The model is stiff and has an algebraic state. Its bound binds, and one reading comes late."""
    rows = pd.DataFrame(HEATER_ROWS).iloc[[*range(10), 11, 12, 10, *range(13, 40)]]
    casmhe.export(HEATER, HEATER_METHOD, out=tmp_path)
    flags = "CFLAGS=-O0 -Wall -Werror -pedantic -fsanitize=address"
    subprocess.run(["make", flags], cwd=tmp_path, check=True)
    text = subprocess.check_output([tmp_path / "example"], input=rows.to_csv(index=False), text=True)
    theirs, ours = pd.read_csv(io.StringIO(text)), casmhe.Observer(HEATER, HEATER_METHOD).run(rows)
    assert list(theirs) == list(ours)[:-2]
    assert ours.T_0.max() == pytest.approx(30)
    np.testing.assert_allclose(theirs, ours[list(theirs)], atol=1e-8, rtol=0)


def test_a_name_that_c_cannot_have_is_refused(tmp_path):
    with pytest.raises(casmhe.InputError, match="'float' cannot"):
        casmhe.export(replace(HEATER, inputs=["duration_s", "float"]), "ekf", out=tmp_path)


@pytest.mark.parametrize(
    ("cell", "method", "mark"),
    [("panasonic-18650pf", casmhe.robust(), 0x8504E9E8), (FIXTURES / "lfp.json", casmhe.ekf(), 0x3F66BE89)],
    ids=["robust", "ekf with hysteresis"],
)
def test_a_state_that_the_export_of_release_0_7_0_stored_keeps_its_mark(cell, method, mark):
    assert layout_checksum(Step(casmhe.load_cell(cell), method), "double", checked=False) == mark
