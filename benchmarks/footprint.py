"""The exported C on emulated controllers: its size, its instructions, and how far it is from Python."""

import json
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import casmhe
from benchmarks import controllers
from benchmarks.controllers import Firmware
from benchmarks.report import Report, Row, rms
from benchmarks.scale import CELL, cycling
from benchmarks.service import READINGS, SETTLE_S, fitted, runs
from benchmarks.soak import with_faults
from benchmarks.strings import Oddity, cycles, string

PACK = "16s LFP"  # from its label, with each cell's voltage
CASES = [
    (CELL, "M4F", "single", "robust"),
    (CELL, "M4F", "single", "robust, budget 1"),
    (CELL, "M4F", "single", "robust, no hypotheses"),
    (CELL, "M4F", "single", "ekf"),
    (CELL, "M4F", "single", "multirate"),
    (CELL, "M7", "double", "robust"),
    (CELL, "M4F", "double", "robust"),
    (PACK, "M4F", "single", "robust"),
    (PACK, "M4F", "single", "robust, budget 1"),
    (PACK, "M4F", "single", "robust, budget 2"),
]
METHODS = {
    "multirate": casmhe.multirate(solver="rti"),
    "robust, no hypotheses": casmhe.robust(hypotheses=False),
    "robust, budget 1": casmhe.robust(budget=1),
    "robust, budget 2": casmhe.robust(budget=2),
}
BUDGETS = (None, 2, 1)
ROWS_WITH_LIMITS = 200


def run(report: Report) -> None:
    if not controllers.is_installed():
        return report.skip("On a controller", controllers.REMEDY)
    rows = 500 if report.quick else 20_000
    report.table("On a controller", [_measured(rows, *case) for case in CASES[: 1 if report.quick else None]])
    if not report.service or report.quick:
        return report.skip("Single precision and budgets on measured logs", "give --service, and not --quick")
    cases = json.loads((report.service / "cases.json").read_text())
    report.table("Single precision on measured logs", [_on_measured(report.service, case) for case in cases])
    report.table("What a budget costs", _with_budgets(report.service, cases))


def lfp_pack(rows: int) -> tuple[casmhe.Cell, casmhe.Log]:
    """Return a label's cell, and a log of 16 of them. One has a low charge, and one a high resistance."""
    cell = casmhe.from_datasheet(chemistry="lfp", capacity_ah=100)
    load = cycles(cell.capacity_ah, 1 + rows // 2000)[:rows]
    load = casmhe.Log(load.columns | {"temperature_c": np.full(len(load), 25.0)})
    return cell, string(cell, load, 16, {3: Oddity(soc=-0.1), 9: Oddity(resistance=2)}).log


def _measured(rows: int, battery: str, core: str, precision: str, name: str) -> Row:
    method, options = METHODS.get(name, name), {"pack": "16s", "cell_voltages": True} if battery == PACK else {}
    cell, sound = lfp_pack(rows) if battery == PACK else (CELL, cycling(rows))
    log = with_faults(sound, seed=0, every=5000)
    with tempfile.TemporaryDirectory() as folder:
        firmware = Firmware(Path(folder), core, precision, cell, method, **options)
        ran, limited = firmware.run(log, 0.5), firmware.run(log[:ROWS_WITH_LIMITS], 0.5, limits=True)
        (flash, ram), (with_all, _) = firmware.sizes(limits=False), firmware.sizes(limits=True)
        sizes = {"flash": flash, "with all": with_all, "RAM": ram, "of it the state": firmware.symbols()["state"]}
        without_faults, longest = firmware.run(sound, 0.5), np.nan
        if "budget" in name or name == "ekf":
            firmware = Firmware(Path(folder), core, precision, cell, method, longest_path=True, **options)
            longest = firmware.run(log, 0.5).step_instructions.max()
    sizes["stack"] = max(ran.stack_bytes, limited.stack_bytes)
    steps = ran.step_instructions
    counts = {"median": np.median(steps), "mean": steps.mean(), "worst": steps.max(), "longest path": longest}
    counts["limits"] = limited.limits_instructions.max()
    ours = casmhe.estimate(log, cell, method, soc0=0.5)
    return {
        "battery": battery,
        "core": core,
        "precision": precision,
        "method": name,
        **{f"{part}, KiB": size / 1024 for part, size in sizes.items()},
        **{f"{which}, 1000 instructions": count / 1000 for which, count in counts.items()},
        "from Python, points": _apart(without_faults, casmhe.estimate(sound, cell, method, soc0=0.5)).max(),
        "with faults": _apart(ran, ours).max(),
        "Python on rounded readings": 100
        * np.abs(casmhe.estimate(_rounded(log), cell, method, soc0=0.5).soc - ours.soc).max(),
    }


def _rounded(log: casmhe.Log) -> casmhe.Log:
    """Round the readings to floats, which shows how far the estimator itself depends on their last digits."""
    with np.errstate(over="ignore"):
        return casmhe.Log({name: each.astype("f4") for name, each in log.columns.items()} | {"time_s": log["time_s"]})


def _with_budgets(data: Path, cases: list[dict]) -> list[Row]:
    """Return the mean RMSE of the SOC, and the share of rows that give up, for each way in which a log is run."""
    found = []
    for case in cases:
        cell, table = fitted(data, case), casmhe.read_log(data / case["log"]).to_frame()
        for each, budget in product(runs(table, case["group"], cell.capacity_ah), BUDGETS):
            readings = each.table.filter(READINGS)
            result = casmhe.estimate(readings, cell, casmhe.robust(budget=budget), soc0=each.soc0)
            errors = (result.soc - each.table.true_soc.to_numpy())[result.time_s > result.time_s[0] + SETTLE_S]
            found.append((each.way, str(budget), 100 * rms(errors), 100 * np.mean(result.status == "gave_up")))
    table = pd.DataFrame(found, columns=["way", "budget", "RMSE, points", "gave up, % of rows"])
    return table.groupby(["way", "budget"], sort=False).mean().reset_index().to_dict("records")


def _on_measured(data: Path, case: dict) -> Row:
    cell, log = fitted(data, case), casmhe.read_log(data / case["log"])
    with tempfile.TemporaryDirectory() as folder:
        ran = Firmware(Path(folder), "M4F", "single", cell).run(log)
    apart = _apart(ran, casmhe.estimate(log, cell))
    row = {"log": case["log"].split(".")[0], "rows": len(log), "RMS, points": np.sqrt(np.mean(apart**2))}
    return row | {"worst, points": apart.max(), "worst step, 1000 instructions": ran.step_instructions.max() / 1000}


def _apart(ran: controllers.Run, result: casmhe.Result) -> np.ndarray:
    return 100 * np.abs(ran.answers["soc"] - result.soc)
