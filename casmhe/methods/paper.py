"""The MHEs of Desai, Oliva, Ferrari and Carnevale."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack

from casmhe.errors import CasmheWarning, InputError, check_count
from casmhe.methods.option_help import documents_options
from casmhe.mhe.method import MAX_GAP, MAX_HORIZON, Filter, Mhe, Options, Parallel
from casmhe.mhe.schedule import Automatic, Cycling, Schedule, Sliding

DENSE_SAMPLES = 5
FILTERS_OPTIONS = ("priors", "screen", "innovations")


def evenly(horizon: int, every: int | Literal["auto"]) -> Schedule[Any]:
    horizon = check_count("horizon", horizon, MAX_HORIZON)
    return Automatic(horizon) if every == "auto" else Sliding((check_count("every", every, MAX_GAP),) * horizon)


@documents_options()
def standard(*, horizon: int = 30, every: int | Literal["auto"] = 1, **options: Unpack[Options]) -> Mhe:
    """Make the paper's standard MHE: evenly spaced samples, and a solve at each.

    Args:
        horizon: Samples in the window: the paper's N. Default 30.
        every: Rows from one sample to the next: the paper's N_Ts. 'auto' follows what `variability` recommends. Default
            1.
        options: Any of those below.
    """
    return Mhe(name="standard", schedule=evenly(horizon, every), **options)


@documents_options()
def multirate(
    *,
    horizon: int = 30,
    every: int = 20,
    gaps: Sequence[int] | None = None,
    cycle: bool = False,
    **options: Unpack[Options],
) -> Mhe:
    """Make the paper's multi-rate MHE: dense new samples and sparse old ones, and a solve at each of the densest.

    Args:
        horizon: Samples in the window: the paper's N. Default 30.
        every: Rows between the older samples; the newest five are one row apart. Default 20.
        gaps: Any spacing instead: the rows before each sample. The shortest gaps are kept newest, and each is rounded
            to a multiple of the next shorter. Default None, to use `horizon` and `every`.
        cycle: Whether to take the gaps in turn instead, and solve at every sample, as the authors do. Default False.
        options: Any of those below.
    """
    if gaps is None:
        dense = min(DENSE_SAMPLES, check_count("horizon", horizon, MAX_HORIZON) - 1)
        gaps = [1] * dense + [check_count("every", every, MAX_GAP)] * (horizon - dense)
    check_count("the number of gaps", len(gaps), MAX_HORIZON)
    gaps = tuple(check_count("a gap", gap, MAX_GAP) for gap in gaps)
    return Mhe(name="multirate", schedule=Cycling(gaps) if cycle else Sliding(tuple(sorted(gaps))), **options)


@documents_options()
def parallel(
    *,
    horizon: int = 30,
    every: int = 20,
    slow: Mhe | None = None,
    fast: Mhe | Filter | None = None,
    concurrent: bool = False,
    **options: Unpack[Options],
) -> Parallel:
    """Make the paper's parallel MHE: a slow MHE hands its parameters to a fast estimator of the states.

    A slow half with sliding gaps, as from `standard` or `multirate`, is solved once in its longest gap.

    Args:
        horizon: Samples in the default slow half's window. Default 30.
        every: Rows between its older samples. Default 20.
        slow: An MHE with free='all' or free='constants'. Default None, for `multirate(horizon=, every=)`.
        fast: An MHE, `ekf()` or `ukf()`. Default None, for `standard(every=2)`.
        concurrent: Whether the slow half runs in a process of its own, for live data. Results then depend on timing,
            and the state cannot be saved. Default False.
        options: Any of those below. They apply to both halves, but `free` to the slow one only, and only `priors`,
            `screen` and `innovations` to a filter.
    """
    slow, fast = slow or multirate(horizon=horizon, every=every), fast or standard(every=2)
    if not isinstance(slow, Mhe) or not isinstance(fast, Mhe | Filter):
        raise InputError("parallel takes an MHE as slow, and an MHE, ekf() or ukf() as fast")
    slow = replace(slow, **options)
    if isinstance(slow.schedule, Sliding):
        gaps = slow.schedule.gaps
        slow = replace(slow, schedule=Sliding(gaps, solve_every=gaps[-1] // gaps[0]))
    if isinstance(fast, Filter) and options.get("constraints"):
        warnings.warn("a filter takes no constraints, so they hold for the slow half only", CasmheWarning, stacklevel=2)
    if isinstance(fast, Mhe):
        fast = replace(fast, **options | {"free": "states"})
    else:
        shared: dict[str, Any] = {name: value for name, value in options.items() if name in FILTERS_OPTIONS}
        fast = replace(fast, free="states", **shared)
    return Parallel(slow=slow, fast=fast, concurrent=concurrent)
