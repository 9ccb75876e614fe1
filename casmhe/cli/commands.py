"""One function for each command."""

import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

import casmhe
from casmhe.battery.cell import Cell
from casmhe.battery.log import Log
from casmhe.battery.pack import ONE_CELL, as_pack
from casmhe.cli import printable, say
from casmhe.cli.arguments import QUANTITIES
from casmhe.cli.demonstration import demonstrate
from casmhe.cli.long_runs import follow_file
from casmhe.cli.pipe import NO_CELLS, follow_pipe
from casmhe.errors import InputError
from casmhe.estimation.estimator import pack_for
from casmhe.estimation.limiting import check_request
from casmhe.estimation.restarting import REMEDY
from casmhe.estimation.short_logs import compiling_if_worthwhile
from casmhe.estimation.summary import describe_faults
from casmhe.graph import signposts
from casmhe.io.logs import read_log, read_profile
from casmhe.io.long_logs import LongLog, open_log
from casmhe.io.ocv import read_ocv_table
from casmhe.io.reading.hints import Hints
from casmhe.io.tables import check_writable, write_columns
from casmhe.methods import METHODS, resolve
from casmhe.mhe.method import Method


def demo(a: Namespace) -> None:
    demonstrate(Path(a.out))


def simulate(a: Namespace) -> None:
    _check_outputs([a.profile, a.cell], [a.out])
    check_writable(a.out)
    profile = _read(a.profile, a, read_profile) if a.profile else None
    log = casmhe.simulate(a.cell, profile=profile, duration_s=a.duration, soc0=a.soc0, noise_v=a.noise, seed=a.seed)
    write_columns(a.out, log.columns)
    _report(a, f"{len(log)} rows, SOC from {log['true_soc'][0]:.3f} to {log['true_soc'][-1]:.3f}")


def fit(a: Namespace) -> None:
    from casmhe.battery.fitting.fit import fit_cell

    _check_outputs(a.logs, [a.out], plot=a.plot)
    parts = {name: getattr(a, name) for name in ("pairs", "hysteresis", "temperature", "pack")}
    fitted = fit_cell([_read(path, a) for path in a.logs], capacity_ah=a.capacity, soc0=a.soc0, **parts)
    cell = fitted.cell
    casmhe.save_cell(cell, a.out)
    if a.plot:
        from casmhe.plots.fits import plot_fit

        plot_fit(fitted, a.plot)
    extras = {"hysteresis": cell.hysteresis, "temperature": any(cell.activations_k)}
    taus = ", ".join(f"{float(f'{pair.tau_s:.3g}'):g}" for pair in cell.pairs)
    lines = fitted.lines()
    lines.append("structure      " + ", ".join([f"{len(cell.pairs)} RC ({taus} s)", *filter(extras.get, extras)]))
    lines.append(f"SOC covered    {cell.soc_range[0]:.2f} to {cell.soc_range[1]:.2f}")
    lines.append(f"R0             {1e3 * cell.r0_ohm(0.5):.3g} mohm at SOC 0.5 and {cell.reference_c:g} C")
    errors = zip(fitted.logs, fitted.errors_v(), strict=True)
    lines += [f"voltage error  {1e3 * error:.1f} mV RMS on {rows.log.name}" for rows, error in errors]
    _report(a, "\n".join(lines))


def datasheet(a: Namespace) -> None:
    _check_outputs([a.table], [a.out])
    cell = casmhe.from_datasheet(*read_ocv_table(a.table), capacity_ah=a.capacity, resistance_ohm=a.resistance)
    casmhe.save_cell(cell, a.out)
    _report(a, f"OCV from {cell.ocv_v(0.0):.3f} to {cell.ocv_v(1.0):.3f} V")


@signposts.in_use()
def estimate(a: Namespace) -> None:
    _check_outputs([a.log, a.cell], [a.out, a.state, a.cells], plot=a.plot)
    if a.state == "-":
        raise InputError("the state is read as well as written; give --state a file")
    if a.cells == a.out == "-":
        raise InputError("--out and --cells cannot both be the standard output; give one of them a file")
    if a.log == "-" and a.plot:
        raise InputError("a pipe keeps no rows to draw; drop --plot, or give a file")
    if a.hindsight and (a.log == "-" or a.state):
        other = "--state" if a.state else "a pipe"
        raise InputError(f"--hindsight needs the whole log at once, so it cannot go with {other}; give one file")
    for table in filter(None, (a.out, a.cells)):
        check_writable(table)
    cell, method = casmhe.load_cell(a.cell), _method(a)
    limits, hints = _limits(a, cell), Hints(**_hints(a))
    if a.log == "-":
        return _report(a, follow_pipe(_estimator(a, cell, method, None), hints, limits, a.out, a.state, a.cells))
    with nullcontext() if a.hindsight or a.plot else open_log(a.log, hints) as opened:
        log = read_log(a.log, **_hints(a)) if opened is None else opened
        shown = log.excerpt if isinstance(log, LongLog) else log
        _say_notes(shown, a)
        rows = log.rows if isinstance(log, LongLog) else len(log)
        with compiling_if_worthwhile(rows, shown, method, a.hindsight, limits):
            estimator = _estimator(a, cell, method, shown)
            if a.cells and not estimator._takes_cells_of(shown):
                raise InputError(f"{log.name}: {NO_CELLS}")
            if isinstance(log, LongLog):
                summary = follow_file(estimator, log, limits, a.out)
                summary = summary or _estimate_whole(estimator, log.whole(), limits, a)
            else:
                summary = _estimate_whole(estimator, log, limits, a)
    if a.cells:
        write_columns(a.cells, estimator._cell_table() or {})
    if a.state:  # last, so that a run which failed can be made again
        estimator.save(a.state)
    _report(a, summary)


