"""The interface of the exported C: how a cell and a user's model take a row."""

import re
from dataclasses import dataclass

from casmhe.cell.dynamics import row_columns
from casmhe.cell.parameters import Cell
from casmhe.errors import InputError
from casmhe.estimation.report_layout import CELL_WORDS, fault_word
from casmhe.exporting.c_parts import Exported, fields
from casmhe.mhe.user_model import FlatModel, Model
from casmhe.pack.layout import ONE_CELL
from casmhe.screening.fault_codes import Fault

OWN_PREFIX = "casmhe"  # as the templates and the generated code have it
# No field can have these names: C's keywords, the macros of the headers that the files include, and our own fields.
TAKEN = re.compile(
    "auto|bool|break|case|char|const|continue|default|do|double|else|enum|extern|false|float|for|goto|if|inline|int"
    "|long|register|restrict|return|short|signed|sizeof|static|struct|switch|true|typedef|union|unsigned|void|volatile"
    r"|while|NAN|INFINITY|NULL|EOF|M_PI|M_E|errno|"
    r"(U?INT\w*|SIZE|PTRDIFF|WCHAR|WINT)_(MIN|MAX)|std(in|out|err)|outcome|faults|(casadi|CASMHE)_\w*"
)


@dataclass(frozen=True)
class Interface:
    example: str  # the name of its template
    faults: dict[str, int]
    parts: dict[str, str]


def cell_interface(cell: Cell, exported: Exported, columns: list[str], prefix: str) -> Interface:
    pack, real = exported.pack, exported.real
    source = re.sub(r"[^\w .,:()+-]", "_", cell.source[:300], flags=re.ASCII)  # it cannot end its comment
    of_pack = f"\n * Pack: {pack} of that cell. Currents, voltages and results are the whole pack's."
    current = "current_a" if pack.parallel == 1 else f"current_a / {pack.parallel}"
    voltage = "voltage_v" if pack.series == 1 else f"voltage_v / {pack.series}"
    _check_names(columns, prefix)
    in_c = {
        "current_a": current,
        "voltage_v": voltage,
        "temperature_c": "temperature_c",
        "ambient_c": "state->ambient_c",
    }
    parts = {
        "what": "A state-of-charge estimator",
        "source": f"Cell: {cell.capacity_ah:g} Ah, {source}" + ("" if pack == ONE_CELL else of_pack),
        "readings_struct": "",
        "sign": "discharge is positive, and ",
        "readings": f"{real} current_a, {real} voltage_v, {real} temperature_c",
        "row": ", ".join(["time_s", *(in_c[name] for name in row_columns(cell)), "state->soc0"]),
        "passed": "current_a, voltage_v, temperature_c",
        "about_cells": "",
        "set_ambient": "",
    }
    if exported.string:
        parts["readings"] += f",\n                const {real} cells_v[CASMHE_CELLS]"
        parts["row"] += "".join(f",\n    cells_v ? cells_v[{i}] : NAN" for i in range(pack.series))
        parts["passed"] += ", cells_v"
        parts["about_cells"] = "\n * cells_v may be null, if no cell was read; and voltage_v may be NAN, if they were."
        parts["about_cells"] += "\n * A cell that reads 0 V or less counts as not read, and raises no alarm."
    if "ambient_c" in row_columns(cell):
        parts["set_ambient"] = "    state.ambient_c = row[AMBIENT];\n"
    return Interface("example_cell", _faults(CELL_WORDS, Fault.SLOW_HALF_LOST | Fault.TOO_LATE), parts)


def model_interface(model: Model, columns: list[str], prefix: str) -> Interface:
    entries = FlatModel(model)
    names = [*entries.inputs, *entries.outputs]
    _check_names([*names, *columns], prefix)
    inputs, outputs = ([f"readings->{name}" for name in part] for part in (entries.inputs, entries.outputs))
    parts = {
        "what": "An estimator",
        "source": f"States: {', '.join(model.states)}",
        "readings_struct": f"\ntypedef struct {{\n{fields(names)}\n}} casmhe_readings;\n",
        "sign": "",
        "about_cells": "",
        "readings": "const casmhe_readings *readings",
        "row": ", ".join(["time_s", *inputs, "time_s", *outputs, "NAN"]),
        "reading_names": ", ".join(f'"{name}"' for name in names),
        "column_names": ",".join(columns),
        "read": "\n".join(f"    readings.{name} = number(line, columns[{i}]);" for i, name in enumerate(names, 1)),
        "print": "\n".join(f'    printf(",%.12g", now.{name});' for name in columns),
    }
    return Interface("example_model", _faults({}, Fault.SLOW_HALF_LOST), parts)


def _check_names(names: list[str], prefix: str) -> None:
    for name in names:
        is_renamed = prefix != OWN_PREFIX and name.startswith(f"{OWN_PREFIX}_")
        if TAKEN.fullmatch(name) or name.startswith(f"{prefix.upper()}_") or is_renamed or not name.isascii():
            raise InputError(f"{name!r} cannot be a name in C; choose another")


def _faults(words: dict[str, str], never: Fault) -> dict[str, int]:
    return {fault_word(fault, words): fault.value for fault in Fault if fault not in never}
