"""Logs whose labels leave the columns or units open, and which the physics must settle or refuse."""

import warnings

import numpy as np
import pytest

import casmhe
from casmhe.io.reading import conversion
from tests.io.reading.batteries import (
    BIKE,
    CAR,
    CELL,
    DRONE,
    HOME,
    IN,
    LEAD,
    NOISE,
    OUT,
    ROWS,
    VAN,
    counts,
)
from tests.io.written import table

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning")


def long_table(header, battery, **sensors):
    rows = ((name, date, x) for name, xs in sensors.items() for date, x in zip(battery.dates, xs, strict=True))
    return table(header, *zip(*rows, strict=True))


def alternate_rows(battery, late_s, order=1):
    currents = zip(battery.dates, battery.a, [""] * ROWS, strict=True)
    voltages = zip(battery.stamps(late_s), [""] * ROWS, battery.v, strict=True)
    return table("Time,Current,Voltage", *zip(*sorted([*currents, *voltages])[::order], strict=True))


SETTLED = {
    "mA and mV, by a power": (
        HOME,
        table("time,V,I,P", HOME.dates, counts(HOME.v, 1e3), counts(-HOME.a, 1e3), counts(HOME.w)),
    ),
    "few mA, by a counter and a power": (
        VAN,
        table(
            "time,V,I,P,CE", VAN.dates, counts(VAN.v, 1e3), counts(-VAN.a, 1e3), counts(-VAN.w), counts(-VAN.ah, 1e3)
        ),
    ),
    "the same, already in V and A": (
        VAN,
        table("time,V,I,P,CE,SOC", VAN.dates, VAN.v, -VAN.a, counts(-VAN.w), -VAN.ah.round(3), 70),
    ),
    "mA beside V, by a counter": (
        CELL,
        table("time (s),voltage,current,mAh", CELL.t, CELL.v, 1e3 * CELL.a, counts(CELL.ah, 1e3)),
    ),
    "hundredths, by a power": (
        HOME,
        table("time,voltage,current,power (W)", HOME.dates, counts(HOME.v, 100), counts(HOME.a, 100), counts(HOME.w)),
    ),
    "tenths, by the cells and a counter": (
        HOME,
        table(
            "time,pack voltage,current,capacity (Ah)," + ",".join(f"cell {n}" for n in range(1, 17)),
            HOME.dates,
            counts(HOME.v, 10),
            counts(HOME.a, 10),
            (99 - HOME.ah).round(1),
            *[counts(HOME.v, 1e3 / 16)] * 16,
        ),
    ),
    "tenths in the labels": (
        HOME,
        table("time,Voltage (0.1V),Current (10mA)", HOME.dates, counts(HOME.v, 10), counts(HOME.a, 100)),
    ),
    "ms, by a counter": (
        BIKE,
        table("time,voltage,current,amp_hours", counts(BIKE.t, 1e3), BIKE.v, BIKE.a, BIKE.ah.round(5)),
    ),
    "ms, by the energy": (
        BIKE,
        table(
            "time,voltage (V),current (A),Wh",
            counts(BIKE.t, 1e3),
            BIKE.v,
            BIKE.a,
            (np.cumsum(BIKE.w) * 0.07 / 3600).round(4),
        ),
    ),
    "kW with no unit": (CAR, table("time,voltage,current,power", CAR.t, CAR.v, CAR.a, (CAR.w / 1e3).round(1))),
    "a capacity in percent": (
        HOME,
        table("time,voltage,current,capacity", HOME.dates, HOME.v, HOME.a, counts(90 - HOME.ah / 4)),
    ),
    "a flight controller's registers": (
        DRONE,
        table(
            "loopIteration,time,vbatLatest,amperageLatest",
            range(ROWS),
            counts(DRONE.t, 1e6),
            counts(DRONE.v, 100),
            counts(DRONE.a, 100),
        ),
    ),
    "INAV": (
        DRONE,
        table(
            "loopIteration, time (us), vbat (V), amperage (A), sagCompensatedVBat",
            range(ROWS),
            counts(DRONE.t, 1e6),
            DRONE.v,
            DRONE.a,
            1600,
        ),
    ),
    "MAVLink": (
        DRONE,
        table(
            "time (s),voltage_battery,current_battery,battery_remaining",
            DRONE.t,
            counts(DRONE.v, 1e3),
            counts(DRONE.a, 100),
            80,
        ),
    ),
    "a 12 V battery with the plainer label": (
        CAR,
        table(
            "Time,Battery Voltage (V),Battery Current (A),Battery DC Voltage (V),Battery Power (kW)",
            CAR.t,
            (14 + NOISE / 20).round(1),
            CAR.a,
            CAR.v,
            CAR.w / 1e3,
        ),
    ),
    "one of two currents, by a counter": (
        BIKE,
        table("time (s),left current,right current,voltage,Ah", BIKE.t, 2 * BIKE.a, BIKE.a, BIKE.v, BIKE.ah),
    ),
    "directions": (HOME, table("Time,Vbat,Charge Current (A),Discharge Current (A)", HOME.dates, HOME.v, IN, OUT)),
    "directions with signs and blanks": (
        HOME,
        table(
            "Time,Voltage,I_dsg (mA),I_chg (A)",
            HOME.dates,
            HOME.v,
            [-1e3 * a or "" for a in OUT],
            [a or "" for a in IN],
        ),
    ),
    "directions beside other currents": (
        HOME,
        table(
            "Time,Voltage,Load current,PV charge current,Battery charge current,Battery discharge current,Max current",
            HOME.dates,
            HOME.v,
            3,
            9,
            IN,
            OUT,
            80,
        ),
    ),
    "directions with no word for a current": (
        HOME,
        table("Time,Voltage,Charge (A),Discharge (A)", HOME.dates, HOME.v, IN, OUT),
    ),
    "directions in short": (
        HOME,
        table("Time,vBat(V),ChgCurr(A),DisChgCurr(A),OutputCurr(A)", HOME.dates, HOME.v, IN, OUT, 3),
    ),
    "in and out": (
        HOME,
        table("Time,Battery voltage,Battery current in,Battery current out", HOME.dates, HOME.v, IN, OUT),
    ),
    "limits beside a true current": (
        HOME,
        table("Time,Voltage,Battery current,Charge current,Discharge current", HOME.dates, HOME.v, HOME.a, 50, 100),
    ),
    "directions in a history": (
        HOME,
        long_table(
            "entity_id,last_changed,state",
            HOME,
            inverter_battery_voltage=HOME.v,
            inverter_battery_charge_current=IN,
            inverter_battery_discharge_current=OUT,
        ),
    ),
    "a status beside a magnitude": (
        HOME,
        table(
            "Time,Voltage,Current,Battery status",
            HOME.dates,
            HOME.v,
            abs(HOME.a),
            np.where(OUT, "Discharging", "Charging"),
        ),
    ),
    "a slow series": (HOME, long_table("Series,Time,Value", HOME, voltage=HOME.v, current=HOME.a, soc=[70] * ROWS)),
    "a series in mA": (
        VAN,
        long_table("_field,_time,_value", VAN, V=counts(VAN.v, 1e3), I=counts(VAN.a, 1e3), P=VAN.w.round(1)),
    ),
    "alternate rows": (HOME, alternate_rows(HOME, 20)),
    "alternate rows, the voltage first": (CAR, alternate_rows(CAR, -0.25)),
    "settings with more rows": (
        CELL,
        "Limit,Time,Voltage,Current\n"
        + "a,60,4.1,50\nb,1,2,3\nc,5,2,2\n" * 100
        + "\n"
        + table("Time (s),Current,Voltage", CELL.t, CELL.a, CELL.v),
    ),
}


