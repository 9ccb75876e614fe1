"""Random linear models, and their estimation problem as one dense QP that shares no code with casmhe."""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np

import casmhe


@dataclass
class Linear:
    """x' = a x + noise and y = c x + noise, at rows one second apart."""

    a: np.ndarray
    c: np.ndarray
    guess: np.ndarray
    std: np.ndarray
    drift: np.ndarray
    noise: np.ndarray
    y: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    limits: list = field(default_factory=list)  # (samples, slope, level, soft), for slope x <= level

    @classmethod
    def random(cls, seed, rows, *, width=1.0):
        rng = np.random.default_rng(seed)
        n, outputs = rng.integers(2, 5), rng.integers(1, 3)
        a = np.eye(n) + 0.3 * rng.normal(size=(n, n))
        a *= rng.uniform(0.9, 1.02) / np.abs(np.linalg.eigvals(a)).max()
        c, noise = rng.normal(size=(outputs, n)), rng.uniform(0.03, 0.2, outputs)
        drift = rng.uniform(0.05, 0.3, n)
        drift[-1] *= seed % 2  # every other model has a state with no noise of its own
        x, y = rng.normal(size=n), []
        for _ in range(rows):
            y.append(c @ x + noise * rng.normal(size=outputs))
            x = a @ x + drift * rng.normal(size=n)
        unbounded = np.full(n, np.inf)
        std = width * rng.uniform(1, 2, n)
        return cls(a, c, np.zeros(n), std, drift, noise, np.array(y), -unbounded, unbounded)

    @property
    def names(self):
        return [f"x{i}" for i in range(len(self.a))]

    def vector(self, m):
        return ca.vertcat(*(m[name] for name in self.names))

    def model(self):
        numbers = zip(self.guess, self.std, self.drift, self.lower, self.upper, strict=True)
        variables = [casmhe.Variable(g, std=s, drift=d, lower=low, upper=high) for g, s, d, low, high in numbers]
        return casmhe.Model(
            states=dict(zip(self.names, variables, strict=True)),
            outputs={f"y{i}": noise for i, noise in enumerate(self.noise)},
            step=lambda m: dict(zip(self.names, ca.vertsplit(self.a @ self.vector(m)), strict=True)),
            measure=lambda m: {f"y{i}": y for i, y in enumerate(ca.vertsplit(self.c @ self.vector(m)))},
        )

    def table(self):
        return {"time_s": np.arange(len(self.y)), **{f"y{i}": y for i, y in enumerate(self.y.T)}}

    def optimum(self, huber=None):
        """The state at every row. Unknown are the start, the noise, and a slack for each soft limit and outlier."""
        rows, n = len(self.y), len(self.a)
        slope, free, paths = np.zeros((n, rows * n)), self.guess, []
        for k in range(rows):
            slope, free = (self.a @ slope, self.a @ free) if k else (slope, free)
            slope[:, k * n : (k + 1) * n] = np.diag(self.drift if k else self.std)
            paths.append((slope, free))

        qp = ca.Opti("conic")
        unknowns = qp.variable(rows * n)
        states = [free + slope @ unknowns for slope, free in paths]
        cost = ca.sumsqr(unknowns) / 2
        for x, readings in zip(states, self.y, strict=True):
            for c, y, noise in zip(self.c, readings, self.noise, strict=True):
                if np.isfinite(y):
                    error = (y - ca.dot(c, x)) / noise
                    if huber:
                        excess, size = qp.variable(), qp.variable()
                        qp.subject_to([excess <= size, -excess <= size])
                        error, cost = error - excess, cost + huber * size
                    cost += error**2 / 2
            for i in np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper)):
                qp.subject_to(qp.bounded(self.lower[i], x[int(i)], self.upper[i]))
        for samples, row, level, soft in self.limits:
            for x in states[samples]:
                slack = qp.variable() if soft else 0
                qp.subject_to(ca.dot(row, x) - level <= (soft or 0) * slack)
                cost += slack**2 / 2
        qp.minimize(cost)
        qp.solver("daqp", {"daqp": {"primal_tol": 1e-11, "eps_prox": 1e-2 if huber else 0.0, "eta_prox": 1e-12}})
        return np.atleast_2d(qp.solve().value(ca.hcat(states))).T
