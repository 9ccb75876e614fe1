"""JSON Lines, in a file and in a pipe; and a pipe's rows that have no time."""

import io
import json
import warnings
from itertools import count

import numpy as np
import pytest

import casmhe
from casmhe.io.pipes import stream_batches
from casmhe.io.reading.hints import Hints
from tests.cli.test_pipe import Trickle
from tests.stored import FIXTURES

GIVEN = (FIXTURES / "logs/json_lines.txt").read_text()
ROWS = [json.loads(line) for line in GIVEN.splitlines()]
CURRENT_A, VOLTAGE_V = ([row[key] for row in ROWS] for key in ("current", "voltage"))
SIGN = {"current_sign": "discharge-positive"}


def lines(make):
    return "".join(json.dumps(make(row)) + "\n" for row in ROWS)


def piped(text, lines_at_once=1, since_s=None, **hints):
    with warnings.catch_warnings(record=True, action="always") as said:
        batches = list(stream_batches(Trickle(text, lines_at_once), Hints(**hints), float, since_s))
    names = "time_s", "current_a", "voltage_v"
    return *(np.concatenate([getattr(batch, name) for batch in batches]) for name in names), str(list(map(str, said)))


def test_the_reported_file_gives_its_values():
    log = casmhe.read_log(FIXTURES / "logs/json_lines.txt")
    assert (len(log), np.ptp(log["time_s"])) == (200, 99.5)
    assert log["current_a"][1:] @ np.diff(log["time_s"]) / 3600 == pytest.approx(0.444, abs=5e-4)
    assert (log["voltage_v"].min(), log["voltage_v"].max()) == pytest.approx((11.19, 12.19), abs=0.005)


LAYOUTS = {
    "plain": GIVEN,
    "nested": lines(lambda r: {"ts": r["time"], "battery": {"voltage": r["voltage"], "current": r["current"]}}),
    "texts": lines(lambda r: {"note": 'a\t5" cell,\n', **{key: str(value) for key, value in r.items()}}),
    "keys in any order": lines(lambda r: dict(sorted(r.items(), reverse=r["time"] % 1 > 0))),
    "a banner, a blank and a cut-off end": 'booting\n{"event": "start"}\n\n' + GIVEN + '{"time": 100.0, "volt',
    "an array": "[\n" + GIVEN.replace("}\n", "},\n") + "]\n",
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_file_and_a_pipe_give_the_same_rows(read, name):
    log, expected = read(LAYOUTS[name]), [np.arange(200) / 2, CURRENT_A, VOLTAGE_V]
    np.testing.assert_array_equal([log["time_s"], log["current_a"], log["voltage_v"]], expected)
    for lines_at_once in (1, 64):
        np.testing.assert_array_equal(piped(LAYOUTS[name], lines_at_once, **SIGN)[:3], expected)


def test_a_key_that_comes_late_is_read_from_a_file_and_named_in_a_pipe(read):
    text = lines(lambda r: r | ({"temperature": 21.5} if r["time"] > 50 else {}))
    assert read(text)["temperature_c"][-1] == 21.5
    assert "line 102 has the new key" in piped(text, **SIGN)[3]


def test_a_list_gives_the_cells(read):
    log = read(lines(lambda r: r | {"cell_voltages": [round(r["voltage"] / 3 + d, 3) for d in (0.01, 0, -0.01)]}))
    np.testing.assert_allclose(log["cell1_v"] - log["cell3_v"], 0.02, atol=0.0011)


@pytest.mark.parametrize("above", ['{"cell": "A1"}', "a: b\n" * 5 + '{"current": 2, "voltage": 4.2}'])
def test_a_line_of_json_above_a_table_is_only_a_remark(read, above):
    text = above + "\ntime_s,current_a,voltage_v\n0,1,3.7\n1,1,3.7\n"
    assert len(read(text)) == len(piped(text)[0]) == 2


def rows(pattern):
    return "".join(pattern.format(i=i, v=v) + "\n" for i, v in zip(CURRENT_A, VOLTAGE_V, strict=True))


UNTIMED = {
    "clean": ("current_a,voltage_v\n" + rows("{i},{v}"), {}),
    "a banner": ("logger 1.2\nVoltage (V)\tCurrent (A)\n" + rows("{v}\t{i}") + "bye\n", SIGN),
    "decimal commas": ("Strom;Spannung\n" + rows("{i};{v}").replace(".", ","), SIGN),
    "a row of units": ("Current,Voltage\nA,V\n" + rows("{i},{v}"), SIGN),
    "no header": (rows("{v} {i}"), SIGN | {"columns": {"current": 2, "voltage": 1}}),
    "JSON": (rows('{{"current": {i}, "voltage": {v}}}'), SIGN),
}


@pytest.mark.parametrize("name", UNTIMED)
def test_rows_with_no_time_are_stamped_as_they_arrive(monkeypatch, name):
    text, hints = UNTIMED[name]
    monkeypatch.setattr("time.time", count(1.8e9, 2).__next__)
    time_s, current_a, voltage_v, said = piped(text, 1, 1.8e9, **hints)
    np.testing.assert_array_equal([current_a, voltage_v], [CURRENT_A, VOLTAGE_V])
    np.testing.assert_allclose(np.diff(time_s)[1:], 2)
    assert "stamped as it arrives" in said


def test_their_row_of_units_counts():
    assert piped("Current,Voltage\nmA,mV\n500,3700\n", **SIGN)[1:3] == ([0.5], [3.7])


def test_rows_that_waited_are_spread_over_their_wait(monkeypatch):
    monkeypatch.setattr("time.time", lambda: 1.8e9)
    time_s = piped(UNTIMED["clean"][0], 1000, 1.8e9 - 20)[0]
    np.testing.assert_allclose(time_s - 1.8e9, np.linspace(-19.9, 0, 200), atol=1e-4)


def test_a_redirected_file_is_not_stamped():
    with pytest.raises(casmhe.InputError, match="--time-column"):
        list(stream_batches(io.BytesIO(UNTIMED["clean"][0].encode()), Hints(), float))
