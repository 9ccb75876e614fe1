"""One log's work. Bytes come in and go out, so a worker needs no shared disk."""

import io
import tempfile
import threading
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from casmhe import __version__
from casmhe.battery.cell import Cell
from casmhe.battery.circuit import arrhenius
from casmhe.errors import CasmheWarning, InputError
from casmhe.estimation.estimator import Estimator
from casmhe.estimation.result import Result, describe_faults
from casmhe.io.logs import read_log
from casmhe.io.tables import write_table
from casmhe.mhe.method import Method

_lock = threading.Lock()  # Dask runs tasks on threads; IPOPT and the kept estimator allow one at a time
_kept: dict[str, Estimator] = {}


@dataclass(frozen=True)
class Settings:
    cell: Cell
    method: Method
    soc0: float | None
    read_options: dict[str, Any]
    version: str
    key: str  # the same for settings that give the same results


def work(settings: Settings, name: str, data: bytes) -> tuple[bytes, dict[str, Any]]:
    """The result as CSV, and its line of the summary."""
    if settings.version != __version__:
        raise InputError(f"a worker has casmhe {__version__}, not {settings.version}; install the same on all")
    with _lock, tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        if settings.key not in _kept:  # building one takes longer than running most logs
            _kept.clear()
            _kept[settings.key] = Estimator(settings.cell, settings.method, soc0=settings.soc0)
        caught.clear()
        warnings.simplefilter("always", CasmheWarning)
        Path(folder, name).write_bytes(data)
        log = read_log(Path(folder, name), **settings.read_options)
        _kept[settings.key].reset()
        result = _kept[settings.key].run(log)
    text = io.StringIO()
    write_table(text, result.columns)
    said = [str(warning.message) for warning in caught if warning.category is CasmheWarning]
    said += [note for note in log.notes if note.startswith("sign") and "clean log" not in note]
    return text.getvalue().encode(), _summary(result) | {"message": "; ".join(said)}


def _summary(result: Result) -> dict[str, Any]:
    cell, late = result.cell, slice(len(result) // 2, None)
    temperature_c = result.log.columns.get("temperature_c", np.full(len(result), cell.reference_c))
    warmth = arrhenius(
        cell.r0_activation_k, np.nan_to_num(temperature_c, nan=cell.reference_c).clip(-80, 150), cell.reference_c
    )
    return {
        "status": "ok",
        "rows": len(result),
        "final_soc": float(result.soc[-1]),
        "final_soc_std": float(result.soc_std[-1]),
        "capacity_ah": float(result.columns.get("capacity_ah", [np.nan])[-1]),
        "r0_ohm": float(np.median(result.r0_ohm[late])),
        "r0_factor": float(np.median((result.r0_ohm / (cell.r0_ohm(result.soc) * warmth))[late])),
        "faults": describe_faults(result.faults.items()),
    }
