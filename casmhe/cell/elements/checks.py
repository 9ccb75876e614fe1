"""A trial of an element's equations, which turns a user's slip into a clear error before any long run."""

import re
from collections.abc import Mapping
from functools import lru_cache

import casadi as ca
import numpy as np

from casmhe.cell.elements.base import Element, holding, with_symbols
from casmhe.cell.elements.view import CellView
from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Scalar, stacked
from casmhe.graph.tracing import Constants

# The names that a result, a model's variables or a constraint's `m` have already.
TAKEN = re.compile(
    r"time_s|status|solve_ms|previous|soc(_std|_mean|_min|_max)?|voltage_v|current_a|(temperature|ambient)_c|hysteresis"
    r"|r\d_ohm|c\d_f|v\d_v|(r0|r1|c1)_(\d|shift|factor)|chill|ohmic|slow|capacity(_ah|_std_ah)?|offset(_a)?|wobble"
    r"|(model|ocv)_error_v|(dis)?charge_[aw]|energy_wh|(lowest|highest|alarm)_cell|alarms|(cold|ohmic|slow_pair)_factor"
)
STEPS_S = (0.0, 1.0, 3600.0)


@lru_cache(maxsize=32)
def trial(element: Element) -> tuple[tuple[str, ...], Array]:
    """Return the names of an element's states and columns, and its results at a fixed point, to know its code by."""
    kind, constants = type(element).__name__, Constants()
    cell = CellView(
        soc=constants.add(0.6),
        current_a=constants.add(0.7),
        logged_c_rate=constants.add(0.35),
        capacity_ah=constants.add(2),
        temperature_c=constants.add(20),
        reference_c=constants.add(25),
        ocv_v=lambda soc: 3.2 + 0.5 * soc + 0.5 * soc**2,
    )
    nudged = {name: min(state.initial + 1e-3, state.upper) for name, state in element.states.items()}
    traced = holding(with_symbols(element, constants), {name: constants.add(value) for name, value in nudged.items()})
    try:
        steps = [traced.step(cell, constants.add(dt_s)) for dt_s in STEPS_S]
        start, columns, voltage_v = traced.start(cell), traced.columns(cell), traced.voltage_v(cell)
        results = [_numbers(each, constants) for each in (*steps, start, columns, {"": voltage_v})]
    except Exception as error:
        problem = f"{kind} cannot be traced ({type(error).__name__}: {str(error).strip().partition(chr(10))[0]})"
        advice = "step, start and columns return dicts, and a choice takes casadi.if_else"
        raise InputError(f"{problem}; {advice}") from error

    if unknown := [name for name in (*steps[0], *start) if name not in nudged]:
        raise InputError(f"{kind} moves {unknown[0]!r}, which it does not declare; add a casmhe.State of that name")
    if not np.isfinite(numbers := np.concatenate(results)).all():
        raise InputError(f"{kind} gives no number; use casadi's functions and not math's, and allow for a step of 0 s")
    if not np.allclose(results[0], [nudged[name] for name in steps[0]], rtol=1e-9, atol=1e-12):
        raise InputError(f"{kind} moves its states even if no time passes; make its step depend on dt_s")
    names = tuple(dict.fromkeys([*nudged, *columns]))
    if taken := [name for name in names if TAKEN.fullmatch(name) or not re.fullmatch("[a-z][a-z0-9_]*", name)]:
        raise InputError(f"{kind} cannot call a state or a column {taken[0]!r}; choose another name, in lower case")
    return names, numbers


def _numbers(values: Mapping[str, Scalar], constants: Constants) -> Array:
    if any(ca.SX(value).numel() != 1 for value in values.values()):
        raise TypeError("each result must be one number")
    return constants.evaluate(stacked(*values.values()))
