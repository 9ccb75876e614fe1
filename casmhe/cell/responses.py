"""How each state of a circuit answers a load, found by trying it. The priors of a state follow from that."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casmhe.cell.circuit import SETTLED_S, CellInput, Circuit, CircuitState, Condition
from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Scalar, stacked
from casmhe.graph.tracing import Constants
from casmhe.mhe.system import Interval

MIDDLE_SOC = 0.5  # at which a curve is read while the SOC is unknown
INSTANT_S = 1e-4


@dataclass(frozen=True)
class Response:
    """A state's answer to 1C, in a half-full cell that was at rest."""

    size: Scalar  # how far it moves in the end
    settles_s: Scalar  # how long that would take at its first speed
    fades: bool  # whether a rest brings it back


def responses_of(circuit: Circuit, constants: Constants) -> dict[str, Response | None]:
    """Return the response of each state, with symbols for its numbers; or None if a load does not move it."""
    x, c_rate, dt_s = ca.SX.sym("x", len(circuit.states)), ca.SX.sym("c_rate"), ca.SX.sym("dt_s")
    start = circuit.state(dict(zip(circuit.states, ca.vertsplit(x), strict=True)))
    interval = Interval(drive=ca.vertcat(c_rate * circuit.capacity_ah, circuit.reference_c), duration_s=dt_s)
    moved = circuit.advance(start, interval, Condition(cubics=ca.DM.ones(12)))
    function = ca.Function("moved", [x, c_rate, dt_s, constants.symbols], [_packed(moved)])

    def after(values: Array, load: float, duration_s: float) -> Array:
        return np.array(function(values, load, duration_s, constants.values)).ravel()

    idle = CellInput(current_a=0, temperature_c=circuit.reference_c)
    rest = constants.evaluate(_packed(circuit.at_rest(MIDDLE_SOC, idle)))
    settled, rates = after(rest, 1, SETTLED_S), np.abs(after(rest, 1, INSTANT_S) - rest) / INSTANT_S
    sizes, left = np.abs(settled - rest), np.abs(after(settled, 0, SETTLED_S) - rest)

    responses: dict[str, Response | None] = dict.fromkeys(circuit.states)
    for name, size, rate, rest_left in zip(circuit.states, sizes, rates, left, strict=True):
        if not np.isfinite(size + rate):
            raise InputError(f"the step of {name} gives no number under a lasting 1C; make it hold for any length")
        if not (size or circuit.states[name].std):
            raise InputError(f"a load does not move the state {name}, so its prior is unknown; give it a std")
        if size:
            settles_s = size / max(rate, size / SETTLED_S)
            responses[name] = Response(constants.add(size), constants.add(settles_s), bool(rest_left < size / 2))
    return responses


def _packed(x: CircuitState) -> ca.SX:
    return ca.SX(stacked(x.soc, *x.others))
