"""The thermal element, against closed forms, a simulated truth and a measured log."""

import io
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import casmhe
from benchmarks import thermal as benchmark
from benchmarks.report import rms
from benchmarks.strings import Oddity, cycles, string
from casmhe.cell.elements.thermal import Thermal
from casmhe.cli import main
from casmhe.io.tables import write_csv
from tests.conftest import SHARED
from tests.helpers import RICH, SIMPLE, assert_physical, assert_same_rows, changed, drive, profile, sweep
from tests.stored import FIXTURES

LUMP = Thermal(heat_capacity_j_per_k=40, cooling_w_per_k=0.08)
WARMING = replace(RICH, elements=(LUMP,))
LIMITS = {"min_voltage_v": 3.0, "max_voltage_v": 4.2}


def simulated(rows=600, step_s=3, ambient_c=0.0, **load):
    steps = drive(rows, **{"mean_a": 4} | load)
    return casmhe.simulate(WARMING, profile=profile(step_s * steps["time_s"], steps["current_a"], ambient_c=ambient_c))


def without(log, *names):
    return casmhe.Log({name: column for name, column in log.columns.items() if name not in names})


@pytest.fixture(scope="module")
def log():
    """It warms itself from 0 C by over 10 C."""
    return simulated()


def test_a_steady_load_warms_the_cell_as_the_closed_form_says():
    time_s, quick = np.arange(0, 1500, 50.0), replace(SIMPLE.pairs[0], c_f=None, tau_s=1e-3)
    cell = replace(SIMPLE, pairs=(quick,), elements=(LUMP,))
    found = casmhe.simulate(cell, profile=profile(time_s, 4.0, ambient_c=5.0))["temperature_c"]
    np.testing.assert_allclose(found, 5 + 4**2 * 0.05 / 0.08 * (1 - np.exp(-time_s / 500)), atol=1e-9)


def test_the_heat_and_the_resistances_move_each_other_as_in_the_differential_equations():
    def rates(time_s, y):
        *pairs_v, temperature_c = y
        soc, cold = 1 - 6 * time_s / 3600 / 3, 1 / (temperature_c + 273.15) - 1 / 298.15
        heat_w = 6 * (6 * RICH.r0_ohm(soc) * np.exp(1500 * cold) + sum(pairs_v))
        each = zip(RICH.pairs, pairs_v, strict=True)
        lags = [(6 * pair.r_ohm(soc) * np.exp(pair.activation_k * cold) - v) / pair.tau_s for pair, v in each]
        return [*lags, (heat_w - 0.08 * (temperature_c + 10)) / 40]

    time_s = np.arange(1200.0)
    expected_c = solve_ivp(rates, (0, 1200), [0, 0, -10], t_eval=time_s, rtol=1e-8).y[-1]
    found_c = casmhe.simulate(WARMING, profile=profile(time_s, 6.0, ambient_c=-10.0))["temperature_c"]
    assert np.ptp(expected_c) > 25
    np.testing.assert_allclose(found_c, expected_c, atol=0.1)


@pytest.mark.parametrize("hidden", [[], ["ambient_c"]], ids=["logged", "found"])
def test_the_fit_finds_heat_capacity_and_cooling(hidden):
    steps = drive(3000, mean_a=2.5)
    load = profile(2 * steps["time_s"], steps["current_a"] * (steps["time_s"] % 1000 < 600), ambient_c=15.0)
    log = without(casmhe.simulate(WARMING, profile=load), *hidden)
    coarse = changed(log, temperature_c=np.round(2 * log["temperature_c"]) / 2)
    (found,) = casmhe.fit(coarse, capacity_ah=3, soc0=1, pairs=2, thermal=True).elements
    assert vars(found) == pytest.approx(vars(LUMP), rel=0.08)


