"""Everything that is known of a cell before a log is read."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

from casmhe.cell.chemistries import chemistry_named
from casmhe.cell.curves import Curve, check_positive
from casmhe.cell.elements import depletion, gassing, thermal  # noqa: F401  (a cell file may name them)
from casmhe.cell.elements.base import Element, is_built_in, is_thermal
from casmhe.cell.elements.checks import trial
from casmhe.cell.elements.hysteresis import Hysteresis
from casmhe.cell.elements.ocv import Ocv
from casmhe.cell.elements.rc_pair import Pair
from casmhe.cell.elements.resistor import Resistor
from casmhe.cell.variations import Variation
from casmhe.errors import InputError, check_choice

Timing = Literal["until_next_row", "up_to_row"]
MAX_ACTIVATION_K = 20_000
MOST_VARIATIONS = 12


@dataclass(frozen=True, kw_only=True)
class Noise:
    """The standard deviations by which readings differ from the model."""

    voltage_v: float  # from row to row, at rest
    load_share: float = 0.0  # from row to row, as a share of the ohmic drop
    step_share: float = 0.0  # from row to row, as a share of the change in that drop
    slow_v: float = 0.0  # error that lasts
    resistance_share: float = 0.0  # of the resistances themselves, where no step of current showed them
    charging_share: float = 0.0  # of the pairs' voltage in a charge, where no log had one
    relaxation_share: float = 0.0  # of the pairs' voltage either way, where their shapes are not the cell's own
    capacity_share: float = 0.0  # of the capacity, where no log ran from full to empty

    def __post_init__(self) -> None:
        check_positive(voltage_v=self.voltage_v)
        for field in fields(self):
            if not 0 <= getattr(self, field.name) < math.inf:
                raise InputError(f"{field.name} must be finite and not negative")


@dataclass(frozen=True, kw_only=True)
class Cell:
    """An equivalent circuit. `fit`, `from_datasheet` and `load_cell` make these, and `dataclasses.replace` changes one.

    A curve is a function of the SOC, as in `cell.ocv_v(0.5)`, and takes arrays and CasADi symbols too.
    docs/model.md has the equations.

    Args:
        capacity_ah: The charge from full to empty, in ampere-hours.
        ocv_v: The curve of the open-circuit voltage, in volts.
        r0_ohm: The curve of the ohmic resistance at `reference_c`, in ohms.
        pairs: One to three RC pairs, fastest first. Each has the curve `r_ohm`, either `tau_s` or the curve `c_f`, and
            an `activation_k`.
        noise: How far readings lie from the model: `voltage_v`, `load_share`, `step_share`, `slow_v`,
            `resistance_share`, `charging_share`, `relaxation_share` and `capacity_share`.
        ocv_std_v: The curve of how well the OCV is known, as a standard deviation in volts. Default None, for the
            noise's `slow_v` at every SOC.
        hysteresis: Its curve `half_width_v`, its `rate` per unit of SOC, and its `law`, 'lag' or 'play'. Default None.
        r0_activation_k: R0's activation energy over the gas constant, in kelvins. Default 0.0, for no effect of
            temperature.
        reference_c: The temperature at which the curves hold, in degrees Celsius. Default 25.0.
        efficiency: The share of the measured charge that moves the SOC. Default 1.0.
        current_flows: Whether a row's current flowed 'up_to_row', or flows 'until_next_row'. Default 'up_to_row'.
        soc_range: The lowest and highest SOC that the data covered. Default (0.0, 1.0).
        source: Free text on where it came from. Default ''.
        elements: Any further terms of the model: a thermal one, those of lead-acid, or your own of `Element`.
            Default ().
        chemistry: Its name, as given or as `fit` recognised it. Default None.
        rated_ah: The capacity on the label, in ampere-hours. Default None.
        variations: The ways in which the cell may differ from these curves, which `robust` and `ekf` learn. Each has
            one standard deviation of `ocv_v`, `r0`, `pairs`, `knee` and `hysteresis`. Default ().
        highest_soc: How far past full the SOC is followed. Default 1.0.
        anode_v: The curve of the anode's potential against lithium, in volts, by which `robust` and `ekf` follow how
            age reshapes the OCV. Default None, for an OCV that keeps its shape.
    """

    capacity_ah: float
    ocv_v: Curve
    r0_ohm: Curve
    pairs: tuple[Pair, ...]
    noise: Noise
    ocv_std_v: Curve | None = None
    hysteresis: Hysteresis | None = None
    r0_activation_k: float = 0.0
    reference_c: float = 25.0
    efficiency: float = 1.0
    current_flows: Timing = "up_to_row"
    soc_range: tuple[float, float] = (0.0, 1.0)
    source: str = ""
    elements: tuple[Element, ...] = ()
    chemistry: str | None = None
    rated_ah: float | None = None
    variations: tuple[Variation, ...] = ()
    highest_soc: float = 1.0
    anode_v: Curve | None = None

    def __post_init__(self) -> None:
        check_positive(capacity_ah=self.capacity_ah, ocv_v=self.ocv_v, r0_ohm=self.r0_ohm, efficiency=self.efficiency)
        check_positive(ocv_std_v=self.ocv_std_v, rated_ah=self.rated_ah)
        if self.chemistry is not None:
            chemistry_named(self.chemistry)
        if len(self.variations) > MOST_VARIATIONS or any(
            len(each.pairs) not in (0, len(self.pairs)) for each in self.variations
        ):
            raise InputError(
                f"give at most {MOST_VARIATIONS} variations, each with a number for every pair or for none"
            )
        if not 1 <= self.highest_soc <= 2:
            raise InputError("highest_soc must lie from 1 to 2")
        object.__setattr__(self, "elements", check_elements(self.elements))
        check_choice("current_flows", self.current_flows, get_args(Timing))
        if not 1 <= len(self.pairs) <= 3:
            raise InputError(f"the cell has {len(self.pairs)} RC pairs; give one to three")
        if not self.ocv_v(1.0) > self.ocv_v(0.0):
            raise InputError("ocv_v must be higher at full (SOC 1) than at empty (SOC 0)")
        if not -80 <= self.reference_c <= 150 or not all(abs(k) <= MAX_ACTIVATION_K for k in self.activations_k):
            raise InputError(f"reference_c must lie from -80 to 150, and each activation_k within {MAX_ACTIVATION_K}")
        if not 0 <= self.soc_range[0] <= self.soc_range[1] <= 1:
            raise InputError("soc_range must be two rising numbers from 0 to 1")

    @property
    def activations_k(self) -> list[float]:
        return [self.r0_activation_k, *(pair.activation_k for pair in self.pairs)]


def elements_of(cell: Cell) -> list[Element]:
    """List a cell's model: the OCV, R0, the pairs, any hysteresis, and the further elements."""
    ocv = Ocv(ocv_v=cell.ocv_v, efficiency=cell.efficiency)
    resistor = Resistor(r0_ohm=cell.r0_ohm, activation_k=cell.r0_activation_k)
    hysteresis = [cell.hysteresis] if cell.hysteresis else []
    return [ocv, resistor, *cell.pairs, *hysteresis, *cell.elements]


