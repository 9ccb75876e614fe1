"""The search for elements' parameters by nonlinear least squares, within their bounds and drawn to their priors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import inf, isfinite, log
from typing import TypeAlias

import numpy as np

from casmhe.cell.curves import spline_through
from casmhe.cell.elements.base import Element, changed
from casmhe.errors import InputError
from casmhe.graph.expressions import Array

Elements: TypeAlias = dict[str, Element]  # by their places in a cell, such as "r1"
KNOTS = (0.0, 0.15, 0.4, 0.7, 1.0)  # of a curve that is searched for; each costs a simulation at every step
INSIDE = 1e-3  # of a coordinate: a search cannot start on a bound


@dataclass(frozen=True, kw_only=True)
class Unknown:
    """One number to find: a parameter, or a curve's value at a `knot`. The search moves its coordinate."""

    place: str
    name: str
    knot: float | None = None
    lower: float
    typical: float
    upper: float
    spread: float

    def value_in(self, element: Element) -> float:
        value = getattr(element, self.name)
        return float(value if self.knot is None else value(self.knot))

    def coordinate(self, value: float) -> float:
        if not self._is_positive:
            return 4 * value / (self.upper - self.lower)
        return log(value) if value > 0 else -inf

    def value(self, coordinate: float) -> float:
        return float(np.exp(coordinate) if self._is_positive else coordinate * (self.upper - self.lower) / 4)

    @property
    def _is_positive(self) -> bool:
        return self.lower >= 0 and self.typical > 0


def unknowns_of(place: str, element: Element, names: Iterable[str]) -> list[Unknown]:
    """List what there is to find of these parameters. The element's present values are the typical ones."""
    unknowns = []
    for name in (name for name in names if element.parameters[name].spread):
        declared, value = element.parameters[name], getattr(element, name)
        lower, upper = declared.bounds
        for knot in KNOTS if declared.curve else [None]:
            typical = float(value if knot is None else value(knot))
            if not (isfinite(upper - lower) or (lower >= 0 and typical > 0)):
                raise InputError(f"{name} of {type(element).__name__} has no range to search; give it lower and upper")
            bounds = {"lower": lower, "typical": typical, "upper": upper}
            unknowns.append(Unknown(place=place, name=name, knot=knot, spread=declared.spread, **bounds))
    return unknowns


class Search:
    """The coordinates of some `unknowns` among `elements`, which have their typical values."""

    def __init__(self, elements: Elements, unknowns: Sequence[Unknown]) -> None:
        self.typical, self._unknowns = elements, unknowns
        table = [[each.coordinate(value) for value in (each.lower, each.typical, each.upper)] for each in unknowns]
        self.lower, self._centre, self.upper = np.reshape(table, (-1, 3)).T
        self.spreads = np.array([each.spread for each in unknowns])

    def start(self, earlier: Elements) -> Array:
        """Return the coordinates of an earlier result; the typical ones for an element that it lacks."""
        known = self.typical | earlier
        coordinates = [each.coordinate(each.value_in(known[each.place])) for each in self._unknowns]
        return np.asarray(np.clip(coordinates, self.lower + INSIDE, self.upper - INSIDE))

    def prior_residuals(self, coordinates: Array) -> Array:
        """Return the distances from the typical values, in standard deviations."""
        return np.asarray((coordinates - self._centre) / self.spreads)

    def elements(self, coordinates: Array, digits: int = 17) -> Elements:
        """Return the elements at these coordinates, with values of so many significant digits."""
        found: dict[tuple[str, str], list[float]] = {}
        for each, coordinate in zip(self._unknowns, coordinates, strict=True):
            value = float(f"{each.value(coordinate):.{digits}g}")
            found.setdefault((each.place, each.name), []).append(min(max(value, each.lower), each.upper))
        elements = dict(self.typical)
        for (place, name), values in found.items():
            parameter = values[0] if len(values) == 1 else spline_through(KNOTS, values, digits=17)
            elements[place] = changed(elements[place], **{name: parameter})
        return elements
