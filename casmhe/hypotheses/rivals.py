"""The ways in which the leading hypothesis may be wrong, and the odds of each."""

from dataclasses import replace
from math import pi

import casadi as ca
import numpy as np

from casmhe.cell.health_model import HealthDynamics
from casmhe.cell.responses import MIDDLE_SOC
from casmhe.graph.expressions import Flag, Scalar
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.records import record
from casmhe.hypotheses.hypothesis import Hypothesis, Premise

SOCS = np.linspace(0, 1, 11)
NEVER = 1e-30  # as odds, which single precision can hold
MEMBERS = len(SOCS) + 8  # with the leader


@record
class Rival:
    """A copy of the leader with some changes."""

    odds: Scalar
    premise: Premise
    soc: Scalar
    is_new: Flag = False  # its SOC and its errors owe nothing to the leader's
    inverse_capacity: Scalar = 1  # a factor on the leader's
    # Standard deviations that are added to the leader's; those of capacity and resistance are shares.
    soc_std: Scalar = 0
    capacity_std: Scalar = 0
    resistance_std: Scalar = 0
    offset_std: Scalar = 0


@record
class Occasion:
    """What bears on the odds at a mean row."""

    is_first: Flag
    novelty: Scalar  # see `Shared`
    youth: Scalar  # falls from 1 as charge flows: what is wrong from the start is far likelier than a change
    moved_variance: Scalar  # of the SOC: the prior's at the start, and later that from an unknown current
    gap_s: Scalar


def rivals_of(dynamics: HealthDynamics, leader: Hypothesis, occasion: Occasion) -> list[Rival]:
    """List a rival for each place in the bank. The first is the leader's own place, and is never filled by it."""
    priors, youth = dynamics.priors, occasion.youth
    same = Rival(odds=NEVER, premise=Premise(), soc=leader.mean.soc)
    same = replace(same, is_new=not_(leader.premise.fits), soc_std=select(leader.premise.fits, 0, priors.rival_soc))
    loose = replace(same, resistance_std=priors.rival_resistance)
    worn = replace(same, capacity_std=priors.rival_capacity, resistance_std=priors.worn_resistance)
    worn = replace(worn, odds=priors.change_odds + youth * priors.capacity_odds)
    other = replace(loose, is_new=True, soc_std=priors.rival_soc)

    # The plateau of LFP lies on the knee of other chemistries, where their circuits allow for almost any error.
    level = priors.plateau_v / dynamics.circuit.ocv_v(MIDDLE_SOC)
    tested_youth = occasion.novelty * youth  # odds this high would widen the band until a reading refutes them
    plateau_odds = select(ca.fabs(level - 1) > priors.plateau_share, tested_youth * priors.plateau_odds, 0)
    any_odds = priors.mismatch_odds + youth * priors.first_mismatch_odds
    return [
        same,
        *(_at_another_soc(dynamics, leader, occasion, soc) for soc in SOCS),
        replace(worn, inverse_capacity=priors.rival_capacity_factor),
        replace(worn, inverse_capacity=1 / priors.rival_capacity_factor),
        replace(loose, odds=priors.change_odds + youth * priors.resistance_odds, offset_std=priors.rival_offset),
        *(_miscounted(dynamics, leader, tested_youth, more) for more in (1, -1)),
        replace(other, odds=plateau_odds, premise=Premise(voltage_factor=level, error_factor=priors.plateau_errors)),
        replace(other, odds=any_odds, premise=Premise(error_factor=priors.mismatch_errors)),
    ]


def _at_another_soc(dynamics: HealthDynamics, leader: Hypothesis, occasion: Occasion, soc: float) -> Rival:
    """The battery was swapped, or a gap hid some charge, or the SOC has never been known."""
    priors, width2 = dynamics.priors, dynamics.priors.rival_soc**2
    spread2 = ca.fmax(occasion.moved_variance, width2)
    density = ca.exp(-((soc - leader.mean.soc) ** 2) / (2 * spread2)) / ca.sqrt(2 * pi * spread2)
    moved = (
        (1 - width2 / spread2) * density * SOCS[1] * select(all_of(soc == 1, occasion.is_first), priors.full_odds, 1)
    )
    jumped = priors.swap_odds + priors.hidden_odds * ca.fmin(occasion.gap_s / priors.hidden_s, 1)
    return Rival(odds=moved + jumped / len(SOCS), premise=Premise(), soc=soc, is_new=True, soc_std=priors.rival_soc)


def _miscounted(dynamics: HealthDynamics, leader: Hypothesis, youth: Scalar, more: int) -> Rival:
    """The pack has `more` cells in series than was stated, and so the SOC that the voltage then shows."""
    priors, series = dynamics.priors, dynamics.stated_series
    is_moot = any_of(series == 1, series > priors.most_miscounted, dynamics.comes_in_blocks)
    factor = select(is_moot, 1, 1 + more / series)
    shown = dynamics.inverse_ocv(leader.premise.voltage_factor / factor * dynamics.circuit.ocv_v(leader.mean.soc))

    def start_density(soc: Scalar) -> Scalar:
        return 1 + priors.miscount_full_odds * ca.exp(-(((1 - soc) / priors.rival_soc) ** 2) / 2)

    odds = select(is_moot, 0, youth * priors.miscount_odds * start_density(shown) / start_density(leader.mean.soc))
    return Rival(odds=odds, premise=Premise(voltage_factor=factor), soc=shown, is_new=True, soc_std=priors.rival_soc)
