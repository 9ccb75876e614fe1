"""SOC accuracy on measured logs, and what each ingredient of `robust` buys.

`--data` names a folder with a cases.json: a list of {group, capacity_ah, fit: [logs], test: [logs]}, optionally with
fit_soc0 and hide_temperature. Every test log starts full. docs/accuracy.md describes the three scenarios.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

import casmhe
from benchmarks.report import Report, Row, rms
from casmhe.cell.measured_log import steps_s

SETTLE_S = 300
METHODS = {
    "robust": casmhe.robust(),
    "ekf": casmhe.ekf(),
    "standard": casmhe.standard(solver="rti"),
    "standard, N_Ts = 20": casmhe.standard(every=20, solver="rti"),
    "multirate": casmhe.multirate(solver="rti"),
    "parallel": casmhe.parallel(solver="rti"),
    "coulomb counting": None,
}
WITHOUT = {
    "nothing": {},
    "Kalman arrival cost": {"method": casmhe.robust(arrival="fixed")},
    "Huber loss": {"method": casmhe.robust(huber=None)},
    "lasting model error": {"priors": ["lasting"]},
    "discount of correlated errors": {"priors": ["correlation_s"]},
    "unmeasured cold": {"priors": ["cold_factor"]},
    "resistance factors": {"priors": ["ohmic", "slow", "resistance_drift"]},
    "capacity": {"priors": ["capacity", "capacity_drift"]},
    "sensor offset": {"priors": ["offset", "resting_offset"]},
    "second and third pair": {"fit": {"pairs": 1}},
    "hysteresis": {"fit": {"hysteresis": False}},
    "temperature": {"fit": {"temperature": False}},
}


def drawn_ah(log: casmhe.Log) -> np.ndarray:
    return np.cumsum(log["current_a"] * steps_s(log)) / 3600


def scenarios(log: casmhe.Log, case: dict) -> Iterator[tuple[casmhe.Log, np.ndarray, float]]:
    soc = 1 - (log["ah"] if "ah" in log else drawn_ah(log)) / case["capacity_ah"]
    hidden = {"ah", "temperature_c"} if case.get("hide_temperature") else {"ah"}
    seen, wake = {name: column for name, column in log.columns.items() if name not in hidden}, int(0.3 * len(log))
    yield casmhe.Log(seen), soc, soc[0] - 0.3
    yield casmhe.Log(seen)[wake:], soc[wake:], soc[wake] - 0.2
    yield casmhe.Log(seen | {"current_a": 1.02 * seen["current_a"] + case["capacity_ah"] / 60}), soc, soc[0] - 0.1


class Bench:
    def __init__(self, report: Report) -> None:
        self.read = cache(lambda name: casmhe.read_log(report.data / name))
        self.cases = json.loads((report.data / "cases.json").read_text())[: 1 if report.quick else None]
        self._cells: dict[str, casmhe.Cell] = {}

    def cell(self, case: dict, **options: object) -> casmhe.Cell:
        key = repr((case["fit"], options))
        if key not in self._cells:
            logs, soc0 = [self.read(name) for name in case["fit"]], case.get("fit_soc0", 1)
            self._cells[key] = casmhe.fit(logs, capacity_ah=case["capacity_ah"], soc0=soc0, **options)
        return self._cells[key]

    def score(self, cases: list[dict], method: object = METHODS["robust"], fit: dict | None = None) -> dict:
        """By group: the mean RMSE, share of rows within 2 std, and RMS of std."""
        groups = defaultdict(list)
        for case in cases:
            cell = self.cell(case, **fit or {})
            for log, truth, guess in (s for name in case["test"] for s in scenarios(self.read(name), case)):
                soc, std = guess - drawn_ah(log) / cell.capacity_ah, np.zeros(len(log))
                if method:
                    result = casmhe.estimate(log, cell, method, soc0=max(guess, 0))
                    soc, std = result.soc, result.soc_std
                settled = log["time_s"] - log["time_s"][0] >= SETTLE_S
                error, std = 100 * (soc - truth)[settled], 100 * std[settled]
                groups[case["group"]].append([rms(error), np.mean(np.abs(error) <= 2 * std), rms(std)])
        return {group: np.mean(rows, axis=0) for group, rows in groups.items()}


def in_full(groups: dict) -> Row:
    return {g: f"{e:.2f} ({share:.0%}, {std:.2f})" if std else f"{e:.2f}" for g, (e, share, std) in groups.items()}


def swapped(cases: list[dict]) -> list[dict]:
    """The drive log that was fitted changes places with the first test log."""
    result = []
    for case in (case for case in cases if not case.get("hide_temperature")):
        index = -1 if "fit_soc0" in case or case["group"] == "temperature" else 1
        fit = list(case["fit"])
        fit[index], test = case["test"][0], fit[index]
        result.append(case | {"fit": fit, "test": [test]})
    return result


def run(report: Report) -> None:
    if not report.data:
        return report.skip("Measured cells", "name a folder with --data")
    bench = Bench(report)
    methods = list(METHODS.items())[: 2 if report.quick else None]
    rows = [{"method": name} | in_full(bench.score(bench.cases, method)) for name, method in methods]
    if not report.quick:
        rows.append({"method": "robust, fit and test logs swapped"} | in_full(bench.score(swapped(bench.cases))))
    report.table("SOC RMSE in points (rows within 2 std, RMS of std)", rows)

    rows = []
    for name, change in list(WITHOUT.items())[: 1 if report.quick else None]:
        method = change.get("method", casmhe.robust(priors=dict.fromkeys(change.get("priors", []), 0)))
        groups = bench.score(bench.cases, method, change.get("fit"))
        rows.append({"robust without": name} | {g: f"{e:.2f} ({share:.0%})" for g, (e, share, _) in groups.items()})
    report.table("What each ingredient buys", rows)

    rows = []
    for case in (case for case in bench.cases if case["group"] == "room"):
        rows += [{"log": name} | single_log(bench.read(name), bench.cell(case)) for name in case["test"]]
    if rows:
        report.table("Capacity, start-up, faults and a datasheet cell, on the room logs", rows)


def single_log(log: casmhe.Log, cell: casmhe.Cell) -> Row:
    truth, rng, soc = 1 - log["ah"] / cell.capacity_ah, np.random.default_rng(0), np.linspace(0, 1, 11)
    capacity_ah = casmhe.estimate(log, replace(cell, capacity_ah=1.1 * cell.capacity_ah)).capacity_ah[-1]
    starts = [casmhe.estimate(log[:300], cell, soc0=guess).soc for guess in soc]
    voltage_v = log["voltage_v"] + (rng.random(len(log)) < 0.01) * rng.choice([-0.5, 0.5], len(log))
    faulty = casmhe.Log(log.columns | {"voltage_v": np.where(rng.random(len(log)) < 0.05, np.nan, voltage_v)})
    resistance_ohm = float(f"{cell.r0_ohm(0.5):.1g}")
    rough = casmhe.from_datasheet(soc, cell.ocv_v(soc), capacity_ah=cell.capacity_ah, resistance_ohm=resistance_ohm)
    return {
        "capacity error, %": 100 * (capacity_ah / cell.capacity_ah - 1),
        "worst from 60 s": 100 * np.abs(starts - truth[:300])[:, 60:].max(),
        "RMSE": 100 * casmhe.estimate(log, cell, soc0=0.7).soc_rmse(),
        "RMSE with faults": 100 * casmhe.estimate(faulty, cell, soc0=0.7).soc_rmse(),
        "RMSE, datasheet cell": 100 * casmhe.estimate(log, rough, soc0=0.7).soc_rmse(),
    }
