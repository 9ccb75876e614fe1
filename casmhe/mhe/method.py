"""The description of an estimator: frozen, checked, and free of any model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from itertools import pairwise
from typing import Any, Literal, TypedDict, cast, get_args

import numpy as np

from casmhe.errors import InputError, check_choice, check_count
from casmhe.mhe.arrival import ARRIVAL_COSTS
from casmhe.mhe.ekf import KalmanFilter
from casmhe.mhe.output_filters import FILTERS, Coefficients
from casmhe.mhe.schedule import Schedule
from casmhe.mhe.system import Free, System, Updater
from casmhe.mhe.user_constraints import Rule, Term
from casmhe.tuning import STATE_PRIORS, check_priors, names_in

Solver = Literal["ipopt", "rti", "sqpmethod", "fatrop"]
Hessian = Literal["gauss-newton", "exact"]
LiftingName = Literal["condensed", "exact"]
Positivity = Literal["constraint", "barrier", "none"]
MAX_HORIZON = 1000
MAX_GAP = 100_000
MAX_ITERATIONS = 10_000


class Options(TypedDict, total=False):
    """The keywords that every MHE takes; `methods.option_help` describes them."""

    free: Free
    solver: Solver
    hessian: Hessian
    iterations: int | None
    budget: int | None
    arrival: str
    arrival_weight: float
    lifting: LiftingName
    positivity: Positivity
    huber: float | None
    constraints: Sequence[Term | Rule]
    costs: Sequence[Term | Rule]
    ipopt_options: Mapping[str, Any]
    priors: Mapping[str, float] | None
    screen: bool
    innovations: bool


@dataclass(frozen=True, kw_only=True)
class Mhe:
    """A schedule of samples, and the options of the one MHE. The functions in `methods` make these."""

    name: str
    schedule: Schedule[Any]
    filters: Sequence[str | Coefficients] = ()
    skip_solves: bool = False  # see `EventTriggered`
    hypotheses: bool = False  # whether a bank of them checks the estimate, if it is a cell's and health is free
    free: Free = "all"
    solver: Solver = "ipopt"
    solver_is_named: bool = field(default=True, compare=False)  # and not just the method's default
    hessian: Hessian = "gauss-newton"
    iterations: int | None = 1
    budget: int | None = None
    arrival: str = "fixed"
    arrival_of_models: str | None = None  # in its place, for a user's model
    arrival_weight: float = 1.0
    lifting: LiftingName = "condensed"
    positivity: Positivity = "constraint"
    huber: float | None = None
    constraints: Sequence[Term | Rule] = ()
    costs: Sequence[Term | Rule] = ()
    ipopt_options: Mapping[str, Any] = field(default_factory=dict)
    priors: Mapping[str, float] | None = None
    screen: bool = True
    innovations: bool = False

    def __post_init__(self) -> None:
        kinds = {"free": Free, "solver": Solver, "hessian": Hessian, "lifting": LiftingName, "positivity": Positivity}
        for name, kind in kinds.items():
            check_choice(name, getattr(self, name), get_args(kind))
        check_choice("arrival", self.arrival, list(ARRIVAL_COSTS))
        if self.iterations is not None:
            check_count("iterations", self.iterations, MAX_ITERATIONS)
        if self.budget is not None:
            check_count("budget", self.budget, MAX_ITERATIONS)
            if self.solver != "rti" or self.iterations is None:
                raise InputError("a budget bounds the rti solver's work; use solver rti, and a count of iterations")
        for name in ("arrival_weight",) if self.huber is None else ("arrival_weight", "huber"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} is {getattr(self, name)}; give a positive number")
        if self.solver == "rti" and self.hessian == "exact":
            raise InputError("rti takes Gauss-Newton steps only; an exact Hessian needs another solver, such as ipopt")
        if self.solver != "ipopt" and self.ipopt_options:
            raise InputError(f"ipopt_options mean nothing to {self.solver}; drop them, or use solver ipopt")
        if self.arrival_weight != 1 and not ARRIVAL_COSTS[self.arrival].has_weight:
            raise InputError("arrival_weight scales the fixed arrival cost only; drop it, or use arrival='fixed'")
        for name in ("constraints", "costs"):
            terms = getattr(self, name)
            if not isinstance(terms, Sequence) or not all(isinstance(t, Term) or callable(t) for t in terms):
                raise InputError(f"{name} must be a list of functions, such as [lambda m: ...]")
            object.__setattr__(self, name, tuple(terms))
        for given in self.filters:
            _check_filter(given)
        _check_schedule(self.schedule)
        _check_priors(self)

    @property
    def horizon(self) -> int:
        """The paper's N."""
        return sum(spacing.samples for spacing in self.schedule.spacings)


