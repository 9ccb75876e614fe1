"""Name a cell that stands out from its pack, or that fails outright. A diagnostic, and no safety device."""

from collections.abc import Mapping
from typing import Any

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import all_of, any_of, as_number, select
from casmhe.graph.records import leaves, mapped, record, stored_as
from casmhe.pack import delta_filter
from casmhe.pack.delta_filter import Delta, DeltaEstimate


@record
class Metrics:
    """What a cell is judged by. More is worse, but for `charge`, which may stand out either way."""

    charge: Scalar  # SOC
    capacity: Scalar  # the share by which its SOC moves faster
    resistance: Scalar  # over a pulse, as the logarithm of a factor
    self_discharge: Scalar  # SOC per day


LEAST = Metrics(charge=0.015, capacity=0.04, resistance=0.15, self_discharge=0.001)  # less is no matter in any pack
TYPICAL = Metrics(charge=0.01, capacity=0.015, resistance=0.05, self_discharge=0.0005)  # a sound pack's spread
TYPICAL_CELLS = 3  # that counts as so many cells, since a few cannot show their own spread
ODD_STDS = 4  # of the spread and the estimate's own error together
CLEARS_AT = 0.5  # of the threshold, so that an alarm does not flicker
KINSHIP_STDS, KINSHIP_BIAS = 2.5, 1.6  # a cell so far out has a quarter of the weight, which hides so much variance

FAR_V, FAR_STDS = 0.2, 6  # a voltage that is further than both together from what was expected
FAILED_ROWS = 2  # one may be a glitch, whether it is far or sound
REMEMBERED_S = 3600.0  # of sound readings, after which the alarm of a failure ends


@record
class Alarm:
    side: Scalar  # 1 if the value is too high, -1 if too low, and 0 for no alarm
    since_s: Scalar


@record
class Alarms:
    voltage: Alarm
    charge: Alarm
    capacity: Alarm
    resistance: Alarm
    self_discharge: Alarm


WORDS = {
    ("voltage", -1): "collapse",
    ("voltage", 1): "surge",
    ("charge", -1): "low charge",
    ("charge", 1): "high charge",
    ("capacity", 1): "low capacity",
    ("resistance", 1): "high resistance",
    ("self_discharge", 1): "self-discharge",
}


@record
class PackStatistics:
    """The centre and the spread of a pack's cells, to which the odd ones add little."""

    centre: Metrics
    spread: Metrics


@record
class WeightedSums:
    """One cell's terms in the sums for the next norm."""

    weight: Metrics
    offset: Metrics
    square: Metrics


@record
class VoltageFault:
    """Whether a cell's voltage is far from what was expected. A side is -1 for too low, 1 for too high, or 0."""

    miss_v: Scalar  # at the last row that was read
    confirmed_v: Scalar  # as much of it as the row before had too
    side: Scalar  # of the miss
    rows: Scalar  # on that side, one after another, up to FAILED_ROWS
    since_s: Scalar  # of those
    failed_side: Scalar  # the last side that lasted
    sound_for_s: Scalar


@record
class CellState:
    """All that is kept of one cell of a string."""

    estimate: DeltaEstimate = stored_as("estimated")
    voltage_fault: VoltageFault = stored_as("straying")
    alarms: Alarms


def next_voltage_fault(
    last: VoltageFault, miss_v: Scalar, std_v: Scalar, read: Flag, time_s: Scalar, step_s: Scalar
) -> VoltageFault:
    """A dropout changes nothing: a cell that has collapsed often stops reading."""
    threshold_v = (FAR_V + FAR_STDS * std_v) * select(last.failed_side == 0, 1, CLEARS_AT)
    side = select(ca.fabs(miss_v) > threshold_v, ca.sign(miss_v), 0)
    rows = select(side == last.side, ca.fmin(last.rows + 1, FAILED_ROWS), 1)
    failed_side = select(rows >= FAILED_ROWS, side, last.failed_side)
    after = VoltageFault(
        miss_v=miss_v,
        confirmed_v=clip(miss_v, ca.fmin(last.miss_v, 0), ca.fmax(last.miss_v, 0)),
        side=side,
        rows=rows,
        since_s=select(side == last.side, last.since_s, time_s),
        failed_side=failed_side,
        sound_for_s=select(failed_side == 0, ca.fmin(last.sound_for_s + step_s, REMEMBERED_S), 0),
    )
    return select(read, after, last)


