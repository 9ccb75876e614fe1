"""The QP of a problem with noise, by an active-set method on its multipliers.

Each multiplier has a range (see `penalties`), so the dual is least squares within bounds, which is solved by the
method of Lawson and Hanson (1974). Each trial is one call of the smoother. Where nothing binds, the first is the last.
"""

from dataclasses import replace

import casadi as ca

from casmhe.graph.expressions import Flag, LowerTriangle, Scalar, Vector, clip, zeros
from casmhe.graph.logic import all_of, any_entry, any_of, first_entry, not_, select
from casmhe.graph.records import Tree, record
from casmhe.graph.tracing import block, loop
from casmhe.solvers.kalman_smoother import Smoothed, Smoother
from casmhe.solvers.linearised_stages import Chain
from casmhe.solvers.penalties import Penalty
from casmhe.solvers.solutions import FEASIBLE, SATISFIED, QpFailure, QpSolution

TRIALS_PER_ROW = 3  # allowed before it gives up: each may be freed, fixed and freed again
LEAST_TRIALS = 100
CLOSING = 0.9  # of its miss: a free hard row that keeps more than this from one trial to the next cannot be met


@record
class _WorkingSet:
    """The rows whose multipliers a trial is to find, and the values of the others."""

    free: Flag
    multipliers: Vector  # always within their ranges
    entering: Flag  # free, but not yet moved from the end of its range
    likely: Flag  # hard rows that bound at the warm start; they are freed together with the first that is needed
    miss: Scalar  # of the last trial, if this one only repeats it to close that; otherwise 0
    is_last: Flag


@record
class _Search:
    choice: _WorkingSet
    trial: Smoothed  # its covariance is that of the last trial in which no limit was free
    contradicting_row: Scalar
    trials: Scalar
    unfinished: Flag


def solve_staged_qp(
    chain: Chain, z: Vector, rows: Vector, budget: int | None = None
) -> tuple[QpSolution, LowerTriangle]:
    """Solve the QP from the point `z`, where the rows have these values. Also return the last state's covariance."""
    rules, smooth = _ActiveSetRules(chain.penalties), Smoother(loops=chain.layouts[0].loops)
    limit = budget or max(LEAST_TRIALS, TRIALS_PER_ROW * rows.numel())

    def tried_first(rows: Vector, chain: Chain) -> _Search:
        choice = rules.first_choice(rows)
        trial = smooth(chain, choice.free, choice.multipliers, limits=False)
        return _Search(choice=choice, trial=trial, contradicting_row=0, trials=1, unfinished=rules.disagree(trial))

    def tried_again(search: _Search, chain: Chain) -> _Search:
        choice = rules.revised(search.choice, search.trial)
        trial = smooth(chain, choice.free, choice.multipliers, limits=True)
        # A limit is no measurement: an estimate that rests on one is no more certain for it.
        covariance = select(any_entry(all_of(choice.free, rules.is_limit)), search.trial.covariance, trial.covariance)
        return rules.judged(choice, replace(trial, covariance=covariance), search.trials + 1)

    search = block(tried_first)(rows, chain)
    search = loop(tried_again, search, chain, proceed=lambda s: all_of(s.unfinished, s.trials < limit), limit=limit - 1)
    solution = QpSolution(
        step=search.trial.z - z,
        multiplier_sum=ca.dot(rules.is_limit, ca.fabs(search.trial.multipliers)),
        multipliers=search.trial.multipliers[rules.in_g, 0],
        failure=QpFailure(contradicting_row=search.contradicting_row, gave_up=search.unfinished),
    )
    return solution, search.trial.covariance


