"""The voltages of a pack's cells: which columns hold them, what they read, and how many cells there are."""

import io
import time

import numpy as np
import pandas as pd
import pytest

import casmhe
from casmhe.cli import main
from casmhe.io.reading.hints import Hints
from tests.conftest import SHARED
from tests.io.written import A, T, V, assert_right, notes, stream_rows, table

pytestmark = pytest.mark.filterwarnings("error::casmhe.CasmheWarning")
MANY = (V[:, None] + np.random.default_rng(0).uniform(-0.05, 0.05, 96)).round(3)
CELLS = MANY[:, :4]
PACK_V = CELLS.sum(axis=1).round(3)
SIGN = {"current_sign": "discharge-positive"}


def numbered(form, cells=CELLS, first=1):
    return {form.format(number): column for number, column in enumerate(cells.T, first)}


def millivolts(cells):
    return np.rint(1000 * cells).astype(int)


def pack(columns, pack_v=PACK_V, labels=("Time (s)", "Current (A)", "Voltage (V)"), separator=","):
    columns = dict(zip(labels, (T, A) if pack_v is None else (T, A, pack_v), strict=False)) | columns
    return table(separator.join(columns), *columns.values(), separator=separator)


def clean(cells=CELLS, pack_v=PACK_V):
    return pack(numbered("cell{}_v", cells), pack_v, ("time_s", "current_a", "voltage_v")).replace("nan", "")


def changed(cells, where, value):
    cells = cells.astype(object if isinstance(value, str) else float)
    cells[where] = value
    return cells


def assert_cells(log, cells=CELLS, pack_v=PACK_V):
    expected = numbered("cell{}_v", cells)
    assert [name for name in log.columns if name.startswith("cell")] == list(expected)
    np.testing.assert_allclose(np.column_stack([log[name] for name in expected]), cells, atol=1e-9)
    np.testing.assert_allclose(log["voltage_v"], pack_v, atol=1e-9)
    np.testing.assert_allclose(log["current_a"], A)


def assert_no_cells(log):
    assert not [name for name in log.columns if name.startswith("cell")]


def piped(text):
    return list(stream_rows(io.BytesIO(text.encode()), Hints(**SIGN), float))


SPELLINGS = [
    *("Cell {}", "Cell{:02}", "Cell Voltage A{}", "V{}", "U_{:02}_V", "VOLT_{}", "C{}", "CP{}", "voltage_cell_v[{}]"),
    *(
        "Zelle {}",
        "单体电压{}",
        "Aux_Voltage_{}",
        "Aux_Voltage_{}(V)",
        "M1C{}",
        "Cell {} Voltage",
        "VCELL{}",
        "cell{}_v",
    ),
]


@pytest.mark.parametrize("form", SPELLINGS)
@pytest.mark.parametrize("pack_v", [PACK_V, None], ids=["beside the pack", "alone"])
def test_each_spelling_in_volts_or_millivolts(read, form, pack_v):
    assert_cells(read(pack(numbered(form), pack_v)))
    assert_cells(read(pack(numbered(form, millivolts(CELLS)), pack_v)))


def test_a_unit_in_the_label_in_a_row_of_its_own_or_after_each_value(read):
    assert_cells(read(pack(numbered("Cell_{} (mV)", millivolts(CELLS)))))
    header, body = pack(numbered("Cell {}", millivolts(CELLS)), labels=("Time", "Current", "Voltage")).split("\n", 1)
    assert_cells(read(f"{header}\ns,A,V,mV,mV,mV,mV\n{body}"))
    assert_cells(read(pack(numbered("Cell {}", np.char.add(CELLS.astype(str), " V")))))
    assert_cells(read(pack(numbered("Cell {}", np.char.add(millivolts(CELLS).astype(str), "mV")))))


@pytest.mark.parametrize("pack_v", [PACK_V, None], ids=["beside the pack", "alone"])
def test_decimal_commas(read, pack_v):
    assert_cells(read(pack(numbered("Zelle {}"), pack_v, separator=";").replace(".", ",")))


