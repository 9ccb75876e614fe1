"""The state of the exported C: its struct, its start, and the mark by which a stored one is taken up or refused."""

import zlib

from casmhe.cell.dynamics import CellDynamics, row_columns
from casmhe.cell.parameters import Cell
from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.step import Step
from casmhe.exporting.c_parts import Exported, Part, render
from casmhe.graph.records import Layout, leaf_names, leaves, sparsity_of
from casmhe.graph.settings import Precision
from casmhe.mhe.moving_horizon import MheState

LAYOUT_VERSION = 5  # raised when a field of the state keeps its name but changes its meaning


def state_struct(exported: Exported) -> str:
    """Return the definitions of CASMHE_LAYOUT and casmhe_state, which come before all else in the header."""
    return render("state_struct_h", _values(exported))


def state_part(exported: Exported) -> Part:
    values = _values(exported)
    return Part(header=render("state_h", values), source=render("state_c", values))


def _values(exported: Exported) -> dict[str, object]:
    step, real, precision = exported.step, exported.real, exported.precision
    before_init, parameters, kept, keep = "", "casmhe_state *state", "", ""
    if isinstance(exported.source, Cell):
        before_init = "/* soc0 is the first guess, from 0 to 1, or NAN to start from the first voltage. */\n"
        parameters += f", {real} soc0"
        kept = f"  {real} soc0;\n" + ("  int64_t clock_us, last_stamp_us;\n" if real == "float" else "")
        keep = "  state->soc0 = soc0 > 1 ? 1 : soc0 < 0 ? 0 : soc0;\n"
        if "ambient_c" in row_columns(exported.source):
            kept += f"  {real} ambient_c; /* set it before a step where it is measured; NAN has it estimated */\n"
            keep += "  state->ambient_c = NAN;\n"
    return {
        "real": real,
        "state_size": exported.state_size,
        "before_init": before_init,
        "init_parameters": parameters,
        "kept": kept,
        "keep": keep,
        "mark": f"{layout_checksum(step, precision, string=exported.string):#010x}",
        "unchecked_mark": f"{layout_checksum(step, precision, checked=False):#010x}",
        "unchecked_size": sum(Layout(part.state.like.unchecked()).size for part in step.parts.values()),
    }


def layout_checksum(
    step: Step | ParallelStep, precision: Precision, *, checked: bool = True, string: StringStep | None = None
) -> int:
    """Hash what each number in the state means, so that firmware can refuse another export's state.

    The cell's numbers, the prefix and the release do not count. Unless `checked`, nor does what hypotheses add.
    """
    described: list[object] = [LAYOUT_VERSION, precision]
    for part in step.parts.values():
        state = part.state.like if checked else part.state.like.unchecked()
        described += [dict(part.dynamics.axes), _with_released_names(_fields(state), part)]
        if isinstance(state.memory, MheState):
            window = state.memory.window
            described += [_fields(window.lifting.layout.like), [vars(each.spacing) for each in window.sections]]
    described += [_fields(string.string.like)] if string else []
    return zlib.crc32(repr(described).encode())


def _with_released_names(fields: list[tuple[str, int]], step: Step) -> list[tuple[str, int]]:
    """Name an operating point's states as release 0.7.0 did, so that a state which its firmware stored stays good."""
    names = list(step.dynamics.circuit.states)[1:] if isinstance(step.dynamics, CellDynamics) else []
    released = [f"pair_v.{i}" if name == f"v{i + 1}_v" else name for i, name in enumerate(names)]
    renamed = {f".standing.state.others.{i}": f".standing.state.{name}" for i, name in enumerate(released)}
    return [(renamed.get(name, name), size) for name, size in fields]


def _fields(tree: object) -> list[tuple[str, int]]:
    return list(zip(leaf_names(tree, ""), (sparsity_of(leaf).nnz() for leaf in leaves(tree)), strict=True))
