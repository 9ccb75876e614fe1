"""The joint extended Kalman filter: the Kalman arrival cost's update, with no window behind it."""

from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Matrix, Scalar, is_finite
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.tracing import kernel, when
from casmhe.mhe.arrival import Prior, Tuning, arrival_cost
from casmhe.mhe.lifting import Lifting
from casmhe.mhe.system import Belief, Observation, PastEstimate, Point, System, Update
from casmhe.solvers.solutions import Outcome, SolveStatus


class KalmanFilter:
    compilable = True

    def __init__(self, system: System) -> None:
        self._dynamics, self._lifting = system.dynamics, Lifting(system.dynamics)
        self._kalman = arrival_cost("kalman")(self._lifting, system.first_guess, Tuning())
        self.constraint_names: list[str] = []
        self.blank = self._kalman.blank()

    def update(self, memory: Prior, observation: Observation) -> Update:
        prior = when(observation.entry.opens_window, self._opened, memory, observation)
        posterior = self._kalman.absorb(prior, self._lifting.node_of(observation.entry))
        return kernel(self._settled, self._dynamics.constants)(posterior, observation.predicted)

    def estimate_at(self, unknown: PastEstimate, memory: Prior, time_s: Scalar) -> PastEstimate:
        return unknown

    def covariance(self, memory: Prior, now: Point) -> Matrix:
        return memory.root @ memory.root.T

    def _opened(self, _: Prior, observation: Observation) -> Prior:
        return self._kalman.opened(observation.predicted, observation.seed)

    def _settled(self, posterior: Prior, predicted: Belief) -> Update:
        finite = all_of(is_finite(posterior.mean), is_finite(posterior.root))
        # A filter has no constraints, so variables that the margins depend on stay put if their update breaks one.
        margins = ca.vertcat(0, *self._dynamics.margins(posterior.mean).values())
        guarded = ca.DM(ca.which_depends(margins, posterior.mean, 1, False))
        physical = ca.mmin(margins) >= 0
        accepted = all_of(finite, any_of(physical, not_(guarded)))
        belief = Belief(
            mean=select(accepted, self._dynamics.clipped(posterior.mean), predicted.mean),
            variance=select(finite, ca.sum2(posterior.root**2), predicted.variance),
            lost=any_of(predicted.lost, not_(finite)),
        )
        outcome = select(finite, select(physical, Outcome.OK, Outcome.REJECTED), Outcome.FAILED)
        prior = replace(posterior, mean=belief.mean, warm_start=belief.mean)
        return Update(memory=prior, belief=belief, status=SolveStatus(outcome=outcome, iterations=1))
