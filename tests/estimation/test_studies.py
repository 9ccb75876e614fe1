"""Simulating, fitting and comparing a user's model, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import chi2

import casmhe
from casmhe import Model, Variable
from tests.helpers import sweep
from tests.linear_odes import LinearOde, discretised

ODE = LinearOde.chain(3)
LINE = Model(
    states={"offset": Variable(0, std=0)},
    parameters={"gain": Variable([1, 0], std=[2, 3]), "pinned": Variable(1, std=0)},
    inputs=["u"],
    outputs={"y": [0.1, 0.2]},
    ode=lambda m: {"offset": 0},
    measure=lambda m: {"y": [m.gain[0] * m.u + m.gain[1], m.pinned * m.gain[0] + m.offset]},
    noise_covariance=[[0.01, 0.015], [0.015, 0.04]],
)
RAMP = {"time_s": np.arange(60.0), "u": np.linspace(0, 2, 60)}


def test_a_simulation_draws_both_noises_as_they_are_stated():
    log = casmhe.simulate(ODE.model(), profile={"time_s": np.arange(4000) / 10}, draw=True)
    x, (transition, added) = log.filter(like="true_x").to_numpy(), discretised(ODE.a, ODE.drift, 0.1)
    errors = log[["y_0", "y_1"]].to_numpy() - x @ ODE.c.T
    for draws, covariance in ((x[1:] - x[:-1] @ transition.T, added), (errors, ODE.noise)):
        np.testing.assert_allclose(
            np.cov(np.linalg.solve(np.linalg.cholesky(covariance), draws.T)), np.eye(len(covariance)), atol=0.07
        )
    np.testing.assert_allclose(log.true_total, x.sum(axis=1), atol=1e-12)


def test_a_simulation_starts_from_the_guess_the_truth_or_a_draw_within_the_bounds():
    log = casmhe.simulate(LINE, profile=RAMP, truth={"gain_1": 5, "pinned": 3}, duration_s=30)
    np.testing.assert_allclose(log[["true_y_0", "true_y_1"]], np.c_[RAMP["u"][:30] + 5, np.full(30, 3)])
    starts = [casmhe.simulate(ODE.model(lower=0), duration_s=1, draw=True, seed=seed).true_x_0[0] for seed in range(3)]
    assert min(starts) > 0
    assert len(set(starts)) == 3


def test_a_simulation_that_runs_into_a_bound_is_held_there_and_says_so():
    tank = Model(
        states={"x": Variable(2.5, std=1, lower=0)},
        outputs={"y": 1},
        ode=lambda m: {"x": -1},
        measure=lambda m: {"y": m.x},
    )
    with pytest.warns(casmhe.CasmheWarning, match="bounds at 3 s"):
        assert list(casmhe.simulate(tank, duration_s=5).true_x) == pytest.approx([2.5, 1.5, 0.5, 0, 0])


def test_a_fit_of_a_linear_model_is_its_posterior():
    logs = [casmhe.simulate(LINE, profile=RAMP, truth={"gain": [2, -1]}, seed=seed) for seed in range(2)]
    information, weighted = np.diag([1 / 4, 1 / 9]), np.array([1 / 4, 0])
    for u, *y in np.vstack([log[["u", "y_0", "y_1"]] for log in logs]):
        weights = np.array([[u, 1], [1, 0]]).T @ np.linalg.inv(LINE.noise_covariance)
        information, weighted = information + weights @ [[u, 1], [1, 0]], weighted + weights @ y
    fitted, covariance = casmhe.fit(logs, model=LINE, method="ekf"), np.linalg.inv(information)
    np.testing.assert_allclose(
        fitted.parameters["gain"].guess, covariance @ weighted, atol=0.05 * covariance[0, 0] ** 0.5
    )
    np.testing.assert_allclose(fitted.prior_covariance["gain_0", "gain_1"], covariance, rtol=1e-3)
    assert fitted.parameters["pinned"] == LINE.parameters["pinned"]


def decay(rate, drift, noise):
    return Model(
        states={"x": Variable(0, std=1, drift=drift)},
        parameters={"rate": Variable(rate, std=10, lower=0)},
        outputs={"y": noise},
        ode=lambda m: {"x": -m.rate * m.x},
        measure=lambda m: {"y": m.x},
    )


def test_tuned_noise_levels_are_the_likeliest():
    log = casmhe.simulate(decay(0.2, 0.3, 0.2), duration_s=300, draw=True, truth={"rate": 0.2})

    def cost(logs):
        (rate, drift, noise), x, p, total = np.exp(logs), 0, 1, 0
        for y in log.y:
            s, kept = p + noise**2, np.exp(-rate)
            total += ((y - x) ** 2 / s + np.log(s)) / 2
            x, p = kept * (x + p / s * (y - x)), kept**2 * (p - p**2 / s) + drift**2 * (1 - kept**2) / (2 * rate)
        return total

    fitted = casmhe.fit(log, model=decay(1, 0.003, 0.01), tune=True)
    found = fitted.parameters["rate"].guess, fitted.states["x"].drift, fitted.outputs["y"]
    np.testing.assert_allclose(
        found, np.exp(minimize(cost, np.log([0.2, 0.3, 0.2])).x), rtol=0.03
    )  # the fit has a weak prior


KALMAN = {"arrival": "kalman", "solver": "rti", "horizon": 3}
HONEST = {
    "ekf": "ekf",
    "ukf": "ukf",
    "robust": casmhe.robust(horizon=3),
    "standard": casmhe.standard(every=2, **KALMAN),
    "multirate": casmhe.multirate(gaps=[1, 2], arrival="kalman", solver="rti"),
    "adaptive": casmhe.adaptive(every=2, longest_wait=3, **KALMAN),
    "filtered": casmhe.filtered(every=2, **KALMAN),
}


@pytest.mark.parametrize(
    "names", sweep([["ekf", "ukf", "robust"], list(HONEST)[3:]], quick=[["ekf", "ukf", "robust"]]), ids=str
)
def test_on_a_linear_model_each_method_is_consistent(names, tmp_path):
    methods, profile = {name: HONEST[name] for name in names}, {"time_s": np.arange(30) / 10}
    table = casmhe.compare(profile, ODE.model(), methods, seeds=30, plot=tmp_path / "runs.png")
    np.testing.assert_allclose(table[["nees_low", "nees_high"]], [np.divide(chi2.interval(0.95, 90), 90)] * len(names))
    assert table.nees.between(table.nees_low, table.nees_high).all()
    assert table.nis.between(table.nis_low, table.nis_high).all()
    assert (tmp_path / "runs.png").stat().st_size > 10_000


def test_a_model_that_is_too_sure_is_outside_both_limits():
    profile, noisier = {"time_s": np.arange(30) / 10}, replace(ODE, drift=9 * ODE.drift).model()
    row = casmhe.compare(profile, ODE.model(), {0: "ekf"}, seeds=10, truth=noisier).iloc[0]
    assert row.nees > row.nees_high
    assert row.nis > row.nis_high


def test_one_logs_scores_are_those_of_the_kalman_filter():
    log = casmhe.simulate(ODE.model(), profile={"time_s": np.arange(30) / 10}, draw=True)
    means, covariances, *_ = ODE.filtered({"time_s": log.time_s, "y": log[["y_0", "y_1"]].to_numpy()})
    errors, row = (
        (means - log.filter(like="true_x").to_numpy())[10:],
        casmhe.compare(log, ODE.model(), {0: "ekf"}, from_s=1).iloc[0],
    )
    assert row.total_rmse == pytest.approx(np.mean(errors.sum(axis=1) ** 2) ** 0.5, rel=1e-4)
    assert row.nees == pytest.approx(
        np.einsum("ri,rij,rj", errors, np.linalg.inv(covariances[10:]), errors) / 60, rel=1e-4
    )


def test_a_cell_is_simulated_for_each_seed(paper_log):
    table = casmhe.compare(paper_log[:100], "paper", {0: casmhe.ekf(free="states")}, seeds=8, from_s=50, soc0=0.8)
    assert table.soc_rmse[0] < 0.02
    assert table.nees_low[0] < table.nees[0] < table.nees_high[0]
    assert table.nis[0] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: casmhe.simulate(LINE), "needs a profile"),
        (lambda: casmhe.simulate(LINE, profile=RAMP, truth={"y": 1}), "truth names 'y_0'"),
        (lambda: casmhe.simulate(LINE, profile=RAMP | {"u": np.nan * RAMP["u"]}), "a number in each input"),
        (lambda: casmhe.simulate(LINE, profile=RAMP, noise_v=0), "its own noise"),
        (lambda: casmhe.simulate("paper", draw=True), "for a Model"),
        (lambda: casmhe.fit(RAMP, model=LINE, tune=["gain"]), "use any of y"),
        (lambda: casmhe.fit(RAMP, model=ODE.model()), "nothing to fit"),
        (lambda: casmhe.fit(RAMP, model=LINE, pairs=2), "options of a cell"),
        (lambda: casmhe.fit(RAMP, tune=True), "for a Model"),
        (lambda: casmhe.compare(RAMP, LINE, {0: "ekf"}), "y_0 is not given"),
        (lambda: casmhe.compare(RAMP, LINE, {0: "ekf"}, truth={"pinned": 2}), "give seeds"),
        (lambda: casmhe.compare(RAMP, LINE, {0: "ekf"}, seeds=0), "seeds is 0"),
    ],
)
def test_bad_arguments_get_advice(call, words):
    with pytest.raises(casmhe.InputError, match=words):
        call()
