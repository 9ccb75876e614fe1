"""A logger repeats a cell's voltage between polls, and so does a frozen tap. That would hide its resistance."""

from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, is_finite
from casmhe.graph.logic import any_of, select
from casmhe.graph.records import record

NOTICED_C_RATE = 0.05  # a change of load that moves any cell by some millivolts


@record
class Held:
    """A cell's latest reading."""

    voltage_v: Scalar
    c_rate: Scalar  # when it first read so
    is_stale: Flag  # it has not followed a change of load


def held_after(cell: tuple[Held, Scalar], c_rate: Scalar) -> Held:
    last, voltage_v = cell
    repeated = replace(last, is_stale=any_of(last.is_stale, ca.fabs(c_rate - last.c_rate) > NOTICED_C_RATE))
    new = Held(voltage_v=voltage_v, c_rate=c_rate, is_stale=False)
    changed = select(is_finite(voltage_v, c_rate), new, replace(last, is_stale=False))
    return select(voltage_v == last.voltage_v, repeated, changed)
