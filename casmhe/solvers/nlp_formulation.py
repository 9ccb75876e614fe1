"""A problem as a plain nonlinear program on two symbols, as `casadi.nlpsol` takes it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import casadi as ca

from casmhe.graph.expressions import LowerTriangle, Matrix, Scalar, Vector, zeros
from casmhe.graph.records import Layout, leaves, rebuilt, record
from casmhe.graph.tracing import inlined
from casmhe.solvers.constraint_curvature import Bending, bend_slope, bendings, has_curved_limits
from casmhe.solvers.penalties import SQUARE
from casmhe.solvers.problem import NO_STATE, Evaluation, Law, Problem, Rows, constraints, cost_of, parts
from casmhe.solvers.single_shooting import Linearisation, slopes_at

T = TypeVar("T")


class FlatFunction(Generic[T]):
    """`result` is `body(x, given)` on the plain symbols `x` and `p`, for any `given` shaped `like` an example."""

    def __init__(self, body: Callable[[Vector, Any], T], unknowns: int, like: Any, kind: Any = ca.SX) -> None:
        self._layout = layout = Layout(like)
        x, packed = ca.MX.sym("x", unknowns), ca.MX.sym("given", layout.size)
        result = body(x, layout.unpack(packed))
        # What else it depends on is the model's constants, which belong in `p` too.
        self._constants = [s for s in ca.symvar(ca.veccat(*leaves(result))) if hash(s) not in (hash(x), hash(packed))]
        function = ca.Function("flat", [x, ca.vertcat(packed, *self._constants)], leaves(result))
        self.x, self.p = kind.sym("x", unknowns), kind.sym("p", function.nnz_in(1))
        self.result = rebuilt(result, inlined(function.expand() if kind is ca.SX else function, self.x, self.p))

    def parameters(self, given: Any) -> Vector:
        """What to pass for `p`."""
        return ca.vertcat(self._layout.pack(given), *self._constants)


@dataclass(frozen=True, kw_only=True)
class Program:
    """Minimise `cost` over `x`. The first `equalities` rows of `g` are zero, and the others not above it."""

    x: Vector
    p: Vector
    parameters: Callable[[Any], Vector]  # what to pass for `p`
    cost: Scalar
    g: Vector
    gauss_newton: LowerTriangle
    multipliers: Vector  # a symbol for each row of `g`
    bend: LowerTriangle  # what the limits' curvature adds to `gauss_newton`, at those multipliers
    equalities: int = 0


@record
class Held:
    problem: Problem[Any]
    noise: Vector


def over_start(problem: Problem[Any]) -> Program:
    """`x` is the start, and `p` is for a `Held`. Where there is noise, nothing is taken to bind, and `g` is empty."""

    start, noise = problem.sizes()
    limits = 0 if noise else _count_limits(problem)

    def body(both: Vector, held: Held) -> tuple[Evaluation, LowerTriangle, LowerTriangle]:
        x, multipliers = parts(both, [start, limits])
        z = ca.vertcat(x, held.noise)
        slopes = slopes_at(z, held.problem, multipliers if has_curved_limits(problem) and not noise else None)
        return held.problem.value_at(z), slopes.hessian, slopes.bend

    flat = FlatFunction(body, start + limits, Held(problem=problem, noise=zeros(noise)))
    (value, hessian, bend), (x, multipliers) = flat.result, parts(flat.x, [start, limits])
    return Program(
        x=x,
        p=flat.p,
        parameters=flat.parameters,
        cost=value.cost,
        g=value.g[:limits, 0],
        gauss_newton=hessian,
        multipliers=multipliers,
        bend=bend,
    )


def over_all_stages(problem: Problem[Any]) -> Program:
    """Multiple shooting, which keeps the program sparse. `x` is from `lifted`, and `p` is for the problem."""
    unknowns, size = sum(problem.sizes()), problem.scale.numel()
    count, limits = len(problem.stages_of(problem.data)), _count_limits(problem)

    def body(symbols: Vector, problem: Problem[Any]) -> tuple[Vector, tuple[Rows, ...], tuple[Matrix, ...]]:
        z, *scaled, multipliers = parts(symbols, [unknowns, *[size] * count, limits])
        before, gaps, bends = NO_STATE, [], []
        rows: list[Rows] = []
        for (stage, own), x, bending in zip(problem.split(z), scaled, bendings(problem, multipliers), strict=True):
            state = x * problem.scale
            reached, more, bend = stage.law.run(_linked, before, own, stage.data, state, bending)
            gaps.append((state - reached) / problem.scale)
            bends.append(bend @ ca.diag(problem.scale))
            before, rows = state, rows + list(more)
        return ca.vcat(gaps), (Rows(penalty=SQUARE, value=z), *rows), tuple(bends)

    flat = FlatFunction(body, unknowns + size * count + limits, problem)
    (gaps, rows, bends), (x, multipliers) = flat.result, parts(flat.x, [unknowns + size * count, limits])
    # Pricing the gaps too changes no solution, and makes the Hessian positive definite, as a dense QP solver needs.
    priced = [*rows, Rows(penalty=SQUARE, value=gaps)]
    return Program(
        x=x,
        p=flat.p,
        parameters=flat.parameters,
        cost=cost_of(priced),
        g=ca.vertcat(gaps, constraints(rows)),
        gauss_newton=_gauss_newton(priced, x),
        multipliers=ca.vertcat(ca.SX.sym("of_gaps", gaps.numel()), multipliers),
        bend=ca.tril(ca.diagcat(ca.SX(unknowns, unknowns), *(bend.T @ bend for bend in bends))),
        equalities=gaps.numel(),
    )


def lifted(z: Vector, problem: Problem[Any]) -> Vector:
    """`z`, and then the state that it gives at each stage."""
    states, _ = problem.shot(z)
    return ca.vertcat(z, *(state / problem.scale for state in states))


def linearisation(z: Vector, problem: Problem[Any]) -> Linearisation:
    """Against all of `z`, which must be a symbol. With noise it is dense and slow, and so for inspection only."""
    slopes = slopes_at(z, problem)
    if not problem.has_noise:
        return slopes
    value, (_, rows) = problem.value_at(z), problem.shot(z)
    return replace(
        slopes,
        gradient=ca.gradient(value.cost, z),
        hessian=_gauss_newton([Rows(penalty=SQUARE, value=z), *rows], z),
        g_slope=ca.jacobian(value.g, z),
        end_slope=ca.jacobian(value.end, z),
    )


def _count_limits(problem: Problem[Any]) -> int:
    return problem.value_at(ca.MX.sym("z", sum(problem.sizes()))).g.numel()


def _linked(
    law: Law, before: Vector, unknowns: Vector, data: Any, state: Vector, bending: Bending | None
) -> tuple[Vector, tuple[Rows, ...], Matrix]:
    return ca.densify(law.move(before, unknowns, data)), law.rows(state, data), bend_slope(law, state, data, bending)


def _gauss_newton(rows: list[Rows], x: Vector) -> LowerTriangle:
    priced = [each for each in rows if not each.penalty.hard]
    slope = ca.jacobian(ca.vcat([each.value for each in priced]), x)
    return ca.tril(slope.T @ (ca.diag(ca.vcat([each.penalty.curvature(each.value) for each in priced])) @ slope))
