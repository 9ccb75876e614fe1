"""The limits of current, power and energy, from the state of a running estimator."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, partial
from math import inf, isnan, nan
from typing import cast

import casadi as ca
import numpy as np

from casmhe.cell.dynamics import THERMOMETER_AGE, CellDynamics
from casmhe.cell.elements.base import CELL_TEMPERATURE
from casmhe.cell.health_model import HealthDynamics
from casmhe.cell.parameters import Cell
from casmhe.cell.sensors import HIGHEST_OCV_SHARE, HOTTEST_C
from casmhe.errors import CasmheWarning, InputError, check_number
from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.step import State, Step
from casmhe.graph.expressions import Array, Flag, Function
from casmhe.graph.linalg import symmetric_of
from casmhe.graph.logic import as_number
from casmhe.graph.records import Layout, blank, leaves, mapped
from casmhe.graph.runner import STEP_NAME, Runner
from casmhe.limits.charge_temperature import ThermalStatus
from casmhe.limits.margin import NO_MARGIN, CellTracking, Tracking
from casmhe.limits.power_and_energy import Allowance, LimitRequest, LimitSearch, Present, StringCells
from casmhe.pack import delta_filter
from casmhe.pack.layout import Pack
from casmhe.pack.series import StringState

PULSE_S = 10
REQUIRED = "min_voltage_v", "max_voltage_v"
OPTIONAL = {"max_current_a": None, "pulse_s": PULSE_S, "confidence": None, "charge_temperature_c": None}
REQUEST, ALLOWANCE = Layout(blank(LimitRequest, {})), Layout(blank(Allowance, {}))


@dataclass(frozen=True)
class Limits(Mapping[str, float]):
    """The current, power and energy that the pack allows now. Each is an attribute and a key, and none is negative."""

    discharge_a: float
    discharge_w: float
    charge_a: float
    charge_w: float
    energy_wh: float

    def __getitem__(self, name: str) -> float:
        return self.to_dict()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(COLUMNS)

    def __len__(self) -> int:
        return len(COLUMNS)

    def to_dict(self) -> dict[str, float]:
        return asdict(self)


COLUMNS = [field.name for field in fields(Limits)]


def check_request(cell: Cell, given: object) -> LimitRequest:
    if not isinstance(given, Mapping) or not set(REQUIRED) <= set(given) <= {*REQUIRED, *OPTIONAL}:
        raise InputError(f"limits must be a dict of {' and '.join(REQUIRED)}, and maybe {', '.join(OPTIONAL)}")
    given = {**OPTIONAL, **given}
    low_v, high_v, pulse_s = (check_number(name, given[name], required=True) for name in (*REQUIRED, "pulse_s"))
    most_a = check_number("max_current_a", given["max_current_a"])
    if not 0 <= low_v < high_v:
        remedy = "give the lower, from 0 up, as the minimum"
        raise InputError(f"the voltage's limits are {low_v:g} and {high_v:g} V; {remedy}")
    if low_v > HIGHEST_OCV_SHARE * cell.ocv_v(1.0):
        remedy = "give the limits of one cell, in V"
        raise InputError(f"the least voltage is {low_v:g} V, far above a full cell's; {remedy}")
    if high_v > HIGHEST_OCV_SHARE * cell.ocv_v(1.0):
        message = f"the most voltage is {high_v:g} V, which no charge reaches; the limits are those of one cell, in V"
        warnings.warn(message, CasmheWarning, stacklevel=3)
    if most_a <= 0 or pulse_s <= 0:
        raise InputError("the most current and the pulse's length must be positive")
    low_c, high_c = _check_charge_temperature(given["charge_temperature_c"])
    return LimitRequest(
        min_voltage_v=low_v,
        max_voltage_v=high_v,
        max_current_a=inf if isnan(most_a) else most_a,
        pulse_s=pulse_s,
        confidence=_check_confidence(given["confidence"]),
        min_charge_temperature_c=low_c,
        max_charge_temperature_c=high_c,
    )


def _check_confidence(given: object) -> float:
    if given is None:
        return nan
    confidence = check_number("the confidence", given, required=True)
    if not NO_MARGIN <= confidence < 1:
        remedy = f"give a chance from {NO_MARGIN}, for no margin, to below 1, such as 0.95"
        raise InputError(f"the confidence is {confidence:g}; {remedy}")
    return confidence


def _check_charge_temperature(given: object) -> tuple[float, float]:
    if given is None:
        return nan, nan
    ends = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InputError(f"charge_temperature_c is {given!r:.40}; give the lowest and the highest, such as (0, 45)")
    low_c, high_c = (check_number("an end of the charge temperature", end, required=True) for end in ends)
    if not low_c < min(high_c, HOTTEST_C):
        remedy = "give the lower first, and both in degrees Celsius"
        raise InputError(f"the charge temperature is from {low_c:g} to {high_c:g} C; {remedy}")
    return low_c, high_c


class LimitStep:
    """The limits of a cell or a string, as a function of the shape that a `Runner` takes, with no state.

    Its row is a request, and then the estimator's state at these `positions`. Its result is one cell's `Allowance`.
    """

    def __init__(self, cell: Cell, step: Step | ParallelStep, string: StringStep | None) -> None:
        main, dynamics = step.main.state, step.main.dynamics
        assert isinstance(dynamics, CellDynamics)
        self._search, read = LimitSearch(cell, dynamics.priors), partial(_present, dynamics)
        self.positions = [step.state_size - main.size + i for i in main.positions(read)]
        self.constants = self._search.constants.values
        like = read(main.like)
        if string:
            self.positions += string.positions(_cells)
            like = replace(like, cells=_cells(string.string.like))
        self._row = Layout((REQUEST.like, like))

    def function(self, name: str = STEP_NAME) -> Function:
        search, unused, row = self._search, ca.MX.sym("unused"), ca.MX.sym("row", self._row.size)
        request, present = self._row.unpack(row)
        allowance = search.allowance(present, request)
        return ca.Function(name, [unused, search.constants.argument, row], [unused, ALLOWANCE.pack(allowance)])

    def run(self, request: LimitRequest, pack: Pack, states: Array) -> Array:
        """Return the `COLUMNS` in the pack's units, for each row of `states`, which has the `positions` alone."""
        rows = np.hstack([np.tile(leaves(request), (len(states), 1)), states])
        return self._runner.run(rows)[:, :-1] * [pack.factor(name) for name in COLUMNS]

    @cached_property
    def _runner(self) -> Runner:
        return Runner(self.function(), self.constants, compiled=True, quiet=True)


