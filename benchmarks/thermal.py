"""The thermal element: temperatures that were not fitted, the energy of a cell that warms itself, and its time.

`--data` names the folder of `benchmarks/measured.py`. The simulated logs are those of `simulated/` beside it.
"""

import time
import warnings
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

import casmhe
from benchmarks import power
from benchmarks.field import long_log
from benchmarks.report import Report, Row, rms
from casmhe.cell.elements.thermal import typical_thermal

LOST_S = 1200  # the thermometer is read for so long, and then lost for as long, in turn
REPEATS = 5


@dataclass(frozen=True)
class Case:
    folder: str
    capacity_ah: float
    fit: tuple[str, ...]
    log: str
    ambient_c: float  # the chamber's setting, since no log has a reading of it


PREDICTED = [
    Case("panasonic_18650pf", 2.9, ("hppc_25C", "cycle1_25C", "us06_10C"), "us06_0C", 0),
    Case("panasonic_18650pf", 2.9, ("hppc_25C", "cycle1_25C"), "us06_0C", 0),
    Case("panasonic_18650pf", 2.9, ("hppc_25C", "cycle1_25C", "us06_0C"), "us06_10C", 10),
    Case("lg_hg2", 2.84, ("hppc_25C", "mixed1_25C", "us06_10C"), "us06_0C", 0),
    Case("lg_hg2", 2.84, ("hppc_25C", "mixed1_25C"), "us06_0C", 0),
]


@cache
def fitted(paths: tuple[Path, ...], capacity_ah: float | None) -> casmhe.Cell:
    with warnings.catch_warnings(action="ignore", category=casmhe.CasmheWarning):
        return casmhe.fit(list(paths), capacity_ah=capacity_ah, thermal=True)


def temperature_errors(data: Path, case: Case) -> Row:
    cell = fitted(tuple(data / case.folder / f"{name}.csv" for name in case.fit), case.capacity_ah)
    log = casmhe.read_log(data / case.folder / f"{case.log}.csv")
    measured_c, electrical = log["temperature_c"], {name: log[name] for name in ("time_s", "current_a", "voltage_v")}
    in_air = casmhe.Log(electrical | {"ambient_c": np.full(len(log), float(case.ambient_c))})
    lost = log["time_s"] // LOST_S % 2 == 1
    broken = {"temperature_c": np.where(lost, np.nan, measured_c)}
    bridged, in_known_air = (casmhe.estimate(casmhe.Log(each | broken), cell) for each in (electrical, in_air.columns))
    held_c = measured_c[np.maximum.accumulate(np.where(lost, 0, np.arange(len(log))))]
    return {
        "log": f"{case.folder}/{case.log}",
        "fitted to": ", ".join(case.fit),
        "rise": np.ptp(measured_c),
        "simulated": rms(casmhe.simulate(cell, profile=in_air)["temperature_c"] - measured_c),
        "estimated": rms(casmhe.estimate(in_air, cell).cell_temperature_c - measured_c),
        "lost, with the ambient": rms((in_known_air.cell_temperature_c - measured_c)[lost]),
        "lost, without": rms((bridged.cell_temperature_c - measured_c)[lost]),
        "lost, held": rms((held_c - measured_c)[lost]),
    }


def soc_errors(data: Path, case: Case) -> Row:
    cell = fitted(tuple(data / case.folder / f"{name}.csv" for name in case.fit), case.capacity_ah)
    read = casmhe.read_log(data / case.folder / f"{case.log}.csv")
    unread = casmhe.Log({name: column for name, column in read.columns.items() if name != "temperature_c"})
    in_air = casmhe.Log(unread.columns | {"ambient_c": np.full(len(read), float(case.ambient_c))})
    plain = replace(cell, elements=())
    runs = {"thermometer": (read, cell), "the same, no element": (read, plain), "ambient only": (in_air, cell)}
    runs |= {"neither": (unread, cell), "neither, no element": (unread, plain)}
    errors = {name: 100 * casmhe.estimate(*run).soc_rmse() for name, run in runs.items()}
    return {"log": f"{case.folder}/{case.log}", "fitted to": ", ".join(case.fit)} | errors


def energy_errors(simulated: Path) -> list[Row]:
    """`energy_wh` less what the rest of the discharge delivered, in % of a full cell's energy, at each row of it."""
    cell, rows = fitted((simulated / "nmc811/fit.csv.gz",), None), []
    log = casmhe.read_log(simulated / "nmc811/cold.csv.gz")
    rest_wh = power.delivered(cell, log)
    loaded = log["current_a"][: len(rest_wh)] > 0
    for name, each in {"without": replace(cell, elements=()), "with": cell}.items():
        result = casmhe.estimate(log[: len(rest_wh)], each, limits={"min_voltage_v": 2.5, "max_voltage_v": 4.2})
        errors = 100 * (result.energy_wh - rest_wh)[loaded] / power.full_wh(cell)
        figures = {"mean": errors.mean(), "RMS": rms(errors), "worst": errors[np.abs(errors).argmax()]}
        rows.append(
            {"element": name} | figures | {"first row": errors[0], "RMS, second half": rms(errors[len(errors) // 2 :])}
        )
    return rows


def speed(rows: int) -> Row:
    """The runs take turns, and the quickest of each counts."""
    plain = casmhe.load_cell("panasonic-18650pf")
    warming = replace(plain, elements=(typical_thermal(plain.capacity_ah),))
    log = casmhe.simulate(warming, profile=long_log(rows), soc0=0.65)
    estimators, limits = (
        [casmhe.Estimator(cell) for cell in (plain, warming)],
        {"min_voltage_v": 2.5, "max_voltage_v": 4.2},
    )
    best_s = np.full((2, 2), np.inf)
    for _, i, j in np.ndindex(REPEATS, 2, 2):
        estimators[j].reset()
        began = time.process_time()
        estimators[j].run(log, limits=limits if i else None)
        best_s[i, j] = min(best_s[i, j], time.process_time() - began)
    ratios = best_s[:, 1] / best_s[:, 0]
    return {"rows": len(log), "a row, times that without the element": ratios[0], "with limits": ratios[1]}


def run(report: Report) -> None:
    report.table("Time", [speed(10**3 if report.quick else 10**5)])
    if not report.data:
        return report.skip("Measured temperatures", "name a folder with --data")
    cases = PREDICTED[: 1 if report.quick else None]
    report.table("Temperature, RMS in C", [temperature_errors(report.data, case) for case in cases])
    report.table("SOC RMSE in points", [soc_errors(report.data, case) for case in cases])
    if not (simulated := report.data.parent / "simulated").is_dir():
        return report.skip("Energy", "there is no folder simulated beside --data")
    report.table("Energy left at 2C and -10 C, error in %", energy_errors(simulated))
