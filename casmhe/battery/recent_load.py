"""The load of the last twenty minutes or so, at which the remaining energy is worked out."""

import casadi as ca

from casmhe.graph.expressions import Scalar
from casmhe.graph.logic import select
from casmhe.graph.records import record

MEMORY_S = 1200.0  # longer than a drive cycle, so that the energy does not follow each hill
LEAST_WEIGHT = 1e-12  # keeps 0 / 0 out of a row at which no time has passed


@record
class RecentLoad:
    mean_a: Scalar
    variance_a2: Scalar
    weight: Scalar  # of the rows so far; 1 once they fill the memory


def loaded(last: RecentLoad, current_a: Scalar, step_s: Scalar, resting_a: Scalar) -> RecentLoad:
    """A rest or a charge says nothing of the next discharge, so that starts afresh."""
    kept = ca.exp(-step_s / MEMORY_S)
    weight = select(last.mean_a > resting_a, kept * last.weight, 0) + 1 - kept
    gain, change_a = (1 - kept) / ca.fmax(weight, LEAST_WEIGHT), current_a - last.mean_a
    return RecentLoad(
        mean_a=last.mean_a + gain * change_a,
        variance_a2=(1 - gain) * (last.variance_a2 + gain * change_a**2),
        weight=weight,
    )
