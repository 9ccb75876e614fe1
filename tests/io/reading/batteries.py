"""Simulated batteries of several sizes, whose logs the reader's tests write in many layouts."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

LOGS = Path(__file__).parents[2] / "fixtures" / "logs"
ROWS = 240


class Battery:
    """A voltage source behind a resistance, under a load that changes every eighth row."""

    def __init__(self, volts, most_a, step_s, least_share=-0.6):
        random = np.random.default_rng(1)
        shares = random.uniform(least_share, 1, ROWS // 8).repeat(8)
        self.t = step_s * np.arange(ROWS)
        self.a = (most_a * shares * random.normal(1, 0.005, ROWS)).round(2)
        self.ah = np.cumsum(self.a) * step_s / 3600
        self.v = (volts * (1 - 0.04 * self.a / most_a - 0.03 * np.cumsum(shares) / ROWS)).round(2)
        self.w = self.a * self.v
        self.dates = self.stamps()

    def stamps(self, late_s=0):
        return [str(datetime(2024, 5, 14) + timedelta(seconds=float(t + late_s))) for t in self.t]

    def assert_in(self, log):
        np.testing.assert_allclose(log["time_s"] - log["time_s"][0], self.t, atol=1e-6)
        np.testing.assert_allclose(log["current_a"], self.a, atol=0.051)
        np.testing.assert_allclose(log["voltage_v"], self.v, rtol=0.002)


def counts(values, per_unit=1):
    return np.round(per_unit * values).astype(int)


HOME, VAN, CAR = Battery(52, 60, 300), Battery(13, 0.8, 10), Battery(360, 200, 1)
DRONE, BIKE, CELL = Battery(16, 40, 0.02, 0.1), Battery(42, 25, 0.07), Battery(3.7, 2, 5)
LEAD = Battery(12.6, 3, 10)
NOISE = np.random.default_rng(2).normal(size=ROWS)
OUT, IN = HOME.a.clip(0), (-HOME.a).clip(0)
