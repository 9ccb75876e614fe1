import gzip
import io
import warnings
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import casmhe
from casmhe.io.reading import size_limits
from tests.helpers import RICH, drive
from tests.io.written import CLEAN, A, T, V, assert_right, stamps, table

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning")


@pytest.mark.parametrize(
    ("name", "rows", "span_s", "current_a", "ends_v"),
    [
        ("arbin.csv", 13, 271.21, (-2.650, 0), (3.5346, 3.5996)),
        ("maccor.csv", 15, 13.06, (-28.844, 0), (3.668, 3.716)),
        ("biologic.txt", 1397, 139.52, (0, 0.900), (3.5181, 3.4854)),
        ("basytec.txt", 74, 70.24, (-0.454, 0), (3.5258, 3.5329)),
        ("novonix.csv", 207, 12287.48, (-0.500, 0), (3.8432, 4.1286)),
        ("neware.csv.gz", 9065, 518538, (-0.00099, 0.00099), (2.917, 0.4251)),
        ("digatron.csv", 397, 3921.47, (0, 3.001), (4.1927, 3.0716)),
        ("time_runs_backwards.bdf.csv", 13086, 125628.17, (-2.182, 59.459), (3.8133, 2.9995)),
        ("arbin_workbook.xls", 11614, 28811.84, (-2.141, 4.000), (3.4713, 2.4995)),
    ],
)
def test_real_exports(exports, name, rows, span_s, current_a, ends_v):
    log = casmhe.read_log(exports / name)
    assert len(log) == rows
    assert log["time_s"][-1] - log["time_s"][0] == pytest.approx(span_s, abs=0.01)
    assert (log["current_a"].min(), log["current_a"].max()) == pytest.approx(current_a, rel=3e-3)
    assert log["voltage_v"][[0, -1]] == pytest.approx(ends_v, abs=1e-4)


