"""Helpers that turn the flags of several commands into logs, methods and checked outputs."""

import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from casmhe.cell.measured_log import Log
from casmhe.cli import printable, say
from casmhe.cli.arguments import QUANTITIES
from casmhe.errors import InputError
from casmhe.io.logs import read_log
from casmhe.methods import METHODS, resolve
from casmhe.mhe.method import Method


def hints_of(a: Namespace) -> dict[str, Any]:
    given = {kind: {q: getattr(a, f"{q}_{kind}", None) for q in QUANTITIES} for kind in ("column", "unit")}
    hints = {f"{kind}s": {q: text for q, text in texts.items() if text} for kind, texts in given.items()}
    return hints | {"current_sign": a.current_sign, "sheet": a.sheet}


def read(path: str, a: Namespace, reader: Callable[..., Log] = read_log) -> Log:
    log = reader(path, **hints_of(a))
    say_notes(log, a)
    return log


def say_notes(log: Log, a: Namespace) -> None:
    if log.notes[0] != "format: clean log" or a.current_sign:
        say(f"{log.name}: {'; '.join(log.notes)}")


def method_of(a: Namespace) -> Method:
    flags = ("horizon", "every", "solver", "hessian", "iterations")
    options = {name: getattr(a, name) for name in flags if getattr(a, name, None) is not None}
    name = resolve(a.method).name
    if name == "ekf" and options:
        raise InputError(f"ekf has no window and no solver; drop --{next(iter(options))}")
    return METHODS[name](**options, priors=dict(a.prior))


def report(a: Namespace, text: str) -> None:
    taken = "-" in (a.out, getattr(a, "cells", None))
    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr if taken else sys.stdout)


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
