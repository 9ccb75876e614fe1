"""The commands, each a function of the parsed arguments."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import casmhe
from casmhe.cell.elements.base import Element
from casmhe.cell.elements.declarations import Parameter
from casmhe.cli import say
from casmhe.cli.estimate import estimate as estimate
from casmhe.cli.flags import cell_of, check_outputs, method_of, read, report
from casmhe.cli.reader_flags import hints_of
from casmhe.errors import InputError
from casmhe.estimation.pack_estimator import PackEstimator
from casmhe.estimation.result import describe_faults
from casmhe.graph.compiling import cache_only
from casmhe.io import read_options
from casmhe.io.files import write_json
from casmhe.io.logs import read_profile, read_with_options
from casmhe.io.ocv_tables import read_ocv_table
from casmhe.io.tables import check_writable, write_columns, write_csv
from casmhe.mhe.method import Method

SCORED_FROM_S = 1000


def simulate(a: Namespace) -> None:
    check_outputs([a.profile, a.cell], [a.out])
    check_writable(a.out)
    profile = read(a.profile, a, read_profile) if a.profile else None
    log = casmhe.simulate(cell_of(a), profile=profile, duration_s=a.duration, soc0=a.soc0, noise_v=a.noise, seed=a.seed)
    write_columns(a.out, log.columns)
    report(a, f"{len(log)} rows, SOC from {log['true_soc'][0]:.3f} to {log['true_soc'][-1]:.3f}")


def fit(a: Namespace) -> None:
    from casmhe.fitting.fit import fit_cell

    check_outputs([*a.logs, *a.elements], [a.out], plot=a.plot)
    parts = {name: getattr(a, name) for name in ("pairs", "hysteresis", "temperature", "thermal", "pack", "soc0")}
    parts |= {"elements": [_with_its_own_values(kind) for kind in a.kinds], "priors": dict(a.prior)}
    parts |= {"chemistry": a.chemistry, "rated_ah": a.rated}
    fitted = fit_cell([read(path, a) for path in a.logs], capacity_ah=a.capacity, **parts)
    cell = fitted.cell
    casmhe.save_cell(cell, a.out)
    if a.plot:
        from casmhe.plots.fits import plot_fit

        plot_fit(fitted, a.plot)
    extras = {"hysteresis": cell.hysteresis, "temperature": any(cell.activations_k)}
    taus = ", ".join(f"{float(f'{pair.tau_s:.3g}'):g}" for pair in cell.pairs)
    lines = fitted.lines()
    if cell.chemistry:
        lines.append(f"chemistry      {cell.chemistry}, {'as given' if a.chemistry else 'by its voltage'}")
    lines.append("structure      " + ", ".join([f"{len(cell.pairs)} RC ({taus} s)", *filter(extras.get, extras)]))
    lines.append(f"SOC covered    {cell.soc_range[0]:.2f} to {cell.soc_range[1]:.2f}")
    lines.append(f"R0             {1e3 * cell.r0_ohm(0.5):.3g} mohm at SOC 0.5 and {cell.reference_c:g} C")
    lines += [f"{type(each).__name__:14} {_parameters_in_words(each)}" for each in cell.elements]
    if cell.variations:
        lines.append(
            f"left open      {len(cell.variations)} of the ways in which it may differ, which the estimator learns"
        )
    errors = zip(fitted.logs, fitted.errors_v(), strict=True)
    lines += [f"voltage error  {1e3 * error:.1f} mV RMS on {rows.log.name}" for rows, error in errors]
    lines += [f"thermal error  {trace.error_c:.2f} C RMS on {trace.name}" for trace in fitted.temperatures]
    report(a, "\n".join(lines))


def _with_its_own_values(kind: type[Element]) -> Element:
    if required := [name for name, parameter in kind.parameters.items() if parameter.value is ...]:
        raise InputError(f"{required[0]} of {kind.__name__} has no value for the fit to start from; declare one")
    return kind()


def _parameters_in_words(element: Element) -> str:
    def words(name: str, parameter: Parameter) -> str:
        value = getattr(element, name)
        return f"{name} {value(0.5):.4g} at SOC 0.5" if parameter.curve else f"{name} {value:.4g}"

    return ", ".join(words(name, parameter) for name, parameter in element.parameters.items())


def datasheet(a: Namespace) -> None:
    check_outputs([a.table], [a.out])
    cell = casmhe.from_datasheet(
        *(read_ocv_table(a.table) if a.table else ()),
        capacity_ah=a.capacity,
        resistance_ohm=a.resistance,
        chemistry=a.chemistry,
        min_voltage_v=a.min_voltage,
        max_voltage_v=a.max_voltage,
    )
    casmhe.save_cell(cell, a.out)
    report(a, f"OCV from {cell.ocv_v(0.0):.3f} to {cell.ocv_v(1.0):.3f} V")


def convert(a: Namespace) -> None:
    check_outputs([a.log, a.dbc], [a.out, a.save_read_options])
    check_outputs([a.read_options], [a.out])
    if a.out == a.save_read_options == "-":
        raise InputError("only one of --out and --save-read-options can be the standard output; give the other a file")
    check_writable(a.out)
    log, understood = read_with_options(a.log, read_options.as_hints(hints_of(a)))
    write_columns(a.out, log.columns)
    if a.save_read_options:
        read_options.save(understood, a.save_read_options)
    steps_s = np.diff(log["time_s"])
    counts = {"repeated_time": np.sum(steps_s == 0), "time_backwards": np.sum(steps_s < 0)}
    counts |= {f"missing_{name[:-2]}": np.isnan(log[name]).sum() for name in ("current_a", "voltage_v")}
    ranges = [
        f"{np.fmin.reduce(log[name]):.5g} to {np.fmax.reduce(log[name]):.5g} {name[-1].upper()}"
        for name in ("current_a", "voltage_v")
    ]
    lines = [f"{len(log)} rows over {np.ptp(log['time_s']):.8g} s, {', '.join(ranges)} (discharge is positive)"]
    report(a, "\n".join([*log.notes, *lines, f"faults: {describe_faults((k, n) for k, n in counts.items() if n)}"]))


def live(a: Namespace) -> None:
    from casmhe.cli.live import follow_battery  # only now, since no other command needs TLS

    follow_battery(a)


def health(a: Namespace) -> None:
    check_outputs([*a.logs, a.cell], [a.out, a.json, a.report])
    if [a.out, a.json, a.report].count("-") > 1:
        raise InputError("only one of --out, --json and --report can be the standard output; give the others a file")
    check_writable(a.out or "")
    options = {"pack": a.pack, "end_of_life": a.end_of_life, "priors": dict(a.prior), "read_options": hints_of(a)}
    found = casmhe.health(a.logs, cell_of(a), progress=True, **options)
    if a.out:
        write_columns(a.out, {name: column.to_numpy() for name, column in found.to_frame(a.by).items()})
    if a.json:
        write_json(a.json, found.to_dict())
    if a.report:
        found.to_html(a.report)
    report(a, found.summary())


def variability(a: Namespace) -> None:
    check_outputs([a.log], [], plot=a.plot)
    result = casmhe.variability(read(a.log, a), horizon=a.horizon)
    if a.plot:
        result.plot(a.plot)
    report(a, str(result))


def export(a: Namespace) -> None:
    options = {name: getattr(a, name) for name in ("out", "pack", "cell_voltages", "precision", "prefix")}
    casmhe.export(cell_of(a), method_of(a), **options)
    report(a, f"Wrote the estimator to {a.out}; make builds its example there, and make check tests it")


def fleet(a: Namespace) -> int:
    names = "out", "soc0", "hindsight", "pack", "workers", "scheduler", "health", "end_of_life"
    options: dict[str, Any] = {name: getattr(a, name) for name in names} | {
        "read_options": hints_of(a),
        "progress": True,
    }
    if a.cell is None and a.capacity is not None:
        raise InputError("--capacity goes with --cell; give both, or a column of each in the list")
    table = casmhe.fleet(a.logs, a.cell and cell_of(a), method_of(a), list_csv=a.list, **options)
    failed, weak = table[table.status == "failed"], table[table.weak != ""]
    for row in failed.itertuples():
        say(f"failed: {row.log}: {row.message}")
    done = f"{len(table) - len(failed) - table.skipped.sum()} done{' in hindsight' if a.hindsight else ''}"
    counts = f"{done}, {table.skipped.sum()} skipped, {len(failed)} failed"
    lines = [f"{row.grade}: {row.log}" for row in table.itertuples() if a.health and row.grade not in ("", "sound")]
    lines += [f"weak: {row.log}: {row.weak}" for row in weak.itertuples()]
    lines += [f"check: {row.log}: {row.check}" for row in table[table.check != ""].itertuples()]
    report(
        a,
        "\n".join(
            [*lines, f"{counts}, {len(weak)} weak; see {Path(a.out, 'index.html' if a.health else 'summary.csv')}"]
        ),
    )
    return int(len(failed) > 0)


def demo(a: Namespace) -> None:
    """Run the paper's test, with no data and no wait for a compiler."""
    out, log = Path(a.out), casmhe.simulate("paper")
    write_csv(out / "log.csv", log.columns)
    report(a, f"The paper's test, from a SOC 20 points off and R0, R1, C1 20 % off; scored from {SCORED_FROM_S} s.\n")
    report(a, f"{'method':24}{'solver':18}{'SOC RMSE, points':>18}{'solves':>8}{'median solve, ms':>18}")
    # Those that solve at most rows run on rti, which gives IPOPT's accuracy much sooner.
    runs: list[tuple[str, str, Method]] = [
        ("standard, N_Ts = 20", "ipopt", casmhe.standard(every=20)),
        ("parallel", "rti", casmhe.parallel(solver="rti")),
        ("multirate", "rti", casmhe.multirate(solver="rti")),
        ("robust", "rti", casmhe.robust()),
    ]
    for label, solver, method in runs:
        with cache_only(True):
            estimator = PackEstimator(casmhe.load_cell("paper-guess"), method, soc0=0.8, pack=None)
        result = estimator.run(log, progress=True)
        if solver == "rti" and not estimator.engine.runner.compiled:
            solver += ", interpreted"
        times, rmse = result.solve_ms[result.solve_ms > 0], 100 * result.soc_rmse(from_s=SCORED_FROM_S)
        report(a, f"{label:24}{solver:18}{rmse:18.2f}{len(times):8}{np.median(times):18.3f}")
    result.to_csv(out / "estimate.csv")
    result.plot(out / "demo.png")
    report(a, "\nCompiled, as for a long log or with --solver rti, rti is over ten times as fast as interpreted.")
    report(a, f"Wrote log.csv, and the last run's estimate.csv and demo.png, in {out}")