def test_a_frame_and_a_workbook(tmp_path):
    frame = pd.read_csv(io.StringIO(pack(numbered("Cell {}", changed(CELLS, (5, 1), np.nan)))))
    frame.to_excel(tmp_path / "log.xlsx", index=False)
    for source in (frame, frame.convert_dtypes(), tmp_path / "log.xlsx"):
        assert_cells(casmhe.read_log(source), changed(CELLS, (5, 1), np.nan))


def test_numbering_from_0_is_renumbered(read):
    log = read(pack(numbered("voltage_cell_v[{}]", first=0)))
    assert_cells(log)
    assert "renumbered from 1" in notes(log)


def test_cells_are_in_the_order_of_their_numbers_and_modules(read):
    cells, pack_v = MANY[:, :12], MANY[:, :12].sum(axis=1)
    assert_cells(read(pack(dict(sorted(numbered("Cell {}", cells).items())), pack_v)), cells, pack_v)
    for first, second in (("M1C{}", "M2C{}"), ("Cell Voltage A{}", "Cell Voltage B{}")):
        assert_cells(read(pack(numbered(second, cells[:, 6:]) | numbered(first, cells[:, :6]), pack_v)), cells, pack_v)


@pytest.mark.parametrize(
    "form",
    [
        *("Cell Temp {}", "Cell {} (°C)", "Cell {} Temperature", "T_Cell{}", "Cell {} Balancing", "Balance Cell {}"),
        *("Cell {} Resistance", "Cell {} (mOhm)", "Max Cell Voltage {}", "Min Cell Voltage {}", "Mean Cell Voltage {}"),
    ],
)
def test_other_numbered_columns_are_no_cells_whatever_they_read(read, form):
    assert_no_cells(read(pack(numbered(form))))
    assert_cells(read(pack(numbered(form, CELLS + 0.1) | numbered("Cell {}"))))


@pytest.mark.parametrize("form", ["Cell {}", "C{}", "V{}"])
@pytest.mark.parametrize("values", [CELLS + 21, (CELLS > 3.8) * 1, CELLS / 1000], ids=["degrees", "flags", "ohms"])
def test_a_vague_label_needs_the_readings_of_cells(read, form, values):
    assert_no_cells(read(pack(numbered(form, values))))
    assert_cells(read(pack(numbered(form, values) | numbered("U{}"))))
    with pytest.raises(casmhe.InputError, match="--voltage-column"):
        read(pack(numbered(form, values), None))


def test_statistics_of_the_cells_are_neither_cells_nor_the_pack(read):
    statistics = {"Max Cell Voltage": CELLS.max(axis=1), "Average Cell Voltage": CELLS.mean(axis=1)}
    assert_cells(read(pack(statistics | numbered("Cell Voltage {}"), None)))


@pytest.mark.parametrize("label", ["Pack Voltage", "Stack Voltage", "Total Voltage (V)"])
def test_the_pack_goes_before_its_first_cell(read, label):
    assert_cells(read(pack(numbered("Cell {} Voltage") | {label: PACK_V + 0.1}, None)), pack_v=PACK_V + 0.1)


@pytest.mark.parametrize("code", [0, 65535, -1, "", "n/a", "error"])
@pytest.mark.parametrize("cells", [CELLS, millivolts(CELLS)], ids=["V", "mV"])
def test_a_dropout_is_missing_and_so_is_the_sum(read, cells, code):
    where = ([0, 7, 59], [1, 0, 3])
    columns, expected = numbered("Cell {}", changed(cells, where, code)), changed(CELLS, where, np.nan)
    assert_cells(read(pack(columns)), expected)
    assert_cells(read(pack(columns, None)), expected, expected.sum(axis=1))


@pytest.mark.parametrize("volts", [0.4, 1.9, 5.0])
def test_a_collapse_is_kept(read, volts):
    cells = changed(CELLS, np.s_[20:, 2], volts)
    for written in (cells, millivolts(cells)):
        assert_cells(read(pack(numbered("V{}", written))), cells)


