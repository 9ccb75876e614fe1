"""The figure of an estimate over a log."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from casmhe.battery.log import Log
from casmhe.graph.expressions import Array
from casmhe.io.files import PathLike
from casmhe.plots.figures import ESTIMATE, MEASURED, TRUTH, finish, new_figure, plain_log_ticks

MOST_POINTS = 20_000


def plot_estimate(
    columns: Mapping[str, Any], log: Log, true_soc: Array | None, title: str, path: PathLike | None
) -> Figure:
    figure, axes = new_figure(path, 4, 2, title, sharex=True)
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
    plain_log_ticks(solve)
    solve.set(ylabel="Solve time (ms)", xlabel="Time (s)")
    last.set_xlabel("Time (s)")
    return finish(figure, path)
