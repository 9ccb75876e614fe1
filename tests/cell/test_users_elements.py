"""A user's element passes through all that ours do."""

import io
import json
import pickle
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import casmhe
from benchmarks.strings import Oddity, cycles, string
from casmhe.cell.curves import Polynomial
from casmhe.cell.elements.base import KINDS
from casmhe.cell.elements.rc_pair import Pair
from casmhe.io.tables import write_csv
from tests import diffusion
from tests.diffusion import Diffusion
from tests.helpers import SIMPLE, assert_same_rows, drive, flat, profile, sweep

CURVED = replace(SIMPLE, ocv_v=Polynomial((3.0, 3.2, -5.0, 3.0)), pairs=(Pair(r_ohm=flat(0.01), tau_s=8.0),))
CELL = replace(CURVED, elements=(Diffusion(gain_h=0.08, tau_s=120),))
LIMITS = {"min_voltage_v": 3.2, "max_voltage_v": 4.2}


class OwnPair(casmhe.Element):
    own_v = casmhe.State(unit="V")
    r_ohm = casmhe.Parameter(0.01, unit="ohm")
    tau_s = casmhe.Parameter(100.0, unit="s")

    def step(self, cell, dt_s):
        settled_v = self.r_ohm * cell.resistance_factor * cell.current_a
        return {"own_v": settled_v + (self.own_v - settled_v) * ca.exp(-dt_s / self.tau_s)}

    def voltage_v(self, cell):
        return -self.own_v


class QuickPair(OwnPair):
    def across_gap(self, cell, gap):
        ripple_v = self.r_ohm * cell.resistance_factor * gap.ripple_a(self.tau_s)
        return {"own_v": self.step(cell, gap.duration_s)["own_v"] + ripple_v}

    def regressor(self, log, shapes):
        return -log.lagged(self.tau_s, log.flowed_a, shapes)


class Kinetics(casmhe.Element):
    exchange_a = casmhe.Parameter(1.0, unit="A", lower=0.1, upper=20, curve=True)

    def voltage_v(self, cell):
        return -0.05 * ca.asinh(cell.current_a / (2 * self.exchange_a(cell.soc)))


@pytest.fixture(scope="module")
def log():
    return casmhe.simulate(CELL, profile=drive(300, uneven=True), soc0=0.9)


def test_its_simulation_equals_the_closed_form():
    time_s = np.arange(0, 900, 7.0)
    surface = 0.9 - time_s / 3600 - 0.08 * (1 - np.exp(-time_s / 120))
    expected_v = CURVED.ocv_v(surface) - 2 * 0.03 - 2 * 0.01 * (1 - np.exp(-time_s / 8))
    found = casmhe.simulate(CELL, profile=profile(time_s, 2.0), soc0=0.9, noise_v=0)
    np.testing.assert_allclose(found["voltage_v"], expected_v, atol=1e-12)


def test_a_pair_of_ones_own_gives_the_estimate_and_the_limits_of_ours(log):
    """Only the health differs: a further element has the slowest pair's factor, and here that is the only pair's."""
    ours = replace(CURVED, pairs=(*CURVED.pairs, Pair(r_ohm=flat(0.02), tau_s=90.0)))
    own, method = replace(CURVED, elements=(OwnPair(r_ohm=0.02, tau_s=90),)), casmhe.ekf(free="states")
    expected, found = (casmhe.estimate(log, cell, method, limits=LIMITS) for cell in (ours, own))
    np.testing.assert_allclose(found.own_v, expected.v2_v, atol=1e-9)
    for name in ("soc", "soc_std", "discharge_a", "charge_w", "energy_wh"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7, err_msg=name)


def test_with_a_closed_form_a_gap_is_condensed_and_without_one_each_row_is_kept(log):
    sizes, socs, method = [], [], casmhe.standard(every=10, horizon=8, free="states", solver="rti")
    for kind in (OwnPair, QuickPair):
        estimator = casmhe.Estimator(replace(CURVED, elements=(kind(),)), method, soc0=0.9)
        socs.append(estimator.run(log).soc)
        sizes.append(estimator.nlp().p.size)
    np.testing.assert_allclose(*socs, atol=1e-4)
    assert sizes[1] < sizes[0] / 2


