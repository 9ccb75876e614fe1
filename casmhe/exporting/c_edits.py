"""A `StateEdit` in the exported C: its routine, and a function that runs that on the entries of a state."""

import textwrap

import casadi as ca
import numpy as np

from casmhe.estimation.state_edits import Places, StateEdit
from casmhe.exporting.c_parts import Exported, Part, Routine, render


def edit_helpers(exported: Exported) -> Part:
    """Return what the functions of `edit_part` share, which must come before them."""
    index = "uint16_t" if exported.state_size <= np.iinfo(np.uint16).max else "uint32_t"
    return Part(source=render("edit_helpers_c", {"real": exported.real, "index": index}))


def edit_part(name: str, edit: StateEdit, exported: Exported) -> Part:
    """Return a static function of this name, as `edit_c.in` describes it."""
    unused, row = ca.MX.sym("unused"), ca.MX.sym("row", edit.function.nnz_in(0))
    inputs = [unused, ca.MX.sym("constants", 0), row]
    routine = Routine(ca.Function(f"casmhe_{name}_edit", inputs, [unused, edit.function(row)]), np.empty(0))
    values = {
        "name": name,
        "real": exported.real,
        "given": edit.given_size,
        "answer": edit.answer_size,
        "reads": len(edit.reads),
        "writes": len(edit.writes),
        "places": _table(np.vstack([edit.reads, edit.writes])),
    }
    return Part(source=render("edit_c", values), routines=[routine])


def joined(*parts: Part) -> Part:
    return Part(
        header="\n".join(part.header for part in parts if part.header),
        source="\n".join(part.source for part in parts if part.source),
        routines=[routine for part in parts for routine in part.routines],
    )


def _table(places: Places) -> str:
    entries = ", ".join(f"{{{first},{stride}}}" for first, stride in places)
    return textwrap.indent(textwrap.fill(entries, 114), "    ")
