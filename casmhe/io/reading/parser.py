"""Turn a table's cells into numbers in our units, a block at a time."""

import re
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from math import nan

import numpy as np

from casmhe.cell.measured_log import BMS_SOC
from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Mask
from casmhe.io.reading import aliases, cell_columns, labels, sign, splitting, telematics, values, vendors
from casmhe.io.reading.aliases import Column
from casmhe.io.reading.cell_voltages import VoltageReader
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.table import Block, Table
from casmhe.io.reading.timestamps import Stamps
from casmhe.io.reading.values import Cells

MEASURED = ["current", "voltage", "ambient", "ah"]
MOST_STATES = 3
MOST_PROBES = 8  # that are read in search of a live one
MOST_RIVALS = 6


@dataclass(frozen=True)
class Choice:
    """The columns of the current and the voltage that the data bear out, each with its unit."""

    columns: Mapping[str, Column] = field(default_factory=dict)
    notes: Sequence[str] = ()
    warning: str | None = None
    signs: Column | None = None  # which is above 0 while a current with no sign flows one of the two ways


class Parser:
    """A parser into columns by quantity, with `line`, `true_*`, and `state` as +1 for discharge and -1 for charge.

    `time` has several columns, as in `Stamps`. Each of `probes` is under its own name, since any may prove dead.
    So is each of `readers`, with its numbers as written, since any may prove to be no cells. If they are all that there
    is of a voltage, `columns` has none, and `voltage` is NaN.
    Until there is a `choice` among the `candidates` for the current and the voltage, the first of each holds.
    """

    def __init__(
        self, table: Table, hints: Hints, remarks: Remarks, *, with_cells: bool = True, choice: Choice | None = None
    ) -> None:
        self.maker = vendors.recognise(table.preamble, table.header)
        self.table, self.hints, self.remarks, self._with_cells = table, hints, remarks, with_cells
        found = aliases.find_columns(table.header, {**hints.columns, **table.named}, table.other_header_rows)
        self._plain_voltage = found["voltage"][0]
        given = self._plain_voltage.index if self._plain_voltage.rank < 0 else None  # and so it is none of the cells
        header = ["" if index == given else label for index, label in enumerate(table.header)]
        cell_groups = cell_columns.find(header, table.other_header_rows) if with_cells else []
        readers = [VoltageReader(f"cells {rank}", group) for rank, group in enumerate(cell_groups)]
        self.readers = {reader.name: reader for reader in readers}
        self._channels = [channel for group in cell_groups for channel in group.channels]
        voltages = aliases.of_pack(table.header, found["voltage"]) if cell_groups else found["voltage"]
        # Whether the choice of the voltage stands only if a group proves to be cells.
        self.counts_on_cells = voltages[:1] != found["voltage"][:1] or bool(aliases.rivals(found["voltage"], "voltage"))
        if not voltages:
            del found["voltage"]
            if {"time_s", "current_a", cell_columns.clean_name(1)} <= set(table.header):
                self.maker = vendors.CLEAN
        elif voltages[0].rank == aliases.OF_CELLS:
            group = cell_columns.find(table.header)[0]
            said = f"there is no column for the voltage, and {group} do not read like cells"
            raise InputError(f"{said}; name it with --voltage-column")
        else:
            found["voltage"] = voltages
        self.times, self.choice = found["time"], choice or Choice()
        self.columns = {q: self._with_unit(q, found[q][0]) for q in MEASURED if q in found}
        if pair := self._by_direction(found):
            self.columns["current"], self.columns["charge_current"] = (self._with_unit("current", c) for c in pair)
            found["current"] = [pair[0]]
        self.rivals = {q: columns for q in ("current", "voltage") if (columns := aliases.rivals(found.get(q, []), q))}
        self.candidates = self._candidates(found)
        self.columns |= self.choice.columns
        if "charge_current" in self.columns and not self.columns["charge_current"].unit:
            self.columns["charge_current"] = replace(self.columns["charge_current"], unit=self.columns["current"].unit)
        probes = [self._with_unit("temperature", column) for column in found.get("temperature", [])[:MOST_PROBES]]
        self.probes = {f"temperature {rank}": column for rank, column in enumerate(probes)}
        self.states = found.get("state", [])[:MOST_STATES]
        self._truth = {label: Column(i, label, None) for i, label in enumerate(table.header) if aliases.is_truth(label)}
        taken = {column.index for column in self.columns.values()}
        self.telematics = {n: c for n, c in telematics.find(table.header).items() if c.index not in taken}
        self._mark: str | None = None
        self._last_time: Array | None = None
        self._said: set[str] = set()
        self._typed_units: dict[int, str] = {}  # as in "3.7 V"
        self.flaws: dict[str, str] = {}  # the first cell of each column that is no number

    def _by_direction(self, found: aliases.Candidates) -> tuple[Column, Column] | None:
        if "charge_current" in self.choice.columns:
            return self.choice.columns["current"], self.choice.columns["charge_current"]
        if "charge_current" in found:
            return found["current"][0], found["charge_current"][0]
        return None if "current" in self.hints.columns else aliases.by_direction(found["current"])

    def _candidates(self, found: aliases.Candidates) -> aliases.Candidates:
        best = {q: self.rivals.get(q, found[q][:1]) for q in ("current", "voltage") if q in found}
        for quantity, columns in best.items():
            if len(columns) > MOST_RIVALS:
                raise aliases.undecided(quantity, [column.label for column in columns])
        is_known = "voltage" in self.hints.columns or self.maker in (vendors.CLEAN, *vendors.MAKERS)
        if "voltage" in best and not is_known:
            others = aliases.other_voltages(self.table.header, best["voltage"][0].label)
            taken = {column.index for column in best["voltage"]}
            best["voltage"] = best["voltage"] + [c for c in others if c.index not in taken][:MOST_RIVALS]
        if (
            "current" not in self.hints.columns
            and "charge_current" not in self.columns
            and self.maker is vendors.UNKNOWN
        ):
            others = [c for c in aliases.traction_currents(self.table.header) if c not in best["current"]]
            best["current"] = best["current"] + others[:MOST_RIVALS]
        return {q: [self._with_unit(q, column) for column in columns] for q, columns in best.items()}

    def fresh_copy(self, remarks: Remarks, choice: Choice | None = None) -> "Parser":
        return Parser(self.table, self.hints, remarks, with_cells=self._with_cells, choice=choice or self.choice)

    def wanted(self, stamps: Stamps | None = None) -> list[int]:
        columns = [*self.columns.values(), *self.probes.values(), *self.states, *self._truth.values()]
        columns += [*self.telematics.values(), *filter(None, [self.choice.signs])]
        times = [stamps.column.index, stamps.day_index] if stamps else []
        voltages = {self._plain_voltage.index, *(channel.index for channel in self._channels)}
        return sorted({column.index for column in columns} | voltages | {i for i in times if i is not None})

    def parse(self, lines: Sequence[int], cells: Cells, stamps: Stamps) -> dict[str, Array]:
        time, is_text = stamps.read(lines, cells, self.decimal_mark(cells))
        timed = np.any(np.isfinite(time), axis=1)
        block = {"state": self._directions(cells)} if self.states else {}
        for name, column in (self.columns | self.probes | self._truth).items():
            quantity = name.split()[0]
            block[name], is_flawed = self.numbers("current" if name == "charge_current" else quantity, column, cells)
            for i in (is_flawed & timed).nonzero()[0][:1].tolist():
                said = f"line {lines[i]}: the {quantity} {cells[column.index][i]!r:.30} is no number"
                self.flaws.setdefault(name, f"{said}; it and any like it count as missing")
        if "charge_current" in block:
            block["discharge_current"], block["current"] = (
                block["current"],
                net_current(block["current"], block["charge_current"]),
            )
        if self.choice.signs:
            block["current"] = _directed(block["current"], self.signs(self.choice.signs, cells))
        for name, column in self.telematics.items():  # the estimate does without them, so a flaw is only missing
            block[name] = self.numbers(name if name == BMS_SOC else "voltage", column, cells)[0]
        block |= {name: reader.as_written(cells, self._mark) for name, reader in self.readers.items()}
        block.setdefault("voltage", np.full(len(timed), nan))
        block["time"] = time
        # NumPy would take a range a number at a time.
        block["line"] = np.asarray(np.arange(lines.start, lines.stop) if isinstance(lines, range) else lines)
        if not timed.all():
            self._repeat_stamps(block, timed, is_text)
            block = {name: column[timed] for name, column in block.items()}
        if len(block["time"]):
            self._last_time = block["time"][-1].copy()
        return block

    def _repeat_stamps(self, block: dict[str, Array], timed: Mask, is_text: Mask) -> None:
        """Give a row with readings and a blank time the stamp of the row before, and mark it in `timed`."""
        time, lines = block["time"], block["line"]
        previous = np.maximum.accumulate(np.where(timed, np.arange(len(timed)), -1))
        for i in np.flatnonzero(~timed & (np.isfinite(block["current"]) | np.isfinite(block["voltage"]))).tolist():
            stamp = self._last_time if previous[i] < 0 else time[previous[i]]
            if is_text[i] or stamp is None:
                self._warn("text", f"line {lines[i]} has no readable time; it and any like it are left out")
            else:
                self._warn("untimed", f"line {lines[i]} has no time; it and any like it repeat the stamp before")
                time[i], timed[i] = stamp, True

    def parse_if_routine(self, unparsed: Block, stamps: Stamps) -> tuple[dict[str, Array], "Parser"] | None:
        """Parse rows as if one by one, and return them with the parser after them; or None if one shows anything new.

        This parser stays as it is.
        """
        if not self._mark and self._may_show_mark(unparsed[1]):
            return None
        trial, its_stamps = copy(self), replace(stamps)
        trial.remarks, trial._said = Remarks(), set(self._said)
        trial.flaws, trial._typed_units = dict(self.flaws), dict(self._typed_units)
        try:
            block = trial.parse(*unparsed, its_stamps)
        except InputError:
            return None
        learned = trial._said, trial.flaws, trial._typed_units, its_stamps
        if learned != (self._said, self.flaws, self._typed_units, stamps):
            return None
        trial.remarks = self.remarks
        return block, trial

    def _may_show_mark(self, cells: Cells) -> bool:
        if isinstance(cells, splitting.Grid) and not cells.has_marks:
            return False
        measured = [cells[self.columns[q].index] for q in ("voltage", "current") if q in self.columns]
        has_mark = any(re.search("[.,]", "".join(column)) for column in measured)
        return has_mark or bool(values.decimal_mark(cells.get(self.times[0].index, ())))

    def as_read(self, column: Column) -> Column:
        """Give a column the unit that is typed in its cells, if its label has none."""
        return replace(column, unit=self._unit_of(column))

    def _unit_of(self, column: Column) -> str | None:
        return column.unit or self._typed_units.get(column.index)

    def _with_unit(self, quantity: str, column: Column) -> Column:
        stated = None if labels.is_only_a_name(column.label) else column.unit
        unit = self.hints.units.get(quantity) or stated or dict(self.maker.units).get(quantity) or column.unit
        return replace(column, unit=unit and labels.check_unit(quantity, unit))

    def _directions(self, cells: Cells) -> Array:
        """Read each row's direction from the first state column that tells one; a Status may only say "Running"."""
        directions = np.zeros(len(cells[self.states[0].index]))
        for column in self.states:
            told = [sign.direction(str(cell)) for cell in cells[column.index]]
            directions = np.where(directions, directions, told)
        return directions

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            self.remarks.warn(message)

    def decimal_mark(self, cells: Cells) -> str | None:
        measured = {q: self.columns[q] for q in ("voltage", "current") if q in self.columns}
        if self._mark or (isinstance(cells, splitting.Grid) and not cells.has_marks):
            return self._mark
        telling = [*(c for c in self.times[:1] if c.index in cells), *reversed(measured.values())]
        self._mark = values.decimal_mark(cell for column in telling for cell in cells[column.index][:1000])
        for quantity, column in measured.items():
            if not self._mark and (marked := re.search("[.,]", "".join(map(str, cells[column.index][:50])))):
                # All are like 3,712. A cell has some volts, or some thousand millivolts.
                in_thousandths = labels.UNITS[quantity].get(column.unit or "", 1) < 1
                self._mark = values.OTHER_MARK[marked[0]] if in_thousandths else marked[0]
        return self._mark

    def current(self, column: Column, cells: Cells) -> Array:
        """Return a column's current, with the directions that a column of charge or of states gives it."""
        current, _ = self.numbers("current", column, cells)
        if charging := self.columns.get("charge_current"):
            return net_current(current, self.numbers("current", charging, cells)[0])
        if self.states and not np.any(current < 0):
            return np.where(self._directions(cells) < 0, -current, current)
        return current

    def signs(self, column: Column, cells: Cells) -> Array:
        return self.numbers("power", column, cells)[0]

    def current_and_voltage(self, cells: Cells) -> tuple[Array, Array]:
        self.decimal_mark(cells)
        voltage, _ = self.numbers("voltage", self.columns.get("voltage", self._plain_voltage), cells)
        return self.current(self.columns["current"], cells), voltage

    def numbers(self, quantity: str, column: Column, cells: Cells) -> tuple[Array, Mask]:
        """Return a column in our unit, and which of its cells are no numbers."""
        if (numbers := splitting.plain(cells, column.index, self._mark)) is not None:
            return np.asarray(labels.converted(numbers, quantity, self._unit_of(column))), np.zeros(len(numbers), bool)
        texts = cells[column.index]
        numbers, is_flawed = np.full(len(texts), nan), np.zeros(len(texts), dtype=bool)
        for i, cell in enumerate(texts):
            try:
                value, typed_unit = values.number(cell, self._mark or ".")
                unit = (typed_unit and labels.squeeze(typed_unit)) or self._unit_of(column)
                numbers[i] = labels.converted(value, quantity, unit)
            except ValueError:
                is_flawed[i] = True
            else:
                if unit:
                    self._typed_units[column.index] = self._unit_of(column) or unit
        return numbers, is_flawed


def _directed(current_a: Array, signs: Array) -> Array:
    """Give a magnitude its directions. Where one is missing, so is any current that flows."""
    unknown_a = np.where(current_a == 0, 0, nan)
    return np.where(np.isnan(signs), unknown_a, np.where(signs > 0, 1, -1) * np.abs(current_a))


def net_current(discharge_a: Array, charge_a: Array) -> Array:
    """Subtract the two, whichever signs they have. Beside a reading, a blank means that none flows that way."""
    net_a = np.nan_to_num(np.abs(discharge_a)) - np.nan_to_num(np.abs(charge_a))
    return np.where(np.isnan(discharge_a) & np.isnan(charge_a), nan, net_a)
