"""Estimate over many logs, and sum them up."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from casmhe import __version__
from casmhe.cell.elements.checks import trial
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError, check_count
from casmhe.estimation.pack_estimator import check_soc0
from casmhe.estimation.parallel_mhe import build_step
from casmhe.fleets import pools
from casmhe.fleets.folder import Folder
from casmhe.fleets.worker import Settings, work
from casmhe.io.cells import as_cell, cell_to_dict
from casmhe.io.files import PathLike
from casmhe.io.reading.file_formats import check_size
from casmhe.io.reading.hints import Hints
from casmhe.methods import resolve
from casmhe.methods.saved_settings import setting_name, settings_of
from casmhe.mhe.method import Method, is_concurrent
from casmhe.pack.layout import as_pack

WEAK_CAPACITY, WEAK_RESISTANCE = 0.95, 1.2  # of the fleet's median
NUMBERS = ("rows", "final_soc", "final_soc_std", "capacity_ah", "r0_ohm", "r0_factor")
COLUMNS = ("log", "status", "weak", *NUMBERS, "faults", "result", "message", "check")


def fleet(
    logs: Iterable[PathLike],
    cell: Cell | PathLike,
    method: Method | str | None = None,
    *,
    out: PathLike,
    soc0: float | None = None,
    hindsight: bool = False,
    pack: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Any:
    """Estimate over many logs, and write a result for each and summary.csv.

    Args:
        logs: The files.
        cell: A `Cell`, a cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
        method: A method such as `multirate(every=10)`, or its name. Default None, for `robust()`.
        out: The folder for the results.
        soc0: The first guess of every log's SOC, from 0 to 1. Default None, to read it from each first voltage.
        hindsight: Whether each row's estimate and band come from the whole log, later rows too. Default False.
        pack: How many of that cell each log is of, in series and in parallel, such as '96s2p'. Default None, for one
            cell, or for a string of as many as a log has cell voltages.
        workers: How many local processes. Default None, for one per core that this process may use.
        scheduler: The address of a Dask cluster to use instead. Default None.
        read_options: Keywords for `read_log`: columns, units, current_sign and sheet. Default None.
        progress: Whether to show a progress bar on a terminal. Default False.

    Returns the summary as a DataFrame. A log that fails has the status 'failed'; one that was finished before, with the
    same settings, is `skipped`.
    """
    import pandas as pd
    from tqdm import tqdm

    logs = [logs] if isinstance(logs, str | os.PathLike) else logs
    given = {Path(log).parent.resolve() / Path(log).name: str(log) for log in logs}
    if not given or (workers is not None and scheduler):
        raise InputError("a fleet needs one log or more, and either workers or a scheduler, not both")
    wanted = pools.usable_cores() if workers is None else check_count("workers", workers, 1024)
    count = min(wanted, len(given))
    settings = _settings(as_cell(cell), resolve(method), soc0, bool(hindsight), pack, dict(read_options or {}))
    folder = Folder(Path(out), list(given))

    def run_log(log: Path) -> dict[str, Any]:
        try:
            check_size(log.stat().st_size)
            data = log.read_bytes()
            fingerprint = hashlib.sha256(settings.key.encode() + data).hexdigest()
            if not (summary := (earlier := folder.finished(log, fingerprint))):
                result, summary = call(work, settings, log.name, data)
                folder.store(log, fingerprint, result, summary)
            return summary | {"result": folder.names[log], "skipped": bool(earlier)}
        except Exception as error:  # whatever goes wrong with one log costs that log only
            folder.mark_outdated(log)
            cause = f"{error.strerror or error}; check the path" if isinstance(error, OSError) else str(error)
            return {"status": "failed", "message": cause or repr(error), "skipped": False}

    with pools.cluster(scheduler) if scheduler else pools.local(count) as (call, thread_count):
        folder.mark_summary_outdated()  # so that a run cut short does not leave the last one's
        threads = ThreadPoolExecutor(thread_count)
        try:
            done = threads.map(run_log, given)
            rows = list(tqdm(done, total=len(given), unit="log", leave=False, disable=None if progress else True))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)  # closing the pool ends what is still running
    table = pd.DataFrame(rows).assign(log=list(given.values())).reindex(columns=[*COLUMNS, "skipped"])
    table = table.astype(dict.fromkeys(NUMBERS, float))
    table["weak"] = _weaknesses(table)
    for name in ("faults", "result", "message", "check"):
        table[name] = [text if isinstance(text, str) else "" for text in table[name]]
    folder.store_summary({name: table[name].to_numpy() for name in COLUMNS})
    return table


def _settings(
    cell: Cell, method: Method, soc0: float | None, hindsight: bool, pack: str | None, read_options: dict[str, Any]
) -> Settings:
    """Check the settings here, so that a mistake is one error and not one for each log."""
    check_soc0(soc0)
    if is_concurrent(method):
        raise InputError("a concurrent parallel is for live data; use concurrent=False in a fleet")
    Hints(**read_options)
    pack = None if pack is None else str(as_pack(pack))
    fingerprint = _method_fingerprint(cell, method)
    equations = [f"{number:.10g}" for element in cell.elements for number in trial(element)[1]]
    everything = [__version__, cell_to_dict(cell), equations, fingerprint, soc0, hindsight, pack, read_options]
    key = hashlib.sha256(json.dumps(everything, sort_keys=True, default=float).encode()).hexdigest()
    return Settings(cell, method, soc0, hindsight, pack, read_options, __version__, key)


def _method_fingerprint(cell: Cell, method: Method) -> dict[str, Any]:
    described = settings_of(method)
    for name, part in build_step(cell, method).parts.items():
        described[setting_name(name, "variables")] = part.dynamics.variables
        if part.terms is not None:
            described[setting_name(name, "terms")] = part.terms.fingerprints(part.terms.quantities)
    return described


def _weaknesses(table: Any) -> list[str]:
    """Describe what is weak in each battery: against the fleet, and then a string's own cells with an alarm."""

    def reasons(capacity: float, resistance: float, cells: Any) -> Iterator[str]:
        if capacity < WEAK_CAPACITY:
            yield f"capacity {capacity - 1:+.0%}"
        if resistance > WEAK_RESISTANCE:
            yield f"resistance {resistance - 1:+.0%}"
        if cells and isinstance(cells, str):
            yield cells

    shares = (table[name] / np.float64(table[name].dropna().median()) for name in ("capacity_ah", "r0_factor"))
    return [" and ".join(reasons(*each)) for each in zip(*shares, table["weak"], strict=True)]
