"""List the readings that a table's labels leave open, and hold each against the physics.

A reading is a column for the current and one for the voltage, and a unit for each of them and for the time. Its doubt
is the sum of all that speaks against it, in powers of ten: a rare unit, a size that no battery has, a voltage that does
not answer the current, and a witness that bears out another reading. Those within `MARGIN` of the least remain.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array
from casmhe.io.reading import aliases, labels, response, values
from casmhe.io.reading.aliases import NEEDED, Column
from casmhe.io.reading.witnesses import DIMENSIONS, Witness

MARGIN = 1.0
# Of a unit that no label states. Tenths and hundredths are those of a register, so they need whole numbers.
UNIT_DOUBTS = {
    "time": dict.fromkeys(("s", "ms", "us", "ns", "min", "h", "d"), 1.5),
    "current": {"a": 0, "ma": 1.5, "ca": 2, "da": 2.5, "ua": 3},
    "voltage": {"v": 0, "mv": 1, "cv": 2, "dv": 2.5, "uv": 3},
}
REGISTER_UNITS = ("ca", "da", "cv", "dv")
AGAINST_CUSTOM, AGAINST_LABEL = 1.0, 3.0  # more, for another unit than a maker's or `Volts`; or than one in brackets
AGAINST_WITNESS = {False: 3.0, True: 6.0}  # by whether it has a unit
UNANSWERED = 3.5  # of a pair of columns, if another's voltage answers its current
CELL_V = (1.8, 4.6)  # of any chemistry; the smallest pack has a little more
LOWEST_V, LEAST_PACK_V, HIGH_V, HIGHEST_V = 0.5, 5.8, 1000, 2000  # a grid's battery may have 1,500 V
SHORT_CIRCUIT_A = 40_000  # voltage over resistance
LONGEST_SAG_H = 0.2  # charge times resistance over voltage: under 1C, the voltage sags by less than this share
USUAL_STEPS_S = (10, 12, 15, 20, 30, 45, 60, 90)  # of the loggers that take over 8 s
LOW_VOLTAGE_NETS = ((11, 15.5), (22, 30))  # of a vehicle
SAME_SHARE = {"current": 0.05, "voltage": 0.002}  # two columns whose means are so near hold the same sensor


@dataclass(frozen=True, eq=False)
class Source:
    """A column that may hold a quantity."""

    quantity: str
    column: Column  # with the unit that holds unless the data speak against it
    numbers: Array  # as written
    firmness: float  # the further doubt of any other unit; infinite if the user gave it

    @cached_property
    def is_whole(self) -> bool:
        return not np.any(np.abs(self.numbers - np.round(self.numbers)) > 1e-6)

    @cached_property
    def level(self) -> float:
        """The usual size of a voltage, or the peak of a current. NaN if it has none."""
        sizes = np.abs(self.numbers[np.abs(self.numbers) > 0])
        return float(np.percentile(sizes, 99 if self.quantity == "current" else 50)) if sizes.size else np.nan

    def options(self) -> Iterator["Option"]:
        doubts = UNIT_DOUBTS[self.quantity]
        own = Option(self, self.column.unit or next(iter(doubts)), 0)
        yield own
        for unit, doubt in doubts.items():
            other = Option(self, unit, max(doubt + self.firmness, 0.5 * MARGIN))
            if np.isfinite(self.firmness) and other.size != own.size and (self.is_whole or unit not in REGISTER_UNITS):
                yield replace(other, is_own=False)


@dataclass(frozen=True)
class Option:
    source: Source
    unit: str
    doubt: float
    is_own: bool = True

    @property
    def size(self) -> float:
        return labels.UNITS[self.source.quantity][self.unit]

    @property
    def level(self) -> float:
        return self.size * self.source.level


@dataclass(frozen=True)
class Reading:
    time: Option
    current: Option
    voltage: Option
    doubt: float = 0
    witnesses: tuple[Witness, ...] = ()  # that bear it out

    def __getitem__(self, quantity: str) -> Option:
        return (self.time, self.current, self.voltage)[NEEDED.index(quantity)]

    def column(self, quantity: str) -> Column:
        option = self[quantity]
        return option.source.column if option.is_own else replace(option.source.column, unit=option.unit)

    def witness_of(self, quantity: str) -> Witness | None:
        return next((each for each in self.witnesses if DIMENSIONS[each.kind][NEEDED.index(quantity)]), None)

    @property
    def is_customary(self) -> bool:
        """Whether its units are those that anyone would take: the labels', or mV for thousands."""
        return self.time.is_own and self.current.is_own and (self.voltage.is_own or self.voltage.unit == "mv")


