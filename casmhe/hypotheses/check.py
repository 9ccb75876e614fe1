"""The check of an estimate by a bank of hypotheses, which may widen its band, overrule it, or find a mismatch."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import zip_longest

import casadi as ca

from casmhe.cell.health_model import Health, HealthDynamics
from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.records import blank, record, zeros_like
from casmhe.graph.tracing import kernel, when
from casmhe.hypotheses.bank import Bank, BankState
from casmhe.hypotheses.mean_row import RowSums, Sample
from casmhe.hypotheses.mixture import Moments, Posterior, chance_of_mismatch, moments_of, posterior_of
from casmhe.mhe.system import Belief, FirstGuess, PerInput, PerVariable
from casmhe.screening.clock import has_elapsed
from casmhe.tuning import Priors


@record
class Verdict:
    """What the hypotheses make of the estimate, until their next mean row."""

    mismatch: Flag  # the readings are not of this cell
    # The least variances that may be reported.
    soc_variance: Scalar
    capacity_variance: Scalar  # of its logarithm

    def widened(self, dynamics: HealthDynamics, variance: PerVariable) -> PerVariable:
        own = dynamics.layout.unpack(variance)
        state = replace(own.state, soc=ca.fmax(own.state.soc, self.soc_variance))
        health = replace(own.health, capacity=ca.fmax(own.health.capacity, self.capacity_variance))
        return dynamics.layout.pack(replace(own, state=state, health=health))


@record
class CheckState:
    verdict: Verdict
    sums: RowSums  # since the bank's last mean row
    bank: BankState
    unsuspected: Belief  # the estimate when a mismatch was last unlikely, whose health outlasts one


@record
class Checked:
    state: CheckState
    belief: Belief
    overruled: Flag  # so the window must open anew, at this belief


@record
class _Finding:
    """The bank after a mean row."""

    chance: Scalar  # of a mismatch
    mismatch: Flag
    posterior: Posterior[Moments]  # given that there is one, or that there is none


def checked_priors(given: Mapping[str, float]) -> Priors:
    """Return the priors of an estimator with hypotheses. A user's own of the capacity or offset has no rivals."""
    priors = Priors(given)
    rivals = {"capacity_odds": 0, "change_odds": 0} if priors.is_given("capacity") else {}
    rivals |= {"rival_offset": 0} if priors.is_given("offset") else {}
    return Priors({"gap_odds": priors.checked_gap_odds, **rivals, **given})


