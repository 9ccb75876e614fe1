"""Each cell of a string, against simulated truth and measured packs."""

import copy
import pickle
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import casmhe
from benchmarks import packs
from benchmarks.strings import DAY_S, Oddity, cycles, string
from tests.conftest import SHARED
from tests.helpers import RICH, assert_physical, assert_same_rows, changed

COUNT = 6
LOAD = cycles(RICH.capacity_ah, 2)
FIRST_DRIVE = slice(800)


@cache
def odd():
    """Cell 2 is 12 % short of capacity, and cell 4 is 8 points low."""
    return string(RICH, LOAD, COUNT, packs.ODD)


@cache
def sound():
    return string(RICH, LOAD, COUNT, {}, seed=1)


@cache
def _estimator():
    return casmhe.Estimator(RICH, pack=f"{COUNT}s")


@pytest.fixture
def estimator(long_run):
    _estimator().reset()
    return _estimator()


def alarms(cells):
    return {row.cell: re.sub(r" since \d+ s", "", row.alarm) for row in cells.itertuples() if row.alarm}


def step(estimator, log, row):
    cells_v = [log[f"cell{i + 1}_v"][row] for i in range(COUNT)]
    return estimator.step(*(log[name][row] for name in ("time_s", "current_a", "voltage_v")), cells_v=cells_v)


def with_cell(log, number, rows, voltage_v):
    cell_v = log[f"cell{number}_v"].copy()
    cell_v[rows] = voltage_v
    return changed(log, **{f"cell{number}_v": cell_v})


def assert_finds_each_cell(cells, truth):
    np.testing.assert_allclose(cells.soc, truth.soc[-1], atol=0.01)
    np.testing.assert_allclose(cells.capacity_ah, truth.capacity_ah, rtol=0.02)
    np.testing.assert_allclose(cells.r0_factor, truth.resistance, rtol=0.1)
    assert np.all(np.abs(cells.soc - truth.soc[-1]) < 2 * cells.soc_std)
    assert np.all(np.abs(cells.capacity_ah - truth.capacity_ah) < 2 * cells.capacity_std_ah)


def test_a_short_cell_and_a_low_cell_are_found_and_named(estimator):
    result = estimator.run(odd().log)
    assert_finds_each_cell(result.cells, odd())
    assert list(alarms(result.cells)) == [2, 4]
    assert "low capacity" in result.cells.alarm[1] and alarms(result.cells)[4] == "low charge"
    assert_physical(result)


def test_a_sound_string_never_has_an_alarm(estimator):
    result = estimator.run(sound().log)
    assert_finds_each_cell(result.cells, sound())
    assert not result.alarms.any() and not result.alarm_cell.any()


