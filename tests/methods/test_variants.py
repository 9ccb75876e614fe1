import os
import signal
import time

import casadi as ca
import numpy as np
import pytest
from scipy.signal import lfilter

import casmhe
from casmhe.mhe.schedule import delta_y
from tests.helpers import SIMPLE, assert_physical, changed, drive, profile


def solved(result):
    return np.flatnonzero(result.solve_ms)


def cost_at_the_truth(log, method):
    """With the prior on the truth, the cost at z = 0 is that of the noise in the window alone."""
    estimator = casmhe.Estimator("paper", method, soc0=1)
    estimator.run(log)
    nlp = estimator.nlp()
    return float(nlp.linearise(x=0, p=nlp.p)["f"])


@pytest.fixture(scope="module")
def noise(paper_log):
    return (paper_log["voltage_v"] - casmhe.simulate("paper", noise_v=0)["voltage_v"]) / 0.05


def test_delta_y_sums_the_changes_over_an_uneven_buffer():
    values = delta_y([0, 5, 1, 7, 2, 4], [1, 3])
    assert np.isnan(values[:4]).all()
    assert list(values[4:]) == [abs(2 - 7) + abs(7 - 0), abs(4 - 2) + abs(2 - 5)]


def test_a_spacing_that_aliases_with_the_load_is_never_recommended():
    time_s = np.arange(5000)
    result = casmhe.variability(changed(profile(time_s, 0), voltage_v=3.7 + 0.1 * np.sin(2 * np.pi * time_s / 60)))
    assert max(result.mean_v, key=result.mean_v.get) == 30
    assert 30 in result.aliased
    assert result.recommended == 20


def test_auto_settles_on_the_recommended_spacing():
    log = casmhe.simulate("paper", noise_v=0.005, duration_s=2000)
    rows = solved(casmhe.estimate(log, "paper", casmhe.standard(every="auto", solver="rti")))
    assert set(np.diff(rows)[-20:]) == {casmhe.variability(log).recommended}


def test_a_short_horizon_gets_a_warning():
    with pytest.warns(casmhe.CasmheWarning, match=r"2n \+ 1 = 29"):
        casmhe.Estimator("paper", casmhe.standard(horizon=28, solver="rti"))


def test_multirate_keeps_the_dense_samples_newest(paper_log, noise):
    method = casmhe.multirate(gaps=[6, 1, 6, 3, 6, 1, 3, 6], solver="rti", lifting="exact", free="states")
    kept = [0, 6, 12, 15, 18, 21, 22, 23]
    assert cost_at_the_truth(paper_log[:24], method) == pytest.approx(np.sum(noise[kept] ** 2) / 2)


def test_cycling_takes_the_gaps_in_turn(paper_log):
    method = casmhe.multirate(gaps=[1, 1, 7, 3, 3], cycle=True, solver="rti", free="states")
    assert list(np.diff(solved(casmhe.estimate(paper_log[:31], "paper", method)))) == [1, 1, 7, 3, 3] * 2


def test_adaptive_waits_while_the_model_fits_and_then_refills():
    log = casmhe.simulate(SIMPLE, profile=drive(200), noise_v=0, soc0=0.9)
    method = casmhe.adaptive(horizon=5, every=4, longest_wait=50, free="states", solver="rti")
    assert list(np.diff(solved(casmhe.estimate(log, SIMPLE, method)))[:10]) == [4, 4, 4, 4, 50, 4, 4, 4, 4, 50]


def test_adaptive_needs_both_misfit_and_variability():
    log = casmhe.simulate(SIMPLE, profile=drive(200), noise_v=0.008, soc0=0.9)

    def solves(variability):
        method = casmhe.adaptive(horizon=5, every=4, longest_wait=50, variability=variability, free="states")
        return len(solved(casmhe.estimate(log, SIMPLE, method)))

    assert solves(1.5) > 45
    assert solves(1e3) < 20


def test_filters_add_the_residuals_of_the_filtered_outputs(paper_log, noise):
    b, a = [0.5, 0.2], [1, -0.6, 0.1]
    method = casmhe.filtered(every=5, filters=["mean", "difference", (b, a)], solver="rti")
    samples, inside = noise[:51:5], noise[:50].reshape(10, 5)[:, 1:]
    gain = np.linalg.norm(lfilter(b, a, np.eye(200)[0]))
    residuals = [samples, 2 * inside.mean(axis=1), np.diff(samples, prepend=0) / 2**0.5, lfilter(b, a, samples) / gain]
    assert cost_at_the_truth(paper_log[:51], method) == pytest.approx(sum(r @ r for r in residuals) / 2)