METHODS = [casmhe.robust(), casmhe.ekf(), casmhe.standard(every=5), casmhe.parallel(every=5, solver="rti")]
METHODS += [casmhe.multirate(every=5, solver="rti"), casmhe.adaptive(every=2), casmhe.filtered(every=5, solver="rti")]


@pytest.mark.parametrize("method", sweep(METHODS, quick=METHODS[:2]), ids=lambda method: method.name)
def test_every_method_follows_its_state(log, method):
    result = casmhe.estimate(log, CELL, method, soc0=0.8)
    assert result.soc_rmse(from_s=200) < 0.015 and not result.faults
    assert np.abs(result.lag_soc - log["true_lag_soc"])[-50:].max() < 0.012 < log["true_lag_soc"][-50:].min() / 2


def test_hindsight_smooths_its_state(log):
    result = casmhe.estimate(log[100:], CELL, "ekf", hindsight=True)
    assert result.lag_soc[0] == pytest.approx(log["true_lag_soc"][100], abs=0.015) and result.lag_soc[0] > 0.015


def fit_log(cell):
    load = drive(4300, mean_a=0.8)
    resting = (load["time_s"] % 1500) > 1000
    return casmhe.simulate(cell, profile=profile(2 * load["time_s"], load["current_a"] * ~resting), noise_v=0.001)


@pytest.mark.filterwarnings("ignore:the cell is empty")
@pytest.mark.parametrize(
    "true", [*CELL.elements, OwnPair(r_ohm=0.03, tau_s=250), QuickPair(r_ohm=0.03, tau_s=250)], ids=str
)
def test_the_fit_finds_its_parameters(true):
    log = fit_log(replace(CURVED, elements=(true,)))
    (found,) = casmhe.fit(log, capacity_ah=2, soc0=1, pairs=1, hysteresis=False, elements=[type(true)()]).elements
    assert vars(found) == pytest.approx(vars(true), rel=0.1)


@pytest.mark.filterwarnings("ignore:the cell is empty")
def test_the_fit_finds_a_curve_of_an_element_with_no_state(tmp_path):
    true, soc = Kinetics(exchange_a=Polynomial((0.4, 1.2))), np.array([0.4, 0.7, 0.9])
    log = fit_log(replace(CURVED, elements=(true,)))
    cell = casmhe.fit(log, capacity_ah=2, soc0=1, pairs=1, hysteresis=False, elements=[Kinetics()])
    np.testing.assert_allclose(cell.elements[0].exchange_a(soc), true.exchange_a(soc), rtol=0.15)
    casmhe.save_cell(cell, tmp_path / "cell.json")
    assert casmhe.load_cell(tmp_path / "cell.json") == cell


def test_a_simulated_pulse_at_the_limit_ends_on_the_limit_only_with_the_element(log):
    ends_v = []
    for cell in (CELL, CURVED):
        estimator = casmhe.Estimator(cell, "ekf", soc0=0.9)
        estimator.run(log)
        current_a = estimator.limits(**LIMITS, pulse_s=150).discharge_a
        time_s = np.append(log["time_s"], log["time_s"][-1] + np.arange(1, 151))
        pushed = profile(time_s, np.append(log["current_a"], np.full(150, current_a)))
        ends_v.append(casmhe.simulate(CELL, profile=pushed, soc0=0.9, noise_v=0)["voltage_v"][-1])
    assert abs(ends_v[0] - 3.2) < 0.015 < abs(ends_v[1] - 3.2)


def test_each_cell_of_a_string_has_it():
    simulated = string(CELL, cycles(CELL.capacity_ah, 0.5, step_s=20), 4, {3: Oddity(soc=-0.1)})
    cells = casmhe.estimate(simulated.log, CELL, "ekf").cells
    np.testing.assert_allclose(cells.soc, simulated.soc[-1], atol=0.01)
    assert list(cells.cell[cells.alarm != ""]) == [3]


