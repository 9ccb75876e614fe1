"""What the rows on either side of a gap say of it. Margins are shares of the voltage."""

from typing import Any

import numpy as np

from casmhe.battery.fitting.landmarks import RELAXED_V
from casmhe.battery.fitting.readings import HELD_V, RESTING_C_RATE, TAUS_S, USUAL_DROP, Readings
from casmhe.battery.instruments import CellSensors

MOST_GAPS = 400  # of one log: beyond these, the shortest hide nothing
RESTED_V = 0.005  # by so much a cell at rest may still settle
CHARGED_C_RATE = 0.001  # of lagged load, after which the voltage falls back as from a charge


def may_hide_charge(log: Readings, full_rows: list[int]) -> Any:
    """The rows after gaps, but for short ones that change nothing, and those that find a full cell still full."""
    rows, voltage_v, loaded = np.flatnonzero(log.gaps), log.voltage_v, np.abs(log.c_rate) > RESTING_C_RATE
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
