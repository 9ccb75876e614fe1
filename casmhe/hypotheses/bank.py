"""A bank of hypotheses: a Gaussian sum (Alspach and Sorenson 1972) that keeps challenging its own leader.

The first place holds the likeliest. Each other place belongs to one `Rival`, which starts anew from the leader once
its weight is below its odds at birth, as in Page's cumulative sum, or once it has come to agree with the leader.
"""

from dataclasses import replace

import casadi as ca

from casmhe.cell.health_model import HealthDynamics
from casmhe.graph.batching import argmin, batch_like, batch_of, first_member, for_each, member_of
from casmhe.graph.expressions import Flag, Scalar, Vector, is_finite, linearised, low_pass, zeros
from casmhe.graph.linalg import lower_entries, symmetric_of
from casmhe.graph.logic import all_of, any_of, as_number, not_, select
from casmhe.graph.records import as_matrix, blank, leaves, mapped, record
from casmhe.graph.tracing import kernel
from casmhe.hypotheses.hypothesis import Hypothesis, HypothesisFilter, Premise, Shared, Unknowns
from casmhe.hypotheses.mean_row import MeanRow, RowSums
from casmhe.hypotheses.rivals import MEMBERS, NEVER, Occasion, Rival, rivals_of
from casmhe.mhe.system import Belief, PerInput

REFUTED = -1e4  # as the logarithm of a weight
PLACES = ca.DM(range(1, MEMBERS + 1)).T


@record
class BankState:
    youth: Scalar  # see `Occasion`; before the first mean row 0, or the negative of one to go on with
    recent_v: Scalar  # the voltage, low-passed
    members: Hypothesis  # a batch, with weights that add up to 1
    log_evidence: Scalar  # of the last mean row


@record
class _Round:
    """What all places share, at one mean row."""

    shared: Shared
    leader: Hypothesis
    is_first: Flag
    youth: Scalar
    recent_v: Scalar
    log_stayed: Scalar  # the share of each weight that is not taken up by the rivals at other SOCs


