"""The rows of about a minute, summed into one. The circuit's error repeats for so long, so they tell little more."""

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar
from casmhe.graph.logic import as_number, select
from casmhe.graph.records import mapped, record
from casmhe.mhe.system import Interval, PerInput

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
    doubt_s2: Scalar
    gap_s: Scalar
    read_s: Scalar  # the sum of the weights
    readings: Readings

    def plus(self, row: Sample) -> "RowSums":
        step_s, drive = row.interval.duration_s, row.interval.drive
        weight_s, elapsed_s = as_number(row.is_sound) * ca.fmax(step_s, LEAST_S), self.duration_s + step_s
        voltage_v = select(row.is_sound, row.voltage_v, 0)
        new = Readings(u=row.u, voltage_v=voltage_v, blind_v=row.blind_v, elapsed_s=elapsed_s)
        return RowSums(
            duration_s=elapsed_s,
            drive_s=self.drive_s + step_s * drive,
            throughput_as=self.throughput_as + step_s * ca.fabs(drive[0]),
            doubt_s2=self.doubt_s2 + row.interval.doubt_s2,
            gap_s=self.gap_s + select(row.gap, step_s, 0),
            read_s=self.read_s + weight_s,
            readings=mapped(lambda total, value: total + weight_s * value, self.readings, new),
        )


@record
class MeanRow:
    interval: Interval
    throughput_as: Scalar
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
            is_read=sums.read_s > 0,
            readings=select(sums.read_s > 0, mapped(lambda total: total / sums.read_s, sums.readings), none),
        )
