"""A fixed-size summary of the current over any number of uneven rows, good for a lag of any time constant.

The ripple is the current less its mean. What a lag makes of it is its Laplace transform, taken backwards from the end
of the gap. That is kept exactly at a few fixed rates, and read off between them by rational interpolation.
"""

from math import prod

import casadi as ca

from casmhe.graph.tracing import Expr, Layout, Values

RATES = (1 / 150, 1 / 35, 1 / 10, 1 / 3, 1.0)  # 1/s; at rate 0 the transform of a ripple is 0
RIPPLE = Layout(transform=len(RATES), charge_moment=1, throughput_as=1, forgotten=1, hysteresis=1)


def of_row(current_a: Expr, dt_s: Expr, hysteresis_step: tuple[Expr, Expr]) -> Expr:
    decay, rise = hysteresis_step
    row = Values(throughput_as=ca.fabs(current_a) * dt_s, forgotten=1 - decay, hysteresis=rise)
    return RIPPLE.pack(RIPPLE.zeros() | row)


def join(older: Values, newer: Values, mean_a: Expr) -> Expr:
    a, b, rates = RIPPLE.unpack(older.ripple), RIPPLE.unpack(newer.ripple), ca.DM(RATES)

    def about_mean(part: Values, transform: Expr) -> Expr:
        return transform + (part.drive[0] - mean_a) * (1 - ca.exp(-rates * part.dt)) / rates

    joined = Values(
        transform=about_mean(newer, b.transform) + ca.exp(-rates * newer.dt) * about_mean(older, a.transform),
        charge_moment=a.charge_moment + b.charge_moment + newer.dt * older.dt * older.drive[0],
        throughput_as=a.throughput_as + b.throughput_as,
        forgotten=1 - (1 - a.forgotten) * (1 - b.forgotten),
        hysteresis=(1 - b.forgotten) * a.hysteresis + b.hysteresis,
    )
    return RIPPLE.pack(joined)


def response(rows: Values, dt_s: Expr, tau_s: Expr) -> Expr:
    """What the ripple leaves in a lag of unit gain, in amperes.

    The weights are the least-squares fit of exp(-s / tau) by the exponentials of the fixed rates, over the age s. The
    shift discounts ages beyond the gap, where nothing needs to fit.
    """
    rate, nodes, shift = 1 / tau_s, (0.0, *RATES), 4 / ca.fmax(dt_s, 1e-3)
    total = 0
    for j, own in enumerate(RATES):
        others = [node for node in nodes if node != own]
        size = rows.transform[j] * prod(own + node + shift for node in nodes) / prod(own - node for node in others)
        total += size * prod(rate - node for node in others)
    return rate * total / prod(rate + node + shift for node in nodes)
