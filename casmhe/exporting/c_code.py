"""Write an estimator as C, from the same CasADi function that Python runs."""

import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import resources
from pathlib import Path
from string import Template

from casmhe import __version__
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError, check_choice
from casmhe.estimation.parallel_mhe import ParallelStep, build_step
from casmhe.estimation.power_limit_step import COLUMNS, LimitStep
from casmhe.estimation.step import State, Step
from casmhe.exporting.c_interface import OWN_PREFIX, Interface, cell_interface, fields, layout_checksum, model_interface
from casmhe.exporting.c_rewriting import compact_scratch, to_single_precision
from casmhe.graph import compiling
from casmhe.graph.c_optimiser import optimised
from casmhe.graph.expressions import Array, Function
from casmhe.graph.records import Layout
from casmhe.graph.settings import Precision, traced_for
from casmhe.io.cells import as_cell
from casmhe.io.files import PathLike, replacing
from casmhe.methods import resolve
from casmhe.mhe.method import Filter, Method, Mhe, Parallel
from casmhe.mhe.user_model import Model
from casmhe.pack.layout import ONE_CELL, Pack, as_pack
from casmhe.solvers.solutions import Outcome

LIMITS_NAME = "casmhe_allow"  # by which limits_c.in calls the function
REALS = {"double": "double", "single": "float"}  # the C type, by precision
OWN_NAME = re.compile(r"\b(casmhe|CASMHE)(?=_)")


