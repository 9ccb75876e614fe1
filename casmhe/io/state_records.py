"""The record of a battery: what an estimator knows of it, in a few hundred bytes that any later firmware can read.

All is little-endian: a header, tagged sections of binary32 numbers, and zlib's CRC-32 of all that came before. A reader
skips a section that it does not know, and any numbers past those that it knows. So a later release may add either, but
must keep each field here in its place and meaning, or else raise `VERSION`. exporting/templates/record_c.in is the
same in C.
"""

import struct
import zlib
from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import casadi as ca
import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Scalar
from casmhe.graph.records import Layout, blank, record, to_plain

MAGIC, VERSION = b"CMHE", 1
HEADER = struct.Struct("<4sII")  # the magic, the version, and the length in bytes of the whole record
SECTION = struct.Struct("<HH")  # its tag, and how many numbers follow
CHECKSUM = struct.Struct("<I")
MOST_NUMBER = 1e12  # beyond any quantity of a battery, yet single precision can square it

STATED_SOC, STATED_C = 0.5, 25.0  # at which the resistances and the hysteresis' half-width hold
PULSES_S = (0.0, 10.0, 300.0)  # from rest, after which the resistances hold
KNEE_SOC = 0.05
OCV_SOCS = tuple((i + 0.5) / 10 for i in range(10))


class Tag(IntEnum):
    BATTERY = 1
    VARIABLES = 2  # a fingerprint of the model, and then its own variables, which only the same model takes up
    STRING = 3
    FIRST_CELL = 256  # each further cell in series has the next tag


@record
class Known:
    value: Scalar
    std: Scalar
    learned: Scalar  # how far it rests on readings, from 0 for a value that is only the cell file's, to 1


@record
class Battery:
    """A pack's mean cell, in one cell's units."""

    series: Scalar
    parallel: Scalar
    youth: Scalar  # falls from 1 as charge flows, and with it the odds that the cell file is far off
    soc: Known
    capacity_ah: Known
    offset_a: Known  # of the current sensor
    temperature_c: Known
    overpotential_v: Known  # the part that outlasts the load
    hysteresis: Known
    cold_factor: Known  # on the resistances, from cold that no thermometer shows
    cathode_loss: Known  # of active material, as a share of the capacity's loss
    anode_loss: Known
    half_width_v: Known  # of the hysteresis
    knee_factor: Known  # the pairs' resistance at `KNEE_SOC`, over that at `STATED_SOC`
    resistances_ohm: tuple[Known, ...]  # for each of `PULSES_S`
    ocv_v: tuple[Known, ...]  # for each of `OCV_SOCS`


@record
class Difference:
    """A cell's difference from the mean cell."""

    soc: Scalar
    inverse_capacity: Scalar  # the mean cell's capacity over its own, less 1
    ohmic: Scalar  # the logarithm of a factor on R0
    pairs: Scalar  # and on the pairs
    self_discharge_per_day: Scalar
    bias_v: Scalar


@record
class AlarmAges:
    """For each alarm, 0 if it is off; or else 1 more than its age in seconds, negative if the value is too low."""

    voltage: Scalar
    charge: Scalar
    capacity: Scalar
    resistance: Scalar
    self_discharge: Scalar


@record
class SeriesCell:
    difference: Difference
    std: Difference
    alarms: AlarmAges
    failed: Scalar  # -1 while it has collapsed, 1 while it has surged, and otherwise 0


_KNOWN = blank(Known, {})
BATTERY = Layout(blank(Battery, {}, resistances_ohm=(_KNOWN,) * len(PULSES_S), ocv_v=(_KNOWN,) * len(OCV_SOCS)))
SERIES_CELL = Layout(blank(SeriesCell, {}))


def record_bytes(sections: Mapping[int, Array]) -> bytes:
    body = b"".join(SECTION.pack(tag, len(each)) + each.astype("<f4").tobytes() for tag, each in sections.items())
    content = HEADER.pack(MAGIC, VERSION, HEADER.size + len(body) + CHECKSUM.size) + body
    return content + CHECKSUM.pack(zlib.crc32(content))


def sections_of(record: object) -> dict[int, Array]:
    """Return the numbers of each section by its tag. Whatever follows the record, as in a page of flash, is ignored."""
    if not isinstance(record, bytes | bytearray | memoryview):
        raise InputError(f"the record is {record!r:.40}; give the bytes from to_record or casmhe_save")
    data = bytes(record)
    if len(data) < HEADER.size or not data.startswith(MAGIC):
        raise InputError("these bytes are no record; give those from to_record or casmhe_save")
    _, version, length = HEADER.unpack_from(data)
    end = length - CHECKSUM.size
    if length % 4 or not HEADER.size <= end <= len(data) - CHECKSUM.size:
        raise damaged_record()
    if CHECKSUM.unpack_from(data, end)[0] != zlib.crc32(data[:end]):
        raise damaged_record()
    if version != VERSION:
        raise InputError(f"the record is of version {version}, and this release reads {VERSION}; upgrade casmhe")
    sections: dict[int, Array] = {}
    at = HEADER.size
    while at < end:
        tag, count = SECTION.unpack_from(data, at)
        first, at = at + SECTION.size, at + SECTION.size + 4 * count
        if at <= end:
            with np.errstate(invalid="ignore"):  # a section that is skipped may hold any bits
                sections.setdefault(tag, np.frombuffer(data[first:at], "<f4").astype(float))
    return sections


def section(sections: Mapping[int, Array], tag: int, size: int) -> Array:
    """Return the first numbers of a section, if it has so many and all can be."""
    numbers = sections.get(tag, np.empty(0))[:size]
    if len(numbers) < size or not are_storable(numbers):
        raise damaged_record()
    return numbers


def are_storable(numbers: Array) -> bool:
    return bool(np.all(np.abs(numbers) < MOST_NUMBER))


def damaged_record() -> InputError:
    return InputError("the record is damaged or cut short; use an earlier one, or start without")


def read_record(record: bytes) -> dict[str, Any]:
    """Return the values in a record from `Estimator.to_record` or from the exported C's `casmhe_save`.

    Args:
        record: Its bytes. Any that follow it are ignored.

    Returns a dict in one cell's units. Most quantities have a `value`, a `std`, and how far they were `learned`, from 0
    to 1. Under `cells` is a list with each cell in series, if they had voltages. docs/controller-state.md has the keys.
    """
    sections = sections_of(record)
    battery = to_plain(BATTERY.unpack(ca.DM(section(sections, Tag.BATTERY, BATTERY.size))), {})
    count = int(battery["series"]) if Tag.STRING in sections else 0
    cells = (section(sections, Tag.FIRST_CELL + i, SERIES_CELL.size) for i in range(count))
    return battery | {"cells": [to_plain(SERIES_CELL.unpack(ca.DM(cell)), {}) for cell in cells]}
