"""Figures. With a path they are saved without touching pyplot; without one they are pyplot's, ready to show."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from casmhe.battery.log import Log
from casmhe.errors import InputError
from casmhe.io.files import PathLike, replacing
from casmhe.solvers.program import Array

if TYPE_CHECKING:
    from casmhe.battery.fitting.fit import Fit
    from casmhe.spacing import Variability

MOST_POINTS = 20_000
ESTIMATE: dict[str, Any] = {"color": "#0072b2", "linewidth": 1.0}
TRUTH: dict[str, Any] = {"color": "black", "linewidth": 0.9, "linestyle": "--"}
MEASURED: dict[str, Any] = {"color": "0.72", "linewidth": 0.6}


def check_format(path: PathLike) -> str:
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"cannot draw {path}; end its name in .png, .pdf or .svg")
    return kind


def _new(path: PathLike | None, rows: int, columns: int, title: str, **shared: Any) -> tuple[Figure, Any]:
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


def _finish(figure: Figure, path: PathLike | None) -> Figure:
    for ax in figure.axes:
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize=8, frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 0.97))
    figure.align_ylabels()
    if path is not None:
        kind = check_format(path)
        with replacing(path, binary=True) as file:
            figure.savefig(file, format=kind, dpi=150)
    return figure


def _plain_log_ticks(ax: Any) -> None:
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.minorticks_off()


def plot_estimate(
    columns: Mapping[str, Any], log: Log, true_soc: Array | None, title: str, path: PathLike | None
) -> Figure:
    figure, axes = _new(path, 4, 2, title, sharex=True)
    (voltage, r0), (soc, r1), (error, c1), (solve, last) = axes
    shown = slice(None, None, 1 + len(log) // MOST_POINTS)
    solved = np.flatnonzero(columns["solve_ms"])
    solved = solved[:: 1 + len(solved) // MOST_POINTS]
    clock = columns["time_s"] - columns["time_s"][0]
    time_s, level, band = clock[shown], 100 * columns["soc"][shown], 200 * columns["soc_std"][shown]

    voltage.plot(time_s, log["voltage_v"][shown], label="measured", **MEASURED)
    voltage.plot(time_s, columns["voltage_v"][shown], label="model", **ESTIMATE | {"linewidth": 0.5})
    voltage.set_ylabel("Voltage (V)")
    shade: dict[str, Any] = {"color": ESTIMATE["color"], "alpha": 0.2, "linewidth": 0}
    soc.plot(time_s, level, label="estimate", **ESTIMATE)
    soc.fill_between(time_s, np.maximum(level - band, 0), np.minimum(level + band, 100), label="2 std", **shade)
    soc.set_ylabel("SOC (%)")
    error.fill_between(time_s, -band, band, **shade)
    miss = 0 * band
    if true_soc is not None:
        miss = level - 100 * true_soc[shown]
        soc.plot(time_s, level - miss, label="truth" if "true_soc" in log else "charge counter", **TRUTH)
        error.plot(time_s, miss, **ESTIMATE)
    reach = 1.5 * np.percentile(np.fmax(band, np.abs(miss)), 95)
    error.set(ylabel="2 std (points)" if true_soc is None else "SOC error (points)", ylim=(-reach, reach))

    panels = [(r0, "r0_ohm", r"$R_0$ (m$\Omega$)", 1e3), (r1, "r1_ohm", r"$R_1$ (m$\Omega$)", 1e3)]
    panels.append((c1, "c1_f", "$C_1$ (F)", 1))
    panels.append(
        (last, "capacity_ah", "Capacity (Ah)", 1) if "capacity_ah" in columns else (last, "v1_v", "$V_1$ (mV)", 1e3)
    )
    for ax, name, label, scale in panels:
        ax.plot(time_s, scale * columns[name][shown], **ESTIMATE)
        if f"true_{name}" in log:
            ax.plot(time_s, scale * log[f"true_{name}"][shown], **TRUTH)
        ax.set_ylabel(label)
    solve.semilogy(
        clock[solved], columns["solve_ms"][solved], ".", markersize=1.5, color=ESTIMATE["color"], rasterized=True
    )
    _plain_log_ticks(solve)
    solve.set(ylabel="Solve time (ms)", xlabel="Time (s)")
    last.set_xlabel("Time (s)")
    return _finish(figure, path)


def plot_fit(fit: "Fit", path: PathLike) -> Figure:
    cell = fit.cell
    figure, axes = _new(path, 1 + len(fit.logs), 2, "Fitted cell")
    soc = np.linspace(0, 1, 400)
    ocv, resistance = axes[0]
    ocv.plot(100 * soc, cell.ocv_v(soc), **ESTIMATE)
    if cell.hysteresis:
        half = cell.hysteresis.half_width_v(soc)
        ocv.fill_between(100 * soc, cell.ocv_v(soc) - half, cell.ocv_v(soc) + half, alpha=0.25, label="hysteresis")
    resistance.semilogy(100 * soc, 1e3 * cell.r0_ohm(soc), label="$R_0$")
    for i, pair in enumerate(cell.pairs, 1):
        resistance.semilogy(100 * soc, 1e3 * pair.r_ohm(soc), label=f"$R_{i}$, {pair.tau_s:.3g} s")
    _plain_log_ticks(resistance)
    for ax, label in ((ocv, "OCV (V)"), (resistance, rf"m$\Omega$ at {cell.reference_c:.0f} °C")):
        ax.set(xlabel="SOC (%); grey: no data", ylabel=label, xlim=(0, 100))
        ax.axvspan(0, 100 * cell.soc_range[0], color="0.9")
        ax.axvspan(100 * cell.soc_range[1], 100, color="0.9")
    for (voltage, error), rows, model_v in zip(axes[1:], fit.logs, fit.voltages_v, strict=True):
        hours = (rows.log["time_s"] - rows.log["time_s"][0]) / 3600
        voltage.plot(hours, rows.log["voltage_v"], label="measured", **MEASURED | {"linewidth": 1.5})
        voltage.plot(hours, model_v, label="model", **ESTIMATE | {"linewidth": 0.4})
        voltage.set(xlabel="Time (h)", ylabel="Voltage (V)")
        error.plot(hours, 1e3 * (rows.log["voltage_v"] - model_v), **ESTIMATE | {"linewidth": 0.4})
        error.set(xlabel="Time (h)", ylabel="Error (mV)")
        error.set_title(rows.log.name, fontsize=9, parse_math=False)
    return _finish(figure, path)


def plot_variability(result: "Variability", path: PathLike | None) -> Figure:
    figure, axes = _new(path, 1, 2, "Signal variability")
    figure.set_figheight(3.6)
    course, mean = axes[0]
    for every, values in result.delta_y_v.items():
        # Averaged over the buffer's phases, or a periodic load paints the whole panel.
        width = max(len(values) // 6000, 1) * 60 if len(values) > 600 else 1
        blocks = values[: len(values) // width * width].reshape(-1, width).mean(axis=1)
        time_s = result.time_s[width - 1 :: width] - result.time_s[0]
        course.plot(time_s, blocks, linewidth=2 if every == result.recommended else 0.8, label=f"$N_{{Ts}}$ = {every}")
    course.set(xlabel="Time (s)", ylabel=r"$\delta_y$ (V)")
    kinds = {"recommended": [result.recommended], "aliased": result.aliased}
    mean.bar([str(every) for every in result.mean_v], result.mean_v.values(), color="0.75")
    for (label, members), colour in zip(kinds.items(), (ESTIMATE["color"], "#d55e00"), strict=True):
        if members:
            mean.bar([str(every) for every in members], [result.mean_v[n] for n in members], color=colour, label=label)
    mean.set(xlabel="$N_{Ts}$", ylabel=r"Mean $\delta_y$ (V)")
    return _finish(figure, path)