class Bank:
    def __init__(self, dynamics: HealthDynamics) -> None:
        self._dynamics, self._priors, self._filter = dynamics, dynamics.priors, HypothesisFilter(dynamics)
        size, others = self._filter.layout.size, (0,) * (len(dynamics.circuit.states) - 1)
        covariance = lower_entries(zeros(size, size))
        member = blank(Hypothesis, {}, mean=self._filter.unknowns(), covariance=covariance, others=others)
        self.blank = blank(BankState, {}, members=batch_like(member, MEMBERS))

    def after(self, last: BankState, sums: RowSums, u: PerInput, predicted: Belief) -> BankState:
        """Take the rows since the last call. `u` and the estimator's `predicted` belief are those of the last row."""
        constants = self._dynamics.constants
        with_leader = replace(last, members=first_member(last.members))
        round_, rivals = kernel(self._prepared, constants)(with_leader, sums, u, predicted)
        members = for_each(kernel(self._member_after, constants), (last.members, rivals, PLACES), round_)
        log_evidence = ca.logsumexp(ca.vec(members.log_weight))
        members = replace(members, log_weight=members.log_weight - log_evidence)
        return BankState(
            youth=round_.youth,
            recent_v=round_.recent_v,
            members=self._with_leader_first(members),
            log_evidence=log_evidence,
        )

    def _prepared(self, last: BankState, sums: RowSums, u: PerInput, predicted: Belief) -> tuple[_Round, Rival]:
        """Work out what all places share, and their rivals. Of its members, `last` has only the leader."""
        dynamics, priors, row, is_first = self._dynamics, self._priors, MeanRow.of(sums, u), last.youth <= 0
        leader = select(is_first, self._first_leader(predicted), last.members)
        cycles = sums.throughput_as / (3600 * dynamics.circuit.capacity_ah)
        voltage_v = select(row.is_read, row.readings.voltage_v, last.recent_v)
        novelty = cycles / priors.novel_cycles + ((voltage_v - last.recent_v) / priors.novel_v) ** 2
        novelty = as_number(row.is_read) * select(row.has_gap, 1, ca.fmin(novelty, 1))
        youth = ca.fmax(ca.fabs(last.youth) * ca.exp(-cycles / priors.youth_cycles), NEVER)
        occasion = Occasion(
            is_first=is_first,
            novelty=novelty,
            youth=select(last.youth == 0, 1, youth),
            moved_variance=select(is_first, dynamics.state(predicted.variance).soc, sums.doubt_s2 / 3600**2),
            gap_s=sums.gap_s,
        )
        shared = Shared(
            row=row,
            novelty=novelty,
            unsettled_v2=select(is_first, self._unsettled_v2(predicted, u), 0),
            estimated=dynamics.state(predicted.mean),
            weights=dynamics.condition(predicted.mean).weights,
        )
        round_ = _Round(
            shared=shared,
            leader=leader,
            is_first=is_first,
            youth=occasion.youth,
            recent_v=low_pass(
                select(last.recent_v > 0, last.recent_v, voltage_v), voltage_v, sums.duration_s, priors.novel_s
            ),
            log_stayed=-ca.log(ca.fmax(occasion.moved_variance / priors.rival_soc**2, 1)) / 2,
        )
        return round_, batch_of(rivals_of(dynamics, leader, occasion))

    def _first_leader(self, belief: Belief) -> Hypothesis:
        """Turn the estimator's belief into a hypothesis. The rivals cover the rest of a wide SOC."""
        layout, condition = self._dynamics.layout, self._dynamics.condition(belief.mean)
        x, variance = layout.unpack(belief.mean), layout.unpack(belief.variance)
        shaped = [i for i, has_shape in enumerate(self._dynamics.circuit.variations.has_shape) if has_shape]
        mean = Unknowns(
            soc=x.state.soc,
            inverse_capacity=1 / condition.capacity_factor,
            offset=x.health.offset,
            resistance=condition.r0_factor,
            shapes=tuple(condition.weights[i] for i in shaped),
        )
        variances = Unknowns(
            soc=ca.fmin(variance.state.soc, self._priors.rival_soc**2),
            inverse_capacity=variance.health.capacity * mean.inverse_capacity**2,
            offset=variance.health.offset,
            resistance=(variance.health.ohmic + variance.health.cold_factor) * mean.resistance**2,
            shapes=tuple(variance.weights[i] for i in shaped),
        )
        covariance = lower_entries(ca.diag(self._filter.layout.pack(variances)))
        return Hypothesis(log_weight=0, premise=Premise(), mean=mean, covariance=covariance, others=x.state.others)

    def _unsettled_v2(self, belief: Belief, u: PerInput) -> Scalar:
        """Return the variance of the voltage from the states that no hypothesis corrects."""
        dynamics, state = self._dynamics, self._dynamics.state(belief.mean)

        def voltage_v(others: Vector) -> Vector:
            changed = replace(state, others=tuple(ca.vertsplit(others)))
            return ca.SX(dynamics.voltage_v(dynamics.with_state(belief.mean, changed), u))

        slopes = linearised(voltage_v, ca.vcat(state.others))[1]
        return self._priors.unsettled_share**2 * slopes**2 @ ca.vcat(dynamics.state(belief.variance).others)

    def _member_after(self, member: tuple[Hypothesis, Rival, Scalar], round_: _Round) -> Hypothesis:
        last, rival, place = member
        is_first, newborn = round_.is_first, self._born(rival, round_.leader)
        last = select(is_first, round_.leader, last)
        last = replace(last, log_weight=last.log_weight + round_.log_stayed)
        lives = any_of(place == 1, all_of(not_(is_first), last.log_weight > newborn.log_weight))
        is_new = any_of(is_first, all_of(not_(lives), rival.is_new))
        after = self._filter.after(select(lives, last, newborn), is_new, round_.shared)
        return select(is_finite(*leaves(after)), after, replace(round_.leader, log_weight=REFUTED))

    def _born(self, rival: Rival, leader: Hypothesis) -> Hypothesis:
        layout, unknowns = self._filter.layout, self._filter.unknowns
        mean = replace(
            leader.mean, soc=rival.soc, inverse_capacity=rival.inverse_capacity * leader.mean.inverse_capacity
        )
        std = unknowns(
            soc=rival.soc_std,
            inverse_capacity=rival.capacity_std * mean.inverse_capacity,
            offset=rival.offset_std,
            resistance=rival.resistance_std * mean.resistance,
        )
        kept = ca.diag(1 - layout.pack(unknowns(soc=as_number(rival.is_new))))
        covariance = kept @ symmetric_of(leader.covariance) @ kept + ca.diag(layout.pack(std) ** 2)
        return Hypothesis(
            log_weight=ca.log(ca.fmax(rival.odds, NEVER)),
            premise=rival.premise,
            mean=mean,
            covariance=lower_entries(covariance),
            others=leader.others,
        )

    def _with_leader_first(self, members: Hypothesis) -> Hypothesis:
        """Let the likeliest member change places with the first. Those that agree with it give it their weight."""
        best = argmin(-members.log_weight)
        place = kernel(self._placed, self._dynamics.constants)
        members = for_each(place, (members, PLACES), best, member_of(members, best), first_member(members))
        rest = as_matrix(members.log_weight)[:, 1:]
        return replace(members, log_weight=ca.horzcat(ca.log1p(-ca.sum2(ca.exp(rest))), rest))

    def _placed(
        self, member: tuple[Hypothesis, Scalar], best: Scalar, leader: Hypothesis, first: Hypothesis
    ) -> Hypothesis:
        own, place = member
        own = select(place == 1, leader, select(place == best, first, own))

        def distance(mean: Scalar, variance: Scalar, leaders_mean: Scalar, leaders_variance: Scalar) -> Scalar:
            return ((mean - leaders_mean) ** 2 + ca.fmax(variance - leaders_variance, 0)) / leaders_variance

        apart = mapped(distance, own.mean, own.variance, leader.mean, leader.variance)
        furthest = ca.mmax(ca.vertcat(apart.soc, apart.inverse_capacity, apart.resistance, apart.offset))
        agrees = all_of(own.premise.equals(leader.premise), furthest < self._priors.agreeing_stds**2)
        return replace(own, log_weight=select(agrees, REFUTED, own.log_weight))
