"""What a BMS reports in place of each cell's voltage: the highest and the lowest of them, and its own SOC."""

from collections.abc import Mapping, Sequence

import numpy as np

from casmhe.cell.measured_log import BMS_SOC, HIGHEST_CELL, LOWEST_CELL
from casmhe.graph.expressions import Array
from casmhe.io.reading import aliases, labels
from casmhe.io.reading.aliases import Column, Keywords
from casmhe.io.reading.cell_voltages import CODES, HIGHEST_V

_NO_READING = (
    "limit|lim|set|setpoint|target|cutoff|allowed|protection|alarm|warning|fault|flag|status|error|threshold|std"
    "|delta|diff|difference|number|no|nr|id|index|idx|position|pos|temp|temperature|true|sim|simulated"
)
_CELL_VOLTAGE = (
    r"\w*cells?\b.*\b(voltage|volts?|m?v|u)|(voltage|volts?|[vu])\b.*\b\w*cells?|[vu]cell|cell ?m?v(olt\w*)?"
)
_NOT_OF_ALL = rf"{_NO_READING}|(dis)?charg\w+|\d+"
RULES = {
    HIGHEST_CELL: Keywords("max|maximum|highest|high", f"{_NOT_OF_ALL}|min", also=_CELL_VOLTAGE),
    LOWEST_CELL: Keywords("min|minimum|lowest|low", f"{_NOT_OF_ALL}|max", also=_CELL_VOLTAGE),
    BMS_SOC: Keywords("soc|so c|r ?soc|state of charge", f"{_NO_READING}|max|min|initial|start|end|aux|12"),
}
LOWEST_V = 0.5  # a cell that reads less has dropped out


def find(header: Sequence[str]) -> dict[str, Column]:
    """Find the first column of each kind, by its clean name."""
    found = {}
    for name, rule in RULES.items():
        fitting = [i for i, label in enumerate(header) if len(label) < 80 and rule.fits(label)]
        if index := [i for i in fitting if not aliases.is_truth(header[i])][:1]:
            found[name] = Column(index[0], header[index[0]], None)
    return found


def factors(columns: Mapping[str, Column], block: Mapping[str, Array]) -> dict[str, float]:
    """Return the factor to our unit for each column that has readings. Its values tell mV from V, and % from shares."""
    found = {}
    for name, column in columns.items():
        values = block[name][(block[name] > 0) & ~np.isin(block[name], CODES)]
        if not values.size:
            continue
        if name == BMS_SOC:
            is_percent = np.percentile(values, 90) > 1.5 or "%" in labels.in_english(column.label)
            found[name] = 0.01 if is_percent else 1.0
        else:
            found[name] = 0.001 if np.median(values) > 100 else 1.0
    return found


def readings(name: str, written: Array, factor: float) -> Array:
    """Convert a column, with NaN for a logger's codes."""
    values = np.round(factor * written, 9)
    lowest, highest = (0, 1.1) if name == BMS_SOC else (LOWEST_V, HIGHEST_V)
    return np.where((values >= lowest) & (values <= highest) & ~np.isin(written, CODES), values, np.nan)
