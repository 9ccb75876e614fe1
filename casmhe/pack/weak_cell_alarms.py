"""Alarms that name a cell which stands out from its pack, or fails outright: a diagnostic, and no safety device."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, clip
from casmhe.graph.logic import all_of, any_of, as_number, select
from casmhe.graph.records import blank, leaves, mapped, record, stored_as
from casmhe.pack import delta_filter
from casmhe.pack.delta_filter import Delta, DeltaEstimate
from casmhe.tuning import Priors


@record
class Metrics:
    """The numbers that a cell is judged by. More is worse, but for `charge`, which may stand out either way."""

    charge: Scalar  # SOC
    capacity: Scalar  # the share by which its SOC moves faster
    resistance: Scalar  # over a pulse, as the logarithm of a factor
    self_discharge: Scalar  # SOC per day


def _metrics_by_prior(prefix: str, priors: Priors) -> Metrics:
    return Metrics(**{each.name: getattr(priors, f"{prefix}_{each.name}") for each in fields(Metrics)})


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


def first_statistics(priors: Priors) -> PackStatistics:
    return PackStatistics(centre=blank(Metrics, {}), spread=_metrics_by_prior("spread", priors))


@record
class WeightedSums:
    weight: Metrics
    offset: Metrics
    square: Metrics


@record
class VoltageFault:
    """The test for a voltage far from what was expected. A side is -1 for too low, 1 for too high, or 0."""

    error_v: Scalar = stored_as("miss_v")  # at the last row that was read
    confirmed_v: Scalar  # as much of it as the row before had too
    side: Scalar  # of the error
    rows: Scalar  # on that side, one after another, up to `failed_rows`
    since_s: Scalar  # of those
    failed_side: Scalar  # the last side that lasted
    sound_for_s: Scalar


@record
class CellState:
    estimate: DeltaEstimate = stored_as("estimated")
    voltage_fault: VoltageFault = stored_as("straying")
    alarms: Alarms


def next_voltage_fault(
    last: VoltageFault, error_v: Scalar, std_v: Scalar, read: Flag, time_s: Scalar, step_s: Scalar, priors: Priors
) -> VoltageFault:
    """Update the test. A dropout changes nothing, since a cell that has collapsed often stops reading."""
    far_v = priors.failed_v + priors.failed_stds * std_v
    threshold_v = far_v * select(last.failed_side == 0, 1, priors.alarm_clears_at)
    side = select(ca.fabs(error_v) > threshold_v, ca.sign(error_v), 0)
    rows = select(side == last.side, ca.fmin(last.rows + 1, priors.failed_rows), 1)
    failed_side = select(rows >= priors.failed_rows, side, last.failed_side)
    after = VoltageFault(
        error_v=error_v,
        confirmed_v=clip(error_v, ca.fmin(last.error_v, 0), ca.fmax(last.error_v, 0)),
        side=side,
        rows=rows,
        since_s=select(side == last.side, last.since_s, time_s),
        failed_side=failed_side,
        sound_for_s=select(failed_side == 0, ca.fmin(last.sound_for_s + step_s, priors.failed_remembered_s), 0),
    )
    return select(read, after, last)


def metrics_of(estimate: DeltaEstimate, ohmic_share: Scalar) -> tuple[Metrics, Metrics]:
    """Return a cell's metrics and their standard deviations. `ohmic_share` is R0's part in the pulse resistance."""
    parts = delta_filter.LAYOUT.pack(Delta(ohmic=ohmic_share, pairs=1 - ohmic_share))
    resistance = ca.dot(parts, delta_filter.LAYOUT.pack(estimate.delta))
    resistance_std = ca.sqrt(ca.fmax(ca.bilin(delta_filter.covariance_of(estimate), parts), 0))

    def metrics(d: Delta, pulse: Scalar) -> Metrics:
        return Metrics(charge=d.soc, capacity=d.inverse_capacity, resistance=pulse, self_discharge=d.self_discharge)

    return metrics(estimate.delta, resistance), metrics(delta_filter.std_of(estimate), resistance_std)


def next_alarms(
    last: Alarms,
    metrics: Metrics,
    std: Metrics,
    fault: VoltageFault,
    statistics: PackStatistics,
    time_s: Scalar,
    priors: Priors,
) -> Alarms:
    least_notable = _metrics_by_prior("alarm", priors)

    def alarm(name: str) -> Alarm:
        value, error, centre, spread, least, was = (
            getattr(each, name) for each in (metrics, std, statistics.centre, statistics.spread, least_notable, last)
        )
        notable = ca.fmax(least, priors.alarm_stds * ca.sqrt(spread**2 + error**2))
        # Growing doubt clears no alarm; and a cell that has leaked stays named for the charge that it has lost.
        cleared = priors.alarm_clears_at * ca.fmax(least, priors.alarm_stds * spread)
        was_low = any_of(was.side < 0, all_of(name == "charge", last.self_discharge.side > 0))
        too_low = all_of(value - centre < -select(was_low, cleared, notable), (name, -1) in WORDS)
        side = as_number(value - centre > select(was.side > 0, cleared, notable)) - as_number(too_low)
        return Alarm(side=side, since_s=select(side == was.side, was.since_s, time_s))

    # A voltage alarm keeps its first side and time, whatever a failing cell reads after that.
    latched = all_of(last.voltage.side != 0, fault.sound_for_s < priors.failed_remembered_s)
    voltage = select(latched, last.voltage, Alarm(side=fault.failed_side, since_s=fault.since_s))
    return Alarms(voltage=voltage, **{name: alarm(name) for name in vars(metrics)})


def weighted_sums(metrics: Metrics, statistics: PackStatistics, priors: Priors) -> WeightedSums:
    offset = mapped(lambda value, centre: value - centre, metrics, statistics.centre)
    reach = mapped(lambda spread: priors.spread_weight_stds * spread, statistics.spread)
    weight = mapped(lambda off, far: 1 / (1 + (off / far) ** 2) ** 2, offset, reach)
    return WeightedSums(
        weight=weight,
        offset=mapped(lambda w, off: w * off, weight, offset),
        square=mapped(lambda w, off: w * off**2, weight, offset),
    )


def next_statistics(last: PackStatistics, sums: WeightedSums, priors: Priors) -> PackStatistics:
    """Reweight once, from the `sums` over all cells. One step a row is enough, since the cells change slowly."""

    def spread(weight: Scalar, square: Scalar, typical: float) -> Scalar:
        squares = priors.spread_cells * typical**2 + priors.spread_weight_bias * square
        return ca.sqrt(squares / (priors.spread_cells + weight))

    return PackStatistics(
        centre=mapped(lambda centre, weight, offset: centre + offset / weight, last.centre, sums.weight, sums.offset),
        spread=mapped(spread, sums.weight, sums.square, first_statistics(priors).spread),
    )


def in_words(alarms: Alarms) -> list[str]:
    """Describe the alarms of each cell in a batch of numbers. A sound cell gets an empty text."""
    texts: list[list[str]] = [[] for _ in range(leaves(alarms)[0].numel())]
    for name, alarm in vars(alarms).items():
        for text, side, since_s in zip(texts, alarm.side.nonzeros(), alarm.since_s.nonzeros(), strict=True):
            if side:
                text.append(f"{WORDS[name, int(side)]} since {since_s:.0f} s")
    return ["; ".join(text) for text in texts]


def alarm_lines(cells: Mapping[str, Any]) -> dict[int, str]:
    """Return a line for each cell that has an alarm, by its number, from the table of a string's cells."""
    pairs = zip(cells["cell"], cells["alarm"], strict=True)
    return {int(cell): f"cell {cell}: {alarm}" for cell, alarm in pairs if alarm}
