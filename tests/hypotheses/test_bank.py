"""Several peaks, a capacity far from the stated one, and counted charge, against simulated truth."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import casmhe
from benchmarks.mistakes import misled_percent, mornings
from benchmarks.strings import cycles
from casmhe.hypotheses.mixture import Mixture
from tests.conftest import SHARED
from tests.helpers import RICH, assert_physical, assert_same_rows, changed, drive, profile
from tests.stored import FIXTURES

pytestmark = [pytest.mark.usefixtures("long_run"), pytest.mark.filterwarnings("ignore:the capacity is about")]
LFP = casmhe.load_cell(FIXTURES / "lfp.json")
ALONE = casmhe.robust(hypotheses=False)


def error(result):
    return np.abs(result.soc - result.log["true_soc"])


def worn(factor, count=2):
    cell = replace(RICH, capacity_ah=factor * RICH.capacity_ah)
    return casmhe.simulate(cell, profile=cycles(cell.capacity_ah, count, step_s=20), soc0=0.92)


def test_a_mixtures_moments_are_those_of_its_samples():
    weights, means, stds = np.array([[0.7, 0.3], [0.2, 0.6], [0.05, 0.02]])
    rng = np.random.default_rng(0)
    member = rng.choice(2, 200_000, p=weights)
    samples = rng.normal(means[member], stds[member])
    mixture = Mixture(weights=ca.DM(weights).T, means=ca.DM(means).T, variances=ca.DM(stds**2).T)
    assert (float(mixture.moments().mean), float(mixture.moments().variance)) == pytest.approx(
        (samples.mean(), samples.var()), rel=0.01
    )
    assert float(mixture.spread_about(0.2)) == pytest.approx(
        np.sqrt(np.pi / 2) * np.abs(samples - 0.2).mean(), rel=0.01
    )


def test_a_wake_on_the_plateau_misleads_one_gaussian_and_not_the_hypotheses():
    """The cell is colder than its file, and has been under load."""
    cold = replace(LFP, r0_ohm=LFP.r0_ohm.scaled(1.3))
    load = changed(drive(700, mean_a=2), time_s=10.0 * np.arange(700))
    whole = casmhe.simulate(cold, profile=changed(load, current_a=load["current_a"] / 5), soc0=0.98)
    wakes = [whole[first:] for first in (60, 150, 240, 330, 420)]
    checked, alone = (np.mean([misled_percent(casmhe.estimate(log, LFP, m)) for log in wakes]) for m in (None, ALONE))
    assert checked < 3 < alone


@pytest.mark.parametrize("factor", [0.6, 2])
def test_a_capacity_far_from_the_stated_one_is_found_within_two_cycles_and_is_no_mismatch(factor):
    result = casmhe.estimate(worn(factor), RICH)
    assert result.capacity_ah[-1] == pytest.approx(factor * RICH.capacity_ah, rel=0.02)
    assert misled_percent(result) < 1 and not result.faults
    assert result.capacity_std_ah[-1] < 0.03 * result.capacity_ah[-1]
    assert error(result)[len(result) // 2 :].max() < 0.02
    assert_physical(result)
    assert misled_percent(casmhe.estimate(worn(factor), RICH, ALONE)) > 5


def test_a_given_prior_of_the_capacity_has_no_rivals():
    result = casmhe.estimate(worn(0.6, 0.25), RICH, casmhe.robust(priors={"capacity": 0}))
    assert result.capacity_ah[-1] > 0.9 * RICH.capacity_ah


def test_a_constraint_holds_at_the_row_that_is_overruled():
    result = casmhe.estimate(worn(2, 0.5), RICH, casmhe.robust(constraints=[lambda m: m.capacity_ah <= 3.3]))
    assert 3.2 < result.capacity_ah.max() < 3.3 + 1e-6


def test_the_band_narrows_to_the_estimates_own_once_the_rivals_are_refuted():
    checked, alone = (casmhe.estimate(worn(1), RICH, method) for method in (None, ALONE))
    np.testing.assert_allclose(checked.soc, alone.soc, atol=1e-9)
    assert np.max(checked.soc_std / alone.soc_std) > 1.2
    assert checked.soc_std[-1] == pytest.approx(alone.soc_std[-1], rel=0.1)


def test_a_saved_state_goes_on_to_the_last_digit_while_rivals_live(tmp_path):
    log, estimator = worn(0.6, 0.5), casmhe.Estimator(RICH)
    estimator.run(log[:41])
    estimator.save(tmp_path / "state")
    later = casmhe.Estimator.load(tmp_path / "state", RICH).run(log[41:])
    assert_same_rows(later.columns, estimator.run(log[41:]).columns)
    assert later.capacity_ah[0] > 2.5 > later.capacity_ah[-1]


def test_hindsight_follows_an_overruled_estimate_and_keeps_its_doubt():
    result = casmhe.estimate(worn(0.6, 1), RICH, hindsight=True)
    assert set(result.status) == {"ok"} and misled_percent(result) < 1
    assert error(result)[-100:].max() < 0.02


def test_a_night_after_a_full_charge_does_not_undo_the_count():
    """The voltage relaxes by 0.1 V more than the cell file knows, and then a load takes it onto the plateau."""
    time_s = np.r_[10.0 * np.arange(300), 3 * 3600 + 10.0 * np.arange(180)]
    current_a = np.r_[np.full(270, -0.2), np.zeros(31), 0.1 * np.random.default_rng(0).uniform(0, 2, 179)]
    log = casmhe.simulate(LFP, profile=profile(time_s, current_a), soc0=0.855)
    relaxed_v = 0.1 * (time_s > 3000) * np.exp(-np.cumsum(current_a.clip(0)) / 2)
    result = casmhe.estimate(changed(log, voltage_v=log["voltage_v"] - relaxed_v), LFP)
    assert result.faults == {"gap": 1} and error(result)[280:].max() < 0.05


def test_days_of_rest_refute_nothing():
    """The voltage stays 30 mV above the OCV at full, which a pack of one cell more would explain."""
    log = profile(600.0 * np.arange(1000), 0.0, voltage_v=14 * (RICH.ocv_v(1.0) + 0.03))
    result = casmhe.estimate(log, replace(RICH, hysteresis=None), pack="14s")
    assert not result.faults and result.soc[-1] > 0.98 and result.soc_std[-1] < 0.05


@pytest.mark.slow
def test_a_bus_keeps_its_charge_on_the_morning_after_a_full_one():
    if not (path := SHARED / "vehicles/bus_a.csv.gz").is_file():
        pytest.skip("the bus's log is not in ../shared/vehicles; set CASMHE_SHARED")
    result = casmhe.estimate(path, casmhe.from_datasheet(chemistry="lfp", capacity_ah=645), pack="180s")
    lost = mornings(result, full_v=180 * 3.46)
    assert len(lost) > 10 and np.median(lost) < 3 and max(lost) < 5