@pytest.mark.parametrize("hindsight", [False, True])
def test_the_usable_charge_ends_with_the_emptiest_cell_and_with_the_fullest(estimator, hindsight):
    truth, later = odd(), slice(len(LOAD) // 2, None)
    result = estimator.run(truth.log, hindsight=hindsight)
    stored_ah, room_ah = ((share * truth.capacity_ah).min(axis=1) for share in (truth.soc, 1 - truth.soc))
    np.testing.assert_allclose(result.soc[later], (stored_ah / (stored_ah + room_ah))[later], atol=0.01)
    np.testing.assert_allclose(result.capacity_ah[later], (stored_ah + room_ah)[later], rtol=0.02)
    for name, true in (("mean", np.mean), ("min", np.min), ("max", np.max)):
        np.testing.assert_allclose(result[f"soc_{name}"][later], true(truth.soc, axis=1)[later], atol=0.01)
    assert (result.lowest_cell[-1], result.highest_cell[-1]) == (4, truth.soc[-1].argmax() + 1)


def test_a_cell_of_high_resistance_is_named_for_that_alone(estimator):
    cells = estimator.run(string(RICH, LOAD, COUNT, {5: Oddity(resistance=1.5)}).log).cells
    assert alarms(cells) == {5: "high resistance"}


def test_a_leak_shows_over_days(estimator):
    load = cycles(RICH.capacity_ah, 4, step_s=120, rest_s=DAY_S)
    cells = estimator.run(string(RICH, load, COUNT, {3: Oddity(leak_per_day=0.01)}).log).cells
    assert list(alarms(cells)) == [3] and "self-discharge" in cells.alarm[2]
    assert cells.self_discharge_per_day[2] - cells.self_discharge_per_day.median() == pytest.approx(0.01, rel=0.2)


def test_a_collapse_is_named_at_its_second_row_and_allows_no_current(estimator):
    log, limits = sound().log[FIRST_DRIVE], {"min_voltage_v": 3.0, "max_voltage_v": 4.2}
    log = with_cell(with_cell(log, 3, slice(500, 510), 2.0), 3, slice(510, None), np.nan)
    result = estimator.run(log, limits=limits)
    assert list(result.alarm_cell) == [0] * 501 + [3] * 299
    assert list(result.cells.alarm) == ["", "", f"collapse since {log['time_s'][500]:.0f} s", "", "", ""]
    assert result.discharge_a[499] > 0 and not result.discharge_a[501:].any() and not result.soc[501:].any()
    np.testing.assert_allclose(result.soc_mean[300:], sound().soc[300:800].mean(axis=1), atol=0.01)


def test_an_alarm_outlasts_a_pause_that_leaves_the_cell_in_doubt(estimator):
    log = odd().log[FIRST_DRIVE]
    estimator.run(log)
    estimator.step(log["time_s"][-1] + 60 * DAY_S, 0.0, log["voltage_v"][-1], cells_v=[None] * COUNT)
    assert estimator.cells.soc_std[3] > 0.1 and "low charge" in estimator.cells.alarm[3]


def test_a_cell_that_leaks_is_also_named_for_the_charge_that_it_has_lost(estimator):
    """That alarm outlasts the leak. The pack is so uneven that it would not be raised by itself."""
    levels = {number: Oddity(soc=0.012 * (number - 3.5)) for number in range(1, COUNT + 1)}
    days = cycles(RICH.capacity_ah, 24, step_s=120, rest_s=4 * 3600)
    sound_log, leaky = (
        string(RICH, days, COUNT, levels | {3: Oddity(leak_per_day=leak)}, seed=1).log for leak in (0, 0.008)
    )
    estimator.run(sound_log)
    assert not alarms(estimator.cells)
    estimator.reset()
    estimator.run(leaky)
    assert alarms(estimator.cells) == {3: "low charge; self-discharge"}


def test_dropouts_and_single_glitches_raise_no_alarm_and_move_no_estimate(estimator):
    log, rng = sound().log, np.random.default_rng(0)
    for number in range(1, COUNT + 1):
        log = with_cell(log, number, rng.random(len(log)) < 0.05, rng.choice([np.nan, 0, 65.535]))
        log = with_cell(log, number, slice(37 * number, None, 400), rng.choice([1.0, 4.9]))
        log = with_cell(log, number, slice(2000, 2100), np.nan)
    result = estimator.run(with_cell(log, 1, slice(600, 1500), np.nan))
    assert not result.alarms.any()
    assert_finds_each_cell(result.cells, sound())


def test_readings_that_are_held_between_polls_do_not_hide_the_resistance(estimator):
    log, polled = sound().log, np.arange(len(LOAD)) // 12 * 12
    held = {f"cell{i}_v": log[f"cell{i}_v"][polled] for i in range(1, COUNT + 1)}
    result = estimator.run(changed(log, **held))
    assert not result.alarms.any()
    assert_finds_each_cell(result.cells, sound())


def test_a_cell_that_was_replaced_by_a_much_emptier_one_is_learned_anew(estimator):
    log, truth = sound().log, sound().soc.copy()
    swap, limits = len(LOAD) // 2, {"min_voltage_v": 3.0, "max_voltage_v": 4.2}
    truth[swap:, 2] -= 0.45
    log = changed(log, cell3_v=log["cell3_v"] + RICH.ocv_v(truth[:, 2]) - RICH.ocv_v(sound().soc[:, 2]))
    result = estimator.run(log[: swap + 400], limits=limits)
    assert result.discharge_a[swap + 5] == 0 < result.discharge_a[swap + 200 :].min()
    assert result.soc_max[-1] - result.soc_min[-1] == pytest.approx(np.ptp(truth[swap + 399]), abs=0.04)


def test_a_knee_below_the_fitted_range_makes_no_cell_odd(long_run):
    cell, steady = replace(RICH, soc_range=(0.05, 1.0)), np.full(645, RICH.capacity_ah / 2)
    current_a = np.tile(np.r_[np.zeros(100), steady, np.zeros(100), -steady], 2)
    truth = string(cell, casmhe.Log({"time_s": 10.0 * np.arange(len(current_a)), "current_a": current_a}), COUNT, {})
    knee_v = np.exp(-truth.soc / 0.012)
    log = changed(truth.log, **{f"cell{i + 1}_v": truth.log[f"cell{i + 1}_v"] - knee_v[:, i] for i in range(COUNT)})
    result = casmhe.estimate(log, cell)
    assert knee_v.max() > 0.2 and not result.alarms.any()
    np.testing.assert_allclose(result.soc_min[100:], truth.soc.min(axis=1)[100:], atol=0.03)


def test_rows_one_by_one_equal_the_start_of_a_longer_run(estimator):
    log = odd().log
    stepped = pd.DataFrame([step(estimator, log, row).to_dict() for row in range(150)])
    estimator.reset()
    assert estimator.cells is None
    assert_same_rows(stepped, estimator.run(log[FIRST_DRIVE]).to_frame()[:150], 1e-12)


def saved_and_loaded(estimator, path):
    estimator.save(path)
    return casmhe.Estimator.load(path, RICH, estimator.method)


@pytest.mark.parametrize(
    "restart", [saved_and_loaded, lambda e, _: copy.deepcopy(e), lambda e, _: pickle.loads(pickle.dumps(e))]
)
def test_a_restart_keeps_every_cell_and_its_alarm(estimator, tmp_path, restart):
    log, limits = odd().log, {"min_voltage_v": 3.0, "max_voltage_v": 4.2}
    assert estimator.run(log[:300]).alarms[-1] > 0
    later = restart(estimator, tmp_path / "state.json").run(log[300:400], limits=limits)
    unbroken = estimator.run(log[300:400], limits=limits)
    assert_same_rows(later.columns, unbroken.columns)
    pd.testing.assert_frame_equal(later.cells, unbroken.cells, check_exact=True)


@pytest.mark.filterwarnings("ignore:a horizon of")
@pytest.mark.parametrize("method", [casmhe.multirate(horizon=6), casmhe.parallel(solver="rti", horizon=6)])
def test_the_papers_methods_take_cells_too(method):
    result = casmhe.estimate(odd().log[:100], RICH, method)
    assert alarms(result.cells) == {4: "low charge"}
    assert_physical(result)


@pytest.mark.parametrize("cells_v", [[3.7] * 5, 3.7, "3.7 3.7", [[3.7] * 6]])
def test_the_wrong_count_of_voltages_is_refused_and_loses_nothing(estimator, cells_v):
    step(estimator, odd().log, 0)
    before = estimator.cells
    with pytest.raises(casmhe.InputError, match="cells_v"):
        estimator.step(5.0, 1.0, 24.0, cells_v=cells_v)
    pd.testing.assert_frame_equal(estimator.cells, before)


def test_millivolts_are_refused_at_the_first_row(estimator):
    with pytest.raises(casmhe.InputError, match="mV"):
        estimator.step(0.0, 1.0, 24.0, cells_v=[4000] * COUNT)


def measured(name):
    if not (SHARED / "service" / "packs").is_dir():
        pytest.skip("the measured packs are not in ../shared/service/packs; set CASMHE_SHARED")
    return packs.measured(SHARED / "service", *next(case for case in packs.MEASURED if case[0] == name))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "emptiest"), [("leaf_6s_2c", 1), ("lfp_4s_discharge", 4)])
