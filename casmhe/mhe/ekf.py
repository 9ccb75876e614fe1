"""The joint extended Kalman filter: the Kalman arrival cost's update, with no window behind it."""

from dataclasses import replace
from typing import cast

import casadi as ca

from casmhe.graph.expressions import Matrix, Scalar, is_finite
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.tracing import kernel, when
from casmhe.mhe.arrival import Kalman, Prior, Tuning, arrival_cost
from casmhe.mhe.lifting import Lifting
from casmhe.mhe.system import Belief, Forecast, Observation, PastEstimate, Point, System, Update
from casmhe.solvers.solutions import Outcome, SolveStatus


class KalmanFilter:
    """Another filter overrides `posterior`."""

    compilable = True

    def __init__(self, system: System) -> None:
        self.dynamics, self._lifting = system.dynamics, Lifting(system.dynamics)
        self.kalman = cast(Kalman, arrival_cost("kalman")(self._lifting, system.first_guess, Tuning()))
        self.constraint_names: list[str] = []
        self.blank = self.kalman.blank()

    def posterior(self, prior: Prior, observation: Observation) -> tuple[Prior, Forecast | None]:
        """Carry the last estimate to a row, and take in its readings. Also return what they were expected to be."""
        return self.kalman.absorb(prior, self._lifting.node_of(observation.entry)), observation.forecast

    def update(self, memory: Prior, observation: Observation) -> Update:
        prior = when(observation.entry.opens_window, self._opened, memory, observation)
        posterior, forecast = self.posterior(prior, observation)
        predicted = Update.of_prediction(posterior, observation)
        update = kernel(self._settled, self.dynamics.constants)(predicted)
        return update if predicted.forecast is None else replace(update, forecast=forecast)

    def estimate_at(self, unknown: PastEstimate, memory: Prior, time_s: Scalar) -> PastEstimate:
        return unknown

    def covariance(self, memory: Prior, now: Point) -> Matrix:
        return memory.root @ memory.root.T

    def _opened(self, _: Prior, observation: Observation) -> Prior:
        return self.kalman.at_first_row(observation)

    def _settled(self, update: Update) -> Update:
        """Take the estimate from the memory; or, if that is of no use, keep the prediction."""
        posterior, predicted = update.memory, update.belief
        finite = all_of(is_finite(posterior.mean), is_finite(posterior.root))
        # A filter has no constraints, so variables that the margins depend on stay put if their update breaks one.
        margins = ca.vertcat(0, *self.dynamics.margins(posterior.mean).values())
        guarded = ca.DM(ca.which_depends(margins, posterior.mean, 1, False))
        physical = ca.mmin(margins) >= 0
        accepted = all_of(finite, any_of(physical, not_(guarded)))
        belief = Belief(
            mean=select(accepted, self.dynamics.clipped(posterior.mean), predicted.mean),
            variance=select(finite, ca.sum2(posterior.root**2), predicted.variance),
            lost=any_of(predicted.lost, not_(finite)),
        )
        outcome = select(finite, select(physical, Outcome.OK, Outcome.REJECTED), Outcome.FAILED)
        prior = replace(posterior, mean=belief.mean, warm_start=belief.mean)
        covariance = self.kalman.linear_algebra(lambda root: ca.tril(root @ root.T))(posterior.root)
        status = SolveStatus(outcome=outcome, iterations=1)
        return replace(update.with_covariance(finite, covariance), memory=prior, belief=belief, status=status)
