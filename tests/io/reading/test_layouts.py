"""Files laid out as other people's are: which lines are the table, which columns are used, and who wrote it."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import casmhe
from casmhe.io.reading.hints import Hints
from tests.io.written import CLEAN, A, T, V, assert_right, notes, stamps, stream_rows, table

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning")
LOGS = Path(__file__).parents[2] / "fixtures" / "logs"
CELL_V = (3.914, 4.078)
ISO = stamps("%Y-%m-%dT%H:%M:%SZ")
PLAIN = table("Time (s),Current (A),Voltage (V)", T, A, V)
BODY = PLAIN.split("\n", 1)[1]


@pytest.mark.parametrize(
    ("name", "maker", "rows", "span_s", "current_a", "voltage_v", "temperature_c"),
    [
        ("maccor_minutes.txt", "Maccor", 150, 8940, None, None, None),
        ("pec_test_column.csv", "PEC", 60, 590, (-1, 2), CELL_V, 27.5),
        ("px4_battery_status.csv", "PX4", 60, 11.8, (-1, 2), None, None),
        ("day_numbers.xlsx", "no known maker", 200, 199, (-2, 1), None, None),
        ("clock_past_24h.xlsx", "no known maker", 200, 199, (-2, 1), None, None),
        ("ardupilot_temp_zero.csv", "ArduPilot", 300, 1495, (0, 7), None, None),
        ("maccor_cell_temperature.csv", "Maccor", 200, 199, (-2, 1), None, 5),
        ("bitrode_module.csv", "Bitrode", 60, 590, (-1, 2), None, 31),
        ("maccor_millivolts_as_volts.txt", "Maccor", 60, 590, (-1, 2), CELL_V, None),
        ("capitalised_clean_names.csv", "no known maker", 60, 590, (-1, 2), CELL_V, 30.1),
        ("biologic_settings_above.txt", "BioLogic", 20, 190, (0, 2), None, None),
        ("novonix_quoted_lines.csv", "Novonix", 60, 590, (-1, 2), CELL_V, 35.2),
        ("digatron_hash.csv", "Digatron", 200, 199, (-2, 1), None, 30),
        ("version4.mat", "no known maker", 200, 199, (-2, 1), None, None),
        ("longer_vector.mat", "no known maker", 200, 199, (-2, 1), None, None),
        ("chinese_header.csv", "no known maker", 200, 199, (-2, 1), None, None),
        ("leafspy.csv", "Leaf Spy", 60, 590, (-20, 40), (375.72, 391.47), 15),
        ("home_assistant_history.csv", "no known maker", 60, 590, (-1, 2), CELL_V, None),
    ],
)
def test_files_in_public_layouts(name, maker, rows, span_s, current_a, voltage_v, temperature_c):
    log = casmhe.read_log(LOGS / name)
    assert (log.notes[0], len(log)) == (f"format: {maker}", rows)
    assert np.diff(log["time_s"]) == pytest.approx(span_s / (rows - 1), abs=1e-3)
    for column, ends in (("current_a", current_a), ("voltage_v", voltage_v)):
        assert ends is None or (log[column].min(), log[column].max()) == pytest.approx(ends, abs=1e-3)
    assert set(log.columns.get("temperature_c", [None])) == {temperature_c}


@pytest.mark.parametrize(("name", "soc"), [("maccor_minutes.txt", 0.40), ("ardupilot_temp_zero.csv", 0.59)])
def test_the_estimate_ends_where_the_cell_did(name, soc):
    assert casmhe.estimate(LOGS / name, "panasonic-18650pf").soc[-1] == pytest.approx(soc, abs=0.01)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("ardupilot_temp_zero.csv", "'Temp' reads 0 throughout"),
        ("maccor_millivolts_as_volts.txt", "'Volts' holds thousands, so they are mV"),
        ("bitrode_module.csv", "like a temperature: 'Temperature A2'"),
        ("leafspy.csv", "like a current: '12v Bat Amps'"),
    ],
)
def test_what_is_left_out_or_overruled_is_noted(name, words):
    assert words in notes(casmhe.read_log(LOGS / name))


HEADERS = {
    "a footer": PLAIN + "\nEnd of test\nRows,60\n",
    "a footer with a number under the time": table("No,Time,Current,Voltage", T, T, A, V) + "Total rows,60,,",
    "a row of totals": table("No,Time,Current,Voltage", T, T, A, V) + "Total,,50,220\n",
    "statistics below": table("No,Time,Current,Voltage", T, T, A, V) + "Max,59,9,4.2\nMin,0,-9,3\n",
    "a remark of three words": PLAIN.replace("\n30.0,", "\n\nlink lost, trying, again\n30.0,"),
    "totals in between": PLAIN.replace("\n30.0,", "\n\nStep,Capacity\n1,0.3\n\n30.0,"),
    "records nested in steps": "Cycle,In,Out\n,Step,Mode,Time,Ah,Wh\n,,No,Time,Current,Voltage\n1,2,3\n"
    + "".join(f",{t},Run,9,0.3,1.2\n" * (t % 20 == 0) + f",,{t},{t},{a},{v}\n" for t, a, v in np.c_[T, A, V].tolist()),
    "units among the words": table("Minutes elapsed,current_mA_avg,[BMS] Battery voltage", T / 60, 1e3 * A, V),
    "a charger beside the battery": table("Time,Current,Voltage,Battery Current,Battery Voltage", T, 5, 30, A, V),
    "ArduPilot's hundredths": table("TimeMS,ThrOut,Volt,Curr,Vcc", 1e3 * T, 0, 100 * V, 100 * A, 5000),
    "totals below": PLAIN + "\nCycle,Charge,Discharge\n1,2.9,2.8\n2,2.8,2.7\n",
    "settings that look like a header": "limit,Time,Ecell,I\nsign,>,<,<\nvalue,10,4.2,0.1\nend,a,b,c\n" + PLAIN,
    "settings just above": "Time,Current,Voltage\n" + table("n,Time,Current,Voltage", T, T, A, V),
    "names, descriptions and units": table(
        "Time,Current,Voltage\nof test,shunt,tabs\nmin,mA,mV", T / 60, 1e3 * A, 1e3 * V
    ),
    "units in the upper row": table("Time (min),Current (mA),Voltage (V)\nt,I,U", T / 60, 1e3 * A, V),
    "short names with units above": table("Time (min),Current (mA),Voltage (V)\nt,I,V", T / 60, 1e3 * A, V),
    "units that could be names": table("Time,Current,Voltage\nminutes,mAmps,Volts", T / 60, 1e3 * A, V),
    "names split over two rows": "Time,Cell,Cell\n,current,voltage\n" + BODY,
    "a repeated header": PLAIN.replace("\n30.0,", "\nTime (s),Current (A),Voltage (V)\n30.0,"),
    "wholly quoted lines": "".join(f'"{line}";;\n' for line in PLAIN.splitlines()),
    "rows that start with a word": table("Mode,Time,Current,Voltage", ["run"] * 60, T, A, V),
    "labels that only hold the word": table(
        "Sample Time [s],DUT Current [mA],DUT Voltage,Voltage Limit", T, 1e3 * A, V, 4
    ),
    "GBK": table("测试时间/S,电流/mA,电压/V,设定电流/mA", T, 1e3 * A, V, 9).encode("gbk"),
    "Big5": table("時間(s),電流(A),電壓(V)", T, A, V).encode("big5"),
    "full-width brackets": table("时间\uff08分钟\uff09,电池电流\uff08毫安\uff09,总电压", T / 60, 1e3 * A, V),
}


@pytest.mark.parametrize("layout", HEADERS)
def test_the_header_is_the_line_that_the_rows_agree_with(read, layout):
    assert_right(read(HEADERS[layout]))


def test_settings_are_no_header_for_a_table_of_unknown_labels(read):
    with pytest.raises(casmhe.InputError, match="-column"):
        read("Time,Ecell,I\n" + "a,b,b\n" * 8 + table("x,y,z", T, A, V))


def test_a_column_of_one_direction_that_has_both_signs_takes_a_flag(read):
    text = table("Time,Charge current,Discharge current,Voltage", T, 0, A - 1, V)
    with pytest.raises(casmhe.InputError, match=r"Discharge current.*--current-column"):
        read(text)
    assert list(read(text, columns={"current": "Discharge current"})["current_a"]) == list(A - 1)


LOGGERS = {
    "Landt": table(
        "cell model:,x\nchannel_index,date_time_iso_string,test_time_s,step_time_s,current_A,voltage_V",
        *([1] * 60, ISO, T, T % 9, -A, V),
    ),
    "PyBaMM": table("Time [h],Current [A],Terminal voltage [V],X-averaged cell temperature [K]", T / 3600, A, V, 300),
    "Bitrode": table(
        '"Total Time, (h:m:s)",Loop Counter #1,Loop Counter #2,"Current, A","Voltage, V"',
        *([f'="0:00:{t:04.1f}"' for t in T], 1, 1, -A, V),
    ),
    "ArduPilot": "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns\nFMT, 9, 38, BAT, Qff, TimeUS,Volt,Curr\n"
    + "".join(f"GPS, {t}, 3, 9, 1, 2\nBAT, {1e6 * t:.0f}, {v}, {a}\n" for t, a, v in zip(T, A, V, strict=True)),
    "no known maker": table("Total Time,Real Time,Current (A),Voltage (V),Capacity (mAh)", T, ISO, A, V, 0),
}


@pytest.mark.parametrize("maker", LOGGERS)
def test_a_maker_is_named_on_labels_that_are_its_own(read, maker):
    log = read(LOGGERS[maker])
    assert_right(log)
    assert log.notes[0] == f"format: {maker}"


def test_the_voltage_overrules_a_maker_but_not_the_user(read):
    text = table("Data_Point,Test_Time,Current,Voltage", T, T, A, V)
    with pytest.warns(casmhe.CasmheWarning, match="unlike Arbin"):
        assert_right(read(text))
    with pytest.warns(casmhe.CasmheWarning, match="but the voltage says"):
        assert list(read(text, current_sign="charge-positive")["current_a"]) == list(-A)


def test_one_wild_row_does_not_turn_the_sign(read):
    current_a = np.tile(np.repeat([0, 2, 0, -1], 5), 3)
    log = read(table("t,i,v", T, np.where(T == 2, 9, current_a), np.where(T == 2, 9, 3.7 - 0.05 * current_a)))
    assert list(log["current_a"][3:]) == list(current_a[3:])


@pytest.mark.parametrize("words", [("Discharge", "CCCV"), ("DSG", "CHG"), ("D_CC", "C_CC"), ("恒流放电", "恒流充电")])
def test_a_magnitude_takes_its_direction_from_the_states_or_else_from_the_voltage(read, words):
    current_a = np.tile(np.repeat([0, 2, 0, -1], 5), 3)
    states = np.select([current_a > 0, current_a < 0], words, "Rest")
    log = read(table("t,i,v,Status,Step Type", T, abs(current_a), 3.7 - 0.05 * current_a, "Running", states))
    assert list(log["current_a"]) == list(current_a)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table("t,i,v", T, 1e3 * A, V), "--current-unit mA"),
        (
            table("t  step  i  v  temp", T, np.where(T == 5, "", "1"), A - 2, V, 20, separator="  "),
            "line 7 has a cell fewer",
        ),
        (table("t,i,v", T, np.repeat([0, 1, 2], 20), np.repeat([3.7, 3.75, 3.6], 20)), "--state-column"),
    ],
    ids=["milliamperes", "a blank among spaces", "one charge and one discharge"],
)
def test_what_the_data_leaves_in_doubt_gets_a_warning(read, text, words):
    with pytest.warns(casmhe.CasmheWarning, match=words):
        read(text)


def test_a_relaxing_voltage_does_not_overrule_a_maker(read):
    with pytest.warns(casmhe.CasmheWarning, match="but the voltage says"):
        assert read(table("Data_Point,Test_Time,Current,Voltage", T, T, 0.1, 4 - T / 1000))["current_a"][0] == -0.1


def test_a_guessed_sign_that_the_voltage_cannot_check_gets_a_warning(read):
    with pytest.warns(casmhe.CasmheWarning, match="--current-sign"):
        assert read(table("Time_s,Current_A,Voltage_V", T, 1, 3.3))["current_a"][0] == 1


@pytest.mark.parametrize(
    ("labels", "readings", "temperature_c"),
    [
        ("Ambient temp,Battery T2 (degC)", (20, 30), 30),
        ("Chamber Temperature,Thermocouple 1", (20, 30), 30),
        ("Cell temperature,Temp 2,Ambient temperature", (0, 30, 20), 30),
        ("Cell temperature,Ambient temperature", (-3276.8, 20), 20),
        ("Int. Temp,Ext. Temp_F_avg", (45, 86), 30),
        ("Temperature (F)", (0,), None),
        ("MOSFET temperature,Temperature limit", (50, 60), None),
    ],
)
def test_the_best_live_thermometer_is_used_and_the_others_are_named(read, labels, readings, temperature_c):
    log = read(table(f"t,i,v,{labels}", T, A, V, *readings))
    assert set(log.columns.get("temperature_c", [None])) == {temperature_c}
    assert all(repr(label) in notes(log) for label in labels.split(","))


def test_a_degree_sign_in_gbk(read):
    assert set(read(table("t,i,v,Temperature (°C)", T, A, V, 20).encode("gbk"))["temperature_c"]) == {20}


def test_zero_is_a_temperature_in_a_clean_log_and_the_truth_is_none(read):
    assert set(read(table("time_s,current_a,voltage_v,temperature_c", T, A, V, 0))["temperature_c"]) == {0}
    assert "temperature_c" not in read(table("time_s,current_a,voltage_v,true_temperature_c", T, A, V, 20))


def test_each_table_of_a_matlab_file_is_named_and_can_be_chosen():
    with pytest.warns(casmhe.CasmheWarning, match="SoC5.*SoC2.*--sheet"):
        listing = notes(casmhe.read_log(LOGS / "three_tables.mat"))
    names = [f"Pulse.T25.SoC{level}.data" for level in (9, 5, 2)]
    assert all(name in listing for name in names)
    first_v = [casmhe.read_log(LOGS / "three_tables.mat", sheet=name)["voltage_v"][0] for name in names]
    assert first_v[0] > first_v[1] > first_v[2]
    assert casmhe.read_log(LOGS / "three_tables.mat", sheet="SoC2")["voltage_v"][0] == first_v[2]
    with pytest.raises(casmhe.InputError, match=r"SoC9.*SoC5.*SoC2"):
        casmhe.read_log(LOGS / "three_tables.mat", sheet="T25")


def test_an_array_of_structs_and_a_vector_of_another_length(tmp_path):
    cycles = [{"data": {"t": T, "i": A, "v": V + more, "temperature": T[:6]}} for more in (1, 0)]
    savemat(tmp_path / "log.mat", {"cycle": np.array(cycles, dtype=object)})
    log = casmhe.read_log(tmp_path / "log.mat", sheet="cycle(2)")
    assert_right(log)
    assert "like a temperature: 'temperature'" in notes(log)


def test_a_second_table_in_a_text(read):
    text = table("Step,Time (h),Current,Voltage", [1, 2, 3], [0, 1, 2], [0, 1, 0], [4, 3.9, 4]) + "\n" + PLAIN
    with pytest.warns(casmhe.CasmheWarning, match="not 'line 1'"):
        assert_right(log := read(text))
    assert "other tables: 'line 1' (3 rows)" in notes(log)
    assert read(text, sheet="line 1")["time_s"][-1] == 7200
    with pytest.warns(casmhe.CasmheWarning, match="--sheet is not used"):
        assert_right(read(CLEAN, sheet="Sheet1"))


def test_the_other_sheets_of_a_workbook_are_listed(tmp_path):
    frame = pd.DataFrame({"Time": T, "Current": A, "Voltage": V})
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        frame[:5].assign(Cycle=1).to_excel(book, sheet_name="Statistics", index=False)
        frame.to_excel(book, sheet_name="Records", index=False)
        pd.DataFrame({"Time": T, "Aux": T}).to_excel(book, sheet_name="Probes", index=False)
    assert_right(log := casmhe.read_log(tmp_path / "log.xlsx"))
    assert "'Statistics' (5 rows)" in notes(log)
    assert "'Probes' (61 rows)" in notes(log)


def test_two_batteries_in_one_table_are_not_mixed(read):
    text = table(
        "TimeUS,Instance,Volt,Curr", *(np.repeat(1e6 * T, 2), [0, 1] * 60, np.c_[V + 8, V].ravel(), A.repeat(2))
    )
    with pytest.warns(casmhe.CasmheWarning, match="'Instance 0', not 'Instance 1'"):
        assert len(read(text)) == 60
    assert_right(read(text, sheet="Instance 1"))


def test_channels_are_taken_apart_only_where_they_alternate():
    frame = pd.DataFrame({"Time": T, "Channel": T // 30, "Current": A, "Voltage": V})
    assert_right(casmhe.read_log(frame))
    both = pd.concat([frame.assign(Channel=1, Voltage=V + 1), frame.assign(Channel=2)]).sort_values("Time")
    assert_right(casmhe.read_log(both, sheet="Channel 2"))


def piped(name):
    rows = stream_rows(io.BytesIO((LOGS / name).read_bytes()), Hints(), lambda date_s: date_s)
    return np.array([row[:4] for row in rows])


@pytest.mark.parametrize(
    "name", ["pec_test_column.csv", "px4_battery_status.csv", "ardupilot_temp_zero.csv", "leafspy.csv"]
)
def test_a_pipe_reads_as_the_file_does(name):
    expected = (
        casmhe.read_log(LOGS / name).to_frame().reindex(columns=["time_s", "current_a", "voltage_v", "temperature_c"])
    )
    np.testing.assert_allclose(piped(name), expected)


def test_a_pipe_warns_where_later_rows_speak_against_its_time():
    with pytest.warns(casmhe.CasmheWarning, match=r"in min .*--time-unit"):
        piped("maccor_minutes.txt")


def test_a_pipe_whose_clock_stands_still_goes_on():
    pipe = io.BytesIO(table("time_s,current_a,voltage_v", 0 * T, A, V).encode())
    with pytest.warns(casmhe.CasmheWarning, match="never advances"):
        assert len(list(stream_rows(pipe, Hints(), float))) == 60


def test_a_log_with_a_remark_after_each_row_is_no_list_of_settings(read):
    small = table("Step,Time,Current,Voltage", [1, 2, 3], [0, 1, 2], 1, 4)
    with pytest.warns(casmhe.CasmheWarning, match="--sheet"):
        assert_right(read(small + PLAIN.replace("\n", "\nlink up\n")))
