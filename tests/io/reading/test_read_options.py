"""The ways out for any layout: columns by number, a format for the time, and a file that keeps the options."""

import io
import json
import warnings
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import casmhe
from casmhe.cli import main
from casmhe.io import read_options
from casmhe.io.reading.hints import Hints
from tests.helpers import RICH
from tests.io.written import A, T, V, assert_right, stamps, stream_rows, table

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning")
FIXTURES = Path(__file__).parents[2] / "fixtures"
LOGS, SAVED = FIXTURES / "logs", FIXTURES / "read-options-v1.json"
NUMBERS = {"time": 1, "current": 2, "voltage": 3}
AS_SAVED = table("", stamps("%H.%M.%S", datetime(2024, 1, 1)), 1e3 * V, 100 * (-A).clip(0), 100 * A.clip(0)).lstrip()


def piped(text, hints):
    rows = np.array([row[:3] for row in stream_rows(io.BytesIO(text.encode()), hints, float)])
    return dict(zip(("time_s", "current_a", "voltage_v"), rows.T, strict=True))


def test_a_missing_header_is_named_and_numbers_stand_in_for_it():
    with pytest.raises(casmhe.InputError, match=r"header is missing.*--time-column 1"):
        casmhe.read_log(LOGS / "no_header.csv")
    log = casmhe.read_log(LOGS / "no_header.csv", columns={"time": 1, "voltage": "2", "current": 3})
    assert (len(log), log["time_s"][-1]) == (200, 99.5)
    assert log["current_a"][1:].sum() / 7200 == pytest.approx(0.444, abs=5e-4)
    assert (log["voltage_v"].min(), log["voltage_v"].max()) == pytest.approx((11.19, 12.19), abs=0.005)


HEADLESS = {
    "a title": table("Logger 7", T, A, V),
    "words in the rows": table("", stamps("%F %T"), A, V, "ON", "OK"),
    "spaces": table("", T, A, V, separator=" "),
    "decimal commas": table("", T, A, V, separator=";").replace(".", ","),
}


@pytest.mark.parametrize("layout", HEADLESS)
def test_rows_without_a_header(read, layout):
    with pytest.raises(casmhe.InputError, match="header is missing"):
        read(HEADLESS[layout])
    assert_right(read(HEADLESS[layout], columns=NUMBERS))
    assert_right(piped(HEADLESS[layout], Hints(NUMBERS, current_sign="discharge-positive")))


def test_numbers_count_the_columns_of_a_header_unless_a_label_is_that_number(read):
    assert_right(read("Rig 4, day 2, run 9\n" + table("a,b (mA),c", T, 1e3 * A, V), columns=NUMBERS))
    assert_right(read(table("Time,Voltage,x", T, V, A), columns={"current": 3}))
    assert_right(read(table("time,3,2", T, V, A), columns={"current": 2, "voltage": 3}))
    assert_right(read(table("0,1,2", T, A, V), columns={"time": 0, "current": 1, "voltage": 2}))
    assert_right(casmhe.read_log(pd.DataFrame(np.c_[T, A, V]), columns={"time": 0, "current": 1, "voltage": 2}))
    for header in ("a,b,c", ""):
        with pytest.raises(casmhe.InputError, match="no column 4, since it has 3"):
            read(table(header, T, A, V), columns=NUMBERS | {"voltage": 4})


@pytest.mark.parametrize(
    "form", ["%d%m%Y-%H%M%S", "%a %b %d %H:%M:%S %Y", "%Y.%j %Hh%Mm%S.%f", "%H%M%S", "%m%d%H%M%S", "%d/%m %H:%M:%S"]
)
def test_a_format_reads_any_time(read, form):
    written = [int(stamp) if stamp.isdigit() else stamp for stamp in stamps(form, datetime(2023, 1, 1, 9))]
    text = table("Time,Current,Voltage", written, A, V)
    assert_right(read(text, time_format=form))
    assert_right(piped(text, Hints(current_sign="discharge-positive", time_format=form)))


def test_a_format_settles_the_order_of_a_date_in_a_column_of_its_own(read):
    text = table("Date,Time,Current,Voltage", ["03/04/2024"] * 60, stamps("%T", datetime(2024, 1, 1)), A, V)
    assert read(text, time_format="%m/%d/%Y %H:%M:%S").origin_s == pd.Timestamp("2024-03-04").timestamp()


@pytest.mark.parametrize(("form", "words"), [("%Q", "is unknown"), ("hh:mm", "is unknown"), ("%H:%M", "does not fit")])
def test_a_wrong_format_is_refused(read, form, words):
    with pytest.raises(casmhe.InputError, match=words):
        read(table("Time,Current,Voltage", T, A, V), time_format=form)


def test_packed_stamps_that_fit_two_formats_take_the_flag(read):
    text = table("Time,Current,Voltage", stamps("%m%d%H%M%S", datetime(2023, 4, 5), 10), A, V)
    with pytest.raises(casmhe.InputError, match="--time-format %m%d%H%M%S or %d%m%H%M%S"):
        read(text)
    assert_right(read(text, time_format="%m%d%H%M%S"), step_s=10)


