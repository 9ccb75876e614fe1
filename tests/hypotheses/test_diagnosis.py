"""Ordinary mistakes: the band opens, no health is learned, and one warning names the cause."""

import io
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import casmhe
from benchmarks.mistakes import misled_percent
from benchmarks.strings import cycles
from casmhe.cli import main
from casmhe.io.tables import write_csv
from tests.conftest import SHARED
from tests.helpers import RICH, assert_physical, changed, profile, sweep
from tests.stored import FIXTURES

pytestmark = pytest.mark.usefixtures("long_run")
NCA, LFP = casmhe.load_cell("panasonic-18650pf"), casmhe.load_cell(FIXTURES / "lfp.json")


def discharge(cell=RICH, **more):
    load = cycles(cell.capacity_ah, 0.42, step_s=10)
    return casmhe.simulate(
        cell, profile=changed(load, **{k: v + 0 * load["time_s"] for k, v in more.items()}), soc0=0.97
    )


def scaled(log, **factors):
    return changed(log, **{name: factor * log[name] for name, factor in factors.items()})


def warned(run):
    with warnings.catch_warnings(record=True, action="always", category=casmhe.CasmheWarning) as said:
        return run(), [str(each.message) for each in said]


def swapped():
    log = discharge()
    rows = np.r_[0:150, 350 : len(log)]
    return casmhe.Log({name: log[name][: len(rows)] if name == "time_s" else log[name][rows] for name in log.columns})


MISTAKES = {  # the log, the cell, the pack, and words of the warning
    "one cell too few": lambda: (scaled(discharge(), voltage_v=10), RICH, "9s", "series; try --pack 10s"),
    "milliamperes": lambda: (scaled(discharge(), current_a=1e-3), RICH, None, "1000 times too low"),
    "another chemistry": lambda: (scaled(discharge(), current_a=1 / 3), LFP, None, "chemistry; try --cell li-ion"),
    "the other sign": lambda: (scaled(discharge(), current_a=-1), RICH, None, "--current-sign"),
}


@pytest.mark.parametrize("name", sweep(list(MISTAKES), quick=["one cell too few", "milliamperes"]))
def test_a_mismatch_is_marked_and_named_once_and_teaches_no_health(name):
    log, cell, pack, words = MISTAKES[name]()
    result, said = warned(lambda: casmhe.estimate(log, cell, pack=pack))
    marked = np.array(["mismatch" in status for status in result.status])
    assert len(said) == 1 and words in said[0] and said[0] in result.summary()
    assert marked[len(log) // 2 :].all() and result.soc_std[marked].min() > 0.28
    assert misled_percent(result) < 15
    np.testing.assert_allclose(result.capacity_ah[marked], cell.capacity_ah, rtol=0.03)
    assert_physical(result)


@pytest.mark.slow
def test_a_plateau_that_passes_for_a_huge_capacity_is_named_as_a_chemistry():
    _, said = warned(lambda: casmhe.estimate(scaled(discharge(LFP), current_a=3), RICH))
    assert len(said) == 1 and "chemistry; try --cell lfp" in said[0]


def test_a_log_that_ends_before_a_mismatch_is_sure_names_it_too():
    log = casmhe.simulate(NCA, profile=cycles(NCA.capacity_ah, 0.1, step_s=10), soc0=1)
    result, said = warned(lambda: casmhe.estimate(scaled(log, voltage_v=14), NCA, pack="15s"))
    assert not result.faults and len(said) == 1 and "may not fit" in said[0] and "--pack 14s" in said[0]


def test_a_capacity_that_the_user_left_open_gets_no_warning():
    result, said = warned(lambda: casmhe.estimate(discharge()[:20], RICH, casmhe.robust(priors={"capacity": 0.3})))
    assert result.capacity_std_ah[-1] > 0.2 * RICH.capacity_ah and not said


def test_a_pack_as_stated_gets_no_warning_and_a_narrow_band():
    result, said = warned(lambda: casmhe.estimate(scaled(discharge(), voltage_v=10), RICH, pack="10s"))
    assert not said and not result.faults and result.soc_std[-1] < 0.02


def test_the_mark_ends_with_its_cause():
    log = casmhe.simulate(RICH, profile=cycles(RICH.capacity_ah, 2, step_s=10), soc0=0.97)
    log = changed(log, current_a=log["current_a"] * np.where(log["time_s"] < 1800, 1e-3, 1))
    result, _ = warned(lambda: casmhe.estimate(log, RICH))
    assert "mismatch" in result.status[170] and result.status[-1] in ("ok", "predicted")
    assert result.soc[-1] == pytest.approx(log["true_soc"][-1], abs=0.03)


def test_a_swapped_battery_is_found_and_named():
    result, said = warned(lambda: casmhe.estimate(swapped(), RICH))
    assert len(said) == 1 and "swapped" in said[0]
    assert result.soc[-1] == pytest.approx(result.log["true_soc"][-1], abs=0.02)
    assert result.capacity_ah[-1] == pytest.approx(RICH.capacity_ah, rel=0.05)


def test_fahrenheit_is_told_from_a_cell_that_has_aged():
    cold = discharge(temperature_c=5.0)
    assert (
        "Fahrenheit"
        in warned(lambda: casmhe.estimate(changed(cold, temperature_c=cold["temperature_c"] * 1.8 + 32), RICH))[1][0]
    )
    aged = discharge(replace(RICH, r0_ohm=RICH.r0_ohm.scaled(2.5)), temperature_c=10.0)
    result, said = warned(lambda: casmhe.estimate(aged, RICH))
    assert result.r0_factor[-1] > 1.8 and not said


@pytest.mark.parametrize(
    ("name", "cell", "soc0", "words"),
    [
        ("frozen_readings", NCA, 0.5, "frozen"),
        ("current_reads_low", NCA, None, "gain of the current sensor"),
        ("lfp_wrong_capacity", LFP, 0.9, "the capacity is about"),
        ("lfp_no_current", LFP, 0.5, "reads next to nothing"),
    ],
    ids=lambda each: each if isinstance(each, str) and "_" in each else "",
)
def test_a_faulty_log_misleads_in_few_rows_and_its_cause_is_named(name, cell, soc0, words):
    result, said = warned(lambda: casmhe.estimate(FIXTURES / f"{name}.csv", cell, soc0=soc0))
    assert misled_percent(result) < 10 and len(said) == 1 and words in said[0]


def test_frozen_readings_are_not_counted_but_a_steady_charge_on_a_plateau_is():
    frozen, _ = warned(lambda: casmhe.estimate(FIXTURES / "frozen_readings.csv", NCA, soc0=0.5))
    assert np.ptp(frozen.soc[130:295]) < 0.01 and "stuck_current+stuck_voltage" in frozen.status[200]
    log = casmhe.simulate(LFP, profile=profile(30.0 * np.arange(400), -0.2 * (np.arange(400) > 5)), soc0=0.2, noise_v=0)
    steady = casmhe.estimate(changed(log, voltage_v=log["voltage_v"].round(2)), LFP, soc0=0.2)
    assert "stuck_current" not in steady.faults


@pytest.mark.slow
def test_rows_one_by_one_get_the_warning_once_and_again_after_a_reset():
    log, cell, pack, words = MISTAKES["one cell too few"]()
    estimator = casmhe.Estimator(cell, pack=pack)
    rows = log.to_frame()[["time_s", "current_a", "voltage_v"]].values[:150].tolist()
    for _ in range(2):
        estimator.reset()
        estimates, said = warned(lambda: [estimator.step(*row) for row in rows])
        assert len(said) == 1 and words in said[0] and "mismatch" in estimates[-1].status


@pytest.mark.slow
def test_a_fleets_table_names_the_cause(tmp_path, capsys):
    casmhe.save_cell(RICH, tmp_path / "cell.json")
    for count in (9, 10):
        write_csv(tmp_path / f"{count}.csv", scaled(discharge(), voltage_v=count)[:150].columns)
    logs = [str(tmp_path / f"{count}.csv") for count in (9, 10)]
    flags = ["--cell", str(tmp_path / "cell.json"), "--pack", "9s", "--workers", "1", "--out", str(tmp_path / "out")]
    assert main(["fleet", *logs, *flags]) == 0
    checks = pd.read_csv(tmp_path / "out/summary.csv").check
    assert pd.isna(checks[0]) and "--pack 10s" in checks[1] and checks[1] in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-6), ("single", 2e-3)])
