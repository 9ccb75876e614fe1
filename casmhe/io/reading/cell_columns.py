"""Find the numbered columns whose labels suggest the voltages of a pack's cells. Add a new spelling here."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, lru_cache

from casmhe.io.reading import labels
from casmhe.pack.layout import MOST_IN_SERIES

# A label is spelt with one letter for each word: these, N for a number, L for a letter up to H, and x for any other.
_WORDS = {
    "C": "cells cell zellen zelle zell cellule celda cella brick cp",
    "c": "c",
    "V": "voltages voltage volts volt vol spannung tension millivolts millivolt mvolts mv v u",
    "M": "module modul mod segment seg slave board bmu cmu lmu bmb csc ic m 模组 模块",
    "o": "bms battery batt bat pack",  # the owner
    "f": "aux auxiliary measured meas value single individual group in of no nr 第 号 节 串",  # fillers
}
_KIND = {word: kind for kind, words in _WORDS.items() for word in words.split()}
_KNOWN = re.compile("|".join(sorted(_KIND.keys() - {"c", "m", "ic", "in", "of", "no"}, key=len, reverse=True)))
_SHAPE = re.compile(r"(?P<before>.*?)(?P<name>[CcV][CcVfo]*?(?P<module>[LN]|(?<=V)c)?N[CVfo]*|^f*Nf*C[CVfo]*)")
_NO_READING = re.compile(  # before the name, where a device's name may also stand
    r"(max|min)(imum|imal)?|(high|low)(est)?|avg|average|mean|median|std|dev(iation)?|d|dv|delta|diff\w*|spread|drop"
    r"|temp\w*|therm\w*|ntc|t|r|ri|ir|dcr|res|resist\w*|imped\w*|\w*widerstand|bal|balance|balancing|shunt|so[chp]|cap(acity)?"
    r"|ocv|open|over|under|ov|uv|limit|threshold|target|set|offset|cal\w*|alarm|fault|error|flag|status|wire"
    r"|count|number|index|id|true|est(imated)?|sim(ulated)?|内阻|均衡|平均|压差"
)
_OF_SOME_CELLS = re.compile(r"\b(avg|average|mean|median|highest|lowest|spread)\b")


class Clarity(IntEnum):
    """A rank for how much a label tells. The less it does, the more the data must."""

    CLEAN = 0  # cell1_v
    VOLTAGE_OF_CELL = 1  # Cell 1 (mV)
    CELL = 2  # Cell 1
    VAGUE = 3  # V1, C1


@dataclass(frozen=True)
class Channel:
    label: str
    stem: tuple[str, ...]  # the words that its group shares
    clarity: Clarity
    module: int
    number: int
    unit: str | None
    index: int = -1  # of its column


@dataclass(frozen=True)
class ColumnGroup:
    slots: tuple[Channel | None, ...]  # in the cells' order, with None for a hole in the numbering
    module_ends: tuple[int, ...]  # the count of slots up to the end of each module

    @cached_property
    def channels(self) -> list[Channel]:
        return [channel for channel in self.slots if channel]

    @property
    def clarity(self) -> Clarity:
        return self.channels[0].clarity

    def __str__(self) -> str:
        return f"{self.channels[0].label!r} to {self.channels[-1].label!r}"


def clean_name(number: int) -> str:
    return f"cell{number}_v"


def find(header: Sequence[str], other_rows: Sequence[Sequence[str]] = ()) -> list[ColumnGroup]:
    groups: dict[object, list[Channel]] = {}
    seen = Counter[object]()
    for index, label in enumerate(header):
        if (found := channel(label)) and (found := _with_unit_of(other_rows, replace(found, index=index))):
            place = (found.stem, found.module, found.number)
            seen[place] += 1  # a number that comes again belongs to another group
            groups.setdefault((found.stem, seen[place]), []).append(found)
    arranged = (_arranged(channels) for channels in groups.values() if len(channels) > 1)
    return sorted(filter(None, arranged), key=lambda group: group.clarity)


def of_parts(header: Sequence[str], found: Sequence[ColumnGroup]) -> set[int]:
    """Find the columns that are not the whole pack's, if it has these cells: cells, their statistics, modules."""
    if not found:
        return set()
    words = [labels.words(label) for label in header]
    statistics = {i for i, text in enumerate(words) if "cell" in text and _OF_SOME_CELLS.search(text)}
    modules = {i: re.sub(r"\d+", "", text) for i, text in enumerate(words) if re.search(r"\bmod(ule?)? .*\d", text)}
    alike = Counter(modules.values())  # a lone module is the pack
    cells = {channel.index for group in found for channel in group.channels}
    return cells | statistics | {index for index, stem in modules.items() if alike[stem] > 1}


