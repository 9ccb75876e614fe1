"""A dense convex QP by the dual active-set method of Goldfarb and Idnani (1983), as a CasADi graph.

CasADi's own QP solvers either generate no self-contained C or take ten times a whole Gauss-Newton step. This method
starts from the unconstrained minimum, so it costs one product when no constraint is in the way.
"""

import casadi as ca

from casmhe.graph.linalg import inverse_root
from casmhe.graph.tracing import Expr, Kernel, Values, loop
from casmhe.solvers.least_squares import violation

SATISFIED = 1e-10
NEVER = 1e200


def solve_qp(model: Values) -> Values:
    """Minimise d' hessian d / 2 + gradient' d, subject to g + g_slope d <= 0.

    Returns `step`, the sum of the multipliers as `pressure`, and `culprit`: 0, or if the constraints contradict
    each other, the 1-based number of the last row among those that do.
    """

    def newton(v: Values) -> Values:
        root = inverse_root(v.hessian)
        step = -root.T @ (root @ v.gradient)
        return Values(root=root, step=step, slack=v.g + v.g_slope @ step)

    v = model | Kernel("newton", newton)(model)
    n, rows = v.step.numel(), v.g.numel()
    if not rows:
        return Values(step=v.step, pressure=0, culprit=0)
    column, square = ca.DM.zeros(n), ca.DM.zeros(n, n)
    v = v | {"members": column, "prices": column, "normals": square, "inverse": square}
    v = v | {"entering": 0, "price": 0, "culprit": 0, "changes": 0, "violated": violation(v.slack) > SATISFIED}
    limit = 3 * min(n, rows) + 4
    v = v | loop("active_set", lambda w: _change(w, limit), v, flag="violated", limit=limit)
    return Values(step=v.step, pressure=ca.sum1(v.prices), culprit=v.culprit)


def _first(mask: Expr) -> Expr:
    """Keep only the first 1 of a mask."""
    return mask * (ca.cumsum(mask) == 1)


def _change(v: Values, limit: int) -> Values:
    """Add the most violated row to the active set, or drop a row that stands in its way.

    In coordinates where the Hessian is the identity, `normals` holds the active rows as columns, one to a slot, and
    `inverse` is its pseudo-inverse, transposed. `members` holds each slot's row number, and `prices` its multiplier.
    """
    numbers = ca.DM(range(1, v.g.numel() + 1))

    def pick(w: Values) -> Values:
        worst = ca.dot(numbers, _first(w.slack == ca.mmax(w.slack)))
        entering = ca.if_else(w.entering, w.entering, worst)
        return Values(entering=entering, row=numbers == entering)

    v = v | Kernel("pick", pick)(v)
    normal = v.root @ (v.row.T @ v.g_slope).T
    share = (normal.T @ v.inverse).T
    v = v | {"normal": normal, "share": share, "free": normal - v.normals @ share, "excess": ca.dot(v.row, v.slack)}
    v = v | Kernel("ratio_test", _ratio_test)(v)

    leaving = v.inverse @ v.slot
    pivot = ca.if_else(v.adds, v.free, leaving)
    weights = ca.if_else(v.adds, v.share - v.slot, (leaving.T @ v.inverse).T)
    inverse = v.inverse - (pivot / (ca.sumsqr(pivot) + 1e-300)) @ weights.T
    normals = v.normals + (v.adds * v.normal - v.normals @ v.slot) @ v.slot.T
    step = v.step - v.length * (v.free.T @ v.root).T
    slack = v.g + v.g_slope @ step
    more = ca.logic_or(v.entering, violation(slack) > SATISFIED) * (v.culprit == 0) * (v.changes + 1 < limit)
    kept = {name: v[name] for name in ("members", "prices", "entering", "price", "culprit")}
    return Values(kept, inverse=inverse, normals=normals, step=step, slack=slack, violated=more, changes=v.changes + 1)


def _ratio_test(v: Values) -> Values:
    room = ca.sumsqr(v.free)
    independent = ca.logic_and(room > 1e-18 * ca.sumsqr(v.normal), ca.mmin(v.members) == 0)
    to_satisfy = ca.if_else(independent, v.excess / room, NEVER)
    noise = 1e-9 * ca.mmax(ca.fabs(v.share))
    to_release = ca.if_else(ca.logic_and(v.members > 0, v.share > noise), v.prices / v.share, NEVER)
    length = ca.fmin(to_satisfy, ca.mmin(to_release))
    stuck = length >= NEVER
    adds = ca.logic_and(ca.logic_not(stuck), to_satisfy <= length)
    length = ca.if_else(stuck, 0, length)
    slot = _first(ca.if_else(adds, v.members == 0, to_release == length))
    price = v.price + length
    return Values(
        adds=adds,
        slot=slot,
        length=length,
        members=ca.if_else(slot, adds * v.entering, v.members),
        prices=ca.if_else(slot, adds * price, v.prices - length * v.share),
        price=(1 - adds) * price,
        entering=(1 - adds) * v.entering,
        culprit=stuck * ca.fmax(v.entering, ca.mmax(v.members * (v.share < -noise))),
    )
