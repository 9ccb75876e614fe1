"""The exported C on emulated controllers: its size, its instructions, and how far it is from Python."""

import json
import tempfile
from pathlib import Path

import numpy as np

import casmhe
from benchmarks import controllers
from benchmarks.controllers import Firmware
from benchmarks.report import Report, Row
from benchmarks.scale import CELL, cycling
from benchmarks.service import fitted
from benchmarks.soak import with_faults

CASES = [
    ("M4F", "single", "robust"),
    ("M7", "single", "robust"),
    ("M7", "double", "robust"),
    ("M4F", "double", "robust"),
    ("M4F", "single", "robust, no hypotheses"),
    ("M4F", "single", "ekf"),
    ("M4F", "single", "multirate"),
]
METHODS = {"multirate": casmhe.multirate(solver="rti"), "robust, no hypotheses": casmhe.robust(hypotheses=False)}
ROWS_WITH_LIMITS = 200


def run(report: Report) -> None:
    if not controllers.is_installed():
        return report.skip("On a controller", controllers.REMEDY)
    log = with_faults(cycling(500 if report.quick else 20_000), seed=0, every=5000)
    report.table("On a controller", [_measured(log, *case) for case in CASES[: 1 if report.quick else None]])
    if not report.service or report.quick:
        return report.skip("Single precision on measured logs", "give --service, and not --quick")
    cases = json.loads((report.service / "cases.json").read_text())
    report.table("Single precision on measured logs", [_on_measured(report.service, case) for case in cases])


def _measured(log: casmhe.Log, core: str, precision: str, name: str) -> Row:
    method = METHODS.get(name, name)
    with tempfile.TemporaryDirectory() as folder:
        firmware = Firmware(Path(folder), core, precision, CELL, method)
        ran, limited = firmware.run(log, 0.5), firmware.run(log[:ROWS_WITH_LIMITS], 0.5, limits=True)
        (flash, ram), (with_limits, _) = firmware.sizes(limits=False), firmware.sizes(limits=True)
        sizes = {"flash": flash, "with limits": with_limits, "RAM": ram, "of it per cell": firmware.symbols()["state"]}
    sizes["stack"] = max(ran.stack_bytes, limited.stack_bytes)
    steps = ran.step_instructions
    counts = {"median": np.median(steps), "mean": steps.mean(), "worst": steps.max()}
    counts["limits"] = limited.limits_instructions.max()
    return {
        "core": core,
        "precision": precision,
        "method": name,
        **{f"{part}, KiB": size / 1024 for part, size in sizes.items()},
        **{f"{which}, 1000 instructions": count / 1000 for which, count in counts.items()},
        "from Python, points": _apart(ran, casmhe.estimate(log, CELL, method, soc0=0.5)).max(),
    }


def _on_measured(data: Path, case: dict) -> Row:
    cell, log = fitted(data, case), casmhe.read_log(data / case["log"])
    with tempfile.TemporaryDirectory() as folder:
        ran = Firmware(Path(folder), "M4F", "single", cell).run(log)
    apart = _apart(ran, casmhe.estimate(log, cell))
    row = {"log": case["log"].split(".")[0], "rows": len(log), "RMS, points": np.sqrt(np.mean(apart**2))}
    return row | {"worst, points": apart.max(), "worst step, 1000 instructions": ran.step_instructions.max() / 1000}


def _apart(ran: controllers.Run, result: casmhe.Result) -> np.ndarray:
    return 100 * np.abs(ran.answers["soc"] - result.soc)
