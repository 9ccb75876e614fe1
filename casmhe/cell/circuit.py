"""A cell's elements, composed: equation (1) of the paper, for any list of them.

    state'     = each element's step
    voltage_v  = the sum of each element's voltage

Simulation, every estimator, a pack's cells and the limits have their physics from here.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from math import nan
from typing import Self

import casadi as ca
import numpy as np

from casmhe.cell.condensed_lifting import gap_of, ripple_of
from casmhe.cell.curves import Curve, Polynomial, bernstein_cubic, clip_soc, to_bernstein
from casmhe.cell.electrodes import Electrodes, Windows
from casmhe.cell.elements.base import CELL_TEMPERATURE, Element, holding, is_thermal, offers, with_symbols
from casmhe.cell.elements.hysteresis import Hysteresis
from casmhe.cell.elements.rc_pair import Pair
from casmhe.cell.elements.resistor import Resistor
from casmhe.cell.elements.view import UNREAD_C, CellView, is_read
from casmhe.cell.parameters import Cell, elements_of
from casmhe.cell.variations import Variations
from casmhe.graph.expressions import Array, Scalar, Vector, linearised
from casmhe.graph.logic import select
from casmhe.graph.records import record
from casmhe.graph.tracing import Constants
from casmhe.mhe.lifting import SHORTEST_S
from casmhe.mhe.system import Interval, PerInput

SETTLED_S = 1e5  # of a steady load, after which any lag has followed it


@record
class CellInput:
    current_a: Scalar  # as measured; positive on discharge
    temperature_c: Scalar  # the cell's; but with a thermal element the ambient's, or UNREAD_C

    @classmethod
    def of(cls, u: PerInput) -> Self:
        return cls(current_a=u[0], temperature_c=u[1])


@record
class CircuitState:
    soc: Scalar
    others: tuple[Scalar, ...]  # in the order of `Circuit.states`


@record
class Condition:
    """The ways in which a cell differs from its file."""

    cubics: Vector  # the Bernstein coefficients of R0, R1 and C1, four each, as shares of the curve's mean
    r0_factor: Scalar = 1  # also on any other element that has no state
    pair_factors: tuple[Scalar, ...] = (1, 1, 1)  # the slowest pair's is also on any other element that has one
    capacity_factor: Scalar = 1
    offset_a: Scalar = 0  # of the current sensor
    weights: tuple[Scalar, ...] = ()  # of the cell's variations; `r0_factor` and `pair_factors` have their part already
    windows: Windows | None = None  # of the electrodes, once age has moved them

    def true_a(self, measured_a: Scalar) -> Scalar:
        """Remove the sensor's offset. Exactly 0 has none: it is an open switch, a dead band, or the guess for a gap."""
        return measured_a - select(measured_a == 0, 0, self.offset_a)


@dataclass(frozen=True, eq=False)
class _Part:
    """An element in its place in a cell."""

    element: Element  # with symbols for its parameters
    number: int  # among those of its kind, from 1

    def label(self, name: str) -> str:
        """Return the cell's name for one of the element's own: v1_v for the first pair's v_v, or lag_soc, lag2_soc."""
        is_numbered = self.number > 1 or isinstance(self.element, Pair)
        return re.sub("^[^_]*", rf"\g<0>{self.number}", name) if is_numbered else name

    def labelled(self, values: Mapping[str, Scalar]) -> dict[str, Scalar]:
        return {self.label(name): value for name, value in values.items()}

    def at(self, values: Mapping[str, Scalar]) -> Element:
        """Return the element with its states at these values, which go by the cell's names."""
        return holding(self.element, {name: values[self.label(name)] for name in self.element.states})


