"""Write an estimator as C, from the same CasADi function that Python runs."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from casmhe import __version__
from casmhe.cell.parameters import Cell
from casmhe.codegen.program import UnsupportedError
from casmhe.errors import InputError, check_choice
from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.parallel_mhe import build_step
from casmhe.exporting.c_cells import cells_part
from casmhe.exporting.c_interface import OWN_PREFIX, cell_interface, model_interface
from casmhe.exporting.c_limits import limits_part
from casmhe.exporting.c_parts import REALS, Exported, fields, render
from casmhe.exporting.c_rewriting import to_single_precision
from casmhe.exporting.c_state import state_part, state_struct
from casmhe.exporting.c_step import step_part
from casmhe.exporting.generators import Generator, by_casadi, by_tables
from casmhe.exporting.self_test import self_test
from casmhe.graph.compiling import check_casadi
from casmhe.graph.settings import Precision, traced_for
from casmhe.graph.tracing import marks_loops
from casmhe.io.cells import as_cell
from casmhe.io.files import PathLike, replacing
from casmhe.methods import resolve
from casmhe.mhe.method import Filter, Method, Mhe, Parallel
from casmhe.mhe.user_model import Model
from casmhe.pack.layout import ONE_CELL, Pack, as_pack
from casmhe.solvers.solutions import Outcome

COMPUTING_FILES = ("casmhe_estimator.c", "casmhe_generated.inc", "casmhe_check.c")
OWN_NAME = re.compile(r"\b(casmhe|CASMHE)(?=_)")


def export(
    cell: Cell | Model | PathLike,
    method: Method | str | None = None,
    *,
    out: PathLike,
    pack: str | None = None,
    cell_voltages: bool = False,
    precision: Precision = "double",
    prefix: str = OWN_PREFIX,
) -> None:
    """Write an estimator as C99, on the `rti` solver, with an example, a self-test and a Makefile.

    A method on another solver is moved to `rti`, whose iterations differ. So compare the C with `solver='rti'`.

    Args:
        cell: A `Cell`, a cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
            Or your own `Model`.
        method: A method such as `multirate(every=10)`, or its name. Default None, for `robust()`. It cannot have an
            exact Hessian or `ipopt_options`.
        out: The folder. An earlier export in it is replaced.
        pack: How many of that cell are in series and in parallel, such as '96s2p'. The C then takes the pack's current
            and voltage, and answers in the pack's units. Default None, for one cell.
        cell_voltages: Whether it also takes the voltage of each cell in series. It then gives each one's SOC, health
            and alarms, and the weakest sets the limits. Default False.
        precision: 'double'; or for a cell 'single', which does no arithmetic in double. Default 'double'.
        prefix: What the names of its files, types, functions and constants begin with, so that one program can link
            several exports. Default 'casmhe'.
    """
    source, method = cell if isinstance(cell, Model) else as_cell(cell), _moved_to_rti(resolve(method))
    check_choice("precision", precision, list(REALS))
    _check_prefix(prefix)
    check_casadi()
    if isinstance(source, Model) and pack is not None:
        raise InputError("only a cell makes a pack; drop pack, or write the pack into your model")
    if isinstance(source, Model) and precision == "single":
        raise InputError("single precision is for a cell, whose scales are known; export your model in double")
    layout = as_pack(pack) or ONE_CELL
    if cell_voltages and layout.series == 1:
        raise InputError("cell voltages are those of cells in series; give the pack too, such as 16s")
    folder = Path(out)
    _check_folder(folder, prefix)
    write = partial(_files, source, method, layout, cell_voltages, precision, prefix)
    with traced_for(precision):
        files = _compact(write) if isinstance(source, Cell) else None
        files = files or write(by_casadi)
    files["casmhe_check.c"] = self_test(source, method, layout, cell_voltages, precision)
    for name, text in files.items():
        if precision == "single" and name in COMPUTING_FILES:
            text = to_single_precision(text)
        with replacing(folder / _prefixed(name, prefix)) as file:
            file.write(_prefixed(text, prefix))


def _compact(write: Callable[[Generator], dict[str, str]]) -> dict[str, str] | None:
    """Write with our own compiler. Return None if a user's element or term has what only CasADi's knows."""
    with suppress(UnsupportedError), marks_loops(True):
        return write(by_tables)
    return None


def _files(
    source: Cell | Model,
    method: Method,
    pack: Pack,
    cell_voltages: bool,
    precision: Precision,
    prefix: str,
    generate: Generator,
) -> dict[str, str]:
    step, real = build_step(source, method), REALS[precision]
    if not step.compilable:
        raise InputError("a model that calls an integrator or a solver cannot be exported; use ode and alg")
    string = StringStep(step, source, pack.series) if cell_voltages and isinstance(source, Cell) else None
    exported, columns = Exported(source, step, string, pack, precision), (string or step).columns
    if isinstance(source, Model):
        interface = model_interface(source, columns, prefix)
    else:
        interface = cell_interface(source, exported, columns, prefix)
    parts = [state_part(exported), *([cells_part(exported)] if string else []), step_part(exported, interface.parts)]
    parts += [limits_part(exported)] if isinstance(source, Cell) else []
    generated, work_fields = generate([routine for part in parts for routine in part.routines], real)
    values = {
        **interface.parts,
        "version": __version__,
        "method": method.name,
        "precision": precision,
        "real": real,
        "state_struct": state_struct(exported),
        "work_fields": work_fields,
        "outcomes": ",\n".join(f"  CASMHE_{outcome.name} = {outcome.value}" for outcome in Outcome),
        "faults": ",\n".join(f"  CASMHE_{word.upper()} = {value}" for word, value in interface.faults.items()),
        "fields": fields(columns, real),
        "parts": "\n".join(part.header for part in parts),
        "csv": render("csv", {}),
    }
    functions = render("estimator_c", {"parts": "\n".join(part.source for part in parts)})
    code = {"casmhe_estimator.c": functions, "casmhe_generated.inc": generated}
    others = {"casmhe_estimator.h": "estimator_h", "example.c": interface.example, "Makefile": "Makefile"}
    return code | {name: render(template, values) for name, template in others.items()}


def _check_prefix(prefix: str) -> None:
    if not (isinstance(prefix, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,39}", prefix)):
        raise InputError(f"the prefix is {prefix!r:.50}; give a short name for C, such as front or pack_a")
    if prefix.lower().startswith("casadi"):
        raise InputError("names that begin with casadi are taken by the generated code; choose another prefix")


def _check_folder(folder: Path, prefix: str) -> None:
    """Refuse to overwrite a file that has no generated code beside it. The example serves any prefix."""
    generated = dict.fromkeys(["example.c", "Makefile"], "*")
    generated |= {f"{prefix}_{name}": prefix for name in ("estimator.c", "estimator.h")}
    for name, its_prefix in generated.items():
        if (folder / name).exists() and not any(folder.glob(f"{its_prefix}_generated.inc")):
            raise InputError(f"{folder / name} is not from an export, and would be overwritten; choose another folder")
    check = folder / f"{prefix}_check.c"  # which earlier releases did not write
    if check.exists() and not check.read_bytes().startswith(b"/* The self-test of this export"):
        raise InputError(f"{check} is not from an export, and would be overwritten; choose another folder")


def _prefixed(text: str, prefix: str) -> str:
    return OWN_NAME.sub(lambda name: prefix if name[0] == OWN_PREFIX else prefix.upper(), text)


def _moved_to_rti(method: Method) -> Method:
    if isinstance(method, Parallel):
        fast = method.fast if isinstance(method.fast, Filter) else _on_rti(method.fast)
        return replace(method, slow=_on_rti(method.slow), fast=fast, concurrent=False)
    return _on_rti(method) if isinstance(method, Mhe) else method


def _on_rti(method: Mhe) -> Mhe:
    if method.hessian == "exact" or method.ipopt_options:
        raise InputError("only the rti solver can be exported; drop the exact Hessian and any IPOPT options")
    return replace(method, solver="rti")
