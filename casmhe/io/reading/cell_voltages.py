"""Read the voltages of a pack's cells: their unit and dropouts, which group of columns they are, and their count."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, takewhile
from math import isnan, nan

import numpy as np

from casmhe.graph.expressions import Array, Indices, Mask
from casmhe.io.reading import aliases, cell_columns, labels, splitting, values
from casmhe.io.reading.cell_columns import Channel, Clarity, ColumnGroup
from casmhe.io.reading.notes_and_warnings import listed
from casmhe.io.reading.values import Cells

HIGHEST_V = 6.0  # no cell reads more, so it is a logger's code
CODES = (255, 65535, 65.535, 6.5535)  # as written, since in mV some would pass for a collapse
MOST_REMEMBERED = 50_000
LOWEST_V = {Clarity.CLEAN: 0, Clarity.VOLTAGE_OF_CELL: 0.5, Clarity.CELL: 0.9, Clarity.VAGUE: 0.9}  # of a median
USUAL_V = (2, 4.5)  # of a cell whose own reading is not known
SKEW = 0.02  # of the pack's voltage: in one row, it and the cells' are read at different moments
ONE_CELL = 1.3  # times the highest channel: a voltage below this is not of cells in series
COUNTED_ROWS = 500


class _Numbers(dict[object, float]):
    """A cache of each text's number. Cells repeat a few thousand, so a blank or a word is worked out once."""

    def __init__(self, unit: str | None, mark: str | None) -> None:
        self._unit, self._mark = unit, mark

    def __missing__(self, text: object) -> float:
        try:
            number = self._number(text)
        except ValueError:
            number = nan
        if len(self) < MOST_REMEMBERED:
            self[text] = number
        return number

    def _number(self, text: object) -> float:
        if self._mark and isinstance(text, str) and values.OTHER_MARK[self._mark] not in text:
            try:
                return float(text.replace(",", "."))
            except ValueError:
                pass
        number, typed = values.number(text, self._mark or self._own_mark(str(text)))
        if not typed:
            return number
        volts: float = labels.converted(number, "voltage", labels.squeeze(typed) or typed)
        self._unit = self._unit or labels.squeeze(typed)
        return round(volts / labels.UNITS["voltage"][self._unit], 9)

    def _own_mark(self, text: str) -> str:
        """Guess the decimal mark if no other column shows it: 3,712 is some volts, or some thousand millivolts."""
        mark = "," if "," in text else "."
        return values.OTHER_MARK[mark] if self._unit == "mv" or re.search("mv", text, re.IGNORECASE) else mark


class VoltageReader:
    """A reader of one group. Its arrays have a row for each row of the log, and a column for each slot."""

    def __init__(self, name: str, group: ColumnGroup) -> None:
        self.name, self.group = name, group  # the name is that of its array in a block
        self._is_labelled_mv: Mask = np.array([bool(slot and slot.unit == "mv") for slot in group.slots])
        self._numbers: dict[tuple[str | None, str | None], _Numbers] = {}
        self._votes_for_mv = 0

    def as_written(self, columns: Cells, mark: str | None) -> Array:
        read = [self._column(columns, slot, mark) if slot else None for slot in self.group.slots]
        rows = next(len(column) for column in read if column is not None)
        return np.array([np.full(rows, nan) if column is None else column for column in read], dtype=float).T

    def _column(self, columns: Cells, channel: Channel, mark: str | None) -> Sequence[float] | Array:
        if (numbers := splitting.in_bulk(columns, channel.index, mark)) is not None:
            return numbers
        texts: Iterable[object] = columns[channel.index]
        if isinstance(texts, np.ndarray):
            if texts.dtype.kind in "fiu":
                return texts
            texts = map(str, texts)
        if (channel.unit, mark) not in self._numbers:
            self._numbers[channel.unit, mark] = _Numbers(channel.unit, mark)
        return list(map(self._numbers[channel.unit, mark].__getitem__, texts))

    def scaled(self, written: Array) -> Array:
        """Convert to volts, also where that is too much for a cell. Unless a label says mV, values vote on the unit."""
        self._votes_for_mv += int(self._votes(written).sum())
        return self.in_volts(written)

    def in_volts(self, written: Array) -> Array:
        """Convert to volts as `scaled` does, but with no vote on the unit."""
        return np.asarray(_without_codes(written) / np.where(self._is_in_mv, 1000, 1))

    def keeps_unit(self, written: Array) -> bool:
        """Tell whether `scaled` would read each of these rows in the present unit, if it took them one by one."""
        running = self._votes_for_mv + np.cumsum(self._votes(written))
        return bool(np.all((running > 0) == (self._votes_for_mv > 0)))

    def _votes(self, written: Array) -> Indices:
        """Count each row's votes for mV, less those for V."""
        open_ = _without_codes(written[:, ~self._is_labelled_mv])
        for_mv = np.count_nonzero((open_ >= 1000) & (open_ <= 1000 * HIGHEST_V), axis=1)
        # A whole number may be an idle input's few millivolts.
        return np.asarray(for_mv - np.count_nonzero((open_ <= HIGHEST_V) & (open_ != np.floor(open_)), axis=1))

    @property
    def _is_in_mv(self) -> Mask:
        return self._is_labelled_mv | (self._votes_for_mv > 0)

    @property
    def unit(self) -> str:
        is_channel = [slot is not None for slot in self.group.slots]
        return " and ".join("mV" if is_mv else "V" for is_mv in np.unique(self._is_in_mv[is_channel]))


