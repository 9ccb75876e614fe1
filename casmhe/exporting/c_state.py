"""The state of the exported C: its struct, its start, and the mark by which a stored one is taken up or refused."""

import zlib

from casmhe.cell.dynamics import CellDynamics, row_columns
from casmhe.cell.health_model import HealthDynamics
from casmhe.cell.parameters import Cell
from casmhe.estimation.pack_step import StringStep
from casmhe.estimation.parallel_mhe import ParallelStep
from casmhe.estimation.step import State, Step
from casmhe.exporting.c_edits import edit_helpers, edit_part, joined
from casmhe.exporting.c_parts import Exported, Part, render
from casmhe.exporting.c_record import record_part
from casmhe.exporting.c_wake import wake_part
from casmhe.exporting.rebasing import rebase_edit, references
from casmhe.graph.records import Layout, leaf_names, leaves, sparsity_of
from casmhe.graph.settings import Precision
from casmhe.mhe.moving_horizon import MheState

LAYOUT_VERSION = 5  # raised when a field of the state keeps its name but changes its meaning


def state_struct(exported: Exported) -> str:
    """Return the definitions of CASMHE_LAYOUT and casmhe_state, which come before all else in the header."""
    return render("state_struct_h", _values(exported))


def state_part(exported: Exported) -> Part:
    values = _values(exported)
    own = Part(header=render("state_h", values), source=render("state_c", values))
    if not isinstance(exported.source, Cell):
        return own
    rebase = [edit_part("rebase", rebase_edit(exported.step), exported)] if len(references(exported.step)) else []
    return joined(edit_helpers(exported), *rebase, own, wake_part(exported), record_part(exported))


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
    whole = layout_checksum(step, precision, string=exported.string)
    unchecked = layout_checksum(step, precision, checked=False)
    unchecked_size = sum(Layout(part.state.like.unchecked()).size for part in step.parts.values())
    started, must_reopen = exported.positions(lambda state: (state.screening.started, state.screening.must_reopen))[:2]
    return _reference_values(exported, started) | {
        "real": real,
        "state_size": exported.state_size,
        "before_init": before_init,
        "init_parameters": parameters,
        "kept": kept,
        "keep": keep,
        "mark": f"{_with_tail(whole):#010x}",
        "tailless_mark": f"{whole:#010x}",
        "unchecked_mark": f"{_with_tail(unchecked):#010x}",
        "tailless_unchecked_mark": f"{unchecked:#010x}",
        "unchecked_size": unchecked_size,
        "readable_size": exported.state_size if exported.string else unchecked_size,  # the limits read the cells too
        "started": started,
        "must_reopen": must_reopen,
    }


def _reference_values(exported: Exported, started: int) -> dict[str, object]:
    """Return the parts of the templates that keep a state's factors true under other numbers of the cell."""
    numbers = references(exported.step).tolist() if isinstance(exported.source, Cell) else []
    values = {"real": exported.real, "count": len(numbers), "started": started}
    find_capacity = ""
    if isinstance(dynamics := exported.step.main.dynamics, HealthDynamics):
        mean = dict(zip(dynamics.variables, exported.positions(lambda state: state.belief.mean), strict=True))
        point_soc, offset_a = exported.positions(_point_soc_and_offset)
        places = {"soc": mean["soc"], "offset": mean["offset"], "point_soc": point_soc, "offset_a": offset_a}
        find_capacity = render("state_old_capacity_c", values | places)
    return {
        "reference_count": max(len(numbers), 1),
        "references": ", ".join(map(repr, numbers or [1.0])),
        "find_capacity": find_capacity,
        "rebase": render("state_rebase_c", values) if numbers else "  (void)work;\n",
    }


def _point_soc_and_offset(state: State) -> object:
    assert state.operating_point
    return state.operating_point.state.soc, state.operating_point.condition.offset_a


def _with_tail(checksum: int) -> int:
    """Return the mark of a state that ends in a `casmhe_tail`. Up to release 0.12, the checksum itself was the mark."""
    return zlib.crc32(b"tail", checksum)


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
