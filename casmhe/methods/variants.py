"""The methods beyond the paper: the robust default, adaptive and filtered MHE (Oliva and Carnevale), and the EKF."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, Unpack

from casmhe.errors import InputError, check_count
from casmhe.methods.option_help import documents_options
from casmhe.methods.paper import evenly
from casmhe.mhe.method import MAX_GAP, MAX_HORIZON, Filter, Mhe, Options
from casmhe.mhe.output_filters import Coefficients
from casmhe.mhe.schedule import Adaptive
from casmhe.mhe.system import Free

DEFAULTS: Options = {"free": "health", "arrival": "kalman", "huber": 2.0, "solver": "rti"}


@documents_options(DEFAULTS)
def robust(
    *,
    horizon: int = 10,
    every: int | Literal["auto"] = 1,
    skip_solves: bool = True,
    hypotheses: bool = True,
    **options: Unpack[Options],
) -> Mhe:
    """Make the default MHE: a short dense window, a Kalman arrival cost and a Huber loss, on a model of real cells.

    Args:
        horizon: Samples in the window: the paper's N. Default 10.
        every: Rows from one sample to the next: the paper's N_Ts. 'auto' follows what `variability` recommends. Default
            1.
        skip_solves: Whether rows that count as one reading share one solve, and are predicted until then. With
            constraints or costs, every sample is solved all the same. Default True.
        hypotheses: Whether rival hypotheses of a cell's SOC and capacity check the estimate, widen its band, and mark
            rows that fit none as `mismatch`. They need free='health'. Default True.
        options: Any of those below. An exact Hessian or `ipopt_options` make IPOPT the solver. A `Model` gets
            arrival='statistical', unless one is named.
    """
    if options.get("hessian") == "exact" or options.get("ipopt_options"):
        options.setdefault("solver", "ipopt")
    return Mhe(
        name="robust",
        schedule=evenly(horizon, every),
        skip_solves=bool(skip_solves),
        hypotheses=bool(hypotheses),
        arrival_of_models=None if "arrival" in options else "statistical",
        solver_is_named="solver" in options,
        **DEFAULTS | options,
    )


@documents_options()
def adaptive(
    *,
    horizon: int = 30,
    every: int = 20,
    longest_wait: int | None = None,
    misfit: float = 1.0,
    variability: float = 1.5,
    **options: Unpack[Options],
) -> Mhe:
    """Make an MHE that keeps a sample, and solves, only where the model misfits and the output varies.

    Args:
        horizon: Samples in the window: the paper's N. Default 30.
        every: The fewest rows from one sample to the next. Default 20.
        longest_wait: Rows without a sample, after which the window refills evenly. Default None, for 5 times `every`.
        misfit: The least RMS prediction error since the last sample, in standard deviations of the noise, which alone
            gives 1. Default 1.0.
        variability: The least mean change of the output between samples, in the same unit; noise alone gives 1.13.
            Default 1.5.
        options: Any of those below.
    """
    horizon, every = check_count("horizon", horizon, MAX_HORIZON), check_count("every", every, MAX_GAP)
    wait = check_count("longest_wait", 5 * every if longest_wait is None else longest_wait, 5 * MAX_GAP)
    if wait < every or not (0 <= misfit < math.inf and 0 <= variability < math.inf):
        raise InputError("adaptive needs a longest_wait of at least every, and thresholds that are not negative")
    return Mhe(name="adaptive", schedule=Adaptive(horizon, every, wait, misfit, variability), **options)


@documents_options()
def filtered(
    *,
    horizon: int = 30,
    every: int | Literal["auto"] = 20,
    filters: Sequence[str | Coefficients] = ("mean",),
    **options: Unpack[Options],
) -> Mhe:
    """Make a standard MHE that also fits filtered outputs.

    Args:
        horizon: Samples in the window: the paper's N. Default 30.
        every: Rows from one sample to the next: the paper's N_Ts. 'auto' follows what `variability` recommends. Default
            20.
        filters: Each is 'mean' (over the rows inside each gap), 'lowpass', 'difference', or the coefficients (b, a) of
            a stable filter over successive samples. Default ('mean',).
        options: Any of those below.
    """
    filters = (filters,) if isinstance(filters, str) else tuple(filters)
    return Mhe(name="filtered", schedule=evenly(horizon, every), filters=filters, **options)


def ekf(
    *,
    free: Free = "health",
    priors: Mapping[str, float] | None = None,
    hypotheses: bool = False,
    screen: bool = True,
    innovations: bool = False,
) -> Filter:
    """Make a joint extended Kalman filter, as a baseline. It has no window, and takes no constraints.

    Args:
        free: What is estimated beside the states: 'states' (nothing), 'constants', 'all' or 'health'; see `standard`.
            Default 'health', the model and noise levels of `robust`.
        priors: Changes to the tuning, such as {'capacity': 0.2}; docs/tuning.md has the names. Default None.
        hypotheses: Whether it is checked as `robust` is. Default False, for one Gaussian.
        screen: Whether readings are judged; see `standard`. Default True.
        innovations: Whether results gain the innovations and the log-likelihood; see `standard`. Default False.
    """
    return Filter(free=free, priors=priors, hypotheses=bool(hypotheses), screen=screen, innovations=innovations)
