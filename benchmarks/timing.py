"""Time per solve against N_Ts, N and K, for each method, solver and Hessian; and what a limit that binds adds."""

from matplotlib.figure import Figure

import casmhe
from benchmarks.report import Report

SOLVERS = {
    "rti": {"solver": "rti"},
    "ipopt": {"solver": "ipopt"},
    "ipopt, exact Hessian": {"solver": "ipopt", "hessian": "exact"},
    "sqpmethod": {"solver": "sqpmethod"},
    "fatrop": {"solver": "fatrop"},
}
METHODS = [casmhe.standard, casmhe.multirate, casmhe.parallel, casmhe.adaptive, casmhe.filtered, casmhe.robust]
LABELS = {"every": "N_Ts", "horizon": "N", "iterations": "K"}


def run(report: Report) -> None:
    # The SOC starts well inside its bounds, so that none binds.
    log = casmhe.simulate("paper", soc0=0.8, duration_s=400 if report.quick else 3000)
    _sweeps(report, log)
    _binding(report, log[: 10 if report.quick else 100])
    _published(report, log)


def _compare(log: casmhe.Log, methods: dict):
    return casmhe.compare(log, "paper-guess", methods, soc0=0.7, from_s=log["time_s"][-1] / 3)


def _sweeps(report: Report, log: casmhe.Log) -> None:
    sweeps = {"every": [1, 2, 5, 10, 20, 50], "horizon": [10, 30, 60], "iterations": [1, 3, 10]}
    if report.quick:
        sweeps = {"every": [1, 20], "horizon": [10, 30], "iterations": [1, 3]}
    makers = METHODS[:2] if report.quick else METHODS
    figure = Figure(figsize=(13, 1 + 2.7 * len(makers)), layout="constrained")
    axes = figure.subplots(len(makers), len(sweeps), sharey=True)
    for (option, values), column in zip(sweeps.items(), axes.T, strict=True):
        rows, label = [], LABELS[option]
        for make, ax in zip(makers, column, strict=True):
            shape = {"horizon": 30, "every": 1 if make is casmhe.robust else 20}
            methods = {(s, v): make(**shape | {option: v}, **SOLVERS[s]) for s in SOLVERS for v in values}
            table = _compare(log, methods).rename_axis(["solver", label])
            rows += [{"method": make.__name__} | row for row in table.reset_index().to_dict("records")]
            table.median_ms.unstack("solver").plot(ax=ax, loglog=True, style="o-", title=make.__name__, legend=False)
            ax.set_ylabel("Median solve (ms)")
            ax.set_xticks(values, map(str, values))
            ax.set_xticks([], minor=True)
            ax.grid(alpha=0.3)
        report.table(f"Time per solve against {label}", rows)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(SOLVERS))
    figure.savefig(report.path(".png"), dpi=100)


def _binding(report: Report, log: casmhe.Log) -> None:
    """Each method has a floor on the SOC twice: far below the truth, and so far above it that it binds throughout."""
    methods = {
        (make.__name__, solver, state): make(solver=solver, constraints=[lambda m, floor=floor: m.soc >= floor])
        for make in (casmhe.standard, casmhe.robust)
        for solver in ("rti", "ipopt", "sqpmethod", "fatrop")
        for state, floor in {"idle": 0.01, "binds": 0.95}.items()
    }
    table = _compare(log, methods).rename_axis(["method", "solver", "floor"]).drop(columns="soc_rmse")
    report.table("A floor on the SOC", table.reset_index().to_dict("records"))


def _published(report: Report, log: casmhe.Log) -> None:
    published = {
        "Table 1: standard, N_Ts = 1": (0.28, casmhe.standard, {}),
        "Table 1: standard, N_Ts = 20": (4.5, casmhe.standard, {"every": 20}),
        "Tables 1, 2: multi-rate, slow half": (4.2, casmhe.multirate, {}),
        "Table 2: fast half": (0.1, casmhe.standard, {"every": 2, "free": "states"}),
    }
    rows = []
    for name, (seconds, make, options) in published.items():
        ours = _compare(log, {f"{solver}, ms": make(solver=solver, **options) for solver in ("ipopt", "rti")})
        rows.append({"setup": name, "paper (MATLAB, other hardware), ms": 1e3 * seconds} | ours.median_ms.to_dict())
    report.table("The paper's timing tables beside ours", rows)
