"""Logs whose labels leave the columns, units or directions open, and which the physics must settle or refuse."""

import warnings
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import casmhe
from casmhe.cli import main
from casmhe.io.reading import conversion
from tests.io.written import table

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning")
LOGS = Path(__file__).parents[2] / "fixtures" / "logs"
ROWS = 240


class Battery:
    """A voltage source behind a resistance, under a load that changes every eighth row."""

    def __init__(self, volts, most_a, step_s, least_share=-0.6):
        random = np.random.default_rng(1)
        shares = random.uniform(least_share, 1, ROWS // 8).repeat(8)
        self.t = step_s * np.arange(ROWS)
        self.a = (most_a * shares * random.normal(1, 0.005, ROWS)).round(2)
        self.ah = np.cumsum(self.a) * step_s / 3600
        self.v = (volts * (1 - 0.04 * self.a / most_a - 0.03 * np.cumsum(shares) / ROWS)).round(2)
        self.w = self.a * self.v
        self.dates = self.stamps()

    def stamps(self, late_s=0):
        return [str(datetime(2024, 5, 14) + timedelta(seconds=float(t + late_s))) for t in self.t]

    def assert_in(self, log):
        np.testing.assert_allclose(log["time_s"] - log["time_s"][0], self.t, atol=1e-6)
        np.testing.assert_allclose(log["current_a"], self.a, atol=0.051)
        np.testing.assert_allclose(log["voltage_v"], self.v, rtol=0.002)


def counts(values, per_unit=1):
    return np.round(per_unit * values).astype(int)


HOME, VAN, CAR = Battery(52, 60, 300), Battery(13, 0.8, 10), Battery(360, 200, 1)
DRONE, BIKE, CELL = Battery(16, 40, 0.02, 0.1), Battery(42, 25, 0.07), Battery(3.7, 2, 5)
LEAD = Battery(12.6, 3, 10)
NOISE = np.random.default_rng(2).normal(size=ROWS)
OUT, IN = HOME.a.clip(0), (-HOME.a).clip(0)


def net_ah(log):
    return np.nansum(log["current_a"][1:] * np.diff(log["time_s"])) / 3600


@pytest.mark.parametrize(
    ("name", "rows", "span_s", "ah", "current_a", "voltage_v", "warning"),
    [
        ("zketech_cycle.csv", 502, 10_020, -7.93, None, None, "each direction from the voltage"),
        ("charge_and_discharge_columns.csv", 150, 8940, 20.30, None, None, None),
        ("vesc_tool.csv", 200, 13.819, 0.0596, None, (44.3, 48.1), None),  # it has the voltage to 0.1 V
        ("vedirect.csv", 150, 8940, 20.30, None, (52.29, 53.33), None),
        ("ardurover_thr.csv", 60, 590, None, (0.5, 2), (11.84, 12.10), None),
        ("biologic_long_settings.txt", 6, 10, None, (-0.3, 0), None, None),
        ("telematics.csv", 60, 590, None, None, None, "--time-format %m%d%H%M%S"),
        ("corrupt_current.csv", 200, 99.5, 0.4415, None, None, "count as missing"),
        ("grafana_joined.csv", 400, 23_940, 0.404, None, None, None),
        ("grafana_series.csv", 150, 8940, 20.30, None, None, None),
        ("carscanner_long.csv", 120, 119, 1.826, None, (672.8, 704.2), None),
        ("betaflight.csv", 200, 99.5, 0.444, None, (11.19, 12.19), None),
    ],
)
def test_files_of_the_field_need_no_flags(name, rows, span_s, ah, current_a, voltage_v, warning):
    with warnings.catch_warnings(record=True, action="always") as said:
        log = casmhe.read_log(LOGS / name)
    assert [warning in str(each.message) for each in said] == [True] * bool(warning)
    assert (len(log), np.ptp(log["time_s"])) == (rows, pytest.approx(span_s))
    assert ah is None or net_ah(log) == pytest.approx(ah, rel=2e-3)
    for column, ends in (("current_a", current_a), ("voltage_v", voltage_v)):
        assert ends is None or (log[column].min(), log[column].max()) == pytest.approx(ends, abs=0.006)


def test_corrupt_currents_are_counted_as_missing(tmp_path, capsys):
    with warnings.catch_warnings(action="default"):
        assert not main(["convert", str(LOGS / "corrupt_current.csv"), "--out", str(tmp_path / "out.csv")])
    assert "faults: 2 missing_current" in capsys.readouterr().out


def test_alternate_rows_give_an_estimate():
    result = casmhe.estimate(LOGS / "grafana_joined.csv", "panasonic-18650pf", soc0=0.5)
    assert result.soc[-1] == pytest.approx(0.36, abs=0.01)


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


def test_one_of_two_directions_alone_gets_a_warning(read):
    with pytest.warns(casmhe.CasmheWarning, match="--discharge-current-column and --charge-current-column"):
        log = read(SETTLED["directions"][1], columns={"current": "Discharge Current (A)"})
    np.testing.assert_allclose(log["current_a"], OUT)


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
