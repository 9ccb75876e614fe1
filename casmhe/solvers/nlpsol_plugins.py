"""CasADi's `nlpsol` solvers: how each is told to be silent, to start warm and to stop, and is given our Hessian."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import casadi as ca

from casmhe.errors import InputError
from casmhe.graph.expressions import LARGEST, Function, Matrix, Vector
from casmhe.graph.logic import select
from casmhe.solvers.nlp_formulation import Program

FIRST_MU = 1e-5  # the barrier's weight; small, since a warm start lies near the optimum
TOLERANCE = 1e-8
FINE_TOLERANCE = 1e-11  # a barrier leaves a limit that only just binds off by the root of this, in standard deviations
UNDEFINED = 1e20  # stands for a value that is not finite
SHARED = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False, "calc_lam_p": False}


@dataclass(frozen=True)
class Plugin:
    options: Callable[[int, float], dict[str, Any]]  # for a limit of iterations and a tolerance
    count: str = "iter_count"  # which of its statistics has the iterations
    takes_nan: bool = False  # the others hang, or end the step
    needs_scaling: bool = False  # of each unknown to unit curvature; fatrop can hang without


def _ipopt(limit: int, tolerance: float) -> dict[str, Any]:
    options = {
        "max_iter": limit,
        "print_level": 0,
        "sb": "yes",
        "option_file_name": "",  # or it obeys any ipopt.opt in the working folder
        "tol": tolerance,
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


def _sqpmethod(limit: int, tolerance: float) -> dict[str, Any]:
    return {
        "max_iter": limit,
        "tol_pr": tolerance,
        "tol_du": TOLERANCE,
        "max_iter_ls": 12,
        "beta": 0.5,
        "qpsol": "daqp",  # qrqp can stop at a point that is no optimum, and qpOASES cannot be silenced
        "qpsol_options": {"error_on_fail": False, "daqp": {"primal_tol": 1e-10}},
        **dict.fromkeys(["print_header", "print_iteration", "print_status"], False),
    }


def _fatrop(limit: int, tolerance: float) -> dict[str, Any]:
    limit = min(max(1, limit - _fatrop_extra_iterations()), 1000)  # older ones refuse more
    return {"fatrop": {"max_iter": limit, "print_level": 0, "tol": tolerance, "mu_init": FIRST_MU, "bound_push": 1e-4}}


@cache
def _fatrop_extra_iterations() -> int:
    """Count the iterations beyond the limit: some releases take one more than they are told."""
    x = ca.SX.sym("x")
    trial = ca.nlpsol("trial", "fatrop", {"x": x, "f": x**4}, SHARED | {"fatrop": {"max_iter": 1, "print_level": 0}})
    trial(x0=10)
    return int(trial.stats()[PLUGINS["fatrop"].count]) - 1


PLUGINS = {  # by the option `solver`
    "ipopt": Plugin(_ipopt, takes_nan=True),
    "sqpmethod": Plugin(_sqpmethod),
    "fatrop": Plugin(_fatrop, count="n_call_nlp_hess_l", needs_scaling=True),
}


class SolverFactory:
    """A maker of the named solver for a program, with any limit. The solvers share the program's derivatives."""

    def __init__(self, name: str, program: Program, *, exact_hessian: bool, ipopt_options: Mapping[str, Any]) -> None:
        if not ca.has_nlpsol(name):
            raise InputError(f"CasADi {ca.__version__} has no {name}; upgrade it, or choose another solver")
        self._name, self._plugin, self._ipopt_options = name, PLUGINS[name], dict(ipopt_options)
        self.program = program
        if self._plugin.needs_scaling:
            self._scale = ca.Function("scale", [program.x, program.p], [ca.diag(program.gauss_newton) ** -0.5])
            program = _scaled(program)
        self._nlp = {"x": program.x, "p": program.p, "f": program.cost, "g": program.g}
        self._functions = self._functions_for(program, exact_hessian)

    def solver(self, limit: int, tolerance: float, *, insist: bool = False) -> Function:
        """Make a solver. With `insist`, not even the user's options change the limit."""
        options = self._plugin.options(limit, tolerance)
        if self._ipopt_options:
            options["ipopt"] |= self._ipopt_options | ({"max_iter": limit} if insist else {})
            _try_out(options["ipopt"])
        return ca.nlpsol(self._name, self._name, self._nlp, SHARED | options | {"cache": self._functions})

    def call(self, solver: Function, x0: Vector, p: Vector, **more: object) -> tuple[Vector, Vector]:
        """Return the answer of one of this factory's solvers, and its multipliers."""
        scale = self._scale(x0, p) if self._plugin.needs_scaling else 1
        answer = solver(x0=x0 / scale, p=ca.vertcat(p, scale) if self._plugin.needs_scaling else p, **more)
        return answer["x"] * scale, answer["lam_g"]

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
            outputs = {key: _defined(value, UNDEFINED if key in ("f", "g") else 0) for key, value in outputs.items()}

        toy = ca.SX.sym("toy")
        options = SHARED | self._plugin.options(1, TOLERANCE)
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


def _scaled(program: Program) -> Program:
    """Substitute x = scale y, with that scale at the end of `p`."""
    y, scale = (ca.SX.sym(name, program.x.numel()) for name in ("y", "scale"))
    unscaled = [program.cost, program.g, program.gauss_newton, program.curvature]
    cost, g, *hessians = ca.substitute(unscaled, [program.x], [scale * y])
    hessian, curvature = (ca.diag(scale) @ each @ ca.diag(scale) for each in hessians)
    p = ca.vertcat(program.p, scale)
    return replace(program, x=y, p=p, cost=cost, g=g, gauss_newton=hessian, curvature=curvature)


def _defined(values: Matrix, otherwise: float) -> Matrix:
    entries = values.nz[:]  # type: ignore[attr-defined]
    return ca.SX(values.sparsity(), select(ca.fabs(entries) < LARGEST, entries, otherwise))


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
