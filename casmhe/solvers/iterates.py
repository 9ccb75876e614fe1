"""The rule by which a solver's answer is adopted: only if it is finite, feasible and no worse than the warm start."""

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, Vector, is_finite
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.records import leaves, record
from casmhe.solvers.least_squares import Evaluation, Outcome

FEASIBLE = 1e-7  # the largest violation that counts as none; constraints are scaled to about 1
ROUND_OFF = 1e-13  # of the cost: a rise as small as this is no rise
HARMLESS_RISE = 1e-3  # in cost, as from IPOPT's barrier: the warm start is kept, but the solve still counts as ok
HOPELESS = 1e100  # the violation of constraints that are not finite


@record
class Iterate:
    z: Vector
    end: Vector
    cost: Scalar
    violation: Scalar  # of the worst constraint
    broken_row: Scalar  # the number (from 1) of the last violated constraint, or 0


@record
class Choice:
    z: Vector
    end: Vector
    usable: Flag
    outcome: Scalar
    culprit: Scalar


def violation(g: Vector) -> Scalar:
    return ca.mmax(ca.vertcat(0, g))


def iterate_at(z: Vector, value: Evaluation) -> Iterate:
    broken = not_(value.g <= FEASIBLE)  # NaN too, which a maximum would pass over
    broken_rows = select(broken, ca.DM(range(1, value.g.numel() + 1)), 0)
    return Iterate(
        z=z,
        end=value.end,
        cost=value.cost,
        violation=select(is_finite(value.g), violation(value.g), HOPELESS),
        broken_row=ca.mmax(ca.vertcat(0, broken_rows)),
    )


def adopt(first: Iterate, last: Iterate, contradicting_row: Scalar) -> Choice:
    """Choose between the warm start and the solver's last iterate.

    `contradicting_row` is the number of a constraint whose linearisation cannot be met together with the others, or 0.
    """
    first_usable, last_usable = _is_usable(first), _is_usable(last)
    rise = select(first_usable, last.cost - first.cost, -1)
    chosen = select(all_of(last_usable, rise <= ROUND_OFF * last.cost), last, first)
    # A curved constraint may be out of reach though each of its linearisations can be met.
    unreached_row = select(is_finite(*leaves(last)), last.broken_row, 0)
    culprit = select(contradicting_row > 0, contradicting_row, unreached_row)
    trouble = select(first_usable, Outcome.REJECTED, select(culprit > 0, Outcome.INFEASIBLE, Outcome.FAILED))
    outcome = select(all_of(last_usable, rise <= HARMLESS_RISE), Outcome.OK, trouble)
    return Choice(
        z=chosen.z,
        end=chosen.end,
        usable=any_of(first_usable, last_usable),
        outcome=outcome,
        culprit=select(outcome == Outcome.INFEASIBLE, culprit, 0),
    )


def _is_usable(iterate: Iterate) -> Flag:
    return all_of(is_finite(*leaves(iterate)), iterate.violation <= FEASIBLE)
