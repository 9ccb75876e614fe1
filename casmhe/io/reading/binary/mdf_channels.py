"""List the channels of an MDF file, with those that a DBC finds in its CAN frames, and read one."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.files import PathLike
from casmhe.io.reading.binary.dbc import can_matrix, read_dbc
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.size_limits import MAX_ROWS, check_size

FRAMES = "CAN_DataFrame"
TIME_SYNC, EMBEDDED = 1, 1  # the standard's codes for a master that is a time, and for an attachment in the file
_FUNCTION = "abs|sqrt|exp|log10|log|(?:arc)?(?:sin|cos|tan)h?"
_ARITHMETIC = re.compile(rf"(?:[-+*/()\s]|(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+|X1?\b|(?:{_FUNCTION})\b)++")


@dataclass(frozen=True)
class Channel:
    mdf: Any
    group: int
    index: int
    name: str
    unit: str
    long_names: tuple[str, ...]  # such as Message.Signal
    sender: str  # its CAN bus and J1939 address, where those are known

    @property
    def rows(self) -> int:
        return int(self.mdf.groups[self.group].channel_group.cycles_nr)

    @property
    def time_name(self) -> str:
        return str(self.mdf.groups[self.group].channels[self.mdf.masters_db[self.group]].name)

    def read(self, remarks: Remarks) -> tuple[Array, NDArray[Any]]:
        """Return its times in s, and its readings: numbers, with NaN for an invalid one, or else words."""
        check_size(self.rows, MAX_ROWS, "rows")
        for index in (self.index, self.mdf.masters_db[self.group]):
            _check_formulas(self.mdf, self.mdf.groups[self.group].channels[index])
        signal = self.mdf.get(group=self.group, index=self.index, ignore_invalidation_bits=True)
        if len(signal.samples) < self.rows:
            remarks.warn("it has fewer records than it says, so it is cut off or damaged; reading those that are there")
        if signal.samples.dtype.kind == "S":
            return signal.timestamps, np.char.decode(signal.samples, errors="replace")
        is_invalid = False if signal.invalidation_bits is None else np.asarray(signal.invalidation_bits)
        return signal.timestamps, np.where(is_invalid, np.nan, signal.samples.astype(float))


def has_frames(mdf: Any) -> bool:
    return any(mdf.groups[group].channel_group.cycles_nr for group, _ in mdf.channels_db.get(FRAMES, ()))


def channels_of(mdf: Any, dbc: PathLike | None, remarks: Remarks) -> list[Channel]:
    own = _timed_channels(mdf)
    if not has_frames(mdf):
        if dbc is not None:
            remarks.warn("it has no raw CAN frames, so --dbc is not used")
        return own
    # An attachment that is only a path is never followed.
    attached = (each for each in mdf.attachments if each.flags & EMBEDDED and each.file_name.lower().endswith(".dbc"))
    contents = {each.file_name: each.extract() for each in attached} if dbc is None else {Path(dbc).name: read_dbc(dbc)}
    if not contents:
        return own
    for group, _ in mdf.channels_db[FRAMES]:
        for channel in mdf.groups[group].channels:
            _check_formulas(mdf, channel)
    matrices = [(can_matrix(content, name), 0) for name, content in contents.items()]  # 0 is any bus
    decoded = _timed_channels(mdf.extract_bus_logging({"CAN": matrices}))
    if not decoded and dbc is not None:
        raise InputError(f"none of its CAN frames is in {', '.join(contents)}; give this bus's DBC file with --dbc")
    remarks.notes.append(f"CAN: {len(decoded)} signals, decoded by {', '.join(contents)}")
    names = {channel.name for channel in decoded}
    return decoded + [channel for channel in own if channel.name not in names]


def _timed_channels(mdf: Any) -> list[Channel]:
    """List the channels that have one value a record, and a time for each."""
    found = []
    for number, master in mdf.masters_db.items():
        group = mdf.groups[number]
        if not group.channel_group.cycles_nr or getattr(group.channels[master], "sync_type", TIME_SYNC) != TIME_SYNC:
            continue
        sender = " ".join(re.findall(r"\bCAN\d+\b|\bSA=0x\w+", group.channel_group.comment))
        for index, channel in enumerate(group.channels):
            is_of_frame = re.match(r"(CAN|LIN)_\w*Frame\b", channel.name)
            if index != master and not group.channel_dependencies[index] and not is_of_frame:
                name = channel.name.partition("\\")[0].strip()  # the name of a device may follow
                unit = channel.unit or (channel.conversion.unit if channel.conversion else "")
                found.append(Channel(mdf, number, index, name, unit, (channel.name, *channel.display_names), sender))
    return found


def _check_formulas(mdf: Any, channel: Any) -> None:
    """Let only plain arithmetic through. asammdf has Python evaluate a formula, and ignores one that fails."""
    conversions = [channel.conversion]
    for conversion in conversions:
        nested = (getattr(conversion, "referenced_blocks", None) or {}).values()
        conversions += [block for block in nested if not any(block is seen for seen in conversions)]
        formula = getattr(conversion, "formula", "")
        if formula and not (_ARITHMETIC.fullmatch(formula) and _can_evaluate(formula, mdf.version)):
            cause = f"signal {channel.name!r} has the formula {formula!r:.60}, which is no plain arithmetic"
            raise InputError(f"{cause}; export the signal's values as text")


def _can_evaluate(formula: str, version: str) -> bool:
    from numexpr import evaluate

    variable = "X" if version >= "4" else "X1"
    try:
        evaluate(formula.replace("X1", variable), {variable: np.ones(1)}, {})
    except Exception:
        return False
    return True
