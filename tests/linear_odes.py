"""A linear ODE with every covariance full, and its Kalman filter and smoother, which share no code with casmhe."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from casmhe import Model, Variable


def discretised(a, noise, dt):
    """The transition and the covariance of the noise, from the Lyapunov equation as one linear ODE."""
    n = len(a)
    lyapunov = np.block([[np.kron(a, np.eye(n)) + np.kron(np.eye(n), a), noise.reshape(-1, 1)], [np.zeros(n * n + 1)]])
    return expm(a * dt), expm(lyapunov * dt)[:-1, -1].reshape(n, n)


@dataclass
class LinearOde:
    a: np.ndarray
    c: np.ndarray
    prior: np.ndarray
    drift: np.ndarray
    noise: np.ndarray

    @classmethod
    def chain(cls, n):
        """Cells that leak into their neighbours, read at both ends."""
        random = np.random.default_rng(n)

        def covariance(size, std):
            root = np.eye(size) + 0.5 * random.normal(size=(size, size))
            return std**2 * root @ root.T

        a = -0.6 * np.eye(n) + 0.4 * np.eye(n, k=1) + 0.15 * np.eye(n, k=-1)
        return cls(a, np.eye(n)[[0, -1]], covariance(n, 1), covariance(n, 0.1), np.array([[4, 3], [3, 9]]) * 1e-3)

    def model(self, **more):
        return Model(
            states={"x": Variable([0] * len(self.a), **more)},
            outputs={"y": [1, 1]},
            ode=lambda m: {"x": self.a @ m.x},
            measure=lambda m: {"y": self.c @ m.x},
            derived=lambda m: {"total": np.ones((1, len(self.a))) @ m.x},
            prior_covariance=self.prior,
            drift_covariance=self.drift,
            noise_covariance={"y": self.noise},
        )

    def table(self, rows):
        """Uneven rows, some far apart, with a few readings missing."""
        random = np.random.default_rng(0)
        time_s = np.cumsum(random.choice([0.05, 0.3, 1, 20], rows))
        x, y = random.multivariate_normal(0 * self.a[0], self.prior), []
        for dt in np.diff(time_s, prepend=time_s[0]):
            transition, added = discretised(self.a, self.drift, dt)
            x = random.multivariate_normal(transition @ x, added)
            y.append(random.multivariate_normal(self.c @ x, self.noise))
        y = np.array(y)
        y[5, 0] = y[7, 1] = y[9] = np.nan
        return {"time_s": time_s, "y": y}

    def filtered(self, table):
        """For each row: the mean, the covariance, the innovation, its std and its log-likelihood."""
        x, p, found = 0 * self.a[0], self.prior, []
        for dt, y in zip(np.diff(table["time_s"], prepend=table["time_s"][0]), table["y"], strict=True):
            transition, added = discretised(self.a, self.drift, dt)
            x, p = transition @ x, transition @ p @ transition.T + added
            innovation, spread, read = y - self.c @ x, self.c @ p @ self.c.T + self.noise, np.isfinite(y)
            among = spread[np.ix_(read, read)]
            likelihood = multivariate_normal.logpdf(innovation[read], cov=among) if read.any() else 0
            gain = p @ self.c[read].T @ np.linalg.inv(among)
            x, p = x + gain @ innovation[read], p - gain @ among @ gain.T
            found.append((x, p, innovation, np.diag(spread) ** 0.5, likelihood))
        return [np.array(column) for column in zip(*found, strict=True)]

    def smoothed(self, table):
        """By Rauch, Tung and Striebel."""
        means, covariances, *_ = self.filtered(table)
        for k in reversed(range(len(means) - 1)):
            transition, added = discretised(self.a, self.drift, table["time_s"][k + 1] - table["time_s"][k])
            predicted = transition @ covariances[k] @ transition.T + added
            gain = covariances[k] @ transition.T @ np.linalg.inv(predicted)
            means[k] += gain @ (means[k + 1] - transition @ means[k])
            covariances[k] += gain @ (covariances[k + 1] - predicted) @ gain.T
        return means, covariances
