"""Draw a log of any length against time: in a unit that suits it, with its peaks kept and its gaps left open."""

from typing import Any

import numpy as np

from casmhe.graph.expressions import Array

BUCKETS = 4000  # a few to each pixel
UNITS = (("days", 86_400, 4), ("h", 3600, 2), ("s", 1, 0))  # name, seconds, and the shortest span in that unit
GAP_COLOUR = "0.88"


class Timeline:
    def __init__(self, time_s: Array, after_gap: Any) -> None:
        name, seconds = next((name, seconds) for name, seconds, least in UNITS if np.ptp(time_s) >= least * seconds)
        self.label, self.time = f"Time ({name})", (time_s - time_s[0]) / seconds
        self._gap_ends = 1 + np.flatnonzero(after_gap[1:])

    def line(self, ax: Any, values: Array, **style: Any) -> None:
        ax.plot(*self._thinned(values), **style)

    def band(self, ax: Any, low: Array, high: Array, **style: Any) -> None:
        ax.fill_between(*self._thinned(low, high), **style)

    def shade_gaps(self, ax: Any, label: str | None = None) -> None:
        spans = [(self.time[end - 1], self.time[end] - self.time[end - 1]) for end in self._gap_ends]
        if spans:
            place = ax.get_xaxis_transform()
            ax.broken_barh(spans, (0, 1), transform=place, color=GAP_COLOUR, linewidth=0.3, zorder=0, label=label)

    def _thinned(self, *series: Array) -> list[Array]:
        """The time and each series, at the rows where any is least or greatest in its bucket; NaN within a gap."""
        count = len(self.time)
        size = -(-count // BUCKETS)
        starts = np.arange(0, count, size)
        picks = [np.r_[0, count - 1, self._gap_ends - 1, self._gap_ends]]
        for values in series:
            for signed in (values, -values):
                padded = np.pad(np.nan_to_num(signed, nan=-np.inf), (0, -count % size), constant_values=-np.inf)
                picks.append(starts + padded.reshape(-1, size).argmax(axis=1))
        rows = np.unique(np.concatenate(picks))
        breaks = np.searchsorted(rows, self._gap_ends)
        return [np.insert(values[rows].astype(float), breaks, np.nan) for values in (self.time, *series)]
