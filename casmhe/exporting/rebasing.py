"""A raw state holds factors on the cell file's numbers. Under other numbers, they move so as to mean the same."""

from dataclasses import replace

import casadi as ca
import numpy as np

from casmhe.cell.circuit import CellInput, Condition
from casmhe.cell.health_model import HealthDynamics
from casmhe.cell.paper_model import CURVES, CubicDynamics
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.physical_terms import pulse_ohm
from casmhe.estimation.state_edits import Halves, StateEdit
from casmhe.estimation.step import Step
from casmhe.estimation.waking import reopened
from casmhe.graph.expressions import Array, Vector, stacked, zeros
from casmhe.io.state_records import STATED_SOC
from casmhe.mhe.system import Belief

DIGITS = 6  # of a reference, so that every machine exports the same, and single precision holds it
REFERENCE_COUNT = 3


def references(step: Step | ParallelStep) -> Array:
    """Return the numbers that the state's factors are on; none, if it has no such factors.

    For health those are the capacity, and the resistances of the fast and of the slow part. Else R0, R1 and C1.
    """
    dynamics = next(iter(step.parts.values())).dynamics
    if isinstance(dynamics, HealthDynamics):
        _, early_ohm, later_ohm = pulse_ohm(dynamics, STATED_SOC)
        numbers = np.append(
            dynamics.constants.evaluate(dynamics.circuit.capacity_ah), [early_ohm[:-1].sum(), later_ohm[-1]]
        )
    elif isinstance(dynamics, CubicDynamics) and dynamics.nominal_terms.numel():
        circuit = dynamics.circuit
        u = CellInput(current_a=0, temperature_c=circuit.reference_c)
        columns = circuit.columns(circuit.at_rest(STATED_SOC, u), u, Condition(cubics=ca.DM.ones(12)))
        numbers = dynamics.constants.evaluate(stacked(*(columns[name] for name in CURVES.values())))
    else:
        return np.empty(0)
    return np.array([float(f"{number:.{DIGITS}g}") for number in numbers])


def rebase_edit(step: Step | ParallelStep) -> StateEdit:
    """Return the edit of a started state that takes each of its `references` over this export's own."""
    learner = next(iter(step.parts.values())).dynamics

    def body(halves: Halves, ratios: Vector) -> tuple[Halves, None]:
        after = []
        for part, half in zip(step.parts.values(), halves, strict=True):
            half = reopened(part, half, ca.fabs(half.check.bank.youth) if half.check else 0)
            assert half.operating_point
            belief, condition = half.belief, half.operating_point.condition
            if isinstance(learner, HealthDynamics):
                belief, condition = _health_rebased(learner, belief, condition, ratios)
            elif isinstance(learner, CubicDynamics):
                condition = replace(condition, cubics=condition.cubics * ca.kron(ratios, ca.DM.ones(4)))
                belief = _cubics_rebased(learner, belief, ratios) if part.dynamics is learner else belief
            point = replace(half.operating_point, condition=condition)
            after.append(replace(half, belief=belief, operating_point=point))
        return tuple(after), None

    return StateEdit.of_mean_cell(step, body, zeros(REFERENCE_COUNT))


def _health_rebased(
    dynamics: HealthDynamics, belief: Belief, condition: Condition, ratios: Vector
) -> tuple[Belief, Condition]:
    layout, (capacity, fast, slow) = dynamics.layout, ca.vertsplit(ratios)
    x, variance = layout.unpack(belief.mean), layout.unpack(belief.variance)
    health = replace(
        x.health,
        capacity=x.health.capacity + ca.log(capacity),
        offset=x.health.offset * capacity,
        ohmic=x.health.ohmic + ca.log(fast),
        slow=x.health.slow + ca.log(slow),
    )
    variance = replace(variance, health=replace(variance.health, offset=variance.health.offset * capacity**2))
    *fast_pairs, slow_pair = condition.pair_factors
    condition = replace(
        condition,
        capacity_factor=condition.capacity_factor * capacity,
        r0_factor=condition.r0_factor * fast,
        pair_factors=(*(factor * fast for factor in fast_pairs), slow_pair * slow),
    )
    return replace(belief, mean=layout.pack(replace(x, health=health)), variance=layout.pack(variance)), condition


def _cubics_rebased(dynamics: CubicDynamics, belief: Belief, ratios: Vector) -> Belief:
    """Each curve has its four coefficients as terms, or else one shift of a cubic whose mean is 1."""
    x, variance = dynamics.layout.unpack(belief.mean), dynamics.layout.unpack(belief.variance)
    each = x.terms.numel() // REFERENCE_COUNT
    ratios = ca.kron(ratios, ca.DM.ones(each))
    terms = (x.terms + 1) * ratios - 1 if each == 1 else x.terms * ratios
    variance = replace(variance, terms=variance.terms * ratios**2)
    return replace(belief, mean=dynamics.layout.pack(replace(x, terms=terms)), variance=dynamics.layout.pack(variance))
