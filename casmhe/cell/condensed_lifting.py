"""A fixed-size summary of the current over any number of uneven rows, good for a lag of any time constant.

The ripple is the current less its mean. What a lag makes of it is its Laplace transform, taken backwards from the end
of the gap. That is kept exactly at a few fixed rates, and read off between them by rational interpolation.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod

import casadi as ca

from casmhe.cell.elements.view import Gap
from casmhe.graph.expressions import Scalar, Vector, zeros
from casmhe.graph.records import Layout, blank, record
from casmhe.mhe.system import Condenser, Interval, PerInput

TIME_CONSTANTS_S = (150, 35, 10, 3, 1)  # they span the pairs that still feel a ripple
RATES = tuple(1 / tau_s for tau_s in TIME_CONSTANTS_S)  # in 1/s; at rate 0 the transform of a ripple is 0
AGE_DISCOUNT = 4  # e-foldings over a gap's length: ages beyond the gap need not fit
SHORTEST_S = 1e-3  # keeps that discount finite


@record
class Ripple:
    transform_as: Vector  # at each of RATES
    charge_moment_as2: Scalar  # the charge drawn, integrated over time; it gives the gap's mean SOC
    throughput_as: Scalar  # in and out alike
    hysteresis_forgotten: Scalar  # the gap takes a hysteresis of -1 or 1 to gained -+ (1 - forgotten)
    hysteresis_gained: Scalar


LAYOUT = Layout(blank(Ripple, {}, transform_as=zeros(len(RATES))))


def ripple_of(interval: Interval) -> Ripple | None:
    return None if interval.ripple is None else LAYOUT.unpack(interval.ripple)


def gap_of(ripple: Ripple, duration_s: Scalar) -> Gap:
    ripple_a = partial(_response_a, ripple, duration_s)
    return Gap(duration_s=duration_s, ripple_a=ripple_a, hysteresis_ends=_hysteresis_ends(ripple))


def _hysteresis_ends(ripple: Ripple) -> tuple[Scalar, Scalar]:
    kept = 1 - ripple.hysteresis_forgotten
    return ripple.hysteresis_gained - kept, ripple.hysteresis_gained + kept


class CurrentCondenser(Condenser):
    def __init__(self, hysteresis_after: Callable[[Scalar, Interval], Scalar]) -> None:
        self._hysteresis_after = hysteresis_after
        self.names = [f"ripple_{tau_s}s_as" for tau_s in TIME_CONSTANTS_S] + list(vars(LAYOUT.like))[1:]

    def of_row(self, interval: Interval) -> Vector:
        throughput_as = ca.fabs(interval.drive[0]) * interval.duration_s
        return LAYOUT.pack(self._with_hysteresis(replace(LAYOUT.like, throughput_as=throughput_as), interval))

    def joined(self, older: Interval, newer: Interval, mean_drive: PerInput) -> Vector:
        first, second, rates = ripple_of(older), ripple_of(newer), ca.DM(RATES)
        assert first and second

        def about_new_mean(part: Interval, ripple: Ripple) -> Vector:
            above_mean_a = part.drive[0] - mean_drive[0]
            return ripple.transform_as + above_mean_a * (1 - ca.exp(-rates * part.duration_s)) / rates

        decay = ca.exp(-rates * newer.duration_s)
        carried_as2 = newer.duration_s * older.duration_s * older.drive[0]
        both = replace(
            first,
            transform_as=about_new_mean(newer, second) + decay * about_new_mean(older, first),
            charge_moment_as2=first.charge_moment_as2 + second.charge_moment_as2 + carried_as2,
            throughput_as=first.throughput_as + second.throughput_as,
        )
        return LAYOUT.pack(self._with_hysteresis(both, newer))

    def _with_hysteresis(self, ripple: Ripple, interval: Interval) -> Ripple:
        lowest, highest = (self._hysteresis_after(end, interval) for end in _hysteresis_ends(ripple))
        return replace(
            ripple, hysteresis_forgotten=1 - (highest - lowest) / 2, hysteresis_gained=(highest + lowest) / 2
        )


def _response_a(ripple: Ripple, duration_s: Scalar, tau_s: Scalar) -> Scalar:
    """Return what the ripple leaves in a lag of unit gain.

    The weights are the least-squares fit of exp(-s / tau) by the exponentials of the fixed rates, over the age s.
    """
    rate, nodes, shift = 1 / tau_s, (0.0, *RATES), AGE_DISCOUNT / ca.fmax(duration_s, SHORTEST_S)
    total: Scalar = 0
    for j, own in enumerate(RATES):
        others = [node for node in nodes if node != own]
        size = ripple.transform_as[j] * prod(own + node + shift for node in nodes) / prod(own - node for node in others)
        total += size * prod(rate - node for node in others)
    return rate * total / prod(rate + node + shift for node in nodes)
