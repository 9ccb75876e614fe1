"""One step of a moving-horizon estimator: buffer the row, move the prior on, and solve if it is time."""

from dataclasses import replace
from typing import Any

import casadi as ca

from casmhe.errors import InputError
from casmhe.graph.expressions import Flag, Matrix, Scalar, Vector, is_finite, zeros
from casmhe.graph.linalg import TINY, inverse_root, solve_lower
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.records import Tree, leaves, record, stored_as, zeros_like
from casmhe.graph.tracing import block, kernel, when
from casmhe.mhe.arrival import ARRIVAL_COSTS, Prior, Tuning, arrival_cost
from casmhe.mhe.lifting import Lifting
from casmhe.mhe.method import Mhe
from casmhe.mhe.out_of_sequence import Insertion, estimate_at, inserted
from casmhe.mhe.problem import Data, Shooting
from casmhe.mhe.schedule import Candidate, Decision, EventTriggered, Schedule, Sliding
from casmhe.mhe.system import Belief, Observation, PastEstimate, Point, System, Update
from casmhe.mhe.user_constraints import Terms
from casmhe.mhe.warm_noise import warm_noise, with_noise
from casmhe.mhe.window import Window
from casmhe.solvers.gauss_newton import Rti, newton_step
from casmhe.solvers.nlp_solver import NlpSolver
from casmhe.solvers.problem import Problem
from casmhe.solvers.solutions import Outcome, Solution, Solver, StartHessian, Uncertainty

MAX_STORED_ROWS = 20_000  # each is a call in the graph, which takes too long to build beyond this


@record
class SamplingState:
    rows_since_sample: Scalar
    schedule: Tree  # the schedule's own record


@record
class MheState:
    prior: Prior
    window: Window
    sampling: SamplingState = stored_as("pace")
    multipliers: Vector  # the solver's warm start


@record
class PosedProblem:
    problem: Problem
    z: Vector  # the warm start: of the window's start, and then of any noise
    prior: Prior


