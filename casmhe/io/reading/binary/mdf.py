"""ASAM MDF, through asammdf. Each signal has times of its own, so the rows are those of the current."""

from collections.abc import Mapping, Sequence
from datetime import UTC
from pathlib import Path

import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading import labels
from casmhe.io.reading.binary import mdf_choice
from casmhe.io.reading.binary.mdf_channels import Channel, channels_of, has_frames
from casmhe.io.reading.binary.recording import DATES, Recording, held, measured
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.polls import ONE_POLL
from casmhe.io.reading.size_limits import check_size

Signals = Mapping[str, Sequence[Channel]]  # by label; a name recurs where several buses or packs have it


def read(path: Path, hints: Hints, remarks: Remarks) -> list[Recording]:
    from asammdf import MDF

    # Left to process the frames itself, asammdf opens any DBC file whose path the log holds.
    with MDF(path, process_bus_logging=False, use_display_names=True) as mdf:
        channels = channels_of(mdf, hints.dbc, remarks)
        try:
            signals, named = _signals(channels, hints)
        except InputError as error:
            if hints.dbc is not None or not has_frames(mdf):
                raise
            said = "it holds raw CAN frames; give the DBC file that describes them with --dbc"
            raise InputError(f"{said}; without it, {error}" if channels else said) from None
        start = mdf.header.start_time
        start_s = start.replace(tzinfo=start.tzinfo or UTC).timestamp()
        batteries = [
            _battery(signals, named, place, start_s, remarks) for place in range(len(signals[named["current"]]))
        ]
    used = {channel.name for alike in signals.values() for channel in alike}
    for battery in batteries:
        battery.other_labels = list(dict.fromkeys(channel.name for channel in channels if channel.name not in used))
    remarks.notes.append("layout: a row for each reading of the current, with the last reading of each other signal")
    return measured(batteries, hints, remarks)


def _signals(channels: Sequence[Channel], hints: Hints) -> tuple[Signals, dict[str, str]]:
    """Return the signals to read, and the label of each quantity's."""
    if not channels:
        raise InputError("it has no signals with readings; check the file")
    by_name: dict[str, list[Channel]] = {}
    for channel in channels:
        by_name.setdefault(channel.name, []).append(channel)
    units = {name: alike[0].unit for name, alike in by_name.items()}
    signals, named = {}, dict(hints.columns)
    for quantity, label in hints.columns.items():
        if found := _called(label, channels):
            signals[label] = found
        elif quantity != "time" or label not in {DATES, *(channel.time_name for channel in channels)}:
            offered = mdf_choice.describe(units, mdf_choice.nearest(units, quantity))
            raise InputError(f"there is no signal {label!r}; name one such as {offered} with --{quantity}-column")
    taken = {channel.name for alike in signals.values() for channel in alike}
    units = {name: unit for name, unit in units.items() if name not in taken}
    if "discharge_current" in named:
        named["current"] = named["discharge_current"]
    for quantity, name in mdf_choice.choose(units, named).items():
        if quantity not in named:
            named[quantity] = mdf_choice.label_of(name, quantity)
            signals[named[quantity]] = by_name[name]
    return signals | {name: by_name[name] for name in mdf_choice.cells(units) + mdf_choice.reports_of_bms(units)}, named


def _called(label: str, channels: Sequence[Channel]) -> list[Channel]:
    exact = [channel for channel in channels if label in (channel.name, *channel.long_names)]
    return exact or [channel for channel in channels if labels.squeeze(channel.name) == labels.squeeze(label) != ""]


def _battery(signals: Signals, named: Mapping[str, str], place: int, start_s: float, remarks: Remarks) -> Recording:
    """Read the battery that has the current at this place among those of its name."""
    currents = signals[named["current"]]
    current = currents[place]
    check_size(8 * current.rows * len(signals))
    own = {label: _beside(currents, place, alike) for label, alike in signals.items()}
    read = {label: channel.read(remarks) if channel else (np.empty(0), np.empty(0)) for label, channel in own.items()}
    current_s = read[named["current"]][0]
    time_s = _row_times(current_s, read[named["voltage"]][0]) if "voltage" in named else current_s
    is_alone = [channel.sender for channel in currents].count(current.sender) == 1
    name = current.sender if current.sender and is_alone else f"group {current.group}"
    battery = Recording(name, {"time": current.time_name, **named})
    if battery.named["time"] not in (*signals, DATES):
        battery.add(battery.named["time"], time_s, "s")
    for label, (times, readings) in read.items():
        if readings.dtype.kind == "U" and label == named.get("state"):
            latest = held(times, np.arange(len(times), dtype=float), time_s)
            battery.columns[label] = np.append(readings, "")[np.nan_to_num(latest, nan=-1).astype(int)]
            continue
        numbers = np.full(len(times), np.nan) if readings.dtype.kind == "U" else readings
        unit = (own[label] or signals[label][0]).unit
        battery.add(label, numbers if label == named["current"] else held(times, numbers, time_s), unit)
    battery.add_dates(start_s, time_s)
    return battery


def _beside(currents: Sequence[Channel], place: int, alike: Sequence[Channel]) -> Channel | None:
    """Of the channels of one name, return the one that goes with this current; None if all are other batteries'."""
    current, senders = currents[place], {channel.sender for channel in currents}
    in_its_group = [channel for channel in alike if channel.mdf is current.mdf and channel.group == current.group]
    if in_its_group:
        return in_its_group[0]
    if of_its_sender := [channel for channel in alike if current.sender and channel.sender == current.sender]:
        return max(of_its_sender, key=lambda channel: channel.rows)
    if len(alike) == len(currents):
        return alike[place]
    free = [channel for channel in alike if not channel.sender or channel.sender not in senders]
    return max(free, key=lambda channel: channel.rows, default=None)


def _row_times(current_s: Array, voltage_s: Array) -> Array:
    """Let a row wait for a voltage that comes just after its current, or else it would hold the poll before's."""
    if min(len(current_s), len(voltage_s)) < 2:
        return current_s
    poll_s = min(np.median(np.diff(current_s)), np.median(np.diff(voltage_s)))
    next_s = np.append(np.sort(voltage_s), np.inf)[np.searchsorted(np.sort(voltage_s), current_s)]
    is_soon = (next_s - current_s <= ONE_POLL * poll_s) & (next_s < np.append(current_s[1:], np.inf))
    return np.where(is_soon, next_s, current_s)
