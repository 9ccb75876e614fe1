"""The exported C as a controller would have it: in single precision, beside other exports, and on its own core."""

import io
import json
import re
import subprocess

import numpy as np
import pandas as pd
import pytest

import casmhe
from benchmarks import controllers
from benchmarks.footprint import lfp_pack
from benchmarks.scale import CELL, cycling
from benchmarks.service import fitted
from benchmarks.soak import with_faults
from casmhe.cli import main
from casmhe.io.tables import write_csv
from tests.conftest import SHARED
from tests.helpers import RICH, SIMPLE, changed, drive, profile
from tests.stored import HEATER

KIB = 1024
DATE_S = 1.8e9  # at which a float steps by 128


def built(folder, cell, method=None, level="-O0", **options):
    casmhe.export(cell, method, out=folder, precision="single", **options)
    subprocess.run(["make", f"CFLAGS={level} -Wall -Werror -pedantic"], cwd=folder, check=True)
    return folder


def answers(folder, log, soc0):
    write_csv(folder / "log.csv", log.columns)
    with (folder / "log.csv").open() as rows:
        return pd.read_csv(io.BytesIO(subprocess.check_output([folder / "example", str(soc0)], stdin=rows)))


def passes(folder, program, *objects):
    (folder / "program.c").write_text(program)
    subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "program.c", *objects, "-lm"], cwd=folder, check=True)
    return subprocess.run([folder / "a.out"]).returncode == 0


@pytest.mark.slow
@pytest.mark.skipif(not controllers.is_installed(), reason=controllers.REMEDY)
@pytest.mark.parametrize(
    ("core", "precision", "hypotheses", "flash_kib", "ram_kib"),
    [("M7", "double", False, 96, 32), ("M4F", "single", True, 96, 16)],
)
def test_a_controller_gives_pythons_results_within_its_memory(
    tmp_path, core, precision, hypotheses, flash_kib, ram_kib
):
    method, tolerance = casmhe.robust(hypotheses=hypotheses), 1e-4 if precision == "single" else 1e-9
    log = with_faults(cycling(1500), seed=0, every=1000)
    log = changed(log, time_s=log["time_s"] + DATE_S)
    firmware = controllers.Firmware(tmp_path, core, precision, CELL, method)
    ran, ours = (
        firmware.run(log, 0.5, limits=True),
        casmhe.estimate(log, CELL, method, soc0=0.5, limits=controllers.LIMITS),
    )
    assert {"gap", "clock_restart"} & set(ours.faults)
    assert "time_backwards" in ours.faults
    for name in ("soc", "soc_std"):
        np.testing.assert_allclose(ran.answers[name], ours[name], rtol=0, atol=tolerance)
    for name in ("discharge_w", "energy_wh"):
        np.testing.assert_allclose(ran.answers[name], ours[name], rtol=100 * tolerance)

    firmware.check()

    solved = ran.answers["outcome"] > 0
    unsolved = np.percentile(ran.step_instructions[~solved], 90 if hypotheses else 100)  # they take a row a minute
    assert 5000 < unsolved < ran.step_instructions[solved].min()
    flash, ram = firmware.sizes(limits=False)
    assert flash < flash_kib * KIB
    assert ram + KIB < ram + ran.stack_bytes < ram_kib * KIB
    # A core without double arithmetic gets it from routines with these names.
    assert not [name for name in firmware.symbols() if re.search(r"__aeabi_(c?d|\w+2d)", name)]


@pytest.mark.slow
@pytest.mark.skipif(not controllers.is_installed(), reason=controllers.REMEDY)
def test_a_pack_with_every_cell_fits_a_controller_and_a_budget_bounds_its_step(tmp_path):
    (cell, log), method = lfp_pack(3000), casmhe.robust(budget=1)

    def firmware(method, **options):
        return controllers.Firmware(tmp_path, "M4F", "single", cell, method, pack="16s", cell_voltages=True, **options)

    def assert_close(firmware, method):
        ours = casmhe.estimate(log, cell, method, soc0=0.5)
        np.testing.assert_allclose(firmware.run(log, 0.5, limits=True).answers["soc"], ours.soc, rtol=0, atol=1e-4)

    default, faulty = firmware(None), with_faults(log, seed=0, every=5000)
    ran, (flash, ram) = default.run(faulty, 0.5, limits=True), default.sizes(limits=True)
    assert_close(default, None)
    assert flash < 192 * KIB
    assert ram + ran.stack_bytes < 48 * KIB

    with_budget = firmware(method)
    bounded = with_budget.run(faulty, 0.5)
    assert_close(with_budget, method)
    longest = firmware(method, longest_path=True).run(log[:300], 0.5).step_instructions
    assert longest.min() > 0.9 * longest.max()  # every row takes that path
    assert bounded.step_instructions.max() < longest.max() < 400_000
    assert bounded.step_instructions.max() < ran.step_instructions.max()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["robust", "ekf"])
def test_the_count_keeps_steps_that_are_smaller_than_the_last_digit(compiler, tmp_path, method):
    """Each row takes 1.4e-8 off a SOC whose last digit is 6e-8, and there is no voltage to make up for it."""
    log = profile(DATE_S + np.arange(20_000) / 10, 0.001, voltage_v=np.nan)
    soc = answers(built(tmp_path, SIMPLE, method), log, 0.9).soc
    drawn = 0.001 * (log["time_s"] - DATE_S) / (3600 * SIMPLE.capacity_ah)
    np.testing.assert_allclose(soc, 0.9 - drawn, rtol=0, atol=drawn[-1] / 300)


