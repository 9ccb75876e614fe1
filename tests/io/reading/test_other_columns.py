"""Logs in which another column, or the voltage's course, holds what the current or the time lacks."""

import json

import numpy as np
import pytest

import casmhe
from tests.io.reading.batteries import CAR, CELL, HOME, IN, NOISE, OUT, VAN, counts
from tests.io.written import table

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning")


@pytest.mark.parametrize(
    "labels", ["Current in,Current out", "Battery Current (A),Load Current (A)", "Corriente 2,Corriente 1"]
)
def test_two_currents_that_flow_in_turn_are_the_two_directions(read, labels):
    text = table(f"Time,Voltage,{labels}", HOME.dates, HOME.v, IN, OUT)
    with pytest.warns(casmhe.CasmheWarning, match=f"'{labels.split(',')[1][:11]}.*' discharges"):
        HOME.assert_in(read(text))
    HOME.assert_in(read(text, columns={"charge_current": 3, "discharge_current": 4}))
    with pytest.warns(casmhe.CasmheWarning, match="only the first is read"):
        read(text, columns={"current": 4})


def test_they_are_refused_if_the_voltage_does_not_tell_which_is_which(read):
    with pytest.raises(casmhe.InputError, match=r"flow in turn.*--discharge-current-column"):
        read(table("Time,Voltage,Current in,Current out", HOME.dates, 52.0, IN, OUT))


def test_a_balancers_small_current_is_no_other_direction(read):
    log = read(table("Time,Voltage,Current,Equaliser current", HOME.dates, (52 - OUT / 30).round(2), OUT, IN / 100))
    np.testing.assert_allclose(log["current_a"], OUT)


@pytest.mark.parametrize(("label", "signs"), [("Power (W)", -HOME.w.round()), ("Direction", 1 * (HOME.a > 0))])
def test_a_signed_power_or_a_flag_gives_a_magnitude_its_directions(read, label, signs):
    HOME.assert_in(read(table(f"Time,Voltage (V),Current (A),{label}", HOME.dates, HOME.v, abs(HOME.a), signs)))


def test_a_magnitude_is_missing_where_its_power_is(read):
    is_lost = HOME.t % 3000 == 0
    power_w = np.where(is_lost, np.nan, HOME.w.round())
    log = read(table("Time,Voltage (V),Current (A),Power (W)", HOME.dates, HOME.v, abs(HOME.a), power_w))
    np.testing.assert_equal(log["current_a"], np.where(is_lost, np.nan, HOME.a))


def test_a_magnitude_that_turns_smoothly_is_not_taken_for_one_direction_in_silence(read):
    time_s = np.arange(0, 86_400, 60)
    current_a = 4 + 1.5 * np.sin(time_s / 5000) - 25 * np.sin(np.pi * np.clip((time_s - 9000) / 40_000, 0, 1))
    voltage_v = 52.5 - np.cumsum(current_a) / 60 / 150 - 0.004 * current_a
    with pytest.warns(casmhe.CasmheWarning, match="both charge"):
        read(table("Time (s),Voltage (V),Current (A)", time_s, voltage_v.round(2), abs(current_a).round(1)))


def test_a_drop_to_the_float_voltage_is_no_discharge(read):
    time_s = np.arange(0, 27_000, 30)
    current_a = np.where(time_s < 18_000, np.clip(10 * np.exp((12_000 - time_s) / 1800), 2, 10), 1.5)
    float_v = 13.5 + 0.9 * np.exp(-np.abs(time_s - 17_970) / 300)
    voltage_v = np.where(time_s < 18_000, np.minimum(12.2 + time_s / 5450, 14.4), float_v)
    text = table("Time (s),Voltage (V),Current (A)", time_s, voltage_v.round(3), current_a.round(3))
    with pytest.warns(casmhe.CasmheWarning, match="may both"):
        np.testing.assert_allclose(read(text)["current_a"], -current_a, atol=1e-3)


IN_MA = VAN.a < 0.3
SIZES, UNITS = np.where(IN_MA, counts(VAN.a, 1000), VAN.a), np.where(IN_MA, "mA", "A")
ROWS = list(zip(VAN.t.tolist(), VAN.v.tolist(), SIZES.tolist(), UNITS.tolist(), strict=True))
WITH_UNITS = {
    "a column": table("Time (s),Voltage,Unit,Current,Unit", VAN.t, VAN.v, "V", SIZES, UNITS),
    "a history": "time,topic,payload,unit\n"
    + "".join(f"{t},voltage,{v},V\n{t},current,{i},{u}\n" for t, v, i, u in ROWS),
    "JSON": "\n".join(json.dumps({"time": t, "voltage": v, "current": {"value": i, "unit": u}}) for t, v, i, u in ROWS),
}


@pytest.mark.parametrize("layout", WITH_UNITS)
def test_a_unit_beside_each_reading_counts(read, layout):
    VAN.assert_in(read(WITH_UNITS[layout]))


def test_microvolts_and_microamperes(read):
    text = table("Time (s),Voltage (uV),Current (uA)", CELL.t, counts(CELL.v, 1e6), counts(CELL.a, 1e6))
    CELL.assert_in(read(text))


@pytest.mark.parametrize("labels", ["HV Batt (V),HV Batt Current (A),Fan (%)", "HV Volts (V),HV Amps (A),Current (A)"])
def test_a_cars_pack_is_found_beside_its_12_v_battery(read, labels):
    low = (14.2 + 0.02 * NOISE).round(2), (2 + 0.2 * NOISE[::-1]).round(1)
    with pytest.warns(casmhe.CasmheWarning, match="by how the voltage answers"):
        CAR.assert_in(read(table(f"time (s),Battery voltage (V),{labels}", CAR.t, low[0], CAR.v, CAR.a, low[1])))


@pytest.mark.parametrize(("form", "milliseconds"), [("%H%M%S.%f", ".250"), ("%H%M%S%f", "250")])
def test_a_packed_clock_may_have_fractions(read, form, milliseconds):
    stamps = [f"9{t // 60:02}{t % 60:02}{milliseconds}" for t in CAR.t]
    with pytest.warns(casmhe.CasmheWarning, match=form):
        CAR.assert_in(read(table("time,voltage,current", stamps, CAR.v, CAR.a)))


def test_hours_and_minutes_are_not_taken_for_minutes_and_seconds(read):
    text = table("time,voltage,current", [f"{6 + t // 60}{t % 60:02}" for t in CAR.t], CAR.v, CAR.a)
    with pytest.raises(casmhe.InputError, match="--time-format %H%M or %H%M%S"):
        read(text)
    assert np.ptp(read(text, time_format="%H%M")["time_s"]) == 60 * CAR.t[-1]
