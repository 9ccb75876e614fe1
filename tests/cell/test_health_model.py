"""A cell's ordinary life: it charges, rests, ages, and is logged slowly, coarsely or not at all."""

import json
from dataclasses import replace

import numpy as np
import pytest

import casmhe
from casmhe.cell.curves import Polynomial, Spline
from casmhe.cell.elements.hysteresis import Hysteresis
from tests.conftest import SHARED
from tests.helpers import RICH, changed, drive, flat, profile
from tests.stored import FIXTURES

pytestmark = pytest.mark.usefixtures("compiler", "long_run")
FULL_V = 4.21  # RICH's OCV at full, on its charge curve
AGED = replace(RICH, capacity_ah=2.25, r0_ohm=RICH.r0_ohm.scaled(1.4))
PLATEAU = replace(
    RICH,
    ocv_v=Spline((0, 0.1, 0.4, 0.95, 1), (2.6, 3.2, 3.29, 3.34, 3.55), (12, 0.5, 0.1, 0.1, 9)),
    hysteresis=Hysteresis(half_width_v=flat(0.02), rate=40, law="play"),
)


def cycled(cell, soc, steps, *, step_s=30.0, top_v=FULL_V):
    """A cycler, apart from the package's own simulation. Each step is (amperes, seconds).

    A charge is held at `top_v`, and ends at C/50. A discharge ends at 2 %.
    """
    taus_s = np.array([pair.tau_s for pair in cell.pairs])
    decay, pair_v, side = np.exp(-step_s / taus_s), 0 * taus_s, float(soc == 1)
    soc_per_a, half_width_v = step_s / 3600 / cell.capacity_ah, cell.hysteresis.half_width_v(0.5)

    def after(current_a):
        moved = soc_per_a * current_a
        new_pair_v = decay * pair_v + (1 - decay) * current_a * np.array([pair.r_ohm(soc) for pair in cell.pairs])
        new_side = np.clip(side - cell.hysteresis.rate * moved, -1, 1)
        drop_v = cell.r0_ohm(soc) * current_a + new_pair_v.sum()
        return soc - moved, new_pair_v, new_side, cell.ocv_v(soc - moved) + half_width_v * new_side - drop_v

    rows = [(0, after(0)[3], soc)]
    for wanted_a, duration_s in steps:
        for _ in range(round(duration_s / step_s)):
            current_a, voltage_v = wanted_a, after(wanted_a)[3]
            if wanted_a < 0 and voltage_v > top_v:
                trials_a = np.linspace(0, wanted_a, 9)
                current_a, voltage_v = np.interp(top_v, [after(a)[3] for a in trials_a], trials_a), top_v
            if (wanted_a < 0 and -current_a < cell.capacity_ah / 50) or (wanted_a > 0 and soc < 0.02):
                break
            soc, pair_v, side, _ = after(current_a)
            rows.append((current_a, voltage_v, soc))
    current_a, voltage_v, soc = np.array(rows, dtype=float).T
    time_s = step_s * np.arange(len(rows))
    return profile(time_s, current_a, voltage_v=voltage_v, true_soc=soc, temperature_c=25.0)


def without(log, start_s, end_s):
    kept = (log["time_s"] <= start_s) | (log["time_s"] >= end_s)
    return casmhe.Log({name: column[kept] for name, column in log.columns.items()})


def error(result):
    return np.abs(result.soc - result.true_soc)


CYCLE = [(2.0, 9000), (0, 1800), (-1.5, 20_000), (0, 1800)]


@pytest.fixture(scope="module")
def life():
    return cycled(AGED, 1, [(0, 600), *CYCLE * 3])


@pytest.mark.slow
def test_a_charge_at_constant_voltage_ends_full_and_raises_no_fault():
    log = cycled(RICH, 0.3, [(-3, 20_000), (0, 3600)], step_s=5)
    assert np.sum(log["voltage_v"] == FULL_V) > 200
    result = casmhe.estimate(changed(log, current_a=1.08 * log["current_a"]), RICH, soc0=0.3)
    assert not result.faults
    assert error(result)[-1] < 0.005


@pytest.mark.slow
def test_a_voltage_that_sticks_in_a_charge_at_constant_current_is_still_caught():
    log = cycled(RICH, 0.3, [(-3, 1500)], step_s=5)
    stuck = changed(log, voltage_v=np.minimum(log["voltage_v"], log["voltage_v"][50]))
    live = changed(stuck, current_a=stuck["current_a"] + 0.001 * (np.arange(len(log)) % 2))
    assert casmhe.estimate(stuck, RICH, casmhe.robust(hypotheses=False)).status[-1] == "stuck_voltage"
    assert casmhe.estimate(live, RICH).status[-1] == "stuck_voltage"
    with pytest.warns(casmhe.CasmheWarning, match="frozen"):  # a current that repeats too may be no reading either
        assert casmhe.estimate(stuck, RICH).status[-1] == "stuck_current+stuck_voltage"


