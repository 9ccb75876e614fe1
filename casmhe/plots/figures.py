"""What all figures share: their style, and how they are made and saved."""

from pathlib import Path
from typing import Any

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from casmhe.errors import InputError
from casmhe.io.files import PathLike, replacing

ESTIMATE: dict[str, Any] = {"color": "#0072b2", "linewidth": 1.0}
TRUTH: dict[str, Any] = {"color": "black", "linewidth": 0.9, "linestyle": "--"}
MEASURED: dict[str, Any] = {"color": "0.72", "linewidth": 0.6}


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


def plain_log_ticks(ax: Any) -> None:
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.minorticks_off()
