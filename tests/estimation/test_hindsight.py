"""Hindsight on models of one's own, against a Rauch-Tung-Striebel smoother and against one dense QP."""

import copy
from dataclasses import replace
from itertools import accumulate

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import casmhe
from casmhe.estimation import hindsight
from casmhe.graph import runner
from casmhe.solvers import iterated_smoother
from tests.textbook import Linear


def rauch_tung_striebel(linear):
    """The mean and the covariance at each row."""
    mean, covariance, ahead, filtered = linear.guess, np.diag(linear.std**2), [], []
    for y in linear.y:
        ahead.append((mean, covariance))
        read = np.isfinite(y)
        c, noise = linear.c[read], np.diag(linear.noise[read] ** 2)
        gain = np.linalg.solve(c @ covariance @ c.T + noise, c @ covariance).T
        kept = np.eye(len(mean)) - gain @ c
        mean, covariance = mean + gain @ (y[read] - c @ mean), kept @ covariance @ kept.T + gain @ noise @ gain.T
        filtered.append((mean, covariance))
        mean, covariance = linear.a @ mean, linear.a @ covariance @ linear.a.T + np.diag(linear.drift**2)
    found = [filtered.pop()]
    for (mean, covariance), (next_mean, next_covariance) in zip(filtered[::-1], ahead[::-1], strict=False):
        gain = np.linalg.solve(next_covariance, linear.a @ covariance).T
        change, narrowing = found[-1][0] - next_mean, found[-1][1] - next_covariance
        found.append((mean + gain @ change, covariance + gain @ narrowing @ gain.T))
    return map(np.array, zip(*found[::-1], strict=True))


def in_hindsight(model, table, method="ekf"):
    return casmhe.Observer(model, method).run(table, hindsight=True)


def assert_is_the_smoother(result, linear, rows=slice(None)):
    mean, covariance = rauch_tung_striebel(linear)
    std = result[[f"{name}_std" for name in linear.names]]
    np.testing.assert_allclose(result[linear.names], mean[rows], rtol=0, atol=1e-8)
    np.testing.assert_allclose(std**2, np.diagonal(covariance[rows], axis1=1, axis2=2), rtol=1e-8)


@pytest.mark.parametrize(
    ("seed", "method"), [(0, "ekf"), (1, "ekf"), (2, casmhe.robust(horizon=2, huber=None)), (3, "ekf")]
)
def test_a_linear_model_gives_the_rauch_tung_striebel_smoother(seed, method):
    linear = Linear.random(seed, 60)
    linear.y[20:26, 0] = np.nan
    assert_is_the_smoother(in_hindsight(linear.model(), linear.table(), method), linear)


def test_the_covariance_off_the_diagonal_is_the_smoothers_too():
    """A result has only the diagonal. So a further state, with no noise, holds the sum of two at the row before."""
    linear = Linear.random(1, 30)
    model, first, second = linear.model(), *linear.names[:2]
    states = {**model.states, "both": casmhe.Variable(0, std=1)}
    summing = replace(model, states=states, step=lambda m: model.step(m) | {"both": m[first] + m[second]})
    variance = in_hindsight(summing, linear.table()).both_std[1:] ** 2
    _, covariance = rauch_tung_striebel(linear)
    np.testing.assert_allclose(variance, covariance[:-1, :2, :2].sum(axis=(1, 2)), rtol=1e-8)


def test_a_log_that_is_smoothed_in_blocks_gives_the_same(monkeypatch):
    monkeypatch.setattr(runner, "INTERPRETED_CHUNK", 7)
    monkeypatch.setattr(hindsight, "BLOCK_NUMBERS", 1000)
    linear = Linear.random(4, 50)
    observer = casmhe.Observer(linear.model(), "ekf")
    assert 7 < observer._engine.block_rows < 20
    assert_is_the_smoother(observer.run(linear.table(), hindsight=True), linear)


def test_it_carries_on_from_earlier_rows_and_leaves_the_observer_as_a_live_run_does():
    linear = Linear.random(5, 40)
    table, observer = pd.DataFrame(linear.table()), casmhe.Observer(linear.model(), "ekf")
    observer.run(table[:15])
    twin = copy.copy(observer)
    assert_is_the_smoother(observer.run(table[15:], hindsight=True), linear, slice(15, None))
    twin.run(table[15:])
    pd.testing.assert_frame_equal(observer.covariance(), twin.covariance())
    assert observer.run(table[:0], hindsight=True).empty


def test_late_rows_count_at_their_own_time_however_late():
    linear = Linear.random(4, 30)
    table = pd.DataFrame(linear.table())
    assays = table.loc[[3, 11, 12], ["time_s", "y1"]]
    linear.y[:, 1] = assays.y1.reindex(table.index)
    came = pd.concat([table[:20].assign(y1=np.nan), assays[::-1], table[20:].assign(y1=np.nan)])
    result = in_hindsight(linear.model(), came)
    assert_is_the_smoother(result, linear, came.index)
    assert set(result.status) == {"missing_output"}


def test_rows_out_of_order_are_put_back_but_a_clock_that_restarts_is_not():
    model = casmhe.Model(
        states={"x": casmhe.Variable(0, std=1, drift=0.05)},
        outputs={"y": 0.1},
        ode=lambda m: {"x": -0.01 * m.x},
        measure=lambda m: {"y": m.x},
    )
    table = pd.DataFrame({"time_s": np.arange(30.0), "y": np.arange(30) / 50})
    came = table.loc[[*range(3), *range(5, 25), 3, 4, *range(25, 28), 29, 28]]
    result = in_hindsight(model, came)
    assert set(result.status) == {"ok"}
    np.testing.assert_allclose(result.x, in_hindsight(model, table).x[came.index], atol=1e-12)
    restarted = in_hindsight(model, pd.concat([table, table[26:]]))
    assert ["too_late" in status for status in restarted.status[30:]] == [True, True, False, False]