def choose(sources: Mapping[str, Sequence[Source]], witnesses: Sequence[Witness]) -> tuple[Reading, str | None]:
    """Return the one reading that remains, and any warning. Raise InputError if several do.

    The customary reading is not refused while it is the likeliest: it gets the warning.
    """
    sources = {**sources, "voltage": _unless_low_voltage_net(sources["voltage"], sources["current"])}
    sources = {quantity: _distinct(columns) for quantity, columns in sources.items()}
    readings = sorted(_readings(sources, witnesses), key=lambda reading: reading.doubt)
    best, *rivals = (reading for reading in readings if reading.doubt < readings[0].doubt + MARGIN - 1e-9)
    for quantity in ("current", "voltage"):
        if len(remaining := {reading[quantity].source for reading in (best, *rivals)}) > 1:
            error = aliases.undecided(quantity, [each.column.label for each in sources[quantity] if each in remaining])
            if quantity == "current" and sum(not np.any(each.numbers < 0) for each in remaining) > 1:
                raise InputError(f"{error}, or a column for each direction with {aliases.DIRECTION_FLAGS}")
            raise error
    if rivals and not best.is_customary:
        either = " or ".join(_described(reading, [best, *rivals]) for reading in (best, *rivals[:3]))
        raise InputError(f"its units cannot be told from the data; give {either}, or other units that you know of")
    if rivals:
        said = f"its units are in doubt; taking {_described(best, [best, *rivals])}"
        return best, f"{said}; if that is wrong, give {_described(rivals[0], [best, *rivals])}"
    return best, _unconfirmed(best, readings, sources)


def _readings(sources: Mapping[str, Sequence[Source]], witnesses: Sequence[Witness]) -> Iterator[Reading]:
    (time,), pairs = sources["time"], list(product(sources["current"], sources["voltage"]))
    resistances = {pair: response.resistance(*(each.numbers for each in pair)) for pair in pairs}
    found = []
    for current, voltage in pairs:
        factors = {i: each.factor(time.numbers, current.numbers, voltage.numbers) for i, each in enumerate(witnesses)}
        factors = {i: factor for i, factor in factors.items() if np.isfinite(factor)}
        of_columns = UNANSWERED * (any(resistances.values()) and not resistances[current, voltage])
        of_seconds = _against_seconds(time, current, voltage, resistances[current, voltage])
        for options in product(time.options(), current.options(), voltage.options()):
            sizes = [option.size for option in options]
            agreeing = {i for i, factor in factors.items() if witnesses[i].agrees(factor, sizes)}
            reading = Reading(*options, witnesses=tuple(witnesses[i] for i in sorted(agreeing)))
            doubt = of_columns + _doubt(reading, resistances[current, voltage]) + of_seconds * reading.time.is_own
            if reading.time.is_own or reading.witness_of("time") or (of_seconds and reading.time.unit == "ms"):
                found.append((reading, doubt, agreeing))
    # A column that only its label makes a witness, such as a capacity in percent, agrees with none and has no say.
    heard = set().union(*(agreeing for _, _, agreeing in found))
    for reading, doubt, agreeing in found:
        against = dict.fromkeys(DIMENSIONS, 0.0)  # two counters are not twice the evidence
        for witness in (witnesses[i] for i in heard - agreeing):
            if all(each.kind != witness.kind for each in reading.witnesses):
                against[witness.kind] = max(against[witness.kind], AGAINST_WITNESS[witness.has_unit])
        yield replace(reading, doubt=doubt + sum(against.values()))


def _doubt(reading: Reading, resistance: float) -> float:
    """Sum what speaks against a reading's units, and against the battery that it describes."""
    current, voltage = reading.current, reading.voltage
    amperes, volts = current.level, voltage.level
    is_pack = volts > CELL_V[1]
    against = (
        (10.0, volts > HIGHEST_V),
        (2.25, volts > HIGH_V),
        (1.5, volts < CELL_V[0] or CELL_V[1] < volts < LEAST_PACK_V),
        (2.0, volts < LOWEST_V),
        (1.0, not is_pack and not current.is_own and current.unit in REGISTER_UNITS),
        (1.0, resistance and voltage.source.level / resistance * current.size > SHORT_CIRCUIT_A),
        (3 * np.log10(amperes / (most_a := 1000 if volts > 20 else 300)), amperes > most_a),
        (1.5 * np.log10((least_a := 0.2 if is_pack else 0.05) / amperes), amperes < least_a),
    )
    return reading.time.doubt + _of_units(current, voltage) + sum(float(doubt) for doubt, applies in against if applies)