def test_a_cell_at_three_quarters_of_its_capacity_is_found_within_two_cycles(life):
    result = casmhe.estimate(life, RICH)
    later = np.cumsum(np.abs(np.diff(life["true_soc"], prepend=1))) > 3.9
    assert np.all(np.abs(result.capacity_ah - 2.25)[later] < 2 * result.capacity_std_ah[later])
    assert result.capacity_std_ah[-1] < 0.05
    assert error(result)[later].max() < 0.02
    np.testing.assert_allclose(result.r0_ohm, result.r0_factor * RICH.r0_ohm(result.soc))


@pytest.mark.parametrize("method", ["robust", "ekf"])
@pytest.mark.parametrize("event", ["restarted", "gap"])
def test_health_outlasts_a_restart_and_a_gap(life, event, method):
    estimator = casmhe.Estimator(RICH, method)
    before = estimator.run(changed(life, current_a=life["current_a"] + 0.04))
    time_s = life["time_s"][-1] + (30 if event == "restarted" else 1e6) + 30 * np.arange(8)
    after = estimator.run(profile(time_s, 0.04, voltage_v=RICH.ocv_v(0.4), temperature_c=25.0))
    assert event in after.faults
    assert after.soc[-1] == pytest.approx(0.4, abs=0.02)
    assert (before.capacity_ah[-1] < 2.3, before.offset_a[-1] > 0.004) == (True, True)
    for name in ("capacity_ah", "capacity_std_ah", "r0_factor", "offset_a"):
        assert after[name][-1] == pytest.approx(before[name][-1], rel=0.03), name


@pytest.mark.parametrize("hidden_s", [0, 300, 2400], ids=["a rest", "a short charge", "a long one"])
def test_the_voltage_after_a_gap_tells_a_rest_from_a_charge(hidden_s):
    log = cycled(RICH, 1, [(0, 600), (3, 2520), (0, 1200), (-3, hidden_s), (0, 7200 - hidden_s), (1, 600)])
    result = casmhe.estimate(without(log, 4200, 11_400), RICH)
    first = list(result.status).index("gap")
    assert result.faults == {"gap": 1}
    assert error(result)[first:].max() < 0.025  # a charge also flips the hysteresis, which looks like 2 points more
    assert np.all(error(result)[first:] < 3 * result.soc_std[first:])
    if not hidden_s:
        assert result.soc_std[first] < 1.1 * result.soc_std[first - 1]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["robust", "ekf"])
def test_a_gap_that_hides_a_whole_charge_ends_full_though_the_ocv_is_flat_there(method):
    cell = replace(RICH, ocv_v=Spline((0, 0.9, 1), (3.2, 4.12, 4.2), (1.6, 1.1, 0.005)))
    time_s = 10.0 * np.arange(20)
    log = profile(time_s + 1e5 * (time_s >= 100), 1e-4, voltage_v=np.where(time_s < 100, 3.25, 4.22))
    result = casmhe.estimate(log, cell, method)
    assert result.soc[9] < 0.1
    assert result.soc[10:].min() > 0.97


@pytest.mark.parametrize("step_s", [600, 901, 3600])
def test_any_steady_rate_up_to_an_hour_is_counted(step_s):
    time_s = np.arange(0, 30_000, step_s)
    log = profile(time_s, 0.2 + 0.1 * np.sin(time_s), voltage_v=np.nan)
    result = casmhe.estimate(log, RICH, soc0=0.9)
    assert "gap" not in result.faults
    assert result.soc[-1] == pytest.approx(0.9 - log["current_a"][1:].sum() * step_s / 3600 / 3, abs=1e-9)