def test_the_cell_that_ended_a_measured_discharge_is_the_emptiest(long_run, name, emptiest):
    result = measured(name)
    assert result.lowest_cell[-1] == result.cells.cell[result.cells.soc.idxmin()] == emptiest


@pytest.mark.slow
def test_the_two_low_cells_of_a_car_are_named_and_few_others(long_run):
    named = alarms(measured("car_88s_27_days").cells)
    assert named[81] == named[2] == "low charge" and len(named) <= 5


@pytest.mark.slow
def test_the_cell_that_failed_in_a_car_is_named_at_once_and_not_before(long_run):
    result = measured("car_88s_failure")
    collapse = np.searchsorted(result.time_s, 7_307_269)
    assert collapse <= np.flatnonzero(result.alarm_cell == 32)[0] <= collapse + 2
    assert "collapse since 7307269 s" in result.cells.alarm[31]


def test_a_quick_loggers_rows_are_skipped_but_for_those_that_tell_of_trouble(estimator):
    quick = string(RICH, cycles(RICH.capacity_ah, 2, step_s=1), COUNT, packs.ODD)
    estimator.run(quick.log[:-20])
    assert set(alarms(estimator.cells)) == {2, 4}
    np.testing.assert_allclose(estimator.cells.capacity_ah, quick.capacity_ah, rtol=0.02)

    for first in range(10):  # wherever it falls between two rows that the filters take
        collapsed = with_cell(quick.log[-20:], 5, slice(first, None), 1.5)
        assert list(copy.copy(estimator).run(collapsed).alarm_cell[first : first + 2] == 5) == [False, True]
    differences = estimator.run(quick.log[-20:]).to_frame().eval("soc_min - soc_mean").round(12)
    assert 1 < differences.nunique() < 5
