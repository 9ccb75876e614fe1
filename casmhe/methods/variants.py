"""Adaptive and filtered MHE (Oliva and Carnevale), and the Kalman baseline."""

import math
from collections.abc import Sequence
from typing import Literal, Unpack

from casmhe.errors import InputError, check_count
from casmhe.methods.paper import evenly
from casmhe.mhe.loss import Coefficients
from casmhe.mhe.method import MAX_GAP, MAX_HORIZON, Ekf, Mhe, Options
from casmhe.mhe.schedule import Adaptive
from casmhe.mhe.system import Free


def adaptive(
    *,
    horizon: int = 30,
    every: int = 20,
    longest_wait: int | None = None,
    misfit: float = 1.0,
    variability: float = 1.5,
    **options: Unpack[Options],
) -> Mhe:
    """Keeps a sample and solves only if `every` rows have passed, and both misfit and variability pass thresholds.

    The thresholds are in standard deviations of the noise, which alone gives 1 and 1.13. After `longest_wait` rows
    without a sample (by default five times `every`), the window refills evenly.
    """
    horizon, every = check_count("horizon", horizon, MAX_HORIZON), check_count("every", every, MAX_GAP)
    wait = check_count("longest_wait", 5 * every if longest_wait is None else longest_wait, 5 * MAX_GAP)
    if wait < every or not (0 <= misfit < math.inf and 0 <= variability < math.inf):
        raise InputError("adaptive needs a longest_wait of at least every, and thresholds that are not negative")
    return Mhe(name="adaptive", schedule=Adaptive(horizon, every, wait, misfit, variability), **options)


def filtered(
    *,
    horizon: int = 30,
    every: int | Literal["auto"] = 20,
    filters: Sequence[str | Coefficients] = ("mean",),
    **options: Unpack[Options],
) -> Mhe:
    """A standard MHE that also fits filtered outputs.

    A filter is "mean" (over the rows inside each gap), "lowpass", "difference", or coefficients (b, a) over samples.
    """
    filters = (filters,) if isinstance(filters, str) else tuple(filters)
    return Mhe(name="filtered", schedule=evenly(horizon, every), filters=filters, **options)


def ekf(*, free: Free = "health") -> Ekf:
    """A joint extended Kalman filter, by default on the model and noise levels of `robust`."""
    return Ekf(free=free)