def test_the_file_of_the_first_format_opens(read):
    warnings.filterwarnings("ignore", ".*--dbc is not used")
    assert_right(read(AS_SAVED, read_options=SAVED))
    hints = read_options.as_hints(SAVED)
    assert_right(piped(AS_SAVED, hints))
    assert hints.dbc == str(FIXTURES / "battery.dbc")


def test_a_fleet_reads_its_logs_with_a_file_of_options(tmp_path):
    (tmp_path / "log.csv").write_text(table("", T, -A, V))
    read_options.save(Hints(NUMBERS, current_sign="charge-positive"), saved := tmp_path / "options.json")
    summary = casmhe.fleet(tmp_path / "log.csv", RICH, out=tmp_path / "out", workers=1, read_options=saved)
    assert list(summary.status) == ["ok"]
    assert "charge is positive, as given" in summary.message[0]


def test_keywords_override_the_file(read):
    warnings.filterwarnings("ignore", ".*--dbc is not used")
    log = read(AS_SAVED, read_options=SAVED, units={"current": "dA"})
    np.testing.assert_allclose(log["current_a"], 10 * A)
    text = table("", T, 1e3 * V, 0, 0, A)
    assert_right(read(text, read_options=SAVED, columns={"current": 5}, units={"time": "s"}))


@pytest.mark.parametrize(
    "name", sorted({path.name for path in LOGS.iterdir()} - {"no_header.csv", "px4_unknown_current.csv"})
)
def test_saved_options_read_a_file_as_it_was_understood(name, tmp_path):
    saved, first, again = (str(tmp_path / each) for each in ("options.json", "first.csv", "again.csv"))
    with warnings.catch_warnings(action="ignore"):
        assert not main(["convert", str(LOGS / name), "--out", first, "--save-read-options", saved])
        assert not main(["convert", str(LOGS / name), "--out", again, "--read-options", saved])
    assert Path(again).read_text() == Path(first).read_text()


def test_saved_options_give_a_pipe_what_only_a_file_can_show(tmp_path):
    saved, path = tmp_path / "options.json", LOGS / "vedirect.csv"
    assert not main(["convert", str(path), "--out", str(tmp_path / "out.csv"), "--save-read-options", str(saved)])
    assert json.loads(saved.read_text())["units"] == {"current": "mA", "voltage": "mV"}
    assert piped(path.read_text(), read_options.as_hints(saved))["current_a"][0] == pytest.approx(8.3)
    with pytest.warns(casmhe.CasmheWarning) as said:
        piped(path.read_text(), Hints())
    assert "--current-unit mA" in str(said[0].message)


def test_a_pipe_passes_over_biologics_settings():
    assert list(piped((LOGS / "biologic_long_settings.txt").read_text(), Hints())["time_s"]) == [0, 2, 4, 6, 8, 10]


def test_a_pipe_takes_no_code_for_a_current():
    with pytest.warns(casmhe.CasmheWarning, match="no current was measured"):
        assert np.isnan(piped((LOGS / "px4_unknown_current.csv").read_text(), Hints())["current_a"]).all()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({"colums": {}}, "'colums'; use one of columns"),
        ({"columns": ["a"]}, "columns is"),
        ({"units": {"current": "furlong"}}, "furlong"),
        ({"columns": {"charge_current": "a"}}, "both --discharge-current-column and"),
        ({"format_version": 2}, "upgrade"),
    ],
)
def test_a_flawed_file_of_options_is_named(tmp_path, content, words):
    (path := tmp_path / "options.json").write_text(json.dumps({"format_version": 1} | content))
    for run in (
        lambda: casmhe.read_log("log", read_options=path),
        lambda: casmhe.health("log", RICH, read_options=path),
        lambda: casmhe.fleet("log", RICH, out=tmp_path, read_options=path),
    ):
        with pytest.raises(casmhe.InputError, match=f"options.json.*{words}"):
            run()


def test_a_list_of_columns_has_the_likely_ones_first_and_marks_its_cut(read):
    header = ",".join(["time", *(f"axis {n}" for n in range(30)), "motor current", "voltage"])
    with pytest.raises(casmhe.InputError, match=r"among: motor current, time, voltage, axis 0, .* and 13 more"):
        read(table(header, T, *[0] * 30, A, V))


def test_the_limit_on_columns_is_named(read):
    others = ",".join(f"strain gauge on the wall {n}" for n in range(1200))
    with pytest.warns(casmhe.CasmheWarning, match="over 1,000 columns, which is the limit"):
        assert_right(read(table(f"time,current,voltage,{others}", T, A, V, *[0] * 1200)))
    with pytest.raises(casmhe.InputError, match="over 1,000 columns, which is the limit"):
        read(table(f"time,{others},current,voltage", T, *[0] * 1200, A, V))
