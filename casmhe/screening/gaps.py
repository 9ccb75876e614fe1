"""When a step is a gap, over which the input is unknown. Screening applies this to a row, and fitting to a log."""

from typing import Any

from casmhe.graph.expressions import Flag
from casmhe.graph.logic import all_of, any_of

SHORTEST_GAP_S = 30  # over a shorter step, the last input is still a fair guess
SUDDEN_RATIO = 10  # to the usual step: jitter and a few dropped rows stay below it
STEADY_SHARE = 0.005  # of the usual load: a smaller change is the sensor's noise
RIPPLE_SHARE = 0.02  # of the present load: a regulated load wanders by this much


def is_changed(change: Any, load: Any) -> Flag:
    """Whether a load has really changed. Both arguments are magnitudes, as shares of the usual load."""
    return change > STEADY_SHARE + RIPPLE_SHARE * load


def is_gap(step_s: Any, usual_step_s: Any, eventful: Flag, longest_step_s: float) -> Flag:
    """A slow logger is no gap: a step is believed if it is usual, or if nothing is likely to have happened in it."""
    sudden = all_of(step_s > SHORTEST_GAP_S, step_s > SUDDEN_RATIO * usual_step_s)
    return any_of(step_s > longest_step_s, all_of(sudden, eventful))
