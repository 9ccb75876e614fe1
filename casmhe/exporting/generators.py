"""The two ways to write routines as C. Each gives their source, and the fields of the struct that they work in."""

import re
import textwrap
from collections.abc import Callable, Sequence
from typing import TypeAlias

import casadi as ca

from casmhe.codegen.lowering import lowered
from casmhe.codegen.writer import Writer
from casmhe.exporting.c_parts import Routine, render
from casmhe.graph import compiling
from casmhe.graph.c_optimiser import optimised
from casmhe.graph.tracing import inlined

DEFINITION = re.compile(r"(?ms)^static int casadi_f\d+\(.*?^\}")
Generator: TypeAlias = Callable[[Sequence[Routine], str], tuple[str, str]]  # the string is the C type of a number


def by_tables(routines: Sequence[Routine], real: str) -> tuple[str, str]:
    """Write them with `casmhe.codegen`, which is for a controller. They must have been traced with `marks_loops`."""
    writer = Writer(real)
    for routine in routines:
        writer.add(routine.function.name(), lowered(routine.function, routine.constants))
    return writer.source, f"  {real} reals[{writer.scratch_size}];\n"


def by_casadi(routines: Sequence[Routine], real: str) -> tuple[str, str]:
    """Write them with CasADi's generator, which knows every operation, and keeps a large model's matrices as loops."""
    functions, callers = [], []
    for routine in routines:
        name, inputs = routine.function.name(), routine.function.mx_in()
        functions.append(ca.Function(f"{name}_by_casadi", inputs, inlined(routine.function, *inputs)))
        constants = textwrap.fill(", ".join(map(repr, routine.constants.tolist() or [0])), 110, break_on_hyphens=False)
        values = {"name": name, "real": real, "state_size": routine.function.nnz_in(0)}
        callers.append(render("casadi_routine_c", values | {"constants": textwrap.indent(constants, "    ")}))
    source = optimised(compiling.generate(*functions, casadi_int="int", casadi_real=real, with_export=False))
    source = DEFINITION.sub(_without_idle_sums, source)
    sizes = {
        f"{real} next": [each.nnz_in(0) for each in functions],
        f"{real} reals": [each.sz_w() for each in functions],
        "int integers": [each.sz_iw() for each in functions],
        f"const {real} *inputs": [each.sz_arg() for each in functions],
        f"{real} *outputs": [each.sz_res() for each in functions],
    }
    return "\n".join([source, *callers]), "".join(f"  {field}[{max(1, *each)}];\n" for field, each in sizes.items())


def _without_idle_sums(definition: re.Match[str]) -> str:
    """Drop the pointer that a loop over a batch sets up for sums, if it has none: compilers warn of it."""
    if definition[0].count("w_scratch") != 2:
        return definition[0]
    return re.sub(r", \*w_scratch|  w_scratch = w\+\d+;\n", "", definition[0])
