"""The Kalman arrival cost in single precision, where a row's charge may be less than the last digit of the SOC."""

from typing import Any

import casadi as ca

from casmhe.graph.expressions import Vector, zeros
from casmhe.graph.precision import is_single
from casmhe.graph.records import record
from casmhe.graph.sums import carried
from casmhe.mhe.arrival import ARRIVAL_COSTS, ArrivalCost, Kalman, Prior
from casmhe.mhe.lifting import Slot
from casmhe.mhe.system import PerVariable
from casmhe.mhe.updating import Belief


@record
class CarryingPrior(Prior):
    carry: Vector  # what round-off has kept out of the mean so far


class CarryingKalman(Kalman):
    def opened(self, belief: Belief, seed: PerVariable) -> CarryingPrior:
        return CarryingPrior(**vars(super().opened(belief, seed)), carry=zeros(self.lifting.size))

    def _augmented(self, prior: Prior) -> Prior:
        plain = super()._augmented(prior)
        return CarryingPrior(**vars(plain), carry=prior.carry) if isinstance(prior, CarryingPrior) else plain

    def _folded(self, augmented: Prior, slot: Slot) -> CarryingPrior:
        assert isinstance(augmented, CarryingPrior)
        plain = super()._folded(Prior(mean=augmented.mean, root=augmented.root, warm_start=augmented.warm_start), slot)
        sums = map(carried, *map(ca.vertsplit, (plain.mean, augmented.mean, augmented.carry)))
        mean, carry = map(ca.vcat, zip(*sums, strict=True))
        return CarryingPrior(mean=mean, root=plain.root, warm_start=plain.warm_start, carry=carry)


def arrival_cost(name: str) -> type[ArrivalCost[Any]]:
    """For the precision that is being traced."""
    return CarryingKalman if ARRIVAL_COSTS[name] is Kalman and is_single() else ARRIVAL_COSTS[name]
