"""The default estimator, for measured cells."""

from typing import Literal, Unpack

from casmhe.methods.paper import evenly
from casmhe.mhe.method import Mhe, Options

DEFAULTS: Options = {"free": "health", "arrival": "kalman", "huber": 2.0, "solver": "rti"}


def robust(*, horizon: int = 10, every: int | Literal["auto"] = 1, **options: Unpack[Options]) -> Mhe:
    """A short dense window with a Kalman arrival cost and a Huber loss, on a model of how real cells differ."""
    if options.get("hessian") == "exact" or options.get("ipopt_options"):
        options.setdefault("solver", "ipopt")
    return Mhe(name="robust", schedule=evenly(horizon, every), **DEFAULTS | options)