class MovingHorizon:
    def __init__(self, system: System, method: Mhe, terms: Terms) -> None:
        self._dynamics = dynamics = system.dynamics
        self._schedule, self._lifting = _schedule(method), _lifting(system, method)
        share = method.schedule.share
        tuning = Tuning(horizon=method.horizon, share=share, weight=method.arrival_weight, huber=method.huber)
        self._arrival = arrival_cost(method.arrival)(self._lifting, system.first_guess, tuning)
        self._shooting = Shooting(self._lifting, system.first_guess, terms, method)
        self.solver = _solver(method)
        self.constraint_names, self.compilable = self._shooting.constraint_names, self.solver.compilable

        schedule_memory = method.schedule.blank(dynamics.axes)
        if not all(ca.DM(leaf).is_zero() for leaf in leaves(schedule_memory)):
            raise InputError("a schedule's memory starts as zeros; set any other value in tick, where row.opens_window")
        keeps_multipliers = self.solver.keeps_multipliers and not self._lifting.noisy
        self.blank = MheState(
            prior=self._arrival.blank(),
            window=Window.blank(self._lifting, method.schedule.spacings),
            sampling=SamplingState(rows_since_sample=0, schedule=schedule_memory),
            multipliers=zeros(len(self.constraint_names) if keeps_multipliers else 0),
        )
        entries = sum(slot.is_sample or self._lifting.reads_gaps for slot in self.blank.window.slots())
        far_stds, poor_stds = dynamics.priors.implausible_stds, dynamics.priors.poor_stds
        self._most_cost = (far_stds**2 + entries * len(dynamics.outputs) * poor_stds**2) / 2

    def update(self, memory: MheState, observation: Observation) -> Update:
        node = self._lifting.node_of(observation.entry)
        horizon = when(observation.entry.opens_window, self._opened, memory, observation, node)
        sampling, decision = kernel(self._tick)(horizon.sampling, observation)
        insertion = Insertion(window=horizon.window, node=node)
        if observation.late:
            insertion = when(observation.late.came, inserted, insertion, observation.late)
        window, leaving = insertion.window.push(insertion.node, decision.keep)
        prior = self._arrival.noted(horizon.prior, observation.entry.interval)
        prior = when(leaving.filled, self._arrival.absorb, prior, leaving.node)

        horizon = replace(horizon, prior=prior, window=window, sampling=sampling)
        return when(decision.solve, self._solved, Update.of_prediction(horizon, observation), observation.previous)

    def pose(self, horizon: MheState, previous: Point) -> PosedProblem:
        prior = self._arrival.posed(horizon.prior)
        roots, noise = block(warm_noise)(horizon.window, prior.warm_start)
        data = Data(mean=prior.mean, root=prior.root, window=horizon.window, previous=previous, noise_roots=roots)
        z = ca.vertcat(kernel(_distance_of_warm_start)(prior), noise)
        return PosedProblem(problem=self._shooting.problem(data), z=z, prior=prior)

    def estimate_at(self, unknown: PastEstimate, memory: MheState, time_s: Scalar) -> PastEstimate:
        return estimate_at(unknown, memory.window, memory.prior.warm_start, time_s)

    def covariance(self, memory: MheState, now: Point) -> Matrix:
        posed = self.pose(memory, now)
        return kernel(self._covariance)(posed.prior, newton_step(posed.z, posed.problem).uncertainty)

    def _opened(self, horizon: MheState, observation: Observation, node: Vector) -> MheState:
        prior = self._arrival.at_first_row(observation)
        return replace(horizon, prior=prior, window=horizon.window.cleared(node), sampling=zeros_like(horizon.sampling))

    def _tick(self, sampling: SamplingState, observation: Observation) -> tuple[SamplingState, Decision]:
        entry, waited = observation.entry, sampling.rows_since_sample + 1
        row = Candidate(
            opens_window=entry.opens_window,
            rows_waited=waited,
            reading=entry.reading,
            surprise=observation.surprise,
            worth=observation.worth,
        )
        memory, decision = self._schedule.tick(sampling.schedule, row)
        # Whatever the schedule says, a window starts with a sample, and a node holds only so many rows.
        keep = any_of(decision.keep, entry.opens_window, waited >= self._schedule.spacings[0].rows)
        return SamplingState(rows_since_sample=select(keep, 0, waited), schedule=memory), replace(decision, keep=keep)

    def _solved(self, unsolved: Update, previous: Point) -> Update:
        posed, n = self.pose(unsolved.memory, previous), self._lifting.variable_count
        solution = self.solver.solve(posed.problem, posed.z, unsolved.memory.multipliers)
        start, noise = ca.vertsplit(solution.z, [0, n, posed.z.numel()])
        settle = kernel(self._settled, self._dynamics.constants)
        prior, solved, good = settle(posed.prior, replace(unsolved, memory=None), replace(solution, z=start))
        noise = select(good, noise, posed.z[n:, 0])
        window = block(with_noise)(unsolved.memory.window, posed.problem.data.noise_roots, noise)
        horizon = replace(unsolved.memory, prior=prior, window=window, multipliers=solution.multipliers)
        return replace(solved, memory=horizon)

    def _settled(self, prior: Prior, unsolved: Update, solution: Solution) -> tuple[Prior, Update, Flag]:
        """Take the solution as the estimate and as the next warm start; or, if it is of no use, keep the prediction."""
        covariance, status, predicted = self._covariance(prior, solution.uncertainty), solution.status, unsolved.belief
        variance = ca.diag(covariance)
        good = all_of(solution.usable, is_finite(variance))
        # The user's constraints may well be met again; the model's own fail only if the window has gone wrong.
        window_is_sound = any_of(good, self._shooting.is_users(status.violated_row), status.outcome == Outcome.GAVE_UP)
        # Round-off may take a variance just below 0, and that of a fast state underflows. A new window divides by it.
        variance = ca.fabs(variance) + TINY**2
        belief = Belief(
            mean=select(good, self._dynamics.clipped(self._lifting.x_of(solution.end)), predicted.mean),
            variance=select(good, variance, predicted.variance),
            lost=any_of(predicted.lost, not_(window_is_sound)),
        )
        doubt = select(solution.cost > self._most_cost, Outcome.IMPLAUSIBLE, select(good, Outcome.OK, Outcome.FAILED))
        status = replace(status, outcome=select(status.outcome == Outcome.OK, doubt, status.outcome))
        prior = replace(prior, warm_start=select(good, prior.mean + prior.root @ solution.z, prior.warm_start))
        return prior, replace(unsolved.with_covariance(good, covariance), belief=belief, status=status), good

    def _covariance(self, prior: Prior, uncertainty: Uncertainty) -> Matrix:
        n = self._lifting.variable_count
        if not isinstance(uncertainty, StartHessian):
            return ca.tril2symm(uncertainty[:n, :n])
        noise_std = inverse_root(self._arrival.information(prior, uncertainty.hessian)) @ uncertainty.end_jac[:n, :].T
        return noise_std.T @ noise_std


def _distance_of_warm_start(prior: Prior) -> Vector:
    return solve_lower(prior.root, prior.warm_start - prior.mean)


def _schedule(method: Mhe) -> Schedule[Any]:
    """Skip solves only where that is safe: a prediction heeds no term, and a fixed prior learns only in a solve."""
    every_row = Sliding((1,) * method.horizon)
    may_skip = method.schedule == every_row and method.arrival == "kalman" and not (method.constraints or method.costs)
    return EventTriggered(every_row.gaps) if method.skip_solves and may_skip else method.schedule


def _lifting(system: System, method: Mhe) -> Lifting:
    spacings = method.schedule.spacings
    has_gaps = any(spacing.rows > 1 for spacing in spacings)
    means = has_gaps and "mean" in method.filters
    noise = ARRIVAL_COSTS[method.arrival].has_process_noise
    if system.condenser and method.lifting == "condensed" and has_gaps and not means:
        return Lifting(system.dynamics, system.condenser, noise=noise)
    if sum(spacing.samples * spacing.rows for spacing in spacings) > MAX_STORED_ROWS:
        raise InputError(f"exact lifting stores at most {MAX_STORED_ROWS} rows; shorten the horizon or the gaps")
    return Lifting(system.dynamics, means=means, noise=noise)


def _solver(method: Mhe) -> Solver:
    if method.solver == "rti":
        return Rti(iterations=method.iterations, budget=method.budget)
    exact = method.hessian == "exact"
    return NlpSolver(method.solver, iterations=method.iterations, exact_hessian=exact, options=method.ipopt_options)