class Check:
    def __init__(self, dynamics: HealthDynamics, first_guess: FirstGuess) -> None:
        self.dynamics, self._first_guess, self._priors = dynamics, first_guess, dynamics.priors
        self._bank = Bank(dynamics)
        self.blank = blank(CheckState, dynamics.axes, bank=self._bank.blank)

    def after(self, last: Checked, sample: Sample, predicted: Belief) -> Checked:
        """Take a row. `last` holds the estimate at this row, and `predicted` is that from earlier rows alone."""
        sums, is_due = kernel(self._summed, self.dynamics.constants)(last.state.sums, sample, last.state.bank.youth)
        return when(is_due, self._judged, replace(last, state=replace(last.state, sums=sums)), sample.u, predicted)

    def _summed(self, sums: RowSums, sample: Sample, youth: Scalar) -> tuple[RowSums, Flag]:
        sums = sums.plus(sample)
        return sums, any_of(has_elapsed(sums.duration_s, self._priors.mean_row_s), youth <= 0)

    def _judged(self, last: Checked, u: PerInput, predicted: Belief) -> Checked:
        constants, state = self.dynamics.constants, last.state
        bank = self._bank.after(state.bank, state.sums, u, predicted)
        chance = chance_of_mismatch(bank.members)
        mismatch = kernel(self._is_mismatch, constants)(chance, state.verdict.mismatch)
        posterior = posterior_of(bank.members, not_(mismatch))
        finding = _Finding(posterior=moments_of(posterior), chance=chance, mismatch=mismatch)
        after = kernel(self._weighed, constants)(last, finding, u, predicted)
        x = self.dynamics.layout.unpack(after.belief.mean)
        spreads = posterior.soc.spread_about(x.state.soc), posterior.capacity.spread_about(x.health.capacity)
        verdict = kernel(self._verdict, constants)(finding, x.state.soc, *spreads)
        return replace(after, state=replace(after.state, bank=bank, verdict=verdict))

    def _is_mismatch(self, chance: Scalar, was_mismatch: Flag) -> Flag:
        return chance > select(was_mismatch, self._priors.cleared_chance, self._priors.mismatch_chance)

    def _weighed(self, last: Checked, finding: _Finding, u: PerInput, predicted: Belief) -> Checked:
        """Decide which belief to go on with. In a mismatch that has the health from before, so none is learned."""
        priors, state, bank = self._priors, last.state, finding.posterior
        unsuspected = select(state.bank.youth <= 0, predicted, state.unsuspected)
        is_wrong = any_of(state.verdict.mismatch, *self._disagreements(bank, last.belief))
        is_undone = all_of(state.sums.gap_s > 0, state.sums.read_s > 0, self._has_stayed(bank, predicted))

        belief = select(is_undone, self._with_soc(predicted, bank), last.belief)
        belief = select(is_wrong, self._handed_over(last.belief, bank, u), belief)
        belief = select(finding.mismatch, self._with_soc(unsuspected, bank), belief)
        state = replace(
            state,
            sums=zeros_like(state.sums),
            unsuspected=select(finding.chance < priors.unsuspected_chance, belief, unsuspected),
        )
        return Checked(state=state, belief=belief, overruled=any_of(finding.mismatch, is_wrong, is_undone))

    def _disagreements(self, bank: Posterior[Moments], belief: Belief) -> tuple[Flag, Flag]:
        """Tell whether the estimate's SOC, and its capacity, are past what the hypotheses allow."""
        priors, x = self._priors, self.dynamics.layout.unpack(belief.mean)

        def is_off(estimate: Scalar, moments: Moments, least: Scalar, stds: Scalar) -> Flag:
            return ca.fabs(estimate - moments.mean) > least + stds * moments.spread

        return (
            is_off(x.state.soc, bank.soc, priors.overrule_soc, priors.overrule_stds),
            is_off(x.health.capacity, bank.capacity, priors.overrule_capacity, priors.overrule_capacity_stds),
        )

    def _has_stayed(self, bank: Posterior[Moments], predicted: Belief) -> Flag:
        """Tell whether counted charge outweighs the voltage after a gap, by which the estimate has opened its band."""
        soc, soc_variance = (self.dynamics.state(each).soc for each in (predicted.mean, predicted.variance))
        is_near = ca.fabs(bank.soc.mean - soc) < self._priors.stayed_soc
        return all_of(is_near, soc_variance > self._priors.undone_doubt**2 * bank.soc.variance)

    def _verdict(self, finding: _Finding, soc: Scalar, soc_spread: Scalar, capacity_spread: Scalar) -> Verdict:
        """Set the least variances, from the spreads of the hypotheses about the estimate that goes on."""
        priors, chance, mismatch = self._priors, finding.chance, finding.mismatch
        # In a mismatch the SOC may be anything. A small chance of one belongs to the tails, and not to the band.
        suspicion = chance**4 / (chance**4 + (priors.suspect_odds * (1 - chance)) ** 4)
        anywhere = 1 / 12 + (soc - 0.5) ** 2
        soc_std = priors.doubt_share * soc_spread
        capacity_std = select(mismatch, 0, priors.doubt_share * capacity_spread)
        soc_variance = ca.fmax(soc_std**2, select(mismatch, 1, suspicion) * anywhere)
        return Verdict(mismatch=mismatch, soc_variance=soc_variance, capacity_variance=capacity_std**2)

    def _with_soc(self, belief: Belief, bank: Posterior[Moments]) -> Belief:
        """Return the belief with the bank's SOC, as wide as one hypothesis: any wider, it would slip off that peak."""
        dynamics = self.dynamics
        soc = clip(bank.soc.mean, *dynamics.bounds["soc"])
        mean = dynamics.with_state(belief.mean, replace(dynamics.state(belief.mean), soc=soc))
        variance = dynamics.with_state(
            belief.variance, replace(dynamics.state(belief.variance), soc=bank.soc.own_variance)
        )
        return Belief(mean=mean, variance=variance, lost=False)

    def _handed_over(self, belief: Belief, bank: Posterior[Moments], u: PerInput) -> Belief:
        """Return the bank's estimate in the estimator's terms. What that learned beside a wrong SOC is wrong too."""
        layout, has_shape = self.dynamics.layout, self.dynamics.circuit.variations.has_shape

        def weights(shapes: list[Scalar], other: float) -> tuple[Scalar, ...]:
            supply = iter(shapes)
            return tuple(next(supply) if has else other for has, _ in zip_longest(has_shape, layout.like.weights))

        resistance, capacity = ca.log(bank.resistance.mean), bank.capacity.mean
        health = Health(cold_factor=0, ohmic=resistance, slow=resistance, capacity=capacity, offset=bank.offset.mean)
        x = replace(layout.unpack(belief.mean), weights=weights([each.mean for each in bank.shapes], 0), health=health)
        mean = layout.pack(replace(x, model_error_v=0, ocv_error_v=0))
        first = layout.unpack(self._first_guess.std_given(mean, mean, u) ** 2)
        variance = replace(
            first,
            weights=weights([each.variance for each in bank.shapes], 1),
            health=replace(first.health, capacity=bank.capacity.variance, offset=bank.offset.variance),
            state=self.dynamics.state(belief.variance),
        )
        return self._with_soc(replace(belief, mean=mean, variance=layout.pack(variance)), bank)
