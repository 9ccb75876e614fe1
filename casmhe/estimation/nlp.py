"""The NLP of a running estimator, for inspection."""

from dataclasses import dataclass
from typing import Any

import casadi as ca

from casmhe.errors import InputError
from casmhe.estimation.step import Step
from casmhe.graph.expressions import Array, Function
from casmhe.mhe.horizon import MovingHorizon
from casmhe.mhe.system import Point


@dataclass(frozen=True)
class Nlp:
    """Minimise `f` over `x` subject to `g <= 0`, as it stands for the present window.

    `casadi.nlpsol("s", "ipopt", nlp.problem)(x0=nlp.x0, p=nlp.p, ubg=0)` solves it. `linearise(x=, p=)` gives `f`,
    `gradient`, `gauss_newton`, `g`, `g_slope`, the `variables` at the `newest` sample, and `newest_slope`.
    """

    problem: dict[str, Any]
    x0: Array
    p: Array
    variables: list[str]
    constraints: list[str]
    linearise: Function


def nlp_of(step: Step, vector: Array) -> Nlp:
    if not isinstance(step.updater, MovingHorizon) or not vector.any():
        raise InputError("there is no NLP yet; use an MHE, and give it a row first")
    symbol = ca.MX.sym("state", step.state.size)
    state = step.state.unpack(symbol)
    posed = step.updater.pose(state.memory, Point(x=state.belief.mean, u=state.watch.last_input.u))
    flat = posed.problem.flattened(posed.z.numel())
    start, data = ca.Function("posed", [symbol, step.dynamics.constants.argument], [posed.z, flat.data])(
        vector, step.constants
    )
    slopes = flat.slopes
    parts = {
        "f": slopes.value.cost,
        "gradient": slopes.gradient,
        "gauss_newton": ca.tril2symm(slopes.hessian),
        "g": slopes.value.g,
        "g_slope": slopes.g_slope,
        "newest": slopes.value.end,
        "newest_slope": slopes.end_slope,
    }
    return Nlp(
        problem={"x": flat.x, "p": flat.p, "f": flat.value.cost, "g": flat.value.g},
        x0=start.full().ravel(),
        p=data.full().ravel(),
        variables=step.dynamics.variables,
        constraints=step.constraint_names,
        linearise=ca.Function("linearise", [flat.x, flat.p], list(parts.values()), ["x", "p"], list(parts)),
    )
