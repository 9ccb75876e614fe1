"""Diffusion, by which a load empties the electrodes' surface ahead of their bulk."""

import casadi as ca

from casmhe.cell.elements.base import Element, changed
from casmhe.cell.elements.declarations import Parameter, State
from casmhe.cell.elements.view import CellView, Gap
from casmhe.graph.expressions import Scalar


class Depletion(Element):
    """The OCV is that of the surface, whose SOC lags by  k c / (1 + k |c|),  where c is the recent C-rate.

    So the knee comes early under a lasting load, and the capacity falls with the rate, much as Peukert's law has it.

    Args:
        gain_h: k, in hours: the lag per C-rate under a light load.
        tau_s: The time over which a load is recent, in seconds.
        activation_k: Of k, in kelvins.
    """

    recent_a = State(unit="A")
    gain_h = Parameter(0.03, unit="h", lower=0.001, upper=3)
    tau_s = Parameter(600.0, unit="s", lower=30, upper=10_000, spread=0.5)
    activation_k = Parameter(0.0, unit="K", lower=0, upper=9000, spread=0)

    def step(self, cell: CellView, dt_s: Scalar) -> dict[str, Scalar]:
        kept = ca.exp(-dt_s / self.tau_s)
        return {"recent_a": kept * self.recent_a + (1 - kept) * cell.current_a}

    def voltage_v(self, cell: CellView) -> Scalar:
        lag = (
            self.gain_h * cell.resistance_factor * cell.arrhenius(self.activation_k) * self.recent_a / cell.capacity_ah
        )
        return cell.ocv_v(cell.soc - lag / (1 + ca.fabs(lag))) - cell.ocv_v(cell.soc)

    def scaled(self, factor: float) -> "Depletion":
        """Return the element of a cell whose resistances are higher by this factor."""
        lowest_h, highest_h = self.parameters["gain_h"].bounds
        return changed(self, gain_h=min(max(factor * self.gain_h, lowest_h), highest_h))

    def across_gap(self, cell: CellView, gap: Gap) -> dict[str, Scalar]:
        return {"recent_a": self.step(cell, gap.duration_s)["recent_a"] + gap.ripple_a(self.tau_s)}
