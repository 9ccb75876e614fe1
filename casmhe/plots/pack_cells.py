"""The figure of a string's cells: the pack and each cell over time, and each cell at the end."""

from collections.abc import Mapping
from itertools import chain, cycle, repeat
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from casmhe.graph.expressions import Array, Indices
from casmhe.io.files import PathLike
from casmhe.pack.weak_cell_alarms import alarm_lines
from casmhe.plots.estimates import BAND, marked_rows
from casmhe.plots.figures import ESTIMATE, MEASURED, Timeline, finish, new_figure

COLOURS = ("#d55e00", "#cc79a7", "#009e73", "#e69f00", "#56b4e9", "#7f3c8d")
SOUND, FURTHER = "0.6", "black"  # the second is for odd cells beyond the colours
NO_ALARM = SOUND, "no cell has an alarm"
PANELS = (  # the column, that of its standard deviation, the label and the scale
    ("soc", "soc_std", "SOC (%)", 100),
    ("capacity_ah", "capacity_std_ah", "Capacity (Ah)", 1),
    ("r0_factor", "r0_factor_std", "$R_0$ over the cell file's", 1),
    ("self_discharge_per_day", "self_discharge_std_per_day", "Extra leak (points a day)", 100),
)


def plot_string(
    columns: Mapping[str, Any],
    cells: Mapping[str, Any],
    rows: Indices,
    soc_differences: Array,
    title: str,
    path: PathLike | None,
) -> Figure:
    """Draw a string. `soc_differences` has a column for each cell, at these `rows` of the log."""
    figure, axes = new_figure(path, 3, 2, title)
    figure.set_figheight(8.5)
    pack, history, *at_end = axes.flat
    timeline = Timeline(columns["time_s"], marked_rows(columns["status"])[0])
    weak = np.flatnonzero(cells["alarm"] != "").tolist()
    weak.sort(key=lambda i: (cells["cell"][i] != columns["alarm_cell"][-1], "collapse" not in cells["alarm"][i]))
    colours = dict(zip(weak, chain(COLOURS, repeat(FURTHER)), strict=False))

    timeline.band(pack, 100 * columns["soc_min"], 100 * columns["soc_max"], label="lowest to highest cell", **BAND)
    timeline.line(pack, 100 * columns["soc"], label="usable", **ESTIMATE)
    pack.set_ylabel("Pack's SOC (%)")
    history.plot(timeline.time[rows], 100 * soc_differences, **MEASURED)
    for i, colour in reversed(colours.items()):  # the first on top
        history.plot(timeline.time[rows], 100 * soc_differences[:, i], color=colour, linewidth=1.2)
    history.set_ylabel("SOC less the mean (points)")
    for ax in (pack, history):
        ax.set_xlabel(timeline.label)
    timeline.shade_gaps(pack)

    for ax, (name, std_name, label, scale) in zip(at_end, PANELS, strict=True):
        _draw_cells(ax, cells["cell"], scale * cells[name], 2 * scale * cells[std_name], colours)
        ax.set_ylabel(label)
    _add_legend(figure, cells, colours)
    figure.align_ylabels()
    figure.draw_without_rendering()  # the layout changes the ticks, and only a second pass makes room for those
    return finish(figure, path)


def _draw_cells(ax: Axes, numbers: Indices, values: Array, error: Array, colours: dict[int, str]) -> None:
    ax.vlines(numbers, values - error, values + error, color="0.8", linewidth=1)
    ax.plot(numbers, values, "o", color=SOUND, markersize=2.5 if len(numbers) > 24 else 4)
    for i, colour in reversed(colours.items()):
        ax.errorbar(numbers[i], values[i], error[i], fmt="o", color=colour, markersize=5, linewidth=1)
    for i, side in zip(sorted(list(colours)[: len(COLOURS)]), cycle(("bottom", "top"))):  # so that neighbours part
        ax.annotate(f" {numbers[i]}", (numbers[i], values[i]), color=colours[i], fontsize=9, va=side)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlim(0.4, len(numbers) + 0.6 + 0.02 * len(numbers))
    ax.set_xlabel("Cell, at the end, with 2 std")


def _add_legend(figure: Figure, cells: Mapping[str, Any], colours: dict[int, str]) -> None:
    """Name the cells with an alarm under the panels, for as many as have a colour of their own."""
    lines = alarm_lines(cells)
    entries = [(colours[i], lines[cells["cell"][i]]) for i in list(colours)[: len(COLOURS)]]
    if more := len(colours) - len(entries):
        entries.append((FURTHER, f"and {more} more with an alarm"))
    marks = [Line2D([], [], marker="o", linestyle="none", color=c, label=text) for c, text in entries or [NO_ALARM]]
    figure.legend(handles=marks, loc="outside lower left", frameon=False, fontsize=9)
