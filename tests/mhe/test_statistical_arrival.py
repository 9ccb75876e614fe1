"""The default's arrival cost on models whose readings leave a curved valley open."""

import copy

import casadi as ca
import numpy as np
import pytest

import casmhe
from benchmarks.models import drive, particle, particle_truth
from casmhe import Model, Observer, Variable


def test_the_default_is_honest_on_a_particle_model_where_a_tangent_is_not():
    model = particle(3)
    logs = [
        casmhe.simulate(model, profile=drive(200, seed), seed=seed, truth=particle_truth(0.77)) for seed in range(4)
    ]

    def errors_in_stds(method):
        observer = Observer(model, method)
        ends = [copy.copy(observer).run(log).iloc[-1] for log in logs]
        return np.array(
            [
                abs(end.mean_xn - log.true_mean_xn.iloc[-1]) / end.mean_xn_std
                for end, log in zip(ends, logs, strict=True)
            ]
        )

    assert errors_in_stds(None).max() < 3 < errors_in_stds(casmhe.robust(arrival="kalman")).max()


@pytest.mark.parametrize("std", [1, 1000])
def test_it_still_gathers_every_reading_however_vague_the_prior(std):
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
