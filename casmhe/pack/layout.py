"""A pack's layout: the conversion between its units and one cell's, and checks that a log can be of that pack."""

import re
import warnings
from dataclasses import dataclass, replace
from itertools import count, takewhile

import numpy as np

from casmhe.cell.chemistries import chemistry_named
from casmhe.cell.chemistries.recognition import counts_in_series
from casmhe.cell.measured_log import HIGHEST_CELL, LOWEST_CELL, Log
from casmhe.cell.parameters import Cell
from casmhe.cell.sensors import MOST_C_RATE
from casmhe.errors import CasmheWarning, InputError
from casmhe.graph.expressions import Array

PATTERN = re.compile(r"(?:(\d{1,6})s)?(?:(\d{1,6})p)?|(\d{1,6})p(\d{1,6})s")
MOST_IN_SERIES = 1000
# By a name's last word: the powers of the counts in series and in parallel by which a pack has more than a cell.
POWERS = {"v": (1, 0), "a": (0, 1), "ah": (0, 1), "ohm": (1, -1), "f": (-1, 1), "w": (1, 1), "wh": (1, 1)}
SUM_TOLERANCE = 0.1  # the wiring and a second instrument leave the cells' sum within this share of the pack's voltage
SAMPLED_ROWS = 2000
DOUBTFUL_C_RATE = 8  # a usual load above this may be in mA, which only the charge that it moves can tell


@dataclass(frozen=True)
class Pack:
    series: int = 1
    parallel: int = 1

    def __str__(self) -> str:
        return f"{self.series}s{self.parallel}p"

    def factor(self, name: str) -> float:
        """Return the factor from one cell's value of a column to the pack's."""
        in_series, in_parallel = POWERS.get(name.rpartition("_")[2], (0, 0))
        return float(self.series**in_series * self.parallel**in_parallel)

    def one_cell(self, log: Log) -> Log:
        """Return the log of one of the pack's cells, if all are alike."""
        per_cell = set(cell_columns(log))
        factors = {name: self.factor(name) for name in log.columns if name not in per_cell}
        factors |= {name: 1.0 for name in (HIGHEST_CELL, LOWEST_CELL) if name in log}
        return replace(log, columns={name: log[name] / factor for name, factor in factors.items()})


ONE_CELL = Pack()


def as_pack(text: str | None) -> Pack | None:
    if text is None:
        return None
    found = PATTERN.fullmatch(text.lower().replace(" ", "")) if isinstance(text, str) else None
    pack = Pack(int(found[1] or found[4] or 1), int(found[2] or found[3] or 1)) if found and found[0] else None
    if pack is None or not 1 <= pack.series <= MOST_IN_SERIES or pack.parallel < 1:
        remedy = f"give the cells in series (up to {MOST_IN_SERIES}) and in parallel, such as 96s2p or 4s"
        raise InputError(f"the pack is {text!r:.40}; {remedy}")
    return pack


def cell_columns(log: Log) -> list[str]:
    return list(takewhile(log.__contains__, (f"cell{number}_v" for number in count(1))))


def cell_voltages(log: Log, rows: slice = slice(None)) -> Array:
    return np.column_stack([log[name][rows] for name in cell_columns(log)])


