"""The default's arrival cost on models whose readings leave a curved valley open."""

import copy

import casadi as ca
import numpy as np
import pytest

import casmhe
from benchmarks.models import drive, particle, particle_truth
from casmhe import Model, Observer, Variable


def runs_that_end_inside_their_band(method, profiles):
    model, inside = particle(5), 0
    observer = Observer(model, method)
    for seed, profile in enumerate(profiles):
        log = casmhe.simulate(model, profile=profile, seed=seed, truth=particle_truth(0.77))
        end = copy.copy(observer).run(log).iloc[-1]
        inside += abs(end.mean_xn - log.true_mean_xn.iloc[-1]) < 3 * end.mean_xn_std
    return inside


@pytest.mark.slow
def test_on_a_particle_model_the_default_is_honest_more_often_than_a_tangent():
    loads = [drive(150, seed) for seed in range(6)]
    ours, tangent = (
        runs_that_end_inside_their_band(method, loads) for method in (None, casmhe.robust(arrival="kalman"))
    )
    assert ours > tangent


def test_the_default_is_honest_on_a_particle_model_under_a_measured_load(data):
    current_a = casmhe.read_log(data / "panasonic_18650pf/us06_25C.csv")["current_a"][:200]
    assert runs_that_end_inside_their_band(None, [{"time_s": np.arange(200), "i": 1.7 * current_a}] * 4) == 4


@pytest.mark.parametrize("std", [1, 10])
def test_it_still_gathers_every_reading_from_a_vague_prior(std):
    model = Model(
        states={"x": Variable(1, std=std)},
        outputs={"y": 0.1},
        ode=lambda m: {"x": 0},
        measure=lambda m: {"y": ca.exp(m.x)},
    )
    y = np.exp(2) + np.random.default_rng(0).normal(0, 0.1, 300)
    last = Observer(model).run({"time_s": np.arange(300), "y": y}).iloc[-1]
    assert last.x_std == pytest.approx(0.1 / np.exp(2) / 300**0.5, rel=0.05)
    assert last.x == pytest.approx(np.log(y.mean()), abs=last.x_std)
