"""A fit that starts from a chemistry: a capacity without full or empty, and what the logs leave open."""

from dataclasses import replace

import numpy as np
import pytest

import casmhe
from tests.conftest import SHARED
from tests.helpers import changed, drive, profile

TRUTH = casmhe.load_cell("lg-hg2")  # which is none of the makes on file


@pytest.fixture(scope="module")
def partial():
    """A drive from 85 to 30 %."""
    return casmhe.simulate(TRUTH, profile=drive(3700, mean_a=1.5), soc0=0.85)


@pytest.mark.parametrize("rated_ah", [2.3, 2.84, 3.5])
def test_a_log_with_neither_end_gives_the_capacity_with_a_band_whatever_the_label_says(partial, rated_ah):
    cell = casmhe.fit(partial, chemistry="nmc", rated_ah=rated_ah)
    assert (cell.chemistry, cell.rated_ah) == ("nmc", rated_ah)
    assert 0.01 < cell.noise.capacity_share < 0.12
    assert abs(np.log(cell.capacity_ah / TRUTH.capacity_ah)) < min(0.1, 2 * cell.noise.capacity_share)
    assert cell.soc_range[1] == pytest.approx(0.85, abs=0.06)


def test_a_label_never_overrules_counted_charge(partial):
    drawn_ah = np.ptp(partial["true_soc"]) * TRUTH.capacity_ah
    with pytest.warns(casmhe.CasmheWarning, match="far more than is rated"):
        assert casmhe.fit(partial, chemistry="nmc", rated_ah=drawn_ah / 2).capacity_ah >= drawn_ah


def test_the_voltage_counts_a_packs_cells_and_refuses_another_chemistry(partial):
    pack = changed(partial, voltage_v=3 * partial["voltage_v"])
    assert casmhe.fit(pack, chemistry="nmc", rated_ah=3).ocv_v(0.5) == pytest.approx(TRUTH.ocv_v(0.5), abs=0.05)
    with pytest.raises(casmhe.InputError, match="check --chemistry"):
        casmhe.fit(partial, chemistry="lfp", rated_ah=3)
    with pytest.raises(casmhe.InputError, match="--chemistry and --rated"):
        casmhe.fit(partial)


@pytest.mark.filterwarnings("ignore:the logs have no step")
def test_steady_loads_leave_the_split_of_the_drop_open_and_the_estimator_learns_it():
    truth = replace(TRUTH, r0_ohm=TRUTH.r0_ohm.scaled(2))
    loads = [profile(np.arange(0, 3400 / rate, 10), np.full(int(340 / rate), rate * 2.84)) for rate in (0.1, 0.5, 1)]
    cell = casmhe.fit([casmhe.simulate(truth, profile=load) for load in loads], capacity_ah=2.84, soc0=1)
    assert any(each.r0 * each.pairs[0] < -0.02 for each in cell.variations)
    result = casmhe.estimate(casmhe.simulate(truth, profile=drive(900), soc0=0.7), cell)
    assert result.r0_ohm[-1] == pytest.approx(truth.r0_ohm(0.6), rel=0.15)


def test_logs_that_show_everything_leave_nothing_open():
    log = casmhe.simulate(TRUTH, profile=drive(6300, mean_a=1.5))
    assert casmhe.fit(log, capacity_ah=2.84).variations == ()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::casmhe.CasmheWarning")
def test_a_cars_capacity_does_not_follow_its_label(compiler):
    if not (path := SHARED / "vehicles/car_a.csv.gz").is_file():
        pytest.skip("the vehicles' logs are not at hand")
    log = casmhe.read_log(path)
    labels = [casmhe.from_datasheet(chemistry="nmc", capacity_ah=rated_ah) for rated_ah in (120, 150, 180)]
    found_ah = [casmhe.estimate(log, cell, pack="91s").capacity_ah[-1] for cell in labels]
    np.testing.assert_allclose(found_ah, found_ah[1], rtol=0.04)
    fitted = casmhe.fit(log, chemistry="nmc", rated_ah=180, pack="91s")
    assert fitted.capacity_ah == pytest.approx(138, rel=0.06)  # the charge per 100 % of its own gauge
    assert fitted.r0_ohm(0.5) > 2e-4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the fit is poor")
@pytest.mark.parametrize(("name", "most_rmse"), [("sodium", 0.04), ("lead-acid", 0.02)])
def test_other_chemistries_are_fitted_with_no_flags_and_raise_no_false_alarm(name, most_rmse, compiler):
    if not (folder := SHARED / "simulated" / name).is_dir():
        pytest.skip("the simulated cells' logs are not at hand")
    result = casmhe.estimate(folder / "service.csv.gz", casmhe.fit(folder / "fit.csv.gz"))
    assert result.soc_rmse() < most_rmse
    assert not result.faults
