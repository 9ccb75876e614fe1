"""The unscented filter, against the textbook's weighted sums."""

import casadi as ca
import numpy as np
import pytest

import casmhe
from casmhe import Model, Observer, Variable

MODEL = Model(
    states={"x": Variable([1, 0.5], std=[0.5, 0.3], drift=0.1)},
    outputs={"y": 0.1},
    step=lambda m: {"x": [m.x[0] + 0.3 * ca.sin(m.x[1]), 0.9 * m.x[1] + 0.1 * m.x[0] ** 2]},
    measure=lambda m: {"y": m.x[0] * ca.exp(-m.x[1] / 3)},
)


def textbook(readings, alpha, beta, kappa):
    scaled = alpha**2 * (2 + kappa)
    for_mean = np.r_[1 - 2 / scaled, np.full(4, 0.5 / scaled)]
    for_covariance = for_mean + np.r_[1 - alpha**2 + beta, np.zeros(4)]

    def transformed(function, mean, covariance):
        root = np.linalg.cholesky(scaled * covariance).T
        offsets = np.vstack([[0, 0], root, -root])
        points = np.array([function(*(mean + offset)) for offset in offsets])
        spread = points - for_mean @ points
        return for_mean @ points, spread.T * for_covariance @ spread, offsets.T * for_covariance @ spread

    x, p = np.array([1, 0.5]), np.diag([0.25, 0.09])
    for k, reading in enumerate(readings):
        if k:
            x, p, _ = transformed(lambda a, b: [a + 0.3 * np.sin(b), 0.9 * b + 0.1 * a**2], x, p)
            p = p + 0.01 * np.eye(2)
        y, s, cross = transformed(lambda a, b: [a * np.exp(-b / 3)], x, p)
        x, p = x + cross @ (reading - y) / (s.item() + 0.01), p - cross @ cross.T / (s.item() + 0.01)
        yield [*x, *np.diag(p) ** 0.5, reading - y.item(), (s.item() + 0.01) ** 0.5]


@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(1, 2, None), (0.1, 2, 0)])
def test_equals_the_textbooks_filter_on_a_nonlinear_model(alpha, beta, kappa):
    log = casmhe.simulate(MODEL, duration_s=12, draw=True)
    table = Observer(MODEL, casmhe.ukf(alpha=alpha, beta=beta, kappa=kappa, innovations=True)).run(log)
    wanted = list(textbook(log.y, alpha, beta, 1 if kappa is None else kappa))
    np.testing.assert_allclose(
        table[["x_0", "x_1", "x_0_std", "x_1_std", "y_innovation", "y_innovation_std"]], wanted, atol=1e-8
    )


def test_it_finds_a_cells_soc_from_a_wrong_start():
    result = casmhe.estimate(casmhe.simulate("lg-hg2", duration_s=900, soc0=0.8), "lg-hg2", "ukf", soc0=0.6)
    assert result.soc_rmse() < 0.01
    assert np.all(np.abs(result.soc - result.true_soc)[60:] < 3 * result.soc_std[60:])


def test_bad_settings_get_advice():
    with pytest.raises(casmhe.InputError, match="at least its square"):
        casmhe.ukf(alpha=2)
    with pytest.raises(casmhe.InputError, match="more than -2"):
        Observer(MODEL, casmhe.ukf(kappa=-2))
