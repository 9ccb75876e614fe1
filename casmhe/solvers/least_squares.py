"""The problem that every solver takes, and the rule by which its answer is adopted."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import casadi as ca

from casmhe.graph.tracing import Block, Expr, Kernel, Layout, Values, is_finite

FEASIBLE = 1e-7  # the largest violation that counts as none; constraints are scaled to about 1
NO_WORSE = 1e-3  # a rise in cost below this is round-off or the barrier, and no sign of trouble


class Outcome(IntEnum):
    PREDICTED = 0
    OK = 1
    REJECTED = 2
    FAILED = 3
    INFEASIBLE = 4


@dataclass(frozen=True)
class Problem:
    """Minimise `cost` over `z`, subject to `g <= 0`.

    `evaluate` maps `z` and the problem's data to `cost`, `g` and `end`, a by-product that the caller wants.
    `linearise` adds `gradient`, the lower triangle of the Gauss-Newton `hessian`, `g_slope` and `end_slope`.
    """

    evaluate: Block
    linearise: Block

    def data(self, like: Values) -> Layout:
        names = dict.fromkeys(self.evaluate.inputs + self.linearise.inputs)
        return Layout(**{name: like[name].sparsity() for name in names if name != "z"})

    def nlp(self, like: Values) -> dict[str, Any]:
        """The problem as `casadi.nlpsol` takes it, with its data packed in `p`."""
        layout = self.data(like)
        x, p = ca.MX.sym("x", like.z.numel()), ca.MX.sym("p", layout.size)
        result = self.evaluate(layout.unpack(p) | {"z": x})
        return {"x": x, "p": p, "f": result.cost, "g": result.g}


def violation(g: Expr) -> Expr:
    return ca.mmax(ca.vertcat(0, g))


def point(z: Expr, result: Values) -> Expr:
    """An iterate as one vector: its cost, its violation, `z`, `end`, and the number of its last violated row, or 0."""
    broken = ca.logic_not(result.g <= FEASIBLE)  # NaN too, which a maximum would pass over
    last_broken = violation(broken * ca.DM(range(1, result.g.numel() + 1)))
    worst = ca.if_else(is_finite(result.g), violation(result.g), 1e100)
    return ca.vertcat(result.cost, worst, z, result.end, last_broken)


def adopt(first: Expr, last: Expr, culprit: Expr, size: int) -> Values:
    """Choose between the warm start and the solver's last iterate, which is taken only if feasible and no worse.

    `culprit` is the 1-based row of `g` that cannot be met, or 0. `usable` tells if the chosen point is feasible.
    """

    def choose(v: Values) -> Values:
        start_ok, last_ok = (ca.logic_and(is_finite(p), p[1] <= FEASIBLE) for p in (v.first, v.last))
        rise = ca.if_else(start_ok, v.last[0] - v.first[0], -1)
        chosen = ca.if_else(ca.logic_and(last_ok, rise <= 1e-13 * v.last[0]), v.last, v.first)
        # A curved constraint may be out of reach though each of its linearisations can be met.
        culprit = ca.if_else(v.culprit, v.culprit, is_finite(v.last) * v.last[-1])
        trouble = ca.if_else(start_ok, Outcome.REJECTED, ca.if_else(culprit, Outcome.INFEASIBLE, Outcome.FAILED))
        outcome = ca.if_else(ca.logic_and(last_ok, rise <= NO_WORSE), Outcome.OK, trouble)
        return Values(
            z=chosen[2 : 2 + size],
            end=chosen[2 + size : -1],
            usable=ca.logic_or(start_ok, last_ok),
            outcome=outcome,
            culprit=culprit * (outcome == Outcome.INFEASIBLE),
        )

    return Kernel("adopt", choose)(Values(first=first, last=last, culprit=culprit))
