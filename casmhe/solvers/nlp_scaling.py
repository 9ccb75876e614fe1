"""Scale a program so that fatrop can always factorise it.

fatrop takes a pivot below 1e-6 of its diagonal entry for a sign of indefiniteness. It then adds ever more of the
identity to the Hessian of the unknowns, the states and the limits' slacks, with no end to the trials. Against `z` that
tends to a multiple of I + G' G, where G is the Jacobian of the states and the limits along the dynamics. The norm of a
column of G is that unknown's *gain*. While every gain is below 1000, the trials end.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from casmhe.graph.expressions import Function, Matrix, Vector
from casmhe.graph.logic import select
from casmhe.solvers.nlp_formulation import Program

FIRST_GAIN = 5  # the most at the start, once scaled, which leaves room for a model's curvature
MOST_GAIN = 100  # a tenth of what is safe, since the gains are estimates
MOST_STATE_GAIN = 1e20  # of a state on later ones; beyond, the Riccati recursion may overflow
PROBES = 4  # with these, one estimate in 5000 is ten times too low


def scale_of(program: Program) -> Function:
    """Make the function of `x` and `p` that scales each entry of `z` to unit curvature, or less for a high gain."""
    gains, _ = _gains(program, ca.jacobian(program.g, program.x))
    scale = ca.fmin(ca.diag(program.gauss_newton)[program.z_entries, 0] ** -0.5, FIRST_GAIN / gains)
    return ca.Function("scale", [program.x, program.p], [select(scale > 0, scale, 1)])


def scaled(program: Program) -> Program:
    """Substitute x = factors y, with the scale that gives those factors at the end of `p`."""
    y, scale = ca.SX.sym("y", program.x.numel()), ca.SX.sym("scale", len(program.z_entries))
    each = factors(program, scale)
    unscaled = [program.cost, program.g, program.gauss_newton, program.curvature]
    cost, g, *hessians = ca.substitute(unscaled, [program.x], [each * y])
    hessian, curvature = (ca.diag(each) @ matrix @ ca.diag(each) for matrix in hessians)
    p = ca.vertcat(program.p, scale)
    return replace(program, x=y, p=p, cost=cost, g=g, gauss_newton=hessian, curvature=curvature)


def factors(program: Program, scale: Vector) -> Vector:
    """Return a factor for each entry of `x`. A later state's is 1, so that its gap keeps the identity."""
    sources = np.zeros(program.x.numel(), dtype=int)
    sources[program.z_entries] = 1 + np.arange(scale.numel())
    return ca.vertcat(1, scale)[sources.tolist(), 0]


def guarded(program: Program, g_jac: Matrix) -> Matrix:
    """Return the Jacobian of `g`, or only the gaps' identity where a gain is too high: the solve fails, but it ends."""
    of_z, of_states = _gains(program, g_jac)
    safe = ca.sum1(ca.vertcat(of_z < MOST_GAIN, of_states < MOST_STATE_GAIN)) == program.x.numel()
    identity = set(zip(program.gap_rows, program.state_entries, strict=True))
    places = zip(*g_jac.sparsity().get_triplet(), strict=True)  # type: ignore[attr-defined]
    entries = zip(places, g_jac.nonzeros(), strict=True)  # type: ignore[attr-defined]
    return ca.SX(g_jac.sparsity(), ca.vcat([v if place in identity else select(safe, v, 0) for place, v in entries]))


def _gains(program: Program, g_jac: Matrix) -> tuple[Vector, Vector]:
    """Estimate the gains of `z` and of the later states from random sums of G's rows, each of which takes one sweep."""
    gaps, limits, z, states = program.gap_rows, program.limit_rows, program.z_entries, program.state_entries
    rng = np.random.default_rng(0)
    direct = g_jac[limits, :].T @ ca.DM(rng.normal(size=(len(limits), PROBES)))
    adjoints = ca.SX(0, PROBES)
    if gaps:
        adjoints = ca.solve(g_jac[gaps, states].T, direct[states, :] + rng.normal(size=(len(states), PROBES)))
        direct -= g_jac[gaps, :].T @ adjoints
    of_z, of_states = (ca.densify(ca.sqrt(ca.sum2(each**2) / PROBES)) for each in (direct[z, :], adjoints))
    return of_z, of_states
