"""Logs cut at their gaps into segments of unknown SOC, and a few thousand samples that stand for the whole."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from casmhe.cell.circuit import arrhenius
from casmhe.cell.hysteresis import play_along
from casmhe.cell.parameters import TYPICAL_OHMIC_K, TYPICAL_PAIR_K
from casmhe.cell.sensors import CellSensors
from casmhe.cell.thresholds import RAW_RESTING_C_RATE
from casmhe.fitting.cleaning import HELD_V, TAUS_S, USUAL_DROP, Readings
from casmhe.fitting.full_and_empty import RELAXED_V
from casmhe.graph.expressions import Array

LOOKS = 1500
HYSTERESIS_RATE = 25
LOOK_SOC, LOOK_S = 0.05, 1200  # the rows within so much charge or time share their error, and count as one
HARD_C_RATES = (1.5, 1.0, 0.3)  # at once and lagged: the loads that double the variance of a look
UNSEEN_C_RATE = 0.1  # likewise, for a load that the lags have missed
# Standard deviations before any data: of a level, of an offset as a C-rate, and of the count's gain on charge.
LEVEL, OFFSET, GAIN, FIXED = 10.0, 0.05, 0.02, 1e-7
MOST_GAPS = 400  # of one log: beyond these, the shortest hide nothing
RESTED_V = 0.005  # by so much a cell at rest may still settle
CHARGED_C_RATE = 0.001  # of lagged load, after which the voltage falls back as from a charge


@dataclass(frozen=True, eq=False)
class Track:
    """A log, with what is known of its SOC. Its unknowns are the level of each stretch, an offset and a gain."""

    readings: Readings
    cuts: Any  # the rows at which the SOC may jump
    pins: dict[int, float] = field(default_factory=dict)  # the SOC at some rows
    finds_offset: bool = False
    finds_gain: bool = False

    @cached_property
    def stretch(self) -> Any:
        """Which one each row is in."""
        return np.searchsorted(self.cuts, np.arange(len(self.readings)), side="right")

    @property
    def size(self) -> int:
        return len(self.cuts) + 3

    def moves(self, rows: Any) -> Any:
        """How the unknowns add to the counted SOC at these rows."""
        log, each = self.readings, np.arange(len(rows))
        levels = sparse.csr_array((np.ones(len(rows)), (each, self.stretch[rows])), shape=(len(rows), self.size - 2))
        drifts = sparse.csr_array(np.column_stack([log.counted_h[rows], log.charged[rows]]))
        return sparse.hstack([levels, drifts], format="csr")

    def soc(self, unknowns: Array) -> Array:
        log = self.readings
        return np.asarray(
            unknowns[self.stretch] + unknowns[-2] * log.counted_h + unknowns[-1] * log.charged - log.drawn
        )


@dataclass(frozen=True, eq=False)
class Looks:
    """Of several tracks, whose unknowns follow each other."""

    moves: Any  # takes the unknowns to each look's SOC, but for `drawn`
    drawn: Array
    voltage: Array  # as a share of the usual one
    loads: Array  # C-rates: at once, and lagged by each time constant
    hysteresis: Array
    cold: Array  # the logarithm of the usual effect of temperature, which this cell may have more or less of
    worth: Array  # in independent readings
    roughness: Array  # the circuit's error, relative to that at rest
    spread: Array  # of each unknown, before any data
    ties: Array  # takes the unknowns to the jump at each gap that may be a rest
    pins: Array  # takes them to what is `pinned`
    pinned: Array


def look_at(tracks: list[Track], *, tied: bool = True) -> Looks:
    """Unless `tied`, no cut is likelier to be a rest than not."""
    parts = [_sample(track, max(LOOKS // len(tracks), 400)) for track in tracks]
    columns = {
        name: np.concatenate([part[name] for part in parts]) for name in parts[0] if name not in ("moves", "pins")
    }
    columns["voltage"] = columns["voltage"] / np.median(columns["voltage"])
    ties = block_diag(*(np.diff(np.eye(t.size)[:-2], axis=0)[may_be_rests(t.readings, t.cuts)] for t in tracks))
    return Looks(
        moves=sparse.csr_array(sparse.block_diag([part["moves"] for part in parts])),
        ties=ties if tied else ties[:0],
        pins=block_diag(*(part["pins"] for part in parts)),
        **columns,
    )


def _sample(track: Track, count: int) -> dict[str, Any]:
    log, stretch = track.readings, track.stretch
    worth = (np.abs(log.c_rate) / 3600 / LOOK_SOC + 1 / LOOK_S) * np.where(log.gaps, 0, log.dt_s)
    worth = np.isfinite(log.log["voltage_v"]) * (np.minimum(worth, 1) + 0.5 / np.bincount(stretch)[stretch])
    total, count = np.cumsum(worth), count + 4 * len(track.cuts)
    rows, copies = np.unique(np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1]), return_counts=True)
    worth = copies / count * total[-1]

    temperature_c = log.log.columns.get("temperature_c", np.full(len(log), 25.0))
    slower = arrhenius(TYPICAL_PAIR_K, temperature_c, 25)
    ohmic = log.c_rate[rows] * arrhenius(TYPICAL_OHMIC_K, temperature_c[rows], 25)
    loads = np.column_stack([ohmic, *(log.lagged(tau_s, slower)[rows] for tau_s in TAUS_S)])
    # A stretch that begins under load has pairs that hold what no row shows.
    first = np.r_[0, track.cuts][stretch[rows]]
    unseen = log.c_rate[first] * np.exp((log.time_s[first] - log.time_s[rows]) / TAUS_S[-1]) / UNSEEN_C_RATE
    pins = np.array(list(track.pins), dtype=int)
    drifts = OFFSET if track.finds_offset else FIXED, GAIN if track.finds_gain else FIXED
    return {
        "moves": track.moves(rows),
        "drawn": log.drawn[rows],
        "voltage": log.voltage_v[rows],
        "loads": loads,
        "hysteresis": play_along(0.5 - log.drawn, HYSTERESIS_RATE)[rows],
        "cold": np.log(slower[rows]) / 2,
        "worth": worth,
        "roughness": np.sqrt(1 + unseen**2 + np.sum((loads / HARD_C_RATES) ** 2, axis=1)),
        "spread": np.r_[np.full(track.size - 2, LEVEL), drifts],
        "pins": track.moves(pins).toarray(),
        "pinned": np.array(list(track.pins.values())) + log.drawn[pins],
    }


def may_hide_charge(log: Readings, full_rows: list[int]) -> Any:
    """The rows after gaps, but for short ones that change nothing, and those that find a full cell still full."""
    rows, voltage_v, loaded = np.flatnonzero(log.gaps), log.voltage_v, np.abs(log.c_rate) > RAW_RESTING_C_RATE
    still = (np.abs(voltage_v[rows] / voltage_v[rows - 1] - 1) < HELD_V) & ~loaded[rows] & ~loaded[rows - 1]
    rows = rows[~still | (log.dt_s[rows] > CellSensors.longest_pause_s)]
    loads = np.cumsum(loaded)
    for full in full_rows:
        idle = (rows > full) & (loads[rows - 1] == loads[full])
        lowest_v = np.minimum(log.unloaded_v[rows - 1], log.unloaded_v[rows])
        rows = rows[~(idle & (lowest_v > (1 - RELAXED_V) * voltage_v[full]))]
    return np.sort(rows[np.argsort(-log.dt_s[rows], kind="stable")[:MOST_GAPS]])


def may_be_rests(log: Readings, rows: Any) -> Any:
    """Marks those of the gaps in which the voltage did no more than recover from the last load."""
    change = log.unloaded_v[rows] / log.unloaded_v[rows - 1] - 1
    recent = np.column_stack([log.lagged(tau_s)[rows - 1] for tau_s in TAUS_S])
    margin = RESTED_V + USUAL_DROP * (np.abs(log.c_rate[rows]) + np.abs(log.c_rate[rows - 1])) / 2
    charge = np.maximum(-recent.min(axis=1), 0)
    most_fall = margin + 2 * USUAL_DROP * charge + RELAXED_V * (charge > CHARGED_C_RATE)
    return (change > -most_fall) & ((change < margin) | (recent.max(axis=1) > 0))
