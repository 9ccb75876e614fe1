"""Power and energy, against closed forms, simulated pulses and measured ones."""

from dataclasses import replace

import numpy as np
import pytest

import casmhe
from benchmarks import power
from benchmarks.strings import Oddity, cycles, string
from tests.conftest import SHARED
from tests.helpers import RICH, SIMPLE, drive, profile

WIDE = {"min_voltage_v": 3.3, "max_voltage_v": 4.2}


def after(cell, load, soc0):
    """An estimator that has seen a load without noise, and that log."""
    log, estimator = casmhe.simulate(cell, profile=load, soc0=soc0, noise_v=0), casmhe.Estimator(cell, "ekf", soc0=soc0)
    estimator.run(log)
    return estimator, log


def then(load, current_a, duration_s, **more):
    """The load, followed by a steady current."""
    time_s = np.append(load["time_s"], load["time_s"][-1] + np.linspace(0, duration_s, 101)[1:])
    return profile(time_s, np.append(load["current_a"], np.full(100, current_a)), **more)


@pytest.fixture(scope="module")
def resting():
    """SIMPLE at SOC 0.6 and 3.8 V."""
    return after(SIMPLE, profile(np.arange(5), 0), 0.6)[0]


@pytest.mark.parametrize("pulse_s", [1, 10, 60])
def test_from_rest_the_current_is_the_headroom_over_the_pulses_resistance(resting, pulse_s):
    pulse_ohm = 0.03 + 0.02 * (1 - np.exp(-pulse_s / 30)) + pulse_s / 3600 / SIMPLE.capacity_ah
    limits = resting.limits(**WIDE, pulse_s=pulse_s)
    expected = {"discharge_a": 0.5, "discharge_w": 0.5 * 3.3, "charge_a": 0.4, "charge_w": 0.4 * 4.2}
    assert {name: limits[name] * pulse_ohm for name in expected} == pytest.approx(expected, rel=2e-3)


def test_the_most_current_caps_both_ways_and_the_power_is_then_at_that_currents_voltage(resting):
    limits, drop_v = resting.limits(**WIDE, max_current_a=2), 2 * (0.03 + 0.02 * (1 - np.exp(-1 / 3)) + 10 / 7200)
    assert (limits.discharge_a, limits.charge_a) == (2, 2)
    assert (limits.discharge_w, limits.charge_w) == pytest.approx((2 * (3.8 - drop_v), 2 * (3.8 + drop_v)), rel=1e-3)


def test_a_long_pulse_takes_no_more_charge_than_there_is(resting):
    with pytest.warns(casmhe.CasmheWarning, match="those of one cell"):
        limits = resting.limits(min_voltage_v=0, max_voltage_v=9, pulse_s=3600)
    assert (limits.discharge_a, limits.charge_a) == pytest.approx((0.6 * 2, 0.4 * 2), rel=0.01)


def test_a_cell_beyond_a_limit_is_allowed_nothing_that_way(resting):
    limits = resting.limits(min_voltage_v=3.9, max_voltage_v=4.2)
    assert limits.discharge_a == limits.discharge_w == limits.energy_wh == 0 < limits.charge_a
    assert resting.limits(min_voltage_v=3, max_voltage_v=3.7).charge_a == 0


def test_the_energy_at_a_steady_load_is_the_area_under_the_loaded_voltage():
    estimator, log = after(SIMPLE, profile(np.arange(0, 600, 5), 2.0), 0.9)
    soc, end = log["true_soc"][-1], 3.3 + 2 * 0.05 - 3.2
    mean_v = (3.2 + soc - 2 * 0.05 + 3.3) / 2
    assert estimator.limits(**WIDE).energy_wh == pytest.approx(2 * (soc - end) * mean_v, rel=5e-3)


@pytest.mark.parametrize("temperature_c", [0.0, 25.0])
def test_a_simulated_pulse_at_the_limit_ends_on_the_limit(temperature_c):
    load = drive(150, temperature_c=temperature_c)
    limits = after(RICH, load, 0.7)[0].limits(**WIDE)
    for current_a, limit_v in ((limits.discharge_a, 3.3), (-limits.charge_a, 4.2)):
        pushed = casmhe.simulate(
            RICH, profile=then(load, current_a, 10, temperature_c=temperature_c), soc0=0.7, noise_v=0
        )
        assert pushed["voltage_v"][-1] == pytest.approx(limit_v, abs=0.005)


