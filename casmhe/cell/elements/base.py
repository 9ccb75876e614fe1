"""The base of every element, and the list of the kinds that are defined."""

import inspect
import re
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from casmhe.cell.curves import Curve, Polynomial, clip_soc
from casmhe.cell.elements.declarations import Parameter, State
from casmhe.cell.elements.history import History, Shapes
from casmhe.cell.elements.view import CellView, Gap
from casmhe.errors import InputError, check_number
from casmhe.graph.expressions import Array, Scalar
from casmhe.graph.tracing import Constants
from casmhe.tuning import STATE_PRIORS, TABLE

KINDS: dict[str, type["Element"]] = {}  # by the name that a cell file knows them by
Kind = TypeVar("Kind", bound="Element")
CELL_TEMPERATURE = "cell_temperature_c"  # the state that makes an element a thermal one


@dataclass(frozen=True)
class Element:
    """A term of a cell's model. A subclass declares each `State` and `Parameter`, and says how they act.

    It is then a frozen dataclass of its parameters, to give to `fit` or to put in a cell's `elements`. Its methods run
    once, on CasADi symbols. docs/elements.md has an example, and says what the `cell` in them holds.

    The class lists its `states` and its `parameters` by name. Set `lasts_at_rest = True` in it if its voltage is part
    of that of a rested cell.
    """

    states: ClassVar[dict[str, State]] = {}
    parameters: ClassVar[dict[str, Parameter]] = {}
    lasts_at_rest: ClassVar[bool] = False  # its voltage is part of that of a rested cell, and so makes no heat

    if TYPE_CHECKING:

        def __init__(self, **values: Any) -> None: ...

    def step(self, cell: CellView, dt_s: Scalar) -> Mapping[str, Scalar]:
        """Return the states that move, by name, after a steady current. It must hold for a step of any length.

        Args:
            cell: The cell at the step's start.
            dt_s: The step's length in seconds, from 0 up.
        """
        return {}

    def voltage_v(self, cell: CellView) -> Scalar:
        """Return what this element adds to the terminal voltage. A drop in a discharge is negative.

        Args:
            cell: The cell now.
        """
        return 0

    def lost_soc(self, cell: CellView, dt_s: Scalar) -> Scalar:
        """Return the SOC that a side reaction takes during a step, such as charge that goes to gas.

        Args:
            cell: The cell at the step's start.
            dt_s: The step's length in seconds, from 0 up.
        """
        return 0

    def start(self, cell: CellView) -> Mapping[str, Scalar]:
        """Return the states, by name, whose first guess depends on the cell. The others start at `initial`.

        Args:
            cell: The cell at the first row.
        """
        return {}

    def columns(self, cell: CellView) -> Mapping[str, Scalar]:
        """Return any columns that a result should have beside the states, by name.

        Args:
            cell: The cell now.
        """
        return {}

    def across_gap(self, cell: CellView, gap: Gap) -> Mapping[str, Scalar]:
        """Optional: do what `step` does for all the rows between two samples at once. Otherwise each row is stepped.

        Args:
            cell: The cell at the mean current and the mean SOC of those rows.
            gap: Their `duration_s`, and `ripple_a(tau_s)`: what the current's changes leave in a lag of unit gain.
        """
        raise NotImplementedError

    def regressor(self, log: History, shapes: Shapes) -> Array:
        """Optional, if the voltage is proportional to the first parameter: it then takes `fit` no search.

        Returns the voltage at the rows `log.kept`, with a column for each shape in place of that parameter.

        Args:
            log: NumPy arrays of every row's `dt_s`, `soc`, `current_a`, `flowed_a` and `temperature_c`.
            shapes: A function of an array of SOCs, which gives a column for each shape.
        """
        raise NotImplementedError

    def __init_subclass__(cls) -> None:
        declared = {name: value for name, value in vars(cls).items() if isinstance(value, State | Parameter)}
        for name in declared:
            if not re.fullmatch("[a-z][a-z0-9_]*", name) or hasattr(Element, name) or name == "kind":
                raise InputError(f"{cls.__name__} cannot declare {name}; choose another name, in lower case")
        cls.states = cls.states | {name: each for name, each in declared.items() if isinstance(each, State)}
        own = {name: each for name, each in declared.items() if isinstance(each, Parameter)}
        cls.parameters = cls.parameters | own
        settings = {name: kind for name, kind in inspect.get_annotations(cls).items() if name not in declared}
        cls.__annotations__ = {name: _type_of(each) for name, each in own.items()} | settings
        for name, each in own.items():
            setattr(cls, name, field(default=MISSING if each.value is ... else each.value))
        dataclass(frozen=True, kw_only=True)(cls)
        KINDS[kind_of(cls)] = cls
        STATE_PRIORS.update(name for name, state in cls.states.items() if state.std and name not in TABLE)
        STATE_PRIORS.update(f"{name}_drift" for name, state in cls.states.items() if state.drift)

    def __post_init__(self) -> None:
        for name, declared in self.parameters.items():
            value, label = getattr(self, name), f"{name} of {type(self).__name__}"
            if not (declared.curve and isinstance(value, Curve)):
                number = check_number(label, value, required=True)
                object.__setattr__(self, name, value := Polynomial((number,)) if declared.curve else number)
            numbers, (lower, upper) = value(np.linspace(0, 1, 201)) if callable(value) else value, declared.bounds
            if not np.all((lower - 1e-9 * abs(lower) <= numbers) & (numbers <= upper + 1e-9 * abs(upper))):
                raise InputError(f"{label} must lie from {lower:g} to {upper:g} {declared.unit}".strip())


def _type_of(parameter: Parameter) -> object:
    kind: Any = Curve if parameter.curve else float
    return kind | None if parameter.value is None else kind


def is_built_in(kind: type[Element]) -> bool:
    return kind.__module__.startswith(f"{__package__}.")


def kind_of(kind: type[Element]) -> str:
    """Return the name of a class in a cell file. Ours have a prefix, so that no later one takes a user's name."""
    return f"casmhe.{kind.__name__}" if is_built_in(kind) else kind.__name__


def is_thermal(element: Element) -> bool:
    return CELL_TEMPERATURE in element.states


def offers(element: Element, method: str) -> bool:
    """Tell whether an element has its own version of an optional method."""
    return getattr(type(element), method) is not getattr(Element, method)


def changed(element: Kind, **parameters: Any) -> Kind:
    """Return a checked copy with these parameters."""
    return replace(element, **parameters)


def holding(element: Element, values: Mapping[str, object]) -> Element:
    """Return an unchecked copy with these attributes: symbols for its parameters, or the values of its states."""
    copy = object.__new__(type(element))
    vars(copy).update(vars(element), **values)
    return copy


def with_symbols(element: Element, constants: Constants) -> Element:
    """Return a copy whose parameters are symbols. A 0 stays, so that a term which it switches off costs nothing."""

    def symbolic(name: str) -> object:
        value = getattr(element, name)
        if not isinstance(value, Curve):
            return constants.add(value) if value else value
        curve = value.symbolic(constants)
        return curve if name == "ocv_v" else lambda soc: curve(clip_soc(soc))  # only the OCV goes on past 0 and 1

    return holding(element, {name: symbolic(name) for name in element.parameters})