@pytest.mark.parametrize("layout", SETTLED)
def test_one_reading_agrees_with_the_physics(read, layout):
    battery, text = SETTLED[layout]
    battery.assert_in(read(text))


WARNED = {
    "mA by their size": (CELL, table("t,v,i", CELL.t, CELL.v, 1e3 * CELL.a), "--current-unit mA"),
    "mA beside mV": (HOME, table("t (s),v,i", HOME.t, counts(HOME.v, 1e3), counts(HOME.a, 1e3)), "--current-unit mA"),
    "hundredths, by a counter": (
        LEAD,
        table(
            "ms since boot,Volt,Curr,Used mAh",
            1e3 * LEAD.t,
            counts(LEAD.v, 100),
            counts(LEAD.a, 100),
            (1e3 * LEAD.ah).round(1),
        ),
        "--voltage-unit cV",
    ),
    "a 12 V battery": (
        CAR,
        table("t,Battery voltage,HV battery voltage,current", CAR.t, 14.1, CAR.v, CAR.a),
        "--voltage-column",
    ),
    "a 12 V battery in a history": (
        CAR,
        long_table("PID,Time,Value", CAR, battery_voltage=[14] * ROWS, battery_current=CAR.a, battery_dc_voltage=CAR.v),
        "--voltage-column",
    ),
    "alternate rows, the newest first": (HOME, alternate_rows(HOME, 1, order=-1), None),
}