def test_the_limits_follow_a_cell_that_has_twice_its_files_resistance():
    pairs = tuple(replace(pair, r_ohm=pair.r_ohm.scaled(2)) for pair in RICH.pairs)
    worn, load, estimator = (
        replace(RICH, r0_ohm=RICH.r0_ohm.scaled(2), pairs=pairs),
        drive(400),
        casmhe.Estimator(RICH, "ekf"),
    )
    estimator.run(casmhe.simulate(worn, profile=load, soc0=0.8))
    pushed = casmhe.simulate(worn, profile=then(load, estimator.limits(**WIDE).discharge_a, 10), soc0=0.8, noise_v=0)
    assert pushed["voltage_v"][-1] == pytest.approx(3.3, abs=0.025)


def test_in_a_string_the_worst_cell_decides_each_way(long_run):
    odd, load = {2: Oddity(soc=0.06), 4: Oddity(soc=-0.1, resistance=1.4)}, cycles(RICH.capacity_ah, 1.2)
    estimator = casmhe.Estimator(RICH, pack="6s")
    estimator.run(string(RICH, load, 6, odd).log)
    limits = estimator.limits(**WIDE)
    for current_a, power_w, worst, limit_v in (
        (limits.discharge_a, limits.discharge_w, min, 3.3),
        (-limits.charge_a, -limits.charge_w, max, 4.2),
    ):
        pushed = string(RICH, then(load, current_a, 10), 6, odd).log
        assert worst(pushed[f"cell{i}_v"][-1] for i in range(1, 7)) == pytest.approx(limit_v, abs=0.015)
        assert current_a * pushed["voltage_v"][-1] == pytest.approx(power_w, rel=0.005)


def test_a_cell_that_reads_over_the_limit_stops_the_charge_at_its_second_row(long_run):
    log = string(RICH, profile(np.arange(100), 0), 6, {}).log
    log["cell3_v"][90:] += 0.15
    result = casmhe.estimate(log, RICH, limits=WIDE)
    assert log["cell3_v"][90] > 4.2 and result.charge_a[90] > 0 and not result.charge_a[91:].any()


def test_the_columns_are_the_limits_after_each_row_and_change_no_estimate():
    log, estimator = casmhe.simulate(RICH, profile=drive(30), soc0=0.7), casmhe.Estimator(RICH, "ekf")
    log["voltage_v"][8], log["current_a"][12] = np.nan, np.nan
    result = casmhe.estimate(log, RICH, "ekf", limits=WIDE)
    for i, row in enumerate(zip(log["time_s"], log["current_a"], log["voltage_v"], strict=True)):
        assert estimator.step(*row).soc == result.soc[i]
        limits = estimator.limits(**WIDE)
        assert limits.to_dict() == {name: result[name][i] for name in limits}
        assert min(limits.values()) > 0


@pytest.mark.parametrize(
    "given",
    [{"min_voltage_v": 4.3}, {"min_voltage_v": None}, {"pulse_s": 0}, {"max_current_a": -1}, {"max_voltage_v": np.inf}],
)
def test_limits_that_make_no_sense_are_refused(resting, given):
    with pytest.raises(casmhe.InputError):
        resting.limits(**WIDE | given)


def test_there_are_no_limits_before_a_row():
    with pytest.raises(casmhe.InputError, match="a row first"):
        casmhe.Estimator(SIMPLE, "ekf").limits(**WIDE)


@pytest.mark.slow
def test_measured_pulses_at_a_temperature_that_was_not_fitted(long_run):
    if not (SHARED / "service" / "leaf").is_dir():
        pytest.skip("the long logs are not in ../shared/service; set CASMHE_SHARED")
    errors = np.abs(power.pulse_errors(*power.loaded(SHARED / "service", power.LEAF_TESTS[1])))
    assert len(errors) > 15 and np.median(errors) < 0.05 and np.percentile(errors, 90) < 0.12


@pytest.mark.slow
def test_the_energy_on_a_measured_drive_to_the_cut_off(long_run, data):
    log = casmhe.read_log(data / "panasonic_18650pf/hwfet_25C.csv")
    assert np.abs(power.energy_errors(casmhe.load_cell("panasonic-18650pf"), log, 2.5)).max() < 0.03
