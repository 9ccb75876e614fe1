"""How the hysteresis moves between -1, on the discharge curve, and 1, on the charge curve.

    play    h' = clip(h + rate soc_change, -1, 1)
    lag     h' = kept h + (1 - kept) sign(soc_change),    kept = exp(-rate |soc_change|)

Under `play`, a short pulse of charge is undone by as much discharge, so a drive log stays on the discharge curve as
measured cells do. Under `lag` it drifts to the middle.
"""

from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np

from casmhe.cell.parameters import HysteresisLaw
from casmhe.graph.expressions import Array, Scalar, clip
from casmhe.graph.logic import select
from casmhe.graph.records import record

FULL_SOC, EMPTY_SOC = 0.98, 0.02  # a cell beyond these can only have come from within
EDGE = 1e-6  # keeps a kink off the ends, where the hysteresis often rests


@record
class Passage:
    """What some charge does to the hysteresis: it takes -1 and 1 to `middle` less and plus `kept`."""

    kept: Scalar
    middle: Scalar


def passage(law: HysteresisLaw, travel: Scalar) -> Passage:
    """Of charge that flows one way. `travel` is the rate times the change of SOC."""
    if law == "play":
        return between_ends(clip(travel - 1, -1, 1), clip(travel + 1, -1, 1))
    kept = ca.exp(-ca.fabs(travel))
    return Passage(kept=kept, middle=(1 - kept) * ca.sign(travel))


def between_ends(lowest: Scalar, highest: Scalar) -> Passage:
    return Passage(kept=(highest - lowest) / 2, middle=(highest + lowest) / 2)


def passed(law: HysteresisLaw, hysteresis: Scalar, way: Passage, travel: Scalar) -> Scalar:
    """The hysteresis after any flow of charge. `travel` is the rate times its net change of SOC."""
    if law == "play":
        return clip(hysteresis + travel, way.middle - way.kept, way.middle + way.kept)
    return way.middle + way.kept * clip(hysteresis, -1 - EDGE, 1 + EDGE)  # process noise may have taken it beyond


def resting_hysteresis(soc: Any) -> Any:
    """A full cell was charged last and an empty one discharged. In between there is no telling."""
    return select(soc >= FULL_SOC, 1.0, select(soc <= EMPTY_SOC, -1.0, 0.0))


def play_along(soc: Array, rate: float) -> Array:
    """The `play` law over a whole log, from rest. Only the turns of the SOC need a loop."""
    rising = np.diff(soc) > 0
    turns = np.r_[0, 1 + np.flatnonzero(rising[1:] != rising[:-1])]
    first, travels = float(resting_hysteresis(soc[0])), (rate * np.diff(soc[turns])).tolist()
    at_turns = np.array(list(accumulate(travels, lambda h, travel: min(max(h + travel, -1), 1), initial=first)))
    last_turn = np.searchsorted(turns, np.arange(len(soc)), side="right") - 1
    return np.asarray(np.clip(at_turns[last_turn] + rate * (soc - soc[turns][last_turn]), -1, 1))