def test_a_fit_that_sees_no_warming_says_so_and_one_with_no_temperature_is_refused():
    slow = casmhe.simulate(WARMING, profile=profile(np.arange(0, 60_000, 100), 0.15, ambient_c=25.0))
    with pytest.warns(casmhe.CasmheWarning) as said:
        casmhe.fit(slow, capacity_ah=3, soc0=1, pairs=1, thermal=True)
    assert any("its thermal element is a guess" in str(each.message) for each in said)
    with pytest.raises(casmhe.InputError, match="no log has a temperature, so a thermal element"):
        casmhe.fit(without(slow, "temperature_c"), capacity_ah=3, soc0=1, thermal=True)


def test_a_noisy_thermometer_is_an_output_that_the_estimate_improves_on(log):
    noisy_c = log["temperature_c"] + np.random.default_rng(0).normal(0, 0.3, len(log))
    estimator = casmhe.Estimator(WARMING)
    result = estimator.run(changed(log, temperature_c=noisy_c))
    assert rms(result.cell_temperature_c - log["temperature_c"]) < 0.95 * rms(noisy_c - log["temperature_c"])
    assert not result.faults
    assert estimator.window().temperature_c_residual.notna().all()


def test_without_a_column_the_ambient_is_estimated():
    steps = drive(900, mean_a=1)
    ambient_c = np.where(steps["time_s"] < 300, 20.0, 8.0)
    log = casmhe.simulate(WARMING, profile=profile(5 * steps["time_s"], steps["current_a"], ambient_c=ambient_c))
    result = casmhe.estimate(without(log, "ambient_c"), WARMING)
    np.testing.assert_allclose(result.ambient_temperature_c[[290, -1]], [20, 8], atol=1)
    assert not result.faults


@pytest.mark.parametrize("code", [np.nan, -127.0])
def test_a_lost_thermometer_is_bridged_and_taken_up_again(log, code):
    read_c = log["temperature_c"].copy()
    read_c[60:500] = code
    result = casmhe.estimate(changed(log, temperature_c=read_c), WARMING)
    assert log["temperature_c"][499] - log["temperature_c"][59] > 5
    np.testing.assert_allclose(result.cell_temperature_c, log["temperature_c"], atol=0.5)
    assert result.faults == ({} if np.isnan(code) else {"bad_temperature": 440})


def test_a_spike_of_the_thermometer_is_masked_and_a_lasting_jump_is_believed_without_a_restart(log):
    read_c = log["temperature_c"].copy()
    read_c[100], read_c[400:] = 85, read_c[400:] + 8
    result, sound = (casmhe.estimate(each, WARMING) for each in (changed(log, temperature_c=read_c), log))
    assert result.status[100] == "bad_temperature" and set(result.faults) == {"bad_temperature"}
    np.testing.assert_allclose(result.cell_temperature_c[:400], log["temperature_c"][:400], atol=0.2)
    np.testing.assert_allclose(result.cell_temperature_c[430:], read_c[430:], atol=0.5)
    np.testing.assert_allclose(result.soc[:420], sound.soc[:420], atol=0.003)


def test_a_wrong_thermal_element_hardly_moves_the_soc_while_the_thermometer_is_read(log):
    wrong = replace(RICH, elements=(Thermal(heat_capacity_j_per_k=80, cooling_w_per_k=0.2),))
    assert casmhe.estimate(log, wrong).soc_rmse() < 0.01


METHODS = [casmhe.ekf(), casmhe.robust(every=5), casmhe.standard(every=5), casmhe.parallel(every=5, solver="rti")]
METHODS += [casmhe.multirate(every=5, solver="rti"), casmhe.adaptive(every=2), casmhe.filtered(every=5, solver="rti")]


@pytest.mark.parametrize("method", sweep(METHODS, quick=METHODS[:1]), ids=lambda method: method.name)
@pytest.mark.parametrize("hindsight", [False, True])
def test_every_method_predicts_the_temperature_from_the_ambient_alone(log, method, hindsight):
    result = casmhe.estimate(without(log, "temperature_c"), WARMING, method, hindsight=hindsight)
    assert_physical(result)
    assert rms(result.cell_temperature_c - log["temperature_c"]) < 1 and result.soc_rmse() < 0.02


