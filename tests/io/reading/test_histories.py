"""Histories, which have one reading a line."""

import io

import numpy as np
import pandas as pd
import pytest

import casmhe
from tests.io.written import A, T, V, assert_right, notes

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning")


def history(**sensors):
    rows = ((name, x, t) for name, values in sensors.items() for t, x in zip(T, values + 0 * T, strict=True))
    return "entity_id,state,last_changed\n" + "".join(
        f"sensor.{n},{x},2025-03-17T09:00:{t:02.0f}Z\n" for n, x, t in rows
    )


def test_a_history_with_units_other_sensors_and_stamps_that_differ_within_a_poll(read):
    sensors = {
        "Engine speed": (0, T, "rpm"),
        "HV battery current": (0.01, 1e3 * A, "mA"),
        "Pack voltage": (0.02, V, "V"),
    }
    lines = [f"{t + late};{name};{x[i]};{unit}" for i, t in enumerate(T) for name, (late, x, unit) in sensors.items()]
    text = "\n".join(["SECONDS;PID;VALUE;UNITS", *lines, ""])
    assert_right(read(text))
    assert_right(casmhe.read_log(pd.read_csv(io.StringIO(text), sep=";")))


def test_a_history_holds_each_reading_until_it_changes_or_its_sensor_goes(read):
    changes = {
        "current": {0: 0, 3600: 2, 3630: 0},
        "voltage": {0: 4, 3600: 3.9, 3610: "unavailable", 3620: 3.89, 3630: 4},
    }
    lines = [f"sensor.bms_{name},{x},{t}" for name, readings in changes.items() for t, x in readings.items()]
    log = read("\n".join(["entity_id,state,time (s)", *lines, ""]), current_sign="discharge-positive")
    assert list(log["time_s"]) == [0, 3599, 3600, 3610, 3620, 3630]
    assert list(log["current_a"]) == [0, 0, 2, 2, 2, 0]
    np.testing.assert_equal(log["voltage_v"], [4, 4, 3.9, np.nan, 3.89, 4])


def test_the_sensors_of_one_device_go_together(read):
    others = {"bedroom_temperature": 19, "solar_12v_starter_battery_voltage": 12, "solar_12v_mosfet_temperature": 40}
    log = read(history(solar_12v_current=A, solar_12v_voltage=V, solar_12v_temperature_sensor_1=27, **others))
    assert_right(log)
    assert set(log["temperature_c"]) == {27}
    assert "bedroom_temperature" in notes(log)


def test_of_two_batteries_the_user_names_the_current_and_the_voltage_follows(read):
    text = history(bms_1_current=-A, bms_1_total_voltage=V + 8, bms_2_battery_current=A, bms_2_voltage=V)
    with pytest.raises(casmhe.InputError, match=r"bms_1_current.*--current-column"):
        read(text)
    assert_right(read(text, columns={"current": "sensor.bms_2_battery_current"}))


def test_devices_in_a_column_of_their_own_are_not_mixed():
    wide = pd.concat(pd.DataFrame({"time": T, "device": d, "current": A, "voltage": V + k}) for k, d in enumerate("ab"))
    long = wide.melt(["time", "device"])
    with pytest.raises(casmhe.InputError, match="a current, b current"):
        casmhe.read_log(long)
    assert_right(casmhe.read_log(long, columns={"current": "a current"}))
