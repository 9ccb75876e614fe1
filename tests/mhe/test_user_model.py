"""Models that are no battery. On a linear one, the Kalman filter is the oracle."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import casmhe
from casmhe import Variable
from tests.helpers import assert_same_rows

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


def kalman(table, last):
    """The mean and covariance at row `last`."""
    x, p = np.array(GUESS), np.diag(STD) ** 2
    for k in range(last + 1):
        if k:
            dt = table["time_s"][k] - table["time_s"][k - 1]
            a, b = transition(dt)
            x, p = a @ x + b * table["force"][k - 1], a @ p @ a.T + np.diag(DRIFT) ** 2 * dt
        for c, y, noise in zip(C, (table["gps"][k], table["wheel"][k]), NOISE, strict=True):
            if np.isfinite(y):
                gain = p @ c / (c @ p @ c + noise**2)
                x, p = x + gain * (y - c @ x), p - np.outer(gain, c @ p)
    return x, p


KALMAN = {"arrival": "kalman", "solver": "rti"}
CASES = {
    "dense": casmhe.standard(horizon=6, **KALMAN),
    "one sample": casmhe.standard(horizon=1, **KALMAN),
    "ipopt": casmhe.standard(horizon=6, arrival="kalman"),
    "sqpmethod": casmhe.standard(horizon=3, arrival="kalman", solver="sqpmethod"),
    "every third": casmhe.standard(horizon=4, every=3, **KALMAN),
    "multirate": casmhe.multirate(gaps=[1, 1, 4, 4, 4], **KALMAN),
    "ekf": casmhe.ekf(),
}


def steps(observer, table, order=None):
    for k in order or range(len(table["time_s"])):
        yield k, observer.step(table["time_s"][k], {name: column[k] for name, column in table.items()})


@pytest.mark.parametrize("case", CASES)
def test_equals_the_kalman_filter_in_mean_and_covariance(table, case):
    """On every reading, also those between two samples."""
    observer, solves = casmhe.Observer(CART, CASES[case]), 0
    for k, now in steps(observer, table):
        if now.solve_ms:
            (x, p), solves = kalman(table, k), solves + 1
            np.testing.assert_allclose([getattr(now, name) for name in NAMES], x, atol=1e-8, rtol=0)
            np.testing.assert_allclose([getattr(now, f"{name}_std") for name in NAMES], np.diag(p) ** 0.5, atol=1e-8)
            np.testing.assert_allclose(observer.covariance().loc[NAMES, NAMES], p, atol=1e-8, rtol=0)
    assert solves >= 20


@pytest.mark.parametrize(("case", "left"), [("dense", 53), ("multirate", 48)])
def test_the_arrival_cost_is_the_whole_posterior_of_the_samples_that_left(table, case, left):
    observer = casmhe.Observer(CART, CASES[case])
    observer.run(table)
    prior = observer._engine.step.state.unpack(ca.DM(observer._engine.runner.state)).memory.prior
    x, p = kalman(table, left)
    np.testing.assert_allclose(prior.mean.full().ravel(), x, atol=1e-8, rtol=0)
    np.testing.assert_allclose((prior.root @ prior.root.T).full(), p, atol=1e-8, rtol=0)


@pytest.mark.parametrize("case", ["dense", "ipopt", "multirate"])
def test_late_readings_give_what_the_sorted_table_does(table, case):
    """Row 20 comes after row 23, and so cuts an interval in two. The GPS of rows 40 to 42 comes after row 43."""
    table = table | {"force": np.where(np.arange(60) == 20, table["force"][19], table["force"])}
    early = table | {"gps": np.where(np.isin(np.arange(60), [40, 41, 42]), np.nan, table["gps"])}
    observer = casmhe.Observer(CART, casmhe.standard(horizon=8, **KALMAN) if case == "dense" else CASES[case])
    order = [*range(20), 21, 22, 23, 20, *range(24, 44)]
    assert {now.status for _, now in steps(observer, early, order)} == {"ok", "missing_output"}
    for k in (40, 41, 42)[:: -1 if case == "dense" else 1]:
        now = observer.step(table["time_s"][k], {"force": None, "gps": table["gps"][k], "wheel": None})
        assert now.status == "missing_output"
    for k, now in steps(observer, table, range(44, 60)):
        np.testing.assert_allclose([getattr(now, name) for name in NAMES], kalman(table, k)[0], atol=1e-8, rtol=0)


@pytest.mark.parametrize("case", ["dense", "ekf"])
def test_a_reading_from_before_the_window_is_dropped_and_marked(table, case):
    table = table | {"gps": np.full(60, np.nan)}
    observer, undisturbed = (casmhe.Observer(CART, CASES[case]) for _ in range(2))
    list(steps(observer, table, range(30)))
    for k in range(5, 10):  # a batch of them is no clock that restarts
        now = observer.step(table["time_s"][k], {"force": 9, "gps": 1, "wheel": None})
        assert now.status == "time_backwards+missing_output+too_late"
    rest = observer.run({name: column[30:] for name, column in table.items()})
    assert_same_rows(rest, undisturbed.run(table)[30:])


def test_a_clock_that_restarts_is_still_joined_on(table):
    time_s = table["time_s"] - 100 * (np.arange(60) >= 40)
    status = casmhe.Observer(CART).run(table | {"time_s": time_s}).status
    assert list(status[40:44]) == ["time_backwards+too_late"] * 2 + ["clock_restart", "ok"]


def test_the_window_is_the_smoothed_path_with_its_residuals(table):
    observer = casmhe.Observer(CART, casmhe.standard(horizon=8, every=3, **KALMAN))
    observer.run({name: column[:35] for name, column in table.items()})
    window, rows = observer.window(), np.arange(15, 34, 3)  # row 34 has begun the eighth gap
    assert list(window) == ["time_s", *NAMES, "gps", "wheel", "gps_residual", "wheel_residual"]
    np.testing.assert_allclose(window.time_s, table["time_s"][rows], atol=1e-9)
    np.testing.assert_allclose(window.gps_residual, table["gps"][rows] - window.position, atol=1e-12)
    smoothed = [kalman(table, 33)[0]]
    for k in range(32, 14, -1):  # Rauch, Tung and Striebel
        (x, p), dt = kalman(table, k), table["time_s"][k + 1] - table["time_s"][k]
        a, b = transition(dt)
        gain = p @ a.T @ np.linalg.inv(a @ p @ a.T + np.diag(DRIFT) ** 2 * dt)
        smoothed.insert(0, x + gain @ (smoothed[0] - a @ x - b * table["force"][k]))
    np.testing.assert_allclose(window[NAMES], smoothed[::3], atol=1e-8)


def test_gap_means_recover_most_of_what_down_sampling_loses(table):
    def std(method, table):
        return casmhe.Observer(CART, method).run(table).position_std[55]

    thinned = table | {name: np.where(np.arange(60) % 5, np.nan, table[name]) for name in ("gps", "wheel")}
    dense, sparse = (std(casmhe.standard(**KALMAN), each) for each in (table, thinned))
    assert dense < std(casmhe.filtered(horizon=3, every=5, **KALMAN), table) < (dense + sparse) / 2


@pytest.mark.parametrize("arrival", ["kalman", "fixed"])
def test_a_rare_output_between_samples_is_used(arrival):
    tank = casmhe.Model(
        states={"x": Variable(0, std=1, drift=0.001)},
        parameters={"bias": Variable(0, std=1)},
        outputs={"fast": 0.1, "lab": 0.01},
        ode=lambda m: {"x": 0.01},
        measure=lambda m: {"fast": m.x + m.bias, "lab": m.x},
    )
    t = np.arange(100.0)
    rows = {"time_s": t, "fast": 0.01 * t + 0.5, "lab": np.where(t % 20 == 7, 0.01 * t, np.nan)}
    method = casmhe.multirate(horizon=10, every=5, arrival=arrival, solver="rti")
    assert casmhe.Observer(tank, method).run(rows).bias.iloc[-1] == pytest.approx(0.5, abs=0.01)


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
