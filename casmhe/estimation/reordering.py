"""Put the rows that came late where they belong, for a run that has the whole table."""

import numpy as np
from numpy.typing import NDArray

from casmhe.estimation.recording import Recording
from casmhe.graph.expressions import Array
from casmhe.mhe.system import Dynamics
from casmhe.screening.faults import Fault


def came_late(live: Recording) -> NDArray[np.bool_]:
    """Marks the rows from the past, but for the first ones of a clock that goes on to restart."""
    behind, may_restart, faults = live.of(lambda seen: (seen.is_behind, seen.may_restart, seen.faults)).astype(int).T
    decided = np.flatnonzero(may_restart == 0)
    restarts = np.append(faults[decided] & Fault.CLOCK_RESTART.value, 0)
    next_decided = np.searchsorted(decided, np.arange(len(behind)))
    return np.asarray((behind > 0) & (restarts[next_decided] == 0))


def in_time_order(
    dynamics: Dynamics, rows: Array, clock_s: Array, late: NDArray[np.bool_]
) -> tuple[Array, NDArray[np.intp]]:
    """The packed rows in order, and where each came from. `clock_s` is the live run's time after each row.

    A late row takes the inputs that held at its time. One from before the clock last started stays where it is.
    """
    assert dynamics.time_input is not None
    rows, follows = rows.copy(), np.arange(len(rows))
    time_columns, inputs = [0, 1 + dynamics.time_input], slice(1, 1 + dynamics.time_input)
    for stretch in np.split(follows.copy(), 1 + np.flatnonzero(np.diff(clock_s) < 0)):
        on_time, movers = stretch[rows[stretch, 0] == clock_s[stretch]], stretch[late[stretch]]
        earlier = np.searchsorted(rows[on_time, 0], rows[movers, 0], side="right") - 1
        movers, hosts = movers[earlier >= 0], on_time[earlier[earlier >= 0]]
        follows[movers], rows[movers, inputs] = hosts, rows[hosts, inputs]
        if not dynamics.moves_by_duration:  # a move that cannot be divided comes after it
            rows[np.ix_(movers, time_columns)] = rows[hosts, :1]
    order = np.lexsort((rows[:, 0], follows))
    return rows[order], order