def test_huber_loss_is_linear_in_large_errors(paper_log, noise):
    size = np.abs(noise[:20])
    expected = np.where(size < 0.5, size**2 / 2, 0.5 * (size - 0.25)).sum()
    assert cost_at_the_truth(paper_log[:20], casmhe.standard(huber=0.5, solver="rti")) == pytest.approx(expected)


def test_the_exact_hessian_is_the_true_one_and_gauss_newton_is_not(paper_log):
    def hessians(kind):
        method = casmhe.standard(every=4, hessian=kind, constraints=[lambda m: m.r1_ohm * m.c1_f <= 200])
        estimator = casmhe.Estimator("paper-guess", method, soc0=0.8)
        estimator.run(paper_log[:60])
        nlp = estimator.nlp()
        x, duals = nlp.x0 - 0.3, np.linspace(0, 1, len(nlp.constraints))

        def gradient(x):
            at = nlp.linearise(x=x, p=nlp.p)
            return (at["gradient"] + at["g_slope"].T @ duals).full()

        numeric = np.hstack([(gradient(x + h) - gradient(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))])
        used = estimator._engine.step.updater.solver._runs[0].solver.get_function("nlp_hess_l")(x, nlp.p, 1, duals)
        return ca.triu2symm(used).full(), numeric

    np.testing.assert_allclose(*hessians("exact"), atol=1e-5)
    assert not np.allclose(*hessians("gauss-newton"), atol=0.1)


def test_the_nlp_can_be_solved_by_hand(paper_log):
    estimator = casmhe.Estimator("paper-guess", casmhe.standard(solver="rti", iterations=None), soc0=0.8)
    result = estimator.run(paper_log[:25])
    nlp = estimator.nlp()
    solver = ca.nlpsol("s", "ipopt", nlp.problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    newest = nlp.linearise(x=solver(x0=0, p=nlp.p, ubg=0)["x"], p=nlp.p)["newest"]
    assert float(newest[nlp.variables.index("soc")]) == pytest.approx(result.soc[-1], abs=1e-6)


def test_ipopt_options_pass_through():
    estimator = casmhe.Estimator("paper", casmhe.standard(ipopt_options={"max_iter": 3}), soc0=0.5)
    estimator.step(0, 1, 3.3)
    assert estimator.iterations == 3
    for options in ({"no_such_option": 1}, {"linear_solver": "ma57", "hsllib": "no-such-library"}):
        with pytest.raises(casmhe.InputError, match="ipopt_options"):
            casmhe.Estimator("paper", casmhe.standard(ipopt_options=options))


def test_a_solve_that_gives_up_at_once_is_not_ok():
    estimator = casmhe.Estimator("paper", casmhe.standard(ipopt_options={"max_iter": 0}), soc0=0.5)
    assert estimator.step(0, 1, 3.4).status == "rejected"


def test_ekf_serves_as_the_fast_half(paper_log):
    result = casmhe.estimate(paper_log[:600], "paper-guess", casmhe.parallel(fast=casmhe.ekf(), solver="rti"), soc0=0.8)
    assert result.solve_ms.all()
    assert result.soc_rmse() < 0.02


def step_until(estimator, log, start, condition):
    """Feed rows, slowly enough for a busy machine's worker to keep up, until an estimate meets the condition."""
    for i in range(start, len(log)):
        now = estimator.step(log["time_s"][i], log["current_a"][i], log["voltage_v"][i])
        if condition(now):
            return i + 1, now
        time.sleep(0.005)
    pytest.fail("the condition never held")


def r0_shift(now):
    return now.r0_ohm - float(casmhe.load_cell("paper-guess").r0_ohm(now.soc))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["rti", "ipopt"])
def test_the_fast_half_outlives_a_stopped_or_killed_worker(paper_log, solver):
    method = casmhe.parallel(concurrent=True, free="constants", solver=solver)
    with casmhe.Estimator("paper-guess", method, soc0=0.8) as estimator:
        worker = estimator._engine.slow_process.worker
        row, _ = step_until(estimator, paper_log, 0, lambda now: abs(r0_shift(now)) > 1e-4)
        os.kill(worker.pid, signal.SIGSTOP)
        assert_physical(estimator.run(paper_log[row : row + 2500]))  # more than a pipe holds
        worker.kill()
        with pytest.warns(casmhe.CasmheWarning, match="slow half"):
            row, last = step_until(estimator, paper_log, row + 2500, lambda now: "slow_half_lost" in now.status)
        _, later = step_until(estimator, paper_log, row, lambda now: now.time_s > last.time_s + 50)
        assert r0_shift(later) == pytest.approx(r0_shift(last), abs=1e-9) != 0


def test_closing_ends_the_worker():
    with casmhe.Estimator("paper", casmhe.parallel(concurrent=True, solver="rti")) as estimator:
        assert estimator._engine.slow_process.worker.poll() is None
    assert estimator._engine.slow_process.worker.poll() is not None
