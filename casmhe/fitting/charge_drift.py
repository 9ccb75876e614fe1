"""A count of charge that drifts: find its offset, and close what is left between the rows whose SOC is known."""

from dataclasses import replace

import numpy as np

from casmhe.cell.thresholds import RAW_RESTING_C_RATE
from casmhe.fitting.cleaning import Readings
from casmhe.fitting.segments import GAIN, Track, look_at
from casmhe.fitting.soc_alignment import JUMP_COST, PIN_SOC, draw
from casmhe.graph.expressions import Array

REST_S = 120  # a rest shows in blocks of this length
QUIET_C_RATE = 0.02  # the most noise on a resting current
ZERO_C_RATE = 0.001  # readings so near each other are the same
PROOF = 4  # in squared standard deviations
CLEARLY = 0.7  # of the error of the voltage: the circuit is rough, so a slighter gain proves nothing
TAPER_V = 0.0025  # of the highest voltage: a small current so near it may be the end of a charge
REVISITED_SOC = 0.1


def resting_c_rate(log: Readings) -> float | None:
    """How fast the count most often runs while the cell seems to rest. None if it never does."""
    logged_s = np.where(log.gaps, 0, log.dt_s)
    block = np.unique(np.cumsum(logged_s) // REST_S, return_inverse=True)[1]
    length_s = np.bincount(block, logged_s)

    def mean(values: Array) -> Array:
        return np.asarray(np.bincount(block, values * logged_s) / np.maximum(length_s, 1e-9))

    level = mean(log.c_rate)
    quiet = (mean(log.c_rate**2) - level**2 < QUIET_C_RATE**2) & (length_s > REST_S / 2)
    small = np.abs(level) < min(RAW_RESTING_C_RATE, np.abs(level).max() / 4)  # a slow test's only load is no rest
    voltage_v = mean(log.voltage_v)
    charging = np.maximum.accumulate(level < -RAW_RESTING_C_RATE) | (level < -ZERO_C_RATE)
    tapering = charging & (voltage_v > (1 - TAPER_V) * voltage_v.max())
    rates = np.sort(mean(3600 * np.diff(log.drawn, prepend=0) / np.maximum(log.dt_s, 1e-9))[quiet & small & ~tapering])
    if not rates.size:
        return None
    ends = np.searchsorted(rates, rates + 2 * ZERO_C_RATE)
    first = int(np.argmax(ends - np.arange(len(rates))))
    return float(np.median(rates[first : ends[first]]))


def offset_c_rate(track: Track) -> float:
    """From this log alone, since between logs a difference of capacity would pass for one."""
    log, resting = track.readings, resting_c_rate(track.readings)
    if resting is not None and abs(resting) < ZERO_C_RATE:
        return 0.0

    def error(offset: float) -> float:
        """A gain on charge would hide the offset from the voltage, so it is left out."""
        return draw(look_at([replace(track, readings=log.without_offset(offset), finds_gain=False)])).error

    if resting is not None:  # an offset, unless the full charges or the voltage show that the load is real
        doubt = _misfit(track, resting) - _misfit(track, 0.0)
        return 0.0 if doubt > PROOF or (doubt > -PROOF and error(0.0) < CLEARLY * error(resting)) else resting
    offsets = np.arange(-RAW_RESTING_C_RATE, RAW_RESTING_C_RATE, ZERO_C_RATE / 10)
    best = float(min(offsets, key=lambda offset: _misfit(track, offset)))
    if _misfit(track, best) < _misfit(track, 0.0) - PROOF:
        return best
    if len(track.pins) > 1 or not revisits(log):
        return 0.0  # on one way down any offset fits, since it only stretches the curves
    free = draw(look_at([replace(track, finds_offset=True, finds_gain=False)]))
    offset = float(free.unknowns[-2])
    beyond_gain = (offset * log.counted_h[-1]) ** 2 > PROOF * (GAIN * log.charged[-1]) ** 2
    return offset if beyond_gain and free.error < CLEARLY * error(0.0) else 0.0


def _misfit(track: Track, offset: float) -> float:
    """Of the count between full charges, in squared standard deviations. Where it is large, a gap may be the cause."""
    log, rows = track.readings, sorted(track.pins)
    misses = np.diff(log.drawn[rows] - offset * log.counted_h[rows])
    costs = misses**2 / (2 * PIN_SOC**2 + (GAIN * np.diff(log.charged[rows])) ** 2)
    return float(np.sum(np.where(np.diff(track.stretch[rows]) > 0, np.minimum(costs, JUMP_COST), costs)))


def revisits(log: Readings) -> bool:
    """Whether some SOC is passed twice in the same direction, so that the two voltages can be compared."""
    charged, span = log.charged[-1], np.ptp(log.drawn)
    return bool(max(charged, charged + log.drawn[-1]) > span + REVISITED_SOC)


def closed(track: Track, unknowns: Array) -> Array:
    """The SOC of each row. A stretch with pins meets them all, and one without keeps its level."""
    log, soc = track.readings, track.soc(unknowns)
    # The offset is gone, so what is left is put down to the charges: a capacity is what a discharge gives.
    clock = log.charged + 1e-3 * log.counted_h + 1e-12 * np.arange(len(log))
    rows = np.array(sorted(track.pins), dtype=int)
    for each in np.unique(track.stretch[rows]):
        inside, pins = track.stretch == each, rows[track.stretch[rows] == each]
        soc[inside] += np.interp(clock[inside], clock[pins], [track.pins[row] - soc[row] for row in pins])
    soc[rows] = [track.pins[row] for row in rows]  # free of rounding
    return soc
