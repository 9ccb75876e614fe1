"""Each cell of a string in the exported C: its SOC, its health and its alarms."""

import re

import casadi as ca
import numpy as np

from casmhe.estimation.pack_step import operating_point_in
from casmhe.exporting.c_parts import Exported, Part, Routine, fields, render
from casmhe.graph.logic import as_number
from casmhe.pack.weak_cell_alarms import WORDS

CELLS_NAME = "casmhe_describe"  # by which cells_c.in calls the function


def cells_part(exported: Exported) -> Part:
    string, real = exported.string, exported.real
    assert string is not None
    unused, state = ca.MX.sym("unused"), ca.MX.sym("state", exported.state_size)
    mean, packed = ca.vertsplit(state, [0, exported.step.state_size, exported.state_size])
    cells = string.string.unpack(packed).cells
    columns = string.cell_columns(operating_point_in(exported.step, mean), cells)
    bits = {alarm: 1 << i for i, alarm in enumerate(WORDS)}
    alarms = sum(bit * as_number(getattr(cells.alarms, name).side == side) for (name, side), bit in bits.items())
    result = ca.horzcat(*columns.values(), alarms).T
    function = ca.Function(CELLS_NAME, [unused, ca.MX.sym("constants", 0), state], [unused, result])
    values = {
        "real": real,
        "count": string.count,
        "started": string.positions(lambda each: each.started)[0],
        "alarms": ",\n".join(
            f"  CASMHE_{re.sub('[ -]', '_', WORDS[key]).upper()} = {bit}" for key, bit in bits.items()
        ),
        "fields": fields(list(columns), real),
        "columns": len(columns),
        "assignments": "\n".join(f"    cells[i].{name} = result[{k}][i];" for k, name in enumerate(columns)),
    }
    return Part(render("cells_h", values), render("cells_c", values), [Routine(function, np.zeros(0))])
