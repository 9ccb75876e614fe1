"""The correlations between a cell's lasting variables, as a record keeps them.

Without them each power cycle would count the same voltage anew, and a capacity could not be learned from short trips.
They are those of the prior, a window ago, since the newest would take a solve to find.
"""

from dataclasses import replace
from itertools import combinations

import casadi as ca

from casmhe.cell.health_model import HealthDynamics
from casmhe.estimation.step import State, Step
from casmhe.graph.expressions import Flag, Vector, is_finite, stacked, zeros
from casmhe.graph.linalg import is_diagonal
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.mhe.arrival import CompensatedPrior, Prior, as_triangle
from casmhe.mhe.moving_horizon import MheState
from casmhe.mhe.schedule import Countdown

LEAST_OWN_SHARE = 1e-6  # of a variable's variance, that the others leave open; a root must be invertible


class Correlations:
    """The entries below the diagonal of a root whose rows have length 1."""

    def __init__(self, step: Step) -> None:
        self._dynamics = dynamics = step.dynamics
        self._places: list[tuple[int, int]] = []
        if isinstance(dynamics, HealthDynamics):
            fading = [*dynamics.circuit.lagging_states, *dynamics.circuit.thermal_states, "model_error_v"]
            lasting = [i for i, name in enumerate(dynamics.variables) if name not in fading]
            self._places = [(row, column) for column, row in combinations(lasting, 2)]
        self.size = len(self._places)
        self._are_kept = bool(self.size) and _goes_on_from_a_prior(step.state.like.memory)

    def of(self, state: State) -> Vector:
        if not self._are_kept:
            return zeros(self.size)
        root = _prior(state.memory).root
        scales = 1 / ca.sqrt(ca.sum2(root**2))
        entries = stacked(*(root[row, column] * scales[row] for row, column in self._places))
        return select(all_of(is_finite(ca.sum1(entries)), not_(state.screening.must_reopen)), entries, 0)

    def restored(self, state: State, entries: Vector, apply: Flag) -> State:
        """Give a state whose memory is blank a prior at its belief. Its window is all padding, and need not open."""
        if not self._are_kept:
            return state
        assert isinstance(self._dynamics, HealthDynamics)
        belief, prior = state.belief, _prior(state.memory)
        unit = ca.SX(*prior.root.shape)
        for i, place in enumerate(self._places):
            unit[place] = entries[i]
        own = 1 - ca.sum2(unit**2)
        root = ca.diag(ca.sqrt(belief.variance)) @ (unit + ca.diag(ca.sqrt(ca.fmax(own, LEAST_OWN_SHARE))))
        prior = replace(prior, mean=belief.mean, root=as_triangle(root), warm_start=belief.mean)
        # Only a window that opens seeks a wide SOC where the voltage shows it.
        is_wide = self._dynamics.state(belief.variance).soc > self._dynamics.priors.wide_soc**2
        must_reopen = any_of(not_(apply), is_wide, ca.mmin(own) < -LEAST_OWN_SHARE)
        memory = replace(state.memory, prior=prior) if isinstance(state.memory, MheState) else prior
        return replace(state, memory=memory, screening=replace(state.screening, must_reopen=must_reopen))


def _prior(memory: MheState | Prior) -> Prior:
    return memory.prior if isinstance(memory, MheState) else memory


def _goes_on_from_a_prior(memory: object) -> bool:
    """Tell whether a memory of zeros lacks only a Kalman prior. Other schedules and priors set up more as they open."""
    if isinstance(memory, MheState):
        if not isinstance(memory.sampling.schedule, Countdown) or len(memory.window.sections) > 1:
            return False
        memory = memory.prior
    return isinstance(memory, Prior) and type(memory) in (Prior, CompensatedPrior) and not is_diagonal(memory.root)
