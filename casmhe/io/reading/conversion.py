"""From parsed rows to those of a clean log, once the whole file has settled how."""

from dataclasses import dataclass

import numpy as np

from casmhe.cell.log import Log
from casmhe.graph.expressions import Array
from casmhe.io.reading import cell_voltages, families, names
from casmhe.io.reading.counting import Series
from casmhe.io.reading.sign import Directions


@dataclass(frozen=True)
class Probe:
    name: str  # in a block
    column: names.Column
    zero: float  # what it reads at 0 C


@dataclass(frozen=True)
class Conversion:
    name: str
    notes: tuple[str, ...]
    origin_s: float | None
    sign: int | Directions  # the factor that makes discharge positive
    is_in_millivolts: bool
    is_summed: bool  # the voltage is that of the cells together
    probe: Probe | None
    counter_start_ah: float | None  # None if the counter is left out
    series: Series | None

    def log(self, block: dict[str, Array]) -> Log:
        """Of the rows that follow those converted so far. They have one column of time."""
        time_s = block["time"] if self.origin_s is None else np.round(block["time"] - self.origin_s, 6)
        factor = self.sign.of(block) if isinstance(self.sign, Directions) else self.sign
        found = {"time": time_s, "current": block["current"] * factor + 0.0}
        found["voltage"] = block["voltage"] / 1000 if self.is_in_millivolts else block["voltage"]
        if self.probe:
            found["temperature"] = block[self.probe.name] - self.probe.zero
        if self.counter_start_ah is not None:
            found["ah"] = factor * (block["ah"] - self.counter_start_ah) + 0.0
        cells = {}
        if series := self.series:
            cells_v = cell_voltages.readings(series.meter.in_volts(block[series.meter.name]))[:, series.slots]
            if self.is_summed:
                found["voltage"] = cell_voltages.total(cells_v)
            if len(series.slots) > 1:
                cells = {families.clean_name(number): column.copy() for number, column in enumerate(cells_v.T, 1)}
        clean = {clean: found[quantity] for quantity, clean in names.CLEAN.items() if quantity in found}
        truth = {label: column for label, column in block.items() if names.is_truth(label)}
        return Log(clean | cells | truth, self.name, self.notes, self.origin_s)