class _ActiveSetRules:
    """The rules for what to try next, and when to stop. Each of the penalties' fields is a vector here."""

    def __init__(self, penalties: list[Penalty]) -> None:
        def column(field: str) -> Tree:
            return ca.DM([float(getattr(penalty, field)) for penalty in penalties])

        self._lowest, self._highest, self._hard, self.is_limit = map(column, ("lowest", "highest", "hard", "is_limit"))
        self._is_curvature = column("is_curvature")
        self.in_g = [i for _, i in sorted((penalty.rank, i) for i, penalty in enumerate(penalties) if penalty.hard)]
        numbers = {i: number for number, i in enumerate(self.in_g, 1)}
        self._numbers = ca.DM([numbers.get(i, 0) for i in range(len(penalties))])

    def first_choice(self, rows: Vector) -> _WorkingSet:
        """Start with the outliers of the warm start fixed, and no limit free."""
        multipliers = clip(rows, self._lowest, select(self.is_limit, 0, self._highest))
        return _WorkingSet(
            free=all_of(multipliers == rows, not_(self.is_limit)),
            multipliers=multipliers,
            entering=zeros(rows.numel()),  # type: ignore[arg-type]
            likely=all_of(self._hard, ca.fabs(rows) < FEASIBLE()),
            miss=0,
            is_last=False,
        )

    def disagree(self, trial: Smoothed) -> Flag:
        """Test a trial with no free limit quickly: at the optimum, each multiplier is its row's marginal cost."""
        return ca.sumsqr(clip(trial.rows, self._lowest, self._highest) - trial.multipliers) > SATISFIED() ** 2

    def judged(self, choice: _WorkingSet, trial: Smoothed, trials: Scalar) -> _Search:
        misses, in_range = self._misses(choice, trial), not_(any_entry(self._beyond(trial)))
        stalled = all_of(in_range, self._stalled(choice, misses))
        contradicting_row = select(stalled, ca.mmax(select(misses > FEASIBLE(), self._numbers, 0)), 0)
        wanting = any_of(self._repeats(choice, misses), any_entry(self._dual_violations(choice, trial) > SATISFIED()))
        unfinished = all_of(any_of(not_(in_range), wanting), contradicting_row == 0, not_(choice.is_last))
        return _Search(
            choice=choice, trial=trial, contradicting_row=contradicting_row, trials=trials, unfinished=unfinished
        )

    def revised(self, choice: _WorkingSet, trial: Smoothed) -> _WorkingSet:
        return select(any_entry(self._beyond(trial)), self._stopped(choice, trial), self._widened(choice, trial))

    def _stopped(self, choice: _WorkingSet, trial: Smoothed) -> _WorkingSet:
        """Move the multipliers towards the trial's until one reaches the end of its range, and fix it there."""
        beyond, in_range = self._beyond(trial), clip(trial.multipliers, self._lowest, self._highest)
        change = trial.multipliers - choice.multipliers
        reach = select(beyond, (in_range - choice.multipliers) / change, 1)
        fraction = ca.mmin(reach)
        stops = all_of(beyond, reach <= fraction)
        entering = all_of(choice.entering, not_(stops), fraction <= 0)
        return replace(
            choice,
            free=all_of(choice.free, not_(stops)),
            multipliers=select(stops, in_range, choice.multipliers + fraction * change),
            entering=entering,
            miss=0,
            # If all that were just freed turn back at once, it was round-off that freed them.
            is_last=all_of(any_entry(choice.entering), not_(any_entry(entering)), fraction <= 0),
        )

    def _widened(self, choice: _WorkingSet, trial: Smoothed) -> _WorkingSet:
        """Take the trial. Repeat it while its free hard rows are off; then free the rows that ask for it.

        Misfits come first, which gives the covariance. Hard rows may contradict each other, so they come one by one.
        """
        misses, violations = self._misses(choice, trial), self._dual_violations(choice, trial)
        repeats, asking = self._repeats(choice, misses), violations > SATISFIED()
        misfits, hard_violations = all_of(asking, not_(self.is_limit)), select(self._hard, violations, 0)
        worst = all_of(asking, self._hard, first_entry(hard_violations == ca.mmax(hard_violations)))
        limits = any_of(all_of(asking, not_(self._hard)), worst, all_of(choice.likely, any_entry(worst)))
        entering = all_of(not_(repeats), select(any_entry(misfits), misfits, limits))
        return replace(
            choice,
            free=any_of(choice.free, entering),
            multipliers=trial.multipliers,
            entering=entering,
            likely=all_of(choice.likely, not_(entering)),
            miss=select(repeats, ca.mmax(misses), 0),
        )

    def _beyond(self, trial: Smoothed) -> Flag:
        return any_of(trial.multipliers < self._lowest, trial.multipliers > self._highest)

    def _dual_violations(self, choice: _WorkingSet, trial: Smoothed) -> Vector:
        """Return how strongly each fixed multiplier is drawn into its range."""
        excess = trial.rows - trial.multipliers  # a fixed limit's multiplier is 0
        inwards = select(self._is_curvature, ca.fabs(excess), select(trial.multipliers > 0, -excess, excess))
        return select(choice.free, 0, inwards)

    def _misses(self, choice: _WorkingSet, trial: Smoothed) -> Vector:
        return select(all_of(choice.free, self._hard), ca.fabs(trial.rows), 0)

    def _stalled(self, choice: _WorkingSet, misses: Vector) -> Flag:
        return all_of(choice.miss > 0, ca.mmax(misses) > CLOSING * choice.miss)

    def _repeats(self, choice: _WorkingSet, misses: Vector) -> Flag:
        return all_of(ca.mmax(misses) > SATISFIED(), not_(self._stalled(choice, misses)))
