"""One short log in each binary format. asammdf writes MDF; the others are packed here, for their libraries to read."""

import io
import struct
import tempfile
import zipfile
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from casmhe.io.reading.binary.formats import FORMATS

T = np.arange(60.0)
A = np.repeat([0, 2, 0, -1, 0, 3.0], 10)  # discharge is positive
V = np.round(3.9 - 0.05 * A - 0.001 * np.cumsum(A), 3)
C = 25 + T / 10
START = datetime(2024, 6, 1, 12, tzinfo=UTC)


def needs(kind):
    known = FORMATS[kind]
    return pytest.mark.skipif(not find_spec(known.library), reason=f"needs the extra [{known.extra}]")


def assert_right(log, cells=1, rows=slice(None)):
    np.testing.assert_allclose(log["time_s"] - log["time_s"][0], T[rows], atol=1e-5)
    np.testing.assert_allclose(log["current_a"], A[rows], atol=1e-5)
    np.testing.assert_allclose(log["voltage_v"], cells * V[rows], atol=1e-5)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def nda(date_s=T, version=29):
    """Steps of ten rows, whose times restart. The range of 6 A counts in 0.1 mA."""
    data = (b"NEWARE20240601" + bytes([version])).ljust(2600, b"\0")
    for row in range(len(T)):
        step, kind = row // 10 + 1, 4 if A[row] == 0 else 2 if A[row] > 0 else 1
        step_ms = 1000 * (row % 10 + (step > 1))
        date = (START + timedelta(seconds=date_s[row])).timetuple()[:6]
        readings = step_ms, round(1e4 * V[row]), round(-1e4 * A[row])
        data += struct.pack("<BxIIHBBQii40xH5Bxi4x", 0x55, row + 1, 0, step, kind, step, *readings, *date, 6000)
        data += struct.pack("<BBI28xh50x", 0x65, 1, row + 1, round(10 * C[row]))
    return data


def _ndc(kind, records, version=14):
    """Pages of 4 KiB, each with a bit for every record that it holds."""
    data, each = bytes([kind, 0, version]).ljust(4096, b"\0"), 3963 // len(records[0])
    for page in (records[start : start + each] for start in range(0, len(records), each)):
        data += (bytes(4) + (2 ** len(page) - 1).to_bytes(128, "little") + b"".join(page)).ljust(4096, b"\0")
    return data


