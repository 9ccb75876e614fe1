"""Our speed against do-mpc, filterpy and the plain formulation: the paper's test, N = 30, 14 unknowns.

The contestants take turns over short stretches of the log, so that a slow spell of the machine hits them all.
"""

import json
from collections import defaultdict
from importlib.util import find_spec

import numpy as np

import casmhe
from benchmarks.report import Report, rms, rows_of, spread, timed

PLAIN = {"lifting": "exact", "hessian": "exact", "iterations": None}
OURS = {
    "plain, N_Ts = 1": casmhe.standard(**PLAIN),
    "plain, N_Ts = 20": casmhe.standard(every=20, **PLAIN),
    "ipopt, N_Ts = 1": casmhe.standard(),
    "ipopt, N_Ts = 20": casmhe.standard(every=20),
    "rti, N_Ts = 1": casmhe.standard(solver="rti"),
    "rti, N_Ts = 20": casmhe.standard(every=20, solver="rti"),
    "rti, multirate": casmhe.multirate(solver="rti"),
    "rti, robust": casmhe.robust(),
}
TURN_ROWS = 1000


def run(report: Report) -> None:
    if not (find_spec("do_mpc") and find_spec("filterpy")):
        return report.skip("Peers", 'install the extra: pip install ".[bench]"')
    from benchmarks.rivals import DoMpc, FilterPy

    log = casmhe.simulate("paper", duration_s=700 if report.quick else 10_000)
    scored = 600 if report.quick else 1000
    contestants = {"do-mpc MHE": DoMpc(0.8), "filterpy EKF": FilterPy(0.8)}
    contestants |= {name: casmhe.Estimator("paper-guess", method, soc0=0.8) for name, method in OURS.items()}
    whole = {"multirate on rti": (casmhe.Estimator("paper-guess", OURS["rti, multirate"], soc0=0.8), log)}
    if report.data:
        case = json.loads((report.data / "cases.json").read_text())[0]
        cell = casmhe.fit([report.data / name for name in case["fit"]], capacity_ah=case["capacity_ah"])
        whole["robust, measured log"] = casmhe.Estimator(cell), casmhe.read_log(report.data / case["test"][0])
    seconds, soc = defaultdict(list), defaultdict(list)
    rows = rows_of(log)
    for start in range(0, len(rows), TURN_ROWS):
        for name, contestant in contestants.items():
            for row in rows[start : start + TURN_ROWS]:
                elapsed, now = timed(contestant.step, *row)
                soc[name].append(getattr(now, "soc", now))
                if row[0] >= 600 and getattr(now, "solve_ms", True):
                    seconds[name].append(elapsed)
        for name, (estimator, its_log) in whole.items():
            fresh = casmhe.Estimator(estimator.cell, estimator.method, soc0=0.8)
            seconds[name].append(timed(fresh.run, its_log)[0] / len(its_log))

    table = []
    for name in contestants:
        error = 100 * rms((soc[name] - log["true_soc"])[scored:])
        table.append({"estimator": name} | spread(seconds[name]) | {"SOC RMSE, points": error})
    report.table("A whole step that solves, seed 0", table)
    median = {name: float(np.median(values)) for name, values in seconds.items()}
    report.table("A whole log", [{"estimator": name, "per row, us": 1e6 * median[name]} for name in whole])

    pairs = [("do-mpc MHE", "ipopt, N_Ts = 1"), ("do-mpc MHE", "rti, N_Ts = 1")]
    pairs += [(f"{solver}, N_Ts = 20", f"{solver}, N_Ts = 1") for solver in ("ipopt", "rti")]
    pairs += [(name, "filterpy EKF") for name in whole]
    table = [{"ratio": f"{a} / {b}", "measured": median[a] / median[b]} for a, b in pairs]
    for name in (name for name in OURS if name.startswith("rti")):
        table.append({"ratio": f"{name}: p99 / median", "measured": np.percentile(seconds[name], 99) / median[name]})
    report.table("Ratios", table)