def cell_of(elements: Sequence[Element], **others: Any) -> Cell:
    """Invert `elements_of`. The `others` are the fields of a cell that no element holds."""
    ocv, resistor, *rest = elements
    assert isinstance(ocv, Ocv) and isinstance(resistor, Resistor)
    return Cell(
        ocv_v=ocv.ocv_v,
        efficiency=ocv.efficiency,
        r0_ohm=resistor.r0_ohm,
        r0_activation_k=resistor.activation_k,
        pairs=tuple(each for each in rest if isinstance(each, Pair)),
        hysteresis=next((each for each in rest if isinstance(each, Hysteresis)), None),
        elements=tuple(each for each in rest if not isinstance(each, Pair | Hysteresis)),
        **others,
    )


def has_users_elements(cell: Cell) -> bool:
    return not all(is_built_in(type(each)) for each in cell.elements)


def check_elements(elements: object) -> tuple[Element, ...]:
    """Return the further elements of a cell, if they can be that."""
    if not isinstance(elements, list | tuple) or not all(isinstance(each, Element) for each in elements):
        raise InputError(f"elements is {elements!r:.60}; give a list of instances, such as [Diffusion()]")
    if any(isinstance(each, Ocv | Resistor | Pair | Hysteresis) for each in elements):
        raise InputError("the OCV, R0, the pairs and the hysteresis have keys of their own; take them out of elements")
    if sum(map(is_thermal, elements)) > 1:
        raise InputError("a cell has one temperature; give one thermal element")
    names = Counter(name for each in {type(each): each for each in elements}.values() for name in trial(each)[0])
    if twice := [name for name, count in names.items() if count > 1]:
        raise InputError(f"two kinds of element have a state or a column {twice[0]}; rename one")
    return tuple(elements)
