"""The temperature of a cell, as one lumped mass."""

import casadi as ca

from casmhe.cell.elements.base import Element
from casmhe.cell.elements.declarations import Parameter, State
from casmhe.cell.elements.view import CellView
from casmhe.graph.expressions import Scalar
from casmhe.graph.logic import all_of, select

# A lithium-ion cell weighs about 16 g per ampere-hour, at about 1 J/g/K. In still air it cools in some 20 minutes.
TYPICAL_J_PER_K_AH, TYPICAL_TAU_S = 16.0, 1200.0


class Thermal(Element):
    """A cell's own heat and its cooling:  C dT / dt = heat - h (T - ambient).

    The heat is the current times the circuit's drop. `fit(logs, thermal=True)` finds both parameters.

    Args:
        heat_capacity_j_per_k: C, in joules per kelvin.
        cooling_w_per_k: h, in watts per kelvin.
    """

    # Without a reading, the weather may be anywhere from frost to a hot day, and changes by some 3 C in an hour.
    cell_temperature_c = State(unit="C", initial=25, std=15, drift=0.02, lower=-80, upper=150)
    ambient_temperature_c = State(unit="C", initial=25, std=15, drift=0.05, lower=-80, upper=150)
    heat_capacity_j_per_k = Parameter(..., unit="J/K", lower=1e-4, upper=1e7)
    cooling_w_per_k = Parameter(..., unit="W/K", lower=1e-7, upper=1e4, spread=2)

    def step(self, cell: CellView, dt_s: Scalar) -> dict[str, Scalar]:
        ambient_c = select(all_of(cell.has_ambient, dt_s > 0), cell.ambient_c, self.ambient_temperature_c)
        settled_c = ambient_c + cell.heat_w / self.cooling_w_per_k
        gone = -ca.expm1(-dt_s * self.cooling_w_per_k / self.heat_capacity_j_per_k)
        temperature_c = self.cell_temperature_c + gone * (settled_c - self.cell_temperature_c)
        return {"cell_temperature_c": temperature_c, "ambient_temperature_c": ambient_c}

    def start(self, cell: CellView) -> dict[str, Scalar]:
        ambient_c = select(cell.has_ambient, cell.ambient_c, cell.temperature_c)
        return {"cell_temperature_c": cell.temperature_c, "ambient_temperature_c": ambient_c}


def typical_thermal(capacity_ah: float) -> Thermal:
    heat_capacity_j_per_k = TYPICAL_J_PER_K_AH * capacity_ah
    return Thermal(heat_capacity_j_per_k=heat_capacity_j_per_k, cooling_w_per_k=heat_capacity_j_per_k / TYPICAL_TAU_S)
