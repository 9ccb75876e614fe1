"""A current with no sign, whose directions only the voltage shows."""

import numpy as np
import pytest

import casmhe
from tests.io.reading.batteries import CAR, CELL, DRONE, HOME, NOISE, ROWS
from tests.io.written import table

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning")


@pytest.mark.parametrize(("battery", "way"), [(HOME, 1), (CAR, -1)])
def test_a_magnitude_gets_its_directions_but_for_the_smallest_currents(read, battery, way):
    with pytest.warns(casmhe.CasmheWarning, match="each direction from the voltage"):
        current_a = read(table("Time,Voltage,Current", battery.dates, battery.v, way * abs(battery.a)))["current_a"]
    assert abs(battery.a[current_a != battery.a]).sum() < 0.02 * abs(battery.a).sum()


def test_a_magnitude_whose_directions_are_unclear_is_refused(read):
    current_a = np.r_[np.tile(np.repeat([0, 2, 0, -2], 5), 3), np.tile(np.repeat([0, 0.3], 10), 9)]
    voltage_v = np.where(np.arange(ROWS) < 60, 3.7 - 0.05 * current_a, 3.7)
    with pytest.raises(casmhe.InputError, match="--state-column"):
        read(table("t,i,v", CELL.t, abs(current_a), voltage_v))


def test_a_steady_current_that_turns_with_no_rest(read):
    current_a = np.repeat([2, -2, 2], 80)
    with pytest.warns(casmhe.CasmheWarning, match="each direction from the voltage"):
        log = read(table("t,i,v", CELL.t, 2 + 0 * current_a, 4 - np.cumsum(current_a) / 500 - 0.04 * current_a))
    assert list(log["current_a"]) == list(current_a)


@pytest.mark.parametrize("way", [1, -1])
def test_a_current_that_only_flows_one_way_is_left_so(read, way):
    voltage_v = 16 + way * (DRONE.v - 16) + NOISE / 50
    np.testing.assert_allclose(read(table("t (s),i,v", DRONE.t, DRONE.a, voltage_v))["current_a"], way * DRONE.a)