def layout_of(log: Log, given: Pack | None, cell: Cell | None) -> tuple[Pack, bool]:
    """Return the pack that a log is of, and whether the log has the voltage of each of that pack's cells."""
    series = len(cell_columns(log))
    if series < 2 or given == ONE_CELL:
        return given or pack_by_voltage(cell, log["voltage_v"], log["current_a"]), False
    some = slice(None, None, 1 + len(log) // SAMPLED_ROWS)
    pack_v, cells_v = _median_v(log["voltage_v"][some]), cell_voltages(log, some)
    cell_v = _median_v(np.ma.masked_where(~(cells_v > 0), cells_v).mean(axis=1).filled(np.nan))
    if given is None:
        return (
            (Pack(series), True)
            if _is_string(series, pack_v, cell_v, cell)
            else (pack_by_voltage(cell, log["voltage_v"], log["current_a"]), False)
        )
    if given.series == series:
        return given, True
    problem = f"{log.name} has {series} cell voltages, and the pack is given as {given}"
    if abs(series * cell_v - pack_v) <= abs(given.series * cell_v - pack_v) or np.isnan(pack_v):
        raise InputError(f"{problem}; give --pack {replace(given, series=series)}")
    warnings.warn(f"{problem}, so only the pack's voltage is used", CasmheWarning, stacklevel=3)
    return given, False


def is_from_label(cell: Cell) -> bool:
    return bool(cell.chemistry and cell.rated_ah)


def pack_by_voltage(cell: Cell | None, voltage_v: Array, current_a: Array) -> Pack:
    """Count the cells in series, if the cell is from a label. Any other is one cell until it is told."""
    if not (cell and cell.chemistry and is_from_label(cell)):
        return ONE_CELL
    return series_of(cell.chemistry, voltage_v, current_a / cell.capacity_ah)


def series_of(chemistry: str, voltage_v: Array, c_rate: Array) -> Pack:
    """Count the cells in series, or ask if that is not clear. What is no pack's voltage is left to `impossibility`."""
    kind, read, typical_v = chemistry_named(chemistry), voltage_v > 0, _median_v(voltage_v)
    if not 1.3 * kind.max_voltage_v < typical_v < 500 * kind.min_voltage_v:
        return ONE_CELL
    counts = counts_in_series(kind, voltage_v[read], c_rate[read], MOST_IN_SERIES)
    if len(counts) == 1:
        return Pack(counts[0])
    about = f"about {typical_v:.4g} V"
    if not counts:
        raise InputError(f"no count of {chemistry} cells in series gives {about}; check the chemistry, or give --pack")
    span, example = f"{min(counts)} {'or' if len(counts) == 2 else 'to'} {max(counts)}", counts[0]
    raise InputError(f"{about} could be {span} {chemistry} cells in series; give --pack (pack), such as {example}s")


def _is_string(series: int, pack_v: float, cell_v: float, cell: Cell | None) -> bool:
    """Tell whether the cells' voltages are a string's. Either is NaN if never read, as in a pipe's first row."""
    if abs(series * cell_v - pack_v) > SUM_TOLERANCE * pack_v:
        return False
    if cell is None:
        return not np.isnan(cell_v)
    # A file of the whole string has `series` times a cell's voltage.
    return not cell.ocv_v(0.5) > np.sqrt(series) * (pack_v / series if np.isnan(cell_v) else cell_v)


def _median_v(voltage_v: Array) -> float:
    read = voltage_v[voltage_v > 0]
    return float(np.median(read)) if read.size else np.nan


def usual_c_rate(cell: Cell, current_a: Array) -> float:
    """Return the C-rate that a fifth of the currents that flow exceed."""
    loads = np.abs(current_a[np.abs(current_a) > 0])
    return float(np.percentile(loads, 80)) / cell.capacity_ah if loads.size else 0.0


def impossibility(cell: Cell, time_s: Array, current_a: Array, voltage_v: Array, pack: Pack = ONE_CELL) -> str | None:
    """Say why one cell's share of a pack's readings cannot be of this cell. Medians ignore spikes and dropouts."""
    low, high = cell.ocv_v(np.array([0.0, 1.0]))
    readings = voltage_v[np.abs(voltage_v) > 0]
    typical_v = float(np.median(readings)) if readings.size else high
    each = "" if pack == ONE_CELL else f" a cell of {pack}"
    problem = f"the voltage is about {typical_v:.4g} V{each}, and the cell's OCV runs from {low:.3g} to {high:.3g} V"
    if 500 * low < typical_v < 1500 * high:
        return f"{problem}: it looks like mV; give --voltage-unit mV"
    if typical_v > 1.3 * high or (pack.series > 1 and typical_v < 0.8 * low):
        series = 2 * pack.series * typical_v / (low + high)
        return f"{problem}: it looks like a pack of {series:.0f} in series, or thereabouts; give --pack, such as 96s2p"
    if typical_v < 0.4 * low:
        return f"{problem}; check --cell, --voltage-column and --voltage-unit"
    # A slow test in mA has a believable C-rate, but still moves many times the capacity in one go.
    c_rate = usual_c_rate(cell, current_a)
    dt_s, most_a = np.diff(time_s, prepend=time_s[0]).clip(0, 60), c_rate * cell.capacity_ah
    moved = np.ptp(np.cumsum(np.nan_to_num(current_a).clip(-most_a, most_a) * dt_s))
    if c_rate > MOST_C_RATE or (c_rate > DOUBTFUL_C_RATE and moved > 5 * 3600 * cell.capacity_ah):
        problem = f"the current reaches {c_rate * cell.capacity_ah:.4g} A{each}, which is {c_rate:.0f}C for this cell"
        remedy = "give --current-unit mA or --pack, or check --cell"
        return f"{problem}: it looks like mA, or like cells in parallel; {remedy}"
    return None