@pytest.mark.parametrize("mistake", ["count", "capacity"])
def test_the_c_finds_the_same(tmp_path, mistake, precision, tolerance):
    log = scaled(discharge(replace(RICH, capacity_ah=1.8) if mistake == "capacity" else RICH), voltage_v=10)
    pack = "9s" if mistake == "count" else "10s"
    write_csv(tmp_path / "log.csv", log.columns)
    casmhe.export(RICH, out=tmp_path, pack=pack, precision=precision)
    subprocess.run(["make", "CFLAGS=-O0"], cwd=tmp_path, check=True)
    with (tmp_path / "log.csv").open() as rows:
        theirs = pd.read_csv(io.StringIO(subprocess.check_output([tmp_path / "example", "0.9"], stdin=rows, text=True)))
    ours, said = warned(lambda: casmhe.estimate(tmp_path / "log.csv", RICH, soc0=0.9, pack=pack))
    assert said
    np.testing.assert_allclose(theirs, ours.to_frame()[list(theirs)], atol=tolerance, rtol=0)


@pytest.mark.slow
def test_the_c_carries_on_from_a_state_without_hypotheses(tmp_path):
    """Such is a state that firmware of release 0.7.0 has stored. What lies behind it in flash is anything."""
    casmhe.export(RICH, casmhe.robust(hypotheses=False), out=tmp_path, prefix="old")
    casmhe.export(RICH, out=tmp_path, prefix="new")
    (tmp_path / "program.c").write_text("""
    #include <math.h>
    #include <string.h>
    #include "old_estimator.h"
    #include "new_estimator.h"
    old_state a; old_work a_work; old_estimate a_now; new_state b; new_work b_work; new_estimate b_now;
    int main(void) {
      int t;
      old_init(&a, NAN);
      for (t = 0; t < 100; ++t) old_step(&a, &a_work, t, 0, 3.8, NAN, &a_now);
      memset(&b, 0xff, sizeof b);
      memcpy(&b, &a, sizeof a);
      if (new_step(&b, &b_work, t, 0, NAN, NAN, &b_now) || b.layout != NEW_LAYOUT) return 1;
      return !(fabs(b_now.soc - a_now.soc) < 1e-9 && b_now.soc_std < 0.05 && NEW_LAYOUT != OLD_LAYOUT);
    }
    """)
    subprocess.run("cc program.c old_estimator.c new_estimator.c -lm && ./a.out", shell=True, cwd=tmp_path, check=True)


@pytest.mark.slow
def test_each_mistake_on_measured_logs_is_right():
    if not (script := SHARED / "failing/mistakes.py").is_file():
        pytest.skip("the mistakes are not in ../shared/failing; set CASMHE_SHARED")
    subprocess.run([sys.executable, "-B", script], check=True)
