"""Which of a history's sensors belong to the battery. A device's sensors start alike, as in `sensor.jk_bms_current`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from casmhe.io.reading import families, names


@dataclass(frozen=True)
class Device:
    prefix: str
    current: str
    voltage: str


def battery_sensors(sensors: Sequence[str], named: Mapping[str, str]) -> tuple[list[str], dict[str, str]]:
    """The sensors that may be the battery's, and the names of its current and voltage if a device has both."""
    given = {q: sensors[found[0].index] for q, found in names.find_columns(sensors, named).items() if q in named}
    every = _devices(sensors)
    devices = [d for d in every if all(given.get(q, s) == s for q, s in _readings(d).items())]
    if not devices:
        return list(sensors), {}
    # A solar panel has a current and a voltage too, but the whole name tells.
    likely = names.candidates([device.current for device in devices], "current")
    likely = [column for column in likely if names.is_plain(column, "current")] or likely
    best = [devices[column.index] for column in likely] or devices
    if len(best) > 1:
        raise names.undecided("current", [device.current for device in best])
    own = [sensor for sensor in sensors if sensor.startswith(best[0].prefix) or sensor in given.values()]
    if not names.candidates(own, "temperature"):  # a thermometer may be a device of its own
        own += [
            column.label for column in names.candidates(sensors, "temperature") if names.is_of_battery(column.label)
        ]
    if not families.find(own):  # and so may the monitor of the cells, unless it is another battery's
        others = tuple(device.prefix for device in every if device != best[0])
        free = [sensor for sensor in sensors if sensor not in own and not sensor.startswith(others)]
        if len(cells := families.find(free)) == 1:
            own += [channel.label for channel in cells[0].channels]
    return own, _readings(best[0])


def _readings(device: Device) -> dict[str, str]:
    return {"current": device.current, "voltage": device.voltage}


def _devices(sensors: Sequence[str]) -> list[Device]:
    """Each start of a name that the plain names of a current and a voltage follow; the shortest for each current."""
    prefixes = {sensor[: match.end()] for sensor in sensors for match in re.finditer(r"^|[_./\s]", sensor)}
    found: dict[str, Device] = {}
    cells = {channel.label for family in families.find(sensors) for channel in family.channels}
    sensors = [sensor for sensor in sensors if sensor not in cells]
    for prefix in sorted(prefixes, key=lambda prefix: (len(prefix), prefix)):
        rests = [sensor.removeprefix(prefix) for sensor in sensors if sensor.startswith(prefix)]
        best = [c for q in ("current", "voltage") for c in names.candidates(rests, q)[:1] if names.is_plain(c, q)]
        if len(best) == 2:
            found.setdefault(prefix + best[0].label, Device(prefix, *(prefix + column.label for column in best)))
    return list(found.values())
