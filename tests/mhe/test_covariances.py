"""Full covariances, derived quantities, innovations and pinned parameters, against the Kalman filter."""

from dataclasses import replace

import numpy as np
import pytest

import casmhe
from casmhe import Model, Observer, Variable
from tests.helpers import assert_same_rows
from tests.linear_odes import LinearOde

SMALL, LARGE = LinearOde.chain(3), LinearOde.chain(9)
MHE = casmhe.robust(horizon=3, huber=None, innovations=True)
CASES = {
    "mhe": (SMALL, MHE),
    "ekf": (SMALL, casmhe.ekf(innovations=True)),
    "ukf": (SMALL, casmhe.ukf(innovations=True)),
    "fatrop": (SMALL, replace(MHE, solver="fatrop")),
    "large mhe": (LARGE, MHE),
    "large ukf": (LARGE, casmhe.ukf(innovations=True)),
}


def columns(table, name, count, end=""):
    return table[[f"{name}_{i}{end}" for i in range(count)]].to_numpy()


def assert_is(table, means, covariances):
    n = means.shape[1]
    np.testing.assert_allclose(columns(table, "x", n), means, atol=2e-4)
    np.testing.assert_allclose(columns(table, "x", n, "_std"), np.einsum("rii->ri", covariances) ** 0.5, rtol=5e-4)
    np.testing.assert_allclose(table.total, means.sum(axis=1), atol=5e-4)
    np.testing.assert_allclose(table.total_std, covariances.sum(axis=(1, 2)) ** 0.5, rtol=5e-4)


@pytest.mark.parametrize("case", CASES)
def test_equals_the_kalman_filter_with_every_covariance_full(case):
    ode, method = CASES[case]
    rows = ode.table(25)
    table, (means, covariances, innovations, stds, likelihoods) = (
        Observer(ode.model(), method).run(rows),
        ode.filtered(rows),
    )
    assert_is(table, means, covariances)
    np.testing.assert_allclose(columns(table, "y", 2, "_innovation"), innovations, atol=2e-4)
    np.testing.assert_allclose(columns(table, "y", 2, "_innovation_std"), stds, rtol=5e-4)
    np.testing.assert_allclose(table.log_likelihood, likelihoods, atol=2e-3)


def test_a_row_between_samples_has_the_band_of_the_prediction():
    rows = SMALL.table(25)
    rows["y"][1::2] = np.nan
    table = Observer(SMALL.model(), casmhe.robust(horizon=3, every=2, huber=None)).run(rows)
    assert_is(table, *SMALL.filtered(rows)[:2])


def test_hindsight_is_the_smoother_and_keeps_the_live_innovations():
    rows = SMALL.table(25)
    table = Observer(SMALL.model(), CASES["ekf"][1]).run(rows, hindsight=True)
    assert_is(table, *SMALL.smoothed(rows))
    np.testing.assert_allclose(table.log_likelihood, SMALL.filtered(rows)[-1], atol=2e-3)


@pytest.mark.unshared
def test_loops_give_what_scalar_code_does_where_bounds_bind(monkeypatch):
    model, rows = SMALL.model(lower=-0.1), SMALL.table(25)
    unrolled = Observer(model, MHE).run(rows)
    monkeypatch.setattr("casmhe.mhe.user_dynamics.MOST_UNROLLED", 0)
    assert np.isclose(columns(unrolled, "x", 3), -0.1).any(axis=1).sum() > 5
    looped = Observer(model, MHE).run(rows)
    np.testing.assert_allclose(
        looped.select_dtypes(float).drop(columns="solve_ms"),
        unrolled.select_dtypes(float).drop(columns="solve_ms"),
        atol=2e-3,
    )
    assert list(looped.status) == list(unrolled.status)


SHARING = Model(
    states={"a": Variable(1), "b": Variable(1), "clock": Variable(0, std=0)},
    parameters={"gains": Variable([2, 1], std=[0, 0.1])},
    outputs={"y": 0.1},
    ode=lambda m: {"a": 0, "b": 0, "clock": 1},
    measure=lambda m: {"y": m.gains[0] * m.a},
    derived=lambda m: {"both": m.a + m.b, "scaled": m.gains * m.clock},
    prior_covariance={("a", "b"): [[1, -1], [-1, 1]]},
)


@pytest.mark.parametrize(
    "method", [None, "ukf", casmhe.standard(horizon=9, solver="rti")], ids=["robust", "ukf", "fixed"]
)
def test_a_singular_prior_conserves_a_sum_and_a_std_of_zero_pins(method):
    last = Observer(SHARING, method).run({"time_s": np.arange(20), "y": np.full(20, 1.0)}).iloc[-1]
    assert (last.gains_0, last.gains_0_std) == (2, 0)
    np.testing.assert_allclose(last[["a", "b", "both", "clock"]].astype(float), [0.5, 1.5, 2, 19], atol=2e-3)
    assert max(last.both_std, last.clock_std) < 1e-4
    assert last.scaled_1 == pytest.approx(19)


def test_a_saved_state_keeps_its_correlation(tmp_path):
    rows, observer = SMALL.table(25), Observer(SMALL.model(), MHE)
    observer.run({name: column[:12] for name, column in rows.items()})
    observer.save(tmp_path / "state.json")
    rest = {name: column[12:] for name, column in rows.items()}
    assert_same_rows(Observer.load(tmp_path / "state.json", SMALL.model(), MHE).run(rest), observer.run(rest))
    with pytest.raises(casmhe.InputError, match="noise correlation"):
        Observer.load(tmp_path / "state.json", replace(SMALL, noise=np.diag(np.diag(SMALL.noise))).model(), MHE)


def test_a_cells_innovations_are_its_noise_and_change_no_estimate(paper_log):
    plain, told = (
        casmhe.estimate(paper_log[:600], "paper", casmhe.ekf(free="states", innovations=each)) for each in (False, True)
    )
    assert_same_rows({name: told[name] for name in plain.columns}, plain.columns)
    assert np.std(told.voltage_innovation_v[50:]) == pytest.approx(0.05, rel=0.1)
    np.testing.assert_allclose(told.voltage_innovation_std_v[50:], 0.05, rtol=0.1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"prior_covariance": None}, "a has no std"),
        ({"prior_covariance": np.eye(2)}, "5 by 5"),
        ({"prior_covariance": {("a", "b"): [[1, 2], [2, 1]]}}, "no covariance"),
        ({"drift_covariance": {("a", "b"): [[1, 0.5], [0, 1]]}}, "symmetric"),
        ({"drift_covariance": {("a", "y"): np.eye(2)}}, "names 'y'"),
        ({"outputs": {"y": [1, 1]}, "noise_covariance": np.ones((2, 2))}, "singular"),
        ({"derived": lambda m: {"a": m.b}}, "'a' is used twice"),
        ({"derived": lambda m: m.b}, "dict"),
        ({"derived": lambda m: {"nis": m.b}}, "innovations take"),
    ],
)
def test_a_bad_covariance_or_derived_quantity_gets_advice(change, words):
    with pytest.raises(casmhe.InputError, match=words):
        Observer(replace(SHARING, **change), casmhe.ekf(innovations=True))
