"""The named estimators. Each is a schedule and a few options of the one MHE."""

from collections.abc import Callable

import casmhe.cell.parameters  # noqa: F401  (it defines the elements, whose priors a method takes)
from casmhe.errors import InputError, check_choice
from casmhe.methods.paper import multirate, parallel, standard
from casmhe.methods.unscented import ukf
from casmhe.methods.variants import adaptive, ekf, filtered, robust
from casmhe.mhe.method import Method

METHODS: dict[str, Callable[..., Method]] = {
    make.__name__: make for make in (robust, standard, multirate, parallel, adaptive, filtered, ekf, ukf)
}
DEFAULT = "robust"


def resolve(method: Method | str | None) -> Method:
    if isinstance(method, Method):
        return method
    if method is not None and not isinstance(method, str):
        raise InputError(f"method is a {type(method).__name__}; give a name, or a method such as casmhe.multirate()")
    check_choice("method", method or DEFAULT, list(METHODS))
    return METHODS[method or DEFAULT]()
