"""A record outlives the cell file and the method, and a power-off is a gap."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest

import casmhe
from casmhe.cell.elements.thermal import Thermal
from casmhe.cell.variations import Variation
from tests import records
from tests.ageing.rig import life, new_cell
from tests.helpers import RICH, assert_physical, assert_same_rows, changed, drive, flat, profile, sweep
from tests.records import (
    CAPACITY,
    OCV,
    REFIT,
    RESISTANCE,
    SOC,
    WORN,
    in_service,
    put_together,
    string_in_service,
    taken_apart,
    worn,
)
from tests.stored import FIXTURES

RECORD = (FIXTURES / "record-v1.bin").read_bytes()  # of WORN, by `robust` on RICH, after CUT rows; never regenerated
STRING_RECORD = (FIXTURES / "record-v1-string.bin").read_bytes()  # by `ekf`, after 600 rows; likewise
CUT = 1100
NCA = casmhe.load_cell("panasonic-18650pf")


def restored(cell, record, method=None, **options):
    estimator = casmhe.Estimator(cell, method, **options)
    estimator.restore(record)
    return estimator


def values(estimator, name):
    return [each["value"] for each in casmhe.read_record(estimator.to_record())[name]]


def pulse_ohm(cell, duration_s):
    def tau_s(pair):
        return pair.tau_s or pair.r_ohm(0.5) * pair.c_f(0.5)

    return cell.r0_ohm(0.5) + sum(pair.r_ohm(0.5) * -np.expm1(-duration_s / tau_s(pair)) for pair in cell.pairs)


def test_a_record_of_version_1_holds_the_battery_in_physical_units():
    numbers, shown = taken_apart(RECORD)[1], casmhe.read_record(RECORD)
    assert numbers[:2] == [1, 1] and len(numbers) == OCV + 30
    assert numbers[SOC] == pytest.approx(0.75, abs=0.01)
    assert numbers[CAPACITY] == pytest.approx(WORN.capacity_ah, abs=2 * numbers[CAPACITY + 1])
    cold = shown["cold_factor"]["value"]  # without a thermometer, it takes a part of the wear
    np.testing.assert_allclose(cold * numbers[RESISTANCE], pulse_ohm(WORN, 0), rtol=0.03)
    np.testing.assert_allclose(numbers[OCV::3], RICH.ocv_v(np.arange(0.05, 1, 0.1)), rtol=1e-6)
    assert list(shown["capacity_ah"].values()) == numbers[CAPACITY : CAPACITY + 3] and shown["cells"] == []


def test_a_record_starts_as_the_cell_file_and_imposes_nothing_that_was_not_learned():
    old = casmhe.Estimator(RICH)
    with pytest.raises(casmhe.InputError, match="a row first"):
        old.to_record()
    old.run(casmhe.simulate(RICH, profile=profile(range(5), 0, temperature_c=20), soc0=0.6))
    np.testing.assert_allclose(values(old, "resistances_ohm"), [pulse_ohm(RICH, s) for s in (0, 10, 300)], rtol=1e-3)
    better = worn(RICH, 1.2, 2)
    new = restored(better, old.to_record())
    now = new.step(0, 0, RICH.ocv_v(0.6), 25)
    assert now.capacity_ah == pytest.approx(better.capacity_ah, rel=1e-3) and now.soc == pytest.approx(0.6, abs=0.01)
    assert now.r0_factor == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("method", sweep(["robust", "ekf", "ukf"], quick=["ekf"]))
def test_a_record_outlives_a_refit_to_three_pairs(method):
    was, new, rest = casmhe.read_record(RECORD), restored(REFIT, RECORD, method), in_service(WORN, 3)[CUT : CUT + 40]
    ohms = [each["value"] for each in was["resistances_ohm"]]
    np.testing.assert_allclose(values(new, "resistances_ohm")[1:], ohms[1:], rtol=1e-5)
    new.wake(rest["time_s"][0], 20)
    result = new.run(rest)
    assert result.capacity_ah[0] == pytest.approx(was["capacity_ah"]["value"], rel=0.002)
    assert result.capacity_std_ah[0] == pytest.approx(was["capacity_ah"]["std"], rel=0.05)
    np.testing.assert_allclose(result.soc, rest["true_soc"], atol=0.01)


def test_a_torn_or_foreign_record_is_refused_and_changes_nothing():
    estimator, log = casmhe.Estimator(RICH), in_service(RICH, 0.02)
    estimator.run(log[:5])
    untouched = copy.copy(estimator)
    for record in [*records.torn(RECORD).values(), "record.bin", None]:
        with pytest.raises(casmhe.InputError, match=r"no record|damaged|version 2|give the bytes"):
            estimator.restore(record)
    for record in [*records.foreign(RECORD).values(), STRING_RECORD]:
        with pytest.raises(casmhe.InputError, match="another battery"):
            estimator.restore(record)
    assert_same_rows(estimator.run(log[5:]).columns, untouched.run(log[5:]).columns)

    estimator.restore(RECORD)
    again = estimator.to_record()
    estimator.restore(bytearray(records.of_a_later_release(RECORD)) + b"\xff" * 9)
    assert estimator.to_record() == again
    np.testing.assert_allclose(taken_apart(again)[1], taken_apart(RECORD)[1], rtol=1e-5)


def powered_off(cell, off_s, hidden, rows=40):
    """Return the rows before a power-off under load, and those after it, whose clock starts at 0 again."""
    before_s, load_a = 10.0 * np.arange(rows), 0.5 * cell.capacity_ah * (1 + np.sin(np.arange(rows)))
    off = before_s[-1] + off_s * np.array([0.5, 1])
    hidden_a = [2 * hidden * 3600 * cell.capacity_ah / off_s, 0]
    load = profile(np.r_[before_s, off, off[1] + 10 + before_s], np.r_[load_a, hidden_a, load_a])
    log = casmhe.simulate(cell, profile=load, soc0=0.8)
    after = log[rows + 1 :]
    return log[:rows], changed(after, time_s=after["time_s"] - off[1]), off[1]


def test_a_wake_gives_what_the_true_clock_would_have():
    before, after, true_s = powered_off(RICH, 8 * 3600, 0.06)
    woken = casmhe.Estimator(RICH)
    woken.wake(0, 100)  # before the first row, there is nothing to do
    woken.run(before)
    unaware, timed, untimed, saved = copy.copy(woken), copy.copy(woken), copy.copy(woken), woken.to_record()
    woken.wake(0, 8 * 3600), untimed.wake(0)
    result, expected = woken.run(after), timed.run(changed(after, time_s=after["time_s"] + true_s))
    np.testing.assert_allclose([result.soc, result.soc_std], [expected.soc, expected.soc_std], atol=1e-6)
    assert unaware.run(after[:2]).soc[-1] - after["true_soc"][1] > 0.05
    for each in (result, untimed.run(after), restored(RICH, saved).run(after)):
        assert each.faults == {"gap": 1} and np.all(np.abs(each.soc - after["true_soc"]) < 2 * each.soc_std)


@pytest.mark.parametrize("now_s", [0, 1e6])
@pytest.mark.parametrize("off_s", [2, 200])
def test_a_short_power_off_is_a_gap_in_which_no_current_flows(off_s, now_s):
    estimator = casmhe.Estimator(RICH, "ekf", soc0=0.8)
    last = [estimator.step(time_s, 3, None) for time_s in range(30)][-1]
    estimator.wake(now_s, off_s)
    now = estimator.step(now_s + 1, 3, 3.85)
    blind = estimator.step(now_s + 2, 3, None)
    assert "gap" in now.status and "gap" not in blind.status
    assert now.v2_v == pytest.approx(last.v2_v * np.exp(-(off_s + 1) / 90), abs=0.002)


def test_a_wake_refuses_what_is_no_time():
    estimator = casmhe.Estimator(RICH, "ekf")
    for arguments in [(None, 1), (0, -1), ("now",), (0, np.inf)]:
        with pytest.raises(casmhe.InputError, match=r"time_s|off_s"):
            estimator.wake(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("through", ["a file", "pickle"])
def test_a_wake_and_a_restore_outlast_saving(tmp_path, through):
    estimator, log = restored(RICH, RECORD), in_service(WORN, 3)[CUT : CUT + 10]
    estimator.wake(log["time_s"][0], 20)
    estimator.save(tmp_path / "state.json")
    loaded = casmhe.Estimator.load(tmp_path / "state.json", RICH)
    loaded = loaded if through == "a file" else pickle.loads(pickle.dumps(estimator))
    assert_same_rows(loaded.run(log).columns, estimator.run(log).columns, 1e-9)


@pytest.mark.slow
def test_a_capacity_is_learned_from_short_trips_with_only_a_record_between_them(long_run):
    log, estimator = in_service(WORN, 4), casmhe.Estimator(RICH)
    for first in range(0, len(log), 30):
        result = estimator.run(log[first : first + 30])
        estimator.restore(estimator.to_record())
        estimator.wake(result.log["time_s"][-1], 0)
    assert result.capacity_ah[-1] == pytest.approx(WORN.capacity_ah, rel=0.03)
    assert result.capacity_std_ah[-1] < 0.03 * WORN.capacity_ah


@pytest.mark.slow
def test_a_learned_ocv_moves_to_another_label_but_not_onto_a_fitted_cell(long_run, monkeypatch):
    label = casmhe.from_datasheet(capacity_ah=2.9, chemistry="li-ion")
    old = casmhe.Estimator(label)
    old.run(in_service(NCA, 3))
    monkeypatch.setenv("CC", "no-such-compiler")  # the others take no row
    record, learned_v, soc = old.to_record(), values(old, "ocv_v"), np.arange(0.05, 1, 0.1)
    np.testing.assert_allclose(learned_v, old.learned_cell().ocv_v(soc), atol=0.002)
    np.testing.assert_allclose(taken_apart(restored(label, record).to_record())[2], taken_apart(record)[2], atol=1e-5)
    assert np.abs(learned_v - label.ocv_v(soc)).max() > 0.02

    larger = restored(casmhe.from_datasheet(capacity_ah=3.2, chemistry="li-ion"), record)
    np.testing.assert_allclose(values(larger, "ocv_v"), learned_v, atol=0.002)
    for was, now in zip(*(casmhe.read_record(each)["ocv_v"] for each in (record, larger.to_record())), strict=True):
        assert now["std"] >= was["std"]
    np.testing.assert_allclose(values(restored(NCA, record), "ocv_v"), NCA.ocv_v(soc), rtol=1e-6)
    for other in ("lfp", "lto", "lead-acid", "sodium-ion"):
        with pytest.raises(casmhe.InputError, match="another battery"):
            restored(casmhe.from_datasheet(capacity_ah=2.9, chemistry=other), record)


@pytest.mark.slow
def test_an_ocv_that_has_aged_is_in_the_record(long_run):
    log, cell, soc = life([(0.15, 0, 0)] * 3)[0], new_cell(), np.arange(0.05, 1, 0.1)
    old = casmhe.Estimator(cell)
    old.run(log)
    aged_v = old.learned_cell().ocv_v(soc)
    assert np.abs(aged_v - cell.ocv_v(soc)).max() > 0.01
    np.testing.assert_allclose(values(old, "ocv_v"), aged_v, atol=0.006)  # a quadratic stands in for the curves
    new = restored(worn(cell, 1, 1.1), old.to_record())
    np.testing.assert_allclose(new.learned_cell().ocv_v(soc), aged_v, atol=0.003)


@pytest.mark.slow
def test_an_ocv_that_the_variations_cannot_shape_leaves_the_resistances_as_they_were():
    cell = replace(RICH, variations=(Variation(ocv_v=flat(0.002), r0=-0.3, pairs=(0.5,) * len(RICH.pairs)),))
    old = casmhe.Estimator(cell, "ekf")
    old.step(0, 0, 3.8)
    sections = taken_apart(old.to_record())
    for i in range(10):
        sections[1][OCV + 3 * i : OCV + 3 * i + 3] = sections[1][OCV + 3 * i] + 0.05, 0.001, 1
    sections[1][RESISTANCE + 2 : OCV : 3] = 1, 1, 1
    new = restored(cell, put_together({1: sections[1]}))
    np.testing.assert_allclose(values(new, "resistances_ohm"), values(old, "resistances_ohm"), rtol=0.05)


@pytest.mark.slow
def test_a_reading_of_just_the_reference_temperature_outlives_a_restore():
    old = casmhe.Estimator(RICH, "ekf")
    old.step(0, 0, 3.8, RICH.reference_c)
    new = restored(RICH, old.to_record())
    assert new.limits(min_voltage_v=3, max_voltage_v=4.2, charge_temperature_c=(0, 45)).charge_a > 0


METHODS = {
    "states": casmhe.ekf(free="states"),
    "standard": casmhe.standard(every=2, solver="rti"),
    "multirate": casmhe.multirate(every=4, solver="rti"),
    "parallel": casmhe.parallel(horizon=12, every=2, free="constants", solver="rti"),
    "adaptive": casmhe.adaptive(horizon=5, every=4, free="health", arrival="kalman", solver="rti"),
    "every third row": casmhe.robust(every=3, innovations=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_every_method_reads_and_writes_a_record(name):
    estimator, log = restored(RICH, RECORD, METHODS[name]), in_service(WORN, 3)[CUT : CUT + 30]
    for part in (log[:15], log[15:]):
        estimator.wake(part["time_s"][0], 20)
        assert_physical(result := estimator.run(part))
        np.testing.assert_allclose(result.soc, part["true_soc"], atol=0.05)
        estimator.restore(record := estimator.to_record())
    has_health = "capacity_ah" in result.columns
    assert casmhe.read_record(record)["capacity_ah"]["learned"] == has_health
    now = restored(REFIT, record, "ekf").step(0, 0, None)
    assert now.capacity_ah == pytest.approx(WORN.capacity_ah if has_health else REFIT.capacity_ah, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["thermal", "lead-acid"])
def test_a_cell_with_further_elements_goes_on_from_a_record(kind):
    cell = replace(RICH, elements=(Thermal(heat_capacity_j_per_k=50, cooling_w_per_k=0.1),))
    cell = cell if kind == "thermal" else casmhe.from_datasheet(capacity_ah=30, chemistry=kind)
    log, old = casmhe.simulate(cell, profile=drive(120, temperature_c=5.0), soc0=0.7), casmhe.Estimator(cell)
    old.run(log[:60])
    record, expected = old.to_record(), old.run(log[60:])
    assert casmhe.read_record(record)["temperature_c"]["value"] == pytest.approx(5, abs=1)
    for file in (cell, worn(cell, 1.01, 1.01)):
        new = restored(file, record)
        new.wake(log["time_s"][60], 1)
        result = new.run(log[60:])
        assert result.faults == {"gap": 1}
        assert np.all(np.abs(result.soc - expected.soc) < expected.soc_std)


@pytest.mark.slow
def test_a_strings_cells_and_alarms_outlive_a_refit_and_a_new_clock():
    shown = casmhe.read_record(STRING_RECORD)["cells"]
    assert [bool(cell["alarms"]["capacity"]) for cell in shown] == [False, False, True, False]
    estimator, log = restored(REFIT, STRING_RECORD, "ekf"), string_in_service(2)[600:620]
    np.testing.assert_allclose(estimator.cells.capacity_ah, [3, 2.97, 2.25, 3.03], rtol=0.025)
    estimator.wake(50_000, 20)
    result = estimator.run(changed(log, time_s=log["time_s"] - log["time_s"][0] + 50_000))
    since_s = 50_000 - 20 - (shown[2]["alarms"]["capacity"] - 1)
    assert f"low capacity since {since_s:.0f} s" in estimator.cells.alarm[2] and set(result.alarm_cell) == {3}
    np.testing.assert_allclose(estimator.cells.capacity_ah, [3, 2.97, 2.25, 3.03], rtol=0.025)
    for pack in ("5s", "4s2p"):
        with pytest.raises(casmhe.InputError, match="another battery"):
            restored(REFIT, STRING_RECORD, "ekf", pack=pack)
