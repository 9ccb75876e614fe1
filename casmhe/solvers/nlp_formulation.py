"""A problem as a plain nonlinear program on two symbols, as `casadi.nlpsol` takes it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import casadi as ca
import numpy as np

from casmhe.graph.expressions import LowerTriangle, Matrix, Scalar, Vector, zeros
from casmhe.graph.records import Layout, Tree, leaves, rebuilt, record
from casmhe.graph.tracing import Symbols, inlined
from casmhe.solvers.constraint_curvature import CurvatureInputs, curvature_inputs, curvature_rows, has_curved_limits
from casmhe.solvers.penalties import SQUARE
from casmhe.solvers.problem import NO_STATE, Evaluation, Problem, Rows, StageModel, constraints, cost_of, parts, ranked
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
class Structure:
    """The sizes of a program in the order of optimal control, with an entry for each shooting node.

    `x` has each node's state and then its noise. `g` has each node's gaps, which are the next node's state less what
    this one reaches, and then its limits. The last node has no noise and no gaps.
    """

    states: list[int]
    noises: list[int]
    limits: list[int]
    z_in_x: list[int]  # where each entry of the problem's `z` is
    limits_in_g: list[int]  # and each row of the problem's `g`


@dataclass(frozen=True, kw_only=True)
class Program:
    """Minimise `cost` over `x`, with no row of `g` above zero, and those that are gaps at zero."""

    x: Vector
    p: Vector
    parameters: Callable[[Tree], Vector]  # what to pass for `p`
    cost: Scalar
    g: Vector
    gauss_newton: LowerTriangle
    multipliers: Vector  # a symbol for each row of `g`
    curvature: LowerTriangle  # what the limits' curvature adds to `gauss_newton`, at those multipliers
    structure: Structure | None = None  # of multiple shooting

    @property
    def z_entries(self) -> list[int]:
        """Where the problem's `z`, or the part of it that is unknown, is in `x`."""
        return self.structure.z_in_x if self.structure else list(range(self.x.numel()))

    @property
    def state_entries(self) -> list[int]:
        """Where the states after the start are in `x`, in the order of their gaps."""
        return sorted(set(range(self.x.numel())) - set(self.z_entries))

    @property
    def limit_rows(self) -> list[int]:
        """Where each row of the problem's `g` is in this one."""
        return self.structure.limits_in_g if self.structure else list(range(self.g.numel()))

    @property
    def gap_rows(self) -> list[int]:
        return sorted(set(range(self.g.numel())) - set(self.limit_rows))


@record
class FixedNoise:
    problem: Problem
    noise: Vector


