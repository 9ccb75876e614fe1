"""What an element's equations are given: the cell at one moment, and the rows of a gap."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from casmhe.cell.curves import Values
from casmhe.graph.expressions import Flag, Scalar

KELVIN = 273.15
UNREAD_C = -KELVIN  # the ambient temperature of a row that has none


def is_read(temperature_c: Scalar) -> Flag:
    """Tell a temperature from UNREAD_C and from NaN."""
    return temperature_c > UNREAD_C / 2


def arrhenius(activation_k: Values | float, temperature_c: Values | float, reference_c: Values | float) -> Values:
    exponent = activation_k * (1 / (temperature_c + KELVIN) - 1 / (reference_c + KELVIN))
    return np.exp(exponent) if isinstance(exponent, np.ndarray) else ca.exp(exponent)


@dataclass(frozen=True, kw_only=True)
class CellView:
    """The cell as one element sees it. During a step, it is as at the step's start, under the step's current."""

    soc: Scalar
    current_a: Scalar  # positive on discharge, without the sensor's offset
    logged_c_rate: Scalar  # as it was read, in the cell file's capacities; no estimate changes it
    capacity_ah: Scalar  # as it is now
    temperature_c: Scalar
    reference_c: Scalar
    ocv_v: Callable[[Scalar], Scalar]
    resistance_factor: Scalar = 1  # on this element's resistances: age, unmeasured cold, or one cell of a pack
    tau_factor: Scalar = 1  # on its time constant, in the paper's model
    # For a thermal element only.
    ambient_c: Scalar = UNREAD_C
    heat_w: Scalar = 0

    @property
    def has_ambient(self) -> Flag:
        return is_read(self.ambient_c)

    def arrhenius(self, activation_k: Scalar) -> Scalar:
        """Return the factor by which cold has raised a resistance with that activation."""
        return arrhenius(activation_k, self.temperature_c, self.reference_c)


@dataclass(frozen=True, kw_only=True)
class Gap:
    """The rows between two samples, summed up. The `CellView` beside it has their mean current and their mean SOC."""

    duration_s: Scalar
    ripple_a: Callable[[Scalar], Scalar]  # what the current's changes leave in a lag of this time constant
    hysteresis_ends: tuple[Scalar, Scalar]  # where these rows take a hysteresis of -1, and of 1
