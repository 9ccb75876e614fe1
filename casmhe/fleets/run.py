"""Estimate over many logs, and sum them up."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from casmhe import __version__
from casmhe.ageing.assessment import END_OF_LIFE, check_end_of_life
from casmhe.cell.elements.checks import trial
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError, check_count
from casmhe.estimation.pack_estimator import check_soc0
from casmhe.estimation.parallel_mhe import build_step
from casmhe.fleets import pools
from casmhe.fleets.folder import Folder
from casmhe.fleets.listing import Entry, cell_of, read_list
from casmhe.fleets.summary import index_html, table_of
from casmhe.fleets.worker import Options, Settings, work
from casmhe.graph.tracing import CASADI_LOCK
from casmhe.io.cells import as_cell, cell_to_dict
from casmhe.io.files import PathLike, readable
from casmhe.io.read_options import as_hints
from casmhe.io.reading.size_limits import check_size
from casmhe.methods import resolve
from casmhe.methods.saved_settings import setting_name, settings_of
from casmhe.mhe.method import Method, is_concurrent
from casmhe.pack.layout import as_pack


def fleet(
    logs: Iterable[PathLike] = (),
    cell: Cell | PathLike | None = None,
    method: Method | str | None = None,
    *,
    out: PathLike,
    soc0: float | None = None,
    hindsight: bool = False,
    pack: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    read_options: Mapping[str, Any] | PathLike | None = None,
    progress: bool = False,
    list_csv: PathLike | None = None,
    health: bool = False,
    end_of_life: float = END_OF_LIFE,
) -> Any:
    """Estimate over many logs, and write a result for each and summary.csv.

    Args:
        logs: The files. Default (), for those of `list_csv`.
        cell: A `Cell`, a cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
            Default None, if the list gives each log its own.
        method: A method such as `multirate(every=10)`, or its name. Default None, for `robust()`.
        out: The folder for the results.
        soc0: The first guess of every log's SOC, from 0 to 1. Default None, to read it from each first voltage.
        hindsight: Whether each row's estimate and band come from the whole log, later rows too. Default False.
        pack: How many of that cell each log is of, in series and in parallel, such as '96s2p'. Default None, for one
            cell, or for a string of as many as a log has cell voltages.
        workers: How many local processes. Default None, for one per core that this process may use.
        scheduler: The address of a Dask cluster to use instead. Default None.
        read_options: Keywords for `read_log`, or a file from `casmhe convert --save-read-options`. Default None.
        progress: Whether to show a progress bar on a terminal. Default False.
        list_csv: A table with the column `log`, and any of `cell`, `pack` and `capacity` for that log. Default None.
        health: Whether to write each battery's health, with its report, instead of an estimate of each row; and
            index.html, which ranks them. Default False.
        end_of_life: For `health`, the share of its rating at which a battery is worn out. Default 0.8.

    Returns the summary as a DataFrame. A log that fails has the status 'failed'; one that was finished before, with the
    same settings, is `skipped`.
    """
    from tqdm import tqdm

    entries = [Entry.of(log) for log in ([logs] if isinstance(logs, str | os.PathLike) else logs)]
    if entries and cell is None:
        raise InputError("the logs need a cell; give --cell, or a list that names each log's")
    entries = list(
        {replace(each, name=""): each for each in entries + (read_list(list_csv) if list_csv else [])}.values()
    )
    if not entries or (workers is not None and scheduler):
        raise InputError("a fleet needs one log or more, and either workers or a scheduler, not both")
    wanted = pools.usable_cores() if workers is None else check_count("workers", workers, 1024)
    default = None if cell is None else as_cell(cell)
    common = Options(
        method=resolve(method),
        soc0=soc0,
        hindsight=bool(hindsight),
        read_options=vars(as_hints(read_options)),
        end_of_life=check_end_of_life(end_of_life) if health else None,
    )
    _check(common, pack)
    others = [Path(list_csv)] if list_csv else []
    folder = Folder(Path(out), list(dict.fromkeys(each.path for each in entries)), others, has_reports=health)
    first_of = {each.path: each for each in reversed(entries)}

    @cache
    def settings_for(cell: str, own_pack: str, capacity: str) -> Settings:
        return _settings(cell_of(Entry("", Path(), cell, own_pack, capacity), default), own_pack or pack, common)

    if default:  # a mistake in it is one error, and not one for each log
        settings_for("", "", "")

    def run_log(entry: Entry) -> dict[str, Any]:
        log = entry.path
        if first_of[log] is not entry:
            return _failure(entry, "it is listed twice, with another cell or pack; keep one line")
        try:
            with CASADI_LOCK:  # a method's fingerprint is traced
                settings = settings_for(entry.cell, entry.pack, entry.capacity)
            check_size(log.stat().st_size)
            data = log.read_bytes()
            fingerprint = hashlib.sha256(settings.key.encode() + data).hexdigest()
            if not (summary := (earlier := folder.finished(log, fingerprint))):
                files, summary = pool.call(work, settings, readable(log.name), data)
                folder.store(log, fingerprint, files, summary)
            names = dict(zip(("result", "report"), folder.files_of(log), strict=False))
            return summary | names | {"log": entry.name, "skipped": bool(earlier), "kind": settings.key}
        except Exception as error:  # whatever goes wrong with one log costs that log only
            folder.mark_outdated(log)
            cause = f"{error.strerror or error}; check the path" if isinstance(error, OSError) else str(error)
            return _failure(entry, cause or repr(error))

    with (
        pools.cluster(scheduler) if scheduler else pools.local(min(wanted, len(entries))) as pool,
        tqdm(total=len(entries), unit="log", leave=False, disable=None if progress else True) as bar,
    ):
        folder.mark_summary_outdated()  # so that a run cut short does not leave the last one's
        table = table_of(pool.map(run_log, entries, bar.update), health=bool(health))
    index = index_html(table, end_of_life) if health else None
    folder.store_summary({name: table[name].to_numpy() for name in table.columns.drop("skipped")}, index)
    return table


def _failure(entry: Entry, message: str) -> dict[str, Any]:
    return {"log": entry.name, "status": "failed", "message": readable(message), "skipped": False}


def _check(options: Options, pack: str | None) -> None:
    check_soc0(options.soc0)
    as_pack(pack)
    if is_concurrent(options.method):
        raise InputError("a concurrent parallel is for live data; use concurrent=False in a fleet")
    is_plain = settings_of(options.method) == settings_of(resolve(None)) and options.soc0 is None
    if options.end_of_life is not None and not is_plain:
        raise InputError("health has its own method, priors and first guess; drop those, or drop --health")


def _settings(cell: Cell, pack: str | None, options: Options) -> Settings:
    pack = None if pack is None else str(as_pack(pack))
    equations = [f"{number:.10g}" for element in cell.elements for number in trial(element)[1]]
    chosen = vars(options) | {"method": None if options.end_of_life else _method_fingerprint(cell, options.method)}
    everything = [__version__, cell_to_dict(cell), equations, pack, chosen]
    key = hashlib.sha256(json.dumps(everything, sort_keys=True, default=float).encode()).hexdigest()
    return Settings(cell, pack, options, __version__, key)


def _method_fingerprint(cell: Cell, method: Method) -> dict[str, Any]:
    described = settings_of(method)
    for name, part in build_step(cell, method).parts.items():
        described[setting_name(name, "variables")] = part.dynamics.variables
        if part.terms is not None:
            described[setting_name(name, "terms")] = part.terms.fingerprints(part.terms.quantities)
    return described
