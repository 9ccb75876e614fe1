"""The search for the largest amount, of current or of time, that leaves some headroom."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVarTuple

from casmhe.graph.expressions import Scalar, clip
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.records import record
from casmhe.graph.tracing import kernel, loop

HALVINGS = 12  # then a straight line across what is left
TRIALS = 2 + HALVINGS  # the two ends come first
Context = TypeVarTuple("Context")


@record
class _Bracket:
    low: Scalar
    high: Scalar
    low_headroom: Scalar
    high_headroom: Scalar
    trial: Scalar  # the amount to try next
    tried: Scalar  # how many have been


def largest(headroom: Callable[[Scalar, *Context], Scalar], most: Scalar, *context: *Context) -> Scalar:
    """Return the largest amount up to `most` whose `headroom(amount, *context)` is not negative; or else 0."""

    def try_next(bracket: _Bracket, *shared: *Context) -> _Bracket:
        return kernel(_narrowed)(bracket, headroom(bracket.trial, *shared))

    first = _Bracket(low=0, high=most, low_headroom=0, high_headroom=0, trial=0, tried=0)
    return kernel(_crossing)(loop(try_next, first, *context, proceed=lambda each: each.tried < TRIALS, limit=TRIALS))


def _narrowed(bracket: _Bracket, headroom: Scalar) -> _Bracket:
    is_first = bracket.tried == 0
    is_low = any_of(is_first, all_of(not_(bracket.tried == 1), headroom >= 0))
    upper = replace(bracket, low=bracket.trial, low_headroom=headroom)
    lower = replace(bracket, high=bracket.trial, high_headroom=headroom)
    kept = select(is_low, upper, lower)
    return replace(kept, trial=select(is_first, kept.high, (kept.low + kept.high) / 2), tried=bracket.tried + 1)


def _crossing(bracket: _Bracket) -> Scalar:
    share = clip(bracket.low_headroom / (bracket.low_headroom - bracket.high_headroom), 0, 1)
    found = select(bracket.high_headroom >= 0, bracket.high, bracket.low + share * (bracket.high - bracket.low))
    return select(bracket.low_headroom > 0, found, bracket.low)
