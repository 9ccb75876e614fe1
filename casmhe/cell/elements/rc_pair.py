"""An RC pair."""

import casadi as ca

from casmhe.cell.curves import check_positive
from casmhe.cell.elements.base import Element
from casmhe.cell.elements.declarations import Parameter, State
from casmhe.cell.elements.history import History, Shapes
from casmhe.cell.elements.view import CellView, Gap
from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Scalar

TYPICAL_PAIR_K = 3800.0  # the activation in lithium-ion cells, for where no data tells
# By the number of pairs: the least, the typical and the greatest time constant that each is fitted with. At the usual
# row per second, a pair under 2 s cannot be told from R0, and would take its place.
FITTED_TAUS_S = {
    1: [(2, 30, 1000)],
    2: [(2, 10, 60), (30, 150, 1000)],
    3: [(2, 3, 15), (10, 30, 100), (80, 200, 1000)],
}


class Pair(Element):
    """A resistor and a capacitor in parallel:  dv / dt = (R(soc, T) I - v) / tau.  It is the paper's (1b).

    The time constant is a number, or R(soc) C(soc). Temperature and age do not change it.
    """

    v_v = State(unit="V")
    r_ohm = Parameter(..., unit="ohm", lower=0, curve=True)
    c_f = Parameter(None, unit="F", lower=0, curve=True)
    tau_s = Parameter(None, unit="s", lower=2, upper=1000)
    activation_k = Parameter(0.0, unit="K", lower=500, upper=9000, spread=0.1)

    def __post_init__(self) -> None:
        if (self.c_f is None) == (self.tau_s is None):
            raise InputError("an RC pair takes either c_f or tau_s; give one of them")
        check_positive(r_ohm=self.r_ohm, c_f=self.c_f, tau_s=self.tau_s)  # the bounds above are only the fit's

    def step(self, cell: CellView, dt_s: Scalar) -> dict[str, Scalar]:
        r_ohm, tau_s = self._values(cell)
        kept = ca.exp(-dt_s / tau_s)
        return {"v_v": kept * self.v_v + (1 - kept) * (r_ohm * cell.current_a)}

    def voltage_v(self, cell: CellView) -> Scalar:
        return -self.v_v

    def columns(self, cell: CellView) -> dict[str, Scalar]:
        r_ohm, tau_s = self._values(cell)
        return {"r_ohm": r_ohm, "c_f": tau_s / r_ohm}

    def across_gap(self, cell: CellView, gap: Gap) -> dict[str, Scalar]:
        r_ohm, tau_s = self._values(cell)
        return {"v_v": self.step(cell, gap.duration_s)["v_v"] + r_ohm * gap.ripple_a(tau_s)}

    def regressor(self, log: History, shapes: Shapes) -> Array:
        return -log.lagged(self.tau_s, log.flowed_a * log.arrhenius(self.activation_k), shapes)

    def _values(self, cell: CellView) -> tuple[Scalar, Scalar]:
        filed_ohm = self.r_ohm(cell.soc)
        tau_s = filed_ohm * self.c_f(cell.soc) if self.c_f else self.tau_s
        return filed_ohm * cell.resistance_factor * cell.arrhenius(self.activation_k), tau_s * cell.tau_factor
