"""Write an estimator as C, from the same CasADi function that Python runs."""

import textwrap
from dataclasses import replace
from importlib import resources
from pathlib import Path
from string import Template

from casmhe import __version__
from casmhe.battery.cell import Cell
from casmhe.battery.pack import ONE_CELL, Pack, as_pack
from casmhe.errors import InputError
from casmhe.estimation.halves import Halves, build_step
from casmhe.estimation.limiting import COLUMNS, LimitStep
from casmhe.estimation.step import Step
from casmhe.exporting.interfaces import Interface, cell_interface, fields, model_interface
from casmhe.exporting.scratch import compacted
from casmhe.graph import compiling
from casmhe.graph.expressions import Array, Function
from casmhe.io.cells import as_cell
from casmhe.io.files import PathLike, replacing
from casmhe.methods import resolve
from casmhe.mhe.method import MAIN, Ekf, Method, Mhe, Parallel
from casmhe.mhe.model import Model
from casmhe.solvers.solutions import Outcome

TEMPLATES = ("casmhe_estimator.h", "casmhe_estimator.c", "example.c", "Makefile")
LIMITS_NAME = "casmhe_allow"  # by which limits_c.in calls the function


def export(
    cell: Cell | Model | PathLike, method: Method | str | None = None, *, out: PathLike, pack: str | None = None
) -> None:
    """Write an estimator as C99, on the `rti` solver, with an example and a Makefile.

    A method on another solver is moved to `rti`, whose iterations differ. So compare the C with `solver='rti'`.

    Args:
        cell: A `Cell`, a cell file, or a built-in name: 'paper', 'paper-guess', 'panasonic-18650pf' or 'lg-hg2'.
            Or your own `Model`.
        method: A method such as `multirate(every=10)`, or its name. Default None, for `robust()`. It cannot have an
            exact Hessian or `ipopt_options`.
        out: The folder. An earlier export in it is replaced.
        pack: How many of that cell are in series and in parallel, such as '96s2p'. The C then takes the pack's current
            and voltage, and answers in the pack's units. Default None, for one cell.
    """
    source, method = cell if isinstance(cell, Model) else as_cell(cell), resolve(method)
    layout = as_pack(pack) or ONE_CELL
    if isinstance(source, Model) and pack is not None:
        raise InputError("only a cell makes a pack; drop pack, or write the pack into your model")
    if isinstance(method, Parallel):
        fast = method.fast if isinstance(method.fast, Ekf) else _on_rti(method.fast)
        method = replace(method, slow=_on_rti(method.slow), fast=fast)
    elif isinstance(method, Mhe):
        method = _on_rti(method)
    folder, step = Path(out), build_step(source, method)
    if not step.compilable:
        raise InputError("a model that calls an integrator or a solver cannot be exported; use ode and alg")
    interface = model_interface(source, step.columns) if isinstance(source, Model) else cell_interface(source, layout)
    if not (folder / TEMPLATES[0]).exists() and (taken := [name for name in TEMPLATES if (folder / name).exists()]):
        raise InputError(f"{folder / taken[0]} is not from an export, and would be overwritten; choose another folder")
    functions, limits = [step.function], {"limits_h": "", "limits_c": ""}
    if isinstance(source, Cell):
        limit_step = LimitStep(source, step, None, step.function.nnz_in(0))
        functions.append(limit_step.function(LIMITS_NAME))
        limits = {name: Template(_template(name)).substitute(_of_limits(limit_step, layout)) for name in limits}
    code, reals = compacted(compiling.generate(*functions, casadi_int="int", with_export=False), *functions)
    values = _values(step, interface, layout) | _work_sizes(functions) | limits
    values |= {"reals": reals, "method": method.name, "csv": _template("csv")}
    templates = dict(zip(TEMPLATES, TEMPLATES, strict=True)) | {"example.c": interface.example}
    files = {name: Template(_template(template)).substitute(values) for name, template in templates.items()}
    files["casmhe_generated.inc"] = code
    for name, text in files.items():
        with replacing(folder / name) as file:
            file.write(text)


def _template(name: str) -> str:
    return (resources.files(__package__) / "templates" / f"{name}.in").read_text("utf-8")


def _on_rti(method: Mhe) -> Mhe:
    if method.hessian == "exact" or method.ipopt_options:
        raise InputError("only the rti solver can be exported; drop the exact Hessian and any IPOPT options")
    return replace(method, solver="rti")


def _values(step: Step | Halves, interface: Interface, pack: Pack) -> dict[str, object]:
    function, columns, report = step.function, step.columns, step.halves[MAIN].report
    places = zip(columns, report.positions(lambda r: r.columns), strict=True)
    outcome_place, faults_place = report.positions(lambda r: (r.verdict.outcome, r.faults))
    assignments = [f"  estimate->{name} = {_scaled(place, pack.factor(name))};" for name, place in places]
    assignments += [
        f"  estimate->outcome = (int)result[{outcome_place}];",
        f"  estimate->faults = (int)result[{faults_place}];",
    ]
    return {
        **interface.parts,
        "version": __version__,
        "state_size": function.nnz_in(0),
        "result_size": function.nnz_out(1),
        "outcomes": ",\n".join(f"  CASMHE_{outcome.name} = {outcome.value}" for outcome in Outcome),
        "faults": ",\n".join(f"  CASMHE_{word.upper()} = {value}" for word, value in interface.faults.items()),
        "fields": fields(columns),
        "assignments": "\n".join(assignments),
        "constants": _numbers(step.constants),
    }


def _work_sizes(functions: list[Function]) -> dict[str, object]:
    return {
        "integers": max(1, *(function.sz_iw() for function in functions)),
        "inputs": max(function.sz_arg() for function in functions),
        "outputs": max(function.sz_res() for function in functions),
    }


def _of_limits(step: LimitStep, pack: Pack) -> dict[str, object]:
    """A cell's places follow one another."""
    assignments = [f"  allowance->{name} = {_scaled(i, pack.factor(name))};" for i, name in enumerate(COLUMNS)]
    return {
        "constants": _numbers(step.constants),
        "first": step.places[0],
        "count": len(step.places),
        "fields": fields(COLUMNS),
        "assignments": "\n".join(assignments),
    }


def _scaled(place: int, factor: float) -> str:
    return f"result[{place}]" + ("" if factor == 1 else f" * {factor!r}")


def _numbers(values: Array) -> str:
    return textwrap.indent(textwrap.fill(", ".join(map(repr, values.tolist())), 110, break_on_hyphens=False), "  ")
