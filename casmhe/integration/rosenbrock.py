"""Implicit steps with error control, for stiff equations: RODAS, of Hairer and Wanner."""

import math
from collections.abc import Callable
from dataclasses import replace

import casadi as ca

from casmhe.graph.batching import for_each
from casmhe.graph.expressions import Flag, Matrix, Scalar, Vector, clip, linearised, zeros
from casmhe.graph.linalg import solve_lower, solve_upper
from casmhe.graph.logic import all_of, select
from casmhe.graph.records import record
from casmhe.graph.tracing import kernel, loop
from casmhe.integration.ode import SMALL, TOLERANCE, Ode, Span
from casmhe.integration.roots import LEAST_SIZE

# Each stage's weights on those before, for its state and for its right-hand side. The last stage is the error.
RODAS_GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
RODAS_STAGES = (
    ((), ()),
    ((1.544,), (-5.6688,)),
    ((0.9466785280815826, 0.2557011698983284), (-2.430093356833875, -0.2063599157091915)),
    (
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (_FIFTH, (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160)),
    ((*_FIFTH, 1), (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054)),
)
LOOSE_TOLERANCE = 1e-5  # the same for the algebraic states; and for the slopes, which move even where the states rest
MOST_STEPS = 1000  # in a row; after that the result is NaN


def rodas_step(
    equations: Callable[[Vector, Scalar], Vector], start: Vector, algebraic: int, h: Scalar
) -> tuple[Vector, Vector]:
    """Take a Rosenbrock step. Return the variables after it, and their error. The first so many are `algebraic`.

    `equations` take the variables and the time since the start. They give the residuals of the algebraic ones, and then
    the rates of the others.
    """

    def sides(y: Vector) -> Vector:  # time is carried as one more state
        return ca.vertcat(equations(y[:-1], y[-1]), 1)

    start = ca.vertcat(start, 0)
    _, slope = linearised(sides, start)
    mass = ca.diagcat(ca.DM(algebraic, algebraic), ca.DM.eye(start.numel() - algebraic))
    # Any mix of the residuals will do. This one puts ones on the diagonal, as the factors need.
    mix = ca.diagcat(-ca.inv(slope[:algebraic, :algebraic]) / (RODAS_GAMMA * h), ca.SX.eye(start.numel() - algebraic))
    solve = _factorised(mass - RODAS_GAMMA * h * mix @ slope)
    stages: list[Vector] = []
    for on_state, on_side in RODAS_STAGES:
        y = start + sum(weight * stage for weight, stage in zip(on_state, stages, strict=True))
        carried = sum(weight * (mass @ stage) for weight, stage in zip(on_side, stages, strict=True))
        stages.append(RODAS_GAMMA * solve(h * (mix @ sides(y)) + carried))
    return (y + stages[-1])[:-1], stages[-1][:-1]


def _factorised(matrix: Matrix) -> Callable[[Vector], Vector]:
    """Return a solver by sparse LU factors. It needs no pivoting: the matrix nears the identity as a step is cut."""
    n, rest, columns, rows = matrix.size1(), ca.sparsify(matrix), [], []
    for i in range(n):
        column, row = rest[:, 0] / rest[0, 0], rest[0, :]
        columns.append(ca.vertcat(ca.SX(i, 1), 1, column[1:, 0]))
        rows.append(ca.horzcat(ca.SX(1, i), row))
        rest = rest[1:, 1:] - column[1:, 0] @ row[0, 1:]
    lower, upper = ca.hcat(columns), ca.vcat(rows)
    return lambda right: solve_upper(upper, solve_lower(lower, right))


@record
class _Progress:
    y: Vector  # the algebraic states, and then the others
    slope: Matrix  # against the parameters and the first states
    left_s: Scalar
    step_s: Scalar  # to try next
    steps: Scalar


@record
class _Column:
    """A change of one parameter or first state, and the change of `y` that it has made so far."""

    parameters: Vector
    y: Vector


def implicit_steps(ode: Ode, x: Vector, span: Span) -> tuple[Vector, Matrix]:
    """Cross an interval in a graph. Return the states, and their slope against the parameters and the first states."""
    first = ode.parameters

    def started(x: Vector, span: Span) -> _Progress:
        y, slope = ode.linearised(lambda x, span: ca.vertcat(ode.roots(span.known(x, 0)), x), x, span)
        return _Progress(y=y, slope=ca.densify(slope), left_s=span.duration_s, step_s=span.duration_s, steps=0)

    def stepped(y: Vector, span: Span, left_s: Scalar, h: Scalar) -> tuple[Vector, Vector]:
        algebraic = y.numel() - ode.states

        def equations(y: Vector, since_s: Scalar) -> Vector:
            z, known = y[:algebraic, 0], span.known(y[algebraic:], span.duration_s - left_s + since_s)
            return ca.vertcat(ode.residual(z, known), ode.rate(z, known, span.duration_s))

        return rodas_step(equations, y, algebraic, h)

    def carried(column: _Column, y: Vector, span: Span, left_s: Scalar, h: Scalar) -> tuple[Vector, Vector]:
        both = ca.vcat(stepped(y, span, left_s, h))
        change = ca.jtimes(both, ca.vertcat(span.parameters, y), ca.vertcat(column.parameters, column.y))
        return change[: y.numel()], change[y.numel() :]

    def tried(progress: _Progress, span: Span) -> _Progress:
        """Try one step, and size the next by its error."""
        h, algebraic = ca.fmin(progress.step_s, progress.left_s), progress.y.numel() - ode.states
        columns = _Column(parameters=ca.MX(ca.densify(ca.DM.eye(first + ode.states)[:first, :])), y=progress.slope)
        y, error = kernel(stepped)(progress.y, span, progress.left_s, h)
        slope, slope_error = for_each(kernel(carried), columns, progress.y, span, progress.left_s, h)

        scale, size = span.scale, ca.fabs(progress.y) + ca.fabs(y)
        size += ca.vertcat(LEAST_SIZE + zeros(algebraic), SMALL * scale[first:])
        allowed = ca.vertcat(LOOSE_TOLERANCE * size[:algebraic, 0], TOLERANCE * size[algebraic:])
        slope_allowed = LOOSE_TOLERANCE * (ca.fabs(slope[algebraic:, :]) + scale[first:] @ (1 / scale).T)
        excess = ca.sqrt(ca.sumsqr(error / allowed) + ca.sumsqr(slope_error[algebraic:, :] / slope_allowed))
        # In whole half octaves, so that a small change of the start leaves the steps alone, and the slope is exact.
        growth = 2 ** (ca.floor(2 * ca.log(clip(0.9 * excess**-0.25, 0.125, 8)) / math.log(2)) / 2)
        taken = replace(progress, y=ca.densify(y), slope=slope, left_s=progress.left_s - h)
        return replace(select(excess <= 1, taken, progress), step_s=h * growth, steps=progress.steps + 1)

    end = loop(tried, kernel(started)(x, span), span, proceed=_has_more, limit=MOST_STEPS)
    return select(end.left_s > 0, math.nan, end.y[-ode.states :]), end.slope[-ode.states :, :]


def _has_more(progress: _Progress) -> Flag:
    return all_of(progress.left_s > 0, progress.steps < MOST_STEPS)
