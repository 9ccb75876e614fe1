"""An ODE's process noise, against the Lyapunov equation."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from casmhe import Model, Variable
from casmhe.mhe.system import Interval
from casmhe.mhe.user_dynamics import model_system
from tests.linear_odes import discretised


def added_covariance(ode, guess, drift, **more):
    """duration -> the covariance that it adds, from the guess."""
    states = {"x": Variable(guess, std=1, drift=drift)}
    model = Model(states=states, outputs={"y": 1}, ode=lambda m: {"x": ode(m)}, measure=lambda m: {"y": 0}, **more)
    dynamics, duration = model_system(model, "all").dynamics, ca.SX.sym("duration")
    root = dynamics.noise_root(dynamics.guess, Interval(duration_s=duration, drive=ca.SX(0)))
    function = ca.Function("added", [duration, dynamics.constants.symbols], [root @ root.T])
    return lambda duration: function(duration, dynamics.constants.values).full()


def assert_same_covariance(found, wanted, tolerance):
    std = np.sqrt(np.diag(wanted))
    np.testing.assert_allclose(found / np.outer(std, std), wanted / np.outer(std, std), atol=tolerance)


LINEAR = {
    "three integrators": (np.eye(3, k=1), [0, 0, 0.3]),
    "stiff": (np.array([[-1000.0, 999], [1, -2]]), [0.1, 0.2]),
    "a cycle": (np.array([[-0.6, 1, 0], [0, -0.6, 1], [-1, 0, -0.6]]), [0.1, 0, 0]),
    "a large chain with noise at one end": (np.eye(12, k=1) + np.eye(12, k=-1) - 2 * np.eye(12), [0.1] + [0] * 11),
}


@pytest.mark.parametrize("case", LINEAR)
def test_a_linear_odes_noise_is_exact_over_any_step(case):
    a, drift = LINEAR[case]
    added = added_covariance(lambda m: a @ m.x, [0] * len(a), drift)
    assert not added(0).any()
    for duration in np.geomspace(3 if len(a) > 3 else 1e-2, 1e3, 7):
        assert_same_covariance(added(duration), discretised(a, np.diag(drift) ** 2, duration)[1], 2e-3)


def test_a_parameter_that_drifts_moves_the_states_within_the_row():
    added = added_covariance(lambda m: m.rate, [0], 0, parameters={"rate": Variable(0, std=1, drift=2)})
    np.testing.assert_allclose(added(3), 4 * np.array([[3, 9 / 2], [9 / 2, 9]]), rtol=1e-9)


@pytest.mark.parametrize("duration", [0.05, 0.5, 2])
def test_the_noise_of_a_pendulum_follows_its_swing(duration):
    def rates(_, both):
        (angle, rate), added = both[:2], both[2:].reshape(2, 2)
        slope = np.array([[0, 1], [-9.81 * np.cos(angle), -0.2]])
        return [rate, -9.81 * np.sin(angle) - 0.2 * rate, *(slope @ added + added @ slope.T + np.diag([0, 0.01])).flat]

    wanted = solve_ivp(rates, (0, duration), [2.5, 0, 0, 0, 0, 0], rtol=1e-9, atol=1e-14).y[2:, -1].reshape(2, 2)
    added = added_covariance(lambda m: [m.x[1], -9.81 * ca.sin(m.x[0]) - 0.2 * m.x[1]], [2.5, 0], [0, 0.1])
    assert_same_covariance(added(duration), wanted, 0.02)
