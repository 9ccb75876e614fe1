"""For a current of one sign, find a column that by its data holds the other direction, or tells the two apart."""

from dataclasses import replace

import numpy as np

from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Mask
from casmhe.io.reading import aliases, response, sign, vendors
from casmhe.io.reading.aliases import Column
from casmhe.io.reading.magnitudes import REST_SHARE
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.reading.parser import MOST_RIVALS, Choice, Parser, net_current
from casmhe.io.reading.values import Cells
from casmhe.io.reading.witnesses import LEAST_RATIOS, Witness

MOST_OVERLAP = 0.1  # of the rows in which the rarer of two directions flows; a row may hold a turn
LEAST_LOAD_SHARE = 0.1  # of one direction's load; a smaller current is a balancer's or an offset


class OtherDirection:
    """A search among the spare currents, the flags of direction and the `powers` of a table from no known maker."""

    def __init__(self, parser: Parser, powers: list[Column]) -> None:
        self._parser, header = parser, parser.table.header
        is_open = parser.maker is vendors.UNKNOWN and "charge_current" not in parser.columns
        self._spare = aliases.spare_currents(header, parser.columns["current"])[:MOST_RIVALS] if is_open else []
        self._powers = powers if is_open else []
        self._flags = [c for c in parser.states if is_open and (c.rank < 0 or "direction" in c.label.lower())]

    def wanted(self) -> list[int]:
        return [column.index for column in (*self._spare, *self._powers, *self._flags)]

    def may_exist(self, cells: Cells) -> bool:
        return bool(self.wanted()) and _has_one_sign(self._parser.fresh_copy(Remarks()).current_and_voltage(cells)[0])

    def choice(self, time_s: Array, cells: Cells) -> Choice:
        """Return the two columns of direction, or the column of signs, that these rows show; or an empty choice."""
        parser = self._parser.fresh_copy(Remarks())
        (current, voltage), own = parser.current_and_voltage(cells), parser.columns["current"]
        if not _has_one_sign(current) or not (flows := _flows(current)).any():
            return Choice()
        for column in self._spare:
            other, _ = parser.numbers("current", column if column.unit else replace(column, unit=own.unit), cells)
            if _take_turns(current, other):
                net = np.nan_to_num(net_current(current, other))
                return self._pair(own, column, sign.from_voltage({"time": time_s, "current": net, "voltage": voltage}))
        for column in (*self._flags, *self._powers):
            numbers = parser.signs(column, cells)
            if column in self._flags:
                tells = {*numbers[flows].tolist()} in ({0, 1}, {-1, 1})
            else:
                agrees = np.isfinite(Witness("power", "", numbers, has_unit=False).factor(time_s, current, voltage))
                tells = bool(agrees and min(np.sum(way * numbers[flows] > 0) for way in (1, -1)) >= LEAST_RATIOS)
            if tells:
                return Choice(
                    notes=[f"direction: the current has no sign, and {column.label!r} gives it"], signs=column
                )
        return Choice()

    def _pair(self, own: Column, other: Column, seen: sign.Evidence) -> Choice:
        said = f"columns {own.label!r} and {other.label!r} flow in turn, as two directions do"
        if "current" in self._parser.hints.columns:
            return Choice(warning=f"{said}, and only the first is read; for both, give {aliases.DIRECTION_FLAGS}")
        if not seen.sign:
            raise InputError(f"{said}; give {aliases.DIRECTION_FLAGS}, or else --current-column")
        out, back = (own, other) if seen.sign > 0 else (other, own)
        warning = f"{said}; by the voltage, {out.label!r} discharges; if not, give {aliases.DIRECTION_FLAGS}"
        return Choice({"current": out, "charge_current": back}, warning=warning)


def _flows(current: Array) -> Mask:
    return np.asarray(np.abs(current) > REST_SHARE * response.usual_load(current))


def _has_one_sign(current: Array) -> bool:
    signs = np.sign(current[_flows(current)])
    return bool(np.all(signs == signs[:1]))


def _take_turns(one: Array, other: Array) -> bool:
    loads, rows = sorted(map(response.usual_load, (one, other))), min(_flows(one).sum(), _flows(other).sum())
    is_alike = _has_one_sign(other) and loads[0] > LEAST_LOAD_SHARE * loads[1] and rows >= LEAST_RATIOS
    return bool(is_alike and np.sum(_flows(one) & _flows(other)) <= MOST_OVERLAP * rows)
