"""Carry an ODE's states from one row to the next, stiff or not, with nothing to tune.

Where they move gently over the row, Runge-Kutta steps do it. Elsewhere implicit steps with error control take over.
"""

from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, Matrix, Vector, is_finite, zeros
from casmhe.graph.linalg import pattern_of
from casmhe.graph.logic import all_of, not_, select
from casmhe.graph.opaque_calls import with_own_jacobian
from casmhe.graph.records import Layout
from casmhe.graph.tracing import when
from casmhe.integration.ode import Ode, Span
from casmhe.integration.rosenbrock import implicit_steps
from casmhe.integration.runge_kutta import looped_steps, substeps


class Integrator:
    """A function of the states and a `Span`, for scalar code."""

    def __init__(self, ode: Ode) -> None:
        self._ode = ode
        self._given = Layout(replace(ode.blank_span, parameters=zeros(0)))  # a slope is wanted against those
        sizes = ode.parameters + ode.states, self._given.size
        self._in_graph = with_own_jacobian(self._integrated, sizes, lazy=ode.is_large)

    def __call__(self, states: Vector, span: Span) -> Vector:
        variables, given = ca.vertcat(span.parameters, states), self._given.pack(replace(span, parameters=zeros(0)))
        if self._ode.is_large:
            return self._in_graph(True, variables, given)
        explicit, gentle = substeps(self._ode, states, span)
        needed = all_of(not_(gentle), is_finite(variables))
        return select(needed, self._in_graph(needed, variables, given), explicit)

    def _integrated(self, variables: Vector, given: Vector, wants_slope: Flag) -> tuple[Vector, Matrix]:
        ode = self._ode
        states = variables[ode.parameters :]
        span = replace(self._given.unpack(given), parameters=variables[: ode.parameters, 0])

        def implicit(_: object, states: Vector, span: Span) -> tuple[Vector, Matrix]:
            after, slope = implicit_steps(ode, states, span)
            return after, ca.project(slope, pattern_of(ode.reach[ode.parameters :]))

        if not ode.is_large:
            return implicit(None, states, span)
        steps = looped_steps(ode, states, span, wants_slope)
        explicit = steps.x + select(steps.gentle, 0, ca.inf), steps.slope
        return when(all_of(not_(steps.gentle), is_finite(variables)), implicit, explicit, states, span)
