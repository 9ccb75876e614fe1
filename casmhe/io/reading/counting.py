"""Hold the families of a header against the data: which one is the pack's cells, and how many cells there are."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, takewhile
from math import isnan, nan
from typing import Any

import numpy as np

from casmhe.graph.expressions import Array
from casmhe.io.reading import cell_voltages, families, labels, names, values
from casmhe.io.reading.cell_voltages import HIGHEST_V, Voltmeter
from casmhe.io.reading.families import Clarity, Family
from casmhe.io.reading.remarks import listed

LOWEST_V = {Clarity.CLEAN: 0, Clarity.VOLTAGE_OF_CELL: 0.5, Clarity.CELL: 0.9, Clarity.VAGUE: 0.9}  # of a median
USUAL_V = (2, 4.5)  # of a cell whose own reading is not known
SKEW = 0.02  # of the pack's voltage: in one row, it and the cells' are read at different moments
ONE_CELL = 1.3  # times the highest channel: a voltage below this is not of cells in series
COUNTED_ROWS = 500


@dataclass(frozen=True)
class Context:
    """What the rest of the log says."""

    voltage_v: Array  # NaN where it is not known
    voltage_label: str | None  # None if no column has it
    current_label: str
    is_first_row: bool = False  # of a pipe, so that a channel with no reading may yet give one


@dataclass(frozen=True)
class Series:
    """The cells of a pack."""

    meter: Voltmeter
    slots: list[int]  # of its family, one for each cell
    cells_v: Array  # in the rows that it was found in

    @cached_property
    def unused(self) -> dict[int, str]:
        """The labels of the other channels, by slot."""
        return {i: slot.label for i, slot in enumerate(self.meter.family.slots) if slot and i not in self.slots}

    def notes(self) -> list[str]:
        used = [slot for i in self.slots if (slot := self.meter.family.slots[i])]
        span = f"{families.clean_name(1)} to {families.clean_name(len(self.slots))}"
        renumbered = ", renumbered from 1" if any(channel.number == 0 for channel in used) else ""
        notes = [f"{span}: columns {used[0].label!r} to {used[-1].label!r}, in {self.meter.unit}{renumbered}"]
        if self.unused:
            notes.append(f"unused channels, left out: {listed([repr(label) for label in self.unused.values()])}")
        if dead := np.flatnonzero(np.isnan(self.cells_v).all(axis=0)).tolist():
            notes.append(f"no reading throughout: {listed([families.clean_name(i + 1) for i in dead])}")
        return notes


def best_series(written: Mapping[Voltmeter, Array], context: Context) -> Series | None:
    """Of the families that read like cells: the clearest, that of the current's device, or the nearest to the pack."""

    def rank(series: Series) -> tuple[int, int, float]:
        family = series.meter.family
        pairs = zip(family.channels[0].stem, labels.words(context.current_label).split(), strict=False)
        shared = len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))
        miss = abs(_cells_shown(series.cells_v, context.voltage_v) - len(series.slots))
        return family.clarity, -shared, 0 if isnan(miss) else round(miss)

    found = [series for meter, numbers in written.items() if (series := _series(meter, numbers, context))]
    return min(found, key=rank, default=None)


def _series(meter: Voltmeter, written: Array, context: Context) -> Series | None:
    family, scaled = meter.family, meter.scaled(written)
    cells_v = cell_voltages.readings(scaled)
    if context.is_first_row and np.isnan(scaled).all():
        return Series(meter, list(range(len(family.slots))), cells_v) if _is_borne_out_unread(family, context) else None
    shown = _cells_shown(cells_v, context.voltage_v)
    if not _reads_like_cells(family, scaled, shown, context):
        return None
    is_live = np.isfinite(cells_v).any(axis=0)
    slots = _without_idle_inputs(family, is_live, shown)
    count = slots.index(int(np.flatnonzero(is_live)[-1])) + 1
    if context.is_first_row:  # the channels after the last live one may only have dropped out
        if (written[0, slots[count:]] != 0).all() and _may_all_be_cells(family, len(slots), count, shown, context):
            count = len(slots)
        elif not isnan(shown):
            count = max(count, round(shown))
    return Series(meter, slots[:count], cells_v[:, slots[:count]])


def _reads_like_cells(family: Family, scaled: Array, shown: float, context: Context) -> bool:
    known = scaled[scaled <= HIGHEST_V]
    if not known.size or (family.clarity is Clarity.CLEAN and context.voltage_label in (None, names.CLEAN["voltage"])):
        return bool(known.size)
    middles = np.array([values.median(column) for column in scaled.T])
    fitting = middles[(middles >= LOWEST_V[family.clarity]) & (middles <= HIGHEST_V)]
    others = np.unique(middles[middles > HIGHEST_V])  # idle inputs share one code
    if len(fitting) <= len(others):
        return False
    # Beside the voltage of a single cell, they are its electrodes, its neighbours or its model's capacitors.
    least_v = max(ONE_CELL * fitting.max(), USUAL_V[1] if family.clarity is Clarity.VAGUE else 0)
    if values.median(context.voltage_v[context.voltage_v > 0]) < least_v:
        return False
    if family.clarity <= Clarity.VOLTAGE_OF_CELL:
        return True
    if (known == 1).all() or ((known % 1 == 0).all() and abs(shown - len(middles)) > 0.5):  # flags, or cells' numbers
        return False
    return family.clarity is Clarity.CELL or len(fitting) > 1


def _cells_shown(cells_v: Array, pack_v: Array) -> float:
    """The cells read, and as many usual ones as make up the rest of the pack's voltage. NaN if that is unknown."""
    rows = np.flatnonzero((pack_v > 0) & np.isfinite(cells_v).any(axis=1))
    if not rows.size:
        return nan
    rows = rows[:: 1 + len(rows) // COUNTED_ROWS]
    known = cells_v[rows]
    rest_v = pack_v[rows] - np.nansum(known, axis=1)
    return float(np.median(np.isfinite(known).sum(axis=1) + rest_v / np.nanmedian(known, axis=1)))


def _without_idle_inputs(family: Family, is_live: Any, shown: float) -> list[int]:
    """The slots, but for the dead ones that end a module before the last, if those are no cells."""
    tails = [
        list(takewhile(lambda slot: not is_live[slot], reversed(range(start, end))))
        for start, end in pairwise((0, *family.module_ends))
    ]
    last_live = int(np.flatnonzero(is_live)[-1])
    idle = {slot for tail in tails for slot in tail if slot < last_live and family.slots[slot]}
    are_idle = all(tails) if isnan(shown) else shown < last_live + 1 - len(idle) / 2
    return [slot for slot in range(len(is_live)) if not (are_idle and slot in idle)]


def _may_all_be_cells(family: Family, channels: int, live: int, shown: float, context: Context) -> bool:
    """Whether the last channels, blank in a pipe's first row, are cells."""
    if isnan(shown):
        return channels == live + 1 or (family.clarity is Clarity.CLEAN and context.voltage_label is not None)
    return shown >= (1 - SKEW) * channels


def _is_borne_out_unread(family: Family, context: Context) -> bool:
    """Whether every channel is a cell, when a pipe's first row has no reading of any."""
    each_v = float(context.voltage_v[0]) / len(family.slots)
    if family.clarity is Clarity.VAGUE:
        return context.voltage_label is None
    return not each_v > 0 or (1 if family.clarity is Clarity.CLEAN else USUAL_V[0]) <= each_v <= USUAL_V[1]
