"""The help on the options that every MHE takes, so that each method documents them from one source."""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

from casmhe.mhe.method import Mhe, Options

Method = TypeVar("Method", bound=Callable[..., Any])
MEANINGS = {
    "free": "What is estimated beside the states: nothing ('states'), one shift each of R0, R1 and C1 ('constants'), "
    "the 12 coefficients of their cubics ('all'), or resistance, capacity, sensor offset and model error ('health'). "
    "For a `Model`, all but 'states' free its parameters.",
    "solver": "'ipopt', 'sqpmethod' or 'fatrop', which are CasADi's; or 'rti', the real-time iteration: constrained "
    "Gauss-Newton steps, compiled to C.",
    "hessian": "'gauss-newton'; or 'exact', which 'rti' does not have.",
    "iterations": "The most iterations in a solve (the paper's K), or None to converge.",
    "budget": "For 'rti', the most trials in each search of an iteration: for the limits that bind, and along the step."
    " It bounds the work of a row, since no repair follows the last iteration either. None lets each search finish.",
    "arrival": "How samples that have left the window count: 'fixed', the paper's weight on the previous estimate; "
    "'kalman', which folds each one in once, and allows for process noise; or 'statistical', which also allows for "
    "what a linearisation misses.",
    "arrival_weight": "A factor on the fixed arrival cost.",
    "lifting": "How the model crosses the rows between samples: in one step ('condensed'), or row by row ('exact').",
    "positivity": "How R0, R1 and C1 stay positive: by 'constraint', by the paper's 'barrier', or not at all ('none').",
    "huber": "The error, in standard deviations of the noise, past which the loss grows linearly; or None for squares.",
    "constraints": "A list of inequalities, such as [lambda m: m.r0_ohm <= 0.03]; see `constraint`.",
    "costs": "A list of residuals, such as [lambda m: (m.r0_ohm - 0.015) / 0.001]; see `cost`.",
    "ipopt_options": "A dict of IPOPT's own options, such as {'tol': 1e-6}.",
    "priors": "A dict of changes to the tuning, such as {'capacity': 0.2}; docs/tuning.md has the names.",
    "screen": "Whether readings are judged: masked as spikes or as stuck, and a lasting jump answered by a restart.",
    "innovations": "Whether results gain each output's innovation and its std, `nis` and `log_likelihood`.",
}


def documents_options(defaults: Options | None = None) -> Callable[[Method], Method]:
    values = {field.name: field.default for field in fields(Mhe)} | {"ipopt_options": {}} | dict(defaults or {})
    lines = [f"{name}: {meaning} Default {values[name]!r}." for name, meaning in MEANINGS.items()]
    text = "\n".join(textwrap.fill(line, 112, initial_indent=" " * 4, subsequent_indent=" " * 8) for line in lines)

    def document(method: Method) -> Method:
        method.__doc__ = f"{inspect.getdoc(method)}\n\nOptions:\n{text}\n"
        return method

    return document
