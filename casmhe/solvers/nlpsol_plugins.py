"""CasADi's `nlpsol` solvers: how each is told to be silent, to start warm and to stop, and is given our Hessian."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Function, Matrix, Scalar, Vector
from casmhe.graph.logic import select
from casmhe.solvers import nlp_scaling
from casmhe.solvers.nlp_formulation import Program, Structure

FIRST_MU = 1e-5  # the barrier's weight; small, since a warm start lies near the optimum
TOLERANCE = 1e-8
STALLED_ERROR, STALLED_ITERATIONS = 1e-2, 8  # so many in a row below that error, and Newton steps take over
UNDEFINED = 1e20  # stands for a value that is not finite, or so large that a solver's products of it might not be
SHARED = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False, "calc_lam_p": False}


@dataclass(frozen=True)
class Plugin:
    options: Callable[[int], dict[str, Any]]  # for a limit of iterations
    count: str = "iter_count"  # which of its statistics has the iterations
    takes_nan: bool = False  # the others hang, or end the step
    needs_scaling: bool = False  # or it can hang; see `nlp_scaling`
    needs_definite: bool = False  # the Hessian, even in directions that the gaps rule out
    highest_g: float = 0.0  # the bound to give it for a limit
    structure: Callable[[Structure], dict[str, Any]] = lambda _: {}  # the options that declare it
    in_repair: Callable[[], dict[str, Any]] = dict  # further options of its own, where Newton steps follow


def _ipopt(limit: int) -> dict[str, Any]:
    options = {
        "max_iter": limit,
        "print_level": 0,
        "sb": "yes",
        "option_file_name": "",  # or it obeys any ipopt.opt in the working folder
        "tol": TOLERANCE,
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
    return {"ipopt": options}


def _sqpmethod(limit: int) -> dict[str, Any]:
    return {
        "max_iter": limit,
        "tol_pr": TOLERANCE,
        "tol_du": TOLERANCE,
        "max_iter_ls": 12,
        "beta": 0.5,
        "qpsol": "daqp",  # qrqp can stop at a point that is no optimum, and qpOASES cannot be silenced
        "qpsol_options": {"error_on_fail": False, "daqp": {"primal_tol": 1e-10}},
        **dict.fromkeys(["print_header", "print_iteration", "print_status"], False),
    }


def _fatrop(limit: int) -> dict[str, Any]:
    limit = min(max(1, limit - _fatrop_extra_iterations()), 1000)  # older ones refuse more
    return {"fatrop": {"max_iter": limit, "print_level": 0, "tol": TOLERANCE, "mu_init": FIRST_MU, "bound_push": 1e-4}}


def _fatrop_structure(structure: Structure) -> dict[str, Any]:
    """Give the sizes outright: detection goes by sparsity, and fails on a state that does not depend on the last."""
    sizes = {"N": len(structure.states) - 1, "nx": structure.states, "nu": structure.noises, "ng": structure.limits}
    return {"structure_detection": "manual", **sizes}


@cache
def _fatrop_in_repair() -> dict[str, Any]:
    """Stop a crawl near the optimum, in the releases that have these options.

    Those take a Hessian whose condition is above 1e6 for indefinite, and damp the step. A limit that binds hard does
    that as the barrier's weight falls, and the error then stays where it is until the last iteration.
    """
    options = {"tol_acceptable": STALLED_ERROR, "acceptable_iter": STALLED_ITERATIONS}
    try:
        _fatrop_trial(options)
    except RuntimeError:
        return {}
    return options


@cache
def _fatrop_extra_iterations() -> int:
    """Count the iterations beyond the limit: some releases take one more than they are told."""
    return _fatrop_trial({"max_iter": 1}) - 1


def _fatrop_trial(options: dict[str, Any]) -> int:
    """Solve a toy problem, and count the iterations."""
    x = ca.SX.sym("x")
    trial = ca.nlpsol("trial", "fatrop", {"x": x, "f": x**4}, SHARED | {"fatrop": options | {"print_level": 0}})
    trial(x0=10)
    return int(trial.stats()[PLUGINS["fatrop"].count])


PLUGINS = {  # by the option `solver`
    "ipopt": Plugin(_ipopt, takes_nan=True),
    "sqpmethod": Plugin(_sqpmethod, needs_definite=True),
    "fatrop": Plugin(
        _fatrop,
        count="n_call_nlp_hess_l",
        needs_scaling=True,
        highest_g=-0.999e-8,  # it relaxes each bound by 1e-8; the rest leaves room between two limits that meet
        structure=_fatrop_structure,
        in_repair=_fatrop_in_repair,
    ),
}


class SolverFactory:
    """A maker of the named solver for a program, with any limit. The solvers share the program's derivatives."""

    def __init__(self, name: str, program: Program, *, exact_hessian: bool, ipopt_options: Mapping[str, Any]) -> None:
        if not ca.has_nlpsol(name):
            raise InputError(f"CasADi {ca.__version__} has no {name}; upgrade it, or choose another solver")
        self._name, self._plugin, self._ipopt_options = name, PLUGINS[name], dict(ipopt_options)
        self.program = program
        self._is_gap = np.isin(range(program.g.numel()), program.gap_rows)
        if self._plugin.needs_definite and program.structure:
            program = _with_gaps_penalised(program)
        if self._plugin.needs_scaling:
            self._scale, program = nlp_scaling.scale_of(program), nlp_scaling.scaled(program)
        self._nlp = {"x": program.x, "p": program.p, "f": program.cost, "g": program.g}
        self._functions = self._functions_for(program, exact_hessian)

    def solver(self, limit: int, *, repair: bool = False) -> Function:
        """Make a solver. For a `repair`, not even the user's options change the limit."""
        options = self._plugin.options(limit)
        if repair and (further := self._plugin.in_repair()):
            options[self._name] |= further
        if self.program.structure:
            options |= self._plugin.structure(self.program.structure) | {"equality": self._is_gap.tolist()}
        if self._ipopt_options:
            options["ipopt"] |= self._ipopt_options | ({"max_iter": limit} if repair else {})
            _try_out(options["ipopt"])
        return ca.nlpsol(self._name, self._name, self._nlp, SHARED | options | {"cache": self._functions})

    def call(self, solver: Function, x0: Vector, p: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
        """Run one of this factory's solvers from `x0` and the limits' `multipliers`, and return both anew."""
        limits, lam_g0 = self.program.limit_rows, ca.MX(self.program.g.numel(), 1)
        lam_g0[limits, 0] = multipliers
        factors: Scalar = 1
        if self._plugin.needs_scaling:
            scale = self._scale(x0, p)
            factors, p = nlp_scaling.factors(self.program, scale), ca.vertcat(p, scale)
        lowest, highest = (np.where(self._is_gap, 0, bound) for bound in (-np.inf, self._plugin.highest_g))
        answer = solver(x0=x0 / factors, p=p, lam_g0=lam_g0, lbg=lowest, ubg=highest)
        return answer["x"] * factors, answer["lam_g"][limits, 0]

    def _functions_for(self, program: Program, exact_hessian: bool) -> dict[str, Function]:
        """Build our derivatives, in place of CasADi's own. A solver for a toy problem shows which it wants."""
        x, g = program.x, program.g
        inputs = {"x": x, "p": program.p, "lam_f": ca.SX.sym("lam_f"), "lam_g": program.multipliers}
        gradient, g_jac = ca.densify(ca.gradient(program.cost, x)), ca.jacobian(g, x)
        lagrangian_gradient = inputs["lam_f"] * gradient + g_jac.T @ inputs["lam_g"]
        if exact_hessian:
            hessian = ca.tril(ca.hessian(inputs["lam_f"] * program.cost + ca.dot(inputs["lam_g"], g), x)[0])
        else:
            hessian = inputs["lam_f"] * program.gauss_newton + program.curvature
        outputs = {"f": program.cost, "g": g, "grad_f_x": gradient, "jac_g_x": g_jac}
        outputs |= {"grad_gamma_x": lagrangian_gradient, "triu_hess_gamma_x_x": hessian.T}
        outputs |= {"hess_gamma_x_x": ca.tril2symm(hessian), "grad_gamma_p": ca.SX(program.p.numel(), 1)}
        if not self._plugin.takes_nan:
            outputs = {key: (_bounded if key in ("f", "g") else _defined)(value) for key, value in outputs.items()}
        if self._plugin.needs_scaling:
            outputs["jac_g_x"] = nlp_scaling.guarded(program, outputs["jac_g_x"])

        toy = ca.SX.sym("toy")
        options = SHARED | self._plugin.options(1)
        example = ca.nlpsol("toy", self._name, {"x": toy, "f": toy**2, "g": toy}, options)
        functions = {}
        for name in example.get_function():
            given, made = example.get_function(name).name_in(), example.get_function(name).name_out()
            functions[name] = ca.Function(name, [inputs[k] for k in given], [outputs[k] for k in made], given, made)
        return functions


def iterations_of(solver: Function) -> int:
    try:
        statistics = solver.stats(1)  # inside a graph, it runs on its second memory
    except RuntimeError:
        statistics = solver.stats(0)
    return max(int(statistics[PLUGINS[solver.name()].count]), 0)


def _with_gaps_penalised(program: Program) -> Program:
    """Add the gaps' squares to the cost, which changes no solution and makes the Hessian positive definite."""
    gaps = program.g[program.gap_rows, 0]
    jac = ca.jacobian(gaps, program.x)
    hessian = program.gauss_newton + ca.tril(jac.T @ jac)
    return replace(program, cost=program.cost + ca.sumsqr(gaps) / 2, gauss_newton=hessian)


def _bounded(values: Matrix) -> Matrix:
    """Cut values off at UNDEFINED, which NaN becomes too."""
    return ca.fmax(ca.fmin(values, UNDEFINED), -UNDEFINED)


def _defined(slopes: Matrix) -> Matrix:
    entries = slopes.nz[:]  # type: ignore[attr-defined]
    return ca.SX(slopes.sparsity(), select(ca.fabs(entries) < UNDEFINED, entries, 0))


def _try_out(options: dict[str, Any]) -> None:
    """Solve a toy problem: some of IPOPT's options, such as a missing linear solver, fail only in a solve."""
    x = ca.SX.sym("x")
    try:
        trial = ca.nlpsol("trial", "ipopt", {"x": x, "f": (x - 1) ** 2}, {"print_time": False, "ipopt": options})
        trial(x0=0)
        if trial.stats()["return_status"] == "Invalid_Option":
            raise RuntimeError("one of them is not available in this build")
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[-1].split(": ", 1)[-1]
        raise InputError(f"IPOPT refused ipopt_options ({reason}); check their names and values") from None
