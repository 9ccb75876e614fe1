"""Two batteries as a researcher would write them, for the benchmarks and the tests."""

import casadi as ca
import numpy as np

from casmhe import Model, Variable


def particle(shells: int) -> Model:
    """A single-particle model with the potentials of Chen et al. (2020): two spheres of `shells` volumes each."""
    edges = np.linspace(0, 1, shells + 1)
    volumes, differences = np.diff(edges**3), np.diff(np.eye(shells), axis=0)
    conductances = np.diag(3 * shells * edges[1:-1] ** 2)
    diffusion = ca.sparsify(ca.DM(-differences.T @ conductances @ differences / volumes[:, None]))
    per_ah = ca.DM(np.eye(shells)[-1] / volumes[-1] / 3600)

    def rates(m):
        return {
            "xn": diffusion @ m.xn / (1040 * ca.exp(m.dn)) - per_ah * m.i / 5.83,
            "xp": diffusion @ m.xp / (6800 * ca.exp(m.dp)) + per_ah * m.i / 8.73,
        }

    def voltage(m):
        x, y = m.xn[-1], m.xp[-1]
        graphite = 0.2482 + 1.9793 * ca.exp(-39.3631 * x) - 0.0909 * ca.tanh(29.8538 * (x - 0.1234))
        graphite -= 0.04478 * ca.tanh(14.9159 * (x - 0.2769)) + 0.0205 * ca.tanh(30.4444 * (x - 0.6103))
        nmc = 4.4875 - 0.809 * y - 0.0428 * ca.tanh(18.5138 * (y - 0.5542))
        nmc += 17.5842 * ca.tanh(15.9308 * (y - 0.312)) - 17.7326 * ca.tanh(15.789 * (y - 0.3117))
        kinetics = 0.0514 * ca.asinh(m.i / (6 * ca.sqrt(x * (1 - x) + 1e-6)))
        return {"v": nmc - graphite - m.r0 * m.i - kinetics}

    return Model(
        states={
            "xn": Variable([0.64] * shells, std=0.15, drift=1e-5, lower=0, upper=1),
            "xp": Variable([0.44] * shells, std=0.1, drift=1e-5, lower=0, upper=1),
        },
        parameters={
            "dn": Variable(0.3, std=0.5),
            "dp": Variable(-0.3, std=0.5),
            "r0": Variable(0.025, std=0.01, lower=0),
        },
        inputs=["i"],
        outputs={"v": 0.002},
        ode=rates,
        measure=voltage,
        derived=lambda m: {"mean_xn": ca.dot(volumes, m.xn)},
    )


def particle_truth(xn: float) -> dict[str, float]:
    """A rested cell whose electrodes hold the same lithium as the guess."""
    return {"xn": xn, "xp": 0.44 - (xn - 0.64) * 5.83 / 8.73, "dn": 0, "dp": 0, "r0": 0.02}


def drive(rows: int, seed: int = 0) -> dict[str, np.ndarray]:
    """A load of 3 A on average, which changes every five seconds and sometimes charges."""
    levels = np.random.default_rng(seed).normal(3, 4, rows // 5 + 1)
    return {"time_s": np.arange(float(rows)), "i": np.repeat(levels, 5)[:rows]}
