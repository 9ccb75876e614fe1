"""The labels under which logs have time, current, voltage and temperature. To support a new spelling, add it here."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import TypeAlias

from casmhe.errors import InputError
from casmhe.io.reading import cell_columns, labels
from casmhe.io.reading.notes_and_warnings import listed

CLEAN = {"time": "time_s", "current": "current_a", "voltage": "voltage_v", "temperature": "temperature_c"}
CLEAN |= {"ambient": "ambient_c", "ah": "ah"}
NEEDED = ("time", "current", "voltage")
QUANTITIES = [*CLEAN, "state"]  # those that a user may name
BY_DIRECTION = ("discharge_current", "charge_current")  # and these, in place of the current
DIRECTION_FLAGS = "--discharge-current-column and --charge-current-column"
MAX_COLUMNS = 1000  # that are read


@dataclass(frozen=True)
class Keywords:
    """A rule for labels that are no known name: one fits if it holds a word of `any_of`, and none of `none_of`."""

    any_of: str
    none_of: str = "(?!)"
    also: str = r"\w+"

    def fits(self, label: str) -> bool:
        words = labels.words(label)
        has = (bool(re.search(rf"\b({pattern})\b", words)) for pattern in (self.any_of, self.also, self.none_of))
        return tuple(has) == (True, True, False)


_SETTING = (
    "limit|lim|set|setpoint|setting|target|request|requested|cutoff|nominal|rated|range|control|ctrl|allowed|protection"
    "|alarm|warning|fault|flag|status|error|delta|diff|difference|deviation|std|count|offset|start|end|initial|final"
    "|high|low|threshold|number"
)
_OTHER_CIRCUIT = (
    r"max|maximum|min|minimum|peak|12|aux\w*|lv|starter|solar|pv|grid|ac|mains|supply|motor|phase|axis|balance|balancing"
    "|shunt|cycle|step|state|mode|time|capacity|soc|density|power|energy|open|ocv|temp|temperature|consumed|hours?|hrs?|tot"
)
_OTHER_PART = (
    "mos|mosfet|fet|motor|cpu|mcu|board|pcb|circuit|chip|die|inverter|controller|charger|esc|imu|baro|shunt|heatsink"
    "|sink|coolant|water|tire|tyre|cabin|rise|rate|coefficient|factor|dt|tube|int|intern|internal|inlet|outlet"
)
_ROOM = "ambient|amb|chamber|room|env|environment|environmental|outside|outdoor|air|oven"
_BATTERY = "battery|batt|bat|pack|total|terminal|stack|module|hv|traction"
_ELSEWHERE = f"{_SETTING}|{_OTHER_CIRCUIT}|input"
_HIGH_VOLTAGE = "(bms)?(hv|highvoltage|traction)(battery|batt?|pack)?"
_CHARGE, _DISCHARGE = (
    r"charg(?:e|er|ing)|chr?g|lade(?:strom)?",
    r"dis ?charg(?:e|ing)|dis ?chr?g|dch[ag]?|dsg|dis|entlade(?:strom)?",
)
WORDS = {
    "time": "time|timestamp|datetime|date|elapsed|epoch|uptime",
    "current": "current|curr|amps|amperes?|amperage|(ent)?ladestrom|(batterie)?strom|courant|corriente",
    "voltage": "voltage|volts?|vbatt?|(batterie)?spannung|tension|voltaje",
    "temperature": r"temps?|temperatures?|temperatur|thermocouple|thermistor|ntc|deg ?[cf]",
}
BATTERY_LABEL = Keywords(f"{_BATTERY}|cell", "phone")
DATE_LABEL = Keywords("date|datum", f"{_SETTING}|time")
TIME_OF_DAY_LABEL = Keywords("time|zeit|uhrzeit", "test|total|cumulative|run|progr?|program|elapsed|relative|step")

# The best first. A pattern is for a whole name, in lower case and without its unit, spaces and punctuation.
NAMES: dict[str, list[str | Keywords]] = {
    "time": [
        r"(test|total|cumulative|run|prog|progr|program|elapsed)(time|zeit|duration)|elapsed|programmdauer",
        r"time|timeelapsed|zeit|uhrzeit|temps|tiempo|tempo|duration",
        r"t|seconds?|secs?|minutes|hours",
        r"date(and)?time|time(stamp)?(utc|local)|timestamp|zeitstempel|dpttime|(absolute|real|unix|system)time|dat(e|um)",
        r"epoch(time)?|unix|utc|uptime|systime|millis|micros|last(changed|updated)",
        r"relativetime",
        Keywords("[mu]s|millis|micros|(milli|micro)?seconds|secs", _SETTING, also="today|since|boot"),
        Keywords(WORDS["time"], f"{_SETTING}|step|cycle|remaining|left|to|zone"),
        r"test",
        r"tst?",
    ],
    "current": [
        r"(battery|batt)current",
        r"(cell|bat|measured|pack|total)?current(measured)?|strom|courant|corriente",
        r"i|icell|ibatt?|curr?|m?amps?|amperes?|a|(pack|batt?|battery)(amps|curr)|ma|im|(battery|batt)currentmeasured",
        rf"{_HIGH_VOLTAGE}current|amperage(latest)?",
        Keywords(WORDS["current"], f"{_ELSEWHERE}|{_CHARGE}|{_DISCHARGE}", also=f"{_BATTERY}|cell"),
        Keywords(WORDS["current"], _ELSEWHERE),
        rf"(battery|batt?)?(i({_CHARGE}|{_DISCHARGE})|({_CHARGE}|{_DISCHARGE})i)",
        r"(input|dc(bus|link)?)current",  # of a motor's controller
    ],
    "voltage": [
        r"(battery|batt)voltage",
        r"(cell|battery|batt?|terminal|measured)?voltage(measured)?|ecell|eweece|spannung|tension|voltaje",
        r"ewe|potential|m?volts?|vol|[uv](cell|batt?)?|(pack|total)voltage|cell0*1voltage|(pack|batt?|battery)volts?",
        rf"mv|vf|busvoltage|{_HIGH_VOLTAGE}voltage|vbatlatest",
        Keywords(WORDS["voltage"], f"{_ELSEWHERE}|cell", also=_BATTERY),
        Keywords(WORDS["voltage"], _ELSEWHERE),
        r"inputvoltage|vin",
    ],
    "temperature": [
        r"(surface|cell|battery|batt)temp(erature)?(t?\d+)?|t(cell|surf|batt?)",
        Keywords(f"{WORDS['temperature']}|t", f"{_SETTING}|{_OTHER_PART}|{_ROOM}", also=f"{_BATTERY}|cell|surface"),
        r"(aux|log)?temp(erature?)?(measured)?([a-z]?\d+)?|(aux)?t\d*",
        Keywords(WORDS["temperature"], f"{_SETTING}|{_OTHER_PART}|{_ROOM}|ev|tenv|tamb"),
        r"(ambient|chamber|ev)temp(erature)?|t(env|amb)",
        Keywords(WORDS["temperature"], _SETTING, also=_ROOM),
    ],
    "ambient": [],  # by its clean label or the user only: a room's probe alone has always been the temperature
    "ah": [r"ah|netcapacity"],
    "state": [
        r"md|state|status|zustand",
        r"step(type|name|mode)|(work)?mode|command",
        r"(\w*(battery|batt|charge|charging|bms|current))(state|status|mode)|(current)?direction",
    ],
    "counter": [r"(net|total|d?chg|(dis)?charged?)?(cap|capacity)?|m?ah(accu)?|m?amp(hr|hours)|currtot|q|qqo"],
}
UNIT_LABEL = r"units?|unitofmeasurement|einheit"
OF_CELLS = len(NAMES["voltage"])  # the rank of cells that stand in for the voltage, which is their sum
_HISTORY = (  # the labels of the sensor, the value, the unit and the device
    r"(entity|sensor|signal|channel|parameter|variable|metric|tag)(id|name)?|name|field|topic|pid|key|quantity|messgro[a-z]*|(time)?series(name)?",
    r"state|value|val|reading|payload|(mess)?wert",
    UNIT_LABEL,
    r"device(id|name)?|host",
)


@dataclass(frozen=True)
class Column:
    index: int
    label: str
    unit: str | None
    rank: int = -1  # its place in NAMES; before them all if the user named it, or if it has a clean log's label


@dataclass(frozen=True)
class HistoryColumns:
    time: int
    sensor: int
    value: int
    unit: int | None
    device: int | None


Candidates: TypeAlias = dict[str, list[Column]]  # by quantity, the likeliest first


def is_truth(label: str) -> bool:
    return bool(re.fullmatch(r"true_\w+", label))


@lru_cache(maxsize=20_000)
def _rank_and_unit(label: str, quantity: str) -> tuple[int, str | None] | None:
    if len(label) >= 80 or is_truth(label) or not re.search(r"[^\W\deE]", label):
        return None
    readings = labels.readings(label.removeprefix("sensor."), quantity)
    if label.lower() == CLEAN.get(quantity):
        return -1, readings[0][1]
    readings = [(_completed(name, quantity) if unit else name, unit) for name, unit in readings]
    not_units = (text for text in labels.bracketed(label) if text not in labels.UNITS[quantity])
    foreign_unit = any(re.search("[a-z]", text) for text in not_units)
    for rank, name in enumerate(NAMES[quantity]):
        if isinstance(name, Keywords):
            if not foreign_unit and name.fits(label):
                return rank, readings[0][1] or labels.unit_among_words(label, quantity)
        elif units := [unit for text, unit in readings if text and re.fullmatch(name, text)]:
            return rank, units[0]
    return None


def _completed(name: str, quantity: str) -> str:
    """Complete a name by its unit: `Test (min)`, `Charge (A)`, `HV Batt (V)`. `Test` alone may be a test's number."""
    if quantity == "time" and name == "test":
        return "testtime"
    if quantity == "current" and re.fullmatch("(battery|batt?)?(dis)?charg(e|ing)", name):
        return f"{name}i"
    if quantity in ("current", "voltage") and re.fullmatch(_HIGH_VOLTAGE, name):
        return name + quantity
    return "auxtemp" if quantity == "temperature" and re.fullmatch(r"aux\d*", name) else name