@pytest.mark.parametrize("code", [0, 65535, ""])
def test_unused_channels_at_the_end_are_dropped_and_a_hole_is_kept(read, code):
    channels = changed(changed(millivolts(MANY[:, :16]), np.s_[:, 4:], code), np.s_[:, 1], code)
    log = read(pack(numbered("Cell {}", channels)))
    assert_cells(log, changed(CELLS, np.s_[:, 1], np.nan))
    assert "left out: 'Cell 5'" in notes(log)
    assert "no reading throughout: cell2_v" in notes(log)


def test_a_hole_in_the_numbering_is_kept_and_leaves_no_sum(read):
    columns = numbered("Cell {}")
    del columns["Cell 3"]
    with pytest.warns(casmhe.CasmheWarning, match="--voltage-column"):
        assert_cells(read(pack(columns, None)), changed(CELLS, np.s_[:, 2], np.nan), np.nan)


def test_idle_inputs_that_end_each_module_are_no_cells(read):
    first, second = (np.column_stack([CELLS[:, start : start + 2], 0 * T]) for start in (0, 2))
    assert_cells(read(pack(numbered("M1C{}", first) | numbered("M2C{}", second))))


def test_a_sum_that_differs_from_the_pack_is_left_to_the_estimator(read):
    channels = changed(MANY[:, :6], np.s_[:, 4:], 0)
    assert_cells(read(pack(numbered("Cell {}", channels), 2 * PACK_V)), pack_v=2 * PACK_V)
    assert_cells(read(clean(pack_v=V)), pack_v=V)


@pytest.mark.parametrize(
    "others",
    [
        {"Aux_Voltage_1": V + 0.1, "Aux_Voltage_2": 0.1},
        {"V1": V + 1.5, "V2": 1.5},
        {"C1": 1800, "C2": 2400},
        {"Cell 1 Voltage": V, "Cell 2 Voltage": V},
        {"Cell 1": V, "Cell 2": 0, "Cell 3": 0},
        {"Cell 1": V},
    ],
    ids=["electrodes", "against a reference", "farads", "in parallel", "one of three channels", "one channel"],
)
def test_a_single_cell_stays_one(read, others):
    log = read(pack(others, V))
    assert_right(log)
    assert_no_cells(log)


def test_a_single_cell_on_a_monitor_for_more(read):
    log = read(pack({"Cell 1 Voltage": V, "Cell 2 Voltage": 0}, None))
    assert_right(log)
    assert_no_cells(log)


@pytest.mark.parametrize("form", ["Cell {}", "cell{}_v"])
def test_a_cell_named_as_the_voltage_is_read_alone(read, form):
    log = read(pack(numbered(form)), columns={"voltage": form.format(2)})
    np.testing.assert_equal(log["voltage_v"], CELLS[:, 1])
    assert_no_cells(log)


def test_a_pack_that_is_labelled_like_its_cells_can_be_named(read):
    assert_cells(read(pack({"V0": PACK_V} | numbered("V{}"), None), columns={"voltage": "V0"}))


def history(sensors):
    rows = ((name, x, t) for name, values in sensors.items() for t, x in zip(T, values, strict=True))
    lines = (f"sensor.{name},{x},2025-03-17T09:00:{t:02.0f}Z\n" for name, x, t in rows)
    return "entity_id,state,last_changed\n" + "".join(lines)


@pytest.mark.parametrize("form", ["jk_bms_cell_voltage_{}", "jk_bms_cell_{}_voltage", "balancer_cell_{}"])
def test_a_history(read, form):
    cells = numbered(form, changed(CELLS, (9, 2), "unavailable")) | numbered("jk_bms_cell_resistance_{}")
    sensors = {"jk_bms_current": A, "jk_bms_min_cell_voltage": CELLS.min(axis=1)} | cells
    expected = changed(CELLS, (9, 2), np.nan)
    assert_cells(read(history(sensors | {"jk_bms_total_voltage": PACK_V})), expected)
    assert_cells(read(history(sensors)), expected, expected.sum(axis=1))


def test_in_a_history_of_two_batteries_the_cells_follow_the_current(read):
    first = {"bms_1_current": -A, "bms_1_voltage": PACK_V + 0.4} | numbered("bms_1_cell_voltage_{}", CELLS + 0.1)
    second = {"bms_2_current": A, "bms_2_voltage": PACK_V} | numbered("bms_2_cell_voltage_{}")
    assert_cells(read(history(first | second), columns={"current": "sensor.bms_2_current"}))