def test_a_path_that_chaos_has_lost_gives_way_to_the_live_estimate():
    model = casmhe.Model(
        states={"x": casmhe.Variable(0.3, std=0.01, lower=0, upper=1)},
        outputs={"y": 0.001},
        step=lambda m: {"x": 3.9 * m.x * (1 - m.x)},
        measure=lambda m: {"y": m.x},
    )
    x = np.array(list(accumulate(range(199), lambda x, _: 3.9 * x * (1 - x), initial=0.305)))
    table = {"time_s": np.arange(200), "y": x + np.random.default_rng(0).normal(0, 0.001, 200)}
    with pytest.warns(casmhe.CasmheWarning, match="200 of them keep their live estimate"):
        result = casmhe.Observer(model, "ekf").run(table, hindsight=True)
    assert set(result.status) == {"gave_up"}
    np.testing.assert_allclose(result.x, x, atol=0.01)


@pytest.mark.parametrize("seed", [1, 3])
def test_bounds_and_constraints_give_the_optimum(seed):
    linear = Linear.random(seed, 30)
    (free, covariance), slope = rauch_tung_striebel(linear), np.ones(len(linear.a))
    linear.upper[0], level, low = np.median(free[:, 0]), *np.quantile(free @ slope, [0.6, 0.3])
    linear.guess[0] = min(0, linear.upper[0])
    linear.limits = [(slice(None), slope, level, None), (slice(None), -slope, -low, 0.1)]
    constraints = [
        lambda m: ca.sum1(linear.vector(m)) <= level,
        casmhe.constraint(lambda m: ca.sum1(linear.vector(m)) >= low, soft=0.1, at="window"),
    ]
    result = in_hindsight(linear.model(), linear.table(), casmhe.robust(horizon=2, huber=None, constraints=constraints))
    found, std = result[linear.names].to_numpy(), np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    assert set(result.status) == {"ok"}
    assert found[:, 0].max() == linear.upper[0]
    assert (found @ slope).max() == pytest.approx(level, abs=1e-6)
    assert np.abs((found - linear.optimum()) / std).max() < 0.02


def test_outliers_are_weighed_by_hubers_loss():
    linear = Linear.random(1, 30)
    linear.y[[8, 19], 0] += 0.7
    result = in_hindsight(linear.model(), linear.table(), casmhe.robust(horizon=2, huber=1.0))
    found, best = result[linear.names].to_numpy(), linear.optimum(huber=1.0)
    assert np.abs(found - best).max() < 0.05 * np.abs(linear.optimum() - best).max()


def level(**variable):
    return casmhe.Model(
        states={"x": casmhe.Variable(1, std=1, drift=0.2, **variable)},
        outputs={"y": 0.2},
        step=lambda m: {"x": m.x},
        measure=lambda m: {"y": m.x},
    )


def test_a_limit_on_the_change_makes_a_ramp_that_is_centred_on_a_step():
    table = {"time_s": np.arange(40), "y": np.repeat([1.0, 2.0], 20)}
    slow = casmhe.robust(horizon=2, huber=None, constraints=[lambda m: ca.fabs(m.x - m.previous.x) <= 0.05])
    result = in_hindsight(level(), table, slow)
    np.testing.assert_allclose(result.x_std, in_hindsight(level(), table).x_std, err_msg="a limit narrows no band")
    x = result.x.to_numpy()
    assert np.diff(x).max() == pytest.approx(0.05, abs=1e-7)
    np.testing.assert_allclose(x + x[::-1], 3, atol=0.005)


def test_constraints_that_contradict_each_other_are_named_and_left_out():
    table, both = {"time_s": np.arange(12), "y": np.full(12, 1.0)}, [lambda m: m.x >= 3, lambda m: m.x <= 2]
    result = in_hindsight(level(), table, casmhe.robust(horizon=2, every=3, constraints=both))
    assert result.status.str.startswith("infeasible: constraint").all()
    np.testing.assert_allclose(result.x, 1)


def test_a_model_that_has_no_value_beyond_its_bound_runs_along_it():
    tank = replace(level(lower=0), measure=lambda m: {"y": ca.sqrt(m.x)})
    y = np.r_[np.linspace(1, -0.1, 15), np.full(10, -0.1), np.linspace(0, 1, 15)]
    result = in_hindsight(tank, {"time_s": np.arange(40), "y": y}, casmhe.robust(horizon=2))
    assert set(result.status) == {"ok"}
    assert result.x[16:24].between(0, 0.01).all()
    assert result.x.iloc[-1] > 0.7


def test_rows_at_which_a_limit_is_not_met_in_time_keep_their_live_estimate_and_say_so(monkeypatch):
    monkeypatch.setattr(iterated_smoother, "MOST_STEPS", 2)
    table = {"time_s": np.arange(10), "y": np.linspace(1, 2, 10)}
    capped = casmhe.robust(horizon=2, constraints=[lambda m: m.x <= 1.5])
    with pytest.warns(casmhe.CasmheWarning, match="keep their live estimate"):
        result = in_hindsight(level(), table, capped)
    live = casmhe.Observer(level(), capped).run(table)
    assert result.status.iloc[-1] == "gave_up"
    assert result.x.max() <= 1.5 + 1e-7
    assert list((result.x_std == live.x_std).iloc[[0, -1]]) == [False, True]
