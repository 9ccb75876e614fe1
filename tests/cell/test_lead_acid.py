"""Lead-acid: the charge that goes to gas, float as full, and a capacity that falls with the rate."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import casmhe
from casmhe.cell.elements.gassing import Gassing
from casmhe.cell.simulation import replay
from tests.helpers import profile

CELL = casmhe.from_datasheet(chemistry="lead-acid", capacity_ah=100)


def steady(current_a, hours, step_s=60):
    time_s = np.arange(0, 3600 * hours, step_s)
    return profile(time_s, np.full(len(time_s), float(current_a)))


def model(load, soc0, cell=CELL):
    return replay(cell, load, np.diff(load["time_s"], prepend=0), soc0)


def test_a_charge_fills_the_cell_as_its_differential_equation_says():
    def per_hour(_, soc):
        return 0.2 * (1 - soc) / np.hypot(1 - soc, Gassing().acceptance_h * 0.2)

    load = steady(-20, 4.5)
    expected = solve_ivp(per_hour, (0, 4.5), [0.3], t_eval=load["time_s"] / 3600, rtol=1e-8).y[0]
    soc = model(load, 0.3)["soc"]
    np.testing.assert_allclose(soc, expected, atol=0.002)
    assert 0.98 < soc[-1] < 1.002  # though 120 % were counted


def test_a_trickle_holds_a_full_cell_at_the_float_voltage_and_a_load_soon_removes_that():
    assert 2.2 < model(steady(-0.1, 24), 1)["voltage_v"][-1] < 2.3
    current_a = np.r_[np.full(1440, -0.1), np.full(60, 10.0)]
    assert model(profile(60 * np.arange(1500), current_a), 1)["gassing_v"][-1] < 0.002


def test_the_capacity_falls_with_the_rate_by_a_usual_peukert_exponent():
    def hours_to_cut_off(current_a):
        load = steady(current_a, 110 / current_a, step_s=600 / current_a)
        return load["time_s"][np.argmax(model(load, 1)["voltage_v"] < 1.75)] / 3600

    assert hours_to_cut_off(5) == pytest.approx(20, rel=0.05)
    assert 1.08 < np.log(hours_to_cut_off(5) / hours_to_cut_off(100)) / np.log(20) < 1.3


@pytest.mark.parametrize("soc0", [None, 0.6])
def test_float_means_full_and_days_of_it_raise_no_fault(soc0):
    load = steady(-0.2, 48, step_s=300)
    volts = 13.6 + np.random.default_rng(0).normal(0, 0.005, len(load))
    result = casmhe.estimate(load.columns | {"voltage_v": volts}, CELL, soc0=soc0)
    assert result.soc[12:].min() > 0.95
    assert result.soc[-1] > 0.99
    assert result.capacity_ah[-1] == pytest.approx(100, rel=0.03)
    assert not result.faults


@pytest.mark.filterwarnings("ignore:the logs have no step")
@pytest.mark.parametrize("gasses", [True, False])
def test_a_fit_recognises_it_and_keeps_gassing_only_if_the_log_has_it(gasses):
    cell = CELL if gasses else replace(CELL, elements=CELL.elements[:1])
    cell = replace(cell, ocv_v=cell.ocv_v.scaled(1.005))
    charge_a = np.r_[np.full(102, -10.0), -10 * np.exp(-np.arange(120) / 14) - 0.1] if gasses else np.full(114, -10.0)
    current_a = np.tile(np.r_[np.zeros(24), np.full(228, 5.0), np.zeros(24), charge_a], 2)
    load = profile(300 * np.arange(len(current_a)), current_a)
    voltage_v = model(load, 1, cell)["voltage_v"] + np.random.default_rng(0).normal(0, 0.001, len(load))
    fitted = casmhe.fit(load.columns | {"voltage_v": voltage_v}, rated_ah=90)
    assert fitted.chemistry == "lead-acid"
    assert 94.9 < fitted.capacity_ah < 105  # each discharge draws 95 of the 100
    assert any(isinstance(each, Gassing) for each in fitted.elements) == gasses