def candidates(header: Sequence[str], quantity: str) -> list[Column]:
    """List the columns that may hold a quantity, the likeliest first."""
    fits = ((index, label, _rank_and_unit(label, quantity)) for index, label in enumerate(header))
    found = [Column(index, label, fit[1], fit[0]) for index, label, fit in fits if fit]
    return sorted(found, key=lambda column: (column.rank, column.label == "T"))


def is_number(label: str) -> bool:
    """Tell whether what a user gave for a column may be its number, counted from 1."""
    return bool(re.fullmatch(r" *[1-9][0-9]{0,8} *", label))


def flag(quantity: str, kind: str = "column") -> str:
    return f"--{quantity.replace('_', '-')}-{kind}"


def find_columns(
    header: Sequence[str], named: Mapping[str, str], other_rows: Sequence[Sequence[str]] = ()
) -> Candidates:
    """Find the candidates of each quantity that has any. `named` holds the labels or numbers that the user gave."""
    found: Candidates = {}
    for quantity, label in named.items():
        same = [i for i, text in enumerate(header) if text == label.strip()]
        alike = (i for i, text in enumerate(header) if labels.squeeze(text) == labels.squeeze(label) != "")
        numbered = [int(label) - 1] if is_number(label) and int(label) <= min(len(header), MAX_COLUMNS) else []
        for index in (same or numbered or list(alike))[:1]:
            unit = labels.readings(header[index], "current" if quantity in BY_DIRECTION else quantity)[0][1]
            found[quantity] = [Column(index, header[index], unit)]
    if "discharge_current" in found:
        found["current"] = found["discharge_current"]
    for quantity in (quantity for quantity in NAMES if quantity not in (*named, *found)):
        taken = {columns[0].index for other, columns in found.items() if other != "ah"}
        if options := [column for column in candidates(header, quantity) if column.index not in taken]:
            found[quantity] = options
    if "voltage" not in (*found, *named) and "current" in found and (cells := cell_columns.find(header)):
        found["voltage"] = [Column(c.index, c.label, c.unit, OF_CELLS) for c in cells[0].channels]
    for row in other_rows:
        found = _with_units_of(row, found)
    return found