@pytest.mark.parametrize("layout", WARNED)
def test_a_reading_that_no_witness_confirms_gets_a_warning(read, layout):
    battery, text, flag = WARNED[layout]
    with warnings.catch_warnings(record=True, action="always") as said:
        battery.assert_in(read(text))
    assert [flag in str(each.message) for each in said] == [True] * bool(flag)


REFUSED = {
    "mV or hundredths": (
        LEAD,
        table("t,v,i", LEAD.t, counts(LEAD.v, 100), counts(LEAD.a, 100)),
        "--current-unit cA --voltage-unit cV.* or .*mV",
        {"units": {"voltage": "cV", "current": "cA"}},
    ),
    "mA or hundredths": (
        HOME,
        table("t (s),v,i", HOME.t, HOME.v, counts(HOME.a, 100)),
        "--current-unit mA.* or --current-unit cA",
        {"units": {"current": "cA"}},
    ),
    "two batteries": (
        CAR,
        table("t,front voltage,rear voltage,current", CAR.t, CAR.v, 0.9 * CAR.v, CAR.a),
        "front voltage, rear voltage.*--voltage-column",
        {"columns": {"voltage": 2}},
    ),
}


@pytest.mark.parametrize("layout", REFUSED)
def test_two_readings_that_remain_are_named_with_their_flags(read, layout):
    battery, text, words, options = REFUSED[layout]
    with pytest.raises(casmhe.InputError, match=words):
        read(text)
    battery.assert_in(read(text, **options))


def test_seconds_that_may_be_milliseconds_are_questioned(read):
    with pytest.warns(casmhe.CasmheWarning, match="if that is wrong, give --time-unit ms"):
        read(table("time,voltage,current", counts(BIKE.t, 1e3), BIKE.v, BIKE.a))
    # In seconds, it would also give more charge than a battery of this resistance holds.
    voltage_v, current_a = np.tile(DRONE.v, 4), np.tile(DRONE.a, 4)
    with pytest.raises(casmhe.InputError, match=r"--time-unit ms \(steps of 0.07 s\) or --time-unit s"):
        read(table("time,voltage,current", 70 * np.arange(4 * ROWS), voltage_v, current_a))


def test_a_log_that_begins_at_rest_is_judged_by_later_rows_too(read, monkeypatch):
    monkeypatch.setattr(conversion, "SURVEYED_ROWS", 200)
    t, current_a = np.arange(4 * ROWS), np.r_[np.zeros(3 * ROWS), VAN.a / 4]
    voltage_v = 13 - current_a
    log = read(table("t,v,i,power (W)", t, voltage_v, 1e3 * current_a, voltage_v * current_a))
    np.testing.assert_allclose(log["current_a"], current_a)


def test_one_of_two_directions_alone_gets_a_warning(read):
    with pytest.warns(casmhe.CasmheWarning, match="--discharge-current-column and --charge-current-column"):
        log = read(SETTLED["directions"][1], columns={"current": "Discharge Current (A)"})
    np.testing.assert_allclose(log["current_a"], OUT)