def _present(dynamics: CellDynamics, state: State) -> Present:
    """Pick what the limits read. It must only pick, since it also finds their positions."""
    assert state.operating_point
    screening, variance, thermal = state.screening, state.belief.variance, None
    faults = [cast(Flag, as_number(screening.outputs.flatline.stuck)[0]), screening.stuck_input.stuck]
    faults += [state.verdict.mismatch, state.frozen_rows.frozen] if state.verdict and state.frozen_rows else []
    health = dynamics.layout.unpack(variance).health if isinstance(dynamics, HealthDynamics) else None
    tracking = Tracking(
        last_reading_v=screening.stuck_input.last_output,
        cold_variance=health.cold_factor if health else None,
        faults=tuple(faults),
    )
    if dynamics.circuit.thermal_states:
        thermal = ThermalStatus(
            variance_c2=dynamics.circuit.values(dynamics.state(variance))[CELL_TEMPERATURE],
            thermometer_age_s=screening.last_input.u[dynamics.inputs.index(THERMOMETER_AGE)],
        )
    return Present(point=state.operating_point, tracking=tracking, thermal=thermal, cells=None)


def _cells(string: StringState) -> StringCells:
    estimate = string.cells.estimate
    places = ca.diag(symmetric_of(ca.DM(range(estimate.covariance.size1()))))  # of the variances in a covariance
    own = mapped(lambda place: estimate.covariance[int(place), :], delta_filter.LAYOUT.unpack(places))
    return StringCells(
        delta=estimate.delta,
        tracking=CellTracking(
            last_reading_v=string.last_readings.voltage_v,
            error_v=string.cells.voltage_fault.error_v,
            confirmed_v=string.cells.voltage_fault.confirmed_v,
            soc_variance=own.soc,
            capacity_variance=own.inverse_capacity,
            resistance_variance=own.ohmic,
        ),
        has_failed=string.has_failed,
    )