def history_in(header: Sequence[str], named: Mapping[str, str]) -> HistoryColumns | None:
    """Find the columns of a table that has one reading a line."""
    squeezed = [labels.squeeze(label) for label in header]

    def first(pattern: str) -> int | None:
        return next((i for i, label in enumerate(squeezed) if re.fullmatch(pattern, label)), None)

    sensor, value, unit, device = map(first, _HISTORY)
    sensor = first("measurement|item") if sensor is None else sensor  # InfluxDB has a field beside that
    if sensor is None or value is None:
        return None
    times = find_columns(header, {q: label for q, label in named.items() if q == "time"}).get("time")
    return HistoryColumns(times[0].index, sensor, value, unit, device) if times else None


def has_all(found: Candidates, named: Mapping[str, str]) -> bool:
    return all(quantity in found for quantity in (*named, *NEEDED))


def is_plain(column: Column, quantity: str) -> bool:
    """Tell whether a column's whole label is a known name, or the user's choice."""
    return column.rank < 0 or any(isinstance(name, str) for name in NAMES[quantity][column.rank :][:1])


def of_pack(header: Sequence[str], voltages: Sequence[Column]) -> list[Column]:
    """Keep the candidates for the voltage that may be the whole pack's, if the header's groups are its cells."""
    parts = cell_columns.of_parts(header, cell_columns.find(header))
    return [column for column in voltages if column.rank < 0 or column.index not in parts]


