"""The charge that a lead-acid cell turns into gas as it nears full."""

import casadi as ca

from casmhe.cell.elements.base import Element
from casmhe.cell.elements.declarations import Parameter, State
from casmhe.cell.elements.view import CellView
from casmhe.graph.expressions import Scalar

LEAST_ROOM_SOC = 1e-5  # keeps 0 / 0 out of a rest at full


class Gassing(Element):
    """A cell accepts a C-rate of about (1 - soc) / acceptance_h at most. The rest splits water, by Tafel's law:

        gassing_v  settles at  tafel_v log(1 + gas C-rate / exchange_c_rate)

    That is why a charger's voltage rises far above the OCV, and why a trickle at the float voltage means full. The
    voltage lingers in a rest as surface charge, and a little discharge removes it.

    Args:
        acceptance_h: In hours.
        tafel_v: The rise in volts for e times the gas.
        exchange_c_rate: The gas at which the voltage starts to rise.
        surface_soc: The charge, either way, within which the voltage settles.
        rest_s: The time within which it does so at rest.
    """

    gassing_v = State(unit="V", std=0.06, lower=0)
    acceptance_h = Parameter(0.5, unit="h", lower=0.02, upper=3)
    tafel_v = Parameter(0.07, unit="V", lower=0.001, upper=0.2, spread=0.5)
    exchange_c_rate = Parameter(2e-4, unit="C-rate", spread=0)
    surface_soc = Parameter(0.02, unit="SOC")
    rest_s = Parameter(7200.0, unit="s", spread=0)

    def step(self, cell: CellView, dt_s: Scalar) -> dict[str, Scalar]:
        kept = ca.exp(-dt_s * (ca.fabs(cell.logged_c_rate) / 3600 / self.surface_soc + 1 / self.rest_s))
        return {"gassing_v": kept * self.gassing_v + (1 - kept) * self._settled_v(cell)}

    def voltage_v(self, cell: CellView) -> Scalar:
        return self.gassing_v

    def start(self, cell: CellView) -> dict[str, Scalar]:
        return {"gassing_v": self._settled_v(cell)}

    def lost_soc(self, cell: CellView, dt_s: Scalar) -> Scalar:
        stored_soc = -_room_soc(cell) * ca.expm1(-self._filling_per_h(cell) * dt_s / 3600)
        return _charging_c_rate(cell) * dt_s / 3600 - stored_soc

    def _settled_v(self, cell: CellView) -> Scalar:
        gas_c_rate = _charging_c_rate(cell) - self._filling_per_h(cell) * _room_soc(cell)
        return self.tafel_v * ca.log1p(gas_c_rate / self.exchange_c_rate)

    def _filling_per_h(self, cell: CellView) -> Scalar:
        """Return the share of the room that an hour would fill: a smooth minimum of what is offered and accepted."""
        return _charging_c_rate(cell) / ca.hypot(_room_soc(cell), self.acceptance_h * _charging_c_rate(cell))


def _charging_c_rate(cell: CellView) -> Scalar:
    return ca.fmax(-cell.current_a / cell.capacity_ah, 0)


def _room_soc(cell: CellView) -> Scalar:
    return ca.fmax(1 - cell.soc, 0) + LEAST_ROOM_SOC
