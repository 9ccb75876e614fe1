"""A number that stands for the layout of the exported state, so that firmware can refuse the state of another."""

import zlib

from casmhe.estimation.halves import Halves
from casmhe.estimation.step import Step
from casmhe.graph.precision import Precision
from casmhe.graph.records import leaf_names, leaves, sparsity_of
from casmhe.io.states import FORMAT_VERSION
from casmhe.mhe.horizon import Horizon


def layout_mark(step: Step | Halves, precision: Precision) -> int:
    """It follows from what each number in the state means, and not from the cell's numbers, the prefix or the release.

    The state file's version is part of it, since that is raised when a field keeps its name but changes its meaning.
    """
    described: list[object] = [FORMAT_VERSION, precision]
    for half in step.halves.values():
        state = half.state.like
        described += [dict(half.dynamics.axes), _fields(state)]
        if isinstance(state.memory, Horizon):
            window = state.memory.window
            described += [_fields(window.lifting.layout.like), [vars(each.spacing) for each in window.sections]]
    return zlib.crc32(repr(described).encode())


def _fields(tree: object) -> list[tuple[str, int]]:
    return list(zip(leaf_names(tree, ""), (sparsity_of(leaf).nnz() for leaf in leaves(tree)), strict=True))
