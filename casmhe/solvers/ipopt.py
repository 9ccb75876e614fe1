"""IPOPT, warm-started in primal and dual variables, and stopped after a set number of iterations."""

from collections.abc import Mapping
from typing import Any

import casadi as ca

from casmhe.errors import InputError
from casmhe.graph.tracing import Values, when
from casmhe.solvers.least_squares import FEASIBLE, Problem, adopt, point
from casmhe.solvers.qp import solve_qp

UNLIMITED = 200
FIRST_MU = 1e-5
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


class Ipopt:
    """Builds the solver into a graph. `nlpsol` is the CasADi solver, once `solve` has been traced."""

    def __init__(self, *, iterations: int | None, exact_hessian: bool, options: Mapping[str, Any]) -> None:
        self._iterations, self._exact, self._options = iterations or UNLIMITED, exact_hessian, options
        self.nlpsol: Any = None

    def solve(self, problem: Problem, v: Values) -> Values:
        """Improve `v.z` and `v.duals`. Returns what `adopt` does, with the start's `hessian` and `end_slope`."""
        self.nlpsol, patient = self._build(problem, v)
        layout = problem.data(v)

        def run(solver: Any, w: Values) -> Values:
            # A multiplier below its central value makes the step overshoot the bound, and so be cut to nothing.
            duals = ca.fmax(w.duals, FIRST_MU / ca.fmax(-w.g, 1e-4))
            answer = solver(x0=w.z, p=layout.pack(w), lam_g0=duals, ubg=0)
            last = point(answer["x"], problem.evaluate(w | {"z": answer["x"]}))
            # IPOPT gives up without a word inside a graph; that shows as no step from a point that is no optimum.
            stalled = (ca.norm_inf(answer["x"] - w.z) == 0) * (
                ca.norm_inf(w.gradient + (answer["lam_g"].T @ w.g_slope).T) > 1e-2
            )
            last = ca.vertcat(ca.if_else(stalled, last[0] + 1, last[0]), last[1:])
            return Values(last=last, duals=ca.fmin(ca.fmax(answer["lam_g"], 0), 1e8))

        def repair(w: Values) -> Values:
            culprit = solve_qp(w).culprit
            return when(culprit == 0, "converge", lambda x: run(patient, x), w) | {"culprit": culprit}

        v = v | problem.linearise(v)
        v = v | run(self.nlpsol, v)
        v = v | when(v.last[1] > FEASIBLE, "repair", repair, v | {"culprit": 0})
        result = adopt(point(v.z, v), v.last, v.culprit, v.z.numel())
        return result | {"duals": v.duals * result.usable, "hessian": v.hessian, "end_slope": v.end_slope}

    def iterations(self) -> int:
        """Of the latest solve."""
        try:
            return int(self.nlpsol.stats(1)["iter_count"])  # inside a graph, the solver runs on its second memory
        except RuntimeError:
            return int(self.nlpsol.stats(0)["iter_count"])

    def _build(self, problem: Problem, like: Values) -> list[Any]:
        """The solver with the caller's limit, and one without, for an iterate that is left infeasible."""
        nlp = problem.nlp(like)
        x, p = nlp["x"], nlp["p"]
        model = problem.linearise(problem.data(like).unpack(p) | {"z": x})
        weight, duals = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", nlp["g"].numel())
        plain = ca.Function("nlp", [x, p], [nlp["f"], nlp["g"]], ["x", "p"], ["f", "g"]).expand()
        if self._exact:
            hessian = plain.factory(
                "hess_lag", ["x", "p", "lam:f", "lam:g"], ["triu:hess:gamma:x:x"], {"gamma": ["f", "g"]}
            )
        else:
            hessian = ca.Function("hess_lag", [x, p, weight, duals], [weight * model.hessian.T]).expand()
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


def _try_out(options: dict[str, Any]) -> None:
    """Some options, such as a linear solver that is not installed, fail only in a solve."""
    x = ca.SX.sym("x")
    trial = ca.nlpsol("trial", "ipopt", {"x": x, "f": (x - 1) ** 2}, {"print_time": False, "ipopt": options})
    trial(x0=0)
    if trial.stats()["return_status"] == "Invalid_Option":
        raise RuntimeError("one of them is not available in this build")