def rivals(columns: Sequence[Column], quantity: str) -> list[Column]:
    """List the best candidates, if there are several and only keywords speak for them."""
    best = [column for column in columns if column.rank == columns[0].rank]
    return best if len(best) > 1 and not is_plain(columns[0], quantity) else []


def other_voltages(header: Sequence[str], first: str) -> list[Column]:
    """List the other columns that are labelled as a battery's voltage. The first may be that of a car's 12 V."""
    of_packs = Keywords(_BATTERY, "cell")
    return [c for c in of_pack(header, candidates(header, "voltage")) if c.label != first and of_packs.fits(c.label)]


def traction_currents(header: Sequence[str]) -> list[Column]:
    """List the currents that are labelled as a car's high-voltage ones. A plainer label may be that of its 12 V."""
    return [column for column in candidates(header, "current") if Keywords("hv|traction").fits(column.label)]


def spare_currents(header: Sequence[str], first: Column) -> list[Column]:
    """List the other columns that may hold the current of one direction."""
    spare = (i for i, label in enumerate(header) if i != first.index and resembles(label, "current"))
    found = (Column(i, header[i], labels.readings(header[i], "current")[0][1]) for i in spare)
    return [column for column in found if not Keywords(f"{_SETTING}|{_OTHER_CIRCUIT}").fits(column.label)]


def by_direction(currents: Sequence[Column]) -> tuple[Column, Column] | None:
    """Find the columns of discharge and of charge, if the best label is one of two that differ only in that."""

    def one_of(way: str) -> dict[str, Column]:
        pattern = rf"(?<!dis )\bi?({way})\b"
        spelled = ((labels.words(column.label), column) for column in reversed(currents))
        return {re.sub(pattern, "_", words): c for words, c in spelled if re.search(pattern, words)}

    def stem(words: str) -> set[str]:
        return set(words.split()) - {*_BATTERY.split("|"), *labels.UNITS["current"], "m"}

    outs, ins = one_of(_DISCHARGE), one_of(_CHARGE)
    if not (outs and ins):
        outs, ins = ({w: c for w, c in one_of(way).items() if BATTERY_LABEL.fits(c.label)} for way in ("out", "in"))
    pairs = [
        (discharge, charge)
        for (one, discharge), (other, charge) in product(outs.items(), ins.items())
        if (stem(one) == stem(other) or len(outs) == len(ins) == 1) and discharge != charge
        if currents[0].rank in (discharge.rank, charge.rank)
    ]
    of_battery = [pair for pair in pairs if all(BATTERY_LABEL.fits(column.label) for column in pair)] or pairs
    return of_battery[0] if len(of_battery) == 1 else None


def undecided(quantity: str, rivals: Sequence[str]) -> InputError:
    return InputError(f"the {quantity} may be any of {listed(rivals)}; name it with --{quantity}-column")


def resembles(label: str, quantity: str) -> bool:
    """Tell whether a user would expect to hear why this column was not used."""
    has_unit = any(text in labels.UNITS[quantity] for text in labels.bracketed(label))
    has_word = Keywords(WORDS[quantity], "hours?|hrs?|tot").fits(label)
    # Maccor's Aux #1 has its unit in the next column.
    is_aux = quantity == "temperature" and re.fullmatch(r"aux\d+", labels.squeeze(label))
    return not is_truth(label) and bool(has_unit or has_word or is_aux or _rank_and_unit(label, quantity))


def is_units_row(found: Candidates, row: Sequence[str]) -> bool:
    best = [(quantity, column.index) for quantity in NEEDED for column in found.get(quantity, [])[:1]]
    return any(labels.squeeze(row[index]) in labels.UNITS[quantity] for quantity, index in best if index < len(row))


def _with_units_of(row: Sequence[str], found: Candidates) -> Candidates:
    """Add the units that another row of the header gives: alone, or in labels of its own."""
    of_units = is_units_row(found, row)

    def completed(column: Column, quantity: str) -> Column:
        text = row[column.index] if column.index < len(row) else ""
        unit = labels.squeeze(text)
        if of_units and unit in labels.UNITS[quantity]:
            return replace(column, unit=unit)
        if fit := _rank_and_unit(text, quantity):
            return replace(column, unit=column.unit or fit[1])
        if of_units and unit and (quantity in ("current", "voltage") or (quantity == "time" and len(unit) < 3)):
            return replace(column, unit=unit)  # unknown, and refused if this column is used
        return column

    return {q: [completed(c, "current" if q in BY_DIRECTION else q) for c in columns] for q, columns in found.items()}