def _without_codes(written: Array) -> Array:
    is_reading = written > 0
    for code in CODES:
        is_reading &= written != code
    return np.where(is_reading, written, nan)


def readings(scaled: Array) -> Array:
    return np.where(scaled <= HIGHEST_V, scaled, nan)


def total(cells_v: Array) -> Array:
    """Sum the cells, to NaN if one is missing. The sum is rounded, so that it is the same once written and read."""
    return np.asarray(np.round(cells_v.sum(axis=1), 9))


@dataclass(frozen=True)
class Context:
    voltage_v: Array  # NaN where it is not known
    voltage_label: str | None  # None if no column has it
    current_label: str
    is_first_row: bool = False  # of a pipe, so that a channel with no reading may yet give one


@dataclass(frozen=True)
class SeriesCells:
    reader: VoltageReader
    slots: list[int]  # of its group, one for each cell
    cells_v: Array  # in the rows that it was found in

    @cached_property
    def unused(self) -> dict[int, str]:
        """The labels of the channels that are no cells, by slot."""
        return {i: slot.label for i, slot in enumerate(self.reader.group.slots) if slot and i not in self.slots}

    def notes(self) -> list[str]:
        used = [slot for i in self.slots if (slot := self.reader.group.slots[i])]
        span = f"{cell_columns.clean_name(1)} to {cell_columns.clean_name(len(self.slots))}"
        renumbered = ", renumbered from 1" if any(channel.number == 0 for channel in used) else ""
        notes = [f"{span}: columns {used[0].label!r} to {used[-1].label!r}, in {self.reader.unit}{renumbered}"]
        if self.unused:
            notes.append(f"unused channels, left out: {listed([repr(label) for label in self.unused.values()])}")
        if dead := np.flatnonzero(np.isnan(self.cells_v).all(axis=0)).tolist():
            notes.append(f"no reading throughout: {listed([cell_columns.clean_name(i + 1) for i in dead])}")
        return notes


def best_series(written: Mapping[VoltageReader, Array], context: Context) -> SeriesCells | None:
    """Choose among the groups that read like cells: the clearest, the current's device's, or the nearest the pack."""

    def rank(series: SeriesCells) -> tuple[int, int, float]:
        group = series.reader.group
        pairs = zip(group.channels[0].stem, labels.words(context.current_label).split(), strict=False)
        shared = len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))
        miss = abs(_implied_count(series.cells_v, context.voltage_v) - len(series.slots))
        return group.clarity, -shared, 0 if isnan(miss) else round(miss)

    found = [series for reader, numbers in written.items() if (series := _series(reader, numbers, context))]
    return min(found, key=rank, default=None)


