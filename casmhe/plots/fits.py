"""The figure of a fitted cell."""

from itertools import zip_longest

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from casmhe.fitting.fit import Fit
from casmhe.fitting.thermal import Trace
from casmhe.io.files import PathLike
from casmhe.plots.figures import AMBIENT, ESTIMATE, MEASURED, finish, new_figure, plain_log_ticks

FULL = {"marker": "^", "markersize": 5, "color": "#009e73"}
EMPTY = {"marker": "v", "markersize": 5, "color": "#d55e00"}


def plot_fit(fit: Fit, path: PathLike) -> Figure:
    cell = fit.cell
    figure, axes = new_figure(path, 1 + len(fit.logs) + (len(fit.temperatures) + 1) // 2, 2, "Fitted cell")
    soc = np.linspace(0, 1, 400)
    ocv, resistance = axes[0]
    ocv.plot(100 * soc, cell.ocv_v(soc), **ESTIMATE)
    if cell.hysteresis:
        half = cell.hysteresis.half_width_v(soc)
        ocv.fill_between(100 * soc, cell.ocv_v(soc) - half, cell.ocv_v(soc) + half, alpha=0.25, label="hysteresis")
    if cell.ocv_std_v:
        known = ocv.inset_axes((0.55, 0.14, 0.42, 0.3), xticks=[])
        known.plot(soc, 1e3 * cell.ocv_std_v(soc), **ESTIMATE)
        known.set(xlim=(0, 1), ylim=(0, None))
        known.set_xlabel("its held-out error (mV)", fontsize=7, labelpad=1)
        known.tick_params(labelsize=7)
    resistance.semilogy(100 * soc, 1e3 * cell.r0_ohm(soc), label="$R_0$")
    for i, pair in enumerate(cell.pairs, 1):
        resistance.semilogy(100 * soc, 1e3 * pair.r_ohm(soc), label=f"$R_{i}$, {float(f'{pair.tau_s:.3g}'):g} s")
    plain_log_ticks(resistance)
    for ax, label in ((ocv, "OCV (V)"), (resistance, rf"m$\Omega$ at {cell.reference_c:.0f} °C")):
        ax.set(xlabel="SOC (%); grey: no data", ylabel=label, xlim=(0, 100))
        ax.axvspan(0, 100 * cell.soc_range[0], color="0.9")
        ax.axvspan(100 * cell.soc_range[1], 100, color="0.9")
    by_log = fit.logs, fit.voltages_v, fit.findings.logs
    for (voltage, error), rows, model_v, found in zip(axes[1 : 1 + len(fit.logs)], *by_log, strict=True):
        hours = (rows.log["time_s"] - rows.log["time_s"][0]) / 3600
        voltage.plot(hours, rows.log["voltage_v"], label="measured", **MEASURED | {"linewidth": 1.5})
        voltage.plot(hours, model_v, label="model", **ESTIMATE | {"linewidth": 0.4})
        for label, marks, style in (("full", found.full, FULL), ("empty", found.empty, EMPTY)):
            if marked := [mark.row for mark in marks]:
                voltage.plot(hours[marked], found.readings.voltage_v[marked], label=label, linestyle="", **style)
        voltage.set(xlabel="Time (h)", ylabel="Voltage (V)")
        error.plot(hours, 1e3 * (rows.log["voltage_v"] - model_v), **ESTIMATE | {"linewidth": 0.4})
        error.set(xlabel="Time (h)", ylabel="Error (mV)")
        error.set_title(rows.log.name, fontsize=9, parse_math=False)
    for ax, trace in zip_longest(axes[1 + len(fit.logs) :].flat, fit.temperatures):
        if trace:
            _draw_temperature(ax, trace)
        else:
            ax.set_axis_off()
    return finish(figure, path)


def _draw_temperature(ax: Axes, trace: Trace) -> None:
    hours = trace.time_s / 3600
    ax.plot(hours, trace.measured_c, label="measured", **MEASURED)
    ax.plot(hours, trace.model_c, label="model", **ESTIMATE)
    ax.plot(hours, trace.ambient_c, label="ambient", **AMBIENT)
    ax.set_xlabel(f"Time (h) in {trace.name}", parse_math=False)
    ax.set_ylabel("Temperature (°C)")
