"""The figure of an estimate over a log."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from casmhe.cell.elements.base import CELL_TEMPERATURE
from casmhe.cell.measured_log import Log
from casmhe.graph.expressions import Array, Mask
from casmhe.io.files import PathLike
from casmhe.plots.figures import ESTIMATE, MEASURED, TRUTH, Timeline, finish, new_figure, plain_log_ticks

MOST_POINTS = 20_000
BAND: dict[str, Any] = {"color": ESTIMATE["color"], "alpha": 0.2, "linewidth": 0}
FAULT: dict[str, Any] = {"color": "#d55e00", "marker": "|", "markersize": 7, "linestyle": "none", "rasterized": True}
HARMLESS = {"ok", "predicted", "gap", "repeated_time"}  # gaps are shaded, and a repeated stamp loses nothing
OUTLYING = 4  # times the usual error: with a larger one, the axis turns logarithmic beyond the usual


def plot_estimate(
    columns: Mapping[str, Any], log: Log, true_soc: Array | None, title: str, path: PathLike | None
) -> Figure:
    is_thermal = CELL_TEMPERATURE in columns
    figure, axes = new_figure(path, 4 + is_thermal, 2, title, sharex=True)
    (voltage, r0), (soc, r1), (error, c1), (solve, last) = axes[:4]
    after_gap, faulty = marked_rows(columns["status"])
    timeline = Timeline(columns["time_s"], after_gap)

    timeline.line(voltage, log["voltage_v"], label="measured", **MEASURED)
    timeline.line(voltage, columns["voltage_v"], label="model", **ESTIMATE | {"linewidth": 0.5})
    voltage.set_ylabel("Voltage (V)")
    level, band = 100 * columns["soc"], 200 * columns["soc_std"]
    timeline.line(soc, level, label="estimate", **ESTIMATE)
    timeline.band(soc, np.maximum(level - band, 0), np.minimum(level + band, 100), label="2 std", **BAND)
    if true_soc is not None:
        timeline.line(soc, 100 * true_soc, label="truth" if "true_soc" in log else "charge counter", **TRUTH)
    soc.set_ylabel("SOC (%)")
    _draw_error(error, timeline, band, None if true_soc is None else level - 100 * true_soc)
    if faulty.any():
        times = timeline.time[faulty]
        error.plot(times, np.full(len(times), 0.04), transform=error.get_xaxis_transform(), label="fault", **FAULT)

    panels = [(r0, "r0_ohm", r"$R_0$ (m$\Omega$)", 1e3), (r1, "r1_ohm", r"$R_1$ (m$\Omega$)", 1e3)]
    if "r0_factor" in columns and "true_c1_f" not in log:
        panels.append((c1, "r0_factor", "$R_0$ over the cell file's", 1))
    else:
        panels.append((c1, "c1_f", "$C_1$ (F)", 1))
    if "capacity_ah" in columns:
        panels.append((last, "capacity_ah", "Capacity (Ah)", 1))
        capacity_ah, reach_ah = columns["capacity_ah"], 2 * columns["capacity_std_ah"]
        timeline.band(last, capacity_ah - reach_ah, capacity_ah + reach_ah, **BAND)
    else:
        panels.append((last, "v1_v", "$V_1$ (mV)", 1e3))
    for ax, name, label, scale in panels:
        timeline.line(ax, scale * columns[name], **ESTIMATE)
        if f"true_{name}" in log:
            timeline.line(ax, scale * log[f"true_{name}"], **TRUTH)
        ax.set_ylabel(label)

    if is_thermal:
        _draw_temperatures(axes[4], timeline, columns, log)
    _draw_solve_times(solve, timeline, columns["solve_ms"])
    for ax in axes.flat:
        timeline.shade_gaps(ax, "gap" if ax is error else None)
    for ax in axes[-1]:
        ax.set_xlabel(timeline.label)
    return finish(figure, path)


def marked_rows(status: Any) -> tuple[Mask, Mask]:
    """Mark the rows that end a gap, and those with a fault."""
    kinds, kind_of_row = np.unique(status, return_inverse=True)
    words = [set(kind.split("+")) for kind in kinds]
    gaps, faults = np.array([("gap" in each, not each <= HARMLESS) for each in words]).T
    return gaps[kind_of_row], faults[kind_of_row]


def _draw_error(ax: Axes, timeline: Timeline, band: Array, error_points: Array | None) -> None:
    """Draw the SOC's error, all of it in view. The band may leave the view, where it is far wider than usual."""
    timeline.band(ax, -band, band, **BAND)
    ax.set_ylabel("2 std (points)" if error_points is None else "SOC error (points)")
    if error_points is not None:
        timeline.line(ax, error_points, **ESTIMATE)
    size = np.zeros(len(band)) if error_points is None else np.nan_to_num(np.abs(error_points))
    usual = float(np.percentile(np.maximum(band, size), 95))
    reach = max(1.5 * usual, 1.1 * size.max())
    if reach > OUTLYING * usual:
        ax.set_yscale("symlog", linthresh=10 ** np.round(np.log10(usual)))
        ax.yaxis.set_major_formatter("{x:g}")
        reach *= 2
    ax.set_ylim(-reach, reach)


def _draw_temperatures(axes: Sequence[Axes], timeline: Timeline, columns: Mapping[str, Any], log: Log) -> None:
    panels = [("Cell", "temperature_c", CELL_TEMPERATURE), ("Ambient", "ambient_c", "ambient_temperature_c")]
    for ax, (label, reading, estimate) in zip(axes, panels, strict=True):
        if reading in log:
            timeline.line(ax, log[reading], label="measured", **MEASURED | {"linewidth": 2})
        if estimate in columns:
            timeline.line(ax, columns[estimate], label="estimate", **ESTIMATE)
        ax.set_ylabel(f"{label} (°C)")


def _draw_solve_times(ax: Axes, timeline: Timeline, solve_ms: Array) -> None:
    solved = np.flatnonzero(solve_ms)
    solved = solved[:: 1 + len(solved) // MOST_POINTS]
    ax.semilogy(timeline.time[solved], solve_ms[solved], ".", markersize=1.5, color=ESTIMATE["color"], rasterized=True)
    plain_log_ticks(ax)
    ax.set_ylabel("Solve time (ms)")
