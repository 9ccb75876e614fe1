"""A trial of an element's equations, which turns a user's slip into a clear error before any long run."""

import re
import traceback
from collections.abc import Mapping
from functools import lru_cache
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

from casmhe.cell.elements.base import Element, holding, offers, with_symbols
from casmhe.cell.elements.view import CellView
from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Scalar, stacked
from casmhe.graph.tracing import Constants

# The names that a result, a model's variables or a constraint's `m` have already.
TAKEN = re.compile(
    r"time_s|status|solve_ms|previous|soc(_std|_mean|_min|_max)?|voltage_v|current_a|(temperature|ambient)_c|hysteresis"
    r"|r\d_ohm|c\d_f|v\d_v|(r0|r1|c1)_(\d|shift|factor)|chill|ohmic|slow|capacity(_ah|_std_ah)?|offset(_a)?|wobble|variation\d+"
    r"|(model|ocv)_error_v|(dis)?charge_[aw]|energy_wh|(lowest|highest|alarm)_cell|alarms|(cold|ohmic|slow_pair)_factor"
)
METHODS = ("step", "voltage_v", "start", "columns", "lost_soc")
SINGLE = ("voltage_v", "lost_soc")  # these give one number, and the others a dict
# An estimate may stray just past empty and full. The first point is an ordinary one.
POINTS = [(0.6, 0.7), *((soc, current_a) for soc in (-0.01, 0, 0.6, 1, 1.01) for current_a in (-1, 0, 1))]
STEPS_S = (0.0, 1.0, 3600.0)


@lru_cache(maxsize=32)
def trial(element: Element) -> tuple[tuple[str, ...], Array]:
    """Return the names of an element's states and columns, and its results at fixed points, to know its code by."""
    kind, constants = type(element).__name__, Constants()
    if not any(offers(element, method) for method in METHODS):
        raise InputError(f"{kind} does nothing; give it a method named step or voltage_v")
    soc, current_a, dt_s = (ca.SX.sym(name) for name in ("soc", "current_a", "dt_s"))
    states = {name: ca.SX.sym(name) for name in element.states}
    cell = CellView(
        soc=soc,
        current_a=current_a,
        logged_c_rate=current_a / 2,
        capacity_ah=2,
        temperature_c=constants.add(20),
        reference_c=25,
        ocv_v=lambda soc: 3.2 + 0.5 * soc + 0.5 * soc**2,
    )
    traced = holding(with_symbols(element, constants), states)
    moved, voltage, start, columns, lost = (_results(traced, method, cell, dt_s) for method in METHODS)
    if unknown := [name for name in (*moved, *start) if name not in states]:
        raise InputError(f"{kind} moves {unknown[0]!r}, which it does not declare; add a casmhe.State of that name")
    names = tuple(dict.fromkeys([*states, *columns]))
    if taken := [name for name in names if not _is_free(name)]:
        raise InputError(f"{kind} cannot call a state or a column {taken[0]!r}; choose another name, in lower case")

    equations, variables = (
        stacked(*moved.values(), *voltage.values(), *lost.values()),
        stacked(soc, current_a, *states.values()),
    )
    slopes = ca.vec(ca.densify(ca.jacobian(equations, variables)))
    results = stacked(equations, *start.values(), *columns.values(), slopes)
    function = ca.Function("trial", [variables, dt_s, constants.symbols], [results])
    nudged = {name: min(state.initial + 1e-3, state.upper) for name, state in element.states.items()}
    found = []
    for point, step_s in product(POINTS, STEPS_S):
        found.append(function([*point, *nudged.values()], step_s, constants.values).full().ravel())
        if not np.isfinite(found[-1]).all():
            where = f"SOC {point[0]:g}, {point[1]:g} A and a step of {step_s:g} s"
            advice = "use casadi's functions and not math's, and keep each root, logarithm and divisor off 0"
            raise InputError(f"{kind} has no value or no slope at {where}; {advice}")
    if not np.allclose(found[0][: len(moved)], [nudged[name] for name in moved], rtol=1e-9, atol=1e-12):
        raise InputError(f"{kind} moves its states even if no time passes; make its step depend on dt_s")
    return names, np.concatenate(found[: len(STEPS_S)])


def _results(element: Element, method: str, cell: CellView, dt_s: Scalar) -> Mapping[str, Scalar]:
    """Trace one of the `METHODS`. One number comes as a dict too."""
    where = f"{type(element).__name__}.{method}"
    try:
        result: Any = getattr(element, method)(*((cell, dt_s) if method in ("step", "lost_soc") else (cell,)))
    except Exception as error:
        own = traceback.extract_tb(error.__traceback__)[1:2]
        problem = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        advice = "write a choice with casadi.if_else" if "truth value" in str(error) else "see docs/elements.md"
        line = "".join(f" at line {frame.lineno}" for frame in own)
        raise InputError(f"{where} fails{line} ({problem}); {advice}") from error
    results: Mapping[str, Scalar] = {"": result} if method in SINGLE else result
    if not isinstance(results, Mapping) or not all(map(_is_one_number, results.values())):
        wanted = "one number" if method in SINGLE else "a dict, with one number for each name"
        raise InputError(f"{where} returns {result!r:.40}; return {wanted}")
    return results


def _is_free(name: str) -> bool:
    return bool(re.fullmatch("[a-z][a-z0-9_]*", name)) and not TAKEN.fullmatch(name)


def _is_one_number(value: object) -> bool:
    return isinstance(value, int | float) or (isinstance(value, ca.SX | ca.DM) and value.numel() == 1)
