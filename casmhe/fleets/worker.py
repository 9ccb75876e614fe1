"""The work on one log of a fleet. Bytes come in and go out, so a worker needs no shared disk."""

import copy
import io
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from casmhe import __version__
from casmhe.cell.elements.base import CELL_TEMPERATURE
from casmhe.cell.elements.view import arrhenius
from casmhe.cell.measured_log import Log, column_or_nan
from casmhe.cell.parameters import Cell
from casmhe.errors import CasmheWarning, InputError
from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.estimation.result import Result, describe_faults
from casmhe.graph.tracing import CASADI_LOCK
from casmhe.io.logs import read_file
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.tables import CsvWriter
from casmhe.mhe.method import Method
from casmhe.pack.layout import Pack, as_pack, layout_of
from casmhe.pack.weak_cell_alarms import alarm_lines

_estimators: dict[tuple[str, Pack, bool], PackEstimator] = {}
MOST_KEPT = 4  # layouts of one fleet


@dataclass(frozen=True)
class Settings:
    cell: Cell
    method: Method
    soc0: float | None
    hindsight: bool
    pack: str | None
    read_options: dict[str, Any]
    version: str
    key: str  # the same for settings that give the same results


def work(settings: Settings, name: str, data: bytes) -> tuple[bytes, dict[str, Any]]:
    """Return the result as CSV, and its line of the summary."""
    if settings.version != __version__:
        raise InputError(f"a worker has casmhe {__version__}, not {settings.version}; install the same on all")
    remarks = Remarks()
    log = read_file(io.BytesIO(data), name, Hints(**settings.read_options), remarks)
    pack, has_cells = layout_of(log, as_pack(settings.pack), settings.cell)
    result, cause = _estimate(settings, log, pack, has_cells)
    text = io.StringIO()
    CsvWriter(text).write(result.columns)
    said = [f"{name}: {warning}" for warning in remarks.warnings]
    said += [note for note in log.notes if note.startswith("sign") and "clean log" not in note]
    return text.getvalue().encode(), _summary(result, pack) | {"check": cause or "", "message": "; ".join(said)}


def _estimate(settings: Settings, log: Log, pack: Pack, has_cells: bool) -> tuple[Result, str | None]:
    """Return the result and its diagnosis."""
    key = settings.key, pack, has_cells
    with CASADI_LOCK:  # Dask runs tasks on threads
        if key not in _estimators:  # building one takes longer than running most logs
            for old in [old for old in _estimators if old[0] != settings.key or len(_estimators) >= MOST_KEPT]:
                del _estimators[old]
            with warnings.catch_warnings(action="ignore", category=CasmheWarning):  # the client has given them
                _estimators[key] = PackEstimator(settings.cell, settings.method, settings.soc0, str(pack))
            _estimators[key].settle_layout(pack, has_cells)
            _estimators[key].warns = False
        estimator = _estimators[key]
        estimator.reset()
        if settings.hindsight or not estimator.engine.runner.compiled:
            return estimator.run(log, hindsight=settings.hindsight), estimator.cause
        estimator = copy.copy(estimator)
    return estimator.run(log), estimator.cause  # compiled code needs neither CasADi nor Python's own lock


def _summary(result: Result, pack: Pack) -> dict[str, Any]:
    cell, late = result.cell, slice(len(result) // 2, None)
    temperature_c = result.columns.get(CELL_TEMPERATURE, column_or_nan(result.log, "temperature_c"))
    temperature_c = np.nan_to_num(temperature_c, nan=cell.reference_c).clip(-80, 150)
    temperature_factor = arrhenius(cell.r0_activation_k, temperature_c, cell.reference_c)
    nominal_ohm = cell.r0_ohm(result.columns.get("soc_mean", result.soc)) * temperature_factor * pack.factor("r0_ohm")
    alarms = {} if (cells := result.cells) is None else alarm_lines(cells)
    return {
        "status": "ok",
        "weak": "; ".join(alarms.values()),
        "rows": len(result),
        "final_soc": float(result.soc[-1]),
        "final_soc_std": float(result.soc_std[-1]),
        "capacity_ah": float(result.columns.get("capacity_ah", [np.nan])[-1]),
        "r0_ohm": float(np.median(result.r0_ohm[late])),
        "r0_factor": float(np.median((result.r0_ohm / nominal_ohm)[late])),
        "faults": describe_faults(result.faults.items()),
    }