@lru_cache(maxsize=20_000)
def channel(label: str) -> Channel | None:
    if len(label) > 150 or not re.search(r"\d", label) or re.search(r"\d{10}", label):
        return None
    words = _words(label)
    kinds = "".join(map(_kind, words))
    module = None
    if named := re.search("M[NLc]", kinds):
        module = words[named.start() + 1]
        words, kinds = words[: named.start()] + words[named.end() :], kinds[: named.start()] + kinds[named.end() :]
    if not (shape := _SHAPE.fullmatch(kinds)):
        return None
    before, name = words[: shape.end("before")], shape["name"]
    clarity = _clarity(label, before, name, has_module=bool(named))
    if clarity is None or any(map(_NO_READING.fullmatch, before)) or ("V" not in name and {"no", "nr"} & {*words}):
        return None
    places = [kinds.rindex("N")]
    if shape["module"]:  # Cell_2_3, or Cell Voltage B3; but V3.3 is a supply, and Cell B3 may be a flag
        if named or "C" not in name or (shape["module"] != "N" and "V" not in name):
            return None
        module = words[shape.start("module")]
        places.append(shape.start("module"))
    units = [word for word in words[len(before) :] if word.startswith("m") and word in labels.UNITS["voltage"]]
    stem = ["v" if word in units else word for i, word in enumerate(words) if i not in places]
    # In CellV1 and Cell 1 Volt, the word is the quantity's name, and the readings may be in mV.
    unit = "mv" if units else "v" if words[-1] == "v" or "v" in labels.bracketed(label) else None
    rank = 0 if module is None else int(module) if module.isdecimal() else ord(module)
    return Channel(label, (*stem, "" if module is None else "module"), clarity, rank, int(words[places[0]]), unit)


def _words(label: str) -> list[str]:
    """Split a label into words. Known words that are written as one, as in VCELL, are taken apart."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", labels.in_english(label).replace("mV", " mv ")).lower()
    words: list[str] = []
    for word in re.findall(r"[a-z]+|[0-9]+|[^\W0-9a-z_]+|[%°]", text):
        parts = ["c", "v"] if word == "cv" else _KNOWN.findall(word)
        words += parts if "".join(parts) == word and word != "uv" else [word]
    return words


def _kind(word: str) -> str:
    return _KIND.get(word) or ("N" if re.fullmatch("[0-9]+", word) else "L" if re.fullmatch("[a-h]", word) else "x")


def _clarity(label: str, before: Sequence[str], name: str, *, has_module: bool) -> Clarity | None:
    """Rank a label, or return None for no cell's. The vaguer the name, the less may stand before it."""
    if re.fullmatch(r"cell\d+_v", label):
        return Clarity.CLEAN
    if "C" in name and "V" in name:
        return Clarity.VOLTAGE_OF_CELL
    if "C" in name or ("c" in name and has_module):
        is_owned = not before or before[0] == "sensor" or re.search("(o|^f)N?$", "".join(map(_kind, before)))
        return Clarity.CELL if is_owned else None
    is_plain = all(word in ("bms", "aux", "auxiliary") for word in before) or before[-1] == "bms"
    return Clarity.VAGUE if is_plain and "o" not in name else None


def _with_unit_of(rows: Sequence[Sequence[str]], found: Channel) -> Channel | None:
    """Add the unit that another row of the header gives. Return None if that is the unit of something else."""
    for text in (row[found.index] for row in rows if found.index < len(row)):
        unit = labels.squeeze(text)
        if unit in labels.UNITS["voltage"]:
            return replace(found, unit={1: "v", 1e-3: "mv"}.get(labels.UNITS["voltage"][unit]))
        is_foreign = any(unit in labels.UNITS[quantity] for quantity in ("temperature", "current", "ah"))
        if is_foreign or re.search("[%Ω°]|ohm", labels.in_english(text), re.IGNORECASE):
            return None
    return found


def _arranged(channels: Sequence[Channel]) -> ColumnGroup | None:
    places = {(channel.module, channel.number): channel for channel in channels}
    if len({channel.number for channel in channels}) == len(channels):  # the numbers run on from module to module
        in_hundreds = min(channel.number for channel in channels) > 100  # 203 is the third of module 2
        places = {divmod(c.number, 100) if in_hundreds else (0, c.number): c for c in channels}
    first = min(1, *(number for _, number in places))
    lasts: Mapping[int, int] = dict(sorted(places))
    modules = range(min(lasts), max(lasts) + 1)
    if len(modules) * max(lasts.values()) > 2 * MOST_IN_SERIES:
        return None
    slots: list[Channel | None] = []
    ends = []
    for module in modules:
        slots += [places.get((module, n)) for n in range(first, lasts.get(module, max(lasts.values())) + 1)]
        ends.append(len(slots))
    is_sparse = channels[0].clarity is Clarity.VAGUE and 2 * len(channels) <= len(slots)  # V3 and V5 are supplies
    return None if is_sparse or len(slots) > MOST_IN_SERIES else ColumnGroup(tuple(slots), tuple(ends))