STATE = np.where(A > 0, "D", np.where(A < 0, "C", "R"))
CLOCK = stamps("%H:%M:%S", datetime(2024, 1, 1))
FAMILIES = {
    "Arbin": table("Data_Point,Test_Time,Step_Time,Current,Voltage", T, T, T % 7, -A, V),
    "Maccor": table("Rec#\tCyc#\tTest (Min)\tAmps\tVolts\tState", T, 0 * T, T / 60, abs(A), V, STATE, separator="\t"),
    "Maccor days": table(
        "Rec,Cycle P,TestTime,Amps,Volts,MD", T, 0 * T, ["  0d " + c for c in CLOCK], abs(A), V, STATE
    ),
    "BioLogic": table("mode\ttime/s\tcontrol/mA\tEwe/V\t<I>/mA", 0 * T, T, T, V, -1e3 * A, separator="\t"),
    "Basytec": table("~Time[h] DataSet Command U[V] I[A]", T / 3600, T, STATE, V, -A, separator=" "),
    "Neware": table(
        "Record Index,Cur(mA),Voltage(mV),Relative Time(h:min:s.ms),Absolute Time",
        T,
        -1e3 * A,
        1e3 * V,
        T % 9,
        stamps("%Y-%m-%d %H:%M:%S"),
    ),
    "Neware step time": table(
        "Time(h:min:s.ms),Voltage(V),Current(A),Realtime", CLOCK[:20] * 3, V, -A, stamps("%m/%d/%Y %H:%M:%S")
    ),
    "Digatron": table("Progr. Zeit;Spannung;Strom\n;[V];[mA]", CLOCK, V, -1e3 * A, separator=";"),
    "Battery Data Format": table("Test Time / s,Voltage / V,Current / A", T, V, -A),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_makers_other_spellings(read, family):
    log = read(FAMILIES[family])
    assert_right(log)
    assert family.split()[0] in log.notes[0]


TIMES = [
    ("Time (s)", T),
    ("time [min]", T / 60),
    ("Elapsed time / h", T / 3600),
    ("time_ms", 1e3 * T),
    ("Time", stamps("%H:%M:%S")),
    ("Date Time", stamps("%d.%m.%Y %H:%M:%S")),
    ("Timestamp", stamps("%m/%d/%Y %I:%M:%S %p")),
    ("datetime", stamps("%Y-%m-%dT%H:%M:%S+02:00")),
]


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(
    time=st.sampled_from(TIMES),
    current=st.sampled_from([("Current (A)", 1), ("I/mA", 1e3), ("current in mA", -1e3), ("Amps", -1)]),
    voltage=st.sampled_from([("Voltage [V]", 1), ("U_mV", 1e3), ("voltage", 1), ("voltage", 1e3)]),
    marks=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("|", "."), ('","', ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    case=st.sampled_from([str, str.upper, str.lower]),
    title=st.sampled_from(["", "Zelle 3, 25 °C; voltage and current"]),
    order=st.permutations(range(4)),
    packed=st.booleans(),
)
def test_a_hand_made_sheet_reads_the_same_however_it_was_saved(
    tmp_path_factory, time, current, voltage, marks, encoding, newline, case, title, order, packed
):
    def text(cell):
        return cell if isinstance(cell, str) else f"{cell:.12g}".replace(".", marks[1])

    columns = [time, (current[0], current[1] * A), (voltage[0], voltage[1] * V), ("Temp (°F)", 77 + 0 * T)]
    rows = zip(*([case(columns[i][0]), *map(text, columns[i][1])] for i in order), strict=True)
    quote = '"' * (len(marks[0]) > 1)
    data = newline.join([title, *(quote + marks[0].join(row) + quote for row in rows), ""]).encode(encoding)
    path = tmp_path_factory.getbasetemp() / "sheet"
    path.write_bytes(gzip.compress(data) if packed else data)
    log = casmhe.read_log(path)
    assert_right(log)
    np.testing.assert_allclose(log["temperature_c"], 25)


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(
    st.sampled_from([CLEAN, *FAMILIES.values()]),
    st.integers(0, 500),
    st.integers(0, 30),
    st.binary(max_size=20),
    st.booleans(),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path_factory, text, at, cut, junk, packed):
    data = gzip.compress(text.encode()) if packed else text.encode()
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(data[:at] + junk + data[at + cut :])
    try:
        with warnings.catch_warnings(action="ignore", category=casmhe.CasmheWarning):
            assert np.isfinite(casmhe.read_log(path)["time_s"]).all()
    except casmhe.InputError as error:
        assert "damaged: " in str(error)


FRAME = pd.DataFrame({"Time": T, "Current": -A, "Voltage": V})


def test_a_workbook_that_goes_on_in_a_second_sheet(tmp_path):
    frame = FRAME.assign(Time=pd.Timestamp("2024-03-01 23:59:30") + pd.to_timedelta(T, "s"))
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"operator": ["x"]}).to_excel(book, sheet_name="Info")
        frame[:40].to_excel(book, sheet_name="Channel_1", startrow=3, startcol=2, index=False)
        frame[40:].to_excel(book, sheet_name="Channel_1_1", index=False, startcol=2)
    assert_right(casmhe.read_log(tmp_path / "log.xlsx"))
    assert len(casmhe.read_log(tmp_path / "log.xlsx", sheet="Channel_1")) == 40
    assert_right(casmhe.read_log(frame))


def test_parquet_and_matlab(tmp_path):
    FRAME.to_parquet(tmp_path / "log.parquet")
    assert_right(casmhe.read_log(tmp_path / "log.parquet"))
    columns = {name: FRAME[name].to_numpy()[:, None] for name in FRAME} | {
        "Ah": -np.cumsum(A) / 3600,
        "Battery_Temp_degC": T,
    }
    savemat(tmp_path / "log.mat", {"meas": columns, "note": "text"}, do_compression=True)
    log = casmhe.read_log(tmp_path / "log.mat")
    assert_right(log)
    np.testing.assert_allclose(log["ah"], np.cumsum(A) / 3600)
    np.testing.assert_allclose(log["temperature_c"], T)


def test_flags_name_what_cannot_be_told(read):
    text = table("a,b,c", T / 60, 1e3 * A, V)
    with pytest.raises(casmhe.InputError, match="--time-column"):
        read(text)
    assert_right(
        read(text, columns={"time": "a", "current": "b", "voltage": "C"}, units={"time": "min", "current": "mA"})
    )
    short = table("time,current,voltage", [clock[3:] for clock in CLOCK], A, V)
    with pytest.raises(casmhe.InputError, match="--time-unit"):
        read(short)
    assert_right(read(short, units={"time": "min"}))


