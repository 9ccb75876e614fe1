"""How far a pack's cells are apart, from the highest and the lowest of their voltages alone.

    lowest_v - mean_v = ocv(soc - behind) - ocv(soc) + offset_v, under a light load

The lowest cell ends the pack's discharge, so the charge by which it is `behind` the mean cell cannot be drawn.
"""

from dataclasses import dataclass

import numpy as np

from casmhe.cell.curves import Curve
from casmhe.cell.measured_log import HIGHEST_CELL, LOWEST_CELL, Log
from casmhe.graph.expressions import Array
from casmhe.tuning import Priors

SOC = np.linspace(0.05, 0.95, 46)  # edges; on the knee at full a few millivolts of balancing would outweigh all else
BEHIND = np.linspace(0, 0.3, 61)
SPREADS_V = np.linspace(0, 1, 1001)
LEAST_ROWS, LEAST_BINS = 10, 8
ALIKE_BINS = 4  # neighbours in SOC share their error


@dataclass(frozen=True)
class Imbalance:
    usual_spread_v: float  # from the lowest cell to the highest, under light load
    wide_spread_v: float  # that 1 % of the rows exceed
    behind: float | None  # as a share of the capacity; None if the logs cover too little SOC
    behind_std: float | None


class CellExtremes:
    """Running sums over the rows of a light load. Memory is that of the bins."""

    def __init__(self, priors: Priors) -> None:
        self._priors = priors
        self._rows_by_spread, self._sums = np.zeros(len(SPREADS_V) - 1), np.zeros((2, len(SOC) - 1))

    def add(self, one: Log, c_rate: Array, soc: Array) -> None:
        """Take a log of the pack's mean cell."""
        if HIGHEST_CELL not in one or LOWEST_CELL not in one:
            return
        is_light, below_v = np.abs(c_rate) < self._priors.calm_c_rate / 2, one[LOWEST_CELL] - one["voltage_v"]
        spread_v = (one[HIGHEST_CELL] - one[LOWEST_CELL])[is_light]
        self._rows_by_spread += np.histogram(spread_v[spread_v >= 0].clip(0, 1), SPREADS_V)[0]
        used = is_light & (np.abs(below_v) < self._priors.failed_v)
        self._sums += [np.histogram(soc[used], SOC, weights=each[used])[0] for each in (used * 1.0, below_v)]

    def imbalance(self, ocv_v: Curve) -> Imbalance | None:
        if self._rows_by_spread.sum() < LEAST_ROWS:
            return None
        shares = np.cumsum(self._rows_by_spread) / self._rows_by_spread.sum()
        usual_v, wide_v = SPREADS_V[np.searchsorted(shares, [0.5, 0.99])].tolist()
        seen = self._sums[0] >= LEAST_ROWS
        if seen.sum() < LEAST_BINS:
            return Imbalance(usual_v, wide_v, None, None)
        soc, below_v = ((SOC[1:] + SOC[:-1]) / 2)[seen], self._sums[1, seen] / self._sums[0, seen]
        errors_v = below_v - np.array([ocv_v(soc - behind) - ocv_v(soc) for behind in BEHIND])
        noise_v2 = max(errors_v.var(axis=1).min(), self._priors.least_noise_v**2)
        count = seen.sum() / ALIKE_BINS
        costs = count * errors_v.var(axis=1) / noise_v2
        costs += errors_v.mean(axis=1) ** 2 / (self._priors.cell_offset_v**2 + noise_v2 / count)
        chances = np.exp((costs.min() - costs) / 2)
        behind = float(np.average(BEHIND, weights=chances))
        return Imbalance(usual_v, wide_v, behind, float(np.sqrt(np.average((BEHIND - behind) ** 2, weights=chances))))