def _against_seconds(time: Source, current: Source, voltage: Source, resistance: float) -> float:
    """Return the doubt of seconds for whole numbers that would pass for those, but may be milliseconds."""
    steps = np.abs(np.diff(time.numbers))
    if time.firmness or time.column.unit or not time.is_whole or not (step := values.median(steps)) > 8:
        return 0
    charge = np.nancumsum(current.numbers[1:] * np.minimum(steps, 3 * step)) / 3600
    is_odd = np.abs(step / np.array(USUAL_STEPS_S) - 1).min() > 0.05 or values.median(np.abs(steps / step - 1)) > 0.05
    return float(is_odd) + float(np.ptp(charge) * resistance / voltage.level > LONGEST_SAG_H)


def _of_units(current: Option, voltage: Option) -> float:
    """Sum the doubts of two units. A logger that writes one as a raw count does so with the other, often alike."""
    if not (current.source.is_whole and voltage.source.is_whole and voltage.size < 1):
        return current.doubt + voltage.doubt
    if current.size == voltage.size and (current.is_own or not voltage.is_own or not current.source.firmness):
        is_rarer = voltage.unit in REGISTER_UNITS and not voltage.is_own
        return max(min(current.doubt, voltage.doubt), 1.5 * is_rarer)
    if current.is_own or voltage.is_own:
        return current.doubt + voltage.doubt + 0.25 * (current.is_own and not current.source.firmness)
    return max(current.doubt, voltage.doubt) + 0.5


def _unless_low_voltage_net(voltages: Sequence[Source], currents: Sequence[Source]) -> list[Source]:
    """Keep the best-labelled voltages. A far higher one rivals them only if they may be a vehicle's 12 V battery."""
    best = [each for each in voltages if each.column.rank == voltages[0].column.rank]
    best = best[:1] if aliases.is_plain(best[0].column, "voltage") else best
    volts = _volts(best[0])
    is_answered = any(response.resistance(current.numbers, best[0].numbers) for current in currents)
    if is_answered or not any(least < volts < most for least, most in LOW_VOLTAGE_NETS):
        return best
    return best + [each for each in voltages if each not in best and _volts(each) > 2.5 * volts]


def _volts(voltage: Source) -> float:
    volts = next(voltage.options()).level
    return volts / 1000 if volts > HIGHEST_V else volts


def _distinct(sources: Sequence[Source]) -> list[Source]:
    """Drop each column that repeats an earlier one, or never reads while another does."""

    def repeats(one: Source, other: Source) -> bool:
        apart = np.nan_to_num(one.numbers - other.numbers)
        allowed = SAME_SHARE[one.quantity] * np.nansum(np.abs(other.numbers))
        return bool(abs(apart.sum()) <= allowed and np.abs(apart).sum() <= 5 * allowed)

    live = [each for each in sources if len(sources) > 1 and np.isfinite(each.level)] or list(sources[:1])
    return [each for place, each in enumerate(live) if not any(repeats(each, other) for other in live[:place])]


def _unconfirmed(best: Reading, readings: Sequence[Reading], sources: Mapping[str, Sequence[Source]]) -> str | None:
    """Warn of a choice for which neither a label nor a witness speaks."""
    for quantity in ("current", "voltage"):
        if len(sources[quantity]) > 1 and not best.witness_of(quantity):
            chosen = best[quantity].source
            others = ", ".join(repr(each.column.label) for each in sources[quantity] if each is not chosen)
            said = f"taking {chosen.column.label!r} as the {quantity}, not {others}"
            return f"{said}, by how the voltage answers the current; if that is wrong, give {aliases.flag(quantity)}"
    unusual = {"current": not best.current.is_own, "voltage": not best.voltage.is_own and best.voltage.unit != "mv"}
    if guessed := [quantity for quantity in unusual if unusual[quantity] and not best.witness_of(quantity)]:
        other = next(reading for reading in readings if reading[guessed[0]].unit != best[guessed[0]].unit)
        said = f"the {guessed[0]} has no unit; by its size, taking {_described(best, [best, other])}"
        return f"{said}; if that is wrong, give {_described(other, [best, other])}"
    return None


def _described(reading: Reading, among: Sequence[Reading]) -> str:
    """Give the flags that choose a reading among others, and the sizes that follow."""
    differing = [q for q in NEEDED if len({each[q].size for each in among}) > 1]
    flags = " ".join(f"{aliases.flag(q, 'unit')} {labels.symbol(q, reading[q].unit)}" for q in differing)
    step_s = reading.time.size * values.median(np.abs(np.diff(reading.time.source.numbers)))
    sizes = {"time": f"steps of {step_s:.3g} s", "current": f"up to {reading.current.level:.4g} A"}
    sizes["voltage"] = f"about {reading.voltage.level:.4g} V"
    return f"{flags} ({', '.join(sizes[q] for q in differing)})"
