"""How a battery was used, summed up a part at a time: its rates, temperatures and depths of discharge."""

import numpy as np

from casmhe.cell.measured_log import BMS_SOC, Log, column_or_nan
from casmhe.cell.sensors import COLDEST_C, HOTTEST_C
from casmhe.graph.expressions import Array, Mask

C_RATES = np.r_[-np.geomspace(100, 0.01, 41), np.geomspace(0.01, 100, 41)]  # edges; the middle bin is a rest
TEMPERATURES_C = np.arange(COLDEST_C, HOTTEST_C + 1.0)
TRACE_SOC, TRACE_S = 0.02, 3600  # the SOC is kept whenever it has moved so far, and at least so often


class Usage:
    def __init__(self) -> None:
        self.hours_by_c_rate, self.hours_by_temperature = np.zeros(len(C_RATES) - 1), np.zeros(len(TEMPERATURES_C) - 1)
        self._trace, self._moved = [np.empty((0, 4))], np.zeros(2)  # the cycles in, and out

    def add(self, log: Log, c_rate: Array, logged_s: Array, soc: Array, soc_std: Array) -> None:
        self.hours_by_c_rate += np.histogram(c_rate, C_RATES, weights=logged_s / 3600)[0]
        temperature_c = np.nan_to_num(column_or_nan(log, "temperature_c"), nan=np.inf)
        self.hours_by_temperature += np.histogram(temperature_c, TEMPERATURES_C, weights=logged_s / 3600)[0]
        self._moved += [np.maximum(way * c_rate, 0) @ logged_s / 3600 for way in (-1, 1)]
        moved = np.cumsum(np.abs(c_rate) * logged_s) / 3600
        marks = moved // TRACE_SOC + log["time_s"] // TRACE_S
        is_first = np.diff(marks, prepend=np.nan) != 0
        kept = is_first | np.r_[logged_s[1:] == 0, True] & np.r_[is_first[1:], True]  # and the last before a gap
        self._trace.append(np.column_stack([log["time_s"], soc, soc_std, column_or_nan(log, BMS_SOC)])[kept])

    @property
    def trace(self) -> dict[str, Array]:
        """Some rows' time, live SOC and its standard deviation, and the BMS's own SOC."""
        return dict(zip(("time_s", "soc", "soc_std", BMS_SOC), np.vstack(self._trace).T, strict=True))

    @property
    def swing(self) -> float:
        """The most SOC that the battery can have passed while it was logged."""
        return float(min(np.ptp(self.trace["soc"]), self._moved.max()))

    def depths(self, least: float) -> Array:
        """Return the depth of each discharge, as a rainflow count has it: from each low to the lower high beside it."""
        from scipy.signal import find_peaks  # only now, since it is slow to import

        soc = self.trace["soc"]
        return np.asarray(find_peaks(-np.r_[soc, soc.max()], prominence=least)[1]["prominences"])


def is_rest() -> Mask:
    """Mark the bin of `C_RATES` that holds 0."""
    return np.asarray(C_RATES[:-1] * C_RATES[1:] < 0)


def quantiles(edges: Array, hours: Array, shares: list[float]) -> Array:
    """Return the values below which these shares of the time lie."""
    used = np.flatnonzero(hours)
    edges, hours = edges[used[0] : used[-1] + 2], hours[used[0] : used[-1] + 1]
    return np.interp(shares, np.r_[0, np.cumsum(hours)] / hours.sum(), edges)