def ndax(current_a=A, voltage_v=V, temperature_c=C, version=14):
    """Steps of ten rows. Only a step's first and last rows have a time."""
    stamped = [row for row in range(len(current_a)) if row % 10 in (0, 9)]
    times = [(1000 * (r % 10 + (r > 9)), 1000, int(START.timestamp()) + r, r // 10 + 1, r + 1) for r in stamped]
    kinds = [4 if a == 0 else 2 if a > 0 else 1 for a in current_a[::10]]
    probe = '<root><config><TestInfo><Aux1 AuxID="1" ChlType="103"/></TestInfo></config></root>'
    members = {
        "TestInfo.xml": probe,
        "data.ndc": _ndc(1, [struct.pack("<ff", v, -a) for v, a in zip(voltage_v, current_a, strict=True)], version),
        "data_runInfo.ndc": _ndc(18, [struct.pack("<I25xiIII10x", *row) for row in times]),
        "data_step.ndc": _ndc(7, [struct.pack("<II16xB12x", 0, step, kind) for step, kind in enumerate(kinds, 1)]),
        "data_AUX_1_1_1.ndc": _ndc(5, [struct.pack("<f", c) for c in temperature_c]),
    }
    return zipped(members)


MPR_COLUMNS = {"mode": (1, "u1"), "time": (4, "<f8"), "control": (5, "<f4"), "ewe": (6, "<f4"), "dq": (7, "<f8")}
MPR_COLUMNS |= {"i": (8, "<f4"), "ece": (9, "<f4"), "temperature": (462, "<f4"), "unknown": (9999, "<f4")}


def mpr(date=b"06/01/24", **columns):
    def module(name, version, content):
        return b"MODULE" + struct.pack("<10s25sII8s", name, name, len(content), version, date) + content

    columns = {"time": T, **columns}
    records = np.rec.fromarrays(list(columns.values()), dtype=[(name, MPR_COLUMNS[name][1]) for name in columns])
    head = struct.pack(f"<IB{len(columns)}H", len(T), len(columns), *(MPR_COLUMNS[name][0] for name in columns))
    return (
        b"BIO-LOGIC MODULAR FILE\x1a".ljust(48)
        + bytes(4)
        + module(b"VMP Set   ", 0, bytes(100))
        + module(b"VMP data  ", 2, head.ljust(405, b"\0") + records.tobytes())
        + module(b"VMP LOG   ", 0, bytes(585) + struct.pack("<d", 45444.5))  # START, in days since 1899
    )


def ulg(*batteries, has_gps=True):
    """Each battery is its current, its voltage and its cells' voltages. The autopilot started 100 s before."""

    def message(kind, content):
        return struct.pack("<Hc", len(content), kind) + content

    layout = b"float current_a;float current_filtered_a;float voltage_v;float temperature;float[4] voltage_cell_v;"
    data = b"ULog\x01\x12\x35\x01" + bytes(8) + message(b"B", bytes(40))
    data += message(b"F", b"battery_status:uint64_t timestamp;" + layout + b"bool connected;")
    data += message(b"F", b"vehicle_gps_position:uint64_t timestamp;uint64_t time_utc_usec;")
    data += message(b"A", struct.pack("<BH", 0, 9) + b"vehicle_gps_position")
    for number in range(len(batteries)):
        data += message(b"A", struct.pack("<BH", number, number) + b"battery_status")
    for row, time_us in enumerate((1e6 * (100 + T)).astype(int)):
        for number, (current_a, voltage_v, cells_v) in enumerate(batteries):
            readings = current_a[row], current_a[row] / 2, voltage_v[row], C[row], *cells_v[row], voltage_v[row] > 2
            data += message(b"D", struct.pack("<HQ8f?", number, time_us, *readings))
        utc_us = int(1e6 * (START.timestamp() + row)) if has_gps and row > 20 else 0
        data += message(b"D", struct.pack("<HQQ", 9, time_us, utc_us))
    return data


def dataflash(layouts, messages):
    """`layouts` has each message's letters and fields. The readings are as stored, so 'c' counts hundredths."""
    packing = {name: "<" + letters.replace("c", "h") for name, (letters, _) in layouts.items()}
    data = struct.pack("<3sBB4s16s64s", b"\xa3\x95\x80", 128, 89, b"FMT", b"BBnNZ", b"Type,Length,Name,Format,Columns")
    for number, (name, (letters, fields)) in enumerate(layouts.items()):
        texts = name.encode(), letters.encode(), fields.encode()
        data += struct.pack("<3sBB4s16s64s", b"\xa3\x95\x80", number, 3 + struct.calcsize(packing[name]), *texts)
    for name, *readings in messages:
        data += bytes([0xA3, 0x95, list(layouts).index(name)]) + struct.pack(packing[name], *readings)
    return data


def mdf(*groups, version="4.10", start=START, compression=0):
    """Each group is its times and its signals: by name, the readings, the unit, and any keywords for `Signal`."""
    from asammdf import MDF, Signal

    def signal(times, name, readings, unit, keywords=None):
        return Signal(np.asarray(readings), times, name=name, unit=unit, **keywords or {})

    with MDF(version=version) as file:
        file.header.start_time = start
        for times, signals in groups:
            file.append([signal(times, name, *content) for name, content in signals.items()])
        return _saved(file, compression)


DBC = """VERSION ""
BU_: BMS
BO_ 256 Flow: 8 BMS
 SG_ PackCurrent : 0|16@1- (0.1,0) [-3000|3000] "A" Vector__XXX
BO_ 257 Level: 8 BMS
 SG_ PackVoltage : 7|16@0+ (0.001,0) [0|65] "V" Vector__XXX
 SG_ PackTemp : 16|16@1+ (0.1,-40) [-40|200] "°C" Vector__XXX
VAL_ 256 PackCurrent 32767 "not available" ;
"""


def mdf_of_frames(*currents_a, attached=None):
    """Frames of `DBC`, with a bus for each current. Charge is positive, and the voltage comes 2 ms later."""
    from asammdf import MDF, Signal, Source

    times, frames = [], []
    for row in range(len(T)):
        for bus, current_a in enumerate(currents_a, 1):
            flow = struct.pack("<h6x", 32767 if np.isnan(current_a[row]) else round(-10 * current_a[row]))
            level = struct.pack(">H", round(1e3 * V[row])) + struct.pack("<H4x", round(10 * (C[row] + 40)))
            frames += [(bus, 256, 0, 8, list(flow)), (bus, 257, 0, 8, list(level))]
            times += [T[row] + 0.01 * (bus - 1), T[row] + 0.01 * (bus - 1) + 0.002]
    fields = {"BusChannel": "u1", "ID": "<u4", "IDE": "u1", "DLC": "u1", "DataBytes": "(8,)u1"}
    records = np.array(frames, dtype=[(f"CAN_DataFrame.{name}", kind) for name, kind in fields.items()])
    source = Source("CAN", "CAN", "", Source.SOURCE_BUS, Source.BUS_TYPE_CAN)
    with MDF(version="4.10") as file:
        file.header.start_time = START
        file.append([Signal(records, np.array(times), name="CAN_DataFrame", source=source)], acq_source=source)
        file.groups[0].channel_group.flags = 6  # plain bus events
        if attached:
            file.attach(attached.encode(), "car.dbc", embedded=True)
        return _saved(file)


def _saved(file, compression=0):
    with tempfile.TemporaryDirectory() as folder:
        return Path(file.save(Path(folder, "log"), compression=compression)).read_bytes()
