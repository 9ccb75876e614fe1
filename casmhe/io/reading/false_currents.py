"""Find what a logger writes in place of a current: a corrupt number, or its code for none. No voltage answers those."""

import re
from dataclasses import dataclass

import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Mask
from casmhe.io.reading import response

MOST_A = 1e6  # no battery gives more, so this needs no evidence
LEAST_FALSE = 250  # a smaller number is believed, however rare
GAP = 10  # times the next smaller reading
UNKNOWN = -1  # in MAVLink, and so in PX4
_FULL_SCALE = re.compile(r"3276[78]|6553[45]|9999+|214748364[78]|429496729[45]")  # in any unit


@dataclass(frozen=True)
class FalseCurrents:
    above: float = MOST_A
    code: float = np.nan

    def among(self, current: Array) -> Mask:
        return np.asarray((current > self.above) | (current < -self.above) | (current == self.code))

    def removed(self, current: Array) -> Array:
        is_false = self.among(current)
        return np.where(is_false, np.nan, current) if is_false.any() else current


def find(current: Array, voltage: Array, *, has_code: bool = False, most: float = MOST_A) -> FalseCurrents:
    """Find them. With `has_code`, the logger is one that writes `UNKNOWN`."""
    above, sizes = most, np.unique(np.abs(current[np.abs(current) > 0]))
    if len(sizes) == 1 and _is_full_scale(sizes[0]) and np.all(current != 0):
        return FalseCurrents(above=0)
    is_gap = sizes[1:] > GAP * sizes[:-1]
    if len(sizes) > 1 and _is_full_scale(sizes[-1]):
        is_gap[-1] = sizes[-1] > 1.5 * sizes[-2]
    for place in np.flatnonzero(is_gap & (sizes[1:] >= LEAST_FALSE)):
        if _is_unanswered(np.abs(current) > sizes[place], current, voltage):
            above = min(above, float(np.sqrt(sizes[place]) * np.sqrt(sizes[place + 1])))
            break
    is_code = has_code and np.any(current == UNKNOWN) and _is_unanswered(current == UNKNOWN, current, voltage)
    return FalseCurrents(above, UNKNOWN if is_code else np.nan)


def check_measured(current: Array, label: str, *, has_code: bool) -> None:
    """Refuse a current that is one code throughout."""
    written = np.unique(current[np.isfinite(current)])
    if len(written) == 1 and ((has_code and written[0] == UNKNOWN) or _is_full_scale(abs(written[0]))):
        said = f"no current was measured: column {label!r} holds only {written[0]:g}, a logger's code for unknown"
        raise InputError(f"{said}; give a log with a current sensor, or another --current-column")


def _is_full_scale(size: float) -> bool:
    digits = f"{size:.10g}".replace(".", "")
    return bool(_FULL_SCALE.fullmatch(digits)) and (size >= LEAST_FALSE or digits[0] != "9")


def _is_unanswered(is_suspect: Mask, current: Array, voltage: Array) -> bool:
    known = response.are_read(current, voltage)
    if np.sum(known & ~is_suspect) < 5:
        return False
    known &= np.abs(voltage) < 2 * np.median(np.abs(voltage[known & ~is_suspect]))  # all of a row may be corrupt
    is_suspect, current, voltage = is_suspect[known], current[known], voltage[known]
    if not (edges := np.flatnonzero(np.diff(is_suspect))).size:
        return True
    dv = np.abs(np.diff(voltage, append=voltage[-1]))
    moves = np.maximum(dv[edges], dv[edges + 1])  # the voltage may be read a row later
    if r_ohm := response.resistance(current[~is_suspect], voltage[~is_suspect]):
        return bool(np.quantile(moves / np.abs(np.diff(current)[edges]), 0.5, method="lower") < 0.3 * r_ohm)
    elsewhere = np.delete(dv, np.r_[edges, edges + 1])
    return bool(elsewhere.size and np.median(moves) <= 3 * np.percentile(elsewhere, 90))
