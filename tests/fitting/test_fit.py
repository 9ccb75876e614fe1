from dataclasses import replace

import numpy as np
import pytest

import casmhe
from casmhe.cell.elements.hysteresis import Hysteresis
from tests.helpers import RICH, SIMPLE, changed, drive, flat, profile

SOC = np.linspace(0.25, 0.95, 15)


def pulses(cell, **more):
    """Bursts of driving with rests between them."""
    load = drive(9000, mean_a=0.55 * cell.capacity_ah)["current_a"] * (np.arange(9000) % 1500 < 900)
    return casmhe.simulate(cell, profile=profile(np.arange(9000), load, **more))


def test_a_simple_cell_comes_back_with_its_structure_and_its_noise():
    cell = casmhe.fit([pulses(SIMPLE)], capacity_ah=2)
    assert (len(cell.pairs), cell.hysteresis, any(cell.activations_k)) == (1, None, False)
    np.testing.assert_allclose(cell.ocv_v(SOC), SIMPLE.ocv_v(SOC), atol=0.002)
    np.testing.assert_allclose(cell.r0_ohm(SOC), 0.03, rtol=0.02)
    np.testing.assert_allclose(cell.pairs[0].r_ohm(SOC), 0.02, rtol=0.05)
    assert cell.pairs[0].tau_s == pytest.approx(30, rel=0.05)
    assert cell.noise.voltage_v == pytest.approx(0.002, rel=0.1)
    assert np.all(np.diff(cell.ocv_v(np.linspace(-0.2, 1.2, 2000))) > 0)


def test_pairs_hysteresis_and_temperature_are_found_where_they_are():
    pairs = RICH.pairs[0], replace(RICH.pairs[1], r_ohm=flat(0.015))
    truth = replace(RICH, pairs=pairs, hysteresis=Hysteresis(half_width_v=flat(0.025), rate=20, law="play"))
    charge = casmhe.simulate(truth, profile=profile(np.arange(0, 9000, 5), -1, temperature_c=25.0), soc0=0)
    logs = [pulses(truth, temperature_c=25.0), pulses(truth, temperature_c=0.0), charge]
    cell = casmhe.fit(logs, capacity_ah=3, soc0=[1, 1, 0])
    assert len(cell.pairs) == 2
    np.testing.assert_allclose(cell.hysteresis.half_width_v(SOC), 0.025, atol=0.004)
    assert cell.r0_activation_k == pytest.approx(1500, rel=0.1)
    assert casmhe.fit(logs, capacity_ah=3, soc0=[1, 1, 0], pairs=1, hysteresis=False).hysteresis is None


def slow_logs(cell):
    """C/20 from full to empty, and back."""
    loads = [profile(np.arange(0, 71_000, 60), sign * cell.capacity_ah / 20) for sign in (1, -1)]
    return [casmhe.simulate(cell, profile=load, soc0=soc0) for load, soc0 in zip(loads, (1, 0), strict=True)]


def test_the_gap_between_slow_curves_is_hysteresis_and_not_resistance():
    truth = replace(SIMPLE, hysteresis=Hysteresis(half_width_v=flat(0.025), rate=40, law="play"))
    with pytest.warns(casmhe.CasmheWarning, match="resistances are guesses"):
        cell = casmhe.fit(slow_logs(truth), capacity_ah=2, soc0=[1, 0])
    np.testing.assert_allclose(cell.hysteresis.half_width_v(SOC), 0.025, atol=0.002)
    assert 0.01 < cell.r0_ohm(0.5) < 0.04
    assert cell.noise.resistance_share > 0.5


def test_a_fast_log_does_not_bend_the_ocv_of_slow_ones():
    fast = casmhe.simulate(SIMPLE, profile=profile(np.arange(1700), 4.0 * (np.arange(1700) > 20)))
    warm = changed(fast, voltage_v=fast["voltage_v"] + 0.03 * np.sin(20 * fast["true_soc"]))
    cell = casmhe.fit([*slow_logs(SIMPLE), warm], capacity_ah=2, soc0=[1, 0, 1], pairs=1, hysteresis=False)
    np.testing.assert_allclose(cell.ocv_v(SOC), SIMPLE.ocv_v(SOC), atol=0.0015)


