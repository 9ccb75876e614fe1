"""Running sums that keep their digits when each step is near the round-off of the total (Kahan, 1965)."""

from collections import Counter
from typing import Any

import casadi as ca

from casmhe.graph.expressions import LARGEST, Scalar

SIGNS = {ca.OP_ADD: (1, 1), ca.OP_SUB: (1, -1), ca.OP_NEG: (-1,)}  # of each operand


def carried(new: Scalar, old: Scalar, carry: Scalar) -> tuple[Scalar, Scalar]:
    """`new` with the `carry` that earlier steps lost to round-off, and what this step loses. They are SX.

    Unless `new` is `old` plus other terms, it is no running sum, and is returned as it is.
    """
    counts: Counter[int] = Counter()
    terms: dict[int, Any] = {}

    def gather(part: Any, sign: int) -> None:
        if part.op() in SIGNS:
            for i, its_sign in enumerate(SIGNS[part.op()]):
                gather(part.dep(i), sign * its_sign)
        else:
            terms[hash(part)] = part
            counts[hash(part)] += sign

    gather(new, 1)
    if counts.pop(hash(old), 0) != 1:
        return new, 0
    step = sum((count * terms[key] for key, count in counts.items() if count), carry)
    total = old + step
    # The minimum changes nothing, but keeps CasADi from cancelling the very terms whose round-off is wanted.
    return total, step - (ca.fmin(total, LARGEST) - old)
