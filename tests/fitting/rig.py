"""A cell on a cycler, simulated without casmhe, so that a fit can be held to a truth that it had no part in."""

import numpy as np

import casmhe

CAPACITY_AH, R0_OHM, R1_OHM, TAU_S, STEP_S = 2.0, 0.03, 0.02, 60.0, 10.0


def sloped_v(soc):
    return 3.45 + 0.45 * soc + 0.3 * soc**2 - 0.6 * np.exp(-soc / 0.03)


def flat_v(soc):
    """Like LFP: a plateau between two knees."""
    return 3.22 + 0.12 * soc + 0.26 * np.exp((soc - 1) / 0.015) - 0.7 * np.exp(-soc / 0.04)


class Cycler:
    """Each step of a programme is a method, and they chain."""

    def __init__(self, soc, ocv_v=sloped_v):
        self.soc, self.ocv_v, self.capacity_ah, self.pair_v = soc, ocv_v, CAPACITY_AH, 0.0
        self.time_s, self.rows, self.logging, self.random = 0.0, [], True, np.random.default_rng(0)

    def flow(self, current_a):
        self.time_s += STEP_S
        self.soc -= current_a * STEP_S / 3600 / self.capacity_ah
        self.pair_v += (R1_OHM * current_a - self.pair_v) * (1 - np.exp(-STEP_S / TAU_S))
        voltage_v = self.ocv_v(self.soc) - R0_OHM * current_a - self.pair_v + self.random.normal(0, 0.0005)
        if self.logging:
            self.rows.append((self.time_s, current_a, voltage_v, self.soc))

    def rest(self, duration_s=1200):
        for _ in range(round(duration_s / STEP_S)):
            self.flow(0.0)
        return self

    def drive(self, to_soc):
        while self.soc > to_soc:
            self.flow(self.random.normal(1.5, 1.5) if self.soc > 0.02 else 1.5)
        return self

    def charge(self, to_soc=1.0):
        """At C/2, and then at the voltage of a full cell until the current is C/50."""
        while self.soc < to_soc:
            slope = (self.ocv_v(self.soc + 1e-4) - self.ocv_v(self.soc)) / 1e-4
            ohm = R0_OHM + slope * STEP_S / 3600 / self.capacity_ah
            held_a = (self.ocv_v(1.0) + 0.002 - self.ocv_v(self.soc) + self.pair_v) / ohm
            if held_a < 0.04:
                break
            self.flow(-min(1.0, held_a))
        return self

    def unlogged(self, steps):
        self.logging = False
        steps(self)
        self.logging = True
        return self

    def log(self, offset_a=0.0, **more):
        """The log, and its true SOC. `more` makes columns from the time and that SOC."""
        time_s, current_a, voltage_v, soc = np.array(self.rows).T
        columns = {"time_s": time_s, "current_a": current_a + offset_a, "voltage_v": voltage_v}
        return casmhe.Log(columns | {name: make(time_s, soc) for name, make in more.items()}), soc