@dataclass(frozen=True, kw_only=True)
class Filter:
    """A method with no window: the EKF, unless a subclass gives another `updater`."""

    name: str = "ekf"
    hypotheses: bool = False
    free: Free = "health"
    priors: Mapping[str, float] | None = None
    screen: bool = True
    innovations: bool = False

    def updater(self, system: System) -> Updater[Any]:
        return KalmanFilter(system)

    def __post_init__(self) -> None:
        check_choice("free", self.free, get_args(Free))
        _check_priors(self)


@dataclass(frozen=True, kw_only=True)
class Parallel:
    """`slow` estimates the parameters and hands them to `fast`, which estimates the states."""

    slow: Mhe
    fast: Mhe | Filter
    concurrent: bool = False
    name: str = "parallel"

    def __post_init__(self) -> None:
        if not isinstance(self.slow, Mhe) or self.slow.free not in ("all", "constants"):
            raise InputError("the slow half of parallel must be an MHE with free='all' or free='constants'")
        if not isinstance(self.fast, Mhe | Filter) or self.fast.free != "states":
            raise InputError("the fast half of parallel must be an MHE or a filter with free='states'")


Method = Mhe | Filter | Parallel
SLOW, MAIN = (
    "slow",
    "main",
)  # the names of a method's parts; the main one reports, and is the only one of any other method


def parts_of(method: Method) -> dict[str, Mhe | Filter]:
    return {SLOW: method.slow, MAIN: method.fast} if isinstance(method, Parallel) else {MAIN: method}


def with_innovations(method: Method) -> Method:
    if isinstance(method, Parallel):
        return replace(method, fast=replace(method.fast, innovations=True))
    return replace(method, innovations=True)


def is_concurrent(method: Method) -> bool:
    return isinstance(method, Parallel) and method.concurrent


def _check_priors(method: Mhe | Filter) -> None:
    """Refuse a prior that this method would not read, and keep a copy that the caller cannot change."""
    names = names_in("health" if method.free == "health" else "paper", "cell", "thermal", "screening", "limits", "pack")
    names = [
        *sorted(STATE_PRIORS),
        *names,
        *(names_in("hypotheses") if method.hypotheses and method.free == "health" else []),
    ]
    object.__setattr__(method, "priors", check_priors(method.priors, names) or None)


def _check_schedule(schedule: Any) -> None:
    if isinstance(schedule, type) or not is_dataclass(schedule):
        raise InputError("a schedule must be an instance of a dataclass, whose fields are its settings")
    if any(older.rows % newer.rows for newer, older in pairwise(cast(Schedule[Any], schedule).spacings)):
        raise InputError("each of a schedule's spacings must have a multiple of the rows of the one before")


def _check_filter(given: str | Coefficients) -> None:
    if isinstance(given, str):
        return check_choice("filter", given, ["mean", *FILTERS])
    try:
        b, a = (np.array(c, dtype=float, ndmin=1) for c in given)
        usable = np.isfinite(b).all() and b.any() and a[0] != 0 and np.all(np.abs(np.roots(a)) < 1)
    except (TypeError, ValueError, IndexError):
        usable = False
    if not usable:
        raise InputError(f"filter {given!r} is not usable; give a name, or the coefficients (b, a) of a stable filter")