@pytest.mark.slow
def test_both_halves_of_a_pack_keep_time_through_stray_stamps_and_a_restart(compiler, tmp_path):
    one = casmhe.simulate(RICH, profile=drive(400, uneven=True), soc0=0.9)
    time_s = one["time_s"] + np.where(np.arange(400) < 250, DATE_S, -400)
    time_s[100] = 0
    log = changed(one, time_s=time_s, voltage_v=4 * one["voltage_v"])
    method = casmhe.parallel(horizon=12, every=4, free="constants", fast=casmhe.ekf(), solver="rti")
    ours = casmhe.estimate(log, RICH, method, soc0=0.8, pack="4s")
    assert {"clock_restart", "time_backwards"} <= set(ours.faults)
    theirs = answers(built(tmp_path, RICH, method, pack="4s"), log, 0.8)
    np.testing.assert_allclose(theirs.soc, ours.soc, rtol=0, atol=1e-4)


@pytest.mark.slow
def test_a_window_reopens_though_a_fast_pairs_variance_has_underflowed(compiler, tmp_path):
    log, method = cycling(900), casmhe.multirate(solver="rti")
    log["current_a"][600:850] = np.nan
    theirs = answers(built(tmp_path, CELL, method), log, 0.8)
    np.testing.assert_allclose(theirs.soc, casmhe.estimate(log, CELL, method, soc0=0.8).soc, rtol=0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["panasonic/days_25C", "calce_cs2_35/life"])
def test_single_precision_follows_python_over_a_measured_log(compiler, tmp_path, name):
    if not (folder := SHARED / "service").is_dir():
        pytest.skip("the long logs are not in ../shared/service; set CASMHE_SHARED")
    case = next(case for case in json.loads((folder / "cases.json").read_text()) if case["log"].startswith(name))
    cell, log = fitted(folder, case), casmhe.read_log(folder / case["log"])
    theirs = answers(built(tmp_path, cell, level="-O1"), log, 0.5)
    np.testing.assert_allclose(theirs.soc, casmhe.estimate(log, cell, soc0=0.5).soc, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_one_program_links_two_exports_and_each_refuses_the_others_state(compiler, tmp_path):
    for prefix, precision in (("front", "single"), ("Rear_2", "double")):
        flags = ["--method", "ekf", "--prefix", prefix, "--precision", precision, "--out", str(tmp_path)]
        assert main(["export", "--cell", "paper", *flags]) == 0
    program = """
    #include <math.h>
    #include <string.h>
    #include "front_estimator.h"
    #include "Rear_2_estimator.h"
    front_state a, same, before; front_work a_work; front_estimate a_now, same_now; front_allowance may;
    Rear_2_state b; Rear_2_work b_work; Rear_2_estimate b_now;
    int main(void) {
      front_init(&a, 0.9f), front_init(&same, 0.9f), Rear_2_init(&b, 0.9);
      for (int i = -50; i < 50; ++i) {
        if (front_step(&a, &a_work, 0.75 * i, 4, NAN, NAN, &a_now)) return 1;
        if (front_step_us(&same, &a_work, 750000 * i, 4, NAN, NAN, &same_now)) return 1;
        if (Rear_2_step(&b, &b_work, 0.75 * i, 4, NAN, NAN, &b_now)) return 1;
      }
      if (a_now.soc != same_now.soc || fabs(a_now.soc - b_now.soc) > 1e-6 || a_now.soc > 0.89) return 1;
      if (front_step(&a, &a_work, NAN, 4, NAN, NAN, &a_now) != 1) return 1;
      if (a.layout != FRONT_LAYOUT || b.layout != REAR_2_LAYOUT) return 1;
      memcpy(&a, &b, sizeof a), memcpy(&before, &a, sizeof a);
      if (front_step(&a, &a_work, 100, 4, NAN, NAN, &a_now) != 2) return 1;
      return front_limits(&a, &a_work, 2.5f, 4.2f, NAN, 10, &may) != 2 || memcmp(&a, &before, sizeof a);
    }
    """
    assert passes(tmp_path, program, "front_estimator.c", "Rear_2_estimator.c")


def test_the_layouts_mark_follows_what_the_state_means_and_not_the_cells_numbers(tmp_path):
    def mark(cell, method, **options):
        casmhe.export(cell, method, out=tmp_path, **options)
        header = (tmp_path / f"{options.get('prefix', 'casmhe')}_estimator.h").read_text()
        return re.search(r"_LAYOUT (\w+)", header)[1], re.search(r"values\[(\d+)\]", header)[1]

    every_5 = mark("paper", casmhe.standard(every=5))
    assert mark("paper-guess", casmhe.standard(every=5), prefix="other") == every_5
    other_mark, other_size = mark("paper", casmhe.standard(every=6))
    assert other_size == every_5[1]
    assert other_mark != every_5[0]


@pytest.mark.parametrize("name", ["soc_estimator.h", "soc_estimator.c"])
def test_a_prefix_does_not_overwrite_the_users_own_file_beside_another_export(tmp_path, name):
    (tmp_path / "other_generated.inc").touch()
    (tmp_path / name).write_text("mine")
    with pytest.raises(casmhe.InputError, match="not from an export"):
        casmhe.export("paper", "ekf", out=tmp_path, prefix="soc")
    assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize(
    ("source", "options", "said"),
    [
        ("paper", {"prefix": "2nd"}, "short name for C"),
        ("paper", {"prefix": "../up"}, "short name for C"),
        ("paper", {"prefix": "casadi"}, "taken"),
        ("paper", {"precision": "half"}, "single"),
        (HEATER, {"precision": "single"}, "in double"),
    ],
)
def test_what_cannot_be_exported_is_refused_before_anything_is_written(tmp_path, source, options, said):
    with pytest.raises(casmhe.InputError, match=said):
        casmhe.export(source, "ekf", out=tmp_path, **options)
    assert not list(tmp_path.iterdir())
