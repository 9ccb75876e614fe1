"""A logger's traits, learnt from its log: its dead band, and whether a slow row holds a mean or a sample.

A mean counts the load exactly, but does not explain the output at the row's own moment. A sample does the opposite.
They are told apart by whether the output follows the steps of the load.
"""

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar
from casmhe.graph.logic import all_of, select
from casmhe.graph.records import record

RESOLVED_S = 1.5  # over a longer step than a usual logger's, rows may miss what the load did between them
LOAD_VARIES_S = 10  # over a longer one, a varying load's mean says little of its last value
WIDEST_DEAD_BAND = 0.02  # of the usual load
HIDDEN_SHARE = 0.75  # of a dead band: the standard deviation of a load that reads 0
MISSED_SHARE = 0.7  # of the change between two samples of a varying load: how far its mean may be from either
MISMATCH_GAIN = 0.25  # per relevant row
EVEN_MISMATCH = 0.25  # at which a mean and a sample are as likely; samples give about 0.1, and means over 0.5
SAMPLING_S = 300  # a logger that is much slower would be useless with samples, so it likely stores means
RIPPLE_PER_CHANGE = 5  # a load varies more within a row than its mean does from row to row
RIPPLE_INFLATION = 17  # such errors repeat with the load's pattern, so only very many of them count as one reading


@record
class LoggerTraits:
    """The traits learnt of the logger; zeros before any row. Loads are shares of the usual load."""

    finest_load: Scalar  # the least that was read, other than 0; or 0 for none yet
    zero_for_s: Scalar  # how long the load has read exactly 0
    mismatch: Scalar  # of the output's steps with the load's, from 0 to 1, as a running mean less EVEN_MISMATCH


def learn_dead_band(traits: LoggerTraits, load: Scalar, step_s: Scalar, was_read: Flag) -> LoggerTraits:
    """Learn the dead band from a load's magnitude, which is only a guess unless it `was_read` outside a gap."""
    finest_load = select(all_of(was_read, load > 0), ca.fmin(load, _dead_band(traits)), traits.finest_load)
    zero_for_s = select(all_of(was_read, load == 0), traits.zero_for_s + step_s, 0)
    return LoggerTraits(finest_load=finest_load, zero_for_s=zero_for_s, mismatch=traits.mismatch)


def learn_averaging(
    traits: LoggerTraits, error: Scalar, expected_step: Scalar, least_step: Scalar, step_s: Scalar
) -> LoggerTraits:
    """Learn from the `error` of the `expected_step`, which is what the change of load should do to the output."""
    relevance = select(step_s > RESOLVED_S, expected_step**2 / (expected_step**2 + least_step**2), 0)
    seen = select(expected_step != 0, error**2 / (error**2 + expected_step**2), 0) - EVEN_MISMATCH
    mismatch = traits.mismatch + MISMATCH_GAIN * relevance * (seen - traits.mismatch)
    return LoggerTraits(finest_load=traits.finest_load, zero_for_s=traits.zero_for_s, mismatch=mismatch)


def uncounted_s2(before: LoggerTraits, after: LoggerTraits, change: Scalar, step_s: Scalar) -> Scalar:
    """Return the uncertainty that an ordinary step adds to the load's integral, in the units of an `Interval`."""
    hidden = (HIDDEN_SHARE * _dead_band(after)) ** 2 * ca.fmax(after.zero_for_s**2 - before.zero_for_s**2, 0)
    return hidden + (1 - _chance_of_means(before, step_s)) * (MISSED_SHARE * change * _unresolved_s(step_s)) ** 2


def unexplained_load(traits: LoggerTraits, load: Scalar, change: Scalar, step_s: Scalar) -> Scalar:
    """Return the standard deviation of the load at the row's own moment about its reading."""
    varied = _unresolved_s(step_s) / ca.hypot(_unresolved_s(step_s), LOAD_VARIES_S)
    ripple = ca.fmin(ca.sqrt(load), RIPPLE_PER_CHANGE * change)  # the root is for the usual load, switched on and off
    return RIPPLE_INFLATION * _chance_of_means(traits, step_s) * varied * ripple


def _dead_band(traits: LoggerTraits) -> Scalar:
    """Return the dead band's width, which is no more than any load that has been read."""
    return select(traits.finest_load > 0, traits.finest_load, WIDEST_DEAD_BAND)


def _chance_of_means(traits: LoggerTraits, step_s: Scalar) -> Scalar:
    odds = (1 + traits.mismatch / EVEN_MISMATCH) ** 4 * ca.fmax(1, step_s / SAMPLING_S) ** 2
    return odds / (1 + odds)


def _unresolved_s(step_s: Scalar) -> Scalar:
    return ca.fmax(step_s - RESOLVED_S, 0)
