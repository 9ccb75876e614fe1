"""Models that are no battery. On a linear one, the Kalman filter is the oracle."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import casmhe
from casmhe import Variable

NAMES = ["push", "position", "speed"]
GUESS, STD, DRIFT, NOISE = [0.2, 0.0, 1.0], [0.5, 2.0, 1.0], [0.03, 0.0, 0.2], [0.3, 0.1]
C = np.array([[0, 1, 0], [0.5, 0, 1]])
CART = casmhe.Model(
    parameters={"push": Variable(GUESS[0], std=STD[0], drift=DRIFT[0])},
    states={NAMES[i]: Variable(GUESS[i], std=STD[i], drift=DRIFT[i]) for i in (1, 2)},
    inputs=["force"],
    outputs={"gps": NOISE[0], "wheel": NOISE[1]},
    step=lambda m: {
        "position": m.position + m.dt_s * m.speed,
        "speed": m.speed + m.dt_s * (m.push + m.force - 0.3 * m.speed - 0.1 * m.position),
    },
    measure=lambda m: {"gps": m.position, "wheel": m.speed + 0.5 * m.push},
)


def transition(dt):
    return np.array([[1, 0, 0], [0, 1, dt], [dt, -0.1 * dt, 1 - 0.3 * dt]]), np.array([0, 0, dt])


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    time_s, force = np.cumsum(rng.uniform(0.05, 0.5, 60)), rng.normal(size=60)
    x, y = np.array([0.5, 1, 0.5]), []
    for dt, u in zip(np.diff(time_s, prepend=time_s[0]), np.roll(force, 1), strict=True):
        a, b = transition(dt)
        x = a @ x + b * u + rng.normal(size=3) * DRIFT * dt**0.5
        y.append(C @ x + rng.normal(size=2) * NOISE)
    y = np.array(y)
    y[17, 0] = y[30] = np.nan
    return {"time_s": time_s, "force": force, "gps": y[:, 0], "wheel": y[:, 1]}


def kalman(table, last, used):
    """The mean and covariance at row `last`, from the rows in `used`."""
    x, p = np.array(GUESS), np.diag(STD) ** 2
    for k in range(last + 1):
        if k:
            dt = table["time_s"][k] - table["time_s"][k - 1]
            a, b = transition(dt)
            x, p = a @ x + b * table["force"][k - 1], a @ p @ a.T + np.diag(DRIFT) ** 2 * dt
        for c, y, noise in zip(C, (table["gps"][k], table["wheel"][k]), NOISE, strict=True):
            if k in used and np.isfinite(y):
                gain = p @ c / (c @ p @ c + noise**2)
                x, p = x + gain * (y - c @ x), p - np.outer(gain, c @ p)
    return x, p


KALMAN = {"arrival": "kalman", "solver": "rti"}
CASES = {
    "dense": (casmhe.standard(horizon=6, **KALMAN), lambda k: range(k + 1)),
    "one sample": (casmhe.standard(horizon=1, **KALMAN), lambda k: range(k + 1)),
    "ipopt": (casmhe.standard(horizon=6, arrival="kalman"), lambda k: range(k + 1)),
    "every third": (casmhe.standard(horizon=4, every=3, **KALMAN), lambda k: range(0, k + 1, 3)),
    "multirate": (casmhe.multirate(gaps=[1, 1, 4, 4, 4], **KALMAN), lambda k: {*range(0, k, 4), k - 2, k - 1, k}),
    "ekf": (casmhe.ekf(), lambda k: range(k + 1)),
}


@pytest.mark.parametrize("case", CASES)
def test_equals_the_kalman_filter_in_mean_and_covariance(table, case):
    method, used = CASES[case]
    result = casmhe.Observer(CART, method).run(table)
    assert (result.solve_ms > 0).sum() >= 20
    for k in np.flatnonzero(result.solve_ms):
        x, p = kalman(table, k, used(k))
        np.testing.assert_allclose(result.loc[k, NAMES].astype(float), x, atol=1e-8, rtol=0)
        np.testing.assert_allclose([result[f"{name}_std"][k] for name in NAMES], np.diag(p) ** 0.5, atol=1e-8, rtol=0)


@pytest.mark.parametrize(("case", "left", "step"), [("dense", 53, 1), ("multirate", 48, 4)])
def test_the_arrival_cost_is_the_whole_posterior_of_the_samples_that_left(table, case, left, step):
    observer = casmhe.Observer(CART, CASES[case][0])
    observer.run(table)
    prior = observer._step.state.unpack(ca.DM(observer._runner.state)).memory.prior
    x, p = kalman(table, left, range(0, left + 1, step))
    np.testing.assert_allclose(prior.mean.full().ravel(), x, atol=1e-8, rtol=0)
    np.testing.assert_allclose((prior.root @ prior.root.T).full(), p, atol=1e-8, rtol=0)


def test_gap_means_recover_most_of_what_down_sampling_loses(table):
    def std(method):
        return casmhe.Observer(CART, method).run(table).position_std[55]

    dense, sparse = std(casmhe.standard(**KALMAN)), std(casmhe.standard(horizon=3, every=5, **KALMAN))
    assert dense < std(casmhe.filtered(horizon=3, every=5, **KALMAN)) < (dense + sparse) / 2


@pytest.mark.parametrize("method", ["robust", "standard", "parallel"])
def test_an_ode_gives_back_its_parameter(method):
    time_s, rng = np.arange(0, 20, 0.05), np.random.default_rng(0)
    swing = solve_ivp(lambda t, x: [x[1], -9.81 * np.sin(x[0]) - 0.2 * x[1]], (0, 20), [1, 0], t_eval=time_s, rtol=1e-9)
    pendulum = casmhe.Model(
        states={"angle": Variable(0.8, std=0.5), "rate": Variable(0, std=1)},
        parameters={"damping": Variable(0.5, std=0.5, lower=0)},
        outputs={"x": 0.01, "y": 0.01},
        ode=lambda m: {"angle": m.rate, "rate": -9.81 * ca.sin(m.angle) - m.damping * m.rate},
        measure=lambda m: {"x": ca.sin(m.angle), "y": -ca.cos(m.angle)},
    )
    x, y = np.array([np.sin(swing.y[0]), -np.cos(swing.y[0])]) + rng.normal(0, 0.01, (2, len(time_s)))
    observer = casmhe.Observer(pendulum, method)
    observer.run({"time_s": time_s[:-1], "x": x[:-1], "y": y[:-1]})
    now = observer.step(time_s[-1], {"x": x[-1], "y": None})
    assert now.damping == pytest.approx(0.2, abs=0.08 if method == "standard" else 0.01)
    assert now.angle == pytest.approx(swing.y[0, -1], abs=0.02)
    assert now.status == "missing_output"


def test_a_right_model_with_much_process_noise_has_no_faults():
    walk = casmhe.Model(
        states={"x": Variable(0, std=1, drift=0.1)},
        outputs={"y": 0.005},
        ode=lambda m: {"x": 0},
        measure=lambda m: {"y": m.x},
    )
    y = np.cumsum(np.random.default_rng(0).normal(0, 0.1, 300))
    assert set(casmhe.Observer(walk).run({"time_s": np.arange(300), "y": y}).status) == {"ok"}


def test_a_bad_model_or_table_gets_advice():
    parts = {"states": {"x": Variable(0, std=1)}, "outputs": {"y": 1}, "measure": lambda m: {"y": m.x}}
    with pytest.raises(casmhe.InputError, match="ode or step"):
        casmhe.Model(**parts)
    with pytest.raises(casmhe.InputError, match="keys x"):
        casmhe.Observer(casmhe.Model(**parts, ode=lambda m: {"z": 0}))
    with pytest.raises(casmhe.InputError, match="force"):
        casmhe.Observer(CART, "ekf").step(0, {"gps": 0, "wheel": 0})
