"""A pack's usable charge: what its emptiest cell can still give, out of that and what its fullest can still take."""

from functools import reduce

import casadi as ca

from casmhe.cell.health_model import WIDEST_SOC_STD
from casmhe.graph.batching import argmin, member_of
from casmhe.graph.expressions import Expr, Scalar, clip
from casmhe.graph.logic import any_of, select
from casmhe.graph.records import record
from casmhe.pack.weak_cell_alarms import CellState

LEAST_USABLE = 1e-6  # keeps 0 / 0 out of a pack with one cell empty and another full
ADDED_COLUMNS = ["soc_mean", "soc_min", "soc_max", "lowest_cell", "highest_cell", "alarms", "alarm_cell"]


@record
class Extremes:
    """The cells that bound the pack, as differences from the mean cell, so that they suit its hindsight too."""

    lowest_soc: Scalar
    highest_soc: Scalar
    stored: Scalar  # the least charge in any cell, as a share of the mean cell's capacity
    room: Scalar  # the least that any can take
    stored_std: Scalar
    room_std: Scalar
    lowest_cell: Scalar  # from 1
    highest_cell: Scalar
    alarms: Scalar  # how many cells have one
    alarm_cell: Scalar  # the first that collapsed, or else the one that was named last; 0 for none


def shown_soc(cells: CellState) -> Expr:
    """Return each cell's difference in SOC. A collapsed cell is empty and a surged one full, in order of voltage."""
    side, error_v = cells.voltage_fault.failed_side, cells.voltage_fault.error_v
    return select(side == 0, cells.estimate.delta.soc, side * (1 + ca.fabs(error_v)))


def extremes_of(mean_soc: Scalar, cells: CellState, soc_std: Scalar) -> Extremes:
    """Find the cells that bound the pack. `cells` and `soc_std` are batches."""
    soc, capacity, alarms = shown_soc(cells), 1 / (1 + cells.estimate.delta.inverse_capacity), cells.alarms
    stored, room = (mean_soc + soc) * capacity - mean_soc, (1 - mean_soc - soc) * capacity - (1 - mean_soc)
    newest_s = reduce(ca.fmax, (select(alarm.side == 0, -ca.inf, alarm.since_s) for alarm in vars(alarms).values()))
    alarm_count = ca.sum2(any_of(*(alarm.side != 0 for alarm in vars(alarms).values())))
    collapsed = alarms.voltage.side < 0
    collapsed_s = select(collapsed, alarms.voltage.since_s, ca.inf)
    first_collapsed = argmin(select(collapsed_s == ca.mmin(collapsed_s), soc, ca.inf))
    return Extremes(
        lowest_soc=ca.mmin(soc),
        highest_soc=ca.mmax(soc),
        stored=ca.mmin(stored),
        room=ca.mmin(room),
        stored_std=member_of(soc_std, argmin(stored)),
        room_std=member_of(soc_std, argmin(room)),
        lowest_cell=argmin(soc),
        highest_cell=argmin(-soc),
        alarms=alarm_count,
        alarm_cell=select(ca.sum2(collapsed) > 0, first_collapsed, select(alarm_count > 0, argmin(-newest_s), 0)),
    )


def pack_columns(mean: dict[str, Scalar], extremes: Extremes) -> dict[str, Scalar]:
    """Turn the mean cell's result columns into the string's, still in one cell's units, for one row or many."""
    mean_soc = mean["soc"]
    stored, room = ca.fmax(mean_soc + extremes.stored, 0), ca.fmax(1 - mean_soc + extremes.room, 0)
    usable = ca.fmax(stored + room, LEAST_USABLE)
    soc = stored / usable
    variance = mean["soc_std"] ** 2 + ((1 - soc) * extremes.stored_std) ** 2 + (soc * extremes.room_std) ** 2
    columns = mean | {"soc": soc, "soc_std": ca.fmin(ca.sqrt(variance) / usable, WIDEST_SOC_STD)}
    if "capacity_ah" in mean:
        ends_ah = mean["capacity_ah"] * ca.hypot(extremes.stored_std, extremes.room_std)
        columns["capacity_ah"] = usable * mean["capacity_ah"]
        columns["capacity_std_ah"] = ca.hypot(usable * mean["capacity_std_ah"], ends_ah)
    lowest, highest = clip(mean_soc + extremes.lowest_soc, 0, 1), clip(mean_soc + extremes.highest_soc, 0, 1)
    added = mean_soc, lowest, highest, extremes.lowest_cell, extremes.highest_cell, extremes.alarms, extremes.alarm_cell
    return columns | dict(zip(ADDED_COLUMNS, added, strict=True))