def _voltage_alarm(last: Alarm, voltage_fault: VoltageFault) -> Alarm:
    """It keeps its first side and time, whatever a failing cell reads after that."""
    begun = Alarm(side=voltage_fault.failed_side, since_s=voltage_fault.since_s)
    return select(all_of(last.side != 0, voltage_fault.sound_for_s < REMEMBERED_S), last, begun)


def metrics_of(estimate: DeltaEstimate, ohmic_share: Scalar) -> tuple[Metrics, Metrics]:
    """And their standard deviations. `ohmic_share` is R0's part in the resistance over a pulse."""
    its, std = estimate.delta, delta_filter.std_of(estimate)
    parts = delta_filter.LAYOUT.pack(Delta(ohmic=ohmic_share, pairs=1 - ohmic_share))
    resistance = ca.dot(parts, delta_filter.LAYOUT.pack(its))
    resistance_std = ca.sqrt(ca.fmax(ca.bilin(delta_filter.covariance_of(estimate), parts), 0))
    return (
        Metrics(
            charge=its.soc, capacity=its.inverse_capacity, resistance=resistance, self_discharge=its.self_discharge
        ),
        Metrics(
            charge=std.soc, capacity=std.inverse_capacity, resistance=resistance_std, self_discharge=std.self_discharge
        ),
    )


def next_alarms(
    last: Alarms,
    metrics: Metrics,
    std: Metrics,
    voltage_fault: VoltageFault,
    statistics: PackStatistics,
    time_s: Scalar,
) -> Alarms:
    def alarm(name: str) -> Alarm:
        value, error, centre, spread, least, was = (
            getattr(each, name) for each in (metrics, std, statistics.centre, statistics.spread, LEAST, last)
        )
        threshold = ca.fmax(least, ODD_STDS * ca.sqrt(spread**2 + error**2)) * select(was.side == 0, 1, CLEARS_AT)
        too_low = all_of(value - centre < -threshold, (name, -1) in WORDS)
        side = as_number(value - centre > threshold) - as_number(too_low)
        return Alarm(side=side, since_s=select(side == was.side, was.since_s, time_s))

    return Alarms(voltage=_voltage_alarm(last.voltage, voltage_fault), **{name: alarm(name) for name in vars(LEAST)})


def has_alarm(alarms: Alarms) -> Flag:
    return any_of(*(alarm.side != 0 for alarm in vars(alarms).values()))


def weighted_sums(metrics: Metrics, statistics: PackStatistics) -> WeightedSums:
    offset = mapped(lambda value, centre: value - centre, metrics, statistics.centre)
    weight = mapped(lambda off, spread: 1 / (1 + (off / (KINSHIP_STDS * spread)) ** 2) ** 2, offset, statistics.spread)
    return WeightedSums(
        weight=weight,
        offset=mapped(lambda w, off: w * off, weight, offset),
        square=mapped(lambda w, off: w * off**2, weight, offset),
    )


def first_statistics() -> PackStatistics:
    return PackStatistics(centre=mapped(lambda _: 0, TYPICAL), spread=TYPICAL)


def next_statistics(last: PackStatistics, sums: WeightedSums) -> PackStatistics:
    """One step of reweighting for each row is enough, since the cells change slowly. `sums` is the sum of all."""

    def spread(weight: Scalar, square: Scalar, typical: float) -> Scalar:
        return ca.sqrt((TYPICAL_CELLS * typical**2 + KINSHIP_BIAS * square) / (TYPICAL_CELLS + weight))

    return PackStatistics(
        centre=mapped(lambda centre, weight, offset: centre + offset / weight, last.centre, sums.weight, sums.offset),
        spread=mapped(spread, sums.weight, sums.square, TYPICAL),
    )


def in_words(alarms: Alarms) -> list[str]:
    """For each cell of a crowd of numbers; empty for a sound one."""
    texts: list[list[str]] = [[] for _ in range(leaves(alarms)[0].numel())]
    for name, alarm in vars(alarms).items():
        numbers: Any = zip(texts, alarm.side.nonzeros(), alarm.since_s.nonzeros(), strict=True)
        for text, side, since_s in numbers:
            if side:
                text.append(f"{WORDS[name, int(side)]} since {since_s:.0f} s")
    return ["; ".join(text) for text in texts]


def alarm_lines(cells: Mapping[str, Any]) -> dict[int, str]:
    """From the table of a string's cells: a line for each that has an alarm, by its number."""
    pairs = zip(cells["cell"], cells["alarm"], strict=True)
    return {int(cell): f"cell {cell}: {alarm}" for cell, alarm in pairs if alarm}
