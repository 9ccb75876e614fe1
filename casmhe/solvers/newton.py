"""One constrained Gauss-Newton step: linearise the problem, and solve that QP in the way that suits its shape."""

from dataclasses import replace
from typing import Any

import casadi as ca

from casmhe.graph.expressions import Scalar, Vector
from casmhe.graph.records import record, zeros_like
from casmhe.graph.tracing import block
from casmhe.solvers.chain import linearise
from casmhe.solvers.dense import Linearisation, slopes_at
from casmhe.solvers.qp import Qp, solve_qp
from casmhe.solvers.solutions import Curvature, QpSolution, Uncertainty
from casmhe.solvers.staged_qp import solve_staged_qp
from casmhe.solvers.stages import Evaluation, Problem


@record
class NewtonStep:
    value: Evaluation  # where it starts
    qp: QpSolution
    uncertainty: Uncertainty


def newton_step(z: Vector, problem: Problem[Any], multipliers: Vector | None = None, pull: Scalar = 1) -> NewtonStep:
    """With the `multipliers` of the step before, it allows for the limits' curvature.

    `pull` is a factor on the cost's slope. At 0, this is the shortest step that meets the hard limits.
    """
    if not problem.has_noise:
        slopes = block(slopes_at)(z, problem, multipliers)
        qp = solve_qp(replace(Qp.of(slopes), gradient=pull * slopes.gradient))
        return NewtonStep(value=slopes.value, qp=qp, uncertainty=curvature_of(slopes))
    value, chain, rows = block(linearise)(z, problem, multipliers, pull)
    qp, covariance = solve_staged_qp(chain, pull * z, rows)
    return NewtonStep(value=value, qp=qp, uncertainty=covariance)


def blank_uncertainty(z: Vector, problem: Problem[Any]) -> Uncertainty:
    if problem.has_noise:
        return ca.DM.zeros(ca.Sparsity.lower(problem.scale.numel()))
    return zeros_like(curvature_of(slopes_at(z, problem)))


def curvature_of(slopes: Linearisation) -> Curvature:
    return Curvature(hessian=slopes.hessian, end_slope=slopes.end_slope)
