"""Everything that is known of a cell before a log is read."""

import math
from dataclasses import dataclass, fields
from typing import Literal, get_args

import numpy as np

from casmhe.cell.curves import Curve
from casmhe.errors import InputError, check_choice

Timing = Literal["until_next_row", "up_to_row"]
HysteresisLaw = Literal["lag", "play"]
MAX_ACTIVATION_K = 20_000
TYPICAL_OHMIC_K, TYPICAL_PAIR_K = 1700.0, 3800.0  # activations of lithium-ion cells, for where no data tells


@dataclass(frozen=True, kw_only=True)
class Pair:
    r_ohm: Curve
    c_f: Curve | None = None
    tau_s: float | None = None
    activation_k: float = 0.0

    def __post_init__(self) -> None:
        if (self.c_f is None) == (self.tau_s is None):
            raise InputError("an RC pair takes either c_f or tau_s; give one of them")
        check_positive(r_ohm=self.r_ohm, c_f=self.c_f, tau_s=self.tau_s)


@dataclass(frozen=True, kw_only=True)
class Hysteresis:
    """Voltage hysteresis: towards OCV + `half_width_v` on charge and OCV - that on discharge, at `rate` per SOC."""

    half_width_v: Curve
    rate: float
    law: HysteresisLaw = "lag"

    def __post_init__(self) -> None:
        check_positive(rate=self.rate)
        check_choice("law", self.law, get_args(HysteresisLaw))


@dataclass(frozen=True, kw_only=True)
class Noise:
    """The standard deviations by which readings differ from the model."""

    voltage_v: float  # from row to row, at rest
    load_share: float = 0.0  # from row to row, as a share of the ohmic drop
    step_share: float = 0.0  # from row to row, as a share of the change in that drop
    slow_v: float = 0.0  # error that lasts
    resistance_share: float = 0.0  # of the resistances themselves, where no step of current showed them
    charging_share: float = 0.0  # of the pairs' voltage in a charge, where no log had one

    def __post_init__(self) -> None:
        check_positive(voltage_v=self.voltage_v)
        for field in fields(self):
            if not 0 <= getattr(self, field.name) < math.inf:
                raise InputError(f"{field.name} must be finite and not negative")


@dataclass(frozen=True, kw_only=True)
class Cell:
    """An equivalent circuit. `fit`, `from_datasheet` and `load_cell` make these, and `dataclasses.replace` changes one.

    A curve is a function of the SOC, as in `cell.ocv_v(0.5)`. docs/model.md has the equations.

    Args:
        capacity_ah: The charge from full to empty, in ampere-hours.
        ocv_v: The curve of the open-circuit voltage, in volts.
        r0_ohm: The curve of the ohmic resistance at `reference_c`, in ohms.
        pairs: One to three RC pairs, fastest first. Each has the curve `r_ohm`, either `tau_s` or the curve `c_f`, and
            an `activation_k`.
        noise: How far readings lie from the model: `voltage_v`, `load_share`, `step_share`, `slow_v`,
            `resistance_share` and `charging_share`.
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

    def __post_init__(self) -> None:
        check_positive(capacity_ah=self.capacity_ah, ocv_v=self.ocv_v, r0_ohm=self.r0_ohm, efficiency=self.efficiency)
        check_positive(ocv_std_v=self.ocv_std_v)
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


def check_positive(**values: float | Curve | None) -> None:
    for name, value in values.items():
        if value is not None:
            numbers = value(np.linspace(0, 1, 201)) if callable(value) else np.asarray(value)
            if numbers.dtype.kind not in "fiu" or not np.all((numbers > 0) & (numbers < 1e15)):
                where = " at every SOC from 0 to 1" if callable(value) else ""
                raise InputError(f"{name} must be a positive number{where}")
