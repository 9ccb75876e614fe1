"""Time per step against N_Ts, N and K, for each method, solver and Hessian."""

from matplotlib.figure import Figure

import casmhe
from benchmarks.report import Report, Row, step_times

SOLVERS = {
    "rti": {"solver": "rti"},
    "ipopt": {"solver": "ipopt"},
    "ipopt, exact Hessian": {"solver": "ipopt", "hessian": "exact"},
}
METHODS = [casmhe.standard, casmhe.multirate, casmhe.parallel, casmhe.adaptive, casmhe.filtered, casmhe.robust]


def run(report: Report) -> None:
    log, solves = casmhe.simulate("paper"), 30 if report.quick else 150
    sweeps = {"every": [1, 2, 5, 10, 20, 50], "horizon": [10, 30, 60], "iterations": [1, 3, 10]}
    if report.quick:
        sweeps = {"every": [1, 20], "horizon": [10, 30], "iterations": [1, 3]}
    methods = METHODS[:2] if report.quick else METHODS

    def measure(method: object, rows: int) -> Row:
        return step_times(method, log, filled_after=rows, solves=solves)

    figure = Figure(figsize=(13, 7 if len(methods) < 3 else 17), layout="constrained")
    axes = figure.subplots(len(methods), 3, sharey=True)
    for column, (option, label) in enumerate(zip(sweeps, ("N_Ts", "N", "K"), strict=True)):
        table = []
        for make, ax in zip(methods, axes[:, column], strict=True):
            for solver, options in SOLVERS.items():
                rows = []
                for value in sweeps[option]:
                    shape = {"horizon": 30, "every": 1 if make is casmhe.robust else 20, option: value}
                    times = measure(make(**shape, **options), shape["horizon"] * shape["every"])
                    rows.append({"method": make.__name__, "solver": solver, label: value} | times)
                ax.loglog(sweeps[option], [row["median, us"] for row in rows], "o-", label=solver)
                table += rows
            ax.set(title=make.__name__, xlabel=label, ylabel="Median step (us)" * (column == 0))
            ax.set_xticks(sweeps[option], map(str, sweeps[option]))
            ax.set_xticks([], minor=True)
            ax.grid(alpha=0.3)
        report.table(f"Time per step against {label}", table)
    axes[0, 0].legend()
    figure.savefig(report.path(".png"), dpi=100)

    published = {
        "Table 1: standard, N_Ts = 1": (0.28, casmhe.standard, {}),
        "Table 1: standard, N_Ts = 20": (4.5, casmhe.standard, {"every": 20}),
        "Tables 1, 2: multi-rate, slow half": (4.2, casmhe.multirate, {}),
        "Table 2: fast half": (0.1, casmhe.standard, {"every": 2, "free": "states"}),
    }
    rows = []
    for name, (seconds, make, options) in published.items():
        ours = {f"{s}, ms": measure(make(solver=s, **options), 600)["median, us"] / 1e3 for s in ("ipopt", "rti")}
        rows.append({"setup": name, "paper (MATLAB, other hardware), ms": 1e3 * seconds} | ours)
    report.table("The paper's timing tables beside ours", rows)
