"""One element by its own equations over a whole log, in which the SOC and the temperature are known."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import casadi as ca
import numpy as np

from casmhe.cell.curves import Curve
from casmhe.cell.elements.base import Element, holding, with_symbols
from casmhe.cell.elements.view import UNREAD_C, CellView
from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Scalar, Vector, stacked
from casmhe.graph.logic import select
from casmhe.graph.over_rows import over_rows
from casmhe.graph.tracing import Constants


@dataclass(frozen=True, kw_only=True)
class Rows:
    """What an element sees at each row. A number stands for all rows."""

    dt_s: Array | float = 0.0
    soc: Array
    current_a: Array
    temperature_c: Array
    ambient_c: Array | float = UNREAD_C
    heat_w: Array | float = 0.0
    starts: Array | float = 0.0  # 1 where the element starts anew

    def table(self) -> Array:
        return np.column_stack(np.broadcast_arrays(*vars(self).values())).astype(float)


@dataclass(frozen=True)
class LinearisedVoltage:
    """An element's voltage at some rows, and how that would change with the OCV, which it reads at some SOCs."""

    voltage_v: Array
    socs: Array  # a column for each time that it reads the OCV
    gains: Array  # likewise


class ElementRun:
    def __init__(self, element: Element, ocv_v: Curve, capacity_ah: float, reference_c: float) -> None:
        self._constants = Constants()
        self._element, self._ocv_v = with_symbols(element, self._constants), ocv_v.symbolic(self._constants)
        self._capacity_ah, self._reference_c = capacity_ah, reference_c
        self._row, self._states = ca.SX.sym("row", len(fields(Rows))), ca.SX.sym("states", len(element.states))
        self._seen = dict(zip((each.name for each in fields(Rows)), ca.vertsplit(self._row), strict=True))

    def states(self, rows: Rows) -> Array:
        """Return a column for each state, as it is after each row's step."""
        if not self._element.states:
            return np.empty((len(rows.soc), 0))
        cell, values = self._view(self._ocv_v), self._values()
        initial = {name: state.initial for name, state in self._element.states.items()}
        first = initial | dict(holding(self._element, initial).start(cell))
        moved = values | dict(holding(self._element, values).step(cell, self._seen["dt_s"]))
        after = stacked(*(select(self._seen["starts"] > 0, first[name], moved[name]) for name in values))
        return self._run(self._states, self._row, after, after, rows.table())

    def voltage(self, rows: Rows, states: Array) -> LinearisedVoltage:
        socs, changes = list[Scalar](), list[Scalar]()

        def changed_ocv_v(soc: Scalar) -> Scalar:
            socs.append(soc)
            changes.append(ca.SX.sym("change"))
            return self._ocv_v(soc) + changes[-1]

        voltage_v = ca.SX(holding(self._element, self._values()).voltage_v(self._view(changed_ocv_v)))
        change = stacked(*changes)
        result = ca.substitute(stacked(voltage_v, *socs, ca.gradient(voltage_v, change)), change, 0 * change)
        unused, table = ca.SX.sym("unused"), np.hstack([rows.table(), states])
        values = self._run(unused, ca.vertcat(self._row, self._states), unused, result, table)
        return LinearisedVoltage(values[:, 0], *np.split(values[:, 1:], 2, axis=1))

    def _run(self, state: Vector, row: Vector, after: Vector, result: Vector, table: Array) -> Array:
        values = over_rows(state, row, after, result, self._constants, np.zeros(state.numel()), table)
        if not np.isfinite(values).all():
            name = type(self._element).__name__
            raise InputError(f"{name} gives no number at some row; use casadi's functions, and narrow its bounds")
        return values

    def _values(self) -> dict[str, Scalar]:
        return {name: self._states[i] for i, name in enumerate(self._element.states)}

    def _view(self, ocv_v: Callable[[Scalar], Scalar]) -> CellView:
        seen = {name: self._seen[name] for name in ("soc", "current_a", "temperature_c", "ambient_c", "heat_w")}
        fixed = {"capacity_ah": self._capacity_ah, "reference_c": self._reference_c}
        return CellView(ocv_v=ocv_v, logged_c_rate=seen["current_a"] / self._capacity_ah, **seen, **fixed)
