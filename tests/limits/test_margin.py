"""Limits with a confidence, against the normal distribution, simulated cells unlike their file, and real ones."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import casmhe
from benchmarks import power
from benchmarks.strings import Oddity, cycles, string
from casmhe.cli import main
from casmhe.io.tables import write_csv
from casmhe.limits.margin import normal_quantile
from tests.conftest import SHARED
from tests.helpers import RICH, SIMPLE, changed, drive, profile
from tests.limits.test_power_and_energy import WIDE, after, then

SAFE = WIDE | {"confidence": 0.95}


def kept(estimator, name="discharge_a", **request):
    """The share of the best estimate that the margin leaves."""
    return estimator.limits(**SAFE | request)[name] / estimator.limits(**WIDE | request)[name]


def test_the_quantile_is_the_normal_distributions():
    chances = np.r_[np.linspace(0.5, 0.999, 200), 1 - 1e-6]
    np.testing.assert_allclose(normal_quantile(ca.DM(chances)).full().ravel(), norm.ppf(chances), atol=5e-4)


@pytest.mark.parametrize("confidence", [0.7, 0.95, 0.999])
def test_before_any_load_the_current_is_that_of_the_resistances_quantile(confidence):
    estimator = after(SIMPLE, profile(np.arange(5), 0), 0.6)[0]
    std = np.hypot(0.12, 0.3)  # the priors `ohmic` and `cold_factor`
    expected_a = 0.5 / (0.03 * (1 + norm.ppf(confidence) * std))
    assert estimator.limits(**WIDE, pulse_s=0.01, confidence=confidence).discharge_a == pytest.approx(expected_a, 0.03)


def test_every_limit_falls_as_the_confidence_rises_from_a_half():
    estimator = after(RICH, drive(100), 0.7)[0]
    for request in (WIDE, WIDE | {"max_current_a": 2}, WIDE | {"pulse_s": 3000}):
        assert estimator.limits(**request, confidence=0.5) == estimator.limits(**request)
        rows = [list(estimator.limits(**request, confidence=each).values()) for each in (0.5, 0.51, 0.8, 0.95, 0.9999)]
        assert np.all(np.diff(rows, axis=0) <= 0) and np.all(np.array(rows[-1]) > 0)
        assert np.all(np.diff(rows, axis=0)[:, [1, 3, 4]] < 0)


def test_the_margin_shrinks_as_the_resistance_is_learned():
    assert kept(after(RICH, drive(2), 0.7)[0]) < 0.75 < 0.85 < kept(after(RICH, drive(100), 0.7)[0]) < 0.97


def test_a_cell_file_that_states_more_doubt_gets_a_wider_margin():
    vague = replace(RICH, noise=replace(RICH.noise, resistance_share=0.4, relaxation_share=0.45, capacity_share=0.08))
    known, unknown = (after(cell, drive(60), 0.7)[0] for cell in (RICH, vague))
    assert all(kept(unknown, name) < kept(known, name) - 0.03 for name in ("discharge_a", "charge_a", "energy_wh"))


def test_a_jump_of_the_voltage_counts_while_it_is_masked_as_a_spike():
    estimator, log = after(RICH, profile(np.arange(150), 0), 0.7)
    assert "spike" in estimator.run(profile([150], 0, voltage_v=4.21)).faults
    assert log["voltage_v"][-1] < 4 and estimator.limits(**SAFE).charge_a == 0 < estimator.limits(**WIDE).charge_a


@pytest.mark.slow
def test_a_jump_of_one_cell_counts_before_a_second_row_confirms_it():
    estimator, request = casmhe.Estimator(RICH, "ekf"), {"min_voltage_v": 3.0, "max_voltage_v": 4.2, "confidence": 0.95}
    for time_s in range(20):
        estimator.step(time_s, 0, None, cells_v=[3.8] * 4)
    assert estimator.limits(**request).discharge_a > 1
    estimator.step(20, 0, None, cells_v=[3.8, 2.9, 3.8, 3.8])
    assert estimator.limits(**request).discharge_a == 0


def test_without_a_voltage_the_socs_band_counts():
    log = casmhe.simulate(SIMPLE, profile=profile(np.arange(3), 0), soc0=0.6)
    estimator = casmhe.Estimator(SIMPLE, "ekf", soc0=0.6)
    estimator.step(0, 0, None)
    blind = kept(estimator)
    estimator.run(log[1:])
    assert blind < 0.75 * kept(estimator)


def test_the_flags_are_the_keywords(tmp_path):
    log, out = (
        casmhe.simulate(RICH, profile=drive(20, temperature_c=np.linspace(-9, 10, 20)), soc0=0.7),
        tmp_path / "out.csv",
    )
    write_csv(tmp_path / "log.csv", log.columns)
    casmhe.save_cell(RICH, tmp_path / "cell.json")
    flags = "--method ekf --min-voltage 3.3 --max-voltage 4.2 --confidence 0.95 --charge-temperature -4.5 45".split()  # noqa: SIM905
    assert (
        main(["estimate", str(tmp_path / "log.csv"), "--cell", str(tmp_path / "cell.json"), *flags, "--out", str(out)])
        == 0
    )
    theirs, ours = (
        pd.read_csv(out),
        casmhe.estimate(log, RICH, "ekf", limits=SAFE | {"charge_temperature_c": (-4.5, 45)}),
    )
    for name in ("discharge_a", "charge_a", "energy_wh"):
        np.testing.assert_allclose(theirs[name], ours[name], rtol=1e-4)
    np.testing.assert_array_equal(theirs.charge_a > 0, log["temperature_c"] > -4.5)


@pytest.mark.parametrize("confidence", [0.05, 1, 95, np.nan, "0.95", True])
def test_a_confidence_that_makes_no_sense_is_refused(confidence):
    with pytest.raises(casmhe.InputError, match="the confidence is"):
        after(SIMPLE, profile([0, 1], 0), 0.6)[0].limits(**WIDE, confidence=confidence)


@pytest.mark.slow
def test_pulses_of_wrong_cells_are_seldom_too_high(long_run):
    best, safe = power.simulated_errors(RICH, 40).T
    assert np.mean(best > 0) > 0.3 and np.mean(safe > 0) < 0.05 and np.median(safe) > -0.2


@pytest.mark.slow
def test_the_energy_of_wrong_cells_is_seldom_too_hopeful(long_run):
    rng, hopeful = np.random.default_rng(0), []
    for seed in range(40):
        truth = replace(RICH, capacity_ah=rng.normal(3, 0.09), r0_ohm=RICH.r0_ohm.scaled(rng.normal(1, 0.12)))
        log = casmhe.simulate(truth, profile=profile(np.arange(0, 3000, 5), 3.0), soc0=0.95, seed=seed)
        log = log[: np.argmax(log["voltage_v"] < 3.4)]
        hopeful.append([np.mean(power.energy_errors(RICH, log, 3.4, each) > 0) for each in power.BOTH])
    best, safe = np.mean(hopeful, axis=0)
    assert safe < 0.05 and best > 0.3


@pytest.mark.slow
def test_a_label_has_a_wider_margin_than_a_fit(long_run):
    fit, label = casmhe.load_cell("panasonic-18650pf"), casmhe.from_datasheet(chemistry="nca", capacity_ah=2.9)
    log, shares = casmhe.simulate(fit, profile=drive(300), soc0=0.7), []
    for cell in (fit, label):
        (estimator := casmhe.Estimator(cell)).run(log)
        shares.append([kept(estimator, name, min_voltage_v=3) for name in ("discharge_a", "energy_wh")])
    assert np.all(np.diff(shares, axis=0) < -0.03)


@pytest.mark.slow
def test_a_mismatch_leaves_little(long_run):
    log, estimator = casmhe.simulate(RICH, profile=drive(1200), soc0=0.8), casmhe.Estimator(RICH)
    with pytest.warns(casmhe.CasmheWarning):
        assert "mismatch" in estimator.run(changed(log, voltage_v=log["voltage_v"] + 0.9)).faults
    assert kept(estimator, min_voltage_v=3) < 0.3 and kept(estimator, "energy_wh", min_voltage_v=3) < 0.3


@pytest.mark.slow
def test_in_a_string_no_cell_passes_its_limit_and_one_that_was_never_read_costs_more(long_run):
    odd, load = {2: Oddity(soc=0.06), 4: Oddity(soc=-0.1, resistance=1.4)}, cycles(RICH.capacity_ah, 0.2)
    log, estimator, blind = string(RICH, load, 6, odd).log, *(casmhe.Estimator(RICH, pack="6s") for _ in range(2))
    estimator.run(log)
    limits = estimator.limits(**SAFE)
    for current_a, worst, range_v in ((limits.discharge_a, min, (3.3, 3.4)), (-limits.charge_a, max, (4.1, 4.2))):
        pushed = string(RICH, then(load, current_a, 10), 6, odd).log
        assert range_v[0] < worst(pushed[f"cell{i}_v"][-1] for i in range(1, 7)) < range_v[1]
    blind.run(changed(log, cell1_v=np.full(len(log), np.nan)))
    assert all(blind.limits(**SAFE)[name] < 0.95 * limits[name] for name in ("charge_a", "energy_wh"))


@pytest.mark.slow
@pytest.mark.parametrize("case", power.PULSE_TESTS + power.LEAF_TESTS, ids=lambda case: f"{case.folder}-{case.log}")
def test_measured_pulses_are_seldom_too_high_and_give_little_away(long_run, case):
    if not (root := SHARED / ("service" if case in power.LEAF_TESTS else "data")).is_dir():
        pytest.skip("the measured logs are not in ../shared; set CASMHE_SHARED")
    errors = power.pulse_errors(*power.loaded(root, case), [0.95])
    assert np.mean(errors > 0) <= 0.07 and errors.max() <= 0.1 and np.median(errors) >= -0.15
