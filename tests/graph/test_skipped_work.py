"""The work that is skipped, and that it changes nothing."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicHermiteSpline

import casmhe
from casmhe.cell.curves import Spline
from casmhe.cli import main
from casmhe.estimation import compile_choice
from casmhe.estimation.step import Step
from casmhe.graph import c_optimiser, compiling
from casmhe.graph.logic import column_of, count_reached
from casmhe.graph.runner import STEP_NAME, Runner
from casmhe.graph.tracing import Constants
from casmhe.io.tables import write_csv
from tests.helpers import RICH, assert_same_rows, changed, drive, profile, sweep

CELL = "panasonic-18650pf"


@pytest.fixture
def compiles(monkeypatch, tmp_path):
    """A compiler that only notes that it was called, and fails."""
    called = tmp_path / "called"
    (tmp_path / "cc").write_text(f"#!/bin/sh\ntouch {called}\nexit 1\n")
    (tmp_path / "cc").chmod(0o755)
    monkeypatch.setenv("CC", str(tmp_path / "cc"))

    def compiles(work):
        called.unlink(missing_ok=True)
        work()
        return called.exists()

    return compiles


def test_only_a_short_log_that_names_no_solver_skips_the_compiler(compiles, monkeypatch, tmp_path):
    log = casmhe.simulate("paper", duration_s=20)
    write_csv(tmp_path / "log.csv", log.columns)
    command = ["estimate", str(tmp_path / "log.csv"), "--cell", "paper", "--out", str(tmp_path / "out.csv")]
    limits = ["--min-voltage", "2.5", "--max-voltage", "4.2"]
    assert not compiles(lambda: casmhe.estimate(log, "paper"))
    assert not compiles(lambda: main([*command, *limits, "--state", str(tmp_path / "state.json")]))
    assert not compiles(lambda: main([*command, "--state", str(tmp_path / "state.json")]))
    assert compiles(lambda: main([*command, "--solver", "rti"]))
    assert compiles(lambda: casmhe.Estimator("paper", "ekf").step(0, 1, 3.5))
    monkeypatch.setattr(compile_choice, "SHORT_ROWS", len(log))
    assert compiles(lambda: main([*command, "--method", "ekf"]))


@pytest.mark.slow
def test_a_short_log_gets_the_compiled_results_to_the_last_digit(compiler, monkeypatch, tmp_path):
    log = casmhe.simulate(CELL, profile=drive(300, uneven=True), soc0=0.5)
    compiled = casmhe.estimate(log, CELL, casmhe.robust(solver="rti"), soc0=0.9)
    monkeypatch.setenv("CASMHE_CACHE", str(tmp_path))
    monkeypatch.setattr(compile_choice, "SHORT_ROWS", 301)
    assert_same_rows(casmhe.estimate(log, CELL, soc0=0.9).columns, compiled.columns, 1e-12)
    assert not list(tmp_path.iterdir())


@pytest.mark.unshared
@pytest.mark.slow
def test_the_command_finds_its_code_again_without_tracing_but_not_for_another_cell(long_run, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CASMHE_CACHE", "cache")
    write_csv("log.csv", casmhe.simulate(RICH, profile=drive(50), soc0=0.8).columns)
    traces, take = [], Step.take
    monkeypatch.setattr(Step, "take", lambda *given: traces.append(1) or take(*given))

    def traced(cell):
        casmhe.save_cell(cell, "cell.json")
        expected = casmhe.estimate("log.csv", cell, "ekf").columns
        traces.clear()
        assert main(["estimate", "log.csv", "--cell", "cell.json", "--method", "ekf", "--out", "out.csv"]) == 0
        assert_same_rows(expected, pd.read_csv("out.csv"), 1e-9)
        return bool(traces)

    other_law = replace(RICH, hysteresis=replace(RICH.hysteresis, law="play"))
    assert [traced(cell) for cell in (RICH, RICH, other_law)] == [True, False, True]
    for path in Path("cache").iterdir():
        path.unlink()  # a library that is loaded must not be written over
        path.write_bytes(b"\xff damaged")
    assert traced(RICH)


@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="it reads Linux's list of processes")
@pytest.mark.parametrize("number", sweep([signal.SIGINT, signal.SIGTERM, signal.SIGKILL], quick=[signal.SIGINT]))
def test_a_signal_during_a_compile_leaves_no_process(tmp_path, number):
    (tmp_path / "cc").write_text(f"#!/bin/sh\ncd {tmp_path}\nsleep 60 &\necho $! >new\nmv new pid\nwait\n")
    (tmp_path / "cc").chmod(0o755)
    words = [sys.executable, "-m", "casmhe", "estimate", "-", "--cell", "paper", "--method", "ekf", "--out", "-"]
    # A shell's background job inherits an ignored SIGINT.
    heeding = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    env = os.environ | {"CC": str(tmp_path / "cc"), "CASMHE_CACHE": str(tmp_path)}
    with subprocess.Popen(words, stdin=subprocess.PIPE, env=env, preexec_fn=heeding) as run:
        while run.poll() is None and not (tmp_path / "pid").exists():
            time.sleep(0.05)
        run.send_signal(number)
        assert run.wait(30) == (-number if number == signal.SIGKILL else 128 + number)
    stat = Path("/proc", (tmp_path / "pid").read_text().strip(), "stat")
    for _ in range(100):
        if not stat.exists() or stat.read_text().split()[2] == "Z":
            return
        time.sleep(0.05)
    pytest.fail("the compiler's own child is still running")


def runner_of(body, constants):
    unused, x = ca.SX.sym("unused"), ca.SX.sym("x")
    function = ca.Function(STEP_NAME, [unused, constants.symbols, x], [unused, body(x)], {"cse": True})
    return Runner(function, constants.values, compiled=True), c_optimiser.optimised(compiling.generate(function))


@pytest.mark.parametrize("knots", [2, 3, 40])
def test_a_compiled_spline_indexes_its_pieces_and_is_scipys(compiler, knots):
    rng, constants = np.random.default_rng(knots), Constants()
    soc, value, slope = np.sort(rng.random(knots)), *rng.normal(size=(2, knots))
    runner, source = runner_of(Spline(*map(tuple, (soc, value, slope))).symbolic(constants), constants)
    assert runner.compiled
    assert source.count("*(int)") == 5
    inside = np.r_[soc, rng.uniform(soc[0], soc[-1], 200)]
    found = runner.run(np.r_[soc[0] - 1, soc[-1] + 1, np.nan, inside][:, None])[:, 0]
    beyond = [value[0] - slope[0], value[-1] + slope[-1], np.nan]
    np.testing.assert_allclose(found, np.r_[beyond, CubicHermiteSpline(soc, value, slope)(inside)], atol=1e-9)


def test_an_index_that_may_lie_beyond_its_table_is_not_used_as_one(compiler):
    constants = Constants()
    thresholds, table = constants.add([1, 2, 3, 4]), constants.add([10, 20, 30]).T
    runner, _ = runner_of(lambda x: column_of(table, count_reached(thresholds, x)) + column_of(table, x), constants)
    assert runner.run(np.array([[0], [1.5], [2], [1e9]]))[:, 0].tolist() == [20, 20, 60, 0]


def test_a_compiled_select_gives_the_interpreters_sign_of_zero(compiler):
    constants = Constants()
    angle = constants.add(-1)
    runner, _ = runner_of(lambda x: ca.atan2(ca.if_else(x > 1, 1, -x), angle), constants)
    assert runner.step([0])[0] == np.pi


@pytest.fixture(scope="module")
def quick_log():
    return casmhe.simulate(CELL, profile=drive(1200, temperature_c=25.0), soc0=0.9)


def test_rows_that_count_as_one_share_a_solve_at_no_cost_in_accuracy(quick_log):
    shared, each = (casmhe.estimate(quick_log, CELL, casmhe.robust(skip_solves=s), soc0=0.6) for s in (True, False))
    solves = np.flatnonzero(shared.status != "predicted")
    assert set(each.status) == {"ok"}
    assert list(solves[:3]) == [0, 1, 2], "while the SOC is unsure"
    assert len(solves) < len(quick_log) / 4
    assert np.diff(solves).max() <= 10, "the window's length"
    assert np.abs(shared.soc - each.soc).max() < 0.2 * each.soc_std.min()


def test_a_surprise_is_solved_sooner_and_a_slow_row_at_once():
    log = casmhe.simulate(RICH, profile=profile(np.r_[np.arange(300), 300 + 60 * np.arange(9)], 0.3), soc0=0.8)
    estimator = casmhe.Estimator(RICH, soc0=0.8)
    calm = estimator.run(log)
    estimator.reset()
    surprised = estimator.run(changed(log, voltage_v=log["voltage_v"] + 0.06 * (log["time_s"] >= 280)))
    assert set(calm.status[301:]) == {"ok"}
    assert np.sum(calm.status[280:290] == "ok") < 3 < np.sum(surprised.status[280:290] == "ok")


def test_a_constraint_is_heeded_at_every_row(quick_log):
    result = casmhe.estimate(quick_log[:400], CELL, casmhe.robust(constraints=[lambda m: m.soc >= 0.88]), soc0=0.9)
    assert "predicted" not in set(result.status)
    assert result.soc.min() == pytest.approx(0.88, abs=1e-6)


def test_a_state_goes_on_whole_whether_or_not_solves_are_skipped(quick_log, tmp_path, recwarn):
    estimator = casmhe.Estimator(CELL, soc0=0.9)
    estimator.run(quick_log[:503])
    estimator.save(tmp_path / "state.json")
    loaded = casmhe.Estimator.load(tmp_path / "state.json", CELL, casmhe.robust(skip_solves=False))
    assert loaded.window().equals(estimator.window())
    assert set(loaded.run(quick_log[503:530]).status) == {"ok"}
    assert not recwarn.list
