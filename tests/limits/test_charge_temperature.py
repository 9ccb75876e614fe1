"""The range of temperature outside which no charge is allowed."""

from dataclasses import replace

import numpy as np
import pytest

import casmhe
from casmhe.cell.elements.thermal import typical_thermal
from tests.helpers import RICH
from tests.limits.test_power_and_energy import WIDE

MILD = WIDE | {"charge_temperature_c": (0, 45)}


def test_outside_the_range_only_the_charge_is_stopped():
    estimator = casmhe.Estimator(RICH, "ekf")
    for time_s, (temperature_c, may) in enumerate([(-0.1, False), (0, True), (20, True), (45, True), (45.1, False)]):
        estimator.step(time_s, 0, 3.8, temperature_c)
        free = estimator.limits(**WIDE).to_dict()
        assert free["charge_a"] > 0
        assert estimator.limits(**MILD).to_dict() == free | ({} if may else {"charge_a": 0, "charge_w": 0})


def test_no_charge_is_allowed_until_a_temperature_is_read_which_then_holds():
    estimator, allowed = casmhe.Estimator(RICH, "ekf"), []
    for time_s, temperature_c in enumerate([None, -127, 25, None, -5, None]):  # -127 is a broken probe's code
        estimator.step(time_s, 0, 3.8, temperature_c)
        allowed.append(estimator.limits(**MILD).charge_a > 0)
    assert allowed == [False, False, True, True, False, False]


@pytest.mark.slow
def test_a_thermal_element_needs_a_reading_and_its_uncertainty_narrows_the_range(long_run):
    cell = replace(RICH, elements=(typical_thermal(RICH.capacity_ah),))

    def may_charge(rows_s, confidence=None, **first_reading):
        estimator = casmhe.Estimator(cell, "ekf")
        estimator.step(0, 0, 3.8, **first_reading)
        for time_s in rows_s:
            estimator.step(time_s, 0, 3.8)
        return estimator.limits(**MILD, confidence=confidence).charge_a > 0

    hours = range(60, 7200, 60)
    assert not may_charge([]) and not may_charge(hours) and not may_charge([], temperature_c=-3)
    assert may_charge([], temperature_c=25) and may_charge([], ambient_c=25) and may_charge([], 0.95, temperature_c=3)
    assert may_charge(hours, temperature_c=3) and not may_charge(hours, 0.95, temperature_c=3)


@pytest.mark.parametrize("given", [(45, 0), (5, 5), 45, (0,), (0, 20, 45), (None, 45), (0, np.inf), "05", (273, 318)])
def test_a_range_that_makes_no_sense_is_refused(given):
    with pytest.raises(casmhe.InputError, match=r"charge.temperature"):
        casmhe.Estimator(RICH, "ekf").limits(**WIDE, charge_temperature_c=given)
