"""The capacity and the SOC that the fit finds in its logs before it fits them, with the reasons in words."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from casmhe.cell.chemistries import chemistry_named
from casmhe.cell.chemistries.recognition import likeliest_chemistry
from casmhe.cell.measured_log import Log
from casmhe.errors import CasmheWarning, InputError
from casmhe.fitting.cleaning import CleanLog, clean, rough_capacity_ah, sample_rows
from casmhe.fitting.full_and_empty import Event
from casmhe.fitting.label_capacity import place_on_chemistry
from casmhe.fitting.soc_reference import SocReference, find_soc
from casmhe.screening.clock import is_changed
from casmhe.tuning import Priors

NOTABLE_SOC = 0.005
RECOGNISED_ROWS = 200


@dataclass(frozen=True, kw_only=True)
class Label:
    """What a user has read off the battery."""

    chemistry: str | None = None
    rated_ah: float | None = None

    def __post_init__(self) -> None:
        if self.chemistry is not None:
            chemistry_named(self.chemistry)


NO_LABEL = Label()


@dataclass(frozen=True)
class LogSurvey:
    capacity_ah: float
    capacity_given: bool
    logs: list[SocReference]
    label: Label
    chemistry: str | None  # the label's, or else as recognised
    capacity_share: float  # its standard deviation, if it comes from the chemistry's OCV

    def lines(self) -> list[str]:
        source = "as given" if self.capacity_given else "from full to empty"
        capacity = f"{self.capacity_ah:g} Ah, {source}"
        if self.capacity_share:
            band_ah = 2 * self.capacity_ah * self.capacity_share
            capacity = f"{self.capacity_ah:g} +/- {band_ah:.2g} Ah (2 std), by the chemistry's OCV"
        if rated_ah := self.label.rated_ah:
            capacity += f"; {self.capacity_ah / rated_ah:.0%} of the rated {rated_ah:g}"
        facts = [("capacity", capacity)]
        unseen = {"full": "not seen; the SOC is as given or by ah", "empty": "not seen; the SOC counts up from empty"}
        unseen["guess"] = "not seen; the highest point is taken as full"
        unseen["chemistry"] = "not seen; the SOC is by the chemistry's OCV"
        full = [("full", text) for log in self.logs for text in _describe(log, log.full)]
        facts += full or [("full", unseen[self.logs[0].scale])]
        facts += [("empty", text) for log in self.logs for text in _describe(log, log.empty)] or [("empty", "not seen")]
        for log in self.logs:
            facts += [(label, f"{log.readings.log.name}: {text}") for label, text in _describe_soc(log)]
        return [f"{label:15}{text}" for label, text in facts]


def survey_logs(
    logs: Sequence[Log],
    capacity_ah: float | None,
    starts: Sequence[float | None],
    priors: Priors,
    label: Label = NO_LABEL,
) -> LogSurvey:
    given, placement = capacity_ah is not None, None
    rough_ah = capacity_ah or max(rough_capacity_ah(list(logs), priors), label.rated_ah or 0)
    name = _chemistry([clean(log, rough_ah, priors) for log in logs], label.chemistry)
    chemistry = chemistry_named(name) if name else None
    may_place = chemistry is not None and label != NO_LABEL
    whole = [clean(log, rough_ah, priors, chemistry) for log in logs]
    if capacity_ah is None:
        # Without the capacity, only a start that is full or empty says anything.
        rough = find_soc([each.early_part() for each in whole], [z if z == 1 else None for z in starts], rough=True)
        placement = place_on_chemistry(rough, whole, label.rated_ah) if may_place else None
        found_ah = placement.logs[0].readings.capacity_ah if placement else _capacity_ah(rough, starts, priors)
        capacity_ah = float(f"{found_ah:.4g}")
        whole = [clean(log, capacity_ah, priors, chemistry) for log in logs]
    if placement and all(z is None for z in starts):
        found = placement.logs
    else:
        found = find_soc([readings.early_part() for readings in whole], starts)
    if may_place and found[0].scale == "guess":
        known = place_on_chemistry(found, whole, capacity_ah, is_known=True)
        found = known.logs if known else found
    _check(found)
    for readings, each, soc0 in zip(whole, found, starts, strict=True):
        for warning in _warnings(each, soc0):
            _warn(f"{readings.log.name}: {warning}")
        if len(each.soc) < len(readings):
            early = f"the first {priors.early_cycles:g} ({len(each.soc)} rows, {each.readings.time_s[-1] / 3600:.0f} h)"
            ages = f"a cell ages over {readings.cycles[-1]:.0f} cycles' worth of charge"
            _warn(f"{readings.log.name}: {ages}, so only the early part is fitted: {early}")
    if label.rated_ah and capacity_ah > priors.doubtful_rating * label.rated_ah:
        _warn(
            f"the logs show {capacity_ah:g} Ah, far more than is rated; check --rated, and --pack for cells in parallel"
        )
    if found[0].scale == "guess":
        _warn("no log shows a full cell, so the highest point is taken as full; if it is not, give --soc0")
    return LogSurvey(float(capacity_ah), given, found, label, name, placement.capacity_share if placement else 0.0)


def _chemistry(logs: list[CleanLog], named: str | None) -> str | None:
    """Recognise the chemistry by the voltage, or check the one that is named."""
    c_rate, voltage_v = (np.concatenate([getattr(log, name) for log in logs]) for name in ("c_rate", "voltage_v"))
    moved = np.concatenate([np.abs(np.diff(log.drawn, prepend=0)) for log in logs])
    rows, _ = sample_rows(np.cumsum(moved), RECOGNISED_ROWS)
    if named and not likeliest_chemistry(voltage_v[rows], c_rate[rows], [named]):
        span = f"{voltage_v[rows].min():.3g} to {voltage_v[rows].max():.3g} V"
        raise InputError(
            f"a cell's voltage runs from {span}, which is not that of {named}; check --chemistry and --pack"
        )
    return named or likeliest_chemistry(voltage_v[rows], c_rate[rows])


def _capacity_ah(found: list[SocReference], starts: Sequence[float | None], priors: Priors) -> float:
    """Take the capacity from the deepest discharge, since cold and a hard load end one early."""
    rough_ah = found[0].readings.capacity_ah
    ends = [(log.soc[event.row], log) for log in found for event in log.empty]
    ends += [(log.soc[0], log) for log, z in zip(found, starts, strict=True) if z == 0]
    lacking = [name for name, seen in (("a full", found[0].scale == "full"), ("an empty", ends)) if not seen]
    lowest, log = min(ends, key=lambda end: end[0], default=(1.0, found[0]))
    if lacking or lowest > 1 - priors.least_soc_span:
        cause = f"no log shows {' or '.join(lacking)} cell" if lacking else "no charge is drawn between full and empty"
        remedy = "give --capacity (capacity_ah) in Ah, or the label's --chemistry and --rated, and any --pack"
        raise InputError(f"{cause}, so the capacity cannot be found; {remedy}")
    if not log.jumps.size:  # a gentler discharge may have stopped short of the cut-off, and still have drawn more
        lowest = min(lowest, log.soc.min())
    segment = np.searchsorted(log.jumps, [int(log.soc.argmin()), *(event.row for event in log.full)], side="right")
    if segment[0] not in segment[1:] and (log.jumps.size or log.start == "from the voltage"):
        problem = "the charge from full to empty is not all logged, so the capacity is rough"
        _warn(f"{problem}; give --capacity if you know it")
    return float(rough_ah * (1 - lowest))


def _check(logs: list[SocReference]) -> None:
    priors = logs[0].readings.priors
    for log in logs:
        if log.soc.min() < -priors.soc_slack or log.soc.max() > 1 + priors.soc_slack:
            span = f"SOC would run from {log.soc.min():.2f} to {log.soc.max():.2f}"
            raise InputError(f"{log.readings.log.name}: {span}; check --capacity, --soc0 and the sign of the current")
    if (span := np.ptp(np.concatenate([log.soc for log in logs]))) < priors.least_soc_span:
        raise InputError(
            f"the logs cover only {span:.1%} of the capacity; add a discharge, or check --capacity or --rated"
        )


def _warnings(found: SocReference, soc0: float | None) -> Iterator[str]:
    log = found.readings
    if lost := np.isnan(log.log["voltage_v"]).sum():
        yield f"{lost} rows lack a believable current or voltage, and are left out of the fit"
    if log.has_counter:
        if soc0 not in (None, 1) and abs(log.drawn_ah[0]) > 0.02 * log.capacity_ah:
            start = f"SOC is soc0 - ah / capacity, so it starts at {found.soc[0]:.2f}"
            yield f"ah starts at {log.drawn_ah[0]:.3g}, and {start}; if ah counts from full, leave --soc0 at 1"
        return
    rests = np.setdiff1d(np.flatnonzero(log.gaps & (log.flowed_a == 0)), found.jumps)
    change = np.abs(log.c_rate[rests] - log.c_rate[rests - 1])
    busy = rests[np.asarray(is_changed(change, np.abs(log.c_rate[rests]), found.readings.priors))]
    if busy.size:
        where = f"a gap of {log.dt_s[busy[0]]:g} s before data row {busy[0] + 1} is taken as a rest"
        others = f", as are {busy.size - 1} more such" if busy.size > 1 else ""
        yield f"{where}, although the current differs across it{others}; the voltage shows no hidden charge"


def _describe(log: SocReference, events: list[Event]) -> Iterator[str]:
    for reason, count in Counter(event.reason for event in events).items():
        row = next(event.row for event in events if event.reason == reason)
        times = f"{count} times, first " if count > 1 else ""
        when = f", {times}at {log.readings.time_s[row] / 3600:.1f} h" if row else ""
        yield f"{log.readings.log.name}: {reason}{when}"


def _describe_soc(log: SocReference) -> Iterator[tuple[str, str]]:
    yield "start", f"SOC {round(log.soc[0], 3) + 0:.3f}, {log.start}"
    if log.jumps.size:
        points = 100 * (log.soc[log.jumps] - log.soc[log.jumps - 1])
        most = int(np.abs(points).argmax())
        largest = f"the most is {points[most]:+.1f} points, before data row {log.jumps[most] + 1}"
        yield "gaps", f"{log.jumps.size} of {log.readings.gaps.sum()} hid charge; {largest}"
    if log.offset_a:
        what = "ah drifts by" if log.readings.has_counter else "the current reads off by"
        yield "offset", f"{what} {log.offset_a:+.3g} A, which is taken out"
    if log.drift_soc > NOTABLE_SOC:
        yield "drift", f"the count misses full by up to {100 * log.drift_soc:.1f} points, which is taken out"


def _warn(message: str) -> None:
    warnings.warn(message, CasmheWarning, stacklevel=5)
