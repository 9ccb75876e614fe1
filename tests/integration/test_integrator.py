"""Vectors, algebraic states, stiff equations and time, each against a closed form or SciPy."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import casmhe
from casmhe import Model, Observer, Variable
from casmhe.mhe.system import Interval
from casmhe.mhe.user_dynamics import model_system
from tests.helpers import assert_same_rows

KALMAN = casmhe.standard(horizon=5, arrival="kalman", solver="rti")


def one_row(ode, states, **more):
    """(x, duration, start time) -> the next x and its slope."""
    variables = {"x": Variable(states, std=np.fmax(np.abs(states), 1e-5))}
    model = Model(states=variables, outputs={"y": 1}, ode=lambda m: {"x": ode(m)}, measure=lambda m: {"y": 0}, **more)
    dynamics = model_system(model, "all").dynamics
    x, duration, start = ca.SX.sym("x", len(states)), ca.SX.sym("duration"), ca.SX.sym("start")
    after = dynamics.advance(x, Interval(duration_s=duration, drive=start))
    function = ca.Function("row", [x, duration, start, dynamics.constants.symbols], [after, ca.jacobian(after, x)])
    return lambda x, duration, start=0: [
        each.full().squeeze() for each in function(x, duration, start, dynamics.constants.values)
    ]


@pytest.mark.parametrize("x", [[1, -2], [0, 0]], ids=["moving", "at rest"])
def test_a_linear_ode_follows_its_matrix_exponential_over_any_step(x):
    a = np.array([[-1000.0, 999], [1, -2]])
    advance = one_row(lambda m: a @ m.x, [1, 1])
    for duration in [0, *np.geomspace(1e-5, 1e6, 23)]:
        after, slope = advance(x, duration)
        np.testing.assert_allclose(after, expm(a * duration) @ x, atol=1e-4)
        np.testing.assert_allclose(slope, expm(a * duration), atol=1e-4)


def test_a_large_model_follows_its_matrix_exponential_by_looped_steps_and_by_implicit_ones():
    a, x = np.eye(10, k=1) + np.eye(10, k=-1) - 2 * np.eye(10), np.sin(np.arange(10) ** 2) + 2
    advance = one_row(lambda m: a @ m.x, list(x))
    for duration in [0, 0.01, 1, 30]:
        after, slope = advance(x, duration)
        np.testing.assert_allclose(after, expm(a * duration) @ x, atol=1e-4)
        np.testing.assert_allclose(slope, expm(a * duration), atol=1e-4)


STIFF = {
    "Robertson": (
        lambda t, x: [
            -0.04 * x[0] + 1e4 * x[1] * x[2],
            0.04 * x[0] - 1e4 * x[1] * x[2] - 3e7 * x[1] ** 2,
            3e7 * x[1] ** 2,
        ],
        [1.0, 0, 0],
        40,
    ),
    "van der Pol": (lambda t, x: [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]], [2.0, 0.1], 500),
    "forced and stiff": (lambda t, x: [-50 * (x[0] - ca.cos(t))], [0.3], 2),
    "forced faster than the rows": (lambda t, x: [ca.sin(9 * t)], [0.3], 1),
}


@pytest.mark.parametrize("case", STIFF)
def test_a_hard_ode_crosses_one_long_row_as_scipy_does(case):
    rate, x, duration = STIFF[case]
    after, _ = one_row(lambda m: rate(m.time_s, m.x), x)(x, duration, 3)
    wanted = solve_ivp(rate, (3, 3 + duration), x, method="Radau", rtol=1e-9, atol=1e-13).y[:, -1]
    np.testing.assert_allclose(after, wanted, rtol=1e-4)


def test_the_slope_of_an_implicit_step_through_an_algebraic_state_is_its_derivative():
    cubic = {"algebraic": {"z": 0}, "alg": lambda m: {"z": m.z**3 + m.z - m.x[0]}}
    advance, x = one_row(lambda m: [m.x[1] - 20 * m.z, -m.z], [1, 1], **cubic), np.array([2.0, 30.0])
    numeric = np.column_stack([(advance(x + h, 1)[0] - advance(x - h, 1)[0]) / 2e-6 for h in 1e-6 * np.eye(2)])
    np.testing.assert_allclose(advance(x, 1)[1], numeric, atol=1e-6)


@pytest.mark.parametrize("method", [KALMAN, casmhe.standard(horizon=5, arrival="kalman", hessian="exact"), "ekf"])
def test_a_stiff_model_is_tracked(method):
    model = Model(
        states={"x": Variable(1, std=1, drift=0.01)},
        inputs=["u"],
        outputs={"y": 0.01},
        ode=lambda m: {"x": (m.u - m.x) / 0.1},
        measure=lambda m: {"y": m.x},
    )
    u = 1 + np.arange(30) // 10
    table = Observer(model, method).run({"time_s": np.arange(30), "u": u, "y": np.r_[1, u[:-1]]})
    assert set(table.status) == {"ok"}
    np.testing.assert_allclose(table.x, np.r_[1, u[:-1]], atol=1e-4)


def root(x):
    return brentq(lambda z: z**3 + z - x, -100, 100, xtol=1e-14)


@pytest.mark.parametrize("solver", ["rti", "ipopt"])
def test_an_algebraic_state_is_measured_reported_and_constrained(solver):
    model = Model(
        states={"x": Variable(20, std=20, drift=0.1)},
        parameters={"k": Variable(1, std=1)},
        algebraic={"z": 0},
        outputs={"y": 0.001},
        ode=lambda m: {"x": -m.k * m.z},
        alg=lambda m: {"z": m.z**3 + m.z - m.x},
        measure=lambda m: {"y": m.z},
    )
    time_s = np.arange(0, 8, 0.5)
    x = solve_ivp(lambda t, x: -1.5 * root(x[0]), (0, 8), [30], t_eval=time_s, rtol=1e-9).y[0]
    z = np.array([root(each) for each in x])
    method = casmhe.standard(horizon=5, arrival="kalman", solver=solver, iterations=None)
    table = Observer(model, method).run({"time_s": time_s, "y": z})
    np.testing.assert_allclose(table[["x", "z"]], np.c_[x, z], atol=1e-3)
    assert table.k.iloc[-1] == pytest.approx(1.5, abs=1e-3)
    capped = replace(method, constraints=[lambda m: m.z <= z[0] - 0.002])
    assert Observer(model, capped).step(0, {"y": z[0]}).z == pytest.approx(z[0] - 0.002, abs=1e-6)


def test_time_reaches_the_step_the_measurement_and_a_constraint():
    model = Model(
        states={"x": Variable(0, std=1, drift=0.1)},
        outputs={"y": 0.01},
        step=lambda m: {"x": m.x + (m.time_s + m.dt_s) ** 2 - m.time_s**2},
        measure=lambda m: {"y": m.x - 3 * m.time_s},
    )
    t = np.array([0, 0.5, 2, 2.1, 4])
    table = Observer(model, KALMAN).run({"time_s": t, "y": np.where(t == 4, np.nan, t**2 - 3 * t)})
    np.testing.assert_allclose(table.x, t**2, atol=1e-9)
    capped = casmhe.robust(constraints=[lambda m: m.x <= 3.9 * m.time_s])
    assert Observer(model, capped).run({"time_s": t, "y": t**2 - 3 * t}).x.iloc[-1] == pytest.approx(15.6)


def test_a_late_reading_of_a_model_that_moves_once_a_row_counts_for_the_row_before():
    model = Model(
        states={"x": Variable(0, std=1, drift=0.1)},
        outputs={"y": 0.1},
        step=lambda m: {"x": 0.5 * m.x + 1},
        measure=lambda m: {"y": m.x},
    )
    late = Observer(model, KALMAN).run({"time_s": [0, 1, 2, 3, 1.5], "y": [0, np.nan, 1.5, 1.8, 1.2]})
    punctual = Observer(model, "ekf").run({"time_s": [0, 1, 2, 3], "y": [0, 1.2, 1.5, 1.8]})
    np.testing.assert_allclose(late[["x", "x_std"]].iloc[-1], punctual[["x", "x_std"]].iloc[-1])


def test_a_late_reading_is_screened_against_the_estimate_of_its_own_time():
    ramp = Model(
        states={"x": Variable(0, std=0.1, drift=0.01)},
        outputs={"y": 0.1},
        ode=lambda m: {"x": 10},
        measure=lambda m: {"y": m.x},
    )
    time_s = [*range(10), 7.5, 7.5]
    table = Observer(ramp, KALMAN).run({"time_s": time_s, "y": [*range(0, 100, 10), 90, 75]})
    assert list(table.status[-2:]) == ["spike", "ok"]
    np.testing.assert_allclose(table.x[-3:], 90)


@pytest.mark.parametrize("solver", ["rti", "ipopt"])
def test_a_tank_is_found_again_after_a_spell_at_the_infinite_slope_of_empty(solver):
    tank = Model(
        states={"level": Variable(0, std=0.5, drift=0.01, lower=0)},
        inputs=["feed"],
        outputs={"gauge": 0.02},
        ode=lambda m: {"level": m.feed - 0.2 * ca.sqrt(m.level)},
        measure=lambda m: {"gauge": m.level},
    )
    rows = {"time_s": np.arange(16), "feed": np.repeat([0, 0.1], [4, 12]), "gauge": np.repeat([-0.01, 0.25], [4, 12])}
    last = Observer(tank, replace(KALMAN, solver=solver)).run(rows).iloc[-1]
    assert (last.status, last.level) == ("ok", pytest.approx(0.25, abs=0.01))


def test_an_algebraic_state_with_no_root_is_never_ok():
    model = Model(
        states={"x": Variable(1, std=1)},
        algebraic={"root": 1},
        outputs={"y": 0.01},
        ode=lambda m: {"x": -0.6},
        alg=lambda m: {"root": m.root**2 - m.x},
        measure=lambda m: {"y": m.x},
    )
    table = Observer(model, KALMAN).run({"time_s": [0, 1, 2], "y": [1, 0.4, -0.2]})
    assert list(table.status) == ["ok", "ok", "failed"]


A = np.array([[-0.2, 1], [-1, -0.1]])
VECTORS = Model(
    states={"x": Variable([1, 0], std=1, drift=[0.1, 0.2], lower=[-0.5, -np.inf])},
    parameters={"gain": Variable(1, std=0.1)},
    inputs={"u": 2},
    outputs={"y": [0.1, 0.2]},
    ode=lambda m: {"x": A @ m.x + m.gain * m.u},
    measure=lambda m: {"y": 2 * m.x},
)
SCALARS = Model(
    states={"x_0": Variable(1, std=1, drift=0.1, lower=-0.5), "x_1": Variable(0, std=1, drift=0.2)},
    parameters=VECTORS.parameters,
    inputs=["u_0", "u_1"],
    outputs={"y_0": 0.1, "y_1": 0.2},
    ode=lambda m: {"x_0": -0.2 * m.x_0 + m.x_1 + m.gain * m.u_0, "x_1": -m.x_0 - 0.1 * m.x_1 + m.gain * m.u_1},
    measure=lambda m: {"y_0": 2 * m.x_0, "y_1": 2 * m.x_1},
)


def test_a_vector_is_its_entries():
    t = np.arange(30) / 10
    u, y = np.c_[0.1 * t, -0.1 * t], 2 * np.c_[np.cos(t), -np.sin(t)]
    flat = pd.DataFrame(np.c_[t, u, y], columns=["time_s", "u_0", "u_1", "y_0", "y_1"])
    whole = casmhe.robust(constraints=[casmhe.constraint(lambda m: m.x >= -0.8, at="window")])
    apart = casmhe.robust(constraints=[casmhe.constraint(lambda m: [m.x_0 >= -0.8, m.x_1 >= -0.8], at="window")])
    wanted, observer = Observer(SCALARS, apart).run(flat), Observer(VECTORS, whole)
    assert (wanted.x_0.min(), wanted.x_1.min()) == pytest.approx((-0.5, -0.8))
    assert_same_rows(Observer(VECTORS, whole).run(flat), wanted, 1e-9)
    assert_same_rows(observer.run({"time_s": t[:-1], "u": u[:-1], "y": y[:-1]}), wanted[:-1], 1e-9)
    now = observer.step(t[-1], {"u": u[-1], "y": list(y[-1])})
    np.testing.assert_allclose([*now.x, *now.x_std], wanted[["x_0", "x_1", "x_0_std", "x_1_std"]].iloc[-1])
    assert observer.step(3, {"u": [0, 0], "y": [None, y[-1, 1]]}).status == "missing_output"
    with pytest.raises(casmhe.InputError, match="y must have 2"):
        observer.step(4, {"u": [0, 0], "y": 1})


@pytest.mark.parametrize("solver", ["rti", "ipopt"])
def test_an_integrator_that_fails_does_not_end_the_run(solver):
    x, z, h = (ca.SX.sym(name) for name in "xzh")
    advance = ca.integrator("advance", "idas", {"x": x, "z": z, "p": h, "ode": -h * z, "alg": z**3 + z - x}, 0, 1)
    model = Model(
        states={"x": Variable(1, std=1)},
        outputs={"y": 0.01},
        step=lambda m: {"x": advance(x0=m.x, p=m.dt_s)["xf"]},
        measure=lambda m: {"y": m.x},
    )
    time_s = np.arange(12) / 10
    y = solve_ivp(lambda t, x: -root(x[0]), (0, 2), [2], t_eval=time_s).y[0]
    table = Observer(model, casmhe.standard(horizon=5, arrival="kalman", solver=solver)).run({"time_s": time_s, "y": y})
    assert any("failed" in status for status in table.status)
    np.testing.assert_allclose(table.x, y, atol=0.02)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"algebraic": {"z": 0}}, "together"),
        ({"parameters": {"x_0": Variable(0, std=1)}}, "'x_0' is used twice"),
        ({"outputs": {"y": [[1, 1]]}}, "flat lists"),
        ({"ode": lambda m: {"x": m.gain}}, "gives x 1 entries; it has 2"),
        ({"inputs": {"u": 0}}, "length of u"),
        ({"algebraic": {"z": 0}, "alg": lambda m: {"z": m.gain}}, "does not fix"),
        ({"outputs": ["y"]}, "outputs must be a dict"),
        ({"measure": None}, "measure must be a function"),
    ],
)
def test_a_bad_vector_or_algebraic_state_gets_advice(change, words):
    with pytest.raises(casmhe.InputError, match=words):
        Observer(Model(**vars(VECTORS) | change), "ekf")


@pytest.mark.parametrize("stamps", [pd.to_timedelta([0, 1], "s"), pd.date_range("2020", periods=2, tz="UTC")])
def test_dates_are_not_taken_for_seconds(stamps):
    with pytest.raises(casmhe.InputError, match="give seconds"):
        Observer(VECTORS, "ekf").run({"time_s": stamps, "u": np.zeros((2, 2)), "y": np.zeros((2, 2))})
