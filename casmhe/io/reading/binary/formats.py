"""Recognise a binary format, and turn what its library reads into tables."""

import re
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import IO

from casmhe.errors import InputError
from casmhe.io.reading.binary import ardupilot, biologic, mdf, neware, px4
from casmhe.io.reading.binary.recording import Reader, Recording
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.table import Table, from_columns


@dataclass(frozen=True)
class BinaryFormat:
    title: str
    magic: bytes  # a pattern for the start of the file
    library: str
    extra: str
    read: Reader
    brand: str = ""  # by which `vendors` knows the maker, and so the sign; PX4 and ArduPilot go by their labels


# By kind, which is also the suffix that the library expects.
FORMATS = {
    "nda": BinaryFormat("Neware .nda", rb"NEWARE", "fastnda", "neware", neware.read, "Neware"),
    "ndax": BinaryFormat("Neware .ndax", rb"(?!)", "fastnda", "neware", neware.read, "Neware"),  # see `archives`
    "mpr": BinaryFormat("BioLogic .mpr", rb"BIO-LOGIC MODULAR", "galvani", "biologic", biologic.read, "EC-Lab ASCII"),
    "mdf": BinaryFormat("ASAM MDF", rb"MDF {5}|UnFinMF ", "asammdf", "mdf", mdf.read),
    "ulg": BinaryFormat("PX4 ULog", rb"ULog\x01\x12\x35", "pyulog", "px4", px4.read),
    "bin": BinaryFormat("ArduPilot DataFlash", rb"\xa3\x95\x80", "pymavlink", "ardupilot", ardupilot.read),
}


def kind_of(head: bytes) -> str | None:
    is_binary = b"\0" in head  # a text's title may start with a maker's name too
    return next((kind for kind, known in FORMATS.items() if is_binary and re.match(known.magic, head)), None)


def tables(kind: str, file: IO[bytes], hints: Hints, remarks: Remarks) -> list[Table]:
    """List a table for each battery in the file."""
    from casmhe.io.reading.binary import reader_process

    known = FORMATS[kind]
    if not find_spec(known.library):
        raise InputError(f"{known.title} needs {known.library}; install it, or casmhe's extra [{known.extra}]")
    try:
        recordings, said = reader_process.read(known.read, file, kind, hints)
    except reader_process.LibraryError as error:
        cause = f"{known.library} cannot read it as {known.title} ({error})"
        remedy = f"if it is damaged or cut off, copy it again; or else upgrade {known.library}, or export it as text"
        raise InputError(f"{cause}; {remedy}") from None
    remarks.notes += [f"file: {known.title}, read by {known.library}", *said.notes]
    for warning in said.warnings:
        remarks.warn(warning)
    return [_as_table(recording, known.brand, hints) for recording in recordings]


def _as_table(recording: Recording, brand: str, hints: Hints) -> Table:
    """Keep the format's own names as labels, for the flags to name, and give the units in a row of their own."""
    return replace(
        from_columns(recording.name, recording.columns, recording.other_labels),
        preamble=brand,
        other_header_rows=[[recording.units.get(label, "") for label in recording.columns]],
        named={quantity: label for quantity, label in recording.named.items() if quantity not in hints.columns},
    )
