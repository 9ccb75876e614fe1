"""Accuracy on the paper's test, from `paper-guess` and a SOC of 0.8, scored from 1,000 s."""

import numpy as np
from matplotlib.figure import Figure

import casmhe
from benchmarks.report import Report, rms

SCORED = slice(1000, None)
RTI = {"solver": "rti"}
LOOSE = RTI | {"arrival_weight": 0.01}
CASES = {
    "standard, N_Ts = 1": casmhe.standard(**RTI),
    "standard, N_Ts = 20": casmhe.standard(every=20, **RTI),
    "multirate": casmhe.multirate(**RTI),
    "parallel": casmhe.parallel(**RTI),
    "robust": casmhe.robust(),
    "ekf": casmhe.ekf(),
    "ekf, all 14": casmhe.ekf(free="all"),
    "standard, N_Ts = 20, ipopt": casmhe.standard(every=20),
    "multirate, ipopt": casmhe.multirate(),
    "parallel, ipopt": casmhe.parallel(),
    "standard, N_Ts = auto": casmhe.standard(every="auto", **RTI),
    "multirate, cycled": casmhe.multirate(cycle=True, **RTI),
    "multirate, Kalman arrival": casmhe.multirate(arrival="kalman", **RTI),
    "adaptive": casmhe.adaptive(**RTI),
    "filtered": casmhe.filtered(**RTI),
    "standard, N_Ts = 20, exact lifting": casmhe.standard(every=20, lifting="exact", **RTI),
    "multirate, exact lifting": casmhe.multirate(lifting="exact", **RTI),
    "standard, N_Ts = 20, constant terms": casmhe.standard(every=20, free="constants", **RTI),
    "standard, N_Ts = 1, no positivity": casmhe.standard(positivity="none", **RTI),
    "standard, N_Ts = 1, loose arrival": casmhe.standard(**LOOSE),
    "standard, N_Ts = 1, loose arrival, barrier": casmhe.standard(positivity="barrier", **LOOSE),
    "standard, N_Ts = 1, loose arrival, no positivity": casmhe.standard(positivity="none", **LOOSE),
    "standard, N_Ts = 20, loose arrival": casmhe.standard(every=20, **LOOSE),
}


def run(report: Report) -> None:
    logs = [casmhe.simulate("paper", seed=seed) for seed in range(2 if report.quick else 10)]
    cases = dict(list(CASES.items())[:4]) if report.quick else CASES
    rows, errors = [], {}
    for name, method in cases.items():
        results = [casmhe.estimate(log, "paper-guess", method, soc0=0.8) for log in logs]
        errors[name] = [100 * result.soc_rmse(from_s=SCORED.start) for result in results]
        row = {"method": name, "SOC RMSE, points": np.mean(errors[name]), "worst seed": max(errors[name])}
        for label, column in (("R0 RMS, %", "r0_ohm"), ("R1 RMS, %", "r1_ohm")):
            row[label] = np.mean([100 * rms((r[column] / r.log[f"true_{column}"] - 1)[SCORED]) for r in results])
        row["unphysical seeds"] = sum(min(r[k].min() for k in ("r0_ohm", "r1_ohm", "c1_f")) <= 0 for r in results)
        rows.append(row)
    report.table(f"Accuracy over {len(logs)} seeds", rows)

    # A start at exactly 1 lets the bound on SOC help every MHE, so measure without that help too.
    inside = [casmhe.simulate("paper", seed=seed, soc0=0.9) for seed in range(len(logs))]
    rows = []
    for name, method in list(cases.items())[:6]:
        rmse = [casmhe.estimate(log, "paper-guess", method, soc0=0.7).soc_rmse(from_s=SCORED.start) for log in inside]
        rows.append({"method": name, "SOC RMSE, points": 100 * np.mean(rmse), "worst seed": 100 * max(rmse)})
    report.table("The same from a true SOC of 0.9 and a guess of 0.7", rows)

    spacing = casmhe.variability(logs[0])
    rows = [{"N_Ts": n, "mean delta_y, V": mean, "aliased": n in spacing.aliased} for n, mean in spacing.mean_v.items()]
    report.table("Signal variability, seed 0", rows)
    figure = Figure(figsize=(8, 1 + 0.3 * len(errors)), layout="constrained")
    ax = figure.subplots()
    for name, values in reversed(errors.items()):
        ax.semilogx(values, [name] * len(values), "o", color="C0", alpha=0.5)
    ax.set_xlabel("SOC RMSE of each seed (points)")
    ax.grid(alpha=0.3)
    figure.savefig(report.path(".png"), dpi=100)
