"""The figure of what a window determines, for each N_Ts."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from casmhe.graph.expressions import Array
from casmhe.io.files import PathLike
from casmhe.plots.figures import ESTIMATE, GAP_COLOUR, TRUTH, finish, new_figure

Counts: TypeAlias = Mapping[int, tuple[int, int, int]]  # by N_Ts: of this window, and the fewest and most over the log
BELOW_RANK = 0.01  # the spectrum is drawn down to this share of the rank's tolerance
N_TS = "$N_{Ts}$"


def plot_observability(
    title: str,
    *,
    determined: Counts,
    rank: Counts,
    singular_values: Mapping[int, Array],
    rank_tolerance: float,
    std_share: Mapping[str, Array],
    own: int | None,
    path: PathLike | None,
) -> Figure:
    figure, axes = new_figure(path, 1, 3, title)
    figure.set_size_inches(14, max(4.6, 1.4 + 0.2 * len(std_share)))
    counts, spectrum, shares = axes[0]
    labels = [f"{every}{'*' * (every == own)}" for every in determined]
    _draw_counts(counts, determined, rank, len(std_share))
    _draw_spectrum(spectrum, singular_values, rank_tolerance, own, len(std_share))
    _draw_shares(shares, std_share)
    for ax in (counts, shares):
        ax.set_xticks(range(len(labels)), labels)
        ax.set_xlabel(N_TS if own is None else f"{N_TS} (* the method's own)")
    return finish(figure, path)


def _draw_counts(ax: Axes, determined: Counts, rank: Counts, unknowns: int) -> None:
    kinds = (("rank", rank, "0.75", -0.2), ("determined", determined, ESTIMATE["color"], 0.2))
    ranges = []
    for label, by_spacing, colour, shift in kinds:
        places, (counts, fewest, most) = shift + np.arange(len(by_spacing)), np.array(list(by_spacing.values())).T
        ax.bar(places, counts, 0.4, color=colour, label=label)
        ranges.append(np.array([places, counts, counts - fewest, most - counts])[:, fewest < most])
    places, counts, below, above = np.hstack(ranges)
    if len(places):
        ax.errorbar(places, counts, [below, above], fmt="none", color="0.2", lw=0.8, capsize=2, label="over the log")
    ax.axhline(unknowns, **TRUTH, label="unknowns")
    ax.set(ylabel="Directions", ylim=(0, 1.04 * unknowns), axisbelow=True)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.xaxis.grid(visible=False)


def _draw_spectrum(
    ax: Axes, singular_values: Mapping[int, Array], rank_tolerance: float, own: int | None, unknowns: int
) -> None:
    table = np.array(list(singular_values.values()))
    highest = max(2 * table.max(), 3)
    lowest = min(max(table.min() / 2, BELOW_RANK * rank_tolerance * highest), 0.2)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(table)))
    for (every, values), colour in zip(singular_values.items(), colours, strict=True):
        style = {"color": colour, "linewidth": 2.2 if every == own else 0.9, "marker": "o", "markersize": 3}
        # A 0 has no place on this scale, so its line leaves through the bottom.
        ax.plot(1 + np.arange(unknowns), np.fmax(values, BELOW_RANK * lowest), **style, label=f"{N_TS} = {every}")
    ax.axhspan(lowest, 1, color=GAP_COLOUR, alpha=0.6, linewidth=0, zorder=0)
    ax.text(0.02, 0.02, "the prior tells more", transform=ax.transAxes, fontsize=8, color="0.35")
    ax.set(xlabel="Direction, best known first", ylabel="Singular value", yscale="log")
    ax.set(xlim=(0.6, unknowns + 0.4), ylim=(lowest, highest))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _draw_shares(ax: Axes, std_share: Mapping[str, Array]) -> None:
    percent = 100 * np.array(list(std_share.values()))
    ax.imshow(percent, cmap="Blues_r", vmin=0, vmax=100, aspect="auto")
    for (row, column), value in np.ndenumerate(percent):
        text, colour = f"{value:.0f}" if value >= 1 else f"{value:.1f}", "white" if value < 40 else "black"
        ax.text(column, row, "<0.1" if value < 0.1 else text, ha="center", va="center", fontsize=8, color=colour)
    ax.set_yticks(range(len(std_share)), list(std_share), fontsize=9)
    ax.set_title("Standard deviation left, in % of the prior's", fontsize=10)
    ax.grid(visible=False)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
