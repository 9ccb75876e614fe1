"""The charge that a cell holds, and its open-circuit voltage (OCV)."""

from casmhe.cell.curves import check_positive
from casmhe.cell.elements.base import Element
from casmhe.cell.elements.declarations import Parameter, State
from casmhe.cell.elements.history import History, Shapes
from casmhe.cell.elements.view import CellView, Gap
from casmhe.graph.expressions import Array, Scalar


class Ocv(Element):
    """A voltage source that follows the SOC:  d soc / dt = -efficiency I / Q.  It is the paper's (1a)."""

    soc = State(unit="share", initial=0.5, std=0.4, lower=0, upper=1)
    ocv_v = Parameter(..., unit="V", lower=0, curve=True)
    efficiency = Parameter(1.0, unit="share", lower=0, spread=0)
    lasts_at_rest = True

    def __post_init__(self) -> None:
        check_positive(ocv_v=self.ocv_v, efficiency=self.efficiency)

    def step(self, cell: CellView, dt_s: Scalar) -> dict[str, Scalar]:
        return {"soc": self.soc - self.efficiency / (3600 * cell.capacity_ah) * cell.current_a * dt_s}

    def voltage_v(self, cell: CellView) -> Scalar:
        return self.ocv_v(self.soc)

    def start(self, cell: CellView) -> dict[str, Scalar]:
        return {"soc": cell.soc}

    def across_gap(self, cell: CellView, gap: Gap) -> dict[str, Scalar]:
        return self.step(cell, gap.duration_s)

    def regressor(self, log: History, shapes: Shapes) -> Array:
        return shapes(log.soc[log.kept])
