"""The faults that a row can be marked with. docs/faults.md describes each."""

from collections.abc import Mapping
from enum import IntFlag

from casmhe.graph.expressions import Flag, Scalar
from casmhe.graph.logic import select


class Fault(IntFlag):
    REPEATED_TIME = 1
    TIME_BACKWARDS = 2
    CLOCK_RESTART = 4
    GAP = 8
    MISSING_INPUT = 16
    MISSING_OUTPUT = 32
    SPIKE = 64
    STUCK_INPUT = 128
    STUCK_OUTPUT = 256
    PAST_END = 512
    MISFIT = 1024
    BAD_OPTIONAL = 2048
    RESTARTED = 4096
    SLOW_HALF_LOST = 8192
    TOO_LATE = 16384
    MISMATCH = 32768


def marks(seen: Mapping[Fault, Flag]) -> Scalar:
    """Sum the faults whose flag holds. Each fault is marked in one place only, so such sums can be added."""
    return sum(select(flag, fault.value, 0) for fault, flag in seen.items())
