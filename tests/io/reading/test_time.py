"""The column of time and its unit are held against the data."""

from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import pytest

import casmhe
from casmhe.io.reading import conversion
from tests.io.written import A, T, V, assert_right, notes, stamps, table

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning")
SIZES_S = {"us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400}
DATES = stamps("%Y-%m-%d %H:%M:%S")


def test_a_column_that_never_advances_is_no_time(read):
    assert_right(read(table("Test Time (s),Date Time,Current,Voltage", 0 * T, DATES, A, V)))
    with pytest.raises(casmhe.InputError, match=r"never advances.*--time-column"):
        read(table("Time,Current,Voltage", 412 + 0 * T, A, V))


@pytest.mark.parametrize("unit", SIZES_S)
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M"])
def test_dates_tell_the_unit_even_if_they_are_coarse(read, unit, form):
    log = read(table("Time,Date Time,Current,Voltage", 10 * T / SIZES_S[unit], stamps(form, step_s=10), A, V))
    assert_right(log, step_s=10)
    assert f"in {unit} (by column 'Date Time')" in notes(log)


def test_dates_tell_the_unit_of_a_named_column_and_across_a_pause(read):
    dates = DATES[:30] + stamps("%Y-%m-%d %H:%M:%S", datetime(2024, 3, 9))[30:]
    assert_right(read(table("x,Date Time,Current,Voltage", T / 60, dates, A, V), columns={"time": "x"}))


@pytest.mark.parametrize("unit", SIZES_S)
def test_the_charge_counter_tells_the_unit(read, unit):
    step_ah = np.concatenate([np.cumsum(np.abs(part)) for part in np.split(A, 3)]) / 3600
    assert_right(read(table("Time,Current (A),Voltage,Capacity (mAh)", T / SIZES_S[unit], A, V, 1e3 * step_ah)))


@pytest.mark.parametrize(
    "numbers",
    [
        *((1.7e9 + T) * per_s for per_s in (1, 1e3, 1e6, 1e9)),
        *(day + T / 86400 for day in (45_733.5, 739_693.5)),
        stamps("%Y%m%d%H%M%S"),
    ],
    ids=["s", "ms", "us", "ns", "spreadsheet", "MATLAB", "packed"],
)
def test_a_date_as_a_number_is_told_by_its_size(read, numbers):
    assert_right(read(table("Time,Current,Voltage", numbers, A, V)))


def test_seconds_that_pass_through_day_numbers_stay_seconds(read):
    assert_right(read(table("Time,Current,Voltage", 45_733 + T / 10, A, V)), step_s=0.1)


@pytest.mark.parametrize(
    ("numbers", "step_s"),
    [(1e3 * T, 1), (1.5e9 + 2e5 * T, 0.2), (1e9 * T, 1), (300 * T, 300), (T / 3600, 1 / 3600), (T / 6, 1 / 6)],
    ids=["ms since boot", "us since boot", "ns since boot", "five minutes or 300 ms", "hours", "minutes"],
)
def test_a_unit_in_doubt_gets_a_warning_that_the_flag_ends(read, numbers, step_s):
    text = table("Time,Current,Voltage", numbers, A, V)
    with pytest.warns(casmhe.CasmheWarning, match="--time-unit"):
        assert_right(read(text), step_s=step_s)
    assert_right(read(text, units={"time": "min"}), step_s=60 * (numbers[1] - numbers[0]))


def test_a_stated_unit_that_the_dates_contradict_gets_a_warning(read):
    with pytest.warns(casmhe.CasmheWarning, match="read in s, but counts min"):
        read(table("Time (s),Date Time,Current,Voltage", T / 60, DATES, A, V))


def test_a_time_of_day_without_colons_gets_a_warning(read):
    with pytest.warns(casmhe.CasmheWarning, match="hhmmss"):
        read(table("Time,Current,Voltage", stamps("%H%M%S", datetime(2024, 1, 1, 9), step_s=5), A, V))


def test_a_time_that_restarts_after_the_surveyed_rows_gives_way_to_the_dates(read, monkeypatch):
    monkeypatch.setattr(conversion, "SURVEYED_ROWS", 20)
    assert_right(read(table("Time (s),Date Time,Current,Voltage", T % 40, DATES, A, V)))


@pytest.mark.parametrize("day_1", [datetime(1900, 1, 1), datetime(1904, 1, 2)])
def test_a_spreadsheets_clock_goes_on_past_24_hours(day_1):
    cells = [time(23, 59, 30 + t) for t in range(30)] + [day_1 + timedelta(seconds=t) for t in range(30)]
    assert_right(casmhe.read_log({"Time": cells, "Current": A, "Voltage": V}))


def test_a_change_of_the_clocks_is_named(read):
    with pytest.warns(casmhe.CasmheWarning, match="skips an hour at line 102, as at a change of the clocks"):
        casmhe.read_log(Path(__file__).parents[2] / "fixtures/logs/spring_clock_change.csv")
    autumn = [stamp.replace(" 03:", " 02:") for stamp in stamps("%F %T", datetime(2024, 10, 27, 2, 59, 30))]
    with pytest.warns(casmhe.CasmheWarning, match="repeats an hour at line 32"):
        read(table("Timestamp,Current,Voltage", autumn, A, V))
    assert_right(read(table("Timestamp,Epoch,Current,Voltage", autumn, 1.7e9 + T, A, V)))


@pytest.mark.parametrize(("form", "hour"), [("%FT%TZ", 1), ("%F %T", 13)], ids=["in UTC", "at noon"])
def test_a_pause_of_an_hour_is_no_change_of_the_clocks(read, form, hour):
    before, after = (stamps(form, datetime(2024, 3, 31, h, 59, 30)) for h in (hour, hour + 1))
    assert np.ptp(read(table("Timestamp,Current,Voltage", before[:30] + after[30:], A, V))["time_s"]) == 3659


@pytest.mark.parametrize(
    ("labels", "forms"),
    [
        ("Datum,Uhrzeit", ("%d.%m.%Y", "%T")),
        ("Date (YYYY-MM-DD),Time (hh:mm:ss)", ("%F", "%T")),
        ("Time", ("%y/%m/%d %T",)),
    ],
)
def test_days_count_however_they_are_written(read, labels, forms):
    columns = (stamps(form, step_s=90_000) for form in forms)
    assert_right(read(table(f"{labels},Current,Voltage", *columns, A, V)), step_s=90_000)


def test_seconds_that_nothing_confirms_are_noted_with_the_flag(read):
    assert "--time-unit" in notes(read(table("Time,Current,Voltage", T, A, V)))
    with pytest.warns(casmhe.CasmheWarning, match="as min, if column 'Duration' is in s"):
        assert_right(read(table("Time,Duration,Current,Voltage", T, 60 * (T % 20), A, V)), step_s=60)


def test_stamps_too_coarse_for_the_rows_get_a_warning(read):
    with pytest.warns(casmhe.CasmheWarning, match="advances in only 10 of 60 rows"):
        read(table("Date Time,Current,Voltage", stamps("%F %H:%M", step_s=10), A, V))