@record
class _Curvature:
    state: Vector
    root: Matrix  # from `curvature_rows`, against that state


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
    """Pose multiple shooting, which keeps the program sparse. `x` is from `lifted`, and `p` is the problem.

    The first node's state is the start. Each stage with noise leads to a further node, and any other stage is a
    function of the node before it. No term of the cost joins two nodes, so the Hessian is block diagonal.
    """
    structure = _structure(problem)
    sizes = [count for node in zip(structure.states, structure.noises, strict=True) for count in node]

    def body(symbols: Vector, problem: Problem) -> tuple[tuple[Vector, ...], tuple[Rows, ...], tuple[_Curvature, ...]]:
        x, multipliers = parts(symbols, [sum(sizes), len(structure.limits_in_g)])
        nodes, state = iter(parts(x, sizes)[2::2]), NO_STATE
        z, gaps, curvatures = x[structure.z_in_x, 0], [], []
        rows = [Rows(penalty=SQUARE, value=z)]
        each_inputs = curvature_inputs(problem, multipliers)
        for i, ((stage, own), inputs) in enumerate(zip(problem.split(z), each_inputs, strict=True)):
            state = stage.model.run(_moved, state, own, stage.data)
            if i and stage.model.unknowns:
                node = next(nodes)
                gaps.append(node - state / problem.scale)
                state = node * problem.scale
            more, root = stage.model.run(_rows_and_curvature, state, stage.data, inputs)
            rows += more
            curvatures.append(_Curvature(state=state, root=root))
        return tuple(gaps), tuple(rows), tuple(curvatures)

    flat = FlatFunction(body, sum(sizes) + len(structure.limits_in_g), problem)
    (gaps, rows, curvatures), (x, of_limits) = flat.result, parts(flat.x, [sum(sizes), len(structure.limits_in_g)])
    limits, closing = structure.limits_in_g, ca.vcat(gaps)
    order = np.argsort([*limits, *np.setdiff1d(range(len(limits) + closing.numel()), limits)]).tolist()
    curved = [each for each in curvatures if each.root.size1()] or curvatures[:1]
    root = ca.diagcat(*(each.root for each in curved)) @ ca.jacobian(ca.vcat([each.state for each in curved]), x)
    return Program(
        x=x,
        p=flat.p,
        parameters=flat.parameters,
        cost=cost_of(rows),
        g=ca.vertcat(constraints(rows), closing)[order, 0],
        gauss_newton=_gauss_newton(rows, x),
        multipliers=ca.vertcat(of_limits, ca.SX.sym("of_gaps", closing.numel()))[order, 0],
        curvature=ca.tril(root.T @ root),
        structure=structure,
    )


def lifted(z: Vector, problem: Problem) -> Vector:
    """Return the `x` of multiple shooting: the start, and then each noise of `z` with the state that it leads to."""
    states, _ = problem.simulate(z)
    (_, start), *later = problem.split(z)
    noisy = [(noise, state) for (_, noise), state in zip(later, states[1:], strict=True) if noise.numel()]
    return ca.vertcat(start, *(ca.vertcat(noise, state / problem.scale) for noise, state in noisy))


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


def _structure(problem: Problem) -> Structure:
    size, (start, _) = problem.scale.numel(), problem.sizes()
    state = ca.SX.sym("state", size)
    hard = {model: ranked(model.rows(state, data)) for model, data in problem.stage_models().items()}
    noises: list[int] = []
    nodes: list[list[int]] = [[]]  # the rank of each limit at each node
    for i, stage in enumerate(problem.stages_of(problem.data)):
        if i and stage.model.unknowns:
            noises.append(stage.model.unknowns)
            nodes.append([])
        nodes[-1] += [rows.penalty.rank for rows in hard[stage.model] for _ in range(rows.value.numel())]
    is_unknown = [True] * start + [flag for noise in noises for flag in [True] * noise + [False] * size]
    gaps_before = [size * min(k + 1, len(noises)) for k, ranks in enumerate(nodes) for _ in ranks]
    by_rank = np.argsort([rank for ranks in nodes for rank in ranks], kind="stable").tolist()
    return Structure(
        states=[start, *[size] * len(noises)],
        noises=[*noises, 0],
        limits=[len(ranks) for ranks in nodes],
        z_in_x=np.flatnonzero(is_unknown).tolist(),
        limits_in_g=[row + gaps_before[row] for row in by_rank],
    )


def _moved(model: StageModel, before: Vector, unknowns: Vector, data: Tree) -> Vector:
    return ca.densify(model.move(before, unknowns, data))


def _rows_and_curvature(
    model: StageModel, state: Vector, data: Tree, inputs: CurvatureInputs | None
) -> tuple[tuple[Rows, ...], Matrix]:
    return model.rows(state, data), curvature_rows(model, state, data, inputs)


def _gauss_newton(rows: Iterable[Rows], x: Vector) -> LowerTriangle:
    penalised = [each for each in rows if not each.penalty.hard]
    jac = ca.jacobian(ca.vcat([each.value for each in penalised]), x)
    return ca.tril(jac.T @ (ca.diag(ca.vcat([each.penalty.second_derivative(each.value) for each in penalised])) @ jac))
