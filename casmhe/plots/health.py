"""The figures of a health report. An axis of time has dates if its values are dates, and else plain numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, DateFormatter
from matplotlib.figure import Figure

from casmhe.graph.expressions import Array
from casmhe.plots.figures import ESTIMATE

WIDTH_IN = 7.4  # of a printed page
BLUE, ORANGE = ESTIMATE["color"], "#d55e00"
FEW_POINTS = 12  # are marked, since one alone makes no line
LEAST_SOH_RANGE, LEAST_FACTOR_RANGE = 10, 0.4  # so that noise does not fill an axis


@dataclass(frozen=True)
class Band:
    x: Array
    middle: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class Bars:
    label: str
    heights_label: str
    edges: Array
    heights: Array


def plot_history(soh: Sequence[Band], ahead: Band | None, end: float, factors: Sequence[Band], x_label: str) -> Figure:
    """Draw the state of health in percent, and the resistance. Each battery has a band, and one may have no values."""
    panels = [("State of health (%)", soh, LEAST_SOH_RANGE), ("Resistance (factor)", factors, LEAST_FACTOR_RANGE)]
    panels = [panel for panel in panels if any(np.isfinite(band.middle).any() for band in panel[1])]
    figure, axes = _figure(len(panels), 1, 0.5 + 2 * len(panels), sharex=True)
    for ax, (label, bands, least_range) in zip(axes, panels, strict=True):
        for number, band in enumerate(bands):
            _draw(ax, band, BLUE, None if number else "estimate, with 2 std")
            if number:
                ax.axvline(band.x[0], color="0.4", linestyle=":", label="replaced" if number == 1 else None)
        if bands is soh:
            if ahead:
                _draw(ax, ahead, ORANGE, "forecast, with its 90 % interval", linestyle="--")
            ax.axhline(end, color="black", linewidth=0.8, label="end of life")
            ax.set_ylim(bottom=min(np.nanmin(np.concatenate([band.low for band in soh])) - 1, end - 4))
            _legend(ax)
        bottom, top = ax.get_ylim()
        more = max(least_range - (top - bottom), 0) / 2
        ax.set(ylabel=label, ylim=(bottom - more, top + more))
    _label_time(axes[-1], soh[0].x, x_label)
    return figure


def plot_usage(histograms: Sequence[Bars]) -> Figure:
    figure, axes = _figure(1, len(histograms), 2.1)
    for ax, bars in zip(axes, histograms, strict=True):
        ax.bar(bars.edges[:-1], bars.heights, np.diff(bars.edges), align="edge", color=BLUE, edgecolor="white", lw=0.3)
        ax.set(xlabel=bars.label, ylabel=bars.heights_label)
    return figure


def plot_beside_bms(ours: Band, theirs: Array, x_label: str) -> Figure:
    figure, (ax,) = _figure(1, 1, 2.3)
    _draw(ax, ours, BLUE, "ours, live, with 2 std")
    ax.plot(ours.x, theirs, color=ORANGE, linewidth=0.9, label="the BMS's own")
    ax.set_ylabel("SOC (%)")
    _legend(ax)
    _label_time(ax, ours.x, x_label)
    return figure


def _figure(rows: int, columns: int, height_in: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH_IN, height_in), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.set_axisbelow(True)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _draw(ax: Axes, band: Band, colour: str, label: str | None, linestyle: str = "-") -> None:
    ax.fill_between(band.x, band.low, band.high, color=colour, alpha=0.2, linewidth=0)
    if len(band.x) < FEW_POINTS:
        ax.errorbar(band.x, band.middle, [band.middle - band.low, band.high - band.middle], fmt="o", ms=3, color=colour)
    ax.plot(band.x, band.middle, color=colour, linewidth=1.1, linestyle=linestyle, label=label)


def _legend(ax: Axes) -> None:
    ax.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 0.98), borderaxespad=0, fontsize=8)


def _label_time(ax: Axes, x: Array, label: str) -> None:
    if x.dtype.kind == "M":
        pattern = "%Y-%m-%d" + ("\n%H:%M" if np.ptp(ax.get_xlim()) < 4 else "")
        ax.xaxis.set_major_locator(AutoDateLocator(minticks=3, maxticks=7))  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(DateFormatter(pattern))  # type: ignore[no-untyped-call]
    else:
        ax.set_xlabel(label)
