"""A logger's traits, learnt from its log: its dead band, and whether a slow row holds a mean or a sample.

A mean counts the load exactly, but does not explain the output at the row's own moment. A sample does the opposite.
They are told apart by whether the output follows the steps of the load.
"""

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar
from casmhe.graph.logic import all_of, select
from casmhe.graph.records import record
from casmhe.tuning import Priors


@record
class LoggerTraits:
    """The traits learnt of the logger; zeros before any row. Loads are shares of the usual load."""

    finest_load: Scalar  # the least that was read, other than 0; or 0 for none yet
    zero_for_s: Scalar  # how long the load has read exactly 0
    mismatch: Scalar  # of the output's steps with the load's, from 0 to 1, as a running mean less `averaging_even`


def learn_dead_band(traits: LoggerTraits, load: Scalar, step_s: Scalar, was_read: Flag, priors: Priors) -> LoggerTraits:
    """Learn the dead band from a load's magnitude, which is only a guess unless it `was_read` outside a gap."""
    finest_load = select(all_of(was_read, load > 0), ca.fmin(load, _dead_band(traits, priors)), traits.finest_load)
    zero_for_s = select(all_of(was_read, load == 0), traits.zero_for_s + step_s, 0)
    return LoggerTraits(finest_load=finest_load, zero_for_s=zero_for_s, mismatch=traits.mismatch)


def learn_averaging(
    traits: LoggerTraits, error: Scalar, expected_step: Scalar, least_step: Scalar, step_s: Scalar, priors: Priors
) -> LoggerTraits:
    """Learn from the `error` of the `expected_step`, which is what the change of load should do to the output."""
    relevance = select(step_s > priors.resolved_s, expected_step**2 / (expected_step**2 + least_step**2), 0)
    seen = select(expected_step != 0, error**2 / (error**2 + expected_step**2), 0) - priors.averaging_even
    mismatch = traits.mismatch + priors.averaging_gain * relevance * (seen - traits.mismatch)
    return LoggerTraits(finest_load=traits.finest_load, zero_for_s=traits.zero_for_s, mismatch=mismatch)


def uncounted_s2(before: LoggerTraits, after: LoggerTraits, change: Scalar, step_s: Scalar, priors: Priors) -> Scalar:
    """Return the uncertainty that an ordinary step adds to the load's integral, in the units of an `Interval`."""
    hidden_load = priors.dead_band_share * _dead_band(after, priors)
    hidden_s2 = hidden_load**2 * ca.fmax(after.zero_for_s**2 - before.zero_for_s**2, 0)
    missed_s = priors.missed_share * change * _unresolved_s(step_s, priors)
    return hidden_s2 + (1 - _chance_of_means(before, step_s, priors)) * missed_s**2


def unexplained_load(traits: LoggerTraits, load: Scalar, change: Scalar, step_s: Scalar, priors: Priors) -> Scalar:
    """Return the standard deviation of the load at the row's own moment about its reading."""
    varied = _unresolved_s(step_s, priors) / ca.hypot(_unresolved_s(step_s, priors), priors.load_varies_s)
    switched = ca.sqrt(load)  # the ripple of the usual load, switched on and off to give this mean
    ripple = ca.fmin(switched, priors.ripple_per_change * change)
    return priors.ripple_inflation * _chance_of_means(traits, step_s, priors) * varied * ripple


def _dead_band(traits: LoggerTraits, priors: Priors) -> Scalar:
    """Return the dead band's width, which is no more than any load that has been read."""
    return select(traits.finest_load > 0, traits.finest_load, priors.widest_dead_band)


def _chance_of_means(traits: LoggerTraits, step_s: Scalar, priors: Priors) -> Scalar:
    odds = (1 + traits.mismatch / priors.averaging_even) ** 4 * ca.fmax(1, step_s / priors.sampling_s) ** 2
    return odds / (1 + odds)


def _unresolved_s(step_s: Scalar, priors: Priors) -> Scalar:
    return ca.fmax(step_s - priors.resolved_s, 0)
