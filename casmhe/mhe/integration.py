"""Carry an ODE and its algebraic states from one row to the next, stiff or not, with nothing to tune.

Where the states move gently over the row, the classic Runge-Kutta step does it. Elsewhere implicit steps with error
control take over. Algebraic states are found by a damped Newton method, wherever the model reads them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca

from casmhe.graph.expressions import Flag, Matrix, Scalar, Vector, clip, is_finite, linearised, zeros
from casmhe.graph.logic import all_of, any_entry, not_, select
from casmhe.graph.opaque_calls import with_own_jacobian
from casmhe.graph.records import Layout, record
from casmhe.graph.tracing import kernel, loop

MOST_NEWTON_TRIALS = 100  # after which the result is NaN
FOUND = 1e-8  # of each state and its guess: a last Newton step squares an error of this size
LEAST_SIZE = 1e-6  # for a state that is zero, as is its guess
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
GENTLE = 0.3  # the step times the fastest rate; Runge-Kutta then errs by 2e-5 of the states at most
TOLERANCE = 1e-6  # of each state, for an implicit step's error
LOOSE_TOLERANCE = 1e-5  # the same for the algebraic states; and for the slopes, which move even where the states rest
SMALL = 1e-3  # of a state's first standard deviation: a smaller value counts as this large
MOST_STEPS = 1000  # in a row; after that the result is NaN


@record
class _RootSearch:
    z: Vector
    size: Scalar  # of the residual there
    step: Vector  # to try next
    trials: Scalar
    found: Flag


class Roots:
    """A root finder for the `z` at which `residual(z, known)` is zero, always from the same `guess`."""

    def __init__(self, residual: Callable[[Vector, Vector], Vector], guess: list[float], knowns: int) -> None:
        self._residual, self._guess = residual, ca.DM(guess)
        self._searched = with_own_jacobian(self._search, (knowns, 0))

    def __call__(self, known: Vector) -> Vector:
        z = self._searched(True, known, zeros(0))
        return z + self._newton_step(z, known)  # which also gives it the right curvature

    def _newton_step(self, z: Vector, known: Vector) -> Vector:
        residual, slope = linearised(lambda z: self._residual(z, known), z)
        return -ca.solve(slope, residual)

    def _search(self, known: Vector, _: Vector) -> tuple[Vector, Matrix]:
        def proceed(search: _RootSearch) -> Flag:
            return all_of(not_(search.found), search.trials < MOST_NEWTON_TRIALS)

        start = _RootSearch(z=self._guess, size=math.inf, step=zeros(self._guess.numel()), trials=0, found=False)
        end = loop(kernel(self._tried), start, known, proceed=proceed, limit=MOST_NEWTON_TRIALS)
        return select(end.found, end.z, math.nan), kernel(self._slope)(end.z, known)

    def _tried(self, search: _RootSearch, known: Vector) -> _RootSearch:
        """Take the step if it lowers the residual, and otherwise halve it."""
        z = search.z + search.step
        size, step = ca.sumsqr(self._residual(z, known)), self._newton_step(z, known)
        near = ca.fabs(step) <= FOUND * (ca.fabs(z) + ca.fabs(self._guess) + LEAST_SIZE)
        taken = _RootSearch(z=z, size=size, step=step, trials=0, found=not_(any_entry(not_(near))))
        after = select(size < search.size, taken, replace(search, step=search.step / 2))
        return replace(after, trials=search.trials + 1)

    def _slope(self, z: Vector, known: Vector) -> Matrix:
        n = z.numel()
        _, slope = linearised(lambda both: self._residual(both[:n], both[n:]), ca.vertcat(z, known))
        return -ca.solve(slope[:, :n], slope[:, n:])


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
    # Any mix of the residuals will do. This one puts ones on the diagonal, as the inverse needs.
    mix = ca.diagcat(-ca.inv(slope[:algebraic, :algebraic]) / (RODAS_GAMMA * h), ca.SX.eye(start.numel() - algebraic))
    inverse = _inverse(mass - RODAS_GAMMA * h * mix @ slope)
    stages: list[Vector] = []
    for on_state, on_side in RODAS_STAGES:
        y = start + sum(weight * stage for weight, stage in zip(on_state, stages, strict=True))
        carried = sum(weight * (mass @ stage) for weight, stage in zip(on_side, stages, strict=True))
        stages.append(RODAS_GAMMA * (inverse @ (h * (mix @ sides(y)) + carried)))
    return (y + stages[-1])[:-1], stages[-1][:-1]


def _inverse(matrix: Matrix) -> Matrix:
    """Invert without pivoting, which suits a matrix that nears the identity as a failed step is shortened."""
    n = matrix.size1()
    rows = ca.vertsplit(ca.horzcat(matrix, ca.SX.eye(n)))
    for i in range(n):
        rows[i] = rows[i] / rows[i][i]
        rows = [row - row[i] * rows[i] if j != i else row for j, row in enumerate(rows)]
    return ca.sparsify(ca.vcat(rows)[:, n:])


@dataclass(frozen=True)
class Ode:
    """A DAE. Each function reads the algebraic states `z`, and what is `known`: parameters, states, inputs and time."""

    rate: Callable[[Vector, Vector, Scalar], Vector]  # this also takes the row's duration
    residual: Callable[[Vector, Vector], Vector]
    roots: Callable[[Vector], Vector]  # `z`, from what is known


@record
class Span:
    """All that an interval depends on, beside the states."""

    parameters: Vector
    inputs: Vector
    start_s: Scalar
    duration_s: Scalar
    std: Vector  # of the parameters and the states, at first

    def known(self, states: Vector, since_s: Scalar) -> Vector:
        return ca.vertcat(self.parameters, states, self.inputs, self.start_s + since_s)


@record
class _Progress:
    y: Vector  # the algebraic states, and then the others
    slope: Matrix  # against the parameters and the first states
    left_s: Scalar
    step_s: Scalar  # to try next
    steps: Scalar


class Integrator:
    def __init__(self, ode: Ode, parameters: int, states: int, inputs: int, substeps: int) -> None:
        self._ode, self._parameters, self._states, self._substeps = ode, parameters, states, substeps
        span = Span(parameters=zeros(0), inputs=zeros(inputs), start_s=0, duration_s=0, std=zeros(parameters + states))
        self._given = Layout(span)  # without the parameters, against which a slope is wanted
        self._implicit = with_own_jacobian(self._implicit_steps, (parameters + states, self._given.size))

    def __call__(self, states: Vector, span: Span) -> Vector:
        explicit, gentle = self._explicit(states, span)
        variables = ca.vertcat(span.parameters, states)
        needed = all_of(not_(gentle), is_finite(variables))
        given = self._given.pack(replace(span, parameters=zeros(0)))
        return select(needed, self._implicit(needed, variables, given), explicit)

    def _explicit(self, x: Vector, span: Span) -> tuple[Vector, Flag]:
        def rate(x: Vector, since_s: Scalar) -> Vector:
            known = span.known(x, since_s)
            return self._ode.rate(self._ode.roots(known), known, span.duration_s)

        h, small = span.duration_s / self._substeps, SMALL * span.std[self._parameters :]
        gentle: Flag = True
        for i in range(self._substeps):
            k1, slope = linearised(partial(rate, since_s=i * h), x)
            # This sum is no less than that of the squared eigenvalues, whatever the states' units.
            gentle = all_of(gentle, h**2 * ca.sum1(ca.sum2(ca.fabs(slope * slope.T))) <= GENTLE**2)
            h = select(gentle, h, 0)  # an overflow here would spoil the other method's gradient
            k2 = rate(x + h / 2 * k1, (i + 0.5) * h)
            k3 = rate(x + h / 2 * k2, (i + 0.5) * h)
            k4 = rate(x + h * k3, (i + 1) * h)
            # Time, or a slope that changes within the step, shows as a bend in the rate.
            allowed = GENTLE**2 / 4 * h * (ca.fabs(k1) + ca.fabs(k4)) + TOLERANCE * (ca.fabs(x) + small)
            gentle = all_of(gentle, not_(any_entry(not_(h * ca.fabs(k1 - k2 - k3 + k4) <= allowed))))
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return x, gentle

    def _implicit_steps(self, variables: Vector, given: Vector) -> tuple[Vector, Matrix]:
        start = kernel(self._started)(variables, given)
        end = loop(kernel(self._tried), start, variables, given, proceed=_has_more, limit=MOST_STEPS)
        return select(end.left_s > 0, math.nan, end.y[-self._states :]), end.slope[-self._states :, :]

    def _span(self, variables: Vector, given: Vector) -> Span:
        return replace(self._given.unpack(given), parameters=variables[: self._parameters, 0])

    def _started(self, variables: Vector, given: Vector) -> _Progress:
        def completed(variables: Vector) -> Vector:
            states = variables[self._parameters :]
            return ca.vertcat(self._ode.roots(self._span(variables, given).known(states, 0)), states)

        (y, slope), duration_s = linearised(completed, variables), self._given.unpack(given).duration_s
        return _Progress(y=y, slope=ca.densify(slope), left_s=duration_s, step_s=duration_s, steps=0)

    def _tried(self, progress: _Progress, variables: Vector, given: Vector) -> _Progress:
        """Try one step, and size the next by its error."""
        first, algebraic = self._parameters, progress.y.numel() - self._states
        h, std = ca.fmin(progress.step_s, progress.left_s), self._given.unpack(given).std

        def stepped(parameters_and_y: Vector) -> Vector:
            span = self._span(parameters_and_y, given)

            def equations(y: Vector, since_s: Scalar) -> Vector:
                z, known = y[:algebraic, 0], span.known(y[algebraic:], span.duration_s - progress.left_s + since_s)
                return ca.vertcat(self._ode.residual(z, known), self._ode.rate(z, known, span.duration_s))

            return ca.vcat(rodas_step(equations, parameters_and_y[first:], algebraic, h))

        both, slopes = linearised(stepped, ca.vertcat(variables[:first, 0], progress.y))
        slopes = slopes @ ca.vertcat(ca.DM.eye(variables.numel())[:first, :], progress.slope)
        (y, error), (slope, slope_error) = (ca.vertsplit(each, progress.y.numel()) for each in (both, slopes))

        size = ca.fabs(progress.y) + ca.fabs(y) + ca.vertcat(LEAST_SIZE + zeros(algebraic), SMALL * std[first:])
        allowed = ca.vertcat(LOOSE_TOLERANCE * size[:algebraic, 0], TOLERANCE * size[algebraic:])
        slope_allowed = LOOSE_TOLERANCE * (ca.fabs(slope[algebraic:, :]) + std[first:] @ (1 / std).T)
        excess = ca.sqrt(ca.sumsqr(error / allowed) + ca.sumsqr(slope_error[algebraic:, :] / slope_allowed))
        # In whole half octaves, so that a small change of the start leaves the steps alone, and the slope is exact.
        growth = 2 ** (ca.floor(2 * ca.log(clip(0.9 * excess**-0.25, 0.125, 8)) / math.log(2)) / 2)
        taken = replace(progress, y=y, slope=ca.densify(slope), left_s=progress.left_s - h)
        return replace(select(excess <= 1, taken, progress), step_s=h * growth, steps=progress.steps + 1)


def _has_more(progress: _Progress) -> Flag:
    return all_of(progress.left_s > 0, progress.steps < MOST_STEPS)
