import struct
from datetime import UTC, datetime

import numpy as np
import pytest

import casmhe
from tests.io.reading.binary.built import DBC, START, A, C, T, V, assert_right, mdf, mdf_of_frames, needs
from tests.io.written import notes

pytestmark = [needs("mdf"), pytest.mark.usefixtures("in_process")]
pytestmark += [pytest.mark.filterwarnings("error::casmhe.CasmheWarning")]
PLAIN = {"Current": (A, "A"), "Voltage": (V, "V")}


@pytest.fixture
def dbc(tmp_path):
    (tmp_path / "car").write_text(DBC, encoding="cp1252")
    return tmp_path / "car"


@pytest.mark.parametrize(("version", "compression"), [("2.14", 0), ("3.30", 0), ("4.10", 0), ("4.20", 2)])
def test_signals_are_found_by_name_and_unit(read, version, compression):
    signals = {"HVBatt_I": (-1e3 * A, "mA"), "HVBatt_U": (1e3 * V, "mV"), "BattTemp": (C + 273.15, "K")}
    signals |= {"MotorCurrent": (T, "A"), "CurrentGear": (T, ""), "OilTemp": (T, "degC"), "Speed": (T, "km/h")}
    log = read(mdf((T, signals), version=version, compression=compression))
    assert_right(log)
    np.testing.assert_allclose(log["temperature_c"], C)
    assert log.origin_s == START.timestamp() or version == "2.14"  # which has no time zone
    assert "file: ASAM MDF, read by asammdf" in log.notes


def test_a_clock_that_was_never_set_gives_no_date(read):
    log = read(mdf((T + 5, PLAIN), start=datetime(1970, 1, 1, tzinfo=UTC)))
    assert (log.origin_s, log["time_s"][0]) == (None, 5)


def test_a_row_has_the_last_reading_and_never_a_later_one(read):
    fast_s, slow_s = np.arange(0.4, 60, 0.25), np.array([9.5, 30.0])
    groups = (T, {"Current": (A, "A")}), (fast_s, {"Voltage": (4 - fast_s / 100, "V")})
    data = mdf(*groups, (slow_s, {"Temperature": ([20.0, 30.0], "degC")}))
    log = read(data, current_sign="discharge-positive")
    np.testing.assert_allclose(log["time_s"], T)
    np.testing.assert_allclose(log["voltage_v"], [np.nan, *(4 - (T[1:] - 0.1) / 100)])
    np.testing.assert_allclose(log["temperature_c"], [np.nan] * 10 + [20] * 20 + [30] * 30)


def test_of_two_batteries_voltages_the_user_chooses(read):
    data = mdf((T, {"PackCurrent": (A, "A"), "BatteryVoltage": (12 + 0 * T, "V"), "HV_U": (1e3 * V, "mV")}))
    with pytest.raises(casmhe.InputError, match=r"any of BatteryVoltage \[V\], HV_U \[mV\]; .* --voltage-column"):
        read(data)
    assert_right(read(data, columns={"voltage": "hv_u", "time": "time"}))
    with pytest.raises(casmhe.InputError, match=r"no signal 'Amps'; name one such as PackCurrent \[A\]"):
        read(data, columns={"current": "Amps"})


def test_a_signal_for_each_direction_is_named_with_two_flags(read):
    data = mdf((T, {"BattCurrentOut": (A.clip(0), "A"), "BattCurrentIn": ((-A).clip(0), "A"), "Voltage": (V, "V")}))
    with pytest.raises(casmhe.InputError, match="--discharge-current-column"):
        read(data)
    assert_right(read(data, columns={"discharge_current": "BattCurrentOut", "charge_current": "BattCurrentIn"}))


def test_flags_name_signals_units_and_a_state(read):
    words = {"val_0": 0, "text_0": "rest", "val_1": 1, "text_1": "discharge", "val_2": 2, "text_2": "charge"}
    state = (np.sign(A).astype(int) % 3).astype("u1"), "", {"conversion": words}
    data = mdf((T, {"x1": (1e3 * abs(A), "counts"), "x2": (V, ""), "x3": state}))
    with pytest.raises(casmhe.InputError, match=r"among x1 \[counts\], x2, x3; name it with --current-column"):
        read(data)
    columns = {"current": "x1", "voltage": "x2", "state": "x3"}
    with pytest.raises(casmhe.InputError, match="--current-unit"):
        read(data, columns=columns)
    assert_right(read(data, columns=columns, units={"current": "mA"}))