class Circuit:
    """A cell's equations on symbols.

    The voltage is that of the elements which last at rest, less the *overpotential*: the drop across the others.

    R0, R1 and C1 are each a fixed shape times a cubic. For the paper's cell the shape is flat, so the cubic is the
    whole curve, its equation (2); for a fitted cell the cubic starts at 1 and is the estimated correction.
    """

    def __init__(self, cell: Cell, constants: Constants) -> None:
        elements, cubics = _split_cubics(elements_of(cell))
        self.nominal = Condition(cubics=constants.add(cubics))
        self.capacity_ah, self.reference_c = constants.add(cell.capacity_ah), constants.add(cell.reference_c)
        self.lowest_fitted_soc, self.pair_count = constants.add(cell.soc_range[0]), len(cell.pairs)

        counts: Counter[type] = Counter()
        self._parts = []
        for element in elements:
            counts[type(element)] += 1
            self._parts.append(_Part(with_symbols(element, constants), counts[type(element)]))
        self._thermal = [part for part in self._parts if is_thermal(part.element)]
        self._lasting = [part for part in self._parts if part.element.lasts_at_rest or is_thermal(part.element)]
        self._drops = [part for part in self._parts if part not in self._lasting]
        self._lags = [part for part in self._drops if part.element.states]

        self.ocv_v: Callable[[Scalar], Scalar] = vars(self._parts[0].element)["ocv_v"]
        self.states = {part.label(name): each for part in self._parts for name, each in part.element.states.items()}
        self.states["soc"] = replace(self.states["soc"], upper=cell.highest_soc)
        self.variations = Variations(cell.variations, constants)
        self._electrodes = cell.anode_v and Electrodes.of(cell.ocv_v, cell.anode_v).symbolic(constants)
        self.lagging_states = [part.label(name) for part in self._lags for name in part.element.states]
        self.thermal_states = [name for part in self._thermal for name in part.element.states]
        self.has_closed_form = all(offers(each, "across_gap") for each in elements if offers(each, "step"))

    # States.

    def state(self, values: Mapping[str, Scalar]) -> CircuitState:
        """Return the state with these values by name, and 0 for the rest."""
        soc, *others = (values.get(name, 0) for name in self.states)
        return CircuitState(soc=soc, others=tuple(others))

    def values(self, x: CircuitState) -> dict[str, Scalar]:
        return dict(zip(self.states, (x.soc, *x.others), strict=True))

    def at_rest(self, soc: Scalar, u: CellInput, thermometer_c: Scalar = nan) -> CircuitState:
        """Return a rested cell's state. With a thermal element, it is as warm as it reads, or else as its air."""
        values: dict[str, Scalar] = {name: each.initial for name, each in self.states.items()} | {"soc": soc}
        if self._thermal:
            air_c = select(is_read(u.temperature_c), u.temperature_c, self.reference_c)
            values[CELL_TEMPERATURE] = select(is_read(thermometer_c), thermometer_c, air_c)
        cell = self._view(self.state(values), u, self.nominal)
        for part in self._parts:
            values |= part.labelled(part.at(values).start(cell))
        return self.state(values)

    def relaxed(self, x: CircuitState) -> CircuitState:
        """Return the state with nothing left in its lags."""
        return self.state(self.values(x) | {name: self.states[name].initial for name in self.lagging_states})

    def temperature_c(self, x: CircuitState, u: CellInput) -> Scalar:
        return self.values(x)[CELL_TEMPERATURE] if self._thermal else u.temperature_c

    # Motion.

    def advance(
        self,
        x: CircuitState,
        interval: Interval,
        condition: Condition,
        *,
        seen: CircuitState | None = None,
        heat_factor: Scalar = 1,
    ) -> CircuitState:
        """Step the state across one row; or, if the interval has a ripple, across all the rows condensed in it.

        Meanwhile the elements see the SOC and the temperature of the start, unless another state is to be `seen`.
        """
        u, dt_s, ripple = CellInput.of(interval.drive), interval.duration_s, ripple_of(interval)
        cell, before = self._view(seen or x, u, condition), self.values(x)
        if ripple:
            mean_charge = replace(cell, current_a=ripple.charge_moment_as2 / ca.fmax(dt_s, SHORTEST_S))
            cell = replace(cell, soc=self._parts[0].at(before).step(mean_charge, 1)["soc"])
        after, gap = dict(before), ripple and gap_of(ripple, dt_s)
        for part in (part for part in self._parts if offers(part.element, "step")):
            element, its_cell = part.at(before), self._adjusted(cell, part, condition)
            if is_thermal(element):  # its heat is that of the step's middle
                drop_v = -self._sum_v(self._drops, self._lagged(before, cell, dt_s / 2, condition), cell, condition)
                its_cell = replace(its_cell, heat_w=heat_factor * cell.current_a * drop_v)
            after |= part.labelled(element.across_gap(its_cell, gap) if gap else element.step(its_cell, dt_s))
        losing = [part for part in self._parts if offers(part.element, "lost_soc")]
        after["soc"] -= sum(part.at(before).lost_soc(self._adjusted(cell, part, condition), dt_s) for part in losing)
        return self.state(after)

    def loaded(self, x: CircuitState, u: CellInput, duration_s: Scalar, condition: Condition) -> CircuitState:
        """Move only the overpotential's states, as if a load changed neither the SOC nor the temperature."""
        return self.state(self._lagged(self.values(x), self._view(x, u, condition), duration_s, condition))

    def hysteresis_after(self, hysteresis: Scalar, interval: Interval) -> Scalar:
        """Step the hysteresis alone, which is how a gap sums it up."""
        if "hysteresis" not in self.states:
            return hysteresis
        return self.values(self.advance(self.state({"hysteresis": hysteresis}), interval, self.nominal))["hysteresis"]

    def _lagged(
        self, values: dict[str, Scalar], cell: CellView, dt_s: Scalar, condition: Condition
    ) -> dict[str, Scalar]:
        for part in self._lags:
            values = values | part.labelled(part.at(values).step(self._adjusted(cell, part, condition), dt_s))
        return values

    # Voltages.

    def own_ocv_v(self, soc: Scalar, condition: Condition) -> Scalar:
        """Return the file's OCV as age and the variations have changed it."""
        windows = condition.windows
        ocv_v = self._electrodes.ocv_v(soc, windows) if windows and self._electrodes else self.ocv_v(soc)
        return ocv_v + self.variations.ocv_v(condition.weights, soc)

    def voltage_v(self, x: CircuitState, u: CellInput, condition: Condition) -> Scalar:
        filed_v = self._sum_v(self._parts[1:], self.values(x), self._view(x, u, condition), condition)
        return self.own_ocv_v(x.soc, condition) + filed_v

    def rest_v(self, x: CircuitState, u: CellInput, condition: Condition) -> Scalar:
        filed_v = self._sum_v(self._lasting[1:], self.values(x), self._view(x, u, condition), condition)
        return self.own_ocv_v(x.soc, condition) + filed_v

    def overpotential_v(self, x: CircuitState, u: CellInput, condition: Condition) -> Scalar:
        return -self._sum_v(self._drops, self.values(x), self._view(x, u, condition), condition)

    def lagging_v(self, x: CircuitState, u: CellInput, condition: Condition) -> list[Scalar]:
        """Return the drop across each pair, and across any other element of the overpotential that has a state."""
        cell, values = self._view(x, u, condition), self.values(x)
        return [-self._sum_v([part], values, cell, condition) for part in self._lags]

    def instant_ohm(self, x: CircuitState, u: CellInput, condition: Condition) -> Scalar:
        """Return how far a further ampere lowers the voltage at once. In the usual circuit that is R0."""
        cell, values = self._view(x, u, condition), self.values(x)

        def drop_v(current_a: Scalar) -> Vector:
            return ca.SX(-self._sum_v(self._drops, values, replace(cell, current_a=current_a), condition))

        return linearised(drop_v, cell.current_a)[1]

    def half_width_v(self, soc: Scalar) -> Scalar:
        return sum(part.element.half_width_v(soc) for part in self._parts if isinstance(part.element, Hysteresis))

    def columns(self, x: CircuitState, u: CellInput, condition: Condition) -> dict[str, Scalar]:
        """Return the elements' own columns (r0_ohm, r1_ohm, c1_f, ...) and then their states, by name."""
        cell, values, own = self._view(x, u, condition), self.values(x), dict[str, Scalar]()
        for part in (part for part in self._parts if offers(part.element, "columns")):
            own |= part.labelled(part.at(values).columns(self._adjusted(cell, part, condition)))
        return {name: value for name, value in own.items() if name not in values} | values | own

    def _sum_v(
        self, parts: Iterable[_Part], values: Mapping[str, Scalar], cell: CellView, condition: Condition
    ) -> Scalar:
        # A pair's voltage is its state, and to adjust its view in vain would slow tracing down.
        views = (
            (part, cell if isinstance(part.element, Pair) else self._adjusted(cell, part, condition)) for part in parts
        )
        return sum(part.at(values).voltage_v(view) for part, view in views)

    # What the elements see.

    def _view(self, x: CircuitState, u: CellInput, condition: Condition) -> CellView:
        return CellView(
            soc=x.soc,
            current_a=condition.true_a(u.current_a),
            logged_c_rate=u.current_a / self.capacity_ah,
            capacity_ah=self.capacity_ah * condition.capacity_factor,
            temperature_c=self.temperature_c(x, u),
            reference_c=self.reference_c,
            ocv_v=self.ocv_v,
            ambient_c=u.temperature_c if self._thermal else UNREAD_C,
        )

    def _adjusted(self, cell: CellView, part: _Part, condition: Condition) -> CellView:
        """Give the view the factors by which the condition changes this element."""

        def cubic(which: int) -> Scalar:
            return bernstein_cubic(condition.cubics[4 * which : 4 * which + 4], clip_soc(cell.soc))

        element, factors = part.element, condition.pair_factors
        if isinstance(element, Hysteresis):
            return replace(cell, resistance_factor=self.variations.hysteresis_factor(condition.weights))
        if isinstance(element, Resistor):
            return replace(cell, resistance_factor=cubic(0) * condition.r0_factor)
        if isinstance(element, Pair):
            factors = tuple(factor * self.variations.knee_factor(condition.weights, cell.soc) for factor in factors)
        if isinstance(element, Pair) and part.number == 1:
            r1 = cubic(1)
            return replace(cell, resistance_factor=r1 * factors[0], tau_factor=r1 * cubic(2))
        if isinstance(element, Pair):
            return replace(cell, resistance_factor=factors[part.number - 1])
        return replace(cell, resistance_factor=factors[self.pair_count - 1] if element.states else condition.r0_factor)


def _split_cubics(elements: list[Element]) -> tuple[list[Element], list[Array]]:
    """Take the cubics out of R0, R1 and C1."""
    ocv, resistor, first, *rest = elements
    assert isinstance(resistor, Resistor) and isinstance(first, Pair)
    r0, r0_cubic = _split_cubic(resistor.r0_ohm)
    r1, r1_cubic = _split_cubic(first.r_ohm) if first.c_f else (first.r_ohm, np.ones(4))
    c1, c1_cubic = _split_cubic(first.c_f) if first.c_f else (None, np.ones(4))
    shapes = [ocv, holding(resistor, {"r0_ohm": r0}), holding(first, {"r_ohm": r1, "c_f": c1}), *rest]
    return shapes, [r0_cubic, r1_cubic, c1_cubic]


def _split_cubic(curve: Curve) -> tuple[Curve, Array]:
    """Split a curve into a shape and the Bernstein coefficients of a cubic whose mean is 1."""
    if not isinstance(curve, Polynomial) or len(curve.coefficients) > 4:
        return curve, np.ones(4)
    cubic = to_bernstein(len(curve.coefficients) - 1, 3) @ curve.coefficients
    return Polynomial((float(cubic.mean()),)), cubic / cubic.mean()