def test_the_sign_comes_from_the_format_else_the_voltage_else_the_user(read):
    assert "voltage answers" in read(table("t,i,v", T, -A, V)).notes[-1]
    assert read(table("t,i,v", T, -1 + 0 * T, 4 - T / 1000))["current_a"][0] == 1
    unclear = table("t,i,v", T, 1 + 0 * T, 3.3 + 0 * T)
    with pytest.raises(casmhe.InputError, match="--current-sign"):
        read(unclear)
    assert read(unclear, current_sign="charge-positive")["current_a"][0] == -1
    with pytest.warns(casmhe.CasmheWarning, match="the voltage says that charge is positive"):
        assert read(table("time_s,current_a,voltage_v", T, -A, V))["current_a"][1] == -A[1]


def test_a_magnitude_without_a_state_takes_its_directions_from_the_voltage(read):
    current_a = np.tile(np.repeat([0, 2, 0, -2], 5), 3)
    with pytest.warns(casmhe.CasmheWarning, match="--state-column"):
        assert list(read(table("t,i,v", T, abs(current_a), 3.7 - 0.05 * current_a))["current_a"]) == list(current_a)


def test_flaws_get_a_warning_with_their_line(read):
    with pytest.warns(casmhe.CasmheWarning, match="line 61, the last, is cut off"):
        assert_right(read(CLEAN[:-9]), slice(59))
    with pytest.warns(casmhe.CasmheWarning, match="line 4: the voltage 'ERR'"):
        assert np.isnan(read(table("time_s,current_a,voltage_v", T, A, [*V[:2], "ERR", *V[3:]]))["voltage_v"][2])
    with pytest.warns(casmhe.CasmheWarning, match="line 62 has no readable time"):
        assert_right(read(CLEAN + "Average,1,3.7\n"))
    with pytest.warns(casmhe.CasmheWarning, match="restarts at line 32"):
        restarting = read(table("time_s,current_a,voltage_v", T % 30, A, V))
    with pytest.raises(casmhe.InputError, match="data row 31"):
        casmhe.fit(restarting, capacity_ah=3)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (np.random.default_rng(0).bytes(5000), "binary"),
        (b"PK\x03\x04 and no more", "workbook"),
        (b"PAR1 and no more", "Parquet"),
        (b"MATLAB 5.0 and no more", "MATLAB"),
        (b"MATLAB 7.3", "-v7"),
        (b"time_s,current_a,voltage_v\n", "no rows"),
        (b"time_s,current_a,voltage_v\n0,1,5,3,7\n", "line 2 has 5 cells"),
        (b"x" * (2 << 20), "characters long"),
    ],
    ids=range(9),
)
def test_an_unusable_file_is_named_as_such(read, content, words):
    with pytest.raises(casmhe.InputError, match=words):
        read(content)


def test_the_size_limit_counts_unpacked_bytes(read, monkeypatch):
    monkeypatch.setattr(size_limits.check_size, "__defaults__", (1000, "bytes"))
    packed = gzip.compress((CLEAN + "\n" * 5000).encode())
    assert len(packed) < 1000
    with pytest.raises(casmhe.InputError, match="limit"):
        read(packed)


def test_a_workbook_with_one_far_cell_is_refused_before_it_is_loaded(read):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", '<row r="1048576"><c r="XFD1048576"/></row>')
    with pytest.raises(casmhe.InputError, match="cells, which is the limit"):
        read(data.getvalue())


def test_a_magnitude_is_noticed_even_if_little_of_it_is_charge(read):
    log = casmhe.simulate(RICH, profile=drive(1000, mean_a=1.5), soc0=0.9)
    with pytest.warns(casmhe.CasmheWarning, match="--state-column"):
        found = read(table("t,i,v", log["time_s"], abs(log["current_a"]), log["voltage_v"]))
    assert found["current_a"].sum() == pytest.approx(log["current_a"].sum(), rel=0.01)


def test_newest_first_milliseconds_since_1970_and_an_index(read):
    with pytest.warns(casmhe.CasmheWarning, match="reverse"):
        assert_right(read(table("timestamp,i,v", (1.7e12 + 1e3 * T)[::-1], A[::-1], V[::-1])))
    assert_right(casmhe.read_log(FRAME.set_index("Time")))


def test_a_profile_needs_no_voltage():
    assert list(casmhe.simulate(RICH, profile={"time_s": T, "current_a": A}, soc0=0.8)["current_a"]) == list(A)
