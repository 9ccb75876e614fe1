"""Hindsight on cells, against simulated truth, and as users reach it."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import casmhe
from casmhe.cli import main
from casmhe.io.tables import write_csv
from tests.conftest import SHARED
from tests.helpers import SIMPLE, assert_physical, changed, drive, profile

SOC = [0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.75, 0.9, 0.97, 0.99, 1]
OCV_V = [
    2.5,
    2.86,
    3.04,
    3.19,
    3.24,
    3.28,
    3.3,
    3.305,
    3.315,
    3.34,
    3.345,
    3.36,
    3.45,
    3.57,
]  # as LFP's, with its steps
PLATEAU = casmhe.from_datasheet(SOC, OCV_V, capacity_ah=2, resistance_ohm=0.02)


def both(log, cell, method="ekf", soc0=None):
    estimator = casmhe.Estimator(cell, method, soc0=soc0)
    live = estimator.run(log)
    estimator.reset()
    hindsight = estimator.run(log, hindsight=True)
    assert list(hindsight.columns) == list(live.columns)
    assert_physical(hindsight)
    return live, hindsight


@pytest.mark.parametrize(("start", "guess", "there_a"), [(0.6, 0.9, 1), (0.45, 0.1, -1)])
def test_a_wrong_start_on_a_plateau_is_mended_by_the_knee(start, guess, there_a):
    """To the knee and some way back, so that the live estimate has little time there."""
    rows = round(7200 * (start - 0.03 if there_a > 0 else 0.995 - start) / 20)
    current_a = np.repeat([there_a, 0, -there_a], [rows, 30, 80])
    log = casmhe.simulate(
        PLATEAU, profile=profile(20 * np.arange(len(current_a)), current_a), soc0=start, noise_v=0.001
    )
    live, hindsight = both(log, PLATEAU, soc0=guess)
    assert np.abs(live.soc - log["true_soc"])[: rows // 2].min() > 0.1
    assert np.abs(hindsight.soc - log["true_soc"]).max() < 0.015
    assert np.all(np.abs(hindsight.soc - log["true_soc"]) < 2 * hindsight.soc_std)


def test_faults_are_marked_as_live_and_a_gap_may_hide_charge():
    first = casmhe.simulate(SIMPLE, profile=drive(200), soc0=0.4).to_frame()
    second = casmhe.simulate(SIMPLE, profile=drive(200, seed=1), soc0=0.9).to_frame()
    log = casmhe.read_log(pd.concat([first, second.assign(time_s=second.time_s + 20_000)]))
    voltage_v = log["voltage_v"].copy()
    voltage_v[:40], voltage_v[100] = np.nan, 2.5
    live, hindsight = both(changed(log, voltage_v=voltage_v), SIMPLE, soc0=0.6)
    assert hindsight.faults == live.faults
    assert {"gap", "spike", "missing_voltage"} <= set(live.faults)
    assert np.abs(live.soc - log["true_soc"])[:40].min() > 0.15
    assert np.abs(hindsight.soc - log["true_soc"]).max() < 0.01


def test_a_curved_limit_that_the_data_push_against_holds_at_every_row():
    log = casmhe.simulate(SIMPLE, profile=drive(150), soc0=0.8)  # R1 C1 is 30 s
    limits = [lambda m: m.r1_ohm * m.c1_f <= 20]
    method = casmhe.parallel(horizon=12, every=4, solver="rti", constraints=limits)
    method = replace(method, slow=replace(method.slow, free="constants"))
    _, hindsight = both(log, SIMPLE, method)
    assert set(hindsight.status) == {"ok"}
    np.testing.assert_allclose(hindsight.r1_ohm * hindsight.c1_f, 20, rtol=1e-3)
    assert (hindsight.r1_ohm * hindsight.c1_f).max() < 20 + 1e-5


def test_it_is_said_in_the_summary_and_the_figure_and_the_estimator_still_pickles():
    log, estimator = casmhe.simulate(SIMPLE, profile=drive(30), soc0=0.8), casmhe.Estimator(SIMPLE, "ekf")
    live, hindsight = estimator.run(log[:29]), estimator.run(log[29:], hindsight=True)
    for result, word, other in ((live, "live", "hindsight"), (hindsight, "hindsight", "live")):
        for text in (result.summary(), result.plot().get_suptitle()):
            assert word in text
            assert other not in text
    assert pickle.loads(pickle.dumps(estimator)).step(30, 1, 3.9).soc == estimator.step(30, 1, 3.9).soc


@pytest.mark.slow
def test_the_command_and_a_fleet_give_the_same_and_a_rerun_tells_it_from_live(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_csv("log.csv", casmhe.simulate("paper", duration_s=60).columns)
    common = ["log.csv", "--cell", "paper", "--method", "ekf", "--soc0", "0.5", "--out"]
    assert not main(["estimate", *common, "one.csv", "--hindsight"])
    assert "in hindsight" in capsys.readouterr().out
    casmhe.fleet(["log.csv"], "paper", "ekf", soc0=0.5, out="all")
    first_std = pd.read_csv("all/log.csv").soc_std[0]
    assert not main(["fleet", *common, "all", "--hindsight"])
    assert "in hindsight" in capsys.readouterr().out
    one, of_fleet = (pd.read_csv(name).drop(columns="solve_ms") for name in ("one.csv", "all/log.csv"))
    pd.testing.assert_frame_equal(one, of_fleet)
    assert one.soc_std[0] < first_std


@pytest.mark.parametrize(("words", "cause"), [(["-"], "a pipe"), (["log.csv", "--state", "state.json"], "--state")])
def test_it_is_refused_without_the_whole_log(words, cause, capsys):
    assert main(["estimate", *words, "--cell", "paper", "--hindsight", "--out", "-"]) == 2
    assert f"cannot go with {cause}" in capsys.readouterr().err


@pytest.mark.slow
def test_the_misfit_of_measured_charges_does_not_bend_the_discharges_between_them():
    path = SHARED / "service/panasonic/days_cold.csv.gz"
    if not path.exists():
        pytest.skip("the long logs are not in ../shared/service; set CASMHE_SHARED")
    table = pd.read_csv(path)[:13_000]
    cell = casmhe.load_cell("panasonic-18650pf")
    cell = replace(cell, noise=replace(cell.noise, charging_share=0.5))
    result = casmhe.estimate(table.drop(columns=["ah", "true_soc"], errors="ignore"), cell, hindsight=True)
    assert np.mean(np.abs(result.soc - table.true_soc) < 2 * result.soc_std) > 0.9
