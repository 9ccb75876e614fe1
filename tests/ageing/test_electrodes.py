"""The OCV that ages, against a cell that is balanced from its two electrodes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import casmhe
from casmhe.cell.chemistries.graphite import anode_of
from casmhe.cell.curves import spline_through
from casmhe.cell.electrodes import Electrodes, Windows
from tests.ageing.rig import SOC, balanced, life, new_cell
from tests.conftest import SHARED
from tests.fitting.rig import Cycler


@pytest.mark.parametrize("lost", [(0.12, 0, 0), (0.12, 0.08, 0.05), (0.1, 0, 0.15), (0.15, 0.15, 0.15)])
def test_the_windows_give_the_ocv_of_a_cell_that_is_balanced_anew(lost):
    (new_ah, new_v, anode_v), (aged_ah, aged_v, _) = balanced(), balanced(*lost)
    fine, kept = np.linspace(0, 1, 201), aged_ah / new_ah
    electrodes = Electrodes.of(spline_through(fine, new_v(fine)), spline_through(fine, anode_v(fine)))
    windows = Windows(cathode=kept / (1 - lost[1]), anode=kept / (1 - lost[2]))
    np.testing.assert_allclose(electrodes.ocv_v(SOC[4:-4], windows), aged_v(SOC[4:-4]), atol=0.007)
    assert electrodes.ocv_v(np.array([0.0]), windows) == pytest.approx(aged_v(0), abs=0.02)
    assert (np.abs(aged_v(SOC) - new_v(SOC)).max() > 0.02) == (len(set(lost)) > 1), "only an uneven loss reshapes it"


def test_the_anode_is_found_in_an_ocv_if_it_is_of_graphite():
    cell, true_v = new_cell(), balanced()[2]
    np.testing.assert_allclose(cell.anode_v(SOC[4:]), true_v(SOC[4:]), atol=0.012)
    assert anode_of("lto", cell.ocv_v) is None and anode_of(None, cell.ocv_v) is None


def test_the_anode_is_stored_with_the_cell(tmp_path):
    cell = casmhe.from_datasheet(SOC, balanced()[1](SOC), chemistry="nmc", capacity_ah=2)
    casmhe.save_cell(cell, tmp_path / "cell.json")
    assert cell.anode_v and casmhe.load_cell(tmp_path / "cell.json") == cell


def test_a_rest_tells_nothing_of_the_capacity_though_the_ocv_depends_on_it():
    log = Cycler(0.7, balanced()[1]).rest().log()[0]
    result = casmhe.estimate(log, new_cell(), casmhe.ekf(priors={"capacity": 0.2}))
    assert result.capacity_std_ah[-1] > 0.9 * result.capacity_std_ah[0]


@pytest.mark.slow
def test_partial_cycles_show_the_capacity_only_to_an_ocv_that_ages(compiler, tmp_path):
    log, soc, capacity_ah = life([(lost, 0, 0) for lost in np.linspace(0, 0.14, 40)])
    estimator = casmhe.Estimator(new_cell())
    aged, fixed = estimator.run(log), casmhe.estimate(log, new_cell(anode_v=None))
    assert aged.capacity_ah[-1] == pytest.approx(capacity_ah[-1], rel=0.04)
    assert fixed.capacity_ah[-1] > 1.07 * capacity_ah[-1]
    assert np.mean(np.abs(aged.soc - soc) < 2 * aged.soc_std) > 0.95
    aged_v, cells = balanced(0.14)[1](SOC[12:]), (estimator.learned_cell(), new_cell())
    learned_off_v, filed_off_v = (np.abs(cell.ocv_v(SOC[12:]) - aged_v).max() for cell in cells)
    assert learned_off_v < filed_off_v / 3
    estimator.save(tmp_path / "state.json")
    row = log["time_s"][-1] + 10, 1.0, 4.13
    assert casmhe.Estimator.load(tmp_path / "state.json", new_cell()).step(*row).soc == estimator.step(*row).soc


@pytest.mark.slow
def test_a_life_of_another_physics_is_followed_live_and_in_hindsight(compiler):
    if not (folder := SHARED / "simulated").is_dir():
        pytest.skip("the simulated logs are not in ../shared/simulated; set CASMHE_SHARED")
    first, truth = (pd.read_csv(folder / name) for name in ("nmc811/fit.csv.gz", "ageing/life.csv.gz"))
    cell, log = casmhe.fit(first.filter(regex="^(?!true_)")), truth.filter(regex="^(?!true_)")
    live, found = casmhe.estimate(log, cell), casmhe.health(log, replace(cell, anode_v=None))
    history = found.to_frame()
    true_ah = np.interp(history.time_s, truth.time_s, truth.true_capacity_ah)
    for error, std, most in (
        (live.soc - truth.true_soc, live.soc_std, 0.008),
        (live.capacity_ah / truth.true_capacity_ah - 1, live.capacity_std_ah / truth.true_capacity_ah, 0.01),
        (history.capacity_ah / true_ah - 1, history.capacity_std_ah / true_ah, 0.01),
    ):
        assert np.sqrt(np.mean(error**2)) < most and np.mean(np.abs(error) < 2 * std) > 0.85
    for name, column in (("lithium", "true_lli"), ("cathode", "true_lam_p"), ("anode", "true_lam_n")):
        assert abs(getattr(found, f"{name}_lost") - truth[column].iloc[-1]) < 2 * getattr(found, f"{name}_lost_std")
