"""The covariance that white noise on an ODE's rates builds up over an interval:

    dQ/dt = J Q + Q J' + G G'      from Q = 0, where J is the rates' Jacobian along the path

For a constant J this is exact over any interval: a short step is doubled until it spans it (Van Loan, 1978). A J that
changes is taken as constant over pieces of the interval.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from casmhe.graph.expressions import LowerTriangle, Matrix, Scalar, Vector, clip, nonzeros
from casmhe.graph.linalg import cholesky, mask_of, pattern_of
from casmhe.graph.records import record
from casmhe.graph.tracing import kernel, loop, matrix_code, subroutine, symbols_like, when
from casmhe.integration.integrator import Integrator
from casmhe.integration.ode import Ode, Span

SHORT = 0.25  # the first step times a bound on the fastest rate
TAYLOR_TERMS = 5  # of the exponential over that step, which then errs by 1e-5
NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)  # exact for three integrators in a chain
MOST_DOUBLINGS = 100
STEADY = 0.1  # the share by which an entry of J may change within a piece
MOST_PIECES = 64


@record
class _Spread:
    """What a time does to a covariance P: it becomes transition P transition' + added."""

    transition: Matrix
    added: Matrix
    doublings_left: Scalar


@record
class _Pieces:
    states: Vector
    slopes: tuple[Matrix, ...]  # J at the start, the middle and the end of the last piece; at first, of the whole
    covariance: Matrix
    count: Scalar
    taken: Scalar


