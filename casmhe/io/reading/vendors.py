"""Recognise which cycler wrote a file. The current's sign follows, so it takes a brand or labels that no other uses."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from casmhe.io.reading import aliases, labels


@dataclass(frozen=True)
class Format:
    name: str
    sign: int  # 1 if discharge is positive, -1 if charge is, 0 if that is unknown
    brand: str = "(?!)"  # a pattern for the lines above the header
    signatures: tuple[str, ...] = ()  # patterns for squeezed labels; a header must have all the words of one
    time_unit: str | None = None  # of a time whose label states none
    units: tuple[tuple[str, str], ...] = ()  # by quantity, of a label that states none
    marks_unknown: bool = False  # whether it writes -1 for a current that it has not measured


CLEAN = Format("clean log", 1)
CLEAN_IN_CAPITALS = Format("no known maker", 1)  # cyclers' exports have these labels too, so the sign is a guess
UNKNOWN = Format("no known maker", 0)
BDF = Format("Battery Data Format", -1, signatures=("testtimesecond currentampere",))
NEWARE = Format(
    "Neware",
    -1,
    "neware|新威",
    (
        "dchgcap.*",
        "datapoint (steptype|totaltime)",
        "absolutetime (record(index|id|number)|relativetime.*)",
        r"\w*timehminsms",
    ),
)
_HUNDREDTHS = (("current", "ca"), ("voltage", "cv"))
MAKERS = (
    BDF,
    Format("Novonix", -1, "novonix", ("runtimeh potentialv",)),
    Format("BioLogic", -1, "(ec|bt)-lab ascii", ("times (ewe|ecell)v",)),
    Format("Basytec", -1, "basytec", ("dataset command",)),
    Format("Digatron", -1, "digatron", ("progtime|progrzeit|programmdauer", r"programduration\w* ahaccu\w*")),
    Format("Landt", -1, "landt|lanhe|蓝电", ("channelindex datetimeisostring", r"systime (scapacity|specap)\w*")),
    Format("Maccor", -1, "maccor|today's date", ("dpttime", r"rec cyc\w*")),
    NEWARE,
    Format("Arbin", -1, "arbin", ("datapoint testtimes?", r"testtimes? stepindex cycleindex chargecapacity\w*"), "s"),
    Format("PEC", -1, "testregime name", ("rack shelf position",)),
    Format("Bitrode", -1, "bitrode", ("dataacquisitionflag", "loopcounter1 loopcounter2")),
    Format("PyBaMM", 1, signatures=(r"time[sh] currenta (xaveraged\w+|volumeaveraged\w+|throughputcapacityah)",)),
    Format("Leaf Spy", 1, signatures=("gids packamps",)),
    Format(
        "PX4",
        1,
        signatures=(r"timestamp currenta dischargedmah|\w+filtered[av]|currentaveragea|remaining",),
        time_unit="us",
        marks_unknown=True,
    ),
    Format("ArduPilot", 1, signatures=(r"thr\w* volt curr vcc",), units=_HUNDREDTHS),
    Format("ArduPilot", 1, signatures=("time[um]s volt curr",)),
    Format(
        "MAVLink",
        1,
        signatures=("currentbattery batteryremaining",),
        units=(("current", "ca"), ("voltage", "mv")),
        marks_unknown=True,
    ),
    Format("Betaflight or INAV", 1, signatures=(r"loopiteration amperage\w*",), time_unit="us", units=_HUNDREDTHS),
    Format("VESC Tool", 1, signatures=("mstoday currentin",)),
    Format("VE.Direct", -1, signatures=("v i ce soc|ttg", "pid v i")),
)
_BDF_LABELS = {"test time / s", "voltage / v", "current / a"}


def recognise(preamble: str, header: Sequence[str]) -> Format:
    clean, lowered = {aliases.CLEAN[quantity] for quantity in aliases.NEEDED}, {label.lower() for label in header}
    if set(header) >= clean:
        return CLEAN
    if lowered >= _BDF_LABELS:
        return BDF
    squeezed = [labels.squeeze(label) for label in header[:200]]

    def is_signed(signature: str) -> bool:
        return all(any(re.fullmatch(word, label) for label in squeezed) for word in signature.split())

    branded = [maker for maker in MAKERS if re.search(rf"(?<![a-z])({maker.brand})(?![a-z])", preamble[:5000].lower())]
    signed = [maker for maker in MAKERS if any(map(is_signed, maker.signatures))]
    return next(iter(branded + signed), CLEAN_IN_CAPITALS if lowered >= clean else UNKNOWN)
