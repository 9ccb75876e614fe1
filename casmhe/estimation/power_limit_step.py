"""The limits of current, power and energy, from the state of a running estimator."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from math import inf, isnan

import casadi as ca
import numpy as np

from casmhe.cell.parameters import Cell
from casmhe.cell.sensors import HIGHEST_OCV_SHARE
from casmhe.errors import CasmheWarning, InputError, check_number
from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.step import Step
from casmhe.graph.expressions import Array, Flag, Function, Scalar
from casmhe.graph.records import Layout, Tree, blank, leaves
from casmhe.graph.runner import STEP_NAME, Runner
from casmhe.limits.power_and_energy import Allowance, LimitRequest, LimitSearch
from casmhe.pack.delta_filter import Delta
from casmhe.pack.layout import Pack
from casmhe.pack.series import StringState

PULSE_S = 10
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
    names = list(vars(REQUEST.like))
    if isinstance(given, Mapping):
        given = {name: value for name, value in given.items() if name in names or value is not None}
    if not isinstance(given, Mapping) or not {"min_voltage_v", "max_voltage_v"} <= set(given) <= set(names):
        optional = "max_current_a and pulse_s"
        raise InputError(f"limits must be a dict of min_voltage_v and max_voltage_v, and maybe {optional}")
    given = {"max_current_a": None, "pulse_s": PULSE_S, **given}
    low_v, high_v, most_a, pulse_s = (check_number(k, given[k], required=k != "max_current_a") for k in names)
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
    most_a = inf if isnan(most_a) else most_a
    return LimitRequest(min_voltage_v=low_v, max_voltage_v=high_v, max_current_a=most_a, pulse_s=pulse_s)


class LimitStep:
    """The limits of a cell or a string, as a function of the shape that a `Runner` takes, with no state.

    Its row is a request, and then the estimator's state at these `positions`. Its result is one cell's `Allowance`.
    """

    def __init__(self, cell: Cell, step: Step | ParallelStep, string: StringStep | None) -> None:
        main, self._search = step.main.state, LimitSearch(cell, step.main.dynamics.priors)
        self.positions = [step.state_size - main.size + i for i in main.positions(lambda state: state.operating_point)]
        self.constants = self._search.constants.values
        like = REQUEST.like, main.like.operating_point
        if string:
            self.positions += string.positions(_cell_inputs)
        self._row: Layout[Tree] = Layout(like + _cell_inputs(string.string.like) if string else like)

    def function(self, name: str = STEP_NAME) -> Function:
        search, unused, row = self._search, ca.MX.sym("unused"), ca.MX.sym("row", self._row.size)
        request, point, *cells = self._row.unpack(row)
        allowance = search.of_string(point, request, *cells) if cells else search.of_cell(point, request)
        return ca.Function(name, [unused, search.constants.argument, row], [unused, ALLOWANCE.pack(allowance)])

    def run(self, request: LimitRequest, pack: Pack, states: Array) -> Array:
        """Return the `COLUMNS` in the pack's units, for each row of `states`, which has the `positions` alone."""
        rows = np.hstack([np.tile(leaves(request), (len(states), 1)), states])
        return self._runner.run(rows)[:, :-1] * [pack.factor(name) for name in COLUMNS]

    @cached_property
    def _runner(self) -> Runner:
        return Runner(self.function(), self.constants, compiled=True, quiet=True)


def _cell_inputs(string: StringState) -> tuple[Delta, Scalar, Flag]:
    return string.cells.estimate.delta, string.cells.voltage_fault.confirmed_v, string.has_failed
