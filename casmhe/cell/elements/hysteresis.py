"""The hysteresis of the open-circuit voltage."""

from itertools import accumulate
from typing import Literal, get_args

import casadi as ca
import numpy as np

from casmhe.cell.curves import EDGE, check_positive
from casmhe.cell.elements.base import Element
from casmhe.cell.elements.declarations import Parameter, State
from casmhe.cell.elements.history import History, Shapes
from casmhe.cell.elements.view import CellView, Gap
from casmhe.errors import check_choice
from casmhe.graph.expressions import Array, Scalar, clip
from casmhe.graph.logic import select

Law = Literal["lag", "play"]
TYPICAL_RATE = 25.0
FULL_SOC, EMPTY_SOC = 0.98, 0.02  # a cell beyond these can only have come from within


class Hysteresis(Element):
    """A voltage of half_width_v(soc) h, where h moves between -1, on the discharge curve, and 1, by one of two laws:

        play    h' = clip(h + rate soc_change, -1, 1)
        lag     h' = kept h + (1 - kept) sign(soc_change),    kept = exp(-rate |soc_change|)

    Under `play`, a short pulse of charge is undone by as much discharge, so a drive log stays on the discharge curve
    as measured cells do. Under `lag` it drifts to the middle. Both follow the logged charge, which no estimate
    changes, so a gap can be summed up exactly.
    """

    hysteresis = State(unit="share", std=0.4)
    half_width_v = Parameter(..., unit="V", lower=0, curve=True)
    rate = Parameter(..., unit="per SOC", lower=8, upper=60)
    law: Law = "lag"
    lasts_at_rest = True

    def __post_init__(self) -> None:
        check_positive(rate=self.rate)  # the bounds above are only the fit's
        check_choice("law", self.law, get_args(Law))

    def step(self, cell: CellView, dt_s: Scalar) -> dict[str, Scalar]:
        change = self._change(cell, dt_s)
        if self.law == "play":
            return self._between(clip(change - 1, -1, 1), clip(change + 1, -1, 1), change)
        kept = ca.exp(-ca.fabs(change))
        middle = (1 - kept) * ca.sign(change)
        return self._between(middle - kept, middle + kept, change)

    def voltage_v(self, cell: CellView) -> Scalar:
        return self.half_width_v(cell.soc) * cell.resistance_factor * self.hysteresis

    def start(self, cell: CellView) -> dict[str, Scalar]:
        return {"hysteresis": _at_rest(cell.soc)}

    def columns(self, cell: CellView) -> dict[str, Scalar]:
        return {"hysteresis": clip(self.hysteresis, -1, 1)}

    def across_gap(self, cell: CellView, gap: Gap) -> dict[str, Scalar]:
        return self._between(*gap.hysteresis_ends, self._change(cell, gap.duration_s))

    def regressor(self, log: History, shapes: Shapes) -> Array:
        """Run the `play` law, which is the one that is fitted. Only the turns of the SOC need a loop."""
        soc, rising = log.soc, np.diff(log.soc) > 0
        turns = np.r_[0, 1 + np.flatnonzero(rising[1:] != rising[:-1])]
        first, changes = np.asarray(_at_rest(soc[0])).item(), (self.rate * np.diff(soc[turns])).tolist()
        at_turns = np.array(list(accumulate(changes, lambda h, change: min(max(h + change, -1), 1), initial=first)))
        last_turn = np.searchsorted(turns, log.kept, side="right") - 1
        side = np.clip(at_turns[last_turn] + self.rate * (soc[log.kept] - soc[turns][last_turn]), -1, 1)
        return np.asarray(shapes(soc[log.kept]) * side[:, None])

    def _change(self, cell: CellView, dt_s: Scalar) -> Scalar:
        return -self.rate * cell.logged_c_rate * dt_s / 3600

    def _between(self, lowest: Scalar, highest: Scalar, change: Scalar) -> dict[str, Scalar]:
        """Move across an interval that takes -1 to `lowest` and 1 to `highest`."""
        if self.law == "play":
            return {"hysteresis": clip(self.hysteresis + change, lowest, highest)}
        side = clip(self.hysteresis, -1 - EDGE, 1 + EDGE)  # process noise may have taken it beyond
        return {"hysteresis": (highest + lowest) / 2 + (highest - lowest) / 2 * side}


def _at_rest(soc: Scalar) -> Scalar:
    """Guess the side: a full cell was charged last, an empty one discharged, and in between none can tell."""
    return select(soc >= FULL_SOC, 1.0, select(soc <= EMPTY_SOC, -1.0, 0.0))