def _series(reader: VoltageReader, written: Array, context: Context) -> SeriesCells | None:
    group, scaled = reader.group, reader.scaled(written)
    cells_v = readings(scaled)
    if context.is_first_row and np.isnan(scaled).all():
        every_slot = list(range(len(group.slots)))
        return SeriesCells(reader, every_slot, cells_v) if _are_cells_by_count(group, context) else None
    implied = _implied_count(cells_v, context.voltage_v)
    if not _reads_like_cells(group, scaled, implied, context):
        return None
    is_live = np.asarray(np.isfinite(cells_v).any(axis=0))
    slots = _without_idle_inputs(group, is_live, implied)
    count = slots.index(int(np.flatnonzero(is_live)[-1])) + 1
    if context.is_first_row:  # the channels after the last live one may only have dropped out
        if (written[0, slots[count:]] != 0).all() and _may_all_be_cells(group, len(slots), count, implied, context):
            count = len(slots)
        elif not isnan(implied):
            count = max(count, round(implied))
    return SeriesCells(reader, slots[:count], cells_v[:, slots[:count]])


def _reads_like_cells(group: ColumnGroup, scaled: Array, implied: float, context: Context) -> bool:
    known = scaled[scaled <= HIGHEST_V]
    if not known.size or (group.clarity is Clarity.CLEAN and context.voltage_label in (None, aliases.CLEAN["voltage"])):
        return bool(known.size)
    middles = np.array([values.median(column) for column in scaled.T])
    fitting = middles[(middles >= LOWEST_V[group.clarity]) & (middles <= HIGHEST_V)]
    others = np.unique(middles[middles > HIGHEST_V])  # idle inputs share one code
    if len(fitting) <= len(others):
        return False
    # Beside the voltage of a single cell, they are its electrodes, its neighbours or its model's capacitors.
    least_v = max(ONE_CELL * fitting.max(), USUAL_V[1] if group.clarity is Clarity.VAGUE else 0)
    if values.median(context.voltage_v[context.voltage_v > 0]) < least_v:
        return False
    if group.clarity <= Clarity.VOLTAGE_OF_CELL:
        return True
    if (known == 1).all() or ((known % 1 == 0).all() and abs(implied - len(middles)) > 0.5):  # flags, or cells' numbers
        return False
    return group.clarity is Clarity.CELL or len(fitting) > 1


def _implied_count(cells_v: Array, pack_v: Array) -> float:
    """Count the cells read, and as many usual ones as make up the rest of the pack's voltage; NaN if unknown."""
    rows = np.flatnonzero((pack_v > 0) & np.isfinite(cells_v).any(axis=1))
    if not rows.size:
        return nan
    rows = rows[:: 1 + len(rows) // COUNTED_ROWS]
    known = cells_v[rows]
    rest_v = pack_v[rows] - np.nansum(known, axis=1)
    return float(np.median(np.isfinite(known).sum(axis=1) + rest_v / np.nanmedian(known, axis=1)))


def _without_idle_inputs(group: ColumnGroup, is_live: Mask, implied: float) -> list[int]:
    """List the slots, but for the dead ones that end a module before the last, if those are no cells."""
    tails = [
        list(takewhile(lambda slot: not is_live[slot], reversed(range(start, end))))
        for start, end in pairwise((0, *group.module_ends))
    ]
    last_live = int(np.flatnonzero(is_live)[-1])
    idle = {slot for tail in tails for slot in tail if slot < last_live and group.slots[slot]}
    are_idle = all(tails) if isnan(implied) else implied < last_live + 1 - len(idle) / 2
    return [slot for slot in range(len(is_live)) if not (are_idle and slot in idle)]


def _may_all_be_cells(group: ColumnGroup, channels: int, live: int, implied: float, context: Context) -> bool:
    if isnan(implied):
        return channels == live + 1 or (group.clarity is Clarity.CLEAN and context.voltage_label is not None)
    return implied >= (1 - SKEW) * channels


def _are_cells_by_count(group: ColumnGroup, context: Context) -> bool:
    each_v = float(context.voltage_v[0]) / len(group.slots)
    if group.clarity is Clarity.VAGUE:
        return context.voltage_label is None
    return not each_v > 0 or (1 if group.clarity is Clarity.CLEAN else USUAL_V[0]) <= each_v <= USUAL_V[1]
