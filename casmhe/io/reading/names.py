"""The table of column names, units and makers. To support a new spelling, add it here."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from casmhe.errors import InputError

CLEAN = {"time": "time_s", "current": "current_a", "voltage": "voltage_v", "temperature": "temperature_c", "ah": "ah"}
NEEDED = ("time", "current", "voltage")

# Patterns for a name in lower case without its unit, spaces and punctuation; the best first.
STAMPS = (
    r"date(and)?time|time(stamp)?(utc|local)|timestamp|zeitstempel|dpttime|(absolute|real|unix|system)time|dat(e|um)"
)
NAMES = {
    "time": [
        r"(test|total|cumulative|run|prog|progr|program|elapsed)(time|zeit|duration)|test|elapsed|programmdauer",
        r"time|timeelapsed|zeit|temps|tiempo|tempo|duration",
        r"t|seconds?|secs?|minutes|hours",
        STAMPS,
        r"relativetime",
    ],
    "current": [
        r"(cell|battery|batt|measured|pack)?current(measured)?|strom|courant|corriente",
        r"i|icell|ibatt?|curr?|m?amps?|amperes?|a",
    ],
    "voltage": [
        r"(cell|battery|batt|terminal|measured)?voltage(measured)?|ecell|eweece|spannung|tension|voltaje",
        r"ewe|potential|volts?|vol|[uv](cell|batt?)?|packvoltage|cell0*1voltage",
    ],
    "temperature": [
        r"(surface|cell|battery|batt)temp(erature)?(t?\d+)?|t(cell|surf|batt?)",
        r"(aux|log)?temp(erature?)?(measured)?(t?\d+)?|(aux)?t\d*|evtemp",
        r"(ambient|chamber)temp(erature)?",
    ],
    "ah": [r"ah|netcapacity"],
    "state": [r"md|state|status|zustand", r"step(type|name|mode)|mode|command"],
}


def _spellings(*groups: tuple[float, str]) -> dict[str, float]:
    return {word: factor for factor, words in groups for word in words.split()}


# The factor to our unit. For temperature, it is what the unit reads at 0 C.
UNITS = {
    "time": _spellings(
        (1, "s sec secs second seconds"),
        (1e-3, "ms msec millisecond milliseconds"),
        (1e-6, "us"),
        (60, "min mins minute minutes mmss mmss0"),
        (3600, "h hr hrs hour hours hms hhmm hmm hmmss hhmmss hmins hminsms hhmmssms hhmmssfff hhmmssxxx"),
        (86400, "d day days"),
    ),
    "current": _spellings(
        (1, "a amp amps ampere amperes"),
        (1e-3, "ma mamp mamps milliamp milliamps milliampere"),
        (1e-6, "ua"),
        (1e3, "ka"),
    ),
    "voltage": _spellings((1, "v volt volts"), (1e-3, "mv millivolt millivolts")),
    "temperature": _spellings(
        (0, "c degc celsius degreec degreesc oc"), (32, "f degf fahrenheit"), (273.15, "k kelvin")
    ),
    "ah": _spellings((1, "ah amperehour"), (1e-3, "mah")),
    "state": {},
}

# Each maker counts charge as positive. A pattern is tried on the preamble and on the header's names joined by "|".
MAKERS = {
    "Novonix": r"novonix|\bruntimeh\b.*\bpotentialv\b",
    "BioLogic": r"(ec|bt)labascii|\btimes\b.*\b(ewe|ecell)v\b",
    "Basytec": r"basytec|\bdataset\b.*\bcommand\b",
    "Digatron": r"digatron|\b(progtime|progrzeit|programmdauer)\b",
    "Maccor": r"maccor|todaysdate|\bdpttime\b|\brec\|cyc",
    "Neware": r"neware|\bdchgcap|\b(cumulative|total)time\b.*\bcapacitym?ah\b"
    r"|\b(absolutetime|realtime)|\bdatapoint\b.*\bsteptype\b",
    "Arbin": r"arbin\b|\bdatapoint\b.*\btesttimes?\b|\btesttimes?\b.*\b(step|cycle)index\b.*capacity",
    "Battery Data Format": r"^(?=.*\btesttimesecond\b)(?=.*\bcurrentampere\b)",
}
BDF_LABELS = {"test time / s", "voltage / v", "current / a"}


@dataclass(frozen=True)
class Column:
    index: int
    label: str
    unit: str | None


def squeeze(text: object) -> str:
    """Lower-case letters and digits only."""
    plain = unicodedata.normalize("NFKD", re.sub("[ÂÃ]?[µμ]", "u", str(text)).replace("Â", ""))
    return re.sub(r"[^a-z0-9]", "", plain.lower())


def _readings(label: str, quantity: str) -> list[tuple[str, str | None]]:
    """The ways to split a label into a name and a unit."""
    splits = [(label[: m.start()] + label[m.end() :], m[1]) for m in re.finditer(r"[(\[{]([^)\]}]*)[)\]}]", label)]
    splits += [
        (re.sub(r"(?i)\bin$", "", label[: m.start()]), label[m.end() :]) for m in re.finditer(r"[/_,\s-]+", label)
    ]
    splits += [(label[: m.start()], label[m.end() :]) for m in re.finditer(r"(?<=[a-z])(?=[A-Z])", label)]
    with_unit = [(squeeze(name), squeeze(unit)) for name, unit in splits if squeeze(unit) in UNITS[quantity]]
    name = squeeze(label)
    return [*with_unit, (name, name if name in UNITS[quantity] and len(name) > 1 else None)]


def candidates(header: Sequence[str], quantity: str) -> list[Column]:
    """The columns that may hold a quantity, the likeliest first."""
    found = []
    for index, label in enumerate(header):
        readings = _readings(label, quantity) if len(label) < 80 else []
        ranks = [
            (rank, unit) for rank, p in enumerate(NAMES[quantity]) for name, unit in readings if re.fullmatch(p, name)
        ]
        if label.lower() == CLEAN.get(quantity):
            ranks = [(-1, ranks[0][1])]
        if ranks:
            found.append((ranks[0][0], label == "T", index, Column(index, label, ranks[0][1])))
    return [column for *_, column in sorted(found)]


def find_columns(header: Sequence[str], named: Mapping[str, str]) -> dict[str, Column]:
    """A column for each quantity that has one. `named` holds the labels that the user gave."""
    columns: dict[str, Column] = {}
    for quantity, label in named.items():
        same = [i for i, text in enumerate(header) if text == label.strip()]
        for index in (same or [i for i, text in enumerate(header) if squeeze(text) == squeeze(label) != ""])[:1]:
            columns[quantity] = Column(index, header[index], _readings(header[index], quantity)[0][1])
    for quantity in (quantity for quantity in NAMES if quantity not in named):
        taken = {column.index for column in columns.values()}
        if options := [column for column in candidates(header, quantity) if column.index not in taken]:
            columns[quantity] = options[0]
    return columns


def maker(preamble: str, header: Sequence[str]) -> str | None:
    """ "casmhe" for a clean log, a maker's name, or None."""
    lowered = {label.lower() for label in header}
    if lowered >= {CLEAN[quantity] for quantity in NEEDED}:
        return "casmhe"
    if lowered >= BDF_LABELS:
        return "Battery Data Format"
    text = squeeze(preamble[:5000]) + "|" + "|".join(map(squeeze, header[:200])) + "|"
    return next((name for name, pattern in MAKERS.items() if re.search(pattern, text)), None)


def check_unit(quantity: str, unit: str) -> str:
    if squeeze(unit) not in UNITS[quantity]:
        known = ", ".join(reversed({size: word for word, size in reversed(UNITS[quantity].items())}.values()))
        raise InputError(f"the {quantity} unit {unit!r:.30} is unknown; give --{quantity}-unit as one of {known}")
    return squeeze(unit)
