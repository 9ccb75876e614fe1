"""The default estimator, for measured cells."""

from typing import Literal, Unpack

from casmhe.methods.options import documents_options
from casmhe.methods.paper import evenly
from casmhe.mhe.method import Mhe, Options

DEFAULTS: Options = {"free": "health", "arrival": "kalman", "huber": 2.0, "solver": "rti"}


@documents_options(DEFAULTS)
def robust(
    *, horizon: int = 10, every: int | Literal["auto"] = 1, skip_solves: bool = True, **options: Unpack[Options]
) -> Mhe:
    """The default: a short dense window, a Kalman arrival cost and a Huber loss, on a model of how real cells differ.

    Args:
        horizon: Samples in the window: the paper's N. Default 10.
        every: Rows from one sample to the next: the paper's N_Ts. 'auto' follows what `variability` recommends. Default
            1.
        skip_solves: Whether rows that count as one reading share one solve, and are predicted until then. With
            constraints or costs, every sample is solved all the same. Default True.
        options: Any of those below. An exact Hessian or `ipopt_options` make IPOPT the solver.
    """
    if options.get("hessian") == "exact" or options.get("ipopt_options"):
        options.setdefault("solver", "ipopt")
    return Mhe(
        name="robust",
        schedule=evenly(horizon, every),
        skip_solves=bool(skip_solves),
        solver_is_named="solver" in options,
        **DEFAULTS | options,
    )
