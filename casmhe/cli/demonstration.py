"""`casmhe demo`: the paper's test, with no data and no wait for a compiler."""

from pathlib import Path

import numpy as np

import casmhe
from casmhe.graph.compiling import cache_only
from casmhe.io.tables import write_csv
from casmhe.mhe.method import Method

SCORED_FROM_S = 1000


def demonstrate(out: Path) -> None:
    log = casmhe.simulate("paper")
    write_csv(out / "log.csv", log.columns)
    print(f"The paper's test, from a SOC 20 points off and R0, R1, C1 20 % off; scored from {SCORED_FROM_S} s.\n")
    print(f"{'method':24}{'solver':18}{'SOC RMSE, points':>18}{'solves':>8}{'median solve, ms':>18}")
    # Those that solve at most rows run on rti, which gives IPOPT's accuracy much sooner.
    runs: list[tuple[str, str, Method]] = [
        ("standard, N_Ts = 20", "ipopt", casmhe.standard(every=20)),
        ("parallel", "rti", casmhe.parallel(solver="rti")),
        ("multirate", "rti", casmhe.multirate(solver="rti")),
        ("robust", "rti", casmhe.robust()),
    ]
    for label, solver, method in runs:
        with cache_only():
            estimator = casmhe.Estimator("paper-guess", method, soc0=0.8)
        result = estimator.run(log, progress=True)
        if solver == "rti" and not estimator._runner.compiled:
            solver += ", interpreted"
        times, rmse = result.solve_ms[result.solve_ms > 0], 100 * result.soc_rmse(from_s=SCORED_FROM_S)
        print(f"{label:24}{solver:18}{rmse:18.2f}{len(times):8}{np.median(times):18.3f}", flush=True)
    result.to_csv(out / "estimate.csv")
    result.plot(out / "demo.png")
    print("\nCompiled, as for a long log or with --solver rti, rti is over ten times as fast as interpreted.")
    print(f"Wrote log.csv, and the last run's estimate.csv and demo.png, in {out}")
