"""The rows of about a minute, summed into one. The circuit's error repeats for so long, so they tell little more."""

import casadi as ca
import numpy as np

from casmhe.graph.expressions import Array, Flag, Scalar
from casmhe.graph.logic import as_number, select
from casmhe.graph.records import Tree, leaves, mapped, record
from casmhe.mhe.system import Interval, PerInput
from casmhe.tuning import DEFAULTS

LEAST_S = 1e-3  # the weight of a reading at which no time has passed, and a floor that keeps 0 / 0 out


@record
class Sample:
    """One row, as screening has found it."""

    interval: Interval  # with no doubt for what a gap may hide, which the hypotheses decide
    gap: Flag
    u: PerInput
    voltage_v: Scalar
    is_sound: Flag  # the voltage was read, and neither it nor the current is faulty
    blind_v: Scalar  # what an unknown current adds to its noise


@record
class Readings:
    """The mean of some sound readings; or their sum, with each weighted by the time since the row before."""

    u: PerInput
    voltage_v: Scalar
    blind_v: Scalar
    elapsed_s: Scalar  # since the first of the rows began


@record
class RowSums:
    duration_s: Scalar
    drive_s: PerInput
    throughput_as: Scalar
    flowing_s: Scalar  # in which the current did not read exactly 0
    doubt_s2: Scalar
    gap_s: Scalar
    read_s: Scalar  # the sum of the weights
    readings: Readings

    def plus(self, row: Sample) -> "RowSums":
        step_s, drive = row.interval.duration_s, row.interval.drive
        weight_s, elapsed_s = as_number(row.is_sound) * ca.fmax(step_s, LEAST_S), self.duration_s + step_s
        voltage_v = select(row.is_sound, row.voltage_v, 0)
        new = Readings(u=row.u, voltage_v=voltage_v, blind_v=row.blind_v, elapsed_s=elapsed_s)
        kept = select(row.gap, 0, 1)  # a reading from before a gap says nothing of what that hid
        return RowSums(
            duration_s=elapsed_s,
            drive_s=self.drive_s + step_s * drive,
            throughput_as=self.throughput_as + step_s * ca.fabs(drive[0]),
            flowing_s=self.flowing_s + select(drive[0] == 0, 0, step_s),
            doubt_s2=self.doubt_s2 + row.interval.doubt_s2,
            gap_s=self.gap_s + select(row.gap, step_s, 0),
            read_s=kept * self.read_s + weight_s,
            readings=mapped(lambda total, value: kept * total + weight_s * value, self.readings, new),
        )


def sums_of_log(time_s: Array, u: Array, voltage_v: Array, most: int) -> Array:
    """Sum the complete rows of a log into at most so many packed `RowSums`, with no screening but for its gaps."""
    complete = np.isfinite(u).all(axis=1) & (voltage_v > 0)
    time_s, u, voltage_v = np.maximum.accumulate(time_s[complete]), u[complete], voltage_v[complete]
    step_s = np.diff(time_s, prepend=time_s[0])
    gap_s = np.where(step_s > max(DEFAULTS.sudden_ratio * np.median(step_s), DEFAULTS.shortest_gap_s), step_s, 0)
    logged_s, weight_s = step_s - gap_s, np.maximum(step_s, LEAST_S)
    groups = np.ceil(np.cumsum(logged_s) / max(DEFAULTS.mean_row_s, logged_s.sum() / most)) + np.cumsum(gap_s > 0)
    _, starts, group_of_row = np.unique(groups, return_index=True, return_inverse=True)
    elapsed_s = time_s - (time_s - step_s)[starts][group_of_row]
    drive = np.column_stack([np.where(gap_s > 0, 0, u[:, 0]), u[:, 1:]])
    columns: dict[str, Tree] = {
        "duration_s": step_s,
        "drive_s": step_s[:, None] * drive,
        "throughput_as": logged_s * np.abs(u[:, 0]),
        "flowing_s": logged_s * (u[:, 0] != 0),
        "doubt_s2": 0 * step_s,
        "gap_s": gap_s,
        "read_s": weight_s,
    }
    read: dict[str, Tree] = {"u": u.T, "voltage_v": voltage_v, "blind_v": 0 * step_s, "elapsed_s": elapsed_s}
    rows = RowSums(**columns, readings=mapped(lambda column: (weight_s * column).T, Readings(**read)))
    return np.add.reduceat(np.column_stack(leaves(rows)), starts)


@record
class MeanRow:
    interval: Interval
    throughput_as: Scalar
    flowing: Scalar  # the share of the time in which the current sensor had its offset
    has_gap: Flag
    is_read: Flag
    readings: Readings

    @classmethod
    def of(cls, sums: RowSums, last_u: PerInput) -> "MeanRow":
        """Divide the sums. Where they are empty, the last row's input stands in."""
        drive = select(sums.duration_s > 0, sums.drive_s / sums.duration_s, last_u)
        none = Readings(u=last_u, voltage_v=0, blind_v=0, elapsed_s=0)
        return cls(
            interval=Interval(duration_s=sums.duration_s, drive=drive, doubt_s2=sums.doubt_s2),
            throughput_as=sums.throughput_as,
            flowing=sums.flowing_s / ca.fmax(sums.duration_s, LEAST_S),
            has_gap=sums.gap_s > 0,
            is_read=sums.read_s > 0,
            readings=select(sums.read_s > 0, mapped(lambda total: total / sums.read_s, sums.readings), none),
        )
