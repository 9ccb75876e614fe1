"""The MHEs of Desai, Oliva, Ferrari and Carnevale."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack

from casmhe.errors import CasmheWarning, InputError, check_count
from casmhe.mhe.method import MAX_GAP, MAX_HORIZON, Ekf, Mhe, Options, Parallel
from casmhe.mhe.schedule import Automatic, Cycling, Schedule, Sliding

DENSE_SAMPLES = 5


def evenly(horizon: int, every: int | Literal["auto"]) -> Schedule[Any]:
    horizon = check_count("horizon", horizon, MAX_HORIZON)
    return Automatic(horizon) if every == "auto" else Sliding((check_count("every", every, MAX_GAP),) * horizon)


def standard(*, horizon: int = 30, every: int | Literal["auto"] = 1, **options: Unpack[Options]) -> Mhe:
    """`horizon` samples, `every` rows apart (the paper's N and N_Ts), solved at each sample."""
    return Mhe(name="standard", schedule=evenly(horizon, every), **options)


def multirate(
    *,
    horizon: int = 30,
    every: int = 20,
    gaps: Sequence[int] | None = None,
    cycle: bool = False,
    **options: Unpack[Options],
) -> Mhe:
    """The newest five samples one row apart and the others `every` rows, or any `gaps` in rows, shortest newest.

    It solves at each of its densest samples. With `cycle`, the gaps are taken in turn instead, as the authors do.
    """
    if gaps is None:
        dense = min(DENSE_SAMPLES, check_count("horizon", horizon, MAX_HORIZON) - 1)
        gaps = [1] * dense + [check_count("every", every, MAX_GAP)] * (horizon - dense)
    check_count("the number of gaps", len(gaps), MAX_HORIZON)
    gaps = tuple(check_count("a gap", gap, MAX_GAP) for gap in gaps)
    return Mhe(name="multirate", schedule=Cycling(gaps) if cycle else Sliding(tuple(sorted(gaps))), **options)


def parallel(
    *,
    horizon: int = 30,
    every: int = 20,
    slow: Mhe | None = None,
    fast: Mhe | Ekf | None = None,
    concurrent: bool = False,
    **options: Unpack[Options],
) -> Parallel:
    """A slow MHE, solved once in its longest gap, hands its parameters to a fast estimator of the states.

    `horizon` and `every` shape the default slow half. `options` apply to both, but `free` to the slow one only.
    With `concurrent`, the slow half runs in a process of its own.
    """
    slow, fast = slow or multirate(horizon=horizon, every=every), fast or standard(every=2)
    if not isinstance(slow, Mhe) or not isinstance(fast, Mhe | Ekf):
        raise InputError("parallel takes an MHE as slow, and an MHE or ekf() as fast")
    slow = replace(slow, **options)
    if isinstance(slow.schedule, Sliding):
        gaps = slow.schedule.gaps
        slow = replace(slow, schedule=Sliding(gaps, solve_every=gaps[-1] // gaps[0]))
    if isinstance(fast, Ekf) and options.get("constraints"):
        warnings.warn("an EKF takes no constraints, so they hold for the slow half only", CasmheWarning, stacklevel=2)
    fast = replace(fast, **options) if isinstance(fast, Mhe) else fast
    return Parallel(slow=slow, fast=replace(fast, free="states"), concurrent=concurrent)
