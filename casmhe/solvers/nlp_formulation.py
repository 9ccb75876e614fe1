"""A problem as a plain nonlinear program on two symbols, as `casadi.nlpsol` takes it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import casadi as ca

from casmhe.graph.expressions import LowerTriangle, Matrix, Scalar, Vector, zeros
from casmhe.graph.records import Layout, Tree, leaves, rebuilt, record
from casmhe.graph.tracing import Symbols, inlined
from casmhe.solvers.constraint_curvature import CurvatureInputs, curvature_inputs, curvature_rows, has_curved_limits
from casmhe.solvers.penalties import SQUARE
from casmhe.solvers.problem import NO_STATE, Evaluation, Problem, Rows, StageModel, constraints, cost_of, parts
from casmhe.solvers.single_shooting import Linearisation, linearise_at

T = TypeVar("T")


class FlatFunction(Generic[T]):
    """A function on the plain symbols `x` and `p`: `result` is `body(x, given)`, for any `given` shaped `like`."""

    def __init__(self, body: Callable[[Vector, Tree], T], unknowns: int, like: Tree, kind: Symbols = ca.SX) -> None:
        self._layout = layout = Layout(like)
        x, packed = ca.MX.sym("x", unknowns), ca.MX.sym("given", layout.size)
        result = body(x, layout.unpack(packed))
        # What else it depends on is the model's constants, which belong in `p` too.
        self._constants = [s for s in ca.symvar(ca.veccat(*leaves(result))) if hash(s) not in (hash(x), hash(packed))]
        function = ca.Function("flat", [x, ca.vertcat(packed, *self._constants)], leaves(result))
        self.x, self.p = kind.sym("x", unknowns), kind.sym("p", function.nnz_in(1))
        self.result = rebuilt(result, inlined(function.expand() if kind is ca.SX else function, self.x, self.p))

    def parameters(self, given: Tree) -> Vector:
        return ca.vertcat(self._layout.pack(given), *self._constants)


@dataclass(frozen=True, kw_only=True)
class Program:
    """Minimise `cost` over `x`. The first `equalities` rows of `g` are zero, and the others not above it."""

    x: Vector
    p: Vector
    parameters: Callable[[Tree], Vector]  # what to pass for `p`
    cost: Scalar
    g: Vector
    gauss_newton: LowerTriangle
    multipliers: Vector  # a symbol for each row of `g`
    curvature: LowerTriangle  # what the limits' curvature adds to `gauss_newton`, at those multipliers
    equalities: int = 0


@record
class FixedNoise:
    problem: Problem
    noise: Vector


def over_start(problem: Problem) -> Program:
    """Pose single shooting: `x` is the start, and `p` a `FixedNoise`. With noise nothing binds, and `g` is empty."""

    start, noise = problem.sizes()
    limits = 0 if noise else _count_limits(problem)

    def body(both: Vector, held: FixedNoise) -> tuple[Evaluation, LowerTriangle, LowerTriangle]:
        x, multipliers = parts(both, [start, limits])
        z = ca.vertcat(x, held.noise)
        linear = linearise_at(z, held.problem, multipliers if has_curved_limits(problem) and not noise else None)
        return held.problem.value_at(z), linear.hessian, linear.curvature

    flat = FlatFunction(body, start + limits, FixedNoise(problem=problem, noise=zeros(noise)))
    (value, hessian, curvature), (x, multipliers) = flat.result, parts(flat.x, [start, limits])
    return Program(
        x=x,
        p=flat.p,
        parameters=flat.parameters,
        cost=value.cost,
        g=value.g[:limits, 0],
        gauss_newton=hessian,
        multipliers=multipliers,
        curvature=curvature,
    )


def over_all_stages(problem: Problem) -> Program:
    """Pose multiple shooting, which keeps the program sparse. `x` is from `lifted`, and `p` is the problem."""
    unknowns, size = sum(problem.sizes()), problem.scale.numel()
    count, limits = len(problem.stages_of(problem.data)), _count_limits(problem)

    def body(symbols: Vector, problem: Problem) -> tuple[Vector, tuple[Rows, ...], tuple[Matrix, ...]]:
        z, *scaled, multipliers = parts(symbols, [unknowns, *[size] * count, limits])
        before, gaps, curvatures = NO_STATE, [], []
        rows: list[Rows] = []
        each_inputs = curvature_inputs(problem, multipliers)
        for (stage, own), x, inputs in zip(problem.split(z), scaled, each_inputs, strict=True):
            state = x * problem.scale
            reached, more, curvature = stage.model.run(_linked, before, own, stage.data, state, inputs)
            gaps.append((state - reached) / problem.scale)
            curvatures.append(curvature @ ca.diag(problem.scale))
            before, rows = state, rows + list(more)
        return ca.vcat(gaps), (Rows(penalty=SQUARE, value=z), *rows), tuple(curvatures)

    flat = FlatFunction(body, unknowns + size * count + limits, problem)
    (gaps, rows, curvatures), (x, multipliers) = flat.result, parts(flat.x, [unknowns + size * count, limits])
    # Penalising the gaps too changes no solution, and makes the Hessian positive definite, as a dense QP solver needs.
    penalised = [*rows, Rows(penalty=SQUARE, value=gaps)]
    return Program(
        x=x,
        p=flat.p,
        parameters=flat.parameters,
        cost=cost_of(penalised),
        g=ca.vertcat(gaps, constraints(rows)),
        gauss_newton=_gauss_newton(penalised, x),
        multipliers=ca.vertcat(ca.SX.sym("of_gaps", gaps.numel()), multipliers),
        curvature=ca.tril(
            ca.diagcat(ca.SX(unknowns, unknowns), *(curvature.T @ curvature for curvature in curvatures))
        ),
        equalities=gaps.numel(),
    )


def lifted(z: Vector, problem: Problem) -> Vector:
    """Return `z`, and then the state that it gives at each stage."""
    states, _ = problem.simulate(z)
    return ca.vertcat(z, *(state / problem.scale for state in states))


def linearisation(z: Vector, problem: Problem) -> Linearisation:
    """Linearise against all of `z`, a symbol. With noise that is dense and slow, and so for inspection only."""
    linear = linearise_at(z, problem)
    if not problem.has_noise:
        return linear
    value, (_, rows) = problem.value_at(z), problem.simulate(z)
    return replace(
        linear,
        gradient=ca.gradient(value.cost, z),
        hessian=_gauss_newton([Rows(penalty=SQUARE, value=z), *rows], z),
        g_jac=ca.jacobian(value.g, z),
        end_jac=ca.jacobian(value.end, z),
    )


def _count_limits(problem: Problem) -> int:
    return problem.value_at(ca.MX.sym("z", sum(problem.sizes()))).g.numel()


def _linked(
    model: StageModel, before: Vector, unknowns: Vector, data: Tree, state: Vector, inputs: CurvatureInputs | None
) -> tuple[Vector, tuple[Rows, ...], Matrix]:
    reached = ca.densify(model.move(before, unknowns, data))
    return reached, model.rows(state, data), curvature_rows(model, state, data, inputs)


def _gauss_newton(rows: list[Rows], x: Vector) -> LowerTriangle:
    penalised = [each for each in rows if not each.penalty.hard]
    jac = ca.jacobian(ca.vcat([each.value for each in penalised]), x)
    return ca.tril(jac.T @ (ca.diag(ca.vcat([each.penalty.second_derivative(each.value) for each in penalised])) @ jac))
