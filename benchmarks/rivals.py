"""do-mpc's MHE and filterpy's EKF on the paper's model, with our 14 unknowns and prior.

Each takes a row and returns the SOC. do-mpc gets our CasADi equations. filterpy gets them by hand in plain Python,
which is how its users would write them, and faster than calling CasADi.
"""

import math
import warnings

import casadi as ca
import numpy as np

import casmhe
from casmhe.estimation.step import build_system
from casmhe.mhe.system import Interval

CELL = casmhe.load_cell("paper-guess")
SYSTEM, _ = build_system(CELL, "all")
DYNAMICS = SYSTEM.dynamics


def numeric(expression):
    return ca.substitute(ca.SX(expression), DYNAMICS.constants.symbols, DYNAMICS.constants.values)


def vector(expression):
    return DYNAMICS.constants.evaluate(expression)


class DoMpc:
    """As in do-mpc's MHE example: default objective, a measurement noise variable, bounds, IPOPT to convergence."""

    def __init__(self, soc0: float, horizon: int = 30) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import do_mpc

        model = do_mpc.model.Model("discrete", "SX")
        state, cubics = model.set_variable("_x", "state", (2, 1)), model.set_variable("_p", "cubics", (12, 1))
        before, now = (model.set_variable("_tvp", name) for name in ("before", "now"))
        x = ca.vertcat(cubics, state)
        model.set_rhs("state", numeric(DYNAMICS.advance(x, Interval(duration_s=1, drive=ca.vertcat(before, 25)))[12:]))
        model.set_meas("voltage", numeric(DYNAMICS.measure(x, ca.vertcat(now, 25))), meas_noise=True)
        model.setup()

        self.mhe = mhe = do_mpc.estimator.MHE(model, ["cubics"])
        mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.meas_from_data = horizon, 1.0, True
        mhe.settings.store_lagr_multiplier = False
        mhe.settings.supress_ipopt_output()
        weights = horizon / vector(SYSTEM.first_guess.settled_std) ** 2
        mhe.set_default_objective(np.diag(weights[12:]), np.eye(1) / CELL.noise.voltage_v**2, np.diag(weights[:12]))
        mhe.bounds["lower", "_x", "state"], mhe.bounds["upper", "_x", "state"] = [0, -np.inf], [1, np.inf]
        # Its constraints apply at every stage, so it gets positivity at the present SOC: 3 rows a stage, not 39.
        values = DYNAMICS.quantities(ca.vertcat(mhe._p_est["cubics"], model.x["state"]), ca.DM([0, 25]))
        scaled = ca.vertcat(values["r0_ohm"] / 0.01, values["r1_ohm"] / 0.01, values["c1_f"] / 1000)
        mhe.set_nl_cons("positive", -numeric(scaled), ub=-0.01)
        self._currents, template = [0.0] * (horizon + 1), mhe.get_tvp_template()

        def currents(_):
            template.master = ca.DM(np.append(np.repeat(self._currents, 2)[1:], 0))  # (before, now) at each stage
            return template

        mhe.set_tvp_fun(currents)
        mhe.setup()
        mhe.x0, mhe.p_est0 = np.array([soc0, 0]), vector(DYNAMICS.nominal)
        mhe.set_initial_guess()

    def step(self, time_s: float, current_a: float, voltage_v: float) -> float:
        self._currents = [*self._currents[1:], current_a]
        return float(self.mhe.make_step(np.array([[voltage_v]]))[0, 0])


class FilterPy:
    """A joint EKF, as in filterpy's examples: set F, override `predict_x`, and give `update` the Jacobian."""

    def __init__(self, soc0: float) -> None:
        from filterpy.kalman import ExtendedKalmanFilter

        self.ekf = ekf = ExtendedKalmanFilter(dim_x=14, dim_z=1)
        ekf.x = np.r_[vector(DYNAMICS.nominal), soc0, 0]
        ekf.P, ekf.Q, ekf.R = np.diag(vector(SYSTEM.first_guess.std) ** 2), np.zeros((14, 14)), np.eye(1) * 0.05**2
        ekf.predict_x = self._predict
        ones = DYNAMICS.quantities(ca.DM.ones(14), ca.DM([0, 25]))
        self._means = [float(vector(ones[name])[0]) for name in ("r0_ohm", "r1_ohm", "c1_f")]
        self._before = None

    def step(self, time_s: float, current_a: float, voltage_v: float) -> float:
        if self._before is not None:
            self.ekf.predict(self._before)
        self._before, x = current_a, self.ekf.x.tolist()
        z, (a0, a1, a2, a3) = x[12], CELL.ocv_v.coefficients
        r0, r0_slope, basis = self._curve(x, 0)
        predicted = np.array([a0 + z * (a1 + z * (a2 + z * a3)) - r0 * current_a - x[13]])
        soc_slope = a1 + z * (2 * a2 + 3 * a3 * z) - r0_slope * current_a
        jacobian = np.array([[-current_a * b for b in basis] + [0] * 8 + [soc_slope, -1]])
        self.ekf.update(np.array([voltage_v]), lambda _: jacobian, lambda _: predicted)
        self.ekf.x[12] = soc = min(max(self.ekf.x[12], 0), 1)
        return soc

    def _curve(self, x, index):
        (b0, b1, b2, b3), z, w, mean = x[4 * index : 4 * index + 4], x[12], 1 - x[12], self._means[index]
        basis = mean * w**3, mean * 3 * z * w * w, mean * 3 * z * z * w, mean * z**3
        slope = 3 * mean * ((b1 - b0) * w * w + 2 * (b2 - b1) * z * w + (b3 - b2) * z * z)
        return max(b0 * basis[0] + b1 * basis[1] + b2 * basis[2] + b3 * basis[3], 0.01 * mean), slope, basis

    def _predict(self, current_a):
        x = self.ekf.x.tolist()
        (r, r_slope, r_basis), (c, c_slope, c_basis) = self._curve(x, 1), self._curve(x, 2)
        decay = math.exp(-1 / (r * c))
        by_tau = (x[13] - r * current_a) * decay / (r * c) ** 2
        by_r, by_c = by_tau * c + (1 - decay) * current_a, by_tau * r
        slopes = [by_r * b for b in r_basis] + [by_c * b for b in c_basis]
        self.ekf.F[13, 4:] = [*slopes, by_r * r_slope + by_c * c_slope, decay]
        self.ekf.x[12:] = x[12] - current_a / (3600 * CELL.capacity_ah), decay * x[13] + (1 - decay) * r * current_a