def test_a_constraint_reads_the_cells_temperature(log):
    method = casmhe.robust(horizon=3, constraints=[lambda m: m.temperature_c <= 3])
    result = casmhe.estimate(without(log[:100], "temperature_c"), WARMING, method)
    assert result.cell_temperature_c.max() == pytest.approx(3, abs=1e-4) and log["temperature_c"][99] > 4


def cold_start(cell):
    """An estimator that has seen half a minute of 2C at -15 C, and that log."""
    log = casmhe.simulate(WARMING, profile=profile(np.arange(30), 6.0, ambient_c=-15.0), soc0=0.95, noise_v=0)
    estimator = casmhe.Estimator(cell, "ekf", soc0=0.95)
    estimator.run(log)
    return estimator, log


def test_the_energy_allows_for_the_cell_warming_itself():
    whole = casmhe.simulate(WARMING, profile=profile(np.arange(1700), 6.0, ambient_c=-15.0), soc0=0.95, noise_v=0)
    voltage_v = whole["voltage_v"][30 : np.argmax(whole["voltage_v"] < 3.0)]
    found, blind = (cold_start(cell)[0].limits(**LIMITS).energy_wh for cell in (WARMING, RICH))
    assert found == pytest.approx(6 * voltage_v.sum() / 3600, rel=0.02)
    assert blind < 0.7 * found


def test_a_long_pulse_allows_for_it_and_for_the_dip_before_the_cell_is_warm():
    found, blind = (cold_start(cell)[0].limits(**LIMITS, pulse_s=600).discharge_a for cell in (WARMING, RICH))
    load = profile(np.arange(630), np.r_[np.full(30, 6), np.full(600, found)], ambient_c=-15.0)
    voltage_v = casmhe.simulate(WARMING, profile=load, soc0=0.95, noise_v=0)["voltage_v"]
    assert voltage_v.min() == pytest.approx(3.0, abs=0.03) and found > 1.2 * blind


def test_the_cells_of_a_string_share_it():
    load = cycles(RICH.capacity_ah, 0.5, step_s=20)
    cold = casmhe.Log(load.columns | {"ambient_c": np.zeros(len(load))})
    simulated = string(WARMING, cold, 4, {3: Oddity(soc=-0.1)})
    result = casmhe.estimate(simulated.log, WARMING, "ekf", hindsight=True)
    np.testing.assert_allclose(result.cells.soc, simulated.soc[-1], atol=0.015)
    mean_cell = casmhe.simulate(WARMING, profile=cold, soc0=0.92)
    assert rms(result.cell_temperature_c - mean_cell["temperature_c"]) < 0.5


def test_rows_one_by_one_and_a_saved_state_give_what_the_whole_log_does(log, tmp_path):
    estimator, whole = casmhe.Estimator(WARMING), casmhe.estimate(log[:90], WARMING)
    for row in log[:60].to_frame().itertuples():
        now = estimator.step(row.time_s, row.current_a, row.voltage_v, row.temperature_c, ambient_c=row.ambient_c)
    assert now.cell_temperature_c == whole.cell_temperature_c[59]
    estimator.save(tmp_path / "state.json")
    later = casmhe.Estimator.load(tmp_path / "state.json", WARMING).run(log[60:90])
    assert_same_rows(later.columns, {name: column[60:] for name, column in whole.columns.items()})


@pytest.mark.filterwarnings("error::casmhe.CasmheWarning")
def test_the_stored_cell_and_state_open_whole(log):
    assert casmhe.load_cell(FIXTURES / "cell-v3.json") == WARMING
    later = casmhe.Estimator.load(FIXTURES / "state-v6-thermal.json", WARMING).run(without(log[60:90], "temperature_c"))
    np.testing.assert_allclose(later.cell_temperature_c, log["temperature_c"][60:90], atol=0.2)
    np.testing.assert_allclose(later.soc, log["true_soc"][60:90], atol=0.005)


