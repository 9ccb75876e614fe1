from dataclasses import replace

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import casmhe
from casmhe.cell.parameters import Noise
from casmhe.methods import METHODS
from tests.helpers import RICH, assert_physical, assert_same_rows, changed, drive, sweep


def make(name, **options):
    return METHODS[name](**({} if name in ("ekf", "ukf") else options))


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("solver", sweep(["rti", "ipopt"], quick=["rti"]))
def test_stepping_equals_a_whole_run_and_no_row_sees_a_later_one(name, solver):
    log = casmhe.simulate(RICH, profile=drive(130, uneven=True), soc0=0.9)
    estimator = casmhe.Estimator(RICH, make(name, solver=solver), soc0=0.6)
    whole = estimator.run(log)
    estimator.reset()
    rows = list(zip(log["time_s"], log["current_a"], log["voltage_v"], strict=True))[:90]
    stepped = pd.DataFrame([estimator.step(*row).to_dict() for row in rows])
    assert_same_rows(stepped, whole.to_frame()[:90])
    assert_physical(whole)
    assert abs(whole.soc[-1] - log["true_soc"][-1]) < 0.04


def test_the_truth_and_the_charge_counter_are_never_used(paper_log):
    log, method = paper_log[:100], casmhe.multirate(solver="rti")
    lying = changed(log, true_soc=0 * log["time_s"], ah=log["time_s"])
    assert_same_rows(*(casmhe.estimate(x, "paper", method).columns for x in (log, lying.to_frame())))


@pytest.mark.parametrize("solver", sweep(["rti", "ipopt"], quick=["rti"]))
def test_noise_free_data_gives_back_soc_and_parameters(solver):
    log = casmhe.simulate("paper", noise_v=0, duration_s=400, soc0=0.95)
    cell = replace(casmhe.load_cell("paper-guess"), noise=Noise(voltage_v=1e-5))
    result = casmhe.estimate(
        log, cell, casmhe.standard(every=13, solver=solver, iterations=None, lifting="exact"), soc0=0.75
    )
    assert result.soc[-1] == pytest.approx(log["true_soc"][-1], abs=2e-4)
    for name in ("r0_ohm", "r1_ohm", "c1_f"):
        assert result[name][-1] == pytest.approx(log[f"true_{name}"][-1], rel=0.01)


@pytest.mark.parametrize("constraints", [[], [lambda m: m.r1_ohm * m.c1_f >= 70]], ids=["free", "constrained"])
def test_converged_rti_and_ipopt_agree(paper_log, constraints):
    methods = [casmhe.standard(every=5, solver=s, iterations=None, constraints=constraints) for s in ("rti", "ipopt")]
    rti, ipopt = (casmhe.estimate(paper_log[:401], "paper-guess", method, soc0=0.8) for method in methods)
    np.testing.assert_allclose(rti.soc, ipopt.soc, atol=1e-5)
    assert (np.isclose(rti.r1_ohm * rti.c1_f, 70, rtol=1e-6).sum() > 10) == bool(constraints)


PROBLEMS = [{}, {"arrival": "kalman", "huber": 1.0}, {"lifting": "exact"}, {"free": "constants"}]


@pytest.mark.parametrize("options", sweep(PROBLEMS, quick=PROBLEMS[:2]), ids=str)
def test_derivatives_equal_finite_differences(options):
    log = casmhe.simulate(RICH, profile=drive(80, uneven=True), soc0=0.9, noise_v=0.004)
    estimator = casmhe.Estimator(RICH, casmhe.multirate(every=4, solver="rti", **options), soc0=0.8)
    estimator.run(log)
    nlp = estimator.nlp()

    def slopes(x):
        return {name: value.full() for name, value in nlp.linearise(x=x, p=nlp.p).items()}

    x = nlp.x0 + 0.01
    nudged = [(slopes(x + h), slopes(x - h)) for h in 1e-6 * np.eye(len(x))]
    for value, slope in (("f", "gradient"), ("g", "g_slope"), ("newest", "newest_slope")):
        numeric = np.hstack([(up[value] - down[value]) / 2e-6 for up, down in nudged])
        np.testing.assert_allclose(slopes(x)[slope].reshape(numeric.shape), numeric, rtol=1e-5, atol=1e-5)


def test_gauss_newton_is_the_true_hessian_where_the_errors_vanish():
    log = casmhe.simulate("paper", noise_v=0, duration_s=50, soc0=0.9)
    estimator = casmhe.Estimator("paper", casmhe.standard(solver="rti"), soc0=0.9)
    estimator.run(log)
    nlp = estimator.nlp()
    x, p = nlp.problem["x"], nlp.problem["p"]
    true = ca.Function("h", [x, p], [ca.hessian(nlp.problem["f"], x)[0]])(nlp.x0, nlp.p)
    np.testing.assert_allclose(nlp.linearise(x=nlp.x0, p=nlp.p)["gauss_newton"].full(), true.full(), atol=1e-8)


def test_there_is_an_estimate_at_once_and_predictions_between_solves(paper_log):
    result = casmhe.estimate(paper_log[:45], "paper", casmhe.standard(every=20), soc0=0.5)
    assert list(np.flatnonzero(result.solve_ms)) == [0, 20, 40]
    assert list(result.status[:3]) == ["ok", "predicted", "predicted"]
    assert result.soc[0] > 0.55
    np.testing.assert_allclose(np.diff(result.soc[:20]), -1 / 3600)


def test_without_a_guess_it_starts_from_the_first_voltage():
    log = casmhe.simulate(RICH, profile=drive(3), soc0=0.37, noise_v=0)
    assert casmhe.estimate(log, RICH, "standard").soc[0] == pytest.approx(0.37, abs=0.003)


@pytest.mark.parametrize(("free", "unknowns"), [("states", 2), ("constants", 5), ("all", 14)])
def test_free_variables_are_selectable(paper_log, free, unknowns):
    estimator = casmhe.Estimator("paper-guess", casmhe.standard(free=free, solver="rti"), soc0=0.8)
    result = estimator.run(paper_log[:200])
    assert len(estimator.nlp().variables) == unknowns
    nominal = casmhe.load_cell("paper-guess").r0_ohm(result.soc)
    assert np.allclose(result.r0_ohm, nominal) == (free == "states")


def test_the_fast_half_of_parallel_takes_the_slow_halfs_parameters(paper_log):
    result = casmhe.estimate(paper_log[:200], "paper-guess", casmhe.parallel(free="constants", solver="rti"), soc0=0.8)
    shift = result.r0_ohm - casmhe.load_cell("paper-guess").r0_ohm(result.soc)
    assert list(np.flatnonzero(np.abs(np.diff(shift)) > 1e-9) + 1) == list(range(20, 200, 20))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["standard", "multirate", "parallel"])
@pytest.mark.usefixtures("long_run")
def test_the_papers_test_is_met(method):
    method = make(method, every=20, solver="rti")
    logs = (casmhe.simulate("paper", seed=seed) for seed in range(4))
    errors = [casmhe.estimate(log, "paper-guess", method, soc0=0.8).soc_rmse(from_s=1000) for log in logs]
    assert np.mean(errors) < 0.015
    assert max(errors) < 0.03


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 10**6}, "horizon"),
        ({"every": 2.5}, "every"),
        ({"solver": "newton"}, "ipopt, rti"),
        ({"solver": "rti", "hessian": "exact"}, "ipopt"),
        ({"iterations": 0}, "iterations"),
        ({"constraints": lambda m: m.soc <= 1}, "list"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(casmhe.InputError, match=words):
        casmhe.standard(**options)
