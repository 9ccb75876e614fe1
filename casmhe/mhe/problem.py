"""The one NLP: equation (4) of the paper, with process noise as Rao, Rawlings and Mayne (2003) have it.

    minimise over z, w  |z|^2 / 2                            the arrival cost: the paper's W2 and W3 terms
                      + |w|^2 / 2                            the process noise, if there is any
                      + sum over readings of loss(error)     the output mismatch: its W1 |Y - H|
                      + |residual|^2 / 2                     of the filtered errors, and of the user's costs

    where               x     = mean + root z                          at the window's start
                        x     = advance(x, interval) + noise_root w    from each entry to the next
                        error = weight (y - measure(x, u))             at each reading

    subject to          the bounds on x; margins(x) >= 0 at the end; the user's constraints

The margins keep the model physical. With positivity="barrier" they add the paper's barrier (6), (7) instead.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import casadi as ca

from casmhe.graph.expressions import Flag, LowerTriangle, Scalar, Vector, stacked, zeros
from casmhe.graph.logic import any_entry, select
from casmhe.graph.records import record
from casmhe.graph.tracing import kernel
from casmhe.mhe.lifting import Lifting, Slot
from casmhe.mhe.method import Mhe
from casmhe.mhe.output_filters import FilterBank
from casmhe.mhe.system import FirstGuess, PerVariable, Point
from casmhe.mhe.user_constraints import Kind, Terms
from casmhe.mhe.window import Window
from casmhe.solvers.penalties import SOFT_LIMIT, SQUARE, Penalty, hard_limit, huber_loss
from casmhe.solvers.problem import Problem, Stage, StageModel, StageTerm, parts

BARRIER = 1e6  # the paper's M: far above any cost of misfit
SATISFIED = -1  # the value of a constraint at a sample that is only padding
MODELS, USERS_AT_END, USERS_IN_WINDOW = map(hard_limit, range(3))


@record
class Data:
    mean: PerVariable
    root: LowerTriangle
    window: Window
    previous: Point  # the estimate at the previous row, which the user's terms may read
    noise_roots: Vector  # of the process noise, each as its `nonzeros`, entry after entry


@record
class _StageData:
    slot: Slot
    noise_root: Vector
    previous: Point


@dataclass(frozen=True)
class _Bound:
    """A bound, as sign (x[index] - end) <= 0."""

    name: str
    index: int
    sign: int
    end: float


class Shooting:
    """The problem as a chain of stages. Their state is the augmented `x`, and then the filters' memory."""

    def __init__(self, lifting: Lifting, first_guess: FirstGuess, terms: Terms, method: Mhe) -> None:
        self._lifting, self._first_guess, self._terms, self._method = lifting, first_guess, terms, method
        self._dynamics = dynamics = lifting.dynamics
        self._filters = FilterBank(method.filters, len(dynamics.outputs))
        self._bounds = [
            _Bound(f"{name} {relation} {end:g}", dynamics.variables.index(name), sign, end)
            for name, ends in dynamics.bounds.items()
            for relation, sign, end in zip((">=", "<="), (-1, 1), ends, strict=True)
            if math.isfinite(end)
        ]
        bounded_throughout = bool(lifting.noisy) or not dynamics.ends_bound_the_path

        mismatch = StageTerm(huber_loss(method.huber), self._errors)
        at_sample = [mismatch, StageTerm(SQUARE, self._filtered), *self._users_terms(in_window=True)]
        at_end = [StageTerm(MODELS, self._unphysical), StageTerm(SQUARE, self._barrier)]
        at_end += self._users_terms(in_window=False)
        (at_sample if bounded_throughout else at_end).insert(0, StageTerm(MODELS, self._beyond_bounds_at_sample))

        model, noise = partial(StageModel, constants=dynamics.constants, loops=dynamics.is_large), len(lifting.noisy)
        at_start = [StageTerm(MODELS, self._beyond_bounds)]
        self._start = model(self._started, at_start, lifting.variable_count, wide=first_guess.may_be_wide)
        self._row = model(self._advanced, [mismatch] if lifting.reads_gaps else [], noise)
        self._sample = model(self._advanced, at_sample, noise)
        self._next_gap = model(self._renewed, [])
        self._end = model(lambda state, _, __: state, at_end)
        self._stages_of = lru_cache(maxsize=4)(self._stages)  # a solver walks the same stages many times
        self._extra_states = lifting.size - lifting.variable_count + self._filters.size

        margins = self._margins(ca.SX.sym("x", lifting.variable_count))
        models = [bound.name for bound in self._bounds] * (1 + (method.horizon if bounded_throughout else 1))
        models += [f"{name} > 0" for name, rows in margins.items() for _ in range(rows.numel())]
        self._models_rows = len(models)  # they come first in `g`, and then the user's
        self.constraint_names = models + terms.names(in_window=False) + terms.names(in_window=True) * method.horizon

    def problem(self, data: Data) -> Problem:
        std = kernel(lambda: self._first_guess.std, self._dynamics.constants)()
        return Problem(data=data, stages_of=self._stages_of, scale=ca.vertcat(std, ca.DM.ones(self._extra_states)))

    def is_users(self, row: Scalar) -> Flag:
        """Tell whether this row of `g`, counted from 1, is from a constraint of the user's and not of the model's."""
        return row > self._models_rows

    def _stages(self, data: Data) -> list[Stage]:
        slots, stages = data.window.slots(), [Stage(model=self._start, data=(data.mean, data.root))]
        roots = parts(data.noise_roots, [self._lifting.noise_pattern.nnz()] * len(slots))
        for slot, noise_root in zip(slots, roots, strict=True):
            entry = _StageData(slot=slot, noise_root=noise_root, previous=data.previous)
            stages.append(Stage(model=self._sample if slot.is_sample else self._row, data=entry))
            if slot.is_sample and self._extra_states:
                stages.append(Stage(model=self._next_gap, data=entry))
        return [*stages, Stage(model=self._end, data=entry)]

    # The moves.

    def _started(self, _: Vector, z: Vector, prior: tuple[PerVariable, LowerTriangle]) -> Vector:
        mean, root = prior
        return ca.vertcat(mean + root @ z, zeros(self._extra_states))

    def _advanced(self, state: Vector, w: Vector, entry: _StageData) -> Vector:
        lifting = self._lifting
        noise = ca.sparsity_cast(entry.noise_root, lifting.noise_pattern) @ w if lifting.noisy else w
        augmented = lifting.advance(state[: lifting.size], entry.slot) + lifting.disturbance(noise)
        return ca.vertcat(augmented, state[lifting.size :, 0])

    def _renewed(self, state: Vector, _: Vector, entry: _StageData) -> Vector:
        """Start the sum of a gap's errors again after a sample, which the filters take in."""
        memory, _ = self._filters.apply(state[self._lifting.size :, 0], self._errors(state, entry))
        return ca.vertcat(self._lifting.augment(self._lifting.x_of(state)), memory)

    # The rows.

    def _errors(self, state: Vector, entry: _StageData) -> Vector:
        return self._lifting.errors(state[: self._lifting.size], entry.slot)

    def _filtered(self, state: Vector, entry: _StageData) -> Vector:
        _, filtered = self._filters.apply(state[self._lifting.size :, 0], self._errors(state, entry))
        return filtered

    def _users_terms(self, *, in_window: bool) -> list[StageTerm]:
        def rows(kind: Kind, state: Vector, entry: _StageData) -> Vector:
            sample = self._lifting.entry(entry.slot)
            now = Point(x=self._lifting.x_of(state), u=sample.reading.u)
            values = self._terms.evaluate(now, entry.previous, kind, in_window=in_window)
            return select(sample.filled, values, 0 if kind == "cost" else SATISFIED)

        hard = USERS_IN_WINDOW if in_window else USERS_AT_END
        penalties: dict[Kind, Penalty] = {"cost": SQUARE, "soft": SOFT_LIMIT, "hard": hard}
        return [StageTerm(penalty, partial(rows, kind)) for kind, penalty in penalties.items()]

    def _beyond_bounds(self, state: Vector, _: object) -> Vector:
        return stacked(*(bound.sign * (state[bound.index] - bound.end) for bound in self._bounds))

    def _beyond_bounds_at_sample(self, state: Vector, entry: _StageData) -> Vector:
        return select(self._lifting.entry(entry.slot).filled, self._beyond_bounds(state, entry), SATISFIED)

    def _margins(self, x: PerVariable) -> dict[str, Vector]:
        return self._dynamics.margins(x) if self._method.positivity == "constraint" else {}

    def _unphysical(self, state: Vector, _: _StageData) -> Vector:
        return stacked(*(-rows for rows in self._margins(self._lifting.x_of(state)).values()))

    def _barrier(self, state: Vector, _: _StageData) -> Vector:
        """Return a residual that costs BARRIER for each margin that is broken."""
        margins = self._dynamics.margins(self._lifting.x_of(state)) if self._method.positivity == "barrier" else {}
        return stacked(*(select(any_entry(rows < 0), math.sqrt(2 * BARRIER), 0) for rows in margins.values()))
