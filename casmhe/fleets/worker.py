"""The work on one log of a fleet. Bytes come in and go out, so a worker needs no shared disk."""

import copy
import io
import tempfile
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from casmhe import __version__
from casmhe.ageing import wording
from casmhe.ageing.assessment import assess
from casmhe.ageing.result import Health
from casmhe.ageing.timeline import Timeline
from casmhe.cell.elements.base import CELL_TEMPERATURE
from casmhe.cell.elements.view import arrhenius
from casmhe.cell.measured_log import Log, column_or_nan
from casmhe.cell.parameters import Cell
from casmhe.errors import CasmheWarning, InputError
from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.estimation.report_layout import Columns
from casmhe.estimation.result import Result, describe_faults
from casmhe.graph.tracing import CASADI_LOCK
from casmhe.io.logs import read_file
from casmhe.io.reading.archives import writing_temporary
from casmhe.io.reading.binary.dbc import read_dbc
from casmhe.io.reading.hints import Hints
from casmhe.io.reading.notes_and_warnings import Remarks
from casmhe.io.tables import CsvWriter
from casmhe.mhe.method import Method
from casmhe.pack.layout import Pack, as_pack, layout_of
from casmhe.pack.weak_cell_alarms import alarm_lines

_estimators: dict[tuple[str, Pack, bool], PackEstimator] = {}
MOST_KEPT = 6  # kinds of battery


@dataclass(frozen=True)
class Options:
    """What is the same for all logs."""

    method: Method
    soc0: float | None
    hindsight: bool
    read_options: dict[str, Any]
    end_of_life: float | None  # None, unless their health is asked for
    dbc_text: str | None = field(default=None, init=False)  # a character a byte, so that it fits in the settings' key

    def __post_init__(self) -> None:
        """Carry the DBC file's content, and not its path: a worker may lack the file, and a rerun must see a change."""
        if (path := self.read_options.get("dbc")) is not None:
            object.__setattr__(self, "dbc_text", read_dbc(path).decode("latin-1"))
            object.__setattr__(self, "read_options", self.read_options | {"dbc": Path(path).name})


@dataclass(frozen=True)
class Settings:
    cell: Cell
    pack: str | None
    options: Options
    version: str
    key: str  # the same for settings that give the same results


def work(settings: Settings, name: str, data: bytes) -> tuple[list[bytes], dict[str, Any]]:
    """Return the result as CSV and any report, and the log's line of the summary."""
    if settings.version != __version__:
        raise InputError(f"a worker has casmhe {__version__}, not {settings.version}; install the same on all")
    remarks = Remarks()
    log = _read(settings.options, name, data, remarks)
    said = [f"{name}: {warning}" for warning in remarks.warnings]
    if end_of_life := settings.options.end_of_life:
        files, summary = _health(settings, log, end_of_life, said)
    else:
        pack, has_cells = layout_of(log, as_pack(settings.pack), settings.cell)
        result, cause = _estimate(settings, log, pack, has_cells)
        files, summary = [_csv(result.columns)], _summary(result, pack) | {"check": cause or ""}
    said += [note for note in log.notes if note.startswith("sign") and "clean log" not in note]
    return files, summary | {"status": "ok", "message": "; ".join(said)}


def _read(options: Options, name: str, data: bytes, remarks: Remarks) -> Log:
    keywords = dict(options.read_options)
    with ExitStack() as stack:
        if options.dbc_text is not None:
            with writing_temporary():
                keywords["dbc"] = Path(stack.enter_context(tempfile.TemporaryDirectory()), keywords["dbc"])
                keywords["dbc"].write_bytes(options.dbc_text.encode("latin-1"))
        return read_file(io.BytesIO(data), name, Hints(**keywords), remarks)


def _csv(columns: Columns) -> bytes:
    text = io.StringIO()
    CsvWriter(text).write(columns)
    return text.getvalue().encode()


def _health(settings: Settings, log: Log, end_of_life: float, remarks: list[str]) -> tuple[list[bytes], dict[str, Any]]:
    from casmhe.ageing.report import report_html

    with CASADI_LOCK, Timeline([log], Hints()) as timeline:  # the lock serves for Matplotlib's settings too
        timeline.remarks += remarks
        battery = assess(timeline, settings.cell, as_pack(settings.pack), end_of_life)
        report = report_html(battery)
    present = battery.present
    return [_csv(battery.table(None)), report.encode()], Health(battery).to_dict() | {
        "weak": "; ".join(wording.alarms(battery)),
        "rows": len(log),
        "final_soc": present.last["soc"],
        "final_soc_std": present.last["soc_std"],
        "r0_ohm": present.last["r0_ohm"],
        "faults": describe_faults(present.faults.items()),
        "check": wording.check(battery) or "",
    }


def _estimate(settings: Settings, log: Log, pack: Pack, has_cells: bool) -> tuple[Result, str | None]:
    """Return the result and its diagnosis."""
    key, options = (settings.key, pack, has_cells), settings.options
    with CASADI_LOCK:  # Dask runs tasks on threads
        if key not in _estimators:  # building one takes longer than running most logs
            if len(_estimators) >= MOST_KEPT:
                del _estimators[next(iter(_estimators))]
            with warnings.catch_warnings(action="ignore", category=CasmheWarning):  # the client has given them
                _estimators[key] = PackEstimator(settings.cell, options.method, options.soc0, str(pack))
            _estimators[key].settle_layout(pack, has_cells)
            _estimators[key].warns = False
        estimator = _estimators[key]
        estimator.reset()
        if options.hindsight or not estimator.engine.runner.compiled:
            return estimator.run(log, hindsight=options.hindsight), estimator.cause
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
        "weak": "; ".join(alarms.values()),
        "rows": len(result),
        "final_soc": float(result.soc[-1]),
        "final_soc_std": float(result.soc_std[-1]),
        "capacity_ah": float(result.columns.get("capacity_ah", [np.nan])[-1]),
        "r0_ohm": float(np.median(result.r0_ohm[late])),
        "r0_factor": float(np.median((result.r0_ohm / nominal_ohm)[late])),
        "faults": describe_faults(result.faults.items()),
    }