def _estimate_whole(estimator: casmhe.Estimator, log: Log, limits: dict[str, float] | None, a: Namespace) -> str:
    result = estimator.run(log, progress=True, hindsight=a.hindsight, limits=limits)
    write_columns(a.out, result.columns)
    if a.plot:
        result.plot(a.plot)
    return result.summary()


def _estimator(a: Namespace, cell: Cell, method: Method, log: Log | None) -> casmhe.Estimator:
    given = as_pack(a.pack)
    if not (a.state and Path(a.state).exists()):
        return casmhe.Estimator(cell, method, soc0=a.soc0, pack=a.pack if log is None else pack_for(log, cell, a.pack))
    estimator = casmhe.Estimator.load(a.state, cell, method)
    if given and given != (saved := estimator._known_pack or ONE_CELL):
        raise InputError(f"{a.state} is from a pack of {saved}, not {given}; {REMEDY}")
    say(f"carrying on from {a.state}" + ("" if a.soc0 is None else ", so --soc0 is not used"))
    return estimator


def _limits(a: Namespace, cell: Cell) -> dict[str, float] | None:
    flags = {
        "min_voltage_v": a.min_voltage,
        "max_voltage_v": a.max_voltage,
        "max_current_a": a.max_current,
        "pulse_s": a.pulse,
    }
    if not (given := {name: value for name, value in flags.items() if value is not None}):
        return None
    if a.min_voltage is None or a.max_voltage is None:
        raise InputError("the limits need both of one cell's voltages; give --min-voltage and --max-voltage")
    check_request(cell, given)
    return given


def convert(a: Namespace) -> None:
    _check_outputs([a.log], [a.out])
    check_writable(a.out)
    log = casmhe.read_log(a.log, **_hints(a))
    write_columns(a.out, log.columns)
    steps_s = np.diff(log["time_s"])
    counts = {"repeated_time": np.sum(steps_s == 0), "time_backwards": np.sum(steps_s < 0)}
    counts |= {f"missing_{name[:-2]}": np.isnan(log[name]).sum() for name in ("current_a", "voltage_v")}
    ranges = [
        f"{np.fmin.reduce(log[name]):.5g} to {np.fmax.reduce(log[name]):.5g} {name[-1].upper()}"
        for name in ("current_a", "voltage_v")
    ]
    lines = [f"{len(log)} rows over {np.ptp(log['time_s']):.8g} s, {', '.join(ranges)} (discharge is positive)"]
    _report(a, "\n".join([*log.notes, *lines, f"faults: {describe_faults((k, n) for k, n in counts.items() if n)}"]))


def variability(a: Namespace) -> None:
    _check_outputs([a.log], [], plot=a.plot)
    result = casmhe.variability(_read(a.log, a), horizon=a.horizon)
    if a.plot:
        result.plot(a.plot)
    print(result)


def export(a: Namespace) -> None:
    casmhe.export(a.cell, _method(a), out=a.out, pack=a.pack, precision=a.precision, prefix=a.prefix)
    _report(a, f"Wrote the estimator to {a.out}; make builds its example there")


def fleet(a: Namespace) -> int:
    options = {name: getattr(a, name) for name in ("out", "soc0", "hindsight", "pack", "workers", "scheduler")}
    table = casmhe.fleet(a.logs, a.cell, _method(a), read_options=_hints(a), progress=True, **options)
    failed, weak = table[table.status == "failed"], table[table.weak != ""]
    for row in failed.itertuples():
        say(f"failed: {row.log}: {row.message}")
    done = f"{len(table) - len(failed) - table.skipped.sum()} done{' in hindsight' if a.hindsight else ''}"
    counts = f"{done}, {table.skipped.sum()} skipped, {len(failed)} failed"
    lines = [f"weak: {row.log}: {row.weak}" for row in weak.itertuples()]
    _report(a, "\n".join([*lines, f"{counts}, {len(weak)} weak; see {Path(a.out, 'summary.csv')}"]))
    return int(len(failed) > 0)


def _hints(a: Namespace) -> dict[str, Any]:
    given = {kind: {q: getattr(a, f"{q}_{kind}", None) for q in QUANTITIES} for kind in ("column", "unit")}
    hints = {f"{kind}s": {q: text for q, text in texts.items() if text} for kind, texts in given.items()}
    return hints | {"current_sign": a.current_sign, "sheet": a.sheet}


def _read(path: str, a: Namespace, read: Callable[..., Log] = read_log) -> Log:
    log = read(path, **_hints(a))
    _say_notes(log, a)
    return log


def _say_notes(log: Log, a: Namespace) -> None:
    if log.notes[0] != "format: clean log" or a.current_sign:
        say(f"{log.name}: {'; '.join(log.notes)}")


def _method(a: Namespace) -> Method:
    flags = ("horizon", "every", "solver", "hessian", "iterations")
    options = {name: getattr(a, name) for name in flags if getattr(a, name, None) is not None}
    name = resolve(a.method).name
    if name == "ekf" and options:
        raise InputError(f"ekf has no window and no solver; drop --{next(iter(options))}")
    return METHODS[name](**options)


def _report(a: Namespace, text: str) -> None:
    taken = "-" in (a.out, getattr(a, "cells", None))
    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr if taken else sys.stdout)


def _check_outputs(inputs: list[str | None], outputs: list[str | None], *, plot: str | None = None) -> None:
    """Before any work: no output may take the place of an input or of another output."""
    taken = {Path(path).resolve() for path in inputs if path and Path(path).is_file()}
    for path in [Path(path) for path in (*outputs, plot) if path and path != "-"]:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file in it")
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice, and would be overwritten; choose another name for the output")
        taken.add(path.resolve())
    if plot:
        from casmhe.plots.figures import check_format

        check_format(plot)
