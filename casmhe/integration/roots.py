"""Find algebraic states by a damped Newton method, wherever the model reads them."""

import math
from collections.abc import Callable
from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, Matrix, Scalar, Vector, linearised, zeros
from casmhe.graph.logic import all_of, any_entry, not_, select
from casmhe.graph.opaque_calls import with_own_jacobian
from casmhe.graph.records import record
from casmhe.graph.tracing import kernel, loop

MOST_NEWTON_TRIALS = 100  # after which the result is NaN
FOUND = 1e-8  # of each state and its guess: a last Newton step squares an error of this size
LEAST_SIZE = 1e-6  # for a state that is zero, as is its guess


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

    def _search(self, known: Vector, _: Vector, __: Flag) -> tuple[Vector, Matrix]:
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
