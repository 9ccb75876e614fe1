"""The classic Runge-Kutta step, for states that move gently: in scalar code, or in a loop for a large model."""

from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, Matrix, Scalar, Vector, linearised
from casmhe.graph.linalg import pattern_of
from casmhe.graph.logic import all_of, any_entry, not_, select
from casmhe.graph.records import record
from casmhe.graph.tracing import kernel, loop, when
from casmhe.integration.ode import SMALL, TOLERANCE, Ode, Span

GENTLE = 0.3  # the step times the fastest rate; Runge-Kutta then errs by 2e-5 of the states at most
HEADROOM = 1.05  # for a rate that grows from one step to the next
MOST_STEPS = 24  # in the loop; an implicit method would cross the row sooner than more


def step(ode: Ode, x: Vector, span: Span, since_s: Scalar, h: Scalar) -> tuple[Vector, Flag]:
    """Take a step, and tell whether it was gentle. If not, the states mean nothing."""
    k1, slope = linearised(lambda x: ode.rate_at(x, span, since_s), x)
    gentle = h * _fastest_rate(slope) <= GENTLE
    h = select(gentle, h, 0)  # an overflow here would spoil the other method's gradient
    k2 = ode.rate_at(x + h / 2 * k1, span, since_s + h / 2)
    k3 = ode.rate_at(x + h / 2 * k2, span, since_s + h / 2)
    k4 = ode.rate_at(x + h * k3, span, since_s + h)
    # Time, or a slope that changes within the step, shows as a bend in the rate that the first slope does not explain.
    bend = k1 - k2 - k3 + k4 - h * (slope @ (k3 - (k1 + k2) / 2))
    size = ca.fabs(x) + SMALL * span.scale[ode.parameters :]
    allowed = GENTLE**2 / 4 * h * (ca.fabs(k1) + ca.fabs(k4)) + TOLERANCE * size
    straight = not_(any_entry(not_(h * ca.fabs(bend) <= allowed)))
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), all_of(gentle, straight)


def substeps(ode: Ode, x: Vector, span: Span) -> tuple[Vector, Flag]:
    """Cross an interval in scalar code, which keeps the curvature. Also tell whether every step was gentle."""
    h = span.duration_s / ode.substeps
    gentle: Flag = True
    for i in range(ode.substeps):
        x, this_one = step(ode, x, span, i * h, select(gentle, h, 0))
        gentle = all_of(gentle, this_one)
    return x, gentle


def _fastest_rate(slope: Matrix) -> Scalar:
    """Return Gershgorin's bound on the eigenvalues, with each pair of states in the units that balance it."""
    return ca.mmax(ca.vertcat(0, ca.sum2(ca.sqrt(ca.fabs(slope * slope.T)))))


@record
class Steps:
    x: Vector
    slope: Matrix  # against the parameters and the first states
    count: Scalar
    taken: Scalar
    gentle: Flag


def looped_steps(ode: Ode, x: Vector, span: Span, wants_slope: Flag) -> Steps:
    """Cross an interval in a graph, by as many steps as the fastest rate asks for."""
    first, pattern = ode.parameters, pattern_of(ode.reach[ode.parameters :])

    def count_steps(x: Vector, span: Span) -> Scalar:
        rate = _fastest_rate(linearised(lambda x: ode.rate_at(x, span, 0), x)[1])
        return ca.fmax(ode.substeps, ca.ceil(HEADROOM * span.duration_s * rate / GENTLE))

    def stepped(steps: Steps, span: Span) -> Steps:
        h = span.duration_s / steps.count
        x, gentle = step(ode, steps.x, span, steps.taken * h, h)
        return replace(steps, x=ca.densify(x), taken=steps.taken + 1, gentle=gentle)

    def step_slope(steps: Steps, span: Span) -> Matrix:
        return ca.sparsify(ode.linearised(lambda x, span: stepped(replace(steps, x=x), span).x, steps.x, span)[1])

    def chained(slope: Matrix, steps: Steps, span: Span) -> Matrix:
        of_step = kernel(step_slope)(steps, span)
        return ca.project(
            of_step[:, first:] @ slope + ca.horzcat(of_step[:, :first], ca.DM(ode.states, ode.states)), pattern
        )

    def body(steps: Steps, span: Span, wants_slope: Flag) -> Steps:
        slope = when(wants_slope, chained, steps.slope, steps, span)
        return replace(kernel(stepped)(steps, span), slope=slope)

    count, most = kernel(count_steps)(x, span), max(MOST_STEPS, ode.substeps)
    unmoved = ca.project(ca.DM.eye(first + ode.states)[first:, :], pattern)
    start = Steps(x=x, slope=unmoved, count=count, taken=0, gentle=count <= most)
    return loop(body, start, span, wants_slope, proceed=lambda s: all_of(s.gentle, s.taken < s.count), limit=most)
