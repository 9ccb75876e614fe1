"""The ohmic resistance, R0."""

from casmhe.cell.curves import check_positive
from casmhe.cell.elements.base import Element
from casmhe.cell.elements.declarations import Parameter
from casmhe.cell.elements.history import History, Shapes
from casmhe.cell.elements.view import CellView
from casmhe.graph.expressions import Array, Scalar

TYPICAL_OHMIC_K = 1700.0  # the activation in lithium-ion cells, for where no data tells


class Resistor(Element):
    """A resistance whose drop follows the current at once:  v = R(soc, T) I."""

    r0_ohm = Parameter(..., unit="ohm", lower=0, curve=True)
    # Held firmly: left free, the resistances trade extreme values, which fail between the fitted temperatures.
    activation_k = Parameter(0.0, unit="K", lower=200, upper=6000, spread=0.1)

    def __post_init__(self) -> None:
        check_positive(r0_ohm=self.r0_ohm)  # the bounds above are only the fit's

    def voltage_v(self, cell: CellView) -> Scalar:
        return -self._ohm(cell) * cell.current_a

    def columns(self, cell: CellView) -> dict[str, Scalar]:
        return {"r0_ohm": self._ohm(cell)}

    def regressor(self, log: History, shapes: Shapes) -> Array:
        load_a = log.current_a * log.arrhenius(self.activation_k)
        return -shapes(log.soc[log.kept]) * load_a[log.kept, None]

    def _ohm(self, cell: CellView) -> Scalar:
        return self.r0_ohm(cell.soc) * cell.resistance_factor * cell.arrhenius(self.activation_k)
