"""How a cell stands after a row, in the same terms for every method. Limits and a pack's cells start from this."""

from dataclasses import replace

import casadi as ca

from casmhe.battery.circuit import CellInput, CircuitState, Condition
from casmhe.battery.dynamics import RESTING_HOURS, CellDynamics, HealthStd
from casmhe.battery.recent_load import RecentLoad, loaded
from casmhe.battery.sag import Sag, sagged
from casmhe.graph.expressions import Scalar, is_finite, zeros
from casmhe.graph.layouts import blank
from casmhe.graph.logic import select
from casmhe.graph.records import leaves, record
from casmhe.mhe.system import PerInput
from casmhe.mhe.updating import Belief, Evidence

POINT_S = 36  # at 1C, to move the SOC by a point


@record
class Standing:
    state: CircuitState
    condition: Condition
    given: CellInput  # as it was believed
    error_v: Scalar  # what the estimator takes the circuit's voltage to be off by
    soc_std: Scalar
    health_std: HealthStd
    step_s: Scalar  # since the row before
    travel: Scalar  # of the SOC in that time, without the estimator's corrections
    load: RecentLoad
    sag: Sag


def blank_standing(dynamics: CellDynamics) -> Standing:
    condition = Condition(cubics=zeros(12), pair_factors=(0,) * dynamics.circuit.pair_count)
    return blank(Standing, {}, state=dynamics.circuit.state(soc=0), condition=condition)


def standing_at(dynamics: CellDynamics, belief: Belief, u: PerInput) -> Standing:
    """With no past."""
    x, std, given = belief.mean, ca.sqrt(ca.fmax(belief.variance, 0)), CellInput.of(u)
    state, condition = dynamics.state(x), dynamics.condition(x)
    return replace(
        blank_standing(dynamics),
        state=state,
        condition=replace(condition, pair_factors=condition.pair_factors[: dynamics.circuit.pair_count]),
        given=given,
        error_v=dynamics.measure(x, u) - dynamics.circuit.voltage_v(state, given, condition),
        soc_std=dynamics.reported_std(x, dynamics.state(std).soc),
        health_std=dynamics.health_std(std),
    )


def standing_after(dynamics: CellDynamics, last: Standing, belief: Belief, evidence: Evidence) -> Standing:
    circuit, interval, x, u = dynamics.circuit, evidence.interval, belief.mean, evidence.u
    now, step_s = standing_at(dynamics, belief, u), interval.duration_s
    counted = circuit.advance(now.state, interval, now.condition).soc - now.state.soc
    unseen = interval.doubt_s2 / (interval.doubt_s2 + POINT_S**2)  # charge that a gap hid shows only as a correction
    travel = counted + unseen * (now.state.soc - last.state.soc - counted)

    flowed_a = now.condition.true_a(CellInput.of(interval.drive).current_a)
    error_v, drop_v = evidence.y - dynamics.measure(x, u), dynamics.overpotential_v(x, u)
    after = replace(
        now,
        step_s=step_s,
        travel=travel,
        load=loaded(last.load, flowed_a, step_s, circuit.capacity_ah / RESTING_HOURS),
        sag=sagged(last.sag, error_v, drop_v, evidence.trusted > 0, step_s, travel),
    )
    return select(is_finite(*leaves(after)), after, last)