def test_the_ocv_is_known_less_well_where_the_logs_disagree():
    log = pulses(SIMPLE)
    other = changed(log, voltage_v=log["voltage_v"] + 0.03 * (np.abs(log["true_soc"] - 0.5) < 0.1))
    cell = casmhe.fit([log, other], capacity_ah=2, pairs=1)
    assert 0.015 < cell.ocv_std_v(0.5) < 0.035  # each lies 15 mV from their mean, and 30 mV from the other
    assert cell.ocv_std_v(0.8) < 0.003


def test_the_charge_counter_bridges_what_the_log_leaves_out():
    log = pulses(SIMPLE)
    kept = (log["time_s"] < 2900) | (log["time_s"] > 4400)
    holed = casmhe.Log({k: v[kept] for k, v in (log.columns | {"ah": 2 * (1 - log["true_soc"])}).items()})
    cell = casmhe.fit(holed, capacity_ah=2)
    assert cell.soc_range[0] == pytest.approx(log["true_soc"].min(), abs=0.001)
    assert cell.ocv_v(0.3) == pytest.approx(3.5, abs=0.002)


def test_spikes_and_missing_readings_do_not_steer_the_fit():
    log = pulses(SIMPLE)
    voltage_v = np.where(log["time_s"] % 20 == 3, np.nan, log["voltage_v"] + 0.5 * (log["time_s"] % 101 == 0))
    with pytest.warns(casmhe.CasmheWarning, match="450 rows"):
        cell = casmhe.fit(changed(log, voltage_v=voltage_v), capacity_ah=2)
    np.testing.assert_allclose(cell.ocv_v(SOC), SIMPLE.ocv_v(SOC), atol=0.003)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"capacity_ah": 0.5}, "--capacity"),
        ({"capacity_ah": 2000}, "--capacity"),
        ({"capacity_ah": -1}, "positive"),
        ({"capacity_ah": 2, "soc0": [1, 1]}, "one for each log"),
        ({"capacity_ah": 2, "temperature": True}, "no log has a temperature"),
    ],
)
def test_bad_input_gets_advice(options, words):
    with pytest.raises(casmhe.InputError, match=words):
        casmhe.fit([pulses(SIMPLE)], **options)


@pytest.mark.slow
def test_a_measured_cell_predicts_another_drive_log(data):
    folder = data / "panasonic_18650pf"
    cell = casmhe.fit([folder / "hppc_25C.csv", folder / "cycle1_25C.csv"], capacity_ah=2.9)
    log = casmhe.read_log(folder / "hwfet_25C.csv")[:6000]
    error_v = casmhe.simulate(cell, profile=log, noise_v=0)["voltage_v"] - log["voltage_v"]
    assert np.sqrt(np.mean(error_v**2)) < 0.015


def test_what_could_make_the_cell_wrong_gets_a_warning():
    log = pulses(SIMPLE)
    with pytest.warns(casmhe.CasmheWarning, match="gap of 501 s before data row 901"):
        paused = casmhe.fit(changed(log, time_s=log["time_s"] + 500 * (log["time_s"] >= 900)), capacity_ah=2, pairs=1)
    assert paused.soc_range[0] == pytest.approx(log["true_soc"].min(), abs=0.001)
    with pytest.warns(casmhe.CasmheWarning, match="leave --soc0 at 1"):
        casmhe.fit(changed(log, ah=2 * (1 - log["true_soc"]))[1200:4000], capacity_ah=2, soc0=0.9, pairs=1)
    with pytest.warns(casmhe.CasmheWarning, match="resistances are guesses"):
        casmhe.fit(casmhe.simulate(SIMPLE, profile=profile(np.arange(0, 60_000, 60), 0.1)), capacity_ah=2, pairs=1)
