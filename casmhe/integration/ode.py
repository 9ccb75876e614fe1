"""An ODE with its algebraic states, and the interval that it is to cross."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca

from casmhe.graph.expressions import Mask, Matrix, Scalar, Vector, linearised, zeros
from casmhe.graph.linalg import mask_of, reach_of
from casmhe.graph.records import record
from casmhe.graph.tracing import symbols_like

TOLERANCE = 1e-6  # of each state, for a step's error
SMALL = 1e-3  # of a state's scale: a smaller value counts as this large


@record
class Span:
    """All that an interval depends on, beside the states."""

    parameters: Vector
    inputs: Vector
    start_s: Scalar
    duration_s: Scalar
    scale: Vector  # the usual size of a change in the parameters and the states

    def known(self, states: Vector, since_s: Scalar) -> Vector:
        return ca.vertcat(self.parameters, states, self.inputs, self.start_s + since_s)


@dataclass(frozen=True)
class Ode:
    """A DAE. Each function reads the algebraic states `z`, and what is `known`: parameters, states, inputs and time."""

    rate: Callable[[Vector, Vector, Scalar], Vector]  # this also takes the row's duration
    residual: Callable[[Vector, Vector], Vector]
    roots: Callable[[Vector], Vector]  # `z`, from what is known
    parameters: int
    states: int
    inputs: int
    substeps: int
    is_large: bool  # so its matrices are kept as loops

    @property
    def blank_span(self) -> Span:
        scale = zeros(self.parameters + self.states)
        return Span(parameters=zeros(self.parameters), inputs=zeros(self.inputs), start_s=0, duration_s=0, scale=scale)

    def rate_at(self, states: Vector, span: Span, since_s: Scalar) -> Vector:
        known = span.known(states, since_s)
        return self.rate(self.roots(known), known, span.duration_s)

    def slope_at(self, states: Vector, span: Span, since_s: Scalar) -> Matrix:
        """Return the Jacobian of the rates of the parameters, which are zero, and of the states, against both."""
        _, slope = self.linearised(lambda states, span: self.rate_at(states, span, since_s), states, span)
        return ca.vertcat(ca.SX(self.parameters, slope.size2()), ca.sparsify(slope))

    def linearised(self, of: Callable[[Vector, Span], Vector], states: Vector, span: Span) -> tuple[Vector, Matrix]:
        """Return a function's value, and its Jacobian against the parameters and the states."""

        def of_both(both: Vector) -> Vector:
            return of(both[self.parameters :, 0], replace(span, parameters=both[: self.parameters, 0]))

        return linearised(of_both, ca.vertcat(span.parameters, states))

    @cached_property
    def reach(self) -> Mask:
        """Which of the parameters and states (the columns) can move which (the rows) over an interval."""
        slope = self.slope_at(ca.SX.sym("states", self.states), symbols_like(ca.SX, self.blank_span), 0)
        return reach_of(mask_of(slope))