@pytest.mark.parametrize("pack_v", [PACK_V, None], ids=["beside the pack", "alone"])
def test_convert_writes_a_log_that_stays_as_it_is(tmp_path, pack_v):
    channels = changed(changed(millivolts(MANY[:, :6]), np.s_[:, 4:], 0), ([0, 59], [3, 3]), 65535)
    raw, once, twice = (tmp_path / f"{name}.csv" for name in ("raw", "once", "twice"))
    raw.write_text(pack(numbered("Cell{:02}", channels, first=0), pack_v))
    main(["convert", str(raw), "--out", str(once)])
    main(["convert", str(once), "--out", str(twice)])
    assert once.read_text().startswith("time_s,current_a,voltage_v,cell1_v,cell2_v,cell3_v,cell4_v\n")
    assert once.read_text() == twice.read_text()
    np.testing.assert_equal(casmhe.read_log(once).columns, casmhe.read_log(raw).columns)


def test_blanks_do_not_slow_a_large_pack(read):
    def seconds(cells):
        frame = pd.DataFrame({"time_s": range(len(cells)), "current_a": 0, "voltage_v": 360})
        text = frame.join(pd.DataFrame(numbered("cell{}_v", cells))).to_csv(index=False)
        start = time.process_time()
        log = read(text)
        np.testing.assert_equal(log["cell96_v"], cells[:, -1])
        return time.process_time() - start

    cells = np.tile(MANY, (50, 1))
    blanks = np.random.default_rng(1).random(cells.shape) < 0.05
    assert seconds(changed(cells, blanks, np.nan)) < 3 * seconds(cells)


@pytest.mark.parametrize("pack_v", [PACK_V, None], ids=["beside the pack", "alone"])
def test_a_pipe_gives_the_cells_of_each_row(pack_v):
    channels = changed(changed(millivolts(MANY[:, :8]), np.s_[:, 4:], 0), ([0, 30], [1, 3]), 0)
    rows, expected = piped(pack(numbered("Cell {}", channels), pack_v)), changed(CELLS, ([0, 30], [1, 3]), np.nan)
    np.testing.assert_allclose([row[4] for row in rows], expected)
    np.testing.assert_allclose([row[2] for row in rows], expected.sum(axis=1) if pack_v is None else pack_v)


@pytest.mark.parametrize("where", [np.s_[0, 3], np.s_[0, :]], ids=["the last", "all"])
def test_a_pipe_counts_cells_that_drop_out_in_its_first_row(where):
    cells = changed(CELLS, where, np.nan)
    np.testing.assert_allclose([row[4] for row in piped(clean(cells))], cells)


def test_a_pipe_warns_of_a_channel_that_wakes_late():
    with pytest.warns(casmhe.CasmheWarning, match="'Cell 4' has readings"):
        rows = piped(pack(numbered("Cell {}", changed(CELLS, (0, 3), 0)), None))
    assert {len(row[4]) for row in rows} == {3}


@pytest.mark.parametrize("others", [{}, {"V1": V + 0.1, "V2": 0.1}, {"Cell 1": 0, "Cell 2": 0}])
def test_a_pipe_of_a_single_cell_gives_none(others):
    assert [row[2::2] for row in piped(pack(others, V))] == [(v, None) for v in V]


@pytest.mark.parametrize(("name", "count"), [("leaf_6s_2c", 6), ("lfp_4s_charge", 4), ("car_88s_failure", 88)])
def test_measured_packs(name, count):
    if not (path := SHARED / "service" / "packs" / f"{name}.csv.gz").exists():
        pytest.skip("the measured packs are not in ../shared/service/packs; set CASMHE_SHARED")
    written = pd.read_csv(path).filter(regex=r"cell\d+_v")
    cells = casmhe.read_log(path).to_frame().filter(regex=r"cell\d+_v")
    assert cells.shape[1] == count
    pd.testing.assert_frame_equal(cells, written.where((written > 0) & (written < 6)))