def test_its_state_is_saved_and_pickled_with_the_rest(log, tmp_path):
    estimator = casmhe.Estimator(CELL)
    lag_soc = estimator.run(log[:200]).lag_soc[-1]
    estimator.save(tmp_path / "state.json")
    stored = json.loads((tmp_path / "state.json").read_text())["estimators"]["main"]["estimate"]
    assert stored["lag_soc"]["value"] == lag_soc
    twins = casmhe.Estimator.load(tmp_path / "state.json", CELL), pickle.loads(pickle.dumps(estimator))
    expected = estimator.run(log[200:]).columns
    for twin in twins:
        assert_same_rows(twin.run(log[200:]).columns, expected)
    with pytest.raises(casmhe.InputError, match="its elements differs"):
        casmhe.Estimator.load(tmp_path / "state.json", CURVED)


def test_a_second_element_of_a_kind_is_numbered():
    twice = replace(CURVED, elements=(Diffusion(tau_s=20), Diffusion(tau_s=500)))
    result = casmhe.estimate(casmhe.simulate(twice, profile=profile(np.arange(60), 2.0)), twice, "ekf")
    assert result.lag_soc[-1] > 3 * result.lag2_soc[-1] > 0


def test_a_file_names_it_and_without_it_gives_a_clear_error(tmp_path, monkeypatch):
    monkeypatch.setitem(KINDS, "Diffusion", Diffusion)  # the docs define one too
    casmhe.save_cell(CELL, tmp_path / "cell.json")
    stored = json.loads((tmp_path / "cell.json").read_text())["elements"]
    assert stored == [{"kind": "Diffusion", "gain_h": 0.08, "tau_s": 120}]
    assert casmhe.load_cell(tmp_path / "cell.json") == CELL
    monkeypatch.delitem(KINDS, "Diffusion")
    with pytest.raises(casmhe.InputError, match="has the element 'Diffusion', which is not defined here; import"):
        casmhe.load_cell(tmp_path / "cell.json")


@pytest.mark.slow
def test_the_commands_and_the_c_take_it_from_its_file(compiler, long_run, tmp_path, monkeypatch, log):
    def run(line):
        command = [sys.executable, "-m", "casmhe", *shlex.split(line), "--elements", "mine.py"]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    monkeypatch.chdir(tmp_path)
    source = Path(diffusion.__file__).read_text()
    Path("mine.py").write_text(source)
    casmhe.save_cell(CELL, "true.json")
    write_csv("log.csv", log.columns)
    run("simulate --cell true.json --duration 12000 --out pulses.csv")
    assert "Diffusion      gain_h" in run("fit pulses.csv --capacity 2 --soc0 1 --pairs 1 --out cell.json")
    run("export --cell cell.json --method ekf --out c")
    subprocess.run(["make", "CFLAGS=-O0 -Wall -Werror -pedantic"], cwd="c", check=True)
    text = subprocess.check_output(["c/example", "0.7", "3.2", "4.2"], input=Path("log.csv").read_text(), text=True)
    estimate = "estimate log.csv --cell cell.json --solver rti --soc0 0.7 --out soc.csv"
    run(estimate.replace("--solver rti", "--method ekf --min-voltage 3.2 --max-voltage 4.2"))
    theirs = pd.read_csv(io.StringIO(text))
    np.testing.assert_allclose(theirs, pd.read_csv("soc.csv")[list(theirs)], rtol=1e-8)

    # Other code under the same name and numbers must be neither found in the cache nor skipped as done.
    fleet, lags = "fleet log.csv --cell cell.json --method ekf --workers 1 --out fleet", []
    for text in (source, source.replace("settled = ", "settled = 2 * ")):
        Path("mine.py").write_text(text)
        assert "1 done, 0 skipped" in run(fleet)
        run(estimate)
        lags.append(pd.read_csv("soc.csv").lag_soc.iloc[-1])
    assert lags[1] > 1.3 * lags[0]
