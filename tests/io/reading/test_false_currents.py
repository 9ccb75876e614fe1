"""Corrupt numbers and loggers' codes in place of a current."""

import numpy as np
import pytest

import casmhe
from tests.io.reading.batteries import BIKE, CAR, DRONE, LOGS, NOISE, ROWS
from tests.io.written import table

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning")


@pytest.mark.parametrize("code", [3.4e38, -1e7, 6553.5, 655.35, -999])
@pytest.mark.parametrize("rows", [[50], [0, 31, 32, 33, 200], list(range(100, 190))], ids=["once", "often", "long"])
def test_a_current_that_the_voltage_does_not_answer_is_missing(read, code, rows):
    written_a = BIKE.a.copy()
    written_a[rows] = code
    with pytest.warns(casmhe.CasmheWarning, match="count as missing"):
        log = read(table("Time (s),Current,Voltage", BIKE.t, -written_a, BIKE.v))
    np.testing.assert_equal(log["current_a"], np.where(written_a == code, np.nan, BIKE.a))


@pytest.mark.parametrize("late_rows", [0, 1])
def test_a_rare_pulse_that_the_voltage_answers_is_kept(read, late_rows):
    current_a = np.where(CAR.t % 100 // 3 == 9, 400, NOISE.round(1) / 10)
    text = table("t,i,v", CAR.t, current_a, 12.7 - np.roll(current_a, late_rows) / 200)
    assert read(text, current_sign="discharge-positive")["current_a"].max() == 400


def test_a_current_that_is_a_code_throughout_was_not_measured(read):
    with pytest.raises(casmhe.InputError, match="no current was measured"):
        casmhe.read_log(LOGS / "px4_unknown_current.csv")
    with pytest.raises(casmhe.InputError, match="no current was measured"):
        read(table("t,i,v", CAR.t, 65535, CAR.v))
    with pytest.raises(casmhe.InputError, match="no current was measured"):
        read(table("t,i,v,mAh", CAR.t, -1, CAR.v, -1))


def test_px4_may_lose_its_current_for_a_while(read):
    written_a = np.where(np.arange(ROWS) // 20 == 3, -1, DRONE.a)
    with pytest.warns(casmhe.CasmheWarning, match="-1 is no reading"):
        log = read(table("timestamp,voltage_v,current_a,discharged_mah", 1e6 * DRONE.t, DRONE.v, written_a, -1))
    np.testing.assert_equal(log["current_a"], np.where(written_a < 0, np.nan, DRONE.a))
