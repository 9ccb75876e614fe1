"""A user's element, in a file of its own outside the package."""

import casadi as ca

import casmhe


class Diffusion(casmhe.Element):
    lag_soc = casmhe.State(unit="SOC")
    gain_h = casmhe.Parameter(0.03, unit="h", lower=0.001, upper=0.3)
    tau_s = casmhe.Parameter(200.0, unit="s", lower=10, upper=3000)

    def step(self, cell, dt_s):
        settled = self.gain_h * cell.resistance_factor * cell.current_a / cell.capacity_ah
        kept = ca.exp(-dt_s / self.tau_s)
        return {"lag_soc": kept * self.lag_soc + (1 - kept) * settled}

    def voltage_v(self, cell):
        return cell.ocv_v(cell.soc - self.lag_soc) - cell.ocv_v(cell.soc)
