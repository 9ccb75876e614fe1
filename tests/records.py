"""Records taken apart and put together by hand, as the manual describes them, and a battery that has worn."""

import math
import struct
import zlib
from dataclasses import replace

import casmhe
from benchmarks.strings import cycles
from casmhe.cell.elements.base import changed
from casmhe.cell.elements.rc_pair import Pair
from tests.helpers import RICH, flat

SOC, CAPACITY, OFFSET, RESISTANCE, OCV = 3, 6, 9, 36, 45  # where these begin in section 1


def taken_apart(record):
    magic, version, length = struct.unpack_from("<4sII", record)
    assert (magic, version) == (b"CMHE", 1)
    assert struct.unpack_from("<I", record, length - 4)[0] == zlib.crc32(record[: length - 4])
    sections, at = {}, 12
    while at < length - 4:
        tag, count = struct.unpack_from("<HH", record, at)
        sections[tag] = list(struct.unpack_from(f"<{count}f", record, at + 4))
        at += 4 + 4 * count
    return sections


def sealed(body, version=1):
    content = struct.pack("<4sII", b"CMHE", version, 16 + len(body)) + body
    return content + struct.pack("<I", zlib.crc32(content))


def put_together(sections, version=1):
    parts = (struct.pack(f"<HH{len(each)}f", tag, len(each), *each) for tag, each in sections.items())
    return sealed(b"".join(parts), version)


def edited(record, position, value, tag=1):
    sections = taken_apart(record)
    sections[tag][position] = value
    return put_together(sections)


def of_a_later_release(record):
    sections = taken_apart(record)
    return put_together({77: [math.nan, 1]} | {tag: [*numbers, math.inf] for tag, numbers in sections.items()})


def torn(record):
    """What a write that was cut short leaves, and other bytes that are no whole record."""
    half, sections = len(record) // 2, taken_apart(record)
    return {
        "nothing": b"",
        "erased": b"\xff" * len(record),
        "zeros": bytes(len(record)),
        "noise": bytes(i * 167 % 251 for i in range(len(record))),
        "header only": record[:12],
        "cut short": record[:-1],
        "half written": record[:half] + b"\xff" * half,
        "one bit": record[:half] + bytes([record[half] ^ 4]) + record[half + 1 :],
        "a later version": put_together(sections, version=2),
        "no battery": put_together({2: sections[2]}),
        "a short battery": put_together({1: sections[1][:-1]}),
        "a section past the end": sealed(record[12:40]),
        "no number": edited(record, CAPACITY, math.nan),
        "infinite": edited(record, SOC + 1, math.inf),
    }


def foreign(record):
    sections = taken_apart(record)
    sections[1][OCV::3] = [3.3] * 10
    return {
        "two in series": edited(record, 0, 2),
        "two in parallel": edited(record, 1, 2),
        "SOC in percent": edited(record, SOC, 80),
        "a negative std": edited(record, SOC + 1, -0.01),
        "ten times the capacity": edited(record, CAPACITY, 30),
        "no capacity": edited(record, CAPACITY, 0),
        "learned twice": edited(record, CAPACITY + 2, 2),
        "an offset of 1C": edited(record, OFFSET, 3),
        "a negative resistance": edited(record, RESISTANCE, -0.02),
        "the OCV of LFP": put_together(sections),
    }


def worn(cell, capacity=0.8, resistance=1.4):
    pairs = tuple(changed(pair, r_ohm=pair.r_ohm.scaled(resistance)) for pair in cell.pairs)
    return replace(cell, capacity_ah=capacity * cell.capacity_ah, r0_ohm=cell.r0_ohm.scaled(resistance), pairs=pairs)


def in_service(truth, count, step_s=20):
    return casmhe.simulate(truth, profile=cycles(truth.capacity_ah, count, step_s=step_s), soc0=0.97)


WORN = worn(RICH)
REFIT = replace(
    RICH,
    capacity_ah=3.3,
    r0_ohm=RICH.r0_ohm.scaled(0.9),
    pairs=(
        Pair(r_ohm=flat(0.008), tau_s=2.0, activation_k=3000.0),
        Pair(r_ohm=flat(0.009), tau_s=20.0, activation_k=3500.0),
        Pair(r_ohm=flat(0.012), tau_s=130.0, activation_k=4000.0),
    ),
)


def string_in_service(count=1):
    """Of 4s, whose third cell has lost a quarter of its capacity."""
    load = cycles(0.75 * RICH.capacity_ah, count, step_s=20)
    cells = [worn(RICH, capacity, 1) for capacity in (1, 0.99, 0.75, 1.01)]
    logs = [casmhe.simulate(cell, profile=load, soc0=0.97, seed=i) for i, cell in enumerate(cells)]
    voltages = {f"cell{i}_v": log["voltage_v"] for i, log in enumerate(logs, 1)}
    return casmhe.Log(load.columns | {"voltage_v": sum(voltages.values())} | voltages)
