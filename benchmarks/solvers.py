"""Whole steps of IPOPT, fatrop and `rti` where a limit binds with process noise, and how their estimates differ."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import casmhe
from benchmarks.report import Report, Row, rows_of, timed

SOLVERS = ["ipopt", "fatrop", "rti"]
BINDS = 1e-6  # an estimate as near as this to its limit rests on it


def run(report: Report) -> None:
    count, horizon = (12, 8) if report.quick else (300, 30)
    report.table("Whole steps with a limit that binds", _cell(count, horizon) + _reactor(count, horizon))


def _cell(count: int, horizon: int) -> list[Row]:
    """The floor lies far above the true SOC."""
    floor = 0.95
    rows = rows_of(casmhe.simulate("paper", soc0=0.8, duration_s=count))

    def make(solver: str) -> casmhe.Estimator:
        method = casmhe.robust(horizon=horizon, solver=solver, iterations=None, constraints=[lambda m: m.soc >= floor])
        return casmhe.Estimator("paper-guess", method, soc0=0.7)

    return _in_turns("cell, a floor on the SOC", make, rows, "soc", floor)


def _reactor(count: int, horizon: int) -> list[Row]:
    """Haseltine and Rawlings (2005): 2A -> B, seen through the total pressure. A falls through the floor at once."""
    floor = 1.2
    model = casmhe.Model(
        states={
            name: casmhe.Variable(guess, std=1, drift=0.03, lower=0) for name, guess in {"pa": 1.2, "pb": 2}.items()
        },
        outputs={"pressure": 0.1},
        ode=lambda m: {"pa": -0.32 * m.pa**2, "pb": 0.16 * m.pa**2},
        measure=lambda m: {"pressure": m.pa + m.pb},
    )
    time_s = np.arange(count) / 10
    pressure = 2.5 + 0.6 / (1 + 0.384 * time_s) + np.random.default_rng(0).normal(0, 0.1, count)
    rows = [(at, {"pressure": reading}) for at, reading in zip(time_s.tolist(), pressure.tolist(), strict=True)]

    def make(solver: str) -> casmhe.Observer:
        limit = casmhe.constraint(lambda m: m.pa >= floor, at="window")
        method = casmhe.standard(horizon=horizon, arrival="kalman", solver=solver, iterations=None, constraints=[limit])
        return casmhe.Observer(model, method)

    return _in_turns("reactor, a floor on a pressure", make, rows, "pa", floor)


def _in_turns(case: str, make: Callable[[str], Any], rows: Sequence[tuple], name: str, floor: float) -> list[Row]:
    """Give each row to every solver before the next, so that a slow spell of the machine hits them all."""
    estimators = {solver: make(solver) for solver in SOLVERS}
    steps: dict[str, list[tuple[float, int, float]]] = {solver: [] for solver in SOLVERS}
    for row in rows:
        for solver, estimator in estimators.items():
            seconds, estimate = timed(estimator.step, *row)
            steps[solver].append((seconds, estimator.iterations, getattr(estimate, name)))
    columns = {solver: np.array(taken[1:]).T for solver, taken in steps.items()}  # the first step loads the code
    ipopts_seconds, _, ipopts_values = columns["ipopt"]
    return [
        {
            "case": case,
            "solver": solver,
            "median, ms": 1e3 * np.median(seconds),
            "mean, ms": 1e3 * seconds.mean(),
            "worst, ms": 1e3 * seconds.max(),
            "IPOPT's median over this": np.median(ipopts_seconds) / np.median(seconds),
            "iterations": iterations.mean(),
            "rows on the limit, %": 100 * np.mean(np.abs(values - floor) < BINDS),
            "largest difference from IPOPT": np.abs(values - ipopts_values).max(),
        }
        for solver, (seconds, iterations, values) in columns.items()
    ]
