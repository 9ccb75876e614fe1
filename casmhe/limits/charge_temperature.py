"""The test of whether a cell is at a temperature at which it may be charged."""

import casadi as ca

from casmhe.cell.circuit import Circuit
from casmhe.cell.elements.view import is_read
from casmhe.cell.operating_point import OperatingPoint
from casmhe.cell.sensors import NEVER_READ_S
from casmhe.graph.expressions import Flag, Scalar
from casmhe.graph.logic import all_of, any_of, between, not_
from casmhe.graph.records import record


@record
class ThermalStatus:
    """What an estimator knows of a temperature that it models."""

    variance_c2: Scalar
    thermometer_age_s: Scalar


def may_charge(
    circuit: Circuit, point: OperatingPoint, thermal: ThermalStatus | None, low_c: Scalar, high_c: Scalar, stds: Scalar
) -> Flag:
    """Tell whether the temperature is known to lie in the range. Ends of NaN are no range, and allow any."""
    temperature_c = circuit.temperature_c(point.state, point.input)
    if thermal:
        is_known = any_of(thermal.thermometer_age_s < NEVER_READ_S, is_read(point.input.temperature_c))
        margin_c = stds * ca.sqrt(ca.fmax(thermal.variance_c2, 0))
    else:  # the reference stands in until there is a reading
        is_known, margin_c = temperature_c != circuit.reference_c, 0
    return any_of(not_(low_c < high_c), all_of(is_known, between(temperature_c, low_c + margin_c, high_c - margin_c)))
