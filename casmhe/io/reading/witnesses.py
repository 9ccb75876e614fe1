"""Columns that time, current and voltage must agree with: counters of charge and energy, a power, the cells' sum."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casmhe.graph.expressions import Array
from casmhe.io.reading import aliases, labels
from casmhe.io.reading.aliases import Column, Keywords

MOST_OF_A_KIND = 5
LEAST_RATIOS = 5
TOLERANCE = 0.25  # of a ratio's logarithm: a counter may allow for losses, and a power be read at another moment
_ELSEWHERE = "limit|set|max|min|rated|nominal|remaining time|pv|solar|panel|grid|ac|load|output|motor|factor|apparent"
_WORDS = {
    "counter": Keywords("m?ah|amp ?(hours?|hrs?)|consumed|ce|curr tot", f"{_ELSEWHERE}|wh|energy"),
    "energy": Keywords("[mk]? ?wh|watt ?(hours?|hrs?)", _ELSEWHERE),
    "power": Keywords("power|pwr|p|watts?|leistung", f"{_ELSEWHERE}|hours?|hrs?"),
}
_UNSTATED = {"counter": (1, 1e-3), "energy": (1, 1e-3, 1e3), "power": (1, 1e-3, 1e3), "cells": (1,)}
# The powers of time, current and voltage in each kind.
DIMENSIONS = {"counter": (1, 1, 0), "energy": (1, 1, 1), "power": (0, 1, 1), "cells": (0, 0, 1)}


@dataclass(frozen=True)
class Witness:
    kind: str
    name: str  # for the notes
    numbers: Array  # in our unit, if it has one
    has_unit: bool

    def factor(self, time: Array, current: Array, voltage: Array) -> float:
        """Return what the product of these, as written, must be multiplied by to give it; NaN if no factor does."""
        is_counted, has_current, has_voltage = DIMENSIONS[self.kind]
        product, own = np.abs(current**has_current * voltage**has_voltage), np.abs(self.numbers)
        if is_counted:  # from each tick to the next, so that neither a coarse counter nor its resets matter
            drawn = np.nancumsum(product * np.abs(np.diff(time, prepend=time[0]))) / 3600
            drawn, counted = drawn[np.isfinite(own)], self.numbers[np.isfinite(own)]
            ticks = np.flatnonzero(np.diff(counted)) + 1
            product, own = np.diff(drawn[ticks]), np.abs(np.diff(counted[ticks]))
        is_telling = (product > 0) & (own > 0)
        ratios = np.log(own[is_telling] / product[is_telling])
        if len(ratios) < LEAST_RATIOS or np.mean(np.abs(ratios - np.median(ratios)) < 2 * TOLERANCE) <= 0.6:
            return np.nan
        return float(np.exp(np.median(ratios)))

    def agrees(self, factor: float, sizes: Sequence[float]) -> bool:
        """Tell whether it bears out time, current and voltage in units of these sizes."""
        scale = float(np.prod(np.power(sizes, DIMENSIONS[self.kind])))
        units = (1,) if self.has_unit else _UNSTATED[self.kind]
        return any(abs(np.log(factor * unit / scale)) < TOLERANCE for unit in units if unit <= 1 or self._has_fractions)

    @property
    def _has_fractions(self) -> bool:
        """Whole kilowatts would be too coarse to log."""
        return bool(np.any(self.numbers % 1 > 0))


def columns(header: Sequence[str]) -> list[tuple[str, Column]]:
    """List the columns that may bear witness, each with its kind. One that agrees with no reading does no harm."""
    found = []
    for kind, words in _WORDS.items():
        named = {column.index: column for column in aliases.candidates(header, kind)} if kind in aliases.NAMES else {}
        for index, label in enumerate(header):
            unit = labels.readings(label, kind)[0][1] if len(label) < 80 else None
            is_own = not re.search(rf"\b({_ELSEWHERE})\b", labels.words(label)) and not aliases.is_truth(label)
            if is_own and (unit or words.fits(label)):
                named.setdefault(index, Column(index, label, unit or labels.unit_among_words(label, kind)))
        found += [(kind, column) for column in list(named.values())[:MOST_OF_A_KIND]]
    return found