def test_cells_stand_in_for_the_voltage(read):
    cells = {f"CellVoltage_{n}": (1e3 * V + 10 * (n - 2), "mV") for n in (1, 2, 3)}
    log = read(mdf((T, {"Current": (A, "A")}), (T, cells)))
    assert_right(log, cells=3)
    np.testing.assert_allclose(log["cell3_v"], V + 0.01)


def test_an_invalid_reading_is_missing(read):
    log = read(mdf((T, PLAIN | {"Voltage": (V, "V", {"invalidation_bits": T == 5})})))
    np.testing.assert_allclose(log["voltage_v"], np.where(T == 5, np.nan, V))


@pytest.mark.parametrize(("version", "formula"), [("4.10", "sqrt(X) / 1e1"), ("3.30", "sqrt(X) / 10.")])
def test_a_formula_of_plain_arithmetic_is_applied(read, version, formula):
    voltage = (10 * V) ** 2, "V", {"conversion": {"formula": formula}}
    assert_right(read(mdf((T, PLAIN | {"Voltage": voltage}), version=version)))


@pytest.mark.parametrize("formula", ["X.real", "X + len('a')", "X ^ 2", "X +"])
def test_any_other_formula_is_refused_if_its_signal_is_needed(read, formula):
    odd = V, "V", {"conversion": {"formula": formula}}
    with pytest.raises(casmhe.InputError, match="no plain arithmetic"):
        read(mdf((T, PLAIN | {"Voltage": odd})))
    assert_right(read(mdf((T, PLAIN | {"MotorSupply": odd}))))


def test_frames_are_decoded_by_a_dbc(read, dbc):
    log = read(mdf_of_frames(A), dbc=dbc)
    assert_right(log)
    np.testing.assert_allclose(log["temperature_c"], C)
    assert log.origin_s == pytest.approx(START.timestamp() + 0.002, abs=1e-5)
    assert "CAN: 3 signals, decoded by car" in notes(log)


def test_frames_are_decoded_by_a_dbc_in_the_file(read):
    assert_right(read(mdf_of_frames(A, attached=DBC), columns={"current": "Flow.PackCurrent"}))


def test_a_dbcs_code_for_unknown_is_missing(read, dbc):
    current_a = np.where(T == 15, np.nan, A)
    np.testing.assert_allclose(read(mdf_of_frames(current_a), dbc=dbc)["current_a"], current_a)
    with pytest.raises(casmhe.InputError, match="no current was measured"):
        read(mdf_of_frames(np.nan * A), dbc=dbc)


def test_each_bus_is_a_battery(read, dbc):
    data = mdf_of_frames(2 * A, A)
    with pytest.warns(casmhe.CasmheWarning, match="reading table 'CAN1', not 'CAN2'"):
        np.testing.assert_allclose(read(data, dbc=dbc)["current_a"], 2 * A)
    assert_right(read(data, dbc=dbc, sheet="CAN2"))


def test_a_dbc_that_is_lacking_wrong_or_needless(read, dbc):
    data = mdf_of_frames(A)
    with pytest.raises(casmhe.InputError, match=r"raw CAN frames; .* --dbc$"):
        read(data)
    with pytest.raises(casmhe.InputError, match=r"cannot read .*absent"):
        read(data, dbc=dbc.with_name("absent"))
    with pytest.warns(casmhe.CasmheWarning, match="no raw CAN frames, so --dbc is not used"):
        assert_right(read(mdf((T, PLAIN)), dbc=dbc))
    for text, words in ((DBC.replace(" 25", " 35"), "none of its CAN frames is in car"), ("a,b", "no CAN messages")):
        dbc.write_text(text, encoding="utf-8")
        with pytest.raises(casmhe.InputError, match=words):
            read(data, dbc=dbc)


def test_a_file_that_its_logger_never_finalised(read):
    data = bytearray(mdf((T, PLAIN)))
    data[:8], data[60] = b"UnFinMF ", 0b101  # the count of records and the length of the data are yet to be written
    struct.pack_into("<Q", data, data.index(b"##CG") + 80, 0)
    struct.pack_into("<Q", data, data.index(b"##DT") + 8, 24)
    assert_right(read(bytes(data)))


def test_a_file_with_fewer_records_than_it_says(read):
    data = bytearray(mdf((T, PLAIN)))
    struct.pack_into("<Q", data, data.index(b"##CG") + 80, 100)
    with pytest.warns(casmhe.CasmheWarning, match="fewer records than it says"):
        assert_right(read(bytes(data)))
