"""IPOPT, warm-started in primal and dual variables, and stopped after a set number of iterations."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca

from casmhe.errors import InputError
from casmhe.graph.branches import when
from casmhe.graph.expressions import Function, Scalar, Vector, clip, zeros
from casmhe.graph.logic import all_of, select
from casmhe.graph.records import record
from casmhe.graph.tracing import kernel
from casmhe.solvers.iterates import FEASIBLE, Iterate, adopt, iterate_at
from casmhe.solvers.least_squares import FlatProblem, Linearisation, Problem, Solution, Verdict
from casmhe.solvers.qp import Qp, solve_qp

UNLIMITED = 200  # iterations allowed when the caller asks for convergence
FIRST_MU = 1e-5  # the barrier's weight; small, since a warm start lies near the optimum
LEAST_SLACK = 1e-4  # for the warm start's multipliers, which would be infinite on a bound
MOST_MULTIPLIER = 1e8  # a failed solve must not spoil the next warm start
STATIONARY = 1e-2  # a point whose Lagrangian has a larger gradient is no optimum
OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    # Without these, the first iteration only undoes the push away from the warm start.
    "warm_start_init_point": "yes",
    "warm_start_slack_bound_push": 1e-9,
    "warm_start_mult_bound_push": 1e-12,
    "mu_init": FIRST_MU,
    "bound_relax_factor": 0.0,  # the default lets a small positive value go negative
    "nlp_scaling_method": "none",  # the problem comes scaled
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "fast_step_computation": "yes",  # skips a check of each linear solve; the iterate is checked anyway
}


@record
class _Start:
    problem: Problem[Any]
    data: Vector  # the problem's, packed
    z: Vector
    slopes: Linearisation  # at `z`


@record
class _Attempt:
    last: Iterate
    multipliers: Vector
    contradicting_row: Scalar


class Ipopt:
    """`nlpsol` is the CasADi solver, once `solve` has been traced."""

    compilable = False

    def __init__(self, *, iterations: int | None, exact_hessian: bool, options: Mapping[str, Any]) -> None:
        self._iterations, self._exact, self._options = iterations or UNLIMITED, exact_hessian, options
        self.nlpsol: Function = None

    def first_multipliers(self, constraints: int) -> Vector:
        return zeros(constraints)

    def solve(self, problem: Problem[Any], z: Vector, multipliers: Vector) -> Solution:
        flat = problem.flattened(z.numel())
        self.nlpsol, patient = self._build(flat)
        start = _Start(problem=problem, data=flat.data, z=z, slopes=problem.slopes_at(z))
        first = iterate_at(z, start.slopes.value)
        attempt = _run(self.nlpsol, _Attempt(last=first, multipliers=multipliers, contradicting_row=0), start)
        attempt = when(attempt.last.violation > FEASIBLE, partial(_repair, patient), attempt, start)
        choice = kernel(adopt)(first, attempt.last, attempt.contradicting_row)
        return Solution(
            z=choice.z,
            end=choice.end,
            usable=choice.usable,
            verdict=Verdict(outcome=choice.outcome, culprit=choice.culprit, iterations=0),  # see `iterations`
            multipliers=select(choice.usable, attempt.multipliers, 0),
            hessian=start.slopes.hessian,
            end_slope=start.slopes.end_slope,
        )

    def iterations(self) -> int:
        """Of the latest solve. IPOPT does not tell them to the graph."""
        try:
            return int(self.nlpsol.stats(1)["iter_count"])  # inside a graph, the solver runs on its second memory
        except RuntimeError:
            return int(self.nlpsol.stats(0)["iter_count"])

    def _build(self, flat: FlatProblem) -> list[Function]:
        """The solver with the caller's limit, and one without, for an iterate that is left infeasible."""
        x, p = flat.x, flat.p
        plain = ca.Function("nlp", [x, p], [flat.value.cost, flat.value.g], ["x", "p"], ["f", "g"]).expand()
        if self._exact:
            hessian = plain.factory(
                "hess_lag", ["x", "p", "lam:f", "lam:g"], ["triu:hess:gamma:x:x"], {"gamma": ["f", "g"]}
            )
        else:
            weight, multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", flat.value.g.numel())
            hessian = ca.Function("hess_lag", [x, p, weight, multipliers], [weight * flat.slopes.hessian.T]).expand()
        shared = {
            "hess_lag": hessian,
            "grad_f": plain.factory("grad_f", ["x", "p"], ["f", "grad:f:x"]),
            "jac_g": plain.factory("jac_g", ["x", "p"], ["g", "jac:g:x"]),
            "print_time": False,
            "show_eval_warnings": False,
            "error_on_fail": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        tunings = [OPTIONS | {"max_iter": self._iterations, **self._options}]
        tunings.append(tunings[0] | {"max_iter": UNLIMITED})
        try:
            if self._options:
                _try_out(tunings[0])
            return [ca.nlpsol("ipopt", "ipopt", plain, shared | {"ipopt": tuning}) for tuning in tunings]
        except RuntimeError as error:
            if not self._options:
                raise
            reason = str(error).strip().splitlines()[-1].split(": ", 1)[-1]
            raise InputError(f"IPOPT refused ipopt_options ({reason}); check their names and values") from None


def _run(nlpsol: Function, attempt: _Attempt, start: _Start) -> _Attempt:
    # A multiplier below its central value makes the step overshoot the bound, and so be cut to nothing.
    central = FIRST_MU / ca.fmax(-start.slopes.value.g, LEAST_SLACK)
    answer = nlpsol(x0=start.z, p=start.data, lam_g0=ca.fmax(attempt.multipliers, central), ubg=0)
    z, multipliers = answer["x"], answer["lam_g"]
    last = iterate_at(z, start.problem.value_at(z))
    # Inside a graph IPOPT gives up without a word. That shows as no step from a point that is no optimum, which is
    # then given a higher cost, so that it is rejected.
    lagrangian_gradient = start.slopes.gradient + (multipliers.T @ start.slopes.g_slope).T
    gave_up = all_of(ca.norm_inf(z - start.z) == 0, ca.norm_inf(lagrangian_gradient) > STATIONARY)
    last = replace(last, cost=select(gave_up, last.cost + 1, last.cost))
    return replace(attempt, last=last, multipliers=clip(multipliers, 0, MOST_MULTIPLIER))


def _repair(patient: Function, attempt: _Attempt, start: _Start) -> _Attempt:
    """Solve to convergence, unless a QP, which is far quicker, shows that the constraints contradict each other."""
    qp = solve_qp(Qp.of(start.slopes))
    attempt = when(qp.contradicting_row == 0, partial(_run, patient), attempt, start)
    return replace(attempt, contradicting_row=qp.contradicting_row)


def _try_out(options: dict[str, Any]) -> None:
    """Some options, such as a linear solver that is not installed, fail only in a solve."""
    x = ca.SX.sym("x")
    trial = ca.nlpsol("trial", "ipopt", {"x": x, "f": (x - 1) ** 2}, {"print_time": False, "ipopt": options})
    trial(x0=0)
    if trial.stats()["return_status"] == "Invalid_Option":
        raise RuntimeError("one of them is not available in this build")