class NoiseIntegrator:
    """A function of the states, a `Span` and G, for scalar code. It gives a root of Q, on parameters and states."""

    def __init__(self, ode: Ode, integrator: Integrator, drift_root: LowerTriangle) -> None:
        self._ode, self._integrator = ode, integrator
        reached = ode.reach @ mask_of(drift_root)
        self._noisy = noisy = np.flatnonzero(reached.any(axis=1)).tolist()
        self._transition = pattern_of(ode.reach[np.ix_(noisy, noisy)])
        self._covariance = pattern_of((reached @ reached.T)[np.ix_(noisy, noisy)])
        self._place = ca.DM.eye(len(reached))[:, noisy]

        states, span = ca.SX.sym("states", ode.states), symbols_like(ca.SX, ode.blank_span)
        slope = self._slope(states, span, 0) if noisy else ca.SX()
        self._only_adds_up = not slope.nnz()
        self._is_steady = self._only_adds_up or not ca.depends_on(ca.vec(slope), ca.vertcat(states, span.start_s))
        self._of_steady, self._of_changing = subroutine(self._steady_root), subroutine(self._changing_root)
        self._halved = kernel(self._halves)
        self._factorised = matrix_code(cholesky, loops=ode.is_large)

    def __call__(self, states: Vector, span: Span, drift_root: LowerTriangle) -> LowerTriangle:
        if self._only_adds_up:
            return drift_root * ca.sqrt(span.duration_s)
        drift_root = drift_root[self._noisy, self._noisy]
        if self._is_steady:
            root = self._of_steady(self._slope(states, span, 0), span.duration_s, span.scale, drift_root)
        else:
            root = self._of_changing(states, span, drift_root)
        return self._place @ root @ self._place.T

    def _steady_root(
        self, slope: Matrix, duration_s: Scalar, scale: Vector, drift_root: LowerTriangle
    ) -> LowerTriangle:
        return self._unless_idle(
            duration_s, lambda *given: self._spread(*given).added, slope, duration_s, scale, drift_root
        )

    def _changing_root(self, states: Vector, span: Span, drift_root: LowerTriangle) -> LowerTriangle:
        def in_pieces(states: Vector, span: Span, drift_root: LowerTriangle) -> Matrix:
            _, slopes = self._halved(states, span)
            count = kernel(self._count_pieces)(slopes, span)
            start = _Pieces(
                states=states, slopes=slopes, covariance=ca.DM.zeros(self._covariance), count=count, taken=0
            )
            end = loop(self._piece, start, span, drift_root, proceed=lambda p: p.taken < p.count, limit=MOST_PIECES)
            return end.covariance

        return self._unless_idle(span.duration_s, in_pieces, states, span, drift_root)

    def _unless_idle(self, duration_s: Scalar, covariance_of: Callable[..., Matrix], *given: object) -> LowerTriangle:
        """Return a covariance's root; or zeros where no time passes, since J need not be finite there."""
        no_root = ca.DM.zeros(cholesky(ca.SX.sym("example", self._covariance)).sparsity())
        return when(duration_s > 0, lambda _, *given: self._factorised(covariance_of(*given)), no_root, *given)

    def _slope(self, states: Vector, span: Span, since_s: Scalar) -> Matrix:
        return self._ode.slope_at(states, span, since_s)[self._noisy, self._noisy]

    def _halves(self, states: Vector, span: Span) -> tuple[Vector, tuple[Matrix, ...]]:
        """Return the states at the end of a span, and J at its start, its middle and its end."""
        h = span.duration_s / 2
        middle = self._integrator(states, replace(span, duration_s=h))
        end = self._integrator(middle, replace(span, start_s=span.start_s + h, duration_s=h))
        return ca.densify(end), tuple(self._slope(x, span, i * h) for i, x in enumerate((states, middle, end)))

    def _count_pieces(self, slopes: tuple[Matrix, ...], span: Span) -> Scalar:
        start, middle, end = (self._scaled(slope, span.duration_s, span.scale) for slope in slopes)
        change = ca.fabs(middle - start) + ca.fabs(end - middle)
        share = nonzeros(change) / (nonzeros(ca.fmin(ca.fabs(start), ca.fabs(end))) + STEADY)
        return clip(ca.ceil(ca.mmax(share) / STEADY), 1, MOST_PIECES)

    def _piece(self, pieces: _Pieces, whole: Span, drift_root: LowerTriangle) -> _Pieces:
        h = whole.duration_s / pieces.count
        span = replace(whole, start_s=whole.start_s + pieces.taken * h, duration_s=h)
        path = pieces.states, pieces.slopes
        states, slopes = when(pieces.count > 1, lambda path, span: self._halved(path[0], span), path, span)
        start, middle, end = slopes
        spread = self._spread((start + 4 * middle + end) / 6, h, span.scale, drift_root)
        covariance = matrix_code(_carried, loops=self._ode.is_large)(pieces.covariance, spread)
        return replace(pieces, states=states, slopes=slopes, covariance=covariance, taken=pieces.taken + 1)

    def _scaled(self, slope: Matrix, duration_s: Scalar, scale: Vector) -> Matrix:
        """Return J times the duration, with each variable in units of its scale."""
        return ca.diag(duration_s / scale[self._noisy]) @ slope @ ca.diag(scale[self._noisy])

    def _spread(self, slope: Matrix, duration_s: Scalar, scale: Vector, drift_root: LowerTriangle) -> _Spread:
        def count_doublings(slope: Matrix, duration_s: Scalar, scale: Vector) -> Scalar:
            norm = ca.mmax(ca.sum2(ca.fabs(self._scaled(slope, duration_s, scale))))
            return clip(ca.ceil(ca.log(norm / SHORT) / math.log(2)), 0, MOST_DOUBLINGS)

        loops, doublings = self._ode.is_large, kernel(count_doublings)(slope, duration_s, scale)
        start = matrix_code(self._short_step, loops=loops)(
            slope, drift_root, duration_s / ca.power(2, doublings), doublings
        )
        doubled = matrix_code(_doubled, loops=loops)
        return loop(doubled, start, proceed=lambda spread: spread.doublings_left > 0, limit=MOST_DOUBLINGS)

    def _short_step(self, slope: Matrix, drift_root: LowerTriangle, h: Scalar, doublings: Scalar) -> _Spread:
        """Integrate by Gauss's quadrature, which as a sum of squares cannot leave the covariance indefinite."""
        terms = [ca.DM.eye(slope.size1())]
        for k in range(1, TAYLOR_TERMS):
            terms.append((h / k * slope) @ terms[-1])
        pattern = sum(terms[1:], terms[0]).sparsity()
        table = ca.hcat([nonzeros(ca.project(term, pattern)) for term in terms])
        powers = np.vander(np.append((NODES + 1) / 2, 1), TAYLOR_TERMS, increasing=True).T
        *at_nodes, transition = (ca.sparsity_cast(column, pattern) for column in ca.horzsplit(table @ ca.DM(powers)))
        root = ca.hcat(
            [each @ (ca.sqrt(weight * h / 2) * drift_root) for each, weight in zip(at_nodes, WEIGHTS, strict=True)]
        )
        added = ca.project(root @ root.T, self._covariance)
        return _Spread(transition=ca.project(transition, self._transition), added=added, doublings_left=doublings)


def _carried(covariance: Matrix, spread: _Spread) -> Matrix:
    return spread.transition @ covariance @ spread.transition.T + spread.added


def _doubled(spread: _Spread) -> _Spread:
    transition = spread.transition @ spread.transition
    return _Spread(
        transition=transition, added=_carried(spread.added, spread), doublings_left=spread.doublings_left - 1
    )