def test_mean_currents_with_coarse_last_voltages_are_trusted_for_the_count():
    fine = casmhe.simulate(RICH, profile=drive(6001, mean_a=1.2, temperature_c=20.0), soc0=0.95)
    means_a = np.r_[0, fine["current_a"][1:].reshape(-1, 60).mean(axis=1)]
    result = casmhe.estimate(changed(fine[::60], current_a=means_a, voltage_v=fine["voltage_v"][::60].round(2)), RICH)
    assert not result.faults
    assert error(result).max() < 0.015
    assert result.r0_factor[-1] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_plateau_does_not_pull_the_soc_away_from_a_known_full():
    log = cycled(PLATEAU, 1, [(0, 600), (1.5, 1800), (0, 7200), (1.5, 1800), (0, 7200)])
    current_a = np.where(log["current_a"] == 0, 1e-4, log["current_a"])  # a good sensor has no dead band
    raised_v = log["voltage_v"] + 0.005 * (log["true_soc"] < 0.9)  # by the voltage alone, over 5 points
    assert error(casmhe.estimate(changed(log, current_a=current_a, voltage_v=raised_v), PLATEAU)).max() < 0.01


@pytest.mark.slow
def test_an_error_of_the_ocv_does_not_average_out_in_a_rest():
    cell = replace(RICH, hysteresis=None, ocv_std_v=Polynomial((0.004, 0.04)))
    log = casmhe.simulate(cell, profile=profile(np.arange(0, 40_000, 100), 1e-5), soc0=0.7)
    slope_v = (cell.ocv_v(0.7001) - cell.ocv_v(0.7)) / 0.0001
    assert casmhe.estimate(log, cell).soc_std[-1] == pytest.approx(0.032 / slope_v, rel=0.05)


@pytest.mark.slow
def test_a_current_within_the_dead_band_is_not_mistaken_for_an_offset():
    """In this simulated log, a discharge of 0.02 A reads as 0."""
    result = casmhe.estimate(FIXTURES / "lfp_deadband.csv", FIXTURES / "lfp.json", soc0=0.7)
    assert abs(result.soc[-1] - 0.55) < min(2 * result.soc_std[-1], 0.1)
    assert result.capacity_ah[-1] == pytest.approx(1.065, rel=0.005)
    assert np.abs(result.hysteresis).max() <= 1


def test_a_dead_band_widens_the_band_until_a_smaller_current_has_been_read():
    log = casmhe.simulate(RICH, profile=profile(np.arange(0, 36_000, 120), 0.05), soc0=0.7)
    coarse = casmhe.estimate(changed(log, current_a=0 * log["current_a"]), RICH)
    assert np.all(error(coarse) < 2 * coarse.soc_std)
    assert (error(coarse)[-1] < 0.03, abs(coarse.offset_a[-1]) < 1e-9) == (True, True)

    def widening(least_a):
        blind = changed(log, current_a=least_a * (log["time_s"] == 120), voltage_v=log["voltage_v"].copy())
        blind["voltage_v"][10:] = np.nan
        return np.diff(casmhe.estimate(blind, RICH).soc_std[[10, -1]])[0]

    assert widening(0) > 0.1
    assert widening(1e-4) < 0.002


def test_the_figure_of_a_long_log_has_days_gaps_faults_and_every_error(life, tmp_path):
    truth = life["true_soc"] + 0.4 * (np.arange(len(life)) == 701)
    voltage_v = life["voltage_v"] + 0.8 * (np.arange(len(life)) == 900)
    time_s = life["time_s"] + 5 * 86_400 * (life["time_s"] > 300)
    figure = casmhe.estimate(changed(life, time_s=time_s, true_soc=truth, voltage_v=voltage_v), RICH).plot(
        tmp_path / "life.png"
    )
    by_label = {ax.get_ylabel(): ax for ax in figure.axes}
    errors, capacity = by_label["SOC error (points)"], by_label["Capacity (Ah)"]
    assert errors.get_ylim()[0] < np.nanmin(errors.lines[0].get_ydata()) < -35
    assert set(errors.get_legend_handles_labels()[1]) == {"gap", "fault"}
    assert (capacity.get_xlabel(), len(capacity.collections)) == ("Time (days)", 2)


@pytest.mark.slow
def test_a_measured_cell_at_the_end_of_its_life_is_followed():
    folder = SHARED / "service"
    if not folder.is_dir():
        pytest.skip("the long logs are not in ../shared/service; set CASMHE_SHARED")
    case = next(case for case in json.loads((folder / "cases.json").read_text()) if "calce" in case["log"])
    cell = casmhe.fit([folder / name for name in case["fit"]], capacity_ah=case["capacity_ah"])
    log = casmhe.read_log(folder / case["log"])[-6000:]
    result = casmhe.estimate(log, cell)
    assert set(result.faults) <= {"gap", "repeated_time"}
    assert np.sqrt(np.mean(error(result)[2000:] ** 2)) < 0.015
    assert result.capacity_ah[-1] == pytest.approx(log["true_capacity_ah"][-1], rel=0.03)
