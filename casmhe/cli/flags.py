"""Helpers that turn the flags of several commands into logs, methods and checked outputs."""

import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from casmhe.cell.chemistries import CHEMISTRIES
from casmhe.cell.elements.base import KINDS, Element
from casmhe.cell.label import label_cell
from casmhe.cell.measured_log import Log
from casmhe.cell.parameters import Cell
from casmhe.cli import printable, say
from casmhe.cli.reader_flags import hints_of
from casmhe.errors import InputError
from casmhe.estimation.power_limit_step import check_request
from casmhe.io.cells import load_cell
from casmhe.io.files import read_errors, write_errors
from casmhe.io.logs import read_log
from casmhe.methods import METHODS, resolve
from casmhe.mhe.method import Filter, Method


def read(path: str, a: Namespace, reader: Callable[..., Log] = read_log) -> Log:
    log = reader(path, **hints_of(a))
    say_notes(log, a)
    return log


def say_notes(log: Log, a: Namespace) -> None:
    if log.notes[0] != "format: clean log" or a.current_sign or a.read_options:
        say(f"{log.name}: {'; '.join(log.notes)}")


def cell_of(a: Namespace) -> Cell:
    if a.capacity is None:
        return load_cell(a.cell)
    if a.cell not in CHEMISTRIES:
        names = ", ".join(CHEMISTRIES)
        raise InputError(f"--capacity goes with a chemistry; make --cell one of {names}, or drop --capacity")
    return label_cell(a.cell, a.capacity)


def method_of(a: Namespace) -> Method:
    flags = ("horizon", "every", "solver", "hessian", "iterations", "budget")
    options = {name: getattr(a, name) for name in flags if getattr(a, name, None) is not None}
    name = (default := resolve(a.method)).name
    if isinstance(default, Filter) and options:
        raise InputError(f"{name} has no window and no solver; drop --{next(iter(options))}")
    if a.hypotheses is not None:
        if name != "robust" and not isinstance(default, Filter):
            raise InputError(f"{name} has no hypotheses; drop the flag, or use robust or a filter")
        options["hypotheses"] = a.hypotheses
    if "budget" in options:  # only rti has one
        options.setdefault("solver", "rti")
    return METHODS[name](**options, priors=dict(a.prior))


def limits_of(a: Namespace, cell: Cell) -> dict[str, float] | None:
    flags = {
        "min_voltage_v": a.min_voltage,
        "max_voltage_v": a.max_voltage,
        "max_current_a": a.max_current,
        "pulse_s": a.pulse,
        "confidence": a.confidence,
        "charge_temperature_c": a.charge_temperature,
    }
    if not (given := {name: value for name, value in flags.items() if value is not None}):
        return None
    if a.min_voltage is None or a.max_voltage is None:
        raise InputError("the limits need both of one cell's voltages; give --min-voltage and --max-voltage")
    check_request(cell, given)
    return given


def run_element_files(paths: list[str]) -> list[type[Element]]:
    """Run a user's Python files, and return the kinds of element that they define."""
    kinds = []
    for path in dict.fromkeys(paths):
        with read_errors(path):
            source = Path(path).read_bytes()
        # No module of this name can be imported, so a fleet's workers are sent the classes themselves.
        names: dict[str, Any] = {"__name__": "casmhe_user_elements", "__file__": path}
        try:
            exec(compile(source, path, "exec"), names)
        except Exception as error:
            raise InputError(f"{path} fails with {type(error).__name__}: {error}; mend it") from None
        defined = [kind for kind in KINDS.values() if any(kind is value for value in names.values())]
        if not defined:
            raise InputError(f"{path} defines no element; give a file with a subclass of casmhe.Element")
        kinds += [kind for kind in defined if not any(kind in other.__bases__ for other in defined)]
    return kinds


def report(a: Namespace, text: str) -> None:
    taken = "-" in (getattr(a, name, None) for name in ("out", "cells", "json", "report", "save_read_options"))
    with write_errors("-"):
        print("\n".join(map(printable, text.split("\n"))), file=sys.stderr if taken else sys.stdout, flush=True)


def check_outputs(inputs: list[str | None], outputs: list[str | None], *, plot: str | None = None) -> None:
    """Refuse, before any work, an output that would take the place of an input or of another output."""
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
