"""ArduPilot's DataFlash log, through pymavlink."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading.binary.recording import Recording, held, measured, warn_of_no_flow
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks

# Newer firmware numbers the batteries in a field, from 0. Older has a message for each: BAT, BAT2, or CURR, CUR2.
_MESSAGE = re.compile(r"(BAT|BCL|CURR?)([2-9]?)")
UNITS = {"Volt": "V", "VoltR": "V", "Curr": "A", "Temp": "degC"}
TRAILING_BYTES = 528  # pymavlink takes so many at the end for the rest of a page of flash memory
Fields: TypeAlias = dict[str, Array]


def read(path: Path, hints: Hints, remarks: Remarks) -> list[Recording]:
    from pymavlink import DFReader

    with DFReader.DFReader_binary(str(path)) as log:
        has_one_clock = isinstance(log.clock, DFReader.DFReaderClock_usec | DFReader.DFReaderClock_msec)
        boot_s = log.clock.timebase if has_one_clock else 0
        if _is_damaged(log):
            remarks.warn("parts of it are damaged; reading what pymavlink finds, which may end early")
        batteries = [_battery(number, found, boot_s) for number, found in sorted(_messages(log).items())]
    if not (known := [battery for battery in batteries if battery]):
        raise InputError("it has no BAT or CURR messages; give a whole log of a vehicle with a battery monitor")
    known = measured(known, hints, remarks)
    warn_of_no_flow(known, remarks)
    return known


def _is_damaged(log: Any) -> bool:
    """Tell whether pymavlink has skipped bytes between messages, or has stopped before the last."""
    kinds = [(log.offsets[number], layout.len) for number, layout in log.formats.items() if log.offsets[number]]
    end = max((starts[-1] + size for starts, size in kinds), default=0)
    has_gaps = sum(len(starts) * size for starts, size in kinds) < end
    return bool(has_gaps or log.data_map.find(b"\xa3\x95", end + TRAILING_BYTES) >= 0)


def _messages(log: Any) -> dict[int, list[Fields]]:
    """Gather the numbers in each kind of message, by battery."""
    rows: dict[tuple[int, str], list[dict[str, Any]]] = defaultdict(list)
    suffixes = {name: match[2] for name in log.name_to_id if (match := _MESSAGE.fullmatch(name))}
    while suffixes and (message := log.recv_match(type=list(suffixes), strict=True)):
        row, name = message.to_dict(), message.get_type()
        rows[row.get("Inst", row.get("Instance", int(suffixes[name] or 1) - 1)), name].append(row)
    found = defaultdict(list)
    for (number, _), alike in rows.items():
        labels = [label for label, value in alike[0].items() if isinstance(value, int | float)]
        found[number].append({label: np.array([row[label] for row in alike]) for label in labels})
    return found


def _battery(number: int, messages: list[Fields], boot_s: float) -> Recording | None:
    main = next((fields for fields in messages if "Curr" in fields and "Volt" in fields), None)
    if main is None:
        return None
    time_us = _time_us(main)
    battery = Recording(f"battery {number}", {"time": "TimeUS", "current": "Curr", "voltage": "Volt"})
    battery.add("TimeUS", time_us, "us")
    for label in (label for label in UNITS if label in main):
        in_hundredths = main[label].dtype.kind == "i"  # as older firmware has them
        battery.add(label, main[label] / (100 if in_hundredths else 1), UNITS[label])
    battery.columns["Volt"][battery.columns["Volt"] == 0] = np.nan
    for fields in messages:
        for label in (label for label in fields if re.fullmatch(r"V\d+", label) and fields[label].any()):
            # A cell is logged 1 mV high, which turns the code for none, 65535, into 0.
            cell_mv = np.where(fields[label] > 0, fields[label] - 1, np.nan)
            battery.add(label, held(_time_us(fields), cell_mv, time_us), "mV")
    battery.add_dates(boot_s, time_us / 1e6)
    return battery


def _time_us(fields: Fields) -> Array:
    if "TimeUS" not in fields and "TimeMS" not in fields:
        raise InputError("its battery messages have no time; export them with mavlogdump.py --format csv")
    return 1.0 * fields["TimeUS"] if "TimeUS" in fields else 1e3 * fields["TimeMS"]
