"""A cell from its label: the chemistries' priors, what an estimator learns of them, and the count in series."""

import json
import warnings
from dataclasses import replace
from importlib import resources
from pathlib import Path

import numpy as np
import pytest

import casmhe
from casmhe.cell.chemistries import CHEMISTRIES
from casmhe.cell.chemistries.recognition import likeliest_chemistry
from casmhe.cell.curves import Polynomial, spline_through
from casmhe.cell.variations import Variation, principal_directions
from casmhe.cli import main
from casmhe.pack.layout import Pack, series_of
from tests.helpers import SIMPLE, changed, profile

SOC = np.linspace(0, 1, 101)
NOMINAL_V = {
    "nmc": 3.7,
    "nca": 3.65,
    "lco": 3.8,
    "li-ion": 3.75,
    "lfp": 3.25,
    "lto": 2.3,
    "sodium-ion": 3.1,
    "lead-acid": 2,
}


def label(chemistry, capacity_ah=3.0, **limits):
    return casmhe.from_datasheet(chemistry=chemistry, capacity_ah=capacity_ah, **limits)


def cycling(cell, cycles, *, top=0.97, bottom=0.1, step_s=30):
    """Pulsed discharges and steady charges at C/2, with an hour of rest after each."""
    rows, rest = round((top - bottom) * 7200 / step_s / 2) * 2, np.zeros(3600 // step_s)
    one = np.r_[rest, np.tile([0.2, 0.8], rows // 2), rest, np.full(rows, -0.5)]
    current_a = cell.capacity_ah * np.tile(one, cycles)
    return casmhe.simulate(cell, profile=profile(step_s * np.arange(len(current_a)), current_a), soc0=top)


def rmse(result, rows):
    return np.sqrt(np.mean((result.soc - result.true_soc)[rows] ** 2))


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
def test_a_chemistry_has_its_nominal_voltage_and_is_recognised_by_its_own(chemistry, tmp_path):
    cell = label(chemistry)
    assert cell.ocv_v(SOC).mean() == pytest.approx(NOMINAL_V[chemistry], abs=0.08)
    assert np.all(np.diff(cell.ocv_v(SOC)) > 0)
    family = "li-ion" if chemistry in ("nmc", "nca", "lco") else chemistry
    assert likeliest_chemistry(cell.ocv_v(SOC), 0 * SOC) == family
    assert likeliest_chemistry(4 * cell.ocv_v(SOC), 0 * SOC) is None
    assert label(chemistry, 300).r0_ohm(0.5) == pytest.approx(cell.r0_ohm(0.5) / 100)
    casmhe.save_cell(cell, tmp_path / "cell.json")
    assert casmhe.load_cell(tmp_path / "cell.json") == cell


def test_every_make_on_file_has_its_credit():
    makes = json.loads(resources.files("casmhe.cell.chemistries").joinpath("makes.json").read_text())["makes"]
    assert {family for each in CHEMISTRIES.values() for family in each.families} == {
        make["chemistry"] for make in makes
    }
    assert all(any(licence in make["source"] for licence in ("BSD-3", "Apache-2.0", "CC BY")) for make in makes)


def test_the_voltage_limits_define_empty_and_full():
    wide, narrow = label("nmc", max_voltage_v=4.2), label("nmc", min_voltage_v=3.5, max_voltage_v=4.1)
    np.testing.assert_allclose(narrow.ocv_v(np.array([0, 1.0])), [3.5, 4.08], atol=1e-3)
    assert wide.ocv_v(1.0) == pytest.approx(4.18, abs=1e-3)
    assert (wide.highest_soc, narrow.highest_soc) == (1, 1)


def test_principal_directions_add_up_to_the_covariance():
    root, weights = np.random.default_rng(0).normal(size=(5, 7)), np.arange(1.0, 6)
    directions, sizes = principal_directions(root, weights)
    np.testing.assert_allclose(directions.T @ directions, root @ root.T, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(directions * weights, axis=1), np.sort(sizes)[::-1])


@pytest.fixture(scope="module")
def stranger():
    """A make that is on no file, with a tenth less than its label says."""
    soc = [0, 0.04, 0.1, 0.25, 0.5, 0.65, 0.8, 1]
    ocv_v = spline_through(soc, [3.05, 3.42, 3.54, 3.66, 3.76, 3.86, 3.99, 4.18])
    return replace(label("nmc", 2.7), ocv_v=ocv_v, r0_ohm=Polynomial((0.04,)), variations=(), highest_soc=1.0)


@pytest.fixture(scope="module")
def strangers_log(stranger):
    return cycling(stranger, 4, bottom=0.04)


def test_a_label_learns_capacity_and_ocv_so_that_later_cycles_are_better(stranger, strangers_log):
    estimator = casmhe.Estimator(label("nmc"))
    result, quarter = estimator.run(strangers_log), len(strangers_log) // 4
    assert rmse(result, slice(-quarter, None)) < min(0.012, rmse(result, slice(quarter)) / 2)
    assert np.mean(np.abs(result.soc - result.true_soc) < 2 * result.soc_std) > 0.9

    learned, middle = estimator.learned_cell(), SOC[20:90]
    assert (learned.capacity_ah, learned.rated_ah) == (pytest.approx(2.7, rel=0.02), 3)
    assert learned.r0_ohm(0.5) == pytest.approx(0.04, rel=0.15)
    before_v, after_v = (np.abs(cell.ocv_v(middle) - stranger.ocv_v(middle)).mean() for cell in (label("nmc"), learned))
    assert after_v < before_v / 3
    assert learned.noise.capacity_share < label("nmc").noise.capacity_share / 3
    assert rmse(casmhe.estimate(strangers_log[:quarter], learned), slice(None)) < rmse(result, slice(quarter)) / 2


def test_what_was_learned_survives_a_saved_state_and_a_gap(strangers_log, tmp_path):
    cell, log = label("nmc"), strangers_log[:1000]
    estimator = casmhe.Estimator(cell)
    estimator.run(log[:800])
    estimator.save(tmp_path / "state.json")
    resumed, before = casmhe.Estimator.load(tmp_path / "state.json", label("nmc")), estimator.learned_cell()
    assert resumed.learned_cell() == before
    np.testing.assert_array_equal(resumed.run(log[800:]).soc, estimator.run(log[800:]).soc)

    before = estimator.learned_cell()
    assert estimator.step(1e6, 0.0, 3.6).soc < 0.3  # it was nearly full, so the estimate starts anew
    assert estimator.learned_cell().ocv_v(0.5) == pytest.approx(before.ocv_v(0.5), abs=0.002)
    assert abs(before.ocv_v(0.5) - cell.ocv_v(0.5)) > 0.02


def test_a_state_goes_on_with_its_own_prior_if_a_release_changes_the_chemistry(monkeypatch, tmp_path):
    estimator = casmhe.Estimator(label("nmc"))
    estimator.step(0, 1, 3.7)
    estimator.save(tmp_path / "state.json")
    monkeypatch.setitem(CHEMISTRIES, "nmc", replace(CHEMISTRIES["nmc"], ohmic_drop_v=0.05))
    with pytest.warns(casmhe.CasmheWarning, match="goes on with the fit that it was saved with"):
        assert casmhe.Estimator.load(tmp_path / "state.json", label("nmc")).cell == estimator.cell
    with pytest.raises(casmhe.InputError, match="another cell"):
        casmhe.Estimator.load(tmp_path / "state.json", label("nmc", 4))


def test_a_cell_that_is_charged_past_the_usual_limit_is_followed():
    usual = label("nmc")
    ocv_v = spline_through(SOC, usual.ocv_v(1.12 * SOC))
    log = cycling(replace(label("nmc", 3 * 1.12), ocv_v=ocv_v), 1, top=1, bottom=0.4)
    result = casmhe.estimate(log, usual)
    assert log["voltage_v"][0] > 4.3
    np.testing.assert_allclose(result.soc[20:], 1.12 * log["true_soc"][20:], atol=0.03)
    assert not result.faults


def test_a_charger_that_stops_early_does_not_make_a_cell_full():
    log = cycling(label("nmc"), 2, top=0.88, bottom=0.3)
    assert casmhe.estimate(log, label("nmc")).soc[-1] == pytest.approx(0.88, abs=0.02)


def test_a_hard_first_load_does_not_trap_lfp_on_its_knee():
    stiff = casmhe.from_datasheet(chemistry="lfp", capacity_ah=3, resistance_ohm=0.01)
    current_a = np.tile(np.r_[np.full(20, 7.0), np.zeros(20)], 5)
    log = casmhe.simulate(stiff, profile=profile(np.arange(200), current_a), soc0=0.55)
    result = casmhe.estimate(log, label("lfp"))
    assert 0.3 < result.soc[-1] < 0.8
    assert abs(result.soc[-1] - log["true_soc"][-1]) < 2 * result.soc_std[-1]


@pytest.mark.parametrize(
    ("chemistry", "voltages_v", "series"),
    [
        ("lfp", [3.3], 1),
        ("lfp", [13.2], 4),
        ("lfp", [12.9, 14.2], 4),
        ("lfp", [26.4], 8),
        ("lfp", [27.2], 8),
        ("lfp", [52.0, 52.5, 53.1], 16),
        ("lead-acid", [12.5], 6),
        ("lead-acid", [12.3, 13.6], 6),
        ("li-ion", [7.6], 2),
        ("li-ion", [11.4], 3),
        ("lead-acid", [13.6], 6),
        ("lead-acid", [27.2], 12),
        ("lead-acid", [6.3], 3),
    ],
)
def test_the_voltage_tells_the_count_in_series(chemistry, voltages_v, series):
    assert series_of(chemistry, np.array(voltages_v, dtype=float), np.zeros(len(voltages_v))) == Pack(series)


def test_a_count_that_is_not_clear_is_asked_for():
    with pytest.raises(casmhe.InputError, match="could be 11 to 14 nmc cells in series; give --pack"):
        casmhe.Estimator(label("nmc")).step(0, 0, 48)
    with pytest.raises(casmhe.InputError, match="15 or 16 lfp"):
        casmhe.Estimator(label("lfp")).step(0, 0, 49.5)
    with pytest.raises(casmhe.InputError, match="no count of lfp cells"):
        casmhe.Estimator(label("lfp")).step(0, 0, 4.9)


def test_the_count_waits_for_the_first_voltage_and_a_saved_state_keeps_it(tmp_path):
    estimator = casmhe.Estimator(label("lead-acid"))
    for time_s, voltage_v in enumerate([None, 0.0] * 4 + [12.3] * 3):
        now = estimator.step(time_s, 0.0, voltage_v)
    assert now.voltage_v == pytest.approx(12.3, abs=0.1)
    estimator.save(tmp_path / "state.json")
    assert json.loads((tmp_path / "state.json").read_text())["pack"] == "6s1p"


def test_one_command_goes_from_a_label_to_an_estimate_and_a_cell_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    log = cycling(label("lfp", 100), 1, top=1, bottom=0.3, step_s=60)
    changed(log, voltage_v=4 * log["voltage_v"]).to_frame().to_csv("log.csv", index=False)
    estimate = ["estimate", "log.csv", "--cell", "lfp", "--capacity", "100"]
    assert main([*estimate, "--out", "found.csv", "--save-cell", "learned.json"]) == 0
    assert "4s1p" in capsys.readouterr().out
    assert main([*estimate, "--pack", "4s", "--out", "told.csv"]) == 0
    found, told = (np.genfromtxt(name, delimiter=",", names=True)["soc"] for name in ("found.csv", "told.csv"))
    np.testing.assert_array_equal(found, told)
    np.testing.assert_allclose(found, log["true_soc"], atol=0.03)
    assert casmhe.load_cell("learned.json").capacity_ah == pytest.approx(100, rel=0.03)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("simulate --cell lfp", "needs the capacity on the label"),
        ("simulate --cell lg-hg2 --capacity 3", "--capacity goes with a chemistry"),
        ("simulate --cell lfp --capacity -3", "capacity_ah must be a positive number"),
        ("datasheet --chemistry nimh --capacity 2", "use one of nmc, nca"),
        ("datasheet --capacity 2", "give a chemistry"),
        ("datasheet --chemistry lfp --capacity 100 --min-voltage 10 --max-voltage 14.6", "give those of one cell"),
        ("datasheet --chemistry nmc --capacity 2 --min-voltage 4.2 --max-voltage 2.5", "no limits of nmc"),
    ],
)
def test_a_wrong_label_gets_a_clear_error(words, message, tmp_path, capsys):
    assert main([*words.split(), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err


def test_a_table_and_a_resistance_take_the_place_of_the_chemistrys():
    cell = casmhe.from_datasheet([0, 0.5, 1], [3, 3.7, 4.1], capacity_ah=2, resistance_ohm=0.01, chemistry="nmc")
    assert (cell.ocv_v(0.5), cell.r0_ohm(0.5)) == (pytest.approx(3.7), 0.01)
    assert cell.variations and not any(each.ocv_v for each in cell.variations)
    with pytest.raises(casmhe.InputError, match="not that of lead-acid; give one cell's"):
        casmhe.from_datasheet([0, 1], [11.8, 12.7], capacity_ah=100, chemistry="lead-acid")


def test_a_variation_must_fit_its_cell_and_only_health_is_learned():
    with pytest.raises(casmhe.InputError, match="a number for every pair"):
        replace(SIMPLE, variations=(Variation(pairs=(0.1, 0.1)),))
    with pytest.raises(casmhe.InputError, match="learns no cell file"):
        casmhe.Estimator(SIMPLE, "standard").learned_cell()


def test_a_stored_label_and_what_was_learned_of_it_open_whole():
    """The files are of release 0.9.0, and are never made anew."""
    fixtures = Path(__file__).parents[1] / "fixtures"
    cell = casmhe.load_cell(fixtures / "cell-v3-label.json")
    assert (cell.chemistry, cell.rated_ah, len(cell.variations), len(cell.elements)) == ("lead-acid", 100, 4, 2)
    with warnings.catch_warnings(action="error"):
        estimator = casmhe.Estimator.load(fixtures / "state-v6-label.json", cell)
    assert estimator.learned_cell().capacity_ah == pytest.approx(99.08, rel=1e-3)
    assert estimator.step(45_000, 0.0, 12.12).soc == pytest.approx(0.472, abs=0.005)
