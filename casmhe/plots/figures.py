"""The parts that all figures share: their style, their time axis, and how they are made and saved."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from casmhe.errors import InputError
from casmhe.graph.expressions import Array, Mask
from casmhe.io.files import PathLike, replacing

ESTIMATE: dict[str, Any] = {"color": "#0072b2", "linewidth": 1.0}
TRUTH: dict[str, Any] = {"color": "black", "linewidth": 0.9, "linestyle": "--"}
AMBIENT: dict[str, Any] = {"color": "#009e73", "linewidth": 1.0, "linestyle": ":"}
MEASURED: dict[str, Any] = {"color": "0.72", "linewidth": 0.6}
BUCKETS = 4000  # a few to each pixel
UNITS = (("days", 86_400, 4), ("h", 3600, 2), ("s", 1, 0))  # name, seconds, and the shortest span in that unit
GAP_COLOUR = "0.88"


def check_format(path: PathLike) -> str:
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"cannot draw {path}; end its name in .png, .pdf or .svg")
    return kind


def new_figure(path: PathLike | None, rows: int, columns: int, title: str, **shared: Any) -> tuple[Figure, Any]:
    make: Any = Figure
    if path is None:
        from matplotlib import pyplot

        make = pyplot.figure
    figure = make(figsize=(5 * columns, 0.6 + 2.1 * rows), layout="constrained")
    figure.suptitle(title, fontsize=11, parse_math=False)
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for ax in axes.flat:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def finish(figure: Figure, path: PathLike | None) -> Figure:
    for ax in figure.axes:
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize=8, frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 0.97))
    figure.align_ylabels()
    if path is not None:
        kind = check_format(path)
        with replacing(path, binary=True) as file:
            figure.savefig(file, format=kind, dpi=150)
    return figure


def plain_log_ticks(ax: Axes) -> None:
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.minorticks_off()


class Timeline:
    """A time axis for a log of any length: in a unit that suits it, with its peaks kept and its gaps left open."""

    def __init__(self, time_s: Array, after_gap: Mask) -> None:
        name, seconds = next((name, seconds) for name, seconds, least in UNITS if np.ptp(time_s) >= least * seconds)
        self.label, self.time = f"Time ({name})", (time_s - time_s[0]) / seconds
        self._gap_ends = 1 + np.flatnonzero(after_gap[1:])

    def line(self, ax: Axes, values: Array, **style: Any) -> None:
        ax.plot(*self._thinned(values), **style)

    def band(self, ax: Axes, low: Array, high: Array, **style: Any) -> None:
        time, low, high = self._thinned(low, high)
        ax.fill_between(time, low, high, **style)

    def shade_gaps(self, ax: Axes, label: str | None = None) -> None:
        spans = [(self.time[end - 1], self.time[end] - self.time[end - 1]) for end in self._gap_ends]
        if spans:
            place = ax.get_xaxis_transform()
            ax.broken_barh(spans, (0, 1), transform=place, color=GAP_COLOUR, linewidth=0.3, zorder=0, label=label)

    def _thinned(self, *series: Array) -> list[Array]:
        """Thin the time and each series to the rows where any is least or greatest in its bucket; NaN in a gap."""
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