def test_the_commands_read_an_ambient_column_of_any_name_and_draw_it(log, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = log.to_frame().drop(columns="ambient_c").assign(**{"Chamber (F)": 32.0})
    table.to_csv("log.csv", index=False)
    assert (
        main(
            [
                "fit",
                "log.csv",
                "--capacity",
                "3",
                "--soc0",
                "1",
                "--pairs",
                "1",
                "--thermal",
                "--plot",
                "fit.png",
                "--out",
                "cell.json",
            ]
        )
        == 0
    )
    assert "heat_capacity_j_per_k" in capsys.readouterr().out
    casmhe.save_cell(WARMING, "cell.json")
    estimate = ["estimate", "log.csv", "--cell", "cell.json", "--plot", "soc.png", "--out", "soc.csv"]
    assert main([*estimate, "--ambient-column", "Chamber (F)"]) == 0
    np.testing.assert_allclose(pd.read_csv("soc.csv").ambient_temperature_c, 0, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-8), ("single", 2e-3)])
def test_the_c_gives_what_python_does(compiler, long_run, tmp_path, log, precision, tolerance):
    read_c, ambient_c = log["temperature_c"].copy(), log["ambient_c"].copy()
    read_c[100:300], ambient_c[200:400] = np.nan, np.nan
    write_csv(tmp_path / "log.csv", changed(log, temperature_c=read_c, ambient_c=ambient_c).columns)
    casmhe.export(WARMING, out=tmp_path, precision=precision)
    subprocess.run(["make", "CFLAGS=-O0 -Wall -Werror -pedantic"], cwd=tmp_path, check=True)
    rows = (tmp_path / "log.csv").read_text()
    theirs = pd.read_csv(
        io.StringIO(subprocess.check_output([tmp_path / "example", "0.7", "3", "4.2"], input=rows, text=True))
    )
    ours = casmhe.estimate(tmp_path / "log.csv", WARMING, soc0=0.7, limits=LIMITS).to_frame()
    np.testing.assert_allclose(theirs, ours[list(theirs)], rtol=tolerance, atol=tolerance)


@pytest.mark.slow
def test_a_measured_cells_temperature_in_the_cold_is_predicted_from_the_ambient_alone(data):
    row = benchmark.temperature_errors(data, benchmark.PREDICTED[0])
    assert row["simulated"] < 1.5 and row["estimated"] < 1.5


@pytest.mark.slow
def test_the_energy_of_a_physical_model_that_warms_itself_is_better_with_the_element():
    if not (SHARED / "simulated").is_dir():
        pytest.skip("the simulated logs are not in ../shared/simulated; set CASMHE_SHARED")
    blind, found = benchmark.energy_errors(SHARED / "simulated")
    assert found["RMS"] < blind["RMS"] / 2


def test_slow_rows_follow_a_cell_that_is_carried_into_the_cold():
    time_s = np.arange(0, 7200, 60)
    log = casmhe.simulate(WARMING, profile=profile(time_s, 0.0, ambient_c=np.where(time_s < 3000, 20.0, -20.0)))
    result = casmhe.estimate(without(log, "ambient_c"), WARMING)
    np.testing.assert_allclose(result.cell_temperature_c, log["temperature_c"], atol=1)
    assert not result.faults


@pytest.mark.slow
def test_cold_starts_that_no_thermometer_shows_are_no_worse_than_without_the_element(data, long_run):
    if not (path := SHARED / "service/panasonic/days_cold.csv.gz").exists():
        pytest.skip("the long logs are not in ../shared/service; set CASMHE_SHARED")
    cell = benchmark.fitted(tuple(data / f"panasonic_18650pf/{name}.csv" for name in ("cycle1_25C", "us06_0C")), 2.9)
    unread = without(casmhe.read_log(path), "temperature_c")
    assert casmhe.estimate(unread, cell).soc_rmse() < casmhe.estimate(unread, replace(cell, elements=())).soc_rmse()
