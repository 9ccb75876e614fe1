"""The default's arrival cost on models whose readings leave a curved valley open."""

import copy

import casadi as ca
import numpy as np
import pytest

import casmhe
from benchmarks.models import drive, particle, particle_truth
from casmhe import Model, Observer, Variable


def test_on_a_particle_model_the_default_ends_inside_its_band_more_often_than_a_tangent():
    model = particle(5)
    logs = [
        casmhe.simulate(model, profile=drive(150, seed), seed=seed, truth=particle_truth(0.77)) for seed in range(6)
    ]

    def runs_inside(method):
        observer = Observer(model, method)
        ends = [(copy.copy(observer).run(log).iloc[-1], log.true_mean_xn.iloc[-1]) for log in logs]
        return sum(abs(end.mean_xn - truth) < 3 * end.mean_xn_std for end, truth in ends)

    assert runs_inside(None) >= 5 > runs_inside(casmhe.robust(arrival="kalman"))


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
