from dataclasses import replace

import numpy as np
import pytest

import casmhe
from casmhe.cell.curves import Spline
from tests.helpers import RICH, assert_physical, changed, drive, profile

pytestmark = pytest.mark.usefixtures("compiler", "long_run")


@pytest.fixture(scope="module")
def log():
    return casmhe.simulate(RICH, profile=drive(5500, temperature_c=20.0), soc0=0.97)


def test_it_is_the_default_and_its_band_holds_the_truth(log):
    result = casmhe.estimate(log, RICH, soc0=0.6)
    assert "robust" in result.summary()
    assert not result.faults
    assert result.soc_rmse() < 0.005
    assert np.mean(np.abs(result.soc - log["true_soc"]) < 2 * result.soc_std) > 0.9


def test_a_budget_of_one_trial_keeps_the_estimate_at_a_bound_and_through_outliers():
    """The full cell rests above its file's OCV, so the bound on the SOC keeps binding."""
    log = casmhe.simulate(RICH, profile=profile(np.arange(1500.0), np.repeat([0, 3.0, 0], 500)), soc0=1.0)
    log["voltage_v"][:500] += 0.02
    log["voltage_v"][600:900:7] += 0.03
    free, bounded = (casmhe.estimate(log, RICH, casmhe.robust(budget=budget), soc0=0.9) for budget in (None, 1))
    assert "gave_up" in set(bounded.status) - set(free.status)
    assert_physical(bounded)
    assert bounded.soc_rmse(from_s=100) < 0.005


@pytest.mark.parametrize(
    "options", [{"budget": 0}, {"budget": 1, "solver": "ipopt"}, {"budget": 1, "iterations": None}]
)
def test_a_budget_that_bounds_nothing_is_refused(options):
    with pytest.raises(casmhe.InputError, match="budget"):
        casmhe.robust(**options)


def test_ipopt_solves_the_same_problem(log, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")  # so few rows are done sooner without
    rti, ipopt = (casmhe.estimate(log[:60], RICH, casmhe.robust(solver=s, iterations=None)) for s in ("rti", "ipopt"))
    np.testing.assert_allclose(rti.soc, ipopt.soc, atol=1e-5)


def test_a_faded_capacity_and_a_grown_resistance_are_found():
    pairs = tuple(replace(pair, r_ohm=pair.r_ohm.scaled(1.3)) for pair in RICH.pairs)
    aged = replace(RICH, capacity_ah=2.7, r0_ohm=RICH.r0_ohm.scaled(1.3), pairs=pairs)
    log = casmhe.simulate(aged, profile=drive(5500, temperature_c=20.0), soc0=0.97)
    result = casmhe.estimate(log, RICH)
    assert result.capacity_ah[-1] == pytest.approx(2.7, rel=0.03)
    assert result.r0_ohm[-1] == pytest.approx(log["true_r0_ohm"][-1], rel=0.05)


def test_a_sensor_offset_is_found_in_a_long_rest():
    log = casmhe.simulate(RICH, profile=profile(np.arange(0, 86_400, 20), 0), soc0=0.6)
    result = casmhe.estimate(changed(log, current_a=log["current_a"] + 0.05), RICH)
    assert result.offset_a[-1] == pytest.approx(0.05, abs=0.005)
    assert abs(result.soc[-1] - 0.6) < 0.015  # counting charge would be 40 points off


@pytest.mark.parametrize(("current_a", "step_s"), [(0, 60), (0.15, 5)], ids=["rest", "constant current"])
def test_parameters_neither_wind_up_nor_wander(current_a, step_s):
    time_s = np.r_[np.arange(1000), 1000 + step_s * np.arange(8000)]
    load = np.r_[drive(1000)["current_a"], np.full(8000, current_a)]
    log = casmhe.simulate(RICH, profile=profile(time_s, load, temperature_c=20.0), soc0=0.97)
    estimator = casmhe.Estimator(RICH)
    result = estimator.run(log)
    for name in ("r0_ohm", "r1_ohm"):
        np.testing.assert_allclose(result[name][1000:], log[f"true_{name}"][1000:], rtol=0.05)
    np.testing.assert_allclose(result.capacity_ah[1000:], 3, rtol=0.03)
    # Wound-up covariance would let the next pulse, with a 30 mV error, throw the resistance.
    now = estimator.step(time_s[-1] + 1, 3, log["voltage_v"][-1] - 3 * result.r0_ohm[-1] - 0.03, 20)
    assert now.r0_ohm == pytest.approx(result.r0_ohm[-1], rel=0.05)


def test_a_spike_moves_nothing(log):
    spiked = changed(log, voltage_v=log["voltage_v"] + 0.5 * (log["time_s"] == 700))
    clean, result = (casmhe.estimate(x[:1000], RICH) for x in (log, spiked))
    assert np.abs(result.soc - clean.soc).max() < 2e-4
    assert result.faults == {"spike": 1}


def test_the_band_is_wide_on_a_flat_ocv_and_narrow_on_a_steep_one():
    cell = replace(RICH, ocv_v=Spline((0, 0.2, 0.8, 1), (2.8, 3.28, 3.3, 3.6), (4, 0.03, 0.03, 3)))
    flat, steep = (casmhe.simulate(cell, profile=drive(100, mean_a=0.5), soc0=z) for z in (0.5, 0.97))
    assert casmhe.estimate(flat, cell).soc_std[-1] > 0.1
    assert casmhe.estimate(steep, cell).soc_std[-1] < 0.02


def test_a_faster_logger_gets_no_narrower_band():
    bands = []
    for rate in (1, 10):
        load = profile(np.arange(600 * rate) / rate, np.repeat(drive(600)["current_a"], rate))
        bands.append(casmhe.estimate(casmhe.simulate(RICH, profile=load, soc0=0.8), RICH).soc_std[-1])
    assert bands[1] == pytest.approx(bands[0], rel=0.15)


@pytest.mark.slow
def test_a_datasheet_cell_works(log):
    soc = np.linspace(1, 0, 11)
    cell = casmhe.from_datasheet(soc, RICH.ocv_v(soc), capacity_ah=3, resistance_ohm=0.02)
    result = casmhe.estimate(log, cell, soc0=0.5)
    assert_physical(result)
    assert result.soc_rmse() < 0.03
    with pytest.raises(casmhe.InputError, match="percent"):
        casmhe.from_datasheet(100 * soc, RICH.ocv_v(soc), capacity_ah=3, resistance_ohm=0.02)


def test_the_papers_test_is_met(paper_log):
    result = casmhe.estimate(paper_log, "paper-guess", soc0=0.8)
    assert result.soc_rmse(from_s=1000) < 0.01
    assert np.sqrt(np.mean((result.r0_ohm / paper_log["true_r0_ohm"] - 1)[1000:] ** 2)) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "folder"), [("panasonic-18650pf", "panasonic_18650pf"), ("lg-hg2", "lg_hg2")])
def test_the_built_in_cells_track_a_measured_log_that_they_were_not_fitted_to(data, cell, folder):
    log = casmhe.read_log(data / folder / "us06_25C.csv")
    result = casmhe.estimate(log, cell, soc0=0)
    assert result.soc_rmse() < 0.01
    assert np.abs(result.soc - result.true_soc)[60:300].max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("method", ["standard", "multirate", "parallel"])
def test_the_papers_methods_track_a_measured_log(data, method):
    log = casmhe.read_log(data / "panasonic_18650pf/us06_25C.csv")
    result = casmhe.estimate(log, "panasonic-18650pf", getattr(casmhe, method)(solver="rti"), soc0=0.7)
    assert_physical(result)
    assert result.soc_rmse() < 0.03