def export(
    cell: Cell | Model | PathLike,
    method: Method | str | None = None,
    *,
    out: PathLike,
    pack: str | None = None,
    precision: Precision = "double",
    prefix: str = OWN_PREFIX,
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
        precision: 'double'; or for a cell 'single', which does no arithmetic in double. Default 'double'.
        prefix: What the names of its files, types, functions and constants begin with, so that one program can link
            several exports. Default 'casmhe'.
    """
    source, method = cell if isinstance(cell, Model) else as_cell(cell), _moved_to_rti(resolve(method))
    check_choice("precision", precision, list(REALS))
    _check_prefix(prefix)
    if isinstance(source, Model) and pack is not None:
        raise InputError("only a cell makes a pack; drop pack, or write the pack into your model")
    if isinstance(source, Model) and precision == "single":
        raise InputError("single precision is for a cell, whose scales are known; export your model in double")
    folder = Path(out)
    _check_folder(folder, prefix)
    with traced_for(precision):
        files = _files(source, method, as_pack(pack) or ONE_CELL, precision, prefix)
    for name, text in files.items():
        with replacing(folder / _prefixed(name, prefix)) as file:
            file.write(_prefixed(text, prefix))


def _files(source: Cell | Model, method: Method, pack: Pack, precision: Precision, prefix: str) -> dict[str, str]:
    step, real = build_step(source, method), REALS[precision]
    if not step.compilable:
        raise InputError("a model that calls an integrator or a solver cannot be exported; use ode and alg")
    if isinstance(source, Model):
        interface = model_interface(source, step.columns, prefix)
    else:
        interface = cell_interface(source, pack, real, step.columns, prefix)
    values = _values(step, interface, pack, real) | {"method": method.name, "precision": precision}
    values |= {"mark": f"{layout_checksum(step, precision):#010x}", "csv": _template("csv")}
    values |= {"unchecked_mark": f"{layout_checksum(step, precision, checked=False):#010x}"}
    values |= {"unchecked_size": sum(Layout(part.state.like.unchecked()).size for part in step.parts.values())}
    values |= {"step_c": _render(f"step_{precision}_c", values), "step_h": "", "limits_h": "", "limits_c": ""}
    if precision == "single":
        values["step_h"] = _render("step_single_h", values)
    functions = [step.function]
    if isinstance(source, Cell):
        limit_step = LimitStep(source, step, None)
        functions.append(limit_step.function(LIMITS_NAME))
        values |= {
            name: _render(name, values | _limit_values(limit_step, pack, real)) for name in ("limits_h", "limits_c")
        }
    generated = compiling.generate(*functions, casadi_int="int", casadi_real=real, with_export=False)
    generated, reals = compact_scratch(generated, *functions)
    values |= _work_sizes(functions) | {"reals": reals}
    code = {"casmhe_estimator.c": _render("estimator_c", values), "casmhe_generated.inc": optimised(generated)}
    if precision == "single":
        code = {name: to_single_precision(text) for name, text in code.items()}
    others = {"casmhe_estimator.h": "estimator_h", "example.c": interface.example, "Makefile": "Makefile"}
    return code | {name: _render(template, values) for name, template in others.items()}


def _check_prefix(prefix: str) -> None:
    if not (isinstance(prefix, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,39}", prefix)):
        raise InputError(f"the prefix is {prefix!r:.50}; give a short name for C, such as front or pack_a")
    if prefix.lower().startswith("casadi"):
        raise InputError("names that begin with casadi are taken by the generated code; choose another prefix")


def _check_folder(folder: Path, prefix: str) -> None:
    """Refuse to overwrite a file that has no generated code beside it. The example serves any prefix."""
    generated = dict.fromkeys(["example.c", "Makefile"], "*") | {f"{prefix}_estimator.{end}": prefix for end in "ch"}
    for name, its_prefix in generated.items():
        if (folder / name).exists() and not any(folder.glob(f"{its_prefix}_generated.inc")):
            raise InputError(f"{folder / name} is not from an export, and would be overwritten; choose another folder")


def _prefixed(text: str, prefix: str) -> str:
    return OWN_NAME.sub(lambda name: prefix if name[0] == OWN_PREFIX else prefix.upper(), text)


def _render(template: str, values: Mapping[str, object]) -> str:
    return Template(_template(template)).substitute(values)


def _template(name: str) -> str:
    return (resources.files(__package__) / "templates" / f"{name}.in").read_text("utf-8")


def _moved_to_rti(method: Method) -> Method:
    if isinstance(method, Parallel):
        fast = method.fast if isinstance(method.fast, Filter) else _on_rti(method.fast)
        return replace(method, slow=_on_rti(method.slow), fast=fast)
    return _on_rti(method) if isinstance(method, Mhe) else method


def _on_rti(method: Mhe) -> Mhe:
    if method.hessian == "exact" or method.ipopt_options:
        raise InputError("only the rti solver can be exported; drop the exact Hessian and any IPOPT options")
    return replace(method, solver="rti")


def _values(step: Step | ParallelStep, interface: Interface, pack: Pack, real: str) -> dict[str, object]:
    function, columns, report = step.function, step.columns, step.main.report
    positions = zip(columns, report.positions(lambda r: r.columns), strict=True)
    outcome_position, faults_position = report.positions(lambda r: (r.status.outcome, r.faults))
    assignments = [
        f"  estimate->{name} = {_scaled_result(position, pack.factor(name))};" for name, position in positions
    ]
    assignments += [
        f"  estimate->outcome = (int)result[{outcome_position}];",
        f"  estimate->faults = (int)result[{faults_position}];",
    ]
    return {
        **interface.parts,
        "version": __version__,
        "state_size": function.nnz_in(0),
        "result_size": function.nnz_out(1),
        "outcomes": ",\n".join(f"  CASMHE_{outcome.name} = {outcome.value}" for outcome in Outcome),
        "faults": ",\n".join(f"  CASMHE_{word.upper()} = {value}" for word, value in interface.faults.items()),
        "real": real,
        "clocks": _positions(step, lambda state: state.screening.clock.time_s),
        "last_stamps": _positions(step, lambda state: state.screening.clock.last_stamp_s),
        "fields": fields(columns, real),
        "assignments": "\n".join(assignments),
        "constants": _array_literal(step.constants_for(pack.series)),
    }


def _positions(step: Step | ParallelStep, field: Callable[[State], object]) -> str:
    positions, first = [], 0
    for part in step.parts.values():
        positions += [first + position for position in part.state.positions(field)]
        first += part.state.size
    return ", ".join(map(str, positions))


def _work_sizes(functions: list[Function]) -> dict[str, object]:
    return {
        "integers": max(1, *(function.sz_iw() for function in functions)),
        "inputs": max(function.sz_arg() for function in functions),
        "outputs": max(function.sz_res() for function in functions),
    }


def _limit_values(step: LimitStep, pack: Pack, real: str) -> dict[str, object]:
    """Return what the templates of the limits need. A cell's positions follow one another."""
    assignments = [f"  allowance->{name} = {_scaled_result(i, pack.factor(name))};" for i, name in enumerate(COLUMNS)]
    return {
        "constants": _array_literal(step.constants),
        "first": step.positions[0],
        "count": len(step.positions),
        "real": real,
        "fields": fields(COLUMNS, real),
        "assignments": "\n".join(assignments),
    }


def _scaled_result(position: int, factor: float) -> str:
    return f"result[{position}]" + ("" if factor == 1 else f" * {factor!r}")


def _array_literal(values: Array) -> str:
    return textwrap.indent(textwrap.fill(", ".join(map(repr, values.tolist())), 110, break_on_hyphens=False), "  ")
